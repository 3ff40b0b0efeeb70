"""From ``"y ~ exog + [endog ~ instruments]"`` and a data frame to the arguments of a `Model`."""

from __future__ import annotations

import ast
import contextlib
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.materializers import FactorValues
from formulaic.utils.cast import as_columns

from ..core.errors import IVError, check_choice, warn
from ..core.limits import check_cost
from .calendar import Times
from .columns import Recipe, Source, as_numbers, refuse_missing
from .expressions import STATISTICS, Evaluator, Value
from .labels import fold, warn_of_twins
from .pitfalls import warn_of_endogeneity, warn_of_operators
from .references import Margins
from .table import Table
from .terms import COPIES, Numbers, build, check_size, products
from .text import ALIAS, SHAPE, ParsedFormula, called
from .timeline import REMEDY, Timeline
from .variables import Category, as_category, as_variable

# A column inside C() or groupby(), or compared with a string, or under a method of text or dates.
_AS_TEXT = (
    rf"(?:(?<=\bC\()|(?<=\.groupby\()){ALIAS}(?=[,)])"
    rf"|{ALIAS}(?=\.(?:str|dt|cat)\.| (?:[=!]=|[<>]=?) ['\"]|\.isin\(\[['\"])"
)
ROW_BY_ROW = {"", "I", "log", "log1p", "exp", "sqrt", "abs"}  # the commonest such functions
COPY = int(pd.__version__.partition(".")[0]) < 3  # later, pandas copies when the user writes
Factors = dict[str, Numbers | Category]


def evaluate(
    formula: str,
    data: Any,
    *,
    clusters: Any = None,
    weights: Any = None,
    weight_type: str = "analytic",
    absorb: Any = None,
    time: Any = None,
    unit: Any = None,
    missing: str = "drop",
    unusable: np.ndarray | None = None,
) -> dict[str, Any]:
    """Evaluate all parts of `formula` on the same complete rows, as keywords for `Model`.

    Among them is a `Recipe`, unless each row's columns depend on that row alone. Rows that are
    marked `unusable` count as incomplete.

    `weight_type` is only read here: under frequency weights, ``center(x)`` and the like count a
    row as often as it occurs.
    """
    check_choice("missing", missing, ("drop", "raise"))
    table = whole = Table(data)
    labels = table.index
    groups = {"clusters": table.groups("clusters", clusters)}
    groups["absorb"] = table.groups("absorb", absorb)
    parsed = ParsedFormula(formula, table.header, len(labels), bool(groups["absorb"]))
    groups["absorb"] = _effects(parsed, table) | groups["absorb"]
    options = {"weights": weights, "time": time, "unit": unit}
    series = {key: table.one(key, value) for key, value in options.items() if value is not None}

    weighed = np.ones(len(labels), bool)
    if "weights" in series:
        name = str(series["weights"].name)
        numbers = as_numbers(name, series["weights"])
        series["weights"], weighed = pd.Series(numbers, name=name, copy=False), numbers != 0
        if not weighed.any():
            raise IVError(f"Every weight in {name!r} is zero, so no row is left. Correct them.")
        table = table.rows(weighed)

    def timeline() -> Timeline:
        time, unit = (_rows(series[k], weighed) if k in series else None for k in ("time", "unit"))
        if time is None and not weighed.all():
            warn(f"Rows with zero weight are deleted, and lags now reach past them. {REMEDY}")
        shared = [_rows(column, weighed) for group in groups.values() for column in group.values()]
        return Timeline(table.data, time, unit, shared)

    evaluator = Evaluator(_variables(parsed, table), len(table.index), timeline)
    needed = {f"the {key}": column for key, column in series.items() if key != "weights"}
    for key, group in groups.items():
        what = "the clusters" if key == "clusters" else "the effects"
        for name, column in group.items():
            needed[f"{what} {name}" if len(group) > 1 else what] = column
    absent = {what: _rows(column, weighed).isna().to_numpy() for what, column in needed.items()}
    if unusable is not None:
        absent["the new outcome"] = unusable[weighed]
    repeats = None
    if weight_type == "frequency" and "weights" in series:
        repeats = np.nan_to_num(_rows(series["weights"], weighed).to_numpy(), posinf=1).clip(1)
    factors, complete = _factors(parsed, evaluator, table, absent, repeats, missing)
    kept = weighed.copy()
    kept[weighed] = complete

    def continuous(expr: str) -> bool:
        columns = getattr(factors.get(expr), "columns", {}).values()
        return any((v[:99] ** 2 != v[:99]).any() or (v**2 != v).any() for v in columns)

    with np.errstate(all="ignore"):
        effects = [_rows(column, kept) for column in groups["absorb"].values()]
        found = _blocks(parsed, factors, effects, int(complete.sum()))
        warn_of_operators(parsed, continuous)
        warn_of_endogeneity(parsed, continuous)
    found |= {key: _rows(series[key], kept) if key in series else None for key in options}
    if time is not None:
        found["time"] = Times(_rows(series["time"], weighed).copy(), np.flatnonzero(complete))
    if time is None and evaluator.windows:
        found["unit"] = None  # it has kept the lags within units, and can do no more
    for key, group in groups.items():
        columns = {name: _rows(column, kept) for name, column in group.items()}
        found[key] = pd.DataFrame(columns, copy=False) if group else None
    counts = {"missing values": int((~complete).sum()), "zero weight": int((~weighed).sum())}
    source = Source(labels=labels, kept=kept, dropped={k: n for k, n in counts.items() if n})
    recipe = None
    if _depends_on_other_rows(factors):
        settings = {"weight_type": weight_type, "missing": missing}
        recipe = _recipe(parsed, whole, series, groups, settings)
    return found | {"intercept": parsed.intercept, "source": source, "recipe": recipe}


