"""The n x n matrices A of the estimators, which are multiplied by and never formed."""

from abc import ABC, abstractmethod

import numpy as np

from ..core.arrays import Array, Codes
from .covariance import Covariance


class Operator(ABC):
    """A matrix that acts on a sample's weighted columns, and holds the weights and effects itself.

    So an estimator writes ``u.T @ A.times(u)`` as it would for plain data.
    """

    @abstractmethod
    def times(self, values: Array) -> Array:
        """Return A @ values, for `values` of shape (n, m)."""


def groups_of(covariance: Covariance) -> Codes | None:
    """Each row's cluster, or None if the rows are independent. A omits the pairs within each."""
    if covariance.kind == "clustered":
        return covariance.ways[0][1]
    return None


def members_of(groups: Codes) -> list[Codes]:
    """The rows of each group."""
    return np.split(np.argsort(groups, kind="stable"), np.bincount(groups).cumsum()[:-1])
