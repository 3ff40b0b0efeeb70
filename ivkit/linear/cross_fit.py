"""The sum over pairs in the cross-fit variance, whose weights are not of low rank."""

import numpy as np

from .._kernels.rows import sum_by_cell
from ..core.arrays import Array
from ..core.limits import check_cost
from .design import Design
from .hat import distinct_cells
from .leverage import divisor, leverage
from .low_rank import DENSE

BLOCK = 256  # rows and columns of one block of the projection
NEGLIGIBLE = 1e-5  # a bound on M_ij^2 / (M_ii M_jj) below which M_ij^2 is left out of a weight


class CrossFit:
    """The weights P_ij^2 / (M_ii M_jj + M_ij^2), where P projects on the partialled instruments.

    M is I - P, less the projection on the controls as well if `with_controls`.

    Attributes
    ----------
    instrument_leverage, control_leverage : the diagonals of the two projections, by row.
    """

    def __init__(self, sample: Design, *, with_controls: bool) -> None:
        projection = sample.projection
        first, self._cell = distinct_cells(sample)
        _check_cost(len(first), projection.rank, pairs=0)
        basis, k = projection.basis(first), projection.controls
        self._controls = np.ascontiguousarray(basis[:, : k if with_controls else 0])
        self._instruments = np.ascontiguousarray(basis[:, k:])
        of_controls, of_instruments = leverage(self._controls), leverage(self._instruments)
        self._left = divisor(of_controls + of_instruments)
        self.control_leverage = of_controls[self._cell]
        self.instrument_leverage = of_instruments[self._cell]

    def pair_sum(self, values: Array) -> Array:
        """Sum weight_ij v_i v_j' over the pairs of distinct rows of `values`."""
        sums = sum_by_cell(values, self._cell, len(self._left))
        all_pairs = _all_pairs(self._controls, self._instruments, self._left, sums)
        return all_pairs - self.own_sum(values)

    def own_sum(self, values: Array) -> Array:
        """The terms i = j, were they counted as two rows of one cell are."""
        both = self.control_leverage + self.instrument_leverage
        weights = self.instrument_leverage**2 / (self._left[self._cell] ** 2 + both**2)
        return np.asarray((values.T * weights) @ values)


def _all_pairs(controls: Array, instruments: Array, left: Array, sums: Array) -> Array:
    """Sum P_gh^2 / (M_gg M_hh + M_gh^2) sums[g] sums[h]' over all pairs of cells. `left` is M_gg.

    M_gh^2 / (M_gg M_hh) is at most the product of the two rows' odds, leverage / (1 - leverage).
    Without M_gh^2 a term is the inner product of a matrix of row g with one of row h. Blocks come
    in order of falling odds, so the blocks `far` enough from each for that are a growing tail.
    """
    odds = np.maximum(1 / left - 1, 0)
    order = np.argsort(-odds)
    blocks = [order[start : start + BLOCK] for start in range(0, len(order), BLOCK)]
    largest = odds[order[::BLOCK]]
    near = np.searchsorted(-largest, -NEGLIGIBLE / np.maximum(largest, NEGLIGIBLE**2))
    pairs = np.maximum(near - np.arange(len(near)), 0).sum() * BLOCK**2
    _check_cost(len(order), controls.shape[1] + instruments.shape[1], pairs)

    def matrices(g: np.ndarray) -> Array:
        q = instruments[g]
        return np.array([((q.T * column) @ q).ravel() for column in sums[g].T / left[g]])

    half, tail = np.zeros((sums.shape[1],) * 2), len(blocks)
    far = np.zeros((sums.shape[1], instruments.shape[1] ** 2))
    for count, g in enumerate(blocks):
        while tail > max(near[count], count):
            tail -= 1
            far += matrices(blocks[tail])
        if tail == count:
            half += far @ far.T / 2
            break
        if tail < len(blocks):
            half += matrices(g) @ far.T
        q, w = instruments[g], controls[g]
        for h in blocks[count:tail]:
            weights = q @ instruments[h].T
            denominator = w @ controls[h].T
            denominator += weights
            denominator *= denominator
            denominator += np.outer(left[g], left[h])
            weights *= weights
            weights /= denominator
            half += sums[g].T @ (weights @ sums[h]) / (2 if g is h else 1)
    return half + half.T


def _check_cost(rows: int, rank: int, pairs: int) -> None:
    check_cost(
        f"jackknife_ar on {rows:,} distinct rows of controls and instruments",
        seconds=(6 * rows * rank**2 + 2 * pairs * (rank + 30)) * 2 / DENSE,
        gigabytes=24e-9 * rows * rank,
    )
