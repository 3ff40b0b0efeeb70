"""Triangular factors of tall data, at the speed of a Gram product and the accuracy of QR."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, cho_solve, lapack, solve_triangular

from ..core.arrays import Array, Codes
from ..core.limits import check_cost
from .columns import Columns, SparseColumns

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
NO_RESIDUAL = 1e-10  # what rounding may leave of the columns so taken, each of norm one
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
    if isinstance(columns, SparseColumns):
        check_cost(what, seconds=size**3 / 5e10, gigabytes=32e-9 * size**2)
        factor = _from_gram(columns, width)
        if factor and not _rounding_matters(factor, columns, width, sizes):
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
        diagonal, spread = gram.diagonal(), np.einsum("ij,ij->i", inverse, inverse)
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


def extend(columns: Columns, used: Codes, triangle: Array, inverse: Array, count: int) -> Array:
    """The factor of the `used` columns and the last `count`, from that of the former.

    `triangle` is the known factor R and `inverse` its inverse. The cost is two passes over the
    rows, or four if the columns are nearly collinear.
    """
    rank, left = len(used), columns.last(count)
    factor = np.zeros((rank + count, rank + count))
    factor[:rank, :rank] = triangle
    inflation = np.einsum("ij,ij->j", triangle, triangle) * np.einsum("ij,ij->i", inverse, inverse)
    passes = 1 if inflation.max(initial=0) <= ONE_PASS_INFLATION else 2
    weights = np.zeros((columns.width, count))
    for _ in range(passes):
        coordinates = inverse.T @ columns.t_times(left)[used]
        factor[:rank, rank:] += coordinates
        weights[used] = inverse @ coordinates
        left = left - columns.times(weights)
    factor[rank:, rank:] = orthonormalise(left)[1]
    return factor


def _rounding_matters(
    factor: Factor, columns: SparseColumns, width: int, sizes: Callable[[Array], Array]
) -> bool:
    """Whether a column that `factor` kept is dependent but for the rounding of the dense ones.

    Centring hides how few digits a column far from zero has left. The rule is that of
    `dependent_columns`, and is applied only where some column may have too few.
    """
    kept = np.delete(np.arange(width), list(factor.dependent))
    triangle = factor.triangle[: len(kept), : len(kept)]
    dense = np.flatnonzero(np.isin(kept, columns.at_dense) & (columns.removed[kept] > 0))
    if not len(dense):
        return False
    units = np.zeros((len(kept), len(dense)))
    units[dense, np.arange(len(dense))] = 1
    rows_of_inverse = solve_triangular(triangle, units, trans="T", check_finite=False)
    norms = np.zeros(columns.width)
    norms[kept] = np.sqrt(np.einsum("ij,ij->j", triangle, triangle) + columns.removed[kept])
    return bool(DEPENDENT * (np.abs(rows_of_inverse) @ sizes(norms)[kept[dense]]).max() >= 1)


def _from_gram(columns: SparseColumns, width: int) -> Factor | None:
    """The factor of sparse columns, or None if their Gram matrix has too few digits for it."""
    factor = columns.gram()
    squares = factor.diagonal().copy()  # of the terms that went into the Gram matrix
    squares[columns.at_sparse] = columns.demeaned.squares
    squares = squares[:width]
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
    left = residuals[:, 0]
    if np.linalg.norm(left) > NO_RESIDUAL:  # which may be the error of the weights: correct them
        sums = columns.t_times(left)[kept]
        mixture[kept] -= cho_solve((triangle[:rank, :rank], False), sums, check_finite=False)
        if np.linalg.norm(columns.times(mixture)) > NO_RESIDUAL:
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
    rows, width = matrix.shape
    if rows < width:  # as in a table of frequencies: the last columns of Q are then zero
        basis, factor = orthonormalise(np.vstack([matrix, np.zeros((width - rows, width))]))
        return basis[:rows], factor
    packed, reflectors, _, _ = lapack.dgeqrf(matrix)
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
