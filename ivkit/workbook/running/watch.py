"""Log what a notebook's processes read, list, write and import.

A run copies this file into its own folder as ``sitecustomize.py``, so that the kernel, its workers
and any Python that they start load it first. It therefore imports nothing of ivkit's.
"""

import contextlib
import hashlib
import importlib.machinery
import importlib.util
import json
import os
import site
import stat
import sys
import traceback
from collections.abc import Callable
from typing import Any

SETTINGS = "IVKIT_WATCH"
LOG = "watch.log"
# Their files are opened in C or Rust, unheard, but their paths pass through `expanduser` first.
NATIVE_READERS = ("pyarrow", "polars", "pyreadstat")
_SYSTEM = ("/proc/", "/sys/", "/dev/null", "/etc/mime.", "/usr/share/zoneinfo", "/usr/share/fonts")
_HOME, _stat = os.path.dirname(__file__), os.stat
_settings = json.loads(os.environ.get(SETTINGS, "{}"))
_libraries = tuple(_settings.get("libraries", ()))
_logged: set[tuple[str, str]] = set()


def stamp(path: str) -> Any:
    """A cheap sign of change: a file's size and time, or a listing if `path` ends in a slash."""
    try:
        if path.endswith("/"):
            names = set(os.listdir(path)) - {"__pycache__", ".ipynb_checkpoints", ".DS_Store"}
            return hashlib.sha256(ascii(sorted(names)).encode()).hexdigest()
        found = _stat(path)
    except (OSError, ValueError):
        return None
    return [found.st_size, found.st_mtime_ns] if stat.S_ISREG(found.st_mode) else "not a file"


def attach(shell: Any) -> None:
    """In the kernel, once it is up: lose no output, and log the line at which a cell fails."""
    os.truncate(os.path.join(_HOME, LOG), 0)  # what it took to start is no input
    _logged.clear()
    output = shell.kernel.iopub_thread
    output.schedule(lambda: output.socket.set_hwm(0))
    # A message for each flushed print is slow. IPython still flushes often, and before a display.
    flush, kernel = sys.stdout.flush, os.getpid()
    vars(sys.stdout)["flush"] = lambda: flush() if _caller() or os.getpid() != kernel else None
    if _settings["before_libraries"]:  # as in Jupyter, but never before the standard library
        sites = [*site.getsitepackages(), site.getusersitepackages(), _settings["folder"]]
        sys.path.insert(min(sys.path.index(p) for p in sites if p in sys.path), sites[-1])

    def after(result: Any) -> None:
        error = result and (result.error_before_exec or result.error_in_exec)
        frames = traceback.extract_tb(error.__traceback__) if error else []
        lines = [(f.filename, f.lineno, f.line) for f in frames]
        if isinstance(error, SyntaxError) and error.text:
            lines.append((error.filename or "", error.lineno, error.text.strip()))
        if error:
            _log("raised", "", [line for line in lines if not line[0].startswith(_libraries)])

    shell.events.register("post_run_cell", after)


def _log(kind: str, name: str, detail: Any = None) -> None:
    with open(os.path.join(_HOME, LOG), "ab", buffering=0) as log:
        log.write(json.dumps([kind, name, detail]).encode() + b"\n")


def _once(kind: str, name: str, measure: Callable[[str], Any] = lambda _: None) -> None:
    if (kind, name) not in _logged:
        _logged.add((kind, name))
        _log(kind, name, measure(name))


def _file(kind: str, path: Any, end: str = "") -> None:
    # A search for modules tries entries of sys.path that are no files.
    if not isinstance(path, int) and (path not in sys.path or os.path.lexists(path)):
        name = os.path.abspath(os.fsdecode(path or ".")) + end
        if not name.startswith((_HOME + os.sep, *_SYSTEM, *_libraries)):
            _once(kind, name, stamp)


def _caller() -> str:
    """The package that asked, looking through the standard library; empty for the user's code."""
    frame: Any = sys._getframe(1)
    while frame:
        package = str(frame.f_globals.get("__name__")).partition(".")[0]
        if "importlib" in package:
            return "importlib"
        if package != __name__ and package not in sys.stdlib_module_names:
            return package if frame.f_code.co_filename.startswith(_libraries) else ""
        frame = frame.f_back
    return "python"


def _opened(path: Any, _: Any, flags: int) -> None:
    if isinstance(path, str) and path.endswith(".pyc"):
        path = importlib.util.source_from_cache(path)
    if flags & (os.O_TRUNC | os.O_EXCL):
        return _file("made", path)
    if not flags & os.O_WRONLY:
        _file("read", path)
    if flags & (os.O_WRONLY | os.O_RDWR):
        _file("altered", path)


def _imported(module: str, extension: str | None, *_: Any) -> None:
    if (package := module.partition(".")[0]) not in sys.stdlib_module_names:
        _once("import", package)
    if extension:
        _file("read", extension)


def _listed(path: Any) -> None:
    if _caller() != "importlib":
        _file("read", path, "/")


def _started(program: Any = None, *_: Any) -> None:
    if program != sys.executable and _caller() in ("", "IPython", "ptyprocess"):
        _once("unseen", "it runs another program")


_EVENTS: dict[str, Callable[..., None]] = {
    "open": _opened,
    "import": _imported,
    "os.listdir": _listed,
    "os.scandir": _listed,
    "os.mkdir": lambda path, *_: None if os.path.lexists(path) else _file("made", path),
    "os.remove": lambda path, _: _file("altered", path),
    "os.rename": lambda _, target, *__: _file("made", target),
    "sqlite3.connect": lambda path: _file("read", path),
    "http.client.connect": lambda *_: _once("unseen", "it reads from the network"),
    **dict.fromkeys(["subprocess.Popen", "os.system", "os.forkpty"], _started),
}


def _hear(event: str, arguments: tuple[Any, ...]) -> None:
    if event in _EVENTS:
        with contextlib.suppress(OSError, TypeError, ValueError):  # the call itself will say
            _EVENTS[event](*arguments)


def _overhear(owner: Any, name: str, kind: str, callers: tuple[str, ...]) -> None:
    """Wrap a function of a path, for which Python has no audit event."""
    original = getattr(owner, name)

    def wrapper(path: Any, **options: Any) -> Any:
        if _caller() in callers:
            with contextlib.suppress(OSError, TypeError, ValueError):
                _file(kind, original(path) if kind == "native" else path)
        return original(path, **options)

    wrapper.__module__, wrapper.__name__, wrapper.__qualname__ = owner.__name__, name, name
    for able in (os.supports_fd, os.supports_dir_fd, os.supports_follow_symlinks):
        able.update([wrapper] if original in able else [])
    setattr(owner, name, wrapper)


if __name__ == "sitecustomize" and _settings:
    sys.path[:] = [*(path for path in sys.path if path != _HOME), _settings["folder"]]
    if (own := importlib.machinery.PathFinder.find_spec(__name__, sys.path[:-1])) and own.loader:
        own.loader.exec_module(importlib.util.module_from_spec(own))  # the one that this file hides
    _overhear(os, "stat", "looked", ("",))
    _overhear(os.path, "expanduser", "native", NATIVE_READERS)
    sys.addaudithook(_hear)
