"""Weights, effects, clusters and time: every method honours each, or refuses it by name."""

import pickle

import numpy as np
import pandas as pd
import pytest
from routes import forced
from scipy import sparse

import ivkit
from ivkit import IVError, IVWarning, Model
from ivkit.model.abilities import ABILITIES

from .answers import draw, seed_of

pytestmark = pytest.mark.filterwarnings("ignore::ivkit.IVWarning")

FORMULA = "y ~ w + [x ~ z1 + z2 + z3]"
SPECIAL = ("kclass", "reduced_form", "functional_coefficient", "shift_share", "wild_bootstrap")
SPECIAL += ("fourier", "dominguez_lobato")  # which take a function, not a model
METHODS = [name for name in ABILITIES if name not in SPECIAL and name in ivkit.__all__]
# The others weigh or leave out pairs of rows, or search over the effects' coefficients too.
LIKE_DUMMIES = [
    *("ols", "tsls", "liml", "fuller", "b2sls", "gmm", "model_average"),
    *("wid_2sls", "pwid_2sls", "wid_bc_2sls", "ujive", "ijive"),
    *("first_stage", "anderson_rubin", "clr", "kleibergen", "tf", "wu_hausman"),
]
CASES = [(name, cov) for name in METHODS for cov in ABILITIES[name].covs]
# A comparison runs with and without a second option. Its four fits take the four routes.
ROUTES = {False: ("small", "huge"), True: ("sparse", "long")}
WITH_DUMMIES = "y ~ w + C(m) + [x ~ z1 + z2 + C(k)]"


def numbers(name, cov, data, formula=WITH_DUMMIES, **options):
    if name == "tf":
        formula = formula.replace(" + z2 + C(k)", "")
    model = Model.from_formula(formula, data, clusters="g", time="t", **options)
    quick = {"permutations": 10} if name == "pwid_2sls" else {}
    small = {"small": True} if "small" in ABILITIES[name].options else {}
    found = getattr(ivkit, name)(model, cov=cov, **quick, **small)
    if name == "first_stage":
        return np.r_[found.table.to_numpy().ravel(), found.underidentification.statistic]
    if name == "wu_hausman":
        return np.r_[found.statistic, found.pvalue]
    if not isinstance(found, ivkit.Result):
        return np.ravel(found.confidence_set().intervals)
    values = np.r_[found.params[["w", "x"]], found.std_errors[["w", "x"]], found.nobs]
    if name in ("tsls", "liml", "gmm", "cue"):
        values = np.r_[values, ivkit.overidentification(found).pvalue]
    return values


def same(first, second):
    np.testing.assert_allclose(first, second, rtol=2e-6, atol=1e-9)


def with_and_without_effects(cases):
    """Each case with effects absorbed, if its method can, and without."""
    return [
        (name, cov, second, {"absorb": "a"} if second and ABILITIES[name].effects else {})
        for name, cov in cases
        for second in (False, True)
    ]


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("name", "cov"), [case for case in CASES if case[0] in LIKE_DUMMIES])
def test_absorbing_equals_dummies(name, cov, weighted):
    data, weights = draw(seed_of(name, cov, weighted)), {"weights": "n"} if weighted else {}
    with forced(ROUTES[weighted][0]):
        dummies = numbers(name, cov, data, WITH_DUMMIES + " + C(a) + C(b)", **weights)
    with forced(ROUTES[weighted][1]):
        same(numbers(name, cov, data, absorb=["a", "b"], **weights), dummies)


@pytest.mark.parametrize(("name", "cov", "second", "absorb"), with_and_without_effects(CASES))
def test_frequency_weights_equal_repeated_rows(name, cov, second, absorb):
    data = draw(seed_of(name, cov, second), 120)
    with forced(ROUTES[not second][0]):
        repeated = numbers(name, cov, data.loc[data.index.repeat(data.n)], **absorb)
    with forced(ROUTES[not second][1]):
        same(numbers(name, cov, data, weights="n", weight_type="frequency", **absorb), repeated)


@pytest.mark.parametrize(("name", "cov", "second", "absorb"), with_and_without_effects(CASES))
def test_a_zero_weight_order_units_labels_and_idle_columns_change_nothing(
    name, cov, second, absorb
):
    seed = seed_of(name, cov, second)
    data = draw(seed)
    gone = (data.a == 3) | (data.g == 5)
    changed = data.assign(n=1e5 * data.n * ~gone, z1=1e6 * data.z1, idle=np.nan)
    changed = changed.assign(g="c" + (99 - data.g).astype(str), a=10 - data.a, t=5 * data.t + 7)
    shuffled = changed.sample(frac=1, random_state=seed)
    with forced(ROUTES[second][0]):
        found = numbers(name, cov, shuffled, weights="n", **absorb)
    with forced(ROUTES[second][1]):
        same(found, numbers(name, cov, data[~gone], weights="n", **absorb))


