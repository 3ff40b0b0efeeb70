"""Tables, figures and sentences that put our numbers beside the printed ones."""

import html
import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..display import figure, say, show, show_table
from . import anchors, judge

MARKS = {"match": "✓", "differs": "✗", "constant": "=", "noise": "~", "unreadable": "?"}
MEANINGS = {
    "match": "matches",
    "differs": "differs",
    "constant": "true by construction",
    "noise": "hangs on a few draws or on the seed, and is set aside; its would-be verdict follows",
    "unreadable": "unreadable in the scan",
}


def show_cells(cells: pd.DataFrame, caption: str, columns: str, fold: bool, in_rows: str) -> None:
    """One block of rows per design; each entry is printed value, ours, error and verdict."""
    if cells.empty:
        return
    rows = "estimator" if columns == "statistic" else "statistic"
    heads = list(cells[columns].unique())
    top = "".join(f'<th colspan="2">{_label(head)}</th>' for head in heads)
    lines = [f'<table class="cells"><thead><tr><th></th>{top}</tr>']
    lines.append(f"<tr><th></th>{'<th>printed</th><th>ours</th>' * len(heads)}</tr></thead>")
    blocks: dict[str, dict[str, dict[str, str]]] = {}
    for cell in cells.to_dict("records"):
        design, moved, value = cell["design"].partition(f";{in_rows}=")
        row = f"{cell[rows]}, {in_rows} = {value}" if moved else cell[rows]
        blocks.setdefault(design, {}).setdefault(row, {})[cell[columns]] = _entry(cell)
    for design, block in blocks.items():
        title = html.escape(design.replace(";", ", ").replace("=", " = "))
        lines.append(
            f'<tbody><tr class="design"><th colspan="{2 * len(heads) + 1}">{title}</th></tr>'
        )
        for name, entries in block.items():
            body = "".join(entries.get(head, "<td></td><td></td>") for head in heads)
            lines.append(f"<tr><th>{_label(name)}</th>{body}</tr>")
        lines.append("</tbody>")
    key = [f"{MARKS[v]} {MEANINGS[v]}" for v in MARKS if (cells["verdict"] == v).any()]
    if cells["mc_se"].notna().any():
        key.insert(0, "Monte Carlo errors in parentheses")
    if cells["ours_stated"].notna().any():
        key.append("† an inferred convention, with what the text gives in brackets")
    if choices := [choice for choice in cells["choice"].unique() if choice]:
        key.append(f"where the text is silent we chose: {'; '.join(choices)}")
    legend = f" {'; '.join(key)}." if key else ""
    anchor = anchors.table(cells["table"].iloc[0])
    show_table("".join([*lines, "</table>"]), caption + legend, fold=fold, anchor=anchor)


def show_agreement(cells: pd.DataFrame) -> None:
    """Ours against printed, for the cells that are judged."""
    if cells.empty:
        say("This run has none of the printed designs, so there is nothing to compare here.")
        return
    judged = cells["verdict"].isin(judge.JUDGED)
    if not judged.any():
        return
    groups = list(cells[judged].groupby("statistic", sort=False))
    across = min(len(groups), 3)
    fig, axes = figure(math.ceil(len(groups) / across), across, height=2.6, squeeze=False)
    for ax in axes.flat[len(groups) :]:
        ax.set_visible(False)
    for ax, (statistic, group) in zip(axes.flat, groups, strict=False):
        ends = [group["published"].min(), group["published"].max()]
        ax.plot(ends, ends, color="C7", linewidth=0.8)
        for verdict, marker, colour in (("match", ".", "C0"), ("differs", "x", "C1")):
            some = group[group["verdict"] == verdict]
            ax.plot(some["published"], some["ours"], marker, color=colour, alpha=0.7)
        if min(ends[0], group["ours"].min()) > 0 and ends[1] > 30 * ends[0]:
            ax.set(xscale="log", yscale="log")
        elif ends[1] > 30 * max(np.median(np.abs(group["published"])), 0.1):
            ax.set(xscale="symlog", yscale="symlog")
        else:
            ax.locator_params(nbins=4)
        ax.set(title=_label(str(statistic)), xlabel="printed")
    axes[0, 0].set_ylabel("ours")
    show(fig, "Ours against the printed values. Dots match, crosses differ; the line is equality.")


