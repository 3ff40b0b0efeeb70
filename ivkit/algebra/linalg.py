"""Triangular factors of tall data, at the speed of a Gram product and the accuracy of QR."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.linalg import lapack

from ..core.arrays import Array

BLOCK_CELLS = 1 << 19  # numbers in one block of rows: 4 MB
# A Cholesky factor of A'A loses log10(inflation) digits, where inflation is the largest
# 1 / (1 - R^2) of a column on the others. A second pass wins them back up to the second bound.
ONE_PASS_INFLATION = 1e4
TWO_PASS_INFLATION = 1e10
# A column is dependent when its residual is this small against the terms that cancel in it.
DEPENDENT = 2e-14


class Columns:
    """Arrays side by side, less `shift`, read in blocks of rows so that no copy is made."""

    def __init__(self, parts: Sequence[Array], shift: Array) -> None:
        self.parts = [part for part in parts if part.shape[1]]
        self.shift = shift
        self.rows = len(parts[0])
        # Copying is fastest along the widest part's own layout, unless its rows are very short.
        widest = max(parts, key=lambda part: part.shape[1])
        self._order: Any = "F" if widest.flags.f_contiguous or widest.shape[1] < 8 else "C"

    def take(self, rows: slice | np.ndarray) -> Array:
        """Return the shifted values of some rows."""
        pieces = [part[rows] for part in self.parts]
        block = np.empty((len(pieces[0]), len(self.shift)), order=self._order)
        start = 0
        for piece in pieces:
            span = slice(start, start := start + piece.shape[1])
            np.subtract(piece, self.shift[span], out=block[:, span])
        return block

    def __iter__(self) -> Iterator[Array]:
        width = len(self.shift)
        step = max(BLOCK_CELLS // width, 4 * width)
        for start in range(0, self.rows, step):
            yield self.take(slice(start, start + step))


def triangular_factor(columns: Columns) -> tuple[Array, bool]:
    """Return a square upper-triangular R with R'R = A'A, and whether A surely has full rank."""
    with np.errstate(over="ignore", invalid="ignore"):
        gram = np.asarray(sum(block.T @ block for block in columns))
    factor, failed = lapack.dpotrf(gram)
    if not failed:
        inverse = invert_triangular(factor)
        diagonal = gram.diagonal()
        inflation = np.einsum("ij,ij->i", inverse, inverse) * diagonal
        # Shifting hides how few digits a column has left; only QR can then be trusted on rank.
        cancelling = inflation * (1 + columns.rows * columns.shift**2 / diagonal)
        certain = bool(cancelling.max() < 1e-4 / DEPENDENT**2)
        if inflation.max() <= ONE_PASS_INFLATION:
            return factor, certain
        if inflation.max() <= TWO_PASS_INFLATION:
            nearly_orthonormal = (block @ inverse for block in columns)
            correction, failed = lapack.dpotrf(sum(q.T @ q for q in nearly_orthonormal))
            if not failed:
                return correction @ factor, certain
    width = len(gram)
    factor = np.zeros((width, width), order="F")
    for block in columns:
        factor = lapack.dtpqrt(0, min(width, 32), factor, block, overwrite_a=True)[0]
    return factor, False


def orthonormalise(matrix: Array) -> tuple[Array, Array]:
    """The thin QR factors of a tall matrix, without `numpy.linalg.qr`'s overhead."""
    packed, reflectors, _, _ = lapack.dgeqrf(matrix)
    width = matrix.shape[1]
    factor = packed[:width] * np.tri(width, dtype=bool).T
    return lapack.dorgqr(packed, reflectors, overwrite_a=True)[0], factor


def invert_triangular(factor: Array) -> Array:
    """The inverse of an upper-triangular matrix of full rank."""
    return lapack.dtrtri(factor)[0] if factor.size else factor


def dependent_columns(factor: Array, sizes: Array) -> dict[int, list[int]]:
    """Map each column that earlier ones span to the columns that make it up.

    `factor` has the data's cross-products, and `sizes` are the columns' norms before centring,
    which set the scale of their rounding errors. The answer does not depend on any column's units.
    """
    scaled = factor / sizes
    basis = np.zeros((scaled.shape[1], len(scaled)))
    inverse = np.zeros((len(basis), len(basis)))
    kept: list[int] = []
    dependent = {}
    for j, column in enumerate(scaled.T):
        rank = len(kept)
        coordinates, residual = np.zeros(rank), column
        for _ in range(2):  # Gram-Schmidt, repeated to stay orthogonal
            step = basis[:rank] @ residual
            coordinates, residual = coordinates + step, residual - step @ basis[:rank]
        weights = inverse[:rank, :rank] @ coordinates
        length = np.linalg.norm(residual)
        if length <= DEPENDENT * (1 + np.abs(weights).sum()):
            shares = np.abs(weights) * np.linalg.norm(scaled[:, kept], axis=0)
            large = shares > 1e-6 * np.linalg.norm(column)
            dependent[j] = [kept[i] for i in np.flatnonzero(large)]
            continue
        basis[rank] = residual / length
        inverse[:rank, rank], inverse[rank, rank] = -weights / length, 1 / length
        kept.append(j)
    return dependent
