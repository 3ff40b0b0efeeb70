"""Turn arrays and pandas objects into aligned, named float64 columns."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..core.arrays import Array, Codes
from ..core.errors import IVError, quoted
from ..core.limits import check_cost

SMALL = 200_000  # cells, up to which a sparse matrix is made dense
NARROW = 16  # and columns


@dataclass(frozen=True)
class Block:
    """Named float64 columns, dense or sparse, that a `Model` takes over without copying."""

    values: Any
    names: list[str]

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape


class Source(NamedTuple):
    """The `labels` of the user's rows, which are `kept`, and how many were `dropped` and why."""

    labels: pd.Index | None
    kept: np.ndarray
    dropped: dict[str, int]


def align(inputs: Mapping[str, Any]) -> tuple[dict[str, Any], pd.Index | None]:
    """Check lengths, and put all pandas inputs in the row order of the first."""
    given = {role: value for role, value in inputs.items() if value is not None}
    plain = all(type(value) is np.ndarray and value.ndim for value in given.values())
    if plain and len(set(map(len, given.values()))) == 1:
        return given, None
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


def as_columns(role: str, value: Any) -> tuple[Any, list[str]]:
    """Copy `value` into a float64 matrix, sparse if it is large and was, and name its columns."""
    if type(value) is np.ndarray and value.dtype == np.float64 and 0 < value.ndim < 3:
        array = np.array(value[:, None] if value.ndim == 1 else value)
        return array, _numbered(role, array.shape[1])
    if isinstance(value, Block):
        return _thinned(role, value.values), list(value.names)
    value = from_arrow(value)
    if isinstance(value, pd.Series):
        name = role if value.name is None else str(value.name)
        return np.array(as_numbers(name, value))[:, None], [name]
    if isinstance(value, pd.DataFrame):
        unnamed = isinstance(value.columns, pd.RangeIndex)
        names = _numbered(role, value.shape[1]) if unnamed else [str(c) for c in value.columns]
        return _from_frame(value, names), names
    if sparse.issparse(value):
        value = value.reshape(-1, 1) if value.ndim == 1 else value
        check_cost(f"Naming {value.shape[1]:,} columns of {role}", gigabytes=1e-7 * value.shape[1])
        if value.dtype.kind not in "fiub":
            raise IVError(f"{role} has type {value.dtype}. Convert it to real numbers.")
        copy = sparse.csr_array(value, dtype=np.float64, copy=True)
        return _thinned(role, copy), _numbered(role, copy.shape[1])
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    try:
        array = np.asarray(value)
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


def as_dense(role: str, matrix: Any) -> Array:
    """A matrix as it is or, if it is sparse and there is room, as a dense array."""
    if isinstance(matrix, np.ndarray):
        return matrix
    rows, width = matrix.shape
    what = f"A dense copy of {role}, with {rows:,} rows and {width:,} columns,"
    check_cost(what, gigabytes=24e-9 * rows * width)
    return matrix.toarray(order="F")


def from_arrow(value: Any) -> Any:
    """An Arrow or polars table or column as pandas', with its names and its whole numbers."""
    if hasattr(value, "to_arrow") and not hasattr(value, "columns"):
        return from_arrow(value.to_arrow()).rename(value.name or None)
    value = value.to_arrow() if hasattr(value, "to_arrow") else value
    if not type(value).__module__.startswith("pyarrow"):
        return value
    return value.to_pandas(integer_object_nulls=True)


def as_labels(role: str, value: Any) -> dict[str, Codes]:
    """One or several columns of labels, by name, as codes in which -1 marks a missing label."""
    value = from_arrow(value)
    if isinstance(value, pd.Series | pd.Index | pd.Categorical) and np.ndim(value) == 1:
        name = getattr(value, "name", None)
        return {role if name is None else str(name): pd.factorize(value)[0]}
    if np.ndim(value) > 2:
        raise IVError(f"{role} has {np.ndim(value)} dimensions. Pass columns of labels.")
    frame = pd.DataFrame(value)
    unnamed = isinstance(frame.columns, pd.RangeIndex)
    names = _numbered(role, frame.shape[1]) if unnamed else list(map(str, frame.columns))
    if len(set(names)) < len(names):
        raise IVError(f"{role} lists a variable twice: {quoted(names)}. List each once.")
    return {name: pd.factorize(frame.iloc[:, j])[0] for j, name in enumerate(names)}


