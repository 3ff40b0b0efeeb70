import dense
import mpmath
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ivkit

CASES = {
    "card": ("lwage", ["educ"], ["nearc2", "nearc4"], ["exper", "expersq", "black", "south"]),
    "mroz": ("lwage", ["educ", "exper"], ["motheduc", "fatheduc", "age", "kidslt6"], ["city"]),
}
COVARIANCES = ["robust", "unadjusted", "clustered", "hac"]


@pytest.fixture(scope="module", params=CASES)
def real(request):
    data = getattr(ivkit.data, request.param)().dropna(subset="lwage").assign(one=1.0)
    y, endog, instruments, exog = CASES[request.param]
    ours = ivkit.Model(data[y], data[endog], data[instruments], data[exog], clusters=data["age"])
    return ours, (data[y], data[["one", *exog]], data[endog], data[instruments]), data["age"]


@pytest.mark.filterwarnings("ignore:The model has clusters:ivkit.IVWarning")
def test_estimates_equal_linearmodels(real):
    model, arguments, _ = real
    overid = len(model.instrument_names) - len(model.endog_names)
    for fit, options in [
        (ivkit.liml(model), {}),
        (ivkit.fuller(model), {"fuller": 1}),
        (ivkit.fuller(model, c=4), {"fuller": 4}),
        (ivkit.kclass(model, 0.6), {"kappa": 0.6}),
        (ivkit.b2sls(model), {"kappa": 1 / (1 - (overid - 1) / model.nobs)}),
    ]:
        peer = (
            pytest.importorskip("linearmodels.iv")
            .IVLIML(*arguments, **options)
            .fit(cov_type="unadjusted")
        )
        assert_allclose(fit.params, peer.params, rtol=1e-8)
        assert_allclose(fit.cov, ivkit.kclass(model, fit.details["kappa"]).cov, rtol=1e-8)
        unadjusted = ivkit.kclass(model, fit.details["kappa"], cov="unadjusted")
        assert_allclose(unadjusted.std_errors, peer.std_errors, rtol=1e-8)


@pytest.mark.parametrize("cov", COVARIANCES)
def test_ols_and_tsls_equal_linearmodels(real, cov):
    model, (y, exog, endog, instruments), clusters = real
    theirs = {"clustered": {"clusters": clusters}, "hac": {"bandwidth": 5}}.get(cov, {})
    IV2SLS = pytest.importorskip("linearmodels.iv").IV2SLS
    peers = {
        ivkit.tsls: IV2SLS(y, exog, endog, instruments),
        ivkit.ols: IV2SLS(y, pd.concat([exog, endog], axis=1), None, None),
    }
    for estimator, peer in peers.items():
        fit = estimator(model, cov=cov, lags=5 if cov == "hac" else None)
        expected = peer.fit(cov_type="kernel" if cov == "hac" else cov, **theirs)
        assert_allclose(fit.params, expected.params, rtol=1e-8)
        assert_allclose(fit.std_errors, expected.std_errors, rtol=1e-8)
        assert_allclose(fit.resids, expected.resids, atol=1e-9)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("kappa", [0, 0.4, 1, 1.03])
