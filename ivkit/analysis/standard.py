"""The standard analysis of one model, which `ivkit fit` prints and its report draws."""

import contextlib
import dataclasses
import functools
import inspect
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import (
    IVError,
    IVWarning,
    check_choice,
    check_count,
    check_level,
    nearest,
    quoted,
)
from ..core.limits import CostError, patience
from ..files.reader import read
from ..inference.advice import recommended as recommended_by_design
from ..model.abilities import ABILITIES
from ..model.model import Model, prepare, unsupported
from . import advice
from .findings import DISAGREE, MANY_INSTRUMENTS, Findings
from .functions import FUNCTIONS
from .methods import DEFAULT_METHODS, METHODS, Method, parse_methods
from .recommended import Recommended
from .report import DIAGNOSTICS, Report

PATIENCE = 8  # seconds of one core, for a step that nobody asked for by name
LEADING = 5  # times as long, for the first stage, and the estimator and test that suit the model
UNLIMITED = "To run it, set the environment variable IVKIT_MAX_HOURS=1."


class Analysis(Report):
    """What `analyze` found.

    Attributes
    ----------
    fits, diagnostics, skipped : the results by method, the tests by function (None if skipped),
        and why any was skipped.
    lead, test : the `name` of the estimator and of the robust test that suit the model, and `why`.
    caution : why the lead's own Wald interval is not to be used, or None if it may be.
    """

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
        methods: dict[str, Method] = {}
        for label in self.fits:
            name, own = self.asked.get(label, Method(label, {}))
            if name != "ols":
                methods[label] = Method(name, own)
            if "standardize" in ABILITIES[name].options and "standardize" not in own:
                unscaled = Method(name, own | {"standardize": False})
                methods[f"{label}, standardize=False"] = unscaled
        table = pd.DataFrame(np.nan, list(methods), list(changes))
        for change, (order, scales) in changes.items():
            changed = model if change == "as given" else _changed(model, order, scales)
            for label, (name, extra) in methods.items():
                with contextlib.suppress(IVError), noting([]):
                    known = changed is model and label in self.fits
                    fit = self.fits[label] if known else call(name, changed, self.options, **extra)
                    table.loc[label, change] = fit.params.iloc[-len(model.endog_names)]
        return table


def analyze(
    model: Model,
    methods: Sequence[str] = (),
    *,
    cov: str | None = None,
    lags: int | None = None,
    small: bool = False,
    level: float = 0.95,
    seed: int = 0,
) -> Analysis:
    """Fit a model by several estimators, run the diagnostics, and say which to report.

    This is what ``ivkit fit`` prints. Every step uses the same rows, weights, effects and
    covariance. A step that does not apply, or would be slow, is skipped with its reason.

    Parameters
    ----------
    methods : the estimators' names, each alone or with options, as ``"wciv(landmarks=100)"``. By
        default, the usual ones that apply and the one that suits the design. A method asked for by
        name is never skipped.
    cov : by default clustered if the model has clusters, HAC if `lags` are given, and else robust.
    lags, small : as in `kclass`. With ``cov="hac"`` and no `lags`, they are chosen from the data if
        the scores are persistent, and the advice says so.
    level, seed : of the confidence sets, and for whatever is random.

    Examples
    --------
    >>> import ivkit
    >>> formula = "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc]"
    >>> analysis = ivkit.analyze(ivkit.Model.from_formula(formula, ivkit.data.mroz()))
    >>> print(analysis.advice()[0])
    Lead with tsls, educ 0.0614 (0.0332): there are few instruments.
    """
    asked = {method.label: method for method in parse_methods(methods)}
    for method in asked.values():
        check_choice("method", method.name, (*METHODS, "kclass"))
        check_options(method)
        if small and "small" not in ABILITIES[method.name].options:
            raise IVError(
                f"{method.name} has no small-sample factor. Leave out small=True, or use tsls."
            )
    seed, level = check_count("seed", seed), check_level(level)
    with _unhurried():
        findings = Findings(model, cov, lags)
    cov, lags = findings.cov, findings.options.get("lags")
    prepare(model, "ols", cov, lags, small)
    if findings.sample.data.clusters and cov != "clustered":
        raise IVError(f"The clusters have no meaning with cov={cov!r}. Remove one or the other.")

    options = {"cov": cov, "lags": lags, "small": small, "seed": seed}
    analysis = Analysis(model, options, level, asked=asked)
    with _unhurried():
        suited = advice.estimators(findings)
    for label, (name, given) in asked.items():
        analysis.fits[label] = call(name, model, options, **given)
    if not asked:
        _fit_defaults(analysis, [choice.name for choice in suited])
    if model.endog_names:
        tried = [choice for choice in suited if choice.name not in analysis.skipped][:1]
        analysis.lead = next((choice for choice in tried if choice.name in analysis.fits), None)
        _diagnose(analysis, findings)
    return analysis


