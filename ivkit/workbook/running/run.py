"""Execute one notebook through papermill, in a kernel of this very interpreter."""

import contextlib
import copy
import json
import logging
import os
import re
import shutil
import subprocess
import tempfile
import zoneinfo
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import nbformat
import papermill
import psutil
import zmq
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager

from ...core.errors import IVError
from ...montecarlo.workers import LIBRARIES
from .. import RECORD_FILE
from . import inputs, watch
from .catalog import Notebook, is_notebook
from .parameters import literal

KERNELSPEC = {"display_name": "Python 3 (ipykernel)", "language": "python", "name": "python3"}
KERNEL_ARGUMENTS = [
    "--InteractiveShellApp.ignore_cwd=True",  # the caller's folder may hold an uncompiled ivkit
    "--HistoryManager.enabled=False",
    "--IPKernelApp.exec_lines=__import__('sitecustomize').attach(get_ipython())",
]
logging.getLogger("papermill").setLevel(logging.CRITICAL)


class NotebookError(IVError):
    """A notebook did not run to its end. The message names it and the cell."""


def read(notebook: Notebook) -> Any:
    """The source as an unexecuted notebook, with stable cell ids."""
    document = nbformat.v4.new_notebook()
    document.cells = copy.deepcopy(notebook.cells)
    filters = {"notebook_metadata_filter": "-all", "cell_metadata_filter": "tags,-all"}
    document.metadata = {"kernelspec": KERNELSPEC, "jupytext": filters}
    for position, cell in enumerate(document.cells):
        cell.id = f"cell-{position}"
    return document


