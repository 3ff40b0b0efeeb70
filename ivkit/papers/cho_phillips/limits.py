"""The limits that the theory predicts, by quadrature and by the delta method."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import roots_legendre

from ...core.arrays import Array

Surface = Callable[[Array, Array], Array]
NODES = 200


class Limit(NamedTuple):
    """With lambda = Xi mu: `a` is int(lambda mu), `b` int(lambda^2) and `zeta` int(lambda)."""

    a: float
    b: float
    zeta: float
    information: float  # int(mu^2), the inverse of Corollary 2's bound

    @property
    def variance(self) -> float:
        """Of wid-2SLS with errors of unit variance (Corollary 5)."""
        return self.b / self.a**2

    @property
    def covariance(self) -> float:
        """Between two orders, by the formula of Corollary 6."""
        return (self.zeta / self.a) ** 2


def surface(name: str, s2: float | None = None) -> Surface:
    """A continuous kernel as a function of (u, v)."""
    if s2 is not None:
        return lambda u, v: np.exp(-((u - v) ** 2) / (2 * s2)) / np.sqrt(2 * np.pi * s2)
    pinned = {"bmk": 0, "bbk": 1}[name]
    return lambda u, v: np.minimum(u, v) - pinned * u * v


def limit(kernel: Surface | None, mu: Callable[[Array], Array] = np.ones_like) -> Limit:
    """Integrate by Gauss-Legendre, on either side of the diagonal's kink. None is Dirac's delta."""
    nodes, weights = roots_legendre(NODES)
    u, w = (nodes + 1) / 2, weights / 2
    smoothed = mu(u)
    if kernel is not None:
        at = u[:, None]
        sides = ((at * u, at), (at + (1 - at) * u, 1 - at))
        smoothed = np.sum([(kernel(at, v) * mu(v) * width) @ w for v, width in sides], axis=0)
    return Limit(w @ (smoothed * mu(u)), w @ smoothed**2, w @ smoothed, w @ mu(u) ** 2)


def design_limits() -> tuple[pd.Series, pd.DataFrame]:
    """Limits of the averages in Section 6's design, and the covariance of sqrt(n) times them.

    With F = Z'x / sqrt(n) and G = Z'u / sqrt(n), the averages are over instruments (``F``, ``G``,
    ``FG``, ``FF``) or rows (``xx``, ``xu``, ``uu``); ``dirac`` and ``corrected`` are the errors of
    the two estimators. Each is a function of six asymptotically independent normal quantities in
    `designs.draw_statistics`, and a complex step differentiates it to machine precision.
    """

    def averages(point: np.ndarray) -> pd.Series:
        signal, along, across, s11, s12, s22 = point
        x, first = signal + along, signal**2 + s11
        fg = x * along * first + across * (x + along) * s12 + across**2 * s22
        ff = x**2 * first + 2 * x * across * s12 + across**2 * s22
        xx, xu, uu = x**2 + across**2, x * along + across**2, along**2 + across**2
        means = {"F": x * signal, "G": along * signal, "FG": fg, "FF": ff}
        errors = {"dirac": fg / ff, "corrected": (fg - xu) / (ff - xx)}
        return pd.Series(means | {"xx": xx, "xu": xu, "uu": uu} | errors)

    centre, variances = np.array([1.0, 0, 1, 1, 0, 1]), np.array([0.5, 1, 0.5, 2, 1, 2])
    values, step = averages(centre), 1e-30
    slopes = np.array([averages(centre + 1j * step * e).to_numpy().imag / step for e in np.eye(6)])
    return values, pd.DataFrame((slopes.T * variances) @ slopes, values.index, values.index)
