"""Run a design many times. Replication i depends on the seed and on i, and on nothing else."""

import contextlib
import functools
import hashlib
import math
import numbers
import os
import time
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy.special import ndtri
from tqdm import tqdm

from ..core.errors import IVError, check_count, check_level, nearest, quoted, warn
from ..results.result import Result
from . import statistics, streams, workers
from .statistics import Estimate
from .work import Work, hand_over

T = TypeVar("T")
Seed = int | Sequence[int | float | str]
CHUNK_SECONDS = 0.25  # the work sent to a worker at once
SERIAL_SECONDS = 3.0  # a process works alone for this long before it pays to start others
TRIALS = 25  # what fails in so many replications from the first is a mistake, not bad luck
# A row's keys for why it has no estimate: a fault of the estimator, or of design or `parameter`.
_FAILURE, _MISTAKE = "\0failure", "\0mistake"
_COLUMNS = ("rep", "estimator", "error")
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


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """The outcome of `simulate`.

    `draws` has one row per replication and estimator: ``rep``, ``estimator``, ``estimate``,
    ``std_error``, any further numbers the estimators returned, and ``error``, which is empty
    unless that fit failed.
    """

    draws: pd.DataFrame

    def wide(self, column: str = "estimate") -> pd.DataFrame:
        """One column of `draws`, with a row per replication and a column per estimator."""
        table = self.draws.pivot(index="rep", columns="estimator", values=column)
        return table[self.draws["estimator"].unique()]

    def statistics(
        self, *, truth: float = 0.0, level: float = 0.95
    ) -> dict[str, dict[str, Estimate]]:
        """The numbers of `summary`, as an `Estimate` by estimator and statistic."""
        critical = ndtri(0.5 + check_level(level) / 2)
        out = {}
        for name, draws in self.draws.groupby("estimator", sort=False):
            error, se = draws["estimate"].to_numpy() - truth, draws["std_error"].to_numpy()
            tested = ~np.isnan(error + se)
            out[str(name)] = {
                "mean_bias": statistics.mean(error),
                "variance": statistics.variance(error),
                "median_bias": statistics.median(error),
                "range_05_95": statistics.quantile_range(error),
                "rejection_rate": statistics.rate((np.abs(error) > critical * se)[tested]),
            }
        return out

    def summary(self, *, truth: float = 0.0, level: float = 0.95) -> pd.DataFrame:
        """One row per estimator; each statistic is followed by its Monte Carlo error, ``*_se``.

        The biases are the mean and median less `truth`, and ``rejection_rate`` is that of the
        two-sided t-test of `truth` at `level`. ``failed`` counts replications without an
        estimate, and ``untested`` those with an estimate but no standard error.
        """
        rows = {}
        total = self.draws["rep"].nunique()
        for name, found in self.statistics(truth=truth, level=level).items():
            row: dict[str, float] = {}
            for statistic, estimate in found.items():
                row |= {statistic: estimate.value, f"{statistic}_se": estimate.se}
            reps, tested = found["mean_bias"].reps, found["rejection_rate"].reps
            rows[name] = row | {"reps": reps, "failed": total - reps, "untested": reps - tested}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("estimator")

    def __repr__(self) -> str:
        return repr(self.summary())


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
        raises, every estimator is counted as failed; if it always does, the error is raised.
    estimators : callables of a sample, by name. Each returns a `Result`, a number, a pair
        (estimate, standard error), or a dict with ``estimate`` and any other numbers. One that
        raises or returns NaN is counted as failed, and a warning gives the count and the reason.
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
    if not isinstance(estimators, Mapping) or not all(
        map(callable, [design, *estimators.values()])
    ):
        raise IVError("Pass a function design(rng) and a dict of functions, {'2SLS': ivkit.tsls}.")
    if not estimators:
        raise IVError("estimators is empty. Pass at least one, such as {'2SLS': ivkit.tsls}.")
    if len(set(map(str, estimators))) < len(estimators):
        raise IVError(f"Two of the estimators {quoted(estimators)} print alike. Rename one.")
    task = functools.partial(_replication, design, dict(estimators), parameter)

    def sound(found: list[list[dict[str, Any]]]) -> bool:
        if not any(all(_MISTAKE in row for row in rows) for rows in zip(*found, strict=True)):
            return True
        if len(found) >= min(reps, TRIALS):
            replicate(functools.partial(task, strict=True), 1, seed)
        return False

    study = Simulation(_tabulate(_replicate(task, reps, seed, jobs, sound, _estimates), estimators))
    estimates = study.draws["estimate"].to_numpy().reshape(reps, -1)
    if reps > 1 and (estimates == estimates[0]).all() and _ignores_its_generator(design):
        warn("Every replication gave the same estimates. Draw from the generator passed to design.")
    return study


