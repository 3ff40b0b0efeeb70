"""The approximate mean squared error of first-stage averaging, and its minimum over each set.

Everything is written in the tail sums t_j = w_j + ... + w_M of the weights. Instrument j enters
the averaged projection with the factor t_j, and Kuersteiner and Okui's K'W and W'Gamma W are the
sums of t_j and of its square.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from ..._kernels import _active_set
from ...core.arrays import Array
from ...core.errors import IVError
from ...core.limits import check_cost

BOUNDS = {"U": (-math.inf, math.inf), "C": (-1.0, 1.0), "P": (0.0, math.inf)}
RIDGE_MARGIN = 1e-8  # takes the shifted matrix from semidefinite to definite


def tail_sums(weights: Array) -> Array:
    """t_j = w_j + ... + w_M."""
    return weights[::-1].cumsum()[::-1]


def _beyond(values: Array) -> Array:
    """The sum of the entries after each one."""
    sums = np.zeros(len(values))
    sums[:-1] = values[:0:-1].cumsum()[::-1]
    return sums


def signed_counts(weights: Array) -> tuple[float, float]:
    """KW+ and KW-: the sums of m |w_m| over the positive weights and over the negative ones."""
    m, positive = np.arange(1.0, len(weights) + 1), np.maximum(weights, 0.0)
    return float(m @ positive), float(m @ (positive - weights))


@dataclass(frozen=True, eq=False)
class Criterion:
    """N S(W) = a (sum t)^2 + b sum t^2 - linear sum t + sum gains (1 - t)^2.

    gains_j is the cost of leaving instrument j out. Its estimate has had `noise` subtracted, so
    it may be negative, and that is what can make the criterion non-convex. A population
    criterion has no noise. Models with fewer than `smallest` instruments get no weight.
    """

    a: float
    b: float
    linear: float
    gains: Array
    noise: float = 0.0
    smallest: int = 1

    def __call__(self, weights: Array) -> float:
        t = tail_sums(weights)
        total = t.sum()
        fit = self.gains @ (1 - t) ** 2
        return float((self.a * total - self.linear) * total + self.b * (t @ t) + fit)

    @property
    def convex(self) -> bool:
        """Whether the criterion is convex whatever the sample."""
        return self.b >= self.noise

    def matrix(self) -> Array:
        """G in N S(W) = W'GW + g'W + constant, split as the paper's (4.1) to (4.3) split it."""
        m = np.arange(self.smallest, len(self.gains) + 1.0)
        left_out = _beyond(self.gains[self.smallest - 1 :] + self.noise)
        penalty = self.a * m[:, None] * m + (self.b - self.noise) * np.minimum(m[:, None], m)
        return penalty + np.minimum(left_out[:, None], left_out)

    @cached_property
    def ridge(self) -> float:
        """The least delta for which G + delta I is positive definite."""
        if self.convex:
            return 0.0
        size = len(self.gains)
        if size > 500:
            what = f"model_average's ridge on {size:,} instruments (nonconvex='global' needs none)"
            check_cost(what, seconds=size**3 / 4e9, gigabytes=32e-9 * size**2)
        matrix = self.matrix()
        rounding = math.ulp(1.0) * len(matrix) * np.abs(matrix).max()
        least = lapack.dsyevr(matrix, compute_v=0, range="I", il=1, iu=1)[0][0]
        return float(max(rounding - least, 0.0) * (1 + RIDGE_MARGIN))

    def minimise(self, weight_set: str, *, exact: bool = False) -> Array:
        """The best weights in a set. `exact` drops the ridge over P; DN and KGMM never use it."""
        size = len(self.gains)
        weights = np.zeros(size)
        free = weights[self.smallest - 1 :]
        if weight_set == "All":
            free[-1] = 1
        elif weight_set == "DN":
            free[self.single_models().argmin()] = 1
        elif weight_set == "KGMM":
            width = self._equal_weights().argmin() + 1
            free[:width] = 1 / width
        elif weight_set == "B":
            free[:] = self._unbiased()
        elif weight_set == "P" and exact and not self.convex:
            free[:] = self._global_minimum()
        else:
            free[:] = self._solve(self.linear, *BOUNDS[weight_set])
        return weights

    def single_models(self) -> Array:
        """The criterion of each model on its own, from `smallest` instruments to all."""
        m = np.arange(self.smallest, len(self.gains) + 1.0)
        left_out = _beyond(self.gains[self.smallest - 1 :])
        return (self.a * m + self.b - self.linear) * m + left_out

    def _equal_weights(self) -> Array:
        """The criterion of equal weights on the first L models, for every L."""
        gains, fixed = self.gains[self.smallest - 1 :], self.smallest - 1
        width = np.arange(1.0, len(gains) + 1)
        total = fixed + (width + 1) / 2
        squares = fixed + (width + 1) * (2 * width + 1) / (6 * width)
        fit = (gains * (width - 1) ** 2).cumsum() / width**2 + _beyond(gains)
        return (self.a * total - self.linear) * total + self.b * squares + fit

    def _solve(self, linear: float, low: float, high: float) -> Array:
        gains = self.gains[self.smallest - 1 :]
        weights, work = np.empty(len(gains)), np.empty((_active_set.WORK_ROWS, len(gains)))
        linear -= 2 * self.a * (self.smallest - 1)
        steps = _active_set.minimise(
            self.a, self.b, linear, gains, self.ridge, low, high, weights, work
        )
        if steps < 0 or not math.isfinite(weights.sum()):
            raise IVError(
                "The search for the weights did not settle, because the criterion is nearly flat. "
                "Use weight_set='DN', or fewer instruments."
            )
        return weights

    def _unbiased(self) -> Array:
        """The free minimiser is affine in `linear`, which serves as the multiplier of K'W = 0."""
        m = np.arange(self.smallest, len(self.gains) + 1)
        if len(m) < 2:
            raise IVError(
                "weight_set='B' cancels the bias of one model against another's, so it needs "
                "more instruments than endogenous regressors. Add some, or use weight_set='All'."
            )
        unit = self.a + self.b + self.ridge + float(np.abs(self.gains[self.smallest :]).min())
        start = self._solve(0.0, *BOUNDS["U"])
        direction = self._solve(unit, *BOUNDS["U"]) - start
        return start - (m @ start) / (m @ direction) * direction

    def _global_minimum(self) -> Array:
        """The minimum over P of a criterion with no linear term, convex or not.

        On P the tail sums fall from one to zero, and the criterion is convex in (1 - t)^2. So
        pooling adjacent violators is exact: with e the decreasing fit to the gains,
        t = max(e - nu, 0) / (e + b), where nu = a sum t is the root of a piecewise linear equation.
        """
        from scipy.optimize import isotonic_regression

        t = np.zeros(len(self.gains) - self.smallest + 2)
        t[0] = 1
        if len(t) > 2:
            pooled = isotonic_regression(self.gains[self.smallest :], increasing=False).x
            e = pooled[pooled > 0]
            reach = self.smallest + (e / (e + self.b)).cumsum()
            roots = self.a * reach / (1 + self.a * (1 / (e + self.b)).cumsum())
            t[1 : len(e) + 1] = np.maximum(e - roots.max(initial=0.0), 0) / (e + self.b)
        return np.maximum(t[:-1] - t[1:], 0)
