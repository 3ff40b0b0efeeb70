"""Run jobs side by side into a folder: skip what is current, survive failures and interrupts."""

import contextlib
import functools
import hashlib
import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import joblib
from tqdm import tqdm

from ...core.errors import IVError, quoted
from ...core.storage import HeldFileError, write_atomically
from ...data import files
from ...montecarlo import workers
from ..judging import judge, shelf
from ..pages import publish, render, site
from . import catalog
from .records import Folder, Job, Record, is_current, is_outdated, missing_data
from .run import NotebookError, Run

MOST_NOTEBOOKS = 8  # at once, to bound memory; further cores go to their replications
THREAD_VARIABLES = ("OMP", "OPENBLAS", "MKL", "BLIS")
PAGES = ("index.html", "departures.html", "scorecard.csv", "claims.csv", "manifest.json")


@dataclass(frozen=True)
class Options:
    """The options that `ivkit build` and `ivkit sweep` share."""

    profile: str = "quick"
    jobs: int | None = None
    scheduler: str | None = None
    download: bool = False
    strict: bool = False
    force: bool = False


def build(
    names: Sequence[str], overrides: Mapping[str, str], out: Path, options: Options
) -> list[str]:
    """Build some notebooks, or all, into the book at `out`. Return what went wrong."""
    root = catalog.workbook()
    everything = catalog.notebooks(root)
    for line in catalog.strays(root):
        print(line, file=sys.stderr)
    chosen = catalog.select(root, names, everything)
    catalog.check_declared(chosen, list(overrides))
    for notebook in chosen:
        if notebook.caution:
            print(notebook.caution, file=sys.stderr)
    profile, workbook = options.profile, _identity(root, out)
    jobs = [Job(n.name, n, profile, n.parameters(profile, overrides), {}, workbook) for n in chosen]
    notebooks = {notebook.name: notebook for notebook in everything}
    with opened(out, "book", jobs, [*PAGES, *site.files(everything)], options) as folder:
        for key, deleted in folder.orphans(workbook, notebooks).items():
            if deleted:
                folder.forget(key)
                print(f"Removed the report of {key}, whose notebook is gone.")
            else:
                print(f"Kept the report of {key}, which another workbook made.")
        refresh = functools.partial(publish.book, folder, everything)
        finish = functools.partial(site.publish, folder, everything)
        return run_jobs(jobs, folder, options, refresh, notebooks, finish)


def build_single(name: str, parameters: Mapping[str, Any], target: Path | str) -> None:
    """Run one of ivkit's own notebooks at typed `parameters`, and write one standalone report."""
    (notebook,) = catalog.select(catalog.bundled(), [name])
    catalog.check_declared([notebook], list(parameters))
    job = Job(notebook.name, notebook, "quick", notebook.profile("quick") | dict(parameters))
    with shared_cores() as (environment, share):
        share(joblib.cpu_count())
        run = Run(notebook, job.parameters, environment(joblib.cpu_count()))
        write_atomically(Path(target), _finish(run, job.blank_record())[1])


@contextlib.contextmanager
def opened(
    out: Path, kind: str, jobs: Sequence[Job], pages: Sequence[str], options: Options
) -> Iterator[Folder]:
    """Hold the folder that will take the jobs' reports and these shared `pages`, or refuse."""
    taken = {page.casefold() for page in pages}
    for job in jobs:
        if f"{job.key}.html".casefold() in taken:
            raise IVError(f"The book has its own {job.key}.html. Rename {job.notebook.path}.")
    catalog.check_apart(out)
    shelf.check()
    if options.scheduler:
        workers.connect(options.scheduler).close()
    for name in files.SOURCES if options.download else ():
        files.fetch(name)
    folder = Folder(out, kind)
    with folder.locked([*pages, *(f"{job.key}.html" for job in jobs)]):
        yield folder


def run_jobs(
    jobs: Sequence[Job],
    folder: Folder,
    options: Options,
    refresh: Callable[[], object],
    notebooks: Mapping[str, catalog.Notebook],
    finish: Callable[[], None],
) -> list[str]:
    """Bring `jobs` up to date, calling `refresh` whenever the folder's records change.

    The last time, `finish` is called in its place. The reports of `notebooks`, by key, are marked
    if they are left out of date.
    """
    earlier = folder.records()
    todo = [job for job in jobs if options.force or not is_current(earlier.get(job.key), job)]
    if len(todo) < len(jobs):
        print(f"{len(jobs) - len(todo)} up to date, skipped; --force redoes them.")
    for job in todo:
        folder.check_free(job.key)
    skipped = {job.key: job for job in jobs}
    try:
        while todo:
            known = {job.key: earlier.get(job.key, {}).get("seconds", 0.0) for job in todo}
            folder.outdated |= known.keys()
            todo.sort(key=lambda job: (job.notebook.alone, -known[job.key]))
            _run_all(todo, folder, options, refresh, known)
            # One notebook may have rewritten what another reads.
            skipped = {key: job for key, job in skipped.items() if key not in known}
            todo = [job for key, job in skipped.items() if not is_current(earlier[key], job)]
    finally:
        records = folder.records()
        folder.outdated -= notebooks.keys()
        for key in notebooks.keys() & records.keys():
            if is_outdated(records[key], notebooks[key]):
                folder.outdated.add(key)
        finish()
    if folder.outdated:
        print(f"Out of date, until built again: {quoted(sorted(folder.outdated))}.")
    return [problem for job in jobs for problem in _problems(records[job.key], options.strict)]


