"""The designs of Section 5. All fit y = theta^2 z + theta z^2 + e, with E[e | x] = 0.

A `shape` is the number of rows T, or (samples, T) for a batch of samples.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from ...core.arrays import Array
from ...core.errors import IVError
from ..batches import in_batches as in_batches

THETA = 1.25
Shape = int | tuple[int, int]


class Sample(NamedTuple):
    """The outcome, the regressor and the conditioning variable."""

    y: Array
    z: Array
    x: Array

    def residual(self, theta: Array) -> Array:
        """h(theta). For a batch, `theta` is a column with one row per sample."""
        return self.y - theta**2 * self.z - theta * self.z**2

    def derivative(self, theta: Array) -> Array:
        """dh / dtheta."""
        return -2 * theta * self.z - self.z**2

    def powers(self) -> Array:
        """The 3 x T coefficients of h on 1, theta and theta^2."""
        return np.stack([self.y, -(self.z**2), -self.z], axis=-2)


Design = Callable[[np.random.Generator, Shape], Sample]


def exogenous(rng: np.random.Generator, shape: Shape, x_mean: float = 1.0) -> Sample:
    """Section 5.1: z = x ~ N(x_mean, 1)."""
    x = rng.normal(x_mean, 1, shape)
    return _sample(x, x, rng.standard_normal(shape))


def endogenous(rng: np.random.Generator, shape: Shape, rho: float = 0.5) -> Sample:
    """Section 5.2: z = x + v, where v has correlation `rho` with e."""
    x = rng.standard_normal(shape)
    v, e = _errors(rng, shape, rho)
    return _sample(x + v, x, e)


def noisy(
    rng: np.random.Generator, shape: Shape, sigma2: float = 1.0, half_width: float = 1.0
) -> Sample:
    """Section 5.3: z = x is uniform within `half_width` of zero, and e has variance `sigma2`."""
    x = rng.uniform(-half_width, half_width, shape)
    return _sample(x, x, rng.normal(0, np.sqrt(sigma2), shape))


def multivariate(rng: np.random.Generator, shape: Shape, rho: float = 0.5, m: int = 2) -> Sample:
    """Ours, for Section 3.3: z = x_1 + x_2 + v. The last axis of x holds `m` >= 2 variables."""
    v, e = _errors(rng, shape, rho)
    x = rng.standard_normal((*v.shape, m))
    return _sample(x[..., 0] + x[..., 1] + v, x, e)


def population(x_mean: float = 0.0, v_variance: float = 0.0) -> tuple[Array, Array, Array]:
    """Quadrature nodes x ~ N(x_mean, 1), their weights, and E[powers | x] when z = x + v."""
    nodes, weights = hermegauss(120)
    x = nodes + x_mean
    square = x**2 + v_variance
    return x, weights / weights.sum(), np.stack([THETA**2 * x + THETA * square, -square, -x])


def _errors(rng: np.random.Generator, shape: Shape, rho: float) -> tuple[Array, Array]:
    if not abs(rho) <= 1:
        raise IVError(f"rho is a correlation, so it must lie between -1 and 1, not {rho!r}.")
    v = rng.standard_normal(shape)
    return v, rho * v + np.sqrt(1 - rho**2) * rng.standard_normal(shape)


def _sample(z: Array, x: Array, e: Array) -> Sample:
    return Sample(THETA**2 * z + THETA * z**2 + e, z, x)
