"""Read ``"y ~ exog + [endog ~ instruments]"`` into a `Model`, through formulaic."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from ..core.errors import IVError, check_choice, quoted, warn
from ..core.limits import check_cost
from .formula_text import ALIAS, Header, ParsedFormula
from .inputs import align
from .model import ROLES, refuse_missing
from .variables import as_category, as_variable, warn_of_twins

if TYPE_CHECKING:
    from .model import Model

COPIES = 3  # of the expanded columns, alive at once while a model is built
# A column inside C(), or compared with a string, or under a method of text or dates.
_AS_TEXT = rf"(?<=\bC\(){ALIAS}(?=[,)])|{ALIAS}(?=\.(?:str|dt)\.| [=!]= ['\"]|\.isin\(\[['\"])"


def build_model(cls: type[Model], formula: str, data: Any, clusters: Any, missing: str) -> Model:
    """Evaluate the four parts of `formula` on the same complete rows of `data`."""
    check_choice("missing", missing, ("drop", "raise"))
    data = _as_frame(data)
    header = Header(data.columns)
    parsed = ParsedFormula(formula, header, len(data))
    columns = {alias: data.iloc[:, position] for alias, position in parsed.positions.items()}
    direct = [alias for alias in columns if alias in parsed.direct]
    present = {parsed.names[alias]: columns[alias].notna().to_numpy() for alias in direct}
    labels = _cluster_labels(clusters, data, header)
    if labels is not None:
        present["the clusters"] = labels.notna().all(axis=1).to_numpy()
    kept = np.logical_and.reduce([np.ones(len(data), bool), *present.values()])
    if not kept.all():
        empty = [name for name, rows in present.items() if not rows.any()]
        refuse_missing(
            empty or [name for name in present if not present[name].all()], kept, missing
        )

    variables = pd.DataFrame(_variables(parsed, columns), pd.RangeIndex(len(data)), copy=False)
    while True:
        matrices, lost = _evaluate(parsed, variables, kept)
        if not lost.any():
            break
        kept &= ~lost
        refuse_missing(["a transformed column"], kept, missing)
        if not parsed.ordered:
            warn(
                f"A function in the formula is undefined in {lost.sum()} row(s), first in row "
                f"{data.index[lost][0]}, as the log of a negative number is. They are dropped."
            )
    index = data.index[kept]
    y, endog, instruments, exog = (
        _named(matrices[role], parsed, index) if role in matrices else None for role in ROLES
    )
    if labels is not None:
        labels = labels[kept].set_axis(index)
    model = cls(y, endog, instruments, exog, intercept=parsed.intercept, clusters=labels)
    kept[kept] = model._kept
    model._kept, model._labels = kept, data.index
    return model


def _as_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, Mapping):
        data = pd.DataFrame(align(data)[0])
    elif hasattr(data, "to_pandas"):
        data = data.to_pandas()
    if not isinstance(data, pd.DataFrame):
        hint = " Read a file with ivkit.data.read(path)." * isinstance(data, str)
        raise IVError(f"data must be a pandas DataFrame, not {type(data).__name__}.{hint}")
    if not len(data):
        raise IVError("The data have no rows. Check the filter that selected them.")
    return data


def _cluster_labels(clusters: Any, data: pd.DataFrame, header: Header) -> pd.DataFrame | None:
    if clusters is None:
        return None
    if isinstance(clusters, list | tuple) and len(clusters) < min(len(data), 3):
        clusters = data.iloc[:, [header.position(str(name)) for name in clusters]]
    elif isinstance(clusters, str):
        name, clusters = clusters, data.iloc[:, header.position(clusters)]
        warn_of_twins(name, clusters)
    return pd.DataFrame(align({"data": data, "clusters": clusters})[0]["clusters"])


def _variables(parsed: ParsedFormula, columns: dict[str, pd.Series]) -> dict[str, Any]:
    """Type each column by its values and by the use that the formula makes of it."""
    factors = " ".join(parsed.factors)
    uses = Counter(re.findall(ALIAS, factors))
    textual = Counter(re.findall(_AS_TEXT, factors))
    outcome = {factor.expr for term in parsed.parts["y"] for factor in term.factors}
    variables = {}
    for alias, column in columns.items():
        name = parsed.names[alias]
        declared = textual[alias] == uses[alias]
        typed = as_variable(name, column, declared=declared, numeric=alias in outcome)
        warn_of_twins(name, typed)
        variables[alias] = typed.reset_index(drop=True)
    return variables


def _evaluate(
    parsed: ParsedFormula, variables: pd.DataFrame, kept: np.ndarray
) -> tuple[dict[str, tuple[np.ndarray, list[str]]], np.ndarray]:
    """Return each part's values and names, or else the further rows that a function loses."""
    # Lags need their neighbours. Anything else, such as center(x), sees only the rows used.
    rows = np.arange(len(kept)) if parsed.ordered else np.flatnonzero(kept)
    data, live = variables.iloc[rows].reset_index(drop=True), kept[rows]
    for alias in data:
        if data[alias].dtype.kind in "OU" and alias in parsed.factors:
            data[alias] = as_category(data[alias], live)

    def categorical(values: Any, *args: Any, **options: Any) -> Any:
        return TRANSFORMS["C"](as_category(values, live), *args, **options)

    context = {"C": categorical}
    dropped = set(np.flatnonzero(~live).tolist())
    lost, matrices = np.zeros_like(kept), {}
    try:
        with np.errstate(all="ignore"):
            _check_size(parsed, {**TRANSFORMS, **context, **dict(data.items())}, int(live.sum()))
            for role, (terms, skip) in _designs(parsed).items():
                matrix = terms.get_model_matrix(data, context, dropped, output="numpy")
                if len(dropped) > (~live).sum():
                    lost[rows[list(dropped)]] = True
                    return {}, lost & kept
                spec = matrix.model_spec
                first = sum(len(spec.term_indices[term]) for term in list(terms)[:skip])
                matrices[role] = np.asarray(matrix)[:, first:], list(spec.column_names[first:])
    except (IVError, MemoryError):
        raise
    except Exception as error:  # a term is any Python expression, and may raise anything
        reason = parsed.restore(str(error).splitlines()[0] if str(error) else repr(error))
        hint = " Write a power as x**2." if "^" in parsed.formula else " Correct that term."
        raise IVError(f"Cannot evaluate the formula: {reason.rstrip('.')}.{hint}") from error
    return matrices, lost


