"""The basis, the leverages, the operators and the sum over pairs, against dense matrices."""

import judges
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import ivkit
from ivkit.linear.basis import Basis
from ivkit.linear.conditioning import Conditioning
from ivkit.linear.hat import leave_out_hat
from ivkit.linear.kernels import DistanceKernel, GaussianKernel
from ivkit.linear.leave_out import LeaveOutMatrix
from ivkit.linear.low_rank import Streamed
from ivkit.linear.operator import groups_of
from ivkit.linear.pairs import frobenius_norm, pair_sum
from ivkit.linear.residual_maker import control_maker, first_stage_maker


@pytest.fixture(params=["dense", "sparse", "sparse traces"])
def route(request, monkeypatch):
    if request.param != "dense":
        for name in ("linear.hat.NARROW", "formula.columns.SMALL", "formula.columns.NARROW"):
            monkeypatch.setattr(f"ivkit.{name}", 0)
    if request.param == "sparse traces":
        monkeypatch.setattr("ivkit.linear.pairs.HELD_SQUARES", 0)
        monkeypatch.setattr("ivkit.linear.residual_maker.SMALL_BLOCK", 0)


@pytest.fixture(params=["robust", "clustered"])
def design(request, route):
    """A weighted sample with effects, its groups, and its matrices formed in full."""
    data = judges.draw(n=120, effects=2, weights=True, kind="mixed")
    data["weights"] /= data["weights"].mean()
    sample = ivkit.Model(**data).sample
    return sample, groups_of(sample.covariance(request.param)), judges.Dense(data, request.param)


def columns(count, seed=0):
    return np.random.default_rng(seed).normal(size=(120, count))


def test_the_basis_is_orthonormal_and_partialled(design):
    sample, _, dense = design
    for basis in (Basis(sample), Basis(sample, sample.projected_frame)):
        assert_allclose(basis.whole.T @ basis.whole, np.eye(4), atol=1e-10)
        assert_allclose(basis.partialled @ basis.frame.factor[2:, -1], dense.M @ dense.y, atol=1e-9)
        assert_allclose(dense.M @ basis.with_levels(), basis.partialled, atol=1e-10)


def test_residual_makers_and_their_blocks(design):
    (sample, groups, dense), v = design, columns(2)
    for make, matrix in ((control_maker, dense.M), (first_stage_maker, dense.R)):
        maker = make(sample, groups)
        assert_allclose(maker.times(v), matrix @ v, atol=1e-10)
        assert_allclose(maker.own(v), matrix * dense.same @ v, atol=1e-10)
        assert_allclose(maker.leverage, 1 - matrix.diagonal(), atol=1e-10)


def test_the_leave_out_matrix_has_no_blocks_and_its_transpose_agrees(design):
    (sample, groups, dense), v = design, columns(2)
    G = LeaveOutMatrix(sample, groups, unbiased=True)
    inside = v * dense.same[0][:, None]
    assert_allclose(inside.T @ G.times(inside), 0, atol=1e-8)
    assert_allclose(v.T @ G.times(v), G.transposed(v).T @ v, atol=1e-8)


@pytest.mark.parametrize("streamed", [False, True])
def test_the_sum_over_pairs_and_the_norm(design, streamed):
    (sample, groups, dense), left, right = design, columns(2), columns(3, seed=1)
    A, matrix = leave_out_hat(sample, groups), dense.P * (1 - dense.same)
    if streamed:
        basis = np.linalg.eigh(dense.P)[1][:, -sample.rank :]
        A = Streamed(lambda rows: basis[rows], 120, 25, groups)
    between = np.array([[dense.between(matrix, a, d) for d in right.T] for a in left.T])
    expected = np.einsum("adgh,cbhg->abcd", between, between).reshape(6, 6)
    assert_allclose(pair_sum(A, left, right), expected, atol=1e-9)
    assert_allclose(A.times(left), matrix @ left, atol=1e-10)
    assert frobenius_norm(A) == pytest.approx(np.linalg.norm(matrix))


def test_the_kernels_hold_the_weights():
    z, (y, x), weights = columns(3), columns(2, seed=1).T, np.linspace(0.5, 1.5, 120)
    sample, root = ivkit.Model(y, x, z, weights=weights).sample, np.sqrt(weights)
    X = Conditioning(sample, False, may_repeat=False)
    centre = np.eye(120) - np.outer(root, root) / 120
    v, pairs = centre @ columns(2, seed=2), np.outer(root, root)
    D, K = -centre @ (pairs * cdist(z, z)), pairs * (np.exp(-(cdist(z, z) ** 2) / 2) - np.eye(120))
    assert_allclose(DistanceKernel(sample, X, [], None, 0).times(v), D @ v, atol=1e-9)
    assert_allclose(GaussianKernel(sample, X).times(v), K @ v, atol=1e-9)
