"""Honour the reference level of a category in an interaction, as an event study needs.

In ``C(t, Treatment(1)):treated`` formulaic gives every period a column unless ``treated`` is an
earlier term. If unit effects span ``treated`` instead, one column is redundant, and it has to be
the reference.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import TreatmentContrasts

from .text import expressions
from .variables import Category


def has_reference(factor: Any) -> bool:
    """Whether a factor is a category for which the user chose the level to leave out."""
    if not isinstance(factor, Category) or not isinstance(factor.contrasts, TreatmentContrasts):
        return False
    return bool(factor.contrasts.base != TreatmentContrasts().base)


def has_own_coding(factor: Any) -> bool:
    """Whether the user chose a category's reference or contrasts, or put a later level first."""
    if not isinstance(factor, Category):
        return False
    if has_reference(factor) or not isinstance(factor.contrasts, TreatmentContrasts):
        return True
    return factor.levels.inferred_type in ("integer", "floating", "string") and bool(
        factor.levels[0] != factor.levels.min()
    )


class Margins:
    """What a formula's effects and terms span, whatever their order."""

    def __init__(
        self, terms: Iterable[Any], factors: dict[str, Any], effects: Iterable[pd.Series]
    ) -> None:
        self._terms = [expressions(term) for term in terms]
        self._factors, self._effects = factors, list(effects)

    def span(self, exprs: list[str]) -> bool:
        """Whether the product of these factors is a term, or is constant within some groups."""
        if any(set(term) == set(exprs) for term in self._terms):
            return True
        columns = [column for expr in exprs for column in _columns(self._factors[expr])]
        groupings = [pd.factorize(effect)[0] for effect in self._effects]
        for term in self._terms:
            if len(term) == 1 and isinstance(self._factors[term[0]], Category):
                groupings.append(self._factors[term[0]].codes)
        return any(all(_is_constant(c, groups) for c in columns) for groups in groupings)


def _columns(factor: Any) -> list[np.ndarray]:
    return [factor.codes] if isinstance(factor, Category) else list(factor.columns.values())


def _is_constant(column: np.ndarray, groups: np.ndarray) -> bool:
    """Whether a column has one value in each group."""
    last = np.empty(groups.max() + 2, column.dtype)  # the extra place is for the code -1
    last[groups] = column
    return bool((last[groups] == column).all())
