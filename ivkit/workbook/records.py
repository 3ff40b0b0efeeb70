"""An output folder: one record per report, and whether that report is still up to date."""

import contextlib
import functools
import hashlib
import importlib.metadata
import json
import platform
import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import filelock

from ..core.errors import IVError
from ..core.storage import PARTIAL, write_atomically
from ..data import files
from .catalog import Notebook, is_notebook

FORMAT_VERSION = 1
Record = dict[str, Any]
_LIBRARIES = ("ivkit", "numpy", "scipy", "pandas", "matplotlib", "formulaic", "papermill")


@dataclass(frozen=True)
class Job:
    """A notebook at some parameters. Its report is ``key + ".html"``; `point` is a sweep's."""

    key: str
    notebook: Notebook
    profile: str
    parameters: dict[str, Any]
    point: dict[str, Any] = field(default_factory=dict)

    def blank_record(self) -> Record:
        """The record of a run that has found nothing yet."""
        own = json.dumps(self.parameters) == json.dumps(self.notebook.profile(self.profile))
        return {
            "format_version": FORMAT_VERSION,
            "key": self.key,
            "notebook": self.notebook.name,
            "title": self.notebook.title,
            "paper": self.notebook.name.split("/")[0],
            "profile": self.profile,
            "parameters": self.parameters,
            "own_parameters": own,
            "point": self.point,
            "fingerprint": self.fingerprint(),
            "versions": versions(),
            "seconds": 0.0,
            "error": "it has not finished",
            "data": {},
            **{name: [] for name in ("cells", "claims", "departures", "results", "failures")},
        }

    def fingerprint(self) -> str:
        """Follows the source, modules beside it, the package, parameters and files they name."""
        beside = [p for p in sorted(self.notebook.path.parent.glob("*.py")) if not is_notebook(p)]
        named = [path for value in self.parameters.values() for path in _named_files(value)]
        contents = [files.checksum(path) for path in [*beside, *named]]
        parts = [
            self.notebook.text,
            self.profile,
            self.parameters,
            contents,
            _package(),
            versions(),
        ]
        return hashlib.sha256(json.dumps(parts).encode()).hexdigest()


class Folder:
    """Where a build or a sweep writes. A report exists only while its record says it finished."""

    def __init__(self, path: Path, kind: str) -> None:
        self.path, self.kind = path, kind
        self._records = path / ".records"

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the folder, waiting for any other build in it. The lock dies with its process."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock = filelock.FileLock(self.path / ".lock")
            try:
                lock.acquire(timeout=0)
            except filelock.Timeout:
                print(f"Waiting for another build in {self.path} ...", file=sys.stderr)
                lock.acquire()
        except OSError as error:
            raise IVError(f"Cannot write to {self.path} ({error}). Pass another --out.") from error
        try:
            self._check_ours()
            self._records.mkdir(exist_ok=True)
            for leftover in self.path.rglob(f".*{PARTIAL}"):
                leftover.unlink()
            yield
        finally:
            lock.release()

    def records(self) -> dict[str, Record]:
        """Every readable record, by key. One whose report was deleted counts as unfinished."""
        found = {}
        for path in sorted(self._records.rglob("*.json")):
            with contextlib.suppress(ValueError, KeyError):
                record = json.loads(path.read_bytes())
                if record["error"] or self.report(record["key"]).is_file():
                    found[record["key"]] = record
        return found

    def report(self, key: str) -> Path:
        return self.path / f"{key}.html"

    def save(self, record: Record, report: str | None = None) -> None:
        """Store a record with its report. Without one, remove the report of any earlier run."""
        if report is None:
            self.report(record["key"]).unlink(missing_ok=True)
        else:
            write_atomically(self.report(record["key"]), report)
        write_atomically(self._records / f"{record['key']}.json", json.dumps(record))

    def _check_ours(self) -> None:
        manifest = {}
        with contextlib.suppress(OSError, ValueError, TypeError):
            manifest = dict(json.loads((self.path / "manifest.json").read_bytes()))
        if "format_version" in manifest and manifest["format_version"] != FORMAT_VERSION:
            raise IVError(
                f"{self.path} has format {manifest['format_version']}, from a newer ivkit. "
                "Upgrade, or pass another --out."
            )
        if manifest.get("kind", self.kind) != self.kind:
            raise IVError(f"{self.path} holds a {manifest['kind']}. Pass another --out.")
        if not self._records.is_dir():
            for name in ("index.html", "manifest.json", "scorecard.csv", "results.csv"):
                if (self.path / name).exists():
                    raise IVError(
                        f"{self.path / name} would be overwritten, and the folder has no .records "
                        "to show that ivkit can rebuild it. Pass another --out, or move the file."
                    )


def is_current(record: Mapping[str, Any] | None, job: Job) -> bool:
    """Whether a finished run had this job's inputs, the data sets it read or missed included."""
    if record is None or record["error"] or record["fingerprint"] != job.fingerprint():
        return False
    found = {file: files.find(file) for file in record["data"]}
    return bool(
        record["data"] == {file: path and files.checksum(path) for file, path in found.items()}
    )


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
def _package() -> str:
    digest = hashlib.sha256()
    package = Path(__file__).parents[1]
    for path in sorted(package.rglob("*")):
        name = path.relative_to(package)
        if (
            path.suffix in (".py", ".so", ".pyd", ".csv", ".j2", ".css")
            and name.parts[0] != "_notebooks"
        ):
            digest.update(name.as_posix().encode() + path.read_bytes())
    return digest.hexdigest()


def _named_files(value: Any) -> list[Path]:
    if isinstance(value, list | tuple):
        return [path for item in value for path in _named_files(item)]
    with contextlib.suppress(OSError, ValueError, RuntimeError):
        if isinstance(value, str) and value:
            path = Path(value).expanduser()
            return [p for p in (sorted(path.iterdir()) if path.is_dir() else [path]) if p.is_file()]
    return []
