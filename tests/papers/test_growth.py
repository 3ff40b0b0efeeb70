"""Slopes on log-log axes, and their errors."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ivkit.papers.growth import exponent


@settings(derandomize=True, max_examples=20)
@given(st.floats(-2, 2), st.sampled_from([-3.0, 0.1]), st.booleans())
def test_a_power_law_gives_its_exponent(power, scale, rms):
    draws = {n: scale * n**power * np.array([1.0, 2, 4]) for n in (10, 50, 1000)}
    assert exponent(draws, rms=rms).value == pytest.approx(power, abs=1e-9)


@pytest.mark.parametrize("rms", [False, True])
def test_the_error_is_the_spread_over_repeats(rms):
    rng = np.random.default_rng(0)
    found = [
        exponent({n: rng.exponential(n, 200) for n in (3, 9, 81)}, rms=rms) for _ in range(400)
    ]
    values, errors = np.array([(e.value, e.se) for e in found]).T
    assert errors.mean() == pytest.approx(values.std(), rel=0.15)
