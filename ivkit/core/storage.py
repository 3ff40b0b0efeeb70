"""Writing a file so that no reader ever sees half of it."""

import os
import re
import uuid
from collections.abc import Iterator
from pathlib import Path

PARTIAL = ".partial"


def write_atomically(path: Path, content: str | bytes) -> None:
    """Write beside `path`, then rename. Text is UTF-8 with its line ends left alone."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}{PARTIAL}")
    try:
        partial.write_bytes(content.encode() if isinstance(content, str) else content)
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def leftovers(folder: Path) -> Iterator[tuple[Path, Path]]:
    """What killed calls of `write_atomically` may have left, each with its destination."""
    for path in folder.rglob(f".*{PARTIAL}"):
        if (found := re.fullmatch(r"\.(.+)\.[0-9a-f]{8}", path.stem)) and path.is_file():
            yield path, path.parent / found[1]
