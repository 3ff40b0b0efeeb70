"""Which estimator and which test suit a model, and what to beware of.

The simulations of ``guide/weak_instruments`` and ``guide/your_design`` are the evidence.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from ..inference.advice import recommended
from ..inference.strength import JACKKNIFE_CUTOFF, FirstStage
from .findings import Findings, probing

ENOUGH_UNITS = 20  # equal rows or clusters in the first stage, with which a sandwich covers 90%
ENOUGH_WINDOWS = 40  # stretches as long as the lags, with which a HAC interval does
ENOUGH_LEFT = 0.8  # the share of the rows that the controls leave free, with which HC0 does
STRONG = 2 * JACKKNIFE_CUTOFF  # from here on a score's set beats the jackknife AR set
TOLERABLE_SHIFT = 0.5  # standard errors, for the largest bias that 2SLS could have
ENOUGH_CONCENTRATION = 20  # for a jackknife estimator, when the instruments are not very many


class Choice(NamedTuple):
    """A function's name, and the clause that says why it is chosen."""

    name: str
    why: str


FALLBACK = Choice("anderson_rubin", "it holds however weak the instruments are")
AVERAGE = Choice(
    "ujive_score",
    "it is for the average effect, and holds if effects differ or instruments are weak",
)


def estimators(findings: Findings) -> list[Choice]:
    """The estimators to lead with, best first. The last, 2SLS, is for any model."""
    choices = []
    if findings.grouped:
        unit = "cluster" if findings.cov == "clustered" else "row"
        why = (
            f"the instruments stand for groups, such as judges or sites, and leaving each {unit} "
            "out of its own first stage removes the bias that they and the controls give 2SLS"
        )
        choices.append(Choice("ujive", why))
    elif findings.safely_curved:
        choices.append(Choice("hybrid", "it draws on the curvature of the first stage"))
    elif findings.disagree:
        why = "the instruments disagree, and it estimates an average of the effects that they find"
        choices.append(Choice("ujive", why))
    if findings.many:
        count = len(findings.model.instrument_names)
        why = f"{count:,} instruments pull 2SLS towards OLS, and the jackknife resists that"
        choices.append(Choice("hful", why))
    able = [choice for choice in choices if findings.allow(choice.name)]
    usual = "no leave-out estimator applies" if choices else "there are few instruments"
    return [*able, Choice("tsls", usual)]


def tests(findings: Findings) -> Iterator[tuple[Choice, dict[str, Any]]]:
    """Yield the tests to rely on, best first, each with its own keywords.

    Some may not support the model, but the last does.
    """
    if findings.safely_curved:
        why = "it holds however weak the instruments are, and sees their curvature"
        yield Choice("hybrid_ar", why), {}
    # Effects that differ give the errors unequal variances.
    unequal = {"cov": "robust"} if findings.cov == "unadjusted" else {}
    if findings.grouped or findings.disagree:
        yield AVERAGE, unequal

    name, options = FALLBACK.name, dict[str, Any]()
    with probing():
        name, options = recommended(findings.sample, findings.covariance)
    strength = findings.strength if name == "jackknife_ar" else None
    if strength and _jackknife_f(strength) > STRONG:
        why = "with many instruments of this strength it is narrower than the jackknife AR set"
        yield Choice("ujive_score", why), {}
    why = {
        "jackknife_ar": "it keeps its size and its power with many instruments",
        "clr": "it holds however weak the instruments are, and spends no power on spare ones",
    }.get(name, FALLBACK.why)
    if "bootstrap" in options:
        why = "the wild bootstrap keeps its size with few or unequal clusters"
    yield Choice(name, why), {key: options[key] for key in options if key not in ("cov", "lags")}
    yield AVERAGE, unequal
    yield FALLBACK, {}


