"""What a model's data say about the methods that suit it. Each finding is made when first asked."""

import contextlib
import math
import warnings
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..core.arrays import Array
from ..core.errors import IVError, IVWarning
from ..estimators.jackknife import hful
from ..estimators.k_class import tsls
from ..inference.specification import overidentification
from ..inference.strength import FirstStage, first_stage
from ..model.abilities import ABILITIES
from ..model.identification import project
from ..model.model import Model, default_cov, prepare, unsupported
from ..results.result import Result
from ..results.wald import TestResult
from .curvature import Curvature, curvature, overlaps

JUDGES = 5  # dummy instruments, from which a design counts as one of judges or sites
MANY_INSTRUMENTS = 10  # from here on 2SLS leans visibly, and the jackknife's normal limit holds
DISAGREE = 0.05  # the p-value of the J test
CURVED = 0.001  # that of curvature in the instruments, which must also explain more than they do
LEANING = 0.01, 0.1  # that of curvature in the controls, and its share of what instruments explain
STRADDLING = 0.2  # the share of a clustered variance that an effect may take away
PERSISTENT = 1.5  # times the rule of thumb's window, beyond which the data's own lags replace it


@contextlib.contextmanager
def probing() -> Iterator[None]:
    """For a step that only informs a choice: it gives no warning, and a refusal ends the block."""
    with warnings.catch_warnings(), contextlib.suppress(IVError):
        warnings.simplefilter("ignore", IVWarning)
        yield


