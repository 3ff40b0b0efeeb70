"""Run one notebook over a grid of parameters, and stack what each point found."""

import hashlib
import itertools
import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ...core.errors import IVError
from ...montecarlo.engine import renamed
from ...results.export import csv_cell
from ..judging import judge
from ..pages import grid as drawing
from ..pages import publish, render
from . import catalog
from .build import Options, opened, run_jobs
from .parameters import coerce, literal, plain
from .records import Job, Record

PAGES = ("index.html", "results.csv", "manifest.json")
SHOWN = 300  # rows of results on the index page


def sweep(
    name: str,
    grid: Mapping[str, Sequence[str]],
    overrides: Mapping[str, str],
    out: Path,
    options: Options,
) -> list[str]:
    """Build every combination of the values in `grid`. Return what went wrong."""
    notebook, *others = catalog.select(catalog.workbook(), [name])
    if others:
        raise IVError(f"A sweep takes one notebook, and {name!r} is {len(others) + 1}. Name one.")
    catalog.check_declared([notebook], [*grid, *overrides])
    for both in grid.keys() & overrides.keys():
        raise IVError(f"{both!r} is given by both --grid and -p. Keep one.")
    jobs = {}
    fixed = notebook.parameters(options.profile, overrides)
    axes = [[coerce(name, text, fixed[name], listed=True) for text in grid[name]] for name in grid]
    for values in itertools.product(*axes):
        point = dict(zip(grid, values, strict=True))
        # The digest keeps points apart that differ only in case or in characters unfit for a file.
        digest = hashlib.sha256(_identity(notebook.name, point).encode()).hexdigest()[:8]
        label = publish.describe({name: plain(value) for name, value in point.items()})
        key = re.sub(r"[^A-Za-z0-9_.]+", "-", label)[:80] + f"-{digest}"
        jobs[key] = Job(key, notebook, options.profile, fixed | point, point)

    def refresh(*, draw: bool = False) -> None:
        found = folder.records()
        # A point still waiting its turn may hold the results of other inputs.
        records = [found[key] for key in jobs if key in found and key not in folder.outdated]
        table = _results(records, list(grid))
        publish.write_csv(folder, "results.csv", _without_formulas(table))
        publish.write_manifest(folder, records)
        publish.link(folder, records)
        built = {record["key"]: record for record in records}
        labels = {
            key: re.sub(r"(\W)", lambda c: f"&#{ord(c[1])};", publish.describe(job.point))
            for key, job in jobs.items()
        }
        index = render.page(
            "sweep.html.j2",
            title=f"A sweep of {notebook.name}",
            entries=[publish.entry(key, label, built.get(key)) for key, label in labels.items()],
            table=table.head(SHOWN).to_html(
                index=False, border=0, na_rep="", float_format="{:.4g}".format
            ),
            figures=drawing.figures(table, list(grid)) if draw else [],
            rows=len(table),
            shown=SHOWN,
        )
        folder.write("index.html", index)

    with opened(out, "sweep", list(jobs.values()), PAGES, options) as folder:
        return run_jobs(
            list(jobs.values()), folder, options, refresh, {}, lambda: refresh(draw=True)
        )


def _without_formulas(table: pd.DataFrame) -> pd.DataFrame:
    """The table, with an apostrophe before any text that a spreadsheet would run."""
    safe = table.copy()
    for name in table.select_dtypes(exclude=["number", "bool"]):
        cells = [csv_cell(cell) if isinstance(cell, str) else cell for cell in table[name]]
        safe[name] = pd.Series(cells, index=table.index, dtype=object)
    return safe.rename(columns=csv_cell)


def _identity(name: str, point: Mapping[str, Any]) -> str:
    """JSON, as stored sweeps have it, unless that would confuse a tuple with a list."""
    exact = json.loads(json.dumps(plain(point))) == point
    return json.dumps([name, point if exact else literal(point)])


def _results(records: Sequence[Record], names: list[str]) -> pd.DataFrame:
    """The grid's columns, then a notebook's own results, or else its cells, or else its claims."""
    rows = []
    for record in records:
        found = record["results"] or [
            {name: row[name] for name in columns[1:]}
            for kind, columns in (
                ("cells", judge.SCORECARD_COLUMNS),
                ("claims", judge.CLAIM_COLUMNS),
            )
            for row in record[kind]
            if kind == "cells" or not record["cells"]
        ]
        for row in found:
            rows.append(record["point"] | renamed(row, names))
    return pd.DataFrame(rows, columns=None if rows else names)
