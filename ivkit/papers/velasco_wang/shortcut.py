"""All seven estimators of one sample at once, for the tables' 420,000 replications.

The public estimators spend most of such a small fit on validation and on the intercept. Here one
factorisation serves HFUL's three nested instrument sets, the small algebra is stacked, and only
the slope's variance is formed. `tables` checks the result against them in every design.
"""

import numpy as np
from scipy.linalg import blas, lapack

from ..._kernels.pairwise import all_pairs
from ...algebra.linalg import orthonormalise
from ...core.arrays import Array
from .designs import Sample

# The kernels are 0 distance, 1 Gaussian, and 2 to 4 the projections for L = 1, 4 and 9. The fits
# are in the order of ESTIMATORS, followed by HFUL1 and HFUL4 again with the borrowed variance.
_KERNEL = np.array([0, 0, 1, 1, 2, 3, 4, 2, 3])
_VARIANCE_KERNEL = np.array([0, 0, 1, 1, 2, 3, 4, 4, 4])
_FULLER = np.array([0.0, 1, 0, 1, 1, 1, 1, 1, 1])
_EYE = np.eye(2)


def all_fits(sample: Sample) -> Array:
    """The slopes (first row) and their standard errors (second row) of the nine fits."""
    n, q = sample.x.shape
    u, factor = orthonormalise(np.array([np.ones(n), sample.endog, sample.y]).T)
    z = sample.series
    triangle, failed = lapack.dpotrf(blas.dsyrk(1.0, z, trans=1), overwrite_a=True, clean=False)
    basis = np.linalg.qr(z)[0] if failed else blas.dtrsm(1.0, triangle, z, side=1)
    bases = [basis[:, : 1 + terms * q] for terms in (1, 4, 9)]
    leverage = np.array([np.einsum("ij,ij->i", b, b) for b in bases])

    products = np.zeros((5, n, 3))
    distances = all_pairs(sample.x, u[:, 1:], False)
    products[0, :, 1:] = distances.sum(axis=0) / n - distances
    products[1] = all_pairs(sample.x, u, True)
    coordinates = basis.T @ u
    for k, b in enumerate(bases):
        products[2 + k] = b @ coordinates[: b.shape[1]] - leverage[k, :, None] * u
    matrices = u.T @ products
    # WCIV's constant stands apart, with a weight that keeps it from being the least root.
    matrices[0, 0, 0] = 2 * np.abs(matrices[0, 1:, 1:]).sum() + n

    least = np.linalg.eigvalsh(matrices)[_KERNEL, 0]
    lam = least - _FULLER * (1 - least) ** 2 / (n - _FULLER * (1 - least))
    shift = lam[:, None, None] * _EYE
    theta = np.linalg.solve(matrices[_KERNEL, :2, :2] - shift, matrices[_KERNEL, :2, 2:])[..., 0]
    to_residual, to_score = np.ones((9, 3)), np.zeros((9, 3))
    to_residual[:, :2] = -theta
    to_score[:, :2] = np.linalg.inv(matrices[_VARIANCE_KERNEL, :2, :2] - shift)[:, 1]
    purge = (theta * to_score[:, :2]).sum(axis=1) / (to_residual**2).sum(axis=1)
    to_score[4:] += purge[4:, None] * to_residual[4:]

    e, own = to_residual @ u.T, to_score @ u.T
    instrument = (products[_VARIANCE_KERNEL] @ to_score[:, :, None])[..., 0]
    instrument[:4] -= lam[:4, None] * own[:4]
    variance = ((instrument * e) ** 2).sum(axis=1)
    v = (own * e)[4:]
    variance[4:] -= ((leverage[_VARIANCE_KERNEL[4:] - 2] * v) ** 2).sum(axis=1)
    variance[4:] += [
        *_squared_forms(bases[0], v[:1]),
        *_squared_forms(bases[1], v[1:2]),
        *_squared_forms(basis, v[2:]),
    ]

    scale = factor[2, 2] / factor[1, 1]
    errors = np.sqrt(np.where(variance < 0, np.nan, variance)) * abs(scale)
    return np.array([factor[1, 2] / factor[1, 1] + scale * theta[:, 1], errors])


def _squared_forms(basis: Array, vectors: Array) -> list[float]:
    """sum_ij P_ij^2 v_i v_j for each row v, through Q' diag(v) Q or through a triangle of P."""
    n, rank = basis.shape
    if 2 * len(vectors) * rank < 1.5 * n:
        return [float(np.square((basis.T * v) @ basis).sum()) for v in vectors]
    upper = blas.dsyrk(1.0, basis)
    upper *= upper
    return list(2 * ((vectors @ upper) * vectors).sum(axis=1) - vectors**2 @ upper.diagonal())
