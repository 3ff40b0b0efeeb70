"""Functions of a fit's parameters, as `Result.estimate` takes them, with their gradients."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.errors import IVError, warn
from .hypotheses import expression
from .wald import linearise

CLEAR = 1.96  # standard errors, by which a denominator must differ from zero


def combine(given: Any, params: pd.Series, cov: Array) -> tuple[list[str], Array, Array]:
    """The names, the values and the Jacobian of one function, or of a list or dict of them."""
    if isinstance(given, Mapping):
        functions = [(str(name), function) for name, function in given.items()]
    else:
        listed = given if isinstance(given, list | tuple) else [given]
        functions = [(_name(function, j), function) for j, function in enumerate(listed)]
    names: list[str] = []
    values: list[float] = []
    rows: list[Array] = []
    for name, function in functions:
        level, jacobian, labels = _evaluate(function, params, cov)
        if labels:
            own = list(map(str, labels))
        else:
            own = [name] if len(level) == 1 else [f"{name}[{j}]" for j in range(len(level))]
        if not (np.isfinite(level).all() and np.isfinite(jacobian).all()):
            raise IVError(f"{name!r} or its slope is not finite at the estimate. Rewrite it.")
        if not jacobian.any(axis=1).all():
            raise IVError(f"{name!r} does not vary with the parameters, so it has no error.")
        names, values, rows = [*names, *own], [*values, *level], [*rows, *jacobian]
    if not names or len(set(names)) < len(names):
        raise IVError("Give estimate at least one function of the parameters, and each only once.")
    return names, np.array(values), np.array(rows)


def _name(function: Any, place: int) -> str:
    if isinstance(function, str):
        return " ".join(function.split())
    name = getattr(function, "__name__", "<lambda>")
    return name if name != "<lambda>" else "function" if place == 0 else f"function {place + 1}"


def _evaluate(function: Any, params: pd.Series, cov: Array) -> tuple[Array, Array, list[Any]]:
    """The values of one function, their Jacobian, and their labels if it gives any."""
    if isinstance(function, str):
        (value, gradient), denominators = expression(
            function, list(params.index), params.to_numpy()
        )
        if any(0 < size**2 < CLEAR**2 * (slope @ cov @ slope) for size, slope in denominators):
            warn(
                f"A denominator in {function!r} is within two standard errors of zero, so the "
                "interval may mislead. For a ratio a / b, test values r by wald_test('a = r * b')."
            )
        return np.array([value]), gradient[None], []
    if not callable(function):
        raise IVError(
            f"estimate takes text such as 'x + w', or a function of `params`, not {function!r}."
        )
    level, jacobian, labels = linearise(function, params, np.sqrt(np.abs(cov.diagonal())))
    return level, jacobian, labels[0] if labels else []
