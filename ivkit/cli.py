"""The `ivkit` command."""

import argparse
import io
import signal
import sys
import threading
from collections.abc import Sequence

from . import __version__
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


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit with 0 on success, 1 when a notebook or check fails, 2 on bad input, 130 if stopped."""
    parser = argparse.ArgumentParser(
        prog="ivkit", description="IV estimation with weak, many or a continuum of instruments."
    )
    parser.add_argument("--version", action="version", version=f"ivkit {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (purpose, configure) in COMMANDS.items():
        configure(commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False))
    args = parser.parse_args(arguments)
    # Where JupyterLab is installed, jsonschema spends seconds on a grammar that no notebook needs.
    sys.modules.setdefault("rfc3987_syntax", None)  # type: ignore[arg-type]
    if isinstance(sys.stdout, io.TextIOWrapper):  # a Windows pipe cannot encode every title
        sys.stdout.reconfigure(errors="backslashreplace")
    if threading.current_thread() is threading.main_thread():
        for stop in (signal.SIGINT, signal.SIGTERM):
            signal.signal(stop, signal.default_int_handler)
    try:
        return int(getattr(args, "run", fit.run)(args))
    except IVError as error:
        print(f"ivkit: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        resume = " Finished reports are kept; rerun to resume." if "force" in args else ""
        print(f"ivkit: interrupted.{resume}", file=sys.stderr)
        return 130
    except BrokenPipeError:  # as in `ivkit list | head`
        return 1
