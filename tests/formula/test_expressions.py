"""What a term's Python gives: missing values, conditions, and the rows that each function sees."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ivkit import IVError, IVWarning
from ivkit.formula.evaluate import evaluate

pytestmark = pytest.mark.filterwarnings("error")


def make():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((60, 5)), columns=list("yxzwv"))
    data["id"], data["step"] = np.arange(60) // 6, np.tile(np.arange(6), 10)
    data["urban"] = rng.random(60) < 0.5
    data["m"] = data.v.mask(data.index.isin([10, 31]))
    data["town"] = pd.Series(rng.choice(["Lyon", "Metz"], 60)).mask(data.index == 20)
    return data


D = make()


def column(term, data=D, **options):
    """The term's values, with NaN in the rows dropped."""
    found = evaluate(f"y ~ {term} + [x ~ z]", data, **options)
    values = np.full(len(data), np.nan)
    values[found["source"].kept] = found["exog"].values[:, -1]
    return values


def known(values, source):
    return (1.0 * values).where(source.notna())


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I((w > 0) + (v > 0))", 1.0 * (D.w > 0) + 1.0 * (D.v > 0)),
        ("I((w > 0) - urban)", 1.0 * (D.w > 0) - D.urban),
        ("np.add(w > 0, v > 0)", 1.0 * (D.w > 0) + 1.0 * (D.v > 0)),
        ("np.exp(w > 0)", np.exp(1.0 * (D.w > 0))),
        ("I(-(w > 0))", -1.0 * (D.w > 0)),
        ("I(~urban)", ~D.urban),
        ("I(urban & (w > 0) | ~urban & (v > 0))", np.where(D.urban, D.w > 0, D.v > 0)),
        ("I(0 < w < 1 and not urban)", D.w.between(0, 1) & ~D.urban),
        ("I(w.where(urban, 0))", D.w * D.urban),
        ("exp10(w)", 10**D.w),
        # A missing value reaches all that depends on it,
        ("I(m > 0)", known(D.m > 0, D.m)),
        ("I(lag(m) > 0)", known(D.m.shift() > 0, D.m.shift())),
        ("lag(m > 0)", known(D.m > 0, D.m).shift()),
        ("I(m.diff() > 0)", known(D.m.diff() > 0, D.m.diff())),
        ("C(lag(m) > 0)", known(D.m.shift() > 0, D.m.shift())),
        ("np.where(lag(m) > 0, 1, 0)", known(D.m.shift() > 0, D.m.shift())),
        ("I(lag(town) == 'Lyon')", known(D.town == "Lyon", D.town).shift()),
        ("lag(town.isin(['Lyon']))", known(D.town == "Lyon", D.town).shift()),
        ("I((m > 0).rolling(2).sum())", known(D.m > 0, D.m).rolling(2).sum()),
        ("I((m > 0).groupby(id).shift())", known(D.m > 0, D.m).groupby(D.id).shift()),
        # and no further.
        ("lag(np.exp(m))", np.exp(D.m).shift()),
        ("I(m.shift(2))", D.m.shift(2)),
        ("lag(center(m))", (D.m - D.m.mean()).shift()),
        ("center(lag(m))", D.m.shift() - D.m.shift().mean()),
        ("I(m.fillna(m.mean()))", D.m.fillna(D.m.mean())),
        ("I(w.fillna(m))", D.w),
        ("I((m > 0).fillna(0.5))", known(D.m > 0, D.m).fillna(0.5)),
        ("I(m.ffill())", D.m.ffill()),
        ("m.notna()", D.m.notna()),
        ("np.nan_to_num(m)", D.m.fillna(0)),
        ("np.where(np.isnan(m), 0, m)", D.m.fillna(0)),
        ("np.where(step == 4, w, m)", D.w.where(D.step == 4, D.m)),
        ("np.where(w > 0, np.log(w), 0)", np.log(D.w.where(D.w > 0, 1))),
        ("I(m.notna() & (m > 0))", D.m > 0),
    ],
)
def test_terms_against_pandas(term, expected):
    np.testing.assert_allclose(column(term), np.asarray(expected, float), atol=1e-12)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("np.roll(w, 1)", np.roll(D.w, 1)),
        ("np.cumsum(w)", D.w.cumsum()),
        ("I(w.ewm(span=3).mean())", D.w.ewm(span=3).mean()),
        ("I(w.expanding().max())", D.w.cummax()),
        ("np.append(0, np.diff(w))", D.w.diff().fillna(0)),
        ("I(np.r_[0, w[:-1]])", D.w.shift().fillna(0)),
        ("np.arange(len(w))", np.arange(60)),
        ("I(w.groupby(id).transform('cumsum'))", D.w.groupby(D.id).cumsum()),
        ("I(w.groupby(step).rolling(2).sum())", D.w + D.w.shift(6)),
        ("I(w.groupby(id).transform(lambda s: s.cumsum()))", D.w.groupby(D.id).cumsum()),
        ("center(w)", D.w - D.w[D.step > 0].mean()),
        ("I(w - w.mean() + 0*lag(v))", D.w - D.w[D.step > 0].mean()),
    ],
)
def test_windows_see_all_rows_and_statistics_those_used(term, expected):
    found = column(term, D.assign(y=D.y.where(D.step > 0)))
    np.testing.assert_allclose(found, np.where(D.step > 0, expected, np.nan), atol=1e-12)


