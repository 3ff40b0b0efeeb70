"""Summaries of simulated draws, each with its Monte Carlo standard error."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..core.arrays import Array

RESAMPLES = 4000  # for quantiles, where a resample costs one draw from a Dirichlet law


class Estimate(NamedTuple):
    """A simulated `value` with standard error `se` from `reps` draws; `is_rate` marks a share."""

    value: float
    se: float
    reps: int
    is_rate: bool = False

    def __format__(self, spec: str) -> str:
        return f"{self.value:{spec or '.3f'}} ({self.se:{spec or '.3f'}})"


def mean(draws: ArrayLike) -> Estimate:
    """The mean. Like every summary here it leaves out NaN, the mark of a failed replication."""
    x = _present(draws)
    if len(x) < 2:
        return Estimate(float(x[0]) if len(x) else math.nan, math.nan, len(x))
    return Estimate(float(x.mean()), float(x.std(ddof=1)) / math.sqrt(len(x)), len(x))


def variance(draws: ArrayLike) -> Estimate:
    """The variance. Its error uses the fourth moment, so it does not assume normal draws."""
    x = _present(draws)
    if len(x) < 2:
        return Estimate(math.nan, math.nan, len(x))
    return mean((x - x.mean()) ** 2 * (len(x) / (len(x) - 1)))


def root_mean_square(draws: ArrayLike) -> Estimate:
    """The root of the mean square, with its error by the delta method."""
    square = mean(_present(draws) ** 2)
    root = math.sqrt(square.value)
    return Estimate(root, square.se / (2 * root) if root else 0.0, square.reps)


def rate(events: ArrayLike) -> Estimate:
    """The share of true values, with its binomial error."""
    share = mean(events)
    se = math.sqrt(share.value * (1 - share.value) / share.reps) if share.reps else math.nan
    return Estimate(share.value, se, share.reps, is_rate=True)


def median(draws: ArrayLike) -> Estimate:
    """The median, with its bootstrap error."""
    return _quantiles(draws, [0.5], [1.0])


def quantile(draws: ArrayLike, level: float) -> Estimate:
    """One quantile, with its bootstrap error."""
    return _quantiles(draws, [level], [1.0])


def quantile_range(draws: ArrayLike, low: float = 0.05, high: float = 0.95) -> Estimate:
    """The distance between two quantiles, with its bootstrap error."""
    return _quantiles(draws, [low, high], [-1.0, 1.0])


def bootstrap(
    statistic: Callable[..., Any], *draws: ArrayLike, resamples: int = 200, seed: int = 0
) -> Estimate:
    """Any statistic of arrays whose rows are the same replications, such as a ratio of spreads."""
    arrays = [np.asarray(x, dtype=float) for x in draws]
    complete = ~np.any([np.isnan(x).reshape(len(x), -1).any(axis=1) for x in arrays], axis=0)
    arrays, reps = [x[complete] for x in arrays], int(complete.sum())
    if not reps:
        return Estimate(math.nan, math.nan, 0)
    rng = np.random.default_rng(seed)
    picks = (rng.integers(reps, size=reps) for _ in range(resamples))
    values = [statistic(*(x[rows] for x in arrays)) for rows in picks]
    return Estimate(float(statistic(*arrays)), float(np.std(values, ddof=1)), reps)


def _present(draws: ArrayLike) -> Array:
    x = np.ravel(np.asarray(draws, dtype=float))
    return x[~np.isnan(x)]


def _quantiles(draws: ArrayLike, levels: list[float], signs: list[float]) -> Estimate:
    """A resample's order statistics are the sample's, read at uniform order statistics."""
    x = np.sort(_present(draws))
    reps = len(x)
    if reps < 2:
        return Estimate(float(x[0] * sum(signs)) if reps else math.nan, math.nan, reps)
    resampled = x[_resampled_ranks(reps, *levels)]
    return Estimate(float(np.quantile(x, levels) @ signs), float((resampled @ signs).std()), reps)


@functools.lru_cache(maxsize=64)
def _resampled_ranks(reps: int, *levels: float) -> Any:
    ranks = np.array(levels) * (reps - 1) + 1
    gaps = np.random.default_rng(0).dirichlet(np.diff([0, *ranks, reps + 1]), RESAMPLES)
    return np.minimum((gaps.cumsum(axis=1)[:, :-1] * reps).astype(int), reps - 1)
