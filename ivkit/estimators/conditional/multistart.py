"""The nonlinear estimators' one search: minimise h'Wh from many starts, and tell minima apart."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, least_squares, minimize

from ...core.arrays import Array
from .residual import Residual
from .weights import Weight

ROUNDS = 8
SLOW_ROUNDS = 3  # of them may use up their evaluations
EVALUATIONS = 20  # in one round, for each parameter and one more
PROBE = 1e-3  # how far to look around an end point, relative to each parameter's size
COLLINEAR = 1e-8  # a singular value this small, of derivatives of unit length, counts as zero
SAME = 1e-7  # objectives this close, in relative terms, are level


class End(NamedTuple):
    """Where the searches from `starts` (row numbers) ended; `failure` is empty at a minimum."""

    theta: Array
    objective: float
    starts: tuple[int, ...] = ()
    failure: str = ""


class _NotDifferentiable(Exception):
    """The derivative is not finite at a point that the search has accepted."""


def objective(residual: Residual, weight: Weight, theta: Array) -> float:
    """h'Wh / n^2, or infinity where h is not finite."""
    with np.errstate(all="ignore"):
        value = float((weight.project(residual(theta)[..., None]) ** 2).sum())
    return value if math.isfinite(value) else math.inf


def search(residual: Residual, *weights: Weight) -> tuple[list[End], list[End]]:
    """Return the distinct minima, lowest first, and the searches that failed.

    With several `weights`, each refines the minima of the cheaper one before it.
    """
    minima = [End(start, math.nan, (row,)) for row, start in enumerate(residual.starts)]
    failures = []
    for weight in weights:
        ends = [descend(residual, weight, end.theta)._replace(starts=end.starts) for end in minima]
        failures += [end for end in ends if end.failure]
        minima = []
        for end in sorted((end for end in ends if not end.failure), key=lambda end: end.objective):
            for i, known in enumerate(minima):
                if _same(residual, weight, known, end):
                    minima[i] = known._replace(starts=known.starts + end.starts)
                    break
            else:
                minima.append(end)
    return minima, failures


def descend(residual: Residual, weight: Weight, start: Array, effort: int = 1) -> End:
    """Go downhill by trust-region Gauss-Newton steps, until no neighbouring point is lower.

    `effort` multiplies the evaluations allowed, for a search that has no other start to turn to.
    """
    theta, value = start, objective(residual, weight, start)
    if value == math.inf:
        return End(theta, value, failure="the objective is not finite at the start")
    slow = 0
    for _ in range(ROUNDS):
        if value == 0:
            return End(theta, value)
        try:
            theta, stopped = _gauss_newton(residual, weight, theta, math.sqrt(value), effort)
            if not stopped:
                theta, slow = _quasi_newton(residual, weight, theta), slow + 1
        except _NotDifferentiable:
            return End(theta, value, failure="the derivative is not finite")
        before, value = value, objective(residual, weight, theta)
        # A zero gradient also stops the search on a maximum or a saddle.
        lowest, point = _lowest_neighbour(residual, weight, theta)
        if lowest < value * (1 - 1e-11):
            theta, value = point, lowest
        elif stopped and value > 1e-8 * before:  # after a long fall, the tolerances are stale
            drifted = slow and _collinear(residual.derivative(theta))
            return End(theta, value, failure="it drifted along a flat valley" if drifted else "")
        if slow == SLOW_ROUNDS:
            break
    return End(theta, value, failure="the objective was still falling at the evaluation limit")


def _linearise(residual: Residual, weight: Weight, theta: Array) -> Array:
    """The moments in the first column, and their derivatives in the others."""
    values = np.concatenate([residual(theta)[..., None], residual.derivative(theta)], axis=2)
    return weight.project(values)


