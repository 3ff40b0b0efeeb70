"""Conventions that only serve to match Velasco and Wang's tables. Do not use them on data."""

import math
from functools import partial

import numpy as np
from scipy.linalg import eigh

from ..._kernels.pairwise import all_pairs
from ...core.frame import fuller_step
from ...core.inputs import Array
from ...estimators.jackknife import Jackknife
from .designs import ESTIMATORS, Sample


def hful_with_both_variances(name: str, sample: Sample) -> dict[str, float]:
    """HFUL1 or HFUL4, with ``borrowed_std_error`` beside the valid one.

    The printed rejection rates match a variance whose H and S use the projection of the L = 9
    instruments, while the estimate, its residuals and lambda stay the estimator's own.
    """
    fit = ESTIMATORS[name](sample)
    assert fit.model is not None
    lam, frame = fit.details["lambda"], fit.model._orthonormal[1]
    theta = Jackknife.of(fit.model).solve(lam, name)
    variance = frame.restore(theta, Jackknife.of(sample.expanded(9)).variance(theta, lam))[1][
        -1, -1
    ]
    return {
        "estimate": float(fit._params[-1]),
        "std_error": float(fit._std_errors[-1]),
        "borrowed_std_error": math.sqrt(variance) if variance >= 0 else math.nan,
    }


def wmdf_with_both_residuals(sample: Sample) -> Array:
    """WMDF's t-statistic with its own residuals in the sandwich, and then with WMD's."""
    n = len(sample.y)
    W = np.column_stack([sample.y, np.ones(n), sample.endog])
    R, KW = W[:, 1:], all_pairs(sample.x, W, True)
    least = eigh(W.T @ KW, W.T @ W, eigvals_only=True)[0]
    instruments = [KW[:, 1:] - lam * R for lam in (fuller_step(least, 1, n), least)]
    fuller, plain = (np.linalg.solve(G.T @ R, G.T) for G in instruments)
    residuals = np.array([sample.y - R @ (weights @ sample.y) for weights in (fuller, plain)])
    return fuller[1] @ sample.y / np.linalg.norm(fuller[1] * residuals, axis=1)


BORROWERS = {name: partial(hful_with_both_variances, name) for name in ("HFUL1", "HFUL4")}
