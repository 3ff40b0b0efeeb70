"""A folder in which ivkit replaces and deletes only the files that it wrote."""

import contextlib
import hashlib
import json
import os
import re
from collections.abc import Iterable
from pathlib import Path

from ...core.errors import IVError
from ...core.storage import HeldFileError, leftovers, patiently, write_atomically

REGISTER = ".records/.written"


class OwnedFiles:
    """Names are relative to `path`, with forward slashes.

    A file is ours if the register lists its name with its checksum, so one that a user has edited
    no longer is. An entry is added before its file is written, which leaves no gap for a kill.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._written: dict[str, list[str]] = {}

    def write(self, name: str, content: str | bytes) -> None:
        """Write a file whole and note it as ours. Refuse to replace one that is not."""
        data = content.encode(errors="replace") if isinstance(content, str) else content
        path, digest = self.path / name, _digest(data)
        if digest in self._written.get(name, ()) and self._found(name) == digest:
            return
        self.check([name])
        try:
            self._note(name, digest)
            write_atomically(path, data)
        except HeldFileError:
            raise
        except OSError as error:
            raise IVError(f"Cannot write {path} ({error.strerror}). Pass another --out.") from error

    def remove(self, name: str) -> None:
        """Delete a file if it is ours."""
        if self.owns(name):
            patiently((self.path / name).unlink, self.path / name)

    def written(self) -> list[str]:
        """The names of our files."""
        return [name for name in self._written if os.path.lexists(self.path / name)]

    def owns(self, name: str) -> bool:
        """Whether the file is there, as we wrote it."""
        return name in self._written and self._found(name) in self._written[name]

    def check(self, names: Iterable[str]) -> None:
        """Refuse if anything that is not ours stands in the way of one of these files."""
        blocked = {}
        for name in names:
            if os.path.lexists(self.path / name) and not self.owns(name):
                edited = name in self._written
                blocked[name] = "it has changed since" if edited else "there is no sign that"
            for parent in Path(name).parents:
                if os.path.lexists(self.path / parent) and not (self.path / parent).is_dir():
                    blocked[str(parent)] = "there is no sign that"
        if blocked:
            (name, reason), *others = blocked.items()
            also = f" The same goes for {', '.join(dict(others))}." if others else ""
            raise IVError(
                f"{self.path / name} would be overwritten, and {reason} ivkit wrote it.{also} "
                "Move or delete it, or pass another --out."
            )

    def adopt(self, name: str, sign: bytes) -> None:
        """Count a file as ours if its beginning matches a regular expression."""
        digest = self._found(name)
        if digest and re.match(sign, (self.path / name).read_bytes(), re.DOTALL):
            self._written[name] = [digest]

    def load(self) -> None:
        """Read the register."""
        self._written = {}
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            for line in (self.path / REGISTER).read_bytes().splitlines():
                with contextlib.suppress(ValueError, TypeError):  # a line that a kill cut short
                    name, digest = json.loads(line)
                    if not Path(name).anchor and ".." not in Path(name).parts:
                        self._written.setdefault(name, []).append(digest)

    def tidy(self) -> None:
        """Delete what a killed build half wrote, and cut the register to one line a file."""
        for leftover, target in leftovers(self.path):
            name = target.relative_to(self.path).as_posix()
            if name in self._written or name.startswith(".records/"):
                leftover.unlink()
        self._written = {
            name: [self._found(name)] if len(digests) > 1 and self.owns(name) else digests[-1:]
            for name in sorted(self.written())
            for digests in [self._written[name]]
        }
        lines = (json.dumps([name, digest]) for name, (digest,) in self._written.items())
        write_atomically(self.path / REGISTER, "\n".join(lines))

    def _found(self, name: str) -> str:
        path = self.path / name
        try:
            if path.is_file() and not path.is_symlink():
                return _digest(patiently(path.read_bytes, path))
        except HeldFileError:
            raise
        except OSError:
            pass
        return ""

    def _note(self, name: str, digest: str) -> None:
        self._written.setdefault(name, []).append(digest)
        path = self.path / REGISTER
        with patiently(lambda: path.open("a", encoding="ascii", newline="\n"), path) as register:
            register.write("\n" + json.dumps([name, digest]))


def _digest(data: bytes) -> str:
    """Line ends do not count, since git may convert them."""
    return hashlib.sha256(data.replace(b"\r\n", b"\n")).hexdigest()[:16]
