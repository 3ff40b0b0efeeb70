"""Moreira's conditional likelihood-ratio test."""

import functools
import math
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.linalg import null_space
from scipy.special import chdtrc, chdtri, fdtrc, fdtri, gammaincinv, gammaln

from ..algebra.linalg import SINGULAR
from ..core.arrays import Array
from ..core.errors import IVError
from ..model.abilities import UNADJUSTED
from ..model.model import Model
from .ar import Homoskedastic, f_ratio
from .inversion import RobustTest, last_accepted
from .reduced_form import ReducedForm
from .score import Score

TAIL = 1e-40  # the probability left out at each end of the integral in `conditional_pvalue`


def clr(
    model: Model, *, cov: str = UNADJUSTED, lags: int | None = None, on: Any = None
) -> RobustTest:
    r"""Test the endogenous coefficients by Moreira's (2003) conditional likelihood ratio.

    Its critical value is conditional on a measure r of the instruments' strength, so it spends no
    power on the over-identifying restrictions, and its set is never empty. By default the errors
    must be homoskedastic. With the controls partialled out and e = y - endog @ beta,
    $$ LR = q(\beta) - \min_b q(b), \qquad q(\beta) = (n - L) \frac{e'Pe}{e'(I - P)e}, $$
    and LIML attains the minimum. Any other `cov` gives Kleibergen's (2005) form,
    $$ LR = \frac{1}{2} \left( A - r + \sqrt{(A - r)^2 + 4 K r} \right), $$
    where A = g'S^-1 g, K and D are as in `kleibergen`, and r is the Wald statistic of D.

    With several endogenous regressors r is that of their weakest combination, and the p-value is
    Kleibergen's (2007) upper bound. A just-identified model gives the Anderson-Rubin p-value.

    `on` names the regressors to test, as in `anderson_rubin`, and needs ``cov="unadjusted"``. q is
    then the least over the others' coefficients, and the critical value is Kleibergen's (2021).

    Returns
    -------
    A test with ``pvalue(beta)``, ``statistic(beta)``, ``confidence_set(level)`` and ``plot()``.

    >>> import ivkit
    >>> formula = "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc]"
    >>> ivkit.clr(ivkit.Model.from_formula(formula, ivkit.data.mroz())).confidence_set()
    95% CLR confidence set for educ: [-0.0041, 0.1223]
    """
    form = ReducedForm(model, "clr", cov, lags)
    return _LikelihoodRatio(form, on) if cov == "unadjusted" else _Sandwich(form, on)


def conditional_pvalue(statistic: float, strength: float, tested: int, spare: int) -> float:
    """P(A / statistic + B / (statistic + strength) > 1), A and B independent chi-squared.

    Their degrees of freedom are `tested` and `spare`. The integral is over B, written as
    (statistic + strength) sin^2(angle), which makes the integrand smooth at both ends.
    """
    total = statistic + strength
    if not 0 < statistic < math.inf or math.isinf(strength):
        return float(chdtrc(tested, statistic))
    support = np.array([2 * gammaincinv(spare / 2, TAIL), chdtri(spare, TAIL)])
    low, high = np.arcsin(np.sqrt(np.minimum(support / total, 1.0)))
    nodes, weights = _gauss_legendre()
    angle = low + (high - low) * (nodes + 1) / 2
    half = total * np.sin(angle) ** 2 / 2
    density = 2 * np.exp(spare / 2 * np.log(half) - half - gammaln(spare / 2)) / np.tan(angle)
    integral = weights @ (density * chdtrc(tested, statistic * np.cos(angle) ** 2))
    return min(float(chdtrc(spare, total) + (high - low) / 2 * integral), 1.0)


@functools.cache
def _gauss_legendre() -> tuple[Array, Array]:
    return np.polynomial.legendre.leggauss(128)


class _LikelihoodRatio(Homoskedastic):
    name = "CLR"

    def __init__(self, form: ReducedForm, on: Any) -> None:
        super().__init__(form, on)
        self.notes.insert(0, "Assumes homoskedastic errors.")
        self._tested = len(self._names)
        self._spare = self.df - self._tested
        if self._tested > 1 and self._spare:
            self.notes.append("With several endogenous regressors the p-value is an upper bound.")
        left, directions = np.linalg.svd(form.unexplained)[1:]
        if left[1] ** 2 < SINGULAR:
            raise IVError(
                "The instruments fit a combination of y and the regressors exactly, so clr has no "
                "likelihood to compare. Use fewer instruments, or anderson_rubin."
            )
        self._least, self._most = (f_ratio(form, directions[j]) for j in (0, 1))

    def _test(self, a: Array) -> tuple[float, float]:
        form = self._form
        statistic = max(self._ratio(a) - self._least, 0.0)
        if not self._spare:
            return statistic, float(fdtrc(self.df, form.dof, statistic / self.df))
        if self._free:
            strength = max(self._most - statistic, 0.0)
            return statistic, conditional_pvalue(statistic, strength, self._tested, self._spare)
        a = self._rotation @ a
        # The weakest first stage among the combinations whose errors are uncorrelated with e.
        free = null_space((form.unexplained.T @ form.unexplained @ a)[None, :])
        weakest = free @ np.linalg.svd(form.unexplained @ free)[2][0]
        strength = f_ratio(form, weakest)
        return statistic, conditional_pvalue(statistic, strength, self._tested, self._spare)

    def _roots(self, level: float) -> np.ndarray:
        """Statistic and strength have a fixed sum, so the set is where q(beta) is small enough."""
        if not self._spare:
            return self._ratio_roots(fdtri(1, self._form.dof, level))

        def accepts(statistic: float) -> bool:
            pvalue = conditional_pvalue(statistic, self._most - statistic, 1, self._spare)
            return pvalue >= 1 - level

        largest = self._most - self._least
        if accepts(largest):
            return np.empty(0)
        return self._ratio_roots(self._least + last_accepted(accepts, 0.0, largest))


class _Sandwich(Score):
    name = "CLR"
    _needs_strength = True

    def _test(self, a: Array) -> tuple[float, float]:
        if not self._spare:
            return super()._test(a)
        total, score, _, given = self._parts(a)
        strength = given.least(np.linalg.svd(given.sums, full_matrices=False)[2][::-1])
        gap, product = total - strength, score * strength
        larger = (abs(gap) + math.sqrt(gap**2 + 4 * product)) / 2
        statistic = larger if gap >= 0 else product / larger  # the same root, without cancelling
        shrunk = statistic * self._shrinkage, strength * self._shrinkage
        return statistic, conditional_pvalue(*shrunk, self._tested, self._spare)

    def _margin(self, a: Array, level: float) -> float:
        """The quadratic that LR solves, at the critical value and with K's denominator cleared."""
        if not self._spare:
            return super()._margin(a, level)
        total, score, information, given = self._parts(a)
        total, score, r = self._shrinkage * np.array([total, score, given.criterion(np.ones(1))])
        critical = _critical_values(self.df, level)(r / (r + self.df))
        return float(information * (critical * (critical - total + r) - score * r))


@functools.lru_cache(32)
def _critical_values(df: int, level: float) -> Chebyshev:
    """The critical value for one regressor and `df` instruments, as a function of r / (r + df)."""
    from scipy.optimize import brentq

    def at(share: float) -> float:
        strength, most = df * share / (1 - share), 2 * chdtri(df, 1 - level)
        return float(
            brentq(lambda c: conditional_pvalue(c, strength, 1, df - 1) - 1 + level, 0, most)
        )

    return Chebyshev.interpolate(np.vectorize(at), 40 + 8 * math.isqrt(df), (0, 1))
