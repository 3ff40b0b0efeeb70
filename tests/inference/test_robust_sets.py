"""Robust CLR, K, tF and the wild bootstrap: published numbers, dense formulas and fine grids."""

import itertools
import json
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from inference_samples import dense_meat, draw, partial
from scipy import optimize, stats

import ivkit
from ivkit import IVError, IVWarning, Model
from ivkit.inference.advice import recommended
from ivkit.inference.likelihood_ratio import conditional_pvalue
from ivkit.inference.t_ratio import critical_value

pytestmark = pytest.mark.filterwarnings("error::ivkit.IVWarning")
MROZ = "lwage ~ exper + expersq + [educ ~ fatheduc + motheduc]"
TESTS = {
    "clr": lambda m: ivkit.clr(m, cov="robust"),
    "clr clustered": lambda m: ivkit.clr(m, cov="clustered"),
    "k": lambda m: ivkit.kleibergen(m, cov="hac"),
    "k unadjusted": lambda m: ivkit.kleibergen(m, cov="unadjusted"),
    "bootstrap": lambda m: ivkit.anderson_rubin(m, cov="clustered", bootstrap=199),
}


def rebuilt(model, **options):
    return Model(model.y, model.endog, model.instruments, model.exog, **options)


def grouped(model, groups):
    return rebuilt(model, clusters=np.arange(model.nobs) % groups)


def bootstrap(model, draws=999, **options):
    return ivkit.anderson_rubin(model, **{"cov": "clustered", "bootstrap": draws} | options)


@pytest.mark.parametrize(
    ("level", "published"), [(0.95, [-0.008238, 0.125776]), (0.9, [0.002957, 0.115426])]
)
def test_robust_clr_reproduces_statas_weakiv(level, published):
    """Its certification script prints the outermost accepted points of its own grid."""
    model = Model.from_formula(MROZ, ivkit.data.mroz())
    low, high = ivkit.tsls(model).conf_int(level).loc["educ"]
    grid = np.linspace(1.5 * low - 0.5 * high, 1.5 * high - 0.5 * low, 100)
    found = ivkit.clr(model, cov="robust").confidence_set(level)
    accepted = [beta for beta in grid if beta in found]
    assert [accepted[0], accepted[-1]] == pytest.approx(published, abs=1e-6)


@pytest.mark.parametrize("cov", ["robust", "clustered", "hac"])
@pytest.mark.parametrize("endog", [1, 2])
def test_k_and_clr_are_their_formulas(cov, endog):
    model, beta = draw(3, nobs=200, endog=endog, strength=0.2), np.linspace(0.8, 1.1, endog)
    z, x = partial(model, model.instruments), partial(model, model.endog)
    e = partial(model, model.y) - x @ beta
    scores = np.hstack([z * column[:, None] for column in (e, *x.T)])
    joint, g = dense_meat(model, cov, scores, 1), z.T @ e
    inverse, across = np.linalg.inv(joint[:4, :4]), joint[4:, :4]
    d = z.T @ x - (across @ inverse @ g).reshape(endog, 4).T
    spread = joint[4:, 4:] - across @ inverse @ across.T
    total, slope = g @ inverse @ g, d.T @ inverse @ g
    k = slope @ np.linalg.solve(d.T @ inverse @ d, slope)

    def wald(angle):
        b = np.array([np.cos(angle), np.sin(angle)])[:endog]
        select = np.kron(b, np.eye(4))
        return d @ b @ np.linalg.solve(select @ spread @ select.T, d @ b)

    r = optimize.brute(lambda t: wald(t[0]), [(0, 3.1)], Ns=30, full_output=True)[1]
    ratio = (total - r + np.sqrt((total - r) ** 2 + 4 * k * r)) / 2
    options = {"cov": cov, "lags": 3 if cov == "hac" else None}
    score, clr = ivkit.kleibergen(model, **options), ivkit.clr(model, **options)
    assert (score.statistic(beta), score.pvalue(beta)) == pytest.approx(
        (k, stats.chi2.sf(k, endog))
    )
    assert clr.statistic(beta) == pytest.approx(ratio)
    assert clr.pvalue(beta) == pytest.approx(conditional_pvalue(ratio, r, endog, 4 - endog))


