"""The wild bootstrap of a t ratio, against boottest, against refits, and by simulation."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import ivkit
from ivkit import Model, wild_bootstrap

FORMULA = "y ~ w + [x ~ z1 + z2]"


def frame(rows=240, clusters=6):
    rng = np.random.default_rng(3)
    data = pd.DataFrame(rng.standard_normal((rows, 5)), columns=["w", "z1", "z2", "v", "e"])
    data["x"] = data.z1 + data.z2 / 2 + data.w + data.v
    data["y"] = data.x / 10 + data.v + data.e * (1 + data.z1.abs())
    g = rng.integers(clusters, size=rows)
    labels = {"g": g, "inner": 2 * g + rng.integers(2, size=rows), "t": rng.integers(3, size=rows)}
    return data.assign(**labels, p=rng.integers(1, 4, rows))


def test_it_matches_boottest(need):
    """WildBootTests.jl's log has z = 2.6040, p = .0444 and the set [.1188, 2.21]."""
    formula = "wage ~ ttl_exp + collgrad + [tenure ~ union]"
    test = wild_bootstrap(Model.from_formula(formula, need(ivkit.data.nlsw88), clusters="industry"))
    assert (test.draws, round(test.statistic(), 4), round(test.pvalue(), 4)) == (
        4096,
        2.604,
        0.0444,
    )
    # The p-value is a staircase, and the published ends lie on the two steps next to 0.05.
    for end in (0.1188, 2.21):
        assert abs(test.pvalue(end) - 0.05) < 2 / 4096
    ((low, high),) = test.confidence_set().intervals
    assert low == pytest.approx(0.1188, abs=0.005)
    assert test.pvalue(high) >= 0.05 > test.pvalue(high + 1e-6)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (ivkit.tsls, {}),
        (ivkit.liml, {"clusters": "g"}),
        (partial(ivkit.fuller, c=4), {"clusters": "g", "absorb": ["inner", "t"], "weights": "p"}),
        (ivkit.b2sls, {"clusters": "g", "weights": "p", "weight_type": "frequency"}),
        (partial(ivkit.kclass, kappa=0.9, small=True), {"absorb": "t", "weights": "p"}),
    ],
)
def test_the_formula_for_all_draws_equals_refitting(method, options):
    model = Model.from_formula(FORMULA, frame(), **options)
    fast = wild_bootstrap(model, method, draws=64)
    slow = wild_bootstrap(model, lambda sample, cov: method(sample, cov=cov), draws=64)
    for beta in (0.0, 0.25):
        assert 0 < fast.pvalue(beta) == slow.pvalue(beta)


def test_the_coefficient_is_found_by_its_name():
    def reordered(model, cov):
        return ivkit.tsls(model, cov=cov).estimate(["x", "w"])

    model = Model.from_formula(FORMULA, frame(), clusters="g")
    assert wild_bootstrap(model, reordered).pvalue(0.2) == wild_bootstrap(model).pvalue(0.2)


def test_the_set_holds_the_values_that_are_not_rejected():
    test = wild_bootstrap(Model.from_formula(FORMULA, frame(clusters=9), clusters="g"))
    found = test.confidence_set(0.9)
    for beta in test.estimate + test.std_error * np.linspace(-4, 4, 33):
        assert (beta in found) == (test.pvalue(beta) >= 0.1)


def test_irrelevant_instruments_give_an_unbounded_set():
    model = Model.from_formula("y ~ w + [x ~ noise]", frame().assign(noise=np.arange(240) % 2))
    assert not wild_bootstrap(model, draws=199).confidence_set().bounded


def test_neither_the_order_of_rows_nor_units_matter():
    data = frame(clusters=30)
    other = data.sample(frac=1, random_state=0).assign(g=lambda d: -d.g, y=lambda d: 1e4 * d.y)
    first, second = (
        wild_bootstrap(Model.from_formula(FORMULA, d, clusters="g"), draws=499)
        for d in (data, other)
    )
    assert first.pvalue(0.2) == second.pvalue(2000)


def test_it_covers_with_few_clusters_where_the_sandwich_does_not():
    methods = {"tsls": "tsls", "wild": partial(wild_bootstrap, draws=199)}
    coverage = (
        ivkit.race(ivkit.designs.few_clusters(), methods, reps=200, jobs=1).summary().coverage
    )
    assert coverage["tsls"] < 0.87 and 0.9 < coverage["wild"] < 0.99


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        ({}, {"cov": "hac"}, "not valid for wild_bootstrap"),
        ({"clusters": ["g", "t"]}, {}, "two-way"),
        ({"weights": "p", "weight_type": "frequency"}, {}, "Repeat the rows"),
        ({}, {"method": "hful"}, "must be a function"),
        ({}, {"method": lambda model: 1.0}, "needs a standard error"),
        ({}, {"method": ivkit.reduced_form}, "tests the coefficient of 'x'"),
        ({}, {"method": lambda model: ivkit.tsls(model).estimate("2 * x")}, r"only '2 \* x'"),
        ({}, {"draws": 3}, "at least 19"),
    ],
)
def test_what_it_cannot_do_is_refused(model, options, words):
    with pytest.raises(ivkit.IVError, match=words):
        wild_bootstrap(Model.from_formula(FORMULA, frame(), **model), **options)
