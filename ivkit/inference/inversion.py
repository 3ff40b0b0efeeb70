"""A test of the endogenous coefficients, and its inversion into a confidence set."""

import abc
import functools
import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np
import pandas as pd
from numpy.polynomial.chebyshev import chebpts1, chebroots, chebtrim, chebvander

from ..core.arrays import Array
from ..core.errors import IVError, check_level, check_number, quoted, warn
from ..linear.covariance import Covariance
from ..model.model import Model
from ..results.export import html_paragraph, html_text, json_number
from ..results.hypotheses import match_values, positions
from ..results.style import styled_axes
from ..results.summary import number, pvalue_text, wrapped
from .confidence_set import ConfidenceSet, check_limits

# Rounding can turn two close real roots into a complex pair, so nearly real ones are tried too.
NEARLY_REAL = 1e-2
MOST_PIECES = 300  # of an interpolant; a dozen is usual, and rounding noise would never settle


class Form(Protocol):
    """What every test needs of a `ReducedForm`, which explains the names."""

    model: Model
    covariance: Covariance
    rank: int
    triangle: Array

    @property
    def notes(self) -> list[str]: ...

    def refuse_exact_fit(self) -> None: ...


class RobustTest(abc.ABC):
    """A test of a value of the endogenous coefficients whose size does not need strong instruments.

    Attributes
    ----------
    name, cov_type : the test, and the kind of covariance it uses.
    df : the rank of the excluded instruments.
    notes : the assumptions and reference distribution, in words.
    """

    name: str

    def __init__(self, form: Form, notes: list[str], on: Any = None) -> None:
        form.refuse_exact_fit()
        self.cov_type, self.df = form.covariance.kind, form.rank
        self.notes = [*notes, *form.notes]
        self._names, self._triangle = form.model.endog_names, form.triangle
        self._free, self._rotation = 0, np.eye(len(form.triangle))
        if on is not None:
            self._select(on)
        self._others = [name for name in form.model.param_names if name not in self._names]
        self._sets: dict[float, list[tuple[float, float]]] = {}

    @abc.abstractmethod
    def _test(self, a: Array) -> tuple[float, float]:
        """The statistic and p-value when the errors are U a, for a unit vector a."""

    @abc.abstractmethod
    def _roots(self, level: float) -> np.ndarray:
        """Every s, perhaps among others, at which a = (-s, 1) has the p-value 1 - level."""

    def statistic(self, beta: Any = 0.0) -> float:
        """The statistic for the hypothesis that the coefficients equal `beta`, as in `pvalue`."""
        return self._test(self._direction(beta))[0]

    def pvalue(self, beta: Any = 0.0) -> float:
        """The p-value of the hypothesis that the endogenous coefficients equal `beta`.

        `beta` holds one number per endogenous regressor, in order or by name. A bare zero tests
        that all are zero.
        """
        return self._test(self._direction(beta))[1]

    def confidence_set(self, level: float = 0.95) -> ConfidenceSet:
        """The values whose p-value is at least 1 - level, for one endogenous regressor.

        Its ends are found as roots, not on a grid, so narrow and remote pieces are kept.
        """
        level = check_level(level)
        if len(self._names) > 1:
            raise IVError(
                f"A confidence set needs one endogenous regressor, and the model has "
                f"{quoted(self._names)}. Choose one with on=, or test them jointly with "
                "pvalue([...])."
            )
        if level not in self._sets:
            centre, unit = self._scale
            ends = [float(centre + unit * s) for s in self._ends(level)]
            self._sets[level] = list(zip(ends[::2], ends[1::2], strict=True))
        return ConfidenceSet(list(self._sets[level]), level, self._names[0], self.name)

    def plot(
        self,
        ax: Any = None,
        *,
        level: float = 0.95,
        limits: tuple[float, float] | None = None,
        color: Any = "C0",
    ) -> Any:
        """Draw the p-value against the coefficient, with the confidence set. Returns the axes."""
        found = self.confidence_set(level)
        centre, unit = self._scale
        limits = found.limits(centre, 5 * unit) if limits is None else check_limits(limits)
        grid = np.linspace(*limits, 301)
        with styled_axes(ax) as axes:
            axes.plot(grid, [self.pvalue(beta) for beta in grid], color=color, label=self.name)
            axes.axhline(1 - level, color="0.6", lw=0.8, ls="--")
            found.plot(axes, y=1 - level, limits=limits, color=color)
            axes.set_xlabel(f"coefficient of {found.parameter}", parse_math=False)
            axes.set_ylabel("p-value")
            if ax is None:
                axes.set_title(f"{found.title}: {found.to_text()}", parse_math=False)
        return axes

    def to_dict(self, level: float = 0.95) -> dict[str, Any]:
        """For strict JSON: the test that the coefficients are zero, and the set if there is one."""
        statistic, pvalue = self._test(self._direction(0.0))
        single = len(self._names) == 1
        return {
            "name": self.name,
            "cov_type": self.cov_type,
            "df": self.df,
            "null": dict.fromkeys(self._names, 0.0),
            "statistic": json_number(statistic),
            "pvalue": json_number(pvalue),
            "confidence_set": self.confidence_set(level).to_dict() if single else None,
            "notes": list(self.notes),
        }

    def __repr__(self) -> str:
        found = [repr(self.confidence_set())] if len(self._names) == 1 else []
        return "\n".join([wrapped(self._headline), *found, *map(wrapped, self.notes)])

    def _repr_html_(self) -> str:
        found = self.confidence_set().to_html() if len(self._names) == 1 else ""
        notes = "<br>".join(map(html_text, self.notes))
        headline = html_paragraph(html_text(self._headline))
        return headline + found + html_paragraph(f"<small>{notes}</small>")

    def _select(self, on: Any) -> None:
        """Rotate U so that its first `_free` columns span the regressors that are not tested."""
        tested = list(positions(list(on) if isinstance(on, list | tuple) else [on], self._names))
        if not tested:
            raise IVError(f"on is empty. Name some of {quoted(self._names)}, or leave it out.")
        free = [j for j in range(len(self._names)) if j not in tested]
        rotation, triangle = np.linalg.qr(self._triangle[:, [*free, *tested, -1]])
        signs = np.where(triangle.diagonal() < 0, -1.0, 1.0)
        self._free, self._rotation = len(free), rotation * signs
        self._triangle = (triangle * signs[:, None])[len(free) :, len(free) :]
        self.df -= len(free)
        if free:
            others = quoted(self._names[j] for j in free)
            self.notes.append(f"The statistic is the least over the coefficients of {others}.")
        self._names = [self._names[j] for j in tested]

    def _span(self, a: Array) -> Array:
        """An orthonormal basis, in U, of the errors that the hypothesis `a` leaves possible."""
        free = self._free
        return np.column_stack([self._rotation[:, :free], self._rotation[:, free:] @ a])

    @property
    def _headline(self) -> str:
        statistic, pvalue = self._test(self._direction(0.0))
        return (
            f"{self.name} test of {' = '.join(self._names)} = 0: statistic {number(statistic)}, "
            f"p-value {pvalue_text(pvalue)}"
        )

    @property
    def _scale(self) -> tuple[float, float]:
        """The OLS estimate and the unit for which beta = estimate + unit * s."""
        centre, unit = self._triangle[:, 1] / self._triangle[0, 0]
        return float(centre), float(unit)

    def _direction(self, beta: Any) -> Array:
        names = self._names
        if isinstance(beta, Mapping | pd.Series):
            if self._others and set(beta.keys()) == {*self._others, *names}:  # a fit's `params`
                if getattr(beta, "name", None) != "estimate":
                    warn(f"Only {quoted(names)} is tested. Leave out {quoted(self._others, 3)}.")
                beta = {name: beta[name] for name in names}
            beta = match_values(beta, names)
        elif isinstance(beta, numbers.Real) and beta == 0:
            beta = [beta] * len(names)
        values = [check_number("beta", value) for value in np.ravel(np.array(beta, dtype=object))]
        if len(values) != len(names):
            raise IVError(
                f"beta has {len(values)} value(s). Give one for each of {quoted(names)}, and test "
                "one hypothesis at a time."
            )
        weights = np.array([*values, -1.0])
        a = self._triangle @ (weights / -np.abs(weights).max())
        return np.asarray(a / math.hypot(*a))

    def _ends(self, level: float) -> list[float]:
        """Probe beside, between and beyond the roots, and polish each change of verdict."""

        def accepts(s: float) -> bool:
            return self._test(np.array([-s, 1.0]) / math.hypot(s, 1.0))[1] >= 1 - level

        roots = self._roots(level)
        roots = roots[np.isfinite(roots)]
        real = np.abs(roots.imag) <= NEARLY_REAL * (1 + np.abs(roots.real))
        knots = np.unique(np.r_[0.0, roots.real[real]])
        outer = [2 * knots[0] - 1, 2 * knots[-1] + 1]
        beside = np.outer(knots, [1 - 1e-11, 1 + 1e-11]).ravel()  # these shorten the bisection
        probes = np.unique(np.r_[beside, (knots[1:] + knots[:-1]) / 2, outer])
        inside = np.array([accepts(s) for s in probes])
        ends = [
            last_accepted(accepts, *probes[[j, j + 1] if inside[j] else [j + 1, j]])
            for j in np.flatnonzero(inside[1:] != inside[:-1])
        ]
        return [-math.inf] * int(inside[0]) + ends + [math.inf] * int(inside[-1])


