"""What `analyze` advises on applied designs. ``guide/your_design`` measures how well it covers."""

import numpy as np
import pandas as pd
import pytest

import ivkit
from ivkit import designs
from ivkit.analysis.recommended import recommend

pytestmark = pytest.mark.filterwarnings("ignore::ivkit.IVWarning")


def advice(design, seed=0, **options):
    model = design(np.random.default_rng(seed))
    found = ivkit.analyze(model, **{"cov": design.cov} | options)
    return found, " ".join(found.advice())


@pytest.mark.parametrize(
    ("design", "lead", "test", "caution", "words"),
    [
        (designs.courts(courts=4), "ujive", "ujive_score", None, "or some are invalid"),
        (designs.sites(sites=3), "ujive", "ujive_score", None, "instruments disagree"),
        (designs.persistent(), "tsls", "clr", "", "chosen from the data"),
        (designs.unequal_clusters(strength=3), "tsls", "anderson_rubin", "clusters", "bootstrap"),
        (designs.leverage(strength=8), "tsls", "anderson_rubin", "rows", "Do not use"),
        (designs.weak_binary(), "tsls", "anderson_rubin", "weak", "Do not use"),
        (designs.curved_control(), "tsls", "anderson_rubin", None, "Do not rely on wciv"),
        (designs.curved_first_stage(n=800), "hybrid", "hybrid_ar", None, "stage is curved"),
        (designs.many_instruments(strength=200), "hful", "ujive_score", None, "narrower"),
        (designs.many_instruments(strength=5), "hful", "jackknife_ar", "too weak", "many"),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_the_advice_suits_the_design(design, lead, test, caution, words):
    found, text = advice(design)
    assert (found.lead.name, found.test.name) == (lead, test) and words in text
    assert found.caution is None if caution is None else caution in found.caution

    alone = recommend(found.model, cov=design.cov)
    assert (alone.estimator.name, alone.estimator.caution) == (lead, found.caution)
    assert alone.test.confidence_set() == found.diagnostics[test].confidence_set()
    assert alone.estimator.fit.std_errors.equals(found.fits[lead].std_errors)


@pytest.mark.parametrize("cov", ["unadjusted", "hac", "two-way"])
def test_instruments_that_disagree_get_a_set_for_their_average_under_any_covariance(cov):
    rng, covered = np.random.default_rng(0), []
    two_way = {"clusters": np.c_[np.arange(600) // 15, np.arange(600) % 50]}
    for _ in range(20):
        z, (v, e) = rng.standard_normal((600, 2)), rng.standard_normal((2, 600))
        x, y = z.sum(axis=1) + v, 2 * z[:, 0] + v + e  # the effects are 2 and 0
        if cov == "two-way":
            found = recommend(ivkit.Model(y, x, z, **two_way))
        else:
            found = recommend(ivkit.Model(y, x, z), cov=cov)
        assert found.test.name == "ujive_score" and found.test.pvalue(1.5) < 0.05
        assert "one effect for all" in found.estimator.caution
        covered.append(found.test.pvalue(1) > 0.05)
    assert sum(covered) >= 17


def test_judges_get_the_same_advice_however_they_are_written():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"judge": np.arange(400) % 8, "v": rng.standard_normal(400)})
    data["x"] = data.judge / 4 + data.v
    data["y"] = data.x + data.v + rng.standard_normal(400)
    for kind in (int, bool):
        columns = pd.get_dummies(data.judge, prefix="j", drop_first=True, dtype=kind)
        found = [
            ivkit.analyze(ivkit.Model.from_formula(f"y ~ [x ~ {z}]", data.join(columns)), "ujive")
            for z in ("C(judge)", "C(judge, Sum)", " + ".join(columns))
        ]
        assert found[0].advice() == found[1].advice() == found[2].advice()
        assert found[0].test.name == "ujive_score"


def test_lags_come_from_the_data_only_when_the_scores_persist_and_none_are_given():
    design = designs.persistent(n=300)
    found, _ = advice(design)
    usual = ivkit.tsls(found.model, cov="hac").lags
    assert found.fits["tsls"].lags == found.to_dict()["recommended"]["lags"] > 2 * usual
    found, text = advice(design, lags=2)
    assert found.fits["tsls"].lags == 2 and "call for" in text
    assert "Use cov='hac'" in advice(design, cov="robust")[1]
    found, text = advice(designs.persistent(n=300, root=0))
    assert (found.fits["tsls"].lags, found.caution) == (usual, None) and "persistent" not in text


def test_a_linear_model_is_seldom_called_curved():
    rng, alarms = np.random.default_rng(0), []
    for _ in range(60):
        z, w = rng.standard_normal((2, 300, 2))
        v, e = rng.standard_normal((2, 300)) * np.abs(z[:, 0])
        findings = recommend(ivkit.Model(v + e, 0.05 * z[:, 0] + w[:, 0] + v, z, w)).findings
        alarms.append([bool(findings.curved), bool(findings.curved_controls)])
    assert (np.sum(alarms, axis=0) <= [0, 2]).all()


def test_a_curved_control_is_not_taken_for_a_curved_first_stage():
    w, noise, v, e = np.random.default_rng(0).standard_normal((4, 1000))
    findings = recommend(ivkit.Model(w**2 + v + e, w**2 + v, w + 0.5 * noise, w)).findings
    assert findings.curved_controls and not findings.curved


def test_curvature_is_not_used_where_a_curved_control_could_stand_for_it():
    w, noise, v, e = np.random.default_rng(0).standard_normal((4, 1000))
    for z, test in ((noise, "hybrid_ar"), (w + noise, "anderson_rubin")):
        x = z**2 + v
        found = ivkit.analyze(ivkit.Model(x + w**2 + v + e, x, z, w), "tsls")
        assert found.test.name == test and "first stage is curved" in " ".join(found.advice())


def test_an_effect_that_lies_across_a_few_clusters_is_pointed_out():
    z, v, e = np.random.default_rng(0).standard_normal((3, 900))
    shift = np.arange(900) // 5
    for effect, across in ((shift // 3, True), (shift, False), (shift % 4, False)):
        model = ivkit.Model(v + e, z + v, z, clusters=shift, absorb=effect)
        found = ivkit.analyze(model, "tsls")
        assert bool(found.caution) == ("Cluster on that effect" in found.advice()[-1]) == across


def test_one_instrument_takes_one_screen_and_keeps_its_json():
    formula = "lwage ~ exper + expersq + black + smsa + south + [educ ~ nearc4]"
    found = ivkit.analyze(ivkit.Model.from_formula(formula, ivkit.data.card()))
    lines = repr(found).splitlines()
    assert len(lines) <= 24 and lines[0].startswith("Lead with tsls")
    assert ["ols", "tsls"] in [line.split() for line in lines]
    assert "tsls is also the estimate of liml" in repr(found)
    assert {"liml", "model_average", "wid_2sls"} < set(found.to_dict()["fits"])
    assert "kappa" in "".join(found.sections(everything=True))