def _designs(parsed: ParsedFormula) -> dict[str, tuple[SimpleFormula, int]]:
    """Each part's terms, and how many leading ones are only there to set its dummies' coding."""
    designs = {role: (terms, 0) for role, terms in parsed.parts.items()}
    if "endog" in designs:
        exog = list(parsed.parts["exog"])
        endog = [term for term in parsed.parts["endog"] if str(term) != "1"]
        if twice := [parsed.restore(str(term)) for term in endog if term in exog]:
            raise IVError(
                f"{quoted(twice)} appears twice, so the regressors are collinear. List it as "
                "either exogenous or endogenous."
            )
        designs["endog"] = SimpleFormula([*exog, *endog], _ordering="none"), len(exog)
    return designs


def _check_size(parsed: ParsedFormula, names: dict[str, Any], rows: int) -> None:
    """Refuse a formula whose columns would not fit in memory, before building any."""
    widths = {expr: _width(parsed, expr, names) for expr in parsed.factors}
    sizes = [
        (math.prod(float(widths[factor.expr]) for factor in term.factors), str(term))
        for part in parsed.parts.values()
        for term in part
    ]
    total, (most, term) = sum(size for size, _ in sizes), max(sizes, default=(0, ""))
    check_cost(
        f"A formula with {total:,.0f} columns ({most:,.0f} from {parsed.restore(term)}) on "
        f"{rows:,} rows",
        gigabytes=8e-9 * COPIES * rows * total,
    )


def _width(parsed: ParsedFormula, expr: str, names: dict[str, Any]) -> int:
    """The number of columns of one factor."""
    if re.match(r"(poly|bs|cr|cs|cc|hashed)\(", expr):
        return max(map(int, re.findall(r"(?<![\w.])\d+(?=\)$)|(?<=df=)\d+", expr)), default=3)
    try:
        values = names[expr] if expr in names else stateful_eval(expr, names, None, None, None)
    except Exception:  # formulaic meets the same error next, and names the term
        return 1
    values = getattr(values, "__wrapped__", values)
    if not isinstance(values, pd.Series) or values.dtype.kind not in "OU":
        return np.shape(values)[1] if np.ndim(values) == 2 else 1
    if (levels := values.nunique()) == 1:
        raise IVError(
            f"{parsed.restore(expr)} is constant ({values.dropna().tolist()[0]!r}) in the rows "
            "used. Remove it."
        )
    return int(levels)


def _named(
    matrix: tuple[np.ndarray, list[str]], parsed: ParsedFormula, index: pd.Index
) -> pd.DataFrame:
    values, names = matrix
    # An empty cell of a categorical interaction is no variable at all.
    cells = [j for j, name in enumerate(names) if "[" in name and ":" in name]
    filled = np.atleast_1d(values.any(axis=0) if cells else True)
    unwanted = {j for j in cells if not filled[j]}
    wanted = [j for j, name in enumerate(names) if name != "Intercept" and j not in unwanted]
    unbroken = wanted and wanted[-1] - wanted[0] == len(wanted) - 1
    values = values[:, wanted[0] : wanted[-1] + 1] if unbroken else values[:, wanted]
    return pd.DataFrame(values, index, [parsed.restore(names[j]) for j in wanted], copy=False)
