"""The two ways to draw errors like a model's own: flip them, or flip their innovations."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_toeplitz

from ...core.arrays import Array, Codes
from ...model.sample import Sample

SHORTEST = 40  # periods, below which a series keeps its dependence by blocks
MOST_LAGS = 24
LARGEST_ROOT = 0.99
TRIALS = 100  # draws that measure the bias of an autoregression, and the first stage's noise


@dataclass(frozen=True, eq=False)
class Flipped:
    """Columns of `values`, times one random sign for each row, or for each of the `groups`."""

    values: Array
    groups: Codes | None

    def __call__(self, rng: np.random.Generator) -> Array:
        if self.groups is None:
            return rng.choice([-1.0, 1.0], (len(self.values), 1)) * self.values
        return rng.choice([-1.0, 1.0], (self.groups.max() + 1, 1))[self.groups] * self.values


@dataclass(frozen=True, eq=False)
class Autoregressive:
    """Series that each follow an autoregression, and whose `innovations` share a sign each period.

    `innovations` are in the order of time, `places` gives each row's period, and `coefficients`
    holds each series' own, of any length.
    """

    innovations: Array
    coefficients: list[Array]
    places: Codes

    def __call__(self, rng: np.random.Generator) -> Array:
        from scipy.signal import lfilter  # slow to import

        periods = len(self.innovations)
        shocks = Flipped(np.vstack([self.innovations] * 2), None)(rng)  # the first half warms up
        series = [
            lfilter([1.0], np.r_[1.0, -own], column)[periods:]
            for own, column in zip(self.coefficients, shocks.T, strict=True)
        ]
        return np.column_stack(series)[self.places]


def autoregressive(sample: Sample, residuals: Array, places: Codes) -> Autoregressive:
    """Fit an autoregression to each column of `residuals`, with Hannan and Quinn's order.

    Residuals persist less than errors do, the more so if the instruments persist too. So the
    coefficients are raised by what they lose when the fit is repeated on its own draws.
    """
    order = np.argsort(places)
    series = residuals[order]
    kept = np.sqrt(np.maximum(1 - sample.leverage[order], 0.1))
    estimates = [_best_autoregression(column) for column in series.T]

    def with_coefficients(coefficients: list[Array]) -> Autoregressive:
        columns = [_innovations(*pair) / kept for pair in zip(series.T, coefficients, strict=True)]
        return Autoregressive(np.column_stack(columns), coefficients, places)

    first, rng = with_coefficients(estimates), np.random.default_rng(0)
    drawn = np.stack([first(rng) for _ in range(TRIALS)], axis=-1)
    corrected = []
    for own, trials in zip(estimates, drawn.transpose(1, 0, 2), strict=True):
        left = (trials - sample.project(trials))[order]
        again = np.mean([_yule_walker(column, len(own)) for column in left.T], axis=0)
        corrected.append(_stationary(own, own - again))
    return with_coefficients(corrected)


def _yule_walker(series: Array, lags: int) -> Array:
    if not lags:
        return np.empty(0)
    products = np.array([series[lag:] @ series[: len(series) - lag] for lag in range(lags + 1)])
    return np.asarray(solve_toeplitz(products[:-1], products[1:]))


def _innovations(series: Array, coefficients: Array) -> Array:
    """What the past does not predict. The first periods, which lack a past, look forward."""
    lags, weights = len(coefficients), np.r_[1.0, -coefficients]
    later = np.convolve(series, weights, "valid")
    return np.r_[np.correlate(series, weights, "valid")[:lags], later]


def _best_autoregression(series: Array) -> Array:
    periods = len(series)
    fits = [_yule_walker(series, lags) for lags in range(min(periods // 10, MOST_LAGS) + 1)]
    # A fit's last coefficient is a partial autocorrelation, which gives the variance that is left.
    variances = np.cumprod([1.0, *(1 - fit[-1] ** 2 for fit in fits[1:])])
    penalties = 2 * np.log(np.log(periods)) / periods * np.arange(len(fits))
    return fits[int(np.argmin(np.log(variances) + penalties))]


def _stationary(coefficients: Array, correction: Array) -> Array:
    """The coefficients, with as much of the correction as keeps every root below the limit."""
    for share in np.linspace(1, 0.1, 10):
        tried = coefficients + share * correction
        if np.abs(np.roots(np.r_[1.0, -tried])).max(initial=0) <= LARGEST_ROOT:
            return np.asarray(tried)
    return coefficients