@pytest.mark.parametrize("endog", [1, 2])
def test_the_classical_k_agrees_with_ivmodels(endog):
    from ivmodels.tests import lagrange_multiplier_test

    m, beta = draw(1, endog=endog, strength=0.2), np.full(endog, 0.7)
    ours = ivkit.kleibergen(m, cov="unadjusted")
    theirs = lagrange_multiplier_test(m.instruments, m.endog, m.y, beta, C=m.exog)
    assert (ours.statistic(beta), ours.pvalue(beta)) == pytest.approx(theirs)


def test_with_one_instrument_the_three_tests_are_one():
    model = draw(7, instruments=1, strength=0.3)
    expected = ivkit.anderson_rubin(model, cov="robust").confidence_set().intervals
    for test in (ivkit.clr, ivkit.kleibergen):
        np.testing.assert_allclose(test(model, cov="robust").confidence_set().intervals, expected)


@pytest.mark.filterwarnings("ignore:The instruments explain all but")
@pytest.mark.parametrize("test", TESTS.values(), ids=TESTS)
@settings(max_examples=6)
@given(
    seed=st.integers(0, 10_000),
    strength=st.sampled_from([0.1, 0, 0.3, 30]),
    invalid=st.sampled_from([0, 0.5]),
    instruments=st.sampled_from([3, 1, 6]),
    level=st.sampled_from([0.95, 0.5]),
)
def test_no_piece_of_a_set_is_lost(test, seed, strength, invalid, instruments, level):
    result = test(draw(seed, strength=strength, invalid=invalid, instruments=instruments))
    found = result.confidence_set(level)
    for beta in [-1e9, *(1 + np.tan(np.linspace(-1.57, 1.57, 200))), 1e9]:
        assert (beta in found) == (result.pvalue(beta) >= 1 - level)
    for end in filter(math.isfinite, np.ravel(found.intervals)):
        step = 1e-10 * (1 + end**2)
        assert (result.pvalue(end - step) < 1 - level) != (result.pvalue(end + step) < 1 - level)


@pytest.mark.parametrize("cov", ["robust", "unadjusted"])
def test_the_narrow_piece_of_k_at_the_peak_of_ar_is_found(cov):
    model = draw(1, nobs=20_000, strength=1)
    ar = ivkit.anderson_rubin(model, cov=cov)
    _, (low, high) = sorted(
        ivkit.kleibergen(model, cov=cov).confidence_set().intervals, key=lambda i: abs(i[0] - 1)
    )
    assert math.atan(high) - math.atan(low) < math.pi / 500  # a grid of 500 could miss it
    middle, step = (low + high) / 2, high - low
    assert ar.statistic(middle) > max(ar.statistic(middle - step), ar.statistic(middle + step))


def test_tf_reproduces_the_published_table():
    """Lee, McCrary, Moreira and Porter's values, as R's ivDiag lists them, are rounded up."""
    table = {2: 18.66, 2.1: 9.74, 2.2: 7.37, 2.5: 4.92, 3: 3.65, 4: 2.80, 5: 2.46, 6: 2.27}
    table |= {7: 2.16, 8: 2.08, 9: 2.02, 10: 1.97, 10.3: 1.96}
    assert {root: math.ceil(100 * critical_value(root**2)) / 100 for root in table} == table
    assert critical_value(104.66) > critical_value(104.68) == pytest.approx(stats.norm.ppf(0.975))
    assert critical_value(3.84) == math.inf


@pytest.mark.parametrize("mean", [0.5, 2, 6])
def test_tf_has_a_size_of_five_percent_in_the_worst_case(mean):
    roots = mean + stats.norm.ppf((np.arange(10_000) + 0.5) / 10_000)
    rejected = [abs(f * (f - mean) / mean) > critical_value(f**2) for f in roots]
    assert np.mean(rejected) == pytest.approx(0.05, abs=3e-4)


