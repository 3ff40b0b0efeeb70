"""Find the tables in an R file, and give their columns the values that R shows.

rdata parses the file. Its converter is not used: it fails on any object that it does not know,
wanted or not, and misreads several classes of column.
"""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from rdata import parser

from ..core.errors import IVError, warn

_VECTORS = ("LGL", "INT", "REAL", "STR")
# Types that rdata lacks, each with one that is stored alike: raw bytes as a string, a package as
# a namespace, and the base namespace and an unbound value as NULL.
_STORED_LIKE = {24: 9, 248: 249, 250: 254, 252: 254}
_BYTECODE = (2, 6, 21, 239, 240, 243, 244)  # after these, no type follows


def tables(content: bytes) -> dict[str, tuple[tuple[bool, int], Any]]:
    """Each table by its name in R, with a rank: data frames first, and then the least nested."""
    compact = {**parser.DEFAULT_ALTREP_MAP, b"deferred_string": _deferred}
    compact |= {b"compact_intseq": _sequence, b"wrap_list": compact[b"wrap_real"]}
    try:
        root = parser.parse_data(content, altrep_constructor_dict=compact).object
    except (ValueError, NotImplementedError):
        if not (start := re.match(rb"(RDX[23]\n)?X\n", content)):
            raise
        root = _parse_leniently(content[start.end() :], compact)
    return {
        "$".join(path) or "data": ((not _is_frame(item), len(path)), item)
        for path, item in _search(root, ())
    }


def names(table: Any) -> list[str]:
    """The names of a table's columns."""
    return [name for name, _ in _members(table)] or _column_names(table)


def frame(table: Any) -> pd.DataFrame:
    """The table. A column that is itself a matrix or a frame is spread out, as R prints it."""
    columns = [pd.Series(values, name=name) for name, values in _columns(table, "")]
    if len(set(map(len, columns))) > 1:
        raise ValueError("its columns differ in length")
    return pd.concat(columns, axis=1) if columns else pd.DataFrame()


def _parse_leniently(content: bytes, compact: Any) -> Any:
    """Parse a workspace that also holds closures, such as those in a glm(), or raw bytes."""
    try:
        return _parse_with_private_class(content, compact)
    except (ImportError, AttributeError, TypeError) as error:
        raise IVError(
            "It is damaged, or holds objects besides tables that this version of rdata cannot pass "
            'over. In R, save the data frame alone with saveRDS(), or install "rdata==1.1.*".'
        ) from error


def _parse_with_private_class(content: bytes, compact: Any) -> Any:
    """rdata has no public way to skip an object, and any version may move or change this class."""
    from rdata.parser._xdr import ParserXDR

    class Lenient(ParserXDR):
        def parse_R_object(self, *lists: Any, **options: Any) -> Any:
            if options.get("info_int") not in _BYTECODE:
                with self.file.getbuffer() as data:
                    at = self.file.tell() + 3  # the last byte of the next object's flags
                    data[at] = _STORED_LIKE.get(data[at], data[at])
            return super().parse_R_object(*lists, **options)

    reader = Lenient(memoryview(content), expand_altrep=True, altrep_constructor_dict=compact)
    root = reader.parse_all().object
    reader.check_complete()
    return root


