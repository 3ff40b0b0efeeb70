"""Run one notebook over a grid of parameters, and stack what each point found."""

import hashlib
import itertools
import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

from ..core.errors import IVError
from . import catalog, judge, publish, render
from .build import Options, run_jobs
from .records import Folder, Job, Record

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
    for values in itertools.product(*grid.values()):
        texts = {**overrides, **dict(zip(grid, values, strict=True))}
        parameters = notebook.parameters(options.profile, texts)
        point = {name: parameters[name] for name in grid}
        # The digest keeps points apart that differ only in case or in characters unfit for a file.
        digest = hashlib.sha256(json.dumps([notebook.name, point]).encode()).hexdigest()[:8]
        key = re.sub(r"[^A-Za-z0-9_.]+", "-", publish.describe(point))[:80] + f"-{digest}"
        jobs[key] = Job(key, notebook, options.profile, parameters, point)
    folder = Folder(out, "sweep")

    def refresh() -> None:
        found = folder.records()
        # A point still waiting its turn may hold the results of other inputs.
        records = [found[key] for key, job in jobs.items() if _belongs(found.get(key), job)]
        table = _results(records, list(grid))
        publish.write_csv(folder, "results.csv", table)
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
            rows=len(table),
            shown=SHOWN,
        )
        folder.write("index.html", index)

    return run_jobs(list(jobs.values()), folder, options, refresh)


def _belongs(record: Record | None, job: Job) -> bool:
    return record is not None and record["fingerprint"] == job.fingerprint()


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
            own = {f"{name}_result" if name in names else name: row[name] for name in row}
            rows.append(record["point"] | own)
    return pd.DataFrame(rows, columns=None if rows else names)
