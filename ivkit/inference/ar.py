"""The Anderson-Rubin test, under each assumption about the errors."""

import math
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve, eigvals
from scipy.special import chdtrc, chdtri, fdtrc, fdtri

from ..algebra.linalg import whitener
from ..core.arrays import Array
from ..core.limits import check_cost
from ..model.abilities import ROBUST
from ..model.model import Model
from .inversion import RobustTest, in_powers
from .reduced_form import ReducedForm, along


def anderson_rubin(
    model: Model, *, cov: str = ROBUST, lags: int | None = None, on: Any = None
) -> RobustTest:
    """Test a value of the endogenous coefficients, however weak the instruments are.

    With the controls partialled out, let e = y - endog @ beta and g = Z'e. The statistic is
    g'S^-1 g / K, where S estimates the variance of g and K is the rank of the instruments.

    Parameters
    ----------
    cov : ``"unadjusted"`` gives the classical F(K, n - L) test, exact for normal homoskedastic
        errors; L counts controls and instruments. ``"robust"``, ``"clustered"`` and ``"hac"``
        build S from e itself, which imposes the hypothesis, and refer K times the statistic to
        chi-squared(K). They turn conservative when K is not small against the rows or clusters:
        see `jackknife_ar` for many instruments.
    lags : the Bartlett lags for ``"hac"``, as in `kclass`.
    on : the name of the endogenous regressor to test, when there are several, or a list of names.
        The statistic is then the least over the others' coefficients, and K is lowered by their
        number. That keeps the size with ``cov="unadjusted"`` (Guggenberger, Kleibergen, Mavroeidis
        and Chen, 2012). Under another covariance the proof needs the others well identified, and
        the minimum and the ends of the set come from a numerical search.

    Returns
    -------
    A test with ``pvalue(beta)``, ``statistic(beta)``, ``confidence_set(level)`` and ``plot()``.
    The hypothesis includes the validity of the instruments, so invalid ones shrink the set and
    can empty it.

    >>> import ivkit
    >>> formula = "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc]"
    >>> model = ivkit.Model.from_formula(formula, ivkit.data.mroz())
    >>> ivkit.anderson_rubin(model, cov="unadjusted").confidence_set()
    95% Anderson-Rubin confidence set for educ: [-0.0190, 0.1351]
    """
    form = ReducedForm(model, "anderson_rubin", cov, lags)
    return _Classical(form, on) if cov == "unadjusted" else _Sandwich(form, on)


def f_ratio(form: ReducedForm, a: Array) -> float:
    """(n - L) e'Pe / e'(I - P)e for the errors e = U a."""
    explained, left = (float(((m @ a) ** 2).sum()) for m in (form.explained, form.unexplained))
    return form.dof * explained / left if left else math.inf


class Homoskedastic(RobustTest):
    """A test that depends on the data through the least `f_ratio` that a hypothesis allows."""

    def __init__(self, form: ReducedForm, on: Any) -> None:
        super().__init__(form, [], on)
        self._form = form

    def _ratio(self, a: Array) -> float:
        return f_ratio(self._form, least_explained(self._form, self._span(a)))

    def _ratio_roots(self, value: float) -> np.ndarray:
        return f_ratio_roots(self._form, value, self._rotation, self._free)


def least_explained(form: ReducedForm, span: Array) -> Array:
    """The unit vector in the span of orthonormal columns whose `f_ratio` is least."""
    if span.shape[1] == 1:
        return span[:, 0]
    return np.asarray(span @ np.linalg.svd(form.unexplained @ span)[2][0])


def f_ratio_roots(form: ReducedForm, value: float, rotation: Array, free: int) -> np.ndarray:
    """The s at which `f_ratio` of (-s, 1) equals `value`, at its least over `free` columns."""
    explained, left = (m @ rotation for m in (form.explained, form.unexplained))
    gap = form.dof * (explained.T @ explained) - value * (left.T @ left)
    across = gap[free:, :free]
    return np.roots(
        in_powers(gap[free:, free:] - across @ np.linalg.pinv(gap[:free, :free]) @ across.T)
    )


class _Classical(Homoskedastic):
    name = "Anderson-Rubin"

    def __init__(self, form: ReducedForm, on: Any) -> None:
        super().__init__(form, on)
        self.notes.insert(
            0, f"Assumes homoskedastic errors; F({self.df}, {form.dof}) critical values."
        )

    def _test(self, a: Array) -> tuple[float, float]:
        statistic = self._ratio(a) / self.df
        return statistic, float(fdtrc(self.df, self._form.dof, statistic))

    def _roots(self, level: float) -> np.ndarray:
        return self._ratio_roots(self.df * fdtri(self.df, self._form.dof, level))