def side_by_side(value: Any, rows: int) -> Any:
    """A list or dict of whole columns as one frame or array; anything else as it is."""
    if isinstance(value, Mapping) and all(np.ndim(column) == 1 for column in value.values()):
        value = [pd.Series(column, name=name) for name, column in value.items()]
    if not isinstance(value, list | tuple) or len(value) == rows:
        return value
    if not value or not all(np.ndim(column) == 1 for column in value):
        return value or None
    columns, index = align({f"column {j + 1}": column for j, column in enumerate(value)})
    names = [getattr(column, "name", None) for column in value]
    frame = pd.DataFrame(columns).set_axis(
        pd.RangeIndex(len(value)) if None in names else names, axis=1
    )
    return frame if index is not None else frame.to_numpy(object)


def periods(name: str, times: Any) -> Codes:
    """Each row's place in time, so that the period before p is p - 1 and gaps stay gaps.

    The step is the largest that fits every difference. Dates count in months if no month holds
    two, and in business days if they are daily and never fall on a weekend.
    """
    column = pd.Series(times)
    if isinstance(column.dtype, pd.CategoricalDtype):
        if column.cat.ordered and column.cat.categories.dtype.kind in "OU":
            return column.cat.codes.to_numpy(np.int64)
        column = pd.Series(np.asarray(column))
    codes, levels = pd.factorize(column)
    levels = _dates(levels) if levels.inferred_type == "string" else levels
    if isinstance(levels, pd.PeriodIndex):
        return levels.asi8[codes]
    if levels.inferred_type in ("date", "datetime", "datetime64"):
        dates = pd.DatetimeIndex(levels)
        steps = np.asarray(12 * dates.year + dates.month, np.int64)
        if len(set(steps)) < len(steps):
            days = dates.tz_localize(None).to_numpy().astype("datetime64[D]")
            steps = days.astype(np.int64) if len(set(days)) == len(days) else dates.asi8
            if len(set(days)) == len(days) and np.is_busday(days).all() and np.ptp(steps) > 6:
                steps = np.busday_count(days.min(), days)
    else:
        steps = _whole_steps(name, levels)
    steps = steps - steps.min()
    return (steps // max(np.gcd.reduce(steps), 1))[codes]


def _dates(text: pd.Index) -> pd.Index:
    """Read 1990-03-31, 1990-03, and Stata's 1990m3 and 1990q1, in which nothing is ambiguous."""
    with contextlib.suppress(ValueError):
        if text.str.fullmatch(r"\d{4}[-: ]?[qQ][1-4]").all():
            return pd.PeriodIndex(text.str.upper().str.replace(r"[-: ]", "", regex=True), freq="Q")
        if text.str.match(r"\d{4}[-mM]\d").all():
            return pd.to_datetime(text.str.replace("[mM]", "-", regex=True), format="ISO8601")
    return text


def _whole_steps(name: str, levels: pd.Index) -> Codes:
    numbers = np.asarray(pd.to_numeric(levels, errors="coerce"), float)
    for per_unit in (1, 12) if np.isfinite(numbers).all() else ():  # 1990.25 is a quarter
        steps = np.rint(numbers * per_unit).astype(np.int64)
        if np.abs(steps - numbers * per_unit).max() < 0.05 and len(set(steps)) == len(steps):
            years, parts = np.divmod(steps, 100 if steps.min() > 100_000 else 10)
            count = 12 if steps.min() > 100_000 else 4
            # 199012 is followed by 199101, and 19904 by 19911.
            coded = years.min() >= 1000 and years.max() < 3000 and np.ptp(years) > 0
            if per_unit == 1 and coded and parts.min() >= 1 and parts.max() <= count:
                return count * years + parts
            dates = pd.to_datetime(steps.astype(str), format="%Y%m%d", errors="coerce")
            return periods(name, dates) if steps.min() > 10**7 and dates.notna().all() else steps
    raise IVError(
        f"time {name!r} holds values such as {levels[-1]!r}, which do not say how far apart two "
        "periods are. Give whole numbers, dates (pd.to_datetime) or pandas periods."
    )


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


def _thinned(role: str, matrix: Any) -> Any:
    """Keep a matrix sparse only where that pays."""
    if not sparse.issparse(matrix):
        return matrix
    rows, width = matrix.shape
    if role in ("y", "endog") or width < NARROW or rows * width <= SMALL:
        return as_dense(role, matrix)
    return sparse.csr_array(matrix)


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