class Findings:
    """The evidence on one model. A finding that cannot be made is None, or false.

    Attributes
    ----------
    sample, covariance : as `prepare` gives them, with any lags chosen from the data.
    options : `cov`, and for HAC the `lags`, to pass to every method.
    usual_lags : the lags that the user or the rule of thumb gave.
    """

    def __init__(self, model: Model, cov: str | None, lags: int | None) -> None:
        cov = default_cov(model, cov, lags)
        self.model, self.cov = model, str(cov)
        self.sample, self.covariance = prepare(model, "ols", cov, lags)
        self.usual_lags = self.covariance.lags
        if cov == "hac" and lags is None and self.needed_lags:
            lags = self.needed_lags
            self.covariance = prepare(model, "ols", cov, lags)[1]
        self.options: dict[str, Any] = {"cov": self.cov}
        if cov == "hac":
            self.options["lags"] = lags

    def allow(self, method: str, cov: str | None = None) -> bool:
        """Whether a method supports this model, and its covariance or another `cov`."""
        return not unsupported(self.sample, ABILITIES[method], cov or self.cov)

    @cached_property
    def grouped(self) -> bool:
        """Whether the instruments stand for judges or sites, however they were written.

        Either they are dummies, or they split a variable by group and so are mostly zero.
        """
        z = self.sample.data.arrays["instruments"]
        if z.shape[1] < JUDGES:
            return False
        if sparse.issparse(z):
            return bool(np.isin(z.data, (-1, 0, 1)).all() or (z != 0).sum(axis=1).max() <= 2)
        blocks = np.array_split(z, len(z) // 1000 + 1)  # the first usually settles it
        if all(np.isin(block, (-1, 0, 1)).all() for block in blocks):
            return True
        return all(np.count_nonzero(block, axis=1).max() <= 2 for block in blocks)

    @property
    def many(self) -> bool:
        return len(self.model.instrument_names) >= MANY_INSTRUMENTS

    def j_test(self) -> TestResult:
        """Hansen's test at 2SLS or, if the instruments are many, the jackknife's at HFUL."""
        if self.many and self.allow("hful"):
            with probing():
                return overidentification(hful(self.model, **self.options))
        return overidentification(self.tsls or tsls(self.model, **self.options))

    @cached_property
    def tsls(self) -> Result | None:
        with probing():
            return tsls(self.model, **self.options)
        return None

    @cached_property
    def disagree(self) -> bool:
        """Whether the J test rejects."""
        if len(self.model.instrument_names) > len(self.model.endog_names):
            with probing():
                return bool(self.j_test().pvalue < DISAGREE)
        return False

    @cached_property
    def strength(self) -> FirstStage | None:
        with probing():
            return first_stage(self.model, **self.options)
        return None

    @cached_property
    def curved(self) -> Curvature | None:
        """The instruments' curvature, beyond the controls', if it explains more than they do."""
        if self.grouped:
            return None
        for beyond in (None, "exog"):  # the first test is the cheaper
            found = self._curvature("instruments", beyond)
            if not (found and found.pvalue < CURVED and found.gain > found.linear):
                return None
        return found

    @cached_property
    def safely_curved(self) -> bool:
        """Whether the first stage is `curved`, in a way that no curved control could stand for."""
        if not self.curved:
            return False
        whole = self._curvature("instruments")
        return whole is not None and not overlaps(self.sample, whole.fitted, "exog")

    @cached_property
    def curved_controls(self) -> Curvature | None:
        """The controls' curvature, if a continuum method would draw on it."""
        found, (level, share) = self._curvature("exog"), LEANING
        if found and found.pvalue < level and found.gain > share * found.linear:
            return found
        return None

    def effective_units(self, curved: bool) -> float | None:
        """The equal rows, or clusters, that the first stage is worth, with its curvature or not."""
        with probing():
            fitted = self._fitted
            if curved and self.curved:
                fitted = fitted + self.curved.fitted[:, None]
            return min(map(self.covariance.effective_units, fitted.T))
        return None

    @cached_property
    def persistence(self) -> tuple[float, int] | None:
        """The first autocorrelation of the scores of 2SLS, and the number of periods."""
        with probing():
            errors = tsls(self.model, cov="robust").resids.to_numpy()
            scores = self._fitted * self.sample.from_rows(errors)[:, None]
            scores = self.sample.covariance("hac", lags=0).independent_sums([scores])
            squares, periods = (scores**2).sum(axis=0), len(scores)
            if squares.all():
                root = float(((scores[1:] * scores[:-1]).sum(axis=0) / squares).max())
                return min(root + (1 + 3 * root) / periods, 0.97), periods  # less its usual bias
        return None

    @cached_property
    def needed_lags(self) -> int | None:
        """The lags for scores that follow an AR(1), if Andrews's (1991) well exceed the usual.

        Too few lags make a test reject too often. Long ones make it timid, since it imposes the
        hypothesis on the variance, and the more so with each instrument. The two balance at lags
        that fall as the root of the instruments' number, so Andrews's are scaled by that.
        """
        if not self.model.endog_names or not self.persistence:
            return None
        root, periods = self.persistence
        if root < 3 / math.sqrt(periods):
            return None
        window = 1.1447 * (periods * (2 * root / (1 - root**2)) ** 2) ** (1 / 3)
        if min(window, periods / 4) <= PERSISTENT * self.usual_lags:
            return None
        window *= math.sqrt(1.5 / min(len(self.model.instrument_names), 4))
        return max(round(min(window, periods / 4)), self.usual_lags + 1)

    @property
    def overlooked_persistence(self) -> bool:
        """Whether the scores persist over the model's periods, and the covariance ignores it."""
        independent = self.cov in ("robust", "unadjusted")
        return independent and self.sample.data.periods is not None and bool(self.needed_lags)

    @cached_property
    def straddling_effect(self) -> str | None:
        """An absorbed effect whose levels each lie across a few clusters, and so tie them together.

        Taking out a mean that c clusters share shrinks the clustered variance by about 1 / c.
        """
        data = self.sample.data
        if self.cov != "clustered" or len(data.clusters) > 1:
            return None
        (clusters,) = data.clusters.values()
        for name, levels in data.effects.items():
            cells = sparse.csr_array((np.ones(data.rows), (levels, clusters)))
            shared = cells[np.diff(cells.indptr) > 1]
            if (shared.power(2).sum(axis=1) / shared.sum(axis=1)).sum() > STRADDLING * data.rows:
                return name
        return None

    @cached_property
    def _fitted(self) -> Array:
        """The part of each regressor that the instruments explain, beyond the controls."""
        project(self.sample, "analyze")
        return self.sample.project(self.sample.partial(self.sample.endog))

    def _curvature(self, role: str, beyond: str | None = None) -> Curvature | None:
        if len(self.model.endog_names) == 1:
            with probing():
                project(self.sample, "analyze")
                return curvature(self.sample, self.covariance, role, beyond)
        return None
