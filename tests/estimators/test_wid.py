"""Cho and Phillips's linear estimators against their formulas written with dense matrices."""

import pickle
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ivkit
from ivkit.estimators.kernel_gmm.kernels import make_kernel
from ivkit.estimators.kernel_gmm.orders import random_orders
from ivkit.papers.cho_phillips.designs import AS_IN_PAPER, section6

ESTIMATORS = [ivkit.wid_2sls, ivkit.pwid_2sls, ivkit.wid_bc_2sls]
SURFACES = {
    "bmk": np.minimum,
    "bbk": lambda u, v: np.minimum(u, v) - u * v,
    "sek": lambda u, v: np.exp(-((u - v) ** 2) / 0.2),
    "dirac": lambda u, v: 1.0 * (u == v),
}
quiet = pytest.mark.filterwarnings("ignore::ivkit.IVWarning")


def dense(kernel, size):
    u = np.arange(1, size + 1) / size
    return SURFACES[kernel](u[:, None], u)


def sample(seed=0, n=80, s=12, p=1):
    rng = np.random.default_rng(seed)
    z, w, u = rng.normal(0.2, 1, (n, s)), rng.normal(1, 1, (n, 1)), rng.standard_normal(n)
    x = z @ np.linspace(0.2, 1, s)[:, None] ** (1 + 4 * np.arange(p)) + w + u[:, None]
    x += rng.standard_normal((n, p))
    return {"y": x.sum(axis=1) + w[:, 0] + u, "endog": x, "instruments": z, "exog": w}


def prepared(model, standardize, partial_out):
    """Z, the regressors and outcome that it meets, the controls outside it, and all regressors."""
    controls = np.column_stack([np.ones(model.nobs), model.exog])
    full = np.column_stack([controls, model.endog])
    z, x, y = np.column_stack([controls, model.instruments]), full, model.y
    if partial_out:
        maker = np.eye(model.nobs) - controls @ np.linalg.pinv(controls)
        z, x, y = maker @ model.instruments, maker @ model.endog, maker @ y
    z = z / np.sqrt(np.mean(z**2, axis=0)) if standardize else z
    return z, x, y, controls[:, : controls.shape[1] * partial_out], full


def just_identified(instrument, x, y):
    linear = np.linalg.solve(instrument.T @ x, instrument.T)
    return linear @ y, (linear * (y - x @ linear @ y) ** 2) @ linear.T


@quiet
@pytest.mark.parametrize("kernel", SURFACES)
@pytest.mark.parametrize("options", [(True, True), (False, False), (True, False), (False, True)])
@pytest.mark.parametrize(("s", "p"), [(12, 1), (130, 2)])
def test_wid_is_iv_with_the_instrument_zkp(kernel, options, s, p):
    model = ivkit.Model(**sample(s=s, p=p))
    z, x, _, outside, full = prepared(model, *options)
    instrument = np.column_stack([outside, z @ dense(kernel, z.shape[1]) @ z.T @ x])
    params, cov = just_identified(instrument, full, model.y)
    fit = ivkit.wid_2sls(model, kernel=kernel, standardize=options[0], partial_out=options[1])
    assert_allclose(fit.params, params, rtol=1e-6)
    assert_allclose(fit.cov, cov, rtol=1e-5)
    assert_allclose(fit.resids, model.y - full @ params, atol=1e-5)


@quiet
@pytest.mark.parametrize("kernel", SURFACES)
@pytest.mark.parametrize("partial_out", [True, False])
def test_pwid_averages_dense_fits_and_their_instruments(kernel, partial_out):
    model = ivkit.Model(**sample())
    z, x, _, outside, full = prepared(model, True, partial_out)
    size = z.shape[1]
    each, mean_instrument = [], 0
    for order in np.concatenate(list(random_orders(make_kernel("bmk", None, size), 7, 3, 1))):
        weighted = z[:, order] @ dense(kernel, size) @ z[:, order].T @ x
        each.append(just_identified(np.column_stack([outside, weighted]), full, model.y)[0])
        mean_instrument += weighted @ np.linalg.inv(x.T @ weighted)
    fit = ivkit.pwid_2sls(model, kernel=kernel, partial_out=partial_out, permutations=7, seed=3)
    cov = just_identified(np.column_stack([outside, mean_instrument]), full, model.y)[1]
    assert_allclose(fit.details["permutation_estimates"], each, rtol=1e-6)
    assert_allclose(fit.params, np.mean(each, axis=0), rtol=1e-6)
    assert_allclose(fit.cov, cov, rtol=1e-5)


