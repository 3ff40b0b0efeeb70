"""The diagnostics at the foot of a table: the instruments' strength, and the set to report."""

import math
from dataclasses import dataclass, field
from typing import Any

from ..core.errors import IVError, warn
from ..core.limits import patience
from ..inference.ar import anderson_rubin
from ..inference.confidence_set import ConfidenceSet
from ..inference.moments import are_few
from ..inference.shift_share import ShiftShare
from ..inference.strength import FirstStage, first_stage
from ..model.model import Model, prepare
from ..results.cells import Cell, decimal_text
from ..results.export import latex_cell
from ..results.result import Estimate, Result
from .recommended import recommended_test
from .standard import LEADING, PATIENCE


@dataclass
class Diagnostics:
    """The `strength` of one column, its `sets` by regressor, and the `reasons` for any gap.

    `lags` are those of the sets' test, if they are not the fit's. `few_clusters` says that its
    critical values need more clusters than there are.
    """

    strength: FirstStage | None = None
    sets: dict[str, ConfidenceSet] = field(default_factory=dict)
    lags: int | None = None
    few_clusters: bool = False
    reasons: list[str] = field(default_factory=list)

    @property
    def test(self) -> str:
        """The name of the test behind the sets."""
        return next(iter(self.sets.values())).method


def instrumented(fit: Result) -> Model | None:
    """The fit's model, if the fit used its instruments."""
    model = fit.model
    return model if model and fit.method != "ols" and model.endog_names else None


def covariance_options(fit: Result) -> dict[str, Any]:
    """The keywords that give another method the fit's kind of covariance."""
    return {"cov": fit.cov_type, "lags": fit.lags if fit.cov_type == "hac" else None}


def diagnose(fit: Result, model: Model, level: float, seed: int) -> Diagnostics:
    """What `analyze` would report on the fit's rows and covariance. A refusal is a warning."""
    found, options = Diagnostics(), covariance_options(fit)
    source = fit.parent if isinstance(fit, Estimate) else fit
    if isinstance(source, ShiftShare):  # no other method has its kind of covariance
        return Diagnostics(sets={model.endog_names[0]: source.confidence_set(level)})
    remedy = "To wait for it, set the environment variable IVKIT_MAX_HOURS=1."
    with patience(PATIENCE * LEADING, remedy):
        try:
            found.strength = first_stage(model, **options)
        except IVError as error:
            found.reasons.append(f"There is no first-stage F. {error}")
        if source.call and source.call.options.get("lags") is None:
            options["lags"] = None  # the test may choose more than the fit's rule did
        try:
            _add_sets(found, model, options, level, seed)
        except IVError as error:
            found.reasons.append(f"There is no robust set. {error}")
    if found.lags == fit.lags:
        found.lags = None
    for reason in found.reasons:
        warn(reason)
    return found


def set_cell(found: ConfidenceSet, decimals: int) -> Cell:
    """A confidence set in each format, with decimals enough to tell its ends apart."""
    if not found.intervals:
        return Cell("empty", "empty", maths=(r"\emptyset",), symbols="∅")
    ends = {end for interval in found.intervals for end in interval}
    while decimals < 17 and len({decimal_text(end, decimals) for end in ends}) < len(ends):
        decimals += 1
    pieces, maths, exact = list[str](), list[str](), list[str]()
    for low, high in found.intervals:
        shape = ("(" if math.isinf(low) else "[") + "{}, {}" + (")" if math.isinf(high) else "]")
        texts = [decimal_text(end, decimals) for end in (low, high)]
        pieces.append(shape.format(*texts))
        typeset = [latex_cell(text).strip("$").replace("inf", r"\infty") for text in texts]
        maths.append((r"{}\cup " if maths else "") + shape.format(*typeset))
        exact.append(shape.format(float(low), float(high)))
    symbols = " ∪ ".join(pieces).replace("inf", "∞")
    return Cell(" U ".join(pieces), " U ".join(exact), maths=tuple(maths), symbols=symbols)


def for_maketables(fit: Result) -> dict[str, Any]:
    """The same diagnostics by the keys of the plug-in, in ASCII."""
    model = instrumented(fit)
    if model is None:
        return {}
    found, statistics = diagnose(fit, model, 0.95, 0), dict[str, Any]()
    if found.strength and len(model.endog_names) == 1:
        statistics["effective_f"] = float(found.strength.table["effective_f"].iloc[0])
    elif found.strength:
        values = found.strength.table["conditional_f"]
        statistics["conditional_f"] = "; ".join(decimal_text(value, 1) for value in values)
    if found.sets:
        texts = (set_cell(each, 3).text for each in found.sets.values())
        statistics |= {"robust_set": "; ".join(texts), "robust_test": found.test}
    return statistics


def _add_sets(
    found: Diagnostics, model: Model, options: dict[str, Any], level: float, seed: int
) -> None:
    """One set for each endogenous regressor. With several, each leaves the others free."""
    if len(model.endog_names) > 1:
        for name in model.endog_names:
            found.sets[name] = anderson_rubin(model, on=name, **options).confidence_set(level)
        asymptotic = True
    else:
        chosen = recommended_test(model, seed=seed, **options)
        found.sets[model.endog_names[0]] = chosen.confidence_set(level)
        options = chosen.options
        asymptotic = chosen.name in ("anderson_rubin", "clr") and "bootstrap" not in options
    found.lags = options.get("lags")
    if asymptotic and options["cov"] == "clustered":
        sample, covariance = prepare(model, "anderson_rubin", "clustered")
        found.few_clusters = are_few(covariance, sample.rank)
