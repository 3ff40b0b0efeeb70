"""Run jobs side by side into a folder: skip what is current, survive failures and interrupts."""

import contextlib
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

from ..core.storage import write_atomically
from ..data import files
from ..montecarlo import workers
from . import catalog, judge, publish, render, site
from .records import Folder, Job, Record, is_current, missing_data
from .run import NotebookError, Run

MOST_NOTEBOOKS = 8  # at once, to bound memory; further cores go to their replications
THREAD_VARIABLES = ("OMP", "OPENBLAS", "MKL", "BLIS")
PAGES = {
    "book": ("index.html", "departures.html", "scorecard.csv", "claims.csv", "manifest.json"),
    "sweep": ("index.html", "results.csv", "manifest.json"),
}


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
    chosen = catalog.select(root, names)
    catalog.check_declared(chosen, list(overrides))
    profile = options.profile
    jobs = [Job(n.name, n, profile, n.parameters(profile, overrides)) for n in chosen]
    folder = Folder(out, "book")
    notebooks = catalog.notebooks(root)
    return run_jobs(
        jobs,
        folder,
        options,
        lambda: publish.book(folder, notebooks),
        lambda: site.publish(folder, notebooks),
        site.files(notebooks),
    )


def build_single(name: str, parameters: Mapping[str, Any], target: Path | str) -> None:
    """Run one of ivkit's own notebooks at typed `parameters`, and write one standalone report."""
    (notebook,) = catalog.select(catalog.bundled(), [name])
    catalog.check_declared([notebook], list(parameters))
    job = Job(notebook.name, notebook, "quick", notebook.profile("quick") | dict(parameters))
    with shared_cores() as (environment, share):
        share(joblib.cpu_count())
        run = Run(notebook, job.parameters, environment(joblib.cpu_count()))
        write_atomically(Path(target), _finish(run, job.blank_record())[1])


def run_jobs(
    jobs: Sequence[Job],
    folder: Folder,
    options: Options,
    refresh: Callable[[], None],
    finish: Callable[[], None] = lambda: None,
    planned: Sequence[str] = (),
) -> list[str]:
    """Bring `jobs` up to date, calling `refresh` whenever the folder's records change.

    `finish` follows the last refresh, and `planned` names the files that it writes.
    """
    if options.scheduler:
        workers.connect(options.scheduler).close()
    for name in files.SOURCES if options.download else ():
        files.fetch(name)
    with folder.locked([*PAGES[folder.kind], *planned, *(f"{job.key}.html" for job in jobs)]):
        earlier = folder.records()
        todo = [job for job in jobs if options.force or not is_current(earlier.get(job.key), job)]
        if len(todo) < len(jobs):
            print(f"{len(jobs) - len(todo)} up to date, skipped; --force redoes them.")
        known = {job.key: earlier.get(job.key, {}).get("seconds", 0.0) for job in todo}
        todo.sort(key=lambda job: (job.notebook.alone, -known[job.key]))
        try:
            _run_all(todo, folder, options, refresh, known)
        finally:
            refresh()
            finish()
        records = folder.records()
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
            with contextlib.suppress(PermissionError):  # on Windows, while a kernel reads it
                write_atomically(path, str(cores))

        yield environment, share


def _run_all(
    todo: list[Job],
    folder: Folder,
    options: Options,
    refresh: Callable[[], None],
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
                    refresh()
                    cost, refreshed = time.thread_time() - started, time.monotonic()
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
        facts += [f"{matched} of {judged} cells match"] * bool(judged)
        facts += [f"skipped the absent data set {name}" for name in missing_data(record)]
        facts += [f"check failed: {failure}" for failure in record["failures"]]
        if ahead := sum(self._weights.values()):
            left = (time.perf_counter() - self._started) * ahead / (self._total - ahead)
            facts.append(f"about {tqdm.format_interval(left)} left")
        done = self._count - len(self._weights)
        tqdm.write(f"[{done}/{self._count}] {record['key']}: {'; '.join(facts)}")
        sys.stdout.flush()
