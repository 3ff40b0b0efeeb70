import dense
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import ivkit
from ivkit.papers.velasco_wang import as_printed, consumption, designs, efficiency, tables


@pytest.mark.parametrize(
    "design",
    [
        designs.Design(model, q=q, phi=0.5)
        for model, q in zip(designs.MODELS, (3, 10, 15, 4, 16, 8), strict=True)
    ],
)
def test_the_shortcut_equals_the_public_estimators(design):
    direct = ivkit.simulate(design, designs.ESTIMATORS | as_printed.BORROWERS, 4, 0).draws
    short = tables.shortcut_study(design, 4, 0).draws
    for column in ("estimate", "std_error", "borrowed_std_error"):
        assert_allclose(short[column], direct[column], rtol=1e-7)


def test_a_long_run_follows_an_edited_estimator(monkeypatch):
    monkeypatch.setattr(tables, "DIRECT_REPS", 5)
    monkeypatch.setitem(designs.ESTIMATORS, "WCIV", lambda sample: ivkit.ols(sample.model))
    assert tables.run_design(designs.Design(), 12, 0).wide()["WCIV"].min() > 0.3


def test_the_borrowed_variance_equals_its_dense_formula():
    sample = designs.Design("M2", phi=0.5)(np.random.default_rng(0))
    fit = ivkit.hful(sample.model)
    _, X, P = dense.matrices(sample.expanded(9))
    np.fill_diagonal(P, 0)
    e = fit.resids.to_numpy()
    Xh = X - np.outer(e, e @ X) / (e @ e)
    a, v = P @ Xh * e[:, None], Xh * e[:, None]
    bread = np.linalg.inv(X.T @ P @ X - fit.details["lambda"] * X.T @ X)
    found = as_printed.hful_with_both_variances("HFUL1", sample)["borrowed_std_error"]
    assert found**2 == pytest.approx((bread @ (a.T @ a + v.T @ P**2 @ v) @ bread)[1, 1])


def test_wmdf_with_either_residuals_follows_the_public_estimators():
    sample = designs.Design("M5", q=4)(np.random.default_rng(0))
    plain, fuller = (designs.ESTIMATORS[name](sample) for name in ("WMD", "WMDF"))
    K = np.exp(-((sample.x[:, None] - sample.x) ** 2).sum(axis=2) / 2) - np.eye(250)
    R = np.column_stack([np.ones(250), sample.endog])
    G = K @ R - fuller.details["lambda"] * R
    borrowed = np.linalg.norm(np.linalg.solve(G.T @ R, G.T)[1] * plain.resids)
    expected = fuller.tstats["endog"], fuller.params["endog"] / borrowed
    assert_allclose(as_printed.wmdf_with_both_residuals(sample), expected)


def test_the_design_has_its_stated_moments():
    sample = designs.Design(n=200_000, q=2, phi=0.5)(np.random.default_rng(0))
    expected = [[1, 0.6, 0, 0], [0.6, 1, 0, 0], [0, 0, 1, 0.5], [0, 0, 0.5, 1]]
    assert_allclose(np.cov([sample.y, sample.endog, *sample.x.T]), expected, atol=0.02)


def test_quadrature_equals_the_closed_forms():
    for q in (1, 2, 7):
        assert efficiency.wciv_normal(q) == pytest.approx(special.hyp2f1(0.5, 0.5, q / 2 + 1, 0.25))
        assert efficiency.wmd_normal(q, np.inf) == pytest.approx((4 / 3) ** (q / 2 + 1))
    assert sum(efficiency.series_for_two()) == pytest.approx(efficiency.wciv_normal(2))
    assert efficiency.Exponential(0.5, 0.5, 1).ratio(False).upsilon_scaled == pytest.approx(4 / 7)


def test_a_file_without_the_documented_columns_is_refused(tmp_path):
    ivkit.data.us_quarterly().to_csv(tmp_path / "mine.csv")
    with pytest.raises(ivkit.IVError, match="lacks 'ddp'"):
        consumption.read_original(tmp_path / "mine.csv")
