"""Pass options to a function that a user supplies, as far as it takes them."""

import functools
import inspect
from collections.abc import Callable
from typing import Any


def offering(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`function` with each of `options` that it names, and that no `partial` has already set."""
    try:
        named = inspect.signature(function).parameters
    except (TypeError, ValueError):  # some built-in functions have no signature
        return function
    fixed = function.keywords if isinstance(function, functools.partial) else {}
    if "cov" in fixed:
        options.pop("lags", None)  # they belong to the covariance that was offered
    taken = {name: value for name, value in options.items() if name in named and name not in fixed}
    return functools.partial(function, **taken)
