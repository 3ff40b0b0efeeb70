"""Inference for a shift-share instrument whose shocks, not shares, are as good as random."""

from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import chdtrc, chdtri

from .._kernels.rows import sum_by_cell
from ..core.arrays import Array, Codes
from ..core.errors import IVError, quoted, warn
from ..linear.covariance import FEW_CLUSTERS
from ..model.model import Model
from ..model.sample import Sample
from ..model.shares import centred_instrument, matched_shares
from ..results.result import Result
from .confidence_set import ConfidenceSet
from .inversion import RobustTest, in_powers
from .reduced_form import ReducedForm

COLLINEAR = 1e-6  # what earlier sectors leave of a sector's shares, against its norm
FOREIGN = 0.25  # the share of the instrument's variance that the shares may leave unexplained
FEW_SHOCKS = 4  # in effect, counting their sizes; normal shocks count for a third of their number
ROUNDED_SUM = 1e-3  # what the controls may leave of the sum of shares, against its norm
# An uncontrolled sum of shares matters beyond this R-squared with the instrument, or this t ratio.
SUM_R2, SUM_T = 0.05, 3.0


class ShiftShare(Result):
    """A `Result` with AKM errors. Its `test` is AKM0, with ``pvalue(beta)`` and ``plot()``."""

    test: RobustTest

    def confidence_set(self, level: float = 0.95) -> ConfidenceSet:
        """The AKM0 set, which imposes the hypothesis and so allows a weak instrument."""
        return self.test.confidence_set(level)


def shift_share(model: Model, shares: Any, sector_clusters: Any = None) -> ShiftShare:
    r"""Fit 2SLS with the shift-share errors of Adão, Kolesár and Morales (2019).

    Regions with like shares have correlated errors wherever they lie, which clustering by place
    misses. Let z be the one instrument with the controls partialled out, h its coefficients on the
    shares W, and e the errors at a coefficient b. Then
    $$ R_s(b) = h_s \sum_i W_{is} e_i, \qquad \mathrm{se} = \|R(\hat\beta)\| / |z'x|, $$
    and AKM0 refers $(z'e)^2 / \|R(b)\|^2$ to chi-squared(1). Both need many sectors, none of them
    dominant. If the shares do not add up to one, control for their sum.

    It warns if the sectors, weighed by how much their shares vary, count for fewer than 20 equal
    ones; if a few shocks make up the instrument; and if the instrument moves with a sum of shares
    that is no control.

    Parameters
    ----------
    shares : one column per sector, and one row per row of the data; dense or sparse. A DataFrame
        is matched on its index, so the model may be of a subsample. The rows that the model
        dropped are dropped here too, and so are the sectors that its rows lack.
    sector_clusters : one label per sector. R is summed within them, so shocks may be correlated.

    Returns
    -------
    A `Result` for the endogenous coefficient alone, since the theory gives the controls no errors.
    ``conf_int()`` is AKM and ``confidence_set()`` AKM0. `details` has ``sectors`` and
    ``sector_clusters``, as counts.

    >>> import ivkit
    >>> rng = np.random.default_rng(0)
    >>> shares = rng.dirichlet(np.full(60, 0.1), 500)
    >>> z, e = rng.standard_normal((2, 60)) @ shares.T
    >>> fit = ivkit.shift_share(ivkit.Model(y=z + 2 * e, endog=z + e, instruments=z), shares)
    >>> 1 in fit.confidence_set(), fit.details["sectors"]
    (True, 60)
    """
    form = ReducedForm(model, "shift_share", "robust")
    form.refuse_several_instruments()
    exposure, names, codes = matched_shares(form.sample, shares, sector_clusters)
    shocks, notes = _shocks(form, exposure, names)
    products = shocks[:, None] * (exposure.T @ form.rows[0])
    scores = sum_by_cell(products, codes, codes.max(initial=0) + 1)
    if len(scores) < 2:
        raise IVError("shift_share has a single sector, or cluster of sectors. It needs many.")
    instrument = form.projection.columns.times(form.to_basis)[:, 0]
    notes += _few_shocks(form.sample, exposure, shocks, codes)
    if form.sample.has_clusters:
        notes.append(
            "shift_share ignores the model's clusters: its errors come from the sectors. Group "
            "those with sector_clusters=, and build the model without clusters."
        )
    for note in notes:
        warn(note)
    notes += _uncontrolled_sum(form.sample, exposure, instrument, shocks, codes)

    (first, reduced), ((unit, centre), (_, scale)) = form.explained[0], form.triangle
    a = np.array([-reduced / first, 1.0]) * scale
    variance = ((scores @ a) ** 2).sum() / (first * unit) ** 2 / form.covariance.shrinkage
    label = f"AKM ({len(names)} sectors"
    if len(scores) < len(names):
        label += f" in {len(scores)} clusters"
    test = _NullImposed(form, scores, [f"Covariance: {label}).", *notes])
    if form.covariance.shrinkage < 1:
        notes.append(f"For the many controls, variances are over {form.covariance.shrinkage:.3f}.")
    fit = ShiftShare(
        "shift_share",
        np.array([(centre - a[0]) / unit]),
        np.array([[variance]]),
        form.rows[0] @ a,
        model=model,
        names=model.endog_names,
        cov_type=test.cov_type,
        cov_label=f"{label})",
        notes=[*notes, f"{test.confidence_set().title}: {test.confidence_set().to_text()}."],
        details={"sectors": len(names), "sector_clusters": len(scores)},
    )
    fit.test = test
    return fit


