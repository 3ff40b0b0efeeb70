"""The twin of `_pairwise.pyx`: the same bands of pairs, a block at a time."""

import numpy as np
from scipy.spatial.distance import cdist

INSTRUCTION_SETS = ("numpy",)
BLOCK = 512  # later rows that meet a band at once, so that their distances stay in the cache


def accumulate(
    x: np.ndarray,
    w: np.ndarray,
    out: np.ndarray,
    scratch: np.ndarray,
    first: int,
    last: int,
    gaussian: bool,
    instruction_set: int,
) -> None:
    """Add the pairs whose earlier row lies in panels [first, last)."""
    panel = x.shape[2]
    points, weights = (a[first:].transpose(0, 2, 1).reshape(-1, a.shape[1]) for a in (x, w))
    band, sums = (last - first) * panel, np.zeros(weights.shape)
    for start in range(0, len(points), BLOCK):
        later = slice(start, start + BLOCK)
        values = cdist(points[:band], points[later], "sqeuclidean" if gaussian else "euclidean")
        if gaussian:
            np.exp(np.multiply(values, -0.5, out=values), out=values)
        if start < band:
            values = np.triu(values, 1 - start)
        sums[:band] += values @ weights[later]
        sums[later] += values.T @ weights[:band]
    out[first:] += sums.reshape(-1, panel, w.shape[1]).transpose(0, 2, 1)
