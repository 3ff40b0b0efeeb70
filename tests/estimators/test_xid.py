"""xid-GMM against the linear estimators, a general optimiser and changes of units."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import ivkit
from ivkit.estimators.kernel_gmm.kernels import make_kernel
from ivkit.estimators.kernel_gmm.orders import random_orders
from ivkit.papers.cho_phillips.designs import AS_IN_PAPER, section6


def linear(model):
    return lambda theta: model.instruments * (model.y - model.endog @ theta)[:, None]


def growth(seed=0, units=(1.0, 1.0), noise=0.3):
    rng = np.random.default_rng(seed)
    z, u = rng.uniform(0, 1, (200, 8)), noise * rng.standard_normal(200)
    x = 3 * z[:, 0] + z[:, 1] + u
    y = 2 * np.exp(0.4 * x) + u
    return lambda t: z * (y - t[0] * units[0] * np.exp(t[1] * units[1] * x))[:, None]


@pytest.mark.filterwarnings("ignore:Under the Dirac kernel")
@pytest.mark.parametrize("kernel", ["bmk", "bbk", "sek", "dirac", np.minimum])
@pytest.mark.parametrize("permutations", [0, 6])
def test_linear_moments_give_the_linear_estimators(kernel, permutations):
    model = section6(np.random.default_rng(0), 60, 90)
    options = {"permutations": permutations, "seed": 2} if permutations else {}
    estimator = ivkit.pwid_2sls if permutations else ivkit.wid_2sls
    reference = estimator(model, kernel=kernel, **AS_IN_PAPER, **options)
    fit = ivkit.xid_gmm(linear(model), [0.0], kernel=kernel, **options)
    assert_allclose(fit.params, reference.params, rtol=1e-8)
    assert_allclose(fit.cov, reference.cov, rtol=1e-7)
    ours, theirs = pickle.loads(pickle.dumps(fit)).j_test(draws=99), reference.j_test(draws=99)
    assert (ours.statistic, ours.pvalue) == pytest.approx((theirs.statistic, theirs.pvalue))


def test_each_order_is_a_full_minimisation():
    moments, u = growth(), np.arange(1, 9) / 8
    root = np.linalg.cholesky(np.minimum.outer(u, u)).T
    fit = ivkit.xid_gmm(moments, {"level": 1.0, "rate": 0.0}, permutations=4)
    orders = next(random_orders(make_kernel("bmk", None, 8), 4, 0, 2))
    tight = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}
    each = [
        least_squares(lambda t, o=o: root @ moments(t).mean(axis=0)[o], [2, 0.4], **tight).x
        for o in orders
    ]
    assert_allclose(fit.details["permutation_estimates"], each, rtol=1e-5)
    assert_allclose(fit.params[["level", "rate"]], np.mean(each, axis=0), rtol=1e-5)


@given(st.integers(0, 99), st.sampled_from([1e-8, 1.0, 1e8]), st.sampled_from([1e-8, 1e8]))
def test_units_of_the_parameters_change_nothing(seed, first, second):
    reference = ivkit.xid_gmm(growth(seed), [1.0, 0.0])
    fit = ivkit.xid_gmm(growth(seed, (first, second)), [1 / first, 0.0])
    assert_allclose(fit.params * [first, second], reference.params, rtol=1e-5)
    assert_allclose(fit.std_errors * [first, second], reference.std_errors, rtol=1e-4)


@pytest.mark.parametrize("start", [[0.0, 0.0], [2.0, 0.4], [10.0, 1.0]])
def test_exact_data_are_fitted_exactly_from_awkward_starts(start):
    assert_allclose(ivkit.xid_gmm(growth(noise=0.0), start).params, [2, 0.4], rtol=1e-8)


@pytest.mark.filterwarnings("ignore:.*cancel in sign")
@pytest.mark.parametrize("start", [[1.0, 0.0], [0.1, 1.9], [1.9, 1.9]])
def test_just_identified_moments_are_solved_along_a_curved_valley(start):
    fit = ivkit.xid_gmm(lambda t: growth()(t)[:, :2], start)
    assert_allclose(fit.resids.mean(), 0, atol=1e-9)


def test_cancelling_derivatives_warn():
    model = section6(np.random.default_rng(0), 200, first_stage=(-1.0) ** np.arange(200))
    with pytest.warns(ivkit.IVWarning, match="cancel in sign"):
        ivkit.xid_gmm(linear(model), 0.0)


@pytest.mark.parametrize(
    ("moments", "start", "message"),
    [
        (np.ones((9, 3)), [0], "must be a function"),
        (growth(), [np.nan, 1], "one finite number"),
        (growth(), "one", "one finite number"),
        (lambda t: growth()(t).mean(axis=0), [1, 0], "one row per observation"),
        (lambda t: growth()(t)[:, :1], [1, 0], "Too few moments"),
        (lambda t: growth()(t) * np.nan, [1, 0], "not finite in row 0"),
        (lambda t: growth()(t) * 1j, [1, 0], "real numbers"),
        (lambda t: growth()(t)[int(t[0] != 1) :], [1, 0], "same rows"),
        (lambda t: growth()([t[0], 0.4]), [1, 0], "cannot identify"),
        (lambda t: growth()([t[0] + t[1], 0.4]), [1, 3], "cannot identify"),
        (lambda t: np.exp(t[0]) * growth()([1, 0]), [0], "did not converge"),
    ],
)
def test_bad_problems_are_refused(moments, start, message):
    with pytest.raises(ivkit.IVError, match=message):
        ivkit.xid_gmm(moments, start)


def test_masked_moments_are_missing_and_nullable_ones_are_numbers():
    moments = growth()
    with pytest.raises(ivkit.IVError, match="not finite in row"):
        ivkit.xid_gmm(lambda t: np.ma.masked_greater(moments(t), 2), [1, 0])
    nullable = ivkit.xid_gmm(lambda t: pd.DataFrame(moments(t), dtype="Float64"), [2, 0.4])
    assert_allclose(nullable.params, ivkit.xid_gmm(moments, [2, 0.4]).params)


def test_an_overflow_in_a_trial_step_only_shortens_it():
    model = section6(np.random.default_rng(0), 60)
    fit = ivkit.xid_gmm(lambda t: linear(model)([math.exp(t[0])]), [-9.0])
    assert_allclose(np.exp(fit.params), ivkit.wid_2sls(model, **AS_IN_PAPER).params)


def test_too_short_a_start_is_named_by_both_families():
    with pytest.raises(ivkit.IVError, match="a starting value for each"):
        ivkit.xid_gmm(growth(), [1.0])
    with pytest.raises(ivkit.IVError, match="a starting value for each"):
        ivkit.fourier(lambda t: growth()(t)[:, 0], np.arange(200), [[1.0]])


@pytest.mark.parametrize("single", [["x"], ["x", "y"]])
@pytest.mark.parametrize("start", [0.0, 1.0, -0.3])
def test_float32_columns_are_named_by_both_families_and_the_remedy_works(single, start):
    x = np.random.default_rng(0).normal(1, 1, 200)
    stored = pd.DataFrame({"x": x, "y": 0.5 * x}).astype(dict.fromkeys(single, "float32"))
    for fit in (
        lambda d: ivkit.fourier(lambda t: d.y - t[0] * d.x, d.x, [start]),
        lambda d: ivkit.dominguez_lobato(lambda t: d.y - t[0] * d.x, d.x, [start]),
        lambda d: ivkit.xid_gmm(lambda t: (d.x * (d.y - t[0] * d.x)).to_frame(), [start]),
    ):
        with pytest.raises(ivkit.IVError, match="single precision.*astype"):
            fit(stored)
        assert fit(stored.astype(float)).params.item() == pytest.approx(0.5)
