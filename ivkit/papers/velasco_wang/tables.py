"""Simulate the cells of Tables 1 to 6 and 11, and draw them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ...montecarlo import Estimate, rate, simulate
from .. import parse_design
from .as_printed import BORROWERS
from .designs import ESTIMATORS, PAPER_REPS, Design

STATISTICS = ("median_bias", "range_05_95", "rejection_rate")
LABELS = {
    "median_bias": "median bias",
    "range_05_95": "5%-95% range",
    "rejection_rate": "size of the 5% test",
}


def run_table(section: Any, table: int, reps: int, seed: int) -> pd.DataFrame:
    """Simulate every design of a table and record its cells in `section`, a workbook Section.

    Returns one row per design and estimator: the design's settings, the three statistics under
    the valid variance, and ``untested``, the replications without a standard error.
    """
    rows = []
    for design in section.designs(table):
        settings: dict[str, Any] = parse_design(design)
        study = simulate(Design(**settings), ESTIMATORS | BORROWERS, reps, (seed, design))
        for name, found in study.statistics().items():
            for statistic in STATISTICS:
                ours, stated = found[statistic], None
                if name in BORROWERS and statistic == "rejection_rate":
                    ours, stated = _borrowed_rate(study.draws, name), ours
                section.cell(
                    table, design, name, statistic, ours, paper_reps=PAPER_REPS, stated=stated
                )
            values = {statistic: found[statistic].value for statistic in STATISTICS}
            untested = reps - found["rejection_rate"].reps
            rows.append(settings | {"estimator": name, **values, "untested": untested})
    return pd.DataFrame(rows)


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


def _borrowed_rate(draws: pd.DataFrame, name: str) -> Estimate:
    own = (
        draws[draws["estimator"] == name]
        .reindex(columns=["estimate", "borrowed_std_error"])
        .dropna()
    )
    return rate(own["estimate"].abs() > ndtri(0.975) * own["borrowed_std_error"])
