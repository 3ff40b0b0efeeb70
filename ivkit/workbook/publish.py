"""Write what a folder's records add up to: the scorecard, the manifest and the index pages."""

import functools
import html
import json
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from ..core.storage import write_atomically
from ..papers import KEYS, PAPERS, published
from . import judge, render
from .catalog import Notebook, natural_order
from .records import FORMAT_VERSION, Folder, Record, missing_data

_NUMBERED = re.compile(
    r"(?:Table|Figure|Theorem|Lemma|Corollary|Proposition|Remark|Footnote) (?:A\.)?\d+(?:\.\d+)?"
    r"|(?:Lemmas|Corollaries) [\d.]+(?:(?:, | and )[\d.]+)+|(?:^|(?<=Equation ))\([A\d.]+\)"
)


def book(folder: Folder, notebooks: Sequence[Notebook]) -> None:
    """Rewrite the book's shared files from all its records, whichever run made them."""
    found = folder.records()
    records = [found.pop(n.name) for n in notebooks if n.name in found] + list(found.values())
    cells, claims = scorecard(records), claims_table(records)
    write_csv(folder, "scorecard.csv", cells)
    write_csv(folder, "claims.csv", claims)
    write_manifest(folder, records)
    link(folder, records)

    built = {record["key"]: record for record in records}
    chapters: dict[str, list[dict[str, Any]]] = {}
    titles = {n.name: n.title for n in notebooks} | {r["key"]: r["title"] for r in records}
    for key, title in titles.items():
        chapter = key.split("/")[0] if "/" in key else "other"
        chapters.setdefault(chapter, []).append(entry(key, title, built.get(key)))
    scores = {paper: _score(cells, claims, paper) for paper in PAPERS}
    index = render.page(
        "index.html.j2",
        title="Instrumental variables, replicated",
        papers=PAPERS,
        scores=scores,
        total=sum(scores.values(), Counter()),
        chapters=chapters,
        records=records,
        few_reps=any(cell["few_reps"] for record in records for cell in record["cells"]),
    )
    departures = render.page(
        "departures.html.j2",
        title="Where we depart from the papers",
        papers=PAPERS,
        records=records,
    )
    write_atomically(folder.path / "departures.html", departures)
    write_atomically(folder.path / "index.html", index)


def scorecard(records: Sequence[Record]) -> pd.DataFrame:
    """One row per printed number of every paper, whether or not a notebook covered it."""
    found = {
        (record["paper"], *(cell[key] for key in KEYS)): cell
        for record in records
        for cell in record["cells"]
    }
    rows = []
    for key, blank in _blank_rows().items():
        cell = found.get(key, {})
        note = "; ".join(filter(None, [blank["note"], cell.get("note")]))
        rows.append(blank | cell | {"note": note})
    return pd.DataFrame(rows, columns=judge.SCORECARD_COLUMNS)


def claims_table(records: Sequence[Record]) -> pd.DataFrame:
    """One row per claim checked."""
    rows = [claim | {"paper": record["paper"]} for record in records for claim in record["claims"]]
    return pd.DataFrame(rows, columns=judge.CLAIM_COLUMNS)


def write_csv(folder: Folder, name: str, frame: pd.DataFrame) -> None:
    """Ten digits hide the last bits, which depend on BLAS."""
    text = frame.to_csv(index=False, float_format="%.10g", lineterminator="\n")
    write_atomically(folder.path / name, text)


def write_manifest(folder: Folder, records: Sequence[Record]) -> None:
    """How each report was made."""
    kept = ("notebook", "profile", "parameters", "versions", "data", "seconds", "failures", "error")
    runs = {
        record["key"]: {
            "status": status(record),
            "report": None if record["error"] else f"{record['key']}.html",
            "seed": record["parameters"].get("seed"),
            **{name: record[name] for name in kept},
        }
        for record in records
    }
    manifest = {"format_version": FORMAT_VERSION, "kind": folder.kind, "notebooks": runs}
    write_atomically(folder.path / "manifest.json", json.dumps(manifest, indent=1) + "\n")


def link(folder: Folder, records: Sequence[Record]) -> None:
    """Point each report's navigation at the index and at the neighbours that exist."""
    keys = [record["key"] for record in records if not record["error"]]
    for position, key in enumerate(keys):
        targets = {"ivkit": "index"}
        targets |= {"← previous": keys[position - 1]} if position else {}
        targets |= {"next →": keys[position + 1]} if position + 1 < len(keys) else {}
        up = "../" * key.count("/")
        links = [f'<a href="{up}{html.escape(to)}.html">{text}</a>' for text, to in targets.items()]
        old = folder.report(key).read_bytes().decode()
        bar = f'<nav class="book">{"".join(links)}</nav>'
        if bar not in old:
            write_atomically(folder.report(key), render.NAVIGATION.sub(bar, old))


def status(record: Record) -> str:
    """``failed`` (it did not run to the end), ``checks_failed`` or ``ok``."""
    return "failed" if record["error"] else "checks_failed" if record["failures"] else "ok"


def describe(point: Mapping[str, Any]) -> str:
    """``n = 250, q = 3``."""
    return ", ".join(f"{name} = {value}" for name, value in point.items())


def entry(key: str, title: str, record: Record | None) -> dict[str, Any]:
    """One line of an index page."""
    if record is None:
        return {"key": key, "title": title, "status": "not_built"}
    named = [f"Table {cell['table']}" for cell in record["cells"]]
    named += [claim["claim"] for claim in record["claims"]]
    covers = {found for text in named for found in _NUMBERED.findall(text)}
    return {
        "key": key,
        "title": title,
        "status": status(record),
        "covers": sorted(covers, key=natural_order),
        "cells": judge.match_count(record["cells"]),
        "seconds": record["seconds"],
        "missing": missing_data(record),
        "changed": not record["own_parameters"] and not record["point"],
    }


@functools.cache
def _blank_rows() -> dict[tuple[str, ...], dict[str, Any]]:
    return {
        (paper, *key): dict(zip(KEYS, key, strict=True))
        | {
            "paper": paper,
            "published": row["value"],
            "reading": "stated",
            "verdict": "not_run" if row["status"] == "compare" else row["status"],
            "note": row["note"],
        }
        for paper in PAPERS
        for key, row in published(paper).to_dict("index").items()
    }


def _score(cells: pd.DataFrame, claims: pd.DataFrame, paper: str) -> Counter[str]:
    cells, claims = cells[cells["paper"] == paper], claims[claims["paper"] == paper]
    score = Counter(cells["verdict"].mask(cells["verdict"] == "match", cells["reading"]))
    score["other"] = score["constant"] + score["noise"] + score["unreadable"]
    expected = (claims["holds"] == claims["should_hold"]) & claims["control_fails"].astype(bool)
    score["hold"] = int((expected & claims["holds"].astype(bool)).sum())
    score["false"] = int(expected.sum()) - score["hold"]
    score["unexpected"] = len(claims) - int(expected.sum())
    return score
