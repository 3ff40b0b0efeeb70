"""Write what a folder's records add up to: the scorecard, the manifest and the pages at the top."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from ...papers import PAPERS
from ..judging import judge
from ..judging.scorecard import covered, recorded_cells
from ..running.catalog import Notebook
from ..running.records import FORMAT_VERSION, Folder, Record, missing_data
from . import render
from .findings import Findings

FINDINGS = ("scorecard", "departures", "coverage")
REAL_STUDIES = "guide/real_studies"  # the front page repeats its answer
_NEIGHBOURS = re.compile(r'<nav class="book">.*?</nav>', re.DOTALL)
_COVER = re.compile(r"<!--cover-->(.*?)<!--/cover-->", re.DOTALL)


def book(folder: Folder, notebooks: Sequence[Notebook]) -> Findings:
    """Rewrite the book's shared files from all its records, whichever run made them."""
    records = in_order(folder, notebooks)
    findings = Findings(records)
    for name, table in findings.tables().items():
        write_csv(folder, name, table)
    write_manifest(folder, records)
    link(folder, records)

    built = {record["key"]: record for record in records}
    titles = {n.name: n.title for n in notebooks} | {r["key"]: r["title"] for r in records}
    for name, (template, context) in findings.pages().items():
        if name.removesuffix(".html") not in titles:  # a user's notebook keeps its name
            folder.write(name, render.page(template, **context))
    chapters = by_chapter(entry(key, title, built.get(key)) for key, title in titles.items())
    has_papers = bool(chapters.keys() & PAPERS.keys())
    index = render.page(
        "index.html.j2",
        title="Instrumental variables, replicated" if has_papers else "Your workbook",
        has_papers=has_papers,
        cover=_cover(folder, records[:1]),
        answer=_cover(folder, [record for record in records if record["key"] == REAL_STUDIES]),
        papers=findings.papers,
        summary=findings.summary,
        chapters=chapters,
        chapter_title=findings.chapter_title,
        records=records,
    )
    folder.write("index.html", index)
    return findings


def in_order(folder: Folder, notebooks: Sequence[Notebook]) -> list[Record]:
    """A folder's records in reading order. Those made from another workbook come last."""
    found = folder.records()
    return [found.pop(n.name) for n in notebooks if n.name in found] + list(found.values())


def by_chapter(items: Iterable[Mapping[str, Any]]) -> dict[str, list[Mapping[str, Any]]]:
    """Records or entries, grouped by the first folder in their keys."""
    chapters: dict[str, list[Mapping[str, Any]]] = {}
    for item in items:
        first, inside, _ = item["key"].partition("/")
        chapters.setdefault(first if inside else "notebooks", []).append(item)
    return chapters


def write_csv(folder: Folder, name: str, frame: pd.DataFrame) -> None:
    """Ten digits hide the last bits, which depend on BLAS."""
    text = frame.to_csv(index=False, float_format="%.10g", lineterminator="\n")
    folder.write(name, text)


def write_manifest(folder: Folder, records: Sequence[Record]) -> None:
    """How each report was made."""
    kept = ("notebook", "profile", "parameters", "versions", "data", "seconds", "failures", "error")
    runs = {
        record["key"]: {
            "status": status(record),
            "report": None if record["error"] else f"{record['key']}.html",
            "seed": record["parameters"].get("seed"),
            **{name: record[name] for name in kept},
            **({"outdated": True} if record.get("outdated") else {}),
        }
        for record in records
    }
    manifest = {"format_version": FORMAT_VERSION, "kind": folder.kind, "notebooks": runs}
    folder.write("manifest.json", json.dumps(manifest, indent=1) + "\n")


def link(folder: Folder, records: Sequence[Record]) -> None:
    """Point each report's navigation at the index and at the neighbours that exist."""
    built = [record for record in records if not record["error"]]
    for before, record, after in zip([None, *built], built, [*built[1:], None], strict=False):
        key = record["key"]
        bar = render.page("neighbours.html.j2", key=key, before=before, after=after)
        old = folder.report(key).read_bytes().decode()
        if bar not in old:
            folder.write(f"{key}.html", bar.join(_NEIGHBOURS.split(old)))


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
    return {
        "key": key,
        "title": title,
        "status": status(record),
        "covers": covered(record),
        "cells": judge.match_count(record["cells"]),
        "strict": judge.strict_count(recorded_cells(record))[1],
        "seconds": record["seconds"],
        "missing": missing_data(record),
        "outdated": record.get("outdated", False),
        "changed": not record["own_parameters"] and not record["point"],
    }


def _cover(folder: Folder, records: Sequence[Record]) -> dict[str, str] | None:
    """What the first of these reports shows in a cell tagged ``cover``, for the front page."""
    if records and not records[0]["error"]:
        key = records[0]["key"]
        if found := _COVER.search(folder.report(key).read_bytes().decode()):
            return {"key": key, "picture": found[1]}
    return None
