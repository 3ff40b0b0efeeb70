"""Cut folders' names from a page, however Python spelt them."""

import html
import re
from collections.abc import Iterable
from pathlib import PurePath, PureWindowsPath
from urllib.parse import quote


def without_folders(page: str, folders: Iterable[PurePath]) -> str:
    """The HTML, with an ellipsis in place of each of the `folders` but a disk's root."""
    deep = {folder for folder in folders if len(folder.parts) > 1}
    longest_first = sorted(deep, key=lambda folder: len(str(folder)), reverse=True)
    if not longest_first:
        return page
    return re.sub(rf"(?:{'|'.join(map(_pattern, longest_first))})(?![\w-])", "…", page)


def _pattern(folder: PurePath) -> str:
    """A regular expression for the folder as it is printed, in a repr or in an address."""
    parts = folder.as_posix().split("/")
    names = [_spellings(part) for part in parts]
    if isinstance(folder, PureWindowsPath):  # C:\Users, 'C:\\Users' and WindowsPath('C:/Users')
        return r"(?<!\w)(?i:" + r"(?:/|\\+)".join(names) + ")"
    # Inside base64 a folder's name would follow a letter, digit, plus or slash.
    return r"(?:(?<=file://)|(?<![\w+/<]))" + "/".join(names)


def _spellings(name: str) -> str:
    """A regular expression for one name in a path."""
    texts = {name, quote(name), name.encode("ascii", "backslashreplace").decode()}
    texts |= {html.escape(text) for text in texts} | {html.escape(name).replace("&#x27;", "&#39;")}
    return f"(?:{'|'.join(map(re.escape, sorted(texts)))})"
