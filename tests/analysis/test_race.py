"""The calibrated world against its formulas, and the race against designs with a known answer."""

import json
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal
from scipy.linalg import eigvalsh

import ivkit
from ivkit import Model, calibrate, designs, race

FORMULA = "y ~ w + [x ~ z1 + z2 + z3]"


def rng(seed=1):
    return np.random.default_rng(seed)


def frame(seed=0, rows=180):
    data = pd.DataFrame(rng(seed).normal(size=(rows, 6)), columns=["w", "z1", "z2", "z3", "v", "e"])
    data["x"] = data.z1 + data.z2 + data.w + data.v
    data["y"] = data.x + data.w + data.v + data.e
    row = np.arange(rows)
    return data.assign(g=row // 9, inner=row // 3, t=row % 4, p=1 + row % 3, row=row)


def test_the_world_is_its_formula_with_weights_effects_and_clusters():
    data = frame()
    model = Model.from_formula(FORMULA, data, weights="p", absorb=["inner", "t"], clusters="g")
    root = np.sqrt(data.p.to_numpy(float))
    x, y, groups = root * data.x.to_numpy(), root * data.y.to_numpy(), data.g.to_numpy()
    controls = root[:, None] * np.c_[np.eye(60)[data.inner], np.eye(4)[data.t], data.w]
    everything = np.c_[controls, root[:, None] * data[["z1", "z2", "z3"]].to_numpy()]
    M, R = (np.eye(180) - a @ np.linalg.pinv(a, 1e-10) for a in (controls, everything))
    P, within, U = M - R, groups[:, None] == groups, M @ np.c_[x, y]
    A = U.T @ (P * ~within) @ U
    least = eigvalsh(A, U.T @ U)[0]
    H = A - (least - (1 - least) / 20) / (1 - (1 - least) / 20) * U.T @ U
    u = y - x * H[0, 1] / H[0, 0]
    values, vectors = np.linalg.eigh(R * within)
    inverse_root = vectors / np.sqrt(np.where(values > 1e-9, values, np.inf)) @ vectors.T
    v, e = inverse_root @ R @ x, inverse_root @ R @ u
    f = P @ x * np.sqrt(1 - v @ (P * within) @ v / (x @ P @ x))
    signs = rng().choice([-1.0, 1.0], 20)[groups]
    endog = x - M @ x + 2 * f + signs * v

    drawn = calibrate(model, strength=4, truth=3)(rng())
    np.testing.assert_allclose(root * drawn.endog[:, 0], endog, atol=1e-4)
    np.testing.assert_allclose(root * drawn.y, 3 * endog + u - M @ u + signs * e, atol=1e-4)


@settings(max_examples=4)
@given(st.integers(0, 1000), st.sampled_from([{}, {"clusters": "g"}]))
def test_units_and_the_true_coefficient_do_not_change_the_world(seed, options):
    data = frame(seed)
    other = data.assign(x=1e3 * data.x, y=1e-4 * (data.y + 5 * data.x), z1=7 + 1e5 * data.z1)
    first, second = (calibrate(Model.from_formula(FORMULA, d, **options)) for d in (data, other))
    assert second.concentration == pytest.approx(first.concentration, rel=1e-5)
    np.testing.assert_allclose(second(rng()).endog / 1e3, first(rng()).endog, atol=1e-5)
    np.testing.assert_allclose(second(rng()).y * 1e4, first(rng()).y, atol=1e-4)


@pytest.mark.filterwarnings("ignore:The instruments are very weak")
@pytest.mark.parametrize(
    ("design", "method"),
    [
        (designs.many_instruments(n=200, instruments=20, strength=40, rho=0.8), "tsls"),
        (designs.curved_control(n=400, curvature=0.5), "wciv"),
        (designs.persistent(root=0.95, strength=1.5), "tsls"),
    ],
    ids=str,
)
def test_it_predicts_a_method_that_fails(design, method):
    truth = race(design, [method], reps=150, jobs=1).summary().loc[method]
    worlds = [calibrate(design(rng(i)), cov=design.cov) for i in range(3)]
    races = pd.concat([race(world, [method], reps=50, jobs=1).summary() for world in worlds])
    assert truth["coverage"] < 0.75 and races["coverage"].median() < 0.88
    assert races["relative_bias"].median() == pytest.approx(truth["relative_bias"], abs=0.15)


def test_rounding_does_not_choose_among_tied_residuals_to_lend():
    judge = np.r_[np.arange(240) % 60, np.arange(60, 80)]  # the last twenty have one case each
    x, y = (rng(0).random(260) < 0.1 + 0.8 * (judge % 2)) * 1.0, rng(2).standard_normal(260)
    models = [Model(y, unit * x, np.eye(80)[judge][:, 1:]) for unit in (1, 0.3)]
    first, second = (calibrate(model)(rng()) for model in models)
    assert np.allclose(first.y, second.y)


def test_a_series_with_a_singleton_is_calibrated_alike_with_and_without_its_time():
    data = frame().assign(effect=lambda d: d.t.where(d.row != 50, 9))
    models = [Model.from_formula(FORMULA, data, absorb="effect", time=t) for t in (None, "row")]
    first, second = (calibrate(model, cov="hac")(rng()) for model in models)
    assert np.allclose(first.y, second.y)
    first, second = (ivkit.ujive_score(model, cov="hac") for model in models)
    assert first.statistic() == pytest.approx(second.statistic())


def test_a_curved_first_stage_is_kept():
    with pytest.warns(ivkit.IVWarning, match="very weak"):
        world = calibrate(designs.curved_first_stage()(rng()))
    drawn = world(rng())
    assert np.polyfit(drawn.instruments[:, 0], drawn.endog[:, 0], 2)[0] == pytest.approx(0.5, 0.25)
    assert any("not linear in 'z'" in note for note in world.notes)


def test_very_weak_instruments_are_raced_at_their_lower_bound_too():
    model = designs.many_instruments(instruments=5, strength=8)(rng())
    with pytest.warns(ivkit.IVWarning, match="very weak"):
        found = race(model, ["tsls"], reps=10)
    assert found.very_weak and found.at_lower_bound.design.strength < 0.3
    assert "at lower bound" in repr(found)
    assert not calibrate(designs.many_instruments(instruments=5, strength=80)(rng())).very_weak


def test_the_result_does_not_depend_on_the_workers(monkeypatch):
    model, methods = Model.from_formula(FORMULA, frame(), clusters="g"), ["hful", "anderson_rubin"]
    alone = race(model, methods, reps=8, jobs=1).draws
    monkeypatch.setattr("ivkit.montecarlo.engine.SERIAL_SECONDS", 0)
    monkeypatch.setattr("ivkit.montecarlo.engine.CHUNK_SECONDS", 1e-4)
    assert_frame_equal(race(model, methods, reps=8, jobs=2).draws, alone, rtol=0)


def test_functions_tests_and_sets_take_part():
    def mine(model, cov="robust"):
        fit = ivkit.tsls(model, cov=cov)
        return fit.params["x"], fit.std_errors["x"]

    def as_a_set(model):
        return ivkit.anderson_rubin(model, cov="clustered").confidence_set()

    methods = ["tsls", mine, partial(ivkit.fuller, c=4), "anderson_rubin", as_a_set]
    found = race(Model.from_formula(FORMULA, frame(), clusters="g"), methods, reps=20)
    table = found.summary().drop(columns="warned")
    assert list(table.index) == ["tsls", "mine", "fuller(c=4)", "anderson_rubin", "as_a_set"]
    np.testing.assert_allclose(table.loc["mine"], table.loc["tsls"])
    accepted = found.wide("truth_pvalue")["anderson_rubin"] >= 0.05
    assert list(found.wide("set_covers")["as_a_set"]) == list(accepted)
    assert table.loc["as_a_set", "coverage"] == accepted.mean() and not table["failed"].any()


def test_the_default_race_says_what_it_left_out_and_what_it_cannot_show():
    found = race(Model.from_formula(FORMULA, frame(), time="row"), cov="hac", reps=10)
    text = " ".join(repr(found).split())
    assert "Left out hful, ujive" in text and "nothing on exclusion" in text
    stored = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert stored["methods"]["ols"]["relative_bias"] == 1 and stored["cov_type"] == "hac"
    assert stored["methods"]["recommended"]["median_bias"] is None


def test_each_of_two_regressors_can_be_raced():
    world = calibrate(designs.two_endog(strength=1)(rng()), truth=2)
    first, second = (
        race(world, ["ols", "tsls"], reps=30, parameter=name).summary()["median_bias"]
        for name in (None, "x2")
    )
    assert second["ols"] < -0.2 < 0.2 < first["ols"]
    assert max(abs(first["tsls"]), abs(second["tsls"])) < 0.06


@pytest.mark.parametrize(
    ("formula", "model", "options", "words"),
    [
        (FORMULA, {"clusters": ["g", "t"]}, {}, "two-way clusters"),
        (FORMULA, {"weights": "p", "weight_type": "frequency"}, {}, "frequency weights"),
        (FORMULA, {"clusters": "t"}, {}, "4 are too few"),
        ("y ~ [x ~ C(g)]", {"clusters": "g"}, {}, "zero outside one of the clusters"),
        ("y ~ w", {}, {}, "needs an endogenous regressor"),
        (FORMULA, {}, {"methods": ["hfull"]}, "Did you mean 'hful'"),
        (FORMULA, {}, {"methods": ["hful"], "cov": "hac"}, "not valid for hful"),
        (FORMULA, {}, {"methods": [lambda m: 0, lambda m: 1]}, "Pass a dict"),
        (FORMULA, {}, {"methods": []}, "must list"),
        (FORMULA, {}, {"parameter": "w"}, "parameter='w' is not one of 'x'"),
    ],
)
def test_what_cannot_be_raced_is_refused_by_name(formula, model, options, words):
    with pytest.raises(ivkit.IVError, match=words):
        race(Model.from_formula(formula, frame(), **model), reps=2, **options)


@pytest.mark.parametrize(
    ("source", "words"), [(frame(), "needs a Model"), (designs.courts, "knows its truth")]
)
def test_what_is_neither_a_model_nor_a_design_is_refused(source, words):
    with pytest.raises(ivkit.IVError, match=words):
        race(source)


@pytest.mark.filterwarnings("ignore:The instruments are very weak")
def test_many_irrelevant_instruments_in_few_clusters_are_very_weak():
    """Their noise has far fewer degrees of freedom than there are instruments."""

    def is_very_weak(seed):
        draw, groups = rng(seed), np.arange(600) // 20
        z = draw.normal(size=(30, 3))[groups] @ draw.normal(size=(3, 60))
        v, e = 2 * draw.normal(size=(2, 30))[:, groups] + draw.normal(size=(2, 600))
        model = Model(v + e, v, z + draw.normal(size=z.shape), clusters=groups)
        return calibrate(model).very_weak

    assert sum(map(is_very_weak, range(12))) >= 11