@pytest.mark.parametrize("store", ["int64", "Int64", object, str])
def test_long_identifiers_stay_exact_however_they_are_stored(store):
    data = D.assign(key=(10**17 + D.id).astype(store))
    np.testing.assert_array_equal(column("I(key % 100)", data), D.id)
    np.testing.assert_array_equal(column("I(key == lag(key))", data)[1:], D.step[1:] > 0)


def test_an_undefined_value_is_no_false_condition_and_spoils_no_mean():
    logs = np.log(D.w.where(D.w > 0))
    for term, expected in [
        ("I(np.log(w) > 0)", known(logs > 0, logs)),
        ("center(np.log(w))", logs - logs.mean()),
    ]:
        with pytest.warns(IVWarning, match=f"undefined in {logs.isna().sum()} row"):
            np.testing.assert_allclose(column(term), expected)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("I(w > 0 & urban)", r"\(a > 0\) & \(b > 0\)"),
        ("I(urban & step == 0)", r"\(a > 0\) & \(b > 0\)"),
        ("I(~w)", "conditions or dummies"),
        ("I(urban ^ 2)", r"x\*\*2"),
        ("I(step in [1, 2])", "isin"),
        ("np.log(w, v)", "takes 1 argument"),
        ("lag(w, 0.5)", "whole number"),
        ("np.diff(w)", "one value for each row"),
        ("urban:np.log(step)", "infinite in row 0"),
    ],
)
def test_slips_are_refused_with_the_remedy(term, message):
    with pytest.raises(IVError, match=message):
        column(term)


CALENDARS = {
    "years": 1990 + np.arange(6),
    "censuses": 1950.0 + 10 * np.arange(6),
    "quarters": pd.period_range("2000Q3", periods=6, freq="Q"),
    "month ends": pd.date_range("2000-01-31", periods=6, freq="ME"),
    "weeks": pd.date_range("2000-01-03", periods=6, freq="7D"),
}


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from(sorted(CALENDARS)), st.sampled_from([1, 2, -1]))
def test_lags_follow_time_within_units_and_respect_gaps(seed, calendar, k):
    data = D.assign(when=CALENDARS[calendar][D.step]).sample(48, random_state=seed)
    lookup = dict(zip(zip(data.id, data.step, strict=True), data.w, strict=True))
    before = np.array([lookup.get((row.id, row.step - k), np.nan) for row in data.itertuples()])
    for term, expected in [
        (f"lag(w, {k})", before),
        (f"lead(w, {-k})", before),
        (f"w.shift({k})", before),
        (f"diff(w, {k})", data.w - before),
    ]:
        np.testing.assert_array_equal(column(term, data, time="when", unit="id"), expected)


@pytest.mark.parametrize("levels", [["id", "year"], ["year", "id"]])
def test_a_panel_index_orders_lags_and_windows(levels):
    data = D.assign(year=2000 + D.step).sample(frac=1, random_state=0)
    by_unit, panel = D.w.groupby(D.id), data.set_index(levels)
    for options in ({}, {"time": "year"}, {"unit": "id"}):
        np.testing.assert_array_equal(
            column("lag(w)", panel, **options), by_unit.shift()[data.index]
        )
    np.testing.assert_allclose(column("w.cumsum()", panel), by_unit.cumsum()[data.index])
    centred = (D.w - D.w.mean()).groupby(D.id).cumsum()
    np.testing.assert_allclose(column("np.cumsum(center(w))", panel), centred[data.index])


def test_dates_in_the_index_order_the_lags():
    data = D.set_axis(pd.date_range("1990", periods=60, freq="QS", name="quarter"))
    np.testing.assert_array_equal(column("lag(w)", data[::-1]), D.w.shift()[::-1])
    trading = D.set_axis(pd.bdate_range("2020", periods=61).delete(7))
    np.testing.assert_array_equal(column("lag(w)", trading), D.w.shift())
    with pytest.warns(IVWarning, match="gap after 1991-01-01"):
        column("lag(w)", data.drop(data.index[5]))


def test_a_unit_alone_keeps_lags_within_it():
    np.testing.assert_array_equal(column("lag(w)", unit="id"), D.w.groupby(D.id).shift())


@pytest.mark.parametrize(
    ("data", "options", "sign"),
    [
        (D.set_index(["id", "step"]), {}, "several levels"),
        (D.assign(year=D.step), {}, "year does not rise"),
        (D.assign(on=pd.date_range("2000", periods=60)[::-1]), {}, "on does not rise"),
        (D, {"clusters": "id"}, "from one id into the next"),
    ],
)
def test_lags_by_position_warn_of_signs_of_another_order(data, options, sign):
    with pytest.warns(IVWarning, match=f"{sign}.*time="):
        np.testing.assert_array_equal(column("lag(w)", data, **options), D.w.shift())


def test_a_series_by_year_and_quarter_is_no_panel():
    data = D.assign(year=D.index // 4, quarter=D.index % 4)
    for frame in (data, data.set_index(["year", "quarter"])):
        np.testing.assert_array_equal(column("lag(w)", frame, clusters="year"), D.w.shift())


def test_repeated_times_are_refused():
    with pytest.raises(IVError, match="'step' repeats the value 0, in row 6.*unit="):
        column("lag(w)", time="step")
    with pytest.raises(IVError, match="for one 'id', in row 3"):
        column("lag(w)", pd.concat([D, D[3:4]]), time="step", unit="id")


def test_a_row_without_a_time_is_nobody_s_lag():
    found = column("lag(w)", D.assign(step=D.step.mask(D.index == 2)), time="step", unit="id")
    np.testing.assert_array_equal(found, D.w.groupby(D.id).shift().mask(D.index.isin([2, 3])))
