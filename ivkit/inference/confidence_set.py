"""A confidence set for one coefficient: an interval, a union, the whole line or empty."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import IVError, check_number
from ..results.export import Target, html_paragraph, html_text, json_number, latex_cell, save
from ..results.style import styled_axes
from ..results.summary import number, percent, printable

MEANINGS = {
    "empty": "Every value is rejected, which is evidence against the instruments or the model.",
    "whole line": "No value is rejected: the instruments say too little about this coefficient.",
    "unbounded": "The set is unbounded: the instruments are too weak to rule out extreme values.",
}


@dataclass(frozen=True, repr=False)
class ConfidenceSet:
    """The values of the coefficient of `parameter` that the test `method` does not reject.

    `intervals` lists disjoint (low, high) pairs in increasing order. Finite ends belong to the set,
    and ends may be infinite. ``value in confidence_set`` tests membership.

    >>> rays = ConfidenceSet([(-math.inf, -1.0), (2.0, math.inf)], 0.95, "educ", "Anderson-Rubin")
    >>> rays.to_text(), rays.kind, 0 in rays
    ('(-inf, -1.0000] U [2.0000, inf)', 'union', False)
    >>> rays.to_dict()["intervals"]
    [[None, -1.0], [2.0, None]]
    """

    intervals: list[tuple[float, float]]
    level: float
    parameter: str
    method: str

    @property
    def kind(self) -> str:
        """One of "interval", "union", "whole line" and "empty"."""
        if self.intervals == [(-math.inf, math.inf)]:
            return "whole line"
        return {0: "empty", 1: "interval"}.get(len(self.intervals), "union")

    @property
    def bounded(self) -> bool:
        """Whether no end is infinite."""
        return all(math.isfinite(end) for interval in self.intervals for end in interval)

    def __contains__(self, value: float) -> bool:
        return any(low <= value <= high for low, high in self.intervals)

    def to_text(self) -> str:
        """The set alone, in ASCII."""
        return self._written(str, "-inf", "inf", " U ") or "empty"

    def to_latex(self, path: Target = None) -> str:
        """The set alone, as inline mathematics. Also written to `path`, if given."""
        body = self._written(_latex_number, r"-\infty", r"\infty", r" \cup ") or r"\emptyset"
        return save(f"${body}$", path)

    def to_html(self, path: Target = None) -> str:
        """A paragraph with the set and what it means. Also written to `path`, if given."""
        body = self._written(str, "&minus;&infin;", "&infin;", " &cup; ") or "&empty; (empty)"
        meaning = f"<br><small>{self._meaning}</small>" if self._meaning else ""
        return save(html_paragraph(f"{html_text(self.title)}: <b>{body}</b>{meaning}"), path)

    def to_frame(self) -> pd.DataFrame:
        """One row per interval, in columns ``lower`` and ``upper``; no rows if it is empty."""
        return pd.DataFrame(self.intervals, columns=["lower", "upper"], dtype=float)

    def to_csv(self, path: Target = None) -> str:
        """`to_frame` as CSV, infinite ends as -inf and inf. Also written to `path`, if given."""
        return save(self.to_frame().to_csv(index=False, lineterminator="\n"), path)

    def to_dict(self) -> dict[str, Any]:
        """For strict JSON. An infinite end is None: minus infinity if low, plus if high."""
        return {
            "parameter": self.parameter,
            "method": self.method,
            "level": self.level,
            "kind": self.kind,
            "bounded": self.bounded,
            "intervals": [[json_number(end) for end in interval] for interval in self.intervals],
            "text": self.to_text(),
        }

    def plot(
        self,
        ax: Any = None,
        *,
        y: float = 0.0,
        limits: tuple[float, float] | None = None,
        color: Any = "C0",
    ) -> Any:
        """Draw the set along the line at height `y`, and return the axes.

        A bar marks a finite end, and an arrow a set that runs on past `limits`. To stack several
        sets, give them the same `ax` and `limits`, and each its own `y`.
        """
        left, right = self.limits() if limits is None else check_limits(limits)
        with styled_axes(ax, height=1.3) as axes:
            visible = [(low, high) for low, high in self.intervals if low < right and high > left]
            for low, high in visible:
                start, stop = max(low, left), min(high, right)
                axes.plot([start, stop], [y, y], color=color, lw=2.5, solid_capstyle="butt")
                for at, end, arrow in ((start, low, "<"), (stop, high, ">")):
                    marker = "|" if at == end else arrow
                    axes.plot(at, y, marker=marker, ms=9, mew=1.5, color=color, clip_on=False)
            if not visible:
                words = self.to_text() if self.intervals else "empty set"
                axes.text((left + right) / 2, y, words, color=color, ha="center", va="center")
            axes.set_xlim(left, right)
            if ax is None:
                axes.set(yticks=[], ylim=(y - 1, y + 1))
                axes.spines["left"].set_visible(False)
                axes.set_title(self.title, parse_math=False)
        return axes

    def __repr__(self) -> str:
        return "\n".join(filter(None, [f"{self.title}: {self.to_text()}", self._meaning]))

    def _repr_html_(self) -> str:
        return self.to_html()

    @property
    def title(self) -> str:
        return f"{percent(self.level)} {self.method} confidence set for {printable(self.parameter)}"

    @property
    def _meaning(self) -> str:
        return MEANINGS.get(self.kind, "" if self.bounded else MEANINGS["unbounded"])

    def limits(self, centre: float = 0.0, unit: float = 1.0) -> tuple[float, float]:
        """A range that shows every finite end; `centre` and `unit` serve where there is none."""
        ends = [end for interval in self.intervals for end in interval if math.isfinite(end)]
        low, high = min(ends, default=centre), max(ends, default=centre)
        margin = (high - low) / 2 or unit
        return low - margin, high + margin

    def _written(self, markup: Callable[[str], str], minus: str, plus: str, union: str) -> str:
        ends = [end for interval in self.intervals for end in interval if math.isfinite(end)]

        def digits(end: float) -> str:
            gap = min((abs(end - other) for other in ends if other != end), default=math.inf)
            return markup(number(end, gap))

        return union.join(
            (f"({minus}, " if math.isinf(low) else f"[{digits(low)}, ")
            + (f"{plus})" if math.isinf(high) else f"{digits(high)}]")
            for low, high in self.intervals
        )


def check_limits(limits: Any) -> tuple[float, float]:
    """Return the two ends of a plot's horizontal axis."""
    ends = [check_number("limits", end) for end in np.ravel(np.array(limits, dtype=object))]
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise IVError(f"limits must be a pair (low, high) with low below high, not {limits!r}.")
    return ends[0], ends[1]


def _latex_number(text: str) -> str:
    return latex_cell(text).strip("$")
