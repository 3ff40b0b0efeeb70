"""Read Stata's .dta files."""

import io
import struct
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Any

import pandas as pd
from pandas.io.stata import StataReader

from ..core.errors import IVError, nearest, quoted, warn
from .cells import lenient_text
from .layout import tidy_name

_TEXT = 130  # the type of a long string that is not binary


def table(content: bytes) -> pd.DataFrame:
    """The file's columns, with labelled values and dates left as numbers."""
    options: dict[str, Any] = {"convert_categoricals": False, "convert_dates": False}
    try:
        return pd.read_stata(io.BytesIO(content), **options)
    except UnicodeDecodeError:  # pandas forgives a stray byte in a short string, but not a long one
        return pd.read_stata(io.BytesIO(_with_long_strings_in_utf8(content)), **options)


def labelled(frame: pd.DataFrame, content: bytes, values: bool | Sequence[str]) -> pd.DataFrame:
    """`frame` with the file's variable labels in its ``attrs``, and the value labels asked for."""
    # pandas remarks on a label that is not UTF-8, and reads it as Latin-1.
    with warnings.catch_warnings(action="ignore"), StataReader(io.BytesIO(content)) as reader:
        descriptions = reader.variable_labels()
        sets = {} if values is False else _value_labels(reader)
    partly = []
    for name in sets if isinstance(values, bool) else values:
        if name not in sets:
            hint = nearest(name, sets) or f" These have: {quoted(sets, 20) or 'none'}."
            raise IVError(f"It has no column {name!r} with value labels.{hint}")
        if values is True and not frame[name].dropna().isin(list(sets[name])).all():
            partly.append(name)
        else:
            frame[name] = _decoded(frame[name], sets[name])
    if partly:
        warn(
            f"Only some values of {quoted(partly)} have labels, so they stay numbers. To make a "
            f"category of one all the same, list it, as in value_labels=[{partly[0]!r}]."
        )
    described = {tidy_name(name): text.strip() for name, text in descriptions.items()}
    if any(described.values()):
        frame.attrs["variable_labels"] = {name: text for name, text in described.items() if text}
    return frame


def _with_long_strings_in_utf8(content: bytes) -> bytes:
    """A file of format 118 or 119, with its long strings mended and the value labels cut off.

    Stata leaves stray bytes behind when it saves an old file in the Unicode format. The file's map
    says where the long strings start. Each is "GSO", 12 bytes that name its cell, a type, a length
    and the text.
    """
    order = ">" if b"<byteorder>MSF" in content[:100] else "<"
    offsets = struct.unpack_from(f"{order}14Q", content, content.index(b"</header><map>") + 14)
    head = struct.Struct(f"{order}15sBI")
    at = offsets[10] + len(b"<strls>")
    parts = [content[:at]]
    while content.startswith(b"GSO", at):
        cell, kind, length = head.unpack_from(content, at)
        at += head.size + length
        text = content[at - length : at]
        if kind == _TEXT:
            text = lenient_text(text).encode()
        parts += [head.pack(cell, kind, len(text)), text]
    return b"".join([*parts, b"</strls>"])


def _value_labels(reader: StataReader) -> dict[str, dict[float, str]]:
    """The value labels by column. Stata keeps them in named sets, which columns may share."""
    sets, columns = reader.value_labels(), reader.variable_labels()
    names = getattr(reader, "_lbllist", [])  # pandas has no public way to a column's set
    if len(names) != len(columns):
        raise IVError(
            f"ivkit cannot find value labels with pandas {pd.__version__}. Upgrade ivkit, or leave "
            "out value_labels, or use pandas.read_stata."
        )
    pairs = zip(columns, names, strict=True)
    return {tidy_name(column): sets[name] for column, name in pairs if name in sets}


def _decoded(column: pd.Series, labels: dict[float, str]) -> pd.Categorical:
    """A column's labels as a category, in the order of the codes. No two codes become one."""
    coded = pd.Categorical(column)
    numbers = [str(code).removesuffix(".0") for code in coded.categories]
    pairs = zip(coded.categories, numbers, strict=True)
    texts = [labels.get(code, "").strip() or number for code, number in pairs]
    counts = Counter(texts)
    names = [t if counts[t] == 1 else f"{t} ({n})" for t, n in zip(texts, numbers, strict=True)]
    return coded.rename_categories(names)