@pytest.mark.parametrize("cov", ["robust", "unadjusted", "clustered", "hac"])
def test_tf_widens_the_interval_of_2sls(cov):
    m = draw(2, instruments=1)
    test, fit = ivkit.tf(m, cov=cov), ivkit.tsls(m, cov=cov)
    first = Model(m.endog, None, None, np.c_[m.exog, m.instruments], clusters=m.clusters)
    assert test.f == pytest.approx(ivkit.ols(first, cov=cov).tstats.iloc[-1] ** 2)
    assert test.statistic(0) == pytest.approx(fit.tstats["endog"])
    half = critical_value(test.f) * fit.std_errors["endog"] * np.array([[-1, 1]])
    np.testing.assert_allclose(test.confidence_set().intervals, fit.params["endog"] + half)


@pytest.mark.parametrize(
    "test", [*TESTS.values(), lambda m: ivkit.tf(m, cov="robust")], ids=[*TESTS, "tf"]
)
def test_an_irrelevant_instrument_prints_plots_and_exports(test):
    from matplotlib.figure import Figure

    m = draw(0, instruments=1)
    unrelated = m.endog - m.sample.project(m.endog) + 0.01 * m.instruments
    result = test(Model(m.y, unrelated, m.instruments, m.exog, clusters=m.clusters))
    stored = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert not stored["confidence_set"]["bounded"]
    assert "inf" in repr(result)
    assert "&infin;" in result._repr_html_()
    assert result.plot(Figure().subplots()).lines


@pytest.mark.parametrize(("instruments", "endog"), [(1, 1), (3, 1), (3, 2)])
def test_the_bootstrap_enumerates_few_clusters(instruments, endog):
    model, beta = grouped(draw(4, instruments=instruments, endog=endog), 9), np.full(endog, 0.6)
    z, e = partial(model, model.instruments), partial(model, model.y - model.endog @ beta)
    sums = np.eye(9)[model.clusters].T @ (z * e[:, None])
    drawn = np.array(list(itertools.product([1, -1], repeat=9))) @ sums
    values = np.einsum("ij,ji->i", drawn, np.linalg.solve(sums.T @ sums, drawn.T))
    expected = np.mean(values >= values[0] - 1e-10)
    assert bootstrap(model, 256).pvalue(beta) == bootstrap(model, seed=5).pvalue(beta) == expected
    assert bootstrap(model).statistic(beta) == pytest.approx(values[0] / instruments)
    assert "255 draws" in repr(bootstrap(model, 255))


def test_the_bootstrap_follows_its_seed_and_not_the_order_of_rows():
    m, order = draw(5), np.random.default_rng(0).permutation(120)
    parts = m.y, m.endog, 1e3 * m.instruments[:, ::-1], m.exog
    shuffled = Model(*(part[order] for part in parts), clusters=-m.clusters[order])
    assert bootstrap(m).pvalue(1) == bootstrap(shuffled).pvalue(1) != bootstrap(m, seed=1).pvalue(1)
    large = draw(5, nobs=1000)
    limit = ivkit.anderson_rubin(large, cov="robust").pvalue(1)
    assert bootstrap(large, 4000, cov="robust").pvalue(1) == pytest.approx(limit, abs=0.03)


def test_the_bootstrap_takes_weights_and_effects():
    m, counts, effect = draw(6), np.arange(120) % 3 + 1, np.arange(120) % 5
    options = {"weights": counts, "weight_type": "frequency", "absorb": effect}
    rows, exog = np.repeat(np.arange(120), counts), np.c_[m.exog, np.eye(5)[effect, 1:]]
    parts = m.y, m.endog, m.instruments, exog
    plain = Model(*(part[rows] for part in parts), clusters=m.clusters[rows])
    models = rebuilt(m, clusters=m.clusters, **options), plain
    np.testing.assert_allclose(*(bootstrap(one).confidence_set().intervals for one in models))


