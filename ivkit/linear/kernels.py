"""The matrices A of the continuum estimators: kernels of the distances between rows of X.

With weights, a pair of rows counts by the product of theirs.
"""

from __future__ import annotations

import numpy as np

from .._kernels.pairwise import PairwiseKernel
from .._kernels.rows import sum_by_cell
from ..core.arrays import Array, Codes
from .conditioning import Conditioning
from .covariance import Covariance
from .design import Design
from .landmarks import Landmarks, distances
from .low_rank import LowRank
from .operator import Operator, members_of

SMALL_CLUSTER = 128  # rows, up to which a cluster's own distances are held at once


class GaussianKernel(Operator):
    """K_jk = exp(-|X_j - X_k|^2 / 2), with a zero diagonal. X has `points` distinct rows."""

    def __init__(self, sample: Design, X: Conditioning) -> None:
        self._X, self._root = X, _roots(sample)
        self._kernel = PairwiseKernel(X.values, gaussian=True)
        self.points = len(self._kernel.points)

    @classmethod
    def of(cls, sample: Design, X: Conditioning) -> GaussianKernel:
        """The design's own, made once."""
        return sample.shared(("Gaussian kernel", X), lambda: cls(sample, X))

    def times(self, values: Array) -> Array:
        v, cell = values * self._root, self._X.cell
        product = _times(self._kernel, cell, v)
        if cell is not None:  # other rows of the same cell are at distance zero
            product += sum_by_cell(v, cell, len(self._X.values))[cell] - v
        return product * self._root

    def seconds(self, columns: int) -> float:
        """A rough cost of `times` on one core."""
        return self._kernel.seconds(columns)

    def describe(self) -> str:
        """Its size and the cheaper way, for a refusal on grounds of cost."""
        size = f"{self.points:,} distinct rows of {self._X.values.shape[1]:,} variables"
        return f"{size}, unless you use wciv and pass landmarks=100,"


class DistanceKernel(Operator):
    """D_jk = -|X_j - X_k|, centred and with the effects taken out. It acts on centred columns.

    `ways` are the clusters, as in `Covariance`. The pairs of rows that share one are removed from
    the centred D. The distances are exact, or else approximated through some `landmarks`, which
    `seed` draws. `points` counts those, or the distinct rows of X.
    """

    def __init__(
        self,
        sample: Design,
        X: Conditioning,
        ways: list[tuple[int, Codes]],
        landmarks: int | None,
        seed: int,
    ) -> None:
        self._X, self._ways, self._root, self._effects = X, ways, _roots(sample), sample.effects
        self._distances: PairwiseKernel | Landmarks
        if landmarks is None:
            self._distances = PairwiseKernel(X.values, gaussian=False)
        else:
            self._distances = Landmarks(X.values, landmarks, seed, X.cell)
        self.points = len(self._distances.points)

    @classmethod
    def of(
        cls,
        sample: Design,
        X: Conditioning,
        covariance: Covariance,
        landmarks: int | None,
        seed: int,
    ) -> DistanceKernel:
        """The design's own, made once, with the clusters of `covariance` if it has any."""
        ways = covariance.ways if covariance.kind == "clustered" else []
        draw = None if landmarks is None else (landmarks, seed)
        key = "distance kernel", X, bool(ways), draw
        return sample.shared(key, lambda: cls(sample, X, ways, landmarks, seed))

    def times(self, values: Array) -> Array:
        v = values * self._root
        shares = self._root[:, 0] ** 2 / len(v)
        if self._ways:
            product = self._between_clusters(v, shares)
        else:
            product = -_times(self._distances, self._X.cell, v)
        product = (product - shares @ product) * self._root
        return self._effects.residualise(product) if self._effects else product

    def seconds(self, columns: int) -> float:
        """A rough cost of `times` on one core."""
        passes, overhead = 1.0, 0.0
        for _, codes in self._ways:
            sizes = np.bincount(codes)
            overhead += 4e-5 * (sizes > 1).sum()
            if isinstance(self._distances, Landmarks):
                passes += 3
            else:
                passes += (np.minimum(sizes / self.points, 1) ** 2).sum()
        return passes * self._distances.seconds(columns) + overhead

    def describe(self) -> str:
        """Its size and any cheaper way, for a refusal on grounds of cost."""
        variables = f"{self._X.values.shape[1]:,} variables"
        if isinstance(self._distances, Landmarks):
            return f"{self.points:,} landmarks of {variables}"
        return f"{self.points:,} distinct rows of {variables}, unless you pass landmarks=100,"

    def _between_clusters(self, v: Array, shares: Array) -> Array:
        """The product with `v`, up to a constant, less the pairs within clusters."""
        both = _times(self._distances, self._X.cell, np.column_stack([v, shares]))
        product, mean_distances = -both[:, :-1], both[:, -1:]
        # Centring adds to each pair the offsets of both its rows.
        offsets = mean_distances - shares @ mean_distances / 2
        for sign, codes in self._ways:
            product -= sign * (offsets * _others(v, codes) + _others(offsets * v, codes))
            product += sign * self._within_clusters(v, codes)
        return product

    def _within_clusters(self, v: Array, codes: Codes) -> Array:
        """Sum distance_jk v_k over the other rows k of each row j's cluster."""
        sums, cell = np.zeros_like(v), self._X.cell
        for rows in members_of(codes):
            if len(rows) < 2:
                continue
            points, place = rows if cell is None else cell[rows], None
            if len(rows) > SMALL_CLUSTER and len(np.unique(points)) < len(rows):
                points, place = np.unique(points, return_inverse=True)
            x = self._X.values[points]
            if isinstance(self._distances, Landmarks):
                sums[rows] = -LowRank(self._distances.features(x), cell=place).times(v[rows])
            elif len(rows) <= SMALL_CLUSTER:
                sums[rows] = distances(x, x) @ v[rows]
            else:
                sums[rows] = _times(PairwiseKernel(x, gaussian=False), place, v[rows])
        return sums


def _roots(sample: Design) -> Array:
    """The roots of the weights, as a column."""
    return np.ones((sample.rows, 1)) if sample.root is None else sample.root[:, None]


def _times(kernel: PairwiseKernel | Landmarks, cell: Codes | None, v: Array) -> Array:
    """The kernel times `v`, whose rows repeat the kernel's as `cell` says."""
    if cell is None:
        return kernel.times(v)
    return kernel.times(sum_by_cell(v, cell, cell.max() + 1))[cell]


def _others(values: Array, codes: Codes) -> Array:
    """The sum of `values` over the other rows of each row's cluster."""
    return np.column_stack([np.bincount(codes, column)[codes] for column in values.T]) - values
