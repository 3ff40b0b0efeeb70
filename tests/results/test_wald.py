"""However a hypothesis is written, it gives the statistic of its matrix or a reason why not."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import ivkit
from ivkit import IVError, IVWarning
from ivkit.results.hypotheses import match_values
from ivkit.results.wald import wald_test

pytestmark = pytest.mark.filterwarnings("error")

NAMES = ["x", "w", "I(x ** 2)", "C(g, Treatment('a'))[T.b-c]", "x:w", "log wage", "e", "x-w", "2"]
PARAMS = pd.Series(np.linspace(-1, 2, len(NAMES)), NAMES)
ROOT = np.random.default_rng(0).normal(size=(len(NAMES), 30))
COV = ROOT @ ROOT.T / 30
X, W, SQUARE, DUMMY, PRODUCT, WAGE, E, DASHED, TWO = np.eye(len(NAMES))


def wald(restriction, value=None, **options):
    return wald_test(PARAMS, COV, restriction, value, **options)


def by_formula(rows, sides):
    R = np.array(rows)
    gap = R @ PARAMS.to_numpy() - sides
    return pytest.approx(gap @ np.linalg.inv(R @ COV @ R.T) @ gap, rel=1e-8)


@pytest.mark.parametrize(
    ("restriction", "rows", "sides"),
    [
        ("x = w = 0", [X, W], [0, 0]),
        ("1 == x == w == e", [X, W, E], [1, 1, 1]),
        ("x = w = e; `2` = 2", [X - W, X - E, TWO], [0, 0, 2]),
        ("(x = 1), (w = -1)", [X, W], [1, -1]),
        (["x", "w = -.5"], [X, W], [0, -0.5]),
        (PARAMS.index[:3], [X, W, SQUARE], [0, 0, 0]),
        ("1e-1*e - 2E+0 = -1.e1 * x", [0.1 * E + 10 * X], [2]),
        ("-(x + w) / 2 = 10^-2 + 2**2", [-(X + W) / 2], [4.01]),
        ("I(x**2) = `I( x ** 2 )` / 2 + x : w", [SQUARE / 2 - PRODUCT], [0]),
        ('C(g,Treatment("a"))[T.b-c] = log  wage', [DUMMY - WAGE], [0]),
        ("x-w, `x-w`", [X - W, DASHED], [0, 0]),
        ({"x + w": 1e-5, "I(x**2)": -2}, [X + W, SQUARE], [1e-5, -2]),
        (pd.Series({"I(x**2)": 2, "x": 1}), [X + 2 * SQUARE], [0]),
    ],
)
def test_ways_to_write_a_hypothesis(restriction, rows, sides):
    found = wald(restriction)
    assert (found.statistic, found.df) == (by_formula(rows, sides), len(rows))


@pytest.mark.parametrize("kind", [dict, pd.Series, lambda values: pd.Series(values).to_frame()])
@pytest.mark.parametrize(
    "restriction",
    [
        "x, w",
        ["x", "w"],
        [X, W],
        pd.DataFrame({"w": [0, 1], "x": [1, 0]}),
        pd.DataFrame({"w": [0, 1], "x": [1, 0]}, ["x", "w"]),
        lambda b: b[["x", "w"]],
        lambda b: {"x": b["x"], "w": b["w"]},
    ],
)
def test_values_are_matched_by_label(restriction, kind):
    assert wald(restriction, kind({"w": 3, "x": 1})).statistic == by_formula([X, W], [1, 3])
    assert wald(restriction, pd.Series([1, 3])).statistic == by_formula([X, W], [1, 3])
    with pytest.raises(IVError, match="'v' is not among"):
        wald(restriction, kind({"v": 3, "x": 1}))


def test_a_doubtful_value_is_used_with_a_warning():
    with pytest.warns(IVWarning, match="in order"):
        assert wald([X + W, E], {"b": 1, "a": 2}).statistic == by_formula([X + W, E], [1, 2])
    with pytest.warns(IVWarning, match="is added"):
        assert wald("x = 1", 1).statistic == by_formula([X], [2])


@pytest.mark.parametrize(
    ("restriction", "message"),
    [
        ("log wages = 0", "'log wages' is not among.*Did you mean 'log wage'"),
        ("I(x**3) = 0", r"'I\(x\*\*3\)' is not among"),
        (lambda b: b["I(x**2)"], r"Did you mean 'I\(x \*\* 2\)'"),
        (pd.Series({"v": 1.0}), "'v' is not among"),
        ("x * w = 0", "pass a function"),
        ("x >= 0", "equalities"),
        ("x = 1,5", "comma starts a new restriction"),
        ("x = 1 / 0", "divides by zero"),
        ("x = ", "Write them as"),
        ("x = 0 = 1", "singular"),
        ("x - x", "singular"),
        ([], "one column for each"),
        ({}, "at least one"),
        (None, "numeric and finite"),
        ([[1, 2], [3]], "numeric and finite"),
    ],
)
def test_what_cannot_be_tested_is_refused(restriction, message):
    with pytest.raises(IVError, match=message):
        wald(restriction)


def test_an_f_test():
    chi2, f = wald("x, w"), wald("x, w", df_resid=17)
    assert f.statistic == pytest.approx(chi2.statistic / 2)
    assert f.pvalue == pytest.approx(stats.f.sf(f.statistic, 2, 17))
    assert "on 2 and 17 df" in repr(f) and f.to_dict()["df_resid"] == 17
    assert "df_resid" not in chi2.to_dict()


@pytest.mark.filterwarnings("ignore::ivkit.IVWarning")
def test_a_variance_that_is_only_rounding_is_refused():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(60, 4)), columns=list("yabc")).assign(g=np.arange(60) % 3)
    fit = ivkit.ols(ivkit.Model.from_formula("y ~ a + b + c", data, clusters="g"), cov="clustered")
    with pytest.raises(IVError, match="singular"):
        fit.wald_test("a = b = c = 0")
    cov = np.array([[1, -1], [-1, 1 + 1e-15]])  # as for an intercept and a dummy for one row
    with pytest.raises(IVError, match="singular"):
        wald_test(PARAMS[:2], cov, "x + w", None)
    with pytest.raises(IVError, match="singular"):
        wald("x, w", max_rank=1)


def test_matching_values_to_names():
    assert match_values({"a + b": 2, "a+b": 1}, ["a+b", "a + b"]).tolist() == [1, 2]
    for values, message in [
        ({"x": 1}, "no value for 'w'"),
        ({"x": 1, "w": 2, "v": 3}, "'v' is not among"),
        (pd.Series([1, 2, 3], ["x", "w", " x"]), "twice"),
        ({"x": 1, "w": np.nan}, "finite"),
    ]:
        with pytest.raises(IVError, match=message):
            match_values(values, ["x", "w"])


PIECES = [*NAMES, *"+-*/^=,;()`[]<. \n\0", "==", "**", "1", "0", "1e308", "1e-320", "é", "٣"]


@settings(max_examples=200)
@given(st.lists(st.sampled_from(PIECES), max_size=9).map("".join))
def test_any_text_gives_a_result_or_a_refusal(text):
    try:
        assert 0 <= wald(text).pvalue <= 1
    except IVError as error:
        assert "restriction" in str(error)
