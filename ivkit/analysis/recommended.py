"""The estimate and the confidence set to report for a model, without the rest of the analysis."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from ..core.errors import IVError
from ..inference.confidence_set import ConfidenceSet
from ..model.abilities import ABILITIES
from ..model.model import Model
from ..results.result import Result
from . import advice
from .findings import DISAGREE, Findings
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
        return self.test.confidence_set(level)

    def pvalue(self, beta: Any = 0.0) -> float:
        """The p-value of the hypothesis that the endogenous coefficients equal `beta`."""
        return float(self.test.pvalue(beta))


@dataclass(frozen=True)
class Lead:
    """The `name` of the estimator to lead with, its `fit`, and `why`."""

    name: str
    fit: Result
    why: str
    findings: Findings = field(repr=False)

    @cached_property
    def caution(self) -> str | None:
        """Why the fit's own Wald interval is not to be used, or None if it may be."""
        return advice.caution(self.findings, self.name)


@dataclass(frozen=True)
class Recommended:
    """The `estimator` and the `test` to report. Each is computed when first asked for.

    `emptied` collects the tests that were passed over because their sets are empty.
    """

    findings: Findings
    seed: int
    emptied: list[Recommendation] = field(default_factory=list)

    @cached_property
    def estimator(self) -> Lead:
        *better, last = advice.estimators(self.findings)
        for choice in better:
            try:
                return self._lead(choice)
            except IVError:
                continue
        return self._lead(last)

    @cached_property
    def test(self) -> Recommendation:
        """The first that runs and has something in its set; failing that, the first that runs."""
        refusals = []
        for choice, own in advice.tests(self.findings):
            if not self.findings.allow(choice.name, own.get("cov")):
                continue
            options = self._options(choice.name, own)
            try:
                test = FUNCTIONS[choice.name](self.findings.model, **options)
                found = Recommendation(choice.name, options, test, choice.why)
                if not self._is_empty(found):
                    return found
                self.emptied.append(found)
            except IVError as error:
                refusals.append(error)
        if self.emptied:
            return self.emptied[0]
        raise refusals[-1]

    def _lead(self, choice: advice.Choice) -> Lead:
        fit = FUNCTIONS[choice.name](self.findings.model, **self._options(choice.name, {}))
        return Lead(choice.name, fit, choice.why, self.findings)

    def _options(self, name: str, own: dict[str, Any]) -> dict[str, Any]:
        random = "bootstrap" in own or "seed" in ABILITIES[name].options
        return self.findings.options | own | ({"seed": self.seed} if random else {})

    def _is_empty(self, found: Recommendation) -> bool:
        """Whether the 95% set is empty. It is seldom computed, as it usually holds 2SLS."""
        if found.name in ("clr", "ujive_score") or len(self.findings.model.endog_names) > 1:
            return False
        if found.test.df == 1 and found.name != "hybrid_ar":
            return False
        fit = self.findings.tsls
        if fit is None or found.pvalue(fit.params.iloc[-1]) > DISAGREE:
            return False
        return not found.confidence_set().intervals


def recommend(
    model: Model, *, cov: str | None = None, lags: int | None = None, seed: int = 0
) -> Recommended:
    """The estimator and the test that `analyze` says to report. The keywords are its own."""
    return Recommended(Findings(model, cov, lags), seed)


def recommended_test(
    model: Model, *, cov: str | None = None, lags: int | None = None, seed: int = 0
) -> Recommendation:
    """The test of `recommend`."""
    return recommend(model, cov=cov, lags=lags, seed=seed).test


def recommended_estimator(
    model: Model, *, cov: str | None = None, lags: int | None = None, seed: int = 0
) -> Lead:
    """The estimator of `recommend`."""
    return recommend(model, cov=cov, lags=lags, seed=seed).estimator
