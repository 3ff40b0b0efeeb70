"""The orthonormal basis U of a model's regressors and outcome, in which estimators are solved."""

from functools import cached_property

import numpy as np

from ..core.arrays import Array, Codes
from .design import REGRESSION, Design
from .frame import Frame


class Basis:
    """The rows of U in [controls, endog, y] = U R. `frame` holds R, and maps back to parameters.

    R is triangular, so the columns of U after the controls' are endog and y with the controls and
    effects partialled out. Pass a `frame` where a factorisation has already given one.
    """

    def __init__(self, sample: Design, frame: Frame | None = None) -> None:
        self._sample, self._columns = sample, sample.columns(*REGRESSION)
        self._is_held = frame is None and not self._columns.is_sparse
        self.frame = frame or sample.frame

    @cached_property
    def whole(self) -> Array:
        """U, of shape (n, controls + endog + 1)."""
        if self._is_held:
            return self._sample.orthonormal[0]
        return self._columns.times(self._weights)

    @cached_property
    def partialled(self) -> Array:
        """The columns of U that belong to [endog, y]."""
        k = self._sample.controls
        if self._is_held:
            return self.whole[:, k:]
        return self._columns.times(self._weights[:, k:])

    def with_levels(self) -> Array:
        """`partialled`, with the part that the controls and effects explain put back."""
        sample, k = self._sample, self._sample.controls
        columns = np.hstack([sample.raw("endog"), sample.raw("y")]) @ self._weights[k:, k:]
        if sample.root is None:
            return columns
        return columns * sample.root[:, None]

    def padded(self, theta: Array) -> Array:
        """All the coefficients on U, from those on `partialled`.

        The controls are fitted to y - endog @ b by OLS, so in this basis theirs are zero.
        """
        return np.concatenate([np.zeros(self._sample.controls), theta])

    def variance(self, scores: Array, errors: Array, groups: Codes | None) -> Array:
        """The sandwich covariance of the `padded` coefficients.

        `scores`, of shape (n, endog), is each row's share of the error in theta. `errors`, of shape
        (n, 1), holds the residuals, which give the controls' scores.
        """
        k = self._sample.controls
        covariance = self._sample.covariance("robust" if groups is None else "clustered")
        sums = covariance.independent_sums([scores])
        if not k:
            return np.asarray(sums.T @ sums)
        to_controls = self._weights[:, :k]
        sums_by_row = sums if groups is None else sums[groups]
        cross = to_controls.T @ self._columns.t_times(errors * sums_by_row)
        controls = covariance.of_products(self._columns, to_controls, errors)
        return np.block([[controls, cross], [cross.T, sums.T @ sums]])

    @cached_property
    def _weights(self) -> Array:
        """The inverse of R. If the regressors fit y exactly, the last column of U is zero."""
        size = len(self.frame.factor)
        weights = np.zeros((size, size))
        weights[:-1, :-1] = self.frame.to_u
        weights[:, -1] = self.frame.to_residual(np.zeros(size - 1)) / (self.frame.scale or 1.0)
        return weights
