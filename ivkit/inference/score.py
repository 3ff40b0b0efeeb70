"""Kleibergen's score test."""

from typing import Any

import numpy as np
from scipy.special import chdtrc, chdtri

from ..algebra.linalg import whitener
from ..core.arrays import Array
from ..core.errors import IVError
from ..core.limits import check_cost
from ..model.abilities import ROBUST
from ..model.model import Model
from .inversion import RobustTest, smooth_roots
from .moments import Moments, few_clusters
from .reduced_form import FLOPS, ReducedForm


def kleibergen(
    model: Model, *, cov: str = ROBUST, lags: int | None = None, on: Any = None
) -> RobustTest:
    r"""Test a value of the endogenous coefficients by Kleibergen's (2002, 2005) score statistic.

    Take g and S from `anderson_rubin`, and let C estimate the covariance of Z'x with g. Then
    $$ D = Z'x - C S^{-1} g, \qquad K = \frac{(D' S^{-1} g)^2}{D' S^{-1} D}, $$
    and K is chi-squared with one degree of freedom for each regressor, however weak the
    instruments are. Several regressors are tested jointly, and `on` cannot leave one out.

    K is zero wherever the Anderson-Rubin statistic is flat, at its peak too, so the set often has
    a remote piece that nothing else supports. `clr` repairs that, and is usually the better choice.

    >>> import ivkit
    >>> formula = "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc]"
    >>> test = ivkit.kleibergen(ivkit.Model.from_formula(formula, ivkit.data.mroz()))
    >>> print(f"{test.statistic(0):.4f}", test.confidence_set().kind)
    2.9562 union
    """
    return Score(ReducedForm(model, "kleibergen", cov, lags), on)


class Score(RobustTest):
    """A test that splits the Anderson-Rubin statistic into K and the rest."""

    name = "Kleibergen"
    _needs_strength = False

    def __init__(self, form: ReducedForm, on: Any) -> None:
        super().__init__(form, [], on)
        covariance, self._tested = form.covariance, len(self._names)
        if self._free:
            raise IVError(
                f"{form.method} with cov={covariance.kind!r} does not support on= for some of the "
                "regressors. Use anderson_rubin(on=), or clr(on=) with cov='unadjusted'."
            )
        self._spare, self._shrinkage = self.df - self._tested, 1.0
        if covariance.kind == "unadjusted":  # then p + 1 combinations of the moments say it all
            sums = np.linalg.qr(form.explained).R
            errors = form.unexplained.T @ form.unexplained / form.dof
            meat = np.einsum("ab,ij->aibj", errors, np.eye(len(sums)))
            self._moments = Moments(sums, meat, covariance)
            self.notes.insert(0, "Assumes homoskedastic errors.")
            return
        if joint := self._needs_strength and self._spare:
            covariance.refuse_few_clusters(2 * self.df, f"{form.method}, with the first stage's,")
        self._moments, self._shrinkage = Moments.of(form), covariance.shrinkage
        meat = self._moments.meat if covariance.two_way else self._moments.meat[-2:, :, -2:]
        if (joint or covariance.two_way) and whitener(
            meat.reshape(len(meat) * self.df, -1)
        ) is None:
            raise covariance.singular(form.method)
        self.notes[:0] = [f"Covariance: {covariance.label}.", *covariance.shrinkage_notes]
        self.notes += [*few_clusters(form), *form.doubts()]

    def _parts(self, a: Array) -> tuple[float, float, float, Moments]:
        """g'S^-1 g, K, the determinant of D'S^-1 D, and D with its covariance."""
        given = self._moments.given(a := self._rotation @ a)
        both = np.column_stack([self._moments.sums @ a, given.sums])
        products = both.T @ self._moments.solve(a, both)
        total, slope, information = max(products[0, 0], 0.0), products[0, 1:], products[1:, 1:]
        score = slope @ np.linalg.lstsq(information, slope)[0] if self._spare else total
        return float(total), float(max(score, 0.0)), float(np.linalg.det(information)), given

    def _test(self, a: Array) -> tuple[float, float]:
        score = self._parts(a)[1]
        return score, float(chdtrc(self._tested, score * self._shrinkage))

    def _margin(self, a: Array, level: float) -> float:
        """Zero at the ends of the set. Clearing K's denominator smooths away its narrow dips."""
        _, score, information, _ = self._parts(a)
        margin = score * self._shrinkage - chdtri(1, 1 - level)
        return float(margin * (information if self._spare else 1.0))

    def _roots(self, level: float) -> np.ndarray:
        size = len(self._moments.sums)
        check_cost(f"The {self.name} set for {size:,} instruments", seconds=5e3 * size**3 / FLOPS)
        return smooth_roots(lambda a: self._margin(a, level))