@pytest.mark.parametrize("name", [*METHODS, "functional_coefficient"])
def test_what_a_method_lacks_is_refused_by_name_with_one_that_has_it(name):
    can, data = ABILITIES[name], draw(0)
    by = ["w"] if name == "functional_coefficient" else []
    for able, options, cov, words in [
        (can.effects, {"absorb": "a"}, "robust", "absorbed effects"),
        (can.weights, {"weights": "n"}, "robust", "analytic weights"),
        (
            can.two_way or "clustered" not in can.covs,
            {"clusters": ["g", "t"]},
            "clustered",
            "two-way",
        ),
        ("hac" in can.covs, {}, "hac", "hac"),
    ]:
        if not able:
            with pytest.raises(IVError, match=f"{words}.*such as '"):
                getattr(ivkit, name)(Model.from_formula(FORMULA, data, **options), *by, cov=cov)


def test_functional_coefficients_repeat_rows():
    data = draw(1)
    weighted = Model.from_formula(FORMULA, data, weights="n", weight_type="frequency")
    repeated = Model.from_formula(FORMULA, data.loc[data.index.repeat(data.n)])
    same(*(ivkit.functional_coefficient(model, "w").curves for model in (weighted, repeated)))


@pytest.mark.parametrize("name", ["wciv", "tsls", "hful"])
def test_residuals_are_in_the_users_rows_and_units(name):
    data = draw(2)
    for kind in ("analytic", "frequency"):
        model = Model.from_formula(FORMULA, data, weights="n", weight_type=kind)
        fit = getattr(ivkit, name)(model)
        same(fit.resids, data.y - np.c_[np.ones(240), data.w, data.x] @ fit.params)


@pytest.mark.parametrize("absorb", [None, "a", ["a", "b"]])
@pytest.mark.parametrize("cov", ["robust", "clustered", "hac", "unadjusted"])
def test_sparse_columns_give_what_dense_ones_do(absorb, cov):
    data = draw(3, 9000)
    rng = np.random.default_rng(0)
    judge, court = rng.integers(0, 30, 9000), rng.integers(0, 25, 9000)
    z, w = np.eye(31)[judge], np.c_[data.w, np.eye(25)[court]]  # both are redundant
    options = {"weights": data.n, "clusters": data[["g", "t"]], "time": data.t}
    options["absorb"] = absorb and data[absorb]
    x, found = data.x + judge / 10, []
    for store in (sparse.csr_array, np.asarray):
        model = Model(data.y, x, store(z[:, : 31 - (store is np.asarray)]), store(w), **options)
        assert model.sample.projection.columns.is_sparse == (store is sparse.csr_array)
        fits = [method(model, cov=cov) for method in (ivkit.liml, ivkit.ols, ivkit.model_average)]
        found.append([*np.ravel([[fit.params, fit.std_errors] for fit in fits])])
        found[-1] += [ivkit.first_stage(model, cov=cov).table.effective_f.iloc[0]]
        found[-1] += [*model.sample.leverage[:50], model.sample.dof]
        same(ivkit.liml(pickle.loads(pickle.dumps(model)), cov=cov).params, fits[0].params)
    same(*found)


def test_sparse_columns_that_the_gram_matrix_cannot_tell_apart_are_kept():
    data = draw(4, 9000)
    group, year = np.eye(8)[data.index % 8], 2000.0 + data.t.to_numpy()[:, None] / 3
    trends = np.c_[group[:, 1:], group * year, group * year**2]
    fits = [
        ivkit.tsls(Model(data.y, data.x, data.z1, s(trends)))
        for s in (sparse.csr_array, np.asarray)
    ]
    assert len(fits[0].params) == 25
    same(*(fit.params["x"] for fit in fits))


