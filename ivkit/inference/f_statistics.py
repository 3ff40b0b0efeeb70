"""The statistics that `first_stage` reports: F ratios, their p-values, and the tests of rank."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

from ..core.arrays import Array
from ..core.errors import IVError
from ..core.limits import check_cost
from ..linear.cross_fit import CrossFit
from ..linear.leverage import divisor
from ..linear.moments import SparseMoments, SparseVariance, Variance, wald_on_range
from ..model.model import Model
from ..model.projection import ORDER
from ..results.wald import TestResult
from .ar import f_ratio
from .critical_values import (
    exact_critical_value,
    simplified_critical_value,
)
from .reduced_form import ReducedForm, along

EXACT_UP_TO = 200  # instruments, for the search behind the exact critical value


class Joint(NamedTuple):
    """The statistics for the weakest combination of regressors: two F ratios, and the LM form."""

    cragg_donald: float
    kleibergen_paap: float
    lm: float


def check_size(model: Model, cov: str) -> None:
    """Refuse too large a job before the projection, which is heavy too."""
    size, count = min(len(model.instrument_names), model.nobs), len(model.endog_names)
    products = (count + 2) ** 2  # of square matrices, with a row for each instrument
    held = 7 + 2 * count**2  # and such matrices in memory
    if count == 1 and size > EXACT_UP_TO:
        columns = model.sample.informative().columns(*ORDER)
        if SparseMoments.applies(columns, size, cov):
            products, held = 2, 5
    check_cost(
        f"first_stage with {size:,} instruments",
        seconds=products * size**3 / 2e10,
        gigabytes=8e-9 * size**2 * held,
    )


def f_statistics(form: ReducedForm) -> tuple[list[dict[str, float]], Joint]:
    """A row of `FirstStage.table` for each endogenous regressor, and the joint statistics."""
    if len(form.model.endog_names) == 1:
        return _one_regressor(form)
    return _several_regressors(form)


def underidentification(form: ReducedForm, lm: float) -> TestResult:
    """Kleibergen and Paap's test, given its LM statistic."""
    df = form.rank - len(form.model.endog_names) + 1
    if _too_few_clusters(form, df):
        lm = math.nan
    pvalue = float(chdtrc(df, lm * form.covariance.shrinkage))
    return TestResult("Underidentification LM test", lm, pvalue, df)


def jackknife_pretest(form: ReducedForm) -> float:
    """Mikusheva and Sun's pretest."""
    several = len(form.model.endog_names) > 1
    if several or form.covariance.kind in ("clustered", "hac"):
        what = "several endogenous regressors" if several else f"cov={form.covariance.kind!r}"
        raise IVError(
            f"first_stage(many=True) does not support {what}: "
            "the pretest is for one regressor and independent rows. Use jackknife_ar, which needs "
            "no pretest."
        )
    if form.sample.has_frequencies:
        form = ReducedForm(form.model, "first_stage", "robust", like="jackknife_ar")
    weights = CrossFit(form.sample, with_controls=False)
    x, removed = form.rows[0][:, 0], weights.instrument_leverage
    if form.covariance.shrinkage < 1:
        removed = removed / divisor(form.sample.leverage - removed)
    variance = 2 * weights.pair_sum((x * form.rows[1][:, 0])[:, None]).item()
    total = (form.explained[:, 0] ** 2).sum() - removed @ x**2
    return float(total / math.sqrt(variance)) if variance > 0 else math.nan


def _one_regressor(form: ReducedForm) -> tuple[list[dict[str, float]], Joint]:
    """The table's only row, and the joint statistics."""
    residuals, coefficients = _residuals(form), form.explained[:, 0]
    S: Variance | SparseVariance
    if form.rank <= EXACT_UP_TO:
        meat = form.meat(residuals)
        S, exact = Variance(meat[0, :, 0]), exact_critical_value(meat)
    else:
        S, exact = form.variance(residuals[:, 0]), math.nan
    wald = lm = math.nan
    if not _too_few_clusters(form, form.rank):
        wald = S.wald(coefficients)
        lm = form.variance(form.rows[0][:, 0]).wald(coefficients)
    row = _row(form, np.ones(1), S, wald)
    row |= {
        "exact_critical_value": exact,
        "conditional_f": row["robust_f"],
        "shea_r2": row["partial_r2"],
    }
    return [row], Joint(row["f"], row["robust_f"], lm)


