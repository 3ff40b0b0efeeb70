"""The standard analysis of one model, which `ivkit fit` prints and its report draws."""

import contextlib
import inspect
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

import ivkit

from ..core.errors import IVError, check_choice, check_count, check_level
from ..core.limits import CostError, patience
from ..data import read
from ..model.model import Model
from ..results.comparison import compare
from ..results.export import json_number
from ..results.result import Result
from ..results.summary import Summary, pvalue_text
from .methods import DEFAULT_METHODS, METHODS

PATIENCE = 30  # seconds of one core, for a step that nobody asked for by name
MANY_INSTRUMENTS = 10  # from here on the jackknife AR test's normal limit is of use
FEW_COEFFICIENTS = 15
ROBUST_TESTS = ("anderson_rubin", "clr", "jackknife_ar")
DIAGNOSTICS = ("first_stage", *ROBUST_TESTS, "overidentification", "wu_hausman")


@dataclass
class Analysis:
    """The `fits` by method, the `diagnostics` by function, and why the others were `skipped`.

    A diagnostic that was skipped is None. `options` are the cov, lags and seed of every step.
    """

    model: Model
    options: dict[str, Any]
    level: float
    fits: dict[str, Result] = field(default_factory=dict)
    diagnostics: dict[str, Any] = field(default_factory=lambda: dict.fromkeys(DIAGNOSTICS))
    skipped: dict[str, str] = field(default_factory=dict)

    @property
    def robust_tests(self) -> dict[str, Any]:
        """The weak-instrument-robust tests that ran, by a label that says what each assumes."""
        tests = [self.diagnostics[name] for name in ROBUST_TESTS if self.diagnostics[name]]
        assumes = {"unadjusted": "homoskedastic", "hac": "HAC"}
        return {f"{t.name} ({assumes.get(t.cov_type, t.cov_type)})": t for t in tests}

    def estimates(self, *, everything: bool = False) -> Summary:
        """The fits side by side, endogenous regressors first. A crowd of controls is left out."""
        endog = self.model.endog_names
        controls = [name for name in self.model.param_names if name not in endog]
        shown = controls
        if not everything and len(controls) > FEW_COEFFICIENTS:
            shown = [name for name in controls if "[" not in name][:FEW_COEFFICIENTS]
        summary = compare(self.fits).summary([*endog, *shown])
        if hidden := len(controls) - len(shown):
            summary.notes.insert(1, f"Not shown: {hidden} more controls.")
        return summary

    def tests(self) -> list[Summary]:
        """Tables of the robust tests and of the specification tests, where there are any."""
        endog, robust, checks = self.model.endog_names, {}, {}
        for label, test in self.robust_tests.items():
            robust[label] = {"statistic": test.statistic(), "p-value": pvalue_text(test.pvalue())}
            if len(endog) == 1:
                found = test.confidence_set(self.level)
                robust[label][f"{100 * self.level:g}% confidence set"] = found.to_text()
        for name, null in (
            ("overidentification", "valid instruments"),
            ("wu_hausman", "OLS is consistent"),
        ):
            if test := self.diagnostics[name]:
                row = {"statistic": test.statistic, "df": str(test.df or "")}
                checks[test.name] = row | {"p-value": pvalue_text(test.pvalue), "null": null}
        titles = f"Tests of {' = '.join(endog)} = 0 that allow weak instruments", "Specification"
        tables = zip(titles, (robust, checks), strict=True)
        return [Summary(t, pd.DataFrame.from_dict(rows, "index"), []) for t, rows in tables if rows]

    def sections(self, *, everything: bool = False) -> list[str]:
        """The tables as text."""
        strength = self.diagnostics["first_stage"]
        first = [strength.summary()] if strength else []
        return [
            repr(table) for table in (self.estimates(everything=everything), *first, *self.tests())
        ]

    def to_dict(self) -> dict[str, Any]:
        """For strict JSON: a number that is not finite becomes None."""
        diagnostics = {
            name: found and (found.to_dict(self.level) if name in ROBUST_TESTS else found.to_dict())
            for name, found in self.diagnostics.items()
        }
        return {
            "nobs": self.model.nobs,
            "dropped": self.model.dropped,
            "level": self.level,
            "fits": {name: _fit_to_dict(fit, self.level) for name, fit in self.fits.items()},
            "diagnostics": diagnostics,
            "skipped": dict(self.skipped),
        }

    def sensitivity(self) -> pd.DataFrame:
        """Refit with the instruments reordered or rescaled: the first endogenous coefficient.

        Rows are estimators, and those that standardise appear again without doing so. A refit
        that is refused gives NaN.
        """
        model, count = self.model, len(self.model.instrument_names)
        given, ones = np.arange(count), np.ones(count)
        changes = {"as given": (given, ones)}
        if count > 1:
            changes["reversed"] = given[::-1], ones
        if count > 2:
            changes["shuffled"] = (
                np.random.default_rng(self.options["seed"]).permutation(count),
                ones,
            )
        changes["first × 100"] = given, np.r_[100.0, ones[1:]]
        changes["first × −1"] = given, np.r_[-1.0, ones[1:]]
        methods: dict[str, tuple[str, dict[str, Any]]] = {}
        for name in (name for name in self.fits if name != "ols"):
            methods[name] = name, {}
            if "standardize" in inspect.signature(getattr(ivkit, name)).parameters:
                methods[f"{name}, standardize=False"] = name, {"standardize": False}
        table = pd.DataFrame(np.nan, list(methods), list(changes))
        for change, (order, scales) in changes.items():
            changed = model
            if change != "as given":
                instruments = model.instruments[:, order] * scales
                data = model.y, model.endog, instruments, model.exog
                changed = Model(*data, intercept=model.intercept, clusters=model.clusters)
            for label, (name, extra) in methods.items():
                with contextlib.suppress(IVError), noting([]):
                    known = changed is model and not extra
                    fit = self.fits[name] if known else _call(name, changed, self.options | extra)
                    table.loc[label, change] = fit.params.iloc[-len(model.endog_names)]
        return table


