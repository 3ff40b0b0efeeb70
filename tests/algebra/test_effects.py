"""Absorbing against least squares on dense dummies, by each of its routes."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from ivkit import IVError
from ivkit.algebra import effects
from ivkit.algebra.effects import Effects

ROUTES = {
    "direct": {},
    "iterative": {"DIRECT": 0},
    "sparse factor": {"DIRECT": 0, "TRIAL": 0},
    "diagonal": {"DIRECT": 0, "TRIAL": 0, "SPARSE_FLOPS": 0},
}


def design(seed, count, moving):
    """Workers, firms in a line, years, and regions that the firms make redundant."""
    rng = np.random.default_rng(seed)
    worker = np.arange(400) // 5
    firm = np.clip(worker // 3 + (rng.random(400) < moving) * rng.integers(-2, 3, 400), 0, None)
    codes = [worker, firm, np.arange(400) % 5, firm // 9][:count]
    return [np.unique(c, return_inverse=True)[1] for c in codes], rng


@pytest.mark.parametrize("route", ROUTES)
@example(0, 2, 0.05, False)  # these two have firms that no worker leaves
@example(149, 4, 0.05, True)
@given(st.integers(0, 999), st.integers(1, 4), st.sampled_from([0, 0.05, 1]), st.booleans())
def test_residuals_rank_and_leverage(route, seed, count, moving, weighted):
    codes, rng = design(seed, count, moving)
    weights = np.exp(rng.normal(size=400)) if weighted else np.ones(400)
    dummies = np.hstack([np.eye(c.max() + 1)[c] for c in codes]) * np.sqrt(weights)[:, None]
    vectors, values, _ = np.linalg.svd(dummies, full_matrices=False)
    basis = vectors[:, values > 1e-9]
    x, units = rng.normal(size=(400, 3)), np.array([1e-12, 1, 1e12])
    x[:, 1] = dummies @ rng.normal(size=dummies.shape[1])
    with pytest.MonkeyPatch.context() as patch:
        for name, value in ROUTES[route].items():
            patch.setattr(effects, name, value)
        found = Effects(codes, weights if weighted else None)
        left = found.residualise(x * units) / units
        np.testing.assert_allclose(left, x - basis @ (basis.T @ x), atol=1e-9)
        assert found.rank == basis.shape[1]
        np.testing.assert_allclose(found.leverage, (basis**2).sum(axis=1), atol=1e-9)


def test_failure_to_converge_is_an_error(monkeypatch):
    for name, value in (ROUTES["diagonal"] | {"MAX_STEPS": 3}).items():
        monkeypatch.setattr(effects, name, value)
    codes, rng = design(0, 2, 0.2)
    with pytest.raises(IVError, match="did not converge"):
        Effects(codes).residualise(rng.normal(size=(400, 1)))


@pytest.mark.parametrize("reach", [3, 700])
def test_long_panels_converge_although_their_sums_round(reach):
    rng = np.random.default_rng(0)
    worker, year = np.divmod(np.arange(200_000), 10)
    firm = (worker // 25 + (rng.random(200_000) < 0.03) * rng.integers(0, reach, 200_000)) % 800
    found, noise = Effects([worker, firm, year]), rng.normal(size=(200_000, 1))
    left = found.residualise(np.c_[noise, noise[:, 0] + np.sin(firm / 99) + year + worker / 1e4])
    assert found.rank == 20_000 + 800 + 10 - 2
    assert np.abs(found.dummies.T @ left).max() < 1e-6
    np.testing.assert_allclose(left[:, 0], left[:, 1], atol=1e-8)
