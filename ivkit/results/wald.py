"""Wald tests of linear and nonlinear restrictions."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from ..core.arrays import Array
from ..core.errors import IVError, quoted
from .export import html_paragraph, html_text, json_number


@dataclass(frozen=True)
class TestResult:
    """A test's `name`, `statistic`, `pvalue` and degrees of freedom `df` (None if it has none)."""

    __test__ = False  # not a pytest class

    name: str
    statistic: float
    pvalue: float
    df: int | None = None

    def __repr__(self) -> str:
        df = "" if self.df is None else f" on {self.df} df"
        return f"{self.name}: statistic {self.statistic:.4f}{df}, p-value {self.pvalue:.4f}"

    def to_dict(self) -> dict[str, Any]:
        """The four attributes, for strict JSON: a number that is not finite becomes None."""
        return {
            "name": self.name,
            "statistic": json_number(self.statistic),
            "pvalue": json_number(self.pvalue),
            "df": None if self.df is None else int(self.df),
        }

    def _repr_html_(self) -> str:
        return html_paragraph(html_text(repr(self)))


def wald_test(params: pd.Series, cov: Array, restriction: Any, value: Any) -> TestResult:
    """Test ``restriction(params) = value`` against a chi-squared distribution."""
    if callable(restriction):
        level, jacobian = _linearise(restriction, params, np.sqrt(np.abs(cov.diagonal())))
    else:
        jacobian, constant = _linear(restriction, list(params.index))
        level = jacobian @ params.to_numpy() - constant
    target = np.ravel(np.asarray(0.0 if value is None else value, dtype=float))
    if target.size not in (1, level.size):
        raise IVError(f"value has {target.size} entries for {level.size} restrictions. Match them.")
    gap, variance = level - target, jacobian @ cov @ jacobian.T
    if not (np.isfinite(gap).all() and np.isfinite(variance).all()):
        raise IVError("The restriction or its variance is not finite at the estimate. Rewrite it.")
    spread = np.sqrt(np.abs(variance.diagonal()))
    if not spread.all() or np.linalg.eigvalsh(variance / np.outer(spread, spread))[0] < 1e-13:
        raise IVError(
            "The restrictions have a singular covariance: one is empty or follows from the "
            "others, or there are too few clusters. Test fewer."
        )
    gap = gap / spread
    statistic = float(gap @ np.linalg.solve(variance / np.outer(spread, spread), gap))
    return TestResult("Wald test", statistic, float(chdtrc(gap.size, statistic)), gap.size)


def _linear(restriction: Any, names: list[str]) -> tuple[Array, Array]:
    strings = [restriction] if isinstance(restriction, str) else restriction
    if isinstance(strings, dict) or all(isinstance(item, str) for item in np.ravel(strings)):
        from formulaic.errors import FormulaicError
        from formulaic.utils.constraints import LinearConstraints

        if isinstance(restriction, list | tuple | str):
            # formulaic cannot read a sign straight after "=" or a comma.
            signs = r"([=,])\s*(?=[-+][^`]*(?:`[^`]*`[^`]*)*$)"
            restriction = re.sub(signs, r"\1 0 ", ", ".join(strings))
        try:
            parsed = LinearConstraints.from_spec(restriction, variable_names=names)
        except (FormulaicError, KeyError, RuntimeError, ValueError) as error:
            raise IVError(
                f"Cannot read {restriction!r} as linear restrictions on {quoted(names, 20)}. Put "
                "odd names in backticks, and pass a function for a nonlinear restriction."
            ) from error
        return np.asarray(parsed.constraint_matrix, float), np.asarray(parsed.constraint_values)
    if isinstance(restriction, pd.Series | pd.DataFrame):
        labelled = pd.DataFrame([restriction] if restriction.ndim == 1 else restriction)
        if unknown := [name for name in labelled.columns if name not in names]:
            raise IVError(f"{quoted(unknown)} is not among the parameters {quoted(names, 20)}.")
        restriction = labelled.reindex(columns=names, fill_value=0.0)
    matrix = np.atleast_2d(np.asarray(restriction, dtype=float))
    if matrix.shape[1:] != (len(names),):
        raise IVError(f"The restriction matrix needs one column for each of {quoted(names, 20)}.")
    return matrix, np.zeros(len(matrix))


def _linearise(
    function: Callable[[pd.Series], Any], params: pd.Series, std_errors: Array
) -> tuple[Array, Array]:
    """The function and its Jacobian, by central differences on each parameter's own scale."""

    def at(step: Array) -> Array:
        return np.ravel(np.asarray(function(params + step), dtype=float))

    size = np.abs(params.to_numpy())
    steps = 1e-5 * np.where(size > 1e-3 * std_errors, size, std_errors) + np.finfo(float).tiny
    columns = [(at(step) - at(-step)) / (2 * step.sum()) for step in np.diag(steps)]
    return at(np.zeros(len(params))), np.column_stack(columns)
