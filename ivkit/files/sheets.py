"""What a sheet shows and its cells do not hold: merged ranges, and formulas never calculated."""

import io
import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from ..core.errors import quoted, warn


def as_shown(grid: pd.DataFrame, content: bytes, sheet: str, engine: str) -> pd.DataFrame:
    """`grid`, the cells of `sheet` from A1 on, with each merged value in all the rows it spans."""
    from openpyxl.utils import range_boundaries

    cells = grid.to_numpy(object, copy=True)
    merged = []  # first row, the row after the last, and the same for columns
    if engine == "xlrd":
        import xlrd

        book = xlrd.open_workbook(file_contents=content, formatting_info=True, on_demand=True)
        merged = book.sheet_by_name(sheet).merged_cells
    elif engine == "openpyxl":
        source, recalculates = _source(content, sheet)
        for span in re.findall(rb"""mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""", source):
            left, top, right, bottom = range_boundaries(span.decode())
            merged.append((top - 1, bottom, left - 1, right))
        if blank := _uncalculated(source, recalculates):
            warn(
                f"{len(blank)} formula(s) ({quoted(blank, 3)}) have no stored value and are read "
                "as missing. Open the file in a spreadsheet and save it, which calculates them."
            )
        for column, row, _, _ in map(range_boundaries, filter(None, blank)):
            cells[row - 1 : row, column - 1 : column] = ""
    used = (cells != "").any(axis=1)  # a spacer, or the lower half of a tall row, stays empty
    for top, bottom, left, right in merged:
        if top < cells.shape[0] and left < cells.shape[1]:
            value = cells[top, left]
            # Words merged sideways are titles. A number so merged is the value of each column.
            across = isinstance(value, int | float) and used[:top].any()
            rows = top + np.flatnonzero(used[top:bottom])
            cells[rows, left : right if across else left + 1] = value
    return pd.DataFrame(cells, dtype=object)


def _source(content: bytes, sheet: str) -> tuple[bytes, bool]:
    """A sheet's XML, and whether the workbook asks to be calculated when it is opened."""
    from openpyxl.reader.excel import ExcelReader

    book = ExcelReader(io.BytesIO(content), read_only=True, keep_links=False)
    book.read_manifest()
    book.read_workbook()
    paths = {entry.name: link.target for entry, link in book.parser.find_sheets()}
    settings = book.archive.read(book.parser.workbook_part_name)
    return book.archive.read(paths[sheet]), bool(re.search(rb'fullCalcOnLoad="[1t]', settings))


def _uncalculated(source: bytes, recalculates: bool) -> list[str]:
    """The addresses of formulas with no result. XlsxWriter stores 0 for all, in place of none."""
    if not re.search(rb"<(\w+:)?f[\s>/]", source):
        return []
    results = {}
    for _, element in ElementTree.iterparse(io.BytesIO(source)):
        if element.tag.endswith("}row"):
            for cell in element.iterfind("{*}c[{*}f]"):
                result = cell.findtext("{*}v")
                text = cell.get("t") == "inlineStr" or (cell.get("t") == "str" and result == "")
                results[cell.get("r", "")] = "text" if text else result
            element.clear()
    zeros = recalculates and set(results.values()) == {"0"}
    return [address for address, result in results.items() if zeros or not result]
