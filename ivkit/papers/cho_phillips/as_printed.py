"""Conventions inferred from the printed tables. They serve to match those, not to analyse data."""

import numpy as np

from ...core.arrays import Array
from ...estimators.k_class import kclass
from ...estimators.kernel_gmm.kernels import Kernel, grid
from ...model.model import Model
from ...results.result import Result
from .designs import Statistics
from .limits import Surface
from .shortcuts import corrected_errors, gamma


class RankOne(Kernel):
    """u (1 - v), the bridge min(u, v)(1 - max(u, v)) without min and max: Tables A.1 to A.4."""

    def __init__(self, size: int) -> None:
        self._u = grid(size)
        self.label, self.diagonal = "rank one", self._u * (1 - self._u)

    def _times(self, rows: Array) -> Array:
        return np.outer(rows @ self._u, 1 - self._u)


def short_neumann_errors(sample: Statistics, neumann: int) -> Array:
    """wid-bc-2SLS with k terms in the weight and k + 1 in gamma_k: Tables 1 and 2, finite k."""
    correction = sample.zx.shape[1] / sample.nobs * gamma(sample, neumann)
    return corrected_errors(sample, neumann - 1, correction=correction)


def open_bridge(size: int) -> Surface:
    """The Brownian bridge at j / (s + 1), where no instrument has zero weight: Table 3."""
    shrink = size / (size + 1)
    return lambda u, v: shrink * np.minimum(u, v) - shrink**2 * u * v


def census_corrected(model: Model) -> Result:
    """Table 3's wid-bc-2SLS: x'(P - aI)y / x'(P - aI)x, with a = 30 / n and no controls left."""
    return kclass(model, 1 / (1 - model.instruments.shape[1] / model.nobs))


def means_over_orders(estimates: Array, draws: int, rng: np.random.Generator) -> Array:
    """Bootstrap the mean of the permutation estimates. Table 3's intervals are its percentiles."""
    size = len(estimates)
    picks = (rng.integers(size, size=(min(20, draws - at), size)) for at in range(0, draws, 20))
    return np.concatenate([estimates.take(rows).mean(axis=1) for rows in picks])
