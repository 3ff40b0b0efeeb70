"""How strong the instruments are."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, chndtrix, fdtrc

from ..core.arrays import Array
from ..core.errors import quoted
from ..model.covariance import Covariance
from ..model.model import Model
from ..results.export import html_paragraph, html_text, json_number
from ..results.summary import Summary, wrapped
from .ar import f_ratio
from .reduced_form import ReducedForm, along, whitener

TOLERATED_BIAS = 0.10  # of 2SLS, as a share of its worst case
PRETEST_LEVEL = 0.95


@dataclass(frozen=True, repr=False, eq=False)
class FirstStage:
    """The strength of the instruments; see `first_stage` for the definitions.

    Attributes
    ----------
    table : one row per endogenous regressor, with ``partial_r2``, the classical ``f``, the
        ``robust_f`` under the chosen covariance and its ``pvalue``, ``effective_f`` and the
        ``critical_value`` for it.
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
        return Summary(title, self.table, self.notes)


def first_stage(model: Model, *, cov: str = "robust", lags: int | None = None) -> FirstStage:
    """Measure the strength of the instruments, and say whether they are weak.

    For each endogenous regressor let c be its coefficients on the K orthonormalised instruments,
    with the controls partialled out, and S their covariance under `cov`. The robust F is
    c'S^-1 c / K, and Montiel Olea and Pflueger's (2013) effective F is c'c / trace(S). S carries
    the usual degrees-of-freedom factor, so with ``cov="unadjusted"`` both are the classical F.

    One regressor's instruments are called weak unless the effective F rejects, at 5%, that the
    bias of 2SLS exceeds 10% of its worst case. The critical value is the authors' simplified one:
    23.1 for one instrument, falling towards 10 for many, so it is stricter than the rule F > 10.

    Several regressors can each have a large F and yet not be told apart. The Cragg-Donald and
    Kleibergen-Paap statistics measure their weakest combination, and the latter decides. It has no
    critical values of its own, so it is held to the homoskedastic one above, as a guide.

    >>> import ivkit
    >>> formula = "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc]"
    >>> strength = ivkit.first_stage(ivkit.Model.from_formula(formula, ivkit.data.mroz()))
    >>> print(f"{strength.table.loc['educ', 'f']:.2f}", strength.weak)
    55.40 False
    """
    form = ReducedForm(model, "first_stage")
    covariance = Covariance(model, cov, lags, form.method)
    count, rank = len(model.endog_names), form.rank
    meat = form.meat(covariance, form.rows[1][:, :-1]) * _correction(form, covariance)
    directions = form.triangle[:-1, :-1] / np.linalg.norm(form.triangle[:-1, :-1], axis=0)
    rows = [_regressor(form, meat, direction, cov) for direction in directions.T]
    table = pd.DataFrame(rows, index=model.endog_names)

    # Kleibergen and Paap test the part of the coefficients that a rank of count - 1 leaves over.
    left, _, right = np.linalg.svd(form.explained[:, :-1])
    spare, weakest = left[:, count - 1 :], right[-1]
    cragg_donald = f_ratio(form, np.r_[weakest, 0.0]) / rank
    leftover = spare.T @ form.explained[:, :-1] @ weakest
    kleibergen_paap = _wald(leftover, spare.T @ along(meat, weakest) @ spare) / rank

    notes = [f"Covariance: {covariance.label}, with a degrees-of-freedom factor."]
    if table["robust_f"].isna().any() or math.isnan(kleibergen_paap):
        notes.append(
            "A NaN marks a singular covariance: too few clusters, or instruments that vary in too "
            "few rows. The effective F does not invert it."
        )
    if count == 1:
        label, value, critical = "effective F", rows[0]["effective_f"], rows[0]["critical_value"]
    elif math.isnan(kleibergen_paap):
        label, value, critical = "Cragg-Donald F", cragg_donald, _critical_value(np.eye(rank))
    else:
        label, value, critical = "Kleibergen-Paap F", kleibergen_paap, _critical_value(np.eye(rank))
    weak = not value > critical
    warning = (
        f"Weak instruments for {quoted(model.endog_names)}: the {label} is {value:.2f}, below the "
        f"{critical:.2f} needed to rule out a 2SLS bias of {TOLERATED_BIAS:.0%} of its worst case. "
        "Estimates may lean towards OLS and their usual intervals may mislead. Rely on the "
        "Anderson-Rubin test, or with many instruments on the jackknife AR test."
    )
    return FirstStage(
        table=table,
        cragg_donald=cragg_donald,
        kleibergen_paap=kleibergen_paap,
        critical_value=critical,
        weak=weak,
        warning=warning if weak else None,
        df=rank,
        cov_type=cov,
        notes=[*notes, *form.projection.notes],
    )


def _correction(form: ReducedForm, covariance: Covariance) -> float:
    """n / (n - L), or for G clusters (n - 1) / (n - L) times G / (G - 1)."""
    if covariance.kind == "clustered":
        return (form.model.nobs - 1) / form.dof * covariance.groups / (covariance.groups - 1)
    return form.model.nobs / form.dof


def _regressor(form: ReducedForm, meat: Array, direction: Array, cov: str) -> dict[str, float]:
    coefficients, variance = form.explained[:, :-1] @ direction, along(meat, direction)
    explained, rank = float(coefficients @ coefficients), form.rank
    wald = _wald(coefficients, variance)
    pvalue = fdtrc(rank, form.dof, wald / rank) if cov == "unadjusted" else chdtrc(rank, wald)
    return {
        "partial_r2": explained,
        "f": f_ratio(form, np.r_[direction, 0.0]) / rank,
        "robust_f": wald / rank,
        "pvalue": float(pvalue),
        "effective_f": explained / float(variance.trace()),
        "critical_value": _critical_value(variance),
    }


def _wald(values: Array, variance: Array) -> float:
    whiten = whitener(variance)
    return math.nan if whiten is None else float(((whiten @ values) ** 2).sum())


def _critical_value(variance: Array) -> float:
    """A quantile of noncentral chi-squared over its effective degrees of freedom."""
    shares = np.linalg.eigvalsh(variance / variance.trace())
    threshold = 1 / TOLERATED_BIAS
    df = (1 + 2 * threshold) / (shares @ shares + 2 * threshold * shares[-1])
    return float(chndtrix(PRETEST_LEVEL, df, threshold * df) / df)
