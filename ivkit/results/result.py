"""The one result type of all parametric estimators."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, wraps
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from ..core.arrays import Array
from ..core.errors import IVError, check_level, quoted, warn
from ..linear.covariance import Covariance
from ..linear.two_way import TwoWay, is_indefinite
from ..model.abilities import ABILITIES
from ..model.influence import thin_combinations, thin_first_stage, thin_words
from ..model.model import Model
from ..model.sample import Sample
from .combinations import combine
from .export import Target, csv_table, save
from .plug_in import MaketablesPlugIn
from .summary import Summary, percent
from .wald import TestResult, wald_test


class Raw(NamedTuple):
    """A fit as plain arrays, which cost nothing to read. Do not write to them."""

    names: list[str]
    params: Array
    cov: Array
    std_errors: Array
    resids: Array


class Call(NamedTuple):
    """An estimator with the arguments that it was given besides the model."""

    estimator: Callable[..., Any]
    arguments: tuple[Any, ...]
    options: dict[str, Any]

    def on(self, model: Model) -> Result:
        """Fit another model in the same way."""
        return cast(Result, self.estimator(model, *self.arguments, **self.options))


Estimator = TypeVar("Estimator", bound=Callable[..., Any])


def refittable(estimator: Estimator) -> Estimator:
    """Make an estimator's results remember their `Call`, so that `influence` can repeat it."""

    @wraps(estimator)
    def remembering(*arguments: Any, **options: Any) -> Any:
        fit = estimator(*arguments, **options)
        options.pop("model", None)
        fit.call = Call(remembering, arguments[1:], options)
        return fit

    return cast(Estimator, remembering)


