"""Finding notebooks, and reading their parameters. No kernel starts here."""

import ast
import os

import commands
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ivkit import IVError, cli
from ivkit.workbook.running import catalog, parameters

ATOMS = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text()
KEYS = ATOMS | st.tuples(ATOMS, ATOMS)
VALUES = st.recursive(
    ATOMS | st.sets(KEYS, max_size=3),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.lists(inner, max_size=3).map(tuple)
        | st.dictionaries(KEYS, inner, max_size=3)
    ),
    max_leaves=6,
)


@given(st.lists(VALUES, min_size=1, max_size=3))
def test_any_value_survives_as_source_and_as_a_point_of_a_grid(values):
    texts = list(map(parameters.literal, values))
    assert list(map(ast.literal_eval, texts)) == values
    assert parameters.split(",".join(texts)) == texts
    for value, text in zip(values, texts, strict=True):
        assert parameters.literal(parameters.coerce("p", text, None)) == text
        assert parameters.coerce("p", text, value, listed=True) == value


@pytest.mark.parametrize(
    ("default", "text", "expected"),
    [
        (None, "false", False),
        (None, "no", False),
        (None, "NO", "NO"),
        (None, "'false'", "false"),
        (None, "[TRUE, none, 2]", [True, None, 2]),
        (None, "1#2", "1#2"),
        (None, "data/a.csv", "data/a.csv"),
        ((1, 2), "3,4,5", (3, 4, 5)),
        ((100, 0.5, "a"), "(200, 1, 007)", (200, 1.0, "007")),
        ([(1, 2)], "(3,4),(5,6)", [(3, 4), (5, 6)]),
        ([(1, 2)], "(3,4)", [(3, 4)]),
        ([[1], [2]], "[[3,4]]", [[3, 4]]),
        (["a"], "'x, y',f(a,b),O'Brien,C(g)", ["x, y", "f(a,b)", "O'Brien", "C(g)"]),
        ([None, 5], "none,3", [None, 3]),
        ([1], "[]", []),
        ({1}, "set()", set()),
        ({1: "a"}, "{2: true}", {2: True}),
        (1, "-9007199254740993", -9007199254740993),
    ],
)
def test_a_value_takes_the_shape_of_its_default(default, text, expected):
    assert repr(parameters.coerce("p", text, default)) == repr(expected)


@pytest.mark.parametrize(("default", "text"), [({1: 2}, "1"), ([1], "[1,2],[3]"), (1, "inf")])
def test_a_value_of_another_shape_is_refused(default, text):
    with pytest.raises(IVError, match="Parameter 'p' must be"):
        parameters.coerce("p", text, default)


def test_a_paper_value_comes_from_a_comment_of_its_own_statement():
    cell = 'a = "# paper: 1"\nb = 1; c = 2  #paper: 3  # why\nd = [  # paper: [4]\n    1,\n]'
    assert parameters.declared(cell, "paper") == {"a": "# paper: 1", "b": 1, "c": 3, "d": [4]}


def test_jupytext_reads_the_cells_and_stray_files_are_harmless_or_named(
    tmp_path, monkeypatch, capsys
):
    text = "#%% [md]\n# # Café\n\n#%% Settings tags=['parameters']\nn = 1\n\n#%%\nprint(n)\n"
    header = "# ---\n# jupyter:\n#   jupytext:\n#     formats: py:light\n# ---\n\n# # Café\n\n"
    readable = {
        "tight": text.encode(),
        "windows": text.replace("\n", "\r\n").encode("utf-8-sig"),
        "powershell": text.encode("utf-16"),
        "declared": b"# coding: cp1252\n" + text.encode("cp1252"),
        "light²": f'{header}# + tags=["parameters"]\nn = 1\n'.encode(),
    }
    others = {
        "undeclared": text.encode("cp1252"),
        "computed": text.replace("n = 1", "n = f()").encode(),
        "module": 'HELP = """é\n# %%\n"""\n'.encode("cp1252"),
        "old_module": b"# -*- coding: latin-1 -*-\n# \xe9",
        "venv/lib/example": text.encode(),
        "folder.py/binary": bytes(range(256)),
    }
    root = tmp_path / "notebooks"
    for name, content in (readable | others).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / f"{name}.py").write_bytes(content)
    for name in ("book.toml", "venv/pyvenv.cfg", "unpaired.ipynb"):
        (root / name).touch()
    if os.name == "posix":
        (root / "dangling.py").symlink_to("nowhere")
    found = {notebook.name: notebook for notebook in catalog.notebooks(root)}
    assert found.keys() == {*readable, "undeclared", "computed"}
    for name in readable:
        assert (found[name].title, found[name].profile("quick")) == ("Café", {"n": 1}), name
    monkeypatch.chdir(tmp_path)
    assert cli.main(["list"]) == 0
    out, errors = capsys.readouterr()
    assert "undeclared.py is not in UTF-8" in out and "computed may only assign literals" in out
    assert "unpaired.ipynb" in errors and ("dangling.py" in errors or os.name != "posix")


@pytest.mark.parametrize("content", [b"order = 'a'", b"alone = [1]", b"# \xe9"])
def test_a_bad_book_file_is_named(tmp_path, content):
    root = commands.write(tmp_path, "a").parent
    (root / "book.toml").write_bytes(content)
    with pytest.raises(IVError, match="book.toml"):
        catalog.notebooks(root)
