"""Turn columns of text into numbers, under one decimal mark for the whole file."""

import numbers
import unicodedata
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..core.errors import IVError, warn

MISSING = frozenset(
    ["", ".", "NA", "N/A", "n/a", "NaN", "nan", "<NA>", "NULL", "null"]
    + ["#N/A", "#NV", "#DIV/0!", "#NUM!", "#VALUE!", "#REF!", "#NAME?", "#NULL!"]
)
# Among numbers these are missing too. Among words, "None" or "na" may be a category.
_MISSING_NUMBER = r"^(?i:na|n/a|n\.a\.|#n/a|nan|none|null|\.\.|\.[a-z])$"
_OTHER = {".": ",", ",": "."}
_UNSURE = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"  # 1,234 and 1.234 are numbers under either mark
_SAMPLE = 2000
EXACT = 2**53  # floats tell whole numbers apart up to here
LONG = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
_BESIDE_NA = {"AF", "EU", "OC", "SA", "ZA"}  # among these, NA is North America or Namibia


def convert(table: pd.DataFrame, decimal: str | None, separator: str, kind: str) -> pd.DataFrame:
    """Give each column of text the type of its values. Columns that have a type keep it.

    A file of any `kind` but "text" and "Excel" has types and missing values of its own, so its
    labels and codes stay as they are written.
    """
    columns = [table.iloc[:, j] for j in range(table.shape[1])]
    texts = {j: _text(column) for j, column in enumerate(columns) if _holds_text(column)}
    mark = decimal or _decimal_mark(table, {j: _present(t) for j, t in texts.items()}, separator)
    for j, text in texts.items():
        if columns[j].dtype == object:
            text = _text(columns[j], mark)
        present = _present(text)
        column = _typed(present, mark, certain=decimal is not None)
        if kind not in ("text", "Excel"):
            if _are_labels(present, column):
                column = pd.Series(_words(text))
        elif column.dtype.kind == "O" and _names_a_place(text):
            if kind == "Excel":
                column = column.mask(_matches(text, "^NA$").to_numpy(zero_copy_only=False), "NA")
            else:
                warn(
                    f"'NA' in column {table.columns[j]!r} is read as missing. If it is North "
                    "America or Namibia, spell it otherwise, or save as Excel, Stata or Parquet."
                )
        elif column.dtype.kind == "f" or pd.api.types.infer_dtype(column) == "mixed":
            column = _spare_dotted_codes(table.columns[j], present, column, mark)
        columns[j] = column.set_axis(table.index)
    return pd.concat(columns, axis=1).set_axis(table.columns, axis=1) if columns else table


def lenient_text(raw: bytes) -> str:
    """A string that should be UTF-8, read as Latin-1 if it is not."""
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        return raw.decode("latin-1")


