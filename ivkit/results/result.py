"""The one result type of all parametric estimators."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from ..core.arrays import Array
from ..core.errors import check_level, warn
from ..model.model import Model
from .export import Target, csv_table, save
from .summary import Summary
from .wald import TestResult, wald_test


class Raw(NamedTuple):
    """A fit as plain arrays, which cost nothing to read. Do not write to them."""

    names: list[str]
    params: Array
    cov: Array
    std_errors: Array
    resids: Array


class Result:
    """A fitted estimator. Inference uses normal critical values.

    Attributes
    ----------
    params, std_errors, tstats, pvalues : Series indexed by parameter.
    cov : the parameters' covariance, a DataFrame.
    resids, nobs : the residuals of the rows used, and their number.
    method, cov_type : the estimator's function name and the kind of covariance.
    details : what is particular to the estimator; its docstring lists the keys.
    model : the `Model` fitted, or None for estimators that take a function instead.
    """

    def __init__(
        self,
        method: str,
        params: Array,
        cov: Array,
        resids: Array,
        *,
        model: Model | None = None,
        names: Sequence[str] | None = None,
        cov_type: str = "robust",
        cov_label: str = "robust (HC0)",
        lags: int | None = None,
        notes: Sequence[str] = (),
        details: dict[str, Any] | None = None,
    ) -> None:
        self.method, self.model, self.cov_type = method, model, cov_type
        self.nobs = len(resids)
        self.details = details or {}
        self.cov_label, self.lags, self.notes = cov_label, lags, list(notes)
        variances = cov.diagonal()
        if variances.min() < 0:
            self.notes.append(
                f"The variance estimate of {method} is negative for some parameters, whose "
                "standard errors are NaN. The instruments are probably too weak for a Wald test."
            )
            warn(self.notes[-1])
            variances = np.where(variances < 0, np.nan, variances)
        names = list(names or (model.param_names if model else ()))
        self.raw = Raw(names, params, cov, np.sqrt(variances), resids)

    @cached_property
    def params(self) -> pd.Series:
        return pd.Series(self.raw.params, self.raw.names, name="estimate", copy=True)

    @cached_property
    def std_errors(self) -> pd.Series:
        return pd.Series(self.raw.std_errors, self.raw.names, name="std_error", copy=True)

    @property
    def tstats(self) -> pd.Series:
        return (self.params / self.std_errors).rename("tstat")

    @property
    def pvalues(self) -> pd.Series:
        return (2 * ndtr(-self.tstats.abs())).rename("pvalue")

    @property
    def cov(self) -> pd.DataFrame:
        return pd.DataFrame(self.raw.cov, self.raw.names, self.raw.names, copy=True)

    @property
    def resids(self) -> pd.Series | pd.DataFrame:
        index = self.model.index if self.model else None
        if self.raw.resids.ndim > 1:
            return pd.DataFrame(self.raw.resids, index, copy=True)
        return pd.Series(self.raw.resids, index, name="residual", copy=True)

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Wald intervals, in columns ``lower`` and ``upper``."""
        half = ndtri(0.5 + check_level(level) / 2) * self.std_errors
        return pd.DataFrame({"lower": self.params - half, "upper": self.params + half})

    def wald_test(self, restriction: Any, value: Any = None) -> TestResult:
        """Test restrictions on the parameters.

        `restriction` is a string of linear equations, a matrix R for ``R @ params = value``, or a
        function of the `params` Series for ``function(params) = value``, tested by the delta
        method. `value` defaults to zero.

        >>> import ivkit
        >>> formula = "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc]"
        >>> fit = ivkit.tsls(ivkit.Model.from_formula(formula, ivkit.data.mroz()))
        >>> fit.wald_test("exper = 0, expersq = 0").df
        2
        >>> peak = fit.wald_test(lambda b: -b["exper"] / (2 * b["expersq"]), 25)
        >>> peak.pvalue > 0.05
        True
        """
        return wald_test(self.params, self.raw.cov, restriction, value)

    def summary(self, level: float = 0.95) -> Summary:
        """The coefficient table with how it was obtained, as text or, in a notebook, HTML."""
        table = self.table(level)
        outcome = f" of {self.model.y_name}" if self.model else ""
        dropped = self.model.dropped if self.model else 0
        notes = [
            f"Rows: {self.nobs} used, {dropped} dropped for missing values.",
            f"Covariance: {self.cov_label}; normal {100 * level:g}% intervals.",
            *self.notes,
        ]
        return Summary(f"{self.method} estimates{outcome}", table, notes)

    def to_latex(self, path: Target = None, *, level: float = 0.95) -> str:
        """Return the summary as LaTeX, which needs booktabs, and write it to `path` if given."""
        return self.summary(level).to_latex(path)

    def to_html(self, path: Target = None, *, level: float = 0.95) -> str:
        """Return the summary as an HTML fragment, and write it to `path` if given."""
        return self.summary(level).to_html(path)

    def to_csv(self, path: Target = None, *, level: float = 0.95) -> str:
        """Return the coefficients as CSV at full precision, and write it to `path` if given."""
        table = self.table(level)
        rows = [["parameter", *table.columns], *table.itertuples(name=None)]
        return save(csv_table(rows), path, spreadsheet=True)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """The estimates, errors, tests and intervals, one row per parameter."""
        columns = [self.params, self.std_errors, self.tstats, self.pvalues, self.conf_int(level)]
        return pd.concat(columns, axis=1)

    # The plug-in interface of maketables, so that maketables.ETable([fit, ...]) works.

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return self.table(0.95).set_axis(["b", "se", "t", "p", "ci95l", "ci95u"], axis=1)

    @property
    def __maketables_depvar__(self) -> str:
        return self.model.y_name if self.model else "Dependent variable"

    @property
    def __maketables_vcov_info__(self) -> dict[str, str]:
        return {"vcov_type": self.cov_type}

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"method": "Estimator"}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["method", "N", "se_type"]

    def __maketables_stat__(self, key: str) -> Any:
        if key == "n_clusters" and self.cov_type == "clustered" and self.model:
            return len(pd.unique(self.model.clusters))
        method = self.method.replace("_", "-")  # maketables does not escape its LaTeX
        return {"method": method, "N": self.nobs, "se_type": self.cov_label}.get(key)
