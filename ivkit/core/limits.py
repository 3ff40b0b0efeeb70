"""Refuse at once a job that would run for hours or exhaust the memory."""

import functools
import os

from .errors import IVError

MAX_HOURS = 1.0  # of one core
MEMORY_SHARE = 0.8  # of the machine's memory


def check_cost(what: str, *, seconds: float = 0.0, gigabytes: float = 0.0) -> None:
    """Refuse `what`, a phrase such as "wciv on 5,000,000 rows", if its estimated cost is too high.

    The environment variables IVKIT_MAX_HOURS and IVKIT_MAX_GB replace the limits.
    """
    if seconds > 3600 * (hours := _limit("IVKIT_MAX_HOURS") or MAX_HOURS):
        raise IVError(
            f"{what} would take about {seconds / 3600:,.1f} hours of one core, past the limit of "
            f"{hours:g}. Make it smaller, or set the environment variable IVKIT_MAX_HOURS=inf."
        )
    if gigabytes and gigabytes > (most := _limit("IVKIT_MAX_GB") or MEMORY_SHARE * _memory()):
        raise IVError(
            f"{what} would need about {gigabytes:,.1f} GB of memory, past the limit of {most:.3g} "
            "GB. Make it smaller, or set the environment variable IVKIT_MAX_GB=inf."
        )


def _limit(name: str) -> float | None:
    text = os.environ.get(name)
    try:
        return float(text) if text else None
    except ValueError:
        raise IVError(f"{name}={text!r} is not a number. Set it to a limit, or to inf.") from None


@functools.cache
def _memory() -> float:
    import psutil

    return float(psutil.virtual_memory().total) / 1e9
