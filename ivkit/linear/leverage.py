"""The leverage of a row: its entry on the diagonal of a projection."""

import numpy as np

from ..core.arrays import Array

FITTED_EXACTLY = 1e-8  # a leverage this close to one counts as one


def leverage(basis: Array) -> Array:
    """The diagonal of QQ', for the columns Q of `basis`."""
    return np.einsum("ij,ij->i", basis, basis)


def is_fitted_exactly(leverages: Array) -> np.ndarray:
    """Which rows have leverage one, as a row with a dummy to itself does."""
    return 1 - leverages <= FITTED_EXACTLY


def divisor(leverages: Array) -> Array:
    """One less each leverage, to divide by. It is infinite for a row that is fitted exactly.

    Such a row has no residual, and so gets no weight.
    """
    return np.where(is_fitted_exactly(leverages), np.inf, 1 - leverages)
