"""The paper's limits worked out for its own design, and the decomposition behind its proofs.

Vectors of four hold the levels of (g0, g1) and then h times their slopes, as H Theta does.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...estimators.functional.curves import Curves
from .designs import CORRELATION, FIRST_STAGE, HALF_RANGE, Sample, truth

DENSITY = 1 / (2 * HALF_RANGE)  # of z1
Z_VARIANCE = HALF_RANGE**2 / 3
MU2, NU0, NU2 = 1 / 5, 3 / 5, 3 / 35  # integrals of u^2 K, K^2 and u^2 K^2 for Epanechnikov's K


def error_variance(s: float) -> float:
    """The variance of u + g1(s) v, the error of the second stage."""
    g1 = truth(s)[1]
    return float(1 + 2 * CORRELATION * g1 + g1**2)


def omega(s: float) -> Array:
    """The second moments of (1, C'z) given z1 = s."""
    mean = FIRST_STAGE[0] * s
    return np.array([[1, mean], [mean, mean**2 + Z_VARIANCE * FIRST_STAGE[1] ** 2]])


def limit_covariance(s: float) -> Array:
    """The covariance of the normal limit in Theorem 1 (i)."""
    kernel = np.diag([NU0, NU2 / MU2**2])
    return np.kron(kernel, np.linalg.inv(omega(s))) * error_variance(s) / DENSITY


def limit_draws(s: float, signal: float, seed: int, size: int = 40_000) -> Array:
    """Draws from the limit in Theorem 1 (ii), whose first stage is D = signal C + noise.

    `signal` is 1 for alpha = 1/2 and 0 beyond. Given D, the law is that of part (i) with D for C.
    """
    normal = np.random.default_rng(seed).standard_normal((3, 2, size))
    d1, d2 = signal * FIRST_STAGE[:, None] + normal[0] / np.sqrt(Z_VARIANCE)
    spread = np.sqrt(np.array([[NU0], [NU2 / MU2**2]]) * error_variance(s) / DENSITY)
    g1 = spread * normal[1] / (np.sqrt(Z_VARIANCE) * d2)
    g0 = spread * normal[2] - d1 * s * g1
    return np.column_stack([g0[0], g1[0], g0[1], g1[1]])


def weakness(nobs: int, alpha: float) -> Array:
    """The diagonal of I x H_c: the scale that makes the fitted regressor of order one."""
    return np.tile([1, nobs ** min(alpha, 0.5)], 2)


def scaled_errors(result: Curves, alpha: float) -> Array:
    """The left side of Theorem 1 for a fit with one bandwidth, one row per grid point."""
    points, nobs, bandwidth = (
        result.curves.index.to_numpy(),
        result.nobs,
        np.asarray(result.bandwidth),
    )
    bias = bandwidth**2 / 2 * MU2 * truth(points, 2) * [1, alpha < 0.5]
    levels = result.curves.to_numpy() - truth(points) - bias
    slopes = bandwidth * (result.slopes.to_numpy() - truth(points, 1))
    return np.sqrt(nobs * bandwidth) * np.hstack([levels, slopes]) / weakness(nobs, alpha)


class Terms(NamedTuple):
    """Equation (8): H(estimate - truth) = S^-1 (P + Q + R1 + R2)."""

    S: Array
    P: Array
    Q: Array
    R1: Array
    R2: Array


def epanechnikov(d: Array) -> Array:
    """The paper's kernel."""
    return 0.75 * np.maximum(1 - d**2, 0)


def decompose(
    sample: Sample,
    alpha: float,
    bandwidth: float,
    s: float,
    *,
    kernel: Callable[[Array], Array] = epanechnikov,
    regressor: Array | None = None,
) -> Terms:
    """Split the estimator's error at `s` into noise, curvature and first-stage error.

    The options make it another estimator: `kernel` weights the window, and `regressor` takes the
    place of the first stage's fitted values.
    """
    rows, fitted, design, weighted = _window(sample, bandwidth, s, kernel, regressor)
    z1, z2 = sample.z1[rows], sample.z2[rows]
    mean = len(sample.y) ** -alpha * (FIRST_STAGE[0] * z1 + FIRST_STAGE[1] * z2)
    g, level, slope = truth(z1), truth(s), truth(s, 1)
    bend = g - level - np.outer(z1 - s, slope)
    return Terms(
        S=weighted @ design.T,
        P=weighted @ (sample.y[rows] - g[:, 0] - g[:, 1] * mean),
        Q=weighted @ (bend[:, 0] + bend[:, 1] * mean),
        R1=weighted @ (mean - fitted) * level[1],
        R2=weighted @ ((mean - fitted) * (z1 - s)) * slope[1],
    )


def structural_std_error(sample: Sample, bandwidth: float, s: float) -> float:
    """A wrong standard error for g1(s), from residuals built on x as they are in 2SLS."""
    rows, _, design, weighted = _window(sample, bandwidth, s, epanechnikov, None)
    influence = np.linalg.solve(weighted @ design.T, weighted)
    x, d = sample.x[rows], design[2]
    residuals = sample.y[rows] - influence @ sample.y[rows] @ np.array([design[0], x, d, d * x])
    return float(np.linalg.norm(influence[1] * residuals))


def _window(
    sample: Sample,
    bandwidth: float,
    s: float,
    kernel: Callable[[Array], Array],
    regressor: Array | None,
) -> tuple[np.ndarray, Array, Array, Array]:
    """The rows near `s`, their fitted values, their regressors, and those times K_h / n."""
    rows = np.flatnonzero(np.abs(sample.z1 - s) < bandwidth)
    fitted = (sample.fitted() if regressor is None else regressor)[rows]
    d = (sample.z1[rows] - s) / bandwidth
    design = np.array([np.ones_like(d), fitted, d, d * fitted])
    return rows, fitted, design, design * kernel(d) / (bandwidth * len(sample.y))
