"""`hybrid_ar` against its formula written densely, and by simulation."""

import itertools

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import ivkit
from tests import judges


def curved(rng, n=120, strength=0.5, controls=0):
    z, v, e = rng.standard_normal((3, n))
    x = strength * z**2 + v
    y = x + (0.8 * v + 0.6 * e) * np.sqrt(0.5 + 0.5 * z**2)
    return {"y": y, "endog": x, "instruments": z, "exog": rng.standard_normal((n, controls))}


@pytest.mark.parametrize("options", [{}, {"weights": True, "endog": 2}, {"effects": 1}], ids=str)
def test_it_equals_its_dense_formula_over_every_pattern_of_signs(options):
    data = judges.draw(n=160, judges=3, **options)
    data["clusters"] = np.random.default_rng(1).permutation(160) % 8
    if data["absorb"] is not None:
        data["absorb"] = data["absorb"] % 4
    data["instruments"] = data["instruments"].round(1)  # so that some rows repeat
    dense, weights = judges.Dense(data, "clustered"), data["weights"]
    z = data["instruments"]
    z = np.c_[z, 1 - z[:, :2].sum(axis=1)]  # in the distance, the first judge has a dummy too
    z -= np.average(z, axis=0, weights=weights)
    z /= np.sqrt(np.average(z**2, axis=0, weights=weights))
    z[:, [0, 1, 3]] *= np.sqrt(2 / 3)  # and the three dummies weigh as much as two did
    root = np.ones(160) if weights is None else np.sqrt(weights)
    N = dense.R @ (-cdist(z, z) * np.outer(root, root)) @ dense.R
    A = dense.P + np.linalg.norm(dense.P) / np.linalg.norm(N) * N
    signs = np.array(list(itertools.product([1, -1], repeat=8))) @ dense.members

    test = ivkit.hybrid_ar(ivkit.Model(**data), cov="clustered", landmarks=200)
    for value in (0.0, 0.8, 1.0, 1.3):
        beta = np.full(dense.x.shape[1], value)
        errors = (signs * (dense.M @ (dense.y - dense.x @ beta))) @ dense.M
        ratios = ((errors @ A) * errors).sum(axis=1) / (errors**2).sum(axis=1)
        assert test.statistic(beta) == pytest.approx(ratios[0], rel=1e-7)
        assert test.pvalue(beta) == np.mean(ratios >= ratios[0] * (1 - 1e-9))


@pytest.mark.parametrize("strength", [0.0, 0.15, 1.0])
@pytest.mark.parametrize("cov", ["robust", "clustered"])
def test_the_set_is_where_the_pvalue_is_high(strength, cov):
    data = curved(np.random.default_rng(3), strength=strength)
    test = ivkit.hybrid_ar(ivkit.Model(**data, clusters=np.arange(120) % 9), cov=cov, draws=299)
    found = test.confidence_set(0.9)
    for beta in 1 + np.tan(np.linspace(-1.57, 1.57, 400)):
        assert (beta in found) == (test.pvalue(beta) >= 1 - 0.9)


def test_it_ignores_units_and_the_order_of_rows():
    rng = np.random.default_rng(0)
    data, order = curved(rng, controls=1), rng.permutation(120)
    other = {role: values[order] for role, values in data.items()}
    other |= {"y": 5 + 1e3 * other["y"], "instruments": 1e-4 * other["instruments"]}
    found = [ivkit.hybrid_ar(ivkit.Model(**each)).confidence_set() for each in (data, other)]
    assert np.allclose(1e3 * np.array(found[0].intervals), found[1].intervals, rtol=1e-6)


def test_it_keeps_its_size_and_sees_what_anderson_rubin_cannot():
    rng, rejected = np.random.default_rng(0), []
    for seed in range(200):
        model = ivkit.Model(**curved(rng))
        test = ivkit.hybrid_ar(model, draws=99, landmarks=15, seed=seed)
        pvalues = test.pvalue(1), test.pvalue(0), ivkit.anderson_rubin(model).pvalue(0)
        rejected.append(np.array(pvalues) <= 0.05)
    size, power, linear_power = np.mean(rejected, axis=0)
    assert 0.02 <= size <= 0.09 and power > 0.4 and linear_power < 0.15


def test_dummies_leave_no_curvature():
    test = ivkit.hybrid_ar(judges.model(kind="one-hot"), cov="robust", draws=99)
    assert "linear part alone" in " ".join(test.notes) and test.pvalue(5) == 0.01


def test_warnings_and_refusals():
    rng = np.random.default_rng(0)
    with pytest.warns(ivkit.IVWarning, match="hybrid_ar may reject the truth too often"):
        ivkit.hybrid_ar(ivkit.Model(**curved(rng, controls=20)), draws=19)
    model = ivkit.Model(**curved(rng))
    for options, words in [
        ({"cov": "hac"}, "not valid for hybrid_ar"),
        ({"draws": 5}, "draws must be"),
        ({"draws": 10**13}, "would take about"),
    ]:
        with pytest.raises(ivkit.IVError, match=words):
            ivkit.hybrid_ar(model, **options)
