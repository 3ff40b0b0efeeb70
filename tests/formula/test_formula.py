"""Formulas against the arrays that they stand for."""

import re
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ivkit
from ivkit import IVError, IVWarning, Model

pytestmark = pytest.mark.filterwarnings("error")


def make():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((200, 3)), columns=["z", "w", "u"])
    data["g"], data["h"] = rng.integers(8, 12, 200), rng.integers(0, 3, 200)
    data["age"] = rng.integers(20, 100, 200)
    data["x"] = data.z + data.h + data.u
    data["y"] = data.x + data.w + data.u + rng.standard_normal(200)
    data["town"] = np.array(["Lyon", "Metz", "Nice"])[data.h]
    return data


DATA = make()
BASIC = "y ~ w + [x ~ z]"


def fit(formula, data=DATA, **options):
    return ivkit.tsls(Model.from_formula(formula, data, **options), cov="robust").params


def test_a_formula_gives_the_model_of_its_arrays():
    exog = np.c_[DATA.age**2, pd.get_dummies(DATA.g).iloc[:, 1:], np.log(DATA.age)]
    expected = ivkit.tsls(Model(DATA.y, DATA.x, np.c_[DATA.z, DATA.z * DATA.w], exog)).params
    found = fit("y ~ I(age**2) + C(g) + [x ~ z + z:w] + np.log(age)")
    np.testing.assert_allclose(found, expected)
    assert list(found.index[:3]) == ["Intercept", "I(age ** 2)", "C(g)[T.9]"]


@pytest.mark.parametrize("formula", ["y ~ 0 + w + [x ~ z]", "y ~ w + [x ~ z] - 1"])
def test_no_intercept(formula):
    expected = ivkit.tsls(Model(DATA.y, DATA.x, DATA.z, DATA.w, intercept=False)).params
    pd.testing.assert_series_equal(fit(formula), expected)


@pytest.mark.parametrize("name", ["C", "I", "exp", "scale", "np", "class", "log.w", "µ", "année"])
def test_any_word_can_name_a_column(name):
    data = DATA.rename(columns={"w": name})
    found = fit(f"y ~ {name} + I({name}**2) + C(g) + [x ~ z]", data)
    np.testing.assert_allclose(found, fit("y ~ w + I(w**2) + C(g) + [x ~ z]"))
    assert list(found.index[1:3]) == [name, f"I({name} ** 2)"]


@given(st.text(" abé'\"~[]()+-:$%<>\\{}1", min_size=2, max_size=8).filter(str.strip))
def test_any_text_can_name_a_column_in_backticks(name):
    found = fit(f"y ~ `{name}` + [x ~ z + np.exp(`{name}`)]", DATA.rename(columns={"w": name}))
    np.testing.assert_allclose(found, fit("y ~ w + [x ~ z + np.exp(w)]"))
    assert found.index[1] == name


@pytest.mark.parametrize("respell", [str.upper, " {} ".format, "\ufeff{}\xa0".format])
def test_case_and_padding_in_the_header(respell):
    formula = "y ~ np.log(age) + C(g) + [x ~ z]"
    found = fit(formula, DATA.rename(columns=respell), clusters="town")
    pd.testing.assert_series_equal(found, fit(formula))


