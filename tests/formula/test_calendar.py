"""One calendar gives one answer, however it is written."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.tseries.holiday import USFederalHolidayCalendar

import ivkit
from ivkit import IVError, IVWarning, Model
from ivkit.formula.calendar import Times, read_calendar

ROWS = 120


def since(origin, unit="D"):
    return lambda dates: (dates - pd.Timestamp(origin)) // pd.Timedelta(1, unit)


def local_seconds(dates):
    """R's POSIXct, whose days are 23 or 25 hours long when the clocks change."""
    return since("1970-01-01 00:00Z", "s")(dates.tz_localize("America/New_York"))


ANY_DATES = {
    "dates": lambda d: d,
    "objects": lambda d: d.date,
    "afternoons": lambda d: d + pd.to_timedelta(900 + np.arange(len(d)) % 7, "min"),
    "zoned": lambda d: d.tz_localize("Europe/Paris"),
    "daily periods": lambda d: d.to_period("D"),
    "iso": lambda d: d.strftime("%Y-%m-%d"),
    "stata text": lambda d: d.strftime("%d%b%Y").str.lower(),
    "yyyymmdd": lambda d: d.strftime("%Y%m%d").astype(int),
    "yyyyddd": lambda d: d.strftime("%Y%j").astype(int),
    "stata days": since("1960"),
    "r days": lambda d: since("1970")(d).astype(float),
    "excel days": since("1899-12-30"),
    "days from the start": lambda d: since(d[0])(d),
    "stata clock": since("1960", "ms"),
    "julian days": lambda d: d.to_julian_date(),
    "yyyymmddhhmmss": lambda d: d.strftime("%Y%m%d%H%M%S").astype("int64"),
    "r clock": local_seconds,
}
MONTHS = {
    "yyyymm": lambda d: 100 * d.year + d.month,
    "yymm": lambda d: 100 * (d.year % 100) + d.month,
    "yyyy.mm": lambda d: (d.year + d.month / 100).astype(np.float32),
    "fractions": lambda d: np.round(d.year + (d.month - 0.5) / 12, 3),
    "stata months": lambda d: d.strftime("%Ym%m"),
    "1990:03": lambda d: d.strftime("%Y:%m"),
    "1990-M03": lambda d: d.strftime("%Y-M%m"),
    "monthly periods": lambda d: d.to_period("M"),
}
QUARTERS = {
    "yyyyqq": lambda d: 100 * d.year + d.quarter,
    "yyyyq": lambda d: 10 * d.year + d.quarter,
    "yyyy.q": lambda d: d.year + d.quarter / 10,
    "1990-1": lambda d: d.to_period("Q").strftime("%Y-%q"),
    "Q1 1990": lambda d: d.to_period("Q").strftime("Q%q %Y"),
    "yyyymm": MONTHS["yyyymm"],
    "monthly periods": MONTHS["monthly periods"],
}
WEEKS = {
    "yyyyww": lambda d: d.strftime("%G%V").astype(int),
    "iso weeks": lambda d: d.strftime("%G-W%V"),
}
FREQUENCIES = {
    **dict.fromkeys(["MS", "ME", "BME", "WOM-1FRI"], MONTHS),
    **dict.fromkeys(["QS", "BQE"], QUARTERS),
    "6MS": {"yyyyh": lambda d: 10 * d.year + (d.month > 6) + 1},
    "W-FRI": WEEKS,
    **dict.fromkeys(["YE", "SMS", "2W", "D", "B"], {}),
}


def calendar(times):
    return read_calendar("when", Times.of(pd.Series(times)))


