"""Execute one notebook through papermill, in a kernel of this very interpreter."""

import contextlib
import json
import logging
import os
import subprocess
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jupytext
import papermill
import psutil
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager

from ..core.errors import IVError
from . import RECORD_FILE
from .catalog import Notebook

KERNELSPEC = {"display_name": "Python 3 (ipykernel)", "language": "python", "name": "python3"}
# The kernel starts in the caller's folder, which may hold an uncompiled copy of ivkit.
KERNEL_ARGUMENTS = ["--InteractiveShellApp.ignore_cwd=True", "--HistoryManager.enabled=False"]
logging.getLogger("papermill").setLevel(logging.CRITICAL)


class NotebookError(IVError):
    """A notebook did not run to its end. The message names it and the cell."""


def read(notebook: Notebook) -> Any:
    """The source as an unexecuted notebook, with stable cell ids."""
    document = jupytext.reads(notebook.text, fmt="py:percent")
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
        """Return the executed notebook and what its `Section` recorded, if every cell ran."""
        with tempfile.TemporaryDirectory(prefix="ivkit-", ignore_cleanup_errors=True) as folder:
            try:
                document = papermill.execute_notebook(
                    read(self.notebook),
                    None,
                    dict(self.parameters),
                    kernel_name="python3",
                    progress_bar=False,
                    start_timeout=180,
                    kernel_manager_class=self._manager_class(Path(folder)),
                    extra_arguments=list(KERNEL_ARGUMENTS),
                    on_cell_start=self._starting,
                    shutdown_kernel="immediate",
                )
            except papermill.PapermillExecutionError as error:
                raise self._failure(f"{error.ename}: {error.evalue}") from None
            except RuntimeError as error:
                raise self._failure(f"the kernel stopped ({error})") from None
            finally:
                self.kill()
            # papermill reports success after sys.exit(0), and after a cell tagged to be skipped.
            for cell in document.cells:
                if cell.cell_type == "code" and cell.source.strip():
                    errors = [out.ename for out in cell.outputs if out.output_type == "error"]
                    expected = "raises-exception" in cell.metadata.get("tags", [])
                    if cell.execution_count is None or (errors and not expected):
                        self._cell = _describe(cell)
                        raise self._failure(
                            f"it ended early with {errors[0]}" if errors else "it did not run"
                        )
            record = Path(folder, "record.json")
            return document, json.loads(record.read_bytes()) if record.exists() else {}

    def kill(self) -> None:
        """Stop the kernel and its workers."""
        self._killed = True
        with contextlib.suppress(AttributeError, psutil.Error):
            kernel = psutil.Process(self._manager.provisioner.process.pid)
            for process in [kernel, *kernel.children(recursive=True)]:
                with contextlib.suppress(psutil.Error):
                    process.kill()

    def _failure(self, reason: str) -> NotebookError:
        return NotebookError(f"{self.position}: {reason}")

    def _starting(self, cell: Any, **_: Any) -> None:
        if self._killed:
            raise RuntimeError("interrupted")
        self._cell = _describe(cell)

    def _manager_class(self, folder: Path) -> type:
        run = self
        beside = [str(self.notebook.path.parent), os.environ.get("PYTHONPATH", "")]
        environment = {
            **os.environ,
            **self.environment,
            RECORD_FILE: str(folder / "record.json"),
            "PYTHONPATH": os.pathsep.join(filter(None, beside)),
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

        return Manager


def _describe(cell: Any) -> str:
    number = cell.get("id", "").removeprefix("cell-")
    first = cell.source.strip().partition("\n")[0][:60]
    return f"cell {int(number) + 1} (`{first}`)" if number.isdigit() else "its parameters"
