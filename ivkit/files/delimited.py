"""From the bytes of a text file to a table of strings: the encoding, separator and rows."""

import codecs
import contextlib
import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa

from ..core.errors import IVError, warn
from . import layout

SEPARATORS = ("\t", ";", "|", ",")  # in order of preference, when they serve equally well
SAMPLE_CELLS = 20_000  # of a wide file, fewer rows show the layout
_MARKED = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Undecodable bytes, as "surrogateescape" leaves them, to their letters in Windows-1252.
_WESTERN = {0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)}


def decode(content: bytes, encoding: str | None) -> str:
    """Decode by `encoding`, a byte-order mark or as UTF-8; failing those, as Windows-1252."""
    marked = next((name for mark, name in _MARKED.items() if content.startswith(mark)), None)
    head = content[:2000]
    for offset, name in enumerate(("utf-16-be", "utf-16-le")):
        if not marked and head[offset::2].count(0) > 0.4 * len(head):
            marked = name
    chosen = encoding or marked
    if not chosen and len(re.findall(rb"[\x01-\x08\x0e-\x1a]", head)) > 0.02 * len(head) + 1:
        raise IVError("It is not text. Save it as CSV, Excel (.xlsx), Stata, Parquet or R data.")
    try:
        text = content.decode(chosen or "utf-8")
    except (LookupError, TypeError):
        raise IVError(f"encoding={encoding!r} is unknown. Try 'cp1252' or 'utf-8'.") from None
    except UnicodeError as error:
        if chosen:
            raise IVError(f"It is not {chosen} text ({error}). Pass another encoding=.") from error
        text = _decode_legacy(content)
    text = text.lstrip("\ufeff").replace("\0", "").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


@contextlib.contextmanager
def _cells_of_any_length() -> Iterator[None]:
    """Lift Python's limit of 131,072 characters to a cell, which belongs to the whole process."""
    before = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(before)


@_cells_of_any_length()
def split(text: str, header: int | None) -> tuple[pd.DataFrame, str]:
    """Return the cells below the header, indexed by their row in the file, and the separator."""
    declared = re.match(r'"?sep=(.)"?\n', text)
    if declared:  # a hint for Excel, which does not show it as a row
        text = text[declared.end() :]
    separator = declared[1] if declared else _separator(text)
    sample = _sample(text, separator, layout.SAMPLE + (header or 0))
    names, start = layout.find_header(sample, header)
    if separator == " " and names[0] == "#" and len(names) > 1:  # as numpy.savetxt writes it
        names = names[1:]
    first_line = text.split("\n", start + 1)[start : start + 1]
    widths = {len(row) for row in sample[start:] if any(row)}
    if widths == {len(names) + 1} and re.match(r'"[^"]*".(?!$)', "".join(first_line)):
        # R's write.table gives its quoted row names no header.
        names = ["", *names] if any(row[-1] for row in sample[start:] if row) else names
    table = _split_regular(text, separator, start, len(names))
    if table is None:
        table = _split_ragged(text, separator, start, len(names))
    table.index = pd.RangeIndex(start + 1, start + 1 + len(table))
    return layout.name_columns(table, names), separator


def _decode_legacy(content: bytes) -> str:
    """No code page can be told from another for sure, but all agree on digits and separators."""
    marked, content = content.startswith(codecs.BOM_UTF8), content.removeprefix(codecs.BOM_UTF8)
    text = content.decode("utf-8", "surrogateescape")
    valid, stray = (len(re.findall(p, text)) for p in ("[\x80-\ud7ff]", "[\udc80-\udcff]"))
    if stray > valid and not marked:
        text = content.decode("ascii", "surrogateescape")
    at = next(re.finditer("[\udc80-\udcff]", text)).start()
    word = re.findall(r'[^\s,;"]*[\udc80-\udcff][^\s,;"]*', text[max(at - 20, 0) : at + 20])[0]
    warn(
        f"The file is not UTF-8. Read as Windows-1252, it holds {word.translate(_WESTERN)!r}. If "
        "that is garbled, name its code page, as in encoding='cp1251'. Numbers are not affected."
    )
    return text.translate(_WESTERN)


