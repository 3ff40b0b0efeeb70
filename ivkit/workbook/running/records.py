"""An output folder: one record per report, and whether that report is still up to date."""

import contextlib
import functools
import hashlib
import importlib.metadata
import json
import platform
import sys
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import filelock

from ..._kernels import describe
from ...core.errors import IVError
from ...core.storage import HeldFileError, check_free, patiently, write_atomically
from ...data import files
from . import inputs
from .catalog import Notebook
from .owned import REGISTER, OwnedFiles
from .parameters import literal, plain

FORMAT_VERSION = 1
Record = dict[str, Any]
_LIBRARIES = ("ivkit", "numpy", "scipy", "pandas", "matplotlib", "formulaic", "papermill")
_PAGE = rb"<!doctype html>.* ivkit</title>\s*<style>\s*:root \{ --ink"
_RELEASED = {
    "book": {
        "index.html": _PAGE,
        "departures.html": _PAGE,
        "claims.csv": rb"paper,claim,measured,expected,should_hold,holds,control_fails",
        "scorecard.csv": rb"paper,table,design,estimator,statistic,published,ours,mc_se",
    },
    "sweep": {"index.html": _PAGE, "results.csv": b""},
}


@dataclass(frozen=True)
class Job:
    """A notebook at some parameters. Its report is ``key + ".html"``; `point` is a sweep's."""

    key: str
    notebook: Notebook
    profile: str
    parameters: dict[str, Any]
    point: dict[str, Any] = field(default_factory=dict)
    workbook: str = ""  # tells workbooks apart that build into one folder

    def blank_record(self) -> Record:
        """The record of a run that has found nothing yet."""
        own = self.notebook.parameters(self.profile, {})
        arguments = {
            name: value if isinstance(own[name], str) else literal(value)
            for name, value in self.parameters.items()
            if literal(value) != literal(own[name])
        }
        return {
            "format_version": FORMAT_VERSION,
            "key": self.key,
            "notebook": self.notebook.name,
            "workbook": self.workbook,
            "title": self.notebook.title,
            "paper": self.notebook.name.split("/")[0],
            "profile": self.profile,
            "parameters": {name: plain(value) for name, value in self.parameters.items()},
            "arguments": {name: str(text) for name, text in arguments.items()},
            "own_parameters": not arguments,
            "point": {name: plain(value) for name, value in self.point.items()},
            "source": _source(self.notebook),
            "fingerprint": self.fingerprint(),
            "versions": versions(),
            "kernels": describe(),
            "seconds": 0.0,
            "error": "it has not finished",
            "data": {},
            **{name: [] for name in ("cells", "claims", "departures", "results", "failures")},
        }

    def fingerprint(self) -> str:
        """Follows what is known before a run: the source, ivkit and the parameters."""
        return _digest(_source(self.notebook), self.profile, literal(self.parameters))


