"""What the estimators of a study return, raise and warn of, turned into rows of a table."""

import math
import numbers
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import IVError, IVWarning, nearest, quoted, warn
from ..inference.confidence_set import ConfidenceSet
from ..model.model import Model
from ..results.result import Result

Row = dict[Any, Any]
# A row's keys for why it has no estimate: a fault of the estimator, or of design or `parameter`.
FAILURE, MISTAKE = "\0failure", "\0mistake"
WARNINGS = "\0warnings"  # a row's key for a list of (who warned, the message)
DESIGN = "The design"
COLUMNS = ("rep", "estimator", "error")
VERDICTS = ("truth_pvalue", "set_covers")  # what a test and a set give in place of an estimate


def truth_of(design: Any) -> float | None:
    """The true coefficient that a design states, or None."""
    truth = getattr(design, "truth", None)
    return float(truth) if isinstance(truth, numbers.Real) else None


def replication(
    design: Callable[[np.random.Generator], Any],
    estimators: dict[str, Callable[[Any], Any]],
    parameter: str | None,
    rng: np.random.Generator,
    strict: bool = False,
) -> list[Row]:
    """One sample's row for each estimator. If `strict`, a mistake is raised and not recorded."""
    blank = {"estimate": math.nan, "std_error": math.nan}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", IVWarning)
        try:
            sample = design(rng)
        except Exception as error:
            if strict:
                raise
            failed = blank | {MISTAKE: f"design: {type(error).__name__}: {error}"}
            return [failed] * len(estimators)
        told = _take(caught, DESIGN)
    rows: list[Row] = []
    for name, estimator in estimators.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", IVWarning)
            try:
                outcome = estimator(sample)
                if _is_test(outcome) and (truth := truth_of(design)) is not None:
                    outcome = _verdict(outcome, sample, truth)
            except Exception as error:
                outcome = {"estimate": math.nan, "error": f"{type(error).__name__}: {error}"}
            told += _take(caught, name)
        rows.append(blank | _row(name, outcome, parameter))
        if strict and MISTAKE in rows[-1]:
            raise IVError(rows[-1][MISTAKE])
    if told:
        rows[0][WARNINGS] = told
    return rows


def tabulate(found: list[list[Row]], names: Collection[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The draws, and the warnings that they gave. Failures are reported here."""
    reps = len(found)
    told = [(rep, *pair) for rep, rows in enumerate(found) for pair in rows[0].pop(WARNINGS, [])]
    draws = pd.DataFrame([row for rows in found for row in rows])
    errors = pd.Series("", draws.index)
    for column in (FAILURE, MISTAKE):
        errors = draws.pop(column).fillna(errors) if column in draws else errors
    unanswered = draws.filter(["estimate", *VERDICTS]).isna().all(axis=1)
    errors = errors.astype(str).mask(unanswered & (errors == ""), "returned NaN")
    columns = renamed(dict(zip(draws, draws, strict=True)), COLUMNS)
    for new, old in columns.items():
        if new != old:
            warn(f"`draws` has its own column {old!r}, so the estimators' is called {new!r}.")
    draws.columns = list(columns)
    draws.insert(0, "rep", np.repeat(np.arange(reps), len(names)))
    draws.insert(1, "estimator", list(names) * reps)
    draws["error"] = errors
    table = errors.to_numpy().reshape(reps, -1)
    undrawn = errors.str.startswith("design: ").to_numpy().reshape(reps, -1)[:, 0]
    for name, texts in [(DESIGN, table[undrawn, 0]), *zip(names, table[~undrawn].T, strict=True)]:
        if len(failed := texts[texts != ""]):
            first = failed[0].removeprefix("design: ")
            warn(f"{name} failed in {len(failed)} of {reps} replications; first: {first}")
    return draws, pd.DataFrame(told, columns=["rep", "estimator", "message"])


def renamed(row: Mapping[Any, Any], taken: Collection[str]) -> Row:
    """The row, with ``_result`` added to each name in `taken` until the name is free."""
    out = {}
    for name, value in row.items():
        free = name
        while free in taken or (free != name and free in row):
            free += "_result"
        out[free] = value
    return out


def _take(caught: list[warnings.WarningMessage], who: str) -> list[tuple[str, str]]:
    """Each distinct message, with who gave it."""
    return [(who, text) for text in dict.fromkeys(str(item.message) for item in caught)]


def _is_test(outcome: Any) -> bool:
    return isinstance(outcome, ConfidenceSet) or callable(getattr(outcome, "pvalue", None))


def _verdict(test: Any, sample: Any, truth: float) -> Row:
    """What a confidence set or a test says of the truth."""
    if isinstance(test, ConfidenceSet):
        width = sum(high - low for low, high in test.intervals)
        found = {"set_covers": float(truth in test), "set_width": width, "set_level": test.level}
        return {"estimate": math.nan, **found}
    count = len(sample.endog_names) if isinstance(sample, Model) else 1
    try:
        pvalue = test.pvalue([truth] * count if count > 1 else truth)
    except IVError:
        pvalue = test.pvalue(truth)  # a test of one regressor among several
    return {"estimate": math.nan, "truth_pvalue": float(pvalue)}


def _row(name: str, outcome: Any, parameter: str | None) -> Row:
    if isinstance(outcome, Result):
        names = outcome.raw.names
        if parameter is not None and parameter not in names:
            hint = nearest(parameter, names)  # a sample may lack a category, and so its dummy
            return {MISTAKE: f"parameter={parameter!r} is not among {quoted(names)}.{hint}"}
        j = -1 if parameter is None else names.index(parameter)
        row = {
            "estimate": float(outcome.raw.params[j]),
            "std_error": float(outcome.raw.std_errors[j]),
        }
        return row if outcome.df_resid is None else row | {"reference_df": outcome.df_resid}
    if isinstance(outcome, Mapping) and "estimate" in outcome:
        row = dict(outcome)
        if isinstance(row.get("error", 0), str | None):  # a message, not a number
            row[FAILURE] = row.pop("error")
        return row
    if isinstance(outcome, tuple) and len(outcome) == 2:
        return {"estimate": float(outcome[0]), "std_error": float(outcome[1])}
    if isinstance(outcome, numbers.Real) or getattr(outcome, "size", 0) == 1:
        return {"estimate": float(np.ravel(outcome)[0])}
    if _is_test(outcome):
        raise IVError(
            f"{name!r} returned a test, which needs a design that knows its truth. Wrap yours as "
            "ivkit.designs.Design(draw, truth)."
        )
    raise IVError(
        f"Estimator {name!r} returned a {type(outcome).__name__}. Return a Result, a number, a "
        "pair (estimate, standard error), or a dict with the key 'estimate'."
    )
