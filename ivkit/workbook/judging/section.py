"""What one notebook found: its cells, claims and departures, shown and handed to the build."""

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ...core.errors import IVError, check_choice, check_number, nearest
from ...data import files
from ...montecarlo import Estimate
from ...papers import KEYS, PAPERS, inventory, published
from ..display import say, show_table
from . import anchors, evidence, judge, ledger, shelf

T = TypeVar("T")
CLAIM_STANDARD_ERRORS = 4.0
CONFIDENCE = ("certain", "high", "moderate", "low")


class Section:
    """The ledger of one notebook. `paper` is its folder, such as ``"velasco_wang"`` or ``"guide"``.

    Recording the same cell, claim or departure again replaces it, so cells can be rerun.
    A failed check shows at once, and fails ``ivkit build``, papermill and nbval. In JupyterLab it
    stops nothing.
    """

    def __init__(self, paper: str) -> None:
        self.paper = paper
        self._published = published(paper).to_dict("index")
        self._numbered = list(inventory(paper).index)
        self._ledger = ledger.open_ledger(paper)
        self._cells, self._claims = self._ledger.cells, self._ledger.claims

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
        choice: str = "",
        tolerance: float | None = None,
        original_data: bool = False,
        note: str = "",
    ) -> None:
        """Judge `ours` against the printed cell.

        A simulated value is an `Estimate` and needs `paper_reps`. Pass `stated` when `ours` takes
        a convention that contradicts the text: it is what the text gives, and is judged too, with
        its own error. `choice` names what we chose, because it fits, where the text is silent.
        `original_data` says that a ``no_data`` cell was computed from the authors' data, so that
        it is judged.
        """
        key = (str(table), design, estimator, statistic)
        if not self._published and self.paper not in PAPERS:
            raise IVError(
                f"The paper {self.paper!r} has no printed numbers. Name the notebook's folder in "
                "Section(...), and put a published.csv there."
            )
        if key not in self._published:
            hint = nearest(",".join(key), map(",".join, self._published))
            raise IVError(f"{self.paper} prints no cell {','.join(key)!r}.{hint}")
        row = self._published[key]
        value = _value(ours)
        allowed = judge.allowance(row["value"], row["rounding"], ours, paper_reps, tolerance)
        agrees = abs(value - row["value"]) <= allowed
        judged = row["status"] == "compare" or (row["status"] == "no_data" and original_data)
        verdict = verdict_stated = judge.verdict(agrees) if judged else row["status"]
        if judged and stated is not None:
            verdict_stated = judge.verdict_stated(row, stated, allowed, paper_reps)
        self._cells[key] = dict(zip(KEYS, key, strict=True)) | {
            "printed": row["printed"],
            "published": row["value"],
            "ours": value,
            "mc_se": _error(ours),
            "ours_stated": math.nan if stated is None else _value(stated),
            "mc_se_stated": _error(stated),
            "reading": "stated" if stated is None else "inferred",
            "choice": choice,
            "verdict": verdict,
            "verdict_stated": verdict_stated,
            "note": note,
            "agrees": bool(agrees),
            "allowed": allowed,
            "few_reps": isinstance(ours, Estimate) and 2 * ours.reps < (paper_reps or 0),
        }
        self._ledger.places[anchors.table(table)] = None
        if self._ledger.floor is not None and not agrees:
            failures = judge.failures(list(self._cells.values()), [], self._ledger.floor)
            ledger.announce(failures, closed=True)

    def no_data(self, table: str | int, note: str, *, design: str = "") -> None:
        """Mark a table's unrecorded cells ``no_data``; `design` keeps those that contain it."""
        for key in self._published:
            if key[0] == str(table) and design in key[1] and key not in self._cells:
                self.cell(table, key[1], key[2], key[3], math.nan, note=note)
                self._cells[key] |= {"verdict": "no_data", "verdict_stated": "no_data"}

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
        kind: str | None = None,
        covers: str | Sequence[str] = (),
    ) -> None:
        """Check a lemma, theorem or figure, and put its negative control to the same test.

        A value passes when it is `within` of `expected`, plus four Monte Carlo errors if it is an
        `Estimate`. For anything else pass `test`, and describe it in `expected`. `control_is`
        says what the control changes. A NaN anywhere in either value fails the claim.

        A claim that should hold has the `kind` ``"result"`` (the paper's), ``"corrected"`` or
        ``"addition"`` (ours). One that is false as printed has ``should_hold=False`` and is graded
        ``"error"``, ``"mismatch"``, ``"slip"``, ``"typo"`` or ``"scan"``. It checks the numbered
        results that `name` gives before its first colon, and those in `covers`.
        """
        if kind is None:
            kind = judge.default_kind(should_hold, shelf.is_paper(self.paper))
        else:
            check_choice("kind", kind, judge.HOLDING if should_hold else list(judge.GRADES))
        covers = [covers] if isinstance(covers, str) else list(covers)
        for result in covers:
            if self._numbered and result not in self._numbered:
                hint = nearest(result, self._numbered)
                raise IVError(f"The inventory.csv of {self.paper} has no {result!r}.{hint}")
        if (test is None) == isinstance(expected, str):
            raise TypeError("Pass a number as expected, or a description together with test=.")

        def allowed(value: Any) -> float:
            return within + (CLAIM_STANDARD_ERRORS * value.se if isinstance(value, Estimate) else 0)

        def near(value: Any) -> bool:
            return abs(_value(value) - float(expected)) <= allowed(value)

        def passes(value: Any) -> bool | None:
            """None when there is nothing to judge, which is no evidence either way."""
            if _undefined([value, within, expected]):
                return None
            outcome = (test or near)(value)
            return None if _undefined(outcome) else bool(outcome)

        holds = passes(measured)
        claim = {
            "claim": name,
            "kind": kind,
            "covers": covers,
            "measured": _text(measured),
            "expected": _text(expected),
            "allowed": math.nan if test or holds is None else allowed(measured),
            "should_hold": bool(should_hold),
            "holds": bool(holds),
            "undefined": holds is None,
            "control_fails": passes(control) is False,
            "control": f"{control_is}: {_text(control)}",
        }
        if name in self._claims and judge.claim_failures(self._claims[name]):
            self._ledger.replaced.append(self._claims[name])
        self._claims[name] = claim
        self._ledger.places[anchors.claim(name)] = None
        ledger.announce(judge.claim_failures(claim), closed=self._ledger.floor is not None)

    def departure(
        self,
        title: str,
        evidence: str,
        *,
        confidence: str,
        kind: str | None = None,
        consequence: str = "",
    ) -> None:
        """Show, and list on the book's page of departures, a place where we leave the paper.

        `evidence` is Markdown. `confidence` is certain, high, moderate or low. `kind` is one of a
        false claim's grades, or ``"convention"``, ``"choice"``, ``"differs"``, ``"caveat"`` or
        ``"addition"``. `consequence` says what would change in a reader's own results, and puts
        the entry at the top of the page.
        """
        check_choice("confidence", confidence, CONFIDENCE)
        if kind is not None:
            check_choice("kind", kind, list(judge.DEPARTURES))
        evidence, consequence = " ".join(evidence.split()), " ".join(consequence.split())
        self._ledger.departures[title] = {
            "title": title,
            "evidence": evidence,
            "confidence": confidence,
            "kind": kind or "ungraded",
            "consequence": consequence,
        }
        grade = f"{judge.DEPARTURES[kind].capitalize()}. " if kind else ""
        text = " ".join(filter(None, [evidence, consequence]))
        note = f"> **Departure: {title}.** {text} *{grade}Confidence: {confidence}.*"
        say(note, anchor=anchors.departure(title))

    def results(self, frame: pd.DataFrame) -> None:
        """Hand a tidy table to `ivkit sweep`, which stacks it across the grid."""
        named = any(name is not None for name in frame.index.names)
        self._ledger.results = frame.reset_index(drop=not named).to_dict("records")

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
        """Show the claims and the tally. A match rate below `floor` is a failed check."""
        self._ledger.floor = check_number("floor", floor, 0)
        cells, claims = list(self._cells.values()), list(self._claims.values())
        if claims:
            table = evidence.claims_table(claims).to_html(border=0, classes="words")
            show_table(table, "The claims checked, each with its negative control.")
        if cells:
            say(evidence.tally(cells, floor))
        ledger.announce(judge.failures(cells, claims, floor), closed=True)


