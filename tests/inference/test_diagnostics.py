"""First-stage and specification tests, against linearmodels, ivmodels and dense formulas."""

import json

import numpy as np
import pytest
from inference_samples import COVS, dense_meat, draw, partial, projector, with_controls
from scipy import linalg, stats

import ivkit
from ivkit.results.wald import TestResult

pytestmark = pytest.mark.filterwarnings("ignore:The model has clusters")
CARD = "lwage ~ black + smsa + south + [educ + exper + expersq ~ nearc4 + nearc2 + age + I(age**2)]"


def options(cov):
    return {"cov": cov, "lags": 3 if cov == "hac" else None}


def peer_fit(model, cov, estimator="IV2SLS", **more):
    from linearmodels import iv

    config = {"clustered": {"clusters": model.clusters}, "hac": {"bandwidth": 3}}.get(cov, {})
    kind = "kernel" if cov == "hac" else cov
    data = (model.y, with_controls(model), model.endog, model.instruments)
    if estimator == "IVGMM":
        return iv.IVGMM(*data, weight_type=kind, **config).fit()
    return getattr(iv, estimator)(*data).fit(cov_type=kind, **config, **more)


@pytest.mark.parametrize("cov", COVS)
def test_first_stage_agrees_with_linearmodels(cov):
    from linearmodels.iv import IV2SLS

    model = draw(1, endog=2)
    table = ivkit.first_stage(model, **options(cov)).table
    partial_r2 = peer_fit(model, cov).first_stage.diagnostics["partial.rsquared"]
    np.testing.assert_allclose(table["partial_r2"], partial_r2)
    config = {"clustered": {"clusters": model.clusters}, "hac": {"bandwidth": 3}}.get(cov, {})
    z = partial(model, model.instruments)
    for x, row in zip(model.endog.T, table.itertuples(), strict=True):
        regression = IV2SLS(x, with_controls(model, model.instruments), None, None)
        fit = regression.fit(cov_type=cov.replace("hac", "kernel"), debiased=True, **config)
        slopes, variance = fit.params.to_numpy()[3:], fit.cov.to_numpy()[3:, 3:]
        assert row.robust_f == pytest.approx(slopes @ np.linalg.solve(variance, slopes) / 4)
        effective = slopes @ z.T @ z @ slopes / np.trace(variance @ z.T @ z)
        assert row.effective_f == pytest.approx(effective)


def test_cragg_donald_agrees_with_ivmodels():
    from ivmodels.tests import rank_test

    model = draw(2, endog=3, instruments=5)
    ours = ivkit.first_stage(model, cov="unadjusted")
    theirs = rank_test(model.instruments, model.endog, C=model.exog)[0]
    assert 5 * ours.cragg_donald == pytest.approx(theirs)
    assert ours.kleibergen_paap == pytest.approx(ours.cragg_donald)


def test_kleibergen_paap_is_the_published_recipe():
    model, rank = draw(3, endog=2), 1
    z, x = partial(model, model.instruments), partial(model, model.endog)
    slopes = np.linalg.lstsq(z, x)[0]
    v = x - z @ slopes
    g, f = linalg.sqrtm(z.T @ z), np.linalg.inv(linalg.sqrtm(v.T @ v))
    scores = np.hstack([z * column[:, None] for column in v.T])
    scale = np.kron(f, g @ np.linalg.inv(z.T @ z))
    left, _, right = np.linalg.svd(g @ slopes @ f)

    def complement(basis):
        corner = basis[rank:, rank:]
        return basis[:, rank:] @ np.linalg.inv(corner) @ linalg.sqrtm(corner @ corner.T)

    select = np.kron(complement(right.T).T, complement(left).T)
    rest = select @ (g @ slopes @ f).ravel("F")
    variance = select @ scale @ scores.T @ scores @ scale.T @ select.T
    expected = rest @ np.linalg.solve(variance, rest) / 4 * (120 - 7) / 120
    assert ivkit.first_stage(model).kleibergen_paap == pytest.approx(expected)


