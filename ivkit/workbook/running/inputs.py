"""What a run depended on, from the log of `watch`, and whether all that is still as it was."""

import contextlib
import functools
import glob
import hashlib
import json
import os
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

from ...data import files
from ...montecarlo.workers import LIBRARIES
from . import watch


def read_log(folder: Path) -> list[list[Any]]:
    """The entries (kind, name, detail) of all processes since the kernel was up, in order."""
    timed = []
    for path in folder.glob(f"*{watch.LOG}"):
        for line in path.read_bytes().splitlines():
            with contextlib.suppress(ValueError):  # a killed worker's last line
                timed.append(json.loads(line))
    entries: list[list[Any]] = []
    for _, kind, name, detail in sorted(timed, key=lambda entry: entry[0]):
        if kind == "attached":
            entries.clear()
        else:
            entries.append([kind, name, detail])
    return entries


def collect(
    log: list[list[Any]], mentioned: Iterable[str], data: Iterable[str], beside: Path
) -> dict[str, Any]:
    """The part of a record that `unchanged` reads.

    Files that are `mentioned` count too, since a compiled library can open one unheard. The named
    `data` sets are followed wherever they are kept, and are left out here.
    """
    events: dict[str, dict[str, Any]] = defaultdict(dict)
    for kind, name, stamp in log:
        if kind not in ("import", "unseen", "raised"):
            events[name].setdefault(kind, stamp)
    for name in [name for name in events if "native" in events[name]]:
        for path in _reached(name):
            events[path].setdefault("read", watch.stamp(path))
    for name in filter(os.path.isfile, map(os.path.expanduser, mentioned)):
        events[os.path.abspath(name)].setdefault("looked", watch.stamp(name))

    ours = {name for name, kinds in events.items() if kinds.keys() & {"made", "altered"}}
    made = {name for name in ours if next(iter(events[name])) == "made"}
    ours |= {os.path.dirname(name) + "/" for name in ours}
    inputs, here = {}, os.path.join(os.getcwd(), "")
    for name, kinds in events.items():
        appended = name in ours and kinds.keys() <= {"looked", "altered"}
        output = appended or name.rstrip("/") in made
        kept = Path(name).as_posix().endswith(tuple(data)) or _is_cache(name)
        if not output and not kept:
            # What a run wrote stands as it left it. Anything else must be as it found it.
            steady = name in ours or next(iter(kinds.values())) == watch.stamp(name)
            inputs[name.removeprefix(here) or "./"] = _state(name) if steady else "changed"
    imports = sorted({name for kind, name, _ in log if kind == "import"} - {"ivkit"})
    return {
        "inputs": dict(sorted(inputs.items())),
        "imports": imports,
        "installed": _installed(imports, beside),
        "unseen": next((name for kind, name, _ in log if kind == "unseen"), ""),
    }


def unchanged(record: Mapping[str, Any], beside: Path) -> bool:
    """Whether the files, libraries and data sets that a run read or missed are as they were."""
    found = {file: files.find(file) for file in record["data"]}
    return bool(
        all(_state(name) == state for name, state in record["inputs"].items())
        and record["installed"] == _installed(record["imports"], beside)
        and record["data"] == {file: path and _state(str(path)) for file, path in found.items()}
    )


def has_namesake(module: Path) -> bool:
    """Whether Python, ivkit or an installed library has a module of this file's name."""
    spec = PathFinder.find_spec(module.stem, sys.path[1:])
    elsewhere = spec and spec.origin and Path(spec.origin).parent.resolve() != module.parent
    return bool(elsewhere) or module.stem in {"ivkit", *sys.stdlib_module_names}


def _reached(name: str) -> Iterator[str]:
    """The files and listings behind a path for a compiled reader: a folder or a pattern, maybe."""
    pattern = os.path.join(glob.escape(name), "**") if os.path.isdir(name) else name
    for path in [name, *glob.glob(pattern, recursive=True)]:
        yield path.rstrip(os.sep) + "/" * os.path.isdir(path)
        if path != name:
            yield os.path.dirname(path) + "/"


def _is_cache(name: str) -> bool:
    """ivkit's caches, matplotlib's, or the build's note of how many cores a notebook may use."""
    ours = name.startswith(str(files.cache_folder()))
    return ours or any(map(Path(name).match, ("fontlist-v*.json*", "ivkit-*/cores")))


def _state(name: str) -> str | None:
    stamp = watch.stamp(name)
    return _checksum(os.path.abspath(name), *stamp) if isinstance(stamp, list) else stamp


@functools.lru_cache(maxsize=4096)
def _checksum(name: str, *_: int) -> str:
    try:
        return files.checksum(Path(name))
    except OSError:
        return "unreadable"


def _installed(names: Iterable[str], beside: Path) -> str:
    """Changes when a library is installed or upgraded, or a module comes to stand in its place."""
    found = []
    for name in names:
        spec = PathFinder.find_spec(name, [str(beside), *sys.path[1:]])
        origin = spec and spec.origin or ""
        found.append(watch.stamp(origin) if origin.startswith(LIBRARIES) else bool(origin))
    return hashlib.sha256(json.dumps(found).encode()).hexdigest()
