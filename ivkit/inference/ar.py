"""The Anderson-Rubin test, under each assumption about the errors."""

import math

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve, eigvals
from scipy.special import chdtrc, chdtri, fdtrc, fdtri

from ..core.arrays import Array
from ..core.limits import check_cost
from ..model.covariance import Covariance
from ..model.model import Model
from .inversion import RobustTest, in_powers
from .reduced_form import ReducedForm, along, refuse_few_clusters, singular_moments, whitener


def anderson_rubin(model: Model, *, cov: str = "robust", lags: int | None = None) -> RobustTest:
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
    form = ReducedForm(model, "anderson_rubin")
    covariance = Covariance(model, cov, lags, form.method)
    return _Classical(form) if cov == "unadjusted" else _Sandwich(form, covariance)


def f_ratio(form: ReducedForm, a: Array) -> float:
    """(n - L) e'Pe / e'(I - P)e for the errors e = U a."""
    explained, left = (float(((m @ a) ** 2).sum()) for m in (form.explained, form.unexplained))
    return form.dof * explained / left if left else math.inf


def f_ratio_roots(form: ReducedForm, value: float) -> np.ndarray:
    """The s at which `f_ratio` of a = (-s, 1) equals `value`."""
    explained, left = (m.T @ m for m in (form.explained, form.unexplained))
    return np.roots(in_powers(form.dof * explained - value * left))


class _Classical(RobustTest):
    name = "Anderson-Rubin"

    def __init__(self, form: ReducedForm) -> None:
        note = f"Assumes homoskedastic errors; F({form.rank}, {form.dof}) critical values."
        super().__init__(form, "unadjusted", [note])
        self._form = form

    def _test(self, a: Array) -> tuple[float, float]:
        statistic = f_ratio(self._form, a) / self.df
        return statistic, float(fdtrc(self.df, self._form.dof, statistic))

    def _roots(self, level: float) -> np.ndarray:
        return f_ratio_roots(self._form, self.df * fdtri(self.df, self._form.dof, level))


class _Sandwich(RobustTest):
    name = "Anderson-Rubin"

    def __init__(self, form: ReducedForm, covariance: Covariance) -> None:
        rank = form.rank
        note = f"Covariance: {covariance.label}; chi-squared({rank}) / {rank} critical values."
        super().__init__(form, covariance.kind, [note])
        refuse_few_clusters(covariance, rank, form.method)
        if covariance.kind == "clustered" and covariance.groups <= chdtri(rank, 0.05):
            self.notes.append("With so few clusters this test cannot reject any value at 5%.")
        self._explained = form.explained
        self._meat = form.meat(covariance, form.rows[0])
        generic = np.sqrt(np.arange(2.0, len(self._meat) + 2))
        if whitener(along(self._meat, generic)) is None:
            raise singular_moments(covariance, form.method)

    def _test(self, a: Array) -> tuple[float, float]:
        moments, variance = self._explained @ a, along(self._meat, a)
        try:
            weighted = cho_solve(cho_factor(variance), moments)
        except LinAlgError:  # at an isolated value some moment is zero in every row
            weighted = np.linalg.lstsq(variance, moments)[0]
        statistic = max(float(moments @ weighted), 0.0)
        return statistic / self.df, float(chdtrc(self.df, statistic))

    def _roots(self, level: float) -> np.ndarray:
        """g'S^-1 g = c makes cS - gg' singular: an eigenvalue problem, quadratic in s."""
        rank = self.df
        check_cost(f"The Anderson-Rubin set for {rank:,} instruments", seconds=1e-7 * rank**3)
        outer = np.einsum("ia,jb->abij", self._explained, self._explained)
        pencil = chdtri(rank, 1 - level) * self._meat.transpose(0, 2, 1, 3) - outer
        square, linear, constant = in_powers(pencil / np.abs(pencil).max())
        zero, one = np.zeros((rank, rank)), np.eye(rank)
        left = np.block([[zero, one], [-constant, -linear]])
        return np.asarray(eigvals(left, np.block([[one, zero], [zero, square]])))
