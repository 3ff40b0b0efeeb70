"""What a run is given, what it is seen to depend on, and what comes back. These start kernels."""

import contextlib
import json
import os
import sqlite3

import commands
import pandas as pd
import pytest

from ivkit.workbook.running import catalog, inputs
from ivkit.workbook.running.build import shared_cores
from ivkit.workbook.running.run import Run

ODD = "pair = (1, 2)\nby = {1: 'a', (2, 3): {4}}\nfull = None\nbig = 1e999"
READS = """
import glob, os, pathlib, sqlite3
import pyarrow.parquet
from joblib.externals.loky import ProcessPoolExecutor
from lib import deep
from ivkit.montecarlo import replicate

name = lambda stem, suffix: os.path.join("data", f"{stem}.{suffix}")
pathlib.Path(name("plain", "txt")).read_text()
pyarrow.parquet.read_table(name("native", "parquet"))
sqlite3.connect(name("base", "db")).close()
os.path.exists(name("optional", "txt"))
glob.glob("waves/*.txt")
replicate(lambda rng: 0, 2, 0)
with ProcessPoolExecutor(1) as pool:
    pool.submit(pathlib.Path(name("worker", "txt")).read_text).result()
try:
    import not_there_yet
except ImportError:
    pass

pathlib.Path("scratch.txt").write_text("a")
pathlib.Path("scratch.txt").read_text()
open("log.txt", "a").close()
"""


@contextlib.contextmanager
def changed(path, content=b"# another"):
    old = path.read_bytes() if path.exists() else None
    path.write_bytes(content)
    yield
    path.unlink() if old is None else path.write_bytes(old)


def test_a_run_depends_on_what_it_read_listed_and_imported(tmp_path, monkeypatch):
    source = commands.write(tmp_path, "a", READS)
    read = ["data/plain.txt", "data/worker.txt", "notebooks/lib/deep.py", "notebooks/lib/deeper.py"]
    for name in [*read, "data/unread.txt", "waves/1.txt"]:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("from . import deeper" if "deep.py" in name else "")
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"a": [1]}).to_parquet("data/native.parquet")
    sqlite3.connect("data/base.db").close()
    with shared_cores() as (environment, share):
        share(1)
        record = {"data": {}} | Run(catalog.Notebook("a", source), {}, environment(1)).execute()[1]
    assert not record["unseen"] and not list(filter(os.path.isabs, record["inputs"]))
    read += ["data/native.parquet", "data/base.db"]
    missed = ["data/optional.txt", "waves/2.txt", "notebooks/not_there_yet.py"]
    unread = ["data/unread.txt", "scratch.txt", "log.txt", "notebooks/other.py", "new.txt"]
    for name in read + missed + unread:
        with changed(tmp_path / name):
            assert inputs.unchanged(record, source.parent) == (name in unread), name
        assert inputs.unchanged(record, source.parent), name


def test_a_file_that_changes_during_a_run_leaves_it_out_of_date(tmp_path):
    (tmp_path / "a.txt").write_text("new")
    log = [["read", str(tmp_path / "a.txt"), [2, 0]]]
    assert not inputs.unchanged({"data": {}} | inputs.collect(log, [], [], tmp_path), tmp_path)


@pytest.fixture(scope="module")
def book(tmp_path_factory):
    """One build of a workbook that is full of faults, in a locale that knows only ASCII."""
    folder = tmp_path_factory.mktemp("faults")
    same = "assert repr((pair, by, full, big)) == \"((1, 2), {1: 'a', (2, 3): {4}}, False, inf)\""
    prints = "for i in range(20_000):\n    print(f'line {i} é', flush=True)"
    neighbour = "import random, fractions; random.random(); import os; os.system('exit')"
    commands.write(folder, "random", same, prints, neighbour, parameters=ODD)
    commands.write(folder, "raises", "import helper\nx = 1\nhelper.divide(x, 0)\nx = 2")
    (folder / "notebooks" / "helper.py").write_text("def divide(a, b):\n    return a / b\n")
    (folder / "notebooks" / "statistics.py").touch()
    (folder / "notebooks" / "latin.py").write_bytes("# %%\n'é'".encode("cp1252"))
    false = """
    from ivkit.workbook import Section
    section = Section("guide")
    section.claim("Two is one", 2, 1, control=3, control_is="three")
    section.close()
    """
    commands.write(folder, "false", false)
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    return folder, commands.run(folder, "build", "-p", "full", "false", **ascii_only)


def test_parameters_and_every_print_arrive_beside_a_notebook_called_random(book):
    folder, done = book
    assert "failed: random" not in done.stderr and "Traceback" not in done.stderr
    report = (folder / "reports" / "quick" / "random.html").read_text("utf-8")
    assert all(f"line {i} é\n" in report for i in (0, 19_999)) and report.count(" é\n") == 20_000
    assert "always rerun, since it runs another program" in done.stdout


def test_each_failure_is_named_and_quotes_its_line(book):
    folder, done = book
    assert done.returncode == 1 and "latin.py is not in UTF-8" in done.stderr
    assert "line 3: helper.divide(x, 0)\n    helper.py, line 2: return a / b" in done.stderr
    assert "statistics.py, beside the notebook, has the name of a library" in done.stderr
    assert "Two is one" in done.stderr
    assert "Two is one" in (folder / "reports" / "quick" / "false.html").read_text("utf-8")


def test_a_book_follows_its_notebooks(tmp_path):
    out = tmp_path / "reports" / "quick"
    writer = commands.write(tmp_path, "writes", "open('made.txt', 'w').write('1')")
    reader = commands.write(tmp_path, "reads", "print('read', open('made.txt').read())")
    (tmp_path / "made.txt").write_text("0")

    def build(*names):
        done = commands.run(tmp_path, "build", *names)
        assert done.returncode == 0, done.stderr
        return done.stdout, json.loads((out / "manifest.json").read_bytes())["notebooks"]

    build("reads")
    assert "1 up to date" in build()[0] and "read 1" in (out / "reads.html").read_text("utf-8")
    (tmp_path / "made.txt").write_text("2")
    said, runs = build("writes")
    assert "Out of date, until built again: 'reads'" in said and runs["reads"]["outdated"]
    reader.unlink()
    said, runs = build(writer.stem)
    assert "Removed the report of reads" in said and list(runs) == ["writes"]
    assert not list(out.rglob("reads.*"))
