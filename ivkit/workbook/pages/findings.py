"""What the book's pages of findings show: the totals, the departures and the coverage."""

from collections import Counter, defaultdict
from functools import cached_property
from typing import Any

import pandas as pd

from ...papers import inventory
from ..judging import judge, scorecard, shelf
from ..judging.scorecard import Records


class Findings:
    """What a book's records add up to. Its tables, its pages and its search all read this."""

    def __init__(self, records: Records) -> None:
        self.records, self.papers = records, shelf.papers()
        self.card = scorecard.cells(records, self.papers)
        self.claims = scorecard.claim_rows(records)
        self._cards = {name: self.card[self.card["paper"] == name] for name in self.papers}

    def tables(self) -> dict[str, pd.DataFrame]:
        """The CSV files by name: a row for each printed number, and a row for each claim."""
        claims = [claim | {"covers": "; ".join(claim["covers"])} for claim in self.claims]
        return {
            "scorecard.csv": self.card[scorecard.CELL_COLUMNS],
            "claims.csv": pd.DataFrame(claims, columns=scorecard.CLAIM_COLUMNS),
        }

    @cached_property
    def summary(self) -> dict[str, Any]:
        """What ``replication.html.j2`` needs: each paper's counts, and their total."""
        scores = {name: _score(card, self._claims_on(name)) for name, card in self._cards.items()}
        cells = [cell for record in self.records for cell in record["cells"]]
        return {
            "papers": self.papers,
            "listed": [paper for paper in self.papers if scorecard.numbered(paper)],
            "scores": scores,
            "total": sum(scores.values(), Counter()),
            "few_reps": any(cell["few_reps"] for cell in cells),
        }

    @cached_property
    def coverage(self) -> dict[str, list[dict[str, Any]]]:
        """Each paper's numbered results, with the claims and the cells that check them."""
        return {
            name: _coverage(name, card, self._claims_on(name)) for name, card in self._cards.items()
        }

    def pages(self) -> dict[str, tuple[str, dict[str, Any]]]:
        """Each page's file name, with its template and that template's context."""
        departures = _departures(self.records)
        own: dict[str, dict[str, Any]] = {
            "scorecard": {
                "title": "How well the printed numbers replicate",
                "departed": {departure["paper"] for departure in departures},
                "details": {name: _details(card) for name, card in self._cards.items()},
            },
            "departures": {
                "title": "Where we depart from the papers",
                "departures": departures,
                "false_claims": [c for c in self.claims if c["outcome"] == "false_as_printed"],
            },
            "coverage": {"title": "Every numbered result and its check", "results": self.coverage},
        }
        shared = {"summary": self.summary, "papers": self.papers, "kinds": judge.DEPARTURES}
        return {
            f"{name}.html": (f"findings_{name}.html.j2", shared | page)
            for name, page in own.items()
        }

    def chapter_title(self, name: str) -> str:
        """A paper's authors, or else the folder's name in words."""
        if name in self.papers:
            return self.papers[name].authors
        return name[0].upper() + name[1:].replace("_", " ")

    def _claims_on(self, paper: str) -> list[dict[str, Any]]:
        return [claim for claim in self.claims if claim["paper"] == paper]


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
        checks = [claim for claim in claims if name in claim["covers"]]
        state = "checked" if tallies or checks else "impossible" if row["reason"] else "not_run"
        row |= {"name": name, "anchor": "-".join([paper, *name.lower().split()])}
        rows.append({**row, "cells": tallies, "claims": checks, "state": state})
    return rows
