"""Where replications run: local processes, or the Dask scheduler that a build names."""

import contextlib
import functools
import logging
import os
import pickle
import site
import sys
import threading
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any

import cloudpickle
import joblib
from joblib.externals.loky.process_executor import TerminatedWorkerError
from threadpoolctl import ThreadpoolController

from ..core import threads
from ..core.errors import IVError

# A build sets these for its notebooks. The file holds the number of cores a notebook may use
# now, which grows as the notebooks beside it finish.
SHARE_FILE = "IVKIT_CORE_SHARE_FILE"
SCHEDULER = "IVKIT_SCHEDULER"
CONNECT_SECONDS = 5
PATIENCE_SECONDS = 30  # for a scheduler that has no worker
# Folders of code that is installed. What lies elsewhere is the user's own.
LIBRARIES = tuple(
    os.path.join(folder, "")
    for folder in [
        os.path.dirname(os.__file__),
        os.path.join(sys.base_exec_prefix, "DLLs"),  # the compiled part of it, on Windows
        str(Path(__file__).parents[1]),
        site.getusersitepackages(),
        *(folder for folder in site.getsitepackages() if folder.endswith("-packages")),
    ]
)
_one_at_a_time = threading.Lock()


class WorkersLost(IVError):
    """The workers themselves failed, so that the work must not simply be tried again here."""


def default_jobs() -> int:
    """All the cores, or this notebook's share of them during a build."""
    with contextlib.suppress(KeyError, OSError, ValueError):
        return int(Path(os.environ[SHARE_FILE]).read_text())
    return int(joblib.cpu_count())


def is_unattended() -> bool:
    """Whether a build or nbval runs this. A progress bar would then count as a cell's output."""
    return SHARE_FILE in os.environ or "PYTEST_CURRENT_TEST" in os.environ


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """BLAS and our kernels use one thread here: workers then share cores, and sums keep an order.

    Apple's Accelerate cannot be told so once it is loaded. joblib tells each worker's at its start.
    """
    with _controller().limit(limits=1), threads.single():
        yield


def own_modules() -> list[str]:
    """The imported modules that belong to neither Python, ivkit nor an installed library."""
    return [name for name in list(sys.modules) if _is_own(name)]


def spread(run: Callable[[Any], Any], pieces: Sequence[Any], jobs: int) -> Iterator[Any]:
    """Yield ``run(piece)`` in order, from the scheduler's workers or from `jobs` processes."""
    if address := os.environ.get(SCHEDULER):
        yield from _on_cluster(run, pieces, address)
        return
    tie = {"initializer": _die_with, "initargs": (os.getpid(),), "inner_max_num_threads": 1}
    # Large arrays are shared through files, which "c" lets each worker write to as its own.
    config = joblib.parallel_config("loky", n_jobs=jobs, mmap_mode="c", **tie)
    try:
        with config, _safe_path():
            yield from joblib.Parallel(return_as="generator")(map(joblib.delayed(run), pieces))
    except TerminatedWorkerError as error:
        raise WorkersLost(
            "A worker was killed, most often for lack of memory. Use fewer jobs."
        ) from error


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
        client.wait_for_workers(1, timeout=PATIENCE_SECONDS)
    except TimeoutError as error:
        client.close()
        raise IVError(
            f"The Dask scheduler at {address} has no workers. Start `dask worker {address}`."
        ) from error
    return client


