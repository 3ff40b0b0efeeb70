"""Tests of one regressor among several, the first stage's columns, and designs that break size."""

import warnings

import numpy as np
import pandas as pd
import pytest
from inference_samples import dense_meat, draw, partial, projector
from scipy import optimize, sparse, stats

import ivkit
from ivkit import IVError, IVWarning, Model

pytestmark = pytest.mark.filterwarnings("error::ivkit.IVWarning")


@pytest.mark.parametrize(("endog", "strength"), [(2, 0.5), (2, 0.15), (3, 0.6)])
def test_subvector_tests_agree_with_ivmodels(endog, strength):
    from ivmodels import tests as peer

    m, beta = draw(1, endog=endog, instruments=6, strength=strength), np.array([0.7])
    given = {"Z": m.instruments, "X": m.endog[:, -1:], "W": m.endog[:, :-1], "y": m.y, "C": m.exog}
    for ours, theirs, options in [
        (ivkit.anderson_rubin, peer.anderson_rubin_test, {"critical_values": "f"}),
        (ivkit.clr, peer.conditional_likelihood_ratio_test, {"tol": 1e-9}),
    ]:
        test = ours(m, cov="unadjusted", on=m.endog_names[-1])
        expected = theirs(**given, beta=beta, **options)
        assert (test.statistic(beta), test.pvalue(beta)) == pytest.approx(expected, rel=1e-5)
        found = test.confidence_set()
        for end in filter(np.isfinite, np.ravel(found.intervals)):
            assert theirs(**given, beta=np.array([end]), **options)[1] == pytest.approx(0.05, 1e-4)
        for value in np.tan(np.linspace(-1.57, 1.57, 100)):
            assert (value in found) == (test.pvalue(value) >= 0.05)


@pytest.mark.parametrize(("seed", "strength"), [(0, 0.5), (1, 0.2), (2, 0.1)])
def test_the_robust_subvector_test_is_the_least_over_a_grid(seed, strength):
    m = draw(seed, endog=2, strength=strength)
    z, y, (tested, free) = partial(m, m.instruments), partial(m, m.y), partial(m, m.endog).T
    angles = np.linspace(0, np.pi, 400)[:, None]

    def least(beta):
        rest = (y - beta * tested) / np.hypot(1, beta)
        scores = (np.cos(angles) * rest + np.sin(angles) * free)[:, :, None] * z
        sums = scores.sum(axis=1)[:, :, None]
        return (sums * np.linalg.solve(scores.mT @ scores, sums)).sum(axis=(1, 2)).min()

    test = ivkit.anderson_rubin(m, cov="robust", on="endog.0")
    found = test.confidence_set()
    for beta in 1 + np.tan(np.linspace(-1.57, 1.57, 30)):
        assert least(beta) - 0.01 < 3 * test.statistic(beta) <= least(beta) + 1e-9
        assert (beta in found) == (test.pvalue(beta) >= 0.05)


def test_a_robust_subvector_set_that_is_nearly_empty_is_found():
    test = ivkit.anderson_rubin(draw(0, endog=2, invalid=0.3), cov="robust", on="endog.1")
    best = optimize.minimize_scalar(test.statistic, (0.9, 1.1)).x
    assert best in test.confidence_set(1 - 0.9999 * test.pvalue(best))


@pytest.mark.parametrize("cov", ["robust", "unadjusted", "clustered"])
def test_naming_every_regressor_only_reorders_them(cov):
    m = draw(2, endog=2)
    for test in (ivkit.anderson_rubin, ivkit.clr, ivkit.kleibergen):
        swapped = test(m, cov=cov, on=["endog.1", "endog.0"])
        assert swapped.pvalue([1.1, 0.8]) == pytest.approx(test(m, cov=cov).pvalue([0.8, 1.1]))


