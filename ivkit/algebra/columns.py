"""A tall matrix held as its parts, dense or sparse, and the products that are taken with it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import sparse

from .._kernels.rows import distinct_rows
from ..core.arrays import Array, Codes
from .effects import Effects

BLOCK_CELLS = 1 << 19  # numbers in one block of rows: 4 MB
ROWS_PER_COLUMN = 100  # of dummies, from which it pays to look for rows that repeat
CANCELLATION = 1e8  # the squared terms of a sum against its square, where half the digits are lost


class Columns:
    """Dense arrays side by side, less `shift`, read in blocks of rows so that no copy is made.

    `removed` is the sum of squares that centring or absorbing has taken out of each column.
    """

    is_sparse = False

    def __init__(self, parts: Sequence[Any], shift: Array, removed: Array | None = None) -> None:
        self.parts = [part for part in parts if part.shape[1]]
        self.shift, self.rows, self.width = shift, parts[0].shape[0], len(shift)
        self.removed = self.rows * shift**2 if removed is None else removed
        self._step = max(BLOCK_CELLS // max(self.width, 1), 4 * min(self.width, 512))
        self._whole: list[Array] = []

    def take(self, rows: slice | np.ndarray = slice(None)) -> Array:
        """Return the values of some rows, or of all, in a new array."""
        pieces = [part[rows] for part in self.parts]
        # Copying is fastest along the widest part's own layout, unless its rows are very short.
        widest = max(self.parts, key=lambda part: part.shape[1])
        order: Any = "F" if widest.flags.f_contiguous or widest.shape[1] < 16 else "C"
        block = np.empty((len(pieces[0]), self.width), order=order)
        start = 0
        for piece in pieces:
            span = slice(start, start + piece.shape[1])
            np.subtract(piece, self.shift[span], out=block[:, span])
            start = span.stop
        return block

    def last(self, count: int) -> Array:
        """Return the last `count` columns, which must make up whole dense parts."""
        parts: list[Array] = []
        while sum(part.shape[1] for part in parts) < count:
            parts.insert(0, self.parts[-1 - len(parts)])
        return Columns(parts, self.shift[-count:]).take()

    def __iter__(self) -> Iterator[Array]:
        """Consecutive blocks of rows, which must not be written to."""
        if self.rows > self._step:
            return (self.take(slice(i, i + self._step)) for i in range(0, self.rows, self._step))
        self._whole = self._whole or [self.take()]
        return iter(self._whole)

    def times(self, weights: Array) -> Array:
        """Return X @ weights."""
        products = [block @ weights for block in self]
        return products[0] if len(products) == 1 else np.concatenate(products)

    def blocks_times(self, weights: Array, leading: int = 0) -> Iterator[tuple[slice, Array]]:
        """Yield X @ weights by blocks of rows. Its `leading` columns use only as many of X's."""
        start, k = 0, leading if leading > 8 else 0
        for block in self:
            product = block @ weights[:, k:]
            if k:
                product = np.concatenate([block[:, :k] @ weights[:k, :k], product], axis=1)
            yield slice(start, start + len(block)), product
            start += len(block)

    def t_times(self, values: Array) -> Array:
        """Return X' @ values."""
        starts = range(0, self.rows, self._step)
        pairs = zip(self, starts, strict=True)
        return np.asarray(sum(block.T @ values[i : i + len(block)] for block, i in pairs))

    def gram(self) -> Array:
        """Return X'X."""
        return reduce(np.add, (block.T @ block for block in self))


@dataclass(frozen=True)
class Mixed:
    """Columns of which some are `dense` and the others, which `is_sparse` marks, are `sparse`."""

    dense: Array
    sparse: Any
    is_sparse: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.dense), len(self.is_sparse)


