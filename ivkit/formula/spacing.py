"""Count the periods between points in time, which are sorted, distinct numbers."""

import numpy as np

from ..core.arrays import Array, Codes

WEEK = 7
# Gaps count as roughly even if they miss whole periods by this little, on average and at most.
MEAN_MISS, LARGEST_MISS = 0.12, 0.45
FINE = 4  # ticks to the shortest gap, below which an uneven gap is a missing period and no drift
LONGEST_HOLIDAY = 4  # trading days; a whole week without a row is a gap
HOLIDAYS = 0.1  # the largest share of trading days that can be holidays
DRIFT = 0.03  # of the distance between recurring gaps, as years have 52 or 53 weeks
CHANCE = 1e-3  # that days drawn at random would avoid the days of the week that these do


def even_steps(ticks: Codes) -> tuple[Codes, float]:
    """Each point's period, counted from zero, and a period's length in ticks.

    The period is the largest that fits every gap. If that leaves all points far apart, it is the
    one that fits them roughly, as a week does when a holiday moves one date.
    """
    length = max(int(np.gcd.reduce(np.diff(ticks))), 1) if len(ticks) > 1 else 1
    steps = (ticks - ticks[0]) // length
    if len(steps) > 2 and np.diff(steps).min() >= FINE:
        rough = rough_steps(steps.astype(float))
        if rough is not None:
            return rough[0], rough[1] * length
    return steps, float(length)


def rough_steps(points: Array) -> tuple[Codes, float] | None:
    """As `even_steps` for gaps that are only near multiples of a period; None if they are not."""
    gaps = np.diff(points)
    short = np.quantile(gaps, 0.25, method="lower")
    length = gaps[gaps < 1.5 * short].mean()
    counts = np.rint(gaps / length)
    if counts.min() < 1 or np.mean(counts == 1) < 1 / 3:
        return None
    length = gaps[counts <= 3].sum() / counts[counts <= 3].sum()
    counts = np.rint(gaps / length)
    misses = np.abs(gaps / length - counts)[counts <= 3]  # a long gap magnifies the length's error
    if counts.min() < 1 or misses.mean() > MEAN_MISS or misses.max() > LARGEST_MISS:
        return None
    return np.r_[0, np.cumsum(counts)].astype(np.int64), float(length)


def neighbour_share(steps: Codes) -> float:
    """The share of the gaps that are one period long."""
    return float(np.mean(np.diff(steps) == 1)) if len(steps) > 1 else 1.0


def recurring_gap(steps: Codes) -> int:
    """The usual number of periods between gaps that come regularly, or zero if none do.

    Such gaps are seldom missing rows. They are nights, or the turn of the year in an unknown code.
    """
    gaps = np.diff(steps)
    places = np.flatnonzero(gaps > 1)
    if len(places) < 2:
        return 0
    if len(places) == 2:  # two may be chance, unless they are long and alike and no third is due
        (first, second), run = gaps[places], int(places[1] - places[0])
        ends = max(places[0] + 1, len(gaps) - places[1])
        return run if first > 3 and abs(first - second) <= 1 and ends <= run + 1 else 0
    # Rows that are truly missing may lie among them, so the long gaps are also tried alone.
    for tried in (places, places[gaps[places] > np.sort(gaps)[-3] / 2]):
        distances = np.diff(steps[tried + 1])
        if np.mean(np.abs(distances / np.median(distances) - 1) < DRIFT) > 0.5:
            return int(np.median(np.diff(tried)))
    return 0


def open_days(days: Codes) -> np.ndarray | None:
    """Which remainders of the days by seven are in regular use, if some clearly are not."""
    counts = np.bincount(days % WEEK, minlength=WEEK)
    regular = counts > counts.max() / 4
    if regular.all() or regular.sum() < 2 or counts[~regular].sum() > 0.05 * len(days):
        return None
    patterns = 5 * WEEK  # at most, of as many closed days
    if patterns * (regular.sum() / WEEK) ** counts[regular].sum() < CHANCE:
        return regular
    # In a short series only five days on and two off will do, and not among years or small counts.
    closed = counts == 0
    weekend = closed.sum() == 2 and (closed & np.roll(closed, 1)).any()
    return ~closed if weekend and (days[0] > 3000 or len(days) > 15) else None


def trading_steps(days: Codes, is_open: np.ndarray) -> tuple[Codes, int]:
    """Each day's place among the open days, and how many absent ones were taken for holidays."""
    before = np.r_[0, np.cumsum(is_open)]  # the open days of a week, before each of its days

    def open_before(day: Codes) -> Codes:
        return day // WEEK * before[-1] + before[day % WEEK]

    absent = open_before(days[1:]) - open_before(days[:-1] + 1)
    holidays = np.where(absent <= min(LONGEST_HOLIDAY, before[-1] - 1), absent, 0)
    if holidays.sum() > max(HOLIDAYS * len(days), 1):
        holidays[:] = 0
    return np.r_[0, np.cumsum(1 + absent - holidays)], int(holidays.sum())
