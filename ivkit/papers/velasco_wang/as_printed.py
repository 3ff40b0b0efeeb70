"""Conventions that only serve to match Velasco and Wang's tables. Do not use them on data."""

import math
from functools import partial

import numpy as np

from ..._kernels.pairwise import all_pairs
from ...core.arrays import Array
from .designs import ESTIMATORS, Sample


def hful_with_both_variances(name: str, sample: Sample) -> dict[str, float]:
    """HFUL1 or HFUL4, with ``borrowed_std_error`` beside the valid one.

    The printed rejection rates match a variance whose H and S use the projection of the L = 9
    instruments, while the estimate, its residuals and lambda stay the estimator's own.
    """
    fit = ESTIMATORS[name](sample)
    e, A = np.asarray(fit.resids), sample.jackknife
    R = np.column_stack([np.ones(len(e)), sample.endog])
    H = R.T @ A @ R - fit.details["lambda"] * R.T @ R
    v = (R - np.outer(e, e @ R) / (e @ e)) @ np.linalg.inv(H)[-1]
    variance = np.sum((A @ v * e) ** 2) + (v * e) @ A**2 @ (v * e)
    return {
        "estimate": float(fit.raw.params[-1]),
        "std_error": float(fit.raw.std_errors[-1]),
        "borrowed_std_error": math.sqrt(variance) if variance >= 0 else math.nan,
    }


def wmdf_with_both_residuals(sample: Sample) -> Array:
    """WMDF's t-statistic with its own residuals in the sandwich, and then with WMD's."""
    fuller, plain = (ESTIMATORS[name](sample) for name in ("WMDF", "WMD"))
    R = np.column_stack([np.ones(len(sample.y)), sample.endog])
    G = all_pairs(sample.x, R, True) - fuller.details["lambda"] * R
    weights = np.linalg.solve(G.T @ R, G.T)[1]
    return fuller.raw.params[-1] / np.linalg.norm(weights * [fuller.resids, plain.resids], axis=1)


BORROWERS = {name: partial(hful_with_both_variances, name) for name in ("HFUL1", "HFUL4")}
