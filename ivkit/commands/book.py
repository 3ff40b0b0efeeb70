"""`ivkit list`, `build`, `sweep` and `init`."""

import argparse
import sys
from pathlib import Path
from typing import Any

from ..core.errors import IVError
from ..workbook.running import catalog, parameters


def configure_list(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(run=_list)


def configure_build(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help="a notebook or folder; default: all"
    )
    _shared_options(parser, "reports/PROFILE")
    parser.set_defaults(run=_build)


def configure_sweep(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="a notebook")
    parser.add_argument(
        "--grid",
        action="extend",
        nargs="+",
        required=True,
        metavar="PARAM=V1,V2",
        help="values to try; several parameters are crossed",
    )
    _shared_options(parser, "reports/sweeps/NAME")
    parser.set_defaults(run=_sweep)


def configure_init(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="receives DIR/notebooks")
    parser.set_defaults(run=_init)


def _shared_options(parser: argparse.ArgumentParser, out: str) -> None:
    add = parser.add_argument
    add("--profile", choices=catalog.PROFILES, default="quick", help="paper: the full replications")
    add(
        "-p",
        dest="parameters",
        nargs=2,
        action="append",
        default=[],
        metavar=("NAME", "VALUE"),
        help="set a parameter in the notebooks that declare it",
    )
    add("--out", type=Path, metavar="DIR", help=f"default: {out}")
    add("--jobs", type=int, metavar="N", help="cores to use; default: all")
    add("--scheduler", metavar="ADDRESS", help="send the replications to this Dask scheduler")
    add("--download", action="store_true", help="fetch missing data sets first")
    add("--strict", action="store_true", help="fail when a data set is missing")
    add("--force", action="store_true", help="redo reports that are up to date")


def _list(_: argparse.Namespace) -> int:
    root = catalog.workbook()
    for line in catalog.strays(root):
        print(line, file=sys.stderr)
    for notebook in catalog.notebooks(root):
        quick, paper = (notebook.parameters(profile, {}) for profile in catalog.PROFILES)
        shown = [
            f"{name}={value!r}" + (f" (paper: {paper[name]!r})" if paper[name] != value else "")
            for name, value in quick.items()
        ]
        lines = [notebook.name, notebook.title, notebook.fault or ", ".join(shown)]
        print(*filter(None, lines), sep="\n    ")
    return 0


def _build(args: argparse.Namespace) -> int:
    from ..workbook.running.build import build

    out = args.out or Path("reports", args.profile)
    return _conclude(build(args.names, _overrides(args), out, _options(args)), out)


def _sweep(args: argparse.Namespace) -> int:
    from ..workbook.running.sweep import sweep

    grid: dict[str, list[str]] = {}
    for item in args.grid:
        name, _, text = item.partition("=")
        values = parameters.split(text)
        if not all(values) or name in grid:
            raise IVError(f"Cannot use --grid {item!r}. Give each parameter once, as n=100,400.")
        grid[name] = values
    out = args.out or Path("reports", "sweeps", Path(args.name).stem)
    return _conclude(sweep(args.name, grid, _overrides(args), out, _options(args)), out)


def _init(args: argparse.Namespace) -> int:
    from ..workbook.store import copy_workbook

    print(f"Copied the notebooks to {copy_workbook(args.folder)}.")
    print(f"Edit them, then run `ivkit build` in {args.folder}.")
    return 0


def _overrides(args: argparse.Namespace) -> dict[str, str]:
    given: dict[str, str] = {}
    for name, text in args.parameters:
        if given.setdefault(name, text) != text:
            raise IVError(
                f"-p {name} was given twice: {given[name]!r} and {text!r}. Keep one, or try both "
                "with `ivkit sweep`."
            )
    return given


def _options(args: argparse.Namespace) -> Any:
    from ..workbook.running.build import Options

    if args.jobs is not None and args.jobs < 1:
        raise IVError(f"--jobs must be at least 1, not {args.jobs}. Leave it out to use all cores.")
    return Options(args.profile, args.jobs, args.scheduler, args.download, args.strict, args.force)


def _conclude(problems: list[str], out: Path) -> int:
    for problem in problems:
        print(f"ivkit: failed: {problem}", file=sys.stderr)
    print(f"Open {out / 'index.html'}")
    return 1 if problems else 0
