"""How strong the instruments are."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg.lapack import dpocon, dposv
from scipy.special import chdtrc, chndtrix, fdtrc

from ..algebra.linalg import SINGULAR
from ..core.arrays import Array
from ..core.errors import IVError, check_flag, quoted
from ..core.limits import check_cost
from ..linear.cross_fit import CrossFit
from ..linear.leverage import divisor
from ..model.abilities import ROBUST
from ..model.model import Model
from ..results.export import html_paragraph, html_text, json_number
from ..results.result import Result
from ..results.summary import Summary, wrapped
from ..results.wald import TestResult
from .advice import MANY_INSTRUMENTS, recommended
from .ar import f_ratio
from .reduced_form import ReducedForm, along
from .stages import first_stage_fits

TOLERATED_BIAS = 0.10  # of 2SLS, as a share of its worst case
PRETEST_LEVEL = 0.95
VOID = 0.5  # the `reliance` beyond which statistics under the covariance are withheld
EXACT_UP_TO = 200  # instruments, for the search behind the exact critical value
JACKKNIFE_CUTOFF = 4.14  # Mikusheva and Sun's


@dataclass(frozen=True, repr=False, eq=False)
class FirstStage:
    """The strength of the instruments; see `first_stage` for the definitions.

    Attributes
    ----------
    table : one row per endogenous regressor, with ``partial_r2``, the classical ``f``, the
        ``robust_f`` under the chosen covariance and its ``pvalue``, ``effective_f`` and the
        ``critical_value`` for it, the ``exact_critical_value``, Sanderson and Windmeijer's
        ``conditional_f`` and Shea's ``shea_r2``; with ``many=True``, also ``jackknife_f``.
    underidentification : Kleibergen and Paap's LM test, whose null is that the model is not
        identified. With ``cov="unadjusted"`` it is Anderson's.
    cragg_donald, kleibergen_paap : the joint statistics, as F ratios. With one endogenous regressor
        they equal ``f`` and ``robust_f``.
    critical_value : what the deciding statistic must exceed: the effective F for one endogenous
        regressor, and Kleibergen and Paap's for several.
    weak, warning : whether it falls short, and if so a few plain sentences; otherwise None.
    df, cov_type, notes : the rank of the instruments, the covariance, and remarks on both.
    """

    table: pd.DataFrame
    cragg_donald: float
    kleibergen_paap: float
    critical_value: float
    weak: bool
    warning: str | None
    df: int
    cov_type: str
    notes: list[str]
    underidentification: TestResult
    model: Model = field(kw_only=True)
    lags: int | None = field(kw_only=True)

    @cached_property
    def fits(self) -> dict[str, Result]:
        """Each endogenous regressor's OLS on the controls and instruments, by its name.

        They use the model's rows, weights and effects, and the factor that the F statistics have.
        """
        return first_stage_fits(self.model, self.cov_type, self.lags, small=True)

    def to_dict(self) -> dict[str, Any]:
        """The attributes, for strict JSON: `table` is under "regressors", and NaN becomes None."""
        return {
            "cragg_donald": json_number(self.cragg_donald),
            "kleibergen_paap": json_number(self.kleibergen_paap),
            "critical_value": json_number(self.critical_value),
            "regressors": {
                name: {key: json_number(value) for key, value in row.items()}
                for name, row in self.table.iterrows()
            },
            "underidentification": self.underidentification.to_dict(),
            "weak": self.weak,
            "warning": self.warning,
            "df": self.df,
            "cov_type": self.cov_type,
            "notes": list(self.notes),
        }

    def __repr__(self) -> str:
        return "\n".join(filter(None, [repr(self.summary()), wrapped(self.warning or "")]))

    def _repr_html_(self) -> str:
        warning = html_paragraph(f"<b>{html_text(self.warning)}</b>") if self.warning else ""
        return self.summary()._repr_html_() + warning

    def summary(self) -> Summary:
        """The table with its notes, which also exports to LaTeX and HTML."""
        title = f"First stage with {self.df} instrument{'s' * (self.df > 1)}"
        if len(self.table) > 1:
            title += (
                f": Cragg-Donald F {self.cragg_donald:.2f}, Kleibergen-Paap F "
                f"{self.kleibergen_paap:.2f} (critical value {self.critical_value:.2f})"
            )
        idle = ["exact_critical_value"] if len(self.table) > 1 else ["conditional_f", "shea_r2"]
        notes = [*self.notes, f"{self.underidentification}."]
        return Summary(title, self.table.drop(columns=idle), notes)


def first_stage(
    model: Model, *, cov: str = ROBUST, lags: int | None = None, many: bool = False
) -> FirstStage:
    r"""Measure the strength of the instruments, and say whether they are weak.

    For each endogenous regressor let c be its coefficients on the K orthonormalised instruments,
    with the controls partialled out, and S their covariance under `cov`. The robust F and Montiel
    Olea and Pflueger's (2013) effective F are
    $$ F = c' S^{-1} c / K, \qquad F_\mathrm{eff} = c'c / \mathrm{tr}\, S. $$
    S has a degrees-of-freedom factor, so with ``cov="unadjusted"`` both are the classical F.

    One regressor's instruments are called weak unless the effective F rejects, at 5%, that the
    bias of 2SLS exceeds 10% of its worst case. The critical value is the authors' simplified one:
    23.1 for one instrument, falling towards 10 for many, so it is stricter than the rule F > 10.
    Their exact one, which is lower, is reported for one regressor and up to 200 instruments.

    Several regressors can each have a large F and yet not be told apart. The Cragg-Donald and
    Kleibergen-Paap statistics measure their weakest combination, and the latter decides. It has no
    critical values of its own, so it is held to the homoskedastic one above, as a guide.
    The conditional F is that of a regressor's 2SLS residual on the others, over K - p + 1.

    When the instruments single out the clusters, as judges' dummies do under clustering by judge,
    the covariance is void. Statistics that need it are then NaN, and the classical F decides.

    `many` adds Mikusheva and Sun's (2022) pretest, for one regressor and independent rows:
    $$ \tilde F = \sum_{i \ne j} P_{ij} x_i x_j / \sqrt{2 \sum_{i \ne j} w_{ij} a_i a_j}, $$
    with $M = I - P$, $a_i = x_i (Mx)_i$ and $w_{ij} = P_{ij}^2 / (M_{ii} M_{jj} + M_{ij}^2)$. Above
    4.14, a 5% t test on a jackknife estimator has a size of at most 10%. It is NaN if the variance
    is negative. Controls that number over a tenth of the rows are allowed for as in `jackknife_ar`.

    >>> import ivkit
    >>> formula = "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc]"
    >>> strength = ivkit.first_stage(ivkit.Model.from_formula(formula, ivkit.data.mroz()))
    >>> print(f"{strength.table.loc['educ', 'f']:.2f}", strength.weak)
    55.40 False
    """
    check_flag("many", many)
    if isinstance(model, Model):  # before the projection, which is heavy too
        size, count = min(len(model.instrument_names), model.nobs), len(model.endog_names)
        check_cost(
            f"first_stage with {size:,} instruments",
            seconds=(count + 2) ** 2 * size**3 / 2e10,
            gigabytes=8e-9 * size**2 * (7 + 2 * count**2),
        )
    form = ReducedForm(model, "first_stage", cov, lags)
    covariance, count, rank = form.covariance, len(model.endog_names), form.rank
    pretest = {"jackknife_f": _jackknife_f(form)} if many else {}
    exact, void = count == 1 and rank <= EXACT_UP_TO, form.reliance > VOID
    both = form.meat(form.rows[1][:, : count + exact])
    both *= covariance.factor(form.projection.rank)
    meat = both[:count, :, :count]
    rows = [_regressor(form, meat, j) for j in range(count)]
    rows[0]["exact_critical_value"] = _exact_critical_value(both) if exact else math.nan

    # Kleibergen and Paap test the part of the coefficients that a rank of count - 1 leaves over.
    left, _, right = np.linalg.svd(form.explained[:, :-1], full_matrices=count > 1)
    spare, weakest = left[:, count - 1 :] if count > 1 else None, right[-1]
    cragg_donald, df = f_ratio(form, np.r_[weakest, 0.0]) / rank, rank - count + 1
    leftover = form.explained[:, :-1] @ weakest
    kleibergen_paap = rows[0]["robust_f"]
    if count > 1:
        kleibergen_paap = math.nan if void else _wald(leftover, along(meat, weakest), spare) / rank
    lm = _wald(leftover, form.meat(form.rows[0][:, :-1] @ weakest[:, None])[0, :, 0], spare)
    lm = math.nan if (covariance.groups or math.inf) <= df else lm
    pvalue = float(chdtrc(df, lm * covariance.shrinkage))

    table = pd.DataFrame(rows, index=model.endog_names)
    notes = [f"Covariance: {covariance.label}, with a degrees-of-freedom factor.", *form.doubts()]
    if void:
        table[table.columns.drop(["partial_r2", "f", "shea_r2"])] = kleibergen_paap = math.nan
    elif covariance.groups:
        notes.append("P-values are Hotelling's, for the effective number of clusters.")
    elif covariance.hotelling(1.0, rank) is not None:
        notes.append("For so many instruments the covariance is noisy: p-values are Hotelling's.")
    if table["robust_f"].isna().any() or math.isnan(kleibergen_paap):
        notes.append(
            "A NaN marks a singular covariance: too few clusters, or instruments that vary in too "
            "few rows. The effective F does not invert it."
        )
    for value in pretest.values():
        table["jackknife_f"] = value
        advice = "t tests on jackknife estimators are safe enough"
        notes.append(
            f"The jackknife F is above {JACKKNIFE_CUTOFF}, so {advice}."
            if value > JACKKNIFE_CUTOFF
            else f"The jackknife F is not above {JACKKNIFE_CUTOFF}, so rely on jackknife_ar."
        )
    label, value = "Kleibergen-Paap F", kleibergen_paap
    critical = _noncentral(rank, 1 / TOLERATED_BIAS)
    if count == 1 and not void and rows[0]["effective_f"] > 0:
        label, value, critical = "effective F", rows[0]["effective_f"], rows[0]["critical_value"]
    elif math.isnan(kleibergen_paap):
        label, value = "Cragg-Donald F", cragg_donald
    weak = not value > critical
    warning = (
        f"Weak instruments for {quoted(model.endog_names)}: the {label} is {value:.2f}, below the "
        f"{critical:.2f} needed to rule out a 2SLS bias of {TOLERATED_BIAS:.0%} of its worst case. "
        f"Estimates may lean towards OLS and their usual intervals may mislead. {_remedy(form)}"
    )
    return FirstStage(
        table=table,
        cragg_donald=cragg_donald,
        kleibergen_paap=kleibergen_paap,
        critical_value=critical,
        weak=weak,
        warning=warning if weak else None,
        df=rank,
        cov_type=covariance.kind,
        notes=[*notes, *form.notes],
        underidentification=TestResult("Underidentification LM test", lm, pvalue, df),
        model=model,
        lags=lags,
    )


def _remedy(form: ReducedForm) -> str:
    """The test that suits these instruments and this covariance."""
    name, options = recommended(form.sample, form.covariance)
    if len(names := form.model.endog_names) > 1:
        options["on"] = names[0]
    call = ", ".join(["model", *(f"{key}={value!r}" for key, value in options.items())])
    title = {"clr": "CLR", "jackknife_ar": "jackknife AR"}.get(name, "Anderson-Rubin")
    estimate = ", and estimate by hful or ujive" * (form.rank >= MANY_INSTRUMENTS)
    return f"Rely on the {title} test, {name}({call}){estimate}."


def _jackknife_f(form: ReducedForm) -> float:
    """Mikusheva and Sun's pretest."""
    if form.covariance.kind in ("clustered", "hac") or len(form.triangle) > 2:
        what = "several endogenous regressors" * (len(form.triangle) > 2)
        raise IVError(
            f"first_stage(many=True) does not support {what or f'cov={form.covariance.kind!r}'}: "
            "the pretest is for one regressor and independent rows. Use jackknife_ar, which needs "
            "no pretest."
        )
    if form.sample.data.frequencies is not None:
        form = ReducedForm(form.model, "first_stage", "robust", like="jackknife_ar")
    weights = CrossFit(form.sample, with_controls=False)
    x, removed = form.rows[0][:, 0], weights.instrument_leverage
    if form.covariance.shrinkage < 1:
        removed = removed / divisor(form.sample.leverage - removed)
    variance = 2 * weights.pair_sum((x * form.rows[1][:, 0])[:, None]).item()
    total = (form.explained[:, 0] ** 2).sum() - removed @ x**2
    return float(total / math.sqrt(variance)) if variance > 0 else math.nan


