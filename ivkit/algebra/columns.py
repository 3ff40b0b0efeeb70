"""A tall matrix held as its parts, dense or sparse, and the products that are taken with it."""

from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import sparse

from ..core.arrays import Array
from .effects import Effects

BLOCK_CELLS = 1 << 19  # numbers in one block of rows: 4 MB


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
            span = slice(start, start := start + piece.shape[1])
            np.subtract(piece, self.shift[span], out=block[:, span])
        return block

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
            yield slice(start, start := start + len(block)), product

    def t_times(self, values: Array) -> Array:
        """Return X' @ values."""
        starts = range(0, self.rows, self._step)
        pairs = zip(self, starts, strict=True)
        return np.asarray(sum(block.T @ values[i : i + len(block)] for block, i in pairs))

    def gram(self) -> Array:
        """Return X'X."""
        return reduce(np.add, (block.T @ block for block in self))


class SparseColumns(Columns):
    """The same with some sparse parts, which stay sparse although `effects` are taken out of them.

    The dense parts are final once shifted. The sparse ones, S, stand for S - DA, with D the
    effects' dummies and A the coefficients on them. Products go through [S, D] and then A.

    Attributes
    ----------
    at_dense, at_sparse : the positions of the two kinds of column.
    dense, raw, lift : the dense columns; [S, D] by rows; and A, which may be sparse.
    """

    is_sparse = True

    def __init__(
        self, parts: Sequence[Any], shift: Array, removed: Array, effects: Effects | None
    ) -> None:
        super().__init__(parts, shift, removed.copy())
        kinds = [sparse.issparse(part) for part in self.parts]
        is_sparse = np.repeat(kinds, [part.shape[1] for part in self.parts])
        self.at_sparse, self.at_dense = np.flatnonzero(is_sparse), np.flatnonzero(~is_sparse)
        dense = [part for part in self.parts if not sparse.issparse(part)]
        self.dense = np.hstack([np.empty((self.rows, 0)), *dense]) - shift[self.at_dense]
        blocks = [part for part in self.parts if sparse.issparse(part)]
        self.raw = sparse.hstack([*blocks, *([effects.dummies] if effects else [])], "csr")
        count = len(self.at_sparse)
        self.lift: Any = np.zeros((0, count))
        if effects and effects.sizes == [1]:  # an intercept needs only the sums
            sums = self.raw.T @ effects.dummies.data
            self.lift = sums[None, :count] / sums[count]
            self.removed[self.at_sparse] = sums[:count] * self.lift[0]
        elif effects:
            sums, squares = self._products[count:, :count], self._products.diagonal()[:count]
            self.lift = effects.solve(sums, np.sqrt(squares))
            self.removed[self.at_sparse] = sums.multiply(self.lift).sum(axis=0)
            if sparse.issparse(self.lift) and self.lift.nnz > 0.1 * np.prod(self.lift.shape):
                self.lift = self.lift.toarray()

    def take(self, rows: slice | np.ndarray = slice(None)) -> Array:
        raw, count = self.raw[rows], len(self.at_sparse)
        block = np.empty((raw.shape[0], self.width))
        block[:, self.at_dense] = self.dense[rows]
        block[:, self.at_sparse] = _dense(raw[:, :count] - raw[:, count:] @ self.lift)
        return block

    def times(self, weights: Array) -> Array:
        own = weights[self.at_sparse]
        product = self.raw @ np.concatenate([own, -(self.lift @ own)])
        product += self.dense @ weights[self.at_dense]
        return np.asarray(product)

    def t_times(self, values: Any) -> Array:
        """Return X' @ values, which may be sparse."""
        out = np.empty((self.width, *values.shape[1:]))
        out[self.at_dense] = (values.T @ self.dense).T
        out[self.at_sparse] = _dense(self._fold(self._transposed @ values))
        return out

    def gram(self, weights: Array | None = None) -> Array:
        """Return X'X, or X' diag(weights) X."""
        dense, products = self.dense, self._products
        if weights is not None:
            turned = self._transposed
            values = turned.data * weights[turned.indices], turned.indices, turned.indptr
            products = sparse.csr_array(values, turned.shape) @ self.raw
            dense = dense * weights[:, None]
        gram = np.empty((self.width, self.width))
        gram[np.ix_(self.at_sparse, self.at_sparse)] = _dense(self._fold(self._fold(products).T))
        gram[:, self.at_dense] = crossed = self.t_times(dense)
        gram[self.at_dense] = crossed.T
        return gram

    def _fold(self, products: Any) -> Any:
        """From products with [S, D] to products with S - DA."""
        count = len(self.at_sparse)
        if sparse.issparse(products):
            products = products.tocsr()
        return products[:count] - self.lift.T @ products[count:]

    @cached_property
    def _transposed(self) -> Any:
        return self.raw.T.tocsr()

    @cached_property
    def _products(self) -> Any:
        return self._transposed @ self.raw


def _dense(matrix: Any) -> Array:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)