def test_orders_depend_on_the_seed_alone():
    model = ivkit.Model(**sample(s=300))
    few, many, other = (
        ivkit.pwid_2sls(model, permutations=m, seed=seed).details["permutation_estimates"]
        for m, seed in [(5, 0), (1000, 0), (5, 1)]
    )
    assert_allclose(few, many[:5])
    assert not np.allclose(few, other)
    assert many["endog"].nunique() == 1000


@quiet
@pytest.mark.parametrize("neumann", [None, 0, 15])
@pytest.mark.parametrize("options", [(True, True), (False, False)])
@pytest.mark.parametrize(("s", "p"), [(12, 2), (130, 1)])
def test_bias_corrected_formula_and_variance(neumann, options, s, p):
    model = ivkit.Model(**sample(s=s, p=p))
    z, x, y, outside, _ = prepared(model, *options)
    n, size = z.shape
    diagonal, gamma = np.diag(np.mean(z**2, axis=0)), np.mean(z**2)
    weight = np.linalg.inv(diagonal)
    if neumann is not None:
        step = np.eye(size) - diagonal / size
        weight = sum(np.linalg.matrix_power(step, h) for h in range(neumann + 1)) / size
        gamma *= 1 - (1 - 1 / size) ** (neumann + 1)
    c = z @ weight @ z.T / n - size / (n - outside.shape[1]) * gamma * np.eye(n)
    bread = np.linalg.inv(x.T @ c @ x)
    params = bread @ x.T @ c @ y
    e = y - x @ params
    own = prepared(model, False, True)[1] * e[:, None]
    meat = (x.T @ c * e**2) @ c @ x
    meat[-p:, -p:] += own.T @ (c**2 - np.diag(c.diagonal() ** 2)) @ own
    fit = ivkit.wid_bc_2sls(model, neumann=neumann, standardize=options[0], partial_out=options[1])
    assert_allclose(fit.params[-len(params) :], params, rtol=1e-7)
    assert_allclose(fit.cov.iloc[-p:, -p:], (bread @ meat @ bread)[-p:, -p:], rtol=1e-6)


@pytest.mark.parametrize("cov", ["robust", "unadjusted", "clustered", "hac"])
@pytest.mark.parametrize("estimator", [ivkit.wid_2sls, ivkit.pwid_2sls])
def test_one_instrument_gives_2sls(estimator, cov):
    model = ivkit.Model(**sample(s=1), clusters=np.arange(80) // 4)
    ours, reference = estimator(model, cov=cov), ivkit.tsls(model, cov=cov)
    assert_allclose(ours.params, reference.params)
    assert_allclose(ours.cov, reference.cov)


@quiet
@pytest.mark.parametrize("estimator", ESTIMATORS)
@given(seed=st.integers(0, 999), s=st.sampled_from([3, 100]))
def test_units_and_shifts_of_instruments_change_nothing(estimator, seed, s):
    data = sample(seed, s=s)
    options = {"permutations": 5} if estimator is ivkit.pwid_2sls else {}
    before = estimator(ivkit.Model(**data), **options)
    data["instruments"][:, 0] *= 1e14
    data["instruments"][:, 1] += 1e9
    after = estimator(ivkit.Model(**data), **options)
    assert_allclose(after.params, before.params, atol=1e-4 * before.std_errors.max())
    assert_allclose(after.std_errors, before.std_errors, rtol=1e-3)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("s", [12, 130])
def test_instruments_spanned_by_controls_are_dropped_and_named(estimator, s):
    data = sample(s=s)
    before = estimator(ivkit.Model(**data))
    data["instruments"] = np.column_stack([1e6 + 3 * data["exog"], data["instruments"]])
    after = estimator(ivkit.Model(**data))
    assert_allclose(after.params, before.params)
    assert after.details["redundant_instruments"] == ["instruments.0"]
    assert "Dropped 1 redundant" in str(after.summary())


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_full_interaction_beside_its_main_effect(estimator):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"qob": rng.integers(4, size=900), "yob": rng.integers(3, size=900)})
    data["x"] = data["qob"] + rng.standard_normal(900)
    data["y"] = data["x"] + rng.standard_normal(900)
    fit = estimator(ivkit.Model.from_formula("y ~ C(yob) + [x ~ C(qob):C(yob)]", data))
    assert fit.details["moments"] == 9
    assert abs(fit.params["x"] - 1) < 3 * fit.std_errors["x"] < 0.3
    cells = pd.get_dummies(3 * data["qob"] + data["yob"])
    years = pd.get_dummies(data["yob"], drop_first=True)
    assert estimator(ivkit.Model(data["y"], data["x"], cells, years)).details["moments"] == 9