class Demeaned:
    """Sparse columns S with some effects taken out, as S - DA, which is never formed.

    D holds the effects' dummies, and A the coefficients of S on them. An intercept is an effect
    with one level.

    Attributes
    ----------
    raw, lift : [S, D] by rows; and A, which may be sparse.
    count, removed : the number of columns of S, and the sum of squares that DA takes from each.
    """

    def __init__(self, blocks: Sequence[Any], effects: Effects | None) -> None:
        self.count = count = sum(block.shape[1] for block in blocks)
        self.lift: Any = np.zeros((0, count))
        self.removed = np.zeros(count)
        if effects is None:
            self.raw = sparse.hstack(blocks, "csr")
            return
        self.raw = sparse.hstack([*blocks, effects.dummies], "csr")
        if effects.sizes == [1]:  # an intercept needs only the sums
            sums = self.raw.T @ effects.dummies.data
            self.lift = sums[None, :count] / sums[count]
            self.removed = sums[:count] * self.lift[0]
            return
        sums = self.products[count:, :count]
        self.lift = effects.solve(sums, np.sqrt(self.squares))
        self.removed = sums.multiply(self.lift).sum(axis=0)
        if sparse.issparse(self.lift) and self.lift.nnz > 0.1 * np.prod(self.lift.shape):
            self.lift = self.lift.toarray()

    @cached_property
    def squares(self) -> Array:
        """The sum of squares of each column of S."""
        return np.asarray(self.products.diagonal()[: self.count])

    @cached_property
    def transposed(self) -> Any:
        return self.raw.T.tocsr()

    @cached_property
    def products(self) -> Any:
        """[S, D]'[S, D]."""
        return self._weighted_products(None)

    def times(self, weights: Array) -> Array:
        """Return (S - DA) @ weights."""
        return np.asarray(self.raw @ self.on_raw(weights))

    def on_raw(self, weights: Array) -> Array:
        """From weights on S - DA to weights on [S, D]."""
        return np.concatenate([weights, -(self.lift @ weights)])

    def t_times(self, values: Any) -> Array:
        """Return (S - DA)' @ values, which may be sparse."""
        turned = self.transposed if sparse.issparse(values) else self.raw.T
        return _dense(self._fold(turned @ values))

    def gram(self, weights: Array | None = None) -> Any:
        """Return (S - DA)' diag(weights) (S - DA), which is sparse if A is."""
        products = self.products if weights is None else self._weighted_products(weights)
        return self._fold(self._fold(products).T)

    def _weighted_products(self, weights: Array | None) -> Any:
        """[S, D]' diag(weights) [S, D], with rows that repeat taken together."""
        if self._cells is not None:
            distinct, cell = self._cells
            totals = np.bincount(cell, weights).astype(float)
            return (distinct.T @ (sparse.diags_array(totals) @ distinct)).tocsr()
        turned = self.transposed
        if weights is not None:
            entries = turned.data * weights[turned.indices], turned.indices, turned.indptr
            turned = sparse.csr_array(entries, turned.shape)
        return turned @ self.raw

    @cached_property
    def _cells(self) -> tuple[Any, Codes] | None:
        """The distinct rows of many plain dummies, and each row's own; None if few rows repeat."""
        rows, width = self.raw.shape
        if rows < ROWS_PER_COLUMN * width or (self.raw.data != 1).any():
            return None
        # Two generic mixtures of the columns tell the rows apart.
        mixtures = self.raw @ np.random.default_rng(0).standard_normal((width, 2))
        first, cell = distinct_rows(mixtures)
        return (self.raw[first], cell) if 2 * len(first) <= rows else None

    def _fold(self, products: Any) -> Any:
        """From products with [S, D] to products with S - DA."""
        if sparse.issparse(products):
            products = products.tocsr()
        return products[: self.count] - self.lift.T @ products[self.count :]


