"""Jackknife estimators for many instruments under heteroskedasticity: JIVE, HLIM and HFUL."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.arrays import Array, Codes
from ..core.errors import check_number, warn
from ..linear.basis import Basis
from ..linear.covariance import Covariance
from ..linear.frame import fuller_step, least_eigenvalue, solve_shifted
from ..linear.hat import control_hat, leave_out_hat
from ..linear.leverage import is_fitted_exactly, leverage
from ..linear.low_rank import LowRank, Streamed
from ..linear.operator import groups_of
from ..linear.pairs import pair_sum
from ..model.abilities import ROBUST
from ..model.identification import project
from ..model.leave_out import refuse_nested
from ..model.model import Model, prepare
from ..model.sample import Sample
from ..results.result import Result, refittable

SEVERAL_CONTROLS = 8  # with fewer, it is weak instruments that spoil jive, and not the controls
FEW_CONTROLS, ROWS_PER_CONTROL = 4, 40  # up to 4 + n / 40 controls, 95% intervals cover about 93%
TOLERABLE_BIAS = 0.1  # as a share of the bias of OLS


@refittable
def jive(model: Model, *, cov: str = ROBUST) -> Result:
    r"""Fit the jackknife IV estimator in the form known as JIV2, with A as in `hful`:

    .. math:: b = (X'AX)^{-1} X'Ay.

    JIVE is consistent with many instruments and heteroskedasticity, but has very heavy tails when
    they are weak. The covariance is that of Chao, Swanson, Hausman, Newey and Woutersen (2012):
    the one in `hful` with X left as it is. Clusters and effects are our extensions, as there.

    Each row still helps to fit its own controls. With k controls and effects in n rows, and a
    jackknifed partial R-squared r, that can bias JIVE by k / ((n - k) r) times the bias of OLS.
    It warns when eight or more take this past a tenth. The partialled form that many controls,
    effects or clusters bring has less of this bias, and `ujive` has none.

    >>> import ivkit
    >>> model = ivkit.Model.from_formula("lwage ~ [educ ~ motheduc + fatheduc]", ivkit.data.mroz())
    >>> print(f"{ivkit.jive(model).params['educ']:.3f}")
    0.048
    """
    return _fit(model, "jive", fuller=None, cov=cov)


@refittable
def hlim(model: Model, *, cov: str = ROBUST) -> Result:
    r"""Fit jackknife LIML, which is `hful` with c = 0.

    $$ \hat\beta = \arg\min_\beta \frac{e'Ae}{e'e}, \qquad e = y - X\beta $$

    >>> import ivkit
    >>> model = ivkit.Model.from_formula("lwage ~ [educ ~ motheduc + fatheduc]", ivkit.data.mroz())
    >>> print(f"{ivkit.hlim(model).params['educ']:.3f}")
    0.050
    """
    return _fit(model, "hlim", fuller=0, cov=cov)


@refittable
def hful(model: Model, *, c: float = 1, cov: str = ROBUST) -> Result:
    r"""Fit the jackknife Fuller estimator of Hausman, Newey, Woutersen, Chao and Swanson (2012).

    A is the projection on the controls and instruments with its diagonal set to zero. With lambda
    the least value of e'Ae / e'e, lowered by Fuller's step c(1 - lambda)^2 / (n - c(1 - lambda)),
    the estimate solves X'(A - lambda I)e = 0. Its covariance, which allows many instruments and
    heteroskedasticity, is

    .. math:: H^{-1} S H^{-1}, \quad H = X'(A - \lambda I)X, \quad \hat X = X - e \, e'X / e'e,

    .. math:: S = \sum_g s_g s_g' + \sum_{g \ne h} \hat X_g' A_{gh} e_h \, e_g' A_{gh} \hat X_h,
        \quad s_g = (A \hat X)_g' e_g,

    where each row is its own g. S can fail to be positive; a standard error is then NaN, with a
    warning.

    Many controls, absorbed effects and ``cov="clustered"`` are our extensions, which rest on
    simulation. With any of them, the controls and effects are first partialled out of y, X and the
    instruments, and the controls' coefficients are those of OLS for y - endog @ b. Controls count
    as many beyond 4 + n / 40, and dummies then give what absorbing them does. With clusters, g is a
    cluster and A loses its whole block, which changes the estimate as well as its error. In these
    cases only, the covariance is times n / (n - k) where the k regressors and effects that are not
    nested in clusters exceed a tenth of the n rows.

    Returns
    -------
    Result, with ``lambda``, ``instrument_rank`` and ``redundant_instruments`` in `details`.

    Examples
    --------
    >>> import ivkit
    >>> formula = "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc + huseduc]"
    >>> fit = ivkit.hful(ivkit.Model.from_formula(formula, ivkit.data.mroz()))
    >>> print(f"{fit.params['educ']:.2f}")
    0.08
    """
    return _fit(model, "hful", fuller=check_number("c", c, 0), cov=cov)


class Jackknife:
    """The estimators that solve X'(A - lambda I)e = 0, for a matrix A without its diagonal blocks.

    They are solved for u = [X, y] made orthonormal, as in `Basis`, so that u'u = I. If
    `partialled`, A comes from instruments net of the controls and effects, which are then
    partialled out of y and of the endogenous regressors too, and X holds only those.

    Attributes
    ----------
    u, Au, matrix : u, A @ u and u'Au.
    """

    def __init__(self, sample: Sample, A: LowRank | Streamed, *, partialled: bool = True) -> None:
        self.sample, self.A, self.partialled = sample, A, partialled
        self.basis = Basis(sample)
        self.u = self.basis.partialled if partialled else self.basis.whole
        self.Au = A.times(self.u)
        self.matrix = self.u.T @ self.Au

    @classmethod
    def of(cls, sample: Sample, groups: Codes | None = None) -> Jackknife:
        """That of `hful`. `groups` are the sample's clusters, if they count."""
        partialled = groups is not None or sample.absorbed > 0 or _has_many_controls(sample)
        return cls(sample, leave_out_hat(sample, groups, partialled), partialled=partialled)

    def fit(
        self,
        model: Model,
        method: str,
        fuller: float | None,
        covariance: Covariance,
        notes: Sequence[str] = (),
        details: dict[str, Any] | None = None,
    ) -> Result:
        """Fit HFUL with Fuller's constant `fuller`, HLIM if that is 0, and JIVE if it is None.

        JIVE has lambda = 0, and does not make X orthogonal to e in its covariance.
        """
        nobs, shrinkage = self._size(covariance)
        lam = 0.0
        if fuller is not None:
            lam = fuller_step(least_eigenvalue(self.matrix), fuller, nobs)
        theta, bread = solve_shifted(self.matrix, lam, method)
        e = self.basis.frame.residuals(self.u, theta)
        variance = self._variance(e, bread, purge=fuller is not None)

        label = "robust to heteroskedasticity and many instruments"
        if self.A.groups is not None:
            label = f"{covariance.label}, robust to many instruments"
        if self.partialled:
            theta = self.basis.padded(theta)
            variance, label = unshrunk(variance, label, shrinkage)
        projection = self.sample.projection
        return Result(
            method,
            *self.basis.frame.restore(theta, variance),
            self.basis.frame.scale * e,
            model=model,
            covariance=covariance,
            cov_label=label,
            notes=[*projection.notes, *notes],
            details={"lambda": lam, **projection.details, **(details or {})},
        )

    def _size(self, covariance: Covariance) -> tuple[int, float]:
        """n, and the covariance's `shrinkage`, without the rows that have a dummy to themselves.

        Like the singletons of absorbed effects, they carry no information.
        """
        sample = self.sample
        if not _has_many_controls(sample):
            return sample.nobs, covariance.shrinkage
        alone = int(is_fitted_exactly(control_hat(sample, None).diagonal).sum())
        return sample.nobs - alone, covariance.shrinkage_without(alone)

    def _variance(self, e: Array, bread: Array, *, purge: bool) -> Array:
        """The sandwich for all the coefficients, at the residuals `e`.

        `bread` is the inverse of X'(A - lambda I)X. With `purge`, X is first made orthogonal to e.
        """
        X, AX, e = self.u[:, :-1], self.Au[:, :-1], e[:, None]
        if purge and e.any():
            slopes = e.T @ X / (e.T @ e)
            Ae = self.Au @ (self.u.T @ e)  # e lies in the span of u, so e = uu'e
            X, AX = X - e @ slopes, AX - Ae @ slopes
        scores = AX @ bread * e
        pairs = pair_sum(self.A, X @ bread, e)
        if not self.partialled:
            return np.asarray(scores.T @ scores + pairs)
        variance = self.basis.variance(scores, e, self.A.groups)
        endog = slice(self.sample.controls, None)
        variance[endog, endog] += pairs
        return variance


def unshrunk(variance: Array, label: str, shrinkage: float) -> tuple[Array, str]:
    """A covariance and its label, made up for residuals that many controls have shrunk."""
    if shrinkage == 1:
        return variance, label
    factor = 1 / shrinkage
    return variance * factor, f"{label}, times {factor:.4f} for the many controls and effects"


def _has_many_controls(sample: Sample) -> bool:
    return sample.controls > FEW_CONTROLS + sample.nobs / ROWS_PER_CONTROL


def _fit(model: Model, method: str, *, fuller: float | None, cov: str) -> Result:
    sample, covariance = prepare(model, method, cov)
    groups = groups_of(covariance)
    project(sample, method)
    refuse_nested(sample, groups, method, tolerated=0.5)
    jackknife = Jackknife.of(sample, groups)
    warnings = _exact_fits(jackknife, method)
    if fuller is None:
        warnings += _bias_of_jive(jackknife, covariance.lone_rows)
    for warning in warnings:
        warn(warning)
    return jackknife.fit(model, method, fuller, covariance, warnings)


def _exact_fits(jackknife: Jackknife, method: str) -> list[str]:
    """The words of a warning if controls that are not partialled out fit some rows exactly."""
    if jackknife.partialled:
        return []
    count = is_fitted_exactly(leverage(jackknife.u[:, : jackknife.sample.controls])).sum()
    if not count:
        return []
    return [
        f"The controls fit {count} row(s) exactly, as a dummy for one row does. That "
        f"leaves {method} nothing to predict them from, and distorts it. Drop those rows."
    ]


def _bias_of_jive(jackknife: Jackknife, lone_rows: int) -> list[str]:
    """The words of a warning if the controls are too many for the instruments' strength."""
    sample = jackknife.sample
    count = sample.controls + sample.absorbed - lone_rows
    if count < SEVERAL_CONTROLS:
        return []
    endog = slice(-1 - len(sample.names["endog"]), -1)
    strength = least_eigenvalue(jackknife.matrix[endog, endog]) * (sample.nobs - lone_rows - count)
    if count <= TOLERABLE_BIAS * strength:
        return []
    return [
        f"With {count:,} controls and effects, and instruments of this strength, jive may "
        "be biased, as each row helps to fit its own controls. Use ujive."
    ]
