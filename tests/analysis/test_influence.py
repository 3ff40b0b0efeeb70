"""Leaving clusters out equals fitting the frame without them."""

import re
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

import ivkit
from ivkit import IVError, IVWarning, Model

FORMULA = "y ~ w + [x ~ z1 + z2 + z3]"
K_CLASS = [
    ivkit.ols,
    ivkit.tsls,
    ivkit.liml,
    ivkit.b2sls,
    partial(ivkit.fuller, c=4),
    partial(ivkit.kclass, kappa=0.6),
]


def frame(seed=0, rows=96):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame(rng.normal(size=(rows, 6)), columns=["w", "z1", "z2", "z3", "v", "e"])
    d["unit"], d["year"] = divmod(np.arange(rows), 4)
    d["state"] = np.array(list("FEDCBA"))[np.minimum(d.unit // 3, 5)]
    d["pop"], d["count"] = rng.uniform(0.2, 3, rows), rng.integers(1, 4, rows)
    d["x"], d["x2"] = d.z1 + d.z2 / 2 + d.v, d.z3 + rng.normal(size=rows)
    d["y"] = 5 + d.x + d.w + d.v + d.e
    return d


def quietly(estimator, formula, data, **options):
    with warnings.catch_warnings(action="ignore", category=IVWarning):
        return estimator(Model.from_formula(formula, data, **options))


def assert_equals_refitting(estimator, formula, d, **options):
    fit = quietly(estimator, formula, d, **options)
    found = ivkit.influence(fit)
    units = d[options["clusters"]] if "clusters" in options else d.index
    assert set(found.estimates.index) == set(units)
    for label, row in found.estimates.iloc[:5].iterrows():
        expected = quietly(estimator, formula, d[units != label], **options).params
        known = row.dropna()
        assert "x" in known
        np.testing.assert_allclose(known, expected[known.index], rtol=1e-7, atol=1e-9)
    return found


@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    st.integers(0, 99),
    st.sampled_from(K_CLASS),
    st.sampled_from([FORMULA, "y ~ w + [x + x2 ~ z1 + z2 + z3]"]),
    st.sampled_from([{}, {"clusters": "state"}]),
    st.sampled_from([None, "year", "unit", ["unit", "year"], ["unit", "state:year"]]),
    st.sampled_from([None, "pop"]),
)
def test_the_k_class_equals_refitting(seed, estimator, formula, clusters, absorb, weights):
    options = {"absorb": absorb, "weights": weights, **clusters}
    found = assert_equals_refitting(estimator, formula, frame(seed), **options)
    squares = ((found.estimates - found.fit.params) ** 2).sum(skipna=False)
    np.testing.assert_allclose(found.std_errors**2, squares, equal_nan=False)


@pytest.mark.parametrize("estimator", K_CLASS[1:5])
def test_controls_and_instruments_leave_with_their_cluster(estimator):
    d = frame()
    d["z3[B]"] = d.z3 * (d.state == "B")
    formula = "y ~ w + C(state) + [x ~ z1 + z2 + `z3[B]`]"
    found = assert_equals_refitting(estimator, formula, d, clusters="state").estimates
    assert found.loc["C"].isna().tolist() == [name == "C(state)[T.C]" for name in found]
    assert found.loc["A"].dropna().index.tolist() == ["w", "x"]  # the others are contrasts with A


@pytest.mark.parametrize("estimator", [ivkit.b2sls, ivkit.fuller])
@pytest.mark.parametrize("clusters", [{}, {"clusters": "state"}])
@pytest.mark.parametrize("absorb", ["firm", ["firm", "unit"]])
def test_singletons_count_as_they_do_in_a_fit(estimator, clusters, absorb):
    d = frame()
    d["firm"] = np.r_[100, 101, 102, 102, np.arange(90) % 9, 103, 101]
    assert_equals_refitting(estimator, FORMULA, d, absorb=absorb, **clusters)


def test_the_k_class_is_not_refitted(monkeypatch):
    fit = quietly(ivkit.fuller, FORMULA, frame(), clusters="unit", absorb=["unit", "year"])
    monkeypatch.setattr(Model, "__init__", None)
    assert ivkit.influence(fit).estimates.shape == (24, 2)


@pytest.mark.parametrize(
    "estimator", [partial(ivkit.hful, c=3, cov="clustered"), ivkit.ujive, ivkit.gmm, ivkit.wciv]
)
def test_other_estimators_are_refitted_with_their_options(estimator):
    options = {"clusters": "state", "weights": "pop", "absorb": "year"}
    assert_equals_refitting(estimator, FORMULA, frame(), **options)


@pytest.mark.parametrize("column", ["y", "x", "w"])
def test_a_huge_outlier_costs_no_digits(column):
    d = frame()
    d.loc[2, column] = 1e8
    assert assert_equals_refitting(ivkit.tsls, FORMULA, d).estimates.notna().all(axis=None)


@pytest.mark.parametrize("clusters", [None, "state"])
@pytest.mark.parametrize("estimator", [ivkit.fuller, ivkit.gmm])
def test_frequencies_equal_repeated_rows(estimator, clusters):
    d = frame(rows=20)
    weights = {"weights": "count", "weight_type": "frequency"}
    weighted = ivkit.influence(quietly(estimator, FORMULA, d, clusters=clusters, **weights))
    long = d.loc[d.index.repeat(d["count"])]
    repeated = ivkit.influence(quietly(estimator, FORMULA, long, clusters=clusters))
    np.testing.assert_allclose(weighted.std_errors, repeated.std_errors)
    assert weighted.df == repeated.df


def test_an_instrument_within_one_cluster_leaves_no_error():
    d = frame().assign(local=lambda d: d.z1 * (d.state == "B"))
    with pytest.warns(IVWarning, match="cannot be fitted without state 'B'"):
        found = ivkit.influence(quietly(ivkit.tsls, "y ~ [x ~ local]", d, clusters="state"))
    assert found.estimates.x.isna().sum() == 1 and found.std_errors.isna().all()
    assert "NaN marks" in repr(found)


def test_the_units_can_be_chosen():
    d = frame()
    d.loc[d.state == "F", "y"] = np.nan
    by_state = ivkit.influence(quietly(ivkit.tsls, FORMULA, d, clusters="state")).estimates
    assert list(by_state.index) == list("EDCBA")
    two_way = quietly(ivkit.tsls, FORMULA, d, clusters=["year", "state"])
    for by in ("state", d.state[::-1]):
        pd.testing.assert_frame_equal(ivkit.influence(two_way, by=by).estimates, by_state)
    assert ivkit.influence(two_way, by="rows").estimates.index.equals(d.dropna().index)
    with pytest.raises(IVError, match="by='year' or by='state'"):
        ivkit.influence(two_way)


def test_units_go_by_the_labels_of_the_data():
    d = frame()
    d.loc[0, "state"] = None
    found = ivkit.influence(quietly(ivkit.tsls, FORMULA, d, clusters="state:year"))
    assert len(found.estimates) == d.groupby(["state", "year"]).ngroups
    others = d.dropna().query("not (state == 'B' and year == 2)")
    expected = quietly(ivkit.tsls, FORMULA, others).params
    np.testing.assert_allclose(found.estimates.loc["B:2"], expected)
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(d.year, "D")
    assert re.search(r"year 2020-01-0\d, to", repr(ivkit.influence(found.fit, by=days)))
    with pytest.raises(IVError, match=r"by=data\['year'\]"):
        ivkit.influence(found.fit, by="year")


def test_a_function_of_the_coefficients_can_be_followed():
    def total(model):
        return ivkit.tsls(model, cov="robust").estimate({"total": "x + w"})

    fit = quietly(ivkit.tsls, FORMULA, frame(), clusters="state")
    found = ivkit.influence(total(fit.model), estimator=total)
    each = ivkit.influence(fit).estimates
    np.testing.assert_allclose(found.estimates.total, each.x + each.w)
    assert "total moves most without state" in repr(found)


def test_what_cannot_be_done_is_refused(monkeypatch):
    model = Model.from_formula(FORMULA, frame())
    with pytest.raises(IVError, match="takes a fit"):
        ivkit.influence(model)
    with pytest.raises(IVError, match="blocks of periods"):
        ivkit.influence(ivkit.tsls(model, cov="hac"))
    fit = ivkit.tsls(model)
    mine = ivkit.Result("mine", fit.raw.params, fit.raw.cov, fit.raw.resids, model=model)
    with pytest.raises(IVError, match="estimator="):
        ivkit.influence(mine)
    blocks = np.arange(96) // 24
    found = ivkit.influence(mine, by=blocks, estimator=ivkit.tsls)
    np.testing.assert_allclose(found.estimates, ivkit.influence(fit, by=blocks).estimates)
    large = ivkit.gmm(Model.from_formula(FORMULA, frame(rows=20_000)))
    monkeypatch.setenv("IVKIT_MAX_HOURS", "0.001")
    with pytest.raises(IVError, match="Refitting gmm 20,000 times"):
        ivkit.influence(large)


def test_the_plot_names_the_cluster_that_matters_most():
    found = ivkit.influence(quietly(ivkit.tsls, FORMULA, frame(), clusters="state"))
    ax = found.plot(ax=Figure().subplots())
    assert ax.texts[0].get_text() == (found.estimates.x - found.fit.params.x).abs().idxmax()
    np.testing.assert_allclose(ax.lines[1].get_ydata(), np.sort(found.estimates.x))