def test_an_exact_name_wins_and_a_tie_is_refused():
    pd.testing.assert_series_equal(fit(BASIC, DATA.assign(W=DATA.age)), fit(BASIC))
    with pytest.raises(IVError, match="'AGE' could mean 'age' and 'Age'"):
        fit("y ~ AGE + [x ~ z]", DATA.assign(Age=1))
    with pytest.raises(IVError, match="2 columns named 'w'"):
        fit(BASIC, DATA.rename(columns={"u": "w"}))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ aeg + [x ~ z]", "no column 'aeg'. Did you mean 'age'"),
        ("y ~ center(ages) + [x ~ z]", "no column 'ages'. Did you mean 'age'"),
        ("y ~ [x ~ near college]", "backticks: `near college`"),
        ("y ~ age^2 + [x ~ z]", r"I\(age\*\*2\)"),
        ("y ~ age + age**2 + [x ~ z]", r"I\(age\*\*2\)"),
        ("y ~ I(age^2) + [x ~ z]", r"power as x\*\*2"),
        ("y - w ~ [x ~ z]", "one outcome"),
        ("y ~ age - w + [x ~ z]", "removes a term"),
        ("y ~ x | z", "Write it as"),
        ("y ~ w + (x = z)", "Write it as"),
        ("y ~ w + [x ~ z", "Write it as"),
        ("y ~ w + [x ~ ]", "Write it as"),
        ("y ~ w [x ~ z]", "joined"),
        ("y ~ w age + [x ~ z]", "Missing operator between `w` and `age`"),
        ("y ~ factor(g) + [x ~ z]", r"write C\(x\)"),
        ("y ~ np.log(town) + [x ~ z]", r"np.log\(town\)"),
        ("y ~ x + [x ~ z]", "'x' appears twice"),
        ("y ~ [x ~ z + y]", "outcome 'y' is also in instruments"),
        ("y ~ [x ~ z + I(2*x)]", "among its own instruments"),
        ("y ~ w + [x ~ w]", "Too few instruments"),
        ("y ~ w + x", "no endogenous regressor"),
        ("y ~ country + [x ~ z]", "country is constant"),
        ("y ~ np.log(h) + [x ~ z]", "infinite in row"),
        ("town ~ [x ~ z]", "not a number"),
        ("y ~ price + [x ~ z]", r"'\$\d+' in row 0, and would become \d+ dummies"),
        (None, "must be a string"),
    ],
)
def test_bad_formulas_are_refused_by_name(formula, message):
    extra = {"near college": 1, "country": "FR", "price": "$" + DATA.age.astype(str)}
    with pytest.raises(IVError, match=message):
        fit(formula, DATA.assign(**extra))


@pytest.mark.parametrize("store", [object, str, "category"])
@pytest.mark.parametrize("term", ["age", "np.log(age)", "age + C(age)"])
def test_a_stray_word_is_reported_with_its_row(store, term):
    age = DATA.age.astype(object).where(DATA.index != 17, "refused").astype(store)
    with pytest.raises(IVError, match="'age' holds 'refused' in row 117"):
        fit(f"y ~ {term} + [x ~ z]", DATA.assign(age=age).set_axis(range(100, 300)))


def test_doubtful_categories_are_pointed_out():
    with pytest.warns(IVWarning, match="'oops' in row 3, among numbers"):
        fit("y ~ C(g) + [x ~ z]", DATA.assign(g=DATA.g.astype(str).where(DATA.index != 3, "oops")))
    with pytest.warns(IVWarning, match="'Lyon' and 'lyon'"):
        fit("y ~ town + [x ~ z]", DATA.assign(town=DATA.town.where(DATA.index != 99, "lyon")))


@pytest.mark.parametrize(
    "store", ["int8", "uint8", "float32", "Int64", "Float64", "int64[pyarrow]", object, str]
)
def test_column_types_change_neither_numbers_nor_names(store):
    formula = "y ~ age + I(age**2) + I(h - age) + C(g) + [x ~ z]"
    data = DATA.astype(dict.fromkeys(["age", "g", "h"], store))
    pd.testing.assert_series_equal(fit(formula, data), fit(formula))


@pytest.mark.parametrize("store", [object, "string", "string[pyarrow]", "category"])
def test_text_is_a_category_however_it_is_stored(store):
    found = fit("y ~ town + [x ~ z]", DATA.astype({"town": store}))
    np.testing.assert_allclose(found, fit("y ~ C(h) + [x ~ z]"))


def test_booleans_are_numbers():
    flags = DATA.assign(a=DATA.h > 0, b=(DATA.g > 9).astype("boolean"))
    formula = "y ~ I(a + b) + [x ~ z]"
    np.testing.assert_allclose(
        fit(formula, flags), fit(formula, flags.astype({"a": int, "b": int}))
    )


def test_one_row_mask_and_untouched_data():
    data = DATA.astype({"town": "category", "g": float}).set_axis(["same"] * 200)
    data.loc[data.town == "Lyon", "y"] = np.nan
    data.iloc[0, 0], data.iloc[1, 1], data.iloc[2, 3], data["unused"] = np.nan, np.nan, np.nan, None
    before, formula = data.copy(), "y ~ center(w) + I(w > 0) + town + [x ~ z]"
    complete = data.drop(columns="unused").dropna()
    model = Model.from_formula(formula, data, clusters="g")
    assert (model.nobs, model.dropped) == (len(complete), 200 - len(complete))
    pd.testing.assert_series_equal(ivkit.tsls(model, cov="robust").params, fit(formula, complete))
    pd.testing.assert_frame_equal(data, before)
    with pytest.raises(IVError, match="missing values, in 'y', 'w' and 'z'"):
        fit(formula, data, missing="raise")


