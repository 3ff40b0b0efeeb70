"""Orthonormal coordinates for a model's regressors, in which the linear estimators are solved.

With X = [1, exog, endog] centred, factor [X, y] = U R. The first d columns of U span X and the
last is the direction of the OLS residual. Every linear estimator commutes with this change of
variables, and in it [X, y]'[X, y] is the identity. So LIML, HLIM, WCIV and WMD differ only in a
symmetric matrix A = U'KU: each takes the least eigenvalue of A and solves with A - lambda I.
Units, shifts and near-collinear controls never reach that step.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import lapack

from ..algebra.linalg import dependent_columns, invert_triangular
from ..core.arrays import Array
from ..core.errors import IVError, quoted

if TYPE_CHECKING:
    from .model import Model

SINGULAR = 1e-14  # an eigenvalue this small against the largest counts as zero


class Frame:
    """The map from coefficients on U back to the model's parameters.

    `factor` is R for the centred [1, exog, endog, y]. Collinear regressors are refused here.
    """

    def __init__(self, model: Model, factor: Array, *, full_rank: bool = False) -> None:
        shift = model._shift("exog", "endog", "y")
        if not full_rank:
            _refuse_collinear(model, factor[:-1, :-1], shift[:-1])
        self.factor = factor
        self._inverse = invert_triangular(factor[:-1, :-1]).copy()
        self._offset = np.zeros(len(factor) - 1)
        if model.intercept:
            self._inverse[0] -= shift[:-1] @ self._inverse
            self._offset[0] = shift[-1]

    def restore(self, theta: Array, cov: Array) -> tuple[Array, Array]:
        """Return the parameters and their covariance, given those of U[:, -1] on U[:, :-1]."""
        scale = self.factor[-1, -1]
        params = self._offset + self._inverse @ (self.factor[:-1, -1] + scale * theta)
        cov = scale**2 * (self._inverse @ cov @ self._inverse.T)
        return params, (cov + cov.T) / 2

    def residuals(self, u: Array, theta: Array) -> Array:
        """The residuals of U[:, -1] on U[:, :-1]; times `scale` they are in the units of y."""
        return u[:, -1] - u[:, :-1] @ theta

    @property
    def scale(self) -> float:
        """The signed norm of the OLS residuals."""
        return float(self.factor[-1, -1])


def least_eigenvalue(matrix: Array) -> float:
    """The smallest eigenvalue of a symmetric matrix."""
    return float(lapack.dsyev(matrix, compute_v=0)[0][0])


def fuller_step(lam: float, c: float, nobs: int) -> float:
    """Fuller's adjustment of the eigenvalue, [lam - (1 - lam)c/n] / [1 - (1 - lam)c/n]."""
    denominator = nobs - c * (1 - lam)
    if denominator <= 0:
        raise IVError(f"c={c:g} is too large for {nobs} rows. The usual choices are 1 and 4.")
    return lam - c * (1 - lam) ** 2 / denominator


def solve_shifted(matrix: Array, lam: float, method: str) -> tuple[Array, Array]:
    """With M = matrix - lam I, return M_xx^-1 M_xy and M_xx^-1; y is the last row and column."""
    values, vectors, _ = lapack.dsyev(matrix[:-1, :-1])
    shifted = values - lam
    if not np.abs(shifted).min() > SINGULAR * max(np.abs(matrix).max(), abs(lam)):
        raise IVError(
            f"{method} cannot identify the coefficients: the instruments carry no information on "
            "some combination of the regressors. Add relevant instruments, or remove regressors "
            "such as a dummy for a single row."
        )
    bread = (vectors / shifted) @ vectors.T
    return bread @ matrix[:-1, -1], bread


def _refuse_collinear(model: Model, factor: Array, shift: Array) -> None:
    sizes = np.sqrt((factor**2).sum(axis=0) + model.nobs * shift**2)
    if (np.abs(factor.diagonal()) > 1e-4 * sizes).all():
        return
    for column, others in dependent_columns(factor, sizes).items():
        names = model.param_names
        parts = quoted(names[j] for j in others) or "the intercept"
        raise IVError(
            f"The regressors are collinear: {names[column]!r} is a linear combination of {parts}"
            f"{' and a constant' if model.intercept and others else ''}. Remove one of them."
        )