def _regressor(form: ReducedForm, meat: Array, j: int) -> dict[str, float]:
    """One row of the table."""
    covariance, rank, explained = form.covariance, form.rank, form.explained[:, :-1]
    columns = form.triangle[:-1, :-1] / np.linalg.norm(form.triangle[:-1, :-1], axis=0)
    direction, others = columns[:, j], np.delete(columns, j, axis=1)
    coefficients, variance = explained @ direction, along(meat, direction)
    few = (covariance.groups or math.inf) <= rank
    wald = conditional = math.nan if few else _wald(coefficients, variance)
    residual = alone = direction
    if others.size:  # what the other regressors leave of this one, by 2SLS and by OLS
        residual = direction - others @ np.linalg.lstsq(explained @ others, coefficients)[0]
        alone = direction - others @ np.linalg.lstsq(others, direction)[0]
        conditional = math.nan if few else _wald(explained @ residual, along(meat, residual))
    if covariance.two_way and (repaired := covariance.repaired(variance)) is not None:
        variance = repaired
    usable = (spread := variance.trace()) > 0
    return {
        "partial_r2": float(coefficients @ coefficients),
        "f": f_ratio(form, np.r_[direction, 0.0]) / rank,
        "robust_f": wald / rank,
        "pvalue": _pvalue(form, wald, coefficients),
        "effective_f": float(coefficients @ coefficients / spread) if usable else math.nan,
        "critical_value": _critical_value(variance) if usable else math.nan,
        "exact_critical_value": math.nan,
        "conditional_f": conditional / (rank - others.shape[1]),
        "shea_r2": float(((explained @ residual) ** 2).sum() / (alone @ alone)),
    }


