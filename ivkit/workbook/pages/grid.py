"""Draw a sweep's results against its grid: a panel to a statistic, a line to an estimator."""

import base64
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .. import display

MOST_FIGURES, MOST_PANELS, MOST_LINES = 4, 9, 16
LINE_NAMES = ("estimator", "method", "test")
MARKERS = "os^D"


def figures(results: pd.DataFrame, grid: Sequence[str]) -> list[dict[str, str]]:
    """Each figure's ``image``, a PNG file in base64, and its ``caption``.

    The horizontal axis is the first parameter of the grid that varies, a numeric one if possible.
    Whatever else tells rows apart gets a figure of its own.
    """
    results = results.map(_scalar)
    varying = [name for name in grid if results[name].nunique() > 1]
    if not varying:
        return []
    numeric = [name for name in varying if _is_numeric(results[name])]
    across = (numeric or varying)[0]
    long, labels = _long(_without_echoes(results, grid), grid)
    labels = _telling_apart(long, labels, across, varying)
    line = next((name for name in LINE_NAMES if name in labels), labels[-1] if labels else None)
    others = [name for name in labels if name != line]
    designs = list(long.groupby(others, sort=False, dropna=False)) if others else [((), long)]
    drawn = []
    for values, rows in designs[:MOST_FIGURES]:
        if not rows.empty:
            design = ", ".join(f"{n} = {v}" for n, v in zip(others, values, strict=True))
            drawn.append(_draw(rows, across, line, design))
    if len(designs) > MOST_FIGURES:
        drawn[-1]["caption"] += f" {len(designs) - MOST_FIGURES} more designs are in results.csv."
    return drawn


def _scalar(value: Any) -> Any:
    """A list of one is its item, and any other collection is its text."""
    if isinstance(value, list | tuple) and len(value) == 1:
        value = value[0]
    return str(value) if isinstance(value, list | tuple | dict | set) else value


def _without_echoes(results: pd.DataFrame, grid: Sequence[str]) -> pd.DataFrame:
    """The table, less the columns in which a notebook only repeats a parameter that varies."""
    points = [results[name].tolist() for name in grid if results[name].nunique() > 1]
    own = [name for name in results if name not in [*grid, "statistic", "value", "claim"]]
    return results.drop(columns=[name for name in own if results[name].tolist() in points])


def _telling_apart(
    long: pd.DataFrame, labels: list[str], across: str, varying: Sequence[str]
) -> list[str]:
    """The `labels` that are needed to tell rows apart. Another, such as a verdict, is a result."""

    def distinct(names: list[str]) -> int:
        return len(long[[across, "_statistic", *names]].drop_duplicates())

    kept = [name for name in labels if name != across]
    rows = distinct(kept)
    # The last columns go first, and the estimator and the grid's own columns last.
    for name in sorted(reversed(kept), key=lambda name: name in [*LINE_NAMES, *varying]):
        rest = [other for other in kept if other != name]
        if distinct(rest) == rows:
            kept = rest
    return kept


def _is_numeric(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)


def _long(results: pd.DataFrame, grid: Sequence[str]) -> tuple[pd.DataFrame, list[str]]:
    """A row for each number, as _statistic, _value and _error; and the columns that label them."""
    columns = list(results.columns)
    for statistic, value in (("statistic", "value"), ("statistic", "ours"), ("claim", "measured")):
        if statistic in columns and value in columns:
            labels = columns[: columns.index(statistic)]
            numbers = results[value].astype(str).str.replace(r" \(.*\)$", "", regex=True)
            long = results[labels].assign(
                _statistic=results[statistic],
                _value=pd.to_numeric(numbers, errors="coerce"),
                _error=results.get("mc_se", math.nan),
            )
            break
    else:
        long, labels = _from_wide(results, grid)
    return long[np.isfinite(long["_value"].astype(float))], labels


def _from_wide(results: pd.DataFrame, grid: Sequence[str]) -> tuple[pd.DataFrame, list[str]]:
    """The same for a table with a column for each statistic, and maybe its error in NAME_se."""
    own = [name for name in results if name not in grid]
    measured = [name for name in own if pd.api.types.is_float_dtype(results[name])]
    measured = measured or [name for name in own if _is_numeric(results[name])][-1:]
    labels = [name for name in results if name not in measured]
    errors = {f"{name}_se" for name in measured}
    parts = [
        results[labels].assign(
            _statistic=name, _value=results[name], _error=results.get(f"{name}_se", math.nan)
        )
        for name in measured
        if name not in errors
    ]
    nothing = pd.DataFrame(columns=[*labels, "_statistic", "_value", "_error"])
    return (pd.concat(parts, ignore_index=True) if parts else nothing), labels


def _draw(rows: pd.DataFrame, across: str, line: str | None, design: str) -> dict[str, str]:
    """One figure and its caption."""
    statistics = list(rows["_statistic"].unique())
    lines = rows[line].astype(str) if line else pd.Series("", rows.index)
    names, shown = list(lines.unique()), statistics[:MOST_PANELS]
    wide = 2 if len(shown) == 4 else min(len(shown), 3)
    tall = math.ceil(len(shown) / wide)
    fig, axes = display.figure(tall, wide, height=3.2 if tall == 1 else 2.5, squeeze=False)
    for ax in axes.flat[len(shown) :]:
        ax.set_visible(False)
    numeric, handles = _is_numeric(rows[across]), {}
    places = {value: place for place, value in enumerate(rows[across].unique())}
    for ax, statistic in zip(axes.flat, shown, strict=False):
        for k, name in enumerate(names[:MOST_LINES]):
            some = rows[(rows["_statistic"] == statistic) & (lines == name)]
            some = some.sort_values(across) if numeric else some
            if some.empty:
                continue
            aside = 0.6 * ((k + 0.5) / len(names[:MOST_LINES]) - 0.5)  # so that none hides another
            handles[_text(name)] = ax.errorbar(
                some[across] if numeric else some[across].map(places) + aside,
                some["_value"].astype(float),
                2 * pd.to_numeric(some["_error"], errors="coerce").abs(),
                color=f"C{k % 7}",
                marker=MARKERS[k // 7],
                markersize=4,
                linestyle="-" if numeric and some[across].is_unique else "none",
                elinewidth=0.7,
            )
        ax.set(title=_text(statistic)[:40], xlabel=_text(across))
        if not numeric:
            ax.set_xticks(
                range(len(places)), [_text(value) for value in places], rotation=30, ha="right"
            )
    if line:
        title = None if line in LINE_NAMES else _text(line)
        fig.legend(
            handles.values(), handles.keys(), title=title, loc="outside lower center", ncols=4
        )
    caption = f"The results against {across}" + (f", at {design}." if design else ".")
    if rows["_error"].notna().any():
        caption += " Bars are two Monte Carlo errors."
    if len(statistics) > MOST_PANELS or len(names) > MOST_LINES:
        caption += " Not all statistics and lines fit: the rest are in results.csv."
    return {"image": base64.b64encode(display.png(fig)).decode(), "caption": caption}


def _text(label: object) -> str:
    """A label that matplotlib will not take for mathematics."""
    return str(label).replace("$", r"\$")
