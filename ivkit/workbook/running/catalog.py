"""Find a workbook's notebooks, and read and check their parameters without running them."""

import codecs
import contextlib
import io
import os
import re
import tokenize
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from ...core.errors import IVError, nearest, quoted
from . import comments
from .parameters import coerce, declared

MARKER = "book.toml"
PROFILES = ("quick", "paper")
_NOT_SOURCES = {"pyvenv.cfg", "conda-meta", ".records"}  # marks of environments and of reports


@dataclass(frozen=True)
class Notebook:
    """A source that jupytext reads. `name` is its path in the workbook, without the suffix."""

    name: str
    path: Path
    alone: bool = False
    teaches: tuple[str, ...] = ()  # the methods for which a search leads here

    @cached_property
    def _content(self) -> bytes:
        """Read once, so that what runs is what was fingerprinted."""
        return self.path.read_bytes()

    @cached_property
    def text(self) -> str:
        return _decode(self._content, "replace")

    @cached_property
    def script(self) -> str:
        """The text as jupytext gets it, with a mask on the comments that it would run."""
        return comments.masked(self.text, self.path.with_suffix(".ipynb"))

    @cached_property
    def title(self) -> str:
        if usual := re.match(r"# %% \[markdown\]\n# # (.+)", self.text):  # no need to parse it all
            return usual[1].strip()
        cells = [] if self.fault else self.cells
        prose = "\n".join(cell.source for cell in cells if cell.cell_type == "markdown")
        heading = re.search(r"^# (.+)$", prose, re.MULTILINE)
        return heading[1].strip() if heading else self.name

    @cached_property
    def cells(self) -> list[Any]:
        """Shared by all callers: copy them before a change."""
        import jupytext

        try:
            text = _decode(self._content, "strict")
        except UnicodeError as error:
            raise IVError(f"{self.path} is not in UTF-8 ({error}). Save it as UTF-8.") from error
        try:
            cells = jupytext.reads(self.script, fmt=f"py:{_format(text) or 'light'}").cells
        except Exception as error:  # from YAML, JSON, nbformat or jupytext, with no common base
            raise IVError(f"jupytext cannot read {self.path}: {error}") from error
        for cell in cells:
            cell.source = comments.unmasked(cell.source)
        return list(cells)

    @cached_property
    def caution(self) -> str:
        """A line of advice if JupyterLab would run other code than a build does."""
        cells = [] if self.fault else self.cells
        code = "\n".join(cell.source for cell in cells if cell.cell_type == "code")
        advice = comments.disagreement(code, self.text, self.path)
        return f"{self.name}: {advice}" if advice else ""

    @cached_property
    def fault(self) -> str:
        """Why it cannot be run, if so."""
        try:
            list(map(self.profile, PROFILES))
        except IVError as error:
            return str(error)
        return ""

    def profile(self, profile: str) -> dict[str, Any]:
        """The parameters: defaults for ``quick``, and ``# paper: VALUE`` comments for ``paper``."""
        tagged = (cell for cell in self.cells if "parameters" in cell.metadata.get("tags", []))
        try:
            return declared(next((cell.source for cell in tagged), ""), profile)
        except (AttributeError, SyntaxError, TypeError, ValueError, tokenize.TokenError) as error:
            raise IVError(
                f"The parameters cell of {self.name} may only assign literals, one to a line, "
                "such as `reps = 200  # paper: 10_000`."
            ) from error

    def parameters(self, profile: str, overrides: Mapping[str, str]) -> dict[str, Any]:
        """The profile, with those `overrides` that it declares read as their defaults' types."""
        values = {} if self.fault else self.profile(profile)
        for name in values.keys() & overrides.keys():
            values[name] = coerce(name, overrides[name], values[name])
        return values


def bundled() -> Path:
    """The notebooks that come with ivkit: inside an installed wheel, or beside a checkout."""
    package = Path(__file__).resolve().parents[2]
    return (
        package / "_notebooks"
        if (package / "_notebooks").is_dir()
        else package.parent / "notebooks"
    )


def workbook() -> Path:
    """``./notebooks`` if that is a workbook, or the current folder if it is one, else `bundled`."""
    local = (folder for folder in (Path("notebooks"), Path()) if (folder / MARKER).is_file())
    return next(local, bundled()).resolve()


