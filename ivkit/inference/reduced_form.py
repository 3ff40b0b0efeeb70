"""The reduced form with the controls partialled out, in coordinates that have no units."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from ..algebra.linalg import orthonormalise
from ..core.arrays import Array
from ..core.errors import IVError, warn
from ..core.limits import check_cost
from ..linear.basis import Basis
from ..linear.moments import SparseMoments, SparseVariance, Variance
from ..model.identification import project
from ..model.model import Model, prepare

FLOPS = 1e10  # a cautious rate of matrix products on one core, for estimates of cost
SELF_FITTED = 0.25  # the `reliance` beyond which a sandwich cannot be believed
EXACT_FIT = 1e-13  # an OLS residual this small against y is rounding


class ReducedForm:
    """With the controls partialled out, [endog, y] = U T for orthonormal U and triangular T.

    The last column of U is the direction of the OLS residual, and y - endog @ beta is U a for
    a = T(-beta, 1). Q is an orthonormal basis of the partialled instruments.

    Attributes
    ----------
    sample, covariance : what `prepare` gives for the method.
    rank, dof : the number of columns of Q, and the first stage's degrees of freedom.
    triangle : T, with a positive diagonal.
    explained : Q'U.
    unexplained : a square factor of U'U - U'QQ'U.
    """

    def __init__(
        self, model: Model, method: str, cov: str, lags: int | None = None, *, like: str = ""
    ) -> None:
        """`like` is the row of the table of abilities to go by, if it is not that of `method`."""
        self.model, self.method = model, method
        self.sample, self.covariance = prepare(model, like or method, cov, lags)
        self.projection = projection = project(self.sample, method)
        self.rank, self.dof = self.sample.rank, self.sample.dof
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

    def refuse_several_instruments(self) -> None:
        """Refuse an over-identified model, for a method whose theory has one instrument."""
        if self.rank > 1:
            raise IVError(
                f"{self.method} needs exactly one instrument, and the model has {self.rank}. Keep "
                "one, or use clr or anderson_rubin."
            )

    @cached_property
    def rows(self) -> tuple[Array, Array]:
        """U, and its residuals V = U - QQ'U."""
        frame, k = self.sample.projected_frame, self.sample.controls
        signs = np.where(frame.factor.diagonal()[k:] < 0, -1.0, 1.0)
        u = Basis(self.sample, frame).partialled * signs
        return u, u - self.fitted(self.explained)

    @cached_property
    def to_basis(self) -> Array:
        """The weights on the projection's columns that give Q."""
        projection = self.projection
        weights = np.zeros((projection.columns.width, self.rank))
        weights[projection.used[: projection.rank]] = projection.inverse[:, projection.controls :]
        return weights

    def basis(self) -> Iterator[tuple[slice, Array]]:
        """Yield consecutive blocks of rows of Q."""
        return self.projection.columns.blocks_times(self.to_basis)

    def meat(self, errors: Array) -> Array:
        """Estimate Cov(Q'e_a, Q'e_b) for the columns of `errors`, at index [a, :, b, :]."""
        count = errors.shape[1]
        meat: Any
        if self.covariance.kind == "unadjusted":
            size = count * self.rank
            check_cost(f"A covariance of {size:,} moments", gigabytes=16e-9 * size**2)
            meat = np.kron(errors.T @ errors / self.sample.nobs, np.eye(self.rank))
        else:
            meat = self.covariance.of_products(self.projection.columns, self.to_basis, errors)
        return np.asarray(meat.reshape(count, self.rank, count, self.rank))

    def fitted(self, coefficients: Array) -> Array:
        """Return Q @ coefficients."""
        on_controls = np.zeros((self.projection.controls, *coefficients.shape[1:]))
        return self.projection.expand(np.concatenate([on_controls, coefficients]))

    def variance(self, errors: Array) -> Variance | SparseVariance:
        """Estimate Var(Q'e) for one vector of errors."""
        if self.sparse_moments:
            return self.sparse_moments.variance(errors)
        return Variance(self.meat(errors[:, None])[0, :, 0])

    @cached_property
    def sparse_moments(self) -> SparseMoments | None:
        """The short way to the variance of thousands of moments, where there is one."""
        columns, covariance = self.projection.columns, self.covariance
        if covariance.two_way or not SparseMoments.applies(columns, self.rank, covariance.kind):
            return None
        moments = SparseMoments(self.projection, self.covariance)
        return moments if moments.keeps_digits() else None

    @cached_property
    def reliance(self) -> float:
        """The share of a first stage that rows, or clusters, fit to themselves, beyond chance.

        It is one for dummies of the clusters, or of single rows, whose scores vanish whatever the
        errors are, and about 1 / G if the instruments vary in G clusters.
        """
        if self.covariance.kind == "unadjusted":
            return 0.0

        def compute() -> float:
            explained = self.explained[:, :-1]
            unit = explained / np.maximum(np.linalg.norm(explained, axis=0), 1e-300)
            share = max(self.variance(column).trace() for column in self.fitted(unit).T)
            chance = self.rank / (self.rank + self.dof)
            return float((share - chance) / (1 - chance))

        return self.sample.cached(("reliance", self.covariance.label), compute)

    def doubts(self, beyond: float = SELF_FITTED) -> list[str]:
        """Warn if the covariance rests on a handful of rows or clusters, and return the words."""
        if self.reliance <= beyond:
            return []
        grouped = "clusters" if self.covariance.kind == "clustered" else "periods"
        unit = "rows" if self.covariance.groups is None else grouped
        doubt = (
            f"The instruments vary in, or single out, a handful of {unit} each, so the "
            f"{self.covariance.kind} covariance of {self.method} is unreliable and its size may be "
            "far from nominal. Merge such instruments, or choose another covariance."
        )
        warn(doubt)
        return [doubt]

    @property
    def notes(self) -> list[str]:
        """What any test's summary should say about the data and the instruments."""
        return [*self.model.sample.notes, *self.projection.notes]


def along(meat: Array, direction: Array) -> Array:
    """The covariance of Q'(errors @ direction), from `ReducedForm.meat`."""
    return np.asarray(direction @ (direction @ meat.reshape(len(meat), -1)).reshape(meat.shape[1:]))