def _several_regressors(form: ReducedForm) -> tuple[list[dict[str, float]], Joint]:
    """The table's rows, and the joint statistics.

    A combination of the regressors is a direction in the orthonormal basis of `ReducedForm`.
    """
    explained, meat = form.explained[:, :-1], form.meat(_residuals(form)[:, :-1])
    rank, count = explained.shape
    regressors = form.triangle[:-1, :-1] / np.linalg.norm(form.triangle[:-1, :-1], axis=0)

    def wald(direction: Array) -> float:
        if _too_few_clusters(form, rank):
            return math.nan
        return wald_on_range(explained @ direction, along(meat, direction))

    rows = []
    for j, own in enumerate(regressors.T):
        others = np.delete(regressors, j, axis=1)
        left_by_tsls = own - others @ np.linalg.lstsq(explained @ others, explained @ own)[0]
        left_by_ols = own - others @ np.linalg.lstsq(others, own)[0]
        row = _row(form, own, Variance(along(meat, own)), wald(own))
        row["exact_critical_value"] = math.nan
        row["conditional_f"] = wald(left_by_tsls) / (rank - count + 1)
        row["shea_r2"] = ((explained @ left_by_tsls) ** 2).sum() / (left_by_ols @ left_by_ols)
        rows.append(row)

    # Kleibergen and Paap test the part of the coefficients that a rank of count - 1 leaves over.
    left, _, right = np.linalg.svd(explained)
    spare, weakest = left[:, count - 1 :], right[-1]
    leftover = spare.T @ explained @ weakest
    under_null = form.meat(form.rows[0][:, :-1] @ weakest[:, None])[0, :, 0]
    return rows, Joint(
        cragg_donald=f_ratio(form, np.r_[weakest, 0.0]) / rank,
        kleibergen_paap=wald_on_range(leftover, spare.T @ along(meat, weakest) @ spare) / rank,
        lm=wald_on_range(leftover, spare.T @ under_null @ spare),
    )


def _residuals(form: ReducedForm) -> Array:
    """The residuals of [endog, y] on the instruments, scaled for the degrees of freedom."""
    return form.rows[1] * math.sqrt(form.covariance.factor(form.projection.rank))


def _row(
    form: ReducedForm, direction: Array, S: Variance | SparseVariance, wald: float
) -> dict[str, float]:
    """The statistics of one regressor by itself, given its coefficients' S and Wald statistic."""
    coefficients = form.explained[:, :-1] @ direction
    if isinstance(S, Variance):
        repaired = form.covariance.repaired(S.matrix)
        S = S if repaired is None else Variance(repaired)
    effective_f = critical_value = math.nan
    if S.trace() > 0:
        effective_f = float(coefficients @ coefficients) / S.trace()
        critical_value = simplified_critical_value(S)
    return {
        "partial_r2": float(coefficients @ coefficients),
        "f": f_ratio(form, np.r_[direction, 0.0]) / form.rank,
        "robust_f": wald / form.rank,
        "pvalue": _pvalue(form, wald, coefficients),
        "effective_f": effective_f,
        "critical_value": critical_value,
    }


def _too_few_clusters(form: ReducedForm, moments: int) -> bool:
    return form.covariance.groups is not None and form.covariance.groups <= moments


def _pvalue(form: ReducedForm, wald: float, coefficients: Array) -> float:
    """Of a robust F: by Hotelling's law, where the covariance is too noisy for chi-squared."""
    covariance, rank = form.covariance, form.rank
    if covariance.kind == "unadjusted":
        return float(fdtrc(rank, form.dof, wald / rank))
    if covariance.groups and wald > 0:  # unequal clusters count for fewer
        fitted = form.fitted(coefficients)
        dof = max((1 - rank / covariance.groups) * covariance.effective_units(fitted), 1)
        return float(fdtrc(rank, dof, wald / rank * dof / (dof + rank - 1)))
    pvalue = covariance.hotelling(wald, rank)
    return float(chdtrc(rank, wald)) if pvalue is None else pvalue
