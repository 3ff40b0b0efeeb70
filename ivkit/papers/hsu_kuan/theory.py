"""The objects of Sections 3 and 4, for batches of samples and for the population.

The population is that of Section 5.2, and x is mapped by the logistic without standardising.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ...core.arrays import Array
from ...estimators.conditional.fourier_basis import Generator, exponential_instruments, scalar_basis
from . import objectives
from .designs import THETA, Sample, population

Basis = Callable[[Array], Array]
BATCH = 50


class Fit(NamedTuple):
    """For each sample: the estimate less the truth, its sandwich standard error, and M-hat."""

    error: Array
    std_error: Array
    curvature: Array


class Limit(NamedTuple):
    """The slopes of the population coefficients at the truth, M, and sqrt(Omega) / M."""

    gradient: Array
    curvature: float
    sd: float


def basis(order: float, generator: Generator | None = None) -> Basis:
    """The instruments as real columns, as a function of one raw conditioning variable."""
    columns = scalar_basis(order, generator)
    return lambda x: columns(expit(x))


def product_basis(order: int) -> Basis:
    """All (2K + 1)^2 exponential instruments of two raw conditioning variables."""

    def columns(x: Array) -> Array:
        first, second = (exponential_instruments(expit(x[..., j]), order) for j in (0, 1))
        return (first[..., :, None] * second[..., None, :]).reshape(*x.shape[:-1], -1)

    return columns


def phi(x: Array, order: int) -> Array:
    """The complex exponential instruments for k = -K..K, on a new last axis; x is not zero."""
    k, x = np.arange(-order, order + 1), x[..., None]
    return (-1.0) ** k * 2 * np.sinh(np.pi * x) / (x - 1j * k)


def phi_of(generator: Generator, x: Array, order: int) -> Array:
    """The complex instruments (12) of any G at one point x, with an axis for each k_i."""
    nodes, weights = (np.pi * part for part in np.polynomial.legendre.leggauss(2 * order + 30))
    waves = weights[:, None] * np.exp(-1j * np.outer(nodes, np.arange(-order, order + 1)))
    index = nodes
    for coordinate in np.atleast_1d(x):
        index = np.add.outer(index, coordinate * nodes)
    values = generator(index)
    for _ in range(index.ndim):
        values = np.tensordot(values, waves, axes=(0, 0))
    return np.asarray(values)


def envelope(instruments: Array, power: float = 1.0) -> float:
    """The largest |phi_k| prod_i c(k_i)^power, which Lemmas 3.1 and 3.9 bound for power 1."""
    order = len(instruments) // 2
    c = np.maximum(np.abs(np.arange(-order, order + 1)), 1) ** power
    return float((np.abs(instruments) * math.prod(np.ix_(*[c] * instruments.ndim))).max())


def coefficients(columns: Basis) -> Array:
    """The population's C_k(theta), as 3 x r coefficients on 1, theta and theta^2."""
    x, weights, powers = population(v_variance=1)
    return (powers * weights) @ columns(x)


def limit(columns: Basis) -> Limit:
    """The limits in Lemma 3.5 and Theorem 3.7. The errors have unit variance given x."""
    x, weights, _ = population(v_variance=1)
    gradient = np.array([0, 1, 2 * THETA]) @ coefficients(columns)
    curvature = float(gradient @ gradient)
    return Limit(gradient, curvature, math.sqrt(weights @ (columns(x) @ gradient) ** 2) / curvature)


def fit(sample: Sample, columns: Array) -> Fit:
    """`ivkit.fourier` at its global minimum, for a batch of samples."""
    nobs = sample.y.shape[-1]
    theta = objectives.global_minimum(objectives.fourier(sample, columns))[:, None]
    gradient = sample.derivative(theta)[:, None, :] @ columns / nobs
    curvature = (gradient**2).sum(axis=(1, 2))
    scores = sample.residual(theta) * (columns @ gradient.swapaxes(1, 2))[..., 0]
    return Fit(theta[:, 0] - THETA, np.linalg.norm(scores, axis=1) / curvature / nobs, curvature)


def second_step(
    sample: Sample, columns: Array, first: Array, cutoff: float = 1e-12
) -> tuple[Array, Array, Array]:
    """The efficient step from the `first` estimates: its errors, J statistics and ranks."""
    polynomials, rank = objectives.efficient(sample, columns, first, cutoff)
    theta = objectives.downhill(polynomials, first)
    statistic = sample.y.shape[-1] * objectives.value(polynomials, theta[:, None])[:, 0]
    return theta - THETA, statistic, rank


def rms(values: Array) -> float:
    """The root mean square."""
    return float(np.sqrt(np.mean(np.square(values))))
