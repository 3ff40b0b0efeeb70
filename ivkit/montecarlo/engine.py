"""Run a design many times. Replication i depends on the seed and on i, and on nothing else."""

import contextlib
import dataclasses
import functools
import hashlib
import math
import os
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from tqdm import tqdm

from ..core.errors import IVError, IVWarning, check_count, quoted, warn
from . import streams, workers
from .outcomes import MISTAKE, replication, tabulate, truth_of
from .outcomes import renamed as renamed
from .simulation import Simulation
from .work import Work, hand_over

T = TypeVar("T")
Seed = int | Sequence[int | float | str]
CHUNK_SECONDS = 0.25  # the work sent to a worker at once
SERIAL_SECONDS = 3.0  # a process works alone for this long before it pays to start others
TRIALS = 25  # what fails in so many replications from the first is a mistake, not bad luck
_OWN_GENERATOR = (
    "The replications draw from a generator of their own, so `seed` does not fix them and they "
    "run in one process. Draw from the generator that is passed in, or from np.random."
)
_worked_alone = 0.0


def replicate(
    task: Callable[[np.random.Generator], T], reps: int, seed: Seed, *, jobs: int | None = None
) -> list[T]:
    """Return ``task(rng)`` for `reps` independent generators, in order.

    `seed` is an integer, or a tuple such as ``(seed, "table 1", n)`` that gives each cell of a
    study its own stream. `jobs` defaults to all cores and never changes the result. An error in
    `task` stops the run; `simulate` counts failures instead. An `IVWarning` is silenced.

    ``np.random``, `random` and a ``default_rng()`` made in the task follow `seed` too. A task that
    keeps a generator of its own, or that a worker cannot repeat, runs here alone, with a warning.
    """
    return _replicate(task, reps, seed, jobs)


def simulate(
    design: Callable[[np.random.Generator], Any],
    estimators: Mapping[str, Callable[[Any], Any]],
    reps: int,
    seed: Seed,
    *,
    parameter: str | None = None,
    jobs: int | None = None,
) -> Simulation:
    """Apply each estimator to `reps` samples from `design`.

    Parameters
    ----------
    design : draws one sample from a NumPy generator; usually it returns a `Model`. Where it
        raises, every estimator is counted as failed; if it always does, the error is raised. If it
        has a `truth`, as those of `ivkit.designs` do, the summary takes it from there.
    estimators : callables of a sample, by name. Each returns a `Result`, a number, a pair
        (estimate, standard error), or a dict with ``estimate`` and any other numbers. One that
        raises or returns NaN is counted as failed, and a warning gives the count and the reason.
        Its own warnings are counted, and reported unless you have silenced them. If the design has
        a `truth`, it may also return a test, such as `anderson_rubin`'s, or a confidence set.
        A number called ``rep``, ``estimator`` or ``error`` is kept as ``rep_result`` and so on.
    reps, seed, jobs : as in `ivkit.montecarlo.replicate`.
    parameter : which coefficient of a `Result` to record; by default the last.

    Examples
    --------
    >>> import ivkit
    >>> def design(rng):
    ...     z, v, e = rng.standard_normal((3, 200))
    ...     return ivkit.Model(y=v + e, endog=z + v, instruments=z)
    >>> study = ivkit.simulate(design, {"OLS": ivkit.ols, "2SLS": ivkit.tsls}, reps=200, seed=1)
    >>> study.summary()["median_bias"].abs().round(1).to_dict()
    {'OLS': 0.5, '2SLS': 0.0}
    """
    study = run_study(design, estimators, reps, seed, parameter, jobs)
    messages = study.warnings["message"]
    heard = messages.isin([text for text in messages.unique() if not _is_ignored(text)])
    for report in dataclasses.replace(study, warnings=study.warnings[heard]).warning_reports():
        warn(report)
    return study


