"""The standard analysis of one model, which `ivkit fit` prints and its report draws."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import IVError, IVWarning, check_choice, check_count, check_level
from ..core.limits import CostError, patience
from ..files.reader import read
from ..linear.covariance import Covariance
from ..model.abilities import ABILITIES
from ..model.model import Model, prepare, unsupported
from . import advice
from .functions import FUNCTIONS
from .methods import DEFAULT_METHODS, METHODS
from .report import DIAGNOSTICS, Report

PATIENCE = 8  # seconds of one core, for a step that nobody asked for by name
LEADING = 5  # times as long, for the estimator and the test that suit the model


class Analysis(Report):
    """What `analyze` found.

    Attributes
    ----------
    fits, diagnostics, skipped : the results by method, the tests by function (None if skipped),
        and why any was skipped.
    lead, test : the `name` of the estimator and of the robust test that suit the model, and `why`.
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
        methods: dict[str, tuple[str, dict[str, Any]]] = {}
        for name in (name for name in self.fits if name != "ols"):
            methods[name] = name, {}
            if "standardize" in ABILITIES[name].options:
                methods[f"{name}, standardize=False"] = name, {"standardize": False}
        table = pd.DataFrame(np.nan, list(methods), list(changes))
        for change, (order, scales) in changes.items():
            changed = model if change == "as given" else _changed(model, order, scales)
            for label, (name, extra) in methods.items():
                with contextlib.suppress(IVError), noting([]):
                    known = changed is model and not extra
                    fit = self.fits[name] if known else _call(name, changed, self.options | extra)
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
    methods : the estimators' names. By default, the usual ones that apply and the one that suits
        the design. A method asked for by name is never skipped.
    cov : by default clustered if the model has clusters, HAC if `lags` are given, and else robust.
    lags, small : as in `kclass`.
    level, seed : of the confidence sets, and for whatever is random.

    Examples
    --------
    >>> import ivkit
    >>> formula = "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc]"
    >>> analysis = ivkit.analyze(ivkit.Model.from_formula(formula, ivkit.data.mroz()))
    >>> print(analysis.advice()[0])
    Lead with tsls, educ 0.0614 (0.0332): there are few instruments.
    """
    texts = [methods] if methods and isinstance(methods, str) else methods
    methods = list(dict.fromkeys(name.strip() for text in texts for name in text.split(",")))
    for name in methods:
        check_choice("method", name, METHODS)
        if small and "small" not in ABILITIES[name].options:
            raise IVError(f"{name} has no small-sample factor. Leave out small=True, or use tsls.")
    clustered = bool(prepare(model, "ols", "robust")[0].data.clusters)
    if cov is None:
        cov = "clustered" if clustered else "robust" if lags is None else "hac"
    covariance = prepare(model, "ols", cov, lags, small)[1]
    if clustered and cov != "clustered":
        raise IVError(f"The clusters have no meaning with cov={cov!r}. Remove one or the other.")
    options = {"cov": cov, "lags": lags, "small": small, "seed": check_count("seed", seed)}
    analysis = Analysis(model, options, check_level(level))
    suited = advice.estimators(model.sample, cov)
    if methods:
        analysis.fits = {name: _call(name, model, options) for name in methods}
    else:
        _fit_defaults(analysis, [choice.name for choice in suited])
    if model.endog_names:
        _diagnose(analysis, covariance)
        tried = [choice for choice in suited if choice.name not in analysis.skipped][:1]
        analysis.lead = next((choice for choice in tried if choice.name in analysis.fits), None)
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


def _call(name: str, model: Model, options: dict[str, Any], **more: Any) -> Any:
    taken = {key: options[key] for key in ("cov", *ABILITIES[name].options) if key in options}
    return FUNCTIONS[name](model, **taken, **more)


def _attempt(analysis: Analysis, name: str, step: Callable[[], Any], leading: bool) -> Any:
    """Take a step that nobody asked for by name, or note why it is skipped."""
    model, cov = analysis.model, analysis.options["cov"]
    if name in ABILITIES and (lacking := unsupported(model.sample, ABILITIES[name], cov)):
        analysis.skipped[name] = f"It does not support {lacking}."
        return None
    remedy = "To run it, set the environment variable IVKIT_MAX_HOURS=1."
    remedy = remedy if name in DIAGNOSTICS else f"Ask for it with method={name}."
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
        step = functools.partial(_call, name, analysis.model, analysis.options)
        if fit := _attempt(analysis, name, step, name == suited[0]):
            analysis.fits[name] = fit
    if set(analysis.fits) <= {"ols"}:
        raise IVError(
            f"No IV estimator applies. {' '.join(dict.fromkeys(analysis.skipped.values()))}"
        )


def _diagnose(analysis: Analysis, covariance: Covariance) -> None:
    model, options = analysis.model, analysis.options
    many = len(model.instrument_names) >= advice.MANY_INSTRUMENTS
    suited, keywords = advice.FALLBACK, dict[str, Any]()
    with contextlib.suppress(IVError), patience(PATIENCE * LEADING, ""):  # each step will say why
        suited, keywords = advice.test(model.sample, covariance)

    def robust(name: str, **more: Any) -> Any:
        test = _call(name, model, options, **more)
        test.to_dict(analysis.level)  # the set may be refused too
        return test

    def jackknife() -> Any:
        if not many:
            raise IVError(f"It is meant for {advice.MANY_INSTRUMENTS} or more instruments.")
        return robust("jackknife_ar", reference="chi2")

    def overidentification() -> Any:
        fit = analysis.fits.get("tsls") or _call("tsls", model, options)
        return FUNCTIONS["overidentification"](fit)

    bootstrap = keywords | {"seed": options["seed"]} if "bootstrap" in keywords else {}
    steps: dict[str, Callable[[], Any]] = {
        "first_stage": lambda: _call("first_stage", model, options),
        "anderson_rubin": lambda: robust("anderson_rubin", **bootstrap),
        "clr": lambda: robust("clr"),
        "jackknife_ar": jackknife,
        "overidentification": overidentification,
        "wu_hausman": lambda: _call("wu_hausman", model, options),
    }
    for name, step in steps.items():
        analysis.diagnostics[name] = _attempt(analysis, name, step, name == suited.name)
    ran = (choice for choice in (suited, advice.FALLBACK) if analysis.diagnostics[choice.name])
    analysis.test = next(ran, None)
