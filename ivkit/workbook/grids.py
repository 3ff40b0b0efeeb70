"""How a simulation chapter shows a grid of designs that is not its paper's.

`results` is always a tidy table, as `ivkit.papers.tidy` describes it.
"""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..montecarlo import Estimate
from ..papers import tidy
from .display import figure, say, show
from .judging.section import Section

MARKERS = "osD^v<>PX"
WIDE_RANGE = 30  # largest value over smallest, from which an axis is logarithmic
TALLEST = 24  # inches


def is_papers_grid(section: Section, results: pd.DataFrame, *tables: str | int) -> bool:
    """Whether the chapter ran every design of these printed tables, and no other."""
    run = {(cell["table"], cell["design"]) for cell in section.cells(*tables).to_dict("records")}
    printed = {(str(table), design) for table in tables for design in section.designs(table)}
    return run == printed and bool(results["printed"].all())


def show_grid(results: pd.DataFrame, statistics: Mapping[str, str]) -> None:
    """Say that the grid is the reader's own, then draw, tabulate and describe it.

    `statistics` gives the words for each one to show. The estimators are ranked by how near zero
    each one is, unless its name ends in ``_rate``.
    """
    shown = results[results["statistic"].isin(list(statistics))]
    shown = shown.assign(design=_labels(shown, _varying(shown) or ["n"]))
    say(_scope(shown))
    show(_draw(shown, statistics), "Each design of this run. Bars are ± 2 Monte Carlo errors.")
    say("\n\n".join(_describe(shown, name, words) for name, words in statistics.items()))
    entries: dict[tuple[str, str], dict[str, str]] = {}
    for row in shown.to_dict("records"):
        text = "–" if np.isnan(row["value"]) else f"{row['value']:.3g} ({row['mc_se']:.2g})"
        key = row["design"], row["estimator"]
        entries.setdefault(key, {})[statistics[row["statistic"]]] = text
    table = pd.DataFrame(list(entries.values()), pd.MultiIndex.from_tuples(list(entries)))
    show(table, "The same numbers, with Monte Carlo errors in parentheses.", fold=len(table) > 20)


def _varying(results: pd.DataFrame) -> list[str]:
    """The settings that differ between designs."""
    return [name for name in tidy.settings(results) if results[name].nunique() > 1]


def _labels(results: pd.DataFrame, names: list[str]) -> list[str]:
    """Each row's values of these settings, as text."""

    def label(name: Any, value: Any) -> str:
        return f"{name} = {value}" if isinstance(value, str) else f"{name} = {value:.12g}"

    rows = results[names].to_dict("records")
    return [", ".join(itertools.starmap(label, row.items())) for row in rows]


def _scope(shown: pd.DataFrame) -> str:
    """A note on which designs were run, and on what is judged."""
    share = "none"
    if shown["printed"].any():
        share = "all" if shown["printed"].all() else "some"
    varying = _varying(shown) or ["n"]
    fixed = [name for name in tidy.settings(shown) if name not in [*varying, "design"]]
    common = f" Throughout, {_labels(shown.head(1), fixed)[0]}." if fixed else ""
    return (
        f"> **This grid is not the paper's.** The paper has {share} of the cases run here.{common} "
        "Only numbers that it prints are judged. Our claims about its grid, and any floor on the "
        "share of matches, are left out. Where the text describes the paper's findings, it speaks "
        "of the paper's designs and not of these."
    )


def _describe(shown: pd.DataFrame, statistic: str, words: str) -> str:
    """A paragraph on the extremes of `statistic`, and on which estimator comes nearest zero."""
    rows = shown[shown["statistic"] == statistic].dropna(subset="value")
    if rows.empty:
        return f"No design gave a {words}."
    rows = rows.assign(size=rows["value"].abs()).sort_values("size", kind="stable")
    several = rows["design"].nunique() > 1
    ends = []
    for row in rows.iloc[[0, -1]].to_dict("records"):
        where = f" at {row['design']}" if several else ""
        ends.append(f"{Estimate(row['value'], row['mc_se'], 0):.3g} for {row['estimator']}{where}")
    if len(rows) == 1:
        return f"The {words} is {ends[0]}."
    text = f"In magnitude, the {words} runs from {ends[0]} to {ends[1]}."
    contests = [group for _, group in rows.groupby("design") if len(group) > 1]
    if not contests or statistic.endswith("_rate"):
        return text
    clear = sum(map(_has_clear_lead, contests))
    margin = "two Monte Carlo errors, taken as independent"
    if not several:
        lead = "exceeds" if clear else "is within"
        return f"{text} The gap between the two nearest zero {lead} {margin}."
    wins = pd.Series([group["estimator"].iloc[0] for group in contests]).value_counts()
    winners = ", ".join(f"{name} in {count}" for name, count in wins.items())
    return (
        f"{text} Of the {len(contests)} cases, nearest zero is {winners}. In {clear} of them the "
        f"lead over the second exceeds {margin}."
    )


def _has_clear_lead(ranked: pd.DataFrame) -> bool:
    """Whether the first row is nearer zero than the second by two Monte Carlo errors."""
    first, second = ranked["size"].iloc[:2]
    return bool(second - first > 2 * np.hypot(*ranked["mc_se"].iloc[:2]))


def _draw(shown: pd.DataFrame, statistics: Mapping[str, str]) -> Any:
    """A figure with a panel per statistic, a band per design and a marker per estimator."""
    designs, names = list(shown["design"].unique()), list(shown["estimator"].unique())
    height = min(1.5 + len(designs) * (0.2 + 0.05 * len(names)), TALLEST)
    fig, axes = figure(1, len(statistics), height=height, sharey=True, squeeze=False)
    for ax, (statistic, words) in zip(axes[0], statistics.items(), strict=True):
        panel = shown[shown["statistic"] == statistic]
        for j, name in enumerate(names):
            own = panel[panel["estimator"] == name]
            shift = 0.8 * ((j + 0.5) / len(names) - 0.5)
            ax.errorbar(
                own["value"],
                [designs.index(design) + shift for design in own["design"]],
                xerr=2 * own["mc_se"].fillna(0),
                fmt=MARKERS[j % len(MARKERS)],
                color=f"C{j % 8}",
                markersize=3.5,
                elinewidth=0.8,
                label=name,
            )
        for edge in range(len(designs) - 1):
            ax.axhline(edge + 0.5, color="C7", linewidth=0.5)
        low, high = panel["value"].min(), panel["value"].max()
        if 0 < WIDE_RANGE * low < high:
            ax.set(xscale="log", xlim=(low / 2, 2 * high))
        ax.set_title(words)
        ax.grid(False, axis="y")
    axes[0, 0].set_yticks(range(len(designs)), designs)
    axes[0, 0].set_ylim(len(designs) - 0.5, -0.5)
    handles = axes[0, 0].get_legend_handles_labels()
    fig.legend(*handles, loc="outside upper center", ncols=min(len(names), 4))
    return fig
