"""The wild bootstrap of an estimator's t ratio."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ..core.arrays import Array, Codes
from ..core.calls import offering
from ..core.errors import IVError, IVWarning, check_count, check_level, check_number, quoted, warn
from ..core.limits import check_cost
from ..estimators.k_class import b2sls, fuller, kclass, liml, tsls
from ..model.compressed import Space, compressed_space, whole_space
from ..model.model import Model, default_cov, prepare
from ..results.export import html_paragraph, html_text, json_number
from ..results.result import Result
from ..results.summary import number, pvalue_text, wrapped
from . import wild_k_class
from .confidence_set import ConfidenceSet

TIE = 1e-7  # t ratios this close, against their size, are equal
CELLS = 1 << 17  # rows times draws that are computed at once
GRID, FAR = 41, 1e6  # the hypotheses that are scanned, and the last one, in standard errors
WHOLE_STEPS, STEPS = 4, 30  # of a bisection: those that use every draw, and all of them
SURE = 4.5  # standard errors from the level, at which a scan needs no further draws


class WildTest:
    """The test that `wild_bootstrap` returns.

    Attributes
    ----------
    name, cov_type, notes : the test, its covariance, and how its draws were made.
    estimate, std_error : the estimator's own, on the data.
    draws : how many patterns of signs are used.
    """

    def __init__(
        self, model: Model, method: Callable[..., Any], cov: str, draws: int, seed: int
    ) -> None:
        self._model, self._method, self.cov_type = model, offering(method, cov=cov), cov
        with warnings.catch_warnings():
            # Doubts about the standard error are the reason to bootstrap, and no news here.
            warnings.filterwarnings("ignore", ".*standard errors", IVWarning)
            fit = self._method(model)
        self.estimate, self.std_error = _estimate(fit, model)
        if not self.std_error > 0:
            raise IVError("wild_bootstrap needs a standard error, and the method gave none here.")
        self._check_covariance(fit)
        self.name = f"wild bootstrap {getattr(fit, 'method', 't')}"
        sample = model.sample
        units = model.clusters if cov == "clustered" else np.arange(sample.rows)
        assert units is not None
        self._space = whole_space(sample, units)
        self._places = _places(self._space)
        self._kappa: tuple[float, bool] | None = None
        if function := _k_class(method):
            self._space = compressed_space(sample, self._space)
            after_liml = function in (liml, fuller)
            start = wild_k_class.liml_kappa(self._space) if after_liml else 0.0
            self._kappa = fit.details["kappa"] - start, after_liml
        count = int(self._places.max()) + 1
        enumerated = count < draws.bit_length()
        self.draws = 2**count if enumerated else draws
        self._check_cost("A wild bootstrap", 1)
        self._bits = _patterns(count, self.draws, enumerated, seed)
        how = f"all {self.draws:,} patterns" if enumerated else f"{draws:,} draws (seed {seed})"
        self.notes = [
            f"Restricted efficient wild bootstrap: {how} of a sign for each of {count:,} "
            f"{'clusters' if cov == 'clustered' else 'rows'}, with an equal-tail p-value. It may "
            "fail if the instruments are very weak."
        ]
        if self.draws < 64:
            self.notes.append(
                f"With {self.draws} patterns of signs, p-values move in steps of "
                f"{2 / self.draws:.3g}, and a 5% test is far from exact."
            )
            warn(self.notes[-1])
        self._known: dict[float, Array] = {}
        self._sets: dict[float, list[tuple[float, float]]] = {}

    def statistic(self, beta: float = 0.0) -> float:
        """The t ratio of the hypothesis that the endogenous coefficient equals `beta`."""
        return (self.estimate - check_number("beta", beta)) / self.std_error

    def pvalue(self, beta: float = 0.0) -> float:
        """Twice the share of the draws' t ratios beyond the sample's, on the side with fewer."""
        sides = self._all_sides(check_number("beta", beta))
        if failed := int(np.isnan(sides).sum()):
            warn(f"The method failed in {failed:,} of {self.draws:,} draws, which are left out.")
        return _pvalue(sides)

    def confidence_set(self, level: float = 0.95) -> ConfidenceSet:
        """The values whose p-value is at least 1 - level.

        It scans 41 values, closest together near the estimate, and bisects each change of verdict.
        So a narrow piece far away can be missed. Outside the k-class this takes as long as about
        twenty p-values.
        """
        level = check_level(level)
        if level not in self._sets:
            self._check_cost("A wild bootstrap's confidence set", 20)
            self._sets[level] = self._invert(1 - level)
        name = self._model.endog_names[0]
        return ConfidenceSet(list(self._sets[level]), level, name, self.name)

    def to_dict(self, level: float = 0.95) -> dict[str, Any]:
        """For strict JSON: the test that the coefficient is zero, and for the k-class the set."""
        return {
            "name": self.name,
            "cov_type": self.cov_type,
            "draws": self.draws,
            "null": dict.fromkeys(self._model.endog_names, 0.0),
            "statistic": json_number(self.statistic()),
            "pvalue": json_number(self.pvalue()),
            "confidence_set": self.confidence_set(level).to_dict() if self._kappa else None,
            "notes": list(self.notes),
        }

    def __repr__(self) -> str:
        found = [repr(self.confidence_set())] if self._kappa else []
        return "\n".join([wrapped(self._headline), *found, *map(wrapped, self.notes)])

    def _repr_html_(self) -> str:
        found = self.confidence_set().to_html() if self._kappa else ""
        notes = "<br>".join(map(html_text, self.notes))
        headline = html_paragraph(html_text(self._headline))
        return headline + found + html_paragraph(f"<small>{notes}</small>")

    @property
    def _headline(self) -> str:
        pvalue = self.pvalue()
        shown = pvalue_text(pvalue) if pvalue else f"< {2 / self.draws:.3g}"
        return (
            f"{self.name} test of {self._model.endog_names[0]} = 0: t ratio "
            f"{number(self.statistic())}, p-value {shown}"
        )

    def _check_covariance(self, fit: Any) -> None:
        if self.cov_type == "clustered" and getattr(fit, "cov_type", "clustered") != "clustered":
            warn(
                "The signs are drawn by cluster, but the method's standard error ignores the "
                "clusters. Give the method a cov keyword, and pass it on."
            )

    def _check_cost(self, what: str, pvalues: int) -> None:
        width = self._model.sample.controls + len(self._model.instrument_names)
        each = len(self._space.x) * (40 + min(width, 200)) * 1e-9 + (0 if self._kappa else 2e-3)
        check_cost(
            f"{what} with {self.draws:,} draws",
            seconds=pvalues * self.draws * each,
            gigabytes=self.draws * len(self._places) / 8e9,
        )

    def _all_sides(self, beta: float) -> Array:
        if beta not in self._known:
            self._known[beta] = self._sides(beta, np.arange(self.draws))
        return self._known[beta]

    def _sides(self, beta: float, draws: Codes) -> Array:
        """By draw: 1 if its t ratio is above the sample's, -1 if below, 0 if tied, or NaN."""
        ratios, step = [], max(CELLS // len(self._space.x), 8)
        observed = self.statistic(beta)
        if self._kappa:  # by the draws' own formula, which has no small-sample factor
            observed = self._t_ratios(beta, np.ones((len(self._places), 1)))[0]
        for start in range(0, len(draws), step):
            flips = np.unpackbits(self._bits[draws[start : start + step]], 1, bitorder="little")
            ratios.append(self._t_ratios(beta, 1.0 - 2.0 * flips.T[self._places]))
        gaps = np.concatenate([[], *ratios]) - observed
        return np.asarray(np.sign(gaps) * (np.abs(gaps) > TIE * (1 + abs(observed))))

    def _t_ratios(self, beta: float, signs: Array) -> Array:
        """The t ratio for each column of `signs`: by formula for the k-class, else by refitting."""
        if self._kappa:
            with np.errstate(divide="ignore", invalid="ignore"):
                return wild_k_class.t_ratios(self._space, beta, signs, *self._kappa)
        model, ratios = self._model, []
        u, _, v = map(model.sample.to_rows, wild_k_class.restricted(self._space, beta))
        with warnings.catch_warnings(action="ignore", category=IVWarning):
            for column in signs.T:
                change = column[self._space.units] - 1
                x = model.endog[:, 0] + change * v
                y = model.y + change * (beta * v + u)
                try:
                    fit = self._method(model.replace(y=y, endog=x))
                    estimate, std_error = _estimate(fit, model)
                except IVError:
                    estimate = std_error = math.nan
                ratios.append((estimate - beta) / std_error if std_error else math.nan)
        return np.array(ratios)

    def _invert(self, size: float) -> list[tuple[float, float]]:
        angles = np.linspace(-np.pi / 2, np.pi / 2, GRID)[1:-1]
        grid = self.estimate + self.std_error * np.r_[-FAR, 3 * np.tan(angles), FAR]
        inside = np.array([self._accepts(beta, size) for beta in grid])
        ends = [-math.inf] if inside[0] else []
        for j in np.flatnonzero(inside[1:] != inside[:-1]):
            accepted, rejected = grid[[j, j + 1]] if inside[j] else grid[[j + 1, j]]
            ends.append(self._last_accepted(accepted, rejected, size))
        ends += [math.inf] if inside[-1] else []
        return list(zip(ends[::2], ends[1::2], strict=True))

    def _accepts(self, beta: float, size: float) -> bool:
        """The verdict on `beta`, from as many draws as it takes to be sure of it."""
        sides = np.empty(0)
        while len(sides) < self.draws:
            more = np.arange(len(sides), min(len(sides) + 250, self.draws))
            sides = np.r_[sides, self._sides(beta, more)]
            pvalue = _pvalue(sides)
            if abs(pvalue - size) > SURE * math.sqrt(2 * max(pvalue, size) / len(sides)):
                break
        return _pvalue(sides) >= size

    def _last_accepted(self, inside: float, outside: float, size: float) -> float:
        """Bisect. Once the two ends are close, only the draws that they disagree on are redone."""

        def between(a: float, b: float) -> float:
            spread = 3 * self.std_error
            angle = np.arctan((np.array([a, b]) - self.estimate) / spread).mean()
            return float(self.estimate + spread * np.tan(angle))

        for _ in range(WHOLE_STEPS):
            middle = between(inside, outside)
            accepted = _pvalue(self._all_sides(middle)) >= size
            inside, outside = (middle, outside) if accepted else (inside, middle)
        near, far = self._all_sides(inside), self._all_sides(outside)
        for _ in range(STEPS - WHOLE_STEPS):
            middle, unsettled = between(inside, outside), np.flatnonzero(near != far)
            sides = near.copy()
            sides[unsettled] = self._sides(middle, unsettled)
            if _pvalue(sides) >= size:
                inside, near = middle, sides
            else:
                outside, far = middle, sides
        return float(inside)


def wild_bootstrap(
    model: Model,
    method: Callable[..., Any] = tsls,
    *,
    cov: str | None = None,
    draws: int = 9999,
    seed: int = 0,
) -> WildTest:
    r"""Test the endogenous coefficient by the wild bootstrap of an estimator's t ratio.

    This is Davidson and MacKinnon's (2010) restricted efficient bootstrap, which Stata's boottest
    runs after an IV fit. M removes the controls and effects. Under the hypothesis $b_0$, let
    $u = M(y - x b_0)$. Regress Mx on the instruments and u, keep the instruments' part f, and let
    v = Mx - f. Each draw takes one sign s for each cluster, or row, and refits to

    $$ x^* = (x - Mx) + f + s v, \qquad y^* = x^* b_0 + (I - M)(y - x b_0) + s u. $$

    The p-value is equal-tailed, and a tie counts on neither side. It helps most with few or unequal
    clusters, and with rows of high leverage. Unlike `anderson_rubin` it is not exact for very weak
    instruments. With a handful of clusters the set can have remote or unbounded pieces, however
    strong they are. It takes one endogenous regressor and one-way clusters.

    Parameters
    ----------
    method : an estimator, such as ``ivkit.hful``, or any function of a model that returns a
        `Result` or a pair (estimate, standard error). It is given `cov` if it has that keyword.
        The k-class is computed for all draws at once. Any other is refitted for each.
    cov : ``"clustered"`` or ``"robust"``; by default the first if the model has clusters.
    draws, seed : if there are no more patterns of signs than `draws`, each is used once.

    Examples
    --------
    >>> import ivkit
    >>> formula = "lwage ~ exper + [educ ~ motheduc + fatheduc]"
    >>> model = ivkit.Model.from_formula(formula, ivkit.data.mroz(), clusters="kidsge6")
    >>> test = ivkit.wild_bootstrap(model)
    >>> test.draws, test.estimate in test.confidence_set()
    (128, True)
    """
    cov = default_cov(model, cov, None)
    prepare(model, "wild_bootstrap", cov)
    if not model.endog_names:
        raise IVError("wild_bootstrap needs an endogenous regressor. Write y ~ w + [x ~ z].")
    if not callable(method):
        given = repr(method) if isinstance(method, str) else f"a {type(method).__name__}"
        raise IVError(f"method must be a function, such as ivkit.tsls, not {given}.")
    if cov == "robust" and model.nobs > len(model.y):
        raise IVError(
            "wild_bootstrap does not support frequency weights without clusters, since each "
            "repeated row needs a sign of its own. Repeat the rows."
        )
    return WildTest(model, method, cov, check_count("draws", draws, 19), check_count("seed", seed))


def _k_class(method: Callable[..., Any]) -> Callable[..., Any] | None:
    """The k-class estimator that `method` is, if its options allow the formula for all draws."""
    if isinstance(method, functools.partial):
        plain = not method.args and set(method.keywords) <= {"kappa", "c", "small"}
        return _k_class(method.func) if plain else None
    return method if method in (tsls, liml, fuller, b2sls, kclass) else None


def _estimate(fit: Any, model: Model) -> tuple[float, float]:
    """The coefficient of the model's endogenous regressor in `fit`, and its standard error."""
    if isinstance(fit, Result):
        name = model.endog_names[0]
        if name not in fit.raw.names:
            raise IVError(
                f"wild_bootstrap tests the coefficient of {name!r}, and the method's result has "
                f"only {quoted(fit.raw.names, 5)}. Pass an estimator of that coefficient. If it "
                "goes by another name, return a pair (estimate, standard error)."
            )
        place = fit.raw.names.index(name)
        return float(fit.raw.params[place]), float(fit.raw.std_errors[place])
    if isinstance(fit, tuple) and len(fit) == 2:
        return float(fit[0]), float(fit[1])
    raise IVError(
        f"The method returned a {type(fit).__name__}, and a t ratio needs a standard error. Return "
        "a Result, or a pair (estimate, standard error)."
    )


def _places(space: Space) -> Codes:
    """Which sign of a pattern each unit takes.

    They go by size, so that the order and the labels of the rows do not matter. Units that the
    effects fit exactly have no errors to flip, and take no sign of their own.
    """
    sizes = np.bincount(space.units, space.x**2 / (space.x @ space.x))
    sizes += np.bincount(space.units, space.y**2 / (space.y @ space.y))
    return np.asarray(np.maximum(sizes.argsort().argsort() - (sizes < 1e-18).sum(), 0))


def _patterns(count: int, draws: int, enumerated: bool, seed: int) -> np.ndarray:
    """A row of packed bits for each draw, in random order. A set bit flips a unit's sign."""
    rng = np.random.default_rng(seed)
    if enumerated:
        return rng.permutation(draws).astype("<u8").view(np.uint8).reshape(draws, 8)
    return rng.integers(256, size=(draws, -(-count // 8)), dtype=np.uint8)


def _pvalue(sides: Array) -> float:
    usable = np.count_nonzero(~np.isnan(sides))
    if not usable:
        raise IVError("The method failed in every draw of the wild bootstrap. Try another method.")
    return float(2 * min((sides > 0).sum(), (sides < 0).sum()) / usable)