@pytest.mark.parametrize("frequency", FREQUENCIES)
@settings(max_examples=4, derandomize=True, deadline=None)
@given(st.integers(0, 10**6))
def test_every_spelling_gives_the_same_periods(frequency, seed):
    rng = np.random.default_rng(seed)
    start = pd.Timestamp("2001-01-01") + pd.Timedelta(days=int(rng.integers(4000)))
    dates = pd.date_range(start, periods=ROWS, freq=frequency)
    hole = rng.integers(10, 100)
    steps = np.delete(np.arange(ROWS), np.arange(hole, hole + rng.choice([0, 5, 9])))
    order = rng.permutation(np.tile(np.arange(len(steps)), 2))
    for name, spell in (ANY_DATES | FREQUENCIES[frequency]).items():
        found = calendar(pd.Series(spell(dates[steps])).iloc[order])
        np.testing.assert_array_equal(found.periods, steps[order], name)


def moved(dates, days):
    shifts = np.zeros(len(dates))
    shifts[[0, 20, 72, 100]] = days
    return dates + pd.to_timedelta(shifts, "D")


def custom(**options):
    return pd.bdate_range("2011-03-07", periods=ROWS * 3, freq="C", **options)


SATURDAY = pd.DatetimeIndex(["2011-06-11"])
IRREGULAR = {
    "weeks": moved(pd.date_range("2015-01-05", periods=ROWS, freq="7D"), [1, -3, 1, 2]),
    "months": moved(pd.date_range("2000-01-31", periods=ROWS, freq="ME"), [1, 2, 1, 3]),
    "trading days, with holidays": custom(holidays=USFederalHolidayCalendar().holidays()),
    "trading days, from Sunday": custom(weekmask="Sun Mon Tue Wed Thu"),
    "trading days, six a week": custom(weekmask="1111110"),
    "trading days, three a week": custom(weekmask="Mon Wed Fri"),
    "trading days, and one Saturday": custom().union(SATURDAY),
    "trading days, for two weeks": custom()[:10],
}


@pytest.mark.parametrize("kind", IRREGULAR)
def test_holidays_and_weekends_leave_no_gap(kind):
    dates = IRREGULAR[kind]
    assert calendar(dates).period == kind.partition(",")[0]
    for name in ("dates", "daily periods", "stata days", "excel days", "r clock"):
        found = calendar(ANY_DATES[name](dates)).periods
        np.testing.assert_array_equal(found, np.arange(len(dates)), name)


@pytest.mark.parametrize(
    ("times", "periods"),
    [
        ([1951, 1961, 1971, 1981, 1990, 2001], [0, 1, 2, 3, 4, 5]),
        ([1990, 1995, 2000, 2003, 2005], [0, 5, 10, 13, 15]),
        ([1990, 1991, 1992, 1993, 1994, 1997, 1998], [0, 1, 2, 3, 4, 7, 8]),
        ([1, 2, 3, 4, 5, 8, 9], [0, 1, 2, 3, 4, 7, 8]),
        ([18263, 18294, 18322, 18353], [0, 1, 2, 3]),
        ([199001, 199002, 199004], [0, 1, 3]),
        ([7], [0]),
    ],
)
def test_short_lists_of_numbers(times, periods):
    assert calendar(times).periods.tolist() == periods


def series(times):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(len(times), 3)), columns=["z", "v", "e"])
    data = data.ewm(alpha=0.15).mean().assign(date=times, t=np.arange(len(times)))
    return data.assign(x=data.z + data.v, y=data.z + 2 * data.v + data.e)


def hac(data, time="date", formula="y ~ [x ~ z]", **options):
    return ivkit.tsls(Model.from_formula(formula, data, time=time, **options), cov="hac", lags=4)


@pytest.mark.parametrize(("frequency", "words"), [("ME", "months"), ("B", "trading days")])
def test_dates_from_a_stata_file(tmp_path, frequency, words):
    data = series(pd.date_range("2000-01-31", periods=ROWS, freq=frequency))
    data.to_stata(tmp_path / "a.dta", write_index=False, convert_dates={"date": "td"})
    read = ivkit.data.read(tmp_path / "a.dta")
    assert read.date[0] == 14640
    fit, right = (hac(read, time, "y ~ lag(z) + [x ~ z]") for time in ("date", "t"))
    assert fit.nobs == ROWS - 1
    np.testing.assert_allclose(fit.cov, right.cov)
    assert any(note.startswith("Time: date, in") and words in note for note in fit.notes)
    panel = pd.concat([read[:10].assign(id=0), read[:10].assign(id=1)], ignore_index=True)
    assert Model.from_formula("y ~ lag(z)", panel, time="date", unit="id").nobs == 18


