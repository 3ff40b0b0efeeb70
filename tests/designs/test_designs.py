"""Every design follows the one convention, and knows its truth."""

import numpy as np
import pytest

import ivkit
from ivkit import designs
from ivkit.model.abilities import ABILITIES, ESTIMATORS
from ivkit.papers.cho_phillips.designs import section6
from ivkit.papers.kuersteiner_okui.designs import Design as KuersteinerOkui
from ivkit.papers.velasco_wang.designs import Design as VelascoWang

NAMES = [name for name in designs.__all__ if name != "Design"]
SMALL = {"judges": {"cases": 8}, "courts": {"cases": 6}, "sites": {"people": 30}}
LARGE = {
    "judges": {"judges": 5, "cases": 20_000},
    "courts": {"courts": 3, "judges": 2, "cases": 10_000},
    "sites": {"sites": 3, "people": 30_000},
    "few_clusters": {"clusters": 600},
    "unequal_clusters": {"clusters": 5000, "strength": 3},
    "weak_binary": {"n": 80_000, "strength": 1},
    "panel": {"units": 2000, "instruments": 3, "strength": 1},
    "many_controls": {"n": 20_000, "controls": 3},
    "many_instruments": {"n": 20_000, "instruments": 3, "strength": 20_000},
    "velasco_wang": {"n": 20_000, "strength": 20_000},
    "kuersteiner_okui": {"n": 20_000, "strength": 0.5},
    "cho_phillips": {"n": 20_000, "instruments": 3, "strength": 100},
}


def rng():
    return np.random.default_rng(1)


@pytest.mark.filterwarnings("ignore::ivkit.IVWarning")
@pytest.mark.parametrize("name", NAMES)
def test_every_linear_estimator_runs(name):
    model = getattr(designs, name)(**SMALL.get(name, {}))(rng())
    for method in ESTIMATORS:
        if ABILITIES[method].effects or not model.sample.effects:
            assert np.isfinite(getattr(ivkit, method)(model, cov="robust").params).all(), method


@pytest.mark.filterwarnings("ignore::ivkit.IVWarning")
@pytest.mark.parametrize("name", NAMES)
def test_a_large_sample_finds_the_truth(name):
    design = getattr(designs, name)(**LARGE.get(name, {"n": 30_000, "strength": 1}))
    model = design(rng())
    if name == "curved_first_stage":
        model = ivkit.Model(model.y, model.endog, model.instruments**2)
    fit = ivkit.tsls(model, cov=design.cov)
    assert fit.std_errors.iloc[-1] < 0.05
    assert abs(fit.params.iloc[-1] - design.truth) < 3.5 * fit.std_errors.iloc[-1]


def test_the_papers_designs_draw_the_papers_samples():
    pairs = [
        (designs.velasco_wang("M2", heteroskedasticity=1), VelascoWang("M2", phi=1)(rng()).model),
        (designs.kuersteiner_okui("c", rho=0.9), KuersteinerOkui("c", 0.9, 100, 20, 0.1)(rng())),
        (designs.cho_phillips(instruments=100), section6(rng(), 100)),
    ]
    for design, theirs in pairs:
        ours = design(rng())
        assert ours.intercept
        for role in ("y", "endog", "instruments"):
            np.testing.assert_array_equal(getattr(ours, role), getattr(theirs, role))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: designs.leverage(rho=2), "correlation"),
        (lambda: designs.persistent(root=1), "strictly between"),
        (lambda: designs.panel(units=2.5), "units must be a whole number"),
        (lambda: designs.kuersteiner_okui(strength=10), "R-squared"),
        (lambda: designs.velasco_wang("M4", heteroskedasticity=1), "of its own"),
        (lambda: designs.courts(rng()), r"courts\(\)\(rng\)"),
        (lambda: designs.courts()(1), "default_rng"),
    ],
)
def test_bad_parameters_are_refused(call, words):
    with pytest.raises(ivkit.IVError, match=words):
        call()