def _pvalue(form: ReducedForm, wald: float, coefficients: Array) -> float:
    """Of a robust F: by Hotelling's law, where the covariance is too noisy for chi-squared."""
    covariance, rank = form.covariance, form.rank
    if covariance.kind == "unadjusted":
        return float(fdtrc(rank, form.dof, wald / rank))
    if covariance.groups and wald > 0:  # unequal clusters count for fewer
        fitted = form.projection.columns.times(form.to_basis @ coefficients)
        dof = max((1 - rank / covariance.groups) * covariance.effective_units(fitted), 1)
        return float(fdtrc(rank, dof, wald / rank * dof / (dof + rank - 1)))
    pvalue = covariance.hotelling(wald, rank)
    return float(chdtrc(rank, wald)) if pvalue is None else pvalue


def _wald(values: Array, variance: Array, basis: Array | None = None) -> float:
    """The Wald statistic of `values`, or of their coordinates on `basis`."""
    if basis is not None:
        values, variance = basis.T @ values, basis.T @ variance @ basis
    factor, solution, failed = dposv(variance, values)
    if failed or not dpocon(factor, variance.diagonal().max())[0] > SINGULAR / len(values):
        return math.nan
    return float(values @ solution)


def _critical_value(variance: Array, worst: float = 1.0) -> float:
    """For the effective F, if `worst` bounds the bias of 2SLS against its benchmark."""
    if len(variance) <= EXACT_UP_TO:
        largest = np.linalg.eigvalsh(variance)[-1]
    else:
        from scipy.sparse.linalg import eigsh

        largest = eigsh(variance, 1, which="LA", v0=np.cos(np.arange(len(variance))), tol=1e-9)[0][
            0
        ]
    total, threshold = variance.trace(), worst / TOLERATED_BIAS
    squares = np.vdot(variance, variance) + 2 * threshold * total * largest
    return _noncentral((1 + 2 * threshold) * total**2 / squares, threshold)