def caution(findings: Findings, estimator: str) -> str | None:
    """A clause on why the estimator's own Wald interval is not to be used, or None."""
    covariance, strength = findings.covariance, findings.strength
    if findings.overlooked_persistence:
        return "the covariance ignores that the scores are persistent"
    if findings.straddling_effect:
        return "the absorbed effects make clustered errors too small"
    if strength is None:
        return "the strength of the instruments was not measured"
    if estimator == "tsls" and strength.weak:
        return "the instruments are weak"
    if estimator == "tsls" and strength.df - 1 > TOLERABLE_SHIFT * math.sqrt(_explained(strength)):
        return f"{strength.df} instruments can bias it by over half a standard error"
    if estimator == "tsls" and findings.disagree:
        return "it assumes one effect for all, which the data reject"
    if estimator in ("hful", "ujive") and strength.weak and _too_weak_to_jackknife(strength):
        return "the instruments are too weak even for a jackknife estimator"

    if covariance.kind == "hac" and findings.persistence:
        root, periods = findings.persistence
        if (findings.needed_lags or 0) > covariance.lags:
            return f"the scores are too persistent for {covariance.lags} lags"
        if root > 2 / math.sqrt(periods) and periods < ENOUGH_WINDOWS * (covariance.lags + 1):
            return "the series is short for such persistent scores"
    units = findings.effective_units(curved=estimator == "hybrid")
    if covariance.kind != "unadjusted" and units is not None and units < ENOUGH_UNITS:
        what = {"clustered": "clusters", "hac": "periods"}.get(covariance.kind, "rows")
        return f"the first stage rests on the equivalent of {units:.0f} {what}"
    if estimator == "tsls" and covariance.shrinkage < ENOUGH_LEFT:
        return f"regressors and effects number {1 - covariance.shrinkage:.0%} of the rows"
    return None


def _explained(strength: FirstStage) -> float:
    """The instruments times their F, which less their number estimates the concentration."""
    f = strength.table["effective_f"].iloc[0] if len(strength.table) == 1 else math.nan
    return float(strength.df * (strength.cragg_donald if math.isnan(f) else f))


def _jackknife_f(strength: FirstStage) -> float:
    """Mikusheva and Sun's measure of strength, as the F statistic implies it."""
    return (_explained(strength) - strength.df) / math.sqrt(2 * strength.df)


def _too_weak_to_jackknife(strength: FirstStage) -> bool:
    concentration = _explained(strength) - strength.df
    return not (_jackknife_f(strength) > JACKKNIFE_CUTOFF and concentration > ENOUGH_CONCENTRATION)


def remarks(findings: Findings, test: str | None, fitted: list[str], rejected: bool) -> list[str]:
    """Sentences on what the data showed, given the test chosen and the estimators `fitted`.

    `rejected` says whether the J test, or an empty set, rejects one effect for all.
    """
    lines = []
    if findings.cov == "hac" and findings.covariance.lags != findings.usual_lags:
        assert findings.persistence is not None
        lines.append(
            f"The scores are persistent (autocorrelation {findings.persistence[0]:.2f}), so every "
            f"step uses {findings.covariance.lags} lags, chosen from the data, in place of the "
            f"usual {findings.usual_lags}."
        )
    if findings.overlooked_persistence:
        lines.append("The scores are persistent, so the set is too narrow as well. Use cov='hac'.")
    elif findings.cov == "hac" and (findings.needed_lags or 0) > findings.covariance.lags:
        lines.append(
            f"The scores are persistent, and call for {findings.needed_lags} lags. With fewer, the "
            "set may be too narrow."
        )
    if rejected:
        meaning = (
            "The data reject one effect for all the instruments. Either the effect differs between "
            "the rows that they move, or some are invalid"
        )
        if test == "ujive_score":
            lines.append(f"{meaning}: the set allows the first, and nothing allows the second.")
        else:
            lines.append(f"{meaning}. The set assumes that neither is so.")
    if findings.straddling_effect:
        lines.append(
            f"Each level of the effect {findings.straddling_effect!r} lies across a few clusters, "
            "so the set may be too narrow as well. Cluster on that effect."
        )
    if findings.curved and not findings.safely_curved:
        lines.append(
            "The first stage is curved, so a continuum method could do better than 2SLS. But the "
            "curvature is related to that of the controls: add their squares and products first."
        )
    if findings.safely_curved:
        methods = "hybrid or wciv" if findings.allow("hybrid") else "wciv"
        lines.append(
            f"The first stage is curved, so a continuum method ({methods}) would do better than "
            "2SLS. It assumes more: that no function of the instruments predicts the error."
        )
    leaning = [name for name in ("wciv", "wcivf", "md", "wmd", "wmdf") if name in fitted]
    if leaning and findings.curved_controls:
        lines.append(
            f"Do not rely on {' or '.join(leaning)}: it leans on curvature in the controls, and is "
            "biased if their effect on the outcome is curved too. Add their squares and products."
        )
    return lines