def test_rows_lost_to_a_function_are_counted_and_their_levels_forgotten():
    with pytest.warns(IVWarning, match="undefined in"):
        model = Model.from_formula("y ~ np.sqrt(age*(h - 0.5)) + C(h) + [x ~ z]", DATA)
    assert model.dropped == (DATA.h == 0).sum()
    assert model.exog_names[1:] == ["C(h)[T.2]"]


def test_lags_reach_across_dropped_rows():
    data = DATA.assign(y=DATA.y.where(DATA.index != 50), z=DATA.z.where(DATA.index != 70))
    model = Model.from_formula("y ~ town + [x ~ lag(z)]", data)
    assert list(data.index.difference(model.index)) == [0, 50, 71]
    np.testing.assert_array_equal(model.instruments[:, 0], data.z.shift()[model.index])


def test_dummies_that_overlap_the_controls_are_ordinary():
    model = Model.from_formula("y ~ C(g) + [x ~ C(h):C(g)]", DATA)
    cells = pd.get_dummies(DATA.h.astype(str) + DATA.g.astype(str)).iloc[:, 4:]
    by_hand = Model(DATA.y, DATA.x, cells, pd.get_dummies(DATA.g).iloc[:, 1:])
    np.testing.assert_allclose(ivkit.fuller(model).params, ivkit.fuller(by_hand).params)
    assert "Dropped 3 redundant" in repr(ivkit.tsls(model))
    assert ivkit.first_stage(model).df == 8


def test_an_empty_cell_is_no_column():
    data = DATA[(DATA.g != 9) | (DATA.h != 1)]
    assert Model.from_formula("y ~ [x ~ C(g):C(h):z]", data).instruments.shape[1] == 11


def test_endogenous_dummies_are_coded_beside_the_controls():
    found = fit("y ~ w + [w:town ~ z:town]")
    assert list(found.index) == ["Intercept", "w", "w:town[T.Metz]", "w:town[T.Nice]"]


@pytest.mark.parametrize(
    "terms",
    [
        "C(u):C(w):C(z):C(age)",
        "poly(z, 1000000000)",
        "(z + w + u + g + h + age)**30",
        "z*w*" * 20 + "u",
    ],
)
def test_a_formula_past_the_limits_is_refused_before_it_is_built(terms):
    with pytest.raises(IVError, match=r"would (need|take) about .*IVKIT_MAX_\w+=inf"):
        Model.from_formula(f"y ~ [x ~ {terms}]", DATA)


def test_the_memory_limit_can_be_moved(monkeypatch):
    monkeypatch.setenv("IVKIT_MAX_GB", "1e-4")
    with pytest.raises(IVError, match=r"from C\(age\)\) on 200 rows"):
        fit("y ~ [x ~ C(age)]")
    monkeypatch.setenv("IVKIT_MAX_GB", "inf")
    assert len(fit("y ~ [x ~ C(age)]")) == 2


def test_data_and_clusters_in_other_forms():
    expected = ivkit.tsls(Model.from_formula(BASIC, DATA, clusters="age"), cov="clustered")
    arrays = {name: column.to_numpy() for name, column in DATA.items()}
    for data, clusters in [(arrays, arrays["age"]), (DATA, DATA.age[::-1]), (DATA, ["age"])]:
        found = ivkit.tsls(Model.from_formula(BASIC, data, clusters=clusters), cov="clustered")
        np.testing.assert_allclose(found.std_errors, expected.std_errors)
    with pytest.raises(IVError, match="at most 2"):
        fit(BASIC, clusters=["g", "h", "age"])
    with pytest.raises(IVError, match="ivkit.data.read"):
        fit(BASIC, "wages.csv")
    with pytest.raises(IVError, match="no rows"):
        fit(BASIC, DATA[:0])


