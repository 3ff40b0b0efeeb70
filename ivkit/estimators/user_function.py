"""Calling the function of the parameters that a user hands to a nonlinear estimator."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.errors import IVError


def evaluate(name: str, function: Callable[[Array], Any], theta: Array) -> Any:
    """Return ``function(theta)``, or None if it overflows: a search strays far, and turns back."""
    try:
        with np.errstate(all="ignore"):
            raw = function(theta.copy())
    except ArithmeticError:
        return None
    except IndexError as error:
        raise IVError(
            f"{name} failed on an array of {len(theta)} parameter(s): {error}. Give a starting "
            "value for each, and read them by position, as theta[0]."
        ) from error
    if raw is None:
        raise IVError(f"{name} returned None. Return one row per observation.")
    return raw


def refuse_single_precision(
    name: str,
    function: Callable[[Array], Array],
    theta: Array,
    low: Array | float = -np.inf,
    high: Array | float = np.inf,
) -> None:
    """Refuse a function that rounds a parameter to float32, which defeats every search.

    pandas does that when a number meets a float32 column, such as Stata files hold. The function is
    then constant up to halfway from one float32 to the next, and jumps there.
    """
    for j in range(len(theta)):
        with np.errstate(all="ignore"):
            near = np.float32(theta[j] or 1e-3)
            points = np.tile(theta, (3, 1))
            points[:, j] = float(near) + float(np.spacing(near)) * np.array([0, 0.499, 0.501])
        if ((low <= points) & (points <= high)).all():
            first, before, after = (function(point).copy() for point in points)
            if np.array_equal(first, before) and not np.array_equal(before, after):
                raise IVError(
                    f"{name} is computed in single precision, which is too coarse to minimise. "
                    "Convert the float32 columns that it uses, as with data.astype(float)."
                )


def as_real(name: str, raw: Any) -> Array:
    """What the function returned as floats, perhaps not a copy. A masked value becomes NaN."""
    try:
        if isinstance(raw, np.ma.MaskedArray):
            raw = np.where(np.ma.getmaskarray(raw), np.nan, raw.data)
        elif isinstance(raw, pd.Series | pd.DataFrame) and (raw := raw.to_numpy()).dtype == object:
            raw = np.where(pd.isna(raw), np.nan, raw)
        if not np.iscomplexobj(raw):
            return np.asarray(raw, dtype=float)
    except (TypeError, ValueError) as error:
        raise IVError(f"{name} must return an array of numbers: {error}.") from error
    raise IVError(f"{name} returned complex numbers. Make it return real numbers wherever tried.")
