"""Read ``"y ~ exog + [endog ~ instruments]"`` into a `Model`, through formulaic."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import FormulaicError

from .errors import IVError, check_choice, nearest, quoted
from .inputs import align, as_numbers
from .model import ROLES, refuse_missing

if TYPE_CHECKING:
    from .model import Model

_SHAPE = "Write it as 'y ~ exog + [endog ~ instruments]'."


def build_model(cls: type[Model], formula: str, data: Any, clusters: Any, missing: str) -> Model:
    """Evaluate the four parts of `formula` on the same complete rows of `data`."""
    check_choice("missing", missing, ("drop", "raise"))
    if not isinstance(data, pd.DataFrame | dict):
        raise IVError(f"data must be a pandas DataFrame, not {type(data).__name__}.")
    data = pd.DataFrame(data)
    parts, intercept = parse(formula)
    names = sorted({str(name) for part in parts.values() for name in part.required_variables})
    if isinstance(clusters, str):
        clusters = _select(data, [clusters])[clusters]
    clusters = align({"data": data, "clusters": clusters})[0].get("clusters")
    labels = None if clusters is None else pd.DataFrame(clusters).reset_index(drop=True)

    used = _select(data, names)
    present = used.notna()
    kept = present.all(axis=1).to_numpy(copy=True)
    if labels is not None:
        kept &= labels.notna().all(axis=1).to_numpy()
    used = pd.DataFrame({name: _typed(name, used[name], kept, formula) for name in names})
    if not kept.all():
        holes = [name for name in names if not present[name].all()]
        refuse_missing(holes or ["clusters"], kept, missing)

    dropped = set(np.flatnonzero(~kept).tolist())
    frames = _evaluate(parts, used.reset_index(drop=True), dropped)
    kept[list(dropped)] = False
    if not kept.all():
        refuse_missing(["a transformed column"], kept, missing)
    if labels is not None:
        labels = labels[kept].reset_index(drop=True)
    y, endog, instruments, exog = map(frames.get, ROLES)
    model = cls(y, endog, instruments, exog, intercept=intercept, clusters=labels)
    kept[kept] = model._kept
    model._kept, model._labels = kept, data.index
    return model


def parse(formula: str) -> tuple[dict[str, Any], bool]:
    """Return the parsed parts by role, and whether there is an intercept."""
    if not isinstance(formula, str):
        raise IVError(f"The formula must be a string, not {type(formula).__name__}. {_SHAPE}")
    outline = _outline(formula)
    found = re.fullmatch(
        r"([^~\[\]]+)~([^~\[\]]*)(?:\[([^~\[\]]+)~([^~\[\]]+)\]([^~\[\]]*))?", outline
    )
    if not found or not all(text.strip() for text in found.group(1, 3, 4) if text is not None):
        raise IVError(f"Cannot read the formula {formula!r}. {_SHAPE}")
    y, before, endog, instruments, after = (formula[slice(*found.span(i))] for i in range(1, 6))
    before, after = before.strip(), after.strip()
    if endog and (before[-1:] not in ("", "+") or after[:1] not in ("", "+", "-")):
        raise IVError(f"The bracket in {formula!r} must be joined to other terms by '+'. {_SHAPE}")
    exog = f"{before.removesuffix('+') if endog else before} {after}".strip() or "1"
    try:
        parts = {"y": Formula(f"0 + {y}"), "exog": Formula(exog, _ordering="none")}
        intercept = any(str(term) == "1" for term in parts["exog"])
        for role, text in (("endog", endog), ("instruments", instruments)) if endog else ():
            parts[role] = Formula(f"{int(intercept)} + {text}", _ordering="none")
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        raise IVError(f"Cannot read the formula {formula!r}: {reason} {_SHAPE}") from error
    return parts, intercept


def _outline(formula: str) -> str:
    """Blank out quoted and parenthesised text, leaving the formula's own '~' and brackets."""
    outline = formula
    for pattern in (r"`[^`]*`|'[^']*'|\"[^\"]*\"", r"\([^()]*\)|\{[^{}]*\}"):
        count = 1
        while count:
            outline, count = re.subn(pattern, lambda found: "_" * len(found[0]), outline)
    return outline


def _select(data: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    for name in names:
        count = int((data.columns == name).sum())
        if count > 1:
            raise IVError(f"The data have {count} columns named {name!r}. Rename all but one.")
        if not count:
            hint = nearest(name, data.columns) or f" The columns are {quoted(data.columns, 20)}."
            raise IVError(f"The data have no column {name!r}.{hint}")
    return data[names]


def _typed(name: str, column: pd.Series, kept: np.ndarray, formula: str) -> pd.Series:
    """Make numbers float64, so that no power overflows, and keep only categories that occur."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.set_categories(column[kept].cat.remove_unused_categories().cat.categories)
    if re.search(rf"\bC\(\s*`?{re.escape(name)}`?\s*[,)]", formula):
        return column
    if column.dtype.kind == "O":
        numbers = pd.to_numeric(column.astype(object), errors="coerce")
        if numbers.notna().sum() < column.notna().sum() / 2:
            return column
    return pd.Series(as_numbers(name, column), index=column.index)


def _evaluate(parts: dict[str, Any], data: pd.DataFrame, dropped: set[int]) -> dict[str, Any]:
    """Materialise all parts; rows in which a transformation gives NaN are added to `dropped`."""
    try:
        with np.errstate(all="ignore"):
            while True:
                before = len(dropped)
                matrices = {
                    role: part.get_model_matrix(data, output="numpy", drop_rows=dropped)
                    for role, part in parts.items()
                }
                if len(dropped) == before:
                    break
    except FormulaicError as error:
        raise IVError(f"Cannot evaluate the formula: {error}") from error
    frames = {}
    for role, matrix in matrices.items():
        names = list(matrix.model_spec.column_names)
        frame = pd.DataFrame(np.asarray(matrix), columns=names, copy=False)
        # An empty cell of a categorical interaction is no variable at all.
        empty = [name for name in names if name.endswith("]") and not frame[name].any()]
        frames[role] = frame.drop(columns=["Intercept", *empty], errors="ignore")
    return frames
