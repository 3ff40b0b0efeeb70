"""Write tables as LaTeX, HTML and CSV, so that names from a user's file stay text in each."""

import csv
import html
import io
import math
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from ..core.errors import IVError

Target = str | os.PathLike[str] | None
Rows = Sequence[Sequence[str]]

_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon varphi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
)
_SIGNS = "leq geq neq approx infty cup emptyset in rightarrow Delta"
_SYMBOLS = {"−": "-"} | {
    character: f"\\{command}"
    for characters, commands in (
        ("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ", _GREEK),
        ("≤≥≠≈∞∪∅∈→∆", _SIGNS),
    )
    for character, command in zip(characters, commands.split(), strict=True)
}
_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    # After the \\ that ends a row, a bare [ or * would be read as its argument.
    | {character: f"{{{character}}}" for character in "[]*"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "`": r"\textasciigrave{}"}
    # pdflatex stops at these, which labels often hold.
    | {character: f"\\ensuremath{{{command}}}" for character, command in _SYMBOLS.items()}
)
NO_MATHS = "tex2jax_ignore mathjax_ignore"
_NUMBER = re.compile(r"(\(?-?\d+(?:\.\d+)?)(?:e([+-]\d+))?(\)?)")


def latex_table(title: str, rows: Rows, notes: Sequence[str], *, footer: int = 0) -> str:
    """A booktabs table. The first row and column are names; the last `footer` rows stand apart."""
    lines = [" & ".join(map(latex_text, rows[0])) + r" \\", r"\midrule"]
    lines += [" & ".join([latex_text(r[0]), *map(latex_cell, r[1:])]) + r" \\" for r in rows[1:]]
    if footer:
        lines.insert(-footer, r"\midrule")
    return "\n".join(
        [
            r"\begin{table}[htbp]",
            r"\centering",
            rf"\caption{{{latex_text(title)}}}",
            rf"\begin{{tabular}}{{l{'r' * (len(rows[0]) - 1)}}}",
            *[r"\toprule", *lines, r"\bottomrule", r"\end{tabular}"],
            rf"\par\smallskip{{\footnotesize {latex_text(' '.join(notes))}\par}}",
            "\\end{table}\n",
        ]
    )


def html_table(title: str, rows: Rows, notes: Sequence[str]) -> str:
    """An HTML fragment. Its classes keep MathJax from reading a name's dollar signs as maths."""
    head = "".join(f"<th>{html_text(cell)}</th>" for cell in rows[0])
    body = "".join(
        f'<tr><th style="text-align:left">{html_text(row[0])}</th>'
        + "".join(f"<td>{html_text(cell)}</td>" for cell in row[1:])
        + "</tr>\n"
        for row in rows[1:]
    )
    small = f"<p><small>{'<br>'.join(map(html_text, notes))}</small></p>\n"
    return (
        f'<div class="{NO_MATHS}">\n<p><b>{html_text(title)}</b></p>\n'
        '<div class="scroll">\n'
        '<table class="dataframe" style="text-align:right;white-space:nowrap">\n'
        f"<thead><tr>{head}</tr></thead>\n<tbody>\n{body}</tbody>\n</table></div>\n"
        f"{small * bool(notes)}</div>\n"
    )


def csv_table(rows: Iterable[Sequence[Any]]) -> str:
    """CSV with numbers at full precision, and a blank for NaN.

    Text that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    out = io.StringIO()
    writer = csv.writer(out, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerows(map(csv_cell, row) for row in rows)
    return out.getvalue()


def latex_text(text: str) -> str:
    """Escape `text`, so that LaTeX prints it as it is."""
    return re.sub(r"-(?=-)", "-{}", " ".join(text.split()).translate(_LATEX))


def html_text(text: str) -> str:
    """Escape `text` for HTML. Anything beyond ASCII becomes an entity, which needs no charset."""
    return html.escape(text).encode("ascii", "xmlcharrefreplace").decode()


def markdown_text(text: str) -> str:
    """Escape `text` for a cell or a paragraph of Markdown, so that it makes no markup or link."""
    text = html.escape(" ".join(text.split()), quote=False)
    return re.sub(
        r"[\\`*|$~^@{}]|(?<![^\W_])_|_(?![^\W_])|(?<=\])[(\[:]|^[#+-](?!\d)", r"\\\g<0>", text
    )


def html_paragraph(markup: str) -> str:
    """A paragraph in which MathJax leaves a name's dollar signs alone."""
    return f'<p class="{NO_MATHS}">{markup}</p>'


def json_number(value: float | None) -> float | None:
    """A plain float, or None for what strict JSON cannot hold."""
    return float(value) if value is not None and math.isfinite(value) else None


def save(text: str, path: Target, *, spreadsheet: bool = False) -> str:
    """Return `text`, after writing it to `path` if there is one."""
    if path is None:
        return text
    if not isinstance(path, str | os.PathLike):
        raise IVError(f"path must be a file name, not {type(path).__name__}.")
    # Excel reads UTF-8 only behind a byte-order mark.
    encoding = "utf-8-sig" if spreadsheet and not text.isascii() else "utf-8"
    try:
        Path(path).expanduser().write_text(text, encoding=encoding, newline="")
    except PermissionError as error:  # on Windows, also while Excel shows the file
        raise IVError(
            f"Cannot write {path}: {error.strerror}. If another program has it open, close it. "
            "Otherwise choose another path."
        ) from error
    except OSError as error:
        raise IVError(f"Cannot write {path}: {error.strerror}. Choose another path.") from error
    return text


def latex_cell(cell: str) -> str:
    """A printed number as mathematics, and anything else as text."""
    if not (found := _NUMBER.fullmatch(cell)):
        return latex_text(cell)
    power = rf"\times10^{{{int(found[2])}}}" if found[2] else ""
    return f"${found[1]}{power}{found[3]}$"


def csv_cell(cell: Any) -> Any:
    """The cell, with an apostrophe before text that a spreadsheet would run; blank for NaN."""
    if isinstance(cell, str):
        return f"'{cell}" if re.match(r"[\t\r\n]|\s*[=+\-@＝＋－＠]", cell) else cell
    return "" if cell != cell else cell
