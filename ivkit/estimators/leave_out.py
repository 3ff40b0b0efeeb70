"""Leave-out estimators for judge and examiner designs, which have many controls: UJIVE, IJIVE."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array, Codes
from ..core.errors import IVError, check_choice, quoted, warn
from ..formula.columns import Block, Source
from ..linear.covariance import Covariance
from ..linear.frame import SINGULAR
from ..model.abilities import ROBUST
from ..model.hat import Partialled, groups_of, refuse_nested
from ..model.model import Model, prepare
from ..model.residual_maker import control_maker, first_stage_maker, solve_blocks
from ..model.sample import Sample
from ..results.result import Result, refittable
from .jackknife import SHRUNK, TOLERABLE_BIAS

LEVERAGE_ONE = 1e-8  # one less a leverage that counts as one
WHY_DROPPED = "having leverage one"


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

    Parameters
    ----------
    cov : ``"clustered"`` is our extension. D holds the clusters' blocks of M times the inverses of
        those of R, so G is zero within each cluster, and scores are summed by cluster. Effects may
        be nested in clusters. An instrument that is nested in one is refused.
    effects : ``"heterogeneous"`` lets the effect of x differ between rows, so that b estimates a
        weighted average. ``"constant"`` keeps only the first term of the score.

    Returns
    -------
    Result, with ``leverage_one`` (the rows dropped) and ``instrument_rank`` in `details`.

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


class Instrument:
    """G for one sample. It gives `z`, and `residuals` = Rx, for the partialled, orthonormal x."""

    def __init__(self, sample: Sample, groups: Codes | None, method: str, x: Array) -> None:
        self.groups, self.unbiased = groups, method == "ujive"
        self.M, self.R = control_maker(sample, groups), first_stage_maker(sample, groups, method)
        if groups is not None:
            refuse_nested(sample, groups, method)
            self._refuse_singular(sample, method)
        self.residuals = self.R.times(x)
        left_out = solve_blocks(self._blocks, self.residuals, groups)
        self.z = x - (self.M.own if self.unbiased else self.M.times)(left_out)

    def transposed(self, values: Array) -> Array:
        """Return G' @ values."""
        partialled = self.M.times(values)
        inner = self.M.own(values) if self.unbiased else partialled
        return partialled - self.R.times(solve_blocks(self._blocks, inner, self.groups))

    def doubts(self, covariance: Covariance, strength: Array, excess: Array) -> list[str]:
        """Given z'x, and by how much the levels' squared scores exceed the errors'."""
        doubts = []
        if (share := covariance.shrinkage) < SHRUNK:
            doubts.append(
                f"Regressors and effects number {1 - share:.0%} of the rows, so the standard "
                f"errors may be only {share**0.5:.0%} of what they should be. Cluster on the "
                "effect with most levels, or use hful."
            )
        if (excess.sum(axis=0) > 0).any():
            doubts.append(
                "ujive depends on the level of the outcome, which here is a main source of its "
                "noise. Subtract the means of the outcome and the regressors, or use hful."
            )
        for doubt in doubts:
            warn(doubt)
        units = covariance.groups or len(self.z)
        leverage = min((len(covariance.data.names["exog"]) + covariance.effects) / units, 1)
        kept = leverage * (self.R.rank - self.M.rank) / units
        if not self.unbiased and kept > TOLERABLE_BIAS * np.linalg.svd(strength)[1].min():
            doubts.append(
                f"With this many controls and effects, ijive may keep {leverage:.0%} of the bias "
                "of 2SLS. ujive keeps none."
            )
        return doubts

    def _blocks(self, values: Array) -> Array:
        """The blocks of R, or of I - P."""
        own = self.R.own(values)
        return own if self.unbiased else own + values - self.M.own(values)

    def _refuse_singular(self, sample: Sample, method: str) -> None:
        """Find a nested combination of instruments, such as the dummy that a formula leaves out."""
        probe = np.random.default_rng(0).standard_normal((sample.rows, 1))
        lost = probe - solve_blocks(self._blocks, self._blocks(probe), self.groups)
        lost = np.abs(sample.data.unweighted(self.M.own(lost)[:, 0]))
        if lost.max() > 1e-4:
            raise IVError(
                f"{method} predicts each cluster from the others, but a combination of instruments "
                f"is nested in the cluster of {quoted(sample.data.clusters)} that holds row "
                f"{sample.data.index[lost.argmax()]}. Use finer clusters, or remove its rows."
            )


