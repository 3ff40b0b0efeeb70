"""The hybrid estimator: its formulas written densely, its tie to HFUL, and what it reports."""

import tracemalloc

import judges
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.spatial.distance import cdist

import ivkit
from ivkit import IVError, IVWarning, Model, hybrid
from ivkit.linear.landmarks import Landmarks

pytestmark = pytest.mark.filterwarnings("ignore:Regressors and effects", "ignore:Most of hybrid")


def dense_hybrid(data, cov, share, count):
    """The coefficients, their covariance, and X'NX over X'AX."""
    z, w, dense = data["instruments"], data["weights"], judges.Dense(data, cov)
    z = z.toarray() if sparse.issparse(z) else z
    levels = z.shape[1]  # all but the last column are judges' dummies, of which one is omitted
    z = np.column_stack([z, 1 - z[:, :-1].sum(axis=1)])
    z = z - np.average(z, axis=0, weights=w)
    z = z / np.sqrt(np.average(z**2, axis=0, weights=w))
    z[:, np.arange(levels + 1) != levels - 1] *= np.sqrt(1 - 1 / levels)
    marks = np.unique(z, axis=0) if count >= len(z) else Landmarks(z, count, 3).points
    J = np.eye(len(marks)) - 1 / len(marks)
    values, vectors = np.linalg.eigh(-J @ cdist(marks, marks) @ J)
    F = -cdist(z, marks) @ vectors[:, 1:] / np.sqrt(values[1:])
    F = dense.R @ (F if w is None else np.sqrt(w)[:, None] * F)
    P, N = dense.P * (1 - dense.same), F @ F.T * (1 - dense.same)
    N *= share * np.linalg.norm(P) / np.linalg.norm(N)
    x = dense.M @ dense.x
    ratios = np.linalg.eigvals(np.linalg.solve(x.T @ (P + N) @ x, x.T @ N @ x))
    return *dense.jackknife(4, P + N), ratios.real.max().clip(0, 1)


@pytest.mark.parametrize("held", [1 << 21, 3000, 700])
@pytest.mark.parametrize("cov", ["robust", "clustered"])
@pytest.mark.parametrize(
    ("options", "count", "repeats"),
    [
        ({}, 500, False),
        ({"weights": True, "endog": 2}, 15, False),
        ({"effects": 1, "kind": "mixed"}, 15, False),
        ({"effects": 2, "weights": True}, 15, False),
        ({"judges": 3}, 500, True),
    ],
    ids=str,
)
def test_it_equals_its_dense_formulas(options, count, repeats, cov, held, monkeypatch):
    monkeypatch.setattr("ivkit.linear.curvature.HELD", held)
    data = judges.draw(n=150, **({"judges": 6} | options))
    if repeats:
        data |= {"instruments": data["instruments"].round(), "exog": np.sign(data["exog"][:, :1])}
    last = data["instruments"] @ np.eye(data["instruments"].shape[1])[-1]
    data["endog"][:, 0] += last**2
    fit = hybrid(Model(**data), share=0.7, landmarks=count, c=4, seed=3, cov=cov)
    params, variance, part = dense_hybrid(data, cov, 0.7, count)
    assert_allclose(fit.params, params, rtol=1e-7)
    assert_allclose(fit.cov, variance, rtol=1e-6, atol=1e-11)
    assert 0 < fit.details["nonlinear_share"] == pytest.approx(part, rel=1e-6)


@pytest.mark.parametrize("cov", ["robust", "clustered"])
@pytest.mark.parametrize("options", [{}, {"judges": 2}, {"effects": 2, "weights": True}], ids=str)
def test_it_equals_hful_where_the_instruments_are_dummies(options, cov):
    data = judges.draw(kind="one-hot", **options)
    for z in (data["instruments"], 5 - 3 * data["instruments"].toarray()):
        model = Model(**data | {"instruments": z})
        fit = hybrid(model, cov=cov, landmarks=5)
        pd.testing.assert_frame_equal(fit.table(), ivkit.hful(model, cov=cov).table())
        assert (fit.method, fit.details["nonlinear_share"]) == ("hybrid", 0)
        assert "no proof" in repr(fit)


