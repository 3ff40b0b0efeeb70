"""Run a design many times. Replication i depends on the seed and on i, and on nothing else."""

import functools
import hashlib
import math
import numbers
import os
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import joblib
import numpy as np
import pandas as pd
from scipy.special import ndtri
from tqdm import tqdm

from ..core.errors import IVError, IVWarning, check_count, check_level, nearest, quoted, warn
from ..results.result import Result
from . import statistics, workers

T = TypeVar("T")
Seed = int | Sequence[int | float | str]
CHUNK_SECONDS = 0.25  # the work sent to a worker at once
SERIAL_SECONDS = 3.0  # a process works alone for this long before it pays to start others
_worked_alone = 0.0


def replicate(
    task: Callable[[np.random.Generator], T], reps: int, seed: Seed, *, jobs: int | None = None
) -> list[T]:
    """Return ``task(rng)`` for `reps` independent generators, in order.

    `seed` is an integer, or a tuple such as ``(seed, "table 1", n)`` that gives each cell of a
    study its own stream. `jobs` defaults to all cores and never changes the result. An error in
    `task` stops the run; `simulate` counts failures instead. An `IVWarning` is silenced.
    """
    global _worked_alone
    reps = check_count("reps", reps, 1)
    jobs = workers.default_jobs() if jobs is None else check_count("jobs", jobs, 1)
    run = functools.partial(_run_chunk, task, _entropy(seed))
    quiet = workers.SHARE_FILE in os.environ
    with tqdm(total=reps, unit="rep", delay=2, leave=False, disable=quiet) as progress:
        results: list[T] = []
        size = 1
        remote = workers.SCHEDULER in os.environ
        while len(results) < reps:
            started, done = time.perf_counter(), len(results)
            results += run(done, min(done + size, reps))
            progress.update(len(results) - done)
            elapsed = time.perf_counter() - started + 1e-9
            each = elapsed / size
            size = min(math.ceil(CHUNK_SECONDS / each), 8 * size)
            _worked_alone += elapsed
            ahead = each * (reps - len(results))
            worthwhile = ahead > CHUNK_SECONDS and _worked_alone + ahead > SERIAL_SECONDS
            if done and (remote or (jobs > 1 and worthwhile)):
                size = math.ceil(CHUNK_SECONDS / each)
                break
        starts = range(len(results), reps, size)
        if starts:
            with workers.pool(jobs):
                calls = (joblib.delayed(run)(start, min(start + size, reps)) for start in starts)
                for chunk in joblib.Parallel(return_as="list" if remote else "generator")(calls):
                    results += chunk
                    progress.update(len(chunk))
    return results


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
    ) -> dict[str, dict[str, statistics.Estimate]]:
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
    design : draws one sample from a NumPy generator; usually it returns a `Model`.
    estimators : callables of a sample, by name. Each returns a `Result`, a number, a pair
        (estimate, standard error), or a dict with ``estimate`` and any other numbers. One that
        raises or returns NaN is counted as failed, and a warning gives the count and the reason.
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
    task = functools.partial(_replication, design, dict(estimators), parameter)
    rows = [row for found in replicate(task, reps, seed, jobs=jobs) for row in found]
    draws = pd.DataFrame(rows)
    draws.insert(0, "rep", np.repeat(np.arange(reps), len(estimators)))
    draws.insert(1, "estimator", list(estimators) * reps)
    draws["error"] = draws.pop("error").fillna("") if "error" in draws else ""
    draws.loc[draws["estimate"].isna() & (draws["error"] == ""), "error"] = "returned NaN"
    for name, errors in draws[draws["error"] != ""].groupby("estimator", sort=False)["error"]:
        warn(f"{name} failed in {len(errors)} of {reps} replications; first: {errors.iloc[0]}")
    return Simulation(draws)


def _entropy(seed: Seed) -> int:
    if not isinstance(seed, tuple | list):
        return check_count("seed", seed)
    parts = [f"{float(part)!r}" if isinstance(part, float) else str(part) for part in seed]
    return int.from_bytes(hashlib.sha256("\0".join(parts).encode()).digest()[:16])


def _run_chunk(task: Callable[[np.random.Generator], T], entropy: int, *span: int) -> list[T]:
    seeds = (np.random.SeedSequence(entropy, spawn_key=(rep,)) for rep in range(*span))
    with workers.one_thread(), warnings.catch_warnings():
        warnings.simplefilter("ignore", IVWarning)
        return [task(np.random.default_rng(seed)) for seed in seeds]


def _replication(
    design: Callable[[np.random.Generator], Any],
    estimators: dict[str, Callable[[Any], Any]],
    parameter: str | None,
    rng: np.random.Generator,
) -> list[dict[str, Any]]:
    sample = design(rng)
    rows = []
    for name, estimator in estimators.items():
        try:
            outcome = estimator(sample)
        except Exception as error:
            outcome = {"estimate": math.nan, "error": f"{type(error).__name__}: {error}"}
        rows.append({"estimate": math.nan, "std_error": math.nan} | _row(name, outcome, parameter))
    return rows


def _row(name: str, outcome: Any, parameter: str | None) -> dict[str, Any]:
    if isinstance(outcome, Result):
        names = outcome.raw.names
        if parameter is not None and parameter not in names:
            raise IVError(
                f"parameter={parameter!r} is not among {quoted(names)}.{nearest(parameter, names)}"
            )
        j = -1 if parameter is None else names.index(parameter)
        return {
            "estimate": float(outcome.raw.params[j]),
            "std_error": float(outcome.raw.std_errors[j]),
        }
    if isinstance(outcome, Mapping) and "estimate" in outcome:
        return dict(outcome)
    if isinstance(outcome, tuple) and len(outcome) == 2:
        return {"estimate": float(outcome[0]), "std_error": float(outcome[1])}
    if isinstance(outcome, numbers.Real) or getattr(outcome, "size", 0) == 1:
        return {"estimate": float(np.ravel(outcome)[0])}
    raise IVError(
        f"Estimator {name!r} returned a {type(outcome).__name__}. Return a Result, a number, a "
        "pair (estimate, standard error), or a dict with the key 'estimate'."
    )
