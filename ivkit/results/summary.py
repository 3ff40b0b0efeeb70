"""A titled table with notes, which prints as text and displays as HTML."""

import numbers
import textwrap
from dataclasses import dataclass
from typing import Any

import pandas as pd

from .export import Target, html_table, latex_table, save


def number(value: float) -> str:
    """Four decimals, or four digits in scientific notation where those would mislead."""
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e7 else f"{value:.3e}"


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
        body = self.table.itertuples(name=None)
        return [
            ["", *map(_name, self.table.columns)],
            *([_name(name), *map(_cell, cells)] for name, *cells in body),
        ]


def _name(label: Any) -> str:
    return " ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def _cell(value: Any) -> str:
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
        return "NaN" if value != value else number(float(value))
    return str(value)
