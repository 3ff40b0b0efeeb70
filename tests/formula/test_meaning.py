"""A formula, or the remedy for one, gives the model that its author meant."""

import re

import numpy as np
import pandas as pd
import pytest

import ivkit
from ivkit import IVError, IVWarning, Model


def panel():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(300, 4)), columns=["w", "z", "v", "e"])
    data["id"], data["t"] = np.divmod(np.arange(300), 5)
    data = data.assign(treated=data.id % 2, state=data.id // 10, x=data.z + data.v)
    data["y"] = data.x + data.e + 2 * data.treated * (data.t >= 2)
    data["offer"] = rng.normal(size=60)[data.id]
    data["dose"] = data.offer + data.treated
    for t in range(5):
        for name in ("treated", "offer", "dose"):
            data[f"{name}{t}"] = data[name] * (data.t == t)
    return data


DATA = panel()
PERIOD = "C(t, Treatment(1))"


def fit(formula, **options):
    return ivkit.tsls(Model.from_formula(formula, DATA, **options), small=True)


def by_hand(name):
    return " + ".join(f"{name}{t}" for t in (0, 2, 3, 4))


@pytest.mark.parametrize(
    "controls",
    [
        f"{PERIOD}:treated | id + t",
        f"treated:{PERIOD} | id + t",
        f"{PERIOD}:C(treated) | id + t",
        f"{PERIOD}:I(treated > 0) + C(t) | id",
        "C(t, contr.treatment(base=1)):treated | t + id",
        "C(t, levels=[1, 0, 2, 3, 4]):treated | id + t",
        f"C(id) + C(t) + {PERIOD}:treated",
        f"{PERIOD}:treated + C(t) + C(id)",
    ],
)
def test_an_event_study_keeps_its_reference_period(controls):
    found = fit(f"y ~ {controls} | x ~ z").table().filter(like="treated", axis=0)
    right = fit(f"y ~ {by_hand('treated')} | id + t | x ~ z").table()[:4]
    np.testing.assert_allclose(found, right, atol=1e-9)


def test_an_instrumented_event_study_keeps_its_reference_period():
    found = fit(f"y ~ 1 | id + t | {PERIOD}:dose ~ {PERIOD}:offer")
    right = fit(f"y ~ 1 | id + t | {by_hand('dose')} ~ {by_hand('offer')}")
    np.testing.assert_allclose(found.table(), right.table(), atol=1e-9)


def test_a_second_reference_that_staggered_events_need_is_said():
    data = DATA.assign(since=DATA.t - 1 - DATA.id % 3)
    with pytest.warns(IVWarning, match=r"One reference.*\[T.3\]' is left out too"):
        Model.from_formula("y ~ C(since, Treatment(-1)) | id + t | x ~ z", data)


def test_a_reference_that_nothing_needs_is_said_to_be_unused():
    with pytest.warns(IVWarning, match="none is the reference.*add the term treated"):
        assert len(fit(f"y ~ {PERIOD}:treated | t | x ~ z").params) == 6
    found = fit(f"y ~ {PERIOD}:treated + treated | t | x ~ z").params
    right = fit(f"y ~ {by_hand('treated')} + treated | t | x ~ z").params
    np.testing.assert_allclose(found, right)


@pytest.mark.parametrize("formula", ["y ~ (w + e)^2 | t | x ~ z", "y ~ 1 | x ~ (w + z)^3"])
def test_a_power_of_a_sum_among_bars_is_pointed_out(formula):
    with pytest.warns(IVWarning, match=r"fixest.*I\(\(w \+ [ez]\)\*\*[23]\)"):
        crossed = fit(formula)
    np.testing.assert_allclose(crossed.params, fit(formula.replace("^", "**")).params)


@pytest.mark.parametrize(
    ("absorb", "remedy"),
    [
        ("state#c.t", "Put C(state):t among the controls."),
        ("c.t#i.state", "Put C(state):t among the controls."),
        ("id + state##c.t", "Put C(state):t among the controls, and absorb 'state'."),
        ("state#c.t#c.t", "Put C(state):I(t * t) among"),
        ("state#c.(t w)", "Put C(state):t + C(state):w among"),
        ("state[t, w]", "Put C(state):t + C(state):w among the controls, and absorb 'state'."),
        ("state^treated[[t]]", "Put C(state):C(treated):t among the controls."),
    ],
)
def test_slopes_are_spelt_out_as_controls(absorb, remedy):
    with pytest.raises(IVError, match="Slopes.*" + re.escape(remedy)):
        fit("y ~ [x ~ z]", absorb=absorb)


@pytest.mark.parametrize(
    ("term", "meant"),
    [
        ("state#t", "C(state):C(t)"),
        ("i.state#c.t", "C(state):t"),
        ("ib1.t##c.w", "C(t, Treatment(1))*w"),
        ("c.w#c.w", "I(w**2)"),
        ("c.w##c.w", "w + I(w**2)"),
        ("1.treated#c.w", "I(treated == 1):w"),
        ("ib2.t", "C(t, Treatment(2))"),
        ("D2.w", "diff(diff(w))"),
        ("L2D.w", "lag(diff(w), 2)"),
        ("i(t, treated, ref=2)", "C(x, Treatment(2)):w"),
    ],
)
def test_terms_of_other_programs_are_translated(term, meant):
    with pytest.raises(IVError, match=re.escape(f" {meant}.")):
        fit(f"y ~ {term} + [x ~ z]")


@pytest.mark.parametrize(
    ("cov", "remedy"),
    [
        ("HC0", "cov='robust'."),
        ("HC1", "cov='robust' and small=True"),
        ("hc3", "no such correction"),
        ("CRV1", "cov='clustered' and small=True"),
        ("nonrobust", "cov='unadjusted'"),
        ("unclustered", "cov='robust'"),
        ("Driscoll-Kraay", "time="),
        ("conley", "not available"),
    ],
)
def test_covariances_of_other_programs_are_not_taken_for_slips(cov, remedy):
    with pytest.raises(IVError, match=re.escape(remedy)) as caught:
        ivkit.tsls(Model.from_formula("y ~ [x ~ z]", DATA), cov=cov)
    assert "Did you mean" not in str(caught.value)


@pytest.mark.parametrize(
    ("terms", "options", "remedy"),
    [
        ("w", {"absorb": "i.g i.h"}, "absorb=['g', 'h']"),
        ("w", {"clusters": "g,h"}, "clusters=['g', 'h']"),
        ("w", {"absorb": "g*h"}, "'g:h'"),
        ("w", {"weights": "1/size"}, "make the column first"),
        ("np.log(size)^2", {}, "I(np.log(size)**2)"),
        ("(w > 0)", {}, "I(x > 0)"),
        ("w1-w2", {}, "list each"),
        ("w + v*", {}, "list each"),
    ],
)
def test_a_list_or_a_calculation_is_not_taken_for_a_slip(terms, options, remedy):
    data = DATA[["y", "x", "z"]].assign(w=0, w1=0, w2=0, v1=0, g=0, h=0, size=1)
    with pytest.raises(IVError, match=re.escape(remedy)) as caught:
        Model.from_formula(f"y ~ {terms} + [x ~ z]", data, **options)
    assert "Did you mean" not in str(caught.value)


def test_what_another_program_would_mean_is_spelt_out():
    rows = np.arange(len(DATA))
    data = DATA[["y", "x", "z"]].assign(a=np.sin(rows), b=np.cos(rows), g=rows % 2, t=rows % 3)
    with pytest.warns(ivkit.IVWarning, match=re.escape("write I((a * b)**2)")):
        Model.from_formula("y ~ (a*b)^2 | g | x ~ z", data)
    with pytest.warns(ivkit.IVWarning, match="no slopes.*'g:t'"):
        Model.from_formula("y ~ [x ~ z]", data, absorb="C(g):t")


def test_a_reference_level_may_be_the_text_of_a_number():
    data = DATA.assign(wave=(np.arange(len(DATA)) % 3).astype(str))
    model = Model.from_formula("y ~ C(wave, Treatment('1'))", data)
    np.testing.assert_array_equal(model.exog, np.c_[data.wave == "0", data.wave == "2"])


def test_2sls_is_not_a_misspelt_b2sls():
    with pytest.raises(IVError, match="least squares is 'tsls'"):
        ivkit.analyze(Model.from_formula("y ~ [x ~ z]", DATA), ["2sls"])
