"""Where replications run: local processes, or the Dask scheduler that a build names."""

import contextlib
import functools
import os
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import joblib
from threadpoolctl import ThreadpoolController

from ..core.errors import IVError

# A build sets these for its notebooks. The file holds the number of cores a notebook may use
# now, which grows as the notebooks beside it finish.
SHARE_FILE = "IVKIT_CORE_SHARE_FILE"
SCHEDULER = "IVKIT_SCHEDULER"
CONNECT_SECONDS = 5


def default_jobs() -> int:
    """All the cores, or this notebook's share of them during a build."""
    with contextlib.suppress(KeyError, OSError, ValueError):
        return int(Path(os.environ[SHARE_FILE]).read_text())
    return int(joblib.cpu_count())


def one_thread() -> Any:
    """A context in which BLAS uses one thread: workers then share cores, and sums keep an order."""
    return _controller().limit(limits=1)


@contextlib.contextmanager
def pool(jobs: int) -> Iterator[None]:
    """Configure joblib for the replications."""
    if address := os.environ.get(SCHEDULER):
        config = joblib.parallel_config("dask", n_jobs=-1, client=connect(address))
    else:
        tie = {"initializer": _die_with, "initargs": (os.getpid(),)}
        config = joblib.parallel_config("loky", n_jobs=jobs, inner_max_num_threads=1, **tie)
    with config:
        yield


@functools.cache
def connect(address: str) -> Any:
    """A Dask client with at least one worker, or a prompt error."""
    try:
        from distributed import Client
    except ImportError as error:
        raise IVError(
            "--scheduler needs Dask. Install ivkit with its 'cluster' extra: "
            'pip install ".[cluster]" in the checkout.'
        ) from error
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise IVError(
            f"Cannot reach a Dask scheduler at {address}. Start one with `dask scheduler` and "
            "pass the address it prints, or leave out --scheduler to run locally."
        ) from error
    try:
        client.wait_for_workers(1, timeout=6 * CONNECT_SECONDS)
    except TimeoutError as error:
        client.close()
        raise IVError(
            f"The Dask scheduler at {address} has no workers. Start `dask worker {address}`."
        ) from error
    return client


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def _die_with(pid: int) -> None:
    """Idle workers would outlive a killed parent by minutes.

    The parent names itself, because a worker that starts late has already been adopted by another.
    """
    import psutil

    def watch() -> None:
        with contextlib.suppress(psutil.Error):
            parent = psutil.Process(pid)
            while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