class Result(MaketablesPlugIn):
    """A fitted estimator. Its reference distribution is normal, or t with ``small=True``.

    To make one, pass the estimator's name, the parameters, their covariance, the residuals of the
    weighted rows, the `model` and the `covariance` that `Sample.covariance` gave. The last brings
    the small-sample factor and the words for the summary. With it, `cov` may be a function from a
    `Covariance` to the matrix, so that a negative two-way variance can give way to a one-way one.

    Attributes
    ----------
    params, std_errors, tstats, pvalues : Series indexed by parameter.
    cov : the parameters' covariance, a DataFrame.
    resids, nobs : the residuals of the rows used, and their number.
    method, cov_type : the estimator's function name and the kind of covariance.
    df_resid : the degrees of freedom of the t reference, or None.
    notes : what the summary says below the table.
    raw : the names, parameters, covariance, errors and weighted residuals as plain arrays.
    details : what is particular to the estimator; its docstring lists the keys.
    model : the `Model` fitted, or None for estimators that take a function instead.
    """

    call: Call | None = None

    def __init__(
        self,
        method: str,
        params: Array,
        cov: Array | Callable[[Covariance], Array],
        resids: Array,
        *,
        model: Model | None = None,
        names: Sequence[str] | None = None,
        cov_type: str = "robust",
        cov_label: str = "robust (HC0)",
        lags: int | None = None,
        notes: Sequence[str] = (),
        details: dict[str, Any] | None = None,
        covariance: Covariance | None = None,
    ) -> None:
        self.method, self.model, self.cov_type = method, model, cov_type
        self.nobs = model.nobs if model else len(resids)
        self.details = details or {}
        self.cov_label, self.lags, self.notes = cov_label, lags, list(notes)
        self.covariance = covariance
        self.df_resid: int | None = None
        if model:
            self.notes[:0] = model.sample.data.describe()
        names = list(names or (model.param_names if model else ()))
        self._two_way: TwoWay | None = None
        if covariance:
            cov = self._adjusted(cov, covariance)
        if callable(cov):
            raise IVError("cov is a function of a covariance, so pass covariance= as well.")
        if self._two_way:
            cov = _reported(self._two_way, names, self.notes)
        variances = cov.diagonal()
        if min(variances.tolist()) < 0:
            self.notes.append(
                f"The variance estimate of {method} is negative for some parameters, whose "
                "standard errors are NaN. The instruments are probably too weak, or the clusters "
                "too few, for a Wald test."
            )
            warn(self.notes[-1])
            variances = np.where(variances < 0, np.nan, variances)
        self.raw = Raw(names, params, cov, np.sqrt(variances), resids)

    @cached_property
    def params(self) -> pd.Series:
        return self._series(self.raw.params, "estimate")

    @cached_property
    def std_errors(self) -> pd.Series:
        return self._series(self.raw.std_errors, "std_error")

    @property
    def tstats(self) -> pd.Series:
        return (self.params / self.std_errors).rename("tstat")

    @property
    def pvalues(self) -> pd.Series:
        below = -self.tstats.abs()
        tail = ndtr(below) if self.df_resid is None else stdtr(self.df_resid, below)
        return (2 * tail).rename("pvalue")

    @property
    def cov(self) -> pd.DataFrame:
        return pd.DataFrame(self.raw.cov, self.raw.names, self.raw.names, copy=True)

    @property
    def resids(self) -> pd.Series | pd.DataFrame:
        index = self.model.index if self.model else None
        if self.raw.resids.ndim > 1:
            return pd.DataFrame(self.raw.resids, index, copy=True)
        data = self.covariance.data if self.covariance else self.model and self.model.sample.data
        values = data.unweighted(self.raw.resids) if data else self.raw.resids
        return pd.Series(values, index, name="residual", copy=True)

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Wald intervals, in columns ``lower`` and ``upper``."""
        upper = 0.5 + check_level(level) / 2
        quantile = ndtri(upper) if self.df_resid is None else stdtrit(self.df_resid, upper)
        half = quantile * self.std_errors
        return pd.DataFrame({"lower": self.params - half, "upper": self.params + half})

    def wald_test(self, restriction: Any, value: Any = None) -> TestResult:
        """Test restrictions on the parameters.

        `restriction` is a string of linear equations, a matrix R for ``R @ params = value``, or a
        function of the `params` Series for ``function(params) = value``, tested by the delta
        method. `value` defaults to zero. A term such as ``"C(region)"`` is tested whole.

        >>> import ivkit
        >>> formula = "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc]"
        >>> fit = ivkit.tsls(ivkit.Model.from_formula(formula, ivkit.data.mroz()))
        >>> fit.wald_test("exper = 0, expersq = 0").df
        2
        >>> peak = fit.wald_test(lambda b: -b["exper"] / (2 * b["expersq"]), 25)
        >>> peak.pvalue > 0.05
        True
        """
        covariance = self.covariance
        most = covariance.groups - 1 if covariance and covariance.groups else None
        given = self.params, self.raw.cov, restriction, value
        test = wald_test(
            *given,
            df_resid=self.df_resid,
            max_rank=most,
            examine=self._examine,
            variance_of=self._variance_to_invert if self._two_way else None,
        )
        if covariance and test.df and covariance.hotelling(test.statistic, test.df) is not None:
            warn(
                f"A {covariance.label} covariance is too noisy for {test.df} restriction(s): a 5% "
                "Wald test rejects the truth over 10% of the time. Test fewer at once."
            )
        return test

    def estimate(self, function: Any) -> Result:
        """Estimate a function of the parameters, with its error by the delta method.

        `function` is text in the parameters' names, with ``+ - * / **``, ``exp``, ``log`` and
        ``sqrt``, or a function of the `params` Series. For several, with their joint covariance,
        give a list, or a dict whose keys name them. The interval of a ratio misleads if its
        denominator may be zero, and for text there is then a warning.

        >>> import ivkit
        >>> formula = "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc]"
        >>> fit = ivkit.tsls(ivkit.Model.from_formula(formula, ivkit.data.mroz()))
        >>> peak = fit.estimate({"peak": "-exper / (2 * expersq)"})
        >>> print(f"{peak.params['peak']:.1f} ({peak.std_errors['peak']:.1f})")
        24.6 (4.0)
        """
        names, values, jacobian = combine(function, self.params, self.raw.cov)
        return Estimate(self, names, values, jacobian)

    def summary(self, level: float = 0.95) -> Summary:
        """The coefficient table with how it was obtained, as text or, in a notebook, HTML."""
        table = self.table(level)
        outcome = f" of {self.model.y_name}" if self.model else ""
        reference = "normal" if self.df_resid is None else f"t({self.df_resid})"
        factor = "" if self.df_resid is not None else ", no small-sample factor"
        notes = [
            f"Rows: {self.nobs} used, {dropped_rows(self.model)}.",
            f"Covariance: {self.cov_label}{factor}; {reference} {percent(level)} intervals.",
            *self.notes,
        ]
        if self.covariance:
            notes += self.covariance.narrow_effects()
        if self._sample and self.covariance:
            thin = thin_combinations(self._sample, self.covariance, np.eye(len(table)))
            if thin.any():
                notes.append(thin_words(quoted(table.index[thin], 3), self.covariance))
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

    def _series(self, values: Array, name: str) -> pd.Series:
        index = _index(tuple(self.raw.names)).view()
        return pd.Series(values.copy(), index, name=name, copy=False)

    @property
    def _sample(self) -> Sample | None:
        """The sample that the covariance belongs to, in which rows may have been repeated."""
        if not (self.model and self.covariance):
            return None
        return self.model.sample.behind(self.covariance, self.method)

    def _examine(self, jacobian: Array) -> None:
        sample, covariance = self._sample, self.covariance
        if sample and covariance and thin_combinations(sample, covariance, jacobian).any():
            warn(thin_words("a restriction", covariance))

    def _adjusted(
        self, given: Array | Callable[[Covariance], Array], covariance: Covariance
    ) -> Array:
        """Apply what every estimator shares of a choice of covariance."""
        cov, factor = given(covariance) if callable(given) else given, 1.0
        self.cov_type, self.lags = covariance.kind, covariance.lags
        self.notes += covariance.notes
        if self.cov_label == "robust (HC0)":
            self.cov_label = covariance.label
        if covariance.small:
            factor, self.df_resid = covariance.factor(len(cov)), covariance.dof(len(cov))
            self.cov_label += f", times {factor:.4f} for the small sample"
            cov = cov * factor
        elif covariance.shrinkage < 1:
            can = ABILITIES.get(self.method)
            if can is None or "small" in can.options:
                self.notes.append(
                    f"Regressors and effects number {1 - covariance.shrinkage:.0%} of the rows, so "
                    "standard errors without a small-sample factor are too small. Pass small=True."
                )
                warn(self.notes[-1])
        sample = self._sample if self.method != "ols" else None
        if sample and (doubt := thin_first_stage(sample, covariance, self.method)):
            self.notes.append(doubt)
            warn(doubt)
        if covariance.two_way and callable(given) and is_indefinite(cov):
            self._two_way = TwoWay(cov, *(factor * given(way) for way in covariance.one_way()))
        return cov

    def _variance_to_invert(self, jacobian: Array) -> Array:
        """The covariance of the combinations in a Wald test, if the two-way one is indefinite."""
        assert self._two_way is not None
        block = self._two_way.of(jacobian)
        if not is_indefinite(block.both):
            return block.both
        warn(
            "The two-way variance of some combination of the restrictions is negative, so the test "
            "takes the larger of its two one-way variances."
        )
        return block.repaired()

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """The estimates, errors, tests and intervals, one row per parameter."""
        columns = [self.params, self.std_errors, self.tstats, self.pvalues, self.conf_int(level)]
        return pd.concat(columns, axis=1)


class Estimate(Result):
    """Functions of the parameters of the fit `parent`, whose rows and covariance they share."""

    def __init__(self, parent: Result, names: list[str], values: Array, jacobian: Array) -> None:
        notes: list[str] = []
        cov = jacobian @ parent.raw.cov @ jacobian.T
        two_way = parent._two_way.of(jacobian) if parent._two_way else None
        if two_way:
            cov = _reported(two_way, names, notes)
        super().__init__(parent.method, values, cov, parent.raw.resids, names=names, notes=notes)
        self._two_way = two_way
        self.parent, self._jacobian = parent, jacobian
        self.model, self.nobs, self.covariance = parent.model, parent.nobs, parent.covariance
        self.cov_type, self.cov_label = parent.cov_type, parent.cov_label
        self.lags, self.df_resid = parent.lags, parent.df_resid
        self.notes[:0] = [*parent.notes, "Standard errors are by the delta method."]
        self._examine(np.eye(len(names)))

    @property
    def _sample(self) -> None:
        return None  # the parameters are not the sample's columns

    def _examine(self, jacobian: Array) -> None:
        self.parent._examine(jacobian @ self._jacobian)


def _reported(two_way: TwoWay, names: list[str], notes: list[str]) -> Array:
    """The matrix to report for an indefinite two-way covariance, with any change put in `notes`."""
    if two_way.negative.any():
        changed = quoted([names[j] for j in np.flatnonzero(two_way.negative)], 4)
        notes.append(
            f"The two-way variance of {changed} is not positive, so the larger of the two "
            "one-way variances is reported. Other standard errors are unchanged."
        )
        warn(notes[-1])
    return two_way.reported()


def dropped_rows(model: Model | None) -> str:
    """How many rows a model dropped, and why."""
    dropped = (model and model.sample.data.source.dropped) or {"missing values": 0}
    return ", ".join(f"{count} dropped for {why}" for why, count in dropped.items())


@lru_cache(64)
def _index(names: tuple[str, ...]) -> pd.Index:
    """Building an index takes longer than a small fit, and a simulation repeats the same one."""
    return pd.Index(names)
