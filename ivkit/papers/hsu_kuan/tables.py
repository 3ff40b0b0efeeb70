"""The simulations behind Tables 1 to 5, each under two ways of minimising."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.special import expit

from ... import montecarlo
from ...core.arrays import Array
from ...estimators.conditional.fourier_basis import exponential_instruments
from ...montecarlo import Estimate
from ...montecarlo.engine import Seed
from .. import tidy
from . import as_printed, objectives
from .designs import THETA, Design, Sample, in_batches

PAPER_REPS = 5000
ORDER = 5
BATCH = 250
SEARCH, EXACT = "three starts", "global minimum"
LABELS = {
    "nls": "NLS",
    "dl": "DL",
    "fourier": "Fourier",
    "opiv": "OPIV",
    "fourier_efficient": "efficient",
}
STATISTICS = {"bias": "bias", "se": "standard deviation", "mse": "MSE"}
FEWEST_ROWS = 2 * ORDER + 2  # one more than the instruments
Errors = dict[str, dict[str, Array]]  # estimate less truth, by optimiser and estimator
Reading = tuple[str, Estimate, float | None]  # a statistic, our value and the global minimum's


def run(
    design: Design,
    nobs: int,
    estimators: Sequence[str],
    reps: int,
    seed: Seed,
    *,
    logistic: bool = True,
    orders: Sequence[int] = (),
) -> Errors:
    """Simulate one design. `orders` adds Fourier estimators named ``"K=1"`` and so on.

    Every root of OPIV's moment is a global minimum, so it appears under `SEARCH` alone.
    """
    task = functools.partial(_batch, design, nobs, estimators, logistic, orders)
    found = in_batches(task, reps, seed, BATCH)
    starts = found.pop("starts")
    errors: Errors = {SEARCH: {}, EXACT: {}}
    names = [*estimators, *(f"K={order}" for order in orders)]
    # A few slow searches set the number of steps, so all the quartics share one call.
    quartics = [name for name in names if name not in ("opiv", "fourier_efficient")]
    stacked = np.array([found[name] for name in quartics]).reshape(-1, 5)
    searched = as_printed.best_of_starts(stacked, np.tile(starts, (len(quartics), 1)))
    ends = dict(zip(quartics, searched.reshape(-1, len(starts)), strict=True))
    for name in names:
        if name == "fourier_efficient":
            errors[SEARCH][name], errors[EXACT][name] = found[name].T - THETA
        elif name == "opiv":
            errors[SEARCH][name] = as_printed.best_of_starts(found[name], starts) - THETA
        else:
            errors[SEARCH][name] = ends[name] - THETA
            errors[EXACT][name] = objectives.global_minimum(found[name]) - THETA
    return errors


def statistics(errors: Array) -> dict[str, Estimate]:
    """Bias, standard deviation ("se" in the tables) and mean squared error."""
    return {name: _estimate(*parts) for name, parts in _linearised(errors).items()}


def changes(errors: Array, previous: Array) -> dict[str, Estimate]:
    """Percentage changes of the `statistics` between two estimators on the same samples."""
    before, out = _linearised(previous), {}
    for name, (level, influence) in _linearised(errors).items():
        base, base_influence = before[name]
        spread = 100 * (influence - level / base * base_influence) / base
        out[f"{name}_change_pct"] = _estimate(100 * (level / base - 1), spread)
    return out


def readings(errors: Errors, name: str, previous: str = "") -> Iterator[Reading]:
    """Each statistic of an estimator, and its `changes` from a `previous` one.

    The third item is None if every search found the global minimum, so that the law of the starts
    does not matter. Otherwise it is the value at that minimum, or NaN for OPIV, which has several.
    """

    def summarise(found: dict[str, Array]) -> dict[str, Estimate]:
        return statistics(found[name]) | (changes(found[name], found[previous]) if previous else {})

    exact = summarise(errors[EXACT]) if name in errors[EXACT] else None
    for statistic, ours in summarise(errors[SEARCH]).items():
        if exact is None:
            yield statistic, ours, np.nan
            continue
        involved = [name, previous] if statistic.endswith("_pct") else [name]
        missed = any(strays(errors, each).any() for each in involved)
        yield statistic, ours, exact[statistic].value if missed else None


def cells(design: str, errors: Errors) -> Iterator[tuple[str, str, *Reading]]:
    """The design and estimator, keyed as in Tables 1 to 3, before each of their `readings`."""
    for name in errors[SEARCH]:
        key = f"{design};K={ORDER}" if name.startswith("fourier") else design
        for reading in readings(errors, name):
            yield key, name, *reading


def results(design: Mapping[str, float], errors: Errors, printed: bool) -> pd.DataFrame:
    """The tidy table of one design, under both optimisers."""
    rows = []
    for optimiser, found in errors.items():
        for name, draws in found.items():
            settings = {**design, "optimiser": optimiser}
            rows += tidy.rows(settings, LABELS.get(name, name), statistics(draws), printed)
    return pd.DataFrame(rows)


def choice(exact: float | None) -> str:
    """What a cell rests on that the paper leaves open, given the third item of its `readings`."""
    return "" if exact is None else as_printed.STARTS_CHOICE


def side_by_side(
    studies: Mapping[tuple, Errors], names: Sequence[str], summary: Callable[[Array], float]
) -> pd.DataFrame:
    """A `summary` of the errors: a row per design, a column per optimiser and estimator."""
    rows = {
        design: {
            (optimiser, LABELS.get(name, name)): summary(draws)
            for optimiser, found in errors.items()
            for name, draws in found.items()
        }
        for design, errors in studies.items()
    }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(names)


def survival(
    studies: Mapping[tuple, Errors], statements: Mapping[str, Callable[[dict[str, Array]], bool]]
) -> pd.DataFrame:
    """In how many designs each statement about the errors is true, under each optimiser."""
    counts = {
        text: {o: sum(bool(holds(study[o])) for study in studies.values()) for o in (SEARCH, EXACT)}
        for text, holds in statements.items()
    }
    return pd.DataFrame.from_dict(counts, orient="index")


def strays(errors: Errors, name: str) -> np.ndarray:
    """Whether the three starts missed the global minimum, in each replication."""
    return np.abs(errors[SEARCH][name] - errors[EXACT][name]) > 0.1


def mse(errors: Array) -> float:
    """The mean squared error."""
    return float(np.mean(errors**2))


def _linearised(errors: Array) -> dict[str, tuple[float, Array]]:
    """Each statistic with its influence function, whose spread gives the Monte Carlo error."""
    sd = float(errors.std(ddof=1))
    return {
        "bias": (float(errors.mean()), errors),
        "se": (sd, (errors - errors.mean()) ** 2 / (2 * sd)),
        "mse": (mse(errors), errors**2),
    }


def _estimate(level: float, influence: Array) -> Estimate:
    return montecarlo.mean(influence)._replace(value=level)


def _batch(
    design: Design,
    nobs: int,
    estimators: Sequence[str],
    logistic: bool,
    orders: Sequence[int],
    rng: np.random.Generator,
    size: int,
) -> dict[str, Array]:
    sample = design(rng, (size, nobs))
    starts = rng.standard_normal((size, as_printed.STARTS))
    x = expit(sample.x) if logistic else sample.x
    simple = {"nls": objectives.nls, "opiv": objectives.opiv, "dl": objectives.dominguez_lobato}
    out = {"starts": starts} | {name: simple[name](sample) for name in estimators if name in simple}
    if orders:
        most = max(orders)
        moments = sample.powers() @ exponential_instruments(x, most) / nobs
        k = np.r_[0 : most + 1, 1 : most + 1]
        out |= {f"K={order}": objectives.quartic(moments[..., k <= order]) for order in orders}
    if any(name.startswith("fourier") for name in estimators):
        columns = exponential_instruments(x, ORDER)
        out["fourier"] = objectives.fourier(sample, columns)
    if "fourier_efficient" in estimators:
        searched = as_printed.best_of_starts(out["fourier"], starts)
        exact = objectives.global_minimum(out["fourier"])
        weighted = objectives.efficient(sample, columns, searched)[0]
        searched_step = as_printed.bfgs(weighted, searched)
        if (other := np.abs(exact - searched) > 1e-4).any():
            some = Sample(*(part[other] for part in sample))
            weighted[other] = objectives.efficient(some, columns[other], exact[other])[0]
        steps = [searched_step, objectives.global_minimum(weighted)]
        out["fourier_efficient"] = np.column_stack(steps)
    return out
