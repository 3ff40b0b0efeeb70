"""fourier and dominguez_lobato against the paper's formulas, written densely."""

import functools
import itertools
import math
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import expit

import ivkit
from ivkit.core.errors import IVError, IVWarning
from ivkit.estimators.conditional import fourier_basis, multistart

BOTH = pytest.mark.parametrize("estimator", [ivkit.fourier, ivkit.dominguez_lobato])


class System:
    """Two linear equations that share a slope, so that every estimate has a closed form."""

    def __init__(self, n=120, m=1, seed=0):
        rng = np.random.default_rng(seed)
        self.x, v = rng.standard_normal((n, m)), rng.standard_normal((n, 2))
        self.design = np.stack([np.ones((n, 2)), self.x[:, :1] * [1, 2] + v], axis=2)
        noise = v + rng.standard_normal((n, 2)) * (1 + self.x[:, :1] ** 2) ** 0.5
        self.y = self.design @ [1, -2] + noise
        self.unit = expit((self.x - self.x.mean(axis=0)) / self.x.std(axis=0))

    def __call__(self, theta):
        return self.y - self.design @ theta

    def check(self, fit, weight, rtol=1e-6):
        instrument = np.einsum("ts,spq->tpq", weight, self.design)
        bread = np.linalg.inv(np.einsum("tpq,tpr->qr", instrument, self.design))
        theta = bread @ np.einsum("tpq,tp->q", instrument, self.y)
        h = self(theta)
        scores = np.einsum("tpq,tp->tq", instrument, h) @ bread
        assert_allclose(fit.params, theta, rtol=rtol)
        assert_allclose(fit.cov, scores.T @ scores, rtol=10 * rtol)
        assert_allclose(fit.details["objective"], np.trace(h.T @ weight @ h) / len(h) ** 2, rtol)


def phi(x, order):
    k = np.arange(-order, order + 1)
    return (-1.0) ** k * 2 * np.sinh(np.pi * x[:, None]) / (x[:, None] - 1j * k)


def kernel(x, order):
    if order == math.inf:
        return 4 * np.pi * np.sinh(np.pi * np.add.outer(x, x)) / np.add.outer(x, x)
    return (phi(x, order) @ phi(x, order).conj().T).real


