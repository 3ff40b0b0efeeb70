"""Read a user's own data file, in whichever format and however it was saved."""

import bz2
import gzip
import io
import lzma
import os
import warnings
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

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
from . import cells, delimited, layout

# Peak memory, as a multiple of the file's size once unpacked.
MEMORY_PER_BYTE = 8
_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh9": bz2, b"\xfd7zXZ": lzma}
_MARKS = {
    b"PAR1": "Parquet",
    b"<stata_dta>": "Stata",
    b"PK\x03\x04": "Excel",
    b"\xd0\xcf\x11\xe0": "Excel",
    **dict.fromkeys([b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n", b"X\n\0\0"], "R"),
}
_SUFFIXES = {".dta": "Stata", ".parquet": "Parquet", ".rds": "R", ".rda": "R", ".rdata": "R"}
_FOREIGN = (".sav", ".sas7bdat", ".pkl", ".pickle", ".json", ".mat", ".feather", ".pdf", ".html")
_FORMATS = "Save it as CSV, TSV, Excel (.xlsx), Stata, Parquet or R data."


def read(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    header: int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    file_rows: bool = False,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Stata, Parquet or R data file into a DataFrame.

    The format, separator, encoding, decimal mark and header row are found from the contents.
    Titles and empty rows are skipped, names and text are trimmed, and ``.``, ``NA`` and ``#N/A``
    are missing. Stata's labelled values and dates stay numbers. A word in a numeric column stays
    a word, which a model that uses the column reports. A guess gives an `IVWarning`, and what
    cannot be guessed an `IVError`; both name the option that settles it.

    Parameters
    ----------
    sheet : the name of an Excel sheet, or of a data frame in an R file.
    header : the row that holds the names, counted from 1 as a spreadsheet does.
    decimal : ``"."`` or ``","``. The other mark may then group thousands.
    encoding : that of a text file, such as ``"cp1251"``.
    file_rows : index the rows by their number in the file instead of from 0, so that messages
        cite the row that a spreadsheet shows.
    """
    if not isinstance(path, str | os.PathLike):
        raise IVError(f"path must be a file name, not {type(path).__name__}.")
    check_flag("file_rows", file_rows)
    if header is not None:
        check_count("header", header, 1)
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    path = Path(path).expanduser()
    try:
        content = _unpack(_contents(path), path.name)
        kind = _format(content, path)
        given = {"sheet": sheet, "header": header, "encoding": encoding}
        allowed = {"text": ("header", "encoding"), "Excel": ("sheet", "header"), "R": ("sheet",)}
        for name, value in given.items():
            if value is not None and name not in allowed.get(kind, ()):
                raise IVError(f"{name}={value!r} has no meaning for {kind} files. Remove it.")
        separator = ""
        if kind == "text":
            table, separator = delimited.split(delimited.decode(content, encoding), header)
        else:
            table = _read_binary(kind, content, sheet, header)
        frame = cells.convert(table, decimal, separator)
        if kind in ("text", "Excel"):
            frame = layout.drop_margins(frame)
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


def _unpack(content: bytes, name: str) -> bytes:
    """Undo gzip, bzip2 or xz, or take the one file in a zip archive."""
    try:
        for mark, module in _PACKED.items():
            if content.startswith(mark):
                with module.open(io.BytesIO(content)) as stream:
                    return _drain(stream)
        if name.lower().endswith(".zip"):
            archive = zipfile.ZipFile(io.BytesIO(content))
            files = [n for n in archive.namelist() if n[-1] != "/" and "__MACOSX" not in n]
            if len(files) != 1:
                raise IVError(f"The archive holds {len(files)} files. Unpack it and name one.")
            return _drain(archive.open(files[0]))
    except IVError:
        raise
    except Exception as error:  # each codec has errors of its own
        raise IVError(f"It cannot be unpacked ({error}). Save or download it again.") from error
    return content


def _drain(stream: Any) -> bytes:
    out = io.BytesIO()
    while out.write(stream.read(1 << 26)):
        check_cost("Reading it", gigabytes=MEMORY_PER_BYTE * out.tell() / 1e9)
    return out.getvalue()


def _format(content: bytes, path: Path) -> str:
    """Trust a file's first bytes over its name: many an .xls is really text."""
    if not content[:1000].strip():
        raise IVError("It is empty. Check that the export finished.")
    suffixes = [suffix.lower() for suffix in path.suffixes]
    if suffixes and suffixes[-1] in _FOREIGN:
        raise IVError(f"{suffixes[-1]} files are not supported. {_FORMATS}")
    marked = [kind for mark, kind in _MARKS.items() if content.startswith(mark)]
    return [*marked, *filter(None, map(_SUFFIXES.get, suffixes[-2:])), "text"][0]


def _read_binary(kind: str, content: bytes, sheet: str | None, header: int | None) -> pd.DataFrame:
    stream = io.BytesIO(content)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")  # the readers remark on styles, classes and labels
            if kind == "Excel":
                table = _read_excel(stream, sheet, header)
            elif kind == "R":
                table = _read_r(content, sheet)
            elif kind == "Stata":
                table = pd.read_stata(stream, convert_categoricals=False, convert_dates=False)
            else:
                table = _read_parquet(stream)
    except (IVError, MemoryError):
        raise
    except ImportError as error:
        raise IVError(f"{error} Or save the sheet as .xlsx or CSV.") from error
    except Exception as error:  # a damaged file can fail anywhere in a reader
        raise IVError(
            f"It is damaged, locked, or no {kind} file ({type(error).__name__}: {error}). "
            "Save it again, perhaps as CSV."
        ) from error
    for warning in caught:
        if warning.category is IVWarning:
            warn(str(warning.message))
    if kind != "Excel":
        table = table.reset_index(drop=all(name in (None, *table) for name in table.index.names))
        table.index += 1
    return table.set_axis([layout.tidy_name(name) for name in table.columns], axis=1)


def _read_parquet(stream: io.BytesIO) -> pd.DataFrame:
    from pyarrow import parquet

    file = parquet.ParquetFile(stream)
    rows, columns = file.metadata.num_rows, file.metadata.num_columns
    check_cost(f"Reading {rows:,} rows of {columns:,} columns", gigabytes=16e-9 * rows * columns)
    return file.read(use_threads=False).to_pandas(use_threads=False)


def _read_excel(stream: io.BytesIO, sheet: str | None, header: int | None) -> pd.DataFrame:
    with pd.ExcelFile(stream) as book:

        def grid(name: str, rows: int | None = None) -> pd.DataFrame:
            return book.parse(name, header=None, dtype=object, na_filter=False, nrows=rows)

        def names(name: str) -> list[str]:
            return layout.names_of_table(layout.as_text(grid(name, layout.SAMPLE)))

        sheets = {str(name): name for name in book.sheet_names}
        return layout.below_header(grid(_choose("sheet", sheets, sheet, names)), header)


def _read_r(content: bytes, sheet: str | None) -> pd.DataFrame:
    import rdata

    parsed = rdata.parser.parse_data(content, extension=".rda" if content[:2] == b"RD" else ".rds")
    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "factor": _factor, "ordered": _factor}
    objects = rdata.conversion.convert(parsed, classes, default_encoding="utf-8")
    objects = objects if isinstance(objects, dict) else {"data": objects}
    frames = {str(key): item for key, item in objects.items() if isinstance(item, pd.DataFrame)}
    if not frames:
        raise IVError("It holds no data frame. In R, apply as.data.frame() before saving.")
    return _choose("data frame", frames, sheet, lambda frame: list(frame.columns))


def _factor(codes: Any, attributes: Mapping[str, Any]) -> pd.Categorical:
    """rdata's own constructor loops over rows, and reads the code 0 as the last level."""
    levels = [None if level is None else str(level) for level in attributes["levels"]]
    return pd.Categorical(levels, [level for level in levels if level is not None]).take(
        np.maximum(np.ma.filled(codes, 0), 0) - 1, allow_fill=True
    )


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
