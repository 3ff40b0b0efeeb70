"""What to report when a two-way clustered covariance is not positive semidefinite."""

from typing import NamedTuple

import numpy as np

from ..core.arrays import Array

ROUNDING = 1e-10  # of an eigenvalue, among variances scaled to one


def is_indefinite(variance: Array) -> bool:
    """Whether some combination has a negative variance, beyond rounding and in any units."""
    scale = np.sqrt(np.abs(variance.diagonal())) + np.finfo(float).tiny ** 0.25
    return bool(np.linalg.eigvalsh(variance / np.outer(scale, scale))[0] < -ROUNDING)


class TwoWay(NamedTuple):
    """The covariance of some estimates clustered `both` ways, by the `first` and by the `second`.

    A variance that is not positive gives way to the larger of its one-way variances. Others stay
    as they are, so no error depends on units or on what else is in the model.
    """

    both: Array
    first: Array
    second: Array

    def of(self, jacobian: Array) -> "TwoWay":
        """The same for linear combinations of the estimates, one to a row of `jacobian`."""
        return TwoWay(*(jacobian @ part @ jacobian.T for part in self))

    @property
    def negative(self) -> np.ndarray:
        """Which estimates have no positive two-way variance."""
        return np.asarray(self.both.diagonal() <= 0)

    def reported(self) -> Array:
        """The covariance with the `negative` variances replaced. It may still be indefinite."""
        larger = np.maximum(self.first.diagonal(), self.second.diagonal())
        cov = self.both.copy()
        np.fill_diagonal(cov, np.where(self.negative, larger, cov.diagonal()))
        return cov

    def repaired(self) -> Array:
        """A covariance that a joint test can invert.

        The rule is applied to the combinations that are uncorrelated both under it and under the
        sum of the one-way covariances. They are the same however the estimates are recombined.
        """
        total = self.first + self.second
        scale = np.sqrt(np.abs(total.diagonal())) + np.finfo(float).tiny ** 0.25
        values, vectors = np.linalg.eigh(total / np.outer(scale, scale))
        kept = values > ROUNDING
        whiten = (vectors[:, kept] / np.sqrt(values[kept])).T / scale
        combinations = np.linalg.eigh(whiten @ self.both @ whiten.T)[1].T @ whiten
        loadings = combinations @ total  # these take the combinations back to the estimates
        variances = self.of(combinations).reported().diagonal()
        return np.asarray(loadings.T * variances @ loadings)