def _search(item: Any, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
    members = _members(item)
    lengths = {
        len(x.value) if x.info.type.name in _VECTORS and "dim" not in _attributes(x) else 0
        for _, x in members
    }
    loose_columns = len(members) > 1 and len(lengths) == 1 and min(lengths) > 1
    if _is_frame(item) or _column_names(item) or loose_columns:
        yield path, item
    else:
        for name, member in members:
            yield from _search(member, (*path, name))


def _columns(item: Any, name: str) -> Iterator[tuple[str, Any]]:
    if _is_frame(item) or not (name or _column_names(item)):
        for label, member in _members(item):
            yield from _columns(member, f"{name}.{label}" if name else label)
    elif item.info.type.name not in _VECTORS:
        warn(f"Left out the column {name!r}, which holds lists or other objects, not plain values.")
    else:
        values, attributes = _values(item), _attributes(item)
        rows = attributes["dim"].value[0] if "dim" in attributes else len(values)
        if rows == len(values) and name:
            yield name, values
            return
        numbers = [str(j + 1) for j in range(len(values) // max(rows, 1))]
        for j, label in enumerate(_column_names(item) or numbers):
            yield f"{name}.{label}" if name else label, values[j * rows : (j + 1) * rows]


def _values(vector: Any) -> Any:
    kind, attributes = vector.info.type.name, _attributes(vector)
    if kind == "STR":
        return np.array(_strings(vector), dtype=object)
    values, missing = np.ma.getdata(vector.value), np.ma.getmaskarray(vector.value)
    classes = _strings(attributes.get("class"))
    if "factor" in classes:
        levels = _strings(attributes["levels"])
        labels = pd.Categorical(levels, [x for x in dict.fromkeys(levels) if x is not None])
        return labels.take(np.where(missing, 0, values).astype(int) - 1, allow_fill=True)
    if "integer64" in classes:  # the bits of an integer, kept in a double
        values = values.view(np.int64)
        return pd.arrays.IntegerArray(values, values == np.iinfo(np.int64).min)
    if "na_values" in attributes:  # codes that an SPSS file declared missing
        missing = missing | np.isin(values, attributes["na_values"].value)
    if "na_range" in attributes:
        low, high = attributes["na_range"].value
        missing = missing | ((low <= values) & (values <= high))
    if kind == "REAL":  # R's NA is a NaN that signals, of which NumPy would warn
        return np.where(missing | np.isnan(values), np.nan, values)
    return (pd.arrays.IntegerArray if kind == "INT" else pd.arrays.BooleanArray)(values, missing)


def _members(item: Any) -> list[tuple[str, Any]]:
    """The elements of a list or a workspace, with their names or else their numbers."""
    if item.info.type.name == "VEC":
        labels = _strings(_attributes(item).get("names")) or [""] * len(item.value)
        return [(labels[j] or str(j + 1), member) for j, member in enumerate(item.value)]
    members = []
    while item.info.type.name == "LIST" and item.tag is not None:
        members.append((_text((item.tag.referenced_object or item.tag).value), item.value[0]))
        item = item.value[1]
    return members


def _attributes(item: Any) -> dict[str, Any]:
    return {} if item.attributes is None else dict(_members(item.attributes))


def _is_frame(item: Any) -> bool:
    return item.info.type.name == "VEC" and "data.frame" in _strings(_attributes(item).get("class"))


def _column_names(item: Any) -> list[str]:
    labels = _attributes(item).get("dimnames") if item.info.type.name in _VECTORS else None
    return _strings(labels.value[1]) if labels is not None and len(labels.value) == 2 else []


def _strings(vector: Any) -> list[Any]:
    return [] if vector is None or vector.info.type.name != "STR" else [*map(_text, vector.value)]


def _text(char: Any) -> Any:
    try:
        encoding = "cp1252" if char.info.gp & 4 else "utf-8"  # 4 is R's mark for Latin-1
        return None if char.value is None else char.value.decode(encoding)
    except UnicodeError:
        return char.value.decode("latin-1")


def _deferred(state: Any) -> Any:
    """as.character(numbers), whose missing values rdata would spell out or fail on."""
    numbers = state.value[0]
    missing = np.ma.filled(np.isnan(numbers.value), True)
    numbers.value = np.where(missing, 0, numbers.value)
    info, chars = parser.DEFAULT_ALTREP_MAP[b"deferred_string"](state)
    for i in np.flatnonzero(missing):
        chars[i].value = None
    return info, chars


def _sequence(state: Any) -> Any:
    """A range such as 9:1, which rdata cuts short when it falls."""
    count, start, step = map(int, state.value)
    info, _ = parser.DEFAULT_ALTREP_MAP[b"compact_intseq"](state)
    return info, (start + step * np.arange(count)).astype(np.int32)
