"""Take a data file out of its compression and archives, however they are nested."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
from collections.abc import Callable
from typing import Any

import pyarrow as pa

from ..core.errors import IVError, quoted
from ..core.limits import check_cost

# Peak memory, as a multiple of the file's size once unpacked.
MEMORY_PER_BYTE = 8
_MOST_LAYERS = 5
_CODECS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"\x28\xb5\x2f\xfd": lambda stream: pa.CompressedInputStream(stream, "zstd"),
}
_LITTER = re.compile(r"(^|/)(__MACOSX/|\._|\.DS_Store$|Thumbs\.db$|desktop\.ini$)|/$")
_PAPERS = re.compile(r"(^|/)(read.?me|licen[cs]e)[^/]*$|\.(md|pdf|docx?|do|r|py|log)$", re.I)


def unpack(content: bytes, name: str) -> tuple[bytes, str]:
    """The innermost file and its name. A workbook, though it is a zip archive, stays whole."""
    try:
        for _ in range(_MOST_LAYERS):
            stream = io.BytesIO(content)
            if codecs := [codec for mark, codec in _CODECS.items() if re.match(mark, content)]:
                name = re.sub(r"(?i)\.(gz|bz2|xz|zst)$", "", name)
                content = _drain(codecs[0](stream))
            elif content[257:263] in (b"ustar\0", b"ustar ") or name.lower().endswith(".tar"):
                with tarfile.open(fileobj=stream) as tar:
                    name = _only([member.name for member in tar if member.isfile()])
                    content = _drain(tar.extractfile(name))
            elif (
                name.lower().endswith(".zip") or zipfile.is_zipfile(stream) and content[:2] == b"PK"
            ):
                archive = zipfile.ZipFile(stream)
                if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
                    return content, name
                name = _only(archive.namelist())
                content = _drain(archive.open(name))
            else:
                return content, name
    except (IVError, MemoryError):
        raise
    except Exception as error:  # each codec has errors of its own
        raise IVError(f"It cannot be unpacked ({error}). Save or download it again.") from error
    raise IVError("It is packed too many times over. Unpack it first.")


def _only(names: list[str]) -> str:
    """The one member that can be data: not the system's litter, a read-me or a program."""
    files = [name for name in names if not _LITTER.search(name)]
    data = [name for name in files if not _PAPERS.search(name)] or files
    if len(data) != 1:
        listed = f": {quoted(data)}" if data else ""
        raise IVError(f"The archive holds {len(data)} files{listed}. Unpack it and name one.")
    return data[0]


def _drain(stream: Any) -> bytes:
    out = io.BytesIO()
    while out.write(stream.read(1 << 26)):
        check_cost("Reading it", gigabytes=MEMORY_PER_BYTE * out.tell() / 1e9)
    return out.getvalue()