@pytest.mark.parametrize(
    ("bars", "bracket", "absorb"),
    [
        ("y ~ w | x ~ z", BASIC, None),
        ("y ~ w | 0 | x ~ z", BASIC, None),
        ("y ~ 1 | g | x ~ z", "y ~ [x ~ z]", "g"),
        ("y ~ w | g + town | x ~ z", BASIC, ["g", "town"]),
        ("y ~ w | g^h | x ~ z", BASIC, "cell"),
        ("y ~ w + [x ~ z] | C(g)", BASIC, DATA.g.to_numpy()),
        ("y ~ I((w > 0) | (u > 0)) | g", "y ~ I((w > 0) | (u > 0))", "g"),
    ],
)
def test_the_syntax_of_fixest(bars, bracket, absorb):
    data, estimator = (
        DATA.assign(cell=10 * DATA.g + DATA.h),
        ivkit.tsls if "x" in bars else ivkit.ols,
    )
    found = estimator(Model.from_formula(bars, data))
    expected = estimator(Model.from_formula(bracket, data, absorb=absorb))
    pd.testing.assert_series_equal(found.params, expected.params)
    pd.testing.assert_series_equal(found.std_errors, expected.std_errors)


def test_options_by_name_by_index_level_and_as_arrays():
    data = DATA.assign(g=DATA.g.mask(DATA.index == 4))
    named = {"weights": "age", "absorb": "g:h", "clusters": ["age", "town"]}
    arrays = {
        "weights": list(data.age),
        "absorb": [10 * data.g + data.h],
        "clusters": np.c_[data.age, data.h],
    }
    fits = [
        ivkit.ols(Model.from_formula("y ~ w", frame, **options), cov="clustered")
        for frame, options in [
            (data, named),
            (data, arrays),
            (data, named | {"weights": data.age[::-1], "clusters": data[["age", "town"]]}),
            (data.set_index(["g", "town", "age", "w"]), named),
        ]
    ]
    for found in fits:
        assert found.nobs == 199
        np.testing.assert_allclose(found.std_errors, fits[0].std_errors)


def test_a_zero_weight_is_a_deleted_row():
    data = DATA.assign(
        size=DATA.age * (DATA.g > 8), t=DATA.index, w=DATA.w.where(DATA.g > 8, np.inf)
    )
    formula, options = "y ~ center(w) + C(g) + lag(u) + [x ~ z]", {"weights": "size", "time": "t"}
    with pytest.warns(IVWarning, match="37 of 154 rows follow a gap"):
        weighted, deleted = fit(formula, data, **options), fit(formula, data[data.g > 8], **options)
    pd.testing.assert_series_equal(weighted, deleted)
    with pytest.warns(IVWarning, match="lags now reach past them"):
        fit(formula, data, weights="size")


def test_statistics_count_frequency_weights():
    data = DATA.assign(n=DATA.h + 1)
    formula = "y ~ scale(w) + bs(u, df=4) + poly(age, 2) + C(g > g.mean()) + [x ~ z]"
    repeated = data.loc[data.index.repeat(data.n)]
    found = fit(formula, data, weights="n", weight_type="frequency")
    pd.testing.assert_series_equal(found, fit(formula, repeated))


