"""Types, containers and merged cells: what a file means arrives, and no two codes become one."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
from decimal import Decimal
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
import rdata
from pyarrow import parquet

from ivkit import IVError, IVWarning
from ivkit.data import read

pytestmark = pytest.mark.filterwarnings("error")

R = Path(__file__).with_name("r")  # made by make_r_files.R
SMALL = {"y": [1.5, None, 3, 4], "x": [2, 4, 6, 8]}
CSV = pd.DataFrame(SMALL).to_csv(index=False).encode()


def values(frame):
    return frame.astype(object).where(frame.notna(), None).to_dict("list")


def test_r_classes_of_column():
    assert values(read(R / "columns.rds")) == SMALL | {
        **dict.fromkeys(["series", "named", "as_is", "tabulated", "wait", "inner.u"], SMALL["x"]),
        "scaled": [-3, -1, 1, 3],
        "long": [-5, None, 2**53 + 1, 2**53],
        "falling": [4, 3, 2, 1],
        "flag": [True, None, False, True],
        "spelt": [7, None, 8, 9],
        "continent": ["NA", None, "EU", "null"],
        "group": ["NA", None, "EU", "NA"],
        "grade": ["low", "high", None, "low"],
        "town": ["Orléans", "Lyon", "Metz", "Lyon"],
        "day": [2, 3, 4, 5],
        "moment": [60, 61, 62, 63],
        "answer": [1, None, None, 2],
        "z.a": [1, 2, 3, 4],
        "z.b": [5, 6, 7, 8],
    }
    with pytest.warns(IVWarning, match="Left out the column 'bag'"):
        assert values(read(R / "list_column.rds")) == SMALL


@pytest.mark.parametrize(
    "name", ["workspace.RData", "nested.rda", "series.rds", "ascii.rds", "vectors.RData"]
)
def test_r_containers(name):
    frame = read(R / name)
    assert values(frame) == SMALL
    assert np.floor(frame.y).sum() == 8  # R's own NA would make NumPy warn


def test_choosing_among_r_tables():
    assert values(read(R / "nested.rda", sheet="study$shares")) == {"a": [1, 2], "b": [3, 4]}
    assert values(read(R / "nested.rda", sheet="first")) == SMALL
    assert values(read(R / "twins.rds", sheet="2")) == SMALL
    with pytest.raises(IVError, match="'1' and '2' have the same columns"):
        read(R / "twins.rds")


WRITERS = {
    "a.dta": lambda frame, path: frame.to_stata(path, write_index=False),
    "a.parquet": pd.DataFrame.to_parquet,
    "a.feather": pd.DataFrame.to_feather,
    "a.rds": lambda frame, path: rdata.write_rds(path, frame.astype(object)),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_typed_file_keeps_its_labels_and_codes(tmp_path, name):
    kept = {
        "label": ["NA", "EU", "null", "."],
        "only": ["NA"] * 4,
        "county": ["01001", "01003", "12001", "12003"],
        "month": ["1990.1", "1990.10", "1991.1", "1991.1"],
        "security": ["12E3", "120E2", "12000", "5"],
    }
    frame = pd.DataFrame(kept | {"amount": ["1.5", "NA", "2", ""], "gap": ["a", "", "b", "c"]})
    WRITERS[name](frame, tmp_path / name)
    changed = {"amount": [1.5, None, 2, None], "gap": ["a", None, "b", "c"]}
    assert values(read(tmp_path / name)) == kept | changed


@pytest.mark.parametrize("name", ["a.dta", "a.parquet", "a.feather"])
def test_single_precision_stays_single(tmp_path, name):
    WRITERS[name](pd.DataFrame(SMALL, dtype="float32"), tmp_path / name)
    assert set(read(tmp_path / name).dtypes) == {np.dtype("float32")}


def write_feather(table, path):
    with pa.ipc.new_file(str(path), table.schema) as file:
        file.write_table(table)


@pytest.mark.parametrize("write", [parquet.write_table, write_feather])
def test_long_identifiers_beside_a_gap(tmp_path, write):
    ids = [None, 10**17, 10**17 + 1]
    columns = {
        "signed": pa.array(ids),
        "unsigned": pa.array(ids, pa.uint64()),
        "decimal": pa.array([i and Decimal(i) for i in ids]),
        "text": pa.array([i and str(i) for i in ids]),
    }
    write(pa.table(columns | {"short": [None, 1, 2]}), tmp_path / "a")
    frame = read(tmp_path / "a")
    assert values(frame.drop(columns="short")) == dict.fromkeys(columns, ids)
    assert frame.short.dtype == float


def column(tmp_path, cells):
    (tmp_path / "a.csv").write_text("y,c\n" + "".join(f"1,{cell}\n" for cell in cells))
    return read(tmp_path / "a.csv").c


@pytest.mark.parametrize(
    "codes",
    [
        [f"{year}.{month}" for year in (1990, 1991) for month in range(1, 13)],
        [f"2020.{week}" for week in range(1, 53)],
        [*(f"1990.{month}" for month in range(1, 13)), "unknown"],
        ["12E3", "120E2", "12000"],
        ["12345E678", "12345E679"],
        ["+100000000000000001", "+100000000000000002"],
        ["100000000000000001.0", "100000000000000002.0"],
        [str(10**25 + i) for i in range(3)],
    ],
)
def test_codes_in_text_stay_apart(tmp_path, codes):
    assert column(tmp_path, [*codes, ""]).nunique() == len(codes)


def test_numbers_typed_unevenly_stay_numbers(tmp_path):
    for cells in (["1.5", "1.50", "2", "2.0"] * 5, ["1.1", "1.10", "2.05", "3.99"], ["1e3", "5"]):
        assert column(tmp_path, cells).tolist() == list(map(float, cells))
    with pytest.warns(IVWarning, match="'250.1' and '250.10', which are read as one"):
        assert column(tmp_path, ["250.1", "250.10", "250.01"] * 3).nunique() == 2


def test_north_america_in_files_without_types(tmp_path):
    assert column(tmp_path, ["NY", "NA", "CA"]).isna().sum() == 1
    with pytest.warns(IVWarning, match="North America"):
        assert column(tmp_path, ["EU", "NA", "AS"]).isna().sum() == 1
    frame = pd.DataFrame({"y": [1, 2, 3], "c": ["EU", "NA", "AS"]})
    frame.to_excel(tmp_path / "a.xlsx", index=False)
    assert values(read(tmp_path / "a.xlsx")) == values(frame)


def zipped(files):
    with zipfile.ZipFile(out := io.BytesIO(), "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return out.getvalue()


def tarred(files):
    with tarfile.open(fileobj=(out := io.BytesIO()), mode="w") as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return out.getvalue()


def written(method, **options):
    getattr(pd.DataFrame(SMALL), method)(out := io.BytesIO(), **options)
    return out.getvalue()


PACKED = {
    "a.tar": lambda: tarred({"a.csv": CSV}),
    "a.tar.gz": lambda: gzip.compress(tarred({"d/._a.csv": b"\0\5", "d/a.csv": CSV})),
    "a.tgz": lambda: gzip.compress(tarred({"a.csv.xz": lzma.compress(CSV)})),
    "a.csv.bz2": lambda: bz2.compress(CSV, 1),
    "a.csv.zst": lambda: pa.compress(CSV, "zstd", asbytes=True),
    "download": lambda: zipped({"README.txt": b"Hello", "run.do": b"use a", "a.csv": CSV}),
    "stata.zip": lambda: zipped({"a.dta": written("to_stata", write_index=False, version=114)}),
    "stata.gz": lambda: gzip.compress(written("to_stata", write_index=False, version=114)),
    "excel.zip": lambda: zipped({"a.xlsx": written("to_excel", index=False, engine="openpyxl")}),
    "r.zip": lambda: zipped({"a.rda": (R / "nested.rda").read_bytes()}),
}


@pytest.mark.parametrize("name", PACKED)
def test_archives_and_compression(tmp_path, name):
    (tmp_path / name).write_bytes(PACKED[name]())
    assert values(read(tmp_path / name)) == SMALL


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.tar", tarred({"a.csv": CSV, "b.csv": CSV}), "2 files: 'a.csv' and 'b.csv'"),
        ("a.tar", tarred({"a.csv": CSV * 99})[:900], "cannot be unpacked"),
        ("a.zip", zipped({}), "holds 0 files"),
        ("a.zip", zipped({"a.sav": CSV}), ".sav files are not supported"),
        ("a.xls", b"<html><table><tr><td>1</td></tr></table>", "web page"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_containers_that_are_refused(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(IVError, match=message):
        read(tmp_path / name)


PANEL = pd.DataFrame(
    {"state": [*"AAAABBBB"], "year": [1, 1, 2, 2] * 2, "half": [1, 2] * 4, "y": 0.5, "x": range(8)}
)


def test_merged_cells_from_pandas(tmp_path):
    indexed = PANEL.set_index(["state", "year", "half"])
    stacked = pd.concat({"measured": indexed}, axis=1)
    for frame, offset in [(indexed, 0), (indexed, 2), (stacked, 0)]:
        frame.to_excel(tmp_path / "a.xlsx", startrow=offset, startcol=offset)
        assert values(read(tmp_path / "a.xlsx")) == values(PANEL)


def sheet(path, rows, merged=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for span in merged:
        book.active.merge_cells(span)
    book.save(path)
    return path


def test_merged_titles_headers_and_values(tmp_path):
    rows = [["A survey"], ["state", "inputs"], [None, "y", "x"]]
    rows += [["A", 1, 2], [], [None, 3, 4], ["B", 5], [None, 6, 7]]
    path = sheet(tmp_path / "a.xlsx", rows, ["A1:C1", "A2:A3", "B2:C2", "A4:A6", "B7:C7"])
    assert values(read(path)) == {"state": [*"AAB", None], "y": [1, 3, 5, 6], "x": [2, 4, 5, 7]}


def test_merged_cells_saved_as_text_are_pointed_out(tmp_path):
    PANEL.assign(state=PANEL.state.drop_duplicates()).to_csv(tmp_path / "a.csv", index=False)
    with pytest.warns(IVWarning, match="'state' is blank below each of its 2 values"):
        assert read(tmp_path / "a.csv").state.count() == 2


@pytest.mark.parametrize(("stored", "expected"), [(b"", None), (b"0", None), (b"6", 6)])
def test_a_formula_without_a_stored_value(tmp_path, stored, expected):
    path = sheet(tmp_path / "a.xlsx", [["y", "x"], [1, 2], [3, "=2*A3"], [4, 5]])
    with zipfile.ZipFile(path) as book:
        parts = {name: book.read(name) for name in book.namelist()}
    name = "xl/worksheets/sheet1.xml"
    parts[name] = re.sub(rb"</f><v ?(/>|></v>)", b"</f><v>" + stored + b"</v>", parts[name])
    path.write_bytes(zipped(parts))
    if expected:
        frame = read(path)
    else:
        with pytest.warns(IVWarning, match="1 formula.*'B3'.*no stored value"):
            frame = read(path)
    assert values(frame)["x"] == [2, expected, 5]
