"""Labels that name one group in two types, such as 7 and "7" after two files are stacked."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd


def spelt_alike(labels: Any) -> Any:
    """A column of labels in which text that spells one of its numbers has become that number.

    A column without such pairs comes back as it is. So "07" and "7" stay apart, unless there is
    also a 7.
    """
    distinct = labels.dtype.categories if isinstance(labels.dtype, pd.CategoricalDtype) else labels
    if distinct.dtype != object or not pd.api.types.infer_dtype(distinct).startswith("mixed"):
        return labels
    codes, found = pd.factorize(np.asarray(labels, dtype=object))
    numbers = {label: label for label in found if isinstance(label, Real)}
    merged = np.full(len(found) + 1, None)  # the code of a missing label finds the last
    merged[:-1] = found
    for code, label in enumerate(found):
        if isinstance(label, str):
            merged[code] = numbers.get(_number(label), label)
    if (merged[:-1] == found).all():
        return labels
    index = labels.index if isinstance(labels, pd.Series) else None
    return pd.Series(merged[codes], index, object, getattr(labels, "name", None))


def _number(text: str) -> Any:
    """The number that a text spells, exactly if it is whole, or None."""
    if "_" in text:  # Python would read 1_2 as twelve
        return None
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return None