def test_two_way_and_driscoll_kraay_are_their_dense_formulas():
    data = draw(5).query("t != 4 and t != 5 and t != 20")
    model = Model.from_formula(FORMULA, data, clusters=["g", "t"], time="t")
    x, z = (np.c_[np.ones(len(data)), data[c]] for c in (["w", "x"], ["w", "z1", "z2", "z3"]))
    fitted = z @ np.linalg.lstsq(z, x)[0]
    influence = np.linalg.solve(fitted.T @ x, fitted.T) * ivkit.tsls(model).resids.to_numpy()
    g, t = (np.abs(np.subtract.outer(*[data[c].to_numpy()] * 2)) for c in "gt")
    same(ivkit.tsls(model, cov="clustered").cov, influence @ ((g == 0) | (t == 0)) @ influence.T)
    bartlett = np.maximum(1 - t / 4, 0)
    same(ivkit.tsls(model, cov="hac", lags=3).cov, influence @ bartlett @ influence.T)


def test_singletons_are_dropped_until_none_is_left():
    data = draw(6)
    data.loc[[0, 1], "a"], data.loc[0, "b"] = 50, 50  # row 1 is alone once row 0 has gone
    dropped = Model.from_formula(FORMULA, data, absorb=["a", "b"], singletons="drop")
    kept = Model.from_formula(FORMULA, data, absorb=["a", "b"])
    assert (dropped.nobs, kept.nobs) == (238, 240)
    assert "2 dropped for being singletons" in repr(ivkit.tsls(dropped))
    same(ivkit.tsls(dropped).params, ivkit.tsls(kept).params)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"n": lambda d: d.n - 2}, {"weights": "n"}, "'n' is negative in row"),
        ({"n": lambda d: d.n.where(d.index != 9)}, {"weights": "n"}, "'n' is missing in row 9"),
        ({"n": lambda d: d.n / 2}, {"weights": "n", "weight_type": "frequency"}, "whole number"),
        ({"n": 0}, {"weights": "n"}, "weight|rows"),
        ({"z1": lambda d: d.a / 7 + d.b}, {"absorb": ["a", "b"]}, "instrument 'z1' is absorbed"),
        ({"x": lambda d: 1e-9 * d.a}, {"absorb": "a"}, "regressor 'x' is absorbed"),
        ({}, {"time": "t", "unit": "a"}, "repeat an earlier pair of unit 'a'"),
        ({}, {"clusters": ["a", "b", "g"]}, "two|at most 2"),
        ({}, {"weight_type": "frequency"}, "without weights"),
        ({"a": np.arange(240)}, {"absorb": "a"}, "absorbed"),
    ],
)
def test_bad_options_name_their_cause(change, options, message):
    with pytest.raises(IVError, match=message):
        ivkit.tsls(Model.from_formula(FORMULA, draw(7).assign(**change), **options))


def test_probability_weights_refuse_the_unadjusted_covariance():
    model = Model.from_formula(FORMULA, draw(0), weights="n", weight_type="probability")
    with pytest.raises(IVError, match="Probability weights"):
        ivkit.tsls(model, cov="unadjusted")


def test_a_control_that_the_effects_span_is_dropped_by_name():
    data = draw(8).assign(size=lambda d: np.sqrt(d.a) + 1e6)
    with pytest.warns(IVWarning, match="effects span: 'size'"):
        model = Model.from_formula("y ~ w + size + [x ~ z1]", data, absorb="a")
    assert model.param_names == ["w", "x"]


def test_a_model_cannot_be_changed():
    model = Model.from_formula(FORMULA, draw(0))
    with pytest.raises(IVError, match="cannot be changed"):
        model.y = 2 * model.y
    model.endog_names.append("other")
    assert model.endog_names == ["x"]
    with pytest.raises(ValueError, match="read-only"):
        model.sample.y[0] = 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", METHODS)
def test_ordinary_use_gives_no_warning_and_unused_clusters_do(name):
    data, formula = draw(9, 1000), "y ~ w + C(b) + [x ~ z1]" if name == "tf" else FORMULA
    effects = {"absorb": "a"} if ABILITIES[name].effects else {}
    getattr(ivkit, name)(Model.from_formula(formula, data, weights="n", **effects))
    clustered = Model.from_formula(formula, data, clusters="g")
    getattr(ivkit, name)(clustered, cov="robust")
    with pytest.warns(IVWarning, match="has clusters"):
        getattr(ivkit, name)(clustered)