@quiet
@pytest.mark.parametrize("kernel", ["bmk", "bbk", "sek"])
def test_named_kernels_build_no_square_matrix(kernel):
    model = section6(np.random.default_rng(0), 20, 20_000)
    tracemalloc.start()
    ivkit.pwid_2sls(model, kernel=kernel, permutations=3).j_test(draws=9)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20_000**2 / 8


@pytest.mark.parametrize("function", [np.minimum, min])
def test_a_users_kernel(function):
    model = ivkit.Model(**sample())
    assert_allclose(ivkit.wid_2sls(model, kernel=function).params, ivkit.wid_2sls(model).params)


@pytest.mark.parametrize("estimator", [ivkit.wid_2sls, ivkit.pwid_2sls])
@pytest.mark.parametrize(("n", "s", "strength"), [(200, 200, 1), (2000, 20, 30)])
def test_cancelling_signs_warn_and_aligned_ones_do_not(estimator, n, s, strength):
    rng = np.random.default_rng(0)
    with pytest.warns(ivkit.IVWarning, match="'endog' cancel in sign"):
        fit = estimator(section6(rng, n, s, first_stage=strength * (-1.0) ** np.arange(s)))
    assert "cancel in sign" in str(fit.summary())
    with warnings.catch_warnings(action="error"):
        for sign in (1, -1):
            estimator(section6(rng, n, s, first_stage=sign * strength))


def test_two_regressors_that_share_one_sum_warn():
    rng = np.random.default_rng(0)
    z, v = rng.standard_normal((300, 300)), rng.standard_normal((300, 2))
    x = z.sum(axis=1, keepdims=True) / 15 + v
    with pytest.warns(ivkit.IVWarning, match="a combination of the regressors"):
        ivkit.pwid_2sls(ivkit.Model(x.sum(axis=1) + v[:, 0], x, z), permutations=10)


def test_unscaled_instruments_warn_under_the_papers_correction():
    data = sample()
    data["instruments"] *= 2
    with pytest.warns(ivkit.IVWarning, match="standardize=True"):
        ivkit.wid_bc_2sls(ivkit.Model(**data), standardize=False)


@pytest.mark.parametrize("cov", ["robust", "unadjusted", "clustered", "hac"])
@pytest.mark.parametrize("s", [6, 60])
def test_j_test_against_the_weighted_chi_squared_law(cov, s):
    labels = np.arange(80) // 4
    model = ivkit.Model(**sample(1, s=s), clusters=labels)
    fit = ivkit.wid_2sls(model, cov=cov, lags=3 if cov == "hac" else None)
    z, x, *_ = prepared(model, True, True)
    e, k, p = fit.resids.to_numpy(), dense("bmk", s), z.T @ x
    distance = np.abs(np.subtract.outer(np.arange(80), np.arange(80)))
    errors = {
        "robust": np.diag(e**2),
        "unadjusted": np.mean(e**2) * np.eye(80),
        "clustered": np.outer(e, e) * np.equal.outer(labels, labels),
        "hac": np.outer(e, e) * np.maximum(1 - distance / 4, 0),
    }[cov]
    left = k - k @ p @ np.linalg.solve(p.T @ k @ p, p.T @ k)
    weights = np.linalg.eigvals(left @ z.T @ errors @ z).real
    null = np.random.default_rng(0).chisquare(1, (20_000, s)) @ weights
    statistic = e @ z @ k @ z.T @ e
    test = pickle.loads(pickle.dumps(fit)).j_test(draws=20_000, seed=1)
    assert test.statistic == pytest.approx(statistic / (80 * s))
    assert test.pvalue == pytest.approx(np.mean(null >= statistic), abs=0.02)


