"""How a chapter compares a public estimator with the formula that it has written out."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from ..results.result import Result


def reported(fit: Result) -> tuple[float, float]:
    """The last coefficient of a fit, which is the endogenous one, and its standard error."""
    return float(fit.params.iloc[-1]), float(fit.std_errors.iloc[-1])


def largest_gap(pairs: Iterable[tuple[ArrayLike, ArrayLike]]) -> float:
    """The largest relative gap between the numbers of any pair; NaN if a number is missing."""
    return float(np.max([np.abs(np.divide(found, wanted) - 1).max() for found, wanted in pairs]))
