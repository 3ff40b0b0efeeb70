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
import threading
import time
import traceback
from collections.abc import Callable
from typing import Any

SETTINGS = "IVKIT_WATCH"
LOG = ".watched"  # the suffix of the logs
# Their files are opened in C or Rust, unheard, but their paths pass through `expanduser` first.
NATIVE_READERS = ("pyarrow", "polars", "pyreadstat")
_SYSTEM = ("/proc/", "/sys/", "/dev/null", "/etc/mime.", "/usr/share/zoneinfo", "/usr/share/fonts")
# On Windows, from Python 3.12, these answer without a call of `os.stat`.
_QUESTIONS = ("exists", "isfile", "isdir", "islink", "lexists")
_HOME, _stat, _lexists = os.path.dirname(__file__), os.stat, os.path.lexists
_settings = json.loads(os.environ.get(SETTINGS, "{}"))
_libraries = tuple(_settings.get("libraries", ()))
_ignored = [_HOME + os.sep, *_SYSTEM, *_libraries]
if os.name == "nt":
    _ignored += [os.path.abspath(os.devnull), os.path.expandvars("%SystemRoot%\\Fonts")]
_not_inputs = tuple(map(os.path.normcase, _ignored))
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
    _log("attached", "")  # what it took to start is no input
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
    """Each thread has its own log, since on Windows two that append to one file lose lines."""
    path = os.path.join(_HOME, f"{os.getpid()}-{threading.get_ident()}{LOG}")
    with open(path, "ab", buffering=0) as log:
        log.write(b"\n" + json.dumps([time.perf_counter_ns(), kind, name, detail]).encode())


def _once(kind: str, name: str, measure: Callable[[str], Any] = lambda _: None) -> None:
    if (kind, name) not in _logged:
        _logged.add((kind, name))
        _log(kind, name, measure(name))


def _file(kind: str, path: Any, end: str = "") -> None:
    # A search for modules tries entries of sys.path that are no files.
    if not isinstance(path, int) and (path not in sys.path or _lexists(path)):
        name = os.path.abspath(os.fsdecode(path or ".")) + end
        if not os.path.normcase(name).startswith(_not_inputs):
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


def _copied(source: Any, target: Any, *_: Any) -> None:
    _file("read", source)
    _file("made", target)


def _is_python(program: Any, command: Any) -> bool:
    """Whether a new process is this Python. Windows names no program, but a command line."""
    if program is None and isinstance(command, str):
        program = command.split('"')[1] if command.startswith('"') else command.partition(" ")[0]
    return program is not None and os.path.normcase(program) == os.path.normcase(sys.executable)


def _started(program: Any = None, command: Any = None, *_: Any) -> None:
    if not _is_python(program, command) and _caller() in ("", "IPython", "ptyprocess"):
        _once("unseen", "it runs another program")


_EVENTS: dict[str, Callable[..., None]] = {
    "open": _opened,
    "import": _imported,
    "os.listdir": _listed,
    "os.scandir": _listed,
    "os.mkdir": lambda path, *_: None if _lexists(path) else _file("made", path),
    "os.remove": lambda path, _: _file("altered", path),
    "os.rename": lambda _, target, *__: _file("made", target),
    "_winapi.CopyFile2": _copied,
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

    def wrapper(*arguments: Any, **options: Any) -> Any:
        if _caller() in callers:
            with contextlib.suppress(LookupError, OSError, TypeError, ValueError):
                path = arguments[0] if arguments else options["path"]
                _file(kind, original(path) if kind == "native" else path)
        return original(*arguments, **options)

    wrapper.__module__, wrapper.__name__, wrapper.__qualname__ = owner.__name__, name, name
    for able in (os.supports_fd, os.supports_dir_fd, os.supports_follow_symlinks):
        able.update([wrapper] if original in able else [])
    setattr(owner, name, wrapper)


if __name__ == "sitecustomize" and _settings:
    sys.path[:] = [*(path for path in sys.path if path != _HOME), _settings["folder"]]
    if (own := importlib.machinery.PathFinder.find_spec(__name__, sys.path[:-1])) and own.loader:
        own.loader.exec_module(importlib.util.module_from_spec(own))  # the one that this file hides
    _overhear(os, "stat", "looked", ("",))
    for question in _QUESTIONS:
        _overhear(os.path, question, "looked", ("",))
    _overhear(os.path, "expanduser", "native", NATIVE_READERS)
    sys.addaudithook(_hear)
