"""The estimators' errors, computed from batches of sufficient statistics.

They share their kernels, permutations and Neumann sums with the public estimators, and the tests
check that both give the same number on full data.
"""

import math
from collections.abc import Sequence

import numpy as np

from ... import montecarlo
from ..._kernels import _orders
from ...core.arrays import Array
from ...estimators.kernel_gmm.kernels import Brownian, Kernel, make_kernel
from ...estimators.kernel_gmm.orders import draw_orders
from ...estimators.kernel_gmm.wid_bc import neumann_inverse
from ..batches import in_batches as in_batches
from .designs import Statistics


def kernel(name: str, size: int, s2: float | None = None) -> Kernel:
    """The estimators' own weight for `size` moments."""
    return make_kernel(name, s2, size)


class LowRank(Kernel):
    """A smooth kernel on its leading eigenvectors, equal to it within 1e-11 of its norm.

    A squared exponential has a few dozen of those, so this is several times faster than its FFT.
    """

    def __init__(self, weight: Kernel) -> None:
        self.label, self.diagonal = weight.label, weight.diagonal
        size, rank = len(self.diagonal), 32
        while True:
            probes = np.random.default_rng(0).standard_normal((min(rank, size), size))
            basis = np.linalg.qr(weight.times(probes).T)[0]
            values, vectors = np.linalg.eigh(weight.times(basis.T) @ basis)
            if rank >= size or values[0] < 1e-14 * values[-1]:
                break
            rank *= 2
        kept = values > 1e-11 * values[-1]
        self._factor = basis @ vectors[:, kept] * np.sqrt(values[kept])

    def _times(self, rows: Array) -> Array:
        return rows @ self._factor @ self._factor.T


def wid_errors(weight: Kernel, zx: Array, zu: Array) -> Array:
    """The estimate of wid-2SLS less theta, for each row."""
    weighted = weight.times(zx)
    return _dot(weighted, zu) / _dot(weighted, zx)


def permuted_errors(
    weights: Sequence[Kernel], zx: Array, zu: Array, orders: int, rng: np.random.Generator
) -> Array:
    """`wid_errors` under fresh random orders, of shape (kernels, replications, `orders`)."""
    count, size = zx.shape
    if len(weights) == 1 and isinstance(weights[0], Brownian):  # pwid_2sls's own compiled loop
        drawn = draw_orders(rng, orders * count, size).reshape(orders, count, size).swapaxes(0, 1)
        sums, scratch = np.empty((count, orders, 2)), np.zeros((2, size))
        for rows, each, out in zip(np.stack([zx, zu], axis=1), drawn.copy(), sums, strict=True):
            _orders.brownian_ratios(rows, each, weights[0].bridge, scratch[0], out, scratch[1])
        return (sums[..., 1] / sums[..., 0])[None]
    errors, starts = np.empty((len(weights), count, orders)), size * np.arange(count)[:, None]
    for p in range(orders):
        cells = starts + draw_orders(rng, count, size)
        x, u = zx.take(cells), zu.take(cells)
        errors[:, :, p] = [wid_errors(weight, x, u) for weight in weights]
    return errors


def variance_of_average(errors: Array, permutations: float) -> montecarlo.Estimate:
    """The variance of a mean over `permutations` orders, from the few in each row of `errors`.

    Given the sample, orders are independent draws with some variance w. A mean of m of them has
    variance v + E[w] / m, and each row's own variance is unbiased for its w.
    """
    reps, few = errors.shape
    means = errors.mean(axis=1)
    squares = (means - means.mean()) ** 2 * reps / max(reps - 1, 1)
    return montecarlo.mean(squares - errors.var(axis=1, ddof=1) * (1 / few - 1 / permutations))


def corrected_errors(
    sample: Statistics, neumann: float = math.inf, *, correction: Array | float | None = None
) -> Array:
    """The estimate of wid-bc-2SLS less theta. `correction` replaces (s / n) gamma_k."""
    n, size = sample.nobs, sample.zx.shape[1]
    if correction is None:
        correction = size / n * gamma(sample, neumann)
    weighted = sample.zx * neumann_inverse(sample.squares, neumann) / n
    numerator = _dot(weighted, sample.zu) - correction * sample.xu
    return numerator / (_dot(weighted, sample.zx) - correction * sample.xx)


def gamma(sample: Statistics, neumann: float) -> Array:
    """The paper's gamma_k: the instruments' mean square, times 1 - (1 - 1 / s)^(k + 1)."""
    return sample.squares.mean(axis=1) * (1 - (1 - 1 / sample.zx.shape[1]) ** (neumann + 1))


def _dot(left: Array, right: Array) -> Array:
    return np.einsum("ij,ij->i", left, right)