def quadratic(n=200, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(1, 1, n)
    y = 1.25**2 * x + 1.25 * x**2 + rng.standard_normal(n)
    return (lambda b: y - b[0] ** 2 * x - b[0] * x**2), x


@pytest.mark.parametrize("m", [1, 2, 3, 6])
@pytest.mark.parametrize("order", [1, 5, 40, math.inf])
def test_fourier_equals_the_dense_formula(order, m):
    data = System(m=m)
    fit = ivkit.fourier(data, data.x, [[0, 0]], order=order)
    data.check(fit, math.prod(kernel(column, order) for column in data.unit.T))


def test_blocks_take_over_when_few_columns_do_not_suffice(monkeypatch):
    monkeypatch.setattr(fourier_basis, "MAX_COLUMNS", 8)
    monkeypatch.setattr("ivkit.estimators.conditional.weights.BLOCK_CELLS", 120 * 50)
    data = System(m=4)
    assert fourier_basis.instruments(data.unit, 5, None)[1] is not None
    fit = ivkit.fourier(data, data.x, [[0, 0], [3, 3]])
    data.check(fit, math.prod(kernel(column, 5) for column in data.unit.T))
    assert fit.details["minima"]["starts"].tolist() == [2]


@pytest.mark.parametrize(("m", "cells"), [(1, 1 << 19), (3, 1 << 19), (3, 120 * 50)])
def test_dominguez_lobato_equals_the_dense_formula_with_ties(m, cells, monkeypatch):
    monkeypatch.setattr("ivkit.estimators.conditional.weights.BLOCK_CELLS", cells)
    data = System(m=m)
    x = data.x.round(1)
    below = (x[:, None] <= x[None]).all(axis=2).astype(float)
    data.check(ivkit.dominguez_lobato(data, x, [[0, 0]]), below @ below.T / len(x))


def test_a_generator_matches_adaptive_quadrature():
    def part(wave, k0, k1):
        def integrand(a, b):
            return wave(k0 * a + k1 * b) / (1 + math.exp(-a - 0.3 * b))

        return integrate.dblquad(integrand, -np.pi, np.pi, -np.pi, np.pi)[0]

    pairs = itertools.product([-1, 0, 1], repeat=2)
    total = sum(part(wave, *k) ** 2 for k in pairs for wave in (math.cos, math.sin))
    columns = fourier_basis.scalar_basis(1, expit)(np.array([0.3]))
    assert_allclose((columns**2).sum(), total, rtol=1e-10)


@pytest.mark.parametrize(("m", "order"), [(1, 5), (1, math.inf), (2, 2), (2, math.inf)])
def test_the_exponential_by_quadrature_gives_the_closed_form(m, order):
    data = System(n=60, m=m)
    closed = ivkit.fourier(data, data.x, [[0, 0]], order=order)
    fit = ivkit.fourier(data, data.x, [[0, 0]], order=order, generator=lambda u: np.exp(u))
    assert_allclose(fit.params, closed.params, rtol=1e-6)
    assert_allclose(fit.cov, closed.cov, rtol=1e-5)


def test_the_exponential_instruments_are_continuous_at_zero():
    columns = fourier_basis.exponential_instruments(np.array([0, 1e-12]), 2)
    assert_allclose(columns, [[2 * np.pi, 0, 0, 0, 0]] * 2, atol=1e-10)


def test_the_efficient_step_is_two_step_gmm():
    data = System(n=300)
    fit = ivkit.fourier(data, data.x, [[0, 0]], order=1, efficient=True)
    z = np.column_stack([phi(data.unit[:, 0], 1)[:, 1:].real, phi(data.unit[:, 0], 1)[:, 2].imag])

    def moments(values):
        return (z[:, :, None] * values[:, None, :]).reshape(300, -1)

    first = moments(data(fit.details["first_step"].to_numpy()))
    weight = np.linalg.inv(first.T @ first)
    slopes = np.column_stack([moments(data.design[..., j]).sum(axis=0) for j in (0, 1)])
    solve = np.linalg.solve(slopes.T @ weight @ slopes, slopes.T @ weight)
    theta = solve @ moments(data.y).sum(axis=0)
    final = moments(data(theta))
    statistic = final.sum(axis=0) @ weight @ final.sum(axis=0)
    assert_allclose(fit.params, theta, rtol=1e-6)
    assert_allclose(fit.cov, solve @ final.T @ final @ solve.T, rtol=1e-5)
    test = ivkit.overidentification(pickle.loads(pickle.dumps(fit)))
    assert (fit.details["rank"], test.df, fit.details["j_test"].pvalue) == (6, 4, test.pvalue)
    assert_allclose([test.statistic, test.pvalue], [statistic, stats.chi2.sf(statistic, 4)], 1e-6)


def test_the_cutoff_sets_the_rank_and_too_many_moments_are_flagged():
    h, x = quadratic()
    fit = functools.partial(ivkit.fourier, h, x, 1, efficient=True)
    assert fit(cutoff=1e-4).details["rank"] < fit().details["rank"] < 11
    with pytest.raises(IVError, match="none is left to test"):
        ivkit.overidentification(fit(order=0))
    data = System(m=2)
    with pytest.warns(IVWarning, match="raise cutoff"):
        ivkit.fourier(data, data.x, [[0, 0]], efficient=True)
    data = System(m=6)
    with pytest.raises(IVError, match="too many"):
        ivkit.fourier(data, data.x, [[0, 0]], efficient=True)
    with pytest.raises(IVError, match="fits exactly"):
        ivkit.fourier(lambda b: 2 * x - b[0] * x, x, 1, efficient=True)


@BOTH
def test_a_binary_instrument_gives_the_wald_estimate(estimator):
    data = System()
    z, d, y = data.x[:, 0] > 0, data.design[:, 0, 1], data.y[:, 0]
    fit = estimator(lambda b: y - b[0] - b[1] * d, z, [0, 0])
    peer = ivkit.tsls(ivkit.Model(y, d, z))
    assert_allclose(fit.params, peer.params, rtol=1e-7)
    assert_allclose(fit.cov, peer.cov, rtol=1e-6)
    assert fit.details["minima"].shape[0] == 1
    with pytest.raises(IVError, match="not identified"):
        estimator(lambda b: y - b[0] - b[1] * d - b[2] * d**2, z, [0, 0, 0])


@BOTH
@settings(max_examples=8)
@example(seed=781, power=-11, scale=1e-14)  # the gradient is tiny in these units
@given(seed=st.integers(0, 999), power=st.integers(-12, 12), scale=st.sampled_from([1e-14, 1e14]))
def test_units_and_row_order_change_nothing(estimator, seed, power, scale):
    rng = np.random.default_rng(seed)
    x = rng.integers(-40, 40, 80) / 32
    y, rows, unit = (
        np.exp(0.5 * x) + 0.3 * rng.standard_normal(80),
        rng.permutation(80),
        10.0**power,
    )
    fit = estimator(lambda b: y - np.exp(b[0] * x), x, 0)
    for other in (x * scale, x + 1e9):
        again = estimator(lambda b: scale * (y - np.exp(b[0] * unit * x))[rows], other[rows], 0)
        assert_allclose(again.params * unit, fit.params, rtol=1e-5)
        assert_allclose(again.std_errors * unit, fit.std_errors, rtol=1e-4)


@BOTH
def test_distinct_minima_are_counted(estimator):
    h, x = quadratic()
    fit = estimator(h, x, np.linspace(-6, 4, 11))
    minima = fit.details["minima"]
    assert len(minima) == 2 and minima["starts"].sum() == 11 and fit.details["converged"]
    assert minima["theta"][0] == fit.params["theta"] == pytest.approx(1.25, abs=0.1)
    assert minima["theta"][1] < -2 and "2 distinct minima" in str(fit)


@BOTH
def test_a_start_on_a_maximum_moves_and_ties_are_flagged(estimator):
    x = System().x[:, 0]
    y = 4 * x + np.sin(99 * x)
    assert abs(estimator(lambda b: y - b[0] ** 2 * x, x, 0).params["theta"]) > 1.8
    with pytest.warns(IVWarning, match="not globally identified"):
        estimator(lambda b: y - b[0] ** 2 * x, x, [-1, 3])


def test_failures_are_reported(monkeypatch):
    h, x = quadratic()
    with pytest.warns(IVWarning, match="1 of 2 starts did not converge"):
        fit = ivkit.fourier(lambda b: h(np.sqrt(b)), x, [-1, 1])
    assert not fit.details["converged"] and fit.details["failures"].index.tolist() == [0]
    monkeypatch.setattr(multistart, "ROUNDS", 1)
    with pytest.raises(IVError, match="still falling"):
        ivkit.fourier(h, x, 1e6)


def test_a_remote_minimum_is_found_and_a_runaway_is_no_minimum():
    rng = np.random.default_rng(1)
    x = rng.standard_normal((400, 2))
    y = 1 + 2 * np.exp(0.5 * x[:, 0]) + np.sin(1.5 * x[:, 1]) + 0.3 * rng.standard_normal(400)

    def h(b):
        return y - b[0] - b[1] * np.exp(b[2] * x[:, 0]) - np.sin(b[3] * x[:, 1])

    # The last start heads for the straight line that b[1] -> -inf, b[2] -> 0 approaches.
    with pytest.warns(IVWarning, match="1 of 3 starts"):
        fit = ivkit.fourier(h, x, [[1, 2, 0.5, 1.5], [4.6, -0.7, -1, 14.5], [9, -6, -0.2, 1.5]])
    assert fit.details["failures"].index.tolist() == [2] and len(fit.details["minima"]) == 2
    assert_allclose(fit.params, [1, 2, 0.5, 1.5], atol=0.5)


@BOTH
def test_bounds_are_never_crossed(estimator):
    h, x = quadratic()

    def guarded(b):
        assert 0 <= b[0] <= 1
        return h(b)

    with pytest.warns(IVWarning, match="on a bound"):
        fit = estimator(guarded, x, [0, 0.5, 1], bounds=[(0, 1)])
    assert fit.params["theta"] == pytest.approx(1) and len(fit.details["minima"]) == 1
    assert estimator(h, x, -2.5, bounds=(None, -2)).params["theta"] < -2.5


@BOTH
def test_a_jacobian_is_used_and_checked(estimator):
    data = System()
    fit = functools.partial(estimator, data, data.x, [[0, 0]])
    assert_allclose(fit(jacobian=lambda b: -data.design).cov, fit().cov, rtol=1e-6)
    with pytest.raises(IVError, match="not the derivative"):
        fit(jacobian=lambda b: data.design)
    with pytest.raises(IVError, match="jacobian returned shape"):
        fit(jacobian=lambda b: -data.design.T)


def test_pandas_inputs_align_and_name_the_parameters():
    h, x = quadratic()
    frame = pd.DataFrame({"one": 1.0, "x": x}).iloc[::-1]
    before = frame.copy()
    fit = ivkit.fourier(lambda b: pd.Series(h(b)), frame, {"slope": [0, 2]})
    assert fit.params["slope"] == pytest.approx(ivkit.fourier(h, x, 1).params["theta"])
    assert "left out: 'one'" in str(fit) and frame.equals(before)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"residual": np.ones(200)}, "must be a function"),
        ({"residual": lambda b: b[0]}, "not their mean"),
        ({"residual": lambda b: np.ones((200, 200))}, "observations in rows"),
        ({"residual": lambda b: np.full(200, np.nan)}, "not finite at any start"),
        ({"residual": lambda b: np.full(200, 1j)}, "complex"),
        ({"starts": [[1, 1]]}, "does not change with 'theta.1'"),
        ({"starts": []}, "starts must hold"),
        ({"starts": [np.nan]}, "starts must hold"),
        ({"conditioning": np.arange(9)}, "differ in length"),
        ({"conditioning": np.ones(200)}, "No conditioning variable varies"),
        ({"conditioning": np.r_[np.nan, 1:200]}, "missing or infinite"),
        ({"conditioning": np.r_[100:300], "standardize": False}, "almost constant"),
        ({"order": 2.5}, "whole number"),
        ({"order": 10**12}, "GB of memory"),
        ({"efficient": "no"}, "True or False"),
        ({"cutoff": 2}, "share of the largest"),
        ({"bounds": [(2, 3)]}, "outside its bounds"),
        ({"bounds": [(3, 0)]}, "low below high"),
        ({"bounds": [0, 1, 2]}, "a pair"),
        ({"generator": "logistic"}, "must be a function"),
        ({"generator": lambda u: u**3}, "polynomial of degree 3"),
        ({"generator": np.log}, "finite float"),
        ({"generator": math.tanh}, "must take an array"),
        ({"generator": expit, "conditioning": System(200, 7).x}, "hours"),
    ],
)
def test_bad_input_is_refused(change, message):
    h, x = quadratic()
    with pytest.raises(IVError, match=message):
        ivkit.fourier(**{"residual": h, "conditioning": x, "starts": [1]} | change)


@BOTH
def test_memory_stays_far_below_an_n_by_n_matrix(estimator):
    data = System(n=3000, m=2)
    tracemalloc.start()
    estimator(data, data.x, [[1, -2]])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 3000**2 / 4