class _NullImposed(RobustTest):
    name = "AKM0"

    def __init__(self, form: ReducedForm, scores: Array, notes: list[str]) -> None:
        super().__init__(form, [*notes, *form.covariance.shrinkage_notes])
        self.cov_type, self._shrinkage = "akm", form.covariance.shrinkage
        self._sums, self._scores = form.explained[0], scores

    def _test(self, a: Array) -> tuple[float, float]:
        statistic = float((self._sums @ a) ** 2 / ((self._scores @ a) ** 2).sum())
        return statistic, float(chdtrc(1, statistic * self._shrinkage))

    def _roots(self, level: float) -> np.ndarray:
        bound = chdtri(1, 1 - level) / self._shrinkage * (self._scores.T @ self._scores)
        return np.roots(in_powers(np.outer(self._sums, self._sums) - bound))


def _few_shocks(sample: Sample, exposure: Array, shocks: Array, codes: Codes) -> list[str]:
    """A warning if the sectors, or their clusters, are few or a few of them dominate."""
    variation = (sample.partial(exposure) ** 2).sum(axis=0)
    count = codes.max() + 1
    by_shares = _effective_number(np.bincount(codes, variation))
    by_shocks = _effective_number(np.bincount(codes, variation * shocks**2))
    if count < FEW_CLUSTERS:
        cause = f"With {count} independent shocks"
    elif by_shares < FEW_CLUSTERS:
        cause = f"A few sectors dominate the shares: the {count} count as {by_shares:.1f}, so"
    elif by_shocks < FEW_SHOCKS:
        cause = f"A few shocks dominate the instrument: the {count} count as {by_shocks:.1f}, so"
    else:
        return []
    return [
        f"{cause} AKM errors are too small. Rely on confidence_set(), which errs on the wide side."
    ]


def _effective_number(sizes: np.ndarray) -> float:
    """The inverse of Herfindahl's index."""
    return float(sizes.sum() ** 2 / (sizes @ sizes))


def _uncontrolled_sum(
    sample: Sample, exposure: Array, instrument: Array, shocks: Array, codes: Codes
) -> list[str]:
    """A note if the controls leave some of the sum of shares, and a warning if that matters.

    It matters if it explains much of the partialled `instrument`. It also does if the controls
    leave most of it, and AKM0 with it in the place of the errors finds the shocks' mean not zero.
    """
    total = exposure.sum(axis=1)
    left = sample.partial(total)
    if np.linalg.norm(left) <= ROUNDED_SUM * np.linalg.norm(total):
        return []
    product = instrument @ left
    r2 = product**2 / (left @ left) / (instrument @ instrument)
    note = (
        f"The sum of the shares is no control, and explains {r2:.1%} of the instrument. That part "
        "is not random even if the shocks are, and may bias the estimate. Add shares.sum(axis=1) "
        "to the controls."
    )
    ones = sample.ones
    variation = total @ total - (ones @ total) ** 2 / (ones @ ones)
    error = np.linalg.norm(np.bincount(codes, shocks * (exposure.T @ left)))
    if r2 > SUM_R2 or (left @ left > variation / 2 and abs(product) > SUM_T * error):
        warn(note)
    return [note]


def _shocks(form: ReducedForm, exposure: Array, names: list[str]) -> tuple[Array, list[str]]:
    """The coefficients of the partialled instrument on the shares, and any doubt about them."""
    (rows, count), sample = exposure.shape, form.sample
    z, partialled = centred_instrument(sample), form.projection.columns.times(form.to_basis)
    columns = np.column_stack([exposure, partialled, sample.ones, z])
    factor = np.asarray(np.linalg.qr(columns, mode="r"))
    spanned = np.abs(factor.diagonal()[:count]) <= COLLINEAR * np.linalg.norm(exposure, axis=0)
    if spanned.any():
        found = quoted([names[j] for j in np.flatnonzero(spanned)], 3)
        raise IVError(
            f"The shares are collinear: earlier sectors span {found}, so shift_share cannot "
            "recover the shocks. Merge such sectors."
        )
    ones, left = factor[count:, -2:].T
    if ones @ ones > COLLINEAR * rows:
        left = left - ones * (ones @ left) / (ones @ ones)
    foreign = (left @ left) / (z @ z) * rows / (rows - count)
    doubt = (
        "The instrument is far from any combination of the shares, so the AKM errors mean little. "
        "Check that the shares are the instrument's own, and in the order of the data's rows."
    )
    shocks = solve_triangular(factor[:count, :count], factor[:count, count])
    return shocks, [doubt] if foreign > FOREIGN else []