def settings(root: Path) -> dict[str, Any]:
    """What a workbook's book.toml says."""
    try:
        return tomllib.loads((root / MARKER).read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise IVError(f"Cannot read {root / MARKER}: {error}. `ivkit init` makes one.") from error


def notebooks(root: Path) -> list[Notebook]:
    """Every notebook of a workbook, in reading order."""
    book = settings(root)
    order, alone = book.get("order", []), book.get("alone", [])
    if not all(isinstance(x, list) and set(map(type, x)) <= {str} for x in (order, alone)):
        raise IVError(f'In {root / MARKER}, order and alone are lists of names: ["a", "b/c"].')

    teaches = book.get("teaches", {})
    if not isinstance(teaches, dict) or not all(isinstance(x, list) for x in teaches.values()):
        raise IVError(f'In {root / MARKER}, each line of [teaches] reads "b/c" = ["method"].')

    def place(name: str) -> tuple[int, list[Any]]:
        listed = (i for i, entry in enumerate(order) if _covers(entry, name))
        return next(listed, len(order)), natural_order(name)

    found = []
    for path in _sources(root):
        if path.suffix == ".py" and not _obstacle(root, path) and is_notebook(path):
            name = path.relative_to(root).with_suffix("").as_posix()
            found.append(
                Notebook(name, path, name in alone, tuple(map(str, teaches.get(name, []))))
            )
    return sorted(found, key=lambda notebook: place(notebook.name))


def strays(root: Path) -> list[str]:
    """A line for each file that may be meant as a notebook, and cannot be built."""
    names = ((str(path.relative_to(root)), _obstacle(root, path)) for path in _sources(root))
    return sorted(f"Left out {name!a}: {reason}." for name, reason in names if reason)


def natural_order(text: str) -> list[Any]:
    """A sort key under which 9 comes before 10."""
    return [int(word) if word.isdecimal() else word for word in re.split(r"(\d+)", text)]


def is_notebook(path: Path) -> bool:
    """Whether a Python file has cells or a pair. Any other is a module, to be imported."""
    with contextlib.suppress(OSError):
        text = _decode(path.read_bytes(), "replace") if path.is_file() else ""
        return bool(text and (_format(text) or path.with_suffix(".ipynb").is_file()))
    return False


def select(
    root: Path, names: Sequence[str], everything: Sequence[Notebook] | None = None
) -> list[Notebook]:
    """The notebooks that `names` cover; each is a notebook, its file or its folder."""
    everything = notebooks(root) if everything is None else everything
    chosen = set()
    for given in names:
        name = given.replace("\\", "/").removesuffix(".py").removesuffix(".ipynb").rstrip("/")
        with contextlib.suppress(ValueError):
            name = Path(name).resolve().relative_to(root).as_posix()
        matches = [n for n in everything if _covers(given, n.name)]
        matches = matches or [n for n in everything if name == "." or _covers(name, n.name)]
        matches = matches or [n for n in everything if n.path.stem == name]
        if not matches:
            known = [n.name for n in everything] + [n.name.split("/")[0] for n in everything]
            raise IVError(
                f"There is no notebook or folder {given!r}.{nearest(name, known)} "
                "`ivkit list` shows them all."
            )
        chosen.update(matches)
    return [notebook for notebook in everything if notebook in chosen or not names]


def check_declared(chosen: Sequence[Notebook], names: Sequence[str]) -> None:
    """Refuse a parameter that none of the notebooks declares; papermill would only warn."""
    if chosen and all(notebook.fault for notebook in chosen):
        raise IVError(chosen[0].fault)
    known = sorted({name for notebook in chosen for name in notebook.parameters("quick", {})})
    for name in names:
        if name not in known:
            raise IVError(
                f"No selected notebook has a parameter {name!r}.{nearest(name, known)} "
                f"They declare {quoted(known, 20) or 'none'}."
            )


def check_apart(out: Path) -> None:
    """Refuse to write reports among a folder's notebooks, which would then be overlooked."""
    inside = workbook() in out.resolve().parents and not (out / ".records").exists()
    if inside and any(path.suffix == ".py" and is_notebook(path) for path in _sources(out)):
        raise IVError(f"{out} holds notebooks of this workbook. Pass another --out.")


def _covers(entry: str, name: str) -> bool:
    return name == entry or name.startswith(entry + "/")


def _sources(root: Path) -> Iterator[Path]:
    for folder, subfolders, names in os.walk(root):
        if Path(folder) != root and _NOT_SOURCES & {*subfolders, *names}:
            subfolders[:], names = [], []
        subfolders[:] = [name for name in subfolders if not name.startswith((".", "__MACOSX"))]
        visible = (name for name in names if not name.startswith("."))
        yield from (Path(folder, name) for name in visible if name.endswith((".py", ".ipynb")))


def _obstacle(root: Path, path: Path) -> str:
    if path.suffix == ".ipynb":
        paired = path.with_suffix(".py").exists()
        return "" if paired else "it has no .py, which `jupytext --to py:percent` would make"
    if re.search("[\ud800-\udfff]", str(path.relative_to(root))):
        return "its name is not text in this locale; rename it, or set PYTHONUTF8=1"
    return "" if path.is_file() and os.access(path, os.R_OK) else "it cannot be opened"


def _decode(content: bytes, errors: str) -> str:
    """As Python reads a source, whatever the locale; and UTF-16, which PowerShell writes."""
    encoding = "utf-16" if content.startswith((codecs.BOM_LE, codecs.BOM_BE)) else "utf-8-sig"
    with contextlib.suppress(SyntaxError):
        encoding = tokenize.detect_encoding(io.BytesIO(content).readline)[0]
    text = io.TextIOWrapper(io.BytesIO(content), encoding, errors).read()
    return re.sub(r"\A(.*\n)??#[-* ]*(?:en)?coding[:=].*\n", r"\1", text)  # jupytext refuses most


def _format(text: str) -> str:
    """The jupytext format that a text declares or that its markers show; empty for a module."""
    if text.startswith(("# %% ", "# %%\n")):
        return "percent"
    from jupytext.formats import guess_format, read_metadata

    try:
        name = guess_format(text, ".py")[0]
        if name in ("percent", "hydrogen"):  # the first reads the second's bare magics too
            return "percent"
        return name if {"jupytext", "kernelspec"} & read_metadata(text, ".py").keys() else ""
    except Exception:  # a damaged header, which `Notebook.fault` will name
        return "percent" if re.search(r"^# ?(%%|jupyter:)", text, re.MULTILINE) else ""
