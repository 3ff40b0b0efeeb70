"""Leave-out estimators for judge and examiner designs, which have many controls: UJIVE, IJIVE."""

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.errors import IVError, check_choice, warn
from ..linear.basis import Basis
from ..linear.frame import SINGULAR
from ..linear.leave_out import LeaveOutMatrix
from ..linear.operator import groups_of
from ..model.abilities import ROBUST
from ..model.influence import thin_leave_out
from ..model.leave_out import (
    check_first_stage,
    first_stage_residuals,
    refuse_nested,
    refuse_unpredictable,
    without_leverage_one,
)
from ..model.model import Model, prepare
from ..results.result import Result, refittable
from .jackknife import TOLERABLE_BIAS, unshrunk


@refittable
def ujive(model: Model, *, cov: str = ROBUST, effects: str = "heterogeneous") -> Result:
    r"""Fit Kolesár's unbiased jackknife IV estimator, as his R package ManyIV (2025) defines it.

    M removes the controls and effects, R removes the instruments as well, and P = M - R. The
    estimator is just-identified IV with the instrument z = Gx, where

    .. math:: G = M - DR, \quad D = \operatorname{diag}(M_{ii} / R_{ii}), \quad b = (z'x)^{-1} z'y.

    G has a zero diagonal and removes the controls, so neither many instruments nor many controls
    bias b. With e = M(y - xb), its covariance is the sandwich of the scores

    .. math:: z_i e_i + (G'(y - xb))_i \, (Rx)_i.

    The leverages are exact. Rows whose leverage is one, such as an examiner's only case, are
    dropped first and counted in the summary, and the result's `model` is the model without them.
    The controls' coefficients are those of OLS for y - xb. As z is orthogonal to the controls only
    on average, adding a constant to y moves b; it warns if levels are a main source of its noise.
    Where the k regressors and effects exceed a tenth of the n rows, the covariance is times
    n / (n - k), as in `hful`. ManyIV has no such factor.

    Parameters
    ----------
    cov : ``"clustered"`` is our extension. D holds the clusters' blocks of M times the inverses of
        those of R, so G is zero within each cluster, and scores are summed by cluster. Effects may
        be nested in clusters. An instrument that is nested in one is refused.
    effects : ``"heterogeneous"`` lets the effect of x differ between rows, so that b estimates a
        weighted average. ``"constant"`` keeps only the first term of the score.

    Returns
    -------
    Result, with ``leverage_one`` (the rows dropped) and ``instrument_rank`` in `details`. Its
    ``instrument`` is z, in the units of x, for each row that was kept: a Series, or a DataFrame if
    there are several endogenous regressors.

    Examples
    --------
    >>> import ivkit
    >>> formula = "lwage ~ exper + expersq + [educ ~ C(motheduc) + C(fatheduc)]"
    >>> fit = ivkit.ujive(ivkit.Model.from_formula(formula, ivkit.data.mroz()))
    >>> print(f"{fit.params['educ']:.2f} {fit.nobs} {fit.details['leverage_one']}")
    0.09 428 0
    """
    return _fit(model, "ujive", cov, effects)


@refittable
def ijive(model: Model, *, cov: str = ROBUST, effects: str = "heterogeneous") -> Result:
    r"""Fit Ackerberg and Devereux's improved jackknife IV estimator.

    It partials the controls and effects out, and then predicts each row from the others. In the
    notation of `ujive`, whose options, covariance and dropped rows it shares,

    .. math:: G = M (I - DR), \quad D = \operatorname{diag}(1 / (1 - P_{ii})).

    With ``cov="clustered"`` it predicts each cluster from the others, which is the estimator of
    Frandsen, Leslie and McIntyre; its heterogeneous covariance is then our extension. A row still
    helps to fit its own controls, so about the controls' mean leverage of the bias of 2SLS remains.

    Examples
    --------
    >>> import ivkit
    >>> formula = "lwage ~ exper + expersq + [educ ~ C(motheduc) + C(fatheduc)]"
    >>> fit = ivkit.ijive(ivkit.Model.from_formula(formula, ivkit.data.mroz()))
    >>> print(f"{fit.params['educ']:.2f}")
    0.09
    """
    return _fit(model, "ijive", cov, effects)


