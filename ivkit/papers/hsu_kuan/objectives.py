"""The estimators of Section 5 for many samples at once, and their exact minima.

The residual is quadratic in theta, so every objective is a polynomial: a quartic, or for OPIV a
squared cubic. Coefficients run along the last axis, the constant first.
"""

import numpy as np

from ...core.arrays import Array
from .designs import Sample


def quartic(moments: Array) -> Array:
    """|(1, theta, theta^2) moments|^2 for `moments` of shape ... x 3 x r."""
    return from_gram(moments @ moments.swapaxes(-1, -2))


def from_gram(gram: Array) -> Array:
    """The polynomial u' gram u, where u = (1, theta, theta^2, ...)."""
    size = gram.shape[-1]
    out = np.zeros((*gram.shape[:-2], 2 * size - 1))
    for power in range(size):
        out[..., power : power + size] += gram[..., power, :]
    return out


def nls(sample: Sample) -> Array:
    """The mean squared residual."""
    return quartic(sample.powers()) / sample.y.shape[-1]


def opiv_moment(sample: Sample) -> Array:
    """The cubic mean of h (2 theta z + z^2), which is minus half the slope of `nls`."""
    return -slope(nls(sample)) / 2


def opiv(sample: Sample) -> Array:
    """The square of `opiv_moment`."""
    cubic = opiv_moment(sample)
    return from_gram(cubic[..., :, None] * cubic[..., None, :])


def dominguez_lobato(sample: Sample) -> Array:
    """Equation (5), for an x without ties."""
    ranked = np.take_along_axis(sample.powers(), sample.x.argsort()[..., None, :], axis=-1)
    return quartic(ranked.cumsum(axis=-1)) / sample.y.shape[-1] ** 3


def fourier(sample: Sample, columns: Array) -> Array:
    """Equations (10) and (11), given the instruments as real `columns`."""
    return quartic(sample.powers() @ columns / sample.y.shape[-1])


def efficient(
    sample: Sample, columns: Array, first: Array, cutoff: float = 1e-12
) -> tuple[Array, Array]:
    """Section 4's objective for a batch, weighted at the `first` estimates, and its rank."""
    nobs = sample.y.shape[-1]
    factor = np.linalg.qr(sample.residual(first[:, None])[..., None] * columns, mode="r")
    _, values, directions = np.linalg.svd(factor, full_matrices=False)
    kept = values**2 > cutoff * values[:, :1] ** 2
    moments = sample.powers() @ columns @ directions.swapaxes(-1, -2)
    scale = np.divide(nobs**-0.5, values, out=np.zeros_like(values), where=kept)
    return quartic(moments * scale[:, None, :]), kept.sum(axis=1)


def value(polynomial: Array, theta: Array) -> Array:
    """Each polynomial at its own row of points."""
    out = np.zeros(np.shape(theta))
    for power in reversed(range(polynomial.shape[-1])):
        out = out * theta + polynomial[..., power, None]
    return out


def slope(polynomial: Array) -> Array:
    """The derivative."""
    return polynomial[..., 1:] * np.arange(1, polynomial.shape[-1])


def real_roots(cubic: Array) -> Array:
    """Three roots in rising order; the only real root is repeated if the others are complex."""
    companion = np.zeros((*cubic.shape[:-1], 3, 3))
    companion[..., 1, 0] = companion[..., 2, 1] = 1
    companion[..., 2] = -cubic[..., :3] / cubic[..., 3:]
    roots = np.linalg.eigvals(companion)
    surely_real = np.take_along_axis(roots, np.abs(roots.imag).argmin(axis=-1)[..., None], axis=-1)
    return np.sort(np.where(roots.imag == 0, roots, surely_real).real, axis=-1)


def lowest(polynomial: Array, points: Array) -> Array:
    """The best of each row of `points`."""
    best = value(polynomial, points).argmin(axis=-1)
    return np.take_along_axis(points, best[..., None], axis=-1)[..., 0]


def global_minimum(polynomial: Array) -> Array:
    """The exact minimiser of each quartic."""
    return lowest(polynomial, real_roots(slope(polynomial)))


def downhill(polynomial: Array, start: Array) -> Array:
    """The minimum of each quartic in whose basin its `start` lies."""
    left, ridge, right = np.moveaxis(real_roots(slope(polynomial)), -1, 0)
    return np.where(start < ridge, left, right)
