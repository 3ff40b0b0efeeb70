"""Asymptotic variances relative to 2SLS (Sections 5 and 9.1), by quadrature.

With homoskedastic errors an estimator whose limiting instrument is g(X) has the variance ratio
Var(g) Cov(X, Y)^2 / [Var(X) Cov(g, Y)^2], and g(x) = E[k(x - X)(Y - EY)] for the kernel k.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy import integrate, special

from ...core.arrays import Array


def wciv_normal(q: int) -> float:
    """WCIV's ratio for X ~ N(0, s I_q) and a linear first stage; s does not enter."""
    return _radial(q, lambda squared: special.hyp1f1(0.5, q / 2 + 1, -squared / 2))


def wmd_normal(q: int, var_x: float) -> float:
    """WMD's ratio for X ~ N(0, var_x I_q). `var_x` may be zero or infinite, for the limits."""
    return _radial(q, lambda squared: np.exp(-(1 - 1 / (1 + var_x)) * squared / 2))


def series_for_two(terms: int = 30) -> tuple[float, float]:
    """The two series of Section 9.1.1, whose sum is WCIV's ratio for q = 2."""
    f = math.factorial
    sums = [Fraction(0), Fraction(0)]
    for i in range(terms):
        weight = Fraction(f(2 * i), f(i) * f(i + 1)) ** 2 / (2 ** (2 + 8 * i) * f(2 * i + 1))
        for order in range(2 * i + 1):  # even orders make the first series, odd ones the second
            k = order // 2
            moments = f(2 * k + 2) // f(k + 1) * (f(2 * i - 2 * k) // f(i - k))
            sums[order % 2] += weight * math.comb(2 * i, order) * moments**2
    return float(sums[0]), float(sums[1])


class Ratio(NamedTuple):
    """The rows of Tables 9 and 10, and the ratio when the constant is an instrument too."""

    upsilon_scaled: float
    omega_scaled: float
    are: float
    are_with_constant: float


class Exponential(NamedTuple):
    """Marshall and Olkin's pair Y = min(E1, E12), X = min(E2, E12), with these three rates."""

    lambda12: float
    lambda1: float
    lambda2: float

    def draw(self, rng: np.random.Generator, n: int) -> tuple[Array, Array]:
        """Y and X."""
        shared, first, second = rng.exponential(size=(3, n)) / np.array(self)[:, None]
        return np.minimum(first, shared), np.minimum(second, shared)

    def moments(self) -> dict[str, float]:
        """The first five rows of Table 9."""
        sd_x, total = 1 / (self.lambda2 + self.lambda12), sum(self)
        return {
            "lambda": total,
            "rho_yx": self.lambda12 / total,
            "var_y": (self.lambda1 + self.lambda12) ** -2,
            "sd_x": sd_x,
            "var_x": sd_x**2,
        }

    def ratio(self, gaussian: bool) -> Ratio:
        """The variance ratio for the distance kernel, or the Gaussian one."""
        a, total = self.lambda2 + self.lambda12, sum(self)

        def density(z: Array) -> Array:
            return a * np.exp(-a * z)

        def signal(z: Array) -> Array:
            """(E[Y | X = z] - EY) times the density, over Cov(X, Y)."""
            return total * density(z) * (total * z * special.exprel(-self.lambda1 * z) - 1)

        nodes, weights = special.roots_legendre(200)
        x, weights = (nodes + 1) * 20 / a, weights * 20 / a

        def smooth(f: Callable[[Array], Array]) -> Array:
            """The integral of k(x - z) f(z), split at the kink z = x."""
            k = (lambda d: np.exp(-(d**2) / 2)) if gaussian else np.negative
            left = integrate.quad_vec(lambda t: x * k(x * t) * f(x * (1 - t)), 0, 1)[0]
            return left + integrate.quad_vec(lambda d: k(d) * f(x + d), 0, 40 / a)[0]

        def are(g: Array) -> float:
            return float(mass @ g**2 * (a / (weights @ (g * signal(x)))) ** 2)

        mass, g, constant = weights * density(x), smooth(signal), smooth(density)
        centred, with_constant = g - mass @ g, g - constant * (mass @ g) / (mass @ constant)
        upsilon = float(weights @ (g * signal(x)) / a)
        return Ratio(upsilon, float(mass @ centred**2), are(centred), are(with_constant))


def _radial(q: int, h: Callable[[float], float]) -> float:
    """The ratio when g(x) = x_1 h(|x|^2); weighting by x_1^2 makes |x|^2 chi-squared on q + 2."""

    def expected(power: int) -> float:
        def integrand(t: float) -> float:
            return (
                h(t) ** power
                * math.exp(q / 2 * math.log(t / 2) - t / 2 - math.lgamma(q / 2 + 1))
                / 2
            )

        return float(
            integrate.quad(integrand, 0, 200 + 4 * q, epsabs=0, epsrel=1e-12, limit=200)[0]
        )

    return expected(2) / expected(1) ** 2
