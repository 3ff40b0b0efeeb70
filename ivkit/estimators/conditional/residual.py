"""A user's residual function, with its starts, bounds and derivatives, validated once."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...core.arrays import Array
from ...core.errors import IVError, quoted
from ...model.inputs import as_columns
from ..user_function import as_real, evaluate, refuse_single_precision

STEP = 6e-6  # the cube root of the machine's precision balances rounding against curvature
JACOBIAN_GAP = 1e-3  # a user's derivative further than this from a difference quotient is wrong


class Residual:
    """h(theta) as an n x p array, and its derivative as n x p x q.

    `sample` is what the user's function returned at the first start where it is finite.
    """

    def __init__(
        self,
        function: Callable[[Array], Any],
        starts: Any,
        bounds: Any = None,
        jacobian: Callable[[Array], Any] | None = None,
    ) -> None:
        if not callable(function):
            raise IVError(
                f"residual must be a function of the parameters, not a {type(function).__name__}. "
                "Pass, say, lambda theta: y - theta[0] * x."
            )
        if jacobian is not None and not callable(jacobian):
            raise IVError("jacobian must be a function of the parameters, or None.")
        self._function, self._jacobian = function, jacobian
        self.starts, self.names = _starts(starts, function)
        self.low, self.high = _bounds(bounds, self.starts, self.names)
        typical = np.median(np.abs(self.starts), axis=0)
        self._typical = np.where(typical > 0, typical, 1.0)
        self.sample, first = self._first_finite()
        self.shape = as_columns("residual", self.sample)[0].shape
        refuse_single_precision("residual", self, first, self.low, self.high)
        self.check_jacobian(first)

    def __call__(self, theta: Array) -> Array:
        raw = evaluate("residual", self._function, theta)
        if raw is None:
            return np.full(self.shape, np.inf)
        values = as_real("residual", raw).copy()  # the function may reuse its buffer
        if values.shape[:1] != self.shape[:1] or values.size != self.shape[0] * self.shape[1]:
            raise IVError(
                f"residual returned shape {values.shape} at {theta} and {self.shape} before. "
                "It must return the same rows and equations for every theta."
            )
        return values.reshape(self.shape)

    def size(self, theta: Array) -> Array:
        """The scale of each parameter: its own size, or that of the starts if larger."""
        return np.maximum(np.abs(theta), self._typical)

    def derivative(self, theta: Array) -> Array:
        """The user's Jacobian, or central differences."""
        if self._jacobian is None:
            return self._differences(theta)
        shape = (*self.shape, len(theta))
        with np.errstate(all="ignore"):
            values = as_real("jacobian", self._jacobian(theta.copy()))
        if [n for n in values.shape if n != 1] != [n for n in shape if n != 1]:
            raise IVError(
                f"jacobian returned shape {values.shape}. Return rows x parameters, or rows x "
                f"equations x parameters, here {shape}."
            )
        return values.reshape(shape)

    def steps(self, theta: Array) -> Array:
        """The step that the central difference takes in each parameter."""
        return np.array([self._slope(theta, j, self(theta))[1] for j in range(len(theta))])

    def check_jacobian(self, theta: Array) -> None:
        """Refuse a wrong Jacobian, which would give wrong estimates and errors in silence."""
        if self._jacobian is None:
            return
        given, found = self.derivative(theta), self._differences(theta)
        gap, length = (np.linalg.norm(d, axis=(0, 1)) for d in (given - found, found))
        noise = STEP * np.linalg.norm(self(theta)) / self.size(theta)
        if (wrong := np.flatnonzero(gap > JACOBIAN_GAP * length + noise)).size:
            raise IVError(
                f"jacobian is not the derivative of residual in "
                f"{quoted(self.names[j] for j in wrong)} at {theta}. Check its sign and the order "
                "of its columns, or leave it out to use differences."
            )

    def _first_finite(self) -> tuple[Any, Array]:
        rows = ""
        for start in self.starts:
            if (raw := evaluate("residual", self._function, start)) is None:
                continue
            values = as_real("residual", raw)
            if values.ndim not in (1, 2) or not values.size:
                raise IVError(
                    f"residual returned shape {values.shape}. Return one row per observation and "
                    "one column per equation, not their mean or sum of squares."
                )
            if values.ndim == 2 and values.shape[1] >= len(values):
                raise IVError(
                    f"residual returned shape {values.shape}, no more rows than equations. Put "
                    "observations in rows, and do not subtract a vector from a column."
                )
            bad = np.flatnonzero(~np.isfinite(values.reshape(len(values), -1)).all(axis=1))
            if not bad.size:
                return raw, start
            rows = f" ({bad.size} of {len(values)} rows, the first at position {bad[0]})"
        raise IVError(
            f"residual is not finite at any start{rows}. Drop rows with missing values from all "
            "the data, or start elsewhere."
        )

    def _differences(self, theta: Array) -> Array:
        centre = self(theta)
        return np.stack([self._slope(theta, j, centre)[0] for j in range(len(theta))], axis=-1)

    @np.errstate(all="ignore")
    def _slope(self, theta: Array, j: int, centre: Array) -> tuple[Array, float]:
        """Shrink a step that feels curvature and stretch one lost in rounding: units are free."""
        step, level = STEP * self.size(theta)[j], np.linalg.norm(centre)
        shrunk = False
        for _ in range(8):
            up, down = theta.copy(), theta.copy()
            up[j], down[j] = min(theta[j] + step, self.high[j]), max(theta[j] - step, self.low[j])
            rise, fall = self(up) - centre, centre - self(down)
            ahead, behind = up[j] - theta[j], theta[j] - down[j]
            slope = (rise + fall) / (ahead + behind)
            change = np.linalg.norm(rise + fall)
            bend = np.linalg.norm(rise * behind - fall * ahead) / step
            if not bend <= 1e-3 * change + 1e-12 * level or not np.isfinite(change):
                if step < 1e-10 * abs(theta[j]):
                    break
                step, shrunk = step / 100, True
            elif change < 1e-8 * level and not shrunk:
                step *= 100
            else:
                break
        return slope, max(ahead, behind)