def _depends_on_other_rows(factors: Factors) -> bool:
    """Whether a factor may change when rows go. A bare number does not, nor does its power."""
    for expr, factor in factors.items():
        calls = {called(node) for node in ast.walk(ast.parse(expr, mode="eval"))}
        if isinstance(factor, Category) or not calls <= ROW_BY_ROW:
            return True
    return False


def _recipe(
    parsed: ParsedFormula,
    table: Table,
    series: dict[str, pd.Series],
    groups: dict[str, dict[str, pd.Series]],
    settings: dict[str, str],
) -> Recipe:
    """The formula with the columns that it and the options name, safe from later changes."""
    data, used = table.data, set(parsed.positions.values())
    effects = fold(parsed.effects)
    wanted = [j for j, name in enumerate(data.columns) if j in used or fold(name) in effects]
    options: dict[str, Any] = dict(settings)
    for key, column in series.items():
        options[key] = column.set_axis(table.index).copy(deep=COPY)
    for key, group in groups.items():
        if group:
            columns = {name: column.reset_index(drop=True) for name, column in group.items()}
            options[key] = pd.DataFrame(columns, copy=COPY).set_axis(table.index)
    absent = np.zeros(len(data), bool)
    return Recipe(parsed.formula, data.iloc[:, wanted].copy(deep=COPY), options, absent)


def _rows(column: pd.Series, kept: np.ndarray) -> pd.Series:
    values = column.array if kept.all() else column.array[kept]
    return pd.Series(values, name=column.name, dtype=column.dtype, copy=False)


def _effects(parsed: ParsedFormula, table: Table) -> dict[str, pd.Series]:
    """The effects after fixest's bar, where R's ivreg has the instruments instead."""
    effects = table.groups("absorb", parsed.effects or None)
    if "endog" in parsed.parts:
        return effects
    for name, column in effects.items():
        regressor = any(parsed.restore(str(term)) == name for term in parsed.parts["exog"])
        if regressor or (column.dtype.kind == "f" and 2 * column.nunique() > len(column)):
            raise IVError(
                f"What follows the bar is absorbed as fixed effects, and {name!r} does not look "
                f"like one. Is it an instrument? {SHAPE}"
            )
    return effects


