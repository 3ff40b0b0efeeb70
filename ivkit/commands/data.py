"""`ivkit data list` and `ivkit data fetch`."""

import argparse

from ..core.errors import check_choice

SHIPPED = {
    "card": "Card (1995): schooling, wages and distance to college",
    "mroz": "Mroz (1987): married women's wages",
    "us_quarterly": "US consumption and returns, 1959-2009",
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("action", nargs="?", choices=("list", "fetch"), default="list")
    parser.add_argument("names", nargs="*", metavar="NAME", help="a data set; default: all")
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> int:
    from ..data import files

    known = [*SHIPPED, *files.SOURCES]
    for name in args.names:
        check_choice("data set", name, known)
    for name in args.names or known:
        if name in SHIPPED:
            print(f"{name:18} installed  {SHIPPED[name]}")
            continue
        if args.action == "fetch":
            files.fetch(name)
        print(f"{name:18} {files.state(name):10} {files.SOURCES[name].description}", flush=True)
    print(f"Files are looked up in the folder IVKIT_DATA, then in {files.cache_folder()}.")
    return 0