def test_the_bootstrap_holds_its_size_with_ten_clusters():
    models = (grouped(draw(seed, nobs=60, instruments=3, strength=0), 10) for seed in range(400))
    assert 0.055 < np.mean([bootstrap(model).pvalue(1) < 0.1 for model in models]) < 0.145


@pytest.mark.parametrize("test", [ivkit.anderson_rubin, ivkit.clr, ivkit.kleibergen, ivkit.tf])
def test_few_clusters_warn_and_name_the_bootstrap(test):
    with pytest.warns(IVWarning, match="10 clusters.*bootstrap=9999"):
        assert "bootstrap" in repr(test(grouped(draw(1, instruments=1), 10), cov="clustered"))


def test_two_way_clusters_are_the_formula_or_refused():
    m, rows = draw(1, nobs=1600, instruments=2), np.arange(1600)
    nested = rebuilt(m, clusters=np.c_[rows // 40, rows // 10])  # the finer one then adds nothing
    pvalues = [
        ivkit.clr(model, cov="clustered").pvalue(1)
        for model in (nested, rebuilt(m, clusters=rows // 40))
    ]
    assert pvalues[0] == pytest.approx(pvalues[1])
    crossed = rebuilt(draw(1, nobs=1600), clusters=np.c_[rows % 9, rows % 10])
    with pytest.raises(IVError, match="two-way"):
        ivkit.clr(crossed, cov="clustered")


TWO_WAY = np.c_[np.arange(120) % 30, np.arange(120) // 4]
COUNTED = {"weights": np.full(120, 2), "weight_type": "frequency"}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ivkit.clr(draw(1, endog=2), cov="robust", on="endog.0"), "not support on="),
        (lambda: ivkit.clr(draw(1, instruments=15), cov="clustered"), "more clusters"),
        (lambda: ivkit.tf(draw(1), cov="robust"), "exactly one instrument"),
        (lambda: ivkit.tf(draw(1, endog=2), cov="robust"), "several endogenous"),
        (lambda: ivkit.tf(draw(1, instruments=1), cov="hac").confidence_set(0.9), "95% interval"),
        (lambda: ivkit.tf(draw(1, instruments=1), cov="hac").pvalue(0), "no p-value"),
        (lambda: bootstrap(draw(1), cov="hac"), "cov='hac'"),
        (lambda: bootstrap(draw(1), cov="unadjusted"), "cov='unadjusted'"),
        (lambda: bootstrap(draw(1, endog=2), on="endog.0"), "on="),
        (lambda: bootstrap(rebuilt(draw(1), clusters=TWO_WAY)), "two-way"),
        (lambda: bootstrap(rebuilt(draw(1), **COUNTED), cov="robust"), "frequency weights"),
        (lambda: bootstrap(draw(1), True), "bootstrap must be a whole number"),
        (lambda: bootstrap(draw(1), seed=-1), "seed must be"),
        (lambda: bootstrap(draw(1), 10**13, cov="robust"), "A bootstrap of"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(IVError, match=message):
        call()


@pytest.mark.parametrize(
    ("design", "cov", "expected"),
    [
        ({}, "unadjusted", "CLR"),
        ({}, "hac", "CLR"),
        ({"nobs": 400}, "clustered", "CLR"),
        ({}, "clustered", "bootstrap Anderson-Rubin"),
        ({"instruments": 1}, "robust", "Anderson-Rubin"),
        ({"endog": 2}, "robust", "Anderson-Rubin"),
        ({"instruments": 25}, "robust", "jackknife AR"),
        ({"instruments": 25, "nobs": 1500}, "robust", "CLR"),
    ],
)
def test_the_recommended_test_runs_quietly_and_is_named_by_first_stage(design, cov, expected):
    model = draw(1, strength=0, **design)
    name, options = recommended(model.sample, model.sample.covariance(cov))
    assert getattr(ivkit, name)(model, **options).name == expected
    assert f"{name}(model, cov={cov!r}" in ivkit.first_stage(model, cov=cov).warning
