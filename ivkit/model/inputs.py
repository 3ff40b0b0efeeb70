"""Turn arrays and pandas objects into aligned, named float64 columns."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.errors import IVError
from ..core.limits import check_cost


def align(inputs: Mapping[str, Any]) -> tuple[dict[str, Any], pd.Index | None]:
    """Check lengths, and put all pandas inputs in the row order of the first."""
    given = {role: value for role, value in inputs.items() if value is not None}
    lengths = {role: _length(role, value) for role, value in given.items()}
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{role} has {length}" for role, length in lengths.items())
        raise IVError(
            f"The inputs differ in length: {listed} rows. Give each one row per observation, "
            "with NaN where a value is missing."
        )
    labelled = [role for role in given if isinstance(given[role], pd.Series | pd.DataFrame)]
    if not labelled:
        return given, None
    index = given[labelled[0]].index
    for role in labelled[1:]:
        other = given[role].index
        if other.equals(index):
            continue
        if not (index.is_unique and other.is_unique and other.isin(index).all()):
            raise IVError(
                f"The index of {role} cannot be matched with that of {labelled[0]}: labels differ "
                "or repeat. Give them one index, or pass arrays to match rows by position."
            )
        if len(labelled) < len(given):
            raise IVError(
                f"The indexes of {role} and {labelled[0]} are in different orders, so the rows of "
                "the inputs without an index are ambiguous. Pass every input as a pandas object."
            )
        given[role] = given[role].reindex(index)
    return given, index


def as_columns(role: str, value: Any) -> tuple[Array, list[str]]:
    """Copy `value` into a two-dimensional float64 array, and name its columns."""
    if isinstance(value, pd.Series):
        name = role if value.name is None else str(value.name)
        return np.array(as_numbers(name, value))[:, None], [name]
    if isinstance(value, pd.DataFrame):
        unnamed = isinstance(value.columns, pd.RangeIndex)
        names = _numbered(role, value.shape[1]) if unnamed else [str(c) for c in value.columns]
        return _from_frame(value, names), names
    if hasattr(value, "toarray"):
        rows, size = value.shape[0], math.prod(value.shape)
        check_cost(f"A dense copy of {role}, with {rows:,} rows,", gigabytes=16e-9 * size)
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    try:
        array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
    except ValueError as error:
        raise IVError(f"The rows of {role} differ in length. Pass a rectangular array.") from error
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2:
        raise IVError(f"{role} has {array.ndim} dimensions. Pass a vector or a matrix.")
    names = _numbered(role, array.shape[1])
    if array.dtype.kind in "fiub":
        return np.array(array, dtype=np.float64), names
    return _from_frame(pd.DataFrame(array), names), names


def as_numbers(name: str, column: pd.Series) -> Array:
    """Read one column as numbers, or name the first row that is not one."""
    if column.dtype.kind in "fiub":
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    if column.dtype.kind in "cmM":
        raise IVError(f"Column {name!r} has type {column.dtype}. Convert it to real numbers.")
    numbers = pd.to_numeric(column.astype(object), errors="coerce")
    stray = np.flatnonzero(numbers.isna().to_numpy() & column.notna().to_numpy())
    if stray.size:
        raise IVError(
            f"Column {name!r} holds {column.iloc[stray[0]]!r} in row {column.index[stray[0]]}, "
            f"which is not a number ({stray.size} of {len(column)} values are not). Correct it, "
            f"or, if the column is a category, write C({name}) in a formula."
        )
    if numbers.dtype.kind == "c":
        raise IVError(f"Column {name!r} holds complex numbers. Convert it to real numbers.")
    # to_numeric reads text only to within a rounding error, and float() reads it exactly.
    return column.astype(object).where(numbers.notna(), np.nan).to_numpy().astype(np.float64)


def _from_frame(frame: pd.DataFrame, names: list[str]) -> Array:
    if all(isinstance(dtype, np.dtype) and dtype.kind in "fiub" for dtype in frame.dtypes):
        return frame.to_numpy(dtype=np.float64, copy=True)
    array = np.empty(frame.shape, order="F")
    for j, name in enumerate(names):
        array[:, j] = as_numbers(name, frame.iloc[:, j])
    return array


def _numbered(role: str, count: int) -> list[str]:
    return [role] if count == 1 else [f"{role}.{j}" for j in range(count)]


def _length(role: str, value: Any) -> int:
    if isinstance(value, str):
        raise IVError(
            f"{role} is the string {value!r}. Pass the column itself, or use Model.from_formula."
        )
    if isinstance(value, Mapping | set):
        raise IVError(f"{role} is a {type(value).__name__}. Pass an array or a DataFrame.")
    try:
        return int(value.shape[0]) if hasattr(value, "shape") else len(value)
    except (TypeError, IndexError) as error:
        raise IVError(f"{role} must hold one row per observation, not {value!r}.") from error
