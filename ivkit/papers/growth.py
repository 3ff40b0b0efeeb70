"""A rate of convergence, measured as a slope on log-log axes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..montecarlo import Estimate, mean


def exponent(draws: Mapping[Any, Array], *, rms: bool = False) -> Estimate:
    """The b for which the mean of ``draws[n]``, or its root mean square, moves like n^b.

    The error is the delta method's, and takes the draws at different n to be independent.
    """
    power = 2 if rms else 1
    means = [mean(np.asarray(sample) ** power) for sample in draws.values()]
    values, errors = np.array([(found.value, found.se) for found in means]).T
    logs = np.log(list(draws))
    weights = (logs - logs.mean()) / (len(logs) * logs.var() * power)
    error = float(np.linalg.norm(weights * errors / values))
    return Estimate(float(weights @ np.log(np.abs(values))), error, means[0].reps)
