"""Writing a file so that no reader ever sees half of it, and waiting for one that is held open."""

import os
import re
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

from .errors import IVError

PARTIAL = ".partial"
PATIENCE_SECONDS = 2.0  # enough for a virus scanner or a folder that is being synchronised
T = TypeVar("T")


class HeldFileError(IVError, PermissionError):
    """Windows lets nobody replace or delete a file that a program such as Excel has open."""


def patiently(action: Callable[[], T], path: Path) -> T:
    """The result of `action`, which is tried again for a moment while `path` is held open."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while True:
        try:
            return action()
        except PermissionError as error:
            if time.monotonic() > deadline:
                raise HeldFileError(
                    f"{path} is open in another program, or is protected. Close it, and try again."
                ) from error
        time.sleep(0.05)


def check_free(path: Path) -> None:
    """Refuse a file that could not be replaced now. Renaming it to its own name changes nothing."""
    if path.is_file():
        patiently(lambda: os.replace(path, path), path)


def write_atomically(path: Path, content: str | bytes) -> None:
    """Write beside `path`, then rename. Text is UTF-8 with its line ends left alone."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}{PARTIAL}")
    try:
        partial.write_bytes(content.encode() if isinstance(content, str) else content)
        patiently(lambda: os.replace(partial, path), path)
    finally:
        partial.unlink(missing_ok=True)


def leftovers(folder: Path) -> Iterator[tuple[Path, Path]]:
    """What killed calls of `write_atomically` may have left, each with its destination."""
    for path in folder.rglob(f".*{PARTIAL}"):
        if (found := re.fullmatch(r"\.(.+)\.[0-9a-f]{8}", path.stem)) and path.is_file():
            yield path, path.parent / found[1]