def _value(value: Estimate | float) -> float:
    return float(value.value if isinstance(value, Estimate) else value)


def _error(value: Estimate | float | None) -> float:
    return value.se if isinstance(value, Estimate) else math.nan


def _text(value: Any) -> str:
    if isinstance(value, Estimate):
        return f"{value.value:.4g} ({value.se:.2g})"
    if isinstance(value, numbers.Real):
        return f"{float(value):.5g}" if abs(float(value)) >= 1e-3 else f"{float(value):.2g}"
    if isinstance(value, Mapping):
        return _text(list(value.values()))
    if isinstance(value, str) or not getattr(value, "ndim", 1):
        return str(value)
    return ", ".join(map(_text, value)) if hasattr(value, "__iter__") else str(value)


def _undefined(value: Any) -> bool:
    """Whether a value is missing or empty, has a missing part, or has no finite error."""
    if isinstance(value, Estimate):
        return math.isnan(value.value) or not math.isfinite(value.se)
    if isinstance(value, Mapping):
        value = list(value.values())
    elif isinstance(value, np.ndarray | pd.Series | pd.DataFrame) and np.ravel(value).dtype == "O":
        value = list(np.ravel(value))
    if isinstance(value, list | tuple | set):
        return not value or any(map(_undefined, value))
    missing = np.ma.filled(pd.isna(value), True)
    return bool(not missing.size or missing.any() or np.ma.is_masked(value))
