"""What one notebook found: its cells, claims and departures, shown and handed to the build."""

import json
import math
import numbers
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from ..core.errors import IVError, check_choice, nearest
from ..data import files
from ..montecarlo import Estimate
from ..papers import KEYS, published
from . import RECORD_FILE, evidence, judge
from .display import say, show_table

T = TypeVar("T")
CLAIM_STANDARD_ERRORS = 4.0
CONFIDENCE = ("certain", "high", "moderate", "low")


class Section:
    """The ledger of one notebook. `paper` is its folder, such as ``"velasco_wang"`` or ``"guide"``.

    Recording the same cell, claim or departure again replaces it, so cells can be rerun.
    """

    def __init__(self, paper: str) -> None:
        self.paper = paper
        self._published = published(paper).to_dict("index")
        self._cells: dict[tuple[str, ...], dict[str, Any]] = {}
        self._claims: dict[str, dict[str, Any]] = {}
        self._departures: dict[str, dict[str, str]] = {}
        self._results: list[dict[str, Any]] = []

    def designs(self, table: str | int) -> list[str]:
        """The designs of a printed table, in its order."""
        return list(dict.fromkeys(key[1] for key in self._published if key[0] == str(table)))

    def is_printed(self, table: str | int, design: str, estimator: str, statistic: str) -> bool:
        """Whether the paper has this cell; a reader's own design may not be there."""
        return (str(table), design, estimator, statistic) in self._published

    def cell(
        self,
        table: str | int,
        design: str,
        estimator: str,
        statistic: str,
        ours: Estimate | float,
        *,
        paper_reps: int | None = None,
        stated: Estimate | float | None = None,
        tolerance: float | None = None,
        original_data: bool = False,
        note: str = "",
    ) -> None:
        """Judge `ours` against the printed cell.

        A simulated value is an `Estimate` and needs `paper_reps`. Pass `stated` when `ours` takes
        a convention inferred from the table: it is what the paper's text gives. `original_data`
        says that a ``no_data`` cell was computed from the authors' data, so that it is judged.
        """
        key = (str(table), design, estimator, statistic)
        if key not in self._published:
            hint = nearest(",".join(key), map(",".join, self._published))
            raise IVError(f"{self.paper} prints no cell {','.join(key)!r}.{hint}")
        row = self._published[key]
        value = _value(ours)
        allowed = judge.allowance(row["value"], row["rounding"], ours, paper_reps, tolerance)
        agrees = abs(value - row["value"]) <= allowed
        judged = row["status"] == "compare" or (row["status"] == "no_data" and original_data)
        self._cells[key] = dict(zip(KEYS, key, strict=True)) | {
            "printed": row["printed"],
            "published": row["value"],
            "ours": value,
            "mc_se": ours.se if isinstance(ours, Estimate) else math.nan,
            "ours_stated": math.nan if stated is None else _value(stated),
            "reading": "stated" if stated is None else "inferred",
            "verdict": ("match" if agrees else "differs") if judged else row["status"],
            "note": note,
            "agrees": bool(agrees),
            "allowed": allowed,
            "few_reps": isinstance(ours, Estimate) and 2 * ours.reps < (paper_reps or 0),
        }

    def no_data(self, table: str | int, note: str, *, design: str = "") -> None:
        """Mark a table's unrecorded cells ``no_data``; `design` keeps those that contain it."""
        for key in self._published:
            if key[0] == str(table) and design in key[1] and key not in self._cells:
                self.cell(table, key[1], key[2], key[3], math.nan, note=note)
                self._cells[key]["verdict"] = "no_data"

    def load(self, loader: Callable[..., T], *arguments: Any) -> T | None:
        """Call a loader of `ivkit.data`; if its files are absent, say so and return None."""
        try:
            return loader(*arguments)
        except files.MissingDataError as error:
            say(f"> **Skipped.** {error}")
            return None

    def claim(
        self,
        name: str,
        measured: Any,
        expected: float | str,
        *,
        control: Any,
        control_is: str,
        within: float = 0.0,
        test: Callable[[Any], Any] | None = None,
        should_hold: bool = True,
    ) -> None:
        """Check a lemma, theorem or figure, and put its negative control to the same test.

        A value passes when it is `within` of `expected`, plus four Monte Carlo errors if it is an
        `Estimate`. For anything else pass `test`, and describe it in `expected`. `control_is`
        says what the control changes. A claim that is false as printed has ``should_hold=False``.
        """
        if (test is None) == isinstance(expected, str):
            raise TypeError("Pass a number as expected, or a description together with test=.")

        def allowed(value: Any) -> float:
            return within + (CLAIM_STANDARD_ERRORS * value.se if isinstance(value, Estimate) else 0)

        def near(value: Any) -> bool:
            return abs(_value(value) - float(expected)) <= allowed(value)

        passes = test or near
        self._claims[name] = {
            "claim": name,
            "measured": _text(measured),
            "expected": _text(expected),
            "margin": "" if test else f" ± {allowed(measured):.2g}",
            "should_hold": should_hold,
            "holds": bool(passes(measured)),
            # A control that could not be computed shows nothing.
            "control_fails": not passes(control) and _text(control).split()[0] != "nan",
            "control": f"{control_is}: {_text(control)}",
        }

    def departure(self, title: str, evidence: str, *, confidence: str) -> None:
        """Show, and list on the book's page of departures, a place where we leave the paper.

        `evidence` is Markdown. `confidence` is certain, high, moderate or low.
        """
        check_choice("confidence", confidence, CONFIDENCE)
        evidence = " ".join(evidence.split())
        self._departures[title] = {"title": title, "evidence": evidence, "confidence": confidence}
        say(f"> **Departure: {title}.** {evidence} *Confidence: {confidence}.*")

    def results(self, frame: pd.DataFrame) -> None:
        """Hand a tidy table to `ivkit sweep`, which stacks it across the grid."""
        named = any(name is not None for name in frame.index.names)
        self._results = frame.reset_index(drop=not named).to_dict("records")

    def cells(self, *tables: str | int) -> pd.DataFrame:
        """The cells recorded so far, in the paper's order; by default those of every table."""
        wanted = set(map(str, tables))
        keys = [k for k in self._published if k in self._cells and (not wanted or k[0] in wanted)]
        return pd.DataFrame([self._cells[key] for key in keys])

    def show_table(
        self,
        table: str | int,
        caption: str,
        *,
        columns: str = "statistic",
        fold: bool = False,
        in_rows: str = "",
    ) -> None:
        """Show ours beside the printed values, with statistics or estimators as `columns`.

        `in_rows` names the last parameter of a design, which then labels rows, not blocks.
        """
        evidence.show_cells(self.cells(table), caption, columns, fold, in_rows)

    def show_agreement(self, *tables: str | int) -> None:
        """Plot ours against the printed values, one panel per statistic."""
        evidence.show_agreement(self.cells(*tables))

    def close(self, *, floor: float = 1.0) -> None:
        """Show the claims and the tally. A match rate below `floor` fails the build."""
        cells, claims = list(self._cells.values()), list(self._claims.values())
        failures = judge.failures(cells, claims, floor)
        if claims:
            table = evidence.claims_table(claims).to_html(border=0, classes="words")
            show_table(table, "The claims checked, each with its negative control.")
        if cells:
            say(evidence.tally(cells, floor))
        for failure in failures:
            say(f"> **Check failed:** {failure}.")
        if path := os.environ.get(RECORD_FILE):
            record = {
                "paper": self.paper,
                "cells": cells,
                "claims": claims,
                "departures": list(self._departures.values()),
                "results": self._results,
                "failures": failures,
                "data": files.requested,
            }
            Path(path).write_text(json.dumps(record, default=_plain), encoding="utf-8")


def _value(value: Estimate | float) -> float:
    return float(value.value if isinstance(value, Estimate) else value)


def _text(value: Any) -> str:
    if isinstance(value, Estimate):
        return f"{value.value:.4g} ({value.se:.2g})"
    if isinstance(value, numbers.Real):
        return f"{float(value):.5g}" if abs(float(value)) >= 1e-3 else f"{float(value):.2g}"
    if isinstance(value, str) or not getattr(value, "ndim", 1):
        return str(value)
    return ", ".join(map(_text, value)) if hasattr(value, "__iter__") else str(value)


def _plain(value: Any) -> Any:
    return value.item() if hasattr(value, "item") else str(value)
