"""A just-identified model in a few sentences. Most estimators then coincide, as do the tests."""

import math
from typing import Any

from ..results.result import Result
from ..results.summary import estimate_text, number, pvalue_text


def other_estimates(others: dict[str, Result], tsls: Result, regressor: str) -> str:
    """The estimators that the table leaves out: which equal 2SLS, and what the rest give."""
    same, different = [], []
    for name, fit in others.items():
        estimate, error = fit.params[regressor], fit.std_errors[regressor]
        if math.isclose(estimate, tsls.params[regressor], abs_tol=1e-6 * error):
            same.append(name)
        else:
            different.append(f"{name} {estimate_text(estimate, error)} ({number(error)})")
    sentences = []
    if same:
        sentences.append(f"With one instrument, tsls is also the estimate of {', '.join(same)}.")
    if different:
        sentences.append(f"Others: {', '.join(different)}.")
    return " ".join(sentences)


def diagnostics(found: dict[str, Any], regressor: str) -> list[str]:
    """A line each on the first stage, the tests of no effect, and the test of exogeneity."""
    lines = []
    if strength := found["first_stage"]:
        row = strength.table.iloc[0]
        lines.append(
            f"First stage: effective F {row['effective_f']:.2f} (critical value "
            f"{strength.critical_value:.2f}), partial R2 {number(row['partial_r2'])}."
        )
    for name in ("anderson_rubin", "hybrid_ar"):
        if test := found.get(name):
            lines.append(
                f"{test.name[0].upper()}{test.name[1:]} test of {regressor} = 0: p-value "
                f"{pvalue_text(test.pvalue())}."
            )
    if test := found["wu_hausman"]:
        lines.append(
            f"Durbin-Wu-Hausman test that OLS is consistent: p-value {pvalue_text(test.pvalue)}."
        )
    return lines
