"""Work out which period each row of a time column falls in, however the time is written."""

import contextlib
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Array, Codes
from ..core.errors import IVError
from .spacing import (
    even_steps,
    neighbour_share,
    open_days,
    recurring_gap,
    rough_steps,
    trading_steps,
)

TRADING = "trading days"
MONTH = 365.25 / 12
IN_DAYS = {
    1 / 86400: "seconds",
    1 / 1440: "minutes",
    1 / 24: "hours",
    1: "days",
    7: "weeks",
    14: "fortnights",
    MONTH / 2: "half-months",
    MONTH: "months",
    3 * MONTH: "quarters",
    6 * MONTH: "half-years",
    12 * MONTH: "years",
}
TICKS_PER_DAY = (1, 86400, 864e5, 864e8, 864e11)  # from days and seconds down to nanoseconds
DATE_FORMATS = ("%Y/%m/%d", "%d%b%Y", "%d %b %Y", "%d-%b-%Y", "%b %Y", "%B %Y", "%b%Y", "%Y %b")
# Dates written as whole numbers, by the number of digits.
STAMPS = {7: "%Y%j", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
MANY_GAPS = 0.1  # of the periods


class Times(NamedTuple):
    """A time column as `recorded`, and the positions in it of the rows that are `used`."""

    recorded: pd.Series
    used: Codes

    @classmethod
    def of(cls, column: pd.Series) -> "Times":
        return cls(column, np.arange(len(column)))

    @property
    def column(self) -> pd.Series:
        """The times of the rows used."""
        return self.recorded.iloc[self.used].reset_index(drop=True)

    def take(self, rows: Codes) -> "Times":
        return Times(self.recorded, self.used[rows])


class Reading(NamedTuple):
    """Distinct times in order as `steps`, the `period` in words, and the `holidays` skipped."""

    steps: Codes
    period: str
    holidays: int = 0


class Calendar(NamedTuple):
    """A time column in periods.

    Attributes
    ----------
    name : the column's.
    periods : each row's place in time. The period before p is p - 1, and gaps stay gaps.
    period : its length in words, such as "months".
    holidays : the absent trading days that do not count as gaps.
    """

    name: str
    periods: Codes
    period: str
    holidays: int = 0

    def describe(self) -> str:
        """The period found, for a summary."""
        steps = np.diff(np.unique(self.periods))
        parts = [f"{len(steps) + 1:,} periods"]
        if gaps := np.count_nonzero(steps > 1):
            parts.append(f"{gaps:,} gap(s)")
        if self.holidays:
            parts.append(f"{self.holidays:,} absent day(s) taken for holidays")
        return f"Time: {self.name}, in {self.period} ({', '.join(parts)})."

    def doubt(self, reach: int = 1) -> str:
        """What to warn of if gaps are many or regular, or leave no periods within `reach`."""
        distinct = np.unique(self.periods)
        steps = np.diff(distinct)
        gaps = np.count_nonzero(steps > 1)
        if len(steps) and steps.min() > reach:
            return self.explain(f"no two periods lie within {reach} of each other")
        if gaps > 1 + MANY_GAPS * len(steps):
            return self.explain(f"{gaps:,} of its {len(steps) + 1:,} periods follow a gap")
        if run := recurring_gap(distinct):
            return self.explain(f"a gap recurs after about every {run:,} periods")
        return ""

    def explain(self, symptom: str) -> str:
        """A sentence on missing neighbours, which names the column and the remedy."""
        return (
            f"The time column {self.name!r} is read in {self.period}, and {symptom}. If that is "
            "not its period, give time= a count of periods, such as dates.dt.to_period('M'), or "
            f"data[{self.name!r}].rank(method='dense') to make successive times neighbours."
        )


def read_calendar(name: str, times: Times) -> Calendar:
    """The calendar of the rows used. The others only tell a holiday from a day with a gap."""
    calendar = _calendar(name, times.column)
    if calendar.period == TRADING and len(times.used) < len(times.recorded):
        known = times.recorded.notna().to_numpy()
        with contextlib.suppress(IVError):  # the time of an unused row may be anything
            whole = _calendar(name, times.recorded[known])
            if whole.period == TRADING:
                return whole._replace(periods=whole.periods[np.cumsum(known)[times.used] - 1])
    return calendar


def _calendar(name: str, column: pd.Series) -> Calendar:
    if isinstance(column.dtype, pd.CategoricalDtype):
        if column.cat.ordered and column.cat.categories.dtype.kind in "OU":
            return Calendar(name, column.cat.codes.to_numpy(np.int64), "its ordered categories")
        column = pd.Series(np.asarray(column))
    codes, levels = pd.factorize(column)
    if not len(levels):
        return Calendar(name, codes, "steps of 1")
    places, distinct = pd.factorize(_parsed(name, levels), sort=True)
    if isinstance(distinct, pd.PeriodIndex):
        reading = _of_periods(distinct)
    elif isinstance(distinct, pd.DatetimeIndex):
        reading = _of_dates(distinct)
    else:
        reading = _of_numbers(name, distinct.to_numpy())
    return Calendar(name, reading.steps[places[codes]], reading.period, reading.holidays)


def _parsed(name: str, levels: pd.Index) -> pd.Index:
    """The values as pandas periods, dates or finite numbers."""
    if levels.inferred_type == "string":
        levels = _from_text(levels.str.strip())
    if levels.inferred_type == "period":
        return pd.PeriodIndex(levels)
    if levels.inferred_type in ("date", "datetime", "datetime64"):
        return pd.DatetimeIndex(levels)
    if levels.dtype.kind == "m":
        return pd.Timestamp(0) + levels
    numbers = pd.to_numeric(levels, errors="coerce")
    floats = numbers.to_numpy(float, na_value=np.nan)
    if not np.isfinite(floats).all():
        raise _unreadable(name, levels[~np.isfinite(floats)][-1])
    return pd.Index(numbers.to_numpy(np.int64) if numbers.dtype.kind in "iu" else floats)


def _from_text(text: pd.Index) -> pd.Index:
    """Read what is not ambiguous: 1990-03-31, 31mar1990, Mar 1990, 1990m3, 1990q1, 1990:4."""
    text = text.str.replace(r"^([qQ][1-4])[-/ ]?(\d{4})$", r"\2\1", regex=True)
    with contextlib.suppress(ValueError):
        if text.str.fullmatch(r"\d{4}[-: ]?[qQ][1-4]").all():
            return pd.PeriodIndex(text.str.upper().str.replace(r"[-: ]", "", regex=True), freq="Q")
        if text.str.fullmatch(r"\d{4}(?:[-: ]?[wWhHsS]\d\d?|[:/]\d\d?|-\d)").all():
            parts = text.str.extract(r"(\d{4})\D+(\d+)").astype(int)
            return pd.Index(100 * parts[0] + parts[1])
        if text.str.match(r"\d{4}(?:-|-?[mM])\d").all():
            return pd.to_datetime(text.str.replace("-?[mM]", "-", regex=True), format="ISO8601")
    for pattern in DATE_FORMATS:
        with contextlib.suppress(ValueError):
            return pd.to_datetime(text, format=pattern)
    return text


def _of_periods(periods: pd.PeriodIndex) -> Reading:
    ordinals, code = periods.asi8, periods.freqstr.partition("-")[0].lstrip("0123456789")
    if code == "D":
        return _of_dates(pd.DatetimeIndex(ordinals.astype("datetime64[D]")))
    steps, length = even_steps(ordinals)
    days = {"Y": 12 * MONTH, "Q": 3 * MONTH, "M": MONTH, "W": 7, "h": 1 / 24}.get(code)
    return Reading(steps, _span(length * days) if days else f"steps of {length:g} {code}")


def _of_dates(dates: pd.DatetimeIndex) -> Reading:
    """Count in months or in days, whichever leaves more neighbours, or else by the clock."""
    days = dates.tz_localize(None).to_numpy().astype("datetime64[D]")
    if not np.diff(days).all():
        steps, length = even_steps(dates.asi8)
        return Reading(steps, _span(length * pd.Timedelta(1, dates.unit).value / 864e11))
    readings = []
    months = days.astype("datetime64[M]").astype(np.int64)
    if np.diff(months).all():
        steps, length = even_steps(months)
        readings.append(Reading(steps, _span(length * MONTH)))
    numbers = days.astype(np.int64)
    steps, length = even_steps(numbers)
    readings.append(Reading(steps, _span(length)))
    if length == 1:
        is_open = open_days(numbers)
        if is_open is None and np.is_busday(days).all() and neighbour_share(steps) > 0:
            is_open = np.is_busday(np.arange(7).astype("datetime64[D]"))
        readings += _trading(numbers, is_open)
    return _best(readings)


def _of_numbers(name: str, numbers: np.ndarray) -> Reading:
    """Numbers may be counts, codes such as 199004, days since some date, or fractions of years."""
    whole = numbers if numbers.dtype.kind == "i" else _whole(numbers)
    if whole is not None:
        return _best([*_of_stamps(whole), *_of_codes(whole), *_of_counts(whole)])
    readings = []
    if (months := _whole(12 * numbers)) is not None:  # 1990.25 is a quarter
        steps, length = even_steps(months)
        yearly = 1000 < numbers[0] < 3000
        readings.append(Reading(steps, _span(length * MONTH) if yearly else _step(length / 12)))
    for scale in (10, 100):  # 1990.4 may be a quarter too, and 1990.04 a month
        if (codes := _whole(scale * numbers)) is not None:
            readings += _of_codes(codes)
    if (days := _whole(numbers - numbers[0])) is not None:  # each at one time of day
        readings += _of_counts(days)
    if len(numbers) > 2 and (rough := rough_steps(numbers)) is not None:
        readings.append(Reading(rough[0], _step(rough[1])))
    if not readings:
        raise _unreadable(name, float(numbers[-1]))
    return _best(readings)


def _of_counts(counts: Codes) -> list[Reading]:
    """Whole numbers as they are, and as trading days if they skip weekends."""
    steps, length = even_steps(counts)
    readings = [Reading(steps, _step(length))]
    for ticks in TICKS_PER_DAY:
        elapsed = _whole((counts - counts[0]) / ticks)  # nearly whole, if the clocks change
        if elapsed is not None:
            days = int(counts[0] // ticks) + elapsed
            readings += _trading(days, open_days(days))
    return readings


def _of_stamps(stamps: Codes) -> list[Reading]:
    """Whole numbers as dates written in digits, such as 19900331, if all of them are."""
    digits = len(str(stamps[0]))
    if digits not in STAMPS or len(str(stamps[-1])) != digits or stamps[0] < 0:
        return []
    dates = pd.to_datetime(stamps.astype(str), format=STAMPS[digits], errors="coerce")
    return [_of_dates(dates)] if dates.notna().all() and dates.is_unique else []


def _of_codes(codes: Codes) -> list[Reading]:
    """The ways to read whole numbers as a year and its part, so that 199101 follows 199012."""
    base = 10 if 10_000 <= codes[0] < 100_000 else 100
    years, parts = np.divmod(codes, base)
    four_digits = years[0] >= 1000 and years[-1] < 3000
    two_digits = years[0] >= 0 and years[-1] < 100 and len(set(parts)) == 12 == parts.max()
    if not (four_digits or two_digits) or years[0] == years[-1] or parts.min() < 1:
        return []
    if two_digits and np.diff(years).max() > 50:  # 0001 follows 9912
        turn = np.diff(years).argmax() + 1
        later = _of_codes(np.r_[190_000 + codes[turn:], 200_000 + codes[:turn]])
        return [reading._replace(steps=np.roll(reading.steps, turn)) for reading in later]
    readings = []
    for count in (12, 4, 2) if base == 100 else (4, 2):
        if parts.max() <= count:
            steps, length = even_steps(count * years + parts)
            readings.append(Reading(steps, _span(length * MONTH * 12 / count)))
    if 12 < parts.max() <= 53:
        long_years = np.searchsorted(years[parts == 53], years)  # those before each row's
        steps, length = even_steps(52 * years + long_years + parts)
        readings.append(Reading(steps, _span(7 * length)))
    return readings


def _trading(days: Codes, is_open: np.ndarray | None) -> list[Reading]:
    if is_open is None:
        return []
    steps, holidays = trading_steps(days, is_open)
    return [Reading(steps, TRADING, holidays)]


def _best(readings: list[Reading]) -> Reading:
    """The first of the readings that leave the most neighbours."""
    return max(readings, key=lambda reading: neighbour_share(reading.steps))


def _whole(numbers: Array) -> Codes | None:
    """The nearest whole numbers, if they are near and distinct."""
    nearest = np.rint(numbers)
    near = np.abs(nearest - numbers).max() < 0.05 and np.abs(nearest).max() < 2**63
    return nearest.astype(np.int64) if near and np.diff(nearest).all() else None


def _span(days: float) -> str:
    """A period of so many days, in words."""
    for length, words in IN_DAYS.items():
        if abs(days / length - 1) < 0.03:
            return words
    units = [unit for unit in (1 / 86400, 1 / 1440, 1 / 24, 1, MONTH, 12 * MONTH) if unit <= days]
    unit = max(units, default=1 / 86400)
    return f"steps of {days / unit:.3g} {IN_DAYS[unit]}"


def _step(length: float) -> str:
    """A period of a column whose unit is not known, in words."""
    if length == round(length):
        return f"steps of {int(length):,}"
    words = f"steps of about {length:.4g}"
    if length > 6 and _span(length) in IN_DAYS.values():
        words += f", or {_span(length)} if it counts days"
    return words


def _unreadable(name: str, value: Any) -> IVError:
    if isinstance(value, str) and re.match(r"\d\d?[-./]\d\d?[-./]\d\d", value):
        return IVError(
            f"time {name!r} holds dates such as {value!r}, in which the day or the month may come "
            "first. Write them as 2024-01-31, or convert them with pd.to_datetime and a format=."
        )
    return IVError(
        f"time {name!r} holds values such as {value!r}, which do not say how far apart two "
        "periods are. Give whole numbers, dates such as 2024-01-31, or pandas periods."
    )