@pytest.mark.parametrize("cov", ["robust", "clustered", "hac"])
def test_the_sandwich_uses_the_k_class_instrument(kappa, cov, intercept, monkeypatch):
    monkeypatch.setattr("ivkit.algebra.columns.BLOCK_CELLS", 1)  # several blocks of rows
    groups = np.arange(120) % 17
    model = ivkit.Model(**dense.draw(), clusters=groups, intercept=intercept)
    y, X, P = dense.matrices(model)
    G = (1 - kappa) * X + kappa * P @ X
    theta = np.linalg.solve(G.T @ X, G.T @ y)
    weights = {"clustered": np.equal.outer(groups, groups), "hac": dense.bartlett(120, 4)}.get(cov)
    fit = ivkit.kclass(model, kappa, cov=cov)
    assert_allclose(fit.params, theta, rtol=1e-9)
    assert_allclose(fit.cov, dense.sandwich(G, X, y - X @ theta, weights), rtol=1e-8)


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_polynomials_in_calendar_year_are_as_accurate_as_qr(degree):
    rng = np.random.default_rng(degree)
    year, z, (u, v) = (
        rng.integers(1960, 2020, 80),
        rng.normal(size=(80, 2)),
        rng.normal(size=(2, 80)),
    )
    trend = np.vander(year.astype(float), degree + 1, increasing=True)
    x = z.sum(1) + u + v
    y = x + u + (year - 1990) / 10
    X, Z = np.column_stack([trend, x]), np.hstack([trend, z])
    with mpmath.workdps(80):
        mX, mZ, my = map(mpmath.matrix, (X, Z, y))
        G = mZ * (mpmath.inverse(mZ.T * mZ) * (mZ.T * mX))
        exact = np.array([float(b) for b in mpmath.inverse(G.T * mX) * (G.T * my)])
    Q = np.linalg.qr(Z)[0]
    q, r = np.linalg.qr(Q.T @ X)
    by_qr = np.abs(np.linalg.solve(r, q.T @ (Q.T @ y)) / exact - 1).max()
    ours = np.abs(ivkit.tsls(ivkit.Model(y, x, z, trend[:, 1:])).params / exact - 1).max()
    assert ours <= max(3 * by_qr, 1e-12)


def test_liml_when_the_instruments_span_a_sum_of_regressors():
    """In Card's data experience is age less schooling less six."""
    data = ivkit.data.card()
    with_age = ivkit.Model.from_formula("lwage ~ age + [educ ~ nearc2 + nearc4]", data)
    both = ivkit.Model.from_formula("lwage ~ [exper + educ ~ age + nearc2 + nearc4]", data)
    params = ivkit.liml(both).params
    assert params["educ"] - params["exper"] == pytest.approx(ivkit.liml(with_age).params["educ"])


def test_hac_warns_about_gaps_inside_the_series_only():
    data = dense.draw()
    data["y"][[0, -1]] = np.nan
    assert ivkit.tsls(ivkit.Model(**data), cov="hac").nobs == 118
    data["y"][50] = np.nan
    with pytest.warns(ivkit.IVWarning, match="1 gap"):
        ivkit.tsls(ivkit.Model(**data), cov="hac")


def test_wald_tests_agree_in_every_form():
    fit = ivkit.tsls(dense.model())
    R = np.array([[0, 0, 0, 1, -1], [0, 1, 0, 0, 0]])
    gap = R @ fit.params - [0, -1]
    expected = gap @ np.linalg.solve(R @ fit.cov.to_numpy() @ R.T, gap)
    for test in [
        fit.wald_test(R, [0, -1]),
        fit.wald_test("`endog.0` = `endog.1`, `exog.0` = -1"),
        fit.wald_test(lambda b: [b["endog.0"] - b["endog.1"], b["exog.0"] + 1]),
    ]:
        assert (test.statistic, test.df) == (pytest.approx(expected, rel=1e-7), 2)
    a, b = fit.params.iloc[-2:]
    gradient = np.array([0, 0, 0, 1 / b, -a / b**2])
    delta = (a / b - 1) ** 2 / (gradient @ fit.cov.to_numpy() @ gradient)
    assert fit.wald_test(lambda p: p.iloc[-2] / p.iloc[-1], 1).statistic == pytest.approx(delta)
    assert fit.wald_test("Intercept = 0").pvalue == pytest.approx(fit.pvalues["Intercept"])


@pytest.mark.parametrize(
    "restriction", ["nothing = 0", "Intercept * Intercept = 1", [[1, 0]], np.ones((2, 5))]
)
def test_bad_restrictions_are_refused(restriction):
    with pytest.raises(ivkit.IVError):
        ivkit.tsls(dense.model()).wald_test(restriction)
