"""Which row comes before which, for the lags and windows of a formula."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..core.errors import IVError, warn
from .calendar import Calendar, Times, read_calendar
from .labels import fold, spelt_alike

TIMES = {"t", "time", "date", "period", "wave", "year", "yr"}
SEASONS = {"quarter", "qtr", "month", "week", "day", "hour"}
MANY_LOST = 1 / 3  # of the rows that have an earlier row in their unit
REMEDY = "Name the columns that order the rows, with time= and, in a panel, unit=."


class Timeline:
    """Each row's unit and period: from `time` and `unit`, else the index, else the rows' order.

    `groups` are the clusters and effects, which may betray a panel that was not declared.

    Attributes
    ----------
    doubt : why the rows' order, where nothing else is known, may not be that of time.
    """

    def __init__(
        self,
        data: pd.DataFrame,
        time: pd.Series | None,
        unit: pd.Series | None,
        groups: list[pd.Series],
    ) -> None:
        index, guessed = data.index, time is None
        levels = [pd.Series(index.get_level_values(i)) for i in range(index.nlevels)]
        dated = [level for level in levels if _is_time(level, TIMES | SEASONS)]
        if guessed and len(dated) == 1 and len(levels) < 3 and _is_time(dated[0], TIMES):
            time = dated[0]
        if unit is None and time is not None and not time.dropna().is_unique:
            others = [v for v in levels if not (_is_time(v, TIMES | SEASONS) or v.equals(time))]
            unit = others[0] if len(others) == 1 and not others[0].is_unique else None
        self._units = np.zeros(len(data), np.int64)
        if unit is not None:
            self._units = pd.factorize(spelt_alike(unit))[0]
        self.doubt = ""
        self._calendar: Calendar | None = None
        self._warned = False
        if time is not None:
            self._known = np.flatnonzero((self._units >= 0) & time.notna().to_numpy())
            times = time.iloc[self._known]
            if guessed:
                self._place(pd.factorize(times, True)[0])
            else:
                self._calendar = read_calendar(str(time.name), Times(time, self._known))
                self._place(self._calendar.periods)
            if self._keys.is_unique:
                self.doubt = _skipped(times) if guessed else ""
                return
            if not guessed:
                row = self._known[self._keys.duplicated()][0]
                within = "" if unit is None else f" for one {unit.name!r}"
                raise IVError(
                    f"{time.name!r} repeats the value {time.iloc[row]}{within}, in row "
                    f"{index[row]}, so a lag is ambiguous. Remove repeated rows, or name what "
                    "tells them apart with unit=."
                )
        self._known = np.flatnonzero(self._units >= 0)
        units = pd.Series(self._units[self._known])
        self._place(units.groupby(units).cumcount().to_numpy())
        if len(levels) > max(len(dated), 1) and unit is None:
            self.doubt = "the index has several levels, as a panel's does"
        else:
            columns = [*levels, *(column for _, column in data.items())]
            self.doubt = self._disorder(columns, groups if unit is None else [])

    def earlier(self, k: int) -> np.ndarray:
        """For each row, the row of the same unit `k` periods before, or -1."""
        rank = self._periods.get_indexer(self._periods - k)[self._ranks]
        found = self._keys.get_indexer(self._keys - self._ranks + rank)
        rows = np.full(len(self._units), -1)
        rows[self._known] = np.where((rank >= 0) & (found >= 0), self._known[found], -1)
        return rows

    def check_lag(self, k: int) -> None:
        """Refuse a lag that gaps in the calendar leave to no row, and warn once if to few."""
        if self._calendar is None:
            return
        lengths = np.bincount(self._units[self._known])
        if lengths.max(initial=0) > abs(k) and self.earlier(k).max() < 0:
            side = "before" if k > 0 else "after"
            raise IVError(self._calendar.explain(f"no row has one {abs(k)} period(s) {side} it"))
        if self._warned:
            return
        self._warned = True
        followers = len(self._known) - np.count_nonzero(lengths)
        lost = followers - np.count_nonzero(self.earlier(1) >= 0)
        symptom = f"{lost:,} of {len(self._known):,} rows follow a gap, so that lags miss them"
        if lost > MANY_LOST * followers or (lost and self._calendar.doubt()):
            warn(self._calendar.explain(symptom))

    def histories(self) -> list[np.ndarray]:
        """The rows of each unit, in the order of time."""
        order = self._known[self._keys.argsort()]
        return np.split(order, np.flatnonzero(np.diff(self._units[order])) + 1)

    def _place(self, when: np.ndarray) -> None:
        self._ranks, distinct = pd.factorize(when, sort=True)
        self._periods = pd.Index(distinct)
        self._keys = pd.Index(self._units[self._known] * len(distinct) + self._ranks)

    def _disorder(self, columns: list[pd.Series], groups: list[pd.Series]) -> str:
        """Name a sign of a panel or of shuffled rows, unless some time rises with the rows."""
        before, doubt = self.earlier(1), ""
        for group in groups:
            codes = pd.factorize(group)[0]
            if (np.diff(codes) >= 0).all() and not _is_time(group, TIMES | SEASONS):
                doubt = f"they run from one {group.name} into the next"
        for column in [column for column in columns if _is_time(column, TIMES)]:
            rank = pd.factorize(column, sort=True)[0]
            steps = (rank - rank[before])[(before >= 0) & (rank >= 0)]
            if (steps >= (0 if fold(column.name) in ("year", "yr") else 1)).all():
                return ""
            doubt = doubt or f"{column.name or 'the index'} does not rise from row to row"
        return doubt

    def confess(self) -> None:
        """Warn, once, of the doubt."""
        if self.doubt:
            warn(f"Lags and windows take the rows one after another, but {self.doubt}. {REMEDY}")
        self.doubt = ""


def _is_time(column: pd.Series, names: set[str]) -> bool:
    dated = column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype)
    return dated or (column.dtype.kind in "iuf" and fold(column.name) in names)


def _skipped(times: pd.Series) -> str:
    """Notice a hole in an otherwise even calendar. Daily data have holidays, and pass."""
    distinct = times.drop_duplicates().sort_values()
    if times.dtype.kind == "M" and not distinct.diff().min() >= pd.Timedelta(days=28):
        return ""
    try:
        holes = np.diff(read_calendar(str(times.name), Times.of(distinct)).periods) > 1
    except IVError:
        return ""
    if holes.any() and holes.mean() < 0.5:
        return f"the index has a gap after {distinct.iloc[holes.argmax()]}"
    return ""