class _Sandwich(RobustTest):
    name = "Anderson-Rubin"

    def __init__(self, form: ReducedForm, on: Any) -> None:
        covariance = form.covariance
        super().__init__(form, covariance.shrinkage_notes, on)
        df = self.df
        self.notes.insert(
            0, f"Covariance: {covariance.label}; chi-squared({df}) / {df} critical values."
        )
        covariance.refuse_few_clusters(form.rank, form.method)
        if covariance.kind == "clustered" and covariance.groups <= chdtri(df, 0.05):
            self.notes.append("With so few clusters this test cannot reject any value at 5%.")
        if covariance.two_way:
            self.notes.append(
                "Where the covariance has negative eigenvalues, they are set to zero."
            )
        self._form, self._meat = form, form.meat(form.rows[0])
        generic = np.sqrt(np.arange(2.0, len(self._meat) + 2))
        if all(whitener(along(self._meat, a)) is None for a in (generic, np.eye(len(generic))[-1])):
            raise covariance.singular(form.method)
        self.notes += form.doubts()

    def _test(self, a: Array) -> tuple[float, float]:
        span = self._span(a)
        statistic = self._least(span) if self._free else self._criterion(span[:, 0])[0]
        pvalue = chdtrc(self.df, statistic * self._form.covariance.shrinkage)
        return statistic / self.df, float(pvalue)

    def _criterion(self, a: Array) -> tuple[float, Array]:
        """g'S^-1 g for the errors U a, and S^-1 g."""
        moments, variance = self._form.explained @ a, along(self._meat, a)
        try:
            weighted = cho_solve(cho_factor(variance), moments)
        except LinAlgError:  # some moment is zero in every row, or a two-way S is indefinite
            repaired = self._form.covariance.repaired(variance)
            weighted = np.linalg.lstsq(variance if repaired is None else repaired, moments, 1e-13)[
                0
            ]
        return max(float(moments @ weighted), 0.0), weighted

    def _least(self, span: Array) -> float:
        """The least criterion in a span, from the best of LIML's direction and a fan around it."""
        from scipy.optimize import minimize

        def with_slope(b: Array) -> tuple[float, Array]:
            value, weighted = self._criterion(a := span @ b)
            spread = np.einsum("aibj,j,b,i->a", self._meat, weighted, a, weighted)
            return value, 2 * span.T @ (self._form.explained.T @ weighted - spread)

        centre, *axes = np.linalg.svd(self._form.unexplained @ span)[2]
        angles = np.linspace(0, np.pi, 12, endpoint=False)
        starts = [np.cos(t) * centre + np.sin(t) * axis for axis in axes for t in angles]
        start = min(starts, key=lambda b: self._criterion(span @ b)[0])
        return float(minimize(with_slope, start, jac=True, options={"gtol": 1e-6}).fun)

    def _roots(self, level: float) -> np.ndarray:
        """g'S^-1 g = c makes cS - gg' singular: an eigenvalue problem, quadratic in s."""
        form, rank = self._form, self._form.rank
        critical = chdtri(self.df, 1 - level) / form.covariance.shrinkage
        if self._free:  # no polynomial holds the ends, so probe around the homoskedastic ones
            values = critical * np.geomspace(1 / 16, 16, 9)
            near = [f_ratio_roots(form, value, self._rotation, self._free).real for value in values]
            return np.concatenate([*near, np.tan(np.linspace(-1.5, 1.5, 21))])
        check_cost(f"The Anderson-Rubin set for {rank:,} instruments", seconds=1e-7 * rank**3)
        outer = np.einsum("ia,jb->abij", form.explained, form.explained)
        pencil = critical * self._meat.transpose(0, 2, 1, 3) - outer
        square, linear, constant = in_powers(pencil / np.abs(pencil).max())
        zero, one = np.zeros((rank, rank)), np.eye(rank)
        left = np.block([[zero, one], [-constant, -linear]])
        roots = eigvals(left, np.block([[one, zero], [zero, square]]))
        # A repaired covariance is no polynomial either.
        return np.r_[roots, np.tan(np.linspace(-1.57, 1.57, 400 * form.covariance.two_way))]
