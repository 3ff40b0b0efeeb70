"""The tF procedure: the usual t ratio, with a critical value that depends on the first stage."""

import functools
import math
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from ..core.arrays import Array
from ..core.errors import IVError
from ..model.abilities import ROBUST
from ..model.model import Model
from ..results.export import json_number
from ..results.summary import number
from .inversion import RobustTest
from .moments import few_clusters
from .reduced_form import ReducedForm

LEVEL = 0.95
NORMAL = float(ndtri(0.975))


class TF(RobustTest):
    """What `tf` returns: a test at 5% only, with the first stage's `f` and the `critical_value`."""

    name = "tF"

    def __init__(self, form: ReducedForm) -> None:
        covariance = form.covariance
        super().__init__(form, [f"Covariance: {covariance.label}.", *covariance.shrinkage_notes])
        form.refuse_several_instruments()
        covariance.refuse_few_clusters(2, "tf, with the first stage's,")
        (u, v), (first, reduced) = form.rows, form.explained[0].tolist()
        errors = np.column_stack([v[:, 0], u @ [-reduced, first]])  # 2SLS's are times `first`
        variances = form.meat(errors)[:, 0, :, 0].diagonal() / covariance.shrinkage
        if not variances.min() > 0:
            raise covariance.singular("tf")
        self._first, self._reduced, self._spread = first, reduced, math.sqrt(variances[1])
        self.f = float(first**2 / variances[0])
        self.critical_value = critical_value(self.f)
        self.notes += [*few_clusters(form), *form.doubts()]

    def pvalue(self, beta: Any = 0.0) -> float:
        """Refused: compare `statistic` with `critical_value`."""
        raise IVError(
            "tf is a test at 5% only, and has no p-value. Compare abs(statistic(beta)) with "
            "critical_value, or use anderson_rubin."
        )

    def plot(self, ax: Any = None, *, level: float = LEVEL, **options: Any) -> Any:
        """Draw the interval, as `ConfidenceSet.plot` does."""
        return self.confidence_set(level).plot(ax, **options)

    def to_dict(self, level: float = LEVEL) -> dict[str, Any]:
        more = {"f": json_number(self.f), "critical_value": json_number(self.critical_value)}
        return super().to_dict(level) | more

    @property
    def _headline(self) -> str:
        return (
            f"tF test of {self._names[0]} = 0: t ratio {number(self.statistic())}, 5% critical "
            f"value {number(self.critical_value)} at F = {self.f:.2f}"
        )

    def _test(self, a: Array) -> tuple[float, float]:
        moment = self._reduced + self._first * a[0] / a[1]
        return float(moment * self._first / self._spread), math.nan

    def _roots(self, level: float) -> np.ndarray:
        reach = self.critical_value * self._spread * np.array([-1.0, 1.0])
        return (self._reduced * self._first + reach) / self._first**2

    def _ends(self, level: float) -> list[float]:
        if not math.isclose(level, LEVEL):
            raise IVError(f"tf gives 95% intervals only. For level={level}, use anderson_rubin.")
        return self._roots(level).tolist() if self.f > NORMAL**2 else [-math.inf, math.inf]


def tf(model: Model, *, cov: str = ROBUST, lags: int | None = None) -> TF:
    r"""Widen the 2SLS interval for a weak instrument (Lee, McCrary, Moreira and Porter, 2022).

    With one instrument and one endogenous regressor, the 95% interval is
    $$ \hat\beta \pm c(F) \, \mathrm{se}(\hat\beta). $$
    The first-stage F and the standard error both use `cov`, with no small-sample factor, so F is a
    little above that of `first_stage`. c falls from infinity at F = 3.84, below which the set is
    the whole line, to 1.96 at F = 104.7. It is computed, not read from a table.

    Returns
    -------
    A test with ``confidence_set()``, ``critical_value``, ``f``, ``plot()`` and the t ratio
    ``statistic(beta)``. It has no other level, and no p-value.

    >>> import ivkit
    >>> formula = "lwage ~ exper + expersq + black + smsa + south + [educ ~ nearc4]"
    >>> test = ivkit.tf(ivkit.Model.from_formula(formula, ivkit.data.card()))
    >>> print(f"F = {test.f:.1f}, c = {test.critical_value:.2f}")
    F = 17.6, c = 2.71
    """
    return TF(ReducedForm(model, "tf", cov, lags))


def critical_value(f: float) -> float:
    """The 5% critical value of the t ratio when the first-stage F is `f`."""
    if not f > NORMAL**2:
        return math.inf
    roots, scaled = _curve()
    return max(float(np.interp(math.sqrt(f), roots, scaled)) / math.sqrt(f - NORMAL**2), NORMAL)


@functools.cache
def _curve() -> tuple[Array, Array]:
    """Values of the root of F, and at each the critical value times sqrt(F - 3.84), which is flat.

    With perfectly correlated errors, the worst case, t is a function of the root f of F, whose mean
    is m. The lower end of the accepted f fixes the upper end that leaves 5% outside, and that point
    of the curve is the lower end for a larger m. Near m = 0 the curve is known.
    """
    mean = 1 / np.linspace(500, 501.03, 1000)
    root, points = NORMAL * np.sqrt(1 + mean**2), []
    while mean.size:
        root = mean + ndtri(LEVEL + ndtr(-root - mean))
        scaled = root * (root - mean) / mean * np.sqrt(root**2 - NORMAL**2)
        points.append(np.array([root, scaled])[:, :: 1 if mean.max() > 0.05 else 100])
        root, mean = root[root > 2 * mean], mean[root > 2 * mean]
        mean = root * mean / (root - 2 * mean)
    roots, scaled = np.hstack(points)
    return np.sort(roots), scaled[roots.argsort()]
