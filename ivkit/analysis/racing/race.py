"""Run several methods on many samples of one design."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from ...core.calls import offering
from ...core.errors import IVError, IVWarning, check_choice, check_count
from ...estimators.k_class import ols
from ...model.model import Model, default_cov, prepare
from ...montecarlo.engine import Seed, run_study
from ...montecarlo.outcomes import truth_of
from . import entrants
from .calibration import calibrate
from .outcome import Race

YARDSTICK = "OLS, as the yardstick"  # it always runs, since biases are given as shares of its own


def race(
    source: Any,
    methods: Any = None,
    *,
    cov: str | None = None,
    lags: int | None = None,
    reps: int = 500,
    seed: Seed = 0,
    parameter: str | None = None,
    jobs: int | None = None,
) -> Race:
    """Find each method's bias, range and coverage on samples like yours, where the truth is known.

    The result prints as a table with its limits, and has `summary`, `plot` and `to_dict`. For very
    weak instruments it warns, and repeats the race at the lower confidence bound of their strength.
    ``guide/your_design`` shows when it predicts and when it does not.

    Parameters
    ----------
    source : a `Model`, which is passed to `calibrate`, or a design that has a `truth`.
    methods : a list of names and functions, or a dict that names them. A name is an estimator's, a
        test's, or ``"recommended"`` for the set that `analyze` says to report. A function takes the
        model, and `cov` and `lags` if it has such keywords. It returns what `simulate` accepts. By
        default, the usual methods that apply and are not slow.
    cov, lags : the covariance that the methods use. By default it is the design's, or clustered if
        the model has clusters. For a model they also say which dependence its samples keep.
    reps, seed, jobs : as in `simulate`. The result does not depend on `jobs`.
    parameter : the endogenous regressor to record; by default the first.

    Examples
    --------
    >>> import ivkit
    >>> formula = "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc]"
    >>> model = ivkit.Model.from_formula(formula, ivkit.data.mroz())
    >>> found = ivkit.race(model, ["tsls", "anderson_rubin"], reps=100)
    >>> found.summary()["coverage"].between(0.9, 1).to_dict()
    {'tsls': True, 'anderson_rubin': True}
    """
    reps = check_count("reps", reps, 2)
    design = calibrate(source, cov=cov, lags=lags) if isinstance(source, Model) else source
    trial = _trial(design)
    if cov is None and lags is None:
        cov, lags = getattr(design, "cov", None), getattr(design, "lags", None)
    cov = default_cov(trial, cov, lags)
    prepare(trial, "ols", cov, lags)
    parameter = trial.endog_names[0] if parameter is None else parameter
    check_choice("parameter", parameter, trial.endog_names)
    if methods is None:
        runners, skipped = entrants.defaults(trial, cov, lags)
    else:
        runners, skipped = entrants.chosen(methods, trial, cov, lags), {}
    yardstick = "ols" if methods is None and "ols" in runners else YARDSTICK
    everyone = {yardstick: offering(ols, cov=cov, lags=lags)} | runners

    def run(world: Any) -> Race:
        study = run_study(world, everyone, reps, seed, parameter, jobs)
        draws, told = study.draws, study.warnings
        return Race(
            draws[draws["estimator"] != YARDSTICK].reset_index(drop=True),
            study.truth,
            told[told["estimator"] != YARDSTICK].reset_index(drop=True),
            design=world,
            parameter=parameter,
            cov=cov,
            ols=study.wide()[yardstick].to_numpy(),
            skipped=skipped,
            remarks=_remarks(trial, runners, "truth_pvalue" in draws),
        )

    found = run(design)
    if isinstance(source, Model) and design.very_weak and design.concentration:
        with warnings.catch_warnings(action="ignore", category=IVWarning):
            weaker = run(calibrate(source, cov=cov, lags=lags, strength=design.lower_strength))
        return dataclasses.replace(found, at_lower_bound=weaker)
    return found


def _trial(design: Any) -> Model:
    """One sample of the design, on which the methods are chosen and checked."""
    if not callable(design):
        raise IVError(
            f"race needs a Model or a design, not {type(design).__name__}. Build a model with "
            "Model.from_formula(formula, data), or take a fit's own with fit.model."
        )
    if truth_of(design) is None:
        raise IVError(
            "race needs a design that knows its truth. Call one of ivkit.designs, as in "
            "designs.courts(), or wrap your own as ivkit.designs.Design(draw, truth)."
        )
    with warnings.catch_warnings(action="ignore", category=IVWarning):
        trial = design(np.random.default_rng(0))
    if not isinstance(trial, Model) or not trial.endog_names:
        raise IVError(
            "race needs a design that draws a Model with an endogenous regressor. For any other "
            "sample, use simulate."
        )
    return trial


def _remarks(trial: Model, runners: dict[str, Any], any_test: bool) -> list[str]:
    """What a reader needs to know of the rows that are tests."""
    remarks = []
    if "recommended" in runners:
        remarks.append("The row 'recommended' is the set that analyze says to report.")
    if any_test and len(trial.endog_names) > 1:
        remarks.append("A test's coverage is joint, for all the endogenous regressors.")
    return remarks
