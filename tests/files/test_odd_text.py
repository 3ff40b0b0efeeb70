"""Text that no model uses must not stop a file from being read."""

import codecs
import csv

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import feather, parquet

from ivkit import IVError, IVWarning
from ivkit.data import read
from ivkit.files import stata

NUMBERS = pd.DataFrame({"y": [1.5, 2.5, 3.5, 4.5], "x": [0.25, 0.5, 0.75, 1.25]})
RAW = [b"Montr\xe9al", "Zürich".encode(), b"Lyon", b"Lyon"]
PLACES = ["Montréal", "Zürich", "Lyon", "Lyon"]


@pytest.mark.parametrize("version", [118, 119])
@pytest.mark.parametrize("long", [[], ["place"]])
@pytest.mark.parametrize("order", ["little", "big"])
def test_a_stray_byte_in_a_stata_string_spoils_no_other(tmp_path, version, long, order):
    path, frame = tmp_path / "a.dta", NUMBERS.assign(place=["Montreal", *PLACES[1:]])
    frame["sex"] = pd.Categorical(list("fmfm"))
    frame.to_stata(path, version=version, convert_strl=long, byteorder=order, write_index=False)
    path.write_bytes(path.read_bytes().replace(b"Montreal", RAW[0]))
    found = read(path, value_labels=True)
    assert found.place.tolist() == PLACES and found.sex.tolist() == list("fmfm")
    np.testing.assert_array_equal(found[["y", "x"]], NUMBERS)


def test_a_pandas_that_hides_the_sets_of_labels_is_named(tmp_path, monkeypatch):
    class Later(stata.StataReader):
        def value_labels(self):
            sets = super().value_labels()
            del self._lbllist
            return sets

    NUMBERS.assign(sex=pd.Categorical(list("fmfm"))).to_stata(tmp_path / "a.dta")
    monkeypatch.setattr(stata, "StataReader", Later)
    assert read(tmp_path / "a.dta").sex.tolist() == [0, 1, 0, 1]
    with pytest.raises(IVError, match="cannot find value labels with pandas"):
        read(tmp_path / "a.dta", value_labels=True)


@pytest.mark.parametrize("write", [parquet.write_table, feather.write_feather])
@pytest.mark.parametrize("coded", [False, True])
def test_a_stray_byte_in_an_arrow_string(tmp_path, write, coded):
    places = pa.array(RAW, pa.binary()).view(pa.string())
    table = pa.table({"y": NUMBERS.y, "place": places.dictionary_encode() if coded else places})
    write(table, tmp_path / "a")
    assert read(tmp_path / "a").place.tolist() == PLACES


def test_a_stray_byte_after_a_byte_order_mark_leaves_the_first_name(tmp_path):
    rows = [b"%d,%s" % row for row in enumerate([*RAW, b"Orl\xe9ans"])]
    (tmp_path / "a.csv").write_bytes(codecs.BOM_UTF8 + b"\n".join([b"y,place", *rows]))
    with pytest.warns(IVWarning, match="not UTF-8"):
        found = read(tmp_path / "a.csv")
    assert found.to_dict("list") == {"y": [0, 1, 2, 3, 4], "place": [*PLACES, "Orléans"]}


@pytest.mark.parametrize("separator", [",", "\t", ";"])
@pytest.mark.parametrize("row", [0, 3])
@pytest.mark.parametrize("start", ["one line ", "two\nlines ", 'a "quote", '])
def test_a_long_cell_is_read_whole(tmp_path, separator, row, start):
    notes, limit = ["short"] * 4, csv.field_size_limit()
    notes[row] = start + "word " * 30_000 + "end"
    NUMBERS.assign(notes=notes).to_csv(tmp_path / "a.csv", index=False, sep=separator)
    found = read(tmp_path / "a.csv")
    assert found.notes.tolist() == notes
    np.testing.assert_array_equal(found[["y", "x"]], NUMBERS)
    assert csv.field_size_limit() == limit


def test_an_unclosed_quote_in_a_long_file_is_still_refused(tmp_path):
    text = 'y,x,note\n1,2,a\n3,4,"b\n' + "5,6,c\n" * 30_000
    (tmp_path / "a.csv").write_text(text, encoding="utf-8")
    with pytest.raises(IVError, match="Row 3 has a quotation mark"):
        read(tmp_path / "a.csv")