def _gauss_newton(
    residual: Residual, weight: Weight, start: Array, unit: float, effort: int
) -> tuple[Array, bool]:
    def padded(rows: Array) -> Array:
        missing = np.zeros((max(len(start) + 1 - len(rows), 0), rows.shape[1]))
        return np.concatenate([rows / unit, missing])

    def slopes(theta: Array) -> Array:
        rows = padded(_linearise(residual, weight, theta))
        if not np.isfinite(rows).all():
            raise _NotDifferentiable
        return rows[:, 1:]

    with np.errstate(all="ignore"):
        # SciPy's steps ignore the parameters' units, but its rules for stopping do not. Powers of
        # two give each derivative a length near one, and round nothing.
        first = slopes(start)
        size = np.ldexp(1.0, -np.frexp(np.linalg.norm(first, axis=0))[1])
        run = least_squares(
            lambda x: padded(weight.project(residual(x * size)[..., None]))[:, 0],
            start / size,
            lambda x: size * (first if np.array_equal(x * size, start) else slopes(x * size)),
            bounds=(residual.low / size, residual.high / size),
            x_scale="jac",
            ftol=1e-13,
            xtol=1e-15,
            gtol=1e-15,
            max_nfev=effort * EVALUATIONS * (len(start) + 1),
        )
    return run.x * size, run.status > 0


def _quasi_newton(residual: Residual, weight: Weight, start: Array) -> Array:
    """Gauss-Newton crawls where the moments stay large, as at a false minimum. BFGS does not."""
    before, size = objective(residual, weight, start), residual.size(start)

    def value_and_slope(scaled: Array) -> tuple[float, Array]:
        rows = _linearise(residual, weight, _clip(residual, scaled * size))
        if not np.isfinite(products := rows[:, 0] @ rows / before).all():
            return math.inf, np.zeros(len(start))
        return products[0], 2 * products[1:] * size

    with np.errstate(all="ignore"):
        run = minimize(
            value_and_slope,
            start / size,
            method="L-BFGS-B",
            jac=True,
            bounds=Bounds(residual.low / size, residual.high / size),
            options={"ftol": 1e-15, "gtol": 0, "maxfun": EVALUATIONS * (len(start) + 1)},
        )
    end = _clip(residual, run.x * size)
    return end if objective(residual, weight, end) < before else start


def _collinear(derivative: Array) -> bool:
    flat = derivative.reshape(-1, derivative.shape[2])
    lengths = np.linalg.norm(flat, axis=0)
    if not (np.isfinite(lengths).all() and lengths.all()):
        return True
    return bool(np.linalg.svd(flat / lengths, compute_uv=False)[-1] < COLLINEAR)


def _lowest_neighbour(residual: Residual, weight: Weight, theta: Array) -> tuple[float, Array]:
    axes = np.eye(len(theta))
    directions = np.concatenate([axes, axes[1:] + axes[:-1], axes[1:] - axes[:-1]])
    steps = PROBE * residual.size(theta) * np.concatenate([directions, -directions])
    points = _clip(residual, theta + steps)
    values = [objective(residual, weight, point) for point in points]
    return min(values), points[np.argmin(values)]


def level(residual: Residual, weight: Weight, low: End, high: float) -> bool:
    """Whether the objective `high` is no higher than that of `low`, up to rounding."""
    nudged = objective(residual, weight, _clip(residual, low.theta * (1 + 1e-9)))
    return high <= low.objective * (1 + SAME) + abs(nudged - low.objective)


def _same(residual: Residual, weight: Weight, low: End, high: End) -> bool:
    """Two ends are one minimum if they are level and no ridge lies between them."""
    gap = high.theta - low.theta
    if (np.abs(gap) <= 1e-6 * np.abs(low.theta)).all():
        return True
    between = (objective(residual, weight, low.theta + share * gap) for share in (1, 0.382))
    return all(level(residual, weight, low, value) for value in between)


def _clip(residual: Residual, theta: Array) -> Array:
    return np.clip(theta, residual.low, residual.high)
