"""Find sandwich covariances that rest on a handful of rows or clusters.

Those rows' residuals are fitted away, so the variance comes out far too small.
"""

import numpy as np

from ..core.arrays import Array
from ..linear.covariance import Covariance
from ..linear.design import REGRESSION
from .abilities import ABILITIES
from .identification import is_narrow
from .sample import Sample

HANDFUL = 4


def thin_first_stage(sample: Sample, covariance: Covariance, method: str) -> str:
    """A warning's words if the instruments move the regressors in a handful alone; else nothing.

    A `method` that does not project on the instruments is examined only where that is cheap.
    """
    projects = method in ABILITIES and ABILITIES[method].projects
    if covariance.kind == "unadjusted" or not (projects or is_narrow(sample)):
        return ""

    def count() -> float:
        projection = sample.projection
        if projection.rank > 64 and sample.rows > 100_000 and not projection.columns.is_sparse:
            return np.inf  # another pass over so wide a matrix would cost too much
        excluded = projection.coordinates[:, :-1].copy()
        excluded[: projection.controls] = 0
        fitted = projection.expand(excluded).T
        return min([covariance.effective_units(x) for x in fitted if x.dot(x)], default=np.inf)

    return _thin_instruments(sample.cached(("units", covariance.label), count), covariance)


def thin_leave_out(sample: Sample, covariance: Covariance, instrument: Array) -> str:
    """The same from a leave-out `instrument`, where `thin_first_stage` does not look."""
    if is_narrow(sample):
        return ""
    return _thin_instruments(min(map(covariance.effective_units, instrument.T)), covariance)


def _thin_instruments(units: float, covariance: Covariance) -> str:
    if units >= HANDFUL:
        return ""
    return (
        f"The instruments' variation rests on the equivalent of {units:.1f} {_units(covariance)}, "
        f"so {covariance.kind} standard errors may be far too small. Compare them with "
        "cov='unadjusted', and with anderson_rubin."
    )


def thin_combinations(sample: Sample, covariance: Covariance, weights: Array) -> np.ndarray:
    """Which rows of `weights` on the parameters are contrasts among a handful, as OLS sees them."""
    if covariance.kind == "unadjusted" or sample.rows * weights.size > 1e9:
        return np.zeros(len(weights), bool)
    frame, columns = sample.frame, sample.columns(*REGRESSION)
    directions = np.vstack([frame.to_u @ (weights @ frame.inverse).T, np.zeros(len(weights))])
    influences = (columns.times(direction[:, None])[:, 0] for direction in directions.T)
    return np.array([covariance.effective_units(each) < HANDFUL for each in influences])


def thin_words(what: str, covariance: Covariance) -> str:
    """What to say of the coefficients or restrictions that `thin_combinations` found."""
    return (
        f"The {covariance.kind} variance of {what} rests on fewer than {HANDFUL} "
        f"{_units(covariance)} and may be far too small. Use cov='unadjusted' for it."
    )


def _units(covariance: Covariance) -> str:
    grouped = "clusters" if covariance.kind == "clustered" else "periods"
    return "rows" if covariance.groups is None else grouped
