"""A plug-in bandwidth for a regression whose coefficients vary with one variable."""

import numpy as np

from ...algebra.columns import BLOCK_CELLS
from ...core.arrays import Array

TRIM = 0.05  # the share of rows at each end that the rule, and the default grid, leave out
DEGREE = 4  # of the pilot's polynomials
EPANECHNIKOV = 15.0  # the integral of K^2 over the squared variance of K


def central_rows(z: Array) -> slice:
    """The rows of sorted `z` without its tails, or all if too few values would remain."""
    cut = int(TRIM * len(z))
    rows = slice(z.searchsorted(z[cut]), z.searchsorted(z[-1 - cut], "right"))
    return rows if np.count_nonzero(np.diff(z[rows])) >= DEGREE else slice(0, len(z))


def plug_in(z: Array, data: Array) -> float:
    """The half-width that minimises the asymptotic mean squared error of the fitted values.

    `z` is sorted, and `data` stacks k regressors R on y. A pilot regression with every coefficient
    g a quartic in z gives the error variance s^2 and the second derivatives, and then

        h^5 = 15 k s^2 range(z) / sum_i (R_i'g''(z_i))^2.

    Judging fitted values makes the rule the same whatever the regressors' units and origins. It is
    kept below the range of z, and wide enough for a window to hold three values of z and 4k rows.
    """
    rows, width = central_rows(z), len(data) - 1
    inner = z[rows]
    half = (inner[-1] - inner[0]) / 2
    degree = min(DEGREE, int(np.count_nonzero(np.diff(inner))))
    gram = _pilot_products((inner - inner[0]) / half - 1, data[:, rows], degree)
    lengths = np.sqrt(gram.diagonal()[:-1])
    lengths[lengths == 0] = 1
    scaled = gram[:-1, :-1] / np.outer(lengths, lengths)
    solution, _, rank, _ = np.linalg.lstsq(scaled, gram[:-1, -1] / lengths, rcond=1e-12)
    pilot = solution / lengths
    variance = max(gram[-1, -1] - pilot @ gram[:-1, -1], 0.0) / max(len(inner) - rank, 1)
    second = np.polynomial.polynomial.polyder(pilot.reshape(-1, width), 2).ravel()
    roughness = second @ gram[: len(second), : len(second)] @ second
    widest = float(z[-1] - z[0])
    if not roughness > 0:
        return widest
    best = half * (2 * EPANECHNIKOV * width * variance / roughness) ** 0.2
    return float(min(max(best, _narrowest(z, rows, 4 * width)), widest))


def _pilot_products(t: Array, data: Array, degree: int) -> Array:
    """The cross-products of (R, t R, ..., t^degree R, y)."""
    width = len(data) - 1
    size = (degree + 1) * width + 1
    gram, step = np.zeros((size, size)), max(BLOCK_CELLS // (8 * size), 4 * size)
    for start in range(0, len(t), step):
        rows = slice(start, start + step)
        block = np.empty((size, len(t[rows])))
        block[:width], block[-1] = data[:-1, rows], data[-1, rows]
        for j in range(width, size - 1, width):
            np.multiply(block[j - width : j], t[rows], out=block[j : j + width])
        gram += block @ block.T
    return gram


def _narrowest(z: Array, rows: slice, count: int) -> float:
    """A half-width at which the central rows' windows hold `count` rows and three values."""
    values = z[np.r_[True, z[1:] > z[:-1]]]
    reach = 0.0
    for ordered, needed in ((z, min(count, len(z))), (values, 3)):
        centres = z[rows][:: max(len(z) // 64, 1)]
        # Of the runs of `needed` neighbours that hold a centre, the one that reaches least far.
        starts = ordered.searchsorted(centres)[:, None] - np.arange(needed)
        starts = starts.clip(0, len(ordered) - needed)
        below = centres[:, None] - ordered[starts]
        above = ordered[starts + needed - 1] - centres[:, None]
        reach = max(reach, float(np.maximum(below, above).min(axis=1).max()))
    return 1.1 * reach
