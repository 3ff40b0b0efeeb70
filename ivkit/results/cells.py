"""The parts of a journal's table: cells, rows and panels."""

import math
from typing import Any, NamedTuple


class Cell(NamedTuple):
    """A printed number or word, with what each format needs besides.

    `value` goes into CSV. `stars` follow the text. `maths` is a set's intervals in LaTeX's
    mathematics, and `symbols` the set in Unicode.
    """

    text: str = ""
    value: Any = None
    stars: int = 0
    maths: tuple[str, ...] = ()
    symbols: str = ""


class Row(NamedTuple):
    """A label and a cell for each column. A `statistic` of "pvalue" appears only in CSV."""

    label: str
    cells: list[Cell]
    statistic: str = ""

    @property
    def printed_label(self) -> str:
        return "" if self.statistic == "std_error" else self.label


class Panel(NamedTuple):
    """Rows between two rules, under a title if it is not empty."""

    title: str
    rows: list[Row]

    @property
    def printed_rows(self) -> list[Row]:
        return [row for row in self.rows if row.statistic != "pvalue"]


def decimal_text(value: float, decimals: int) -> str:
    """A number to so many decimals, or in scientific notation where they would be too many."""
    if not math.isfinite(value):
        return "NaN" if math.isnan(value) else str(value)
    if value != 0 and (abs(value) >= 1e9 or (decimals > 7 and abs(value) < 1e-4)):
        power = math.floor(math.log10(abs(value)))
        return f"{value:.{3 if power > 0 else max(decimals + power, 1)}e}"
    return f"{value:z.{decimals}f}"
