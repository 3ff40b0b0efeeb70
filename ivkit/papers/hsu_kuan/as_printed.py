"""Conventions that serve only to match Hsu and Kuan's tables and formulas."""

import numpy as np

from ...core.arrays import Array
from . import objectives

STARTS = 3  # drawn from N(0, 1), which we infer: the text gives no distribution
TABLE_3_HALF_WIDTH = 0.5  # inferred; the text has X uniform on (-1, 1)
ITERATIONS = 400
GRADIENT_TOLERANCE = 1e-5
ARMIJO = 1e-4


def best_of_starts(polynomials: Array, starts: Array) -> Array:
    """The paper's search: BFGS from each row of `starts`, keeping the lowest end point."""
    each = np.repeat(polynomials, starts.shape[1], axis=0)
    return objectives.lowest(polynomials, bfgs(each, starts.ravel()).reshape(starts.shape))


def bfgs(polynomials: Array, starts: Array) -> Array:
    """A stand-in for GAUSS's OPTMUM: BFGS in one dimension, which is the secant method.

    The first Hessian is 1, so a steep objective throws the first step far, often into another
    basin. Steps backtrack along a parabola, and negative curvature is not learnt.
    """
    ends = starts.copy()
    rows: np.ndarray = np.arange(len(starts))
    slopes = objectives.slope(polynomials)
    x, hessian = starts, np.ones_like(starts)
    f, g = _at(polynomials, x), _at(slopes, x)
    moved = np.ones(len(starts), dtype=bool)
    for _ in range(ITERATIONS):
        steep = np.abs(g) * np.maximum(np.abs(x), 1) > GRADIENT_TOLERANCE * np.maximum(np.abs(f), 1)
        rows = rows[steep & moved]
        x, f, g, hessian = (a[steep & moved] for a in (x, f, g, hessian))
        if not rows.size:
            break
        new, f = _backtrack(polynomials[rows], x, f, g, -g / hessian)
        gradient, moved = _at(slopes[rows], new), new != x
        curvature = (gradient - g) / np.where(moved, new - x, 1)
        x, g, hessian = new, gradient, np.where(curvature > 0, curvature, hessian)
        ends[rows] = x
    return ends


def omega(phi: Array, resids: Array, derivative: Array) -> Array:
    """The estimate of Omega after Corollary 3.8 as printed, that is, without conjugates.

    `phi` holds the complex instruments for k = -K..K on its last axis.
    """
    gradient = (derivative[..., None] * phi).mean(axis=-2)
    return ((resids * (phi @ gradient[..., None])[..., 0]) ** 2).mean(axis=-1).real


def _backtrack(
    polynomials: Array, x: Array, f: Array, g: Array, step: Array
) -> tuple[Array, Array]:
    ends, values = x.copy(), f.copy()
    rows: np.ndarray = np.arange(len(x))
    for _ in range(60):
        trial, promised = _at(polynomials[rows], x + step), g * step
        good = trial <= f + ARMIJO * promised
        ends[rows[good]], values[rows[good]] = (x + step)[good], trial[good]
        if good.all():
            break
        rows = rows[~good]
        x, f, g, step, trial, promised = (a[~good] for a in (x, f, g, step, trial, promised))
        step = step * np.clip(-promised / (2 * (trial - f - promised)), 0.1, 0.5)
    return ends, values


def _at(polynomials: Array, x: Array) -> Array:
    return objectives.value(polynomials, x[:, None])[:, 0]
