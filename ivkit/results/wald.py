"""Wald tests of linear and nonlinear restrictions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from ..core.arrays import Array
from ..core.errors import IVError, nearest, quoted, warn
from .export import html_paragraph, html_text, json_number
from .hypotheses import as_numbers, equations, match_values, positions
from .names import spelling
from .summary import number

Labels = list[list[Any]]  # the ways in which the restrictions may be named


@dataclass(frozen=True)
class TestResult:
    """A test's `name`, `statistic`, `pvalue` and degrees of freedom `df` (None if it has none).

    An F test also has `df_resid`, those of its denominator.
    """

    __test__ = False  # not a pytest class

    name: str
    statistic: float
    pvalue: float
    df: int | None = None
    df_resid: int | None = None

    def __repr__(self) -> str:
        degrees = " and ".join(str(df) for df in (self.df, self.df_resid) if df is not None)
        df = f" on {degrees} df" if degrees else ""
        pvalue = f"{self.pvalue:.1e}" if self.pvalue < 1e-4 else f"{self.pvalue:.4f}"
        pvalue = "< 1e-300" if self.pvalue < 1e-300 else pvalue
        return f"{self.name}: statistic {number(self.statistic)}{df}, p-value {pvalue}"

    def to_dict(self) -> dict[str, Any]:
        """The attributes, for strict JSON: a number that is not finite becomes None."""
        return {
            "name": self.name,
            "statistic": json_number(self.statistic),
            "pvalue": json_number(self.pvalue),
            "df": None if self.df is None else int(self.df),
        } | ({} if self.df_resid is None else {"df_resid": int(self.df_resid)})

    def _repr_html_(self) -> str:
        return html_paragraph(html_text(repr(self)))


def wald_test(
    params: pd.Series,
    cov: Array,
    restriction: Any,
    value: Any,
    *,
    df_resid: int | None = None,
    max_rank: int | None = None,
    examine: Callable[[Array], None] | None = None,
    variance_of: Callable[[Array], Array] | None = None,
) -> TestResult:
    """Test ``restriction(params) = value`` against a chi-squared distribution.

    With `df_resid`, the statistic is divided by the number q of restrictions and referred to
    F(q, df_resid). `max_rank` is a known bound on the rank of `cov`, such as the clusters less one.
    `examine` is shown the Jacobian of restrictions that can be tested. `variance_of` takes a
    Jacobian to its covariance, where that is not the one that `cov` gives.
    """
    names, std_errors = list(params.index), np.sqrt(np.abs(cov.diagonal()))
    if callable(restriction):
        level, jacobian, labels = linearise(restriction, params, std_errors)
    else:
        jacobian, constant, labels = _linear(restriction, names)
        with np.errstate(all="ignore"):
            level = jacobian @ params.to_numpy() - constant
        if value is not None and constant.any():
            warn("value is added to the right-hand sides already given. Give one or the other.")
    if not (q := level.size):
        raise IVError("There is no restriction to test. Give at least one.")
    if ((jacobian != 0).sum(axis=1) == 1).all():  # a row can also go by its one parameter
        labels.append([names[j] for j in np.nonzero(jacobian)[1]])
    used = (jacobian != 0).any(axis=0)
    whole, jacobian = jacobian, jacobian[:, used]
    with np.errstate(all="ignore"):
        # Scaled by its terms' errors, a variance that cancels down to rounding shows as zero.
        scale = np.abs(jacobian) @ std_errors[used]
        scale[scale == 0] = 1.0
        gap, jacobian = (level - _target(value, labels, q)) / scale, jacobian / scale[:, None]
        variance = jacobian @ cov[np.ix_(used, used)] @ jacobian.T
    if not (np.isfinite(gap).all() and np.isfinite(variance).all()):
        raise IVError("The restriction or its variance is not finite at the estimate. Rewrite it.")
    if variance_of:
        variance = variance_of(whole / scale[:, None])
    if (max_rank is not None and q > max_rank) or np.linalg.eigvalsh(variance)[0] < 1e-13:
        raise IVError(
            "The restrictions have a singular covariance: one is empty or follows from the "
            "others, or there are too few clusters or rows behind them. Test fewer."
        )
    if examine:
        examine(whole)
    with np.errstate(over="ignore"):
        statistic = float(np.square(np.linalg.solve(np.linalg.cholesky(variance), gap)).sum())
    if df_resid is None:
        return TestResult("Wald test", statistic, float(chdtrc(q, statistic)), q)
    pvalue = float(fdtrc(q, df_resid, statistic / q))
    return TestResult("Wald F test", statistic / q, pvalue, q, df_resid)


def _target(value: Any, labels: Labels, q: int) -> Array:
    """The right-hand sides, matched by label where they and the restrictions have labels."""
    if isinstance(value, pd.DataFrame) and 1 in value.shape:
        value = value.iloc[:, 0] if value.shape == (q, 1) else value.iloc[0]
    if isinstance(value, Mapping | pd.Series):
        keys = list(value.keys())
        for names in labels:
            if sorted(map(spelling, keys)) == sorted(map(spelling, names)):
                return match_values(value, names)
        if keys != list(range(len(keys))):
            if labels:
                return match_values(value, labels[0])
            if len(keys) > 1:
                warn("The restrictions have no labels, so value is taken in order. Pass a list.")
        value = [item for _, item in value.items()]
    target = as_numbers(0.0 if value is None else value, "value").ravel()
    if target.size not in (1, q):
        raise IVError(f"value has {target.size} entries for {q} restrictions. Match them.")
    return target


def _linear(restriction: Any, names: list[str]) -> tuple[Array, Array, Labels]:
    if isinstance(restriction, Mapping):  # {expression: its value}
        parts = [equations(str(text), names) for text in restriction]
        sides = as_numbers(list(restriction.values()), "Each value").ravel()
        if not parts or len(sides) != len(parts):
            raise IVError("Give at least one restriction, and a single number for each.")
        constants = [part[1] + side for part, side in zip(parts, sides, strict=True)]
        return np.vstack([part[0] for part in parts]), np.concatenate(constants), []
    texts = [restriction] if isinstance(restriction, str) else restriction
    listed = isinstance(texts, list | tuple) or getattr(texts, "ndim", 0) == 1
    if listed and len(texts) and all(isinstance(text, str) for text in texts):
        matrix, constant = equations(", ".join(texts), names)
        pieces = (list(texts), ",".join(texts).split(","))
        return matrix, constant, [labels for labels in pieces if len(labels) == len(matrix)]
    given = np.atleast_2d(as_numbers(restriction, "A restriction that is no text or function"))
    if isinstance(restriction, pd.Series | pd.DataFrame):
        matrix = np.zeros((len(given), len(names)))
        matrix[:, positions(restriction.keys(), names)] = given
        rows = restriction.index
        labelled = restriction.ndim == 2 and not rows.equals(pd.RangeIndex(len(rows)))
        return matrix, np.zeros(len(matrix)), [list(rows)] if labelled else []
    if given.shape[1:] != (len(names),):
        raise IVError(f"The restriction matrix needs one column for each of {quoted(names, 20)}.")
    return given, np.zeros(len(given)), []


def linearise(
    function: Callable[[pd.Series], Any], params: pd.Series, std_errors: Array
) -> tuple[Array, Array, Labels]:
    """The function and its Jacobian, by central differences on each parameter's own scale."""

    def at(step: Array) -> Array:
        found = function(params + step)
        found = list(found.values()) if isinstance(found, Mapping) else found
        return as_numbers(found, "The restriction, at and near the estimate,").ravel()

    try:
        first = function(params.copy())
    except KeyError as error:
        hint = nearest(error, params.index)
        raise IVError(f"{error} is not among {quoted(params.index, 20)}.{hint}") from error
    size = np.abs(params.to_numpy())
    steps = 1e-5 * np.where(1e-3 * std_errors >= size, std_errors, size) + np.finfo(float).tiny
    columns = [(at(step) - at(-step)) / (2 * step.sum()) for step in np.diag(steps)]
    labels = [list(first.keys())] if isinstance(first, Mapping | pd.Series) else []
    return at(np.zeros(len(params))), np.column_stack(columns), labels
