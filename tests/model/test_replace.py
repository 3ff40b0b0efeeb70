"""`Model.replace` equals a model built afresh, shares the design, and holds on to nothing."""

import gc
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from routes import ROUTES, forced

import ivkit
from ivkit import IVError, Model
from ivkit.model.abilities import ABILITIES

from .answers import CASES, answer, assert_same, draw, formula_for, seed_of

pytestmark = pytest.mark.filterwarnings("ignore::ivkit.IVWarning")

OPTIONS = [
    {},
    {"weights": "n"},
    {"absorb": "a"},
    {"weights": "n", "weight_type": "frequency"},
    {"absorb": ["a", "b"], "weights": "n", "singletons": "drop"},
    {"absorb": "a", "weights": "n", "weight_type": "frequency"},
    {"clusters": ["g", "t"], "weights": "n", "weight_type": "probability"},
]


def study(seed):
    """With a singleton, a row that is an instrument's only one, and a second pair of outcomes."""
    data = draw(seed, 120)
    data.loc[0, ["a", "n"]] = 50, 1
    other = data.z2 - data.z1 + data.k + data.e
    return data.assign(x2=5 + other, y2=100 + other - data.w + data.e + data.v)


def allowed(name, cov, options):
    can, kind = ABILITIES[name], options.get("weight_type")
    two_way = "clusters" in options and cov == "clustered"
    return not (
        ("absorb" in options and not can.effects)
        or (two_way and not can.two_way)
        or (kind == "probability" and cov == "unadjusted")
    )


def assert_replace_is_fresh(name, cov, options, data):
    options = {"clusters": "g", "time": "t"} | options
    first = Model.from_formula(formula_for(name), data, **options)
    replaced = first.replace(y=data.y2, endog=data.x2)
    fresh = Model.from_formula(formula_for(name, "y2", "x2"), data, **options)
    assert (repr(replaced), replaced.dropped) == (repr(fresh), fresh.dropped)
    if len(replaced.y) == len(first.y):
        answer(name, cov, first)  # which fills the shared cache, and must leave no trace
    assert_same(answer(name, cov, replaced), answer(name, cov, fresh))


