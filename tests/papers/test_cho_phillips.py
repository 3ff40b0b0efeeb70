"""The shortcuts of the Cho-Phillips notebooks, tied to the public estimators on full data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import ks_2samp

import ivkit
from ivkit import montecarlo
from ivkit.papers.cho_phillips import as_printed, census, census_cells, designs, limits, shortcuts
from ivkit.papers.cho_phillips.designs import AS_IN_PAPER

pytestmark = pytest.mark.filterwarnings("ignore::ivkit.IVWarning")


@pytest.fixture(scope="module")
def model():
    return designs.section6(np.random.default_rng(0), 40, 60)


def error(fit):
    return fit.params["endog"] - designs.THETA


@pytest.mark.parametrize(("name", "s2"), designs.KERNELS.values())
def test_kernel_shortcuts_equal_the_estimators(model, name, s2):
    _, zx, zu, *_ = designs.statistics_of(model)
    weight, options = shortcuts.kernel(name, 60, s2), {"kernel": name, "s2": s2, **AS_IN_PAPER}
    assert_allclose(shortcuts.wid_errors(weight, zx, zu), error(ivkit.wid_2sls(model, **options)))
    each = shortcuts.permuted_errors([weight], zx, zu, 9, np.random.default_rng(4))
    assert_allclose(each.mean(), error(ivkit.pwid_2sls(model, permutations=9, seed=4, **options)))


@pytest.mark.parametrize("neumann", [None, 10])
def test_corrected_shortcut_equals_the_estimator(model, neumann):
    ours = shortcuts.corrected_errors(designs.statistics_of(model), neumann or np.inf)
    assert_allclose(ours, error(ivkit.wid_bc_2sls(model, neumann=neumann, **AS_IN_PAPER)))


def test_uncorrected_shortcut_is_dirac_on_standardised_instruments(model):
    ours = shortcuts.corrected_errors(designs.statistics_of(model), correction=0.0)
    assert_allclose(ours, error(ivkit.wid_2sls(model, kernel="dirac")))


@pytest.mark.parametrize("first_stage", [1.0, np.linspace(0, 3, 9)])
def test_the_sampler_has_the_law_of_full_data(first_stage):
    rng, reps, weight = np.random.default_rng(0), 2500, shortcuts.kernel("bmk", 9)
    models = [designs.section6(rng, 6, 9, first_stage=first_stage) for _ in range(reps)]
    parts = zip(*(designs.statistics_of(model)[1:] for model in models), strict=True)
    full = designs.Statistics(6, *map(np.concatenate, parts))
    fast = designs.draw_statistics(rng, 20 * reps, 6, 9, first_stage=first_stage, diagonal=True)

    def features(s):
        errors = [shortcuts.wid_errors(weight, s.zx, s.zu), shortcuts.corrected_errors(s)]
        return [*errors, s.xx, s.xu, s.uu, s.zx[:, -1], s.zu.sum(axis=1), s.squares[:, 0]]

    for ours, reference in zip(features(fast), features(full), strict=True):
        assert ks_2samp(ours, reference).pvalue > 1e-3


def test_few_orders_give_the_variance_of_many():
    rng, weight = np.random.default_rng(0), shortcuts.kernel("bmk", 100)
    _, zx, zu, *_ = designs.draw_statistics(rng, 2000, 100)
    errors = 10 * shortcuts.permuted_errors([weight], zx, zu, 100, rng)[0]
    many = errors.mean(axis=1).var(ddof=1)
    assert shortcuts.variance_of_average(errors[:, :2], 100).value == pytest.approx(many, abs=0.05)
    assert errors[:, :2].mean(axis=1).var(ddof=1) > many + 0.06


def test_limits_by_the_delta_method_agree_with_simulation():
    values, covariance = limits.design_limits()
    s = designs.draw_statistics(np.random.default_rng(0), 6000, 400)
    draws = {"F": s.zx.mean(axis=1), "FG": (s.zx * s.zu).mean(axis=1), "xu": s.xu}
    draws = pd.DataFrame(draws | {"FF": (s.zx**2).mean(axis=1)})
    assert_allclose(draws.mean(), values[draws.columns], atol=0.02)
    assert_allclose(400 * draws.cov(), covariance.loc[draws.columns, draws.columns], 0.08, 0.1)
    assert covariance.loc["dirac", "dirac"] == pytest.approx(41 / 81)
    assert limits.limit(np.minimum)[:2] == pytest.approx((1 / 3, 2 / 15))


def test_inferred_weights_are_what_they_say():
    u = np.arange(1, 6) / 5
    assert_allclose(as_printed.RankOne(5).times(np.eye(5)), np.outer(u, 1 - u))
    assert_allclose(as_printed.open_bridge(5)(u, u), u * 5 / 6 * (1 - u * 5 / 6))


@pytest.fixture(scope="module")
def made_up_census(tmp_path_factory):
    """Random numbers in the documented layout of NEW7080.dta."""
    rng, n = np.random.default_rng(0), 6000
    raw = pd.DataFrame({f"v{j}": rng.integers(2, size=n) for j in range(1, 28)})
    raw["v27"] = rng.choice([*range(1920, 1930), *range(30, 50)], n)
    raw["v18"] = rng.integers(1, 5, n)
    raw[census.REGIONS] = np.eye(9, dtype=int)[rng.integers(9, size=n), :8]
    ability = rng.standard_normal(n)
    raw["v4"] = 12 + 0.4 * raw["v18"] + ability + rng.standard_normal(n)
    raw["v9"] = 0.1 * raw["v4"] + 0.3 * ability + 0.3 * rng.standard_normal(n)
    path = tmp_path_factory.mktemp("census") / "NEW7080.dta"
    raw.to_stata(path, write_index=False)
    return path, raw


def test_the_1940s_reader(made_up_census, tmp_path):
    path, raw = made_up_census
    frame = census.read_1940s(path)
    assert sorted(set(frame["yob"])) == list(range(1940, 1950))
    assert_allclose(frame["lwage"], raw.loc[raw["v27"].between(40, 49), "v9"])
    model = census.returns_model(frame, extended=True)
    assert ivkit.wid_2sls(model, **AS_IN_PAPER).details["moments"] == 51
    raw.drop(columns="v9").to_stata(tmp_path / "other.dta")
    with pytest.raises(ivkit.IVError, match="lacks the columns 'v9'"):
        census.read_1940s(tmp_path / "other.dta")
    with pytest.raises(ivkit.IVError, match="Cannot read"):
        census.read_1940s(tmp_path / "absent.dta")


def test_the_normal_bootstrap_agrees_with_real_resampling(made_up_census):
    model = census.returns_model(census.read_1940s(made_up_census[0]))
    rng = np.random.default_rng(0)
    z = np.column_stack([np.ones(model.nobs), model.exog, model.instruments])
    both = np.column_stack([model.y, model.endog])
    fitted = z @ np.linalg.lstsq(z, both)[0]

    def resample(rng):
        star = fitted + (both - fitted)[rng.integers(model.nobs, size=model.nobs)]
        return ivkit.Model(star[:, 0], star[:, 1], model.instruments, model.exog)

    estimators = {"ols": ivkit.ols, "2sls": ivkit.tsls, "liml": ivkit.liml}
    estimators["wid_bc_2sls"] = as_printed.census_corrected
    real = ivkit.simulate(resample, estimators, 250, 0, jobs=1).wide()
    for name, draws in census.residual_bootstrap(model, 4000, rng).items():
        for statistic in (montecarlo.mean, montecarlo.variance):
            reference = statistic(real[name])
            assert abs(statistic(draws).value - reference.value) < 3.5 * reference.se


def test_table_3_on_the_1920s_cohort(need):
    model = census.returns_model(need(ivkit.data.angrist_krueger, "1920s"))
    assert ivkit.pwid_2sls(model, **AS_IN_PAPER).params["educ"] == pytest.approx(0.073, abs=0.0015)
    assert as_printed.census_corrected(model).params["educ"] == pytest.approx(0.076, abs=0.0005)


@pytest.mark.parametrize(("size", "s2"), [(5, 0.1), (100, 0.001), (700, 0.1), (700, 0.001)])
def test_the_low_rank_weight_equals_the_kernel(size, s2):
    u = np.arange(1, size + 1) / size
    dense = limits.surface("sek", s2)(u[:, None], u)
    ours = shortcuts.LowRank(shortcuts.kernel("sek", size, s2)).times(np.eye(size))
    assert_allclose(ours, dense, atol=1e-9 * dense.max())


def test_the_stated_formula_and_its_bootstrap_agree_with_the_estimator(made_up_census):
    model = census.returns_model(census.read_1940s(made_up_census[0]))
    z = np.column_stack([np.ones(model.nobs), model.exog, model.instruments])
    both = np.column_stack([model.y, model.endog])
    fitted = z @ np.linalg.lstsq(z, both)[0]

    def refit(star):
        sample = ivkit.Model(star[:, 0], star[:, 1], model.instruments, model.exog)
        return ivkit.wid_bc_2sls(sample, **AS_IN_PAPER).params.iloc[-1]

    rng = np.random.default_rng(0)
    estimate, draws = census.stated_corrected(model, 4000, rng)
    assert estimate == pytest.approx(refit(both))
    real = [refit(fitted + rng.choice(both - fitted, model.nobs)) for _ in range(100)]
    for statistic in (montecarlo.mean, montecarlo.variance):
        assert abs(statistic(draws).value - statistic(real).value) < 3.5 * statistic(real).se


def test_cell_statistics_give_the_estimates_of_the_rows(made_up_census):
    rows = census.read_1940s(made_up_census[0])
    groups = rows.groupby(["yob", "qob"])[["educ", "lwage"]]
    cells = groups.mean().add_suffix("_mean").assign(n=groups.size()).reset_index()
    deviations = (rows[["educ", "lwage"]] - groups.transform("mean")).to_numpy()
    artificial = census_cells.artificial_rows(cells, deviations.T @ deviations)
    real, ours = (census.study(census.returns_model(f), 20, 20, 0) for f in (rows, artificial))
    assert ours.estimates == pytest.approx(real.estimates, rel=1e-9)
    assert ours.stated_corrected == pytest.approx(real.stated_corrected, rel=1e-7)
    assert_allclose(ours.orders["bbk"], real.orders["bbk"], rtol=1e-7)


def test_the_1940s_cells_agree_with_each_other():
    cells = census_cells.cells_1940s()
    assert (len(cells), cells["n"].sum()) == (40, 486_926)
    within = (cells["n"] - 1) @ cells["educ_sd"] ** 2
    assert within == pytest.approx(census_cells.WITHIN_1940S[0, 0], rel=1e-7)


@pytest.mark.parametrize("name", ["bmk", "bbk"])
def test_a_kernel_gets_the_same_orders_alone_and_in_company(name):
    _, zx, zu, *_ = designs.draw_statistics(np.random.default_rng(0), 7, 30)
    alone, together = (
        shortcuts.permuted_errors(
            [shortcuts.kernel(name, 30)] * k, zx, zu, 3, np.random.default_rng(1)
        )
        for k in (1, 2)
    )
    assert_allclose(alone[0], together[0])