def test_a_trading_day_with_a_missing_value_is_no_holiday():
    data = series(IRREGULAR["trading days, with holidays"])
    data.loc[[30, 31, 90], "y"] = np.nan
    fit = hac(data)
    np.testing.assert_allclose(fit.cov, hac(data, "t").cov)
    arrays = Model(data.y, data.x, data.z, time=data.date)
    np.testing.assert_allclose(ivkit.tsls(arrays, cov="hac", lags=4).cov, fit.cov)
    assert "(357 periods, 2 gap(s), 12 absent day(s) taken for holidays)" in " ".join(fit.notes)


def test_missing_neighbours_are_told_with_a_remedy_that_works():
    rng = np.random.default_rng(0)
    apart = series(np.cumsum(rng.integers(5, 40, ROWS)))
    with pytest.warns(IVWarning, match="'date'.*no two periods lie within 4.*rank"):
        assert "no two periods" in " ".join(hac(apart).notes)
    with pytest.raises(IVError, match="'date'.*no row has one 1 period.*rank"):
        Model.from_formula("y ~ lag(z)", apart, time="date")
    np.testing.assert_allclose(hac(apart, apart.date.rank(method="dense")).cov, hac(apart, "t").cov)
    patchy = series(np.cumsum(rng.choice([1, 1, 1, 3], ROWS)))
    with pytest.warns(IVWarning, match="'date'.*periods follow a gap"):
        hac(patchy)
    with pytest.warns(IVWarning, match="'date'.*rows follow a gap"):
        Model.from_formula("y ~ diff(z)", patchy, time="date")


def test_two_digit_years_pass_the_turn_of_the_century():
    dates = pd.date_range("1995-01-01", periods=ROWS, freq="MS")
    assert calendar(MONTHS["yymm"](dates)).periods.tolist() == list(range(ROWS))


@pytest.mark.parametrize(
    "code",
    [
        lambda t: 199_001 + t // 13 * 100 + t % 13,
        lambda t: 199_000 + t // 12 * 100 + t % 12,
        lambda t: 199_001 + t // 40 * 100 + t % 40,
        lambda t: 11_990 + t % 12 * 10_000 + t // 12,
        lambda t: pd.Timestamp(0) + pd.to_timedelta(t // 13 * 48 + t % 13, "m") * 30,
    ],
    ids=["13 a year", "months from zero", "three years", "month first", "office hours"],
)
def test_gaps_that_recur_are_told(code):
    data = series(code(np.arange(ROWS)))
    with pytest.warns(IVWarning, match="'date'.*a gap recurs"):
        hac(data)
    with pytest.warns(IVWarning, match="'date'.*rows follow a gap"):
        Model.from_formula("y ~ lag(z)", data, time="date")


def test_gaps_at_random_seldom_are():
    rng = np.random.default_rng(0)
    holed = [np.delete(np.arange(ROWS), rng.choice(ROWS, 2 + k % 6)) for k in range(120)]
    assert np.mean([bool(calendar(times).doubt()) for times in holed]) < 0.05


def test_the_order_of_day_and_month_is_not_guessed():
    with pytest.raises(IVError, match="the day or the month may come first"):
        calendar(["01/01/2024", "01/02/2024", "01/03/2024"])


def test_units_whose_dates_are_staggered_are_told():
    data = series(np.arange(ROWS)).assign(id=lambda d: d.t % 3)
    with pytest.raises(IVError, match="'date'.*no row has one"):
        Model.from_formula("y ~ lag(z)", data, time="date", unit="id")
