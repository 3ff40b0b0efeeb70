"""A journal's table once its cells are known: panels, a foot and notes, in four formats."""

import math
import re
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from ..core.errors import IVError
from .export import (
    NO_MATHS,
    Target,
    csv_table,
    html_text,
    latex_cell,
    latex_text,
    markdown_text,
    save,
)
from .summary import printable, wrapped

# LaTeX's sizes of type, each with the characters that then fit across an article's text.
SIZES = {"small": 72, "footnotesize": 84, "scriptsize": 100}
LABEL_WIDTH, HEAD_WIDTH = 34, 13  # characters, beyond which LaTeX wraps a row's or a column's name


class Cell(NamedTuple):
    """A printed number or word, with what each format needs besides.

    `value` goes into CSV. `stars` follow the text. `maths` is the cell as lines of LaTeX's
    mathematics, and `symbols` as Unicode, if they differ from the text.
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


@dataclass(frozen=True, repr=False, eq=False)
class Table:
    """What `table` returns. It prints as text, and displays as HTML in a notebook.

    Each export returns its text, and writes it to `path` if one is given.

    Attributes
    ----------
    title, columns, outcomes, notes : the caption, each column's name and outcome, and the notes.
    """

    title: str
    columns: list[str]
    outcomes: list[str]
    panels: list[Panel]
    notes: list[str]

    def to_frame(self) -> pd.DataFrame:
        """The cells at full precision, indexed by panel, row and statistic."""
        index, values = [("", "Outcome", "")], [list[Any](self.outcomes)]
        for panel in self.panels:
            for row in panel.rows:
                index.append((panel.title, row.label, row.statistic))
                values.append([c.text if c.value is None else c.value for c in row.cells])
        rows = pd.MultiIndex.from_tuples(index, names=["panel", "row", "statistic"])
        return pd.DataFrame(values, rows, self.columns, dtype=object)

    def to_csv(self, path: Target = None) -> str:
        """`to_frame` as CSV."""
        frame = self.to_frame()
        rows = [[*index, *cells] for index, *cells in frame.itertuples(name=None)]
        return save(csv_table([[*frame.index.names, *self.columns], *rows]), path, spreadsheet=True)

    def to_latex(self, path: Target = None, *, label: str | None = None) -> str:
        """A floating table, which needs only booktabs. `label` is the key for references to it."""
        if label is not None and not (isinstance(label, str) and re.fullmatch(r"[\w:.-]+", label)):
            raise IVError(f"label must be a key such as 'tab:main', not {label!r}.")
        count = len(self.columns)
        size, first_column = self._latex_layout()
        lines = [r"\toprule"]
        if self._common_outcome:
            outcome = _stacked(self._common_outcome, HEAD_WIDTH * count + 4)
            lines += [rf" & \multicolumn{{{count}}}{{c}}{{{outcome}}} \\"]
            lines += [rf"\cmidrule(l){{2-{count + 1}}}"]
        for head in self._heads:
            lines.append(" & ".join(["", *(_stacked(name, HEAD_WIDTH) for name in head)]) + r" \\")
        for panel in self.panels:
            lines.append(r"\midrule")
            if panel.title:
                title = _stacked(panel.title, LABEL_WIDTH + 8 * count, "l")
                lines.append(rf"\multicolumn{{{count + 1}}}{{l}}{{\itshape {title}}} \\")
            for row in panel.printed_rows:
                cells = [latex_text(row.printed_label), *map(_latex, row.cells)]
                lines.append(" & ".join(cells) + r" \\")
        notes = latex_text(" ".join(self.notes))
        document = [
            r"\begin{table}[htbp]",
            r"\centering",
            rf"\caption{{{latex_text(self.title)}}}" + (rf"\label{{{label}}}" if label else ""),
            rf"\smallskip\{size}\setlength{{\tabcolsep}}{{4pt}}",
            # A table that is wider than the text stands out into both margins alike.
            rf"\leavevmode\hbox to\linewidth{{\hss\begin{{tabular}}{{{first_column}{'c' * count}}}",
            *lines,
            r"\bottomrule",
            r"\end{tabular}\hss}",
            rf"\par\medskip\parbox{{\linewidth}}{{\footnotesize {notes}}}",
            "\\end{table}\n",
        ]
        return save("\n".join(document), path)

    def to_html(self, path: Target = None) -> str:
        """An HTML fragment, which carries its own styles."""
        count, rule = len(self.columns), "border-top:1px solid"
        head = []
        if self._common_outcome:
            outcome = _tag("th", html_text(self._common_outcome), "white-space:normal", count)
            head.append(f"<tr>{_tag('td', '')}{outcome}</tr>")
        for names in self._heads:
            cells = "".join(_tag("th", html_text(name), "white-space:normal") for name in names)
            head.append(f"<tr>{_tag('td', '')}{cells}</tr>")
        bodies = []
        for panel in self.panels:
            rows = []
            if panel.title:
                title = f"<i>{html_text(panel.title)}</i>"
                rows.append(f"<tr>{_tag('th', title, _ROW_NAME, count + 1)}</tr>")
            for row in panel.printed_rows:
                cells = "".join(_tag("td", _html(cell)) for cell in row.cells)
                rows.append(
                    f"<tr>{_tag('th', html_text(row.printed_label), _ROW_NAME)}{cells}</tr>"
                )
            bodies.append("\n".join([f'<tbody style="{rule}">', *rows, "</tbody>"]))
        frame = "border-collapse:collapse;border-top:2px solid;border-bottom:2px solid"
        lines = [
            f'<div class="{NO_MATHS}">',
            f"<p><b>{html_text(self.title)}</b></p>",
            f'<div class="scroll" style="overflow-x:auto"><table style="{frame}">',
            *["<thead>", *head, "</thead>", *bodies, "</table></div>"],
            f'<p style="max-width:48em"><small>{html_text(" ".join(self.notes))}</small></p>',
            "</div>\n",
        ]
        return save("\n".join(lines), path)

    def to_markdown(self, path: Target = None) -> str:
        """A pipe table, as GitHub, Quarto and pandoc read it."""
        rows = [["", *map(markdown_text, self.columns)]]
        if any(self.outcomes):
            rows.append(["Outcome", *map(markdown_text, self.outcomes)])
        for panel in self.panels:
            if panel.title:
                rows.append([f"*{markdown_text(panel.title)}*", *[""] * len(self.columns)])
            for row in panel.printed_rows:
                texts = [row.printed_label, *(_plain(cell, symbols=True) for cell in row.cells)]
                rows.append(list(map(markdown_text, texts)))
        widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
        rows.insert(1, [":" + "-" * (widths[0] - 1), *(f":{'-' * (w - 2)}:" for w in widths[1:])])
        lines = [f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows]
        parts = [f"**{markdown_text(self.title)}**", "\n".join(lines)]
        return save("\n\n".join([*parts, markdown_text(" ".join(self.notes))]) + "\n", path)

    def __repr__(self) -> str:
        heads = [["", *map(printable, head)] for head in self._heads]
        bodies = [
            [[printable(row.printed_label), *map(_plain, row.cells)] for row in panel.printed_rows]
            for panel in self.panels
        ]
        rows = [*heads, *(row for body in bodies for row in body)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        rule = "-" * (sum(widths) + 2 * len(self.columns))

        def line(row: list[str]) -> str:
            cells = map(str.center, row[1:], widths[1:])
            return "  ".join([row[0].ljust(widths[0]), *cells]).rstrip()

        lines = [printable(self.title), rule]
        if self._common_outcome:
            lines.append(f"Outcome: {printable(self._common_outcome)}")
        lines += map(line, heads)
        for panel, body in zip(self.panels, bodies, strict=True):
            lines += filter(None, [rule, printable(panel.title)])
            lines += map(line, body)
        return "\n".join([*lines, rule, wrapped(" ".join(self.notes))])

    def _repr_html_(self) -> str:
        return self.to_html()

    @property
    def _common_outcome(self) -> str:
        return self.outcomes[0] if len(set(self.outcomes)) == 1 else ""

    @property
    def _heads(self) -> list[list[str]]:
        """The rows of the head that have a cell for each column."""
        return [self.outcomes, self.columns] if len(set(self.outcomes)) > 1 else [self.columns]

    def _latex_layout(self) -> tuple[str, str]:
        """The largest type in which the table fits the text, and the first column's format."""
        rows = [row for panel in self.panels for row in panel.printed_rows]
        labels = max(len(row.label) for row in rows)
        needed = min(labels, LABEL_WIDTH)
        for j in range(len(self.columns)):
            heads = (line for head in self._heads for line in _wrap(head[j], HEAD_WIDTH))
            cells = (piece for row in rows for piece in _pieces(row.cells[j]))
            needed += 2 + max(map(len, [*heads, *cells]))
        size = next((name for name, room in SIZES.items() if needed <= room), "scriptsize")
        return size, "l" if labels <= LABEL_WIDTH else f"p{{{LABEL_WIDTH / 2:g}em}}"


