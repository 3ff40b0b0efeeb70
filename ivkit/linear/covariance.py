"""The middle of a sandwich covariance, under each assumption about the errors."""

import copy
from collections.abc import Iterable
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import chdtri, fdtrc

from ..algebra.columns import Columns, SparseColumns
from ..algebra.effects import is_nested
from ..core.arrays import Array, Codes
from ..core.errors import IVError, check_choice, check_count, check_flag, warn
from ..core.limits import check_cost
from .rows import Rows
from .two_way import is_indefinite

KINDS = ("robust", "unadjusted", "clustered", "hac")
FEW_CLUSTERS = 20
FEW_MOMENTS = 8  # up to which the scores are formed row by row, even from sparse columns
MANY_CONTROLS = 0.1  # of the observations, beyond which residuals are visibly too small
OWN_SHARE = 0.2  # of an effect's level, beyond which a cluster's residuals are visibly too small
OVERSIZED = 0.10  # the true size at which a 5% test is said to fail


class Covariance:
    """A validated choice of covariance for one sample. `Sample.covariance` makes it.

    Attributes
    ----------
    kind, lags, small, label : the choice, and its description.
    groups : the number of clusters (the smaller, if two-way), or of periods if rows share them;
        otherwise None.
    ways : the groupings within which scores are summed, each as a sign and codes.
    notes : what a summary should add about the choice.
    data : the observations.
    """

    def __init__(
        self, data: Rows, absorbed: int, kind: str, lags: Any = None, small: bool = False
    ) -> None:
        check_choice("cov", kind, KINDS)
        check_flag("small", small)
        if lags is not None and kind != "hac":
            raise IVError(f"lags has no meaning with cov={kind!r}. Remove it, or pass cov='hac'.")
        if kind == "unadjusted" and data.weight_type == "probability":
            raise IVError(
                "Probability weights make the errors heteroskedastic, so cov='unadjusted' is not "
                "valid. Use cov='robust', or weight_type='analytic'."
            )
        self.data, self.kind, self.lags, self.small = data, str(kind), 0, bool(small)
        self._absorbed = absorbed
        self.counted: Covariance | None = None  # with the singletons, which Stata's factor counts
        self.ways: list[tuple[int, Codes]] = []
        self.groups: int | None = None
        self.notes: list[str] = []
        self.label = "unadjusted" if kind == "unadjusted" else "robust (HC0)"
        if kind == "clustered":
            self._by_cluster()
        if kind == "hac":
            self._by_period(lags)
        if small and kind == "robust":
            self.label = "robust (HC1)"

    @property
    def two_way(self) -> bool:
        return len(self.ways) > 1

    def meat(self, blocks: Iterable[tuple[Array, Array]]) -> Array:
        """Estimate Var(sum_i g_i e_i) from consecutive blocks of rows (g, e)."""
        if self.kind == "unadjusted":
            totals = [(g.T @ g, e @ e) for g, e in blocks]
            gram, squares = (sum(part) for part in zip(*totals, strict=True))
            return np.asarray(gram * (squares / self.data.nobs))
        return self.of_scores([g * e[:, None] for g, e in blocks])

    def of_scores(self, blocks: Iterable[Array]) -> Array:
        """Estimate the variance of the sum of the rows; unadjusted needs `meat` instead."""
        if self.kind == "robust" and self.data.frequencies is None:
            return reduce(np.add, (scores.T @ scores for scores in blocks))
        return np.asarray(sum(sign * (sums.T @ sums) for sign, sums in self.signed_sums(blocks)))

    def of_products(
        self, columns: Columns, weights: Array, errors: Array, leading: int = 0
    ) -> Array:
        """`of_scores` for each column of `errors` times each of ``columns.times(weights)``.

        Sparse columns stay sparse. `leading` is as in `Columns.blocks_times`.
        """
        count, size = errors.shape[1], weights.shape[1]
        width, rows = count * size, columns.rows
        by_rows = self.kind == "hac" and not self.ways
        held = 4 * rows * by_rows + sum(int(codes.max()) for _, codes in self.ways)
        through_sums = isinstance(columns, SparseColumns) and not by_rows and width > FEW_MOMENTS
        if isinstance(columns, SparseColumns) and not self.ways:  # which squares the columns
            through_sums = through_sums and columns.keeps_digits(weights)
        products = held + count * columns.width if through_sums else rows
        if width > FEW_MOMENTS and rows * (width + columns.width) > 100_000:
            check_cost(
                f"The {self.kind} covariance of {width:,} moments on {rows:,} rows",
                seconds=products * width * (width + 2 * columns.width / count) / 3e10,
                gigabytes=8e-9 * (width * (held + 3 * width) + through_sums * held * columns.width),
            )
        if not (through_sums and isinstance(columns, SparseColumns)):
            return self.of_scores(
                (errors[span, :, None] * block[:, None, :]).reshape(len(block), width)
                for span, block in columns.blocks_times(weights, leading)
            )
        meat = np.zeros((width, width))
        for sign, codes in self.ways:
            spread = (sparse.csr_array((e, codes, np.arange(rows + 1))) for e in errors.T)
            sums = self._windows(np.hstack([columns.t_times(e).T @ weights for e in spread]))
            meat += sign * (sums.T @ sums)
        each = 1.0 if self.data.frequencies is None else self.data.frequencies
        blocks = meat.reshape(count, size, count, size)
        for a, b in zip(*np.triu_indices(count * (not self.ways)), strict=True):
            gram = columns.gram(errors[:, a] * errors[:, b] / each)
            blocks[a, :, b] = blocks[b, :, a] = weights.T @ gram @ weights
        return meat

    def independent_sums(self, blocks: Iterable[Array]) -> Array:
        """Rows whose outer products add up to `of_scores`: observations, clusters or windows."""
        if self.two_way:
            raise IVError(
                "This needs independent sums of rows, and two-way clusters have none. Cluster on "
                "one variable."
            )
        return self.signed_sums(blocks)[0][1]

    def signed_sums(self, blocks: Iterable[Array]) -> list[tuple[int, Array]]:
        """`independent_sums` for each of the `ways`, with its sign."""
        if not self.ways:
            rows = np.concatenate(list(blocks))
            counts = self.data.frequencies
            return [(1, self._windows(rows if counts is None else rows / np.sqrt(counts)[:, None]))]
        totals: list[Any] = [None] * len(self.ways)
        start = 0
        for scores in blocks:
            span, cells = slice(start, start := start + len(scores)), np.arange(len(scores) + 1)
            for j, (_, codes) in enumerate(self.ways):
                if totals[j] is None:
                    totals[j] = np.zeros((codes.max() + 1, scores.shape[1]))
                if len(totals[j]) > len(scores) or scores.size < 2000:
                    np.add.at(totals[j], codes[span], scores)
                else:
                    entries = np.ones(len(scores)), codes[span], cells
                    totals[j] += sparse.csc_array(entries, (len(totals[j]), len(scores))) @ scores
        return [(way[0], self._windows(sums)) for way, sums in zip(self.ways, totals, strict=True)]

    def one_way(self) -> list["Covariance"]:
        """The two covariances that cluster on one variable each, if this is two-way."""
        parts = [copy.copy(self), copy.copy(self)]
        for part, way in zip(parts, self.ways, strict=False):
            part.ways = [way]
        return parts

    def repaired(self, variance: Array) -> Array | None:
        """A two-way `variance` with negative eigenvalues set to zero, or None if it has none.

        That is free of units only for moments of orthonormal instruments. See `TwoWay` for others.
        """
        if not (self.two_way and is_indefinite(variance)):
            return None
        values, vectors = np.linalg.eigh(variance)
        return np.asarray((vectors * np.maximum(values, 0)) @ vectors.T)

    @cached_property
    def effects(self) -> int:
        """The rank of the effects, less the levels (but one) of each that is nested in clusters."""
        if self.kind != "clustered" or not self._absorbed:
            return self._absorbed
        clusters = self.data.clusters.values()
        nested = [e for e in self.data.effects.values() if any(is_nested(e, c) for c in clusters)]
        return max(self._absorbed - sum(int(codes.max()) for codes in nested), 1)

    def factor(self, columns: int) -> float:
        """Stata's N / (N - k), or (N - 1) / (N - k) G / (G - 1); k is `columns` plus `effects`."""
        if self.counted:
            return self.counted.factor(columns)
        dof, groups = self.data.nobs - columns - self.effects, self.groups
        nobs = self.data.nobs if self.small else self.data.nobs - self.lone_rows
        return nobs / dof if groups is None else (nobs - 1) / dof * groups / (groups - 1)

    def dof(self, columns: int) -> int:
        """The degrees of freedom of the t and F references that go with `factor`."""
        if self.counted:
            return self.counted.dof(columns)
        return self.data.nobs - columns - self.effects if self.groups is None else self.groups - 1

    @property
    def _regressors_and_effects(self) -> int:
        data = self.data
        return data.intercept + len(data.names["exog"]) + len(data.names["endog"]) + self.effects

    @property
    def _has_many_columns(self) -> bool:
        return self._regressors_and_effects > MANY_CONTROLS * self.data.nobs

    @cached_property
    def lone_rows(self) -> int:
        """Among many controls, the number of rows that have a dummy to themselves.

        Like the singletons of absorbed effects, they add nothing to a sandwich, and are not counted
        in N. The unadjusted covariance divides by all the rows, so there they are.
        """
        data = self.data
        if self.kind == "unadjusted" or not self._has_many_columns:
            return 0
        filled = data.arrays["exog"] != 0
        counts = np.ones(data.rows) if data.frequencies is None else data.frequencies
        return int(np.count_nonzero(counts @ filled == 1))

    @cached_property
    def shrinkage(self) -> float:
        """(N - k) / N if the k regressors and effects are over a tenth of N, and otherwise one.

        Residuals are too small by that factor, so a test takes its p-value from the statistic
        times it. Dummies that lie within one cluster cost nothing, and are not counted.
        """
        return self.shrinkage_without(self.lone_rows) if self._has_many_columns else 1.0

    def shrinkage_without(self, lone_rows: int) -> float:
        """The `shrinkage` if so many rows have a dummy to themselves."""
        data = self.data
        count, nobs = self._regressors_and_effects, data.nobs - lone_rows
        if self.kind != "clustered":
            count -= lone_rows
        elif count > MANY_CONTROLS * nobs:
            filled = sparse.csr_array(data.arrays["exog"] != 0).T.astype(float)
            nested = np.zeros(filled.shape[0], bool)
            for codes in data.clusters.values():
                members = sparse.csr_array((np.ones(data.rows), codes, np.arange(data.rows + 1)))
                nested |= np.diff((filled @ members).tocsr().indptr) == 1
            count -= int(nested.sum())
        return 1 - count / nobs if count > MANY_CONTROLS * nobs else 1.0

    @property
    def shrinkage_notes(self) -> list[str]:
        """What a test should say when `shrinkage` applies."""
        if self.shrinkage == 1:
            return []
        return [
            f"Regressors and effects number {1 - self.shrinkage:.0%} of the rows, so p-values and "
            f"sets come from the statistic times {self.shrinkage:.3f}."
        ]

    def narrow_effects(self) -> list[str]:
        """What a summary should say of effects whose levels each span only a few clusters.

        Absorbing takes from a cluster's shock its own share of the level. If the level lies
        within one cluster, that costs nothing.
        """
        if self.kind != "clustered" or self.two_way:
            return []
        clusters, notes = self.ways[0][1], []
        for name, levels in self.data.effects.items():
            cells = pd.factorize(levels * (int(clusters.max()) + 1) + clusters)[0]
            shares = np.bincount(cells)[cells] / np.bincount(levels)[levels]
            lost = float(np.mean(np.where(shares < 1, shares, 0)))
            if lost > OWN_SHARE:
                notes.append(
                    f"The levels of {name!r} span few clusters each, so variances may be "
                    f"{lost:.0%} too small. Choose clusters that hold whole levels."
                )
        return notes

    def hotelling(self, wald: float, df: int) -> float | None:
        """The p-value of a Wald statistic by Hotelling's law, if chi-squared would be far off.

        That is where the clusters, or rows, are so few for `df` restrictions that a 5% test would
        reject over 10% of the time even with normal errors. Otherwise it is None.
        """
        units = self.groups or self.data.nobs // (self.lags + 1)
        if self.kind == "unadjusted" or units > 50 * df:
            return None
        if units <= df:
            return np.nan
        scale = (units - df) / (df * (units - 1))
        if fdtrc(df, units - df, chdtri(df, 0.05) * scale) <= OVERSIZED:
            return None
        return float(fdtrc(df, units - df, wald * scale))

    def effective_units(self, instrument: Array) -> float:
        """How many equal rows, or clusters, would hold an instrument's variation as these do."""
        squares, counts = instrument**2, self.data.frequencies
        total = instrument.dot(instrument)
        if self.groups is None:
            return float(total**2 / squares.dot(squares if counts is None else squares / counts))
        return min(float(total**2 / (np.bincount(c, squares) ** 2).sum()) for _, c in self.ways)

    def refuse_few_clusters(self, moments: int, method: str) -> None:
        """With no more clusters than moments, a statistic is undefined or always the same."""
        if self.groups is not None and self.groups <= moments:
            units = "clusters" if self.kind == "clustered" else "periods"
            raise IVError(
                f"{method} needs more {units} than its {moments} moment conditions, and has "
                f"{self.groups}. Use fewer instruments or finer {units}."
            )

    def singular(self, method: str) -> IVError:
        """The error for moment conditions whose covariance cannot be inverted."""
        message = (
            f"{method} cannot invert the {self.label} covariance of the moment conditions: some "
            "instruments vary in too few rows or clusters. Remove or merge them."
        )
        if self.two_way:
            message += " A two-way covariance can also be indefinite: then cluster one way."
        return IVError(message)

    def _windows(self, rows: Array) -> Array:
        if not self.lags:
            return rows
        # Bartlett's weights count the windows of lags + 1 rows that hold both of two rows.
        running = np.cumsum(rows, axis=0, out=rows)
        windows = np.concatenate([running, np.repeat(running[-1:], self.lags, axis=0)])
        windows[self.lags + 1 :] -= running[:-1]
        return windows / np.sqrt(self.lags + 1)

    def _by_cluster(self) -> None:
        clusters = list(self.data.clusters.values())
        if not clusters:
            raise IVError("cov='clustered' needs clusters. Pass clusters= when building the Model.")
        counts = [int(codes.max()) + 1 for codes in clusters]
        self.groups = min(counts)
        if self.groups < 2:
            raise IVError("clusters has a single label. Clustered errors need many clusters.")
        self.ways = [(1, codes) for codes in clusters]
        if len(clusters) == 2:
            self.ways.append((-1, pd.factorize(clusters[0] * counts[1] + clusters[1])[0]))
        few = ", too few to trust" if self.groups < FEW_CLUSTERS else ""
        how = "two-way clustered" if len(clusters) == 2 else "clustered"
        self.label = f"{how} ({' and '.join(map(str, counts))} clusters{few})"

    def _by_period(self, lags: Any) -> None:
        """Take the user's lags, or Newey and West's rule 4 (T / 100)^(2/9)."""
        data = self.data
        periods = _periods_of_index(data) if data.periods is None else data.periods
        count = data.rows
        if periods is not None:
            distinct, place = np.unique(periods, return_inverse=True)
            count = len(distinct)
        self.lags = int(4 * (count / 100) ** (2 / 9)) if lags is None else check_count("lags", lags)
        if self.lags >= count or count < 2:
            unit = "rows" if periods is None else "periods"
            raise IVError(f"lags={self.lags} must be well below the {count} {unit}. Use fewer.")
        self.label = f"HAC (Bartlett, {self.lags} lags)"
        if self.lags and data.calendar and (doubt := data.calendar.doubt(self.lags)):
            self.notes.append(f"HAC errors miss serial correlation across gaps. {doubt}")
            warn(self.notes[-1])
        if periods is not None:  # a gap longer than the lags need not be longer still
            steps = np.minimum(np.diff(distinct, prepend=distinct[0]), self.lags + 1)
            self.ways = [(1, np.cumsum(steps)[place])]
            if count < data.nobs:
                few = ", too few to trust" if count < FEW_CLUSTERS else ""
                self.groups = count
                self.label = f"Driscoll-Kraay (Bartlett, {self.lags} lags, {count} periods{few})"


