"""model_average against the paper's formulas in N x N matrices, and against the k-class."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import eigh, null_space

import ivkit
from ivkit import IVError, Model, model_average

FAMILIES = ["tsls", "liml", "fuller", "b2sls"]
SETS = ["All", "DN", "KGMM", "U", "B", "C", "P", "Ps"]


def sample(seed=0, nobs=90, size=7, endog=1, controls=2):
    rng = np.random.default_rng(seed)
    z, w = rng.standard_normal((nobs, size)), rng.standard_normal((nobs, controls))
    z[:, 1:] += 0.4 * z[:, :-1]
    e = rng.standard_normal(nobs)
    pi = rng.standard_normal((size, endog)) / np.arange(1, size + 1)[:, None] ** 1.5
    x = z @ pi + w.sum(axis=1)[:, None] + 0.7 * e[:, None] + rng.standard_normal((nobs, endog))
    return {"y": x.sum(axis=1) + w.sum(axis=1) + e + 3, "endog": x, "instruments": z, "exog": w}


class Dense:
    """Sections 2 and 4 as printed, after rotating the controls away."""

    def __init__(self, data, family, target):
        away = null_space(np.c_[np.ones(len(data["y"])), data["exog"]].T).T
        y, x, z = (away @ data[role] for role in ("y", "endog", "instruments"))
        (n, size), d = z.shape, x.shape[1]
        self.y, self.x, self.d, self.counts = y, x, d, np.arange(1, size + 1)
        self.p = p = np.array([z[:, :m] @ np.linalg.pinv(z[:, :m]) for m in self.counts])
        both = np.c_[y, x]
        roots = np.array([eigh(both.T @ pm @ both, both.T @ both)[0][0] for pm in p])
        step = (1 - roots) / (n - self.counts)
        kappas = [0 * roots, roots, (roots - step) / (1 - step), self.counts / n]
        self.kappas = kappas[FAMILIES.index(family)]
        combination = x @ np.linalg.solve(x.T @ p[-1] @ x, target)
        rss = ((combination - p @ combination) ** 2).sum(axis=1)
        self.m = m = d + np.argmin((rss + 2 * self.counts * rss[-1] / n)[d - 1 :])
        e = y - x @ self.beta(np.eye(size)[m - 1])
        f = p[m - 1] @ x
        inverse, u = np.linalg.inv(f.T @ f / n), x - f
        h, s = inverse @ target, u.T @ e / n
        self.se, self.sl, self.sle = e @ e / n, (u @ h) @ (u @ h) / n, h @ s
        cross = sum(np.outer(fi, s) * (s @ inverse @ fi) for fi in f) / n
        inner = self.se * u.T @ u / n + d * np.outer(s, s) + f.T @ f / n * (s @ inverse @ s)
        self.big_b = 2 * h @ (inner + cross + cross.T) @ h
        left = (p[-1] - p) @ x @ h
        self.u_hat, self.n, self.family = left @ left.T, n, family

    def beta(self, w):
        middle = np.tensordot(w, self.p, 1) - w @ self.kappas * np.eye(len(self.y))
        return np.linalg.solve(self.x.T @ middle @ self.x, self.x.T @ middle @ self.y)

    def quadratic(self, weight_set):
        """G, g and the constant of the criterion."""
        k, noise, bias = self.counts, self.se * self.sl, self.sle**2
        a, b, big_b = 0, noise + bias * (1 if self.family == "b2sls" else -1), 0
        if self.family == "tsls":
            simple = weight_set in ("DN", "KGMM", "Ps")
            a, b, big_b = (bias, 0, 0) if simple else (bias, noise + bias, self.big_b)
        matrix = a * np.outer(k, k) + (b - noise) * np.minimum.outer(k, k) + self.se * self.u_hat
        return matrix / self.n, (2 * noise - big_b) * k / self.n, -noise * len(k) / self.n


@pytest.mark.parametrize("endog", [1, 2])
@pytest.mark.parametrize("family", FAMILIES)
def test_every_set_against_the_dense_formulas(family, endog):
    data, target = sample(endog, endog=endog), np.array([1.0, -2.0])[:endog]
    model, dense = Model(**data), Dense(data, family, target)
    for weight_set in SETS:
        fit = model_average(model, estimator=family, weight_set=weight_set, target=target)
        details, w = fit.details, fit.details["weights"].to_numpy()
        matrix, slope, constant = dense.quadratic(weight_set)
        assert details["preliminary"] == dense.m
        assert_allclose(fit.params.iloc[-endog:], dense.beta(w), rtol=1e-8)
        assert_allclose(details["criterion"], w @ matrix @ w + slope @ w + constant, rtol=1e-8)
        assert_allclose(details["kw_plus"] - details["kw_minus"], dense.counts @ w, atol=1e-9)
        assert_allclose(details["kw_plus"] + details["kw_minus"], dense.counts @ np.abs(w))
        predicted = np.tensordot(w, dense.p, 1) @ dense.x
        r2 = (predicted * dense.x).sum(0) ** 2 / (predicted**2).sum(0) / (dense.x**2).sum(0)
        assert_allclose(details["pseudo_r2"], r2)
        assert w.sum() == pytest.approx(1) and not w[: endog - 1].any()
        free = slice(endog - 1, None)
        check_optimal(weight_set, w[free], matrix[free, free], slope[free], details, endog)


def check_optimal(weight_set, w, matrix, slope, details, endog):
    size = len(w)
    if weight_set in ("All", "DN", "KGMM"):
        kernels = np.tri(size) / np.arange(1, size + 1)[:, None]
        options = {"All": np.eye(size)[-1:], "DN": np.eye(size), "KGMM": kernels}[weight_set]
        assert_allclose(w, min(options, key=lambda v: v @ matrix @ v + slope @ v))
        assert details["ridge"] == 0
        return
    ridge = max(-np.linalg.eigvalsh(matrix)[0], 0)
    assert_allclose(details["ridge"], ridge, rtol=1e-6, atol=1e-12)
    gradient = (2 * (matrix @ w + details["ridge"] * w) + slope) / np.abs(matrix).max()
    if weight_set == "B":
        constraints = np.array([np.arange(size) + endog, np.ones(size)])
        assert_allclose(constraints @ w, [0, 1], atol=1e-9)
        assert_allclose(gradient @ null_space(constraints), 0, atol=1e-9)
        return
    low, high = {"U": (-np.inf, np.inf), "C": (-1, 1)}.get(weight_set, (0, np.inf))
    assert low <= w.min() and w.max() <= high
    assert gradient[w > low].max() <= gradient[w < high].min() + 1e-9


@pytest.mark.parametrize("cov", ["robust", "clustered", "hac"])
@pytest.mark.parametrize("family", ["tsls", "liml", "fuller"])
def test_one_model_is_the_k_class(family, cov):
    data, clusters = sample(endog=2), np.arange(90) % 15
    options = {"cov": cov} | ({"c": 4} if family == "fuller" else {})
    for weight_set, m in (("All", 7), (np.eye(7)[3], 4)):
        model = Model(**data, clusters=clusters)
        ours = model_average(model, estimator=family, weight_set=weight_set, **options)
        fewer = Model(**data | {"instruments": data["instruments"][:, :m]}, clusters=clusters)
        theirs = getattr(ivkit, family)(fewer, **options)
        assert_allclose(ours.params, theirs.params, rtol=1e-9)
        assert_allclose(ours.cov, theirs.cov, rtol=1e-8)
        assert_allclose(ours.resids, theirs.resids, atol=1e-9)


def test_liml_against_linearmodels():
    from linearmodels.iv import IVLIML

    data = sample()
    peer = IVLIML(data["y"], data["exog"], data["endog"], data["instruments"]).fit()
    fit = model_average(Model(**data, intercept=False), weight_set="All")
    assert_allclose(fit.params, peer.params, rtol=1e-9)


@pytest.mark.parametrize("cov", ["robust", "unadjusted"])
def test_the_sandwich_in_several_blocks(cov, monkeypatch):
    monkeypatch.setattr("ivkit.algebra.columns.BLOCK_CELLS", 64)
    data = sample(endog=2)
    fit = model_average(Model(**data), weight_set="C", cov=cov)
    w, kappa = fit.details["weights"].to_numpy(), fit.details["kappa"]
    controls = np.c_[np.ones(90), data["exog"]]
    x, z = np.c_[controls, data["endog"]], np.c_[controls, data["instruments"]]
    g = sum(wm * z[:, :m] @ np.linalg.pinv(z[:, :m]) @ x for m, wm in enumerate(w, 4)) - kappa * x
    bread = np.linalg.inv(g.T @ x)
    e = data["y"] - x @ bread @ g.T @ data["y"]
    meat = (g.T * e**2) @ g if cov == "robust" else g.T @ g * np.mean(e**2)
    assert_allclose(fit.resids, e, atol=1e-9)
    assert_allclose(fit.cov, bread @ meat @ bread.T, rtol=1e-7)


@given(st.integers(0, 10_000), st.sampled_from(FAMILIES), st.sampled_from(SETS))
def test_units_shifts_and_redundant_instruments_change_nothing(seed, family, weight_set):
    data, options = sample(seed), {"estimator": family, "weight_set": weight_set}
    z = data["instruments"] = np.round(data["instruments"] * 1024) / 1024
    fit = model_average(Model(**data), **options)
    moved = np.c_[z[:, 0] * 1e14, z[:, 1] + 1e9, z[:, 0] - z[:, 1], z[:, 2:]]
    other = model_average(Model(**data | {"instruments": moved, "y": data["y"] * 1e6}), **options)
    assert_allclose(other.params / 1e6, fit.params, rtol=1e-5, atol=1e-6)
    assert_allclose(other.details["weights"], fit.details["weights"], rtol=1e-4, atol=1e-5)
    assert len(other.details["redundant_instruments"]) == 1


@given(st.integers(0, 10_000), st.sampled_from(["liml", "fuller", "tsls"]), st.integers(1, 3))
def test_the_global_minimum_beats_the_ridge_and_selection(seed, family, endog):
    model = Model(**sample(seed, endog=endog))

    def criterion(**options):
        return model_average(model, estimator=family, **options).details["criterion"]

    rivals = [criterion(weight_set=name) for name in ("Ps", "DN", "KGMM")]
    assert criterion(weight_set="Ps", nonconvex="global") <= min(rivals) + 1e-9 * abs(min(rivals))


def test_a_target_is_the_coefficient_of_a_reparametrised_model():
    data = sample(3, endog=2)
    model, (x1, x2) = Model(**data), data["endog"].T
    first, second = model.endog_names
    summed = model_average(Model(**data | {"endog": np.c_[x1, x2 - x1]}))
    for target in ([1, 1], [0, 0, 0, 1, 1], {first: 1, second: 1}):
        fit = model_average(model, target=target)
        assert_allclose(fit.details["weights"], summed.details["weights"], atol=1e-8)
        assert_allclose(fit.details["criterion"], summed.details["criterion"])
    by_name = model_average(model, target=second).details["weights"]
    assert_allclose(by_name, model_average(model, target=[0, 3]).details["weights"], atol=1e-9)
    assert np.abs(by_name - model_average(model).details["weights"]).max() > 0.01


def test_a_control_as_target_acts_through_the_endogenous_coefficients():
    data = sample(3, endog=2)
    model = Model(**data)
    slopes = np.linalg.lstsq(np.c_[np.ones(90), data["exog"]], data["endog"])[0]
    for name, row in zip(model.param_names, slopes, strict=False):
        direct, implied = (model_average(model, target=t).details["weights"] for t in (name, row))
        assert_allclose(direct, implied, atol=1e-8)


def test_own_weights_by_position_by_name_and_past_a_redundant_instrument():
    data = sample()
    z = data["instruments"]
    model = Model(**data | {"instruments": np.c_[z[:, :2], z[:, 0], z[:, 2:]]})
    fit, names = model_average(model), model.instrument_names
    for again in (
        fit.details["weights"],
        fit.details["weights"][::-1],
        list(fit.details["weights"]),
    ):
        assert_allclose(model_average(model, weight_set=again).params, fit.params)
    merged = model_average(model, weight_set={names[1]: 0.25, names[2]: 0.25, names[-1]: 0.5})
    assert_allclose(merged.details["weights"], [0, 0.5, 0, 0, 0, 0, 0.5])


def test_results_share_no_state():
    model, mine = Model(**sample()), np.full(7, 1 / 7)
    returned = model_average(model, weight_set=mine).details["weights"]
    returned.iloc[:] = 0
    assert (mine == 1 / 7).all()
    first = model_average(model)
    kept = first.details["weights"].copy()
    first.details["weights"].iloc[:] = 0
    pd.testing.assert_series_equal(model_average(model).details["weights"], kept)


def test_exact_identification_an_exact_fit_and_an_irrelevant_first_instrument():
    model = Model(**sample(size=1))
    for weight_set in set(SETS) - {"B"}:
        for nonconvex in ["ridge", "global"][: 1 + (weight_set in ("P", "Ps"))]:
            fit = model_average(model, weight_set=weight_set, nonconvex=nonconvex)
            assert_allclose(fit.params, ivkit.tsls(model).params)
    with pytest.raises(IVError, match="more instruments than endogenous"):
        model_average(model, weight_set="B")
    data = sample()
    exact = model_average(Model(**data | {"y": 2 * data["endog"][:, 0]}))
    assert_allclose(exact.params, [0, 0, 0, 2], atol=1e-10)
    x, noise = data["endog"], np.random.default_rng(1).standard_normal((90, 2))
    idle = noise - x @ np.linalg.lstsq(x, noise)[0] + [0, 0.01] * x
    model = Model(data["y"], x, idle, intercept=False)
    fit = model_average(model, estimator="tsls", weight_set="All")
    assert_allclose(fit.params, ivkit.tsls(model).params)


def test_summary_and_plot():
    from matplotlib.figure import Figure

    fit = model_average(Model(**sample()))
    text = str(fit.summary())
    assert all(word in text for word in ("LIML-P", "ridge", "order of the instr", "undercover"))
    ax = fit.plot(Figure().subplots())
    assert_allclose([bar.get_height() for bar in ax.patches], fit.details["weights"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimator": "2sls"}, "estimator='2sls'"),
        ({"weight_set": "p"}, "Did you mean 'P'"),
        ({"weight_set": None}, "not one of"),
        ({"weight_set": 3}, "Pass 7 numbers"),
        ({"weight_set": [0.5, 0.5]}, "Pass 7 numbers"),
        ({"weight_set": [0.5] * 7}, "sum to one"),
        ({"weight_set": [np.nan] * 7}, "finite"),
        ({"weight_set": ["P"]}, "finite"),
        ({"weight_set": {"nope": 1}}, "not among"),
        ({"weight_set": "U", "nonconvex": "global"}, "many minima"),
        ({"nonconvex": "exact"}, "nonconvex='exact'"),
        ({"target": "nope"}, "not among"),
        ({"target": [1, 2]}, "Pass 1 or 4 numbers"),
        ({"target": [0]}, "target is zero"),
        ({"c": 4}, "no meaning"),
        ({"estimator": "fuller", "c": 500}, "too large"),
        ({"cov": "clustered"}, "needs clusters"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(IVError, match=message):
        model_average(Model(**sample()), **options)


def test_bad_models():
    with pytest.raises(IVError, match="saturate"):
        model_average(Model(**sample(nobs=20, size=25)))
    with pytest.raises(IVError, match="Too few instruments"):
        model_average(Model(**sample(size=1, endog=2)))
    with pytest.raises(IVError, match="Expected an ivkit.Model"):
        model_average(sample())
