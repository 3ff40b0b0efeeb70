"""Printed numbers have digits enough to be told apart, whatever their units."""

import math
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ivkit
from ivkit.inference.confidence_set import ConfidenceSet
from ivkit.results.result import Result
from ivkit.results.wald import TestResult

CENTRES = st.builds(
    lambda m, k: m * 10.0**k, st.floats(1, 9) | st.floats(-9, -1), st.integers(-12, 12)
)
PRECISIONS = st.floats(-13, 0).map(lambda k: 10**k)


def numbers(text):
    text = re.sub(r"\\times10\^\{(-?\d+)\}", r"e\1", text)
    return [float(word) for word in re.findall(r"-?\d+\.\d+(?:e[-+]?\d+)?", text)]


def fit(estimate, std_error):
    return Result(
        "tsls", np.array([estimate]), np.array([[std_error**2]]), np.zeros(9), names=["x"]
    )


@given(CENTRES, PRECISIONS)
def test_a_sets_ends_show_its_width_and_its_holes(centre, precision):
    low, high = centre, centre + abs(centre) * precision
    for intervals in ([(low, high)], [(-math.inf, low), (high, math.inf)]):
        found = ConfidenceSet(intervals, 0.95, "x", "AR")
        for text in (found.to_text(), found.to_latex(), found.to_html()):
            assert numbers(text) == pytest.approx([low, high], rel=0, abs=0.051 * (high - low))


@given(CENTRES, PRECISIONS)
def test_an_estimate_can_be_read_against_its_error(centre, precision):
    error = abs(centre) * precision
    found = fit(centre, error)
    estimate, _, _, _, lower, upper = numbers(repr(found))
    beside, _ = numbers(repr(ivkit.compare([found])))
    expected = [centre, centre, *found.conf_int().loc["x"]]
    assert [estimate, beside, lower, upper] == pytest.approx(expected, rel=0, abs=0.26 * error)


def test_ordinary_magnitudes_keep_four_decimals():
    assert "0.0711  3.800e-04" in repr(fit(0.07108, 0.00038))
    assert ConfidenceSet([(0.05, 0.2846)], 0.95, "x", "AR").to_text() == "[0.0500, 0.2846]"
    assert repr(TestResult("J", 2.5, 0.0003, 1)) == "J: statistic 2.5000 on 1 df, p-value 0.0003"


def test_nothing_is_rounded_to_certainty():
    assert repr(TestResult("J", 99, 2.5e-23)).endswith("p-value 2.5e-23")
    assert repr(TestResult("J", 9999, 0.0)).endswith("p-value < 1e-300")
    assert repr(ConfidenceSet([], 1 - 1e-8, "x", "AR")).startswith("99.999999%")
