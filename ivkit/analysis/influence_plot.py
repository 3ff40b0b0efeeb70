"""Draw the estimates that `influence` found."""

from typing import Any

import numpy as np
import pandas as pd

from ..results.style import styled_axes

NAMED = 3  # units that are labelled
MOST_POINTS = 2000


def draw(estimates: pd.Series, whole: float, parameter: str, unit: str, ax: Any) -> Any:
    """Plot `estimates` in increasing order about that on the `whole` data, and return the axes."""
    values = estimates.dropna().sort_values()
    heights = values.to_numpy()
    shown = np.arange(len(values))
    if len(values) > MOST_POINTS:  # both tails whole, and the middle thinned
        tail = MOST_POINTS // 4
        middle = shown[tail : -tail : len(values) // (2 * tail)]
        shown = np.concatenate([shown[:tail], middle, shown[-tail:]])
    with styled_axes(ax, height=2.8) as ax:
        ax.axhline(whole, color="0.4", linewidth=0.9, label="all the data")
        ax.plot(shown + 1, heights[shown], "o", markersize=3.5, label=f"without one {unit}")
        named: list[float] = []
        for place in np.argsort(-np.abs(heights - whole))[:NAMED]:
            if all(abs(heights[place] - other) > 0.05 * np.ptp(heights) for other in named):
                named.append(heights[place])
                _name_point(ax, place + 1, heights[place], values.index[place], len(values))
        ax.set_xlabel(f"{unit} left out, in order of the estimate", parse_math=False)
        ax.set_ylabel(parameter, parse_math=False)
        ax.margins(y=0.12)
        ax.xaxis.get_major_locator().set_params(integer=True)
        for text in ax.legend(loc="upper left").get_texts():
            text.set_parse_math(False)
    return ax


def unit_text(label: Any) -> str:
    """A unit's label as a reader would write it: a date without its midnight, a tuple's parts."""
    if isinstance(label, tuple):
        return f"({', '.join(map(unit_text, label))})"
    return str(label).removesuffix(" 00:00:00")


def _name_point(ax: Any, x: int, y: float, label: Any, count: int) -> None:
    """Write a label beside a point, on a side that the rising row of points leaves free."""
    left = x > count / 2
    ax.annotate(
        unit_text(label),
        (x, y),
        xytext=(-4, 2) if left else (4, -2),
        textcoords="offset points",
        ha="right" if left else "left",
        va="bottom" if left else "top",
        parse_math=False,
    )
