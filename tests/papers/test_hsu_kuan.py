"""The batched shortcuts of the Hsu-Kuan notebooks give what the public estimators give."""

import numpy as np
import pytest
from numpy.polynomial import Polynomial
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

import ivkit
from ivkit import montecarlo
from ivkit.estimators.conditional.fourier_basis import quadrature_instruments
from ivkit.papers import published
from ivkit.papers.hsu_kuan import as_printed, designs, objectives, tables, theory
from ivkit.papers.hsu_kuan.designs import THETA, Sample

STARTS = [-6, -1, 3]


def draw(design, size=3, nobs=100):
    batch = design(np.random.default_rng(0), (size, nobs))
    return batch, [Sample(*parts) for parts in zip(*batch, strict=True)]


@pytest.mark.parametrize(
    ("design", "basis", "options"),
    [
        (designs.endogenous, theory.basis(5), {}),
        (designs.noisy, theory.basis(np.inf), {"order": np.inf}),
        (designs.endogenous, theory.basis(3, expit), {"order": 3, "generator": expit}),
        (designs.multivariate, theory.product_basis(5), {}),
    ],
)
def test_batched_fourier(design, basis, options):
    batch, samples = draw(design)
    batched = theory.fit(batch, basis(batch.x))
    fits = [ivkit.fourier(s.residual, s.x, STARTS, standardize=False, **options) for s in samples]
    assert_allclose(batched.error + THETA, [fit.params["theta"] for fit in fits], rtol=1e-6)
    assert_allclose(batched.std_error, [fit.std_errors["theta"] for fit in fits], rtol=1e-5)


def test_batched_dominguez_lobato_and_efficient_step():
    batch, samples = draw(designs.endogenous)
    dl = objectives.global_minimum(objectives.dominguez_lobato(batch))
    columns = theory.basis(5)(batch.x)
    second = theory.second_step(batch, columns, theory.fit(batch, columns).error + THETA)
    for s, expected, error, statistic, rank in zip(samples, dl, *second, strict=True):
        assert_allclose(ivkit.dominguez_lobato(s.residual, s.x, STARTS).params, expected, 1e-6)
        fit = ivkit.fourier(s.residual, s.x, STARTS, standardize=False, efficient=True)
        assert_allclose(fit.params, error + THETA, rtol=1e-6)
        assert_allclose(fit.details["j_test"].statistic, statistic, rtol=1e-5)
        assert fit.details["rank"] == rank


def test_polynomials_are_the_printed_objectives():
    _, (s, *_) = draw(designs.exogenous)
    h = s.residual(0.7)
    assert_allclose(Polynomial(objectives.nls(s))(0.7), np.mean(h**2))
    assert_allclose(Polynomial(objectives.opiv(s))(0.7), np.mean(h * (1.4 * s.x + s.x**2)) ** 2)


def test_exact_minimum_beats_a_grid_and_the_search_ends_at_a_minimum():
    quartics = objectives.nls(draw(designs.noisy, size=200, nobs=20)[0])
    grid = objectives.lowest(quartics, np.tile(np.linspace(-5, 5, 2001), (200, 1)))
    assert_allclose(objectives.global_minimum(quartics), grid, atol=0.005)
    ends = as_printed.bfgs(quartics, np.linspace(-3, 3, 200))
    assert_allclose(ends, objectives.downhill(quartics, ends), atol=1e-3)
    assert 0 < np.mean(np.abs(ends - grid) > 0.1) < 1


def test_complex_and_real_instruments_have_one_kernel():
    x = np.array([[0.2, 0.9], [0.7, 0.4]])
    real = quadrature_instruments(x, 2, expit)
    first, second = (theory.phi_of(expit, point, 2) for point in x)
    assert_allclose(real[0] @ real[1], np.vdot(first, second))


def test_tables_extend_one_sequence_and_orders_nest():
    def run(reps):
        return tables.run(designs.endogenous, 50, ["fourier"], reps, 1, orders=[5, 8])[tables.EXACT]

    short, long = run(20), run(300)
    assert_array_equal(short["fourier"], long["fourier"][:20])
    assert_allclose(long["K=5"], long["fourier"], atol=1e-10)


def test_monte_carlo_errors_agree_with_the_bootstrap():
    a, noise = np.random.default_rng(0).standard_normal((2, 2000))
    b = 0.9 * a + 0.1 * noise
    change = montecarlo.bootstrap(lambda b, a: 100 * (b.std() / a.std() - 1), b, a, resamples=800)
    assert_allclose(tables.changes(b, a)["se_change_pct"][:2], change[:2], rtol=0.1)
    spread = montecarlo.bootstrap(np.std, a, resamples=800)
    assert_allclose(tables.statistics(a)["se"][:2], spread[:2], rtol=0.1)


def test_a_cell_rests_on_a_choice_only_where_the_starts_matter():
    exact = np.random.default_rng(0).normal(0.01, 0.03, 50)
    lost = np.r_[-4.0, exact[1:]]
    errors = {
        tables.SEARCH: {"sure": exact, "lost": lost, "opiv": lost},
        tables.EXACT: {"sure": exact, "lost": exact},
    }

    def stated(*names):
        return {statistic: value for statistic, _, value in tables.readings(errors, *names)}

    assert set(stated("sure").values()) == {None}
    assert stated("lost")["mse"] == pytest.approx(np.mean(exact**2))
    assert np.isnan(stated("opiv")["mse"])
    after = stated("sure", "lost")
    assert after["mse"] is None and after["mse_change_pct"] == 0
    assert [bool(tables.choice(stated(name)["mse"])) for name in errors[tables.SEARCH]] == [0, 1, 1]


def test_a_search_does_not_depend_on_the_others_in_its_call():
    def run(names):
        return tables.run(designs.exogenous, 30, names, 60, 1)[tables.SEARCH]

    for name, together in run(["nls", "opiv", "dl", "fourier"]).items():
        assert_array_equal(run([name])[name], together)


def test_every_cell_set_aside_has_its_reason():
    for paper in ("hsu_kuan", "kuersteiner_okui"):
        notes = published(paper).query("status == 'noise'")["note"]
        assert len(notes) and notes.str.match("set aside after a pilot run: .").all()