def test_shea_and_conditional_f_are_their_formulas():
    m = draw(3, endog=3, instruments=5)
    z, x = partial(m, m.instruments), partial(m, m.endog)
    fitted, table = projector(z) @ x, ivkit.first_stage(m, cov="robust").table
    shea = np.linalg.inv(x.T @ x).diagonal() / np.linalg.inv(fitted.T @ fitted).diagonal()
    np.testing.assert_allclose(table["shea_r2"], shea)
    for j in range(3):
        others = np.arange(3) != j
        rest = x[:, j] - x[:, others] @ np.linalg.lstsq(fitted[:, others], x[:, j])[0]
        variance = dense_meat(m, "robust", z, rest - projector(z) @ rest) * 120 / (120 - 8)
        wald = rest @ z @ np.linalg.solve(variance, z.T @ rest)
        assert table["conditional_f"].iloc[j] == pytest.approx(wald / 3)


@pytest.mark.parametrize("cov", ["robust", "clustered", "hac"])
@pytest.mark.parametrize("k", [1, 2, 6])
def test_the_exact_critical_value_is_its_formula(cov, k):
    m = draw(4, instruments=k)
    q = np.linalg.qr(partial(m, m.instruments))[0]
    errors = partial(m, np.c_[m.y, m.endog])
    errors -= q @ (q.T @ errors)
    w = dense_meat(m, cov, np.hstack([q * e[:, None] for e in errors.T]), 1)
    w1, w12, w2 = w[:k, :k], w[:k, k:], w[k:, k:]

    def bias(angle):
        beta = np.tan(angle[0])
        s1, s12 = w1 - beta * (w12 + w12.T) + beta**2 * w2, w12 - beta * w2
        extremes = np.linalg.eigvalsh(s12 + s12.T)[[0, -1]]
        return np.abs(s12.trace() - extremes).max() / np.sqrt(s1.trace() * w2.trace())

    x = -10 * optimize.brute(lambda t: -bias(t), [(-1.57, 1.57)], Ns=100, full_output=True)[1]
    df = (w2.trace() ** 2 * (1 + 2 * x)) / (
        (w2**2).sum() + 2 * x * w2.trace() * np.linalg.eigvalsh(w2)[-1]
    )
    table = ivkit.first_stage(m, cov=cov, lags=3 if cov == "hac" else None).table
    expected = stats.ncx2.ppf(0.95, df, x * df) / df
    assert table["exact_critical_value"].item() == pytest.approx(expected, rel=1e-5)


def test_the_critical_value_of_a_wide_model_needs_no_full_spectrum(monkeypatch):
    m = draw(5, instruments=30)
    expected = ivkit.first_stage(m, cov="robust").critical_value
    monkeypatch.setattr("ivkit.inference.f_statistics.EXACT_UP_TO", 10)
    assert ivkit.first_stage(m, cov="robust").critical_value == pytest.approx(expected)


def pretest(*parts, **options):
    return ivkit.first_stage(Model(*parts, **options), many=True).table["jackknife_f"].item()


@pytest.mark.parametrize("discrete", [False, True])
def test_the_pretest_is_mikusheva_and_suns_formula(discrete):
    m = draw(6, instruments=5 if discrete else 20, discrete=discrete)
    p, x = projector(partial(m, m.instruments)), partial(m, m.endog[:, 0])
    maker, pairs = np.eye(120) - p, p - np.diag(p.diagonal())
    weights, a = pairs**2 / (np.outer(*[maker.diagonal()] * 2) + maker**2), x * (maker @ x)
    expected = x @ pairs @ x / np.sqrt(2 * a @ weights @ a)
    assert pretest(m.y, m.endog, m.instruments, m.exog) == pytest.approx(expected)
    assert "jackknife_f" not in ivkit.first_stage(m, cov="robust").table


@pytest.mark.parametrize("levels", [4, 40])
def test_the_pretest_takes_weights_and_effects(levels):
    m, counts, effect = draw(7, instruments=12), np.arange(120) % 3 + 1, np.arange(120) % levels
    rows, exog = np.repeat(np.arange(120), counts), np.c_[m.exog, np.eye(levels)[effect, 1:]]
    options = {"weights": counts, "weight_type": "frequency", "absorb": effect}
    expected = pretest(*(part[rows] for part in (m.y, m.endog, m.instruments, exog)))
    assert pretest(m.y, m.endog, m.instruments, m.exog, **options) == pytest.approx(expected)