def test_many_effects_warn_and_name_the_small_sample_factor():
    model = Model.from_formula(FORMULA, draw(0).assign(a=np.arange(240) // 2), absorb="a")
    with pytest.warns(IVWarning, match="small=True"):
        plain = ivkit.tsls(model)
    same(ivkit.tsls(model, small=True).cov, plain.cov * 240 / (240 - 122))


@pytest.mark.parametrize("name", ["tsls", "gmm", "model_average", "wid_2sls"])
def test_an_instrument_that_varies_in_one_cluster_warns(name):
    data = draw(0).assign(z1=lambda d: d.g == 0).assign(x=lambda d: d.v + 5 * d.z1)
    model = Model.from_formula("y ~ [x ~ z1]", data, clusters="g")
    with pytest.warns(IVWarning, match="equivalent of 1.. clusters"):
        getattr(ivkit, name)(model, cov="clustered")


@pytest.mark.filterwarnings("error")
def test_a_coefficient_that_rests_on_one_cluster_is_marked():
    data = draw(0).assign(treated=lambda d: 1.0 * (d.g == 0))
    model = Model.from_formula("y ~ treated + w + [x ~ z1]", data, clusters="g")
    fit = ivkit.tsls(model, cov="clustered")
    assert "variance of 'treated' rests on fewer" in repr(fit)
    fit.wald_test("w = x")
    with pytest.warns(IVWarning, match="rests on fewer than 4 clusters"):
        fit.wald_test("treated = 0")


@pytest.mark.parametrize(
    "write",
    [
        lambda p: p.astype(str),
        lambda p: p.strftime("%Yq%q"),
        lambda p: p.to_timestamp().strftime("%Y-%m-%d"),
        lambda p: [f"{date.year}m{date.month}" for date in p.to_timestamp()],
        lambda p: p.to_timestamp(how="end"),
        lambda p: p.year + (p.quarter - 1) / 4,
        lambda p: 10 * p.year + p.quarter,
    ],
)
def test_time_may_be_written_in_any_usual_way(write):
    data = draw(0).query("t != 7")
    data["when"] = write(pd.period_range("1990Q2", periods=30, freq="Q")[data.t])
    models = (Model.from_formula(FORMULA, data, time=name) for name in ("t", "when"))
    same(*(ivkit.tsls(model, cov="hac").std_errors for model in models))


def test_dates_out_of_order_are_put_in_order_for_hac():
    data = draw(0).set_index(pd.date_range("1960", periods=240, freq="QS"))
    fits = (
        Model.from_formula(FORMULA, rows) for rows in (data, data.sample(frac=1, random_state=0))
    )
    same(*(ivkit.tsls(model, cov="hac").std_errors for model in fits))


@pytest.mark.parametrize("role", ["exog", "instruments"])
@pytest.mark.parametrize("stored", [np.float32, lambda x: np.float32(x).astype(float)])
def test_single_precision_does_not_hide_collinearity(role, stored):
    data, shares = draw(0), stored(np.random.default_rng(0).dirichlet([3, 3, 3], 240))
    if role == "exog":
        with pytest.raises(IVError, match="collinear"):
            ivkit.tsls(Model(data.y, data.x, data.z1, shares))
    else:
        assert ivkit.tsls(Model(data.y, data.x, shares)).details["instrument_rank"] == 2


def test_nor_does_the_rounding_of_a_text_file():
    data, shares = draw(0), np.random.default_rng(0).dirichlet([3, 3, 3], 240).round(6)
    with pytest.warns(IVWarning, match="collinear but for rounding"):
        ivkit.tsls(Model(data.y, data.x, data.z1, shares))


def test_redundant_dummies_are_dropped_by_name():
    data = draw(0).assign(half=lambda d: d.a // 4)
    right = ivkit.tsls(Model.from_formula("y ~ C(a) + [x ~ z1]", data)).params["x"]
    nested = ivkit.tsls(Model.from_formula("y ~ C(half) + C(a) + [x ~ z1]", data))
    with pytest.warns(IVWarning, match="Dropped 1 control.*'exog.6'"):
        trapped = ivkit.tsls(Model(data.y, data.x, data.z1, np.eye(7)[data.a]))
    same([nested.params["x"], trapped.params["x"]], right)
    assert "C(a)[T.6]" in repr(nested).splitlines()[-1]


def test_a_repeated_instrument_counts_once_in_a_distance():
    data = draw(0).assign(copy=lambda d: 3 - 2 * d.z1)
    with pytest.warns(IVWarning, match="'copy'"):
        twice = ivkit.wciv(Model.from_formula(FORMULA.replace("z3", "z3 + copy"), data))
    same(twice.params, ivkit.wciv(Model.from_formula(FORMULA, data)).params)


def test_arrow_columns_keep_their_names():
    table = pytest.importorskip("pyarrow").table(draw(0))
    model = Model(*(table.select(names) for names in (["y"], ["x"], ["z1", "z2"], ["w"])))
    assert (model.param_names, model.instrument_names) == (["Intercept", "w", "x"], ["z1", "z2"])