analyse = analyze  # the spelling in notebooks that were copied from version 0.1


def load(
    path: str,
    formula: str,
    clusters: Any = None,
    *,
    where: str | None = None,
    model: dict[str, Any] | None = None,
    **reading: Any,
) -> Model:
    """The model of a file, whose messages cite rows as a spreadsheet numbers them.

    `where` selects rows before anything else, and `model` holds keywords for `Model.from_formula`.
    """
    data = select(read(path, file_rows=True, **reading), where)
    return Model.from_formula(formula, data, clusters=clusters, **model or {})


def select(data: pd.DataFrame, where: str | None) -> pd.DataFrame:
    """The rows that meet a condition such as ``year >= 1990 and state != 'AK'``."""
    if not where:
        return data
    try:
        chosen = data.eval(where, engine="python", local_dict={}, global_dict={})
    except Exception as error:  # the condition is any expression, and may raise anything
        raise IVError(
            f"Cannot evaluate where={where!r}: {error}. Write it as in pandas, with == for "
            "equality, text in quotes and odd names in backticks."
        ) from error
    if not isinstance(chosen, pd.Series) or chosen.dtype.kind != "b":
        raise IVError(f"where={where!r} is not a condition on rows. Compare, as in year == 1990.")
    if not chosen.any():
        raise IVError(f"No row meets where={where!r}. Check the values that it compares with.")
    return data[chosen.fillna(False).astype(bool)]


@contextlib.contextmanager
def noting(messages: list[str]) -> Iterator[None]:
    """Add each distinct warning to `messages` instead of showing it, even if an error follows."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", IVWarning)
        try:
            yield
        finally:
            messages[:] = dict.fromkeys([*messages, *(str(item.message) for item in caught)])


def _changed(model: Model, order: np.ndarray, scales: np.ndarray) -> Model:
    """The model with its instruments reordered and rescaled."""
    data = model.sample.data
    return Model(
        model.y,
        model.endog,
        data.arrays["instruments"][:, order] * scales,
        data.arrays["exog"],
        intercept=model.intercept,
        clusters=model.clusters,
        weights=data.weights,
        weight_type=data.weight_type or "analytic",
        absorb=np.column_stack(list(data.effects.values())) if data.effects else None,
        time=data.periods,
    )


def call(name: str, model: Model, options: dict[str, Any], /, **more: Any) -> Any:
    """Call a method with those of the analysis's `options` that it takes, and with `more`."""
    wanted = ["cov", *ABILITIES[name].options]
    if "landmarks" in more:
        wanted.append("seed")
    taken = {key: options[key] for key in wanted if key in options}
    if more.get("cov", "hac") != "hac":
        taken.pop("lags", None)
    return FUNCTIONS[name](model, **taken | more)


def check_options(method: Method) -> None:
    """Refuse an option that the method lacks, or the lack of one that it needs."""
    known = dict(inspect.signature(FUNCTIONS[method.name]).parameters)
    known = {key: known[key] for key in known if key not in ("model", "by")}
    for key in method.options:
        if key not in known:
            raise IVError(
                f"{method.name} has no option {key!r}.{nearest(key, known)} It takes "
                f"{quoted(known, 20)}."
            )
    for key, parameter in known.items():
        if parameter.default is parameter.empty and key not in method.options:
            raise IVError(f"{method.name} needs {key}. Write it as {method.name}({key}=...).")


def _unhurried() -> contextlib.AbstractContextManager[None]:
    return patience(PATIENCE * LEADING, UNLIMITED)


