"""Tests for the notebooks' claims, which tighten as the replications grow."""

from collections.abc import Callable

from scipy.stats import kstest, norm

from ...core.arrays import Array
from ...montecarlo import Estimate

RATE_SLACK = 0.02


def distance(draws: Array, variance: float, mean: float = 0.0) -> float:
    """The largest gap between the draws' distribution function and a normal one."""
    return float(kstest(draws, norm(mean, variance**0.5).cdf, method="asymp").statistic)


def law_margin(reps: int, slack: float = 0.02) -> float:
    """The `distance` that a finite n leaves, `slack`, plus the noise's 99.9% point."""
    return float(slack + 1.95 / reps**0.5)


def same_law(reps: int, slack: float = 0.02) -> Callable[[float], bool]:
    """Accept a `distance` below `law_margin`."""
    return lambda gap: gap < law_margin(reps, slack)


def near_rate(nominal: float) -> Callable[[Estimate], bool]:
    """Accept a rate within the slack plus four binomial errors of `nominal`."""
    return lambda rate: abs(rate.value - nominal) < _rate_margin(nominal, rate.reps)


def describe_rate(nominal: float, reps: int) -> str:
    """What `near_rate` accepts, in words."""
    return f"{nominal} ± {_rate_margin(nominal, reps):.2g}"


def _rate_margin(nominal: float, reps: int) -> float:
    return float(RATE_SLACK + 4 * (nominal * (1 - nominal) / reps) ** 0.5)
