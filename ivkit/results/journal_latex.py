"""Set a journal's table in LaTeX, with booktabs alone, so that it fits the width of the text."""

import textwrap
from collections.abc import Sequence
from typing import NamedTuple

from .cells import Cell, Panel, Row
from .export import latex_cell, latex_text

HEAD_WIDTH = 13  # characters, beyond which a column's name or a word in a cell is wrapped


class Layout(NamedTuple):
    """A `size` of type, with `room` for so many characters across an article's text.

    Rows' names wrap at `label_width`. With `folded`, a bounded interval's ends take a line each.
    """

    size: str
    room: int
    label_width: int
    folded: bool


# The first that fits is used, or else the last.
LAYOUTS = [
    Layout("small", 75, 36, False),
    Layout("footnotesize", 82, 30, False),
    Layout("footnotesize", 82, 26, True),
    Layout("scriptsize", 88, 24, True),
]


def floating(body: str, title: str, label: str | None, notes: str) -> str:
    """A `tabular` as a float, between its caption and its notes."""
    lines = [
        r"\begin{table}[htbp]",
        r"\centering",
        rf"\caption{{{latex_text(title)}}}" + (rf"\label{{{label}}}" if label else ""),
        body,
        rf"\par\medskip\parbox{{\linewidth}}{{\footnotesize {latex_text(notes)}}}",
        "\\end{table}\n",
    ]
    return "\n".join(lines)


def tabular(outcome: str, heads: list[list[str]], panels: Sequence[Panel]) -> str:
    """The panels under the rows of `heads`, and an `outcome` that spans them, if there is one."""
    rows, count = [row for panel in panels for row in panel.printed_rows], len(heads[0])
    fitting = (each for each in LAYOUTS if sum(_widths(heads, rows, each)) <= each.room)
    layout = next(fitting, LAYOUTS[-1])
    widths = _widths(heads, rows, layout)
    lines = [r"\toprule"]
    if outcome:
        spanning = _boxed(outcome, max(sum(widths[1:]), 2 * HEAD_WIDTH), "b", "centering")
        lines.append(rf" & \multicolumn{{{count}}}{{c}}{{{spanning}}} \\")
        lines.append(rf"\cmidrule(l){{2-{count + 1}}}")
    for head in heads:
        names = [_boxed(name, HEAD_WIDTH, "b", "centering") for name in head]
        lines.append(" & ".join(["", *names]) + r" \\")
    for panel in panels:
        lines.append(r"\midrule")
        if panel.title:
            title = _boxed(panel.title, max(sum(widths), 50), "b", "raggedright")
            lines.append(rf"\multicolumn{{{count + 1}}}{{l}}{{\itshape {title}}} \\")
        for row in panel.printed_rows:
            cells = [_label(row, layout), *(_cell(cell, layout) for cell in row.cells)]
            lines.append(" & ".join(cells) + r" \\")
    return "\n".join(
        [
            rf"\smallskip\{layout.size}\setlength{{\tabcolsep}}{{4pt}}",
            # A table that is still too wide stands out into both margins alike.
            rf"\makebox[\linewidth]{{\begin{{tabular}}{{l{'c' * count}}}",
            *lines,
            r"\bottomrule",
            r"\end{tabular}}",
        ]
    )


def _widths(heads: list[list[str]], rows: list[Row], layout: Layout) -> list[int]:
    """About how many characters each column takes, the rows' names first."""
    widths = [2 + max(_width(row.label, layout.label_width) for row in rows)]
    for j in range(len(heads[0])):
        sizes = [_width(head[j], HEAD_WIDTH) for head in heads]
        for cell in (row.cells[j] for row in rows):
            if cell.maths:
                sizes += map(len, cell.text.split(" " if layout.folded else " U "))
            else:
                sizes.append(_width(cell.text, HEAD_WIDTH) + cell.stars)
        widths.append(2 + max(sizes))
    return widths


def _width(text: str, most: int) -> int:
    """The longest line of `text`, once it is wrapped."""
    return max(map(len, _wrapped(text, most)), default=0)


def _wrapped(text: str, most: int) -> list[str]:
    return textwrap.wrap(text, most, break_long_words=False, break_on_hyphens=False)


def _boxed(text: str, most: int, anchor: str, alignment: str) -> str:
    """Text on as many lines as it needs. A character is about half an em wide."""
    if len(_wrapped(text, most)) < 2:
        return latex_text(text)
    box = rf"\parbox[{anchor}]{{{0.54 * _width(text, most):.1f}em}}"
    return rf"{box}{{\{alignment}\strut {latex_text(text)}\strut}}"


def _label(row: Row, layout: Layout) -> str:
    """A row's name. The second line of a coefficient's goes beside its standard error."""
    label = _boxed(row.printed_label, layout.label_width, "t", "raggedright")
    short = len(_wrapped(row.label, layout.label_width)) == 2
    return rf"\smash{{{label}}}" if short and row.statistic == "estimate" else label


def _cell(cell: Cell, layout: Layout) -> str:
    if cell.maths:
        lines = [f"${line}$" for line in cell.maths]
        if layout.folded:
            lines = [line if "infty" in line else line.replace(", ", r",$\\$") for line in lines]
        if len(lines) == 1 and r"\\" not in lines[0]:
            return lines[0]
        return r"\begin{tabular}[t]{@{}c@{}}" + r"\\".join(lines) + r"\end{tabular}"
    if cell.value is None:
        return _boxed(cell.text, HEAD_WIDTH, "t", "centering")
    return latex_cell(cell.text) + (f"$^{{{'*' * cell.stars}}}$" if cell.stars else "")
