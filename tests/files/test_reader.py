"""However a table is saved, reading it gives the same table or a message that names the cause."""

import gzip
import unicodedata
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
import rdata
from hypothesis import example, given, settings
from hypothesis import strategies as st

from ivkit import IVError, IVWarning, Model
from ivkit.data import read

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = pd.DataFrame(
    {
        "log wage": [1.5, -0.25, np.nan, 2.125, 0.1, 3.0],
        "éducation": [12, 16, 9, 12, 18, 10],
        "income": [1234.5, 20000.25, 999.0, 1500.0, 1234567.5, 12.0],
        "town": ["Orléans", "Lyon", "Orléans", np.nan, "Metz", "Lyon"],
    }
)


def as_csv(**options):
    return CLEAN.to_csv(index=False, lineterminator="\n", **options)


TEXT = as_csv()
HEADER, *ROWS = TEXT.splitlines(keepends=True)
BODY = "".join(ROWS)
GERMAN = as_csv(sep=";", decimal=",")


@pytest.fixture
def saved(tmp_path):
    def save(content, name="data.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


def assert_clean(frame, expected=CLEAN):
    pd.testing.assert_frame_equal(frame, expected, check_dtype=False, check_exact=True)


SAME = {
    "as it is": TEXT,
    **{name: TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "decomposed accents": unicodedata.normalize("NFD", TEXT),
    "windows": TEXT.replace("\n", "\r\n"),
    "old mac": TEXT.replace("\n", "\r"),
    "no last line end": TEXT.strip(),
    **{f"separator {sep!r}": as_csv(sep=sep, na_rep="NA") for sep in "\t;| "},
    **{f"missing {mark}": as_csv(na_rep=mark) for mark in (".", "NA", "#N/A", " NaN ", "#DIV/0!")},
    "stata's extended missing": TEXT.replace("\n,9", "\n.a,9"),
    "decimal commas": GERMAN,
    "quoted decimal commas": as_csv(decimal=","),
    "points in thousands": GERMAN.replace("1234567", "1.234.567").replace("1500,0", "1.500"),
    "spaces in thousands": GERMAN.replace("20000", "20\xa0000"),
    "commas in thousands": TEXT.replace("1234.5", '"1,234.5"').replace("1500.0", '"1,500"'),
    "typographic minus": TEXT.replace("-", "−"),
    "excel's hint": "sep=;\n" + GERMAN,
    "title": "Wages, 2020\n\n" + TEXT,
    "wordy title": "Wages, men, women, young, old, 2020\n" + TEXT,
    "padded title": "Wages,,,\n,,,\nRows,6,,\n" + TEXT,
    "title over semicolons": 'The "wage" survey, wave 2, 2020\n' + GERMAN,
    "groups over names": "outcome,inputs,inputs,\n" + TEXT,
    "comments": "# made by, a, b, c, d, script\n" + HEADER + "# part one\n" + BODY,
    "empty rows": "\n" + HEADER + "\n,,,\n" + ROWS[0] + "  \n" + "".join(ROWS[1:]) + ",,,\n\n",
    "padding": TEXT.replace(",", " , "),
    "quotes": as_csv(quoting=1),
    "padded quotes": as_csv(quoting=1).replace(",", " , "),
    "line break in a name": TEXT.replace("log wage", '"log\nwage"'),
    "trailing separator": TEXT.replace("\n", ",\n"),
    "trailing separator below the header": HEADER + BODY.replace("\n", ",\n"),
    "gzip": gzip.compress(TEXT.encode()),
}


@pytest.mark.parametrize("variant", SAME)
def test_text_as_people_save_it(saved, variant):
    assert_clean(read(saved(SAME[variant])))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT.encode("cp1252"), "not UTF-8.*'éducation'"),
        (TEXT.encode().replace("é".encode(), b"\xe9", 1), "not UTF-8"),
        (HEADER + "log,years,euros,\n" + BODY, "Skipped row 2"),
        (TEXT + "\nSource: a survey\n", "Skipped row 9"),
        (TEXT + f",,{CLEAN.income.sum()},Total\n", "row 8 .'Total'. on, which sum up"),
        (TEXT.replace("1500.0,\n", "1500.0\n"), "first row 5, have fewer fields"),
    ],
)
def test_a_guess_comes_with_a_warning(saved, content, message):
    with pytest.warns(IVWarning, match=message):
        assert_clean(read(saved(content)))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        (HEADER, {}, "no rows of data"),
        ("1,2,3\n4,5,6\n", {}, "no row of column names"),
        ("y;x\n1.234;2\n5.678;3\n", {}, "'1.234' in row 2.*decimal="),
        ('y,x\n1,2\n"5,678",3\n', {}, "'5,678' in row 3.*decimal="),
        (TEXT.replace("0.1,", "0,1,"), {}, "Row 6 has 5 fields"),
        (TEXT.replace("Metz", '"Metz'), {}, "Row 6 has a quotation mark"),
        (TEXT.replace(",Lyon", ',"Lyon'), {}, "Row 3 has a quotation mark"),
        ("y x z\n1 2 3\n4   6\n", {}, "Row 3 has 2 fields"),
        (bytes(range(256)) * 9, {}, "not text"),
        (b"PK\x03\x04 cut short", {}, "damaged"),
        (gzip.compress(TEXT.encode(), mtime=0)[:40], {}, "cannot be unpacked"),
        (TEXT, {"encoding": "klingon"}, "unknown"),
        (TEXT, {"encoding": "ascii"}, "not ascii"),
        (TEXT, {"sheet": "a"}, "no meaning for text"),
        (TEXT, {"header": 99}, "empty row"),
        (TEXT, {"decimal": ";"}, "not one of"),
    ],
)
@pytest.mark.filterwarnings("ignore::ivkit.IVWarning")
def test_what_cannot_be_read_is_refused_by_name(saved, content, options, message):
    with pytest.raises(IVError, match=message):
        read(saved(content), **options)


