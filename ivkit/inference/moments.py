"""Moment conditions that are linear in a hypothesis, with their sandwich covariance."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dposv
from scipy.special import betainc, chdtri

from ..algebra.linalg import whitener
from ..core.arrays import Array
from ..core.errors import warn
from ..linear.covariance import FEW_CLUSTERS, Covariance
from .reduced_form import ReducedForm, along

FAN = 24  # directions in a plane, among which a search looks for valleys
TIMID = 0.025  # the size of a 5% test below which it is said to have lost its power


@dataclass(frozen=True)
class Moments:
    """For a vector a, the moments g = ``sums @ a`` and their covariance S = ``along(meat, a)``."""

    sums: Array
    meat: Array
    covariance: Covariance

    @classmethod
    def of(cls, form: ReducedForm) -> Moments:
        """The moments Q'Ua, with the hypothesis imposed on S, which must be invertible."""
        form.covariance.refuse_few_clusters(form.rank, form.method)
        meat = form.meat(form.rows[0])
        generic = np.sqrt(np.arange(2.0, len(meat) + 2))
        if all(whitener(along(meat, a)) is None for a in (generic, np.eye(len(meat))[-1])):
            raise form.covariance.singular(form.method)
        return cls(form.explained, meat, form.covariance)

    def solve(self, a: Array, right: Array) -> Array:
        """S^-1 times `right`."""
        variance = along(self.meat, a)
        _, solution, failed = dposv(variance, right)
        if failed:  # some moment is zero in every row, or a two-way S is indefinite
            repaired = self.covariance.repaired(variance)
            solution = np.linalg.lstsq(variance if repaired is None else repaired, right, 1e-13)[0]
        return np.asarray(solution)

    def criterion(self, a: Array) -> float:
        """g'S^-1 g."""
        moments = self.sums @ a
        return max(float(moments @ self.solve(a, moments)), 0.0)

    def least(self, axes: Array) -> float:
        """The least criterion in the span of orthonormal rows, of which the first is a guess."""
        if len(axes) == 1:
            return self.criterion(axes[0])
        if len(axes) == 2:
            return self._least_on_circle(*axes)
        from scipy.optimize import minimize

        def with_slope(b: Array) -> tuple[float, Array]:
            moments = self.sums @ (a := b @ axes)
            weighted = self.solve(a, moments)
            slope = self.sums.T @ weighted - self.meat @ weighted @ a @ weighted
            return float(moments @ weighted), 2 * axes @ slope

        # The criterion can have several valleys: descend from each that a fan of directions meets.
        centre, *others = np.eye(len(axes))
        angles, found = np.linspace(0, np.pi, FAN, endpoint=False), []
        for other in others:
            fan = np.outer(np.cos(angles), centre) + np.outer(np.sin(angles), other)
            values = np.array([self.criterion(a) for a in fan @ axes])
            for start in fan[values <= np.minimum(np.roll(values, 1), np.roll(values, -1))]:
                found.append(minimize(with_slope, start, jac=True, options={"gtol": 1e-6}).fun)
        return max(float(min(found)), 0.0)

    def _least_on_circle(self, guess: Array, other: Array) -> float:
        """The same for two rows, where a search over the angle is several times as fast."""
        from scipy.optimize import brent

        def at(angle: float) -> float:
            return self.criterion(math.cos(angle) * guess + math.sin(angle) * other)

        # Half a circle and a step on each side. It avoids zero: `brent`'s tolerance is relative.
        angles = np.pi + np.pi / FAN * np.arange(-1, FAN + 1)
        values = [at(angle) for angle in angles]
        least = min(values)
        for j in range(1, FAN + 1):
            if values[j] < min(values[j - 1], values[j + 1]):
                least = min(least, brent(at, brack=angles[j - 1 : j + 2], full_output=True)[1])
        return float(least)

    def given(self, a: Array) -> Moments:
        """The moments of the directions orthogonal to `a`, less their regression on those of a."""
        others = np.linalg.svd(a[None])[2][1:]
        turned = np.tensordot(others, self.meat, 1)
        count, size = turned.shape[:2]
        across = (a @ turned).reshape(count * size, size)
        slopes = self.solve(a, across.T).T
        sums = self.sums @ others.T - (slopes @ (self.sums @ a)).reshape(count, size).T
        meat = others @ turned - (slopes @ across.T).reshape(count, size, count, size)
        return Moments(sums, meat, self.covariance)


def are_few(covariance: Covariance, rank: int) -> bool:
    """Whether the clusters are too few for large-sample critical values with `rank` instruments.

    With the hypothesis imposed, g'S^-1 g / G is nearer to a beta law than to chi-squared / G.
    """
    if covariance.kind != "clustered" or not (groups := covariance.groups):
        return False
    beyond = max(1 - chdtri(rank, 0.05) / groups, 0.0)
    return groups < FEW_CLUSTERS or not betainc((groups - rank) / 2, rank / 2, beyond) >= TIMID


def few_clusters(form: ReducedForm) -> list[str]:
    """Warn if the clusters `are_few`, and return the words."""
    groups, rank = form.covariance.groups, form.rank
    if not are_few(form.covariance, rank):
        return []
    doubt = (
        f"With {groups} clusters for {rank} instrument(s), the size of {form.method} may be far "
        "from nominal. Use the wild bootstrap, on one-way clusters: "
        "anderson_rubin(model, cov='clustered', bootstrap=9999)."
    )
    warn(doubt)
    return [doubt]
