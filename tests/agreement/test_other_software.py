"""Every number in other_software.csv, from Stata, R, Julia and Python peers, within its tolerance.

A row's `source` names the program and where its output is kept. tables.py finds its data.
"""

import re
from pathlib import Path

import pandas as pd
import pytest

import ivkit

from . import tables

pytestmark = pytest.mark.filterwarnings("ignore::ivkit.IVWarning")

ROWS = pd.read_csv(Path(__file__).with_name("other_software.csv"), dtype=str).fillna("")
COLUMNS = {
    "first_f": "robust_f",
    "sw_f": "conditional_f",
    "effective_f": "effective_f",
    "effective_f_cv_tsls": "exact_critical_value",
}


def quantity(case, model, name):
    name, _, term = name.partition(":")
    method, c = re.fullmatch(r"(\w+)(?:\((\d)\))?", case.estimator).groups()
    cov = {"cov": case["cov"], **({"lags": int(case.lags)} if case.lags else {})}
    if name in (*COLUMNS, "cd_f", "kp_f", "underid_lm"):
        strength = ivkit.first_stage(model, **cov)
        if name in COLUMNS:
            return strength.table.loc[term or model.endog_names[0], COLUMNS[name]]
        joint = {"cd_f": strength.cragg_donald, "kp_f": strength.kleibergen_paap}
        return joint.get(name, strength.underidentification.statistic)
    options = cov | ({"small": True} if case.small == "1" else {}) | ({"c": int(c)} if c else {})
    if method in ("liml", "fuller") and name != "se_kclass":
        options["sandwich"] = "tsls"
    if method in ("ujive", "ijive"):
        options["effects"] = "heterogeneous" if name == "se_hte" else "constant"
    fit = getattr(ivkit, method)(model, **options)
    if name in ("sargan", "hansen_j"):
        return ivkit.overidentification(fit).statistic
    if term:
        return (fit.params if name == "coef" else fit.std_errors)[term]
    return fit.nobs if name == "nobs" else fit.details[name]


@pytest.mark.parametrize("name", ROWS.case.unique())
def test_agreement(need, name):
    rows = ROWS[ROWS.case == name]
    case = rows.iloc[0]
    data = need(tables.read, case.data)
    model = ivkit.Model.from_formula(
        case.formula,
        data.query(case.sample_filter) if case.sample_filter else data,
        weights=case.weights or None,
        weight_type=case.weight_type or "analytic",
        absorb=case.absorb.split() or None,
        clusters=case.clusters.split() or None,
        time=case.time or None,
    )
    found = {row.quantity: quantity(row, model, row.quantity) for _, row in rows.iterrows()}
    assert found == {
        row.quantity: pytest.approx(float(row.value), abs=float(row.tolerance), rel=0)
        for row in rows.itertuples()
    }


def test_the_docs_count_the_cases_that_an_outsider_cannot_run():
    manual = (Path(__file__).parents[2] / "docs" / "data.md").read_text("utf-8")
    cases = ROWS.drop_duplicates("case")
    private = cases.data[~cases.data.isin(list(tables.PUBLIC))]
    assert f"The other {len(private)} of the {len(cases)} cases" in manual
    assert [name for name in set(private) if f"`{name}`" not in manual] == []