PIECES = ["a", "b", "1", "1.10", "1,5", "NA", "é", "#", "Total", *',;\t "', "\n", "\n", "\n1,2\n"]


@settings(max_examples=100)
@example("#\n#\n#\n#")
@given(st.lists(st.sampled_from(PIECES), max_size=25).map("".join))
def test_any_text_gives_a_table_or_a_refusal(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_bytes(text.encode())
    try:
        with warnings.catch_warnings(action="ignore", category=IVWarning):
            assert not read(path).empty
    except IVError as error:
        assert str(error).startswith("Cannot read any.csv. ")


def test_a_no_break_space_makes_no_new_label(saved):
    assert read(saved("y,town\n1,Le Mans\n2,Le\xa0Mans\n")).town.nunique() == 1


def test_options_settle_doubts(saved):
    assert read(saved("y;x\n1.234;2\n"), decimal=",").y[0] == 1234
    assert read(saved("y;x\n1.234;2\n"), decimal=".").y[0] == 1.234
    assert list(read(saved("2019,2020\n1,2\n"), header=1)) == ["2019", "2020"]
    assert list(read(saved("доход,x\n1,2\n".encode("cp1251")), encoding="cp1251")) == ["доход", "x"]


def test_names_that_are_partly_numbers(saved):
    assert list(read(saved("id,2019,2020\n1,2,3\n4,5,6\n"))) == ["id", "2019", "2020"]


def test_row_names_and_comment_marks_do_not_shift_the_columns(saved):
    for text in (
        "# y x\n5 7\n6 8\n",
        '"y" "x"\n"1" 5 7\n"2" 6 8\n',
        '"","y","x"\n"1",5,7\n"2",6,8\n',
    ):
        assert read(saved(text))[["y", "x"]].to_numpy().tolist() == [[5, 7], [6, 8]]


def test_codes_are_not_run_together(saved):
    frame = read(saved("y,a,b,c\n1,01,9007199254740993,None\n2,1,9007199254740992,Some\n"))
    assert frame.nunique().tolist() == [2, 2, 2, 2]


@pytest.mark.parametrize("text", [TEXT, GERMAN])
@pytest.mark.parametrize("word", ["twelve", "12 years"])
def test_a_stray_word_is_reported_with_the_row_in_the_file(saved, text, word):
    path = saved("Title\n\n" + text.replace("16", word))
    with pytest.raises(IVError, match=f"'éducation' holds '{word}' in row 5, .*1 of 6"):
        Model.from_formula("income ~ éducation", read(path, file_rows=True))
    assert Model.from_formula("income ~ `log wage`", read(path)).nobs == 5


@given(
    st.lists(st.floats(allow_nan=False), min_size=4, max_size=12),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), (";", ".")]),
)
def test_every_double_survives_exactly(tmp_path_factory, values, style):
    frame = pd.DataFrame({"a": values, "b": 0.5})
    path = tmp_path_factory.getbasetemp() / "doubles.csv"
    frame.to_csv(path, index=False, sep=style[0], decimal=style[1])
    assert_clean(read(path), frame)


