"""Weights, clusters and serial correlation in Cai and Li's and Hsu and Kuan's estimators."""

import functools
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ivkit
from ivkit import IVError, IVWarning, Model

GRID = np.linspace(-0.6, 0.6, 4)
FORMULA = "y ~ age + w + [x ~ z]"


def villages(seed, groups=60, size=5):
    """Half the variance of the instrument and of both errors is shared within a village."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(groups), size)
    z, v, e = (rng.normal(size=(3, groups))[:, g] + rng.normal(size=(3, len(g)))) / np.sqrt(2)
    age, w = rng.uniform(-1, 1, (2, len(g)))
    x, u = 1.5 * z + v, -0.7 * v + 0.7 * e
    columns = {"g": g, "z": z, "age": age, "w": w, "x": x, "y": age + (1 + age / 2) * x + u}
    return pd.DataFrame(columns | {"n": rng.integers(1, 4, len(g)), "out": np.exp(z / 2) + u})


def curves(data, bandwidth=0.5, cov="clustered", grid=GRID, **options):
    model = Model.from_formula(FORMULA, data, clusters="g", **options)
    return ivkit.functional_coefficient(model, "age", grid=grid, bandwidth=bandwidth, cov=cov)


def same(first, second, rtol=1e-6):
    np.testing.assert_allclose(first, second, rtol=rtol, atol=1e-9)


def test_weighted_curves_and_their_errors_are_the_dense_formulas():
    data = villages(0)
    y, x, weights = (data[name].to_numpy() for name in "yxn")
    first = np.c_[np.ones(len(data)), data[["age", "w", "z"]]]
    hat = first @ np.linalg.solve(first.T * weights @ first, first.T * weights)
    regressors = np.c_[np.ones(len(data)), data.w, hat @ x]
    robust, clustered = (curves(data, cov=cov, weights="n") for cov in ("robust", "clustered"))
    for point in GRID:
        d = (data.age.to_numpy() - point) / 0.5
        design, kernel = np.c_[regressors, d[:, None] * regressors], weights * (1 - d**2).clip(0)
        smoother = np.linalg.solve(design.T * kernel @ design, design.T * kernel)
        theta = smoother @ y
        scores = smoother[:3] * (y - design @ theta)
        same(robust.curves.loc[point], theta[:3])
        same(robust.std_errors.loc[point], np.linalg.norm(scores, axis=1))
        scores -= (smoother[:3] * (theta[2] + theta[5] * d)) @ hat * (x - hat @ x)
        sums = scores @ pd.get_dummies(data.g).to_numpy()
        same(clustered.std_errors.loc[point], np.linalg.norm(sums, axis=1))


@pytest.mark.parametrize("bandwidth", [0.5, (0.6, 0.5)])
@pytest.mark.parametrize("kind", ["analytic", "probability", "frequency"])
def test_clustered_curves_take_a_weight_as_repeated_rows(kind, bandwidth):
    data = villages(1).assign(n=lambda d: d.n * (d.index % 17 > 0))
    weighted = curves(data.sample(frac=1, random_state=0), bandwidth, weights="n", weight_type=kind)
    repeated = curves(data.loc[data.index.repeat(data.n)], bandwidth)
    for frame in ("curves", "std_errors", "strength"):
        same(getattr(weighted, frame), getattr(repeated, frame))
    same(*(fit.conf_int(simultaneous=True, draws=199) for fit in (weighted, repeated)))
    assert "clustered (60 clusters)" in repr(weighted)


def test_the_band_is_pointwise_at_one_point_and_sidak_s_at_disjoint_windows():
    data = villages(2, 400)
    for grid in ([0.0], [-0.7, 0.0, 0.7]):
        fit = curves(data, 0.3, "robust", grid)
        critical = (
            fit.conf_int(simultaneous=True, draws=10**5)["upper"] - fit.curves
        ) / fit.std_errors
        same(critical, stats.norm.ppf(0.5 + 0.95 ** (1 / len(grid)) / 2), 0.01)
    axes = np.ravel(fit.plot("x", simultaneous=True))[0]
    assert [band.get_label() for band in axes.collections][-1] == "simultaneous 95% band"


def test_a_singular_window_is_left_out_of_the_band():
    with pytest.warns(IVWarning, match="singular at 1 of 3"):
        fit = curves(villages(3), grid=[0.0, 9.0, 0.3])
    same(
        fit.conf_int(simultaneous=True).dropna(),
        curves(villages(3), grid=[0.0, 0.3]).conf_int(simultaneous=True),
    )


def test_clustered_curves_cover():
    pointwise, whole, naive = [], [], []
    for seed in range(150):
        data = villages(seed, 100, 10)
        model = Model(data.y, data.x, data.z, data.age, clusters=data.g)
        fit, robust = (
            ivkit.functional_coefficient(model, "age", grid=GRID, bandwidth=0.5, cov=cov)
            for cov in ("clustered", "robust")
        )
        miss = (fit.curves["x"] - 1 - GRID / 2).abs()
        pointwise.append(miss < 1.96 * fit.std_errors["x"])
        naive.append(miss < 1.96 * robust.std_errors["x"])
        band = fit.conf_int(simultaneous=True, draws=499)
        whole.append((miss < band["upper"]["x"] - fit.curves["x"]).all())
    assert 0.9 < np.mean(pointwise) < 0.98
    assert 0.88 < np.mean(whole) < 0.99  # its Monte Carlo error is 0.02
    assert np.mean(naive) < 0.85


def test_the_remedy_for_effects_finds_the_curve():
    data = villages(4, 400)
    data["y"] += 3 * data.groupby("g").z.transform("mean")
    with pytest.raises(IVError, match="absorbed effects.*C\\(g\\)") as caught:
        curves(data, absorb="g")
    terms = re.search("'tsls': (.*)\\.$", str(caught.value))[1]
    model = Model.from_formula(f"y ~ {terms}", data, absorb="g", clusters="g")
    slopes = ivkit.tsls(model, cov="clustered").params[model.endog_names]
    assert np.abs(model.endog @ slopes / data.x - 1 - data.age / 2).mean() < 0.06


ESTIMATORS = {
    "fourier": ivkit.fourier,
    "efficient": functools.partial(ivkit.fourier, efficient=True, cutoff=1e-8),
    "dominguez_lobato": ivkit.dominguez_lobato,
}


def moments(name, data, given="z", **options):
    out, z = data.out.to_numpy(), data.z.to_numpy()
    return ESTIMATORS[name](
        lambda b: out - b[0] * np.exp(b[1] * z), data[given], [[1, 0.3]], **options
    )


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize(
    ("kind", "clustered", "given"),
    [("frequency", False, "z"), ("analytic", True, "z"), ("probability", True, ["z", "w"])],
)
@pytest.mark.filterwarnings("ignore:The efficient step keeps")
def test_moments_take_a_weight_as_repeated_rows(name, kind, clustered, given):
    data = villages(5).assign(n=lambda d: d.n * (d.index % 17 > 0))
    long = data.loc[data.index.repeat(data.n)].reset_index()
    first, second = ({"clusters": d.g} if clustered else {} for d in (data, long))
    weighted = moments(name, data, given, weights=data.n, weight_type=kind, **first)
    repeated = moments(name, long, given, **second)
    same(weighted.params, repeated.params, 1e-5)
    same(weighted.cov, repeated.cov, 1e-4)
    if name == "efficient":
        same(*(fit.details["j_test"].statistic for fit in (weighted, repeated)), 1e-4)
    else:
        same(*(fit.details["objective"] for fit in (weighted, repeated)), 1e-4)
    assert weighted.nobs == (len(long) if kind == "frequency" else (data.n > 0).sum())


@pytest.mark.parametrize("cov", ["clustered", "hac"])
def test_dependent_moments_are_the_dense_sandwich(cov):
    data = villages(6)
    z, g, t = data.z.to_numpy(), data.g.to_numpy(), np.arange(len(data))
    if cov == "hac":
        options, linked = {"lags": 6}, (1 - np.abs(t[:, None] - t) / 7).clip(0)
    else:
        options, linked = {"clusters": data.g[::-1]}, g[:, None] == g
    fit = moments("dominguez_lobato", data, cov=cov, **options)
    level, growth = fit.params
    slope, below = np.exp(growth * z)[:, None] * np.c_[t**0, level * z], 1.0 * (z[:, None] <= z)
    instruments = below @ below.T @ slope
    influence = np.linalg.solve(instruments.T @ slope, instruments.T) * fit.resids.to_numpy()
    same(fit.cov, influence @ linked @ influence.T, 1e-5)
    assert fit.cov_type == cov


@pytest.mark.parametrize("name", ESTIMATORS)
def test_copies_within_a_cluster_add_nothing(name):
    data = villages(7)
    once, thrice = moments(name, data), data.loc[data.index.repeat(3)].reset_index()
    found = moments(name, thrice, clusters=thrice["index"])
    same(found.cov, once.cov, 1e-4)
    if name == "efficient":
        same(found.details["j_test"].statistic, once.details["j_test"].statistic, 1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov": "clustered"}, "needs clusters"),
        ({"cov": "unadjusted"}, "not valid for fourier"),
        ({"lags": 3}, "cov='hac'"),
        ({"clusters": "g"}, r"clusters=data\['g'\]"),
        ({"clusters": np.arange(299)}, "residual has 300, clusters has 299"),
        ({"weights": np.ones(299)}, "residual has 300, weights has 299"),
        ({"clusters": np.r_[np.nan, np.arange(299)]}, "clusters is missing.*residual"),
        ({"clusters": np.arange(300) % 2}, "more clusters"),
        ({"clusters": np.c_[np.arange(300) % 30, np.arange(300) // 10]}, "two-way"),
        ({"weights": -np.ones(300)}, "negative"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(IVError, match=message):
        moments("fourier", villages(0), **options)


def test_clustered_moments_cover_and_the_efficient_step_keeps_few():
    covered = {name: [] for name in ESTIMATORS}
    for seed in range(100):
        data = villages(seed, 60, 5)
        for name in ESTIMATORS:
            fit = moments(name, data, clusters=data.g)
            covered[name].append(np.abs(fit.raw.params - [1, 0.5]) < 1.96 * fit.raw.std_errors)
    for name in ESTIMATORS:
        assert 0.88 < np.mean(covered[name]) < 0.99, name  # the Monte Carlo error is 0.02
    efficient = moments("efficient", data, clusters=data.g)
    assert efficient.details["rank"] == 3 < moments("efficient", data).details["rank"]
    assert "only 3 of" in repr(efficient)
