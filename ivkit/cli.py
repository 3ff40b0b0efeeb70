"""The `ivkit` command."""

import argparse
import io
import signal
import sys
import threading
from collections.abc import Sequence
from typing import Any

from . import __version__, _kernels
from .commands import book, data, fit
from .core.errors import IVError

COMMANDS = {
    "list": ("list the notebooks and their parameters", book.configure_list),
    "build": ("run notebooks into HTML reports and a scorecard", book.configure_build),
    "sweep": ("run one notebook over a grid of parameters", book.configure_sweep),
    "fit": ("fit a model to your own file", fit.configure),
    "data": ("list or download the data sets", data.configure),
    "init": ("copy the notebooks to a folder, to edit them", book.configure_init),
}


class _Once(argparse.Action):
    """Store an option's value, and refuse a second that differs, where argparse keeps the last."""

    given = False

    def __call__(self, parser: Any, namespace: Any, value: Any, flag: str | None = None) -> None:
        if self.given and (earlier := getattr(namespace, self.dest)) != value:
            raise IVError(
                f"{flag} takes one value, but was given twice: '{earlier}' and '{value}'. Keep one."
            )
        self.given = True
        setattr(namespace, self.dest, value)


class _Version(argparse.Action):
    """Load the kernels only when asked which they are."""

    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        print(f"ivkit {__version__} ({_kernels.describe()})")
        parser.exit()


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="ivkit", description="IV estimation with weak, many or a continuum of instruments."
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and kernels")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (purpose, configure) in COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        command.register("action", None, _Once)
        command.register("action", "store", _Once)
        configure(command)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit with 0 on success, 1 when a notebook or check fails, 2 on bad input, 130 if stopped."""
    # Where JupyterLab is installed, jsonschema spends seconds on a grammar that no notebook needs.
    sys.modules.setdefault("rfc3987_syntax", None)  # type: ignore[arg-type]
    if isinstance(sys.stdout, io.TextIOWrapper):  # a Windows pipe cannot encode every title
        sys.stdout.reconfigure(errors="backslashreplace")
    if threading.current_thread() is threading.main_thread():
        for stop in (signal.SIGINT, signal.SIGTERM):
            signal.signal(stop, signal.default_int_handler)
    args = argparse.Namespace()
    try:
        _parser().parse_args(arguments, args)
        return int(getattr(args, "run", fit.run)(args))
    except IVError as error:
        print(f"ivkit: error: {error}", file=sys.stderr)
        return 2
    except MemoryError as error:
        detail = f" ({' '.join(str(error).split())})" if str(error) else ""
        remedy = "fewer --jobs" if "jobs" in args else "fewer rows or columns"
        print(
            f"ivkit: error: out of memory{detail}. Use {remedy}, or a machine with more memory.",
            file=sys.stderr,
        )
        return 2
    except KeyboardInterrupt:
        resume = " Finished reports are kept; rerun to resume." if "force" in args else ""
        print(f"ivkit: interrupted.{resume}", file=sys.stderr)
        return 130
    except BrokenPipeError:  # as in `ivkit list | head`
        return 1