def renamed(row: Mapping[Any, Any], taken: Collection[str]) -> dict[Any, Any]:
    """The row, with ``_result`` added to each name in `taken` until the name is free."""
    out = {}
    for name, value in row.items():
        free = name
        while free in taken or (free != name and free in row):
            free += "_result"
        out[free] = value
    return out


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
    quiet, remote = workers.SHARE_FILE in os.environ, workers.SCHEDULER in os.environ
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


def _tabulate(found: list[list[dict[Any, Any]]], names: Collection[str]) -> pd.DataFrame:
    """The draws, with a warning for each thing that went wrong."""
    reps = len(found)
    draws = pd.DataFrame([row for rows in found for row in rows])
    errors = pd.Series("", draws.index)
    for column in (_FAILURE, _MISTAKE):
        errors = draws.pop(column).fillna(errors) if column in draws else errors
    errors = errors.astype(str).mask(draws["estimate"].isna() & (errors == ""), "returned NaN")
    columns = renamed(dict(zip(draws, draws, strict=True)), _COLUMNS)
    for new, old in columns.items():
        if new != old:
            warn(f"`draws` has its own column {old!r}, so the estimators' is called {new!r}.")
    draws.columns = list(columns)
    draws.insert(0, "rep", np.repeat(np.arange(reps), len(names)))
    draws.insert(1, "estimator", list(names) * reps)
    draws["error"] = errors
    table = errors.to_numpy().reshape(reps, -1)
    undrawn = errors.str.startswith("design: ").to_numpy().reshape(reps, -1)[:, 0]
    for name, texts in [
        ("The design", table[undrawn, 0]),
        *zip(names, table[~undrawn].T, strict=True),
    ]:
        if len(failed := texts[texts != ""]):
            first = failed[0].removeprefix("design: ")
            warn(f"{name} failed in {len(failed)} of {reps} replications; first: {first}")
    return draws


def _replication(
    design: Callable[[np.random.Generator], Any],
    estimators: dict[str, Callable[[Any], Any]],
    parameter: str | None,
    rng: np.random.Generator,
    strict: bool = False,
) -> list[dict[Any, Any]]:
    blank = {"estimate": math.nan, "std_error": math.nan}
    try:
        sample = design(rng)
    except Exception as error:
        if strict:
            raise
        return [blank | {_MISTAKE: f"design: {type(error).__name__}: {error}"}] * len(estimators)
    rows = []
    for name, estimator in estimators.items():
        try:
            outcome = estimator(sample)
        except Exception as error:
            outcome = {"estimate": math.nan, "error": f"{type(error).__name__}: {error}"}
        rows.append(blank | _row(name, outcome, parameter))
        if strict and _MISTAKE in rows[-1]:
            raise IVError(rows[-1][_MISTAKE])
    return rows


def _row(name: str, outcome: Any, parameter: str | None) -> dict[str, Any]:
    if isinstance(outcome, Result):
        names = outcome.raw.names
        if parameter is not None and parameter not in names:
            hint = nearest(parameter, names)  # a sample may lack a category, and so its dummy
            return {_MISTAKE: f"parameter={parameter!r} is not among {quoted(names)}.{hint}"}
        j = -1 if parameter is None else names.index(parameter)
        return {
            "estimate": float(outcome.raw.params[j]),
            "std_error": float(outcome.raw.std_errors[j]),
        }
    if isinstance(outcome, Mapping) and "estimate" in outcome:
        row = dict(outcome)
        if isinstance(row.get("error", 0), str | None):  # a message, not a number
            row[_FAILURE] = row.pop("error")
        return row
    if isinstance(outcome, tuple) and len(outcome) == 2:
        return {"estimate": float(outcome[0]), "std_error": float(outcome[1])}
    if isinstance(outcome, numbers.Real) or getattr(outcome, "size", 0) == 1:
        return {"estimate": float(np.ravel(outcome)[0])}
    raise IVError(
        f"Estimator {name!r} returned a {type(outcome).__name__}. Return a Result, a number, a "
        "pair (estimate, standard error), or a dict with the key 'estimate'."
    )
