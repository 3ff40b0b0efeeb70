"""An indefinite two-way covariance: no answer depends on units or on nuisance dummies."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ivkit
from ivkit import IVWarning, Model
from ivkit.model.abilities import ABILITIES

pytestmark = pytest.mark.filterwarnings("ignore::ivkit.IVWarning")
FORMULA = "y ~ w + C(t) + [x ~ z1 + z2]"
# GMM inverts the covariance of the moments, and refuses one that is indefinite.
METHODS = [
    name
    for name, can in ABILITIES.items()
    if can.estimator and can.two_way and "clustered" in can.covs and name not in ("gmm", "cue")
]


def panel(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(240, 5)), columns=["z1", "z2", "w", "v", "e"])
    data["id"], data["t"] = np.divmod(np.arange(240), 8)
    data["x"] = data.z1 + data.z2 + data.v
    return data.assign(y=data.x + data.w + data.v + data.e)


def fit(data, clusters=("id", "t"), name="tsls", formula=FORMULA, **options):
    model = Model.from_formula(formula, data, clusters=clusters)
    return getattr(ivkit, name)(model, cov="clustered", **options)


def parts(data):
    """The two-way covariance as its formula has it, and the two one-way ones."""
    first, second, cells = (fit(data, way).cov.to_numpy() for way in ("id", "t", "id:t"))
    return first + second - cells, first, second


def test_a_variance_is_its_own_or_the_larger_one_way():
    data = panel(1)
    both, first, second = (part.diagonal() for part in parts(data))
    assert 0 < (both < 0).sum() < len(both)
    with pytest.warns(IVWarning, match=r"two-way variance of '.*C\(t\).*larger of the two"):
        found = fit(data)
    expected = np.where(both > 0, both, np.maximum(first, second))
    np.testing.assert_allclose(found.std_errors**2, expected)
    small = fit(data, small=True)
    np.testing.assert_allclose(small.std_errors**2, expected * 239 / 230 * 8 / 7)
    for name in found.params.index:
        restored = pickle.loads(pickle.dumps(found))
        assert restored.wald_test(name).statistic == pytest.approx(found.tstats[name] ** 2)
        assert found.estimate(name).std_errors.item() == pytest.approx(found.std_errors[name])


@pytest.mark.parametrize("name", METHODS)
@settings(max_examples=2, derandomize=True, deadline=None)
@given(st.integers(1, 1000))
def test_errors_follow_the_units(name, seed):
    data = panel(seed)
    plain = fit(data, name=name).std_errors
    scaled = fit(data.assign(x=1e3 * data.x, w=1e-3 * data.w, y=7 * data.y), name=name).std_errors
    assert (plain > 0).all()
    units = pd.Series({"x": 1e3, "w": 1e-3}).reindex(plain.index, fill_value=1)
    np.testing.assert_allclose(scaled * units / 7, plain, rtol=1e-6)


def test_dummies_and_absorbed_effects_give_one_error():
    data = panel(1)
    absorbed = fit(data, formula="y ~ w | t | x ~ z1 + z2").std_errors
    np.testing.assert_allclose(fit(data).std_errors[["w", "x"]], absorbed)


def test_a_joint_test_is_the_same_however_its_restrictions_are_combined():
    data, rng = panel(1), np.random.default_rng(0)
    found, rows = fit(data), np.eye(10)[[1, 2, 3, 9]]
    assert np.linalg.eigvalsh(rows @ parts(data)[0] @ rows.T)[0] < 0
    with pytest.warns(IVWarning, match="combination of the restrictions is negative"):
        statistic = found.wald_test(rows).statistic
    assert found.wald_test(rng.normal(size=(4, 4)) @ rows).statistic == pytest.approx(statistic)
    scaled = fit(data.assign(w=1e4 * data.w, x=data.x / 1e3))
    assert scaled.wald_test(rows).statistic == pytest.approx(statistic)


@pytest.mark.parametrize("seed", range(3))
def test_the_first_stage_is_free_of_units(seed):
    data, found = panel(seed), []
    for unit in (1, 1e3):
        scaled = data.assign(x=unit * data.x, z1=data.z1 / unit, few=data.t % 4)
        model = Model.from_formula("y ~ [x ~ z1 + z2 + w]", scaled, clusters=["id", "few"])
        table = ivkit.first_stage(model, cov="clustered").table
        found.append(table[["effective_f", "critical_value"]])
    np.testing.assert_allclose(*found)


def test_a_summary_points_out_effects_that_span_few_clusters():
    data = panel(0).assign(day=lambda d: d.id // 3)
    formula = "y ~ w | day | x ~ z1"
    assert "may be 33% too small" in " ".join(fit(data, "id", formula=formula).summary().notes)
    for clusters in ("day", "t"):
        assert "span few" not in " ".join(fit(data, clusters, formula=formula).summary().notes)
