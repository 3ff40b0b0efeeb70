"""Distances between all pairs of rows, approximated by the distances to a few of them."""

import numpy as np

from ..algebra.columns import BLOCK_CELLS
from ..core.arrays import Array
from ..core.limits import check_cost

NULL = 1e-12  # an eigenvalue this small against the largest counts as zero


class Landmarks:
    """Features F for which -FF' is the matrix of distances, up to centring (Nystrom's method).

    With D the distances among the landmarks, J their centring and -JDJ = V L V', the features are
    F = -dist(x, landmarks) V L^(-1/2). They are exact if each of the `distinct` rows of the centred
    `x` is a landmark. For one seed, a larger `count` keeps the landmarks of a smaller.
    """

    def __init__(self, x: Array, count: int, seed: int) -> None:
        # Sorted by distance from the centre, the draw ignores the order of rows and of columns.
        squares, mixture = np.einsum("ij,ij->i", x, x), x @ np.cos(np.arange(x.shape[1]) ** 2.0)
        keys = (np.sqrt(squares) + 1j * mixture) / np.sqrt(squares.mean())
        first = np.unique(keys.round(9), return_index=True)[1]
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


def distances(rows: Array, others: Array) -> Array:
    """The Euclidean distance of each of `rows` to each of `others`."""
    from scipy.spatial.distance import cdist  # slow to import, and most fits never need it

    return np.asarray(cdist(rows, others))
