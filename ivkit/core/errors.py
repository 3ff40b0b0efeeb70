"""The package's one error and one warning, and the checks of options that raise them."""

import difflib
import math
import numbers
import sys
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from .synonyms import remedy

_PACKAGE = str(Path(__file__).parents[1])


class IVError(ValueError):
    """Bad input. The message names the cause and the remedy."""


class IVWarning(UserWarning):
    """A result was computed, but there is a reason to doubt it."""


def warn(message: str) -> None:
    """Issue an `IVWarning` that points at the caller's line, however deep we are."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, IVWarning, stacklevel=level)


def quoted(names: Iterable[Any], most: int = 8) -> str:
    """List names for a message: ``'a', 'b' and 'c'``."""
    items = [repr(name) for name in names]
    if len(items) > most:
        items = [*items[:most], f"{len(items) - most} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def nearest(word: Any, options: Iterable[Any]) -> str:
    """Return `` Did you mean 'x'?``, or nothing when no option is close."""
    folded = {str(option).casefold(): option for option in options}
    close = difflib.get_close_matches(str(word).casefold(), folded, n=1)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""


def check_choice(name: str, value: Any, options: Sequence[str]) -> None:
    """Refuse a `value` that is not one of `options`."""
    if not isinstance(value, str) or value not in options:
        listed = ", ".join(map(repr, options))
        hint = remedy(name, value) or nearest(value, options)
        raise IVError(f"{name}={value!r} is not one of {listed}.{hint}")


def check_flag(name: str, value: Any) -> None:
    """Refuse anything but a boolean: the string "False" would count as true."""
    if value is not True and value is not False and getattr(value, "dtype", None) != "bool":
        raise IVError(f"{name} must be True or False, not {value!r}.")


def check_number(name: str, value: Any, minimum: float = -math.inf) -> float:
    """Return `value` as a finite float of at least `minimum`."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and math.isfinite(value) and value >= minimum):
        bound = f" of at least {minimum:g}" if minimum > -math.inf else ""
        raise IVError(f"{name} must be a finite number{bound}, not {value!r}.")
    return float(value)


def check_count(name: str, value: Any, minimum: int = 0) -> int:
    """Return `value` as an integer of at least `minimum`."""
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < minimum:
        raise IVError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def check_level(level: Any) -> float:
    """Return a confidence level strictly between 0 and 1."""
    if not 0 < check_number("level", level) < 1:
        raise IVError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)