@pytest.mark.parametrize(("name", "cov"), CASES)
def test_every_method_gives_what_a_fresh_model_gives(name, cov):
    """A method's covariances take the options and the routes in turn."""
    turn = CASES.index((name, cov))
    able = [options for options in OPTIONS if allowed(name, cov, options)]
    with forced(list(ROUTES)[turn // 2 % len(ROUTES)]):
        assert_replace_is_fresh(name, cov, able[turn % len(able)], study(seed_of(name, cov)))


@settings(max_examples=20, phases=[Phase.generate])
@given(st.sampled_from(CASES), st.data(), st.sampled_from(list(ROUTES)), st.integers(0, 10_000))
def test_so_it_does_with_any_option_and_with_missing_values(case, choices, route, seed):
    options = choices.draw(st.sampled_from([each for each in OPTIONS if allowed(*case, each)]))
    data = study(seed)
    for column in ("y2", "x2"):
        data.loc[choices.draw(st.lists(st.integers(0, 119), max_size=3)), column] = np.nan
    with forced(route):
        assert_replace_is_fresh(*case, options, data)


@pytest.mark.parametrize("route", ["small", "sparse"])
@pytest.mark.parametrize(
    "terms", ["C(b)", "center(w) + bs(z3, df=4)", "lag(w) + I(z3 > z3.median())", "I(w**2)"]
)
def test_levels_knots_and_lags_are_those_of_the_rows_that_are_left(terms, route):
    data = draw(0).assign(t=np.arange(240))
    data["y2"] = (data.y + data.e).mask(data.b == 0)  # the reference level goes
    data["x2"] = (data.x + data.v).mask(data.w > 1)
    data.loc[5, "y"] = data.loc[5, "y2"] = np.nan
    with forced(route):
        mine = data.copy()
        first = Model.from_formula(f"y ~ {terms} + [x ~ z1 + C(k)]", mine, time="t")
        mine.loc[:, ["w", "z3", "b"]] = 0
        first = pickle.loads(pickle.dumps(first))
        replaced = first.replace(y=data.y2).replace(endog=data.x2)
        fresh = Model.from_formula(f"y2 ~ {terms} + [x2 ~ z1 + C(k)]", data, time="t")
        assert repr(ivkit.tsls(replaced, cov="hac")) == repr(ivkit.tsls(fresh, cov="hac"))
    pd.testing.assert_index_equal(replaced.index, fresh.index)


@pytest.mark.parametrize("route", ROUTES)
def test_with_nearly_collinear_controls_a_lone_judge_and_a_second_regressor(route):
    data = study(1).assign(year=lambda d: 1930.0 + d.t)
    data.loc[7, "k"] = 9
    right = "year + I(year**2) + I(year**3) + C(m) + [{} ~ z1 + z2 + z3 + C(k)]"
    with forced(route):
        first = Model.from_formula("y ~ " + right.format("x"), data)
        replaced = first.replace(data.y2, data[["x", "x2"]])
        fresh = Model.from_formula("y2 ~ " + right.format("x + x2"), data)
        for name in ("liml", "ujive", "first_stage"):
            found, expected = (answer(name, "robust", model)[0] for model in (replaced, fresh))
            np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_arrays_go_by_position_and_pandas_objects_by_label():
    data = study(2).set_axis([f"row {i}" for i in range(120)])
    data.loc["row 3", "w"] = np.nan
    model = Model.from_formula("y ~ w + [x ~ z1]", data)
    by_label = model.replace(y=data.y2.sample(frac=1, random_state=0))
    values = data.y2.drop("row 3").to_numpy(copy=True)
    by_position = model.replace(y=values)
    values[:] = 0
    assert (by_label.y_name, by_position.y_name, model.y_name) == ("y2", "y", "y")
    np.testing.assert_array_equal(by_label.y, by_position.y)
    np.testing.assert_array_equal(model.replace().y, data.y.drop("row 3"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: {"y": d.y2.to_numpy()[1:]}, "119 rows, and the model uses 120"),
        (lambda d: {"y": d.y2[1:]}, "lacks 1 of the model's 120 rows"),
        (lambda d: {"y": pd.concat([d.y2, d.y2])}, "labels repeat"),
        (lambda d: {"y": d[["y", "y2"]]}, "one outcome at a time"),
        (lambda d: {"y": "y2"}, "is the string"),
        (lambda d: {"y": d.y2 * 0}, "is constant"),
        (lambda d: {"y": d.y2 * np.nan}, "Every row has a missing value"),
        (lambda d: {"y": d.y2.mask(d.index == 4, np.inf)}, "infinite in row 4"),
        (lambda d: {"y": np.sqrt(d.a)}, "outcome 'a' is absorbed"),
        (lambda d: {"endog": d.w}, "'w' appears twice"),
        (lambda d: {"endog": 2 * d.w.to_numpy()}, "collinear"),
        (lambda d: {"endog": d.z1 - d.z2}, "among its own instruments"),
    ],
)
def test_bad_outcomes_are_refused_as_in_a_fresh_model(change, message):
    data = study(3)
    model = Model.from_formula(formula_for("tsls"), data, absorb="a")
    ivkit.tsls(model)
    with pytest.raises(IVError, match=message):
        ivkit.tsls(model.replace(**change(data)))


@pytest.mark.parametrize("formula", ["y ~ [x ~ z1]", "y ~ [x ~ C(k)]"])
def test_missing_values_are_refused_if_the_model_refuses_them(formula):
    data = study(4)
    with pytest.raises(IVError, match="1 rows have missing values, in 'y2'"):
        Model.from_formula(formula, data, missing="raise").replace(data.y2.mask(data.index == 3))


@pytest.mark.parametrize(("role", "column"), [("y", "w"), ("y", "x"), ("endog", "y")])
def test_an_outcome_that_is_also_on_the_right_is_refused(role, column):
    data = draw(0)
    model = Model.from_formula("y ~ w + [x ~ z1]", data)
    with pytest.raises(IVError, match=f"The outcome '{column}' is also in"):
        model.replace(**{role: data[column]})
    assert model.replace(y=data.x, endog=data.y).param_names[-1] == "y"


def test_the_design_is_factorised_once_and_the_order_of_calls_changes_no_bit(monkeypatch):
    data = study(5)
    fresh, used = (Model.from_formula(formula_for("tsls"), data, absorb="a") for _ in range(2))
    fits = (ivkit.tsls, ivkit.hful, ivkit.ujive)
    expected = [fit(fresh.replace(y=data.y2)).raw.cov for fit in fits]
    for fit in fits:
        fit(used.replace(endog=data.x2))
    monkeypatch.delattr("ivkit.model.rank.factorise")
    monkeypatch.delattr("ivkit.model.transformed.Effects")
    np.testing.assert_array_equal([fit(used.replace(y=data.y2)).raw.cov for fit in fits], expected)


def test_a_thousand_replaced_models_take_no_more_memory_than_a_few():
    data = draw(6, 400)
    data.loc[0, "a"] = 50
    model = Model.from_formula(formula_for("tsls"), data, absorb="a")
    fits = [ivkit.tsls, ivkit.hful, ivkit.ujive, ivkit.wcivf, ivkit.hybrid, ivkit.first_stage]
    fits += [ivkit.jackknife_ar, ivkit.model_average, ivkit.wid_2sls, ivkit.ujive_score]

    def use(model, count, every):
        for i in range(count):
            model = model.replace(y=model.y[::-1])  # a chain, of which only the end may live
            if i % every == 0:
                fits[i // every % len(fits)](model)

    use(model, len(fits), 1)
    gc.disable()  # the collector comes too seldom to be relied on for large arrays
    tracemalloc.start()
    try:
        use(model, 1000, 100)
        held = tracemalloc.take_snapshot()
    finally:
        tracemalloc.stop()
        gc.enable()
    arrays = held.filter_traces([tracemalloc.DomainFilter(True, np.lib.tracemalloc_domain)])
    assert sum(trace.size for trace in arrays.traces) < 3 * model.y.nbytes
