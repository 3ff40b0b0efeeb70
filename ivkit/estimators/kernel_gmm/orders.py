"""Kernel-weighted least squares on the s moments, in their given order or in many random ones."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from ..._kernels import _orders
from ...core.arrays import Array
from ...core.errors import IVError, check_count, quoted, warn
from ...core.limits import check_cost
from .kernels import Brownian, Kernel, Shuffled

Orders = NDArray[np.int32]
CHUNK_CELLS = 1 << 18  # permuted numbers held at once, so that they stay in the cache
SINGULAR = 1e-13  # against the trace of K
# Signs cancel when less than this share of the first stage survives them, provided that what is
# left is within WEAK times the noise, or that single coefficients exceed it CLEAR times over.
SURVIVING, WEAK, CLEAR = 0.15, 10.0, 4.0


def given_order(size: int) -> Orders:
    """The identity permutation, as a batch of one."""
    return np.arange(size, dtype=np.int32)[None]


def draw_orders(rng: np.random.Generator, count: int, size: int) -> Orders:
    """`count` independent permutations of range(size), one to a row."""
    orders = np.empty((count, size), dtype=np.int32)
    _orders.shuffle(rng.integers(2**64, size=count, dtype=np.uint64), orders)
    return orders


def random_orders(kernel: Kernel, count: int, seed: int, params: int) -> Iterator[Orders]:
    """Batches of orders. The p-th order depends on `seed`, p and s, and on nothing else."""
    size = len(kernel.diagonal)
    check_cost(
        f"{count:,} permutations of {size:,} moments",
        seconds=count * params * (size * (kernel.seconds_per_entry + 1e-9 * params) + 1e-7),
        gigabytes=4e-8 * count * params,
    )
    rng = np.random.default_rng(check_count("seed", seed))
    step = max(CHUNK_CELLS // (size * (params + 1)), 1)
    return (draw_orders(rng, min(step, count - done), size) for done in range(0, count, step))


def solve_orders(
    kernel: Kernel,
    slopes: Array,
    target: Array,
    batches: Iterable[Orders],
    method: str,
    collinear: float = SINGULAR,
) -> tuple[Array, Array]:
    """Solve (P'KP) theta = P'Kc once per order of the rows of P = `slopes` and c = `target`.

    Returns the solutions, one to a row, and the s x d influence W: the mean of KP(P'KP)^-1, each
    put back in the given order. The mean solution is W'c, and W'P is the identity. A column of P
    that the others leave less than the share `collinear` of is refused.
    """
    size, params = slopes.shape
    lengths = np.linalg.norm(slopes, axis=0)
    if size < params or not lengths.all():
        raise _unidentified(kernel, method)
    # With orthonormal slopes, P'KP is no worse conditioned than K, whatever the units.
    basis, triangle = np.linalg.qr(slopes / lengths)
    if np.abs(triangle.diagonal()).min() < collinear:
        raise _unidentified(kernel, method)
    rows, total, solutions = np.vstack([basis.T, target]), np.zeros((params, size)), []
    for orders in batches:
        try:
            bread, right = _sweep(kernel, rows, orders, total)
        except np.linalg.LinAlgError:
            raise _unidentified(kernel, method) from None
        if not 1 / np.abs(bread).max() > SINGULAR * kernel.diagonal.sum():
            raise _unidentified(kernel, method)
        solutions.append((bread @ right)[:, :, 0])
    back = np.linalg.inv(triangle).T / lengths
    estimates = np.concatenate(solutions) @ back
    return estimates, total.T @ back / len(estimates)


def check_signs(
    kernel: Kernel, slopes: Array, noise: Array, names: Sequence[str], *, permuted: bool
) -> tuple[dict[str, float], list[str]]:
    """Warn if a row p of `slopes`, whose entries have variances `noise`, cancels under the kernel.

    Returns each row's surviving share p'Kp / |p|'K|p|, and the warning as a note, if any. A row
    beyond those in `names` is a combination of them.
    """
    weight = Shuffled(kernel) if permuted else kernel
    left, aligned = weight.form(slopes, slopes), weight.form(np.abs(slopes), np.abs(slopes))
    share = left / np.maximum(np.maximum(aligned, left), np.finfo(float).tiny)
    weak = left < WEAK * (noise @ weight.diagonal)
    clear = (slopes**2).sum(axis=1) > CLEAR * noise.sum(axis=-1)
    clear[len(names) :] = False
    cancelling = (share < SURVIVING) & (weak | clear)
    shares = dict(zip(names, share.tolist(), strict=False))
    if not cancelling.any():
        return shares, []
    guilty = [name for name, cancels in zip(names, cancelling, strict=False) if cancels]
    message = (
        f"The first-stage coefficients of {quoted(guilty) or 'a combination of the regressors'} "
        f"cancel in sign: only {share[cancelling].min():.1%} of their strength survives the "
        "kernel's sum over instruments. The estimate may be biased towards OLS, with a misleading "
        "standard error. Orient the instruments from prior knowledge, not from this sample, or use "
        "an estimator that ignores signs, such as hful or wid_bc_2sls."
    )
    warn(message)
    return shares, [message]


def _sweep(kernel: Kernel, rows: Array, orders: Orders, total: Array) -> tuple[Array, Array]:
    """(P'KP)^-1 and P'Kc for each order of `rows` = [P, c]'. Adds their influences to `total`."""
    if isinstance(kernel, Brownian) and len(rows) == 2:
        products, scratch = np.empty((len(orders), 2)), np.empty(rows.shape[1])
        _orders.brownian_ratios(rows, orders, kernel.bridge, scratch, products, total[0])
        with np.errstate(divide="ignore"):
            return 1 / products[:, None, :1], products[:, None, 1:]
    permuted = np.empty((len(orders), *rows.shape))
    _orders.gather(rows, orders, permuted)
    weighted = kernel.times(permuted[:, :-1])
    grams = weighted @ permuted.transpose(0, 2, 1)
    bread = np.asarray(np.linalg.inv(grams[:, :, :-1]), dtype=float)
    _orders.scatter(bread @ weighted, orders, total)
    return bread, grams[:, :, -1:]


def _unidentified(kernel: Kernel, method: str) -> IVError:
    return IVError(
        f"{method} cannot identify the coefficients: under this kernel ({kernel.label}) the "
        "moments carry no information on some combination of them. Add relevant instruments, or "
        "use a kernel of full rank such as 'bmk': 'bbk' ignores the last moment, and a wide 'sek' "
        "sees only a few smooth sums."
    )
