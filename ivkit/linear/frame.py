"""Orthonormal coordinates for a model's regressors, in which the linear estimators are solved.

With X = [1, exog, endog] centred, factor [X, y] = U R. The first d columns of U span X and the
last is the direction of the OLS residual. Every linear estimator commutes with this change of
variables, and in it [X, y]'[X, y] is the identity. So LIML, HLIM, WCIV and WMD differ only in a
symmetric matrix A = U'KU: each takes the least eigenvalue of A and solves with A - lambda I.
Units, shifts and near-collinear controls never reach that step.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from ..algebra.linalg import invert_triangular
from ..core.arrays import Array
from ..core.errors import IVError
from .covariance import Covariance

SINGULAR = 1e-14  # an eigenvalue this small against the largest counts as zero


class Frame:
    """The map from coefficients on U back to the model's parameters.

    `factor` is R for the centred [1, exog, endog, y], and `means` what centring took from them, or
    None if there is no intercept. `inverse` takes coefficients on U to the parameters.
    """

    def __init__(self, factor: Array, means: Array | None) -> None:
        self.factor = factor
        self.to_u = invert_triangular(factor[:-1, :-1])
        self.inverse = self.to_u.copy()
        self.scale = float(factor[-1, -1])  # the signed norm of the OLS residuals
        if means is not None:
            self.inverse[0] -= means[:-1] @ self.to_u
        self._scaled = self.scale * self.inverse
        self._ols = self.inverse @ factor[:-1, -1]
        self._ols[0] += 0.0 if means is None else means[-1]

    def restore(self, theta: Array, cov: Array) -> tuple[Array, Array]:
        """Return the parameters and their covariance, given those of U[:, -1] on U[:, :-1].

        U[:, -1] is the scaled residual of OLS, so `theta` is the step from OLS, and is zero for it.
        """
        return self._parameters(theta), self._covariance(cov)

    def restore_lazily(
        self, theta: Array, variance: Callable[[Covariance], Array]
    ) -> tuple[Array, Callable[[Covariance], Array]]:
        """As `restore`, for a covariance that is a function of how it is to be estimated."""
        return self._parameters(theta), lambda covariance: self._covariance(variance(covariance))

    def to_residual(self, theta: Array) -> Array:
        """The weights on the centred [1, exog, endog, y] that give the residuals, in y's units."""
        coefficients = self.to_u @ (self.factor[:-1, -1] + self.scale * theta)
        return np.concatenate([-coefficients, [1.0]])

    def residuals(self, u: Array, theta: Array) -> Array:
        """The residuals of U[:, -1] on U[:, :-1]; times `scale` they are in the units of y."""
        return u[:, -1] - u[:, :-1] @ theta

    def _parameters(self, theta: Array) -> Array:
        return self._ols + self._scaled @ theta

    def _covariance(self, cov: Array) -> Array:
        cov = self._scaled @ cov @ self._scaled.T
        return (cov + cov.T) / 2


def least_eigenvalue(matrix: Array) -> float:
    """The smallest eigenvalue of a symmetric matrix."""
    return float(lapack.dsyevd(matrix, compute_v=0)[0][0])


def fuller_step(lam: float, c: float, nobs: int) -> float:
    """Fuller's adjustment of the eigenvalue, [lam - (1 - lam)c/n] / [1 - (1 - lam)c/n]."""
    denominator = nobs - c * (1 - lam)
    if denominator <= 0:
        raise IVError(f"c={c:g} is too large for {nobs} rows. The usual choices are 1 and 4.")
    return lam - c * (1 - lam) ** 2 / denominator


def solve_shifted(matrix: Array, lam: float, method: str) -> tuple[Array, Array]:
    """With M = matrix - lam I, return M_xx^-1 M_xy and M_xx^-1; y is the last row and column."""
    values, vectors, _ = lapack.dsyevd(matrix[:-1, :-1])
    shifted = values - lam
    if not min(map(abs, shifted.tolist())) > SINGULAR * max(lapack.dlange("M", matrix), abs(lam)):
        raise IVError(
            f"{method} cannot identify the coefficients: the instruments carry no information on "
            "some combination of the regressors. Add relevant instruments, or remove regressors "
            "such as a dummy for a single row."
        )
    bread = (vectors / shifted) @ vectors.T
    return bread @ matrix[:-1, -1], bread
