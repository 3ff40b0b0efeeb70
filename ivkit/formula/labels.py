"""Labels that name one group in two ways, such as 7 and "7" after two files are stacked."""

import datetime
import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import quoted, warn


def fold(name: Any) -> str:
    """What is left of a name without its letter case, padding and way of storing accents."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().lstrip("\ufeff").split())


def spelt_alike(labels: Any) -> Any:
    """A column of labels in which text that spells one of its numbers or dates has become that.

    A column without such pairs comes back as it is. So "07" and "7" stay apart, unless there is
    also a 7.
    """
    distinct = labels.dtype.categories if isinstance(labels.dtype, pd.CategoricalDtype) else labels
    kind = pd.api.types.infer_dtype(distinct) if distinct.dtype == object else ""
    if not (kind.startswith("mixed") or kind == "date"):  # dates may have timestamps among them
        return labels
    codes, found = pd.factorize(np.asarray(labels, dtype=object))
    known = {_meaning(label): label for label in found if not isinstance(label, str)}
    merged = np.full(len(found) + 1, None)  # the code of a missing label finds the last
    for code, label in enumerate(found):
        merged[code] = known.get(_meaning(label), label)
    if len(set(merged[:-1])) == len(found):
        return labels
    index = labels.index if isinstance(labels, pd.Series) else None
    return pd.Series(merged[codes], index, object, getattr(labels, "name", None))


def warn_of_twins(name: str, column: pd.Series) -> None:
    """Point out texts such as 'Lyon' and 'lyon ', or '07' and '7.0': probably one category."""
    if column.dtype.kind not in "OU":
        return
    seen: dict[str, str] = {}
    for label in spelt_alike(column).dropna().unique():
        if not isinstance(label, str):
            continue
        stem = fold(label).rstrip(".")
        if stem[:1].isdigit() and (whole := re.fullmatch(r"0*(\d+)(?:\.0+)?", stem)):
            stem = whole[1]
        if seen.setdefault(stem, label) != label:
            twins = [seen[stem], label]
            rows = [column.eq(twin).idxmax() for twin in twins]
            warn(
                f"Column {name!r} holds both {quoted(twins)} (rows {rows[0]} and {rows[1]}), which "
                "count as different categories. If they are one, spell them alike."
            )
            return


def _meaning(label: Any) -> Any:
    """The number or the time that a label stands for, exactly if it is whole, or else itself."""
    if isinstance(label, datetime.date):
        return pd.Timestamp(label)
    if isinstance(label, bytes):
        label = label.decode(errors="surrogateescape")
    if not isinstance(label, str) or "_" in label:  # Python would read 1_2 as twelve
        return label
    for kind in (int, float, datetime.datetime.fromisoformat):
        try:
            return kind(label)
        except ValueError:
            continue
    return label