def run_study(
    design: Callable[[np.random.Generator], Any],
    estimators: Mapping[str, Callable[[Any], Any]],
    reps: int,
    seed: Seed,
    parameter: str | None,
    jobs: int | None,
) -> Simulation:
    """Return what `simulate` does, but leave the estimators' warnings for the caller to report."""
    if not isinstance(estimators, Mapping) or not all(
        map(callable, [design, *estimators.values()])
    ):
        raise IVError("Pass a function design(rng) and a dict of functions, {'2SLS': ivkit.tsls}.")
    if not estimators:
        raise IVError("estimators is empty. Pass at least one, such as {'2SLS': ivkit.tsls}.")
    if len(set(map(str, estimators))) < len(estimators):
        raise IVError(f"Two of the estimators {quoted(estimators)} print alike. Rename one.")
    task = functools.partial(replication, design, dict(estimators), parameter)

    def sound(found: list[list[dict[str, Any]]]) -> bool:
        if not any(all(MISTAKE in row for row in rows) for rows in zip(*found, strict=True)):
            return True
        if len(found) >= min(reps, TRIALS):
            replicate(functools.partial(task, strict=True), 1, seed)
        return False

    draws, warned = tabulate(_replicate(task, reps, seed, jobs, sound, _estimates), estimators)
    estimates = draws["estimate"].to_numpy().reshape(reps, -1)
    if reps > 1 and (estimates == estimates[0]).all() and _ignores_its_generator(design):
        warn("Every replication gave the same estimates. Draw from the generator passed to design.")
    return Simulation(draws, truth_of(design), warned)


def _replicate(
    task: Callable[[np.random.Generator], T],
    reps: int,
    seed: Seed,
    jobs: int | None,
    sound: Callable[[list[T]], bool] = bool,
    compared: Callable[[T], Any] = lambda result: result,
) -> list[T]:
    """Begin here, and hand over to workers once that pays and the results so far are `sound`."""
    global _worked_alone
    reps = check_count("reps", reps, 1)
    jobs = workers.default_jobs() if jobs is None else check_count("jobs", jobs, 1)
    numeric = ("builtins", "numpy", "scipy", "pandas")
    filters = [f for f in warnings.filters if f[2].__module__.partition(".")[0] in numeric]
    work = Work(task, _entropy(seed), streams.generators_in(task), compared, np.geterr(), filters)
    own = streams.private(work.generators)
    before = streams.states(own)
    quiet, remote = workers.is_unattended(), workers.SCHEDULER in os.environ
    results: list[T] = []
    size, obstacle = 1, ""
    with tqdm(total=reps, unit="rep", delay=2, leave=False, disable=quiet) as progress:
        while len(results) < reps:
            started, done = time.perf_counter(), len(results)
            results += work.here(range(done, min(done + size, reps)))
            progress.update(len(results) - done)
            elapsed = time.perf_counter() - started + 1e-9
            each = elapsed / size
            size = min(math.ceil(CHUNK_SECONDS / each), 8 * size)
            _worked_alone += elapsed
            ahead = each * (reps - len(results))
            worthwhile = ahead > CHUNK_SECONDS and _worked_alone + ahead > SERIAL_SECONDS
            obstacle = _OWN_GENERATOR if streams.states(own) != before else obstacle
            ready = sound(results) and done and ahead and not obstacle
            if ready and (remote or (jobs > 1 and worthwhile)):
                step = math.ceil(CHUNK_SECONDS / each)
                obstacle = hand_over(work, results, reps, step, jobs, progress.update)
    if obstacle:
        warn(obstacle)
    return results


def _is_ignored(message: str) -> bool:
    """Whether the user's filters would silence an `IVWarning` with these words."""
    for action, words, category, module, _ in warnings.filters:
        if issubclass(IVWarning, category) and not module and (not words or words.match(message)):
            return action == "ignore"
    return False


def _entropy(seed: Seed) -> int:
    if not isinstance(seed, tuple | list):
        return check_count("seed", seed)
    parts = [f"{float(part)!r}" if isinstance(part, float) else str(part) for part in seed]
    return int.from_bytes(hashlib.sha256("\0".join(parts).encode()).digest()[:16])


def _estimates(rows: list[dict[str, Any]]) -> list[Any]:
    return [(row["estimate"], row["std_error"]) for row in rows]


def _ignores_its_generator(design: Callable[[np.random.Generator], Any]) -> bool:
    rng = np.random.default_rng(0)
    before = streams.states([rng])
    with contextlib.suppress(Exception):
        streams.run(lambda _: design(rng), 0, range(1))
    return streams.states([rng]) == before
