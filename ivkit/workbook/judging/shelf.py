"""The papers that a book judges: ours, and those that a reader has added to their workbook."""

from pathlib import Path
from typing import Any

from ...core.errors import IVError
from ...papers import PAPERS, Paper, inventory, published
from ..running import catalog

FILES = ("published.csv", "inventory.csv")


def papers() -> dict[str, Paper]:
    """Every paper by its folder. A reader's is named in book.toml, or has one of `FILES`."""
    root = catalog.workbook()
    named = _named(root)
    folders = sorted(path.name for path in root.glob("*/") if _has_files(path))
    found = dict(PAPERS)
    for name in dict.fromkeys([*named, *folders]):
        if name in PAPERS or name == "guide":
            raise IVError(
                f"{name} is one of ivkit's own folders. Give your paper a folder of its own in "
                f"{root}, move its {' and '.join(FILES)} there, and use that name in book.toml."
            )
        found[name] = _paper(name, named.get(name, name.replace("_", " ").capitalize()))
    return found


def is_paper(name: str) -> bool:
    """Whether `papers` has this folder. A notebook may ask from anywhere inside its workbook."""
    if name in PAPERS or name == "guide":
        return name in PAPERS
    here = Path.cwd()
    for root in [here / "notebooks", here, *here.parents]:
        if (root / catalog.MARKER).is_file():
            return _has_files(root / name) or name in _named(root)
    return False


def check() -> None:
    """Refuse a malformed paper before any notebook runs."""
    root = catalog.workbook()
    for file in FILES:
        if (root / file).is_file() and "papers" in catalog.settings(root):
            raise IVError(f"{root / file} belongs in its paper's folder, with the notebooks.")
    for name in papers().keys() - PAPERS.keys():
        if not (root / name).is_dir():
            raise IVError(f"book.toml names the paper {name}, but {root} has no such folder.")
        published(name)
        inventory(name)


def _has_files(folder: Path) -> bool:
    return any((folder / file).is_file() for file in FILES)


def _named(root: Path) -> dict[str, Any]:
    """The entries under [papers] in a workbook's book.toml."""
    named = catalog.settings(root).get("papers", {}) if (root / catalog.MARKER).is_file() else {}
    if not isinstance(named, dict):
        raise _badly_named("smith")
    return named


def _paper(name: str, entry: object) -> Paper:
    """The paper that an entry of book.toml describes: a table, or just the authors."""
    if isinstance(entry, str):
        entry = {"authors": entry}
    if not isinstance(entry, dict) or not {"authors"} <= entry.keys() <= set(Paper._fields):
        raise _badly_named(name)
    if not isinstance(entry["authors"], str) or not entry["authors"].strip():
        raise _badly_named(name)
    return Paper(*(str(entry.get(field, "")) for field in Paper._fields))


def _badly_named(name: str) -> IVError:
    return IVError(
        f'In book.toml a paper is a table, [papers.{name}], with authors = "Smith and Jones" and, '
        "if you wish, a topic and a version."
    )