def test_a_constant_among_the_instruments():
    found = fit("y ~ 0 + w + [x ~ 1 + z]")
    pd.testing.assert_series_equal(found, fit("y ~ 0 + w + [x ~ one + z]", DATA.assign(one=1)))
    pd.testing.assert_series_equal(fit("y ~ w + [x ~ 1 + z]"), fit(BASIC))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ w + x:w + [x ~ z]", "control 'x:w' is made from the endogenous regressor 'x'"),
        ("y ~ I(x**2) + [x ~ z]", "beside x in the bracket"),
        ("y ~ diff(x) + [x ~ z]", "made from the endogenous"),
        ("y ~ x + [np.exp(x) ~ z]", "made from the endogenous"),
        ("y ~ I(x > 0) + [x:town ~ z:town]", "made from the endogenous"),
        ("y ~ [x ~ z + z:x]", "instrument 'z:x' is made from the endogenous"),
        ("y ~ [x ~ z + I(y > 0)]", "made from the outcome"),
        ("np.exp(y) ~ y:w + [x ~ z]", "made from the outcome"),
        ("y ~ w*w + [x ~ z]", r"I\(w\*\*2\)"),
        ("y ~ w + [x ~ z + z:w:z]", r"I\(z\*\*2\)"),
        ("y ~ (w - 1)**2 + [x ~ z]", "power crosses terms|'-' removes"),
        ("y ~ (w)^2 + [x ~ z]", "power crosses terms"),
        ("y ~ h + w:(1 - h) + [x ~ z]", "'-' removes a term, and h"),
        ("y ~ h:(w - 1) + [x ~ z]", "'-' removes a term, and 1"),
        ("y ~ w + [x ~ z - w]", "'-' removes a term, and w"),
        ("y ~ w/age + [x ~ z]", r"I\(w / age\)"),
    ],
)
def test_formulas_that_say_something_else_are_pointed_out(formula, message):
    with pytest.warns(IVWarning, match=message):
        Model.from_formula(formula, DATA)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ lag(y) + lag(x):w + [x ~ z + lag(x, 2) + x.shift(3) + np.roll(x, 4)]",
        "diff(y) ~ [diff(x) + lag(y) ~ lag(x, 2) + lag(y, 2) + z]",
        "I(y - w) ~ w + [I(x / age) ~ z + age]",
        "y ~ w + town + [x + x:w + x:town ~ z + z:w + z:town]",
        "y ~ [x ~ I(x.groupby(age).transform('sum') - x)]",
        "y ~ (w + u + age)**2 - w:u + [x ~ z] - 1",
        "y ~ town/w + C(g)*C(g) + [x ~ z]",
    ],
)
def test_sound_formulas_pass_in_silence(formula):
    assert Model.from_formula(formula, DATA).nobs > 190


@pytest.mark.parametrize(
    ("formula", "remedy"),
    [
        ("y ~ i(g)", "C(x)"),
        ("y ~ i.g", "C(g)"),
        ("y ~ as.factor(g)", "C(x)"),
        ("y ~ L.w", "lag(w)"),
        ("y ~ L2.w", "lag(w, 2)"),
        ("y ~ D.w", "diff(w)"),
        ("y ~ l(w, 1)", "lag(x, 1)"),
        ("y ~ c.w", "write w"),
        ("y ~ g##h", "a*b"),
        ("y ~ w.rolling(2).mean()", "I(x.rolling(3).mean())"),
        ("y ~ ln(age)", "np.log(x)"),
        ("y ~ sqrt(age)", "np.sqrt(x)"),
        ("y ~ ifelse(w > 0, 1, 0)", "np.where"),
        ("y ~ poly(w, 2, raw=TRUE)", "True"),
        ("y ~ w + EntityEffects", "absorb="),
        ("y ~ x + h | g + h", "[endog ~ instruments]"),
        ("y ~ w | g | (x ~ z) | h", "effects | endog ~ instruments"),
        ("y ~ w | g[age] | x ~ z", "among the controls"),
    ],
)
def test_habits_from_other_programs_get_their_remedy(formula, remedy):
    with pytest.raises(IVError, match=re.escape(remedy)):
        Model.from_formula(formula, DATA)


def test_an_arrow_table_keeps_long_identifiers_apart():
    ids = [None, *(10**17 + int(g) for g in DATA.g[1:])]
    table, plain = pa.table({**DATA.to_dict("list"), "id": ids}), DATA[1:]
    for found, expected in [
        (fit("y ~ C(id) + [x ~ z]", table), fit("y ~ C(g) + [x ~ z]", plain)),
        (fit("y ~ I(id % 100) + [x ~ z]", table), fit("y ~ g + [x ~ z]", plain)),
        (fit(f"y ~ I(id == {10**17 + 9}) + [x ~ z]", table), fit("y ~ I(g == 9) + [x ~ z]", plain)),
        (fit(BASIC, table, absorb="id"), fit(BASIC, plain, absorb="g")),
    ]:
        np.testing.assert_allclose(found, expected)


WORDS = "y x z w g town 0 1 2 C( I( lag( np.log( ) ) [ ] ~ | + + - * : ^ / , . > & ` ' {"


@given(st.lists(st.sampled_from(WORDS.split())), st.sampled_from(["{}", "y ~ {} + [x ~ z]"]))
def test_any_text_gives_a_model_or_a_refusal(words, frame):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            assert Model.from_formula(frame.format(" ".join(words)), DATA).nobs <= len(DATA)
        except IVError as error:
            assert "_column" not in str(error)
