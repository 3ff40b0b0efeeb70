"""The solvers for the weights, by their optimality conditions and by enumeration."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ivkit._kernels import _active_set
from ivkit.estimators.averaging.criterion import BOUNDS, Criterion

KINDS = ["4.1", "4.2", "4.3", "b2sls"]


def criterion(seed, kind, size, smallest=1, strength=3.0):
    rng = np.random.default_rng(seed)
    bias = rng.uniform() ** 2
    signal = strength * rng.standard_normal(size) * (rng.uniform(size=size) < 0.4)
    gains = (signal + rng.standard_normal(size)) ** 2 - 1
    terms = [(bias, 1 + bias, 2 + 8 * bias), (bias, 0, 0), (0, 1 - bias, 0), (0, 1 + bias, 0)]
    return Criterion(*terms[KINDS.index(kind)], gains, 1.0, smallest)


def gradient(problem, w):
    """The gradient in w of the criterion plus its ridge, and the size of the terms in it."""
    upper = np.tri(len(w)).T
    t = upper @ w
    terms = [2 * problem.a * t.sum() - problem.linear + 0 * t, 2 * problem.b * t]
    terms += [-2 * problem.gains, 2 * problem.gains * t]
    return sum(terms) @ upper + 2 * problem.ridge * w, np.abs(terms).sum()


@settings(max_examples=300)
@given(
    st.integers(0, 10**6),
    st.sampled_from(KINDS),
    st.sampled_from([3, 4, 10, 30, 120]),
    st.integers(1, 3),
    st.sampled_from([0, 3, 1e3]),
    st.sampled_from(list(BOUNDS)),
)
def test_optimality_conditions(seed, kind, size, smallest, strength, weight_set):
    problem = criterion(seed, kind, size, smallest, strength)
    weights, (low, high) = problem.minimise(weight_set), BOUNDS[weight_set]
    slope, scale = gradient(problem, weights)
    w, slope = weights[smallest - 1 :], slope[smallest - 1 :]
    assert w.sum() == pytest.approx(1, abs=1e-9) and low <= w.min() and w.max() <= high
    # No weight that can fall has a steeper slope than one that can rise.
    assert slope[w > low].max() <= slope[w < high].min(initial=np.inf) + 1e-10 * scale


@given(st.integers(0, 10**6), st.sampled_from(KINDS), st.integers(1, 3))
def test_the_global_minimum_is_the_best_of_all_faces(seed, kind, smallest):
    problem, size = criterion(seed, kind, 7, smallest), 7
    upper = np.tri(size).T
    hessian = 2 * upper.T @ (problem.a + np.diag(problem.b + problem.gains)) @ upper
    slope = -(problem.linear + 2 * problem.gains) @ upper
    best = np.inf
    for count in range(1, size + 1):
        for face in map(list, itertools.combinations(range(smallest - 1, size), count)):
            system = np.pad(hessian[np.ix_(face, face)], (0, 1), constant_values=1)
            system[-1, -1] = 0
            w = np.zeros(size)
            w[face] = np.linalg.solve(system, np.append(-slope[face], 1))[:-1]
            best = min(best, problem(w)) if w.min() >= 0 else best
    found = problem.minimise("P", exact=True)
    assert found.min() >= 0 and found.sum() == pytest.approx(1)
    assert problem(found) == pytest.approx(best, abs=1e-9)


def test_a_flat_direction_runs_to_its_bound():
    problem = Criterion(0.0, 1.0, 0.0, np.array([5.0, 3.0, -1.0]), noise=1.0)
    assert_allclose(problem.minimise("P"), [0.25, 0.75, 0], atol=1e-12)


def test_many_flat_directions():
    problem = Criterion(0.25, 0.0, 0.0, np.r_[np.full(10, 1e5), np.zeros(990)])
    expected = problem(np.eye(1000)[9])
    assert problem(problem.minimise("P")) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("size", [1, 2, 9])
def test_the_kernel_takes_read_only_strided_gains(size):
    gains = np.arange(2.0 * size)[::-2]
    gains.flags.writeable = False
    weights, work = np.empty(size), np.empty((_active_set.WORK_ROWS, size))
    assert _active_set.minimise(0, 2, 0, gains, 0, -np.inf, np.inf, weights, work) > 0
    assert_allclose(weights[::-1].cumsum()[::-1], [1, *(gains / (gains + 2))[1:]])
