"""Cho and Phillips's (2026) bias-corrected weak infinite-dimensional 2SLS."""

import math

import numpy as np

from ...algebra.columns import BLOCK_CELLS
from ...core.arrays import Array
from ...core.errors import IVError, check_count, warn
from ...core.limits import check_cost
from ...linear.frame import least_eigenvalue, solve_shifted
from ...model.abilities import ROBUST
from ...model.model import Model, prepare
from ...results.result import Result, refittable
from .instruments import Instruments

UNIT_SCALE = 0.15  # how far the instruments' mean square may be from one, without a warning


@refittable
def wid_bc_2sls(
    model: Model,
    *,
    neumann: int | None = None,
    standardize: bool = True,
    partial_out: bool = True,
    cov: str = ROBUST,
    small: bool = False,
) -> Result:
    r"""Fit wid-bc-2SLS, which subtracts the bias from many instruments (Section 4.2).

    $$ \hat\beta = (X'CX)^{-1} X'Cy, \qquad C = \frac{1}{n} ZWZ' - \frac{s}{n} \gamma I. $$

    W inverts the diagonal of Z'Z / n, and gamma is that diagonal's mean. Only a diagonal is
    inverted, so there may be more instruments than rows. Unlike `wid_2sls`, the estimate does not
    depend on their order or signs. It assumes that the covariance of the two errors does not vary
    with the size of a row's instruments. Weights can break that, and an `IVWarning` says when they
    seem to. Its denominator can cross zero, so it has heavy tails.

    Parameters
    ----------
    neumann : replace W by its Neumann series up to this power, and gamma by
        gamma (1 - (1 - 1 / s)^(neumann + 1)), as in Sections 5 and 6. Standardised instruments
        make both change by one factor, so it matters only with ``standardize=False``.
    standardize, partial_out : as in `wid_2sls`; the paper sets both to False. The correction is
        right only at unit mean square, so without `standardize` other scales give an `IVWarning`.
        Partialling out k controls turns s / n into s / (n - k).
    cov : only ``"robust"``. The paper gives no standard error. To the sandwich with instrument CX
        this adds the many-instrument term, the sum over t != r of C_tr^2 (x_t e_t)(x_r e_r)'.
    small : as in `kclass`.

    Returns
    -------
    Result, with ``moments`` (s), ``correction`` (the multiple of I) and ``redundant_instruments``
    in `details`.

    Examples
    --------
    >>> import ivkit
    >>> formula = "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc]"
    >>> fit = ivkit.wid_bc_2sls(ivkit.Model.from_formula(formula, ivkit.data.mroz()))
    >>> print(f"{fit.params['educ']:.2f} ({fit.std_errors['educ']:.2f})")
    0.06 (0.03)
    """
    sample, covariance = prepare(model, "wid_bc_2sls", cov, None, small)
    power = math.inf if neumann is None else check_count("neumann", neumann)
    z = Instruments(sample, standardize, partial_out, "wid_bc_2sls")
    n, gamma = sample.nobs, float(z.mean_squares.mean())
    pairs = n * z.size * min(n, z.size) * len(model.endog_names)
    check_cost(f"wid_bc_2sls on {n:,} rows and {z.size:,} instruments", seconds=pairs / 1e10)
    if neumann is not None and z.mean_squares.max() >= 2 * z.size:
        raise IVError(
            f"The Neumann series diverges: an instrument's mean square, {z.mean_squares.max():.3g},"
            f" is at least twice their number, {z.size}. Pass standardize=True, or no neumann."
        )
    weights = neumann_inverse(z.mean_squares, power) / n
    series_gamma = gamma * float(neumann_inverse(np.ones(z.size), power)[0])
    correction = z.size / (n - z.outside - sample.absorbed) * series_gamma

    weighted = z.cross * weights[:, None]
    matrix = z.cross.T @ weighted
    solved, bread = solve_shifted(matrix, correction, "wid_bc_2sls")
    theta = z.embed(solved)
    errors = z.frame.residuals(z.u, theta)
    instrument = (z.times(weighted[:, :-1]) - correction * z.u[:, z.outside : -1]) @ bread
    variance = covariance.meat([(np.hstack([z.u[:, : z.outside], instrument]), errors)])
    products = z.u[:, z.controls : -1] * errors[:, None]
    endog = bread[:, z.controls - z.outside :]
    rows = z.columns * (z.scale * np.sqrt(weights))
    diagonal = np.einsum("ij,ij->i", rows, rows)
    many = _sum_over_pairs(rows, diagonal, products)
    variance[z.outside :, z.outside :] += endog @ many @ endog.T

    warnings = []
    if abs(gamma - 1) > UNIT_SCALE:
        warnings.append(
            f"The bias correction assumes instruments of mean square 1, and these average "
            f"{gamma:.3g}, so the estimate is biased. Pass standardize=True."
        )
    elif least_eigenvalue(matrix[:-1, :-1]) <= correction:
        warnings.append(
            "The bias correction exceeds what the instruments explain, so the denominator of "
            "wid_bc_2sls is not positive. They are too weak for this estimate to be trusted."
        )
    elif sample.is_weighted:
        reach = _uncorrected(diagonal, errors) * np.linalg.norm(endog, axis=1)
        if (reach**2 > variance.diagonal()[z.outside :]).any():
            warnings.append(
                "Heavily weighted rows have both larger instruments and larger errors, so the "
                "correction of wid_bc_2sls, which is the same for every row, may leave a bias of a "
                "standard error or more. Use hful."
            )
    for warning in warnings:
        warn(warning)
    series = "" if neumann is None else f", by its Neumann series to power {neumann}"
    return Result(
        "wid_bc_2sls",
        *z.frame.restore(theta, variance),
        z.frame.scale * errors,
        model=model,
        covariance=covariance,
        cov_label="robust, with the many-instrument term",
        notes=[f"Weight: the inverse diagonal of Z'Z{series}.", *z.notes, *warnings],
        details={"moments": z.size, "correction": correction, "redundant_instruments": z.dropped},
    )


