"""Write the paired .ipynb files. ``python -m ivkit.workbook.store [NAME ...]`` stores outputs."""

import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import joblib
import nbformat

from ..core.errors import IVError
from ..core.storage import write_atomically
from .running import catalog, run
from .running.build import shared_cores

PYTEST_FILES = ("pytest.ini", "pytest.toml", "pyproject.toml", "setup.cfg", "tox.ini")
NBVAL_SETTINGS = """[pytest]
# `pytest` runs every notebook with nbval, in this Python, and fails if a cell or a check does.
addopts = --nbval-lax --nbval-current-env
"""


def write_pair(notebook: catalog.Notebook, executed: Any = None) -> None:
    """Write the .ipynb beside a source, with the outputs of `executed` and none of its timings."""
    document = run.read(notebook)
    for cell, done in zip(document.cells, executed.cells if executed else [], strict=False):
        if cell.cell_type == "code":
            cell.outputs, cell.execution_count = done.outputs, done.execution_count
    write_atomically(notebook.path.with_suffix(".ipynb"), nbformat.writes(document) + "\n")


def copy_workbook(target: Path) -> Path:
    """Copy ivkit's notebooks, with their pairs, to ``target/notebooks``. Nothing is replaced."""
    source, copy = catalog.bundled(), target / "notebooks"
    if copy.exists() and (copy.is_file() or any(copy.iterdir())):
        raise IVError(f"{copy} already exists. Choose another folder; nothing was changed.")
    try:
        for path in source.rglob("*"):
            name = path.relative_to(source)
            if path.suffix in (".py", ".toml") and not name.parent.name.startswith("."):
                write_atomically(copy / name, path.read_bytes())
        # A project that has settings for pytest keeps them, and ours go with the notebooks.
        has_settings = any((target / name).exists() for name in PYTEST_FILES)
        write_atomically((copy if has_settings else target) / "pytest.ini", NBVAL_SETTINGS)
    except OSError as error:
        raise IVError(f"Cannot write to {copy} ({error}). Choose another folder.") from error
    for notebook in catalog.notebooks(copy):
        write_pair(notebook)
    return copy


def main(names: Sequence[str]) -> int:
    """Run the notebooks at their defaults, one to a core, and store them. 1 if a check failed."""
    with shared_cores() as (environment, share):
        share(1)

        def store(notebook: catalog.Notebook) -> bool:
            if notebook.caution:
                print(notebook.caution, file=sys.stderr)
            executed, record = run.Run(notebook, {}, environment(1)).execute()
            write_pair(notebook, executed)
            print(f"stored {notebook.name}", *record.get("failures", []), sep="\n  check failed: ")
            return bool(record.get("failures"))

        with ThreadPoolExecutor(joblib.cpu_count()) as pool:
            return max(pool.map(store, catalog.select(catalog.workbook(), names)), default=0)


if __name__ == "__main__":
    try:
        sys.exit(main(sys.argv[1:]))
    except IVError as error:
        sys.exit(f"error: {error}")
