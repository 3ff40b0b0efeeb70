"""An output folder loses no file of the user's, and keeps no report of a deleted notebook."""

import json
import shutil
from pathlib import Path

import commands
import pytest

from ivkit import IVError, cli
from ivkit.workbook.running.records import Folder

STORED = Path(__file__).parents[1] / "stored" / "format_1"


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize("released", [False, True])
@pytest.mark.parametrize(
    "name", ["claims.csv", "departures.html", "mine/a.html", "mine", "site/search.js", ".lock"]
)
def test_a_build_refuses_before_it_touches_anything(tmp_path, monkeypatch, capsys, name, released):
    commands.write(tmp_path, "mine/a")
    if released:
        shutil.copytree(STORED, tmp_path / "out")
    (tmp_path / "out" / name).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / "out" / name).write_text("my work")
    before = contents(tmp_path)
    monkeypatch.chdir(tmp_path)
    assert cli.main(["build", "--out", "out"]) == 2
    assert f"{Path('out', name)} would be overwritten" in capsys.readouterr().err
    assert contents(tmp_path) == before


def test_only_our_own_files_are_replaced_or_deleted(tmp_path):
    with (folder := Folder(tmp_path, "book")).locked():
        for name in ("edited.csv", "converted.csv", "sub/ours.html"):
            folder.write(name, "a\n")
    (tmp_path / "edited.csv").write_text("a\nmy note")
    (tmp_path / "converted.csv").write_bytes(b"a\r\n")
    theirs = [".thesis.partial", "sub/.thesis.tex.0123abcd.partial", "notes.html"]
    for name in [*theirs, "sub/.ours.html.0123abcd.partial"]:
        (tmp_path / name).write_text("a\n")
    with (folder := Folder(tmp_path, "book")).locked(["converted.csv"]):
        with pytest.raises(IVError, match="changed since"):
            folder.write("edited.csv", "b")
        for name in [*theirs, "edited.csv", "converted.csv", "sub/ours.html"]:
            folder.remove(name)
    left = {path.relative_to(tmp_path).as_posix() for path in tmp_path.rglob("*") if path.is_file()}
    assert left - {".lock", ".records/.written"} == {*theirs, "edited.csv"}


def test_records_of_someone_elses_are_not_ours(tmp_path):
    (tmp_path / ".records").mkdir()
    (tmp_path / ".records" / "a.json").write_text("[1]")
    with pytest.raises(IVError, match="would be overwritten"), Folder(tmp_path, "book").locked():
        pass


def test_a_folder_of_the_release_is_ours_without_a_register(tmp_path):
    out = shutil.copytree(STORED, tmp_path / "out")
    (out / "claims.csv").write_text("paper,claim,measured,expected,should_hold,holds,control_fails")
    shutil.copy(out / "stored.html", out / "index.html")
    with (folder := Folder(out, "book")).locked():
        assert folder.written() == ["claims.csv", "index.html", "manifest.json", "stored.html"]


@pytest.mark.parametrize(
    ("origin", "names", "deleted"),
    [("here", [], True), ("elsewhere", [], False), (None, ["new"], False), (None, ["a"], True)],
)
def test_a_deleted_notebook_is_told_from_another_workbooks(tmp_path, origin, names, deleted):
    record = json.loads((STORED / ".records" / "stored.json").read_bytes())
    with (folder := Folder(tmp_path, "book")).locked():
        for key in "ab":
            folder.save(record | {"key": key, "workbook": origin}, "a report")
        assert folder.orphans("here", names)["b"] is deleted
