"""Measure the higher-order term of the mean squared error, to check Theorems 7.1 and 7.2.

That term is a small part of the whole, so it takes 100,000 samples or more to see. The designs
here fix the instruments and draw only what the estimators depend on, in batches. With
mu^2 = f'f, the loss is mu^4 (estimate - beta)^2 less its first-order part (f'e)^2, and its mean
is N H^2 S(W) up to a constant that does not depend on W.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.arrays import Array
from ...core.errors import check_count
from ...estimators.averaging.criterion import tail_sums
from ...montecarlo import replicate
from ...montecarlo.engine import Seed
from .theory import population

BATCH = 5000
# Skewed errors on three points. e and v have unit variances and are uncorrelated, and E[e^2 v] = 1.
CHANCES = np.array([1 / 3, 1 / 2, 1 / 6])
E_POINTS, V_POINTS = np.array([-1.0, 0.0, 2.0]), np.array([1.0, -1.0, 1.0])


@dataclass(frozen=True, eq=False)
class Batch:
    """Many samples: Q'x and Q'e, one column each; (x'x, x'e, e'e) in three rows; and f'e."""

    x: Array
    e: Array
    totals: Array
    first_order: Array
    nobs: int

    def errors(self, family: str, weights: Array) -> Array:
        """The estimate less beta in each sample, for 2SLS, LIML or Fuller with fixed weights."""
        used = np.flatnonzero(weights)
        xx, xe, ee = (sums[used] for sums in self._explained)
        sxx, sxe, see = self.totals
        kappas = np.zeros_like(xx)
        if family != "tsls":  # the smaller root of a quadratic
            middle, last = xx * see + ee * sxx - 2 * xe * sxe, xx * ee - xe**2
            kappas = 2 * last / (middle + np.sqrt(middle**2 - 4 * (sxx * see - sxe**2) * last))
        if family == "fuller":
            step = (1 - kappas) / (self.nobs - used[:, None] - 1)
            kappas = (kappas - step) / (1 - step)
        w = weights[used]
        return (w @ xe - w @ kappas * sxe) / (w @ xx - w @ kappas * sxx)

    @cached_property
    def _explained(self) -> list[Array]:
        return [product.cumsum(axis=0) for product in (self.x**2, self.x * self.e, self.e**2)]


@dataclass(frozen=True, eq=False)
class Normal:
    """Normal errors with correlation `c`, and fixed instruments of the given `strengths`."""

    strengths: Array
    c: float = 0.5
    nobs: int = 100_000
    sd: float = 1.0  # of e

    @property
    def concentration(self) -> float:
        return float(self.strengths.sum())

    def draw(self, rng: np.random.Generator, count: int) -> list[Batch]:
        """Samples and their mirror images, whose average cancels the odd terms of the loss."""
        size, f = len(self.strengths), np.sqrt(self.strengths)[:, None]
        e, v = rng.standard_normal((2, size + 2, count))
        e[size], e[size + 1] = np.sqrt(rng.chisquare(self.nobs - size, count)), 0.0
        v[size + 1] = np.sqrt(rng.chisquare(self.nobs - size - 1, count))
        u, e = self.c * e + math.sqrt(1 - self.c**2) * v, self.sd * e
        batches = []
        for signal in (f, -f):
            x = u + np.pad(signal, ((0, 2), (0, 0)))
            totals = np.array([(x * x).sum(axis=0), (x * e).sum(axis=0), (e * e).sum(axis=0)])
            batches.append(Batch(x[:size], e[:size], totals, signal[:, 0] @ e[:size], self.nobs))
        return batches


@dataclass(frozen=True, eq=False)
class Skewed:
    """Skewed errors, u = c e + sqrt(1 - c^2) v, in groups of the given `sizes`.

    f takes one of `levels` in each group. The instruments are a constant, then a dummy for each
    group but the last. A sample comes down to how often each point occurs in each group.
    """

    sizes: np.ndarray
    levels: Array
    c: float = 0.5

    @property
    def concentration(self) -> float:
        return float(self.sizes @ self.levels**2)

    @cached_property
    def basis(self) -> Array:
        """The row of Q that the members of each group share."""
        root = np.sqrt(self.sizes)[:, None]
        design = np.c_[np.ones(len(root)), np.eye(len(root))[:, :-1]]
        return np.linalg.qr(root * design)[0] / root

    @property
    def u_points(self) -> Array:
        return self.c * E_POINTS + math.sqrt(1 - self.c**2) * V_POINTS

    def draw(self, rng: np.random.Generator, count: int) -> list[Batch]:
        return [self.batch(rng.multinomial(self.sizes, CHANCES, (count, len(self.sizes))))]

    def batch(self, counts: np.ndarray) -> Batch:
        """Reduce counts, with the axes (sample, group, point)."""
        u, flat = self.u_points, counts.reshape(-1, 3).astype(float)
        sum_e, sum_u = ((flat @ points).reshape(len(counts), -1).T for points in (E_POINTS, u))
        x = self.levels[:, None] + u
        products = np.array([x * x, x * E_POINTS, 0 * x + E_POINTS**2]).reshape(3, -1)
        return Batch(
            self.basis.T @ (sum_u + (self.sizes * self.levels)[:, None]),
            self.basis.T @ sum_e,
            products @ flat.reshape(len(counts), -1).T,
            self.levels @ sum_e,
            int(self.sizes.sum()),
        )

    def terms(self, family: str, weights: Array) -> dict[str, float]:
        """The terms of Theorem 7.1 (2SLS) or 7.2, with a minus sign on those in f'(I - P)mu."""
        tsls, t = family == "tsls", tail_sums(weights)
        shock = self.u_points if tsls else math.sqrt(1 - self.c**2) * V_POINTS
        third, cross = CHANCES @ (E_POINTS**2 * shock), CHANCES @ (E_POINTS * shock)
        cumulant = CHANCES @ ((E_POINTS * shock) ** 2 - shock**2) - 2 * cross**2
        leverage, f = self.basis**2 @ t, self.basis.T @ (self.sizes * self.levels)
        centred = leverage - (0 if tsls else t.sum() / self.sizes.sum())
        return {
            "normal": population("3.1" if tsls else "3.2", f**2, self.c)(weights),
            "cumulant": float(cumulant * self.sizes @ leverage**2),
            "skewness": float(2 * third * (self.sizes * self.levels) @ centred),
            "misfit": float(-2 * third * (self.sizes * leverage) @ self.basis @ ((1 - t) * f)),
        }


def losses(
    design: Normal | Skewed, fits: Sequence[tuple[str, Array]], reps: int, seed: Seed
) -> Array:
    """The loss in at least `reps` samples, with one row for each (family, weights) in `fits`."""
    batches = math.ceil(check_count("reps", reps, 1) / BATCH)
    task = functools.partial(_losses, design, fits, math.ceil(reps / batches))
    return np.concatenate(replicate(task, batches, seed), axis=1)


def _losses(
    design: Normal | Skewed, fits: Sequence[tuple[str, Array]], count: int, rng: np.random.Generator
) -> Array:
    found = [
        [(design.concentration * batch.errors(*fit)) ** 2 - batch.first_order**2 for fit in fits]
        for batch in design.draw(rng, count)
    ]
    return np.mean(found, axis=0)
