"""Find a workbook's notebooks, and read and check their parameters without running them."""

import ast
import contextlib
import math
import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from ..core.errors import IVError, nearest, quoted

MARKER = "book.toml"
PROFILES = ("quick", "paper")
_BOOLEANS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_KINDS = {bool: "true or false", int: "a whole number", float: "a number"}


@dataclass(frozen=True)
class Notebook:
    """A percent-format source. `name` is its path in the workbook, without the suffix."""

    name: str
    path: Path
    alone: bool = False

    @cached_property
    def text(self) -> str:
        return self.path.read_text(encoding="utf-8-sig")

    @cached_property
    def title(self) -> str:
        heading = re.search(r"^# # (.+)$", self.text, re.MULTILINE)
        return heading[1].strip() if heading else self.name

    def profile(self, profile: str) -> dict[str, Any]:
        """The parameters: defaults for ``quick``, and ``# paper: VALUE`` comments for ``paper``."""
        cell = re.search(
            r'^# %%[^\n]*"parameters"[^\n]*\n(.*?)(?=^# %%|\Z)', self.text, re.M | re.S
        )
        source = cell[1] if cell else ""
        values = {}
        try:
            for node in ast.parse(source).body:
                assignment: Any = node
                (target,) = getattr(node, "targets", None) or [assignment.target]
                values[target.id] = ast.literal_eval(assignment.value)
                line = source.splitlines()[assignment.end_lineno - 1]
                if profile == "paper" and (paper := re.search(r"# paper: (.+?)(?:  #.*)?$", line)):
                    values[target.id] = ast.literal_eval(paper[1])
        except (AttributeError, SyntaxError, ValueError) as error:
            raise IVError(
                f"The parameters cell of {self.name} may only assign literals, one to a line, "
                "such as `reps = 200  # paper: 10_000`."
            ) from error
        return values

    def parameters(self, profile: str, overrides: Mapping[str, str]) -> dict[str, Any]:
        """The profile, with those `overrides` that it declares read as their defaults' types."""
        values = self.profile(profile)
        for name in values.keys() & overrides.keys():
            values[name] = _coerce(name, overrides[name], values[name])
        return values


def bundled() -> Path:
    """The notebooks that come with ivkit: inside an installed wheel, or beside a checkout."""
    package = Path(__file__).resolve().parents[1]
    return (
        package / "_notebooks"
        if (package / "_notebooks").is_dir()
        else package.parent / "notebooks"
    )


def workbook() -> Path:
    """``./notebooks`` if that is a workbook, or the current folder if it is one, else `bundled`."""
    local = (folder for folder in (Path("notebooks"), Path()) if (folder / MARKER).is_file())
    return next(local, bundled()).resolve()


def notebooks(root: Path) -> list[Notebook]:
    """Every notebook of a workbook, in reading order."""
    try:
        book = tomllib.loads((root / MARKER).read_text(encoding="utf-8-sig"))
    except (OSError, tomllib.TOMLDecodeError) as error:
        raise IVError(f"Cannot read {root / MARKER}: {error}. `ivkit init` makes one.") from error
    order = book.get("order", [])

    def place(name: str) -> tuple[int, list[Any]]:
        listed = (i for i, entry in enumerate(order) if _covers(entry, name))
        return next(listed, len(order)), natural_order(name)

    found = []
    for path in root.rglob("*.py"):
        name = path.relative_to(root).with_suffix("").as_posix()
        hidden = any(part.startswith(".") for part in name.split("/"))
        if not hidden and is_notebook(path):
            found.append(Notebook(name, path, name in book.get("alone", [])))
    return sorted(found, key=lambda notebook: place(notebook.name))


def natural_order(text: str) -> list[Any]:
    """A sort key under which 9 comes before 10."""
    return [int(word) if word.isdigit() else word for word in re.split(r"(\d+)", text)]


def is_notebook(path: Path) -> bool:
    """Whether a Python file has cells; one without is a module that notebooks may import."""
    return bool(re.search(rb"^(\xef\xbb\xbf)?# %%", path.read_bytes(), re.MULTILINE))


def select(root: Path, names: Sequence[str]) -> list[Notebook]:
    """The notebooks that `names` cover; each is a notebook, its file or its folder."""
    everything = notebooks(root)
    chosen = set()
    for given in names:
        name = given.replace("\\", "/").removesuffix(".py").removesuffix(".ipynb").rstrip("/")
        with contextlib.suppress(ValueError):
            name = Path(name).resolve().relative_to(root).as_posix()
        matches = [n for n in everything if name == "." or _covers(name, n.name)]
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
    declared = sorted({name for notebook in chosen for name in notebook.profile("quick")})
    for name in names:
        if name not in declared:
            raise IVError(
                f"No selected notebook has a parameter {name!r}.{nearest(name, declared)} "
                f"They declare {quoted(declared, 20) or 'none'}."
            )


def _covers(entry: str, name: str) -> bool:
    return name == entry or name.startswith(entry + "/")


def _coerce(name: str, text: str, default: Any) -> Any:
    if isinstance(default, str):
        return text
    if isinstance(default, list | tuple):
        items = [item.strip(" '\"") for item in text.strip().strip("[]()").split(",")]
        example = next((item for item in default if isinstance(item, float)), None)
        example = default[0] if example is None and default else example
        return [_coerce(name, item, example) for item in items if item]
    if type(default) not in _KINDS:
        try:
            return ast.literal_eval(text)
        except (SyntaxError, ValueError):
            return text
    with contextlib.suppress(KeyError, ValueError):
        if isinstance(default, bool):
            return _BOOLEANS[text.strip().lower()]
        number = float(text)
        if isinstance(default, float) and not math.isnan(number):
            return number
        if number.is_integer():
            return int(text) if text.isdigit() else int(number)
    raise IVError(f"Parameter {name!r} must be {_KINDS[type(default)]}, not {text!r}.")
