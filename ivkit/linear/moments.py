"""The variance S of the moments Q'e, for an orthonormal basis Q of the partialled instruments.

The strength of a first stage needs little of S: its trace, that of its square, its largest
eigenvalue, and one Wald statistic. With thousands of examiners, forming S would cost far more.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from ..algebra.columns import CANCELLATION, Columns, SparseColumns
from ..algebra.linalg import SINGULAR
from ..core.arrays import Array
from .covariance import Covariance

LARGE = 200  # instruments, beyond which S is never decomposed, and is not formed if it need not be


class Variance:
    """S, as a matrix."""

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix

    def trace(self) -> float:
        return float(self.matrix.trace())

    def trace_of_square(self) -> float:
        return float(np.vdot(self.matrix, self.matrix))

    def largest_eigenvalue(self) -> float:
        if len(self.matrix) <= LARGE:
            return float(np.linalg.eigvalsh(self.matrix)[-1])
        return _by_lanczos(self.matrix)

    def wald(self, moments: Array) -> float:
        """m' S^-1 m, or NaN if S is singular."""
        return wald(moments, self.matrix)


class SparseMoments:
    """Makes a `SparseVariance` for any errors, under any covariance but HAC and two-way clusters.

    Write Q = ZT, where Z holds the controls and instruments with the effects taken out, and T is
    triangular. Examiners meet few others within their art units, so H = Var(Z'e) is sparse although
    S = T'HT is not.
    """

    def __init__(self, projection: Any, covariance: Covariance) -> None:
        self.projection, self.covariance = projection, covariance
        columns = projection.columns
        self._raw = sparse.hstack([columns.raw, sparse.csr_array(columns.dense)], "csr")
        self._fold = columns.fold()[:, projection.used[: projection.rank]]

    @staticmethod
    def applies(columns: Columns, rank: int, cov: str) -> bool:
        """Whether the instruments are many and H is sparse, as it is beside a single effect."""
        if not isinstance(columns, SparseColumns) or not sparse.issparse(columns.lift):
            return False
        return rank > LARGE and cov != "hac"

    def keeps_digits(self) -> bool:
        """Whether the columns are far enough from collinear for products with `core`."""
        R = self.projection.factor[: self.projection.rank, : self.projection.rank]
        inflation = np.einsum("ij,ij->j", R, R) * self.core.diagonal()
        return bool(inflation.max() <= CANCELLATION)

    def variance(self, errors: Array) -> "SparseVariance":
        """S, for one vector of errors."""
        covariance, rows = self.covariance, len(errors)
        if covariance.kind == "unadjusted":
            scores = self._raw * np.sqrt(errors @ errors / covariance.data.nobs)
        elif covariance.kind == "clustered":
            clusters = covariance.ways[0][1]
            scores = sparse.csc_array((errors, clusters, np.arange(rows + 1))) @ self._raw
        else:
            repeats = 1 if covariance.data.frequencies is None else covariance.data.frequencies
            scores = sparse.diags_array(errors / np.sqrt(repeats)) @ self._raw
        return SparseVariance(self, (self._fold.T @ (scores.T @ scores) @ self._fold).tocsr())

    @cached_property
    def core(self) -> Array:
        """TT', which is the inverse of Z'Z less that of the controls' own block."""
        inverse, k = self.projection.inverse, self.projection.controls
        core = lapack.dlauum(inverse)[0].T  # whose lower triangle is filled
        for start in range(0, len(core), 256):
            band = slice(start, start + 256)
            corner = np.tril(core[band, band], -1).T
            core[band, band.stop :] = core[band.stop :, band].T
            core[band, band] += corner
        core[:k, :k] -= inverse[:k, :k] @ inverse[:k, :k].T
        return np.asarray(core)


class SparseVariance:
    """S = T'HT, with the methods of `Variance`."""

    def __init__(self, moments: SparseMoments, H: Any) -> None:
        self._moments, self._projection, self._H = moments, moments.projection, H

    def trace(self) -> float:
        entries = self._H.tocoo()
        return float(entries.data @ self._moments.core[entries.row, entries.col])

    def trace_of_square(self) -> float:
        product = self._H @ self._moments.core
        return float(np.einsum("ij,ji->", product, product))

    def largest_eigenvalue(self) -> float:
        from scipy.sparse.linalg import LinearOperator

        inverse, k = np.asfortranarray(self._projection.inverse), self._projection.controls

        def times(vector: Array) -> Array:
            weights = blas.dtrmv(inverse, np.r_[np.zeros(k), vector.ravel()])
            return np.asarray(blas.dtrmv(inverse, self._H @ weights, trans=1)[k:])

        return _by_lanczos(LinearOperator((len(inverse) - k,) * 2, times, dtype=float))

    def wald(self, moments: Array) -> float:
        """The statistic is the same on the partialled instruments themselves as on Q."""
        projection, k = self._projection, self._projection.controls
        R = projection.factor[: projection.rank, : projection.rank]
        norms = np.sqrt(np.einsum("ij,ij->j", R[k:, k:], R[k:, k:]))
        scale = sparse.diags_array(np.r_[np.ones(k), 1 / norms])
        H = (scale @ self._H @ scale).tocsr()
        variance = H[k:, k:].toarray()
        if k:
            on_controls = projection.inverse[:k, :k] @ R[:k, k:] / norms
            cross = H[:k, k:].toarray() - H[:k, :k] @ on_controls / 2
            variance -= np.vstack([cross, on_controls]).T @ np.vstack([on_controls, cross])
        return wald(moments @ R[k:, k:] / norms, variance.T)


def wald(values: Array, variance: Array) -> float:
    """values' variance^-1 values, or NaN if the variance is singular."""
    factor, solution, failed = lapack.dposv(variance, values)
    if failed or not lapack.dpocon(factor, variance.diagonal().max())[0] > SINGULAR / len(values):
        return np.nan
    return float(values @ solution)


def wald_on_range(values: Array, variance: Array) -> float:
    """`wald`, without the directions in which both the values and their variance are zero.

    A regressor times a dummy is zero outside its group, and so is its first stage, exactly.
    """
    statistic = wald(values, variance)
    if not np.isnan(statistic):
        return statistic
    sizes, directions = np.linalg.eigh(variance)
    varies, coordinates = sizes > SINGULAR * sizes[-1], directions.T @ values
    idle = coordinates[~varies]
    if idle @ idle > SINGULAR * (values @ values) or sizes[0] < -SINGULAR * sizes[-1]:
        return np.nan
    return float((coordinates[varies] ** 2 / sizes[varies]).sum())


def _by_lanczos(matrix: Any) -> float:
    """The largest eigenvalue of a symmetric matrix or operator."""
    from scipy.sparse.linalg import eigsh

    start = np.cos(np.arange(matrix.shape[0]))
    values = eigsh(matrix, 1, which="LA", v0=start, tol=1e-7, return_eigenvectors=False)
    return float(values[0])
