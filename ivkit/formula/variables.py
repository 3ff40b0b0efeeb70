"""Decide whether a formula's column is a number or a category, whatever type it is stored in."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

from ..core.errors import IVError, quoted, warn
from .columns import align, as_numbers
from .labels import spelt_alike

FEW_LEVELS = 20
# Money, percentages, dates and measurements: "$1,200", "12%", "2020-01-31", "70 kg".
_NUMBER_LIKE = r"\W{0,3}\d[\d\W]*[^\W\d]{0,4}"


class Category(NamedTuple):
    """A categorical factor. A code is -1 where the value is missing or is not among the levels."""

    codes: np.ndarray
    levels: pd.Index
    contrasts: Contrasts
    spans_intercept: bool = True

    def series(self) -> pd.Series:
        return pd.Series(pd.Categorical.from_codes(self.codes, self.levels))


def as_frame(data: Any) -> pd.DataFrame:
    """The data as a pandas frame. From Arrow and polars, integers with gaps stay integers."""
    if isinstance(data, Mapping):
        data = pd.DataFrame(align(data)[0])
    elif not isinstance(data, pd.DataFrame | pd.Series) and hasattr(data, "__arrow_c_stream__"):
        import pyarrow as pa

        table = data.to_arrow() if hasattr(data, "to_arrow") else pa.table(data)
        exact = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
        data = table.to_pandas(types_mapper=exact.get, date_as_object=False)
    elif hasattr(data, "to_pandas"):
        data = data.to_pandas()
    if not isinstance(data, pd.DataFrame):
        hint = ""
        if isinstance(data, str):
            hint = " Read a file with ivkit.data.read(path)."
        elif hasattr(data, "collect"):
            hint = " Call its collect() first."
        raise IVError(f"data must be a pandas DataFrame, not {type(data).__name__}.{hint}")
    if not len(data):
        raise IVError("The data have no rows. Check the filter that selected them.")
    return data


def as_variable(name: str, column: pd.Series, *, declared: bool, numeric: bool) -> pd.Series:
    """Return numbers as float64, so that no power overflows, and a category as it is.

    `declared` says that the column only appears inside ``C()`` or another function of text, and
    `numeric` that it must be a number. Otherwise text is a category unless it is mostly numbers.
    Identifiers too long for a float stay integers.
    """
    if column.dtype.kind in "fiub":
        if declared or (column.dtype.kind in "iu" and _is_long(column)):
            return column
        return pd.Series(as_numbers(name, column), column.index, copy=False)
    if not numeric and (declared or column.dtype.kind in "OU"):
        counts = _counts(name, column)
        parsed = _parse(counts.index)
        is_number = ~np.isnan(parsed)
        mostly = 2 * max(is_number.mean(), counts[is_number].sum() / counts.sum()) >= 1
        labelled = isinstance(column.dtype, pd.CategoricalDtype) and (
            is_number.all() or len(counts) <= FEW_LEVELS and column.cat.categories.dtype != object
        )
        if declared and mostly and counts[~is_number].sum() == 1 and column.dtype.kind in "OU":
            word = counts.index[~is_number][0]
            warn(
                f"Column {name!r} holds {word!r} in row {column.eq(word).idxmax()}, among numbers. "
                "It becomes a category of its own; if it is a slip, correct it."
            )
        if declared or labelled:
            return column
        if not mostly:
            _refuse_dressed_numbers(name, column, counts.index)
            return column
    numbers = pd.Series(as_numbers(name, column), column.index)
    if 2**53 <= numbers.abs().max() < 2**63:
        digits = column.astype("string").str.strip()
        return digits.astype("Int64") if digits.str.fullmatch(r"-?\d+").all() else numbers
    return numbers


def as_category(
    data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True
) -> Category:
    """The formula's ``C``. The levels are those that occur, sorted whatever their type.

    So 2, 2.0 and "2" give the same dummy. A pandas categorical keeps its own order.
    """
    column = spelt_alike(pd.Series(data, copy=False))
    codes, found = pd.factorize(column)
    if isinstance(found, pd.CategoricalIndex):
        found, order = found.categories[found.codes], pd.CategoricalIndex(found).codes
    else:
        numbers = _parse(found) if found.dtype.kind in "OUf" else np.array([np.nan])
        if np.isfinite(numbers).all() and len(set(numbers)) == len(found):
            whole = (numbers == np.floor(numbers)).all() and (np.abs(numbers) < 2**53).all()
            found = pd.Index(numbers.astype(np.int64) if whole else numbers)
        elif found.dtype == object:
            found = found.map(str)
        order = found
    levels = found[order.argsort()].unique() if levels is None else pd.Index(levels)
    places = levels.get_indexer(found)
    strays = places < 0
    if strays.any():
        warn(
            f"C() is given levels without {quoted(found[strays])}, which the data hold. Such rows "
            "get no dummy, as the reference level does. List every level, or leave those rows out."
        )
    contrasts = contrasts() if isinstance(contrasts, type) else contrasts
    if not isinstance(contrasts, Contrasts):
        contrasts = TreatmentContrasts() if contrasts is None else CustomContrasts(contrasts)
    if type(contrasts) is TreatmentContrasts and isinstance(contrasts.base, str):
        number = _parse(pd.Index([contrasts.base]))[0]  # the levels "1" and "2" are now numbers
        if levels.dtype.kind in "iuf" and number in levels:
            contrasts = TreatmentContrasts(levels[levels.get_loc(number)])
    return Category(np.append(places, -1)[codes], levels, contrasts, spans_intercept)


def _is_long(column: pd.Series) -> bool:
    ends = [column.min(), column.max()]
    return any(pd.notna(end) and abs(int(end)) > 2**53 for end in ends)


def _counts(name: str, column: pd.Series) -> pd.Series:
    try:
        counts = column.value_counts(sort=False)
        hash(tuple(counts.index))
    except TypeError as error:
        raise IVError(f"Column {name!r} holds lists or the like. Give it plain values.") from error
    return counts[counts > 0]


def _parse(levels: pd.Index) -> np.ndarray:
    numbers = pd.to_numeric(pd.Series(levels.astype(object), dtype=object), errors="coerce")
    return numbers.to_numpy(dtype=np.float64, na_value=np.nan)


def _refuse_dressed_numbers(name: str, column: pd.Series, levels: pd.Index) -> None:
    dressed = levels.map(str).str.fullmatch(_NUMBER_LIKE)
    decimal = levels.map(str).str.fullmatch(r"\W?\d+[.,]\d+\W?")
    if 2 * decimal.sum() > len(levels) or (len(levels) > FEW_LEVELS and dressed.mean() > 0.5):
        example = levels[dressed][0]
        raise IVError(
            f"Column {name!r} holds text such as {example!r} in row {column.eq(example).idxmax()}, "
            f"and would become {len(levels):,} dummies. Convert it to plain numbers, or, if it is "
            f"a category, write C({name})."
        )
