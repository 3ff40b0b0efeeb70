"""A titled table with notes, which prints as text and displays as HTML."""

import html
from dataclasses import dataclass

import pandas as pd


def number(value: float) -> str:
    """Four decimals, or four digits in scientific notation where those would mislead."""
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e7 else f"{value:.3e}"


@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """A `title`, a `table` and `notes`."""

    title: str
    table: pd.DataFrame
    notes: list[str]

    def __repr__(self) -> str:
        return "\n".join([self.title, self.table.to_string(float_format=number), *self.notes])

    def _repr_html_(self) -> str:
        notes = "<br>".join(map(html.escape, self.notes))
        table = self.table.to_html(float_format=number, border=0)
        return f"<p><b>{html.escape(self.title)}</b></p>{table}<p><small>{notes}</small></p>"