def _variables(parsed: ParsedFormula, table: Table) -> dict[str, pd.Series]:
    """Type each column by its values and by the use that the formula makes of it."""
    factors = " ".join(parsed.factors)
    uses = Counter(re.findall(ALIAS, factors))
    textual = Counter(re.findall(_AS_TEXT, factors))
    outcome = {factor.expr for term in parsed.parts["y"] for factor in term.factors}
    variables = {}
    for alias, position in parsed.positions.items():
        name, declared = parsed.names[alias], textual[alias] == uses[alias]
        typed = as_variable(name, table.at(position), declared=declared, numeric=alias in outcome)
        warn_of_twins(name, typed)
        variables[alias] = typed.reset_index(drop=True)
    return variables


def _factors(
    parsed: ParsedFormula,
    evaluator: Evaluator,
    table: Table,
    absent: dict[str, np.ndarray],
    repeats: np.ndarray | None,
    missing: str,
) -> tuple[Factors, np.ndarray]:
    """Evaluate every factor on the rows in which all have a value, and say which those are."""
    size, trees, needed = len(table.index), {}, set[str]()
    for expr in parsed.factors:
        _refuse_wide_basis(parsed.restore(expr), size)
        with _reading(parsed, expr):
            trees[expr] = evaluator.prepare(ast.parse(expr, mode="eval").body)
            needed.update(evaluator.needed(trees[expr]))
    holes = {
        parsed.restore(evaluator.windows.get(alias, alias)): column.gaps
        for alias, column in evaluator.columns.items()
        if alias in needed and column.gaps is not None
    } | {what: gaps for what, gaps in absent.items() if gaps.any()}
    kept = ~np.logical_or.reduce([np.zeros(size, bool), *holes.values()])
    while True:
        if holes:
            refuse_missing([name for name in holes if holes[name].all()] or [*holes], kept, missing)
        rows, values, holes = np.flatnonzero(kept), {}, {}
        for expr, tree in trees.items():
            with _reading(parsed, expr):
                value = values[expr] = _value(evaluator, tree, rows, size, repeats)
            if value.gaps is not None:
                lost = holes[parsed.restore(expr)] = np.zeros(size, bool)
                lost[rows[value.gaps]] = True
                if missing == "drop" and not value.gaps.all():
                    _warn_of_undefined(
                        parsed.restore(expr), tree, evaluator, table.index, lost & kept
                    )
                kept = kept & ~lost
        if not holes:
            break
    factors = {}
    for expr, value in values.items():
        with _reading(parsed, expr):
            factors[expr] = _factor(expr, parsed.restore(expr), value.data, len(rows))
        for column in getattr(factors[expr], "columns", {}).values():
            infinite = np.isinf(column)
            if infinite.any():  # times a zero, it would pass for missing
                raise IVError(
                    f"{parsed.restore(expr)!r} is infinite in row {table.index[rows[infinite][0]]}"
                    ", perhaps from log(0) or a division by zero. Correct it, or set it to NaN to "
                    "drop the row."
                )
    return factors, kept


def _value(
    evaluator: Evaluator, tree: ast.AST, rows: np.ndarray, size: int, repeats: np.ndarray | None
) -> Value:
    if repeats is None or STATISTICS.isdisjoint(map(called, ast.walk(tree))):
        return evaluator.value(tree, None if len(rows) == size else rows)
    total = repeats[rows].sum()
    check_cost(f"A statistic of {total:,.0f} repeated rows", gigabytes=64e-9 * total)
    counts = repeats[rows].astype(np.int64)
    value, once = evaluator.value(tree, rows.repeat(counts)), counts.cumsum() - 1
    data, gaps = value.take(once)
    if isinstance(data, Category):
        data = data._replace(codes=data.codes[once])
    elif isinstance(value.data, FactorValues):
        basis = as_columns(value.data)
        if isinstance(basis, dict):
            columns = {name: column[once] for name, column in basis.items()}
            data = FactorValues(columns, value.data.__formulaic_metadata__)
    return Value(data, gaps)


