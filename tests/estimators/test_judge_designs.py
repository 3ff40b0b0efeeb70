import pickle
import tracemalloc

import judges
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

import ivkit
from ivkit.linear.hat import leave_out_hat

pytestmark = pytest.mark.filterwarnings("ignore:.*Use ujive", "ignore:ujive depends on the level")

ESTIMATORS = ["jive", "hful", "ujive", "ijive"]
COVS = ["robust", "clustered"]
SHAPES = [
    {"effects": 1},
    {"effects": 2, "endog": 2, "weights": True},
    {"effects": 1, "kind": "one-hot", "judges": 30},
    {"effects": 2, "kind": "one-hot", "weights": True},
    {"effects": 2, "kind": "mixed", "weights": True, "endog": 2},
]


@pytest.fixture(params=[0, 1000])
def either_route(request, monkeypatch):
    monkeypatch.setattr("ivkit.linear.hat.NARROW", request.param)
    monkeypatch.setattr("ivkit.linear.residual_maker.NARROW", request.param)
    monkeypatch.setattr("ivkit.linear.residual_maker.SMALL_BLOCK", request.param)
    monkeypatch.setattr("ivkit.linear.hat.FEW_ROWS", 0)
    monkeypatch.setattr("ivkit.formula.columns.SMALL", 0)
    monkeypatch.setattr("ivkit.formula.columns.NARROW", 0)
    monkeypatch.setattr("ivkit.linear.pairs.BLOCK", 7 + request.param)
    monkeypatch.setattr("ivkit.linear.pairs.HELD_SQUARES", 7 + request.param)


def assert_fit(fit, expected):
    assert_allclose(fit.params, expected[0], rtol=1e-7)
    assert_allclose(fit.cov, expected[1], rtol=1e-6, atol=1e-12)


@pytest.mark.usefixtures("either_route")
@pytest.mark.parametrize(
    ("shape", "cov"),
    [
        *((shape, cov) for shape in SHAPES for cov in ("robust", "clustered")),
        ({}, "clustered"),
        ({"kind": "mixed", "weights": True}, "clustered"),
    ],
)
def test_effects_and_clusters_give_the_partialled_formula(shape, cov):
    data = judges.draw(**shape)
    model, dense = ivkit.Model(**data), judges.Dense(data, cov)
    for name, c in {"jive": None, "hlim": 0, "hful": 1}.items():
        assert_fit(getattr(ivkit, name)(model, cov=cov), dense.jackknife(c))


@pytest.mark.usefixtures("either_route")
@pytest.mark.parametrize("shape", [*SHAPES, {}, {"kind": "one-hot", "weights": True}])
@pytest.mark.parametrize("cov", ["robust", "clustered"])
def test_leave_out_estimators_equal_their_dense_formulas(shape, cov):
    data = judges.draw(**shape)
    model, dense = ivkit.Model(**data), judges.Dense(data, cov)
    for name in ("ujive", "ijive"):
        effects = "constant" if "endog" in shape and name == "ijive" else "heterogeneous"
        fit = getattr(ivkit, name)(model, cov=cov, effects=effects)
        assert_fit(fit, dense.leave_out(name, effects != "constant"))
        assert fit.details["instrument_rank"] == round(dense.P.trace())


@pytest.mark.usefixtures("either_route")
@pytest.mark.parametrize(
    ("shape", "cov", "corrected"),
    [
        *((shape, cov, True) for shape in SHAPES[::2] for cov in ("robust", "clustered")),
        ({"effects": 2, "endog": 2, "weights": True}, "clustered", True),
        ({"judges": 4, "kind": "mixed"}, "clustered", False),
    ],
)
def test_jackknife_ar_equals_its_dense_formula(shape, cov, corrected):
    data = judges.draw(**shape)
    beta = np.full(data["endog"].shape[1], 0.8)
    expected = judges.Dense(data, cov).anderson_rubin(beta, corrected)
    test = ivkit.jackknife_ar(ivkit.Model(**data), cov=cov)
    assert test.statistic(beta) == pytest.approx(expected)
    if len(beta) == 1:
        ends = np.ravel(test.confidence_set().intervals)
        assert [test.pvalue(end) for end in ends] == pytest.approx([0.05, 0.05])


