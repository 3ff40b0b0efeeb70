"""Simulate the cells of Tables 1 to 6 and 11, and draw them."""

import itertools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ...core.errors import IVWarning
from ...montecarlo import Estimate, Simulation, rate, replicate, simulate
from ...montecarlo.engine import Seed
from .. import parse_design, tidy
from .as_printed import BORROWERS
from .designs import ESTIMATORS, PAPER_REPS, Design
from .shortcut import all_fits

DIRECT_REPS = 100  # a run this short calls the public estimators throughout
STATISTICS = ("median_bias", "range_05_95", "rejection_rate")
LABELS = {
    "median_bias": "median bias",
    "range_05_95": "5%-95% range",
    "rejection_rate": "size of the 5% test",
}


def run_design(design: Design, reps: int, seed: Seed) -> Simulation:
    """Simulate the seven estimators.

    A long run takes the shortcut only if it repeats the public estimators on the first samples,
    so the tables always describe those estimators, even after someone edits them.
    An HFUL with as many instruments as rows is left out.
    """
    crowded = [f"HFUL{terms}" for terms in (1, 4, 9) if 1 + terms * design.q >= design.n]
    if crowded:
        possible = {name: fit for name, fit in ESTIMATORS.items() if name not in crowded}
        return simulate(design, possible, reps, seed)
    estimators = ESTIMATORS | BORROWERS
    if reps > DIRECT_REPS:
        direct = simulate(design, estimators, 10, seed).draws
        columns = ["estimate", "std_error", "borrowed_std_error"]
        found = direct.reindex(columns=columns), shortcut_study(design, 10, seed).draws[columns]
        if np.allclose(*found, rtol=1e-5, atol=1e-8, equal_nan=True):
            return shortcut_study(design, reps, seed)
    return simulate(design, estimators, reps, seed)


def shortcut_study(design: Design, reps: int, seed: Seed) -> Simulation:
    """The draws that `simulate` would give, through `all_fits`."""
    fits = np.array(replicate(lambda rng: all_fits(design(rng)), reps, seed))
    borrowed = np.full((reps, len(ESTIMATORS)), np.nan)
    borrowed[:, 4:6] = fits[:, 1, 7:]
    draws = {
        "rep": np.repeat(np.arange(reps), len(ESTIMATORS)),
        "estimator": list(ESTIMATORS) * reps,
        "estimate": fits[:, 0, :7].ravel(),
        "std_error": fits[:, 1, :7].ravel(),
        "borrowed_std_error": borrowed.ravel(),
        "error": "",
    }
    return Simulation(pd.DataFrame(draws))


def run_grid(
    section: Any, tables: Sequence[int], grid: Mapping[str, Sequence[Any]], reps: int, seed: int
) -> pd.DataFrame:
    """Simulate every combination in `grid`, which lists values for fields of `Design`.

    A design that one of `tables` prints is judged in `section`, a workbook Section. Returns a tidy
    table of the three statistics under the valid variance, and of ``untested``, the share of
    replications without a standard error.
    """
    printed = {}
    for table in tables:
        for label in section.designs(table):
            fields: dict[str, Any] = parse_design(label)
            printed[Design(**fields)] = table, label
    rows = []
    for values in itertools.product(*grid.values()):
        settings = dict(zip(grid, values, strict=True))
        design = Design(**settings)
        own_label = ";".join(f"{name}={value}" for name, value in settings.items())
        table, label = printed.get(design, (0, own_label))
        with warnings.catch_warnings():  # the table measures what the estimators would warn of
            warnings.filterwarnings("ignore", r"\w+ warned in", IVWarning)
            study = run_design(design, reps, (seed, label))
        for name, found in study.statistics().items():
            if table:
                _judge(section, table, label, name, found, study.draws)
            kept = {statistic: found[statistic] for statistic in STATISTICS}
            kept["untested"] = rate(np.arange(reps) >= found["rejection_rate"].reps)
            rows += tidy.rows(settings, name, kept, printed=bool(table))
    return pd.DataFrame(rows)


def run_table(section: Any, table: int, reps: int, seed: int) -> pd.DataFrame:
    """Simulate and judge every design of one table.

    Returns one row per design and estimator: the design's settings, the three statistics under
    the valid variance, and ``untested``, the replications without a standard error.
    """
    designs = pd.DataFrame(map(parse_design, section.designs(table)))
    grid = {str(name): values.unique().tolist() for name, values in designs.items()}
    results = tidy.wide(run_grid(section, [table], grid, reps, seed))
    return results.assign(untested=(reps * results["untested"]).round().astype(int))


def draw(axes: Any, results: pd.DataFrame, names: Sequence[str]) -> None:
    """Fill a row of three axes per model with the statistics against q, a line per estimator."""
    for row, (model, frame) in zip(np.atleast_2d(axes), results.groupby("model"), strict=True):
        for ax, statistic in zip(row, STATISTICS, strict=True):
            table = frame.pivot(index="q", columns="estimator", values=statistic)
            for name, marker in zip(names, "osD^v<>", strict=False):
                ax.plot(table.index, table[name], marker=marker, label=name)
            ax.set(title=f"{model}: {LABELS[statistic]}", xticks=table.index)
        row[0].axhline(0, color="C7", linewidth=0.8)
        row[1].set_ylim(bottom=0)
        row[2].axhline(0.05, color="C7", linewidth=0.8)
        row[2].set_ylim(bottom=0)
    for ax in row:
        ax.set_xlabel("number of variables q")
    ax.figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=len(names))


def _judge(
    section: Any,
    table: int,
    design: str,
    name: str,
    found: Mapping[str, Estimate],
    draws: pd.DataFrame,
) -> None:
    """Record the three printed cells of one design and estimator."""
    for statistic in STATISTICS:
        ours = found[statistic]
        reading: dict[str, Any] = {}
        if name in BORROWERS and statistic == "rejection_rate":
            ours, reading = _borrowed_rate(draws, name), {"stated": ours}
        elif name == "HFUL9":
            reading = {"choice": "HFUL9's dummies are shared by all q variables"}
        elif name.startswith("WMD") and statistic == "rejection_rate":
            reading = {"choice": "WMD's variance is the IV sandwich"}
        section.cell(table, design, name, statistic, ours, paper_reps=PAPER_REPS, **reading)


def _borrowed_rate(draws: pd.DataFrame, name: str) -> Estimate:
    own = (
        draws[draws["estimator"] == name]
        .reindex(columns=["estimate", "borrowed_std_error"])
        .dropna()
    )
    return rate(own["estimate"].abs() > ndtri(0.975) * own["borrowed_std_error"])