def outcome(claim: Mapping[str, Any]) -> str:
    """A claim's verdict, in words."""
    if claim["undefined"]:
        return "✗ could not be judged"
    if claim["holds"] != claim["should_hold"]:
        return "✗ holds, unexpectedly" if claim["holds"] else "✗ does not hold"
    gloss = {"corrected": "once corrected", "addition": "our addition", **judge.GRADES}
    text = "✓ holds" if claim["holds"] else "✓ false as printed"
    return f"{text} ({gloss[claim['kind']]})" if claim["kind"] in gloss else text


def claims_table(claims: Sequence[Mapping[str, Any]]) -> pd.DataFrame:
    """The claims in words."""
    rows = {
        claim["claim"]: {
            "measured": claim["measured"],
            "expected": claim["expected"]
            + ("" if math.isnan(claim["allowed"]) else f" ± {claim['allowed']:.2g}"),
            "verdict": outcome(claim),
            "control": claim["control"]
            + (" (fails ✓)" if claim["control_fails"] else " (passes ✗)"),
        }
        for claim in claims
    }
    return pd.DataFrame.from_dict(rows, orient="index")


def tally(cells: Sequence[Mapping[str, Any]], floor: float) -> str:
    """The notebook's score, in Markdown."""
    matched, judged = judge.match_count(cells)
    stated, strict = judge.strict_count(cells)
    text = "**Scorecard.** "
    if judged:
        text += f"Of {judged} compared cells, {strict} match strictly and {matched} generously; "
        text += f"the floor for generous matches is {floor:.0%}. "
    if any(cell["reading"] == "inferred" for cell in cells):
        text += f"Under the paper's own words, without our conventions, {stated} match. "
    if strict < stated:
        text += f"Of these, {stated - strict} rest on a choice made where the text is silent. "
    others = Counter(c["verdict"] for c in cells if c["verdict"] not in judge.JUDGED)
    if others:
        text += f"Not compared: {', '.join(f'{n} `{verdict}`' for verdict, n in others.items())}. "
    if noise := [cell["agrees"] for cell in cells if cell["verdict"] == "noise"]:
        text += f"Were the `noise` cells judged, {noise.count(False)} of them would differ. "
    if any(cell["few_reps"] for cell in cells):
        text += (
            "This run has far fewer replications than the paper, so its errors are wide and a "
            "match tests little; `--profile paper` runs the full count."
        )
    return text


def _label(name: str) -> str:
    name = re.sub(
        r"\b(iqr|r?mad|mse|se)\b|^(kw|ks|se|mse|ci(?=\d))(?=_|\d)", lambda m: m[0].upper(), name
    )
    name = name.replace("_plus", "+").replace("_minus", "−")
    return html.escape(re.sub(r"_0?(\d+)_(\d+)$", r" \1–\2%", name).replace("_", " "))


def _entry(cell: Mapping[Any, Any]) -> str:
    printed = cell["printed"]
    digits = len(printed.partition(".")[2]) if "." in printed and "e" not in printed else 4

    def number(value: float) -> str:
        return (
            "–"
            if math.isnan(value)
            else f"{value:.{digits}f}"
            if "." in printed
            else f"{value:.4g}"
        )

    digits = max(digits, 5 if "e" in printed else 3 if cell["mc_se"] < 0.1 else 1)
    ours = number(cell["ours"])
    if not math.isnan(cell["mc_se"]):
        ours += f" <small>({number(cell['mc_se'])})</small>"
    if cell["reading"] == "inferred":
        mark = MARKS[cell["verdict_stated"]] if cell["verdict_stated"] in judge.JUDGED else ""
        ours += f"† <small>[{number(cell['ours_stated'])}{mark}]</small>"
    mark = MARKS.get(cell["verdict"], "")
    if cell["verdict"] == "noise":
        mark += f"<small>{MARKS[judge.verdict(cell['agrees'])]}</small>"
    style = ' class="differs"' if cell["verdict"] == "differs" else ""
    return f"<td>{html.escape(printed)}</td><td{style}>{ours} {mark}</td>"
