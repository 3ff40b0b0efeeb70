"""The test and the confidence set to report for a model, without the rest of the analysis."""

from dataclasses import dataclass
from typing import Any

from ..core.errors import IVError
from ..inference.confidence_set import ConfidenceSet
from ..model.model import Model, prepare
from . import advice
from .functions import FUNCTIONS


@dataclass(frozen=True)
class Recommendation:
    """The `name` of a test's function, the `options` it was called with, the `test`, and `why`."""

    name: str
    options: dict[str, Any]
    test: Any
    why: str

    def confidence_set(self, level: float = 0.95) -> ConfidenceSet:
        """The set to report, for one endogenous regressor."""
        return self.test.confidence_set(level)  # type: ignore[no-any-return]

    def pvalue(self, beta: Any = 0.0) -> float:
        """The p-value of the hypothesis that the endogenous coefficients equal `beta`."""
        return float(self.test.pvalue(beta))


def recommended_test(
    model: Model, *, cov: str | None = None, lags: int | None = None, seed: int = 0
) -> Recommendation:
    """The test that `analyze` says to report. The keywords are those of `analyze`."""
    if cov is None:
        clustered = prepare(model, "ols", "robust")[0].data.clusters
        cov = "clustered" if clustered else "robust" if lags is None else "hac"
    choice, own = advice.test(model.sample, prepare(model, "ols", cov, lags)[1])
    shared: dict[str, Any] = {"cov": cov} | ({"lags": lags} if cov == "hac" else {})
    options = shared | own | ({"seed": seed} if "bootstrap" in own else {})
    try:
        test = FUNCTIONS[choice.name](model, **options)
    except IVError:
        choice, options = advice.FALLBACK, shared
        test = FUNCTIONS[choice.name](model, **options)
    return Recommendation(choice.name, options, test, choice.why)