@contextlib.contextmanager
def shared_cores() -> Iterator[tuple[Callable[[int], dict[str, str]], Callable[[int], None]]]:
    """Yield a kernel's environment by BLAS threads, and a way to set each kernel's workers."""
    with tempfile.TemporaryDirectory(prefix="ivkit-", ignore_cleanup_errors=True) as name:
        path = Path(name, "cores")

        def environment(threads: int) -> dict[str, str]:
            limits = {f"{library}_NUM_THREADS": str(threads) for library in THREAD_VARIABLES}
            return {**limits, "VECLIB_MAXIMUM_THREADS": str(threads), workers.SHARE_FILE: str(path)}

        def share(cores: int) -> None:
            with contextlib.suppress(HeldFileError):  # the kernels keep their last share
                write_atomically(path, str(cores))

        yield environment, share


def _identity(root: Path, out: Path) -> str:
    """A workbook's place as seen from its reports, so that the two can move together."""
    with contextlib.suppress(ValueError):  # on another drive
        root = Path(os.path.relpath(root, out.resolve()))
    return hashlib.sha256(os.fsencode(root.as_posix())).hexdigest()[:16]


def _run_all(
    todo: list[Job],
    folder: Folder,
    options: Options,
    refresh: Callable[[], object],
    known: Mapping[str, float],
) -> None:
    cores = options.jobs or joblib.cpu_count()
    lanes = min(cores, MOST_NOTEBOOKS)
    remote = {workers.SCHEDULER: options.scheduler} if options.scheduler else {}
    running: dict[Future[tuple[Record, str]], tuple[Run, Record]] = {}
    cost = refreshed = 0.0
    weights = {key: seconds if all(known.values()) else 1.0 for key, seconds in known.items()}
    with (
        shared_cores() as (environment, share),
        ThreadPoolExecutor(lanes) as pool,
        _Progress(weights) as progress,
    ):
        try:
            while todo or running:
                waiting = sum(not job.notebook.alone for job in todo)
                each = cores // max(min(lanes, len(running) + waiting), 1)
                share(each)
                while todo and len(running) < (1 if todo[0].notebook.alone else lanes):
                    job = todo.pop(0)
                    run = Run(job.notebook, job.parameters, environment(each) | remote)
                    record = job.blank_record()
                    folder.save(record)
                    running[pool.submit(_finish, run, record)] = run, record
                if cost < 1 or time.monotonic() > refreshed + 10 * cost:  # a large sweep's is slow
                    started = time.thread_time()
                    with contextlib.suppress(HeldFileError):  # the last refresh will name it
                        refresh()
                    cost = time.thread_time() - started if refreshed else 0.0  # the first imports
                    refreshed = time.monotonic()
                done: set[Future[tuple[Record, str]]] = set()
                while not done:
                    progress.show([run.notebook.path.stem for run, _ in running.values()])
                    done = wait(running, timeout=0.5, return_when=FIRST_COMPLETED).done
                for future in done:
                    run, record = running[future]
                    try:
                        record, report = future.result()
                        folder.save(record, report)
                    except NotebookError as error:
                        record |= {"error": str(error)}
                        folder.save(record)
                    del running[future]
                    progress.finished(record)
        except KeyboardInterrupt:
            for run, record in running.values():
                print(f"Interrupted: {run.position}", file=sys.stderr)
                folder.save(record | {"error": f"{run.position}: interrupted"})
            raise
        finally:
            for run, _ in running.values():
                run.kill()


def _finish(run: Run, blank: Record) -> tuple[Record, str]:
    started = time.perf_counter()
    document, found = run.execute()
    record = blank | found | {"error": "", "seconds": round(time.perf_counter() - started, 1)}
    try:
        return record, render.report(document, record, run.notebook)
    except Exception as error:  # a cell can display anything
        raise NotebookError(f"{run.notebook.name}: cannot render it ({error!r})") from error


def _problems(record: Record, strict: bool) -> list[str]:
    if record["error"]:
        point = f"At {publish.describe(record['point'])}: " if record["point"] else ""
        return [point + record["error"]]
    found = list(record["failures"]) if record["own_parameters"] else []
    if strict and (missing := missing_data(record)):
        found.append(f"data are missing; run `ivkit data fetch {' '.join(missing)}`")
    return [f"{record['key']}: {problem}" for problem in found]


class _Progress(contextlib.AbstractContextManager["_Progress"]):
    """A bar on a terminal, and a line for each finished notebook anywhere."""

    def __init__(self, weights: Mapping[str, float]) -> None:
        self._weights, self._total = dict(weights), sum(weights.values())
        self._count, self._started = len(weights), time.perf_counter()
        layout = "{percentage:3.0f}%|{bar:20}| {elapsed} so far, {remaining} left{postfix}"
        self._bar = tqdm(
            total=self._total, bar_format=layout, smoothing=0, leave=False, disable=None
        )

    def __exit__(self, *_: object) -> None:
        self._bar.close()

    def show(self, names: Sequence[str]) -> None:
        self._bar.set_postfix_str(", ".join(names))

    def finished(self, record: Record) -> None:
        self._bar.update(self._weights.pop(record["key"]))
        matched, judged = judge.match_count(record["cells"])
        facts = ["FAILED" if record["error"] else f"{record['seconds']:.0f} s"]
        if judged:
            strict = judge.strict_count(record["cells"])[1]
            facts.append(f"{matched} of {judged} cells match generously, {strict} strictly")
        facts += [f"skipped the absent data set {name}" for name in missing_data(record)]
        facts += [f"check failed: {failure}" for failure in record["failures"]]
        if record.get("unseen"):
            facts.append(f"always rerun, since {record['unseen']}")
        if ahead := sum(self._weights.values()):
            left = (time.perf_counter() - self._started) * ahead / (self._total - ahead)
            facts.append(f"about {tqdm.format_interval(left)} left")
        done = self._count - len(self._weights)
        tqdm.write(f"[{done}/{self._count}] {record['key']}: {'; '.join(facts)}")
        sys.stdout.flush()
