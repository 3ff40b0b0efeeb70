"""Weak-instrument-robust tests and their sets, against ivmodels and dense formulas."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from inference_samples import COVS, dense_meat, draw, partial, projector
from scipy import integrate, optimize, stats

import ivkit
from ivkit.inference.confidence_set import ConfidenceSet
from ivkit.inference.likelihood_ratio import conditional_pvalue

pytestmark = pytest.mark.filterwarnings("ignore:The model has clusters")
TESTS = {
    **{f"ar_{cov}": lambda m, cov=cov: ivkit.anderson_rubin(m, cov=cov) for cov in COVS},
    "clr": ivkit.clr,
    "jackknife": ivkit.jackknife_ar,
}
every_test = pytest.mark.parametrize("test", TESTS.values(), ids=TESTS)
INF = math.inf
SHAPES = {
    "interval": ([(0.5, 2e8)], "[0.5000, 2.000e+08]", r"$[0.5000, 2.000\times10^{8}]$"),
    "union": (
        [(-INF, -1.0), (2.0, INF)],
        "(-inf, -1.0000] U [2.0000, inf)",
        r"$(-\infty, -1.0000] \cup [2.0000, \infty)$",
    ),
    "whole line": ([(-INF, INF)], "(-inf, inf)", r"$(-\infty, \infty)$"),
    "empty": ([], "empty", r"$\emptyset$"),
}


def for_ivmodels(model):
    return {"Z": model.instruments, "X": model.endog, "y": model.y, "C": model.exog}


@pytest.mark.parametrize("endog", [1, 2])
def test_classical_tests_agree_with_ivmodels(endog):
    from ivmodels import tests as peer

    model, beta = draw(1, endog=endog, strength=0.2), np.full(endog, 0.7)
    ours = ivkit.anderson_rubin(model, cov="unadjusted")
    theirs = peer.anderson_rubin_test(**for_ivmodels(model), beta=beta, critical_values="f")
    assert (ours.statistic(beta), ours.pvalue(beta)) == pytest.approx(theirs, rel=1e-9)
    ours = ivkit.clr(model)
    theirs = peer.conditional_likelihood_ratio_test(
        **for_ivmodels(model), beta=beta, critical_values="moreira2003conditional", tol=1e-9
    )
    assert (ours.statistic(beta), ours.pvalue(beta)) == pytest.approx(theirs, rel=1e-6)


def test_classical_sets_agree_with_ivmodels():
    from ivmodels import tests as peer

    model = draw(2)
    theirs = peer.inverse_anderson_rubin_test(**for_ivmodels(model), critical_values="f")
    [(low, high)] = ivkit.anderson_rubin(model, cov="unadjusted").confidence_set().intervals
    assert [theirs(np.array([end])) for end in (low, high)] == pytest.approx([0, 0], abs=1e-8)

    def margin(beta):  # the peer's own inversion of this test fails under the newest NumPy
        options = for_ivmodels(model) | {"beta": np.array([beta]), "tol": 1e-9}
        return peer.conditional_likelihood_ratio_test(**options)[1] - 0.05

    centre = ivkit.liml(model).params.iloc[-1]
    theirs = [optimize.brentq(margin, centre, centre + side) for side in (-5, 5)]
    np.testing.assert_allclose(ivkit.clr(model).confidence_set().intervals, [theirs], rtol=1e-5)


@pytest.mark.parametrize("spare", [1, 2, 30, 1500])
@pytest.mark.parametrize("tested", [1, 3])
@pytest.mark.parametrize(("statistic", "strength"), [(0.01, 0.0), (4, 9), (4, 1e7), (60, 2000)])
def test_conditional_pvalue_integrated_the_other_way(statistic, strength, tested, spare):
    def integrand(root):
        rest = (statistic + strength) * (1 - root**2 / statistic)
        return stats.chi.pdf(root, tested) * stats.chi2.sf(rest, spare)

    shares = 1 - np.array([0.5, 1, 2, 50]) * spare / (statistic + strength)
    points = np.sqrt(statistic * shares[shares > 0])
    inside = integrate.quad(integrand, 0, statistic**0.5, points=points, epsabs=1e-11)[0]
    expected = stats.chi2.sf(statistic, tested) + inside
    assert conditional_pvalue(statistic, strength, tested, spare) == pytest.approx(
        expected, abs=1e-9
    )


@pytest.mark.parametrize("cov", ["robust", "clustered", "hac"])
@pytest.mark.parametrize("endog", [1, 2])
def test_sandwich_ar_is_its_formula(cov, endog):
    model, beta = draw(3, endog=endog), np.linspace(0.8, 1.1, endog)
    z, e = partial(model, model.instruments), partial(model, model.y - model.endog @ beta)
    wald = z.T @ e @ np.linalg.solve(dense_meat(model, cov, z, e), z.T @ e)
    test = ivkit.anderson_rubin(model, cov=cov, lags=3 if cov == "hac" else None)
    assert test.statistic(beta) == pytest.approx(wald / 4)
    assert test.pvalue(beta) == pytest.approx(stats.chi2.sf(wald, 4))


def dense_jackknife(model, beta):
    p = projector(partial(model, model.instruments))
    controls = np.eye(model.nobs) - partial(model, np.eye(model.nobs))
    m, e = np.eye(model.nobs) - p - controls, partial(model, model.y - model.endog @ beta)
    weights = p**2 / (np.outer(m.diagonal(), m.diagonal()) + m**2)
    np.fill_diagonal(weights, 0)
    total = e @ p @ e - (p.diagonal() / (1 - controls.diagonal())) @ e**2
    return total / np.sqrt(2 * (e * (m @ e)) @ weights @ (e * (m @ e)))


@pytest.mark.parametrize(
    "options",
    [{"controls": 0, "intercept": False}, {"endog": 2}, {"nobs": 300}, {"discrete": True}],
    ids=["as published", "two regressors", "two blocks", "repeated rows"],
)
def test_jackknife_ar_is_its_formula(options):
    model = draw(4, **options)
    beta = np.full(model.endog.shape[1], 0.6)
    expected = dense_jackknife(model, beta)
    assert ivkit.jackknife_ar(model).statistic(beta) == pytest.approx(expected)
    assert ivkit.jackknife_ar(model).pvalue(beta) == pytest.approx(stats.norm.sf(expected))


def test_jackknife_ar_passes_over_a_row_with_its_own_control():
    model = draw(5)
    dummy = np.arange(model.nobs) == 0
    marked = ivkit.Model(model.y, model.endog, model.instruments, np.c_[model.exog, dummy])
    without = ivkit.Model(model.y[1:], model.endog[1:], model.instruments[1:], model.exog[1:])
    expected = ivkit.jackknife_ar(without).statistic(1)
    assert ivkit.jackknife_ar(marked).statistic(1) == pytest.approx(expected)


@every_test
@given(
    seed=st.integers(0, 10_000),
    strength=st.sampled_from([0, 0.1, 0.3, 30]),
    invalid=st.sampled_from([0, 0.5]),
    instruments=st.sampled_from([1, 2, 6]),
    level=st.sampled_from([0.4, 0.9, 0.99]),
)
def test_a_set_holds_exactly_the_values_not_rejected(
    test, seed, strength, invalid, instruments, level
):
    result = test(draw(seed, strength=strength, invalid=invalid, instruments=instruments))
    found = result.confidence_set(level)
    for beta in 1 + np.tan(np.linspace(-1.57, 1.57, 20)):
        assert (beta in found) == (result.pvalue(beta) >= 1 - level)
    for end in filter(math.isfinite, np.ravel(found.intervals)):
        step = 1e-9 * (1 + abs(end))
        assert (result.pvalue(end - step) < 1 - level) != (result.pvalue(end + step) < 1 - level)


@pytest.mark.parametrize("cov", COVS)
def test_every_shape_of_set_occurs(cov):
    designs = [(0.5, 0), (0.5, 2), (0.1, 0), (0, 0)]
    models = [draw(seed, strength=s, invalid=i) for s, i in designs for seed in range(6)]
    kinds = {ivkit.anderson_rubin(model, cov=cov).confidence_set().kind for model in models}
    assert kinds == set(SHAPES)


@every_test
@pytest.mark.filterwarnings("ignore:The instruments explain all but")
def test_a_very_narrow_set_is_found(test):
    model = draw(6, nobs=400, strength=300, instruments=2)
    found = test(model).confidence_set(0.999)
    assert any(low < 1 < high < low + 0.01 for low, high in found.intervals)


def test_clr_holds_liml_and_is_ar_when_just_identified():
    model = draw(7, invalid=1)
    assert ivkit.clr(model).pvalue(ivkit.liml(model).params[["endog"]]) == pytest.approx(1)
    model = draw(7, instruments=1)
    classical = ivkit.anderson_rubin(model, cov="unadjusted").confidence_set().intervals
    np.testing.assert_allclose(ivkit.clr(model).confidence_set().intervals, classical)


@every_test
def test_units_and_redundant_instruments_change_nothing(test):
    model = draw(8, discrete=True)
    z = model.instruments * [1e14, 1, 1, 1] + [0, 1e9, 0, 0]
    z = np.c_[z, z[:, 2] - z[:, 3] + model.exog[:, 0]]
    other = ivkit.Model(1e-6 * model.y, 1e5 * model.endog, z, model.exog, clusters=model.clusters)
    assert test(other).df == 4
    assert "redundant" in repr(test(other))
    np.testing.assert_allclose(
        1e11 * np.array(test(other).confidence_set().intervals),
        test(model).confidence_set().intervals,
        rtol=1e-6,
    )


@pytest.mark.parametrize(
    ("name", "design"),
    [
        ("ar_robust", {}),
        ("ar_clustered", {"dependence": "clustered", "instruments": 2}),
        ("ar_hac", {"dependence": "hac", "instruments": 2}),
        ("clr", {"heteroskedastic": False, "instruments": 10}),
        ("jackknife", {"instruments": 40, "controls": 30}),
    ],
)
def test_size_with_irrelevant_instruments(name, design):
    models = (draw(seed, nobs=200, strength=0, **design) for seed in range(400))
    rate = np.mean([TESTS[name](model).pvalue(1) < 0.1 for model in models])
    assert 0.055 < rate < 0.145  # three standard errors


@pytest.mark.parametrize("kind", SHAPES)
def test_a_set_prints_exports_and_plots_as_what_it_is(kind, tmp_path):
    from matplotlib.figure import Figure

    intervals, text, latex = SHAPES[kind]
    found = ConfidenceSet(intervals, 0.9, "<b>$x_{$", "CLR")
    assert (found.kind, found.to_text(), found.to_latex()) == (kind, text, latex)
    assert repr(found).startswith(f"90% CLR confidence set for <b>$x_{{$: {text}")
    assert "&lt;b&gt;$x" in found._repr_html_()
    found.to_csv(tmp_path / "set.csv")
    assert list(pd.read_csv(tmp_path / "set.csv").itertuples(index=False, name=None)) == intervals
    stored = json.loads(json.dumps(found.to_dict(), allow_nan=False))["intervals"]
    assert [(low or -INF, high or INF) for low, high in stored] == intervals
    ax = found.plot(Figure().subplots())
    markers = "".join(line.get_marker() for line in ax.lines).replace("None", "")
    assert markers == {"interval": "||", "union": "<||>", "whole line": "<>", "empty": ""}[kind]


@every_test
@pytest.mark.parametrize("endog", [1, 2])
def test_a_test_prints_and_is_strict_json(test, endog):
    result = test(draw(9, strength=0, endog=endog))
    stored = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert stored["pvalue"] == result.pvalue(0)
    assert (stored["confidence_set"] is None) == (endog > 1)
    for shown in (repr(result), result._repr_html_()):
        assert f"{result.pvalue(0):.4f}" in shown
        assert ("confidence set" in shown) == (endog == 1)


def test_the_pvalue_curve_is_drawn():
    from matplotlib.figure import Figure

    test = ivkit.clr(draw(10))
    beta, pvalue = test.plot(Figure().subplots()).lines[0].get_xydata()[150]
    assert pvalue == test.pvalue(beta) > 0.05


def test_beta_by_name():
    test = ivkit.anderson_rubin(draw(11, endog=2))
    assert test.pvalue({"endog.1": 2, "endog.0": 1}) == test.pvalue([1, 2]) != test.pvalue([2, 1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ivkit.clr(draw(1), lags=2), "lags has no meaning"),
        (lambda: ivkit.jackknife_ar(draw(1), cov="hac"), "not valid for jackknife_ar"),
        (lambda: ivkit.anderson_rubin(draw(1, instruments=30), cov="clustered"), "more clusters"),
        (lambda: ivkit.anderson_rubin(draw(1, instruments=120)), "saturate"),
        (lambda: ivkit.anderson_rubin("y ~ x"), "Expected an ivkit.Model"),
        (lambda: ivkit.clr(draw(1, endog=2)).confidence_set(), "one endogenous regressor"),
        (lambda: ivkit.clr(draw(1, endog=2)).pvalue(1), "one for each"),
        (lambda: ivkit.clr(draw(1)).pvalue({"educ": 1}), "'educ' is not among 'endog'"),
        (lambda: ivkit.clr(draw(1)).pvalue(math.nan), "finite number"),
        (lambda: ivkit.clr(draw(1)).confidence_set(95), "between 0 and 1"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ivkit.IVError, match=message):
        call()


@every_test
def test_a_model_without_errors_is_refused(test):
    m = draw(1)
    with pytest.raises(ivkit.IVError, match="exactly"):
        test(ivkit.Model(2 * m.endog + 1, m.endog, m.instruments, clusters=m.clusters))


def test_a_long_jackknife_is_refused(monkeypatch):
    model = draw(1)
    ivkit.tsls(model)  # so that the projection is not what gets refused
    monkeypatch.setenv("IVKIT_MAX_HOURS", "1e-12")
    with pytest.raises(ivkit.IVError, match="distinct rows"):
        ivkit.jackknife_ar(model)


@pytest.mark.parametrize("negligible", [1e-5, 1e-4, 1.0])
def test_pairs_of_low_leverage_are_summed_within_their_bound(monkeypatch, negligible):
    model = draw(2, nobs=700, instruments=2, controls=1)
    monkeypatch.setattr("ivkit.linear.cross_fit.BLOCK", 32)
    monkeypatch.setattr("ivkit.linear.cross_fit.NEGLIGIBLE", negligible)
    expected = dense_jackknife(model, np.array([0.6]))
    found = ivkit.jackknife_ar(model).statistic(0.6)
    assert found == pytest.approx(expected, rel=min(negligible, 1e-3))


def test_the_chi_squared_reference_moves_the_pvalue_and_the_set_together():
    test = ivkit.jackknife_ar(draw(1), reference="chi2")
    assert test.pvalue(0.7) == pytest.approx(stats.chi2.sf(4 + 8**0.5 * test.statistic(0.7), 4))
    ends = np.ravel(test.confidence_set().intervals)
    assert [test.pvalue(end) for end in ends] == pytest.approx([0.05, 0.05])


def test_plot_limits_may_be_an_array_and_must_be_a_pair():
    test = ivkit.anderson_rubin(draw(1))
    assert test.plot(limits=np.array([0, 2])).get_xlim() == (0, 2)
    for limits in (3, (2, 1), (0, np.inf)):
        with pytest.raises(ivkit.IVError, match="limits must be"):
            test.plot(limits=limits)
