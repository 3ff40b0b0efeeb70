"""Run replications here or on workers, and make sure that it makes no difference."""

import contextlib
import dataclasses
import numbers
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.errors import IVError, IVWarning
from ..results.result import Result
from . import streams, workers


@dataclass(frozen=True)
class Work:
    """A task, with the settings of this process that could change its results elsewhere."""

    task: Callable[[np.random.Generator], Any]
    entropy: int
    generators: list[Any]
    compared: Callable[[Any], Any]
    errors: Any
    filters: list[Any]

    def here(self, span: range) -> list[Any]:
        with workers.one_thread(), warnings.catch_warnings():
            warnings.simplefilter("ignore", IVWarning)
            return streams.run(self.task, self.entropy, span)

    def elsewhere(self, piece: tuple[range, Any]) -> list[Any]:
        """Run a span on a worker; or repeat one that was run here, and compare the numbers."""
        span, expected = piece
        own = streams.private(self.generators)
        before = streams.states(own)
        with np.errstate(**self.errors), warnings.catch_warnings():
            warnings.filters[:] = self.filters  # type: ignore[index]
            results = self.here(span)
        if streams.states(own) != before:
            raise IVError("it draws from a generator of its own")
        if expected is None:
            return results
        found = _numbers(self.compared(results[0]))
        if not _agree(found, expected):
            raise IVError(
                f"replication {span[0]} gave other numbers there, so it depends on earlier "
                "replications or on something that was changed in this process alone"
            )
        return []


def hand_over(
    work: Work, results: list[Any], reps: int, step: int, jobs: int, tell: Callable[[int], Any]
) -> str:
    """Extend `results` by workers, and say why if they stop short.

    The caller then carries on by itself, so an error in the task is raised with its own traceback.
    """
    done = len(results)
    repeat = range(done - 1, done), _numbers(work.compared(results[-1]))
    pieces = [(range(start, min(start + step, reps)), None) for start in range(done, reps, step)]
    try:
        with streams.globals_by_name():
            for chunk in workers.spread(work.elsewhere, [repeat, *pieces], jobs):
                results += chunk
                tell(len(chunk))
    except workers.WorkersLost:
        raise
    except Exception as error:
        reason = str(error).strip().removeprefix("IVError: ").rstrip(".")
        return f"The replications ran in one process, since a worker could not run them: {reason}."
    return ""


def _agree(found: Array, expected: Array) -> bool:
    """Up to another machine's rounding. Whole numbers may differ: they may label the process."""
    if found.shape != expected.shape:
        return False
    with np.errstate(invalid="ignore"):
        whole = (found % 1 == 0) & (expected % 1 == 0)
    return bool(np.all(whole | np.isclose(found, expected, rtol=1e-6, equal_nan=True)))


def _numbers(result: Any) -> Array:
    """The real numbers in a result, as far as we can tell its parts."""
    if isinstance(result, Result):
        result = result.raw.params
    elif dataclasses.is_dataclass(result):
        result = getattr(result, "__dict__", {})
    if isinstance(result, Mapping):
        result = list(result.values())
    if isinstance(result, list | tuple):
        return np.concatenate([[], *map(_numbers, result)])
    if isinstance(result, numbers.Real | np.ndarray | pd.Series | pd.DataFrame):
        with contextlib.suppress(TypeError, ValueError, OverflowError):
            return np.real(np.asarray(result, dtype=complex)).ravel()
    return np.empty(0)
