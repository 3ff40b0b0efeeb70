"""Decide whether a formula's column is a number or a category, whatever type it is stored in."""

from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import IVError, quoted, warn
from .formula_text import fold
from .inputs import as_numbers

FEW_LEVELS = 20
# Money, percentages, dates and measurements: "$1,200", "12%", "2020-01-31", "70 kg".
_NUMBER_LIKE = r"\W{0,3}\d[\d\W]*[^\W\d]{0,4}"


def as_variable(name: str, column: pd.Series, *, declared: bool, numeric: bool) -> pd.Series:
    """Return numbers as float64, so that no power overflows, and a category as it is.

    `declared` says that the column only appears inside ``C()`` or another function of text, and
    `numeric` that it must be a number. Otherwise text is a category unless it is mostly numbers.
    """
    if column.dtype.kind in "fiub":
        return column if declared else pd.Series(as_numbers(name, column), column.index)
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
    return pd.Series(as_numbers(name, column), column.index)


def as_category(values: Any, kept: np.ndarray) -> pd.Series:
    """A categorical with the levels that occur in the `kept` rows, sorted whatever their type.

    So 2, 2.0 and "2" give the same dummy. A pandas categorical keeps its own order.
    """
    column = pd.Series(values)
    if isinstance(column.dtype, pd.CategoricalDtype):
        used = column[kept].cat.remove_unused_categories().cat.categories
        return column.cat.set_categories(used)
    codes, levels = pd.factorize(column)
    numbers = _parse(levels) if levels.dtype.kind in "OUf" else np.array([np.nan])
    if np.isfinite(numbers).all() and len(set(numbers)) == len(levels):
        whole = (numbers == np.floor(numbers)).all() and (np.abs(numbers) < 2**53).all()
        levels = pd.Index(numbers.astype(np.int64) if whole else numbers)
    elif levels.dtype == object:
        levels = levels.map(str)
    category = pd.Series(pd.Categorical(levels).take(codes, allow_fill=True), column.index)
    return as_category(category, kept)


def warn_of_twins(name: str, column: pd.Series) -> None:
    """Point out labels such as 'Lyon' and 'lyon ', which are probably one category."""
    if column.dtype.kind not in "OU":
        return
    seen: dict[str, str] = {}
    for label in column.dropna().unique():
        if isinstance(label, str) and seen.setdefault(fold(label).rstrip("."), label) != label:
            twins = [seen[fold(label).rstrip(".")], label]
            rows = [column.eq(twin).idxmax() for twin in twins]
            warn(
                f"Column {name!r} holds both {quoted(twins)} (rows {rows[0]} and {rows[1]}), which "
                "count as different categories. If they are one, spell them alike."
            )
            return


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
