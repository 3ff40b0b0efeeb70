"""Distances between all pairs of rows, approximated by the distances to a few of them."""

import numpy as np

from ..algebra.columns import BLOCK_CELLS
from ..core.arrays import Array, Codes
from ..core.limits import check_cost

DIGITS = 9  # in which two distances must agree to count as one
NULL = 1e-12  # an eigenvalue this small against the largest counts as zero


class Landmarks:
    """Features F for which -FF' is the matrix of distances, up to centring (Nystrom's method).

    With D the distances among the landmarks, J their centring and -JDJ = V L V', the features are
    F = -dist(x, landmarks) V L^(-1/2). They are exact if each of the `distinct` rows of the centred
    `x` is a landmark. For one seed, a larger `count` keeps the landmarks of a smaller. If the rows
    of `x` are distinct already, `cell` says which of them each row of the data is.
    """

    def __init__(self, x: Array, count: int, seed: int, cell: Codes | None = None) -> None:
        first = _in_order(x, np.arange(len(x)) if cell is None else cell)
        self.x, self.distinct, m = x, len(first), min(count, len(first))
        check_cost(f"A basis of {m:,} landmarks", seconds=m**3 / 3e9, gigabytes=48e-9 * m**2)
        self.points = x[first[np.random.default_rng(seed).permutation(len(first))[:m]]]
        among = distances(self.points, self.points)
        means = among.mean(axis=0)
        values, vectors = np.linalg.eigh(means + means[:, None] - means.mean() - among)
        kept = values > NULL * values[-1]
        self._weights = (vectors.mean(axis=0) - vectors)[:, kept] / np.sqrt(values[kept])

    def features(self, x: Array) -> Array:
        """The rows of F at some points."""
        return distances(x, self.points) @ self._weights

    def seconds(self, columns: int) -> float:
        """A rough cost of `times` on one core."""
        return len(self.x) * len(self.points) * (5 + self.x.shape[1] + columns / 5) * 1.5e-9

    def times(self, w: Array) -> Array:
        """Return -FF'w, a block of rows at a time."""
        x, step = self.x, max(BLOCK_CELLS // len(self.points), 1)
        blocks = [slice(start, start + step) for start in range(0, len(x), step)]
        sums = sum(distances(x[rows], self.points).T @ w[rows] for rows in blocks)
        sums = -self._weights @ (self._weights.T @ sums)
        return np.concatenate([distances(x[rows], self.points) @ sums for rows in blocks])


def _in_order(x: Array, cell: Codes) -> Codes:
    """The distinct rows of `x`, in an order that ignores the order and signs of its columns.

    So it ignores the names of a category's levels. Rows go by their distance from the centre, and
    then by a mixture of the columns that weighs each by the rows that it is large in. Only a
    symmetry, as between two judges alike in all of `x`, leaves a tie. Then the earlier row wins.
    """
    squares = np.einsum("ij,ij->i", x, x)
    scale = np.sqrt(squares.mean())
    radius = np.sqrt(squares) / scale
    generic = x @ np.cos(np.arange(x.shape[1]) ** 2.0) / scale  # which tells all rows apart
    keys = (radius + 1j * generic).round(DIGITS)
    _, first, counts = np.unique(keys[cell], return_index=True, return_counts=True)
    distinct = cell[first]
    if np.diff(keys.real[distinct]).all():
        return distinct
    points, company = x[distinct] / scale, radius[distinct]
    for _ in range(2):
        company = company + points @ (np.cos(counts + 7 * company) @ points) / len(points)
    return distinct[np.lexsort([first, company.round(DIGITS), keys.real[distinct]])]


def distances(rows: Array, others: Array) -> Array:
    """The Euclidean distance of each of `rows` to each of `others`."""
    from scipy.spatial.distance import cdist  # slow to import, and most fits never need it

    return np.asarray(cdist(rows, others))
