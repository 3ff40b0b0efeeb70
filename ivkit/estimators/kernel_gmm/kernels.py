"""Kernels that weight s moments by their positions u = j / s, as products with a vector."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import fft
from scipy.linalg import lapack

from ..._kernels import _orders
from ...core.arrays import Array
from ...core.errors import IVError, check_choice, check_number
from ...core.limits import check_cost
from ..user_function import as_real

KernelChoice = str | Callable[[Array, Array], Any]
NAMES = ("bmk", "bbk", "sek", "dirac")
DEFAULT_S2 = 0.1  # the widest of the paper's three, and the least biased


class Kernel(ABC):
    """A symmetric s x s weight K, with a `label` for summaries and its `diagonal`."""

    label: str
    diagonal: Array
    seconds_per_entry = 1e-8  # of one product, for refusing jobs that would take hours

    def times(self, rows: Array) -> Array:
        """Return ``rows @ K`` for an array whose last axis has length s."""
        flat = np.asarray(rows, dtype=float).reshape(-1, len(self.diagonal))
        return np.ascontiguousarray(self._times(flat)).reshape(np.shape(rows))

    def form(self, left: Array, right: Array) -> Array:
        """Return left'K right along the last axis."""
        return np.einsum("...j,...j->...", self.times(left), right)

    @abstractmethod
    def _times(self, rows: Array) -> Array: ...


class Brownian(Kernel):
    """min(u, v), or the bridge min(u, v) - uv: two running sums, O(s)."""

    def __init__(self, size: int, bridge: bool) -> None:
        u = grid(size)
        self.bridge, self.diagonal = bridge, u * (1 - u) if bridge else u
        self.label = "Brownian bridge" if bridge else "Brownian motion"

    def _times(self, rows: Array) -> Array:
        out = np.empty(rows.shape)
        _orders.brownian(rows, self.bridge, out)
        return out


class SquaredExponential(Kernel):
    """The normal density of u - v with variance s2. K is Toeplitz, so an FFT gives O(s log s)."""

    seconds_per_entry = 5e-8

    def __init__(self, size: int, s2: float) -> None:
        first = np.exp(-((np.arange(size) / size) ** 2) / (2 * s2)) / np.sqrt(2 * np.pi * s2)
        first = first[first > 1e-18 * first[0]]
        self._length = fft.next_fast_len(size + len(first) - 1, real=True)
        circle = np.zeros(self._length)
        circle[: len(first)] = first
        circle[self._length - len(first) + 1 :] = first[:0:-1]
        self._spectrum = fft.rfft(circle).real
        self.label, self.diagonal = f"squared exponential, s2 = {s2:g}", np.full(size, first[0])

    def _times(self, rows: Array) -> Array:
        transformed = fft.rfft(rows, self._length)
        transformed *= self._spectrum
        return fft.irfft(transformed, self._length, overwrite_x=True)[:, : rows.shape[1]]


class Dirac(Kernel):
    """The identity."""

    def __init__(self, size: int) -> None:
        self.label, self.diagonal = "Dirac", np.ones(size)

    def _times(self, rows: Array) -> Array:
        return rows.copy()


class Dense(Kernel):
    """A user's function of (u, v), evaluated once on the grid."""

    def __init__(self, size: int, function: Callable[[Array, Array], Any]) -> None:
        check_cost(
            f"A kernel function on {size:,} moments",
            seconds=size**3 / 5e10,
            gigabytes=3e-8 * size**2,
        )
        self._matrix = _evaluate(function, grid(size))
        self.label, self.diagonal = "user's function", self._matrix.diagonal()
        self.seconds_per_entry = 1e-8 + 1e-10 * size

    def _times(self, rows: Array) -> Array:
        return rows @ self._matrix


class Shuffled(Kernel):
    """The mean of another kernel over all orders: a multiple of I plus a multiple of 11'."""

    def __init__(self, kernel: Kernel) -> None:
        size = len(kernel.diagonal)
        total, trace = kernel.times(np.ones(size)).sum(), kernel.diagonal.sum()
        self._off = (total - trace) / max(size * (size - 1), 1)
        self.label, self.diagonal = kernel.label, np.full(size, trace / size)

    def _times(self, rows: Array) -> Array:
        return (self.diagonal - self._off) * rows + self._off * rows.sum(axis=1, keepdims=True)


def grid(size: int) -> Array:
    """The positions 1 / s, ..., 1 of the moments."""
    return np.arange(1, size + 1) / size


def make_kernel(kernel: KernelChoice, s2: float | None, size: int) -> Kernel:
    """Validate the options `kernel` and `s2`, and build the weight for `size` moments."""
    if not callable(kernel):
        if not isinstance(kernel, str):
            raise IVError(
                f"kernel must be one of {', '.join(map(repr, NAMES))} or a function of (u, v), "
                f"such as np.minimum, not {type(kernel).__name__}."
            )
        check_choice("kernel", kernel, NAMES)
    if s2 is not None and kernel != "sek":
        raise IVError("s2 is the variance of kernel='sek'. Remove it, or choose that kernel.")
    if callable(kernel):
        return Dense(size, kernel)
    if kernel == "sek":
        variance = DEFAULT_S2 if s2 is None else check_number("s2", s2)
        if not 1e-100 < variance < 1e100:
            raise IVError(f"s2 must be a positive variance, such as 0.1, not {s2!r}.")
        return SquaredExponential(size, variance)
    return Dirac(size) if kernel == "dirac" else Brownian(size, bridge=kernel == "bbk")


def _evaluate(function: Callable[[Array, Array], Any], u: Array) -> Array:
    points = np.broadcast_arrays(u[:, None], u)
    try:
        try:
            values = function(*(axis.copy() for axis in points))
        except (TypeError, ValueError):  # written for two numbers, like the built-in min
            values = np.vectorize(function, otypes=[float])(*points)
        matrix = np.broadcast_to(as_real("kernel", values), points[0].shape)
    except (TypeError, ValueError) as error:
        raise IVError(
            f"kernel(u, v) must return one number for each pair of points in (0, 1]: {error}"
        ) from error
    largest = np.abs(matrix).max()
    if not 0 < largest < np.inf:
        raise IVError("kernel(u, v) is zero everywhere, or not finite somewhere. Correct it.")
    if np.abs(matrix - matrix.T).max() > 1e-10 * largest:
        raise IVError("kernel(u, v) is not symmetric. It must equal kernel(v, u).")
    matrix = (matrix + matrix.T) / 2
    lifted = matrix / largest
    lifted[np.diag_indices(len(u))] += 1e-10 * len(u)
    if lapack.dpotrf(lifted.T, overwrite_a=True)[1]:
        raise IVError(
            "kernel(u, v) is not positive semi-definite, so the GMM distance could be negative. "
            "Use a covariance function, such as np.exp(-abs(u - v))."
        )
    return matrix