class Run:
    """One execution, which another thread may ask about or `kill`."""

    def __init__(
        self, notebook: Notebook, parameters: Mapping[str, Any], environment: Mapping[str, str]
    ) -> None:
        self.notebook, self.parameters, self.environment = notebook, parameters, environment
        self._cell = "start-up"
        self._manager: Any = None
        self._killed = False

    @property
    def position(self) -> str:
        """The notebook, and the cell that is running or that ran last."""
        return f"{self.notebook.name}, {self._cell}"

    def execute(self) -> tuple[Any, dict[str, Any]]:
        """Return the executed notebook, and what it found and depended on, if every cell ran."""
        if self.notebook.fault:
            raise NotebookError(self.notebook.fault)
        with tempfile.TemporaryDirectory(prefix="ivkit-", ignore_cleanup_errors=True) as name:
            folder = Path(name)
            try:
                document = papermill.execute_notebook(
                    self._with_parameters(),
                    None,
                    kernel_name="python3",
                    progress_bar=False,
                    start_timeout=180,
                    iopub_timeout=3600,  # a cell can end long before its last output is read
                    kernel_manager_class=self._manager_class(folder),
                    extra_arguments=list(KERNEL_ARGUMENTS),
                    on_cell_start=self._starting,
                    shutdown_kernel="immediate",
                )
            except papermill.PapermillExecutionError as error:
                raise self._failure(f"{error.ename}: {error.evalue}{self._why(folder)}") from None
            except RuntimeError as error:
                raise self._failure(f"the kernel stopped ({error}){self._why(None)}") from None
            finally:
                self.kill()
            # papermill reports success after sys.exit(0), and after a cell tagged to be skipped.
            for cell in document.cells:
                if cell.cell_type == "code" and cell.source.strip():
                    errors = [out.ename for out in cell.outputs if out.output_type == "error"]
                    expected = _tagged(cell, "raises-exception")
                    if cell.execution_count is None or (errors and not expected):
                        self._cell = _describe(cell)
                        ending = f"it ended early with {errors[0]}" if errors else "it did not run"
                        raise self._failure(ending + self._why(folder) * bool(errors))
            record = folder / "record.json"
            found = json.loads(record.read_bytes()) if record.exists() else {}
            code = "\n".join(cell.source for cell in document.cells if cell.cell_type == "code")
            strings = re.findall(r"""['"]([^'"\n]+)(?=['"])""", code.replace("\\\\", "\\"))
            log, beside = inputs.read_log(folder), self.notebook.path.parent
            return document, found | inputs.collect(log, strings, found.get("data", ()), beside)

    def kill(self) -> None:
        """Stop the kernel and its workers."""
        self._killed = True
        with contextlib.suppress(AttributeError, psutil.Error):
            kernel = psutil.Process(self._manager.provisioner.process.pid)
            for process in [kernel, *kernel.children(recursive=True)]:
                with contextlib.suppress(psutil.Error):
                    process.kill()

    def _with_parameters(self) -> Any:
        """papermill's own translation would turn tuples into lists, and keys into text."""
        document = read(self.notebook)
        if self.parameters:
            lines = [f"{name} = {literal(value)}" for name, value in self.parameters.items()]
            cell = nbformat.v4.new_code_cell("\n".join(lines), id="parameters")
            cell.metadata["tags"] = ["injected-parameters"]
            cells = [c for c in document.cells if not _tagged(c, "injected-parameters")]
            after = next((i + 1 for i, c in enumerate(cells) if _tagged(c, "parameters")), 0)
            document.cells = [*cells[:after], cell, *cells[after:]]
        return document

    def _why(self, folder: Path | None) -> str:
        """The lines that raised, and any module of the user's that has a library's name."""
        log = inputs.read_log(folder) if folder else []
        frames: Any = next((lines for kind, _, lines in reversed(log) if kind == "raised"), [])
        notes = []
        for file, number, line in frames if len(frames) < 3 else [frames[0], frames[-1]]:
            place = f"{Path(file).name}, " if os.path.isfile(file) else ""
            if line:
                notes.append(f"{place}line {number}: {line}")
        notes += [
            f"{path.name}, beside the notebook, has the name of a library. Rename it."
            for path in self._namesakes()
            if path.stem == "ivkit" or not is_notebook(path)
        ]
        return "".join(f"\n    {note}" for note in notes)

    def _namesakes(self) -> list[Path]:
        return sorted(filter(inputs.has_namesake, self.notebook.path.parent.glob("*.py")))

    def _failure(self, reason: str) -> NotebookError:
        return NotebookError(f"{self.position}: {reason}")

    def _starting(self, cell: Any, **_: Any) -> None:
        if self._killed:
            raise RuntimeError("interrupted")
        self._cell = _describe(cell)

    def _manager_class(self, folder: Path) -> type:
        run = self
        shutil.copyfile(watch.__file__, folder / "sitecustomize.py")
        settings = {
            "folder": str(self.notebook.path.parent),
            "before_libraries": not any(map(is_notebook, self._namesakes())),
            "libraries": [*LIBRARIES, *zoneinfo.TZPATH],  # conda keeps its own time zones
        }
        paths = filter(None, [str(folder), os.environ.get("PYTHONPATH")])
        environment = {
            **os.environ,
            **self.environment,
            RECORD_FILE: str(folder / "record.json"),
            watch.SETTINGS: json.dumps(settings),
            "PYTHONPATH": os.pathsep.join(paths),
            "IPYTHONDIR": str(folder),  # the user's start-up files must not change a report
        }
        environment.pop("MPLBACKEND", None)

        class Manager(AsyncKernelManager):
            async def start_kernel(self, **options: Any) -> None:  # type: ignore[override]
                run._manager = self
                # With no folders to search, "python3" can only mean sys.executable.
                self.kernel_spec_manager = KernelSpecManager(kernel_dirs=[])
                self.connection_file = str(folder / "kernel.json")
                if os.name == "posix" and len(str(folder)) < 90:  # sockets have short paths
                    self.transport, self.ip = "ipc", str(folder / "k")
                silent = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
                await super().start_kernel(**{**options, **silent, "env": environment})

            def client(self, **options: Any) -> Any:
                client = super().client(**options)
                client.context.setsockopt(zmq.RCVHWM, 0)  # a full queue would drop output
                return client

        return Manager


def _tagged(cell: Any, tag: str) -> bool:
    return tag in cell.metadata.get("tags", [])


def _describe(cell: Any) -> str:
    number = cell.get("id", "").removeprefix("cell-")
    first = cell.source.strip().partition("\n")[0][:60]
    return f"cell {int(number) + 1} (`{first}`)" if number.isdigit() else "its parameters"
