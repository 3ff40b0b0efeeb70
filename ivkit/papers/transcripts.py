"""Read a paper's published.csv and inventory.csv, and name the row of anything that is wrong."""

import csv
import io
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from pathlib import Path

import pandas as pd

from ..core.errors import IVError, nearest, quoted

KEYS = ["table", "design", "estimator", "statistic"]
STATUSES = ("compare", "constant", "noise", "unreadable", "no_data")


def read_published(path: Path | None) -> pd.DataFrame:
    """The printed numbers in a file, indexed by `KEYS`. Without a file there are none."""
    rows = []
    for place, row in _rows(path, KEYS, ["value", "rounding"], ["status", "note"]):
        row["status"] = row["status"] or "compare"
        if row["status"] not in STATUSES:
            raise IVError(f"{place}: the status {row['status']!r} is none of {quoted(STATUSES)}.")
        numbers = {name: _number(row, name, place) for name in ("value", "rounding")}
        if numbers["rounding"] < 0:
            raise IVError(f"{place}: rounding is half the last printed digit, so is not negative.")
        rows.append(row | numbers | {"printed": row["value"]})
    columns = [*KEYS, "value", "rounding", "status", "note", "printed"]
    frame = pd.DataFrame(rows, columns=columns).astype({"value": float, "rounding": float})
    return frame.set_index(KEYS)


def read_inventory(path: Path | None) -> pd.DataFrame:
    """The numbered results in a file, indexed by name. Without a file there are none."""
    rows = [row for _, row in _rows(path, ["result"], ["statement"], ["reason"])]
    return pd.DataFrame(rows, columns=["result", "statement", "reason"]).set_index("result")


def _rows(
    path: Path | None, keys: Sequence[str], required: Sequence[str], optional: Sequence[str]
) -> Iterator[tuple[str, dict[str, str]]]:
    """Each row, after the words that place it. Rows count as a spreadsheet's do."""
    if path is None or not path.is_file():
        return
    name, columns = f"{path.parent.name}/{path.name}", [*keys, *required, *optional]
    header, *lines = _lines(path, name) or [[]]
    if missing := [column for column in [*keys, *required] if column not in header]:
        raise IVError(
            f"{name}, row 1: there is no column {quoted(missing)}. "
            f"The first row should read {','.join(columns)}, with commas."
        )
    for column in header:
        if column not in columns and (hint := nearest(column.lower(), set(columns) - set(header))):
            raise IVError(f"{name}, row 1: the column {column!r} is unknown.{hint}")
        if column in columns and header.count(column) > 1:
            raise IVError(f"{name}, row 1: the column {column!r} is there twice. Keep one.")
    seen: dict[tuple[str, ...], int] = {}
    for number, fields in enumerate(lines, start=2):
        place = f"{name}, row {number}"
        if not any(fields):
            continue
        given = dict(zip(header, fields, strict=False))
        if len(fields) > len(header) or not given.keys() >= {*keys, *required}:
            raise IVError(
                f"{place} has {len(fields)} fields, and the first row has {len(header)}. "
                "Give every column, and put quotes around a field that holds a comma."
            )
        row = {column: given.get(column, "") for column in columns}
        if not row[keys[0]]:
            raise IVError(f"{place}: {keys[0]} is empty. Fill it in on every row.")
        key = tuple(row[column] for column in keys)
        if seen.setdefault(key, number) != number:
            raise IVError(f"{place} repeats {','.join(key)!r} of row {seen[key]}. Keep one.")
        yield place, row


def _lines(path: Path, name: str) -> list[list[str]]:
    """The fields of each row, without the spaces around them."""
    content = path.read_bytes()
    try:
        text = content.decode("utf-8-sig")
    except UnicodeDecodeError as error:
        row = content[: error.start].count(b"\n") + 1
        raise IVError(f"{name}, row {row} is not in UTF-8. Save it as CSV UTF-8.") from error
    lines = []
    try:
        for fields in csv.reader(io.StringIO(text, newline=""), strict=True):
            lines.append([field.strip() for field in fields])
    except csv.Error as error:
        raise IVError(f"{name}, row {len(lines) + 1}: {error}. Check its quotes.") from error
    return lines


def _number(row: dict[str, str], column: str, place: str) -> float:
    """A decimal or a fraction. Only a cell that is not judged may leave it empty."""
    text = row[column].replace("−", "-")
    if not text and row["status"] in ("unreadable", "no_data"):
        return math.nan
    try:
        return float(Fraction(text))
    except (ValueError, ZeroDivisionError, OverflowError) as error:
        raise IVError(
            f"{place}: the {column} {row[column]!r} is not a number such as 0.25 or 1/4. "
            "Mend it, or leave it empty and give the row the status unreadable."
        ) from error
