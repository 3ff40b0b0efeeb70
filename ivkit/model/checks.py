"""Refuse the columns and weights that no estimator could use, and say which row is at fault."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.arrays import Array, Codes
from ..core.errors import IVError, quoted

# Squares of values outside this range, summed over rows, leave double precision.
SMALLEST, LARGEST = 1e-100, 1e100
Data = Any  # the `Observations`, which call these checks while they are being made


def check_weights(data: Data) -> None:
    """Refuse weights that are missing, negative or infinite, and fractions as frequencies."""
    weights = data.weights
    whole = (weights == np.floor(weights)) | (data.weight_type != "frequency")
    for bad, what, remedy in (
        (np.isnan(weights), "missing", "Fill it in, or set it to zero to drop the row."),
        (weights < 0, "negative", "Correct it, or set it to zero to drop the row."),
        (np.isinf(weights), "infinite", "Correct it."),
        (~whole, "not a whole number", "Frequencies count rows; use weight_type='analytic'."),
    ):
        if bad.any():
            raise IVError(
                f"The weight {data.weight_name!r} is {what} in row {data.index[bad][0]} "
                f"({bad.sum()} of {len(bad)} rows). {remedy}"
            )


def check_columns(data: Data, roles: Sequence[str]) -> None:
    """Refuse columns of `roles` that are constant, infinite or extreme. Drop idle dummies."""
    names = data.param_names
    if not names:
        raise IVError("The model has no regressors. Add one, or an intercept.")
    if data.rows <= len(names):
        data.refuse_few_rows(len(names) - int(data.is_dummy("exog").sum()))
    if roles and not _plainly_varies(data, roles):
        for role in roles:
            idle = _idle_dummies(data, role)
            if idle:
                data.drop_columns(role, idle, f"{len(idle):,} empty or constant dummies of {role}")
    if len(set(names)) < len(names):
        repeated = [name for name, count in Counter(names).items() if count > 1]
        raise IVError(
            f"The regressors are collinear or share a name: {quoted(repeated)} appears twice. "
            "List each once, as either exogenous or endogenous."
        )


def _plainly_varies(data: Data, roles: Sequence[str]) -> bool:
    """Whether the first two rows already show every column varying on a sensible scale."""
    arrays = [data.arrays[role] for role in roles]
    if not (data.moderate and data.rows > 1 and all(type(a) is np.ndarray for a in arrays)):
        return False
    first, second = np.concatenate([array[:2] for array in arrays], axis=1)
    gaps = np.abs(first - second).tolist()
    return min(gaps, default=1) > SMALLEST and max(gaps, default=1) < LARGEST


def _idle_dummies(data: Data, role: str) -> list[int]:
    """The positions of a role's empty or constant dummies. Any other bad column is refused."""
    array = data.arrays[role]
    suspects, empty = _suspects(array, data.moderate)
    if not len(suspects):
        return []
    dummy = data.is_dummy(role) & (role != "y")
    idle = []
    for j in suspects.tolist():
        if (empty[j] and dummy[j]) or _is_idle(data, role, j, bool(dummy[j])):
            idle.append(j)
    return idle


def _suspects(array: Any, moderate: bool) -> tuple[Codes, np.ndarray]:
    """The columns that need a close look, and a mask of those that are known to be all zero."""
    rows, width = array.shape
    if not isinstance(array, np.ndarray):
        filled = np.bincount(array.indices, array.data != 0, width)
        with np.errstate(over="ignore"):
            squares = np.bincount(array.indices, array.data**2, width)
        sensible = (squares > SMALLEST**2) & (squares < LARGEST**2)
        return np.flatnonzero(~sensible | (filled == rows)), filled == 0
    odd = np.ones(width, bool)
    if moderate:  # a column that varies on a sensible scale in its first rows is sound
        spread = np.abs(array[1:16] - array[0]).max(axis=0, initial=0)
        odd = (spread <= SMALLEST) | (spread >= LARGEST)
    return np.flatnonzero(odd), np.zeros(width, bool)


def _is_idle(data: Data, role: str, j: int, dummy: bool) -> bool:
    """Whether a column is a constant dummy. It is refused if it is unusable in any other way."""
    label, column = f"Column {data.names[role][j]!r} of {role}", data.column(role, j)
    low, high = _range(column, abs(data.means[role][j]) < LARGEST)
    if np.isinf(low) or np.isinf(high):
        row = data.index[np.flatnonzero(np.isinf(column))[0]]
        raise IVError(
            f"{label} is infinite in row {row}, perhaps from log(0) or a division by zero. "
            "Correct it, or set it to NaN to drop the row."
        )
    stands_for_intercept = not data.constant and role in ("exog", "instruments") and high != 0
    if low == high and not stands_for_intercept:
        if dummy:
            return True
        if role == "exog" and data.effects:
            return False  # it is dropped later, with the other controls that the effects span
        reason = "; the model already has an intercept" if data.intercept else ""
        raise IVError(
            f"{label} is constant ({high:g}) in the {data.rows} rows used. Remove it{reason}."
        )
    if not SMALLEST < max(-low, high) < LARGEST:
        raise IVError(f"{label} is of size {max(-low, high):.0e}. Change its units.")
    return False


def _range(column: Array, moderate: bool) -> tuple[float, float]:
    """The least and the largest value, among some of the rows if those show that it varies."""
    some = column[:: max(len(column) // 2048, 1)]
    if moderate and some.max() - some.min() > SMALLEST:
        column = some
    return column.min(), column.max()
