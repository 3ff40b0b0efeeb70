"""Jackknife estimators for many instruments under heteroskedasticity: JIVE, HLIM and HFUL."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..algebra.low_rank import LowRank
from ..core.arrays import Array, Codes
from ..core.errors import check_number, warn
from ..linear.covariance import Covariance
from ..linear.frame import fuller_step, least_eigenvalue, solve_shifted
from ..model.abilities import ROBUST
from ..model.hat import FITTED_EXACTLY, Partialled, groups_of, instrument_hat, refuse_nested
from ..model.identification import project
from ..model.model import Model, prepare
from ..model.sample import Sample
from ..results.result import Result, refittable

SEVERAL_CONTROLS = 8  # with fewer, it is weak instruments that spoil jive, and not the controls
SHRUNK = 0.8  # the `shrinkage` of residuals at which a 95% interval covers 92%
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
    It warns when eight or more take this past a tenth. The partialled form that effects or clusters
    bring has less of this bias, and `ujive` has none.

    >>> import ivkit
    >>> model = ivkit.Model.from_formula("lwage ~ [educ ~ motheduc + fatheduc]", ivkit.data.mroz())
    >>> print(f"{ivkit.jive(model).params['educ']:.3f}")
    0.048
    """
    return _fit(model, "jive", None, cov)


@refittable
def hlim(model: Model, *, cov: str = ROBUST) -> Result:
    r"""Fit jackknife LIML, which is `hful` with c = 0.

    $$ \hat\beta = \arg\min_\beta \frac{e'Ae}{e'e}, \qquad e = y - X\beta $$

    >>> import ivkit
    >>> model = ivkit.Model.from_formula("lwage ~ [educ ~ motheduc + fatheduc]", ivkit.data.mroz())
    >>> print(f"{ivkit.hlim(model).params['educ']:.3f}")
    0.050
    """
    return _fit(model, "hlim", 0, cov)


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

    Absorbed effects and ``cov="clustered"`` are our extensions, which rest on simulation. With
    either, the controls and effects are first partialled out of y, X and the instruments, and the
    controls' coefficients are those of OLS for y - endog @ b. So absorbing an effect does not give
    quite the estimate that its dummies do. With clusters, g is a cluster and A loses its whole
    block, which changes the estimate as well as its error. Where the k regressors and effects that
    are not nested in clusters exceed a fifth of the n rows, the covariance is times n / (n - k).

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
    return _fit(model, "hful", check_number("c", c, 0), cov)


class Jackknife:
    """The estimators of one matrix A, in the coordinates U of the sample's frame.

    If `partialled`, the features of A must be orthogonal to the controls and effects, and `u` holds
    only the columns of U that belong to [endog, y]. `product` is Au, and `matrix` is u'Au.
    """

    def __init__(self, sample: Sample, hat: LowRank, *, partialled: bool = True) -> None:
        self.sample, self.hat = sample, hat
        self.partialled = Partialled.of(sample) if partialled else None
        self.u = self.partialled.u if self.partialled else sample.orthonormal[0]
        self.product = hat.times(self.u)
        self.matrix = self.u.T @ self.product

    @classmethod
    def of(cls, sample: Sample, groups: Codes | None = None) -> Jackknife:
        """That of `hful`, computed once. `groups` are the sample's clusters, if they count."""
        partialled = groups is not None or sample.effects is not None
        return sample.cached(
            ("jackknife", groups is None),
            lambda: cls(sample, instrument_hat(sample, groups, partialled), partialled=partialled),
        )

    def solve(self, lam: float, method: str) -> Array:
        """The coefficients on `u` that solve X'(A - lam I)e = 0."""
        return solve_shifted(self.matrix, lam, method)[0]

    def variance(self, theta: Array, lam: float, *, purge: bool = True) -> Array:
        """H^-1 S H^-1 for all the coefficients on U. Without `purge`, X is left as it is."""
        to_residual = np.concatenate([-theta, [1.0]])
        to_score = np.eye(len(to_residual), len(theta))
        if purge:  # U is orthonormal, so e'X = -theta and e'e = 1 + theta'theta
            to_score += np.outer(to_residual, theta / (1 + theta @ theta))
        to_score = to_score @ solve_shifted(self.matrix, lam, "The jackknife")[1]
        e = (self.u @ to_residual)[:, None]
        scores, pairs = self.product @ to_score * e, self.hat.pairs(self.u @ to_score, e)
        if self.partialled is None:
            return np.asarray(scores.T @ scores + pairs)
        variance = self.partialled.variance(scores, e, self.hat.groups)
        variance[-len(theta) :, -len(theta) :] += pairs
        return variance

    def fit(
        self,
        model: Model,
        method: str,
        c: float | None,
        covariance: Covariance,
        notes: Sequence[str] = (),
        details: dict[str, Any] | None = None,
    ) -> Result:
        """`c` is Fuller's constant, or None for lambda = 0."""
        sample, partialled = self.sample, self.partialled
        lam = 0.0 if c is None else fuller_step(least_eigenvalue(self.matrix), c, sample.nobs)
        theta = self.solve(lam, method)
        variance = self.variance(theta, lam, purge=c is not None)
        frame = partialled.frame if partialled else sample.orthonormal[1]
        label = "robust to heteroskedasticity and many instruments"
        if self.hat.groups is not None:
            label = f"{covariance.label}, robust to many instruments"
        if partialled and covariance.shrinkage < SHRUNK:
            variance /= covariance.shrinkage
            label += f", times {1 / covariance.shrinkage:.4f} for the many controls and effects"
        return Result(
            method,
            *frame.restore(partialled.padded(theta) if partialled else theta, variance),
            frame.scale * frame.residuals(self.u, theta),
            model=model,
            covariance=covariance,
            cov_label=label,
            notes=[*sample.projection.notes, *notes],
            details={"lambda": lam, **sample.projection.details, **(details or {})},
        )


def _fit(model: Model, method: str, c: float | None, cov: str) -> Result:
    sample, covariance = prepare(model, method, cov)
    project(sample, method)
    refuse_nested(sample, groups := groups_of(covariance), method, tolerated=0.5)
    jackknife, notes = Jackknife.of(sample, groups), []
    if not jackknife.partialled:
        controls = jackknife.u[:, : sample.controls]
        if count := (np.einsum("ij,ij->i", controls, controls) > 1 - FITTED_EXACTLY).sum():
            notes.append(
                f"The controls fit {count} row(s) exactly, as a dummy for one row does. That "
                f"leaves {method} nothing to predict them from, and distorts it. Drop those rows."
            )
    if c is None and (count := sample.controls + sample.absorbed) >= SEVERAL_CONTROLS:
        endog = slice(-1 - len(model.endog_names), -1)
        strength = least_eigenvalue(jackknife.matrix[endog, endog]) * (sample.nobs - count)
        if count > TOLERABLE_BIAS * strength:
            notes.append(
                f"With {count:,} controls and effects, and instruments of this strength, jive may "
                "be biased, as each row helps to fit its own controls. Use ujive."
            )
    for note in notes:
        warn(note)
    return jackknife.fit(model, method, c, covariance, notes)
