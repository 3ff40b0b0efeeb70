"""What the book's pages of findings show: the totals, the departures and the coverage."""

from collections import Counter, defaultdict
from typing import Any

import pandas as pd

from ...papers import inventory
from ..judging import judge, scorecard, shelf
from ..judging.scorecard import Records


def summary(records: Records) -> dict[str, Any]:
    """What ``replication.html.j2`` needs: each paper's counts, and their total."""
    return _summary(records, scorecard.cells(records))


def _summary(records: Records, card: pd.DataFrame) -> dict[str, Any]:
    claims = scorecard.claim_rows(records)
    papers = shelf.papers()
    scores = {
        paper: _score(card[card["paper"] == paper], [c for c in claims if c["paper"] == paper])
        for paper in papers
    }
    return {
        "papers": papers,
        "listed": [paper for paper in papers if scorecard.numbered(paper)],
        "scores": scores,
        "total": sum(scores.values(), Counter()),
        "few_reps": any(cell["few_reps"] for record in records for cell in record["cells"]),
    }


def pages(records: Records) -> dict[str, tuple[str, dict[str, Any]]]:
    """Each page's file name, with its template and that template's context."""
    card = scorecard.cells(records, "rounding", "printed", "report")
    claims, totals = scorecard.claim_rows(records), _summary(records, card)
    papers, departures = totals["papers"], _departures(records)
    own: dict[str, dict[str, Any]] = {
        "scorecard": {
            "title": "How well the printed numbers replicate",
            "departed": {departure["paper"] for departure in departures},
            "details": {paper: _details(card[card["paper"] == paper]) for paper in papers},
        },
        "departures": {
            "title": "Where we depart from the papers",
            "departures": departures,
            "false_claims": [claim for claim in claims if claim["outcome"] == "false_as_printed"],
        },
        "coverage": {
            "title": "Every numbered result and its check",
            "results": coverage(records, card),
        },
    }
    shared = {"summary": totals, "papers": papers, "kinds": judge.DEPARTURES}
    return {
        f"{name}.html": (f"findings_{name}.html.j2", shared | page) for name, page in own.items()
    }


def coverage(records: Records, card: pd.DataFrame) -> dict[str, list[dict[str, Any]]]:
    """Each paper's numbered results, with the claims and the cells of `card` that check them."""
    claims = scorecard.claim_rows(records)
    return {name: _coverage(name, card[card["paper"] == name], claims) for name in shelf.papers()}


def _score(card: pd.DataFrame, claims: list[dict[str, Any]]) -> Counter[str]:
    score = Counter(card["verdict"])
    stated = card[card["verdict_stated"] == "match"]
    score["judged"] = score["match"] + score["differs"]
    score["stated"], score["strict"] = len(stated), int((stated["choice"] == "").sum())
    matches = card[card["verdict"] == "match"]
    score["needs_convention"] = int((matches["verdict_stated"] == "differs").sum())
    score["no_value"] = int((matches["verdict_stated"] == "no_value").sum())
    score["only_stated"] = int((stated["verdict"] == "differs").sum())
    score["set_aside"] = sum(score[verdict] for verdict in scorecard.SET_ASIDE)
    score["would_differ"] = int((card["would_be"] == "differs").sum())
    for claim in claims:
        score["failed" if claim["outcome"] == "failed" else claim["kind"]] += 1
        score["false"] += claim["outcome"] == "false_as_printed"
    return score


def _details(card: pd.DataFrame) -> dict[str, Any]:
    stated = card[card["verdict_stated"] == "match"]
    noise = card[(card["verdict"] == "noise") & (card["would_be"] != "")]
    return {
        "ease": {name: None if pd.isna(x) else x for name, x in scorecard.ease(card).items()},
        "choices": Counter(one for text in stated["choice"] for one in text.split("; ") if one),
        "differs": card[card["verdict"] == "differs"].to_dict("records"),
        "noise": noise.to_dict("records"),
    }


def _departures(records: Records) -> list[dict[str, Any]]:
    """The gravest first."""
    rows = [
        {"paper": record["paper"], "kind": "ungraded", "consequence": "", **departure}
        | {"report": record["key"], "report_title": record["title"]}
        for record in records
        for departure in record["departures"]
    ]
    order = [*judge.DEPARTURES, "ungraded"]
    return sorted(rows, key=lambda row: order.index(row["kind"]))


def _coverage(paper: str, card: pd.DataFrame, claims: list[dict[str, Any]]) -> list[dict[str, Any]]:
    judged = card[card["verdict"].isin(judge.JUDGED)]
    by_table = defaultdict(list)
    for (report, table), found in judged.groupby(["report", "table"]):
        tally = {"report": report, "table": table, "score": _score(found, [])}
        by_table[scorecard.table_name(str(table))].append(tally)
    rows = []
    for name, row in inventory(paper).to_dict("index").items():
        tallies = by_table[name]
        checks = [claim for claim in claims if claim["paper"] == paper and name in claim["covers"]]
        state = "checked" if tallies or checks else "impossible" if row["reason"] else "not_run"
        row |= {"name": name, "anchor": "-".join([paper, *name.lower().split()])}
        rows.append({**row, "cells": tallies, "claims": checks, "state": state})
    return rows
