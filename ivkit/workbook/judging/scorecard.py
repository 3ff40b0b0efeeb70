"""What a build's records add up to, as tables: cells, claims, and the results that they cover."""

import functools
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import pandas as pd

from ...papers import KEYS, PAPERS, inventory, published
from . import judge, shelf

T = TypeVar("T")
Records = Sequence[Mapping[str, Any]]
CELL_COLUMNS = [
    *judge.SCORECARD_COLUMNS,
    *["verdict_stated", "mc_se_stated", "choice", "would_be", "tolerance"],
]
CLAIM_COLUMNS = [*judge.CLAIM_COLUMNS, "kind", "margin", "outcome", "control", "covers", "report"]
SET_ASIDE = ("noise", "constant", "unreadable")


def cells(records: Records, papers: Iterable[str]) -> pd.DataFrame:
    """One row per printed number of the `papers`, whether or not a notebook covered it.

    The columns are `CELL_COLUMNS`, then ``rounding``, ``printed`` and ``report``.
    """
    found = {
        (cell.get("paper", record["paper"]), *(cell[key] for key in KEYS)): _cell(cell)
        | {"report": record["key"]}
        for record in records
        for cell in record["cells"]
    }
    rows = []
    for paper in papers:
        for key, blank in _blank_rows(paper).items():
            cell = found.pop(key, {})
            note = "; ".join(filter(None, [blank["note"], cell.get("note")]))
            rows.append(blank | cell | {"note": note})
    # Cells of a paper that another workbook holds, or that have left its published.csv.
    rows += [{"paper": key[0], **cell} for key, cell in found.items()]
    return pd.DataFrame(rows, columns=[*CELL_COLUMNS, "rounding", "printed", "report"])


def recorded_cells(record: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The cells of one report, with all of today's fields."""
    return [_cell(cell) for cell in record["cells"]]


def claim_rows(records: Records) -> list[dict[str, Any]]:
    """The claims, each with its `outcome` (holds, false_as_printed or failed) and its report."""
    return [_claim(claim, record) for record in records for claim in record["claims"]]


def covered(record: Mapping[str, Any]) -> list[str]:
    """The numbered results that one report checks, in the paper's order."""
    names = {table_name(cell["table"]) for cell in record["cells"] if not math.isnan(cell["ours"])}
    names |= {name for claim in claim_rows([record]) for name in claim["covers"]}
    return [name for name in numbered(record["paper"]) if name in names]


def table_name(table: str) -> str:
    """How the inventory names the table of a cell."""
    return f"Table {table}"


def ease(card: pd.DataFrame) -> dict[str, float]:
    """How easy a match is among one paper's cells.

    `width` is the median tolerance over the printed value. `confusable` is how often our value for
    another estimator, in the same table, design and statistic, would match as well. `spread` is the
    standard deviation of the simulated matches' z, and `spread_all` adds those that differ.
    """
    judged = card[card["verdict"].isin(judge.JUDGED)]
    place = ["table", "design", "statistic"]
    pairs = judged.merge(judged[[*KEYS, "ours"]], on=place, suffixes=("", "_other"))
    pairs = pairs[pairs["estimator"] != pairs["estimator_other"]]
    error = (judged["tolerance"] - judged["rounding"]) / judge.STANDARD_ERRORS
    error = (error**2 + judged["rounding"] ** 2 / 3) ** 0.5  # a rounding error is uniform
    z = ((judged["ours"] - judged["published"]) / error)[judged["mc_se"] > 0]
    return {
        "width": (judged["tolerance"] / judged["published"].abs()).median(),
        "confusable": (pairs["ours_other"] - pairs["published"])
        .abs()
        .le(pairs["tolerance"])
        .mean(),
        "spread": z[judged["verdict"] == "match"].std(),
        "spread_all": z.std(),
    }


def _cell(cell: Mapping[str, Any]) -> dict[str, Any]:
    """A recorded cell, with the fields that ivkit 0.1.0 did not store worked out from the rest."""
    verdict = cell["verdict"]
    if verdict in judge.JUDGED and cell["reading"] == "inferred":
        printed = {"value": cell["published"]}
        verdict = judge.verdict_stated(printed, cell["ours_stated"], cell["allowed"], None)
    comparable = cell["verdict"] in SET_ASIDE and not math.isnan(cell["published"])
    would_be = judge.verdict(cell["agrees"]) if comparable else ""
    added = {"would_be": would_be, "tolerance": cell["allowed"]}
    return {"verdict_stated": verdict, "choice": "", **cell, **added}


def _claim(stored: Mapping[str, Any], record: Mapping[str, Any]) -> dict[str, Any]:
    """The same for a claim, whose margin ivkit 0.1.0 stored as text."""
    paper = stored.get("paper", record["paper"])
    claim = {
        "allowed": float(stored.get("margin", "").strip(" ±") or "nan"),
        "undefined": "nan" in re.split(r"\W+", stored["measured"]),
        "covers": [],
        **stored,
    }
    if "kind" not in claim:
        claim["kind"] = judge.default_kind(claim["should_hold"], shelf.is_paper(paper))
    head = "" if claim["kind"] == "addition" else claim["claim"].partition(":")[0]
    named = [
        name
        for name in numbered(paper)
        if name in head and re.search(rf"{re.escape(name)}(?!(?<=\w)\.?\w)", head)
    ]
    outcome = "holds" if claim["holds"] else "false_as_printed"
    return claim | {
        "paper": paper,
        "margin": claim["allowed"],
        "outcome": "failed" if judge.claim_failures(claim) else outcome,
        "covers": list(dict.fromkeys([*named, *claim["covers"]])),
        "report": record["key"],
    }


def _kept_for_ours(function: Callable[[str], T]) -> Callable[[str], T]:
    """Remember the answers for our papers. A reader's files may change at any time."""
    cached = functools.cache(function)
    return lambda paper: cached(paper) if paper in PAPERS else function(paper)


@_kept_for_ours
def numbered(paper: str) -> list[str]:
    """The names of a paper's numbered results, in its order."""
    return list(inventory(paper).index)


@_kept_for_ours
def _blank_rows(paper: str) -> dict[tuple[str, ...], dict[str, Any]]:
    rows = {}
    for key, row in published(paper).to_dict("index").items():
        verdict = "not_run" if row["status"] == "compare" else row["status"]
        rows[paper, *key] = dict(zip(KEYS, key, strict=True)) | {
            "paper": paper,
            "published": row["value"],
            "reading": "stated",
            "verdict": verdict,
            "verdict_stated": verdict,
            "choice": "",
            "would_be": "",
            **{name: row[name] for name in ("printed", "rounding", "note")},
        }
    return rows