def _noncentral(df: float, threshold: float) -> float:
    """A quantile of noncentral chi-squared over its effective degrees of freedom."""
    return float(chndtrix(PRETEST_LEVEL, df, threshold * df) / df)


def _exact_critical_value(meat: Array) -> float:
    """Montiel Olea and Pflueger's, whose bound on the bias is a supremum over the coefficient."""
    own, cross = meat[0, :, 0], (meat[1, :, 0] + meat[0, :, 1]) / 2
    traces = np.einsum("aibi->ab", meat)
    if not (traces[0, 0] > 0 and np.linalg.det(traces) > 1e-12 * traces[0, 0] ** 2):
        return math.nan
    # Each angle is an error, a mixture of the two residuals, whose covariance has trace one.
    mixtures, centre, width = np.linalg.inv(np.linalg.cholesky(traces)), 0.0, np.pi / 2
    for _ in range(5):
        angles = centre + np.linspace(-width, width, 25)
        a = np.column_stack([np.cos(angles), np.sin(angles)]) @ mixtures
        values = np.linalg.eigvalsh(a[:, :1, None] * own + a[:, 1:, None] * cross)
        bias = np.abs(values.sum(axis=1, keepdims=True) - 2 * values[:, [0, -1]]).max(axis=1)
        centre, width = angles[bias.argmax()], width / 12
    return _critical_value(own, bias.max() / math.sqrt(traces[0, 0]))
