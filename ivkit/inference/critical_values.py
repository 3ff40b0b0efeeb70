"""Montiel Olea and Pflueger's critical values for the effective F."""

import math

import numpy as np
from scipy.special import chndtrix

from ..core.arrays import Array
from ..linear.moments import SparseVariance, Variance

TOLERATED_BIAS = 0.10  # of 2SLS, as a share of its worst case
PRETEST_LEVEL = 0.95


def homoskedastic_critical_value(instruments: int) -> float:
    """The simplified critical value when the moments are uncorrelated and equally variable."""
    return _noncentral(instruments, 1 / TOLERATED_BIAS)


def simplified_critical_value(S: Variance | SparseVariance, worst: float = 1.0) -> float:
    """The critical value if `worst` bounds the bias of 2SLS against its benchmark.

    S is the covariance of the first stage's coefficients on orthonormal instruments.
    """
    threshold, trace = worst / TOLERATED_BIAS, S.trace()
    spread = S.trace_of_square() + 2 * threshold * trace * S.largest_eigenvalue()
    effective_df = (1 + 2 * threshold) * trace**2 / spread
    return _noncentral(effective_df, threshold)


def exact_critical_value(meat: Array) -> float:
    """The critical value whose bound on the bias is a supremum over the coefficient.

    `meat`, of shape (2, K, 2, K), is the covariance of the first stage and the reduced form.
    """
    first_stage, cross = meat[0, :, 0], (meat[1, :, 0] + meat[0, :, 1]) / 2
    traces = np.einsum("aibi->ab", meat)
    if not (traces[0, 0] > 0 and np.linalg.det(traces) > 1e-12 * traces[0, 0] ** 2):
        return math.nan
    # Each angle is an error, a mixture of the two residuals, whose covariance has trace one.
    mixtures = np.linalg.inv(np.linalg.cholesky(traces))
    centre, width = 0.0, np.pi / 2
    for _ in range(5):  # ever finer grids around the worst angle
        angles = centre + np.linspace(-width, width, 25)
        a = np.column_stack([np.cos(angles), np.sin(angles)]) @ mixtures
        values = np.linalg.eigvalsh(a[:, :1, None] * first_stage + a[:, 1:, None] * cross)
        bias = np.abs(values.sum(axis=1, keepdims=True) - 2 * values[:, [0, -1]]).max(axis=1)
        centre, width = angles[bias.argmax()], width / 12
    return simplified_critical_value(Variance(first_stage), bias.max() / math.sqrt(traces[0, 0]))


def _noncentral(df: float, threshold: float) -> float:
    """A quantile of noncentral chi-squared over its effective degrees of freedom."""
    return float(chndtrix(PRETEST_LEVEL, df, threshold * df) / df)