def decimal_text(value: float, decimals: int) -> str:
    """A number to so many decimals, or in scientific notation where they would be too many."""
    if not math.isfinite(value):
        return "NaN" if math.isnan(value) else str(value)
    if value != 0 and (abs(value) >= 1e9 or (decimals > 7 and abs(value) < 1e-4)):
        power = math.floor(math.log10(abs(value)))
        return f"{value:.{3 if power > 0 else max(decimals + power, 1)}e}"
    return f"{value:z.{decimals}f}"


_ROW_NAME = "text-align:left;font-weight:normal;white-space:normal"


def _tag(name: str, markup: str, style: str = "", span: int = 1) -> str:
    spanning = f' colspan="{span}"' if span > 1 else ""
    shared = "padding:0.1em 0.7em;border:0;text-align:center;white-space:nowrap"
    return f'<{name}{spanning} style="{shared};{style}">{markup}</{name}>'


def _plain(cell: Cell, symbols: bool = False) -> str:
    text = cell.symbols if symbols and cell.symbols else cell.text
    return printable(text) + "*" * cell.stars


def _html(cell: Cell) -> str:
    stars = f"<sup>{'*' * cell.stars}</sup>" if cell.stars else ""
    return html_text(cell.symbols or cell.text) + stars


def _latex(cell: Cell) -> str:
    if cell.maths:
        return _lines([f"${line}$" for line in cell.maths], "c", "t")
    if cell.value is None:
        return _lines(list(map(latex_text, _wrap(cell.text, HEAD_WIDTH))), "c", "t")
    return latex_cell(cell.text) + (f"$^{{{'*' * cell.stars}}}$" if cell.stars else "")


def _pieces(cell: Cell) -> Iterator[str]:
    """The lines that a cell takes in LaTeX, as plain text."""
    if cell.maths:
        yield from cell.text.split(" U ")
    else:
        yield from _wrap(_plain(cell), HEAD_WIDTH)


def _wrap(text: str, width: int) -> list[str]:
    return textwrap.wrap(text, width, break_long_words=False) or [""]


def _stacked(text: str, width: int, alignment: str = "c") -> str:
    """Text for a head, on as many lines as it needs."""
    return _lines(list(map(latex_text, _wrap(text, width))), alignment, "b")


def _lines(lines: Sequence[str], alignment: str, anchor: str) -> str:
    if len(lines) == 1:
        return lines[0]
    body = r"\\".join(lines)
    return rf"\begin{{tabular}}[{anchor}]{{@{{}}{alignment}@{{}}}}{body}\end{{tabular}}"