def test_the_pretest_refuses_what_it_does_not_cover():
    with pytest.raises(IVError, match="cov='clustered'"):
        ivkit.first_stage(draw(1), cov="clustered", many=True)
    with pytest.raises(IVError, match="several endogenous"):
        ivkit.first_stage(draw(1, endog=2), cov="robust", many=True)


def test_a_first_stage_too_wide_is_refused_before_the_projection(monkeypatch):
    y, x = np.random.default_rng(0).normal(size=(2, 12_000))
    judges = sparse.csr_array((np.ones(12_000), np.arange(12_000) % 5900, np.arange(12_001)))
    monkeypatch.setenv("IVKIT_MAX_GB", "1")
    with pytest.raises(IVError, match="first_stage with 5,900 instruments"):
        ivkit.first_stage(Model(y, x, judges))


def noise(rows=600):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(rows, 3)), columns=["y", "x", "z"])
    return data.assign(judge=np.arange(rows) % 30, lone=np.arange(rows) == 0)


@pytest.mark.parametrize(
    "test", [ivkit.first_stage, ivkit.anderson_rubin, ivkit.clr, ivkit.kleibergen, ivkit.tf]
)
@pytest.mark.parametrize(
    ("instruments", "cov"),
    [
        ("C(judge)", "clustered"),
        ("I(judge == 3)", "clustered"),
        ("lone", "robust"),
        ("lone", "hac"),
    ],
)
def test_instruments_that_single_out_rows_or_clusters_are_never_silent(test, instruments, cov):
    model = Model.from_formula(f"y ~ [x ~ {instruments}]", noise(), clusters="judge")
    with pytest.raises((IVError, IVWarning), match="handful|clusters|one instrument|too few rows"):
        test(model, cov=cov)


def test_irrelevant_judges_clustered_by_judge_are_weak():
    model = Model.from_formula("y ~ [x ~ C(judge)]", noise(), clusters="judge")
    with pytest.warns(IVWarning, match="single out"):
        strength = ivkit.first_stage(model, cov="clustered")
    assert strength.weak
    assert strength.table["effective_f"].isna().all()


def test_size_with_an_effect_for_every_two_rows():
    tests, pvalues = (ivkit.anderson_rubin, ivkit.clr, ivkit.kleibergen), []
    for seed in range(250):
        m = draw(seed, nobs=200, instruments=2, strength=0, heteroskedastic=False)
        model = Model(m.y, m.endog, m.instruments, m.exog, absorb=np.arange(200) // 2)
        first = ivkit.first_stage(model)
        pvalues.append([test(model, cov="robust").pvalue(1) for test in tests])
        pvalues[-1] += [first.underidentification.pvalue, first.table["pvalue"].item()]
        pvalues[-1] += [ivkit.anderson_rubin(model, bootstrap=99).pvalue(1)]
    np.testing.assert_allclose(
        np.mean(np.array(pvalues) < 0.1, axis=0), 0.1, atol=0.057
    )  # 3 errors


def test_the_first_stage_holds_its_size_with_instruments_of_whole_clusters():
    warnings.filterwarnings("ignore", "The instruments vary")  # in a rare sample they do
    pvalues, clusters = [], np.arange(120) // 4
    for rng in np.random.default_rng(0).spawn(300):
        z, shared = np.split(rng.normal(size=(30, 5))[clusters], [3], axis=1)
        y, x = (shared + rng.normal(size=(120, 2))).T
        strength = ivkit.first_stage(Model(y, x, z, clusters=clusters), cov="clustered")
        pvalues.append(strength.table["pvalue"].item())
    assert np.mean(np.array(pvalues) < 0.1) == pytest.approx(0.1, abs=0.052)  # three errors


def test_a_value_for_a_control_is_never_passed_over():
    m = draw(1)
    model = Model(m.y, m.endog, m.instruments, m.exog[:, 0], absorb=np.arange(120) % 3)
    test, params = ivkit.anderson_rubin(model), ivkit.tsls(model).params
    assert test.pvalue(params) == test.pvalue(params["endog"])
    with pytest.warns(IVWarning, match="Leave out 'exog'"):
        test.pvalue({"endog": 1, "exog": 50})
    with pytest.raises(IVError, match="'other'"):
        test.pvalue({"endog": 1, "other": 50})
