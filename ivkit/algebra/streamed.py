"""A `LowRank` whose features are too many to hold, and are made again for each product."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from .._kernels.rows import sum_by_cell
from ..core.arrays import Array, Codes
from .low_rank import LowRank


class Streamed:
    """FF' without its blocks, given ``features(rows)`` for whole `groups` of about `step` rows."""

    def __init__(
        self, features: Callable[[Codes], Array], rows: int, step: int, groups: Codes | None
    ) -> None:
        self._features, self.groups = features, groups
        labels = np.arange(rows) if groups is None else groups
        order = np.argsort(labels, kind="stable")
        cuts = np.unique(np.searchsorted(labels[order], labels[order[::step]]))
        self._blocks = np.split(order, cuts[1:])

    def times(self, values: Array) -> Array:
        """As in `LowRank`."""
        sums = sum(part.features.T @ values[rows] for rows, part in self._parts())
        product = np.empty_like(values)
        for rows, part in self._parts():
            product[rows] = part.features @ sums - part.own(values[rows])
        return product

    @cached_property
    def norm(self) -> float:
        """As in `LowRank`."""
        total, own = 0.0, 0.0
        for _, part in self._parts():
            gram = part.features.T @ part.features
            total, own = total + gram, own + (gram**2).sum() - part.norm**2
        return float(np.sqrt(max(np.square(total).sum() - own, 0)))

    def pairs(self, left: Array, right: Array) -> Array:
        """As in `LowRank`, for one column on the `right`."""
        grams, same = 0.0, 0.0
        for rows, part in self._parts():
            sums = [part.features * column[:, None] for column in np.c_[right[rows], left[rows]].T]
            if part.groups is not None:
                sums = [sum_by_cell(each, part.groups, part.groups[-1] + 1) for each in sums]
            own = np.array([np.einsum("gi,gi->g", each, sums[0]) for each in sums[1:]])
            grams += np.array([each.T @ sums[0] for each in sums[1:]])
            same += own @ own.T
        return np.asarray(np.einsum("aij,bji->ab", np.asarray(grams), np.asarray(grams)) - same)

    def _parts(self) -> Iterator[tuple[Codes, LowRank]]:
        for rows in self._blocks:
            groups = None if self.groups is None else self.groups[rows] - self.groups[rows[0]]
            yield rows, LowRank(self._features(rows), groups)
