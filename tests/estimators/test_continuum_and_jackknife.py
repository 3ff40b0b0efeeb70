import pickle
import tracemalloc

import dense
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ivkit

CONTINUUM = {
    "wciv": (dense.wciv, 0),
    "wcivf": (dense.wciv, 1),
    "md": (dense.wmd, None),
    "wmd": (dense.wmd, 0),
    "wmdf": (dense.wmd, 1),
}
JACKKNIFE = {"jive": None, "hlim": 0, "hful": 1}
SHAPES = [
    {},
    {"discrete": True},
    {"endog": 1, "instruments": 1, "exog": 0},
    {"endog": 1, "instruments": 1, "exog": 0, "discrete": True},
]


def assert_fit(fit, expected):
    assert_allclose(fit.params, expected[0], rtol=1e-8)
    assert_allclose(fit.cov, expected[1], rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize("name", CONTINUUM)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("standardize", [True, False])
def test_continuum_estimators_equal_their_dense_formulas(name, shape, standardize):
    model, (formula, c) = dense.model(**shape), CONTINUUM[name]
    estimator = getattr(ivkit, name)
    assert_fit(estimator(model, standardize=standardize), formula(model, c, standardize))
    hac = estimator(model, standardize=standardize, cov="hac", lags=3)
    assert_fit(hac, formula(model, c, standardize, dense.bartlett(model.nobs, 3)))


@pytest.mark.parametrize("name", JACKKNIFE)
@pytest.mark.parametrize("shape", [*SHAPES, {"instruments": 60}])
@pytest.mark.parametrize("block", [7, 512])
def test_jackknife_estimators_equal_their_dense_formulas(name, shape, block, monkeypatch):
    monkeypatch.setattr("ivkit.linear.pairs.BLOCK", block)
    monkeypatch.setattr("ivkit.linear.pairs.HELD_SQUARES", block)
    monkeypatch.setattr("ivkit.linear.hat.FEW_ROWS", 0)
    model = dense.model(**shape)
    assert_fit(getattr(ivkit, name)(model), dense.jackknife(model, JACKKNIFE[name]))


@given(st.integers(0, 10**6), st.sampled_from([*CONTINUUM, *JACKKNIFE, "liml"]), st.floats(-8, 8))
def test_units_and_row_order_change_nothing(seed, name, exponent):
    data, unit = dense.draw(seed, n=80, instruments=3, exog=1), 10.0**exponent
    order = np.random.default_rng(seed).permutation(80)
    moved = {role: values[order] for role, values in data.items()}
    moved["y"] = (moved["y"] + 3 * moved["endog"][:, 0]) * unit
    moved["instruments"] = (moved["instruments"] - 100) * [unit, 1, -1 / unit]
    before, after = (getattr(ivkit, name)(ivkit.Model(**d)) for d in (data, moved))
    assert_allclose(after.params / unit, before.params + [0, 0, 3, 0], rtol=1e-6, atol=1e-7)
    assert_allclose(after.std_errors / unit, before.std_errors, rtol=1e-6)


def test_wciv_is_the_wald_estimator_for_a_binary_instrument():
    data = dense.draw(endog=1, instruments=1, exog=0)
    y, x, on = data["y"], data["endog"][:, 0], data["instruments"][:, 0] > 1
    wald = (y[on].mean() - y[~on].mean()) / (x[on].mean() - x[~on].mean())
    assert ivkit.wciv(ivkit.Model(y, x, on)).params["endog"] == pytest.approx(wald)


def test_one_variable_identifies_two_coefficients():
    rng = np.random.default_rng(0)
    z, u, v = rng.normal(size=(3, 5000))
    x = np.column_stack([z + u, z**2 + u + v])
    fit = ivkit.wciv(ivkit.Model(x @ [1, 2] + u, x, z))
    assert fit.wald_test(np.eye(3), [0, 1, 2]).pvalue > 1e-3
    assert fit.std_errors.max() < 0.05


def test_jive_has_the_right_size_with_many_instruments():
    """HLIM's variance, which purges X of the residual, rejects a fifth of the time here."""

    def design(rng):
        z, (v, e) = rng.normal(size=(400, 60)), rng.normal(size=(2, 400))
        return ivkit.Model(0.9 * v + 0.436 * e, np.sqrt(0.2) * z[:, 0] + v, z)

    study = ivkit.simulate(design, {"jive": ivkit.jive, "hful": ivkit.hful}, 300, 0, jobs=1)
    assert study.summary()["rejection_rate"].between(0.01, 0.11).all()


@pytest.mark.parametrize("estimator", [ivkit.wciv, ivkit.wmd, ivkit.hful])
def test_no_square_matrix_is_held(estimator):
    model = dense.model(n=6000)
    tracemalloc.start()
    estimator(model)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6000**2 * 8 / 20


def test_a_result_survives_pickling():
    fit = ivkit.hful(dense.model())
    assert str(pickle.loads(pickle.dumps(fit))) == str(fit)


def test_doubts_are_voiced():
    data = dense.draw()
    data["instruments"] = data["instruments"] * [1, 1, 1, 500]
    with pytest.warns(ivkit.IVWarning, match="spreads differ"):
        assert "spreads differ" in str(ivkit.wciv(ivkit.Model(**data), standardize=False))
    with pytest.warns(ivkit.IVWarning, match="kernel has collapsed"):
        ivkit.wmdf(dense.model(instruments=50))
    with pytest.warns(ivkit.IVWarning, match="fit 1 row"):
        ivkit.hful(ivkit.Model(**dense.draw() | {"exog": np.arange(120) == 7}))


def test_invalid_options_are_refused_by_name():
    with pytest.raises(ivkit.IVError, match="'unadjusted' is not valid for wciv"):
        ivkit.wciv(dense.model(), cov="unadjusted")
    with pytest.raises(ivkit.IVError, match="'hac' is not valid for hful"):
        ivkit.hful(dense.model(), cov="hac")
    with pytest.raises(ivkit.IVError, match="needs an intercept"):
        ivkit.wciv(ivkit.Model(**dense.draw(), intercept=False))