def rows_of(data, rows):
    return {key: None if value is None else value[rows] for key, value in data.items()}


def assert_same(fit, other, unit=1.0):
    assert_allclose(fit.params.iloc[-3:] / unit, other.params.iloc[-3:], rtol=1e-6, atol=1e-9)
    assert_allclose(fit.std_errors.iloc[-3:] / unit, other.std_errors.iloc[-3:], rtol=1e-6)


@settings(max_examples=16)
@given(st.integers(0, 999), st.sampled_from(ESTIMATORS), st.sampled_from(COVS), st.floats(-8, 8))
def test_units_weights_scale_and_row_order_change_nothing(seed, name, cov, exponent):
    data, unit = judges.draw(seed, effects=2, weights=True), 10.0**exponent
    moved = rows_of(data, np.random.default_rng(seed).permutation(240))
    moved["y"] = moved["y"] * unit
    moved["weights"] = moved["weights"] / unit
    moved["instruments"] = (moved["instruments"] - 3) / unit
    before, after = (getattr(ivkit, name)(ivkit.Model(**d), cov=cov) for d in (data, moved))
    assert_same(after, before, unit)


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize("cov", COVS)
def test_frequency_weights_repeat_rows(name, cov):
    data, counts = judges.draw(effects=1), np.arange(240) % 3
    weighted = ivkit.Model(**data | {"weights": counts}, weight_type="frequency")
    repeated = ivkit.Model(**rows_of(data, np.repeat(np.arange(240), counts)))
    fit, other = (getattr(ivkit, name)(model, cov=cov) for model in (weighted, repeated))
    assert_same(fit, other)
    assert (fit.nobs, len(fit.resids)) == (240, 160)


@pytest.mark.usefixtures("either_route")
@pytest.mark.parametrize(
    ("name", "cov"),
    [("ujive", "robust"), ("ijive", "robust"), ("ujive", COVS[1]), ("hful", COVS[1])],
)
def test_absorbing_equals_dummies(name, cov):
    data = judges.draw(effects=1, weights=True, kind="mixed")
    exog = sparse.csr_array(np.c_[np.eye(20)[data["absorb"][:, 0]][:, 1:], data["exog"]])
    with_dummies = ivkit.Model(**data | {"absorb": None, "exog": exog})
    fit = getattr(ivkit, name)
    assert_same(fit(with_dummies, cov=cov), fit(ivkit.Model(**data), cov=cov))


@pytest.mark.parametrize("name", ESTIMATORS)
def test_clusters_of_one_row_are_no_clusters(name):
    model = ivkit.Model(**judges.draw(effects=2) | {"clusters": np.arange(240)})
    assert_same(*(getattr(ivkit, name)(model, cov=cov) for cov in COVS))


@pytest.mark.usefixtures("either_route")
@pytest.mark.parametrize("cov", COVS)
@pytest.mark.parametrize("weights", [None, "w"])
def test_rows_of_leverage_one_are_dropped_and_counted(cov, weights):
    data = judges.draw(kind="one-hot", weights=True)
    frame = pd.DataFrame(
        {
            "y": data["y"],
            "x": data["endog"][:, 0],
            "w": data["weights"],
            "g": data["clusters"],
            "judge": data["instruments"] @ np.arange(1, 12),
            "court": np.arange(240) % 4,
            "odd": np.arange(240) == 5,
        }
    ).set_axis(range(1000, 1240))
    # A judge with one case; a court with one; and a chain that only the leverages can find.
    frame.loc[[1000, 1002, 1003], "judge"] = [-1, 50, 50]
    frame.loc[[1001, 1002], "court"] = [8, 9]
    frame.loc[1004, "y"] = np.nan
    options = {"absorb": "court", "clusters": "g", "weights": weights}
    model = ivkit.Model.from_formula("y ~ odd + [x ~ C(judge)]", frame, **options)
    clean = ivkit.Model.from_formula("y ~ [x ~ C(judge)]", frame[6:], **options)
    for estimator in (ivkit.ujive, ivkit.ijive):
        fit, expected = estimator(model, cov=cov), estimator(clean, cov=cov)
        assert_same(fit, expected)
        pd.testing.assert_series_equal(fit.resids, expected.resids)
        assert (fit.nobs, fit.details["leverage_one"], model.nobs) == (234, 5, 239)
        assert "1 dropped for missing values, 5 dropped for having leverage one" in str(fit)
        assert "vary only in those rows: 'odd'" in str(fit)
        assert str(pickle.loads(pickle.dumps(fit))) == str(fit)


