"""Functions of the coefficients, and tests of whole terms."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ivkit
from ivkit import IVError, IVWarning, Model

CARD = ivkit.data.card().assign(
    band=lambda d: pd.cut(d.age, [20, 26, 30, 40]), kind=lambda d: d.south + 2 * d.smsa
)
OPTIONS = {"cov": "clustered", "small": True}


def fitted(formula):
    return ivkit.tsls(Model.from_formula(formula, CARD, clusters="exper"), **OPTIONS)


FIT = ivkit.ols(Model.from_formula("lwage ~ educ + exper + expersq + np.log(KWW)", CARD))


def test_a_sum_is_a_coefficient_of_the_same_model_recoded():
    fit = fitted("lwage ~ black + [educ + educ:black ~ nearc4 + nearc4:black]")
    white = "I(1 - black)"
    recoded = fitted(f"lwage ~ black + [educ + educ:{white} ~ nearc4 + nearc4:black]")
    found = fit.estimate("educ + educ:black")
    np.testing.assert_allclose(found.table().iloc[0], recoded.table().loc["educ"], rtol=1e-7)
    assert found.nobs == fit.nobs and "delta method" in repr(found)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.sampled_from("+-*/"), st.sampled_from(["exp", "log", "sqrt"]), st.floats(0.6, 2))
def test_text_has_the_gradient_of_the_same_function(operator, function, power):
    found = FIT.estimate(f"{function}(educ) {operator} -educ^{power}")
    b, f = FIT.params["educ"] + 1e-30j, getattr(np, function)  # the complex step is exact
    left, right = f(b), -(b**power)
    value = {"+": left + right, "-": left - right, "*": left * right, "/": left / right}[operator]
    assert found.params.item() == pytest.approx(value.real)
    assert found.std_errors.item() == pytest.approx(abs(value.imag) * 1e30 * FIT.std_errors["educ"])


def test_several_functions_keep_their_joint_covariance():
    both = FIT.estimate({"sum": "educ + exper", "gap": lambda b: b["educ"] - b["exper"]})
    joint = both.wald_test("sum = 0, gap = 0").statistic
    assert joint == pytest.approx(FIT.wald_test("educ, exper").statistic)
    assert FIT.estimate("2 * np.log(KWW)").params.item() == 2 * FIT.params["np.log(KWW)"]


def test_a_denominator_that_may_be_zero_gives_a_warning():
    fit = ivkit.ols(Model.from_formula("lwage ~ educ + I(id % 2)", CARD))
    assert abs(fit.tstats.iloc[-1]) < 2
    with pytest.warns(IVWarning, match="within two standard errors of zero"):
        fit.estimate("educ / I(id % 2)")


@pytest.mark.parametrize(
    ("function", "message"),
    [
        ("educ + expr", "Did you mean 'exper'"),
        ("educ = 0", "no '='"),
        ("log(-educ)", "not finite"),
        ("educ - educ", "does not vary"),
        (3, "takes text"),
        ([], "at least one"),
    ],
)
def test_refusals(function, message):
    with pytest.raises(IVError, match=message):
        FIT.estimate(function)


@pytest.mark.parametrize(
    ("term", "columns"),
    [
        ("C(kind)", r"C\(kind\)\[T..\]"),
        ("kind = 0", r"C\(kind\)\[T..\]"),
        ("band", r"band.*"),
        ("educ:C(kind)", r".*:educ|educ:.*"),
        ("band = 0, educ", r"band.*|educ"),
    ],
)
def test_a_term_is_tested_whole(term, columns):
    fit = ivkit.ols(Model.from_formula("lwage ~ band + C(kind) * educ", CARD))
    chosen = fit.params.index.str.fullmatch(columns)
    b, variance = fit.params[chosen], fit.cov.loc[chosen, chosen]
    test = fit.wald_test(term)
    assert test.df == chosen.sum() > 1
    assert test.statistic == pytest.approx(b @ np.linalg.solve(variance, b))
