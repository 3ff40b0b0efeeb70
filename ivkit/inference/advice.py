"""Which test to report. The notebook ``guide/weak_instruments`` holds the evidence."""

from typing import Any

from ..linear.covariance import FEW_CLUSTERS, Covariance
from ..model.sample import Sample
from .moments import are_few

MANY_INSTRUMENTS = 20
ROOM = 50  # rows, or clusters, for each instrument, with which the robust CLR test is not timid
CLR_UP_TO = 200  # instruments, beyond which its set is slow
BOOTSTRAP_UP_TO = 50  # clusters
BOOTSTRAP_BELOW = 10  # instruments, from which its set is wider than the jackknife's
UNEQUAL = (
    20  # the equal rows or clusters that a first stage is worth, below which they count as few
)


def recommended(sample: Sample, covariance: Covariance) -> tuple[str, dict[str, Any]]:
    """The name of the test that suits a model, and its keywords. Several regressors need `on` too.

    >>> import ivkit
    >>> model = ivkit.Model.from_formula("lwage ~ [educ ~ nearc2 + nearc4]", ivkit.data.card())
    >>> recommended(model.sample, model.sample.covariance("robust"))
    ('clr', {'cov': 'robust'})
    """
    cov, rank, groups = covariance.kind, sample.rank, covariance.groups or 0
    options: dict[str, Any] = {"cov": cov} | ({"lags": covariance.lags} if cov == "hac" else {})
    if cov == "unadjusted":
        return "clr", options
    if len(sample.names["endog"]) > 1:
        return "anderson_rubin", options
    if cov != "hac" and not covariance.two_way:
        crowded = (groups or sample.nobs) < ROOM * rank or rank > CLR_UP_TO
        jackknife = "jackknife_ar", options | {"reference": "chi2"}
        if rank >= MANY_INSTRUMENTS and crowded:
            return jackknife
        if groups and _are_few_or_unequal(sample, covariance):
            if rank >= BOOTSTRAP_BELOW and groups >= FEW_CLUSTERS:
                return jackknife
            return "anderson_rubin", options | {"bootstrap": 9999}
        if not groups and rank > 1 and _rests_on_few(sample, covariance):
            return "anderson_rubin", options  # CLR conditions on a variance that they cannot give
    return "clr" if rank > 1 else "anderson_rubin", options


def _are_few_or_unequal(sample: Sample, covariance: Covariance) -> bool:
    """Whether the clusters call for the bootstrap."""
    if (covariance.groups or 0) <= BOOTSTRAP_UP_TO or are_few(covariance, sample.rank):
        return True
    return _rests_on_few(sample, covariance)


def _rests_on_few(sample: Sample, covariance: Covariance) -> bool:
    """Whether a few rows, or clusters, carry the first stage."""
    fitted = sample.project(sample.partial(sample.endog))[:, 0]
    return bool(fitted.any()) and covariance.effective_units(fitted) < UNEQUAL