class Folder(OwnedFiles):
    """Where a build or a sweep writes. A report exists only while its record says it finished."""

    def __init__(self, path: Path, kind: str) -> None:
        super().__init__(path)
        self.kind = kind
        self.outdated: set[str] = set()  # keys of the reports whose inputs have changed
        self._records = path / ".records"

    @contextlib.contextmanager
    def locked(self, planned: Sequence[str] = ()) -> Iterator[None]:
        """Hold the folder, waiting for any other build in it. The lock dies with its process.

        Nothing is touched unless all the `planned` files are ours to write.
        """
        with contextlib.ExitStack() as held:
            try:
                marker = self.path / ".lock"
                if not marker.exists():  # no build is under way, and a refusal leaves no trace
                    try:
                        self._open(planned)
                    except IVError:
                        if not marker.exists():
                            raise
                elif marker.is_symlink() or marker.stat().st_size:
                    self.check([marker.name])
                self.path.mkdir(parents=True, exist_ok=True)
                lock = filelock.FileLock(marker)
                try:
                    held.enter_context(lock.acquire(timeout=0))
                except filelock.Timeout:
                    print(f"Waiting for another build in {self.path} ...", file=sys.stderr)
                    held.enter_context(lock.acquire())
                self._open(planned)
                self.tidy()
            except HeldFileError:
                raise
            except OSError as error:
                message = f"Cannot write to {self.path} ({error}). Pass another --out."
                raise IVError(message) from error
            held.callback(self.tidy)
            yield

    def records(self) -> dict[str, Record]:
        """Every readable record, by key. One whose report was deleted counts as unfinished."""
        return {
            key: record | {"outdated": key in self.outdated}
            for key, record in self._stored().items()
            if record["error"] or self.report(key).is_file()
        }

    def report(self, key: str) -> Path:
        return self.path / f"{key}.html"

    def check_free(self, key: str) -> None:
        """Refuse if another program holds a report or its record, before either is touched."""
        check_free(self.report(key))
        check_free(self._records / f"{key}.json")

    def save(self, record: Record, report: str | None = None) -> None:
        """Store a record with its report. Without one, remove the report of any earlier run."""
        if report is None:
            self.remove(f"{record['key']}.html")
        else:
            self.write(f"{record['key']}.html", report)
        write_atomically(self._records / f"{record['key']}.json", json.dumps(record))
        self.outdated.discard(record["key"])

    def forget(self, key: str) -> None:
        """Remove a report and its record."""
        self.check_free(key)
        self.remove(f"{key}.html")
        (self._records / f"{key}.json").unlink()

    def orphans(self, workbook: str, names: Collection[str]) -> dict[str, bool]:
        """The keys of records that have no notebook, each with whether that was deleted.

        It was not if another workbook made the record. One that has moved, or that version 0.1
        did not name, is taken for this one if it shares half of its reports.
        """
        origins = {key: record.get("workbook") for key, record in self._stored().items()}
        shared = Counter(origin for key, origin in origins.items() if key in names)
        made = Counter(origins.values())
        return {
            key: origin == workbook or 2 * shared[origin] >= made[origin]
            for key, origin in origins.items()
            if key not in names
        }

    def _stored(self) -> dict[str, Record]:
        found = {}
        for path in sorted(self._records.rglob("*.json")):
            record, key = _read(path), path.relative_to(self._records).as_posix()[: -len(".json")]
            if record.get("key") == key and {"error", "fingerprint"} <= record.keys():
                found[key] = record
        return found

    def _open(self, planned: Sequence[str]) -> None:
        """Learn which files are ours, and refuse a folder that we must not write to."""
        manifest = _read(self.path / "manifest.json")
        if manifest.get("format_version", FORMAT_VERSION) != FORMAT_VERSION:
            raise IVError(
                f"{self.path} has format {manifest['format_version']}, from a newer ivkit. "
                "Upgrade, or pass another --out."
            )
        stamped = manifest.keys() == {"format_version", "kind", "notebooks"}
        if stamped and manifest["kind"] != self.kind:
            raise IVError(f"{self.path} holds a {manifest['kind']}. Pass another --out.")
        self.load()
        if not (self.path / REGISTER).is_file() or (stamped and not self.owns("manifest.json")):
            self._adopt_released(stamped)
        reports = [f"{key}.html" for key, record in self._stored().items() if not record["error"]]
        self.check(dict.fromkeys([*planned, *reports]))

    def _adopt_released(self, stamped: bool) -> None:
        """Version 0.1 kept no register. Its files are known by their names and how they begin."""
        stored = self._stored()
        if not (stored or stamped):
            if self._records.is_file() or any(self._records.rglob("*.json")):
                self.check([self._records.name])
        elif self._records.is_dir():
            signs = _RELEASED[self.kind] | {f"{key}.html": _PAGE for key in stored}
            for name, sign in (signs | ({"manifest.json": b""} if stamped else {})).items():
                self.adopt(name, sign)


def is_current(record: Mapping[str, Any] | None, job: Job) -> bool:
    """Whether running the job again is sure to give this record."""
    if record is None or record["error"] or record["fingerprint"] != job.fingerprint():
        return False
    return not record["unseen"] and not is_outdated(record, job.notebook)


def is_outdated(record: Mapping[str, Any], notebook: Notebook) -> bool:
    """Whether anything that a finished run depended on is known to have changed."""
    same = record.get("source") == _source(notebook)
    return not record["error"] and not (same and inputs.unchanged(record, notebook.path.parent))


def missing_data(record: Mapping[str, Any]) -> list[str]:
    """The data sets that a run asked for and did not find."""
    absent = {file for file, checksum in record["data"].items() if checksum is None}
    return [name for name, source in files.SOURCES.items() if absent & source.files.keys()]


@functools.cache
def versions() -> dict[str, str]:
    """Of Python and the libraries that can move a number."""
    libraries = {name: importlib.metadata.version(name) for name in _LIBRARIES}
    return {"Python": platform.python_version(), **libraries}


@functools.cache
def package_digest() -> str:
    """Follows all of ivkit's code, tables and templates."""
    digest = hashlib.sha256()
    package = Path(__file__).parents[2]
    for path in sorted(package.rglob("*")):
        name = path.relative_to(package)
        if (
            path.suffix in (".py", ".so", ".pyd", ".csv", ".toml", ".j2", ".css", ".js")
            and name.parts[0] != "_notebooks"
        ):
            digest.update(name.as_posix().encode() + path.read_bytes())
    return digest.hexdigest()


def _source(notebook: Notebook) -> str:
    return _digest(notebook.script, package_digest(), versions(), describe())


def _digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()


def _read(path: Path) -> dict[str, Any]:
    """The JSON object in a file; an empty one if that is absent or damaged."""
    try:
        found = json.loads(patiently(path.read_bytes, path)) if path.is_file() else {}
    except HeldFileError:
        raise
    except (OSError, ValueError):
        return {}
    return found if isinstance(found, dict) else {}
