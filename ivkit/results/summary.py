"""A titled table with notes, which prints as text and displays as HTML."""

import math
import numbers
import textwrap
from dataclasses import dataclass
from typing import Any

import pandas as pd

from .export import Target, html_table, latex_table, save

_LOCATIONS = ("estimate", "lower", "upper")


def number(value: float, gap: float = math.inf) -> str:
    """Four decimals, or four digits in scientific notation where those would mislead.

    `gap` is a distance that the reader must be able to see, such as an interval's width. If it is
    under ten units of the last digit, digits are added until three of its own show.

    >>> number(1e6 + 1e-5), number(1e6 + 1e-5, gap=2e-5)
    ('1000000.0000', '1000000.0000100')
    """
    if value == 0 or not math.isfinite(value):
        return f"{value:.4f}"
    power = math.floor(math.log10(abs(value)))
    fixed = 1e-3 <= abs(value) < 1e7
    last = -4 if fixed else power - 3  # the power of ten of the last digit
    if gap > 0 and math.log10(gap) < last + 1:
        last = max(math.floor(math.log10(gap)) - 2, power - 16)
    return f"{value:.{-last}f}" if fixed else f"{value:.{power - last}e}"


def estimate_text(value: float, std_error: float) -> str:
    """An estimate, with digits enough to be read against its standard error."""
    return number(value, 5 * std_error)


def percent(level: float) -> str:
    """A confidence level, which is never rounded to 100%."""
    return f"{100 * level:.12g}%"


def pvalue_text(pvalue: float) -> str:
    """Four decimals, without passing a small p-value off as zero."""
    return "< 0.0001" if pvalue < 1e-4 else f"{pvalue:.4f}"


def printable(text: str) -> str:
    """Spell out control characters, which a terminal would obey."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def wrapped(text: str) -> str:
    """One paragraph, printable and at most 100 characters wide."""
    return textwrap.fill(printable(text), 100, subsequent_indent="  ", break_on_hyphens=False)


@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """A `title`, a `table` and `notes`. The last `footer` rows describe the rows above them."""

    title: str
    table: pd.DataFrame
    notes: list[str]
    footer: int = 0

    def to_latex(self, path: Target = None) -> str:
        """Return a LaTeX table, which needs booktabs, and write it to `path` if given."""
        return save(latex_table(self.title, self._rows(), self.notes, footer=self.footer), path)

    def to_html(self, path: Target = None) -> str:
        """Return an HTML fragment, and write it to `path` if given."""
        return save(html_table(self.title, self._rows(), self.notes), path)

    def __repr__(self) -> str:
        rows = [[printable(cell) for cell in row] for row in self._rows()]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
            for row in rows
        ]
        notes = [wrapped(note) for note in self.notes]
        return "\n".join([printable(self.title), *lines, *notes])

    def _repr_html_(self) -> str:
        return self.to_html()

    def _rows(self) -> list[list[str]]:
        columns = list(map(_name, self.table.columns))
        rows = [["", *columns]]
        for name, *cells in self.table.itertuples(name=None):
            gap = _gap(dict(zip(columns, cells, strict=True)))
            gaps = [gap if column in _LOCATIONS else math.inf for column in columns]
            rows.append([_name(name), *map(_cell, cells, gaps)])
        return rows


def _gap(row: dict[str, Any]) -> float:
    """The distance that the estimate and the ends of an interval in this row must resolve."""
    std_error, lower, upper = (
        row[key] if isinstance(row.get(key), float) else math.nan
        for key in ("std_error", "lower", "upper")
    )
    gaps = (5 * std_error, 1.25 * (float(upper) - float(lower)))  # alike for a 95% interval
    return min((gap for gap in gaps if gap > 0), default=math.inf)


def _name(label: Any) -> str:
    return " ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def _cell(value: Any, gap: float) -> str:
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
        return "NaN" if value != value else number(float(value), gap)
    return str(value)