def _starts(starts: Any, function: Callable[[Array], Any]) -> tuple[Array, list[str]]:
    if isinstance(starts, Mapping):
        lengths = {np.size(values) for values in starts.values()} - {1}
        if len(lengths) > 1:
            raise IVError("The lists in starts differ in length. Give each one value per start.")
        starts = pd.DataFrame(dict(starts), index=range(max(lengths, default=1)))
    elif isinstance(starts, pd.Series):
        starts = starts.to_frame().T
    elif np.isscalar(starts):
        starts = [starts]
    values, names = as_columns("starts", starts)
    if not values.size or not np.isfinite(values).all():
        raise IVError("starts must hold finite numbers: a row per start, a column per parameter.")
    if np.ndim(starts) == 1 and len(values) > 1:
        try:
            with np.errstate(all="ignore"):
                function(values[0].copy())
        except (IndexError, ValueError, TypeError):  # it needs them all: they are one start
            values = values.T
        except ArithmeticError:
            pass
    if not isinstance(starts, pd.DataFrame) or isinstance(starts.columns, pd.RangeIndex):
        names = as_columns("theta", values)[1]
    return values, names


def _bounds(bounds: Any, starts: Array, names: list[str]) -> tuple[Array, Array]:
    try:
        pairs = np.array((None, None) if bounds is None else bounds, dtype=float)
        pairs = np.broadcast_to(pairs, (len(names), 2))
    except (TypeError, ValueError) as error:
        raise IVError(
            f"bounds must hold a pair (low, high) for each of {quoted(names)}, or one pair for "
            "all. Use None for an open end."
        ) from error
    low, high = np.where(np.isnan(pairs), [-np.inf, np.inf], pairs).T
    for j, name in enumerate(names):
        if not low[j] < high[j]:
            raise IVError(
                f"The bounds of {name!r} are ({low[j]:g}, {high[j]:g}). Give (low, high) with low "
                "below high, and fix a known parameter inside residual."
            )
        if (outside := starts[(starts[:, j] < low[j]) | (starts[:, j] > high[j]), j]).size:
            raise IVError(
                f"A start has {name} = {outside[0]:g}, outside its bounds ({low[j]:g}, "
                f"{high[j]:g}). Move the start or widen the bounds."
            )
    return low, high