def load(path: str, formula: str, clusters: str | None = None, **reading: Any) -> Model:
    """The model of a file, whose messages cite rows as a spreadsheet numbers them."""
    return Model.from_formula(formula, read(path, file_rows=True, **reading), clusters=clusters)


def analyse(
    model: Model,
    methods: Sequence[str] = (),
    *,
    cov: str | None = None,
    lags: int | None = None,
    level: float = 0.95,
    seed: int = 0,
) -> Analysis:
    """Fit `methods`, or else those of the default ones that apply, and run the diagnostics.

    `cov` defaults to clustered if the model has clusters, to HAC if `lags` are given, and else to
    robust. A method asked for by name is never skipped, and a bad model is always an error.
    """
    texts = [methods] if methods and isinstance(methods, str) else methods
    methods = list(dict.fromkeys(name.strip() for text in texts for name in text.split(",")))
    for name in methods:
        check_choice("method", name, METHODS)
    if cov is None:
        cov = "clustered" if model.clusters is not None else "robust" if lags is None else "hac"
    model.sample.covariance(cov, lags=lags)
    if model.clusters is not None and cov != "clustered":
        raise IVError(f"The clusters have no meaning with cov={cov!r}. Remove one or the other.")
    options = {"cov": cov, "lags": lags, "seed": check_count("seed", seed)}
    analysis = Analysis(model, options, check_level(level))
    if methods:
        analysis.fits = {name: _call(name, model, options) for name in methods}
    else:
        _fit_defaults(analysis)
    if model.endog_names:
        _diagnose(analysis)
    return analysis


@contextlib.contextmanager
def noting(messages: list[str]) -> Iterator[None]:
    """Add each distinct warning to `messages` instead of showing it, even if an error follows."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ivkit.IVWarning)
        try:
            yield
        finally:
            messages[:] = dict.fromkeys([*messages, *(str(item.message) for item in caught)])


def _call(name: str, subject: Any, options: dict[str, Any]) -> Any:
    function = getattr(ivkit, name)
    accepted = inspect.signature(function).parameters
    return function(subject, **{key: value for key, value in options.items() if key in accepted})


def _fit_defaults(analysis: Analysis) -> None:
    model = analysis.model
    columns = model.intercept + len(model.exog_names) + len(model.instrument_names)
    for name in DEFAULT_METHODS:
        try:
            with patience(PATIENCE, f"Ask for it with method={name}."):
                analysis.fits[name] = _call(name, model, analysis.options)
        except IVError as error:
            # What OLS or 2SLS refuses is wrong with the model, unless the instruments are many.
            basic = name == "ols" or (name == "tsls" and columns < model.nobs)
            if basic and not isinstance(error, CostError):
                raise
            analysis.skipped[name] = str(error)
            if " is not valid for " in str(error):  # its advice, another covariance, is bad here
                analysis.skipped[name] = f"It has no {analysis.options['cov']} covariance."
    if set(analysis.fits) <= {"ols"}:
        raise IVError(
            f"No IV estimator applies. {' '.join(dict.fromkeys(analysis.skipped.values()))}"
        )


def _diagnose(analysis: Analysis) -> None:
    model, options, level = analysis.model, analysis.options, analysis.level
    independent = options["cov"] in ("robust", "unadjusted")

    def robust(name: str, **changed: str) -> Any:
        if changed and not independent:
            raise IVError(f"It assumes independent rows, unlike the {options['cov']} covariance.")
        test = _call(name, model, options | changed)
        test.to_dict(level)  # the set may be refused too
        return test

    def jackknife() -> Any:
        strength = analysis.diagnostics["first_stage"]
        if strength and strength.df < MANY_INSTRUMENTS:
            raise IVError(f"It is meant for {MANY_INSTRUMENTS} or more instruments.")
        return robust("jackknife_ar", cov="robust")

    def overidentification() -> Any:
        fit = analysis.fits.get("tsls") or _call("tsls", model, options)
        return ivkit.overidentification(fit)

    steps: dict[str, Callable[[], Any]] = {
        "first_stage": lambda: _call("first_stage", model, options),
        "anderson_rubin": lambda: robust("anderson_rubin"),
        "clr": lambda: robust("clr", cov="unadjusted"),
        "jackknife_ar": jackknife,
        "overidentification": overidentification,
        "wu_hausman": lambda: _call("wu_hausman", model, options),
    }
    for name, step in steps.items():
        try:
            with patience(PATIENCE, "To run it, set the environment variable IVKIT_MAX_HOURS=1."):
                analysis.diagnostics[name] = step()
        except IVError as error:
            analysis.skipped[name] = str(error)


def _fit_to_dict(fit: Result, level: float) -> dict[str, Any]:
    def plain(values: pd.Series) -> dict[str, float | None]:
        return {str(name): json_number(value) for name, value in values.items()}

    bounds = fit.conf_int(level).itertuples(name=None)
    return {
        "params": plain(fit.params),
        "std_errors": plain(fit.std_errors),
        "pvalues": plain(fit.pvalues),
        "conf_int": {name: [json_number(low), json_number(high)] for name, low, high in bounds},
        "nobs": fit.nobs,
        "cov_type": fit.cov_type,
        "notes": list(fit.notes),
    }
