"""The second stage of Cai and Li's estimator, with one bandwidth or two."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._kernels.smoother import LocalLinear, Windows
from ...core.arrays import Array
from ...core.limits import check_cost
from .bandwidth import plug_in


class Window(NamedTuple):
    """The sorted `rows` that give one curve's value at one point, as ``weights @ y``.

    With them come their `residuals`, and the `coefficients` at each row, of shape (k, rows).
    """

    rows: slice
    weights: Array
    residuals: Array
    coefficients: Array


class OneBandwidth:
    """Equation (6): a local linear regression of y on (1, controls, fitted endog).

    `z` and `points` are sorted. `data` stacks the regressors on y, less their `means`, which
    `restore` puts back into the intercept. All are times the root of the weights.
    """

    def __init__(
        self, z: Array, data: Array, means: Array, points: Array, bandwidth: float
    ) -> None:
        self.local = LocalLinear(z, data, points, bandwidth)
        self.restore = np.eye(len(data) - 1)
        self.restore[0] -= means[:-1]
        levels, slopes = np.hsplit(self.local.theta, 2)
        self.levels = levels @ self.restore.T
        self.levels[:, 0] += means[-1]
        self.slopes = slopes @ self.restore.T / self.local.unit

    def std_errors(self) -> Array:
        """The sample form of Corollary 3."""
        rows = int((self.local.high - self.local.low).sum())
        seconds = 1e-9 * rows * len(self.restore) ** 2
        check_cost(f"Standard errors at {len(self.levels):,} grid points", seconds=seconds)
        return self.local.std_errors(self.restore)

    def window(self, point: int, curve: int) -> Window | None:
        """One estimate as a sum over rows, or None if its window leaves no residuals."""
        local = self.local
        rows = slice(local.low[point], local.high[point])
        if local.singular[point] or rows.stop - rows.start <= 2 * len(self.restore):
            return None
        levels, slopes = local.theta[point].reshape(2, -1, 1)
        coefficients = levels + slopes * (local.z[rows] - local.points[point]) / local.unit
        residuals = local.data[-1, rows] - (coefficients * local.data[:-1, rows]).sum(axis=0)
        return Window(rows, self.restore[curve] @ local.influence(point), residuals, coefficients)


class TwoBandwidths:
    """Remark 3: take the exogenous part out of y, then smooth the last `count` curves again.

    `first` is the fit of all curves with the first bandwidth. A `second` of None is chosen by
    `plug_in`. Rows whose own window is singular have no partial residual; `lost` counts them.
    """

    def __init__(
        self, first: OneBandwidth, means: Array, count: int, bandwidths: tuple[float, float | None]
    ) -> None:
        z, data, points = first.local.z, first.local.data, first.local.points
        self._first, self._count, self._pilot_bandwidth = first, count, bandwidths[0]
        new = np.r_[True, z[1:] > z[:-1]]
        self._value = np.cumsum(new) - 1
        check_smoothing(len(z), int(new.sum()), len(data) - 1)
        self._pilot = LocalLinear(z, data, z[new], bandwidths[0])
        levels = self._pilot.theta[self._value, : len(data) - 1].T
        self._coefficients = levels
        self._residuals = data[-1] - (levels * data[:-1]).sum(axis=0)
        self._kept = np.flatnonzero(~np.isnan(self._residuals))
        self.lost = len(z) - len(self._kept)
        self._fitted = data[-1 - count : -1] + means[-1 - count : -1, None] * data[0]
        partial = self._residuals + (levels[-count:] * self._fitted).sum(axis=0)

        self.levels, self.slopes = first.levels.copy(), first.slopes.copy()
        if len(np.unique(self._value[self._kept])) < 3:
            self.bandwidth, self._final = bandwidths[1] or bandwidths[0], None
            self.levels[:, -count:] = self.slopes[:, -count:] = np.nan
            return
        rest = np.vstack([self._fitted, partial])[:, self._kept]
        self.bandwidth = bandwidths[1] or plug_in(z[self._kept], rest)
        self._final = LocalLinear(z[self._kept], rest, points, self.bandwidth)
        self.levels[:, -count:] = self._final.theta[:, :count]
        self.slopes[:, -count:] = self._final.theta[:, count:] / self._final.unit

    def std_errors(self) -> Array:
        """The curves are linear in y, also through the part taken out; both routes are counted."""
        errors = self._first.std_errors()
        errors[:, -self._count :] = np.nan
        if self._final is None:
            return errors
        points, width = errors.shape
        seconds = 1e-7 * len(self._residuals) * points * width * self._count
        check_cost(f"Standard errors at {points:,} grid points", seconds=seconds)
        squares = self._residuals**2
        squares[np.isnan(squares)] = squares[self._kept].mean()
        for point in range(points):
            for curve in range(width - self._count, width):
                if window := self.window(point, curve):
                    errors[point, curve] = np.sqrt(window.weights**2 @ squares[window.rows])
        return errors

    def window(self, point: int, curve: int) -> Window | None:
        """As `OneBandwidth.window`. A row without a residual of its own counts as fitted."""
        final, width = self._final, self.levels.shape[1]
        if curve < width - self._count:
            return self._first.window(point, curve)
        if final is None or final.singular[point]:
            return None
        rows = self._kept[final.low[point] : final.high[point]]
        if len(rows) <= 2 * self._count:
            return None
        around, stacked = self._exogenous_part
        stacked[-1], stacked[-1, rows] = 0, final.influence(point)[curve - width]
        near = slice(around.low[rows[0]], around.high[rows[-1]])
        pairs = np.column_stack([np.arange(2 * width), np.full(2 * width, 2 * width)])
        sums = around.sums(stacked, pairs, near)[0]
        through = sums[:, :width, 0] - sums[:, width:, 1]
        weights = stacked[-1, near] - np.einsum("jk,kj->j", through, self._pilot.data[:-1, near])
        residuals, coefficients = self._residuals[near], self._coefficients[:, near]
        return Window(near, weights, np.nan_to_num(residuals), np.nan_to_num(coefficients))

    @cached_property
    def _exogenous_part(self) -> tuple[Windows, Array]:
        """Every row's own window, and the loadings above a spare row.

        Row i's exogenous part is the sum over j of w_ij y_j loadings[:, i] @ (R_j, d_ij R_j).
        """
        z, exogenous = self._pilot.z, self._pilot.data[:-1].copy()
        exogenous[-self._count :] -= self._fitted
        inverse = self._pilot.inverse[self._value, : len(exogenous)]
        loadings = np.nan_to_num(np.einsum("ki,ikl->li", exogenous, inverse))
        return Windows(z, z, self._pilot_bandwidth), np.vstack([loadings, np.zeros(len(z))])


def check_smoothing(rows: int, points: int, width: int) -> None:
    """Refuse a local regression on `width` regressors that is too large."""
    check_cost(
        f"functional_coefficient with {width} curves at {points:,} points",
        seconds=1e-8 * width**2 * (rows + points * width),
        gigabytes=64e-9 * points * width**2 + 24e-9 * rows * width,
    )
