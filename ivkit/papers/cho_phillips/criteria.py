"""Tests for the notebooks' claims, which tighten as the replications grow."""

from collections.abc import Callable

from scipy.stats import kstest, norm

from ...core.arrays import Array
from ...montecarlo import Estimate

RATE_SLACK = 0.02


def distance(draws: Array, variance: float, mean: float = 0.0) -> float:
    """The largest gap between the draws' distribution function and a normal one."""
    return float(kstest(draws, norm(mean, variance**0.5).cdf, method="asymp").statistic)


def same_law(reps: int, slack: float = 0.02) -> Callable[[float], bool]:
    """Accept a `distance` within what a finite n leaves, `slack`, plus the noise's 99.9% point."""
    return lambda gap: gap < slack + 1.95 / reps**0.5


def near_rate(nominal: float) -> Callable[[Estimate], bool]:
    """Accept a rate within the slack plus four binomial errors of `nominal`."""
    spread = (nominal * (1 - nominal)) ** 0.5
    return lambda rate: abs(rate.value - nominal) < RATE_SLACK + 4 * spread / rate.reps**0.5