def without_stray_bytes(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """The column itself, or if it is text that is not all UTF-8, its `lenient_text`."""
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    if kind not in (pa.string(), pa.large_string()):
        return column
    try:
        column.validate(full=True)
    except pa.ArrowInvalid:
        raw = column.cast(pa.large_binary()).to_pylist()
        mended = pa.chunked_array([[lenient_text(cell) if cell else None for cell in raw]], kind)
        return mended.dictionary_encode() if kind != column.type else mended
    return column


def _are_labels(text: pa.Array, column: pd.Series) -> bool:
    """Whether the strings of a typed file are words or codes, and not `column`'s numbers."""
    if column.dtype.kind == "O":
        return all(isinstance(value, str) for value in column.dropna().unique())
    if text.null_count == len(text) or _matches(text, r"^0\d+$").true_count:
        return True
    digits = text.filter(pa.array(column.notna()))
    return _matches(digits, r"^\d").true_count == len(digits) and (
        column.nunique() < pc.count_distinct(digits).as_py()
    )


def _names_a_place(text: pa.Array) -> bool:
    return pc.index(text, "NA").as_py() >= 0 and bool(_BESIDE_NA & {*text.unique().to_pylist()})


def _spare_dotted_codes(name: str, text: pa.Array, column: pd.Series, mark: str) -> pd.Series:
    """Keep 1990.1 and 1990.10 apart if what follows the point counts 1, 2, 3 like a month."""
    if not pc.any(pc.ends_with(text, f"{mark}10")).as_py():
        return column
    tens = text.filter(pc.ends_with(text, f"{mark}10")).unique()
    twins = tens.filter(pc.is_in(pc.utf8_slice_codeunits(tens, 0, -1), text))
    distinct = text.filter(_matches(text, r"^\W?\d")).unique() if len(twins) else twins
    if not len(twins) or _matches(distinct, r"^\d+([.,]\d{1,3})?$").false_count:
        return column
    parts = {code.partition(mark)[2] for code in distinct.to_pylist()} - {""}
    counts = not any(part.startswith("0") for part in parts)
    if counts and 2 * len(parts) > max(map(int, parts)):
        return pd.Series(_words(text))
    if counts or 2 * len(distinct) <= len(text):
        twin = twins[0].as_py()
        warn(
            f"Column {name!r} holds both {twin[:-1]!r} and {twin!r}, which are read as one number. "
            f"If they are different codes, write them as in {twin.replace(mark, '-')!r}."
        )
    return column


def _holds_text(column: pd.Series) -> bool:
    return column.dtype.kind in "OU" and not isinstance(column.dtype, pd.CategoricalDtype)


def _text(column: pd.Series, mark: str | None = None) -> pa.Array:
    """Trimmed strings. A sheet's own numbers are written with `mark`, or left out without one."""

    def write(cell: Any) -> str | None:
        if isinstance(cell, str):
            return cell
        if pd.api.types.is_scalar(cell) and pd.isna(cell):
            return None
        if isinstance(cell, numbers.Number):
            return str(cell).replace(".", mark) if mark else None
        return str(cell)

    values = [write(cell) for cell in column] if column.dtype == object else column
    text = pa.array(values, pa.large_string())
    text = text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text
    text = pc.utf8_trim_whitespace(text)
    return _blank(text, pc.equal(text, ""))


def _present(text: pa.Array) -> pa.Array:
    return _blank(text, pc.is_in(text, pa.array(list(MISSING), pa.large_string())))


def _blank(text: pa.Array, where: pa.Array) -> pa.Array:
    return pc.if_else(where, None, text) if pc.any(where).as_py() else text


def _matches(text: pa.Array, pattern: str) -> pa.Array:
    return pc.fill_null(pc.match_substring_regex(text, pattern), False)


def _pattern(mark: str) -> str:
    """A number whose decimal mark is `mark`, with or without groups of thousands."""
    groups = "|".join(rf"(?:[{g}]\d{{3}})+" for g in (_OTHER[mark], " ", "'’"))
    digits = rf"(?:\d+|[1-9]\d{{0,2}}(?:{groups}))(?:[{mark}]\d*)?|[{mark}]\d+"
    return rf"^[-+]?(?:(?:{digits})(?:[eE][-+]?\d+)?|(?i:inf|infinity))$"


def _plain(text: pa.Array) -> pa.Array:
    """Write full-width digits, no-break spaces and the typographic minus in ASCII."""
    if pc.all(pc.string_is_ascii(text)).as_py() is not False:
        return text
    return pc.replace_substring(pc.utf8_normalize(text, "NFKC"), "−", "-")


def _decimal_mark(table: pd.DataFrame, texts: dict[int, pa.Array], separator: str) -> str:
    """The mark that more cells need. If none needs either, 1,234 cannot be read."""
    for rows in (_SAMPLE, len(table)):
        votes, unsure = dict.fromkeys(_OTHER, 0), []
        for j, whole in texts.items():
            if abs(votes["."] - votes[","]) > 10 * _SAMPLE:
                break
            text = _plain(whole[:rows])
            if not pc.any(_matches(text, "[.,]")).as_py():
                continue
            fits = {mark: _matches(text, _pattern(mark)) for mark in _OTHER}
            if 2 * pc.or_(*fits.values()).true_count < len(text) - text.null_count:
                continue
            for mark, other in _OTHER.items():
                votes[mark] += pc.and_not(fits[mark], fits[other]).true_count
            marked = _UNSURE if separator == ";" else _UNSURE.replace("[.,]", ",")
            if (i := pc.index(_matches(text, marked), True).as_py()) >= 0:
                unsure.append((j, i))
        # A lone cell may be a slip of the finger, so it cannot speak for others.
        if abs(votes["."] - votes[","]) > bool(unsure):
            return max(votes, key=votes.__getitem__)
    for j, i in unsure:
        raise IVError(
            f"Column {table.columns[j]!r} holds {texts[j][i].as_py()!r} in row {table.index[i]}, "
            "and nothing shows whether that mark groups thousands. Give the decimal mark: "
            "decimal='.' or decimal=','."
        )
    return "."


def _typed(text: pa.Array, mark: str, *, certain: bool) -> pd.Series:
    present = len(text) - text.null_count
    if not present:
        return pd.Series(np.full(len(text), np.nan))
    if mark == "." or not pc.any(pc.match_substring(text, ".")).as_py():
        quick = text if mark == "." else pc.replace_substring(text, ",", ".")
        if (column := _cast(quick)) is not None:
            return column
    plain = _plain(text)
    plain = _blank(plain, _matches(plain, _MISSING_NUMBER))
    present = len(plain) - plain.null_count
    truth = _matches(plain, "^(?i:true|false)$")
    if present and truth.true_count == present:
        return _series(pc.cast(pc.equal(pc.utf8_lower(plain), "true"), pa.int64()))
    fits = _matches(plain, _pattern(mark))
    if fits.true_count < present and not certain and not _matches(plain, _UNSURE).true_count:
        other = _matches(plain, _pattern(_OTHER[mark]))
        if other.true_count == present:  # a whole column in the other style, beyond doubt
            mark, fits = _OTHER[mark], other
    if not fits.true_count or 2 * fits.true_count < present:
        return pd.Series(_words(text))
    digits = pc.if_else(fits, plain, None)
    digits = pc.replace_substring_regex(digits, rf"[{_OTHER[mark]} '’]|^\+", "")
    column = _cast(pc.replace_substring(digits, ",", "."))
    if column is None or fits.true_count == present:
        return pd.Series(_words(text)) if column is None else column
    stray = pc.and_not(pc.is_valid(plain), fits).to_numpy(zero_copy_only=False)
    return pd.Series(np.where(stray, _words(text), column.to_numpy(object)), dtype=object)


def _words(text: pa.Array) -> np.ndarray:
    """Strings with composed accents and plain spaces. pyarrow before 26 cannot compose."""
    coded = text.dictionary_encode()
    words = pc.replace_substring(coded.dictionary, "\xa0", " ").to_pylist()
    distinct = [unicodedata.normalize("NFC", word) for word in words]
    return np.array([*distinct, np.nan], dtype=object)[coded.indices.fill_null(-1).to_numpy()]


def _cast(text: pa.Array) -> pd.Series | None:
    """Numbers, unless some cell is none or they are codes that numbers would run together."""
    try:
        values = pc.cast(text, pa.float64())
    except pa.ArrowInvalid:
        return None
    if not pc.all(pc.equal(pc.floor(values), values)).as_py():
        return _series(values)
    coded = _matches(text, r"^0\d|^\d+[eE]\d+$").true_count  # 007 and 7, or 12E3 and 120E2
    if coded and _run_together(text, values):
        return None
    largest = pc.max(pc.abs(values)).as_py()
    if largest < EXACT:
        return _series(pc.cast(values, pa.int64()))
    if _matches(text, r"^[-+]?\d+(\.0*)?$").true_count < len(text) - text.null_count:
        return None if coded and largest == np.inf else _series(values)
    if _matches(text, r"\.").true_count and not _run_together(text, values):
        return _series(values)
    try:
        digits = pc.replace_substring_regex(text, r"^\+|\.0*$", "")
        return pc.cast(digits, pa.int64()).to_pandas(types_mapper=LONG.get)
    except pa.ArrowInvalid:
        return None


def _run_together(text: pa.Array, values: pa.Array) -> bool:
    return pc.count_distinct(values).as_py() < pc.count_distinct(text).as_py()


def _series(values: pa.Array) -> pd.Series:
    return pd.Series(values.to_numpy(zero_copy_only=False), copy=True)
