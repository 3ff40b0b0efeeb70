"""The twin of `_window.pyx`. `_window.pyi` has the formulas."""

import numpy as np
from numpy import ndarray

from .rows import BLOCK_CELLS

POWERS = 5


def moments(
    z: ndarray,
    columns: ndarray,
    pairs: ndarray,
    points: ndarray,
    low: ndarray,
    high: ndarray,
    unit: float,
    out: ndarray,
) -> None:
    """Windows that share a row are summed outwards from it, so that nothing large cancels."""
    ends = np.minimum(
        low.searchsorted(high, "right"), points.searchsorted(points + 2 * unit, "right")
    )
    first = 0
    while first < len(points):
        last = ends[first] - 1
        group, rows = slice(first, last + 1), slice(low[first], high[last])
        centre, shared = (points[first] + points[last]) / 2, low[last] - low[first]
        powers = np.vander((z[rows] - centre) / unit, POWERS, increasing=True).T
        step = max(BLOCK_CELLS // (powers.size + 1), 1)
        for start in range(0, len(pairs), step):
            a, b = pairs[start : start + step].T
            terms = (columns[a, rows] * columns[b, rows])[:, None] * powers
            total = _leading_sums(terms[..., :shared][..., ::-1], low[last] - low[group])
            total += _leading_sums(terms[..., shared:], high[group] - low[last])
            offset = (centre - points[group]) / unit
            for j in range(1, POWERS):  # Pascal's triangle moves the centre to the point
                total[:, j:] += offset * total[:, j - 1 : -1]
            out[group, start : start + step] = total.transpose(2, 0, 1)
        first = last + 1


def sandwich(
    z: ndarray,
    columns: ndarray,
    y: ndarray,
    points: ndarray,
    low: ndarray,
    high: ndarray,
    unit: float,
    curvature: float,
    theta: ndarray,
    weights: ndarray,
    out: ndarray,
) -> None:
    """One window at a time."""
    for g, rows in enumerate(map(slice, low, high)):
        d = (z[rows] - points[g]) / unit
        design = np.concatenate([columns[:, rows], d * columns[:, rows]])
        terms = weights[g] @ design * ((y[rows] - theta[g] @ design) * (1 - curvature * d * d))
        out[g] += np.einsum("ji,ji->j", terms, terms)


def _leading_sums(terms: ndarray, counts: ndarray) -> ndarray:
    """The sums of the first `counts` terms along the last axis."""
    sums = np.zeros((*terms.shape[:-1], terms.shape[-1] + 1))
    np.cumsum(terms, axis=-1, out=sums[..., 1:])
    return sums[..., counts]
