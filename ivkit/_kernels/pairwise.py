"""Multiply a distance or Gaussian kernel matrix by a few columns, without storing it."""

import functools
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from ..core.threads import allowed
from . import _pairwise, is_compiled
from .rows import distinct_rows, sum_by_cell

PANEL = 8  # as in pairwise.h
BAND = 16  # panels in one call, after which Ctrl-C is noticed
THREADED_FROM = 1500  # rows
NODES = 16  # Chebyshev nodes per unit of x, which interpolate exp(-d^2 / 2) to 1e-16


class PairwiseKernel:
    """The n x n matrix of ``|x_i - x_j|``, or if `gaussian` of ``exp(-|x_i - x_j|^2 / 2)``.

    The diagonal is zero. Repeated rows of `x` are collapsed, and one column takes O(n log n).
    """

    def __init__(self, x: np.ndarray, gaussian: bool) -> None:
        self.gaussian = gaussian
        first, self.inverse = distinct_rows(x)
        self.points = x if len(first) == len(x) else x[first]

    def seconds(self, columns: int) -> float:
        """A rough cost of `times` on one core."""
        cells, q = self.points.shape
        if q == 1 and (not self.gaussian or self._boxes is not None):
            return 0.0
        unit = 7e-11 if is_compiled("_pairwise") else 4e-10
        return cells**2 / 2 * (6 + 10 * self.gaussian + q + 2 * columns) * unit

    def times(self, w: np.ndarray) -> np.ndarray:
        """The matrix times `w`, of shape (n, m)."""
        cells, q = self.points.shape
        sums = sum_by_cell(w, self.inverse, cells)
        if q == 1 and not self.gaussian:
            product = _sorted_distances(self.points[:, 0], sums)
        elif q == 1 and self._boxes is not None:
            product = _interpolated_gaussian(self.points[:, 0], sums, *self._boxes)
        else:
            product = all_pairs(self.points, sums, self.gaussian)
        if cells == len(w):
            return product
        # Other rows of the same cell are at distance zero, where the Gaussian kernel is one.
        return product[self.inverse] + (sums[self.inverse] - w if self.gaussian else 0)

    @functools.cached_property
    def _boxes(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The occupied unit intervals and each point's own, if they are few enough to pay."""
        if len(self.points) < THREADED_FROM:
            return None
        centres, box = np.unique(np.rint(self.points[:, 0]), return_inverse=True)
        return (centres, box) if 4 * NODES * len(centres) < len(self.points) else None


def all_pairs(
    x: np.ndarray,
    w: np.ndarray,
    gaussian: bool,
    threads: int | None = None,
    instruction_set: int = len(_pairwise.INSTRUCTION_SETS) - 1,
) -> np.ndarray:
    """Visit each pair once. Every thread adds its own bands into its own output."""
    rows, columns = w.shape
    if len(x) != rows or instruction_set >= len(_pairwise.INSTRUCTION_SETS):
        raise ValueError("x and w need the same rows, and the processor the instruction set.")
    if threads is None:
        threads = thread_count() if rows >= THREADED_FROM else 1
    packed_x, packed_w = _pack(x), _pack(w)
    panels = len(packed_x)
    stopped = False

    def work(thread: int) -> np.ndarray:
        out, scratch = _zeros(panels, columns), _zeros(4, columns)
        for band, first in enumerate(range(0, panels, BAND)):
            # Later bands are shorter, so they are dealt out back and forth.
            turn = band % (2 * threads)
            if min(turn, 2 * threads - 1 - turn) == thread and not stopped:
                span = first, min(first + BAND, panels)
                _pairwise.accumulate(
                    packed_x, packed_w, out, scratch, *span, gaussian, instruction_set
                )
        return out

    if threads == 1:
        total = work(0)
    else:
        with ThreadPoolExecutor(threads - 1) as pool:
            try:
                others = [pool.submit(work, thread) for thread in range(1, threads)]
                total = work(0)
                for other in others:
                    total += other.result()
            finally:
                stopped = True
    return total.transpose(0, 2, 1).reshape(-1, columns)[:rows]


def thread_count() -> int:
    """As many threads as BLAS has, so OMP_NUM_THREADS, threadpoolctl and joblib all apply."""
    return allowed([library.num_threads for library in _blas().lib_controllers])


@functools.cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def _zeros(panels: int, columns: int) -> np.ndarray:
    """An array of panels that starts on a cache line."""
    size = panels * columns * PANEL
    buffer = np.zeros(size + PANEL)
    start = -buffer.__array_interface__["data"][0] % 64 // 8
    return buffer[start : start + size].reshape(panels, columns, PANEL)


def _pack(matrix: np.ndarray) -> np.ndarray:
    """Lay rows out in panels. The padding has zero weight, so it adds nothing."""
    full, rest = divmod(len(matrix), PANEL)
    packed = _zeros(full + bool(rest), matrix.shape[1])
    packed[:full] = matrix[: full * PANEL].reshape(full, PANEL, matrix.shape[1]).transpose(0, 2, 1)
    if rest:
        packed[full, :, :rest] = matrix[full * PANEL :].T
    return packed


def _sorted_distances(x: np.ndarray, w: np.ndarray) -> np.ndarray:
    """Each step to the next point adds its length times the weight behind less that ahead."""
    order = np.argsort(x)
    x, w = x[order], w[order]
    behind = np.cumsum(w, axis=0)
    steps = np.empty_like(behind)
    steps[0] = (x - x[0]) @ w
    steps[1:] = np.diff(x)[:, None] * (2 * behind[:-1] - behind[-1])
    behind[order] = np.cumsum(steps, axis=0)
    return behind


def _interpolated_gaussian(
    x: np.ndarray, w: np.ndarray, centres: np.ndarray, box: np.ndarray
) -> np.ndarray:
    """Move the weights to a few nodes in each unit interval, multiply there, and interpolate."""
    nodes = chebyshev.chebpts1(NODES)
    to_nodes = np.linalg.inv(chebyshev.chebvander(nodes, NODES - 1))
    members = np.split(np.argsort(box, kind="stable"), np.cumsum(np.bincount(box))[:-1])

    def basis(b: int) -> np.ndarray:
        return chebyshev.chebvander(2 * (x[members[b]] - centres[b]), NODES - 1)

    boxes = range(len(centres))
    weights = np.concatenate([to_nodes.T @ (basis(b).T @ w[members[b]]) for b in boxes])
    points = (centres[:, None] + nodes / 2).reshape(-1, 1)
    values = (all_pairs(points, weights, True) + weights).reshape(len(centres), NODES, -1)
    out = -np.array(w, dtype=float)
    for b in boxes:
        out[members[b]] += basis(b) @ (to_nodes @ values[b])
    return out
