"""A journal's table once its cells are known: panels, a foot and notes, in four formats."""

import re
import textwrap
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import pandas as pd

from ..core.errors import IVError
from .cells import Cell, Panel
from .export import (
    NO_MATHS,
    Target,
    csv_table,
    html_text,
    markdown_text,
    save,
)
from .journal_latex import floating, tabular
from .summary import printable, wrapped

HEAD_WIDTH = 16  # characters, beyond which plain text wraps a column's name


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
        body = tabular(self._common_outcome, self._heads, self.panels)
        return save(floating(body, self.title, label, " ".join(self.notes)), path)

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
        heads = []
        for head in self._heads:
            names = [textwrap.wrap(printable(n), HEAD_WIDTH, break_long_words=False) for n in head]
            heads += [["", *line] for line in zip_longest(*names, fillvalue="")]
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


_ROW_NAME = "text-align:left;font-weight:normal;white-space:normal;min-width:12em"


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