def test_critical_values():
    assert ivkit.first_stage(draw(1, instruments=1)).critical_value == pytest.approx(23.109, 1e-4)
    model = draw(1, instruments=8)
    homoskedastic = ivkit.first_stage(model, cov="unadjusted").critical_value
    assert homoskedastic == pytest.approx(stats.ncx2.ppf(0.95, 8, 80) / 8)
    assert homoskedastic < ivkit.first_stage(model).critical_value < 23.109


def test_weak_instruments_are_named():
    weak, strong = (ivkit.first_stage(draw(4, strength=s)) for s in (0.1, 2))
    assert (weak.weak, strong.weak, strong.warning) == (True, False, None)
    assert weak.warning.startswith("Weak instruments for 'endog'")
    assert weak.warning in " ".join(repr(weak).split())
    assert "Weak instruments" in weak._repr_html_()


def test_regressors_with_one_first_stage_are_weak_together():
    model = draw(5, strength=3)
    twin = model.endog[:, 0] + np.random.default_rng(0).standard_normal(model.nobs)
    strength = ivkit.first_stage(ivkit.Model(model.y, np.c_[model.endog, twin], model.instruments))
    assert strength.table["effective_f"].min() > 50
    assert strength.weak
    assert "Kleibergen-Paap" in repr(strength).splitlines()[0]


def test_too_few_clusters_leave_the_effective_f():
    strength = ivkit.first_stage(draw(6, instruments=40), cov="clustered")
    row = json.loads(json.dumps(strength.to_dict(), allow_nan=False))["regressors"]["endog"]
    assert row["robust_f"] is None
    assert row["effective_f"] > 0
    assert "singular" in repr(strength)


def test_collinear_first_stage_errors_are_ordinary():
    """Card's experience is age - education - 6, and age is an instrument."""
    card = ivkit.data.card()
    model = ivkit.Model.from_formula(CARD, card)
    same = ivkit.Model.from_formula(
        "lwage ~ black + smsa + south + age + [educ + expersq ~ nearc4 + nearc2 + I(age**2)]", card
    )
    assert ivkit.wu_hausman(model).df == 2
    assert ivkit.wu_hausman(model).statistic == pytest.approx(ivkit.wu_hausman(same).statistic)
    assert 4 * ivkit.first_stage(model).kleibergen_paap == pytest.approx(
        3 * ivkit.first_stage(same).kleibergen_paap
    )
    assert ivkit.clr(model).pvalue(ivkit.liml(model).params) == pytest.approx(1)


@pytest.mark.parametrize("cov", COVS)
@pytest.mark.parametrize("endog", [1, 2])
def test_overidentification_agrees_with_linearmodels(cov, endog):
    model = draw(7, endog=endog)
    ours = ivkit.overidentification(ivkit.tsls(model, **options(cov)))
    theirs = (
        peer_fit(model, cov).sargan if cov == "unadjusted" else peer_fit(model, cov, "IVGMM").j_stat
    )
    assert (ours.statistic, ours.pvalue) == pytest.approx((theirs.stat, theirs.pval))
    assert ours.df == 4 - endog


def test_liml_is_tested_at_its_own_residuals():
    model = draw(8, strength=0.2)
    ours = ivkit.overidentification(ivkit.liml(model, cov="unadjusted"))
    assert ours.statistic == pytest.approx(peer_fit(model, "unadjusted", "IVLIML").sargan.stat)
    fit, z = ivkit.liml(model), with_controls(model, model.instruments)
    root = np.linalg.inv(np.linalg.cholesky(dense_meat(model, "robust", z, fit.resids.to_numpy())))
    least = np.linalg.lstsq(root @ z.T @ with_controls(model, model.endog), root @ z.T @ model.y)[1]
    assert ivkit.overidentification(fit).statistic == pytest.approx(least[0])


def test_an_inefficient_fit_is_tested_through_tsls():
    model = draw(8)
    expected = ivkit.overidentification(ivkit.tsls(model))
    assert ivkit.overidentification(ivkit.kclass(model, 0.5)) == expected
    assert ivkit.overidentification(ivkit.model_average(model)) == expected