@pytest.mark.parametrize("name", [*ESTIMATORS, "jackknife_ar"])
def test_clustering_on_the_judge_is_refused_by_name(name):
    data = judges.draw(kind="one-hot")
    model = ivkit.Model(**data | {"clusters": data["instruments"] @ np.arange(1, 12)})
    with pytest.raises(ivkit.IVError, match=r"instrument\(s\) 'instruments.*nested"):
        getattr(ivkit, name)(model, cov="clustered")


def test_the_omitted_judge_cannot_be_nested_either():
    data = judges.draw(kind="one-hot")
    omitted = data["instruments"].sum(axis=1) == 0
    model = ivkit.Model(**data | {"clusters": np.where(omitted, 99, data["clusters"])})
    with pytest.raises(ivkit.IVError, match="combination of instruments is nested"):
        ivkit.ujive(model, cov="clustered")


@pytest.mark.usefixtures("either_route")
def test_designs_that_leave_nothing_are_refused():
    data = judges.draw(kind="one-hot")
    judge = data["instruments"] @ np.arange(1, 12)
    with pytest.raises(ivkit.IVError, match="effects='fixed' is not one of"):
        ivkit.ujive(ivkit.Model(**data), effects="fixed")
    with pytest.raises(ivkit.IVError, match="Too few instruments"):
        ivkit.ujive(ivkit.Model(**data | {"absorb": judge}), cov="robust")
    with pytest.raises(ivkit.IVError, match="among its own instruments"):
        ivkit.ujive(ivkit.Model(**data | {"endog": judge}), cov="robust")
    with pytest.raises(ivkit.IVError, match="dropped 9 row.*leverage one"):
        ivkit.ujive(ivkit.Model(data["y"], data["endog"], np.eye(240, 9)))


def courts(rng, size=1, absorb=True):
    """90 judges in 30 courts. `size` cases share a sitting and its shocks. The truth is zero."""
    judge, sitting = np.arange(540) // 6, np.arange(540) // size
    v, w = 0.7 * (rng.normal(size=(2, 540))[:, sitting] + rng.normal(size=(2, 540)))
    x, court = 0.7 * rng.normal(size=90)[judge] + v, judge // 3
    controls = {"absorb": court} if absorb else {"exog": np.eye(30)[court][:, 1:]}
    z, clusters = np.eye(90)[judge][:, np.arange(90) % 3 > 0], sitting if size > 1 else None
    return ivkit.Model(0.6 * v + 0.8 * w, x, z, clusters=clusters, **controls)


def test_bias_coverage_and_size_with_shared_shocks():
    rng, draws = np.random.default_rng(0), []
    for _ in range(100):
        model = courts(rng, 3)
        fits = [f(model, cov="clustered") for f in (ivkit.ols, ivkit.hful, ivkit.ujive)]
        pvalues = [fit.pvalues.iloc[-1] for fit in fits[1:]]
        pvalues += [ivkit.jackknife_ar(model, cov="clustered").pvalue(0)]
        pvalues += [ivkit.overidentification(fits[1]).pvalue]
        draws.append([fit.raw.params[-1] for fit in fits] + pvalues)
    estimates, pvalues = np.hsplit(np.array(draws), [3])
    bias = np.median(estimates, axis=0)
    assert np.abs(bias[1:]).max() < bias[0] / 5
    assert (pvalues < 0.05).mean(axis=0).max() < 0.13
    assert_allclose(pvalues.mean(axis=0), 0.5, atol=0.1)


