"""Find the table in a sheet or text file: below its title and header, above its footnotes."""

import re
import unicodedata
from collections.abc import Sequence
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import IVError, warn
from .cells import MISSING

SAMPLE = 200  # rows in which the header is sought
_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,'\s]*(?:[eE][-+]?\d+)?|[-+]?inf|true|false", re.I)
_TOTAL = re.compile(r"(grand )?totals?:?|sum|mean|average|summe|gesamt|somme|moyenne", re.I)

Rows = Sequence[Sequence[str]]


def is_number(cell: str) -> bool:
    """Whether a trimmed cell is a number, in any country's style."""
    return _NUMBER.fullmatch(cell) is not None


def is_remark(row: Sequence[str]) -> bool:
    """Whether a row of irregular length is a comment or a footnote."""
    words = [cell.strip() for cell in row if cell.strip()]
    if not words or words[0] in MISSING:
        return False
    labelled = re.match(r"#|(notes?|sources?):", words[0], re.I)
    return bool(labelled) or (len(row) == 1 and not is_number(words[0]))


def tidy_name(name: Any) -> str:
    """A name without padding, line breaks, invisible marks or decomposed accents."""
    visible = re.sub("[\ufeff\u200b]", "", str(name))
    return " ".join(unicodedata.normalize("NFC", visible).split())


def as_text(grid: pd.DataFrame) -> list[list[str]]:
    """A sheet's cells as trimmed strings."""
    return [["" if pd.isna(cell) else str(cell).strip() for cell in row] for row in grid.to_numpy()]


def names_of_table(rows: Rows) -> list[str]:
    """The column names if `rows` hold a table of numbers, and nothing if they hold notes."""
    if sum(sum(map(is_number, row)) > 1 for row in rows) < 3:
        return []
    candidates = _candidates(rows, _numeric_columns(rows))
    return [name for name in rows[_best(rows, candidates)] if name] if candidates else []


def find_header(rows: Rows, header: int | None) -> tuple[Sequence[str], int]:
    """The names, and the position of the first row after them and any units or labels."""
    numeric = _numeric_columns(rows)
    if header is not None:
        if header > len(rows) or not any(rows[header - 1]):
            raise IVError(f"header={header} points at an empty row. Rows count from 1.")
        at = header - 1
    elif candidates := _candidates(rows, numeric):
        at = _best(rows, candidates)
    else:
        raise IVError(
            "It has no row of column names above the numbers. Add one, or if the names are "
            "numbers, give their row, as in header=1."
        )
    names, start = rows[at], at + 1
    for i in (
        at,
        at + 1,
    ):  # under stacked names, pandas gives those of the index a row of their own
        if 1 < i < len(rows) and any(rows[i - 2]) and (index := [*takewhile(bool, rows[i])]):
            upper, n = rows[i - 1], len(index)
            apart = not any([*upper[:n], *rows[i][n:]]) and len(upper) > n and all(upper[n:])
            if apart and all(map(_is_word, index)):
                names, start = [*index, *upper[n:]], i + 1
    while start < len(rows) and _is_label_row(rows[start], numeric):
        start += 1
        shown = ", ".join(filter(None, rows[start - 1]))[:40]
        hint = "" if header else f" If it holds the names, pass header={start}."
        warn(f"Skipped row {start} ({shown!r}), which has words in place of numbers.{hint}")
    return names, start


def below_header(grid: pd.DataFrame, header: int | None) -> pd.DataFrame:
    """The cells of a sheet's table, named and indexed by their row in the sheet."""
    rows = as_text(grid.head(SAMPLE + (header or 0)))
    if not any(map(any, rows)):
        raise IVError("The sheet is empty. Check that the export finished.")
    names, start = find_header(rows, header)
    table = grid.iloc[start:].set_axis(pd.RangeIndex(start + 1, len(grid) + 1))
    return name_columns(table, names)