def _fit(model: Model, method: str, cov: str, effects: str) -> Result:
    check_choice("effects", effects, ("heterogeneous", "constant"))
    given, sample = model, prepare(model, method, cov)[0]
    model = sample.cached("leave-out model", lambda: usable(given, sample, method)) or given
    sample, covariance = prepare(model, method, str(cov))
    partialled, groups = Partialled.of(sample), groups_of(covariance)
    u, frame = partialled.u, partialled.frame
    G = sample.cached(
        (method, groups is None), lambda: Instrument(sample, groups, method, u[:, :-1])
    )
    whole = restore_levels(sample, partialled) if G.unbiased else u
    moments = G.z.T @ whole
    if not np.linalg.svd(moments[:, :-1])[1].min() > SINGULAR:
        raise IVError(
            f"{method} cannot identify the coefficients: the other rows carry no information on "
            "some regressor. Add relevant instruments."
        )
    bread = np.linalg.inv(moments[:, :-1])
    theta = bread @ moments[:, -1]
    e, with_levels = (frame.residuals(columns, theta)[:, None] for columns in (u, whole))
    full, levels = G.transposed(np.hstack([with_levels, with_levels - e])).T[:, :, None]
    scores = G.z * e
    notes = G.doubts(covariance, moments[:, :-1], (G.residuals * levels) ** 2 - scores**2)
    if effects == "heterogeneous":
        scores = scores + G.residuals * full
    variance = partialled.variance(scores @ bread.T, e, groups)
    return Result(
        method,
        *frame.restore(partialled.padded(theta), variance),
        frame.scale * e[:, 0],
        model=model,
        covariance=covariance,
        cov_label=f"{covariance.label}, for {effects} treatment effects",
        notes=notes,
        details={"leverage_one": given.nobs - model.nobs, "instrument_rank": G.R.rank - G.M.rank},
    )


def restore_levels(sample: Sample, partialled: Partialled) -> Array:
    """`partialled.u` with the part that the controls and effects explain put back."""
    k, frame = sample.controls, partialled.frame
    x, y = sample.raw("endog"), sample.raw("y")[:, 0]
    residuals = y + x @ frame.to_residual(np.zeros(len(frame.to_u)))[k:-1]
    columns = np.column_stack([x @ frame.to_u[k:, k:], residuals / (frame.scale or 1.0)])
    return columns if sample.root is None else columns * sample.root[:, None]


def usable(model: Model, sample: Sample, method: str) -> Model | None:
    """The model without its rows of leverage one, if it has any. Other rows keep their leverage."""
    left = first_stage_maker(sample, None, method).own(np.ones((sample.rows, 1)))[:, 0]
    kept = sample.data.unweighted((left > LEVERAGE_ONE).astype(float)) > 0
    if kept.all():
        return None
    data, rows = model.sample.data, np.flatnonzero(kept)
    inputs: dict[str, Any] = {}
    for role, array in data.arrays.items():
        values, names = array[rows], np.array(data.names[role], object)
        blank = values[0] if data.constant and isinstance(values, np.ndarray) else 0
        alive = ((values != blank).sum(axis=0) > 0) | (role in ("y", "endog"))
        inputs[role] = Block(values[:, alive], list(names[alive]))
        if role == "exog":
            lost = list(names[~alive])
    for role, codes in (("clusters", data.clusters), ("absorb", data.effects)):
        if codes:
            inputs[role] = pd.DataFrame({name: labels[rows] for name, labels in codes.items()})
    if data.weights is not None:
        inputs["weights"] = Block(data.weights[rows, None], [data.weight_name])
        inputs["weight_type"] = data.weight_type
    labels, before, dropped = data.source
    after = before.copy()
    after[before] = kept
    source = Source(labels, after, dropped | {WHY_DROPPED: data.rows - len(rows)})
    try:
        smaller = Model(**inputs, intercept=data.constant, source=source)
        first_stage_maker(prepare(smaller, method, "robust")[0], None, method)
    except IVError as error:
        raise type(error)(
            f"{method} dropped {data.rows - len(rows):,} row(s) for {WHY_DROPPED}. {error}"
        ) from error
    note = f"Dropped the control(s) that vary only in those rows: {quoted(lost, most=5)}."
    smaller.sample.data.notes[:0] = [*data.notes, *[note] * bool(lost)]
    return smaller
