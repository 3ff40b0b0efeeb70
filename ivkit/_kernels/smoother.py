"""Local linear regression with Epanechnikov's kernel, in time linear in rows plus points."""

import functools

import numpy as np

from . import _window
from .rows import BLOCK_CELLS

# The least eigenvalue of a window's cross-products, each column scaled by its own length there.
SINGULAR = 1e-11
# Rows this close to a window's edge, in bandwidths, have a weight that is only rounding.
EDGE = 1e-9


def sort_with_order(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sorted `z`, and the positions it came from, several times faster than `numpy.argsort`.

    Non-negative floats order as their bits do. Each row's number replaces the lowest bits, a plain
    sort carries it along, and the rare rows that only those bits told apart are then put right.
    """
    mask = (1 << len(z).bit_length()) - 1
    order = (z - z.min()).view(np.int64)
    order &= np.iinfo(np.int64).max - mask  # also clears the sign of a negative zero
    order |= np.arange(len(z))
    order.sort()
    order &= mask
    ordered = z.take(order, mode="clip")
    if (ordered[1:] < ordered[:-1]).any():
        repair = np.argsort(ordered, kind="stable")
        return ordered[repair], order[repair]
    return ordered, order


class Windows:
    """The rows of sorted `z` within `bandwidth` of each of the sorted `points`.

    A row's distance is d = (z - point) / unit and its weight 1 - curvature d^2. The unit is the
    bandwidth, or the range of z if that is less, so d is of order one however wide the window.
    """

    def __init__(self, z: np.ndarray, points: np.ndarray, bandwidth: float) -> None:
        self.z, self.points = np.ascontiguousarray(z), points
        self.unit = min(bandwidth, z[-1] - z[0]) or bandwidth
        self.curvature = (self.unit / bandwidth) ** 2
        self.low = self.z.searchsorted(points - bandwidth * (1 - EDGE), "right")
        self.high = np.maximum(self.z.searchsorted(points + bandwidth * (1 - EDGE)), self.low)

    def sums(
        self, columns: np.ndarray, pairs: np.ndarray, part: slice = slice(None)
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each point and pair of columns, sum their product times w d^(0, 1, 2), and alone."""
        points, low, high = self.points[part], self.low[part], self.high[part]
        raw = np.empty((len(points), len(pairs), 5))
        columns = np.ascontiguousarray(columns)
        _window.moments(self.z, columns, pairs, points, low, high, self.unit, raw)
        return raw[..., :3] - self.curvature * raw[..., 2:], raw[..., 0]


class LocalLinear(Windows):
    """At each point, the weighted least squares of y on P = (R, d R). `data` stacks R on y.

    Attributes
    ----------
    theta : the coefficients, of shape (points, 2k): levels, then slopes times `unit`.
    inverse : the inverses of P'WP. Both are NaN at the points marked `singular`.
    """

    def __init__(
        self, z: np.ndarray, data: np.ndarray, points: np.ndarray, bandwidth: float
    ) -> None:
        super().__init__(z, points, bandwidth)
        self.data = np.ascontiguousarray(data)
        size = 2 * (len(data) - 1)
        self.theta = np.empty((len(points), size))
        self.inverse = np.empty((len(points), size, size))
        step = max(BLOCK_CELLS // size**2, 256)
        for start in range(0, len(points), step):
            self._solve(slice(start, start + step))
        self.singular = np.isnan(self.theta[:, 0])

    def std_errors(self, combinations: np.ndarray) -> np.ndarray:
        """Sandwich errors of `combinations` @ levels, from each window's own residuals."""
        size = self.theta.shape[1]
        weights = np.ascontiguousarray(combinations @ self.inverse[:, : size // 2])
        variances = np.zeros(weights.shape[:2])
        window = (self.points, self.low, self.high, self.unit, self.curvature)
        _window.sandwich(
            self.z, self.data[:-1], self.data[-1], *window, self.theta, weights, variances
        )
        variances[self.high - self.low <= size] = np.nan  # an exact fit says nothing about noise
        return np.sqrt(variances)

    def influence(self, point: int) -> np.ndarray:
        """The weights, of shape (k, rows in the window), that give one point's levels from y."""
        rows = slice(self.low[point], self.high[point])
        d, regressors = (self.z[rows] - self.points[point]) / self.unit, self.data[:-1, rows]
        design = np.concatenate([regressors, d * regressors]) * (1 - self.curvature * d**2)
        return np.asarray(self.inverse[point, : len(regressors)] @ design)

    def _solve(self, part: slice) -> None:
        pairs, pair, power = _layout(len(self.data) - 1)
        weighted, plain = self.sums(self.data, pairs, part)
        system = weighted[:, pair, power]
        lengths = np.sqrt(plain[:, pair.diagonal()])
        lengths[lengths == 0] = 1
        scale = lengths[:, :, None] * lengths[:, None, :]
        gram = system[..., :-1] / scale
        # The diagonal is at most about one, so a sizeable determinant already proves full rank.
        singular = self.high[part] - self.low[part] < len(pair)
        doubtful = ~singular & ~(np.linalg.det(gram) > 10 * SINGULAR)
        if doubtful.any():
            singular[doubtful] = np.linalg.eigvalsh(gram[doubtful])[:, 0] <= SINGULAR
        gram[singular] = np.eye(len(pair))
        inverse = np.linalg.inv(gram) / scale
        inverse[singular] = np.nan
        self.inverse[part] = inverse
        self.theta[part] = np.einsum("gij,gj->gi", inverse, system[..., -1])


@functools.cache
def _layout(width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pairs of columns to sum, and for each entry of P'W[P, y] its pair and power of d."""
    pairs = np.column_stack(np.triu_indices(width + 1))[:-1]
    position = np.zeros((width + 1, width + 1), np.intp)
    position[pairs[:, 0], pairs[:, 1]] = position[pairs[:, 1], pairs[:, 0]] = range(len(pairs))
    column, degree = np.r_[:width, : width + 1], np.repeat([0, 1, 0], [width, width, 1])
    return pairs, position[np.ix_(column[:-1], column)], degree[:-1, None] + degree