def _periods_of_index(data: Rows) -> Codes | None:
    """Without `time`, rows follow one another, unless their index is of dates out of order."""
    if whole := data.with_singletons:  # singletons have no scores, but keep their places in time
        periods = _periods_of_index(whole)
        periods = np.arange(whole.rows) if periods is None else periods
        return periods[data.source.kept[whole.source.kept]]
    if data.nobs > data.rows or data.rows > data.source.kept.sum():
        raise IVError("cov='hac' with frequency weights needs time=, to place the repeated rows.")
    index = data.index
    dated = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
    if (dated and not index.is_unique) or (index.nlevels > 1 and _is_panel(index)):
        warn(
            "The index looks like a panel's, and without time= cov='hac' treats consecutive rows "
            "as consecutive periods. Pass time= for Driscoll-Kraay errors, or use clusters."
        )
    elif dated and not (index.is_monotonic_increasing or index.is_monotonic_decreasing):
        return index.argsort().argsort()
    if gaps := int((np.diff(np.flatnonzero(data.source.kept)) > 1).sum()):
        warn(
            f"Dropped rows leave {gaps} gap(s) inside the series, and cov='hac' treats the rows "
            "on either side as neighbours. Pass time=, or use an unbroken stretch."
        )
    return None


def _is_panel(index: pd.MultiIndex) -> bool:
    """Whether the last level repeats, and is not the quarter or month of a year in the first."""
    years = index.get_level_values(0)
    calendar = years.dtype.kind in "iu" and years.min() > 1000 and years.max() < 3000
    last = index.get_level_values(-1)
    return not last.is_unique and not (calendar and last.nunique() in (4, 12))
