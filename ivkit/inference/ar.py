"""The Anderson-Rubin test, under each assumption about the errors."""

import math
from typing import Any

import numpy as np
from scipy.linalg import eigvals
from scipy.special import chdtrc, chdtri, fdtrc, fdtri

from ..core.arrays import Array
from ..core.limits import check_cost
from ..model.abilities import ROBUST
from ..model.model import Model
from .bootstrap import WildBootstrap
from .inversion import RobustTest, direction, in_powers, with_turns
from .moments import Moments, few_clusters
from .reduced_form import ReducedForm


def anderson_rubin(
    model: Model,
    *,
    cov: str = ROBUST,
    lags: int | None = None,
    on: Any = None,
    bootstrap: int | None = None,
    seed: int = 0,
) -> RobustTest:
    r"""Test a value of the endogenous coefficients, however weak the instruments are.

    With the controls partialled out, and K the rank of the instruments, the statistic is
    $$ AR = g' S^{-1} g / K, \qquad g = Z'(y - X \beta), $$
    where S estimates the variance of g.

    Parameters
    ----------
    cov : ``"unadjusted"`` gives the classical F(K, n - L) test, exact for normal homoskedastic
        errors; L counts controls and instruments. ``"robust"``, ``"clustered"`` and ``"hac"``
        build S from e itself, which imposes the hypothesis, and refer K times the statistic to
        chi-squared(K). They turn conservative when K is not small against the rows or clusters:
        see `bootstrap` for few clusters, and `jackknife_ar` for many instruments.
    lags : the Bartlett lags for ``"hac"``, as in `kclass`.
    on : the name of the endogenous regressor to test, when there are several, or a list of names.
        The statistic is then the least over the others' coefficients, and K is lowered by their
        number. That keeps the size with ``cov="unadjusted"`` (Guggenberger, Kleibergen, Mavroeidis
        and Chen, 2012). Under another covariance the proof needs the others well identified, and
        the minimum and the ends of the set come from a numerical search.
    bootstrap, seed : the number of draws of a wild bootstrap, such as 9999, and their seed. Each
        gives every cluster's part of g a random sign (every row's, with ``cov="robust"``) and keeps
        S. The p-value is the share of draws whose statistic is at least the sample's. If G clusters
        allow no more patterns than that, 2^(G - 1), each is used once and the seed is idle.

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
    if bootstrap is not None:
        return WildBootstrap(form, on, bootstrap, seed)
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
        self._form, self._moments = form, Moments.of(form)
        if covariance.kind == "clustered" and covariance.groups <= chdtri(df, 0.05):
            self.notes.append("With so few clusters this test cannot reject any value at 5%.")
        if covariance.two_way:
            self.notes.append(
                "Where the covariance has negative eigenvalues, they are set to zero."
            )
        self.notes += [*few_clusters(form), *form.doubts()]

    def _test(self, a: Array) -> tuple[float, float]:
        axes = self._span(a).T
        if self._free:  # LIML's direction comes first
            axes = np.linalg.svd(self._form.unexplained @ axes.T)[2] @ axes
        statistic = self._moments.least(axes)
        pvalue = chdtrc(self.df, statistic * self._form.covariance.shrinkage)
        return statistic / self.df, float(pvalue)

    def _roots(self, level: float) -> np.ndarray:
        """g'S^-1 g = c makes cS - gg' singular: an eigenvalue problem, quadratic in s."""
        form, rank = self._form, self._form.rank
        critical = chdtri(self.df, 1 - level) / form.covariance.shrinkage
        if self._free:  # no polynomial holds the ends, so probe around the homoskedastic ones
            values = critical * np.geomspace(1 / 16, 16, 9)
            near = [f_ratio_roots(form, value, self._rotation, self._free).real for value in values]
            angles = np.r_[np.arctan(np.concatenate(near)), np.linspace(-1.57, 1.57, 31)]
            return np.tan(with_turns(lambda t: self._test(direction(t))[0], np.unique(angles)))
        check_cost(f"The Anderson-Rubin set for {rank:,} instruments", seconds=1e-7 * rank**3)
        outer = np.einsum("ia,jb->abij", form.explained, form.explained)
        pencil = critical * self._moments.meat.transpose(0, 2, 1, 3) - outer
        square, linear, constant = in_powers(pencil / np.abs(pencil).max())
        zero, one = np.zeros((rank, rank)), np.eye(rank)
        left = np.block([[zero, one], [-constant, -linear]])
        roots = eigvals(left, np.block([[one, zero], [zero, square]]))
        # A repaired covariance is no polynomial either.
        return np.r_[roots, np.tan(np.linspace(-1.57, 1.57, 400 * form.covariance.two_way))]
