"""The shortcuts of the Kuersteiner-Okui notebooks, tied to `model_average` and to full samples."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import ks_2samp

import ivkit
from ivkit.papers import KEYS, published
from ivkit.papers.kuersteiner_okui import applications, as_printed, expansions, theory
from ivkit.papers.kuersteiner_okui.designs import DESIGNS, Design
from ivkit.papers.kuersteiner_okui.study import SETS, Sample, Study


def reduced(model):
    """The last two columns of R in [Z, x, y] = QR, with a positive diagonal."""
    factor = np.linalg.qr(np.c_[model.instruments, model.endog, model.y], mode="r")
    return (factor * np.sign(factor.diagonal())[:, None])[:, -2:]


@pytest.mark.parametrize("design", DESIGNS[::7], ids=str)
def test_the_study_fits_what_users_fit(design):
    model = design(np.random.default_rng(1))
    sample = Sample(reduced(model), model.nobs)
    for family, sets in SETS.items():
        for weight_set, readings in zip(sets, sample.readings(family), strict=True):
            fit = ivkit.model_average(model, estimator=family, weight_set=weight_set)
            expected = fit.params.iloc[0], fit.details["kw_plus"], fit.details["kw_minus"]
            assert_allclose(sample.fit(family, weight_set), expected, rtol=1e-6, atol=1e-9)
            shipped = int(family == "b2sls" or weight_set in ("All", "DN"))
            assert_allclose(readings[shipped], expected, rtol=1e-6, atol=1e-9)


def test_drawn_coordinates_have_the_law_of_reduced_samples():
    design, rng = Design("b", 0.7, 9, 4, 0.8), np.random.default_rng(1)
    drawn = np.array([design.coordinates(rng) for _ in range(1500)])
    full = np.array([reduced(design(rng)) for _ in range(1500)])

    def features(r):
        return np.c_[r.reshape(len(r), -1), r.prod(axis=2), r[:, 0] * r[:, 1]]

    assert ks_2samp(features(drawn), features(full), method="asymp").pvalue.min() > 1e-4


def test_the_designs_have_their_r_squared():
    assert_allclose([d.pi @ d.pi / (1 + d.pi @ d.pi) for d in DESIGNS], [d.r2 for d in DESIGNS])


def test_the_studies_cover_every_printed_cell_once():
    cells = [cell for family in SETS for cell in Study.run(family, 1, seed=1).cells()]
    keys = sorted(tuple(str(cell[key]) for key in KEYS) for cell in cells)
    assert keys == sorted(published("kuersteiner_okui").index)
    assert all(np.isfinite(cell["ours"].value) for cell in cells)


def test_a_stated_value_has_its_own_error_and_a_choice_is_named():
    study, design = Study.run("fuller", 8, seed=1), DESIGNS[0]
    cells = {
        (c["estimator"], c["statistic"]): c for c in study.cells() if c["design"] == str(design)
    }
    assert cells["Fuller-P", "median_bias"]["stated"] == pytest.approx(
        ivkit.montecarlo.median(study.errors(design, stated=True)["Fuller-P"])
    )
    assert cells["Fuller-All", "iqr"]["stated"] is None
    assert cells["Fuller-All", "mad"]["choice"].split("; ") == [
        "Fuller's α = 1, of the two offered",
        "MAD about the true coefficient",
    ]
    assert cells["Fuller-All", "kw_plus"]["choice"] == cells["Fuller-DN", "rmad"]["choice"] == ""


def test_a_slope_is_a_power_whatever_the_sign():
    sizes = np.array([10.0, 300.0, 5000.0])
    assert theory.slope(sizes, -7 * sizes**-0.4) == pytest.approx(-0.4)


def test_descend_against_a_walk_downhill():
    design, rng = Design("a", 0.9, 100, 20, 0.01), np.random.default_rng(1)
    grid = np.tan(np.linspace(-1.57, 1.57, 20_001))
    diverged = 0
    for _ in range(30):
        coordinates = design.coordinates(rng)
        squares = (coordinates[:, 1:] - coordinates[:, :1] * grid) ** 2
        slope = np.sign(np.diff(squares[:20].sum(axis=0) / squares.sum(axis=0)))
        here = np.searchsorted(grid, as_printed.DESCENT_START)
        downhill = slope[here]
        while 0 <= here < len(slope) and slope[here] == downhill:
            here -= int(downhill)
        found = Sample(coordinates, 100).readings("liml")[0, 0, 0]
        if 0 <= here < len(slope):
            assert np.arctan(found) == pytest.approx(np.arctan(grid[here]), abs=1e-3)
        else:
            diverged += 1
            assert found == -downhill * as_printed.RUNAWAY
    assert 0 < diverged < 30


@pytest.mark.parametrize("family", ["tsls", "liml", "fuller"])
def test_a_batch_gives_what_model_average_gives(family):
    design = expansions.Skewed(np.array([3, 8, 20, 40]), np.array([2.0, -1.0, 0.5, 1.0]))
    counts = np.random.default_rng(1).multinomial(design.sizes, expansions.CHANCES, (3, 4))
    weights = np.array([0.3, -0.5, 0.0, 1.2])
    for table, error in zip(counts, design.batch(counts).errors(family, weights), strict=True):
        group, point = (np.repeat(i.ravel(), table.ravel()) for i in np.indices(table.shape))
        x = design.levels[group] + design.u_points[point]
        z = np.c_[np.ones(len(x)), np.eye(4)[group, :-1]]
        model = ivkit.Model(expansions.E_POINTS[point], x, z, intercept=False)
        fit = ivkit.model_average(model, estimator=family, weight_set=weights)
        assert error == pytest.approx(fit.params.iloc[0])


def test_normal_batches_have_the_moments_of_their_samples():
    design = expansions.Normal(np.array([9.0, 4.0]), c=0.6, nobs=7, sd=2.0)
    for batch in design.draw(np.random.default_rng(1), 40_000):
        assert_allclose(batch.totals.mean(axis=1), [13 + 7, 7 * 1.2, 7 * 4], rtol=0.03)
        assert_allclose(batch.totals[1].var(), 4 * 13 + 7 * (4 + 1.2**2), rtol=0.05)
        assert_allclose((batch.x**2).mean(axis=1), [10, 5], rtol=0.03)


def test_the_gain_over_nagar_against_the_criterion_of_his_weights():
    nobs = 40
    unexplained = 500 / np.arange(1.0, nobs) ** 2
    criterion = theory.population("7.5", theory.strengths_of(np.append(unexplained, 0)), 0.5)
    nagar = min(
        criterion(theory.weights_on(nobs, {k: nobs / (nobs - k), nobs: -k / (nobs - k)}))
        for k in range(1, nobs)
    )
    expected = criterion(criterion.minimise("B")) / nagar
    assert theory.gain_over_nagar(unexplained, 0.5) == pytest.approx(expected)


def test_angrist_and_kruegers_own_estimate(need):
    model = applications.quarter_of_birth(need(ivkit.data.angrist_krueger))
    fit = ivkit.model_average(model, estimator="tsls", weight_set="All", cov="unadjusted")
    assert (fit.params["educ"].round(4), fit.std_errors["educ"].round(4)) == (0.0891, 0.0161)


def test_cards_instruments_start_with_the_main_effects():
    card = ivkit.data.card()
    model = applications.college_proximity(card)
    assert model.instrument_names[:3] == ["nearc4", "nearc2", "nearc4:black"]
    assert_allclose(model.instruments[:, -1], card["nearc2"] * card["reg669"])
