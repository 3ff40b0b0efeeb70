"""A symmetric n x n matrix of low rank, split into its diagonal blocks and the rest.

Jackknife methods keep the rest, and leave-out methods invert the blocks. Neither is ever formed.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._kernels.rows import sum_by_cell
from ..core.arrays import Array, Codes
from ..core.limits import check_cost
from .columns import BLOCK_CELLS

BLOCK = 512  # the most rows of a square matrix that exist at once
DENSE, SPARSE = 2e10, 1e9  # multiplications in a second, for estimates of cost


class LowRank:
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
        self._dense = isinstance(features, np.ndarray)

    def times(self, values: Array) -> Array:
        """Return A @ values."""
        return self.whole(values) - self.own(values)

    def whole(self, values: Array) -> Array:
        """Return F B F' @ values."""
        sums = self._weigh((self.features.T @ self._by_cell(values)).T).T
        return np.asarray(self._by_row(self.features @ sums))

    def own(self, values: Array) -> Array:
        """Return the diagonal blocks times `values`."""
        if self.groups is None:
            return self.diagonal[:, None] * values
        if self._dense:
            sums = (self._sums(column)[self.groups] for column in values.T)
            return np.column_stack([np.einsum("ij,ij->i", self.features, each) for each in sums])
        spread, starts, columns = self._spread
        totals = spread.T @ values
        for _, places, cores in self._cores(starts, columns):
            totals[places] = cores @ totals[places]
        return np.asarray(spread @ totals)

    @property
    def seconds(self) -> float:
        """Roughly what `own` takes for one column, with groups."""
        gathered = 0 if self.core is None else (np.diff(self._spread[1]) ** 2.0).sum()
        return float(5 * self.features.size + 10 * gathered) / SPARSE

    @cached_property
    def diagonal(self) -> Array:
        """The diagonal of F B F'."""
        f = self.features
        if self._dense:
            return self._by_row(np.einsum("ij,ij->i", f, f))
        diagonal = f.power(2).sum(axis=1)
        for rows, places, cores in self._cores(f.indptr, f.indices):
            diagonal[rows] = np.einsum("gi,gij,gj->g", f.data[places], cores, f.data[places])
        return self._by_row(diagonal)

    @cached_property
    def norm(self) -> float:
        """The Frobenius norm of A."""
        f = self.features
        if self.groups is None:
            return float(np.sqrt(max(self.squared(np.ones((len(self.diagonal), 1))).item(), 0)))
        total = self._traces([f.T @ f]).item()
        for rows in np.split(np.argsort(self.groups), np.bincount(self.groups).cumsum()[:-1]):
            part = f[rows]
            block = self._weigh(part) @ part.T if len(rows) < f.shape[1] else part.T @ part
            block = block if len(rows) < f.shape[1] else self._weigh(block)
            total -= (block * block.T).sum()
        return float(np.sqrt(max(total, 0)))

    def pairs(self, left: Array, right: Array) -> Array:
        """Sum (a_g' A_gh d_h)(c_h' A_hg b_g) over the pairs of distinct groups.

        The row is (a, b) and the column (c, d), in the order of a Kronecker product, where a and c
        are columns of `left`, and b and d of `right`.
        """
        if self.groups is None:
            return self.squared((left[:, :, None] * right[:, None, :]).reshape(len(left), -1))
        count, size = int(self.groups.max()) + 1, self.features.shape[1]
        width, few = left.shape[1] * right.shape[1], min(count, size)
        what = f"The jackknife variance of {count:,} clusters on {size:,} columns"
        check_cost(what, gigabytes=8e-9 * (width + 2) * (count * size if self._dense else few**2))
        lefts, rights = ([self._sums(column) for column in side.T] for side in (left, right))
        rate = DENSE if self._dense else SPARSE
        check_cost(what, seconds=2 * width * few * lefts[0].size / rate)
        if count < size:
            cross = np.array([[a @ b.T for b in rights] for a in map(self._weigh, lefts)])
            total = np.einsum("adgh,cbhg->abcd", cross, cross)
        else:
            total = self._traces([b.T @ a for a in lefts for b in rights])
        own = self.own(right).T
        same = np.array([[np.bincount(self.groups, a * b) for b in own] for a in left.T])
        removed = np.einsum("adg,cbg->abcd", same, same)
        return np.asarray(total.reshape(width, width) - removed.reshape(width, width))

    def squared(self, values: Array) -> Array:
        """Sum A_ij^2 v_i v_j' over the rows, which must have no groups, by the cheapest route."""
        f, own, v = self.features, self.diagonal[:, None] * values, self._by_cell(values)
        (cells, rank), width = f.shape, v.shape[1]
        if not self._dense:
            return self._traces([f.T @ f.multiply(c[:, None]) for c in v.T]) - own.T @ own
        by_rows, by_columns = cells**2 * (rank + width), cells * rank**2 * width
        if cells <= BLOCK and by_rows < 4 * by_columns:
            return np.asarray(v.T @ (self._squares @ v) - own.T @ own)
        check_cost("The jackknife variance", seconds=min(by_rows, by_columns) * 2 / DENSE)
        blocks = [slice(start, start + BLOCK) for start in range(0, cells, BLOCK)]
        if by_rows < by_columns:
            total = sum(v[a].T @ ((f[a] @ f[b].T) ** 2 @ v[b]) for a in blocks for b in blocks)
        else:  # the square of f_i'f_j is the inner product of f_i f_i' and f_j f_j'
            total = self._traces([sum((f[a].T * c[a]) @ f[a] for a in blocks) for c in v.T])
        return np.asarray(total - own.T @ own)

    def _traces(self, grams: list[Any]) -> Array:
        """The trace of C B D B for each two of `grams`."""
        size, total = grams[0].shape[0], np.zeros((len(grams), len(grams)))
        if not self._dense:
            full = self.core is None or grams[0].nnz > SPARSE / DENSE * size**2
            work = size**2 / DENSE if full else grams[0].nnz / SPARSE
            check_cost(
                f"The jackknife variance on {size:,} columns",
                seconds=2 * len(grams) * size * work,
                gigabytes=8e-9 * len(grams) * size * (full * size + 4 * BLOCK),
            )
            grams = [gram.toarray() if full else gram.tocsr() for gram in grams]
        for start in range(0, size, BLOCK):
            span = slice(start, start + BLOCK)
            slab = None if self.core is None else np.ascontiguousarray(self.core[span].T)
            rows = np.array([self._weigh(gram[span]).ravel() for gram in grams])
            columns = [(gram[:, span] if slab is None else gram @ slab).T.ravel() for gram in grams]
            total += rows @ np.array(columns).T
        return total

    def _weigh(self, matrix: Any) -> Any:
        return matrix if self.core is None else matrix @ self.core

    def _by_row(self, values: Any) -> Any:
        return values if self.cell is None else values[self.cell]

    def _by_cell(self, values: Array) -> Array:
        cells = self.features.shape[0]
        return values if self.cell is None else sum_by_cell(values, self.cell, cells)

    def _sums(self, column: Array) -> Any:
        """F_g' column_g for each group g."""
        entries = np.ascontiguousarray(column), self.groups, np.arange(len(column) + 1)
        return sparse.csc_array(entries) @ self.features

    def _cores(self, starts: Codes, columns: Codes) -> Iterator[tuple[Codes, Codes, Array]]:
        """In batches of one length: runs of `columns`, their places, and B among each run."""
        if self.core is None:
            return
        lengths = np.diff(starts)
        what = f"The leverages of {len(lengths):,} rows or clusters"
        check_cost(what, seconds=10 * (lengths**2.0).sum() / SPARSE)
        for length in np.unique(lengths[lengths > 0]).tolist():
            alike, step = np.flatnonzero(lengths == length), max(BLOCK_CELLS // length**2, 1)
            for runs in np.split(alike, range(step, len(alike), step)):
                at = columns[places := starts[runs, None] + np.arange(length)]
                yield runs, places, self.core[at[:, :, None], at[:, None, :]]

    @cached_property
    def _spread(self) -> tuple[Any, Codes, Codes]:
        """F with its own columns for each group; where each group's begin; and which they are."""
        assert self.groups is not None
        f, size = self.features, self.features.shape[1]
        keys = np.repeat(self.groups.astype(np.int64), np.diff(f.indptr)) * size + f.indices
        keys, places = np.unique(keys, return_inverse=True)
        starts = np.searchsorted(keys // size, np.arange(self.groups.max() + 2))
        spread = sparse.csr_array((f.data, places, f.indptr), (f.shape[0], len(keys)))
        return spread, starts, keys % size

    @cached_property
    def _squares(self) -> Array:
        whole = self.features @ self.features.T
        return np.asarray(np.square(whole, out=whole))
