"""Objectives h'Wh / n^2 as sums of squares, without the n x n matrix W.

Arrays of values are n x p x c: rows, equations, and c columns such as h and its derivatives.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from ...algebra.columns import BLOCK_CELLS
from ...core.arrays import Array
from ...core.limits import check_cost
from .sampling import Sampling


class Weight(ABC):
    """A positive semidefinite W, summed over the equations."""

    @abstractmethod
    def project(self, values: Array) -> Array:
        """Return R with R'R = values' W values / n^2. Its first column needs only theirs."""

    @abstractmethod
    def influence(self, derivative: Array, inverse: Array) -> Array:
        """Return W D (D'WD)^-1, given the pseudo-inverse of ``project(D)``."""


class LowRank(Weight):
    """W = ZZ' for a few columns Z. A `rotation` recombines the moments h x Z across equations."""

    def __init__(self, columns: Array, rotation: Array | None = None) -> None:
        self.columns, self.rotation = columns, rotation

    def project(self, values: Array) -> Array:
        n = len(values)
        moments = (self.columns.T @ values.reshape(n, -1)).reshape(-1, values.shape[2]) / n
        return moments if self.rotation is None else self.rotation @ moments

    def influence(self, derivative: Array, inverse: Array) -> Array:
        loadings = inverse.T if self.rotation is None else (inverse @ self.rotation).T
        lifted = self.columns @ loadings.reshape(self.columns.shape[1], -1)
        return lifted.reshape(derivative.shape) / len(derivative)


class Indicators(Weight):
    """W = BB' / n with B[t, k] = 1(x_t <= x_k in every coordinate).

    With `shares`, the row k counts that many times among the cut-offs.
    """

    def __init__(self, x: Array, shares: Array | None = None) -> None:
        self.x = x
        self._roots = 1.0 if shares is None else np.sqrt(shares)[:, None]
        if x.shape[1] == 1:
            self._order = np.argsort(x[:, 0])
            ranked = x[self._order, 0]
            self._last = np.searchsorted(ranked, x[:, 0], "right") - 1
            self._first = np.searchsorted(ranked, x[:, 0], "left")

    def project(self, values: Array) -> Array:
        n = len(values)
        flat = values.reshape(n, -1)
        if self.x.shape[1] == 1:
            sums = flat[self._order].cumsum(axis=0)[self._last]
        else:
            sums = np.concatenate([self._below(rows) @ flat for rows in row_blocks(n, n)])
        return (sums * self._roots).reshape(-1, values.shape[2]) / n**1.5

    def influence(self, derivative: Array, inverse: Array) -> Array:
        n = len(derivative)
        flat = inverse.T.reshape(n, -1) * self._roots
        if self.x.shape[1] == 1:
            sums = flat[self._order[::-1]].cumsum(axis=0)[::-1][self._first]
        else:
            sums = np.asarray(sum(self._below(rows).T @ flat[rows] for rows in row_blocks(n, n)))
        return np.reshape(sums, derivative.shape) / n**1.5

    def _below(self, rows: slice) -> Array:
        return self._whole if rows == slice(0, len(self.x)) else self._compare(rows)

    @cached_property
    def _whole(self) -> Array:
        return self._compare(slice(None))

    def _compare(self, rows: slice) -> Array:
        below = np.ones((len(self.x[rows]), len(self.x)), dtype=bool)
        for column in np.ascontiguousarray(self.x.T):
            below &= column <= column[rows, None]
        return below.astype(float)


class Product(Weight):
    """Any W, from a function that multiplies a matrix by it."""

    def __init__(self, times: Callable[[Array], Array]) -> None:
        self._times = times

    def project(self, values: Array) -> Array:
        width = values.shape[2]
        gram = values.reshape(-1, width).T @ self._apply(values).reshape(-1, width)
        if not np.isfinite(gram).all():
            return np.full_like(gram, np.inf)
        factor, floor = np.zeros_like(gram), 1e-15 * np.abs(gram.diagonal())
        for j in range(width):  # Cholesky, leaving a zero row where a column adds nothing
            row = gram[j, j:] - factor[:j, j] @ factor[:j, j:]
            if row[0] > floor[j]:
                factor[j, j:] = row / np.sqrt(row[0])
        return factor

    def influence(self, derivative: Array, inverse: Array) -> Array:
        return self._apply(derivative) @ (inverse @ inverse.T)

    def _apply(self, values: Array) -> Array:
        n = len(values)
        return self._times(values.reshape(n, -1)).reshape(values.shape) / n**2


class Reweighted(Weight):
    """SWS for a diagonal S of the rows' `shares`, so that every mean is a weighted one."""

    def __init__(self, weight: Weight, shares: Array) -> None:
        self._weight, self._shares = weight, shares[:, None, None]

    def project(self, values: Array) -> Array:
        return self._weight.project(self._shares * values)

    def influence(self, derivative: Array, inverse: Array) -> Array:
        return self._shares * self._weight.influence(self._shares * derivative, inverse)


def reweighted(weight: Weight, shares: Array | None) -> Weight:
    """The `weight` for rows with those `shares`, if they have any."""
    return weight if shares is None else Reweighted(weight, shares)


def row_blocks(rows: int, width: int) -> Iterator[slice]:
    """Slices that cut a `rows` x `width` array into blocks of a few megabytes."""
    step = max(BLOCK_CELLS // width, 1)
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


def whiten(columns: Array, resids: Array, cutoff: float, sampling: Sampling) -> Array:
    """Rows C such that C'C inverts V, n times the variance of the mean of Z x h, where it can.

    A direction is kept if its eigenvalue exceeds `cutoff` times the largest. V itself is never
    formed, since squaring would drown the small ones. Equations are first put on one scale.
    """
    n, p = resids.shape
    spread = np.sqrt(sampling.weighted(resids**2).mean(axis=0))
    scaled, width = sampling.weighted(resids / spread), columns.shape[1] * p
    check_cost(f"The efficient step with {width:,} moments", gigabytes=24e-9 * n * width)
    sums = sampling.independent_sums((columns[:, :, None] * scaled[:, None, :]).reshape(n, width))
    factor = np.empty((0, width))
    for rows in row_blocks(len(sums), min(width, 128)):
        factor = np.asarray(np.linalg.qr(np.concatenate([factor, sums[rows]]), mode="r"))
    _, values, directions = np.linalg.svd(factor / np.sqrt(n), full_matrices=False)
    kept = values**2 > cutoff * values[0] ** 2
    return directions[kept] / values[kept, None] / np.tile(spread, columns.shape[1])
