"""How what a notebook found reaches whoever runs it: a build, a batch runner, or a reader."""

import json
import os
import sys
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from IPython.core.getipython import get_ipython

from ...data import files
from .. import RECORD_FILE
from ..display import say
from . import judge

NEVER_CLOSED = "it never called section.close(), so its cells were not judged nor its claims shown"


class CheckFailed(AssertionError):
    """A claim, its control or a match rate came out wrong. The message names it."""


@dataclass
class Ledger:
    """What one `Section` holds. It has a `floor` once it is closed."""

    paper: str
    cells: dict[tuple[str, ...], dict[str, Any]] = field(default_factory=dict)
    claims: dict[str, dict[str, Any]] = field(default_factory=dict)
    replaced: list[dict[str, Any]] = field(default_factory=list)  # failed, then recorded again
    departures: dict[str, dict[str, str]] = field(default_factory=dict)
    results: list[dict[str, Any]] = field(default_factory=list)
    places: dict[str, int | None] = field(default_factory=dict)  # an anchor's cell, once it has run
    floor: float | None = None


_ledgers: dict[str, list[Ledger]] = defaultdict(list)  # by the file that records them
_pending: list[str] = []


def open_ledger(paper: str) -> Ledger:
    """A new ledger, which is part of the record if a build asked for one."""
    ledger, shell = Ledger(paper), get_ipython()
    if path := os.environ.get(RECORD_FILE):
        _ledgers[path].append(ledger)
    if shell is not None and _after_cell not in shell.events.callbacks["post_run_cell"]:
        shell.events.register("post_run_cell", _after_cell)
    return ledger


def announce(failures: list[str], *, closed: bool) -> None:
    """Show failed checks, and see that they fail whatever is running the notebook.

    A build reads them from the record. Under papermill or nbval the cell fails once it has run to
    its end. A script raises once its `Section` is `closed`. A reader is told, and carries on.
    """
    in_kernel, recorded = get_ipython() is not None, os.environ.get(RECORD_FILE)
    for failure in failures:
        if in_kernel:
            say(f"> **✗ Check failed:** {failure}.")
        else:
            print(f"Check failed: {failure}.", file=sys.stderr)
    if in_kernel:
        _pending.extend(failures)
    elif recorded:
        _write(recorded)
    elif failures and closed:
        raise CheckFailed("; ".join(failures))


def record(ledgers: list[Ledger]) -> dict[str, Any]:
    """Everything that a notebook's ledgers hold, as the build stores it.

    Every claim counts. A ledger left open may only try out cells that a closed one judges.
    """
    closed = [ledger for ledger in ledgers if ledger.floor is not None]
    judged = {(ledger.paper, key): cell for ledger in closed for key, cell in ledger.cells.items()}
    found: dict[str, list[Any]] = {name: [] for name in ("claims", "departures", "failures")}
    for ledger in ledgers:
        claims, paper = [*ledger.replaced, *ledger.claims.values()], {"paper": ledger.paper}
        cells = [] if ledger.floor is None else list(ledger.cells.values())
        found["claims"] += [claim | paper for claim in claims]
        found["departures"] += [departure | paper for departure in ledger.departures.values()]
        found["failures"] += judge.failures(cells, claims, ledger.floor or 0)
    lost = any((ledger.paper, key) not in judged for ledger in ledgers for key in ledger.cells)
    if lost or not closed:
        found["failures"].append(NEVER_CLOSED)
    return found | {
        "paper": (closed or ledgers)[0].paper,
        "cells": [cell | {"paper": paper} for (paper, _), cell in judged.items()],
        "results": [row for ledger in ledgers for row in ledger.results],
        "places": {anchor: cell for ledger in ledgers for anchor, cell in ledger.places.items()},
        "data": files.requested,
    }


def _write(path: str) -> None:
    def plain(value: Any) -> Any:
        return value.item() if hasattr(value, "item") else str(value)

    if _ledgers[path]:
        Path(path).write_text(json.dumps(record(_ledgers[path]), default=plain), encoding="utf-8")


def _after_cell(result: Any) -> None:
    shell: Any = get_ipython()
    failures = list(dict.fromkeys(_pending))
    _pending.clear()
    if path := os.environ.get(RECORD_FILE):
        for ledger in _ledgers[path]:
            new = [anchor for anchor, cell in ledger.places.items() if cell is None]
            ledger.places |= dict.fromkeys(new, result and result.execution_count)
        _write(path)
    elif failures and result is not None and result.success and _unattended(shell):
        result.error_in_exec = error = CheckFailed("; ".join(failures))
        shell.showtraceback((CheckFailed, error, None), exception_only=True)


def _unattended(shell: Any) -> bool:
    """JupyterLab and its kin offer the kernel a keyboard with each cell; batch runners do not."""
    kernel = getattr(shell, "kernel", None)
    return kernel is not None and not kernel.get_parent()["content"].get("allow_stdin")