def _records(text: str, separator: str, *, strict: bool = False) -> Iterator[list[str]]:
    lines = (line[0] for line in re.finditer("[^\n]*\n|[^\n]+", text))
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    elif '" ' in text:  # padding after a closing quote is harmless
        padded = re.compile(rf'(?<=") +(?={re.escape(separator)}|$)')
        lines = (padded.sub("", line) for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _sample(text: str, separator: str, rows: int = layout.SAMPLE) -> list[list[str]]:
    sample: list[list[str]] = []
    cells = 0
    try:
        for row in itertools.islice(_records(text, separator), rows):
            sample.append([cell.strip() for cell in row])
            cells += len(row)
            if cells > SAMPLE_CELLS and len(sample) > rows - layout.SAMPLE + 20:
                break
    except csv.Error:
        pass  # an unclosed quote, which the full pass reports with its row
    return sample


def _separator(text: str) -> str:
    """The separator that gives a header as wide as the rows, and then the most numbers."""
    scores = {}
    for separator in SEPARATORS:
        rows = [row for row in _sample(text, separator) if any(row)]
        widths = Counter(len(row) for row in rows if len(row) > 1)
        if 2 * widths.total() > len(rows) or (widths and len(rows) < 4):
            width, regular = widths.most_common(1)[0]
            numbers = [sum(map(layout.is_number, row)) for row in rows]
            headed = any(len(row) >= width and not n for row, n in zip(rows, numbers, strict=True))
            scores[separator] = (headed and any(numbers), sum(numbers), regular)
    return max(scores, key=scores.__getitem__) if scores else " "


def _split_regular(text: str, separator: str, start: int, width: int) -> pd.DataFrame | None:
    """Arrow's fast reader, for files in which every line is one row of the full width."""
    from pyarrow import csv as arrow_csv

    *above, body = text.split("\n", start)
    odd_quotes = '"' in text and (f'{separator} "' in body or any(x.count('"') % 2 for x in above))
    if separator == " " or not separator.isascii() or odd_quotes or len(above) < start:
        return None
    names = [str(j) for j in range(width)]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(body.encode()),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=1 << 24),
            arrow_csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != body.count("\n") + (not body.endswith("\n")):
        return None
    return table.to_pandas(types_mapper=pd.ArrowDtype, use_threads=False)


def _split_ragged(text: str, separator: str, start: int, width: int) -> pd.DataFrame:
    rows: list[list[str]] = []
    short = []
    try:
        for row in _records(text, separator, strict=True):
            if len(rows) >= start and len(row) != width:
                filled = [j for j, cell in enumerate(row) if cell.strip()]
                # Between spaces, a value that is left out would shift the others.
                wrong = filled and (filled[-1] >= width or separator == " ")
                if wrong and not layout.is_remark(row):
                    raise IVError(
                        f"Row {len(rows) + 1} has {filled[-1] + 1} fields and the header has "
                        f"{width}. Give each column a name and a value, and put quotes around "
                        f"any that holds the separator {separator!r}."
                    )
                if filled and len(row) < width and not layout.is_remark(row):
                    short.append(len(rows) + 1)
                if layout.is_remark(row):
                    row = [" ".join(row)]
            rows.append(row if len(row) == width else [*row, *[""] * width][:width])
    except csv.Error as error:
        raise IVError(
            f"Row {len(rows) + 1} has a quotation mark that is unclosed or out of place. Remove "
            "it, or double it inside a quoted value."
        ) from error
    if short:
        warn(
            f"{len(short)} row(s), first row {short[0]}, have fewer fields than the header's "
            f"{width}. Their last columns are read as missing; check that no separator was lost."
        )
    return pd.DataFrame(np.array(rows[start:], object).reshape(-1, width), dtype=object)
