"""The design of Section 6, as full data and through its sufficient statistics, and two others."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.errors import check_count
from ...model.model import Model

THETA = 1.0
AS_IN_PAPER: dict[str, Any] = {"standardize": False, "partial_out": False}
KERNELS: dict[str, tuple[str, float | None]] = {
    "kernel=bmk": ("bmk", None),
    "kernel=bbk": ("bbk", None),
    "kernel=sek;s2=0.1": ("sek", 0.1),
    "kernel=sek;s2=0.01": ("sek", 0.01),
    "kernel=sek;s2=0.001": ("sek", 0.001),
    "kernel=dirac": ("dirac", None),
}


class Statistics(NamedTuple):
    """All that the estimators read from a sample of `nobs` rows, one replication to a row.

    `zx` and `zu` are Z'x and Z'u over sqrt(n). `xx`, `xu` and `uu` are means of products, and
    `squares` is the diagonal of Z'Z / n.
    """

    nobs: int
    zx: Array
    zu: Array
    xx: Array
    xu: Array
    uu: Array
    squares: Array


def section6(
    rng: np.random.Generator,
    nobs: int,
    size: int | None = None,
    *,
    first_stage: Array | float = 1.0,
    direct: Array | float = 0.0,
    heteroskedastic: bool = False,
) -> Model:
    """y = x + u and x = Z phi / sqrt(n) + u, with Z and u standard normal and s = n by default.

    The paper has phi = `first_stage` = 1. Two options go beyond it: `direct` adds
    Z direct / sqrt(n) to y, and `heteroskedastic` makes the variance of u grow with (Z phi)^2.
    """
    z, u = rng.standard_normal((nobs, size or nobs)), rng.standard_normal(nobs)
    unit = np.full(z.shape[1], nobs**-0.5)
    signal = z @ (first_stage * unit)
    if heteroskedastic:
        u *= np.sqrt((1 + signal**2) / 2)
    x = signal + u
    return Model(THETA * x + u + z @ (direct * unit), x, z, intercept=False)


def draw_statistics(
    rng: np.random.Generator,
    count: int,
    nobs: int,
    size: int | None = None,
    *,
    first_stage: Array | float = 1.0,
    diagonal: bool = False,
) -> Statistics:
    """Draw the `Statistics` of `count` samples of `section6` in O(s) each, without drawing Z.

    x and u lie in the plane of Z phi and u. In an orthonormal basis of that plane their
    coordinates are a Bartlett factor, and those of Z are normal but for the direction of phi. So
    the law is exact. `diagonal` also draws `squares`, otherwise ones: each has its exact law
    when phi is constant, and only their correlation, of order 1 / s^2, is left out.
    """
    size = check_count("n", nobs, 3) if size is None else size
    phi = first_stage * np.ones(size)
    length = np.linalg.norm(phi)
    direction = phi / length
    signal = np.sqrt(rng.chisquare(nobs, (count, 1)))
    along, across = rng.standard_normal((count, 1)), np.sqrt(rng.chisquare(nobs - 1, (count, 1)))
    first, second = rng.standard_normal((2, count, size))
    first += (signal - first @ direction[:, None]) * direction
    second -= second @ direction[:, None] * direction
    squares = np.ones((1, size))
    if diagonal:
        rest = (1 - direction**2) * rng.chisquare(nobs - 2, (count, size))
        squares = (first**2 + second**2 + rest) / nobs
    x, u, both = (
        v / np.sqrt(nobs) for v in (length * signal / np.sqrt(nobs) + along, along, across)
    )
    second *= both
    xx, xu, uu = (np.ravel(product + both**2) for product in (x * x, x * u, u * u))
    return Statistics(nobs, x * first + second, u * first + second, xx, xu, uu, squares)


def statistics_of(model: Model) -> Statistics:
    """The `Statistics` of one full sample, as a batch of one."""
    n, z, x = model.nobs, model.instruments, model.endog.T
    u = model.y - THETA * x
    xx, xu, uu = (np.mean(product, axis=1) for product in (x * x, x * u, u * u))
    squares = np.mean(z**2, axis=0, keepdims=True)
    return Statistics(n, x @ z / np.sqrt(n), u @ z / np.sqrt(n), xx, xu, uu, squares)


def strong_moments(
    rng: np.random.Generator, count: int, nobs: int, nu: float, correlation: float = 0.5
) -> tuple[Array, Array]:
    """Column means of x and e in y_tj = theta x_tj + e_tj, x_tj = 1 + s^nu a_tj, with s = n.

    (a, e) is standard normal, and the j-th moment is the mean of y_tj - theta x_tj. This is not in
    the paper; it meets Assumptions 3 and 4 with mu = -1, kappa = 0 and any nu.
    """
    a, other = rng.standard_normal((2, count, nobs)) / np.sqrt(nobs)
    return 1 + nobs**nu * a, correlation * a + np.sqrt(1 - correlation**2) * other


def exponential_moments(
    rng: np.random.Generator, nobs: int, rate: float
) -> Callable[[Array], Array]:
    """The moments z (y - exp(theta x)) when y = exp(rate x) + u, with Z, x and u of Section 6."""
    model = section6(rng, nobs)
    z, x = model.instruments, model.endog[:, 0]
    y = np.exp(rate * x) + model.y - THETA * x
    return lambda theta: z * (y - np.exp(theta[0] * x))[:, None]
