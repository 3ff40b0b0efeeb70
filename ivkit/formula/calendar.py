"""Work out which period each row of a time column falls in."""

import contextlib
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Codes
from ..core.errors import IVError


def periods(name: str, times: Any) -> Codes:
    """Each row's place in time, so that the period before p is p - 1 and gaps stay gaps.

    The step is the largest that fits every difference. Dates count in months if no month holds
    two, and in business days if they are daily and never fall on a weekend.
    """
    column = pd.Series(times)
    if isinstance(column.dtype, pd.CategoricalDtype):
        if column.cat.ordered and column.cat.categories.dtype.kind in "OU":
            return column.cat.codes.to_numpy(np.int64)
        column = pd.Series(np.asarray(column))
    codes, levels = pd.factorize(column)
    levels = _dates(levels) if levels.inferred_type == "string" else levels
    if isinstance(levels, pd.PeriodIndex):
        return levels.asi8[codes]
    if levels.inferred_type in ("date", "datetime", "datetime64"):
        dates = pd.DatetimeIndex(levels)
        steps = np.asarray(12 * dates.year + dates.month, np.int64)
        if len(set(steps)) < len(steps):
            days = dates.tz_localize(None).to_numpy().astype("datetime64[D]")
            steps = days.astype(np.int64) if len(set(days)) == len(days) else dates.asi8
            if len(set(days)) == len(days) and np.is_busday(days).all() and np.ptp(steps) > 6:
                steps = np.busday_count(days.min(), days)
    else:
        steps = _whole_steps(name, levels)
    steps = steps - steps.min()
    return (steps // max(np.gcd.reduce(steps), 1))[codes]


def _dates(text: pd.Index) -> pd.Index:
    """Read 1990-03-31, 1990-03, and Stata's 1990m3 and 1990q1, in which nothing is ambiguous."""
    with contextlib.suppress(ValueError):
        if text.str.fullmatch(r"\d{4}[-: ]?[qQ][1-4]").all():
            return pd.PeriodIndex(text.str.upper().str.replace(r"[-: ]", "", regex=True), freq="Q")
        if text.str.match(r"\d{4}[-mM]\d").all():
            return pd.to_datetime(text.str.replace("[mM]", "-", regex=True), format="ISO8601")
    return text


def _whole_steps(name: str, levels: pd.Index) -> Codes:
    numbers = np.asarray(pd.to_numeric(levels, errors="coerce"), float)
    for per_unit in (1, 12) if np.isfinite(numbers).all() else ():  # 1990.25 is a quarter
        steps = np.rint(numbers * per_unit).astype(np.int64)
        if np.abs(steps - numbers * per_unit).max() < 0.05 and len(set(steps)) == len(steps):
            years, parts = np.divmod(steps, 100 if steps.min() > 100_000 else 10)
            count = 12 if steps.min() > 100_000 else 4
            # 199012 is followed by 199101, and 19904 by 19911.
            coded = years.min() >= 1000 and years.max() < 3000 and np.ptp(years) > 0
            if per_unit == 1 and coded and parts.min() >= 1 and parts.max() <= count:
                return count * years + parts
            dates = pd.to_datetime(steps.astype(str), format="%Y%m%d", errors="coerce")
            return periods(name, dates) if steps.min() > 10**7 and dates.notna().all() else steps
    raise IVError(
        f"time {name!r} holds values such as {levels[-1]!r}, which do not say how far apart two "
        "periods are. Give whole numbers, dates (pd.to_datetime) or pandas periods."
    )
