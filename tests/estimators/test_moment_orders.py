"""The compiled permutation kernels against their formulas in NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import chisquare

from ivkit._kernels import _orders
from ivkit.estimators.kernel_gmm.kernels import Shuffled, grid, make_kernel
from ivkit.estimators.kernel_gmm.orders import draw_orders
from ivkit.papers.cho_phillips.limits import surface

SIZES = [1, 2, 7, 64]


def awkward(rows, size):
    """Strided and read-only."""
    array = np.random.default_rng(size).standard_normal((2 * size, rows))[::2].T
    array.flags.writeable = False
    return array


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("rows", [1, 3])
@pytest.mark.parametrize(
    ("name", "s2"), [("bmk", None), ("bbk", None), ("sek", 1.0), ("sek", 1e-3), ("sek", 1e-9)]
)
def test_products_equal_the_dense_matrix(name, s2, rows, size):
    matrix, vectors = surface(name, s2)(grid(size)[:, None], grid(size)), awkward(rows, size)
    kernel = make_kernel(name, s2, size)
    assert_allclose(kernel.times(vectors), vectors @ matrix, atol=1e-10)
    assert_allclose(kernel.diagonal, matrix.diagonal(), atol=1e-15)


@pytest.mark.parametrize("size", [3, 4])
def test_every_order_is_equally_likely(size):
    orders = draw_orders(np.random.default_rng(0), 48_000, size)
    assert (np.sort(orders) == np.arange(size)).all()
    counts = np.unique(orders @ size ** np.arange(size), return_counts=True)[1]
    assert len(counts) == np.prod(range(1, size + 1))
    assert chisquare(counts).pvalue > 1e-3


def test_shuffled_kernel_is_the_mean_over_orders():
    orders = np.unique(draw_orders(np.random.default_rng(0), 1000, 4), axis=0)
    mean = np.mean([np.minimum.outer(grid(4)[order], grid(4)[order]) for order in orders], axis=0)
    assert_allclose(Shuffled(make_kernel("bmk", None, 4)).times(np.eye(4)), mean)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("count", [1, 5])
def test_gather_and_scatter(count, size):
    rng = np.random.default_rng(0)
    rows, orders = awkward(2, size), draw_orders(rng, count, size)
    permuted, total = np.empty((count, 2, size)), np.zeros((2, size))
    _orders.gather(rows, orders, permuted)
    assert_array_equal(permuted, [rows[:, order] for order in orders])
    _orders.scatter(permuted, orders, total)
    assert_allclose(total, count * rows)


@pytest.mark.parametrize("size", SIZES[1:])
@pytest.mark.parametrize("name", ["bmk", "bbk"])
def test_fused_brownian_ratios(name, size):
    rows, orders = awkward(2, size), draw_orders(np.random.default_rng(0), 5, size)
    matrix = surface(name)(grid(size)[:, None], grid(size))
    products, total, expected = np.empty((5, 2)), np.zeros(size), np.zeros(size)
    _orders.brownian_ratios(rows, orders, name == "bbk", np.empty(size), products, total)
    for order, found in zip(orders, products, strict=True):
        weighted = matrix @ rows[0, order]
        assert_allclose(found, rows[:, order] @ weighted)
        expected[order] += weighted / found[0]
    assert_allclose(total, expected, atol=1e-10)
