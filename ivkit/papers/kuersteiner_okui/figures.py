"""The figure that Tables 1 to 12 share, and a count of what the inferred readings buy."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import FixedLocator, MaxNLocator

from .designs import MODELS

MARKERS = "osD^vP"


def across_designs(axes: Any, values: pd.DataFrame, label: str) -> None:
    """Draw a frame of ratios from `Study.values` on `axes`, one for each of its models."""
    axes = np.ravel(axes)
    for ax, model in zip(axes, values.index.unique("model"), strict=True):
        block, meaning = values.xs(model, level="model"), MODELS[str(model)]
        designs = np.arange(len(block))
        for j, column in enumerate(block):
            shift = 0.12 * (j - (block.shape[1] - 1) / 2)
            ax.plot(designs + shift, block[column], MARKERS[j], color=f"C{j}", label=column)
        ax.axhline(1, color="C6", linewidth=0.8)
        for edge in designs[:-1]:
            shade = "C7" if block.index[edge][0] != block.index[edge + 1][0] else "#ebebeb"
            ax.axvline(edge + 0.5, color=shade, linewidth=0.8, zorder=0)
        ax.set_xticks(designs, ["\n".join(f"{part:g}" for part in key) for key in block.index])
        ax.set(title=f"Model ({model}): {meaning}", ylabel=label, xlim=(-0.5, len(block) - 0.5))
        ax.grid(False, axis="x")
        ax.set_yscale("log", base=2)
        ax.yaxis.set_major_formatter("{x:.2g}")
        ax.yaxis.set_major_locator(FixedLocator([0.1, 0.2, 0.3, 0.5, 0.7, 1, 1.5, 2, 3, 5]))
    if max(np.nanmax(values), 1) < 2 * min(
        np.nanmin(values), 1
    ):  # a narrow range needs finer ticks
        for ax in axes:
            ax.yaxis.set_major_locator(MaxNLocator(4))
            ax.yaxis.set_major_formatter("{x:.3g}")
    order = ", then ".join(map(str, values.index.names[1:-1]))
    axes[-1].set_xlabel(f"design: {order}, then the first stage's $R^2$")
    handles = axes[0].get_legend_handles_labels()
    axes[0].figure.legend(*handles, loc="outside upper center", ncols=values.shape[1])


def by_reading(cells: pd.DataFrame) -> pd.DataFrame:
    """For the inferred cells of `Section.cells`, how far each reading lies from the print.

    Each gap is in that reading's own Monte Carlo errors. Two runs of the same experiment give a
    median gap of about one.
    """
    judged = cells["verdict"].isin(["match", "differs"]) & (cells["mc_se"] > 0)
    cells = cells[judged & (cells["reading"] == "inferred")]
    gaps = cells[["ours", "ours_stated"]].sub(cells["published"], axis=0).abs()
    errors = cells[["mc_se", "mc_se_stated"]]
    gaps = (gaps / errors.where(errors > 0).to_numpy()).set_axis(
        ["inferred", "as described"], axis=1
    )
    groups = gaps.groupby(cells["estimator"], sort=False)
    return pd.concat({"median gap": groups.median(), "largest gap": groups.max()}, axis=1)


def set_aside(cells: pd.DataFrame) -> str:
    """A paragraph on the counts of an unrestricted column, which are shown and not judged."""
    aside = cells[cells["verdict"] == "noise"]
    return f"""KW+ and KW- of {aside["estimator"].iloc[0]} are means of a variable with very long
tails, so a few draws decide them and their Monte Carlo errors cannot be trusted. We set these
{len(aside)} cells aside after a pilot run had missed some of them. Judged like the rest,
{(~aside["agrees"]).sum()} would differ in this run."""