def name_columns(table: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """Name the columns, and drop the rows, the comments and the unnamed columns that are blank."""
    filled = np.zeros(table.shape, bool, order="F")
    for j in range(table.shape[1]):
        column = table.iloc[:, j]
        text = column if isinstance(column.dtype, pd.ArrowDtype) else column.map(str)
        filled[:, j] = (text.str.strip() != "").to_numpy(bool) if len(text) else False
    counts = filled.sum(axis=1)
    rows = counts > 0
    for i in np.flatnonzero(counts == 1) if len(names) > 1 else ():
        cell = str(table.iat[i, int(filled[i].argmax())]).strip()
        rows[i] = cell in MISSING or not cell.startswith(("# ", "```"))
    columns = [j for j, name in enumerate(names) if name or filled[:, j].any()]
    table = table.iloc[:, columns].set_axis(
        [tidy_name(names[j]) or f"column{j + 1}" for j in columns], axis=1
    )
    # Footnotes: the last rows, if they hold nothing but words in the first column.
    for i in np.flatnonzero(rows)[::-1] if len(columns) > 2 else ():
        cell = str(table.iat[i, 0]).strip()
        if counts[i] > 1 or not cell or cell in MISSING or is_number(cell):
            break
        rows[i] = False
        warn(f"Skipped row {table.index[i]} ({cell[:40]!r}) as a note below the table.")
    return table if rows.all() else table[rows]


def drop_margins(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop last rows that are labelled as totals or means, if the numbers bear that out."""
    for size in (2, 1):
        if len(frame) < size + 2:
            continue
        body, margin = frame.iloc[:-size], frame.iloc[-size:]
        labels = [[c for c in row if _TOTAL.fullmatch(str(c))] for row in margin.to_numpy(object)]
        if not all(labels) or (body.astype(object) == labels[0][0]).any(axis=None):
            continue
        numbers, first = body.select_dtypes("number").astype(float), margin.iloc[0]
        stated = margin.select_dtypes("number").iloc[0].to_numpy(float)
        what = f"row {first.name} ({labels[0][0]!r})"
        summaries = (numbers.sum(), numbers.mean())
        if not any(np.isclose(stated, s, rtol=1e-3, atol=0).any() for s in summaries):
            warn(f"Read {what} as an observation. If it sums up the others, delete it.")
            break
        warn(f"Skipped the rows from {what} on, which sum up those above.")
        return body.infer_objects()
    return frame


def warn_of_outline(frame: pd.DataFrame) -> None:
    """Point out a first column that names each group only once, as merged cells do in a CSV."""
    if frame.shape[1] < 2 or frame.iloc[:, 1].isna().any():
        return
    first = frame.iloc[:, 0]
    at = np.flatnonzero(first.notna())
    if 1 < len(at) <= len(first) / 2 and at[0] == 0 and first.iloc[at].is_unique:
        sizes = set(np.diff(at, append=len(first)))
        if min(sizes) > 1 and (first.dtype.kind == "O" or (len(sizes) == 1 and len(at) > 2)):
            warn(
                f"Column {first.name!r} is blank below each of its {len(at)} values, which is read "
                "as missing. If those rows belong to the value above, fill it down (ffill)."
            )


def _is_word(cell: str) -> bool:
    return cell not in MISSING and not is_number(cell)


def _numeric_columns(rows: Rows) -> set[int]:
    """The columns that hold mostly numbers, judged by the rows that hold any."""
    votes: dict[int, int] = {}
    for row in rows:
        numbers = [is_number(cell) for cell in row]
        for j, number in enumerate(numbers) if any(numbers) else ():
            votes[j] = votes.get(j, 0) + (1 if number else -(row[j] not in MISSING))
    return {j for j, vote in votes.items() if vote > 0}


def _candidates(rows: Rows, numeric: set[int]) -> list[int]:
    """The rows with words among the numeric columns, down to the first that is plainly data."""
    filled = [sum(map(bool, row)) for row in rows]
    typical = np.median([count for count in filled if count] or [0])
    found = []
    for i, row in enumerate(rows):
        cells = [row[j] for j in numeric if j < len(row)] if numeric else row
        if any(map(_is_word, cells)):
            found.append(i)
        elif filled[i] >= typical and any(map(is_number, cells)):
            break
    spoken = [i for i in found if not rows[i][0].startswith("# ")]
    return spoken if any(filled[i] >= typical for i in spoken) else found


def _best(rows: Rows, candidates: list[int]) -> int:
    """The row with the most distinct words. Of equals, the first in the block nearest the data."""

    width = max(map(len, rows[candidates[-1] :]))

    def score(i: int) -> tuple[bool, int, int]:
        words = {cell for cell in rows[i] if _is_word(cell)}
        return not any(rows[i][width:]), len(words), sum(map(bool, rows[i]))

    top = max(map(score, candidates))
    best, *equals = (i for i in candidates if score(i) == top)
    for i in equals if len(candidates) < 20 else ():
        best = best if any(rows[i - 1]) else i
    return best


def _is_label_row(row: Sequence[str], numeric: set[int]) -> bool:
    cells = [row[j] for j in numeric if j < len(row)]
    return sum(map(_is_word, cells)) > 1 and not any(map(is_number, cells))
