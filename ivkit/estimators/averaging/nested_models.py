"""The first stages that use the first 1, 2, ..., M instruments, all from one factorisation."""

from functools import cached_property

import numpy as np

from ...core.arrays import Array
from ...core.errors import IVError
from ...linear.frame import SINGULAR, least_eigenvalue, solve_shifted
from .criterion import Criterion, tail_sums

FAMILIES = ("tsls", "liml", "fuller", "b2sls")


class NestedModels:
    """What every family and weight set needs from one sample, whatever its number of rows.

    `coordinates` holds [X, y], free of controls and made orthonormal as in `Frame`, in an
    orthonormal basis whose first `size` vectors span the instruments in order. Its p + 1 further
    rows are what the instruments leave. `nobs` is the number of rows less the controls, and
    `target` is lambda in the same coordinates. Coefficients are those of the last column on the
    others.
    """

    def __init__(self, coordinates: Array, nobs: int, target: Array, c: float = 1.0) -> None:
        self.coordinates, self.nobs, self.target, self.c = coordinates, nobs, target, c
        self.endog = coordinates.shape[1] - 1
        self.size = len(coordinates) - self.endog - 1
        self.explained = rows = coordinates[: self.size]
        self.grams = (rows[:, :, None] * rows[:, None, :]).cumsum(axis=0)  # [X, y]'P_m [X, y]
        self.counts = np.arange(1.0, self.size + 1)
        self._criteria: dict[tuple[str, str], Criterion] = {}

    def kappas(self, family: str) -> Array:
        """The multiple of the identity that each model subtracts from its projection."""
        if family == "liml":
            return self._liml
        if family == "fuller":
            return self._fuller
        return self.counts * (1 / self.nobs if family == "b2sls" else 0.0)

    def solve(self, family: str, weights: Array) -> tuple[Array, Array, float]:
        """The coefficients of (2.2) to (2.4), the inverse of X'(P(W) - kappa I)X, and kappa."""
        kappa = float(weights @ self.kappas(family))
        gram = (self.explained.T * tail_sums(weights)) @ self.explained
        return *_solve(gram, kappa), kappa

    def criterion(self, family: str, weight_set: str, pilot: str | None = None) -> Criterion:
        """The criterion that Section 5 pairs with a family and a set.

        Its variances come from the family `pilot`, by default the same, at `preliminary`.
        """
        simple = family == "tsls" and weight_set in ("DN", "KGMM", "Ps")
        key = ("simple" if simple else family, pilot or family)
        if key not in self._criteria:
            self._criteria[key] = self._estimate_criterion(*key)
        return self._criteria[key]

    def choose(
        self, family: str, weight_set: str, *, exact: bool = False, pilot: str | None = None
    ) -> Array:
        """The weights that minimise `criterion` over a set."""
        criterion = self.criterion(family, weight_set, pilot)
        return criterion.minimise("P" if weight_set == "Ps" else weight_set, exact=exact)

    @cached_property
    def preliminary(self) -> int:
        """The number of instruments that Mallows's criterion picks for X H^-1 lambda."""
        inverse = _solve(self.grams[-1], 0.0)[1]
        squares = (self.coordinates[:, :-1] @ (inverse @ self.target)) ** 2
        residual = tail_sums(squares)[1 : self.size + 1]
        mallows = residual + self.counts * (2 * residual[-1] / self.nobs)
        for m in mallows[self.endog - 1 :].argsort(kind="stable") + self.endog:
            # In a balanced design the first instruments can be exactly irrelevant.
            if least_eigenvalue(self.grams[m - 1, :-1, :-1]) > 100 * SINGULAR * self.grams.max():
                return int(m)
        return self.size

    @cached_property
    def _liml(self) -> Array:
        roots = np.linalg.eigvalsh(self.grams)[:, 0]
        roots[: self.endog] = 0
        return roots

    @cached_property
    def _fuller(self) -> Array:
        step = self.c * (1 - self._liml) / (self.nobs - self.counts)
        if step.max() >= 1:
            raise IVError(
                f"c={self.c:g} is too large for {self.nobs - self.size} residual degree(s) of "
                "freedom. Lower c, or use fewer instruments."
            )
        return (self._liml - step) / (1 - step)

    def _estimate_criterion(self, kind: str, pilot: str) -> Criterion:
        m, n = self.preliminary, self.nobs
        theta = _solve(self.grams[m - 1], float(self.kappas(pilot)[m - 1]))[0]
        h_inverse = n * _solve(self.grams[m - 1], 0.0)[1]
        h = h_inverse @ self.target
        u = self.coordinates[m:, :-1]
        covariance = u.T @ (self.coordinates[m:, -1] - u @ theta) / n
        variance = float(1 + theta @ theta) / n
        along = self.coordinates[:, :-1] @ h
        noise = variance * float(along[m:] @ along[m:]) / n
        bias = float(h @ covariance) ** 2
        a, b, linear = 0.0, max(noise - bias, 0.0), 0.0  # (4.3)
        if kind == "b2sls":  # Section 5.5.1
            b = noise + bias
        elif kind == "simple":  # (4.2)
            a, b = bias, 0.0
        elif kind == "tsls":  # (4.1), with the sums over rows in (7.1) carried out
            spread = float(covariance @ h_inverse @ covariance * (self.target @ h))
            a, b, linear = bias, noise + bias, 2 * (noise + (self.endog + 2) * bias + spread)
        gains = variance * along[: self.size] ** 2 - noise
        return Criterion(a, b, linear, gains, noise, self.endog)


def _solve(gram: Array, kappa: float) -> tuple[Array, Array]:
    """`solve_shifted`, which for one well-identified regressor is a division."""
    if len(gram) == 2:
        xx, xy, _, yy = gram.ravel().tolist()
        if abs(xx - kappa) > SINGULAR * max(abs(xx), abs(xy), abs(yy), abs(kappa)):
            return np.array([xy / (xx - kappa)]), np.array([[1 / (xx - kappa)]])
    return solve_shifted(gram, kappa, "model_average")
