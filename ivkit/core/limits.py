"""Refuse at once a job that would run for hours or exhaust the memory."""

import contextlib
import os
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path

from .errors import IVError

MAX_HOURS = 1.0  # of one core
MEMORY_SHARE = 0.8  # of the memory that the process may use
UNASKED_GB = 1.5  # for a job under `patience`
_patience: ContextVar[tuple[float, str] | None] = ContextVar("patience", default=None)


class CostError(IVError):
    """Nothing is wrong with the job but its size."""


@contextlib.contextmanager
def patience(seconds: float, remedy: str) -> Iterator[None]:
    """In the block, refuse a job of over `seconds` with `remedy`, unless IVKIT_MAX_HOURS is set."""
    token = _patience.set((seconds, remedy))
    try:
        yield
    finally:
        _patience.reset(token)


def check_cost(what: str, *, seconds: float = 0.0, gigabytes: float = 0.0) -> None:
    """Refuse `what`, a phrase such as "wciv on 5,000,000 rows", if its estimated cost is too high.

    The environment variables IVKIT_MAX_HOURS and IVKIT_MAX_GB replace the limits.
    """
    hours = _limit("IVKIT_MAX_HOURS")
    if (hours_unset := hours is None) and (brief := _patience.get()) and seconds > brief[0]:
        raise CostError(f"{what} would take over {brief[0]:g} seconds. {brief[1]}")
    if seconds > 3600 * (hours := hours or MAX_HOURS):
        raise CostError(
            f"{what} would take about {seconds / 3600:,.1f} hours of one core, past the limit of "
            f"{hours:g}. Make it smaller, or set the environment variable IVKIT_MAX_HOURS=inf."
        )
    most = _limit("IVKIT_MAX_GB") if gigabytes else None
    if gigabytes > (limit := most or (MEMORY_SHARE * _memory() if gigabytes > 0.02 else 1.0)):
        raise CostError(
            f"{what} would need about {gigabytes:,.1f} GB of memory, past the limit of {limit:.3g} "
            "GB. Make it smaller, or set the environment variable IVKIT_MAX_GB=inf."
        )
    if most is None and gigabytes > UNASKED_GB and (brief := _patience.get()) and hours_unset:
        raise CostError(f"{what} would need about {gigabytes:,.1f} GB of memory. {brief[1]}")


def _limit(name: str) -> float | None:
    if not (text := os.environ.get(name)):
        return None
    with contextlib.suppress(ValueError):
        if float(text) > 0:
            return float(text)
    raise IVError(f"{name}={text!r} is not a number above zero. Set it to a limit, or to inf.")


def _memory() -> float:
    """The gigabytes of the machine, or fewer if a container or ``ulimit -v`` caps the process."""
    import psutil

    caps, process = [psutil.virtual_memory().total], psutil.Process()
    if hasattr(process, "rlimit") and (cap := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        caps.append(max(cap - process.memory_info().vms, 0))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            caps.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return float(min(caps)) / 1e9