class LeaveOut:
    """The leave-out instrument of a model, for the columns x and y of its partialled `basis`.

    Attributes
    ----------
    model, sample, covariance : those of the model without its rows of leverage one.
    G, rank : the `LeaveOutMatrix`, and the rank of the excluded instruments.
    z, residuals : Gx and Rx, of shape (n, endog).
    """

    def __init__(self, model: Model, method: str, cov: str) -> None:
        self.model = without_leverage_one(model, prepare(model, method, cov)[0], method)
        sample, self.covariance = prepare(self.model, method, str(cov))
        self.sample, self.basis, groups = sample, Basis(sample), groups_of(self.covariance)
        check_first_stage(sample, method)
        refuse_nested(sample, groups, method)
        self.G = G = LeaveOutMatrix(sample, groups, unbiased=method != "ijive")
        refuse_unpredictable(self.model, sample, G, method)
        self.rank = G.R.rank - G.M.rank
        self.residuals = first_stage_residuals(sample)
        self.z = sample.cached(
            ("leave-out instrument", G.unbiased, groups is None),
            lambda: G.from_residuals(self.basis.partialled[:, :-1], self.residuals),
        )

    def by_row(self) -> pd.Series | pd.DataFrame:
        """z in the units of the endogenous regressors, labelled as the model's rows are."""
        endog = slice(self.sample.controls, -1)
        values = self.sample.to_rows(self.z @ self.basis.frame.factor[endog, endog])
        names = self.model.endog_names
        if len(names) == 1:
            return pd.Series(values[:, 0], self.model.index, name=names[0])
        return pd.DataFrame(values, self.model.index, names)


def _fit(model: Model, method: str, cov: str, effects: str) -> Result:
    check_choice("effects", effects, ("heterogeneous", "constant"))
    leave_out = LeaveOut(model, method, cov)
    G, z, basis, covariance = leave_out.G, leave_out.z, leave_out.basis, leave_out.covariance

    # The columns are [x, y]. Only ijive's z is exactly orthogonal to the controls and effects.
    columns = basis.with_levels() if G.unbiased else basis.partialled
    zx, zy = z.T @ columns[:, :-1], z.T @ columns[:, -1]
    strength = np.linalg.svd(zx, compute_uv=False).min()
    if not strength > SINGULAR:
        raise IVError(
            f"{method} cannot identify the coefficients: the other rows carry no information on "
            "some regressor. Add relevant instruments."
        )
    bread = np.linalg.inv(zx)
    theta = bread @ zy

    # y - x theta is the residual e plus the levels, which the controls and effects explain.
    e = basis.frame.residuals(basis.partialled, theta)[:, None]
    levels = basis.frame.residuals(columns, theta)[:, None] - e
    from_errors, from_levels = np.hsplit(G.transposed(np.hstack([e, levels])), 2)
    scores = z * e
    level_scores = leave_out.residuals * from_levels
    warnings = _level_warnings(scores, level_scores)
    if effects == "heterogeneous":
        scores = scores + leave_out.residuals * from_errors + level_scores
    variance = basis.variance(scores @ bread.T, e, G.groups)
    label = f"{covariance.label}, for {effects} treatment effects"
    variance, label = unshrunk(variance, label, covariance.shrinkage)
    if thin := thin_leave_out(leave_out.sample, covariance, z):
        warnings.append(thin)
    for warning in warnings:
        warn(warning)
    return Result(
        method,
        *basis.frame.restore(basis.padded(theta), variance),
        basis.frame.scale * e[:, 0],
        model=leave_out.model,
        covariance=covariance,
        cov_label=label,
        notes=[*warnings, *_bias_notes(leave_out, strength)],
        details={
            "leverage_one": model.nobs - leave_out.model.nobs,
            "instrument_rank": leave_out.rank,
            "instrument": leave_out.by_row(),
        },
    )


def _level_warnings(scores: Array, level_scores: Array) -> list[str]:
    """The words of a warning if the levels' scores outweigh the errors' for some regressor."""
    if ((level_scores**2).sum(axis=0) <= (scores**2).sum(axis=0)).all():
        return []
    return [
        "ujive depends on the level of the outcome, which here is a main source of its "
        "noise. Subtract the means of the outcome and the regressors, or use hful."
    ]


def _bias_notes(leave_out: LeaveOut, strength: float) -> list[str]:
    """What to say if ijive keeps a visible bias. `strength` is the least singular value of z'x."""
    if leave_out.G.unbiased:
        return []
    covariance = leave_out.covariance
    units = covariance.groups or len(leave_out.z)
    leverage = min((len(leave_out.model.exog_names) + covariance.effects) / units, 1)
    if leverage * leave_out.rank / units <= TOLERABLE_BIAS * strength:
        return []
    return [
        f"With this many controls and effects, ijive may keep {leverage:.0%} of the bias "
        "of 2SLS. ujive keeps none."
    ]
