"""How strong the instruments are."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from ..core.errors import check_flag, quoted
from ..model.abilities import ROBUST
from ..model.model import Model
from ..results.export import html_paragraph, html_text, json_number
from ..results.result import Result
from ..results.summary import Summary, wrapped
from ..results.wald import TestResult
from .advice import MANY_INSTRUMENTS, recommended
from .critical_values import (
    TOLERATED_BIAS,
    homoskedastic_critical_value,
)
from .f_statistics import Joint, check_size, f_statistics, jackknife_pretest, underidentification
from .reduced_form import ReducedForm
from .stages import first_stage_fits

VOID = 0.5  # the `reliance` beyond which statistics under the covariance are withheld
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
        return first_stage_fits(
            self.model, self.cov_type, self.lags, small=True, counts_singletons=False
        )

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
        title = f"First stage with {self.df} {'instruments' if self.df > 1 else 'instrument'}"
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
    The conditional F is that of a regressor's 2SLS residual on the others, over K - p + 1. A
    regressor times a dummy has no first stage outside its group; S is inverted within the group.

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
    if isinstance(model, Model):
        check_size(model, cov)
    form = ReducedForm(model, "first_stage", cov, lags)
    jackknife_f = jackknife_pretest(form) if many else None
    void = form.reliance > VOID
    rows, joint = f_statistics(form)
    table = pd.DataFrame(rows, index=model.endog_names)
    if void:
        table[table.columns.drop(["partial_r2", "f", "shea_r2"])] = math.nan
        joint = joint._replace(kleibergen_paap=math.nan)

    notes = _notes(form, table, joint)
    if jackknife_f is not None:
        table["jackknife_f"] = jackknife_f
        notes.append(_jackknife_verdict(jackknife_f))
    label, value, critical = _deciding_statistic(form, table, joint)
    weak, warning = not value > critical, None
    if weak:
        warning = (
            f"Weak instruments for {quoted(model.endog_names)}: the {label} is {value:.2f}, below "
            f"the {critical:.2f} needed to rule out a 2SLS bias of {TOLERATED_BIAS:.0%} of its "
            "worst case. Estimates may lean towards OLS and their usual intervals may mislead. "
            f"{_remedy(form)}"
        )
    return FirstStage(
        table=table,
        cragg_donald=joint.cragg_donald,
        kleibergen_paap=joint.kleibergen_paap,
        critical_value=critical,
        weak=weak,
        warning=warning,
        df=form.rank,
        cov_type=form.covariance.kind,
        notes=[*notes, *form.notes],
        underidentification=underidentification(form, joint.lm),
        model=model,
        lags=lags,
    )


def _deciding_statistic(
    form: ReducedForm, table: pd.DataFrame, joint: Joint
) -> tuple[str, float, float]:
    """The name, value and critical value of the best statistic that could be computed."""
    if len(table) == 1:
        effective_f, critical = table["effective_f"].iloc[0], table["critical_value"].iloc[0]
        if effective_f > 0:
            return "effective F", float(effective_f), float(critical)
    critical = homoskedastic_critical_value(form.rank)
    if math.isnan(joint.kleibergen_paap):
        return "Cragg-Donald F", joint.cragg_donald, critical
    return "Kleibergen-Paap F", joint.kleibergen_paap, critical


def _notes(form: ReducedForm, table: pd.DataFrame, joint: Joint) -> list[str]:
    """What the summary says about the covariance."""
    covariance = form.covariance
    notes = [f"Covariance: {covariance.label}, with a degrees-of-freedom factor.", *form.doubts()]
    if form.reliance <= VOID:
        if covariance.groups:
            notes.append("P-values are Hotelling's, for the effective number of clusters.")
        elif covariance.hotelling(1.0, form.rank) is not None:
            notes.append(
                "For so many instruments the covariance is noisy: p-values are Hotelling's."
            )
    if table["robust_f"].isna().any() or math.isnan(joint.kleibergen_paap):
        notes.append(
            "A NaN marks a singular covariance: too few clusters, or instruments that vary in too "
            "few rows. The effective F does not invert it."
        )
    return notes


def _remedy(form: ReducedForm) -> str:
    """The test that suits these instruments and this covariance."""
    name, options = recommended(form.sample, form.covariance)
    names = form.model.endog_names
    if len(names) > 1:
        options["on"] = names[0]
    call = ", ".join(["model", *(f"{key}={value!r}" for key, value in options.items())])
    title = {"clr": "CLR", "jackknife_ar": "jackknife AR"}.get(name, "Anderson-Rubin")
    if form.rank >= MANY_INSTRUMENTS:
        return f"Rely on the {title} test, {name}({call}), and estimate by hful or ujive."
    return f"Rely on the {title} test, {name}({call})."


def _jackknife_verdict(f: float) -> str:
    if f > JACKKNIFE_CUTOFF:
        return (
            f"The jackknife F is above {JACKKNIFE_CUTOFF}, so t tests on jackknife estimators are "
            "safe enough."
        )
    return f"The jackknife F is not above {JACKKNIFE_CUTOFF}, so rely on jackknife_ar."