def test_excel(tmp_path):
    path = tmp_path / "book.XLSX"
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        pd.DataFrame({"Notes": ["Read me", "first"]}).to_excel(book, sheet_name="About")
        CLEAN.to_excel(book, sheet_name="Data", index=False, startrow=3, startcol=1, na_rep="#N/A")
        book.sheets["Data"]["A1"], book.sheets["Data"]["D5"] = "Wage survey", " 1234.5"
    assert_clean(read(path))
    assert list(read(path, sheet="data", file_rows=True).index) == list(range(5, 11))
    with pytest.raises(IVError, match="no sheet 'Wages'. Choose from 'About' and 'Data'"):
        read(path, sheet="Wages")
    with pd.ExcelWriter(path, mode="a", engine="openpyxl") as book:
        CLEAN.to_excel(book, sheet_name="Revised", index=False)
    with pytest.raises(IVError, match="'Data' and 'Revised' have the same columns"):
        read(path)


def test_a_sheets_own_numbers_are_never_reread_as_thousands(tmp_path):
    pd.DataFrame({"a": [1.234, 5.678], "b": ["1,5", "2,25"]}).to_excel(
        tmp_path / "a.xlsx", index=False
    )
    assert read(tmp_path / "a.xlsx").to_numpy().tolist() == [[1.234, 1.5], [5.678, 2.25]]


@pytest.mark.parametrize("version", [114, 118])
def test_stata_labels_leave_numbers_as_numbers(tmp_path, version):
    frame = CLEAN.set_axis(["y", "educ", "income", "town"], axis=1)
    labels = {"educ": {12: "high school", 16: "college"}}
    frame.to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels, version=version)
    assert_clean(read(tmp_path / "a.dta"), frame)


def test_parquet_keeps_a_named_index(tmp_path):
    CLEAN.set_index("log wage").to_parquet(tmp_path / "a.pq")
    assert_clean(read(tmp_path / "a.pq"))


def test_r_data(tmp_path):
    frame = CLEAN.astype({"town": "category", "éducation": "int32"})
    rdata.write_rds(tmp_path / "a.rds", frame)
    rdata.write_rda(tmp_path / "a.RData", {"k": 3.0, "wages": frame})
    rdata.write_rda(tmp_path / "b.rda", {"old": frame[:3], "new": frame}, compression="xz")
    for name, sheet in [("a.rds", None), ("a.RData", None), ("b.rda", "new")]:
        assert_clean(read(tmp_path / name, sheet=sheet).astype({"town": object}), CLEAN)
    with pytest.raises(IVError, match="'old' and 'new' have the same columns"):
        read(tmp_path / "b.rda")
    rdata.write_rds(tmp_path / "c.rds", np.ones(3))
    with pytest.raises(IVError, match="no data frame"):
        read(tmp_path / "c.rds")


def test_paths(saved, tmp_path, monkeypatch):
    assert_clean(read(saved(TEXT, "really text.xls")))
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", TEXT)
    assert_clean(read(tmp_path / "a.zip"))
    for path, message in [
        (tmp_path / "really test.xls", "Did you mean 'really text.xls'"),
        (tmp_path, "Name a data file"),
        (saved(TEXT, "a.pkl"), "not supported"),
        (saved(TEXT, "a.dta"), "no Stata file"),
    ]:
        with pytest.raises(IVError, match=message):
            read(path)
    monkeypatch.setenv("IVKIT_MAX_GB", "1e-9")
    with pytest.raises(IVError, match="IVKIT_MAX_GB"):
        read(saved(TEXT))
