"""A symmetric n x n matrix of low rank, split into its diagonal blocks and the rest.

Jackknife methods keep the rest, and leave-out methods invert the blocks. Neither is ever formed.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._kernels.rows import sum_by_cell
from ..algebra.columns import BLOCK_CELLS
from ..core.arrays import Array, Codes
from ..core.limits import check_cost
from .leverage import leverage
from .operator import Operator

DENSE, SPARSE = 2e10, 1e9  # multiplications in a second, for estimates of cost


class LowRank(Operator):
    """F B F', with a block for each of the `groups`. A is the matrix without those blocks.

    Parameters
    ----------
    features : F, dense or sparse.
    groups : each row's cluster, or None if each row is its own.
    core : B, for sparse features only. None is the identity.
    cell : without `groups`, the row of `features` that each row repeats, if some do.
    """

    def __init__(
        self,
        features: Any,
        groups: Codes | None = None,
        core: Array | None = None,
        cell: Codes | None = None,
    ) -> None:
        self.features, self.groups, self.core, self.cell = features, groups, core, cell
        self.is_dense = isinstance(features, np.ndarray)

    def times(self, values: Array) -> Array:
        return self.whole(values) - self.own(values)

    def whole(self, values: Array) -> Array:
        """Return F B F' @ values."""
        sums = self.features.T @ self.by_cell(values)
        return np.asarray(self._by_row(self.features @ self.times_core(sums.T).T))

    def own(self, values: Array) -> Array:
        """Return the diagonal blocks times `values`."""
        if self.groups is None:
            return self.diagonal[:, None] * values
        if self.is_dense:
            sums = (self.group_sums(column)[self.groups] for column in values.T)
            return np.column_stack([np.einsum("ij,ij->i", self.features, each) for each in sums])
        spread, starts, columns = self._spread
        totals = spread.T @ values
        for _, places, cores in self._cores(starts, columns):
            totals[places] = cores @ totals[places]
        return np.asarray(spread @ totals)

    @cached_property
    def diagonal(self) -> Array:
        """The diagonal of F B F'. For a projection, these are the leverages."""
        f = self.features
        if self.is_dense:
            return self._by_row(leverage(f))
        diagonal = f.power(2).sum(axis=1)
        for rows, places, cores in self._cores(f.indptr, f.indices):
            diagonal[rows] = np.einsum("gi,gij,gj->g", f.data[places], cores, f.data[places])
        return self._by_row(diagonal)

    @cached_property
    def squares(self) -> Array:
        """The square of each entry of F B F', among the cells. Ask only if those are few."""
        whole = self.features @ self.times_core(self.features).T
        if sparse.issparse(whole):
            whole = whole.toarray()
        return np.asarray(np.square(whole, out=whole))

    @property
    def seconds(self) -> float:
        """Roughly what `own` takes for one column, with groups."""
        gathered = 0 if self.core is None else (np.diff(self._spread[1]) ** 2.0).sum()
        return float(5 * self.features.size + 10 * gathered) / SPARSE

    def parts(self) -> Iterator[tuple[slice, LowRank]]:
        """As in `Streamed`. All the rows are one part."""
        yield slice(None), self

    def times_core(self, matrix: Any) -> Any:
        """Return matrix @ B."""
        return matrix if self.core is None else matrix @ self.core

    def by_cell(self, values: Array) -> Array:
        """Add up the rows of `values` that share a row of the features."""
        if self.cell is None:
            return values
        return sum_by_cell(values, self.cell, self.features.shape[0])

    def group_sums(self, column: Array) -> Any:
        """F_g' column_g, in one row for each group g."""
        entries = np.ascontiguousarray(column), self.groups, np.arange(len(column) + 1)
        return sparse.csc_array(entries) @ self.features

    def _by_row(self, values: Any) -> Any:
        return values if self.cell is None else values[self.cell]

    def _cores(self, starts: Codes, columns: Codes) -> Iterator[tuple[Codes, Codes, Array]]:
        """Yield the part of B that each row, or group, of sparse features touches.

        Row r has the features ``columns[starts[r]:starts[r + 1]]``. Rows with equally many come in
        batches of three arrays: the rows, their places in `columns`, and B among those features.
        """
        if self.core is None:
            return
        lengths = np.diff(starts)
        what = f"The leverages of {len(lengths):,} rows or clusters"
        check_cost(what, seconds=10 * (lengths**2.0).sum() / SPARSE)
        for length in np.unique(lengths[lengths > 0]).tolist():
            alike = np.flatnonzero(lengths == length)
            step = max(BLOCK_CELLS // length**2, 1)
            for rows in np.split(alike, range(step, len(alike), step)):
                places = starts[rows, None] + np.arange(length)
                touched = columns[places]
                yield rows, places, self.core[touched[:, :, None], touched[:, None, :]]

    @cached_property
    def _spread(self) -> tuple[Any, Codes, Codes]:
        """F with separate columns for each group, and the `starts` and `columns` of the groups."""
        assert self.groups is not None
        f, size = self.features, self.features.shape[1]
        keys = np.repeat(self.groups.astype(np.int64), np.diff(f.indptr)) * size + f.indices
        keys, places = np.unique(keys, return_inverse=True)
        starts = np.searchsorted(keys // size, np.arange(self.groups.max() + 2))
        spread = sparse.csr_array((f.data, places, f.indptr), (f.shape[0], len(keys)))
        return spread, starts, keys % size


class Streamed(Operator):
    """A dense `LowRank` whose features are too many to hold, and are made again for each product.

    ``features(rows)`` gives them for about `step` of the `rows`, which are whole `groups`.
    """

    def __init__(
        self, features: Callable[[Codes], Array], rows: int, step: int, groups: Codes | None
    ) -> None:
        self._features, self.groups = features, groups
        labels = np.arange(rows) if groups is None else groups
        order = np.argsort(labels, kind="stable")
        cuts = np.unique(np.searchsorted(labels[order], labels[order[::step]]))
        self._blocks = np.split(order, cuts[1:])

    def times(self, values: Array) -> Array:
        sums = sum(part.features.T @ values[rows] for rows, part in self.parts())
        product = np.empty_like(values)
        for rows, part in self.parts():
            product[rows] = part.features @ sums - part.own(values[rows])
        return product

    def parts(self) -> Iterator[tuple[Codes, LowRank]]:
        """Yield some rows at a time, with the matrix among them."""
        for rows in self._blocks:
            groups = None if self.groups is None else self.groups[rows] - self.groups[rows[0]]
            yield rows, LowRank(self._features(rows), groups)
