"""Each row's part in the error of a curve, for clustered errors and simultaneous bands."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, stdtrit

from ...core.arrays import Array
from ...core.limits import check_cost
from ...linear.covariance import Covariance
from .second_stage import OneBandwidth, TwoBandwidths

BLOCK_CELLS = 4_000_000  # of rows times grid points, held at once


class FirstStage(NamedTuple):
    """The first stage's `residuals`, (n, p), and the function that `project`s columns on it."""

    residuals: Array
    project: Callable[[Array], Array]


class Scores:
    """The sampling error of the curves in `fit`, whose rows are the sample's in that `order`.

    A point's estimate is L'y, and row i adds L_i e_i to its error. Given the `first_stage`, with
    residuals v and projection P, it also takes away [P (g * L)]_i v_i, for a coefficient g.
    """

    def __init__(
        self,
        fit: OneBandwidth | TwoBandwidths,
        order: np.ndarray,
        covariance: Covariance,
        first_stage: FirstStage | None = None,
    ) -> None:
        self.fit, self.covariance = fit, covariance
        self._order, self._first_stage = order, first_stage

    def std_errors(self) -> Array:
        """Pointwise errors, of shape (points, curves)."""
        if self.covariance.kind == "robust":
            return self.fit.std_errors()
        curves = range(self.fit.levels.shape[1])
        errors = np.column_stack([np.linalg.norm(self.sums(j), axis=0) for j in curves])
        return np.where(errors > 0, errors, np.nan)

    def sums(self, curve: int) -> Array:
        """One curve's scores, summed within clusters if any: a column for each point."""
        rows, (points, curves) = len(self._order), self.fit.levels.shape
        check_cost(
            f"The scores of {rows:,} rows at {points:,} grid points",
            seconds=3e-8 * rows * points * curves**2,
            gigabytes=16e-9 * (self.covariance.groups or rows) * points,
        )
        step = max(BLOCK_CELLS // rows, 1)
        blocks = (range(start, min(start + step, points)) for start in range(0, points, step))
        return np.hstack([self.covariance.independent_sums([self._rows(curve, b)]) for b in blocks])

    def critical_value(self, curve: int, level: float, draws: int, seed: int) -> float:
        """The `level` quantile of the largest |t| over the grid, by normal draws.

        Clustered errors are noisy, so it is then moved to the same tail of Student's t. The degrees
        of freedom are the number of normal scores that would be as unequal as a typical point's.
        """
        sums = self.sums(curve)
        lengths = np.linalg.norm(sums, axis=0)
        if not (usable := lengths > 0).any():
            return np.nan
        sums = sums[:, usable] / lengths[usable]
        values, vectors = np.linalg.eigh(sums.T @ sums)
        root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
        normal = np.random.default_rng(seed).standard_normal((draws, len(root)))
        critical = float(np.quantile(np.abs(normal @ root).max(axis=1), level))
        if self.covariance.groups is None:
            return critical
        dof = min(3 / np.median((sums**4).sum(axis=0)), self.covariance.groups - 1)
        return float(stdtrit(dof, ndtr(critical)))

    def _rows(self, curve: int, points: range) -> Array:
        """The scores of the sample's rows. A point without an error has a column of zeros."""
        shape = len(self._order), len(points)
        count = self._first_stage.residuals.shape[1] if self._first_stage else 0
        scores, carried = np.zeros(shape, order="F"), np.zeros((count, *shape))
        for column, point in enumerate(points):
            window = self.fit.window(point, curve)
            if window is None:
                continue
            rows = self._order[window.rows]
            scores[rows, column] = window.weights * window.residuals
            for j in range(count):
                carried[j, rows, column] = window.weights * window.coefficients[j - count]
        if self._first_stage:
            for loads, residuals in zip(carried, self._first_stage.residuals.T, strict=True):
                scores -= self._first_stage.project(loads) * residuals[:, None]
        return scores
