"""A comment never runs: in a build, in a stored pair, or once JupyterLab has saved it."""

import shutil

import commands
import jupytext
import nbformat
import pytest
from jupytext.config import load_jupytext_config

from ivkit.workbook import store
from ivkit.workbook.running import catalog

COMMENTS = [
    *(f"# {word} outliers.csv" for word in ("rm", "mv", "cp", "cat", "ls", "echo", "cd", "mkdir")),
    "# copy the data first",
    "#rm outliers.csv",
    "# # rm outliers.csv",
    "# ls",
    "# ! mind the units",
    "# ? is this needed",
    "# why?",
    "# rm these \\\n# and those",
]
MAGICS = ["%time x = 1", "!echo hello", "names = !dir", "%%time\nx = 1"]


def code(cells):
    return [cell.source for cell in cells if cell.cell_type == "code"][1:]


def read(path):
    return catalog.Notebook(path.stem, path)


def pair_in_jupyterlab(path, settings):
    """Give the workbook today's jupytext.toml or the one of a release, and load it."""
    shutil.copy(catalog.bundled() / "jupytext.toml", path.parent)
    if settings == "released":
        text = (path.parent / "jupytext.toml").read_text("utf-8")
        (path.parent / "jupytext.toml").write_text(text.partition("# Otherwise")[0], "utf-8")
    return load_jupytext_config(str(path))


def test_comments_reach_the_build_the_pair_and_jupyterlab_unchanged(tmp_path):
    path = commands.write(tmp_path, "a", *COMMENTS)
    config = pair_in_jupyterlab(path, "current")
    store.write_pair(read(path))
    assert code(read(path).cells) == COMMENTS and not read(path).caution
    stored = nbformat.read(path.with_suffix(".ipynb"), 4)
    assert code(stored.cells) == code(jupytext.read(path, config=config).cells) == COMMENTS
    assert jupytext.writes(stored, "py:percent", config=config) == path.read_text("utf-8")


@pytest.mark.parametrize("settings", ["current", "released"])
def test_what_jupyterlab_saves_is_built_as_it_was_typed(tmp_path, settings):
    typed = [*COMMENTS[:9], *MAGICS, "! echo spaced", "# !rm outliers.csv", "# %time x = 1"]
    path = commands.write(tmp_path, "a")
    config = pair_in_jupyterlab(path, settings)
    document = jupytext.read(path, config=config)
    document.cells += [nbformat.v4.new_code_cell(source) for source in typed]
    nbformat.write(document, path.with_suffix(".ipynb"))
    jupytext.write(document, path, fmt="py:percent", config=config)
    assert code(read(path).cells) == typed and not read(path).caution


def test_magics_work_bare_and_as_jupytext_spells_them(tmp_path):
    path = commands.write(tmp_path, "a", *MAGICS, *(f"# {magic}" for magic in MAGICS))
    assert code(read(path).cells) == MAGICS * 2


def test_a_line_that_jupyterlab_would_read_differently_is_named(tmp_path):
    comment = commands.write(tmp_path, "a", "# rm outliers.csv")
    magic = commands.write(tmp_path, "b", "# %time x = 1")
    pair_in_jupyterlab(comment, "released")
    assert "comment_magics = false" in read(comment).caution and not read(magic).caution
    pair_in_jupyterlab(comment, "current")
    assert "without the #" in read(magic).caution and not read(comment).caution


def test_a_build_deletes_nothing(tmp_path):
    cells = ["# rm outliers.csv", "# copy the data first", "# %time x = 6 * 7", "assert x == 42"]
    commands.write(tmp_path, "a", *cells)
    (tmp_path / "outliers.csv").touch()
    done = commands.run(tmp_path, "build")
    assert done.returncode == 0 and (tmp_path / "outliers.csv").exists(), done.stderr