class SparseColumns(Columns):
    """`Columns` with some `Mixed` parts, whose sparse columns `demeaned` holds.

    The dense columns are final once shifted, just as they are without sparse ones beside them.

    Attributes
    ----------
    at_dense, at_sparse : the positions of the two kinds of column.
    dense, demeaned : the columns of each kind.
    raw, lift : those of `demeaned`.
    """

    is_sparse = True

    def __init__(
        self, parts: Sequence[Any], shift: Array, removed: Array, demeaned: Demeaned
    ) -> None:
        super().__init__(parts, shift, removed.copy())
        dense, kinds = [], []
        for part in parts:
            if isinstance(part, Mixed):
                dense.append(part.dense)
                kinds.append(part.is_sparse)
            else:
                dense.append(part)
                kinds.append(np.zeros(part.shape[1], bool))
        is_sparse = np.concatenate(kinds)
        self.at_sparse, self.at_dense = np.flatnonzero(is_sparse), np.flatnonzero(~is_sparse)
        self.dense = np.empty((self.rows, 0))
        if len(self.at_dense):
            self.dense = Columns(dense, shift[self.at_dense]).take()
        self.demeaned, self.raw, self.lift = demeaned, demeaned.raw, demeaned.lift
        self.removed[self.at_sparse] = demeaned.removed

    def take(self, rows: slice | np.ndarray = slice(None)) -> Array:
        raw, count = self.raw[rows], len(self.at_sparse)
        block = np.empty((raw.shape[0], self.width))
        block[:, self.at_dense] = self.dense[rows]
        block[:, self.at_sparse] = _dense(raw[:, :count] - raw[:, count:] @ self.lift)
        return block

    def last(self, count: int) -> Array:
        return self.dense[:, -count:]

    def times(self, weights: Array) -> Array:
        product = self.demeaned.times(weights[self.at_sparse])
        product += self.dense @ weights[self.at_dense]
        return product

    def blocks_times(self, weights: Array, leading: int = 0) -> Iterator[tuple[slice, Array]]:
        on_raw = self.demeaned.on_raw(weights[self.at_sparse])
        on_dense = weights[self.at_dense]
        step = max(BLOCK_CELLS // max(weights.shape[1], 1), 4 * min(weights.shape[1], 512))
        for start in range(0, self.rows, step):
            rows = slice(start, min(start + step, self.rows))
            raw = self.raw if step >= self.rows else self.raw[rows]
            yield rows, raw @ on_raw + self.dense[rows] @ on_dense

    def t_times(self, values: Any) -> Array:
        """Return X' @ values, which may be sparse."""
        out = np.empty((self.width, *values.shape[1:]))
        out[self.at_dense] = (values.T @ self.dense).T
        out[self.at_sparse] = self.demeaned.t_times(values)
        return out

    def gram(self, weights: Array | None = None) -> Array:
        """Return X'X, or X' diag(weights) X."""
        gram = np.empty((self.width, self.width))
        gram[np.ix_(self.at_sparse, self.at_sparse)] = _dense(self.demeaned.gram(weights))
        crossed = self.t_times(self.dense if weights is None else self.dense * weights[:, None])
        gram[:, self.at_dense] = crossed
        gram[self.at_dense] = crossed.T
        return gram

    def fold(self) -> Any:
        """The sparse matrix that takes [`raw`, `dense`] to X."""
        identity = sparse.eye_array(self.width, format="csr")
        of_sparse, of_dense = identity[self.at_sparse], identity[self.at_dense]
        of_effects = -sparse.csr_array(self.lift) @ of_sparse
        return sparse.vstack([of_sparse, of_effects, of_dense], "csr")

    def keeps_digits(self, weights: Array) -> bool:
        """Whether W'(X'VX)W is nearly as accurate as (XW)'V(XW), for W = `weights`.

        It is not where large terms cancel in XW, as they do among the powers of a year: the first
        form loses twice as many digits. A few random contrasts of the rows give the size of XW.
        """
        squares = np.empty(self.width)
        squares[self.at_sparse] = self.demeaned.squares
        squares[self.at_dense] = np.einsum("ij,ij->j", self.dense, self.dense)
        terms = np.einsum("i,ij,ij->j", squares[: len(weights)], weights, weights)
        totals = np.mean((self._contrasts[: len(weights)].T @ weights) ** 2, axis=0)
        return bool((terms <= CANCELLATION * totals).all())

    @cached_property
    def _contrasts(self) -> Array:
        """X'G, for a few columns G of independent draws with variance one."""
        draws = np.random.default_rng(0).random((self.rows, 4)) - 0.5
        return self.t_times(draws) * np.sqrt(12)


def _dense(matrix: Any) -> Array:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)
