"""Read a user's own data file, in whichever format and however it was saved."""

import io
import os
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from ..core.errors import (
    IVError,
    IVWarning,
    check_choice,
    check_count,
    check_flag,
    nearest,
    quoted,
    warn,
)
from ..core.limits import check_cost
from . import cells, delimited, layout, sheets, stata
from .archives import MEMORY_PER_BYTE, unpack

_MARKS = {
    "Parquet": rb"PAR1",
    "Arrow": rb"ARROW1\0|\xff\xff\xff\xff",
    "Stata": rb"<stata_dta>|[f-s][\x01\x02]\x01",
    "Excel": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "R": rb"RD[XAB][23]\r?\n|X\n\0\0|A\r?\n[23]\r?\n\d{6}\r?\n",
}
_SUFFIXES = {".dta": "Stata", ".parquet": "Parquet", ".rds": "R", ".rda": "R", ".rdata": "R"}
_FOREIGN = (".sav", ".sas7bdat", ".pkl", ".pickle", ".json", ".mat", ".pdf", ".html", ".7z", ".rar")
_MARKUP = rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)\b"
_FORMATS = "Save it as CSV, TSV, Excel (.xlsx), Stata, Parquet or R data."


def read(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    header: int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    file_rows: bool = False,
    value_labels: bool | str | Sequence[str] = False,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Stata, Parquet, Arrow or R data file into a DataFrame.

    The format, separator, encoding, decimal mark and header row are found from the contents.
    Titles and empty rows are skipped, names and text are trimmed, and ``.``, ``NA`` and ``#N/A``
    are missing, except among the labels of a file that has types. Stata's labelled values, and
    its and R's dates, stay numbers. A word in a numeric column stays a word, which a model that
    uses the column reports. A guess gives an `IVWarning`, and what cannot be guessed an `IVError`;
    both name what settles it.

    Parameters
    ----------
    sheet : the name of an Excel sheet, or of a data frame in an R file.
    header : the row that holds the names, counted from 1 as a spreadsheet does.
    decimal : ``"."`` or ``","``. The other mark may then group thousands.
    encoding : that of a text file, such as ``"cp1251"``.
    file_rows : index the rows by their number in the file instead of from 0, so that messages
        cite the row that a spreadsheet shows.
    value_labels : True, or a list of columns, turns Stata's labelled values into categories. Its
        variable labels are always kept, in ``attrs["variable_labels"]``, and `table` prints them.
    """
    if not isinstance(path, str | os.PathLike):
        raise IVError(f"path must be a file name, not {type(path).__name__}.")
    check_flag("file_rows", file_rows)
    if isinstance(value_labels, str):
        value_labels = [value_labels]
    if not isinstance(value_labels, bool | list | tuple):
        raise IVError(
            f"value_labels must be True, False or a list of columns, not {value_labels!r}."
        )
    if header is not None:
        check_count("header", header, 1)
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    path = Path(path).expanduser()
    try:
        content, inner_name = unpack(_contents(path), path.name)
        kind = _format(content, Path(inner_name))
        given: dict[str, Any] = {"sheet": sheet, "header": header, "encoding": encoding}
        allowed = {"text": ("header", "encoding"), "Excel": ("sheet", "header"), "R": ("sheet",)}
        given["value_labels"], allowed["Stata"] = value_labels or None, ("value_labels",)
        for name, value in given.items():
            if value is not None and name not in allowed.get(kind, ()):
                raise IVError(f"{name}={value!r} has no meaning for {kind} files. Remove it.")
        separator = ""
        if kind == "text":
            table, separator = delimited.split(delimited.decode(content, encoding), header)
        else:
            table = _read_binary(kind, content, sheet, header)
        frame = cells.convert(table, decimal, separator, kind)
        if kind == "Stata":
            frame = stata.labelled(frame, content, value_labels)
        if kind in ("text", "Excel"):
            frame = layout.drop_margins(frame)
            layout.warn_of_outline(frame)
        if frame.empty:
            raise IVError("It has no rows of data. Check that the export finished.")
    except IVError as error:
        raise IVError(f"Cannot read {path.name or path}. {error}") from error.__cause__
    return frame.rename_axis("row") if file_rows else frame.reset_index(drop=True)


def _contents(path: Path) -> bytes:
    try:
        check_cost("Reading it", gigabytes=MEMORY_PER_BYTE * path.stat().st_size / 1e9)
        return path.read_bytes()
    except FileNotFoundError:
        beside = [item.name for item in path.parent.glob("*")]
        hint = nearest(path.name, beside) or " Check the name and the folder."
        raise IVError(f"There is no such file in {str(path.parent)!r}.{hint}") from None
    except OSError as error:
        raise IVError(f"{error.strerror}. Name a data file that you can open.") from error


def _format(content: bytes, path: Path) -> str:
    """Trust a file's first bytes over its name: many an .xls is really text."""
    if not content or content.isspace():
        raise IVError("It is empty. Check that the export finished.")
    suffixes = [suffix.lower() for suffix in path.suffixes]
    if suffixes and suffixes[-1] in _FOREIGN:
        raise IVError(f"{suffixes[-1]} files are not supported. {_FORMATS}")
    if re.match(_MARKUP, content):
        raise IVError(f"It is a web page or XML. If a spreadsheet opens it, do so. {_FORMATS}")
    marked = [kind for kind, mark in _MARKS.items() if re.match(mark, content)]
    return [*marked, *filter(None, map(_SUFFIXES.get, suffixes[-2:])), "text"][0]


def _read_binary(kind: str, content: bytes, sheet: str | None, header: int | None) -> pd.DataFrame:
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")  # the readers remark on styles, classes and labels
            if kind == "Excel":
                table = _read_excel(content, sheet, header)
            elif kind == "R":
                table = _read_r(content, sheet)
            elif kind == "Stata":
                table = stata.table(content)
            else:
                table = _read_arrow(kind, content)
    except (IVError, MemoryError):
        raise
    except ImportError as error:
        raise IVError(f"{error} Or save the sheet as .xlsx or CSV.") from error
    except Exception as error:  # a damaged file can fail anywhere in a reader
        cause = f"It is damaged, locked, or no {kind} file ({type(error).__name__}: {error})."
        if kind == "R":
            cause += " It may hold an object that cannot be parsed: saveRDS() the table alone."
        raise IVError(f"{cause} Save it again, perhaps as CSV.") from error
    finally:
        for warning in caught:
            if warning.category is IVWarning:
                warn(str(warning.message))
    if kind != "Excel":
        table = table.reset_index(drop=all(name in (None, *table) for name in table.index.names))
        table.index += 1
    return table.set_axis([layout.tidy_name(name) for name in table.columns], axis=1)


def _read_arrow(kind: str, content: bytes) -> pd.DataFrame:
    from pyarrow import parquet

    if kind == "Arrow":
        reader = pa.ipc.open_file if content.startswith(b"ARROW1") else pa.ipc.open_stream
        table = reader(content).read_all()
    else:
        file = parquet.ParquetFile(io.BytesIO(content))
        rows, width = file.metadata.num_rows, file.metadata.num_columns
        check_cost(f"Reading {rows:,} rows of {width:,} columns", gigabytes=16e-9 * rows * width)
        table = file.read(use_threads=False)
    for j, column in enumerate(table.columns):
        if (mended := cells.without_stray_bytes(column)) is not column:
            table = table.set_column(j, table.column_names[j], mended)
    frame = table.to_pandas(use_threads=False)
    for name, column in zip(table.column_names, table.columns, strict=True):
        # A gap turns integers into floats, which would run long identifiers together.
        if column.null_count and column.type in cells.LONG and name in frame:
            exact = column.to_pandas(types_mapper=cells.LONG.get)
            if (exact.astype(float).abs() >= cells.EXACT).any():
                frame[name] = exact.array
    return frame


def _read_excel(content: bytes, sheet: str | None, header: int | None) -> pd.DataFrame:
    with pd.ExcelFile(io.BytesIO(content)) as book:

        def grid(name: str, rows: int | None = None) -> pd.DataFrame:
            return book.parse(name, header=None, dtype=object, na_filter=False, nrows=rows)

        def names(name: str) -> list[str]:
            return layout.names_of_table(layout.as_text(grid(name, layout.SAMPLE)))

        chosen = _choose("sheet", {str(name): name for name in book.sheet_names}, sheet, names)
        shown = sheets.as_shown(grid(chosen), content, chosen, book.engine)
        return layout.below_header(shown, header)


def _read_r(content: bytes, sheet: str | None) -> pd.DataFrame:
    from . import r_data

    found = r_data.tables(content)
    if not found:
        raise IVError("It holds no data frame. In R, apply as.data.frame() before saving.")
    best = min(rank for rank, _ in found.values())
    tables = {key: item for key, (rank, item) in found.items() if rank == best or sheet is not None}
    within = [key for key in tables if key.endswith(f"${sheet}")]
    sheet = within[0] if len(within) == 1 and sheet not in tables else sheet
    return r_data.frame(_choose("data frame", tables, sheet, r_data.names))


def _choose(
    what: str, items: Mapping[str, Any], wanted: str | None, names: Callable[[Any], list[str]]
) -> Any:
    """The item asked for, or else the first that holds a table, unless it has a twin."""
    if wanted is not None:
        folded = {key.strip().casefold(): key for key in items}
        key = wanted if wanted in items else folded.get(str(wanted).strip().casefold())
        if key is None:
            raise IVError(f"It has no {what} {wanted!r}. Choose from {quoted(items, 20)}.")
        return items[key]
    tables = {
        key: found for key, item in items.items() if len(items) > 1 and (found := names(item))
    }
    first, *others = tables or list(items)[:1]
    if twins := [key for key in others if set(tables[key]) == set(tables[first])]:
        raise IVError(
            f"The {what}s {quoted([first, *twins])} have the same columns. Choose one, as in "
            f"sheet={first!r}."
        )
    if others:
        warn(
            f"Read the {what} {first!r}, and not {quoted(others)}. To choose, pass "
            f"sheet={others[0]!r}."
        )
    return items[first]
