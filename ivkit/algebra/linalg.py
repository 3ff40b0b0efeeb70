"""Triangular factors of tall data, at the speed of a Gram product and the accuracy of QR."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack, solve_triangular

from ..core.arrays import Array
from ..core.limits import check_cost
from .columns import Columns

# A Cholesky factor of A'A loses log10(inflation) digits, where inflation is the largest
# 1 / (1 - R^2) of a column on the others. A second pass wins them back up to the second bound.
ONE_PASS_INFLATION = 1e4
TWO_PASS_INFLATION = 1e10
# Below this inflation, counted before centring, no file's rounding can hide a dependence.
SURELY_INDEPENDENT = 1e8
# A column is dependent when its residual is this small against the terms that cancel in it.
DEPENDENT = 2e-14
# Sparse columns are factored from their Gram matrix alone. A pivot below the first share of its
# column's sum of squares is taken for zero, and one below the second has too few digits left.
NO_PIVOT, POOR_PIVOT = 1e-9, 1e-7
SINGULAR = 1e-11  # an eigenvalue of a covariance this small against the largest counts as zero
PANEL = 256  # columns that a Cholesky factorisation takes at a time


class Factor(NamedTuple):
    """R with R'R = A'A, for the columns A that are not `dependent`.

    `dependent` maps each column that earlier ones span to those that make it up. `full_rank` says
    that what is left surely has full rank.
    """

    triangle: Array
    dependent: dict[int, list[int]]
    full_rank: bool


def factorise(columns: Columns, width: int, sizes: Callable[[Array], Array]) -> Factor:
    """Factor `columns`, leaving out those of the first `width` that earlier ones span.

    `sizes` turns the columns' norms into the scales of their rounding errors.
    """
    rows, size = columns.rows, columns.width
    what = f"Projecting {rows:,} rows on {width:,} columns"
    if columns.is_sparse:
        check_cost(what, seconds=size**3 / 5e10, gigabytes=32e-9 * size**2)
        if factor := _from_gram(columns, width):
            return factor
    check_cost(what, seconds=(rows + size) * size**2 / 1e10, gigabytes=48e-9 * size**2)
    triangle, full_rank = _from_blocks(columns)
    if full_rank:
        return Factor(triangle, {}, True)
    scales = sizes(np.sqrt((triangle**2).sum(axis=0) + columns.removed))
    dependent = dependent_columns(triangle[:width, :width], scales[:width])
    if dependent:
        triangle = orthonormalise(np.delete(triangle, list(dependent), axis=1))[1]
    return Factor(triangle, dependent, False)


def _from_blocks(columns: Columns) -> tuple[Array, bool]:
    gram = Columns.gram(columns)  # by dense blocks, even if some columns are sparse
    factor, failed = lapack.dpotrf(gram)
    if not failed:
        inverse = invert_triangular(factor)
        diagonal, spread = np.diagonal(gram), np.einsum("ij,ij->i", inverse, inverse)
        worst = (spread * diagonal).max()
        # Centring hides how few digits a column has left; only QR can then be trusted on rank.
        certain = bool(worst + spread @ columns.removed < SURELY_INDEPENDENT)
        if worst <= ONE_PASS_INFLATION:
            return factor, certain
        if worst <= TWO_PASS_INFLATION:
            nearly_orthonormal = (block @ inverse for block in columns)
            correction, failed = lapack.dpotrf(sum(q.T @ q for q in nearly_orthonormal))
            if not failed:
                return correction @ factor, certain
    factor = np.zeros((columns.width, columns.width), order="F")
    for block in columns:
        factor = lapack.dtpqrt(0, min(columns.width, 32), factor, block, overwrite_a=True)[0]
    return factor, False


def _from_gram(columns: Columns, width: int) -> Factor | None:
    """The factor of sparse columns, or None if their Gram matrix has too few digits for it."""
    factor = columns.gram()
    squares = (factor.diagonal() + columns.removed)[:width]
    kept = _skipping_cholesky(factor, NO_PIVOT * squares)
    if (factor.diagonal()[:width] ** 2 < POOR_PIVOT * squares)[kept].any():
        return None
    lost, kept = np.flatnonzero(~kept), np.flatnonzero(kept)
    rank, used = len(kept), np.r_[kept, width : columns.width]
    others = np.r_[lost, used[rank:]]
    coordinates, triangle = factor[np.ix_(kept, others)], factor[np.ix_(used, used)]
    del factor
    weights = np.zeros((columns.width, len(others)))
    weights[kept] = -solve_triangular(triangle[:rank, :rank], coordinates, check_finite=False)
    weights[others, np.arange(len(others))] = 1
    # The rows themselves give the last columns' residuals, and show that the lost ones have none.
    norms = np.sqrt(squares) + np.finfo(float).tiny
    mixture = weights[:, : len(lost)] @ ((squares[lost] > 0) * np.cos(lost**2.0) / norms[lost])
    residuals = columns.times(np.column_stack([mixture, weights[:, len(lost) :]]))
    if np.linalg.norm(residuals[:, 0]) > 1e-8:
        return None
    if width < columns.width:
        triangle[rank:, rank:] = orthonormalise(residuals[:, 1:])[1]
    large = np.abs(weights[kept, : len(lost)]) * norms[kept, None] > 1e-6 * norms[lost]
    parts = {int(j): kept[column].tolist() for j, column in zip(lost, large.T, strict=True)}
    return Factor(triangle, parts, False)


def _skipping_cholesky(gram: Array, floors: Array) -> np.ndarray:
    """Overwrite the first rows of `gram` with R, skipping each pivot under its floor."""
    kept = np.ones(len(floors), bool)
    for start in range(0, len(floors), PANEL):
        stop = min(start + PANEL, len(floors))
        panel = gram[start:stop, start:]
        panel -= gram[:start, start:stop].T @ gram[:start, start:]
        square = panel[:, : stop - start]
        corner, failed = lapack.dpotrf(square)
        if failed or (corner.diagonal() ** 2 <= floors[start:stop]).any():
            corner = np.zeros_like(corner)
            for j in range(len(corner)):
                row = square[j, j:] - corner[:j, j] @ corner[:j, j:]
                kept[start + j] = row[0] > floors[start + j]
                corner[j, j:] = row / np.sqrt(row[0]) if kept[start + j] else 0
        live, beyond = np.flatnonzero(kept[start:stop]), panel[:, stop - start :]
        if len(live) and beyond.size:
            beyond[live] = blas.dtrsm(1.0, corner[np.ix_(live, live)], beyond[live], trans_a=True)
        beyond[~kept[start:stop]] = 0
        square[:], gram[stop:, start:stop] = corner, 0
    return kept


def orthonormalise(matrix: Array) -> tuple[Array, Array]:
    """The thin QR factors of a tall matrix, without `numpy.linalg.qr`'s overhead."""
    packed, reflectors, _, _ = lapack.dgeqrf(matrix)
    width = matrix.shape[1]
    factor = packed[:width] * (_upper(width) if width < 64 else np.tri(width, dtype=bool).T)
    return lapack.dorgqr(packed, reflectors, overwrite_a=True)[0], factor


@functools.cache
def _upper(width: int) -> Array:
    return np.tri(width).T


def invert_triangular(factor: Array) -> Array:
    """The inverse of an upper-triangular matrix of full rank."""
    return lapack.dtrtri(factor)[0] if factor.size else factor


def whitener(variance: Array) -> Array | None:
    """A matrix W with W'W the inverse of `variance`, or None if that is not positive definite."""
    values, vectors = np.linalg.eigh(variance)
    if not values[0] > SINGULAR * values[-1] > 0:
        return None
    return np.asarray((vectors / np.sqrt(values)).T)


def dependent_columns(factor: Array, sizes: Array) -> dict[int, list[int]]:
    """Map each column that earlier ones span to the columns that make it up.

    `factor` has the data's cross-products, and `sizes` are the columns' norms before centring,
    which set the scale of their rounding errors. The answer does not depend on any column's units.
    """
    scaled = factor / np.where(sizes > 0, sizes, 1)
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