def neumann_inverse(diagonal: Array, power: float) -> Array:
    """Sum (1 - S / s)^h / s over h = 0, ..., `power`, for diagonals S along the last axis."""
    if power == math.inf:
        return 1 / diagonal
    ratio = diagonal / diagonal.shape[-1]
    if ratio.max() < 1:  # keeps its digits when S / s is tiny
        return -np.expm1((power + 1) * np.log1p(-ratio)) / diagonal
    return (1 - (1 - ratio) ** (power + 1)) / diagonal


def _uncorrected(diagonal: Array, errors: Array) -> float:
    """What the rows' own terms would leave in x'Ce, were x of unit length and proportional to e.

    It is zero unless the `diagonal` of ZWZ' / n clearly varies with the squared errors.
    """
    excess, squares = diagonal - diagonal.mean(), errors**2 / np.linalg.norm(errors)
    total = float(abs(excess @ squares))
    return total if total > 3 * np.linalg.norm(excess) * squares.std() else 0.0


def _sum_over_pairs(z: Array, diagonal: Array, products: Array) -> Array:
    """Sum (z_t'z_r)^2 e_t e_r' over t != r, through whichever Gram matrix of z is smaller."""
    own = products * diagonal[:, None]
    rows, size = z.shape
    if size * products.shape[1] < rows:
        grams = np.array([((z.T * column) @ z).ravel() for column in products.T])
        return grams @ grams.T - own.T @ own
    step = max(BLOCK_CELLS // rows, 64)
    blocks = (slice(start, start + step) for start in range(0, rows, step))
    return sum(products[b].T @ (z[b] @ z.T) ** 2 @ products for b in blocks) - own.T @ own
