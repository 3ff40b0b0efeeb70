"""The methods that take part in a race."""

import functools
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from ...core.calls import offering
from ...core.errors import IVError, IVWarning, check_choice
from ...core.limits import CostError, patience
from ...inference.score import kleibergen
from ...inference.t_ratio import tf
from ...inference.wild import wild_bootstrap
from ...model.abilities import ABILITIES
from ...model.model import Model, prepare, unsupported
from ..functions import FUNCTIONS
from ..recommended import recommended_test

Method = Callable[..., Any]
NOT_RACED = ("first_stage", "overidentification", "wu_hausman", "kclass", "functional_coefficient")
# The default methods, each with the seconds that one fit may take, its first set-up included.
DEFAULTS = {
    "ols": 3600,
    "tsls": 3600,
    "liml": 40,
    "fuller": 40,
    "hful": 8,
    "ujive": 8,
    "wciv": 0.25,
    "model_average": 1,
    "wid_2sls": 1,
    "anderson_rubin": 2,
    "recommended": 8,
}
# With as many instruments as regressors, these equal tsls or the recommended set, or add nothing.
FOR_SPARE_INSTRUMENTS = ("liml", "ujive", "model_average", "wid_2sls", "anderson_rubin")


def by_name() -> dict[str, Method]:
    """Every estimator and test that can be entered by its name."""
    known = {name: function for name, function in FUNCTIONS.items() if name not in NOT_RACED}
    tests: list[Method] = [kleibergen, tf, wild_bootstrap]
    return known | {test.__name__: test for test in tests} | {"recommended": recommended_test}


def chosen(methods: Any, trial: Model, cov: str, lags: int | None) -> dict[str, Method]:
    """The user's `methods` by name, each as a function of the model alone."""
    if isinstance(methods, str) or callable(methods):
        methods = [methods]
    if isinstance(methods, Mapping):
        pairs = list(methods.items())
    elif isinstance(methods, Iterable):
        pairs = [(_name(method), method) for method in methods]
    else:
        pairs = []
    if not pairs:
        raise IVError("methods must list names or functions, such as ['tsls', 'hful', mine].")
    entrants = {}
    for name, method in pairs:
        if name in entrants:
            raise IVError(f"Two methods are called {name!r}. Pass a dict that names each.")
        if not callable(method):
            check_choice("method", method, list(by_name()))
            method = by_name()[method]
        if method in by_name().values() and _name(method) in ABILITIES:
            prepare(trial, _name(method), cov, lags)  # refuses what the method cannot honour
        entrants[name] = offering(method, cov=cov, lags=lags)
    return entrants


def defaults(trial: Model, cov: str, lags: int | None) -> tuple[dict[str, Method], dict[str, str]]:
    """The default methods that fit the sample `trial` in good time, and why the others do not."""
    entrants, skipped = {}, {}
    spare = trial.sample.rank > len(trial.endog_names)
    for name, seconds in DEFAULTS.items():
        if name in FOR_SPARE_INSTRUMENTS and not spare:
            continue
        if name in ABILITIES and (lacking := unsupported(trial.sample, ABILITIES[name], cov)):
            skipped[name] = f"There is no support for {lacking}."
            continue
        method = offering(by_name()[name], cov=cov, lags=lags)
        try:
            with (
                patience(seconds, ""),
                warnings.catch_warnings(action="ignore", category=IVWarning),
            ):
                method(trial)
        except CostError:
            skipped[name] = "Slow methods run only when they are named in methods=."
        except IVError as error:
            skipped[name] = str(error)
        else:
            entrants[name] = method
    if set(entrants) <= {"ols"}:
        raise IVError(f"No IV method applies. {' '.join(dict.fromkeys(skipped.values()))}")
    return entrants, skipped


def _name(method: Any) -> str:
    """What a row is called: a function's name, with the options that a `partial` sets."""
    if isinstance(method, functools.partial):
        options = ", ".join(f"{key}={value!r}" for key, value in method.keywords.items())
        return f"{_name(method.func)}({options})"
    if callable(method):
        return str(getattr(method, "__name__", type(method).__name__))
    return str(method)