def _warn_of_undefined(
    name: str, tree: ast.AST, evaluator: Evaluator, index: pd.Index, lost: np.ndarray
) -> None:
    """Rows lost for a missing input, or on purpose, need no warning."""
    for node in ast.walk(tree):
        gaps = evaluator.columns.get(getattr(node, "id", ""), Value(None)).gaps
        lost = lost if gaps is None else lost & ~gaps
    if lost.any() and not re.search(r"np\.nan\b|\.(where|mask)\((?<!np\.where\()", name):
        warn(
            f"{name} is undefined in {lost.sum()} row(s), first in row {index[lost][0]}, as the "
            "log of a negative number is. They are dropped."
        )


def _factor(expr: str, name: str, data: Any, rows: int) -> Numbers | Category:
    """Read what an expression gave as a category, or as one or several columns of numbers."""
    about = getattr(data, "__formulaic_metadata__", None)
    spans = bool(about and about.spans_intercept)
    kind = data.dtype.kind if isinstance(data, pd.Series | np.ndarray) and data.ndim == 1 else "f"
    if about and about.kind.value == "categorical":
        data = as_category(data.__wrapped__, spans_intercept=spans)
    elif kind in "OU" or (kind == "b" and expr.startswith("lag(")):  # as formulaic names it
        data = as_category(data if expr.isidentifier() else pd.Categorical(data))
    if isinstance(data, Category):
        if len(data.levels) == 1:
            level = data.levels.tolist()[0]
            raise IVError(f"{name} is constant ({level!r}) in the rows used. Remove it.")
        shapes, factor = [data.codes.shape], data
    else:
        data = as_columns(data)
        fields = {f"[{k}]": v for k, v in data.items()} if isinstance(data, dict) else {"": data}
        columns = {}
        for suffix, column in fields.items():
            column = np.full(rows, column) if np.isscalar(column) else column
            column = pd.Series(getattr(column, "__wrapped__", column), copy=False)
            columns[suffix] = as_numbers(name, column)
        shapes = [column.shape for column in columns.values()]
    if set(shapes) != {(rows,)}:
        raise ValueError("it does not give one value for each row")
    return factor if isinstance(data, Category) else Numbers(columns, spans)


def _blocks(
    parsed: ParsedFormula, factors: Factors, effects: list[pd.Series], rows: int
) -> dict[str, Any]:
    """The four parts. Endogenous dummies are coded beside the controls, and instruments apart."""
    constant = list(Formula("1")) * parsed.constant
    parts = {}
    for role, terms in parsed.parts.items():
        before = {"exog": constant, "endog": [*constant, *parsed.parts["exog"]]}.get(role, [])
        with _reading(parsed, parsed.texts[role]):
            margins = Margins([*parsed.parts["exog"], *terms], factors, effects)
            coded = products(terms, before, factors, parsed.restore, margins)
            parts[role] = [part for part in coded if part.names or not parsed.constant]
    check_size(parts.values(), rows)
    return {
        role: build(parts.get(role, []), rows) for role in ("y", "endog", "instruments", "exog")
    }


def _refuse_wide_basis(name: str, rows: int) -> None:
    if re.match(r"(poly|bs|cr|cs|cc)\(", name):
        sizes = re.findall(r"(?<=, )\d+(?=[,)])|(?<=df=)\d+|(?<=degree=)\d+", name.split("[")[0])
        width = max(map(float, sizes), default=3)
        check_cost(f"{name} on {rows:,} rows", gigabytes=8e-9 * COPIES * rows * width)


@contextlib.contextmanager
def _reading(parsed: ParsedFormula, expr: str) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except (IVError, MemoryError, Warning):
        raise
    except Exception as error:  # a term is any Python expression, and may raise anything
        reason = parsed.restore(str(error).partition("\n")[0] or repr(error)).rstrip(".")
        reason = reason.replace("as_category()", "C()")
        hint = "Write a power as x**2." if "^" in expr else "Correct that term."
        raise IVError(f"Cannot evaluate {parsed.restore(expr)}: {reason}. {hint}") from error