def draw(seed, first_stage, n=400):
    rng = np.random.default_rng(seed)
    z, (v, e) = rng.normal(size=(n, 3)), rng.normal(size=(2, n))
    return 0.6 * v + 0.8 * e, first_stage(z) + v, z


def test_no_share_is_hful():
    model = Model(*draw(0, lambda z: z[:, 0]))
    assert_allclose(hybrid(model, share=0).table(), ivkit.hful(model).table())


@pytest.mark.filterwarnings("error")
def test_it_warns_only_when_nonlinearity_does_most_of_the_work():
    straight = hybrid(Model(*draw(0, lambda z: 0.4 * z[:, 0])))
    assert straight.details["nonlinear_share"] < 0.1
    assert "no proof" in repr(straight)
    y, x, z = draw(0, lambda z: z[:, 0] ** 2)
    with pytest.warns(IVWarning, match="comes from nonlinearity"):
        assert hybrid(Model(y, x, z)).details["nonlinear_share"] > 0.8
    with pytest.warns(IVWarning, match="comes from nonlinearity"):  # only their difference needs it
        hybrid(Model(y, np.c_[x, np.roll(y, 1)] + 9 * z[:, 1:2], z))


@pytest.mark.filterwarnings("error")
def test_a_share_that_cancels_the_linear_part_warns():
    rng = np.random.default_rng(0)
    z, (v, e) = rng.normal(size=(200, 30)), rng.normal(size=(2, 200))
    model = Model(v + e, z[:, 0] + v, z)
    hybrid(model, share=1, landmarks=30)
    with pytest.warns(IVWarning) as caught:
        hybrid(model, share=4, landmarks=200)
    assert any("cancels most" in str(each.message) for each in caught)


@pytest.mark.parametrize("first_stage", [lambda z: 0.4 * z[:, 0], lambda z: 0.4 * z[:, 0] ** 2])
@pytest.mark.filterwarnings("ignore:hybrid warned in ")
def test_it_is_centred_and_covers_whether_or_not_the_first_stage_is_linear(first_stage):
    def design(rng):
        return Model(*draw(rng, first_stage, 300))

    methods = {"ols": ivkit.ols, "hybrid": lambda model: hybrid(model, landmarks=30)}
    summary = ivkit.simulate(design, methods, 100, 0, jobs=1).summary()
    assert abs(summary.median_bias["hybrid"]) < 0.15 * summary.median_bias["ols"]
    assert summary.rejection_rate["hybrid"] < 0.13


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_order_signs_units_and_a_repeated_instrument_change_nothing(seed):
    y, x, z = draw(seed, lambda z: z[:, 0] + z[:, 1] ** 2, 100)
    order = np.random.default_rng(seed).permutation(100)
    other = np.c_[(z[:, ::-1] + 9) * [-1, 1e5, 1e-3], z[:, 0]]
    models = Model(y, x, z), Model((y + 2 * x)[order], x[order], other[order])
    before, after = (hybrid(model, landmarks=20, seed=seed) for model in models)
    assert_allclose(after.params, before.params + [0, 2], rtol=1e-6, atol=1e-9)
    assert_allclose(after.std_errors, before.std_errors, rtol=1e-6)


def test_a_constant_of_ones_own_serves_as_the_intercept():
    y, x, z = draw(0, lambda z: z[:, 0] + z[:, 1] ** 2)
    own = hybrid(Model(y, x, z, np.ones(len(y)), intercept=False))
    assert_allclose(own.table(), hybrid(Model(y, x, z)).table(), rtol=1e-7)


def test_the_features_are_never_held_whole(monkeypatch):
    monkeypatch.setattr("ivkit.linear.curvature.HELD", 1 << 16)
    hybrid(Model(*draw(0, lambda z: z[:, 0])))
    model = Model(*draw(0, lambda z: z[:, 0], 30_000))
    tracemalloc.start()
    hybrid(model)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30_000 * 100 * 8 / 2


@pytest.mark.parametrize(
    "option",
    [{"share": -1}, {"share": np.nan}, {"landmarks": 1}, {"seed": "a"}, {"c": -1}],
    ids=str,
)
def test_bad_options_are_refused_by_name(option):
    with pytest.raises(IVError, match=f"{next(iter(option))} must be"):
        hybrid(Model(*draw(0, lambda z: z[:, 0])), **option)
