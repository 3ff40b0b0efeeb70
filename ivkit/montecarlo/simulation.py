"""The draws of a study, and their summary as a table and as a figure."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from ..core.arrays import Array
from ..core.errors import check_level
from ..results.style import PALETTE, styled_axes
from ..results.summary import percent
from . import statistics
from .statistics import Estimate

BLUE, RED = PALETTE[:2]
REACH = 4  # how far the figure's axis goes, in multiples of a typical method's reach


class _Unstated(float):
    """A default truth, which can be told from a zero passed on purpose."""


ZERO = _Unstated(0.0)


def _no_warnings() -> pd.DataFrame:
    return pd.DataFrame(columns=["rep", "estimator", "message"])


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """The outcome of `simulate`.

    Attributes
    ----------
    draws : one row per replication and estimator: ``rep``, ``estimator``, ``estimate``,
        ``std_error``, any further numbers the estimators returned, and ``error``, which is empty
        unless that fit failed. A fit with a t reference adds its ``reference_df``, a test its
        ``truth_pvalue``, and a confidence set ``set_covers``, ``set_width`` and ``set_level``.
    truth : the design's, or None if it states none.
    warnings : each warning that a fit gave, as its ``rep``, ``estimator`` and ``message``.
    """

    draws: pd.DataFrame
    truth: float | None = None
    warnings: pd.DataFrame = field(default_factory=_no_warnings)

    def wide(self, column: str = "estimate") -> pd.DataFrame:
        """One column of `draws`, with a row per replication and a column per estimator."""
        table = self.draws.pivot(index="rep", columns="estimator", values=column)
        return table[self.draws["estimator"].unique()]

    def statistics(
        self, *, truth: float = ZERO, level: float = 0.95
    ) -> dict[str, dict[str, Estimate]]:
        """The numbers of `summary`, as an `Estimate` by estimator and statistic."""
        truth, level = self._truth(truth), check_level(level)
        out = {}
        for name, draws in self.draws.groupby("estimator", sort=False):
            error = draws["estimate"].to_numpy() - truth
            rejected = self._rejections(draws, truth, level)
            out[str(name)] = {
                "mean_bias": statistics.mean(error),
                "variance": statistics.variance(error),
                "median_bias": statistics.median(error),
                "range_05_95": statistics.quantile_range(error),
                "rejection_rate": statistics.rate(rejected),
                "coverage": statistics.rate(1 - rejected),
                "rmse": statistics.root_mean_square(error),
            }
        return out

    def summary(self, *, truth: float = ZERO, level: float = 0.95) -> pd.DataFrame:
        """One row per estimator; each statistic is followed by its Monte Carlo error, ``*_se``.

        `truth` is by default the design's, or else zero. The biases are the mean and median less
        it. ``rejection_rate`` is that of the two-sided t test of `truth` at `level`, against each
        fit's own reference distribution, and ``coverage`` is one less that. A test or a confidence
        set has only those two. Many IV estimators have no moments, and then ``mean_bias``,
        ``variance`` and ``rmse`` never settle.

        ``failed`` counts replications without an answer, ``untested`` those with an estimate but
        no standard error, and ``warned`` those in which the estimator warned.
        """
        rows = {}
        total = self.draws["rep"].nunique()
        warned = self.warnings.groupby("estimator", sort=False)["rep"].nunique().rename(str)
        for name, found in self.statistics(truth=truth, level=level).items():
            row: dict[str, float] = {}
            for statistic, estimate in found.items():
                row |= {statistic: estimate.value, f"{statistic}_se": estimate.se}
            own = self.draws[self.draws["estimator"].map(str) == name]
            answers = own.filter(["estimate", "truth_pvalue", "set_covers"])
            reps = int(answers.notna().any(axis=1).sum())
            counts = {"reps": reps, "failed": total - reps}
            counts |= {"untested": reps - found["coverage"].reps, "warned": warned.get(name, 0)}
            rows[name] = row | counts
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("estimator")

    def warning_reports(self) -> list[str]:
        """For each estimator that warned, a sentence with the count and the first message."""
        total = self.draws["rep"].nunique()
        return [
            f"{name} warned in {own['rep'].nunique()} of {total} replications; first: "
            f"{own['message'].iloc[0]}"
            for name, own in self.warnings.groupby("estimator", sort=False)
        ]

    def plot(self, ax: Any = None, *, truth: float = ZERO, level: float = 0.95) -> Any:
        """Draw each method's errors beside its coverage, and return the pair of axes.

        On the left a dot marks the median error, a thick line the quartiles and a thin one the 5%
        and 95% quantiles; an arrow, that they lie off the axis. On the right, lines reach two Monte
        Carlo errors from the coverage. `ax` may be a pair of axes to draw on.
        """
        found = self.statistics(truth=truth, level=level)
        errors = self.wide().to_numpy(float) - self._truth(truth)
        with styled_axes(ax, panels=2, height=1.0 + 0.27 * len(found)) as (left, right):
            _draw_errors(left, errors)
            _draw_coverage(right, [row["coverage"] for row in found.values()], level)
            for axes in (left, right):
                axes.set_ylim(len(found) - 0.5, -0.5)
                axes.grid(False, axis="y")
            left.set_yticks(range(len(found)), list(found), parse_math=False)
            right.set_yticks(range(len(found)), [""] * len(found))
        return np.array([left, right])

    def __repr__(self) -> str:
        return repr(self.summary())

    def _truth(self, given: float) -> float:
        if isinstance(given, _Unstated) and self.truth is not None:
            return self.truth
        return given

    def _rejections(self, draws: pd.DataFrame, truth: float, level: float) -> Array:
        """One where a replication rejects `truth`, zero where it does not, and NaN if untested."""

        def column(name: str) -> Array:
            return draws[name].to_numpy(float) if name in draws else np.full(len(draws), np.nan)

        df, upper = column("reference_df"), 0.5 + level / 2
        critical = np.where(np.isnan(df), ndtri(upper), stdtrit(df, upper))
        error, se = column("estimate") - truth, column("std_error")
        rejected = np.where(np.isnan(error + se), np.nan, np.abs(error) > critical * se)
        if truth != self.truth:  # tests and sets were asked about the design's truth alone
            return rejected
        pvalue = column("truth_pvalue")
        rejected = np.where(np.isnan(pvalue), rejected, pvalue < 1 - level)
        return np.where(column("set_level") == level, 1 - column("set_covers"), rejected)


def _draw_errors(axes: Any, errors: Array) -> None:
    quantiles = {
        row: np.nanquantile(column, [0.05, 0.25, 0.5, 0.75, 0.95])
        for row, column in enumerate(errors.T)
        if np.isfinite(column).any()
    }
    reaches = [np.abs(points).max() for points in quantiles.values()]
    limit = REACH * np.median(reaches) if reaches else 1.0
    for row in range(errors.shape[1]):
        if row not in quantiles:
            middle = axes.get_yaxis_transform()
            axes.text(0.02, row, "no estimate", transform=middle, va="center", color="0.45")
            continue
        low, first, median, third, high = np.clip(quantiles[row], -limit, limit)
        axes.plot([low, high], [row, row], color=BLUE, lw=1)
        axes.plot([first, third], [row, row], color=BLUE, lw=4, solid_capstyle="butt")
        axes.plot(median, row, "o", color="white", mec=BLUE, mew=1.4, ms=6)
        for end, arrow in ((low, "<"), (high, ">")):
            if abs(end) == limit:
                axes.plot(end, row, arrow, color=BLUE)
    axes.axvline(0, color="0.35", lw=0.8, zorder=1)
    axes.set_title("Estimate less the truth")


def _draw_coverage(axes: Any, rates: list[Estimate], level: float) -> None:
    for row, rate in enumerate(rates):
        if math.isnan(rate.value):
            continue
        short = rate.value + 2 * rate.se < level - (1 - level) / 2
        color = RED if short else BLUE
        ends = np.clip([rate.value - 2 * rate.se, rate.value + 2 * rate.se], 0, 1)
        axes.plot(ends, [row, row], color=color, lw=1)
        axes.plot(rate.value, row, "o", color=color, clip_on=False)
        beside = axes.get_yaxis_transform()
        axes.text(1.04, row, f"{rate.value:.0%}", transform=beside, va="center", color=color)
    lowest = min((rate.value - 2 * rate.se for rate in rates if rate.reps), default=0.0)
    axes.axvline(level, color="0.35", lw=0.8, zorder=1)
    axes.set_xlim(max(min(lowest, level - 0.1) - 0.03, -0.02), 1)
    axes.xaxis.set_major_formatter(lambda value, _: f"{100 * value:.3g}%")
    axes.set_title(f"Coverage of the {percent(level)} interval or set")