def test_doubts_about_many_controls_and_levels_are_voiced():
    rng = np.random.default_rng(0)
    for absorb in (True, False):
        with pytest.warns(ivkit.IVWarning, match="30 controls and effects.*Use ujive"):
            ivkit.jive(courts(rng, absorb=absorb))
    assert "bias of 2SLS" in str(ivkit.ijive(courts(rng, 3), cov="clustered"))
    data = judges.draw() | {"clusters": None}
    assert not ivkit.jive(ivkit.Model(**data)).notes + ivkit.ujive(ivkit.Model(**data)).notes
    with pytest.warns(ivkit.IVWarning, match="level of the outcome"):
        ivkit.ujive(ivkit.Model(**data | {"y": data["y"] + 1000}))


def test_an_effect_for_every_two_rows_is_allowed_for():
    data = judges.draw() | {"clusters": None, "absorb": np.arange(240)[:, None] // 2}
    model = ivkit.Model(**data)
    assert_allclose(ivkit.hful(model).cov, judges.Dense(data, "robust").jackknife(1)[1])
    assert f"times {240 / 117:.4f}" in ivkit.ujive(model).cov_label
    expected = judges.Dense(data, "robust").leave_out("ujive", True)[1]
    assert_allclose(ivkit.ujive(model).cov, expected)


@pytest.mark.parametrize("cov", COVS)
def test_leave_out_fits_take_the_j_test_of_hful(cov):
    model = judges.model(effects=1)
    fit = ivkit.hful(model, cov=cov)
    test = ivkit.overidentification(ivkit.ujive(model, cov=cov))
    statistic = ivkit.jackknife_ar(model, cov=cov).statistic(fit.params)
    assert (test.statistic, test.df) == (pytest.approx(12 + 24**0.5 * statistic), 11)


@pytest.mark.parametrize("name", ["ujive", "hful", "jackknife_ar"])
@pytest.mark.parametrize("cov", COVS)
def test_memory_stays_below_a_dense_basis(name, cov):
    rows, rng = 20_000, np.random.default_rng(0)
    judge, v = np.arange(rows) % 400, rng.normal(size=rows)
    z = sparse.csr_array((np.ones(rows), judge, np.arange(rows + 1)))
    labels = {"absorb": judge // 4, "clusters": np.arange(rows) % 8000}
    model = ivkit.Model(v + rng.normal(size=rows), np.sin(judge) + v, z, **labels)
    tracemalloc.start()
    getattr(ivkit, name)(model, cov=cov)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < rows * 300 * 8 / 2


@pytest.mark.usefixtures("either_route")
def test_repeated_rows_of_the_design_are_summed_once():
    data = judges.draw(effects=2, kind="one-hot", n=400, judges=4)
    data["exog"] = (data["exog"] > 1).astype(float)
    model, dense = ivkit.Model(**data), judges.Dense(data, "robust")
    assert leave_out_hat(model.sample, None).features.shape[0] < 380
    assert_fit(ivkit.hful(model, cov="robust"), dense.jackknife(1))
    assert_fit(ivkit.ujive(model, cov="robust"), dense.leave_out("ujive", True))


@pytest.mark.usefixtures("either_route")
@pytest.mark.parametrize("name", ["ujive", "ijive"])
@pytest.mark.parametrize("effects", [1, 2])
def test_clusters_with_effects_and_no_other_control(name, effects):
    data = judges.draw(effects=effects, kind="one-hot")
    data["clusters"], data["exog"] = data["absorb"][:, 0], np.empty((240, 0))
    fit = getattr(ivkit, name)(ivkit.Model(**data | {"exog": None}), cov="clustered")
    assert_fit(fit, judges.Dense(data, "clustered").leave_out(name, True))


@pytest.mark.parametrize("endog", [1, 2])
def test_the_instrument_is_given_by_row_in_the_regressor_s_units(endog):
    data = judges.draw(effects=1, endog=endog, weights=True)
    dense, root = judges.Dense(data, "robust"), np.sqrt(data["weights"])[:, None]
    G = dense.M - (dense.M.diagonal() / dense.R.diagonal())[:, None] * dense.R
    labels = pd.Index(np.arange(240)[::-1] * 2)
    model = ivkit.Model(**data | {"y": pd.Series(data["y"], labels)})
    instrument = ivkit.ujive(model, cov="robust").details["instrument"]
    assert instrument.index.equals(labels) and instrument.ndim == endog
    assert_allclose(pd.DataFrame(instrument), G @ dense.x / root, atol=1e-9)
