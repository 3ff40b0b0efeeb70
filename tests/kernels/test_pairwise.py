import _thread
import signal
import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from ivkit._kernels import _pairwise, pairwise
from ivkit._kernels.rows import distinct_rows


def product(x, w, gaussian):
    d = cdist(x, x)
    return (np.exp(-(d**2) / 2) - np.eye(len(x)) if gaussian else d) @ w


@pytest.mark.parametrize("instruction_set", range(len(_pairwise.INSTRUCTION_SETS)))
@pytest.mark.parametrize("gaussian", [False, True])
@pytest.mark.parametrize("n", [1, 2, 7, 8, 9, 127, 128, 129, 383, 384, 385, 900])
def test_every_instruction_set_and_thread_count(n, gaussian, instruction_set):
    rng = np.random.default_rng(n)
    for q, m, threads in [(1, 1, 1), (3, 2, 2), (11, 5, 3)]:
        x, w = rng.normal(size=(2 * n, q))[::2], rng.normal(size=(m, n)).T
        x.flags.writeable = w.flags.writeable = False
        found = pairwise.all_pairs(x, w, gaussian, threads, instruction_set)
        assert_allclose(found, product(x, w, gaussian), rtol=1e-11, atol=1e-11)


def test_tiny_gaussian_values_keep_their_digits():
    for distance in np.r_[0.001, np.linspace(0.1, 26, 60)]:
        found = pairwise.all_pairs(np.array([[0], [distance]]), np.ones((2, 1)), True)
        assert_allclose(found, np.exp(-(distance**2) / 2), rtol=1e-15)
    assert not pairwise.all_pairs(np.array([[0], [1e90]]), np.ones((2, 1)), True).any()


@given(st.integers(0, 999), st.integers(1, 60), st.integers(1, 3), st.integers(0, 2), st.booleans())
def test_ties_and_one_column(seed, n, q, decimals, gaussian):
    rng = np.random.default_rng(seed)
    x, w = rng.normal(size=(n, q)).round(decimals), rng.normal(size=(n, 2))
    found = pairwise.PairwiseKernel(x, gaussian).times(w)
    assert_allclose(found, product(x, w, gaussian), atol=1e-11)


def test_the_interpolated_gaussian_is_exact_to_rounding():
    rng = np.random.default_rng(0)
    x, w = rng.standard_t(5, size=(2500, 1)), rng.normal(size=(2500, 2))
    kernel = pairwise.PairwiseKernel(x, True)
    assert kernel.seconds(2) == 0
    assert_allclose(kernel.times(w), product(x, w, True), atol=1e-11)


@pytest.mark.parametrize("order", "CF")
def test_rows_that_only_share_a_key_stay_apart(order):
    x = np.array([[1e20, 1], [1, 2], [1, 3], [1, 2], [1e20, 1]] * 3, order=order)
    x = np.array(np.column_stack([x[:, 1], x[:, 0] + (np.arange(15) == 7)]), order=order)
    first, inverse = distinct_rows(x)
    assert_array_equal(x[first][inverse], x)
    assert len(first) < len(x)


@pytest.mark.parametrize("threads", [1, 2])
def test_an_interrupt_stops_every_thread_early(threads, monkeypatch, request):
    calls, real = [], _pairwise.accumulate

    def counted(*arguments):
        calls.append(1)
        if len(calls) == 3:
            _thread.interrupt_main()
        real(*arguments)

    monkeypatch.setattr(_pairwise, "accumulate", counted)
    x, before = np.zeros((100_000, 10)), threading.active_count()
    # A shell starts a background job with SIGINT ignored.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    with pytest.raises(KeyboardInterrupt):
        pairwise.all_pairs(x, x[:, :2], False, threads)
    assert len(calls) < 100_000 / 128 / 4
    assert threading.active_count() <= before
