"""Population criteria, for the results of Sections 3 and 4 that are about optimal weights.

There is one regressor, e and u have unit variances and correlation c, and the factors H^-1 are
left out. An instrument's strength is d_j = f'(P_j - P_{j-1})f, its share of the concentration.
"""

import dataclasses

import numpy as np
from numpy.typing import ArrayLike

from ...core.arrays import Array
from ...estimators.averaging.criterion import Criterion


def population(equation: str, strengths: Array, c: float) -> Criterion:
    """N S(W) of an equation, less the part of f that all the instruments leave unexplained."""
    terms = {
        "3.1": (c**2, 1 + c**2, 2 * (1 + 4 * c**2)),
        "3.2": (0.0, 1 - c**2, 0.0),
        "7.4": (c**2, 0.0, 0.0),
        "7.5": (0.0, 1 + c**2, 0.0),
    }
    return Criterion(*terms[equation], np.asarray(strengths, dtype=float))


def weights_on(size: int, weights: dict[int, float]) -> Array:
    """A vector of `size` weights, given those of some models by their number of instruments."""
    vector = np.zeros(size)
    vector[np.array(list(weights)) - 1] = list(weights.values())
    return vector


def strengths_of(unexplained: Array) -> Array:
    """d_j, given N gamma_m = f'(I - P_m)f. The first is never used: instrument 1 is always in."""
    return -np.diff(unexplained, prepend=unexplained[0])


def averaging_gain(equation: str, unexplained: Array, c: float) -> float:
    """Theorem 3.1's ratio of the least criterion over P to the least over single models."""
    criterion, rest = population(equation, strengths_of(unexplained), c), unexplained[-1]
    best = criterion(criterion.minimise("P")) + rest
    return float(best / (criterion.single_models().min() + rest))


def gain_over_nagar(unexplained: Array, c: float) -> float:
    """Theorem 3.1's ratio of the least criterion over B to that of the best Nagar estimator.

    `unexplained` runs to m = N - 1, and the N-th instrument explains what is left.
    """
    nobs, k = len(unexplained) + 1, np.arange(1, len(unexplained) + 1)
    criterion = population("7.5", strengths_of(np.append(unexplained, 0.0)), c)
    stretch = nobs / (nobs - k)
    nagar = criterion.b * k * stretch + unexplained * stretch**2
    return float(criterion(criterion.minimise("B")) / nagar.min())


def feasible(truth: Criterion, rng: np.random.Generator, *, debias: bool = True) -> Criterion:
    """The estimate of a population criterion from one sample, with its variances known.

    Only the gains are then random. Without `debias` the Mallows correction is left out.
    """
    squares = (np.sqrt(truth.gains) + rng.standard_normal(len(truth.gains))) ** 2
    return dataclasses.replace(truth, gains=squares - debias, noise=float(debias))


def slope(sizes: ArrayLike, values: ArrayLike) -> float:
    """The power of the sample size at which `values` grow: the slope of a line through the logs."""
    return float(np.polyfit(np.log(sizes), np.log(np.abs(values)), 1)[0])