def last_accepted(accepts: Callable[[float], bool], inside: float, outside: float) -> float:
    """Bisect between a value that `accepts` passes and one that it fails."""
    while abs(outside - inside) > 1e-15 * (1 + abs(inside)):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if accepts(middle) else (inside, middle)
    return inside


def in_powers(form: Array) -> Array:
    """The coefficients of a'(form)a at a = (-s, 1), highest power of s first."""
    return np.array([form[0, 0], -form[0, 1] - form[1, 0], form[1, 1]])


def direction(angle: float) -> Array:
    """The unit vector a for s = tan(angle). Half a circle holds every hypothesis, infinity too."""
    return np.array([-math.sin(angle), math.cos(angle)])


@functools.cache
def chebyshev(degree: int) -> tuple[Array, Array]:
    """Nodes in (-1, 1), and the matrix that turns values there into Chebyshev coefficients."""
    nodes = chebpts1(degree + 1)
    return nodes, np.asarray(np.linalg.inv(chebvander(nodes, degree)), float)


def smooth_roots(function: Callable[[Array], float]) -> np.ndarray:
    """Every s at which a smooth function of `direction` is zero, or nearly touches zero.

    Arcs are halved until a polynomial matches the function on each to nine digits. The roots of
    the polynomials are eigenvalues, which find a close pair as surely as a distant one.
    """
    nodes, transform = chebyshev(24)
    arcs, roots = [(centre * np.pi / 8, np.pi / 8) for centre in (-3, -1, 1, 3)], []
    for centre, half in arcs:
        terms = transform @ [function(direction(angle)) for angle in centre + half * nodes]
        noise = 1e-9 * np.abs(terms).max()
        if np.abs(terms[-3:]).max() > noise and len(arcs) < MOST_PIECES:
            arcs += [(centre - half / 2, half / 2), (centre + half / 2, half / 2)]
            continue
        found = chebroots(chebtrim(terms, 1e-4 * noise))
        near = (np.abs(found.imag) < 0.05) & (np.abs(found.real) < 1.01)
        roots.append(centre + half * found.real[near])
    return np.asarray(np.tan(np.concatenate(roots)))


def with_turns(function: Callable[[float], float], points: Array) -> Array:
    """Sorted points, and the top of each peak and bottom of each dip that their values show."""
    from scipy.optimize import fminbound

    signs, turns = np.sign(np.diff([function(point) for point in points])), []
    for j in np.flatnonzero(signs[1:] != signs[:-1]):
        low, high, sign = points[j], points[j + 2], signs[j + 1]
        turns.append(
            fminbound(lambda t, s=sign: s * function(t), low, high, xtol=1e-4 * (high - low))
        )
    return np.r_[points, turns]
