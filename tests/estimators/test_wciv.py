"""WCIV with clusters, absorbed effects and landmarks."""

import tracemalloc

import judges
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, sparse
from scipy.spatial.distance import cdist

import ivkit
from ivkit import IVError, Model

pytestmark = pytest.mark.filterwarnings("ignore:Regressors and effects", "ignore:The two-way cov")


def dense_wcivf(data):
    """The slopes and their covariance, with every n x n matrix formed."""
    n, z = len(data["y"]), data["instruments"]
    w = np.ones(n) if data["weights"] is None else data["weights"] / data["weights"].mean()
    root = np.sqrt(w)[:, None]
    labels = np.zeros((n, 1), int) if data["absorb"] is None else data["absorb"]
    M = np.eye(n) - judges.projector(root * np.hstack([np.eye(c.max() + 1)[c] for c in labels.T]))
    z = z.toarray() if sparse.issparse(z) else z
    dummies = np.c_[z[:, :11], 1 - z[:, :11].sum(axis=1)]  # of all twelve judges
    X = M @ (root * np.c_[dummies, data["exog"], z[:, 11:]])
    X = X / root / np.sqrt((X**2).mean(axis=0))
    X[:, :12] *= np.sqrt(11 / 12)
    J, clusters = np.eye(n) - w / n, data["clusters"].reshape(n, -1)
    same = (clusters[:, None] == clusters).any(axis=2)
    K = M @ (root * (-J @ cdist(X, X) @ J.T) * root.T * (~same | np.eye(n, dtype=bool))) @ M
    both = M @ (root * np.c_[data["exog"], data["endog"], data["y"]])
    lam = linalg.eigh(both.T @ K @ both, both.T @ both)[0][0]
    lam -= (1 - lam) ** 2 / (n - (1 - lam))
    Y, y = both[:, :-1], both[:, -1]
    G = K @ Y - lam * Y
    influence = np.linalg.solve(G.T @ Y, G.T)
    scores = influence * (y - Y @ influence @ y)
    return influence @ y, scores @ same @ scores.T


@pytest.mark.parametrize("landmarks", [None, 1000])
@pytest.mark.parametrize("clusters", ["rows", "small", "large", "two-way"])
@pytest.mark.parametrize(
    "options",
    [{}, {"weights": True, "endog": 2}, {"effects": 1}, {"effects": 2, "weights": True}],
    ids=str,
)
@pytest.mark.parametrize("kind", ["dense", "one-hot"])
def test_clusters_effects_and_landmarks_equal_the_dense_formula(
    kind, options, clusters, landmarks, monkeypatch
):
    monkeypatch.setattr("ivkit.linear.kernels.SMALL_CLUSTER", 10)
    data = judges.draw(1, n=120, kind=kind, **options)
    if kind == "one-hot":  # so that rows repeat
        data["exog"] = np.sign(data["exog"])
    rows, small = np.arange(120), data["clusters"]
    two_way = np.c_[small, rows % 40]
    data["clusters"] = {"rows": rows, "small": small, "large": rows % 7}.get(clusters, two_way)
    cov = "robust" if clusters == "rows" else "clustered"
    fit = ivkit.wcivf(Model(**data), cov=cov, landmarks=landmarks)
    slopes, variance = dense_wcivf(data)
    assert_allclose(fit.raw.params[-len(slopes) :], slopes, rtol=1e-7)
    if "negative eigenvalue" not in repr(fit):
        assert_allclose(
            fit.raw.cov[-len(slopes) :, -len(slopes) :], variance, rtol=1e-6, atol=1e-12
        )


@pytest.mark.parametrize("name", ["wciv", "md", "wmdf"])
def test_sparse_columns_give_what_dense_ones_do(name):
    data = judges.draw(2, judges=4, kind="one-hot") | {"exog": None, "clusters": None}
    filled = data | {"instruments": data["instruments"].toarray()}
    one, other = (getattr(ivkit, name)(Model(**d)) for d in (data, filled))
    assert_allclose(one.table(), other.table(), rtol=1e-8)


def test_shocks_shared_within_a_sitting_do_not_bias_it():
    """Summing the scores alone leaves four fifths of the bias of OLS here, and covers 30%."""
    judge, sitting = np.arange(540) // 6, np.arange(540) // 3

    def design(rng):
        v, e = (rng.normal(size=180)[sitting] + rng.normal(size=(2, 540))) / np.sqrt(2)
        x, z = 0.7 * rng.normal(size=90)[judge] + v, sparse.csr_array(np.eye(90)[judge, 1:])
        return Model(e, x, z, clusters=sitting, absorb=judge // 3)

    methods = {f.__name__: lambda m, f=f: f(m, cov="clustered") for f in (ivkit.ols, ivkit.wcivf)}
    summary = ivkit.simulate(design, methods, 40, 0, jobs=1).summary()
    assert abs(summary.median_bias["wcivf"]) < 0.3 * summary.median_bias["ols"]
    assert summary.rejection_rate["wcivf"] < 0.2


def curved(seed, n, k=3):
    rng = np.random.default_rng(seed)
    z, (v, e) = rng.normal(size=(n, k)), rng.normal(size=(2, n))
    return v + e, z[:, 0] + z[:, 1] ** 2 + v, z


def test_more_landmarks_come_closer_to_the_exact_estimate():
    model = Model(*curved(0, 600))
    exact = ivkit.wciv(model).params["endog"]
    gaps = [
        np.mean(
            [abs(ivkit.wciv(model, landmarks=m, seed=s).params["endog"] - exact) for s in range(8)]
        )
        for m in (5, 30, 200)
    ]
    assert gaps[0] > 2 * gaps[1] > 4 * gaps[2] > 0


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_the_draw_of_landmarks_ignores_order_signs_and_units(seed):
    y, x, z = curved(seed, 100)
    order = np.random.default_rng(seed).permutation(100)
    moved = Model(y[order], x[order], (z[order, ::-1] + 9) * [-1, 1e5, 1e-3])
    one, other = (ivkit.wcivf(m, landmarks=20, seed=seed) for m in (Model(y, x, z), moved))
    assert_allclose(one.params, other.params, rtol=1e-6, atol=1e-9)
    assert one.details["landmarks"] == 20


def test_landmarks_never_hold_all_their_distances():
    model = Model(*curved(0, 50_000))
    ivkit.wciv(Model(*curved(0, 50)), landmarks=9)
    tracemalloc.start()
    ivkit.wciv(model, landmarks=100)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50_000 * 100 * 8 / 2


@pytest.mark.parametrize("name", ["wciv", "wcivf", "wmd"])
def test_a_job_that_is_too_large_names_landmarks(name, monkeypatch):
    monkeypatch.setenv("IVKIT_MAX_HOURS", "1e-5")
    model = Model(*curved(0, 20_000))
    with pytest.raises(IVError, match="landmarks=100"):
        getattr(ivkit, name)(model)
    assert ivkit.wciv(model, landmarks=20).std_errors["endog"] < 0.02


@pytest.mark.parametrize("option", [{"landmarks": 1}, {"landmarks": 2.5}, {"seed": -1}], ids=str)
def test_bad_landmarks_are_refused(option):
    with pytest.raises(IVError, match=f"{next(iter(option))} must be a whole number"):
        ivkit.wciv(Model(*curved(0, 50)), **({"landmarks": 9} | option))