def test_j_test_warns_under_the_dirac_kernel_with_many_instruments_only():
    few, many = (ivkit.wid_2sls(ivkit.Model(**sample(s=s)), kernel="dirac") for s in (4, 12))
    with warnings.catch_warnings(action="error"):
        ivkit.overidentification(few)
    with pytest.warns(ivkit.IVWarning, match="reject valid instruments"):
        ivkit.overidentification(many)


def test_j_test_rejects_a_direct_effect_and_needs_spare_instruments():
    model = section6(np.random.default_rng(0), 200, direct=np.repeat([0.7, -0.7], 100))
    assert ivkit.pwid_2sls(model, **AS_IN_PAPER, permutations=20).j_test().pvalue < 0.01
    with pytest.raises(ivkit.IVError, match="exactly identified"):
        ivkit.wid_2sls(ivkit.Model(**sample(s=1))).j_test()


@pytest.mark.parametrize(
    ("estimator", "options", "message"),
    [
        (ivkit.wid_2sls, {"kernel": "bmkk"}, "Did you mean 'bmk'"),
        (ivkit.wid_2sls, {"kernel": np.eye(12)}, "function of"),
        (ivkit.wid_2sls, {"s2": 0.1}, "kernel='sek'"),
        (ivkit.wid_2sls, {"kernel": "sek", "s2": 0}, "positive"),
        (ivkit.wid_2sls, {"kernel": lambda u, v: u * (1 - v)}, "not symmetric"),
        (ivkit.wid_2sls, {"kernel": lambda u, v: abs(u - v)}, "positive semi-definite"),
        (ivkit.wid_2sls, {"kernel": lambda u, v: u * np.nan}, "not finite"),
        (ivkit.wid_2sls, {"kernel": lambda u: u}, "one number for each pair"),
        (ivkit.wid_2sls, {"kernel": lambda u, v: 1, "partial_out": False}, "cannot identify"),
        (ivkit.wid_2sls, {"standardize": "False"}, "True or False"),
        (ivkit.pwid_2sls, {"permutations": 0}, "at least 1"),
        (ivkit.pwid_2sls, {"permutations": 10**12}, "hours"),
        (ivkit.pwid_2sls, {"seed": -1}, "seed"),
        (ivkit.wid_bc_2sls, {"neumann": 2.5}, "whole number"),
        (ivkit.wid_bc_2sls, {"cov": "hac"}, "not valid for wid_bc_2sls"),
    ],
)
def test_bad_options_are_refused(estimator, options, message):
    with pytest.raises(ivkit.IVError, match=message):
        estimator(ivkit.Model(**sample()), **options)


def test_hopeless_models_are_refused():
    data = sample(s=1)
    with pytest.raises(ivkit.IVError, match="'bbk' ignores the last moment"):
        ivkit.wid_2sls(ivkit.Model(**data), kernel="bbk")
    with pytest.raises(ivkit.IVError, match="Too few instruments"):
        ivkit.pwid_2sls(ivkit.Model(**data | {"instruments": 2 * data["exog"]}))
    large = ivkit.Model(**data | {"instruments": 10 * data["instruments"]})
    with pytest.raises(ivkit.IVError, match="diverges"):
        ivkit.wid_bc_2sls(large, neumann=5, standardize=False)


@pytest.mark.parametrize("method", ["wid_2sls", "pwid_2sls", "wid_bc_2sls"])
def test_instruments_exactly_orthogonal_to_the_regressor_are_refused(method):
    z, x = np.tile([[1, 1], [1, -1], [-1, 1], [-1, -1]], (8, 1)), np.repeat(np.arange(8.0), 4)
    with pytest.raises(ivkit.IVError, match="cannot identify"):
        getattr(ivkit, method)(ivkit.Model(np.sin(np.arange(32)), x**2, z, x))
