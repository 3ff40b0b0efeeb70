import numpy as np
from numpy.typing import NDArray

from ..core.arrays import Array

def shuffle(keys: NDArray[np.uint64], orders: NDArray[np.int32]) -> None:
    """Write to orders[p] a uniformly random permutation that depends on keys[p] alone."""

def gather(rows: Array, orders: NDArray[np.int32], out: Array) -> None:
    """Write out[p] = rows[:, orders[p]]."""

def scatter(permuted: Array, orders: NDArray[np.int32], total: Array) -> None:
    """Add permuted[p] to total[:, orders[p]], for every p."""

def brownian(rows: Array, bridge: bool, out: Array) -> None:
    """Write out = rows @ K, where K is min(u, v), less uv for the bridge, on the grid j / s."""

def brownian_ratios(
    rows: Array,
    orders: NDArray[np.int32],
    bridge: bool,
    tails: Array,
    products: Array,
    total: Array,
) -> None:
    """The three steps above in two passes, for one regressor. `tails` is scratch of length s.

    With (x, y) = rows[:, orders[p]], write products[p] = (x'Kx, x'Ky), and add Kx / x'Kx to
    total[orders[p]].
    """
