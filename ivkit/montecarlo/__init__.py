"""Seeded replications in parallel, and summaries with their Monte Carlo errors."""

from .engine import replicate, simulate
from .simulation import Simulation
from .statistics import Estimate, bootstrap, mean, median, quantile_range, rate, variance

__all__ = [
    "Estimate",
    "Simulation",
    "bootstrap",
    "mean",
    "median",
    "quantile_range",
    "rate",
    "replicate",
    "simulate",
    "variance",
]
