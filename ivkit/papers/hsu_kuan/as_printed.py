"""Conventions that serve only to match Hsu and Kuan's tables and formulas."""

import numpy as np

from ...core.arrays import Array
from . import objectives

STARTS = 3  # drawn from N(0, 1), which we infer: the text gives no distribution
TABLE_3_HALF_WIDTH = 0.5  # inferred; the text has X uniform on (-1, 1)
STARTS_CHOICE = "starting values from N(0, 1), and our own BFGS"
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
    levels, slopes = polynomials.T.copy(), objectives.slope(polynomials).T.copy()
    x, hessian = starts, np.ones_like(starts)
    f, g = _at(levels, x), _at(slopes, x)
    moved = np.ones(len(starts), dtype=bool)
    for _ in range(ITERATIONS):
        steep = np.abs(g) * np.maximum(np.abs(x), 1) > GRADIENT_TOLERANCE * np.maximum(np.abs(f), 1)
        going = (steep & moved).nonzero()[0]
        if not going.size:
            break
        if going.size < rows.size:
            rows, x, f, g, hessian = rows[going], x[going], f[going], g[going], hessian[going]
            levels, slopes = levels.take(going, axis=1), slopes.take(going, axis=1)
        new, f = _backtrack(levels, x, f, g, -g / hessian)
        gradient, moved = _at(slopes, new), new != x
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


def _backtrack(levels: Array, x: Array, f: Array, g: Array, step: Array) -> tuple[Array, Array]:
    """Shorten each step until it lowers the objective enough, or is lost in rounding."""
    ends, values = x.copy(), f.copy()
    rows: np.ndarray = np.arange(len(x))
    for _ in range(60):
        new, promised = x + step, g * step
        trial = _at(levels, new)
        good = trial <= f + ARMIJO * promised
        ends[rows], values[rows] = np.where(good, new, x), np.where(good, trial, f)
        again = (~good & (new != x)).nonzero()[0]
        if not again.size:
            break
        rows, x, f, g, promised = rows[again], x[again], f[again], g[again], promised[again]
        shorter = -promised / (2 * (trial[again] - f - promised))
        step, levels = step[again] * shorter.clip(0.1, 0.5), levels.take(again, axis=1)
    return ends, values


def _at(coefficients: Array, x: Array) -> Array:
    """Horner's rule, with a column of `coefficients` for each x."""
    out = coefficients[-1].copy()
    for row in coefficients[-2::-1]:
        out *= x
        out += row
    return out