@pytest.mark.parametrize("method", ["jive", "hlim", "hful"])
def test_the_jackknife_j_is_its_formula(method):
    model = draw(9, instruments=20)
    fit = getattr(ivkit, method)(model)
    p, e = projector(with_controls(model, model.instruments)), fit.resids.to_numpy()
    np.fill_diagonal(p, 0)
    expected = e @ p @ e / np.sqrt(e**2 @ p**2 @ e**2 / 23) + 23
    ours = ivkit.overidentification(fit)
    assert (ours.statistic, ours.pvalue) == pytest.approx((expected, stats.chi2.sf(expected, 19)))


def test_the_jackknife_j_has_size_and_power_with_many_instruments():
    def rate(invalid, reps):
        models = (draw(seed, 200, 40, strength=0.2, invalid=invalid) for seed in range(reps))
        return np.mean([ivkit.overidentification(ivkit.hful(m)).pvalue < 0.1 for m in models])

    assert 0.055 < rate(0, 400) < 0.145  # three standard errors
    assert rate(1, 30) > 0.8


def test_a_fit_may_bring_its_own_test():
    fit = ivkit.ols(draw(1))
    fit.j_test = lambda draws, seed: TestResult("<own>", float("inf"), seed / draws)
    test = ivkit.overidentification(fit, draws=8, seed=2)
    assert test.to_dict() == {"name": "<own>", "statistic": None, "pvalue": 0.25, "df": None}
    assert "&lt;own&gt;" in test._repr_html_()


@pytest.mark.parametrize("cov", COVS[1:])
@pytest.mark.parametrize("endog", [1, 2])
def test_wu_hausman_agrees_with_linearmodels(cov, endog):
    model = draw(10, endog=endog)
    ours, theirs = ivkit.wu_hausman(model, **options(cov)), peer_fit(model, cov)
    assert ours.statistic == pytest.approx(theirs.wooldridge_regression.stat)
    assert ours.df == endog


def test_wus_f_is_that_of_the_control_function():
    model = draw(11, endog=2)
    x, z = with_controls(model, model.endog), with_controls(model, model.instruments)
    short, long = (
        np.linalg.lstsq(design, model.y)[1][0]
        for design in (x, np.c_[x, projector(z) @ model.endog])
    )
    f = (short - long) / 2 / (long / 113)
    ours = ivkit.wu_hausman(model, cov="unadjusted")
    assert (ours.statistic, ours.pvalue) == pytest.approx((f, stats.f.sf(f, 2, 113)))


def test_units_and_redundant_instruments_change_nothing():
    model = draw(12, discrete=True)
    z = model.instruments * [1e14, 1, 1, 1] + [0, 1e9, 0, 0]
    other = ivkit.Model(1e-9 * model.y, 1e7 * model.endog, np.c_[z, z[:, 2] + z[:, 3]], model.exog)
    np.testing.assert_allclose(ivkit.first_stage(other).table, ivkit.first_stage(model).table, 1e-5)
    for test in (ivkit.wu_hausman, lambda m: ivkit.overidentification(ivkit.tsls(m))):
        assert test(other).pvalue == pytest.approx(test(model).pvalue, rel=1e-5)


@pytest.mark.parametrize(
    ("fit", "message"),
    [
        (lambda: ivkit.ols(draw(1)), "valid for this ols fit"),
        (lambda: ivkit.wciv(draw(1)), "valid for this wciv fit"),
        (lambda: ivkit.wmd(draw(1)), "valid for this wmd fit"),
        (lambda: ivkit.tsls(draw(1, instruments=1)), "just identified"),
        (lambda: ivkit.tsls(draw(1, instruments=30), cov="clustered"), "more clusters"),
        (lambda: draw(1), "takes a fitted estimator"),
    ],
)
def test_overidentification_refuses(fit, message):
    with pytest.raises(ivkit.IVError, match=message):
        ivkit.overidentification(fit())


def test_the_jackknife_j_test_warns_of_many_controls():
    fit = ivkit.hful(draw(1, nobs=200, instruments=130, controls=8))
    with pytest.warns(ivkit.IVWarning, match="rejects too often"):
        ivkit.overidentification(fit)


def test_the_first_step_of_fourier_points_to_the_second():
    model = draw(1)
    fit = ivkit.fourier(lambda b: model.y - model.endog @ b, model.instruments[:, 0], [[0.0]])
    with pytest.raises(ivkit.IVError, match="efficient=True"):
        ivkit.overidentification(fit)
