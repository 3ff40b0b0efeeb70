"""What `ivkit fit` can be asked for: the analysis, and with it curves and a race."""

import functools
from collections.abc import Sequence
from typing import Any

from ..core.errors import IVError, check_count
from ..model.model import Model
from .methods import Method, parse_methods
from .racing.outcome import Race
from .racing.race import race as run_race
from .standard import Analysis, analyze, call, check_options

CURVES = "functional_coefficient"


def carry_out(
    model: Model,
    methods: Sequence[str] = (),
    *,
    by: str | None = None,
    race: int | None = None,
    **options: Any,
) -> Analysis:
    """`analyze` the model with the `options`, fit curves `by` a control, and run a `race`.

    `race` is the number of replications. The curves take their options from a call of
    ``functional_coefficient`` among the `methods`.
    """
    asked = parse_methods(methods)
    curves = [method for method in asked if method.name == CURVES]
    linear = [method.label for method in asked if method.name != CURVES]
    if curves and by is None:
        raise IVError(
            f"{CURVES} needs the control that the coefficients vary with. Pass by=COLUMN."
        )
    if len(curves) > 1:
        raise IVError(f"{CURVES} is asked for twice, with different options. Keep one.")
    if by is not None and options.get("small"):
        raise IVError(f"{CURVES} has no small-sample factor. Leave out small=True, or by=COLUMN.")
    if race is not None:
        check_count("The race's REPS", race, 2)
    wanted = curves[0] if curves else Method(CURVES, {})
    check_options(wanted)

    analysis = analyze(model, linear, **options)
    if by is not None:
        analysis.curves = call(CURVES, model, analysis.options, by=by, **wanted.options)
    if race is not None:
        analysis.race = _race(analysis, race)
    return analysis


def _race(analysis: Analysis, reps: int) -> Race:
    """Race the usual methods or, if some were named, those and the recommended set."""
    options = analysis.options
    entrants: dict[str, Any] | None = None
    if analysis.asked:
        entrants = {
            label: functools.partial(_fit, method, options)
            for label, method in analysis.asked.items()
        }
        entrants["recommended"] = "recommended"
    shared = {key: options[key] for key in ("cov", "lags", "seed")}
    found = run_race(analysis.model, entrants, reps=reps, **shared)
    for name, why in found.skipped.items():
        found.skipped[name] = why.replace("in methods=", "with --method")
    if options["small"] and not entrants:
        found.remarks.append("These methods race without small-sample factors, unless named.")
    return found


def _fit(method: Method, options: dict[str, Any], model: Model) -> Any:
    return call(method.name, model, options, **method.options)
