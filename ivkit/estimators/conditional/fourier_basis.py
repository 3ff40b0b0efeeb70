"""Hsu and Kuan's instruments: Fourier coefficients of G(tau_0 + x'tau) over [-pi, pi]^(m+1).

An objective sees the instruments only through the kernel W[t, s] = sum_k phi_k(x_t) conj
phi_k(x_s). So any real columns Z with ZZ' = W will do, and here we look for few of them.
Every x lies in the unit cube.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev, legendre

from ...core.arrays import Array
from ...core.errors import IVError
from ...core.limits import check_cost
from .weights import Product, row_blocks

Generator = Callable[[Array], Any]
MAX_COLUMNS = 512
NODES = 30  # Gauss-Legendre nodes per axis, and two more for each order
DEGREE = 31  # of the polynomial that matches a smooth instrument on [0, 1] to rounding error
UNEXPLAINED = 1e-14  # the share of W[t, t] that a low-rank factor may leave out


def exponential_instruments(x: Array, order: int) -> Array:
    """phi_0, then sqrt(2) Re phi_k and sqrt(2) Im phi_k for k = 1..order, on a new last axis.

    phi_k(x) = (-1)^k 2 sinh(pi x) / (x - ik), and sqrt(2) stands in for its conjugate phi_-k.
    """
    k = np.arange(1.0, order + 1).reshape(-1, *[1] * x.ndim)
    twice_sinh = 2 * np.sinh(np.pi * x)
    out = np.full((2 * order + 1, *x.shape), 2 * np.pi)
    np.divide(twice_sinh, x, out=out[0], where=np.abs(x) > 1e-100)
    common = math.sqrt(2) * (-1) ** k * twice_sinh / (x * x + k * k)
    out[1 : order + 1], out[order + 1 :] = common * x, common * k
    return np.moveaxis(out, 0, -1)


def quadrature_instruments(x: Array, order: float, generator: Generator) -> Array:
    """The instruments of any G at the rows of x, in the basis 1, sqrt(2) cos, sqrt(2) sin.

    The integrand is not periodic, so Gauss-Legendre nodes beat an FFT by many digits.
    """
    tau, transform = _rule(order)
    index = np.broadcast_to(tau, (len(x), len(tau)))
    for column in x.T:
        index = (index[:, :, None] + column[:, None, None] * tau).reshape(len(x), -1)
    values = _apply(generator, index)
    for _ in range(x.shape[1] + 1):  # integrate out the leading axis; its coefficients go last
        values = values.reshape(len(x), len(tau), -1).transpose(0, 2, 1) @ transform
    return values.reshape(len(x), -1)


def scalar_basis(order: float, generator: Generator | None = None) -> Callable[[Array], Array]:
    """A function from values of one conditioning variable to few columns Z, for any order."""
    if generator is None and 2 * order + 1 <= DEGREE:
        return functools.partial(exponential_instruments, order=int(order))
    points = (chebyshev.chebpts1(DEGREE + 1) + 1) / 2
    if generator is not None:
        _check_quadrature(len(points), 1, order)
        values = quadrature_instruments(points[:, None], order, generator)
    elif order == math.inf:
        tau, transform = _rule(order)
        values = np.exp(points[:, None] * tau) @ transform
    else:
        check_cost(f"fourier with order={order:,}", gigabytes=3e-6 * order)
        values = exponential_instruments(points, int(order))
    coefficients = np.linalg.solve(chebyshev.chebvander(2 * points - 1, DEGREE), values)
    left, sizes, _ = np.linalg.svd(coefficients, full_matrices=False)
    return functools.partial(_interpolate, (left * sizes)[:, sizes > 1e-15 * sizes[0]])


def instruments(
    x: Array, order: float, generator: Generator | None
) -> tuple[Array, Product | None]:
    """Return columns Z, and W itself if it takes more than `MAX_COLUMNS` to reproduce it."""
    n, m = x.shape
    if generator is not None:
        _refuse_polynomial(generator, (m + 1) * np.pi)
        if m > 1:
            return _compressed(x, order, generator), None
    basis = scalar_basis(order, generator)
    axes = [basis(column) for column in x.T]
    if m == 1 or axes[0].shape[1] ** m <= MAX_COLUMNS // 4:
        return functools.reduce(_row_products, axes), None

    def rows_of(rows: slice) -> Array:
        block = axes[0][rows] @ axes[0].T
        for z in axes[1:]:
            block *= z[rows] @ z.T
        return block

    def times(values: Array) -> Array:
        return np.concatenate([rows_of(rows) @ values for rows in row_blocks(n, n)])

    with np.errstate(over="ignore"):
        diagonal = np.prod([(z**2).sum(axis=1) for z in axes], axis=0)
    if not diagonal.max() < 1e150:
        raise IVError(f"The instruments of {m} conditioning variables overflow. Use far fewer.")
    columns, exact = _pivoted_cholesky(rows_of, diagonal)
    return columns, None if exact else Product(times)


def _rule(order: float) -> tuple[Array, Array]:
    """Nodes, and the matrix that takes values at them to coefficients."""
    tau, weights = (np.pi * part for part in legendre.leggauss(_nodes(order)))
    if order == math.inf:  # Parseval: all the squared coefficients sum to 2 pi times an integral
        return tau, np.diag(np.sqrt(2 * np.pi * weights))
    angles = np.outer(tau, np.arange(1, order + 1))
    waves = np.column_stack(
        [np.ones(len(tau)), 2**0.5 * np.cos(angles), -(2**0.5) * np.sin(angles)]
    )
    return tau, weights[:, None] * waves


def _nodes(order: float) -> int:
    return NODES if order == math.inf else NODES + 2 * int(order)


def _check_quadrature(n: int, m: int, order: float) -> None:
    cells = float(_nodes(order)) ** min(m + 1, 20)
    width = cells if order == math.inf else (2.0 * order + 1) ** min(m + 1, 20)
    held = min(n, 10**m)  # roughly the numerical rank
    check_cost(
        f"fourier with a generator, order={order} and {m} conditioning variable(s) (the default "
        "generator needs no quadrature)",
        seconds=n * (3e-8 * cells + 1e-9 * held * width),
        gigabytes=8e-9 * (4 * cells * (n if m == 1 else 1) + held * (2 * width + n)),
    )


def _apply(generator: Generator, index: Array) -> Array:
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(generator(index))
    except TypeError as error:
        raise IVError("generator must take an array, as scipy.special.expit does.") from error
    if values.shape != index.shape or values.dtype.kind != "f" or not np.isfinite(values).all():
        raise IVError(
            "generator must return a finite float for each entry of an array with values in "
            f"[{index.min():.1f}, {index.max():.1f}]. Use an analytic function such as "
            "scipy.special.expit."
        )
    return values


def _refuse_polynomial(generator: Generator, reach: float) -> None:
    """The Chebyshev series of a polynomial stops abruptly; any other fades."""
    points = chebyshev.chebpts1(64)
    series = np.abs(_apply(generator, reach * points) @ chebyshev.chebvander(points, 63))
    last = max(np.flatnonzero(series > 1e-13 * series.max()), default=0)
    if last < 48 and series[last] >= 1e-7 * series.max():
        raise IVError(
            f"generator is a polynomial of degree {last}, which gives finitely many moments and "
            "need not identify the parameters. Use, say, scipy.special.expit or the default."
        )


def _interpolate(coefficients: Array, x: Array) -> Array:
    powers = chebyshev.chebvander(2 * x.ravel() - 1, DEGREE)
    return (powers @ coefficients).reshape(*x.shape, -1)


def _row_products(left: Array, right: Array) -> Array:
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)


def _pivoted_cholesky(rows_of: Callable[[slice], Array], diagonal: Array) -> tuple[Array, bool]:
    """Build Z from one row of W at a time, always the row that it explains worst."""
    n = len(diagonal)
    check_cost(f"fourier on {n:,} rows", gigabytes=8e-9 * n * MAX_COLUMNS)
    factor, left = np.empty((min(n, MAX_COLUMNS), n)), diagonal.copy()
    for j in range(len(factor)):
        pivot = int(np.argmax(np.where(left > UNEXPLAINED * diagonal, left, 0)))
        row = rows_of(slice(pivot, pivot + 1))[0] - factor[:j, pivot] @ factor[:j]
        factor[j] = row / np.sqrt(left[pivot])
        left -= factor[j] ** 2
        left[pivot] = 0
        if (left <= UNEXPLAINED * diagonal).all():
            return factor[: j + 1].T, True
    return factor.T, False


def _compressed(x: Array, order: float, generator: Generator) -> Array:
    """No product form exists: keep each block's coordinates in a growing orthonormal basis."""
    n, m = x.shape
    _check_quadrature(n, m, order)
    basis, pieces = None, []
    for rows in row_blocks(n, _nodes(order) ** (m + 1)):
        block = quadrature_instruments(x[rows], order, generator)
        basis = block[:0] if basis is None else basis
        rest, floor = block - block @ basis.T @ basis, 1e-10 * np.linalg.norm(block)
        if np.linalg.norm(rest) > floor:
            _, sizes, directions = np.linalg.svd(rest, full_matrices=False)
            fresh = directions[sizes > floor]
            basis = np.concatenate([basis, np.linalg.qr((fresh - fresh @ basis.T @ basis).T)[0].T])
        pieces.append(block @ basis.T)
    width = pieces[-1].shape[1]
    return np.concatenate([np.pad(z, [(0, 0), (0, width - z.shape[1])]) for z in pieces])
