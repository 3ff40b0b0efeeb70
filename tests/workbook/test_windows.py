"""Faults that showed on Windows. Elsewhere, the tests imitate what Windows does."""

import contextlib
import html
import json
import os
import subprocess
import sys
from pathlib import Path, PurePosixPath, PureWindowsPath
from types import SimpleNamespace

import commands
import pytest

from ivkit import IVError
from ivkit.core import storage
from ivkit.montecarlo.workers import LIBRARIES
from ivkit.workbook.pages.paths import without_folders
from ivkit.workbook.running import build, inputs, watch

ROOT = Path(__file__).parents[2]
# Loaded before the watch is set. Like Python 3.12's on Windows, these do not call os.stat.
QUICK_QUESTIONS = """
import os
for name in ("exists", "isfile", "isdir"):
    setattr(os.path, name, getattr(os.path, name) if os.name == "nt" else lambda path: False)
"""


def watched(folder, code):
    """Run Python as a notebook's processes run, and return the log."""
    for name, text in {"log": Path(watch.__file__).read_bytes(), "own": QUICK_QUESTIONS}.items():
        (folder / name).mkdir()
        storage.write_atomically(folder / name / "sitecustomize.py", text)
    settings = {"folder": str(folder), "libraries": LIBRARIES}
    paths = os.pathsep.join([str(folder / "log"), str(folder / "own")])
    environment = os.environ | {"PYTHONPATH": paths, watch.SETTINGS: json.dumps(settings)}
    subprocess.run([sys.executable, "-c", code], cwd=folder, env=environment, check=True)
    return inputs.read_log(folder / "log")


def test_a_file_that_was_only_looked_for_is_an_input(tmp_path, monkeypatch):
    code = "from os.path import *; exists('a'), isfile('b'), isdir('c'), lexists('d')"
    log = watched(tmp_path, code)
    monkeypatch.chdir(tmp_path)
    record = {"data": {}} | inputs.collect(log, [], [], tmp_path)
    assert set("abcd") <= set(record["inputs"]) and inputs.unchanged(record, tmp_path)
    (tmp_path / "b").touch()
    assert not inputs.unchanged(record, tmp_path)


def test_processes_that_log_at_once_lose_no_line_and_keep_their_order(tmp_path):
    child = "import os, sys; [os.path.exists(f'n{sys.argv[1]}-{i}') for i in range(1500)]"
    code = f"""if True:
        import os, subprocess, sys
        os.path.exists("n-first")
        children = [subprocess.Popen([sys.executable, "-c", {child!r}, n]) for n in "123"]
        [child.wait() for child in children]
        os.path.exists("n-last")
    """
    names = [Path(name).name for kind, name, _ in watched(tmp_path, code) if kind == "looked"]
    names = [name for name in names if name.startswith("n")]
    assert (len(set(names)), names[0], names[-1]) == (4502, "n-first", "n-last")
    assert len(list((tmp_path / "log").glob(f"*{watch.LOG}"))) == 4


def test_python_itself_is_no_input_and_no_other_program(tmp_path):
    code = "import sqlite3, subprocess, sys, unicodedata; subprocess.run([sys.executable, '-V'])"
    log = watched(tmp_path, code)
    assert not [name for kind, name, _ in log if kind == "unseen" or "DLLs" in name]
    assert os.path.join(sys.base_exec_prefix, "DLLs", "_sqlite3.pyd").startswith(LIBRARIES)


@pytest.mark.parametrize("python", [r"C:\env\python.exe", r"C:\José García\python.exe"])
def test_python_is_known_in_a_windows_command_line(python, monkeypatch):
    monkeypatch.setattr(sys, "executable", python)
    assert watch._is_python(None, subprocess.list2cmdline([python, "-c", "print('a b')"]))
    assert not watch._is_python(None, subprocess.list2cmdline(["stata.exe", python]))
    assert not watch._is_python("cmd.exe", f'"{python}" a.py & stata')


@contextlib.contextmanager
def held(path):
    """Keep a file open until the block ends, or until the stream that this yields is closed."""
    replace, unlink = os.replace, os.unlink

    def guarded(action):
        def call(*paths, **options):
            if not stream.closed and str(path) in map(str, paths):
                raise PermissionError(13, "Access is denied")
            return action(*paths, **options)

        return call

    with path.open("rb") as stream, pytest.MonkeyPatch.context() as patch:
        if os.name != "nt":
            patch.setattr(os, "replace", guarded(replace))
            patch.setattr(os, "unlink", guarded(unlink))
        yield stream


def test_a_file_that_is_held_for_a_moment_is_waited_for(tmp_path, monkeypatch):
    naps = []

    def sleep(seconds):
        """On this clock, which load cannot hurry, the file is let go after 0.2 seconds."""
        naps.append(seconds)
        if sum(naps) >= 0.2:
            stream.close()

    storage.write_atomically(path := tmp_path / "record.json", "old")
    monkeypatch.setattr(storage, "time", SimpleNamespace(monotonic=lambda: sum(naps), sleep=sleep))
    with held(path) as stream:
        storage.write_atomically(path, "new")
    assert naps and path.read_bytes() == b"new" and list(tmp_path.iterdir()) == [path]


def test_a_rebuild_names_a_held_file_and_loses_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(storage, "PATIENCE_SECONDS", 0.1)
    out = tmp_path / "out"

    def rebuild(text):
        commands.write(tmp_path, "a", f"print({text!r})")
        return build.build([], {}, out, build.Options(jobs=1))

    def everything():
        return {path: path.read_bytes() for path in out.rglob("*") if path.is_file()}

    assert rebuild("the old result") == []
    before = everything()
    for name in ("a.html", ".records/a.json"):
        with held(out / name), pytest.raises(IVError, match=f"{Path(name).name} is open.*Close it"):
            rebuild("the new result")
        assert everything() == before
    commands.write(tmp_path, "b")  # so that the index has to change
    with held(out / "index.html"), pytest.raises(IVError, match="index.html is open.*Close it"):
        rebuild("the new result")
    assert "the new result" in (out / "a.html").read_text("utf-8")
    monkeypatch.setattr(build, "Run", None)  # nothing has to run again
    assert rebuild("the new result") == []
    assert "About b" in (out / "index.html").read_text("utf-8")


@pytest.mark.parametrize("user", ["ann", "José García", "O'Neil & Co"])
def test_a_report_names_no_user_however_the_path_was_printed(user):
    home = PureWindowsPath("C:/Users", user)
    file = home / "data.csv"
    address = "file:///" + file.as_posix().replace(" ", "%20")
    for text in (str(file), repr(file), repr(str(file)), ascii(str(file)), str(file).lower()):
        cleaned = without_folders(html.escape(text), [home])
        assert "…" in cleaned and "data.csv" in cleaned and "users" not in cleaned.lower(), text
    if user == "ann":
        assert without_folders(address, [home]) == "file:///…/data.csv"
        assert without_folders(r"C:\Users\anna", [home]) == r"C:\Users\anna"
        page = "/home/ann/a AAA/home/ann/ file:///home/ann"
        assert without_folders(page, [PurePosixPath("/home/ann")]) == "…/a AAA/home/ann/ file://…"


def test_the_shell_script_keeps_its_line_ends_in_any_clone():
    assert "*.sh text eol=lf" in (ROOT / ".gitattributes").read_text("utf-8").splitlines()
    assert b"\r" not in (ROOT / "reproduce.sh").read_bytes()
