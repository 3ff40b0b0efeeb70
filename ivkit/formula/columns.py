"""Named columns of numbers whose rows line up: what a formula hands to a model."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.errors import IVError, quoted

SMALL = 200_000  # cells, up to which a sparse matrix is made dense
NARROW = 16  # and the dummies that it must have to stay sparse
FILLED = 0.5  # the share of entries that are not zero, beyond which dense storage is better


@dataclass(frozen=True)
class Block:
    """Named float64 columns, dense or sparse, that a `Model` takes over without copying.

    Those named in `thin` came from a sparse matrix of the user's, and count as dummies.
    """

    values: Any
    names: list[str]
    thin: Collection[str] = ()

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape


class Source(NamedTuple):
    """The `labels` of the user's rows, which are `kept`, and how many were `dropped` and why."""

    labels: pd.Index | None
    kept: np.ndarray
    dropped: dict[str, int]


class Recipe(NamedTuple):
    """What it takes to evaluate a formula again on fewer rows.

    Levels, means and knots depend on the rows, so their columns cannot just be cut down.

    Attributes
    ----------
    formula, data, options : the arguments of `evaluate`, with copies of the columns needed.
    absent : the rows of `data` in which some outcome given since then was missing.
    replaced : the roles, of y and endog, that no longer come from the formula.
    """

    formula: str
    data: pd.DataFrame
    options: dict[str, Any]
    absent: np.ndarray
    replaced: frozenset[str] = frozenset()


def stays_sparse(cells: float, dummies: int, entries: float = 0) -> bool:
    """Whether sparse storage pays for a matrix with so many cells, dummies and nonzero entries."""
    return dummies >= NARROW and cells >= SMALL and entries <= FILLED * cells


def align(inputs: Mapping[str, Any]) -> tuple[dict[str, Any], pd.Index | None]:
    """Check lengths, and put all pandas inputs in the row order of the first."""
    given = {role: value for role, value in inputs.items() if value is not None}
    plain = all(type(value) is np.ndarray and value.ndim for value in given.values())
    if plain and len(set(map(len, given.values()))) == 1:
        return given, None
    lengths = {role: count_rows(role, value) for role, value in given.items()}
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


def from_arrow(value: Any) -> Any:
    """An Arrow or polars table or column as pandas', with its names and its whole numbers."""
    if hasattr(value, "to_arrow") and not hasattr(value, "columns"):
        return from_arrow(value.to_arrow()).rename(value.name or None)
    value = value.to_arrow() if hasattr(value, "to_arrow") else value
    if not type(value).__module__.startswith("pyarrow"):
        return value
    return value.to_pandas(integer_object_nulls=True)


def refuse_missing(names: list[str], kept: np.ndarray, missing: str) -> None:
    """Refuse missing values when asked to, or when they leave nothing."""
    if missing == "raise":
        raise IVError(
            f"{(~kept).sum()} rows have missing values, in {quoted(names)}. Fill them in, or pass "
            "missing='drop'."
        )
    if not kept.any():
        raise IVError(
            f"Every row has a missing value, in {quoted(names)}. Remove the column that is empty."
        )


def count_rows(role: str, value: Any) -> int:
    """The number of rows of one input."""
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
