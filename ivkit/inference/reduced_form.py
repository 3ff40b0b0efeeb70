"""The reduced form with the controls partialled out, in coordinates that have no units."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..algebra.linalg import invert_triangular, orthonormalise
from ..core.arrays import Array
from ..core.errors import IVError
from ..core.limits import check_cost
from ..model.covariance import Covariance
from ..model.model import Model, check_model

FLOPS = 1e10  # a cautious rate of matrix products on one core, for estimates of cost
SINGULAR = 1e-11  # an eigenvalue this small against the largest counts as zero
EXACT_FIT = 1e-13  # an OLS residual this small against y is rounding


class ReducedForm:
    """With the controls partialled out, [endog, y] = U T for orthonormal U and triangular T.

    The last column of U is the direction of the OLS residual, and y - endog @ beta is U a for
    a = T(-beta, 1). Q is an orthonormal basis of the partialled instruments.

    Attributes
    ----------
    rank, dof : the number of columns of Q, and nobs less the rank of controls and instruments.
    triangle : T, with a positive diagonal.
    explained : Q'U.
    unexplained : a square factor of U'U - U'QQ'U.
    """

    def __init__(self, model: Model, method: str) -> None:
        check_model(model)
        self.model, self.method = model, method
        self.projection = projection = model._project(method)
        self.rank, self.dof = len(projection.kept), model.nobs - projection.rank
        rotation, triangle = orthonormalise(
            projection.factor[projection.controls :, projection.rank :].copy()
        )
        signs = np.where(triangle.diagonal() < 0, -1.0, 1.0)
        self.triangle = triangle * signs[:, None]
        self.explained, self.unexplained = np.split(rotation * signs, [self.rank])
        self._exact = self.triangle[-1, -1] <= EXACT_FIT * np.linalg.norm(projection.factor[:, -1])
        if self._exact:
            self.triangle[-1, -1] = 1.0  # only `first_stage`, which ignores y, goes on from here

    def refuse_exact_fit(self) -> None:
        """Refuse a model without errors, in which there is nothing to test."""
        if self._exact:
            raise IVError(
                f"The regressors fit {self.model.y_name!r} exactly, so {self.method} has no errors "
                "to test. Remove the regressor that repeats the outcome."
            )

    @cached_property
    def rows(self) -> tuple[Array, Array]:
        """U, and its residuals V = U - QQ'U."""
        projection = self.projection
        inverse = invert_triangular(self.triangle)
        fitted = np.tile(projection.coordinates @ inverse, 2)
        fitted[projection.controls :, : len(inverse)] = 0
        transform = -projection.combine(fitted)
        transform[projection.used[projection.rank :]] = np.tile(inverse, 2)
        both = np.concatenate([block @ transform for block in projection.columns])
        return both[:, : len(inverse)], both[:, len(inverse) :]

    def basis(self) -> Iterator[tuple[slice, Array]]:
        """Yield consecutive blocks of rows of Q."""
        projection = self.projection
        transform = projection.combine(np.eye(projection.rank)[:, projection.controls :])
        start = 0
        for block in projection.columns:
            yield slice(start, start + len(block)), block @ transform
            start += len(block)

    def meat(self, covariance: Covariance, errors: Array) -> Array:
        """Estimate Cov(Q'e_a, Q'e_b) for the columns of `errors`, at index [a, :, b, :]."""
        nobs, count = errors.shape
        width = count * self.rank
        if covariance.kind == "unadjusted":
            meat = np.kron(errors.T @ errors / nobs, np.eye(self.rank))
        else:
            held = 4 * nobs if covariance.kind == "hac" else getattr(covariance, "groups", 0)
            check_cost(
                f"{self.method} with cov={covariance.kind!r}, {nobs:,} rows and {self.rank:,} "
                "instruments",
                seconds=nobs * (width**2 + 2 * self.projection.rank**2) / FLOPS,
                gigabytes=8e-9 * width * (held + 3 * width),
            )
            meat = covariance.of_scores(
                (errors[rows, :, None] * q[:, None, :]).reshape(len(q), width)
                for rows, q in self.basis()
            )
        return meat.reshape(count, self.rank, count, self.rank)


def along(meat: Array, direction: Array) -> Array:
    """The covariance of Q'(errors @ direction), from `ReducedForm.meat`."""
    return np.asarray(np.einsum("a,aibj,b->ij", direction, meat, direction))


def whitener(variance: Array) -> Array | None:
    """A matrix W with W'W the inverse of `variance`, or None if that is singular."""
    values, vectors = np.linalg.eigh(variance)
    if not values[0] > SINGULAR * values[-1]:
        return None
    return np.asarray((vectors / np.sqrt(values)).T)


def refuse_few_clusters(covariance: Covariance, moments: int, method: str) -> None:
    """With no more clusters than moments, a statistic is undefined or the same in every sample."""
    if covariance.kind == "clustered" and covariance.groups <= moments:
        raise IVError(
            f"{method} needs more clusters than its {moments} moment conditions, and has "
            f"{covariance.groups}. Use fewer instruments or finer clusters."
        )


def singular_moments(covariance: Covariance, method: str) -> IVError:
    """The error for moment conditions whose covariance cannot be inverted."""
    return IVError(
        f"{method} cannot invert the {covariance.label} covariance of the moment conditions: some "
        "instruments vary in too few rows or clusters. Remove or merge them."
    )
