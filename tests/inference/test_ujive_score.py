"""`ujive_score` against its formula written densely, and by simulation."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import chi2

import ivkit
from tests import judges


def dense_statistic(data, cov, beta):
    dense = judges.Dense(data, cov)
    M, R = dense.M, dense.R
    G = M - (M * dense.same) @ np.linalg.pinv(R * dense.same, rcond=1e-9) @ R
    z, u = G @ dense.x, (dense.y - dense.x @ beta)[:, None]
    sums = dense.members @ (z * (M @ u) + (G.T @ u) * (R @ dense.x))
    return (u.T @ z @ np.linalg.solve(sums.T @ sums, z.T @ u)).item()


@pytest.mark.parametrize("cov", ["robust", "clustered"])
@pytest.mark.parametrize(
    "options", [{}, {"endog": 2, "weights": True}, {"effects": 2, "kind": "one-hot"}], ids=str
)
def test_it_equals_its_dense_formula(options, cov):
    data = judges.draw(**options)
    model = ivkit.Model(**data)
    test, shrinkage = ivkit.ujive_score(model, cov=cov), model.sample.covariance(cov).shrinkage
    for value in (0.0, 0.9, -40.0):
        beta = np.full(data["endog"].shape[1], value)
        expected = dense_statistic(data, cov, beta)
        assert test.statistic(beta) == pytest.approx(expected, rel=1e-7)
        assert test.pvalue(beta) == pytest.approx(chi2.sf(expected * shrinkage, len(beta)))


@pytest.mark.parametrize("cov", ["clustered", "hac"])
def test_the_two_way_and_hac_forms_equal_their_dense_formulas(cov):
    data = judges.draw(weights=True, effects=1)
    if cov == "hac":
        time = np.random.default_rng(0).permutation(240) // 2
        parts, kernel = time // 8, np.maximum(1 - np.abs(time[:, None] - time) / 4, 0)
        test = ivkit.ujive_score(
            ivkit.Model(**data | {"clusters": None}, time=time), cov=cov, lags=3
        )
    else:
        parts, fine = data["clusters"] // 2, np.arange(240) // 3
        kernel = (parts[:, None] == parts) | (fine[:, None] == fine)
        test = ivkit.ujive_score(ivkit.Model(**data | {"clusters": np.c_[fine, parts]}), cov=cov)
    dense = judges.Dense(data | {"clusters": parts}, "clustered")
    M, R, x = dense.M, dense.R, dense.x[:, 0]
    G = M - (M * dense.same) @ np.linalg.pinv(R * dense.same, rcond=1e-9) @ R
    for beta in (0.0, 0.9):
        u = dense.y - x * beta
        terms = (G @ x) * (M @ u) + (G.T @ u) * (R @ x)
        assert test.statistic(beta) == pytest.approx((u @ G @ x) ** 2 / (terms @ kernel @ terms))


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([0.0, 0.1, 1.0]), st.sampled_from([-1e4, 1e-3, 1.0]))
def test_the_set_holds_the_estimate_and_its_ends_are_at_the_level(seed, strength, unit):
    rng = np.random.default_rng(seed)
    z, (v, e) = rng.standard_normal((90, 5)), rng.standard_normal((2, 90))
    x = strength * z.sum(axis=1) + v
    model = ivkit.Model(x * z[:, 0] + v + e, unit * x, z)
    test = ivkit.ujive_score(model)
    found, estimate = test.confidence_set(0.9), ivkit.ujive(model).params.iloc[-1]
    assert estimate in found and test.statistic(estimate) < 1e-12
    for end in np.ravel(found.intervals):
        assert np.isinf(end) or test.pvalue(end) == pytest.approx(0.1)


def test_it_drops_a_judge_with_one_case_as_ujive_does():
    data = judges.draw(kind="one-hot")
    data["instruments"] = np.c_[data["instruments"].toarray(), np.arange(240) == 0]
    model = ivkit.Model(**data | {"clusters": None})
    test = ivkit.ujive_score(model)
    assert test.statistic(ivkit.ujive(model).params.iloc[-1]) < 1e-12
    assert "1 row(s) of leverage one" in " ".join(test.notes)


def test_it_covers_the_average_effect_where_the_jackknife_set_is_empty():
    design, rng = ivkit.designs.courts(courts=6, judges=4), np.random.default_rng(0)
    models = [design(rng) for _ in range(100)]
    assert np.mean([ivkit.ujive_score(m).pvalue(design.truth) > 0.05 for m in models]) >= 0.9
    assert np.mean([ivkit.ujive_score(m).pvalue(design.truth + 0.4) < 0.05 for m in models]) > 0.8
    assert sum(ivkit.jackknife_ar(m).confidence_set().kind == "empty" for m in models[:20]) > 8


def test_refusals():
    data = judges.draw() | {"clusters": None}
    with pytest.raises(ivkit.IVError, match="not valid for ujive_score"):
        ivkit.ujive_score(ivkit.Model(**data), cov="unadjusted")
    judge = data["instruments"][:, :-1] @ np.arange(1, 12)
    two_way = ivkit.Model(**data | {"clusters": np.c_[judge, np.arange(240) % 8]})
    with pytest.raises(ivkit.IVError, match="nested in a cluster"):
        ivkit.ujive_score(two_way, cov="clustered")
    with pytest.raises(ivkit.IVError, match="exactly"):
        ivkit.ujive_score(ivkit.Model(**data | {"y": 2 * data["endog"][:, 0]}))