def _on_cluster(run: Callable[[Any], Any], pieces: Sequence[Any], address: str) -> Iterator[Any]:
    """Only bytes travel, so that what cannot be loaded raises an error, and does not hang Dask."""
    from distributed import KilledWorker

    def call(payload: bytes, piece: bytes) -> bytes | str:
        try:
            from ivkit.montecarlo.workers import serve

            return serve(payload, piece)
        except Exception as error:
            return f"{type(error).__name__}: {error}"

    try:
        client = connect(address)
    except IVError as error:
        raise WorkersLost(*error.args) from error
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        payload = client.submit(bytes, _with_own_modules(run), key=f"task-{uuid.uuid4().hex}")
    waiting, sent = deque(pieces), deque[Any]()
    log = logging.getLogger("distributed.client")
    log.addFilter(_is_news)
    try:
        count_threads = _thread_counter(client)
        seen = time.monotonic()
        while waiting or sent:
            if client.status != "running":
                raise OSError("the connection to it was lost")
            running = sum(client.sync(count_threads, callback_timeout=60).values())
            seen = time.monotonic() if running else seen
            if time.monotonic() > seen + PATIENCE_SECONDS:
                raise OSError(f"it has had no worker for {PATIENCE_SECONDS} s")
            while waiting and len(sent) < 8 * running:
                sent.append(
                    client.submit(call, payload, pickle.dumps(waiting.popleft()), pure=False)
                )
            with contextlib.suppress(TimeoutError):
                if not sent:
                    time.sleep(1)
                while sent:
                    if isinstance(answer := sent[0].result(timeout=1), str):
                        raise RuntimeError(answer)
                    sent.popleft()
                    yield pickle.loads(answer)
                    if waiting and not (sent and sent[0].done()):
                        break
    except (OSError, CancelledError, KilledWorker) as error:
        reason = str(error).strip().partition("\n")[0].rstrip(".")
        raise WorkersLost(
            f"The Dask scheduler at {address} cannot finish the work ({reason}). Check it and its "
            "workers, then build again."
        ) from error
    finally:
        sent.clear()  # Dask drops the work that no future stands for
        log.removeFilter(_is_news)


def _is_news(record: logging.LogRecord) -> bool:
    """False for Dask's notice that a result was lost with its worker, and will be made again.

    The second result is the same as the first, so the notice has no place in a report.
    """
    return "rescheduling" not in str(record.msg)


def _thread_counter(client: Any) -> Callable[[], Any]:
    """A call that asks the scheduler for each worker's threads.

    A worker that is short of memory pauses. Only a private call of Dask's leaves those out, so
    the public one stands in for it where a scheduler does not have it.
    """

    def has_private_call(dask_scheduler: Any) -> bool:
        return "ncores_running" in getattr(dask_scheduler, "handlers", ())

    try:
        if client.sync(client.run_on_scheduler, has_private_call, callback_timeout=60):
            return client.scheduler.ncores_running
    except Exception:  # a lost connection shows at the next call
        pass
    return client.nthreads


def serve(payload: bytes, piece: bytes) -> bytes:
    """On a Dask worker. Its threads take turns, since they share generators and modules."""
    with _one_at_a_time:
        return bytes(cloudpickle.dumps(pickle.loads(payload)(pickle.loads(piece))))


def _with_own_modules(run: Any) -> bytes:
    """A worker on another machine cannot import the user's modules, so their code goes along."""
    names = set(own_modules()) - cloudpickle.list_registry_pickle_by_value()
    for name in names:
        cloudpickle.register_pickle_by_value(sys.modules[name])
    try:
        return bytes(cloudpickle.dumps(run))
    except Exception:  # they may yet be installed there
        pass
    finally:
        for name in names:
            cloudpickle.unregister_pickle_by_value(sys.modules[name])
    return bytes(cloudpickle.dumps(run))


@functools.cache
def _is_own(name: str) -> bool:
    found = getattr(sys.modules.get(name), "__dict__", {})
    place = found.get("__file__") or next(iter(found.get("__path__") or []), "")
    compiled = str(place).endswith((".so", ".pyd"))
    ours = name.partition(".")[0] in ("ivkit", "__main__", "sitecustomize")
    return bool(place and found.get("__name__") == name) and not (
        ours or compiled or str(place).startswith(LIBRARIES)
    )


@contextlib.contextmanager
def _safe_path() -> Iterator[None]:
    """Without this, a random.py in the current folder kills each worker as it starts."""
    added = "PYTHONSAFEPATH" not in os.environ
    os.environ.setdefault("PYTHONSAFEPATH", "1")
    try:
        yield
    finally:
        if added:
            os.environ.pop("PYTHONSAFEPATH", None)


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
