"""Read Stata's .dta files."""

import io
import warnings
from collections import Counter
from collections.abc import Sequence

import pandas as pd
from pandas.io.stata import StataReader

from ..core.errors import IVError, nearest, quoted, warn
from .cells import lenient_text
from .layout import tidy_name


class Reader(StataReader):
    """pandas' reader, which forgives a stray byte in a long string as it does in a short one.

    Stata leaves such bytes behind when it saves an old file in the Unicode format.
    """

    _encoding: str
    _varlist: list[str]
    _lbllist: list[str]

    def _read_strls(self) -> None:
        declared, self._encoding = self._encoding, "latin-1"  # which keeps every byte
        super()._read_strls()
        self._encoding = declared
        if declared == "utf-8":
            texts: dict[str, str] = self.GSO
            for key, text in texts.items():
                texts[key] = lenient_text(text.encode("latin-1"))

    def labels_of_values(self) -> dict[str, dict[float, str]]:
        """The value labels by column. Stata keeps them in named sets, which columns may share."""
        sets = self.value_labels()
        pairs = zip(self._varlist, self._lbllist, strict=True)
        return {tidy_name(column): sets[name] for column, name in pairs if name in sets}


def table(content: bytes) -> pd.DataFrame:
    """The file's columns, with labelled values and dates left as numbers."""
    with Reader(io.BytesIO(content), convert_categoricals=False, convert_dates=False) as reader:
        return reader.read()


def labelled(frame: pd.DataFrame, content: bytes, values: bool | Sequence[str]) -> pd.DataFrame:
    """`frame` with the file's variable labels in its ``attrs``, and the value labels asked for."""
    # pandas remarks on a label that is not UTF-8, and reads it as Latin-1.
    with warnings.catch_warnings(action="ignore"), Reader(io.BytesIO(content)) as reader:
        descriptions = reader.variable_labels()
        sets = {} if values is False else reader.labels_of_values()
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


def _decoded(column: pd.Series, labels: dict[float, str]) -> pd.Categorical:
    """A column's labels as a category, in the order of the codes. No two codes become one."""
    coded = pd.Categorical(column)
    numbers = [str(code).removesuffix(".0") for code in coded.categories]
    pairs = zip(coded.categories, numbers, strict=True)
    texts = [labels.get(code, "").strip() or number for code, number in pairs]
    counts = Counter(texts)
    names = [t if counts[t] == 1 else f"{t} ({n})" for t, n in zip(texts, numbers, strict=True)]
    return coded.rename_categories(names)