def _attempt(analysis: Analysis, name: str, step: Callable[[], Any], leading: bool) -> Any:
    """Take a step that nobody asked for by name, or note why it is skipped."""
    model, cov = analysis.model, analysis.options["cov"]
    if name in ABILITIES and (lacking := unsupported(model.sample, ABILITIES[name], cov)):
        analysis.skipped[name] = f"It does not support {lacking}."
        return None
    remedy = UNLIMITED if name in DIAGNOSTICS else f"Ask for it with method={name}."
    try:
        with patience(PATIENCE * (LEADING if leading else 1), remedy):
            return step()
    except IVError as error:
        # What OLS or 2SLS refuses is wrong with the model, unless the instruments are many.
        columns = model.sample.controls + model.sample.absorbed + len(model.instrument_names)
        basic = name == "ols" or (name == "tsls" and columns < model.sample.rows)
        if basic and not isinstance(error, CostError):
            raise
        analysis.skipped[name] = str(error)
        return None


def _fit_defaults(analysis: Analysis, suited: list[str]) -> None:
    for name in dict.fromkeys([*suited[:-1], *DEFAULT_METHODS]):
        step = functools.partial(call, name, analysis.model, analysis.options)
        if fit := _attempt(analysis, name, step, name == suited[0]):
            analysis.fits[name] = fit
    if set(analysis.fits) <= {"ols"}:
        raise IVError(
            f"No IV estimator applies. {' '.join(dict.fromkeys(analysis.skipped.values()))}"
        )


def _diagnose(analysis: Analysis, findings: Findings) -> None:
    """Run the recommended test and the usual diagnostics, and note what they found."""
    model, options, found = analysis.model, analysis.options, analysis.diagnostics
    recommended = Recommended(findings, options["seed"])
    with contextlib.suppress(IVError), _unhurried():  # each step below will say why
        chosen = recommended.test
        chosen.test.to_dict(analysis.level)  # the set may be refused too
        analysis.test, found[chosen.name] = advice.Choice(chosen.name, chosen.why), chosen.test

    def robust(name: str, **more: Any) -> Any:
        test = call(name, model, options, **more)
        test.to_dict(analysis.level)
        return test

    def jackknife() -> Any:
        if not findings.many:
            raise IVError(f"It is meant for {MANY_INSTRUMENTS} or more instruments.")
        return robust("jackknife_ar", reference="chi2")

    def anderson_rubin() -> Any:
        own = recommended_by_design(findings.sample, findings.covariance)[1]
        if "bootstrap" in own:
            return robust("anderson_rubin", bootstrap=own["bootstrap"], seed=options["seed"])
        return robust("anderson_rubin")

    steps: dict[str, Callable[[], Any]] = {
        "first_stage": lambda: call("first_stage", model, options),
        "anderson_rubin": anderson_rubin,
        "clr": lambda: robust("clr"),
        "jackknife_ar": jackknife,
        "overidentification": findings.j_test,
        "wu_hausman": lambda: call("wu_hausman", model, options),
    }
    for name, step in steps.items():
        if found[name] is None:
            found[name] = _attempt(analysis, name, step, name == "first_stage")
    if analysis.test is None and found[advice.FALLBACK.name]:
        analysis.test = advice.FALLBACK
    test = analysis.test.name if analysis.test else None

    strength = findings.strength = found["first_stage"]
    if strength and strength.warning and test in ("ujive_score", "hybrid_ar"):
        diagnosis = strength.warning.partition(" Rely on ")[0]  # its remedy assumes less
        warning = f"{diagnosis} Rely on the {test} test."
        found["first_stage"] = dataclasses.replace(strength, warning=warning)

    j_test = found["overidentification"]
    rejected = bool(j_test and j_test.pvalue < DISAGREE) or bool(recommended.emptied)
    if test and len(model.endog_names) == 1:
        rejected = rejected or not found[test].confidence_set(analysis.level).intervals
    with _unhurried():
        fitted = [fit.method for fit in analysis.fits.values()]
        analysis.notes = advice.remarks(findings, test, fitted, rejected)
        if analysis.lead:
            analysis.caution = advice.caution(findings, analysis.lead.name)
