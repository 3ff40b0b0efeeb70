"""The jackknife estimators when the controls are a large share of the rows."""

import judges
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ivkit

pytestmark = pytest.mark.filterwarnings("ignore:.*Use ujive", "ignore:ujive depends on the level")

ESTIMATORS = ["jive", "hlim", "hful", "hybrid", "ujive", "ijive"]


def crowded(seed, controls, n=120):
    """Six strong instruments, and a true coefficient of zero."""
    rng = np.random.default_rng(seed)
    w, z = rng.normal(size=(n, controls)), rng.normal(size=(n, 6))
    v, e = rng.normal(size=(2, n))
    y = 0.6 * v + 0.8 * e * np.sqrt(0.5 + z[:, 0] ** 2 / 2)
    return ivkit.Model(y, 0.7 * z.sum(axis=1) + v, z, w)


@pytest.mark.parametrize("controls", [20, 48])
def test_intervals_cover(controls):
    """With the controls left in A and no factor, hful covers about 85% and 70% here."""
    names, covered = ["jive", "hful", "ujive", "ijive"], []
    for seed in range(200):
        model = crowded(seed, controls)
        fits = [getattr(ivkit, name)(model).raw for name in names]
        covered.append([abs(fit.params[-1]) < 1.96 * fit.std_errors[-1] for fit in fits])
    assert_allclose(np.mean(covered, axis=0), 0.95, atol=0.045)  # three standard errors


def test_many_controls_give_the_partialled_formula_with_its_factor():
    data = judges.draw()
    data["exog"] = np.random.default_rng(1).normal(size=(240, 58))
    model, dense = ivkit.Model(**data), judges.Dense(data, "robust")
    expected = {"jive": dense.jackknife(None), "hful": dense.jackknife(1)}
    expected |= {name: dense.leave_out(name, True) for name in ("ujive", "ijive")}
    for name, (params, cov) in expected.items():
        fit = getattr(ivkit, name)(model, cov="robust")
        assert_allclose(fit.params, params, rtol=1e-7)
        assert_allclose(fit.cov, cov, rtol=1e-6, atol=1e-12)
        assert f"times {240 / (240 - 60):.4f}" in fit.cov_label


@pytest.mark.parametrize("singletons", [0, 90])
@pytest.mark.parametrize("levels", [15, 50])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_many_dummies_give_what_absorbing_them_does(name, levels, singletons):
    rng, n = np.random.default_rng(0), 200 + singletons
    data = pd.DataFrame(rng.normal(size=(n, 5)), columns=["z1", "z2", "w", "v", "e"])
    data["g"] = np.r_[np.arange(200) % levels, 1000 + np.arange(singletons)]
    data["x"] = data.z1 + data.z2 + data.v
    data["y"] = data.x + data.w + data.v + data.e
    # Landmarks are drawn from all the rows, singletons included, so here they are left out.
    options = {"share": 0} if name == "hybrid" and singletons else {}
    dummies, absorbed = (
        getattr(ivkit, name)(ivkit.Model.from_formula(formula, rows), **options)
        for formula, rows in (
            ("y ~ w + C(g) + [x ~ z1 + z2]", data),
            ("y ~ w | g | x ~ z1 + z2", data[:200]),
        )
    )
    assert_allclose(dummies.params[["w", "x"]], absorbed.params, rtol=1e-7)
    assert_allclose(dummies.std_errors[["w", "x"]], absorbed.std_errors, rtol=1e-7)
