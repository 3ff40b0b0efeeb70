"""`ivkit fit`: from a data file and a formula to estimates, diagnostics and a report."""

import argparse
import json
import re
import sys
from pathlib import Path

from ..analysis.methods import DEFAULT_METHODS, METHODS
from ..core.errors import IVError

EXAMPLE = 'Example: ivkit fit card.csv "lwage ~ exper + C(region) + [educ ~ nearc2 + nearc4]"'
# The package's messages name Python's keywords, and here they should name the flags.
_KEYWORD = re.compile(
    r"(?<![\w'`-])(cov|lags|clusters|sheet|header|decimal|encoding|method|weights|weight_type|"
    r"absorb|singletons|time|unit|where|small|by)=(True)?"
)
READING = ("sheet", "header", "decimal", "encoding")
OPTIONS = ("cov", "lags", "small", "level", "seed", "by", "race")
MODEL = ("weights", "weight_type", "absorb", "singletons", "time", "unit")
REPS = 500


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `ivkit fit`."""
    parser.epilog = EXAMPLE
    parser.add_argument("file", metavar="FILE", help="CSV, TSV, Excel, Stata, Parquet or R data")
    parser.add_argument("formula", metavar="FORMULA", help="'y ~ exog + [endog ~ instruments]'")

    add = parser.add_argument_group("the model").add_argument
    add("--where", metavar="EXPR", help="use only the rows that meet this, as 'year >= 1990'")
    add("--weights", metavar="COLUMN", help="observation weights")
    add("--weight-type", metavar="KIND", help="analytic (the default), frequency or probability")
    add(
        "--absorb",
        action="append",
        metavar="COLUMN",
        help="a fixed effect, or a:b; may be repeated",
    )
    add("--singletons", metavar="WHAT", help="keep (the default) or drop rows alone in an effect")
    add("--time", metavar="COLUMN", help="the period, for lag(), diff() and --cov hac")
    add("--unit", metavar="COLUMN", help="the panel's unit, within which lags are taken")

    add = parser.add_argument_group("estimation").add_argument
    add(
        "--method",
        action="append",
        default=[],
        metavar="NAME",
        help=f"one of {', '.join(METHODS)}; may be repeated. By default those of "
        f"{', '.join(DEFAULT_METHODS)} that apply. Options go in brackets, as in "
        "'wciv(landmarks=100)'",
    )
    add("--by", metavar="COLUMN", help="also let the coefficients vary with this control")
    add(
        "--race",
        nargs="?",
        type=int,
        const=REPS,
        metavar="REPS",
        help=f"also race the methods on samples like these data (default: {REPS} of them)",
    )
    add("--cov", metavar="KIND", help="robust (the default), unadjusted, clustered or hac")
    add(
        "--clusters",
        action="append",
        metavar="COLUMN",
        help="the cluster labels, twice for two-way; implies --cov clustered",
    )
    add("--lags", type=int, metavar="N", help="Bartlett lags; implies --cov hac")
    add("--small", action="store_true", help="Stata's small-sample factors, with t and F")
    add("--level", type=float, default=0.95, help="of intervals and sets (default: 0.95)")
    add("--seed", type=int, default=0, help="for whatever is random (default: 0)")

    add = parser.add_argument_group("reading, where the file leaves a doubt").add_argument
    add("--sheet", metavar="NAME", help="the Excel sheet, or the data frame in an R file")
    add("--header", type=int, metavar="ROW", help="the row of column names, counted from 1")
    add("--decimal", metavar="MARK", help="the decimal mark, . or ,")
    add("--encoding", metavar="NAME", help="that of a text file, such as cp1251")

    add = parser.add_argument_group("output").add_argument
    add("--all", action="store_true", help="show every coefficient, and every table in full")
    add("--json", action="store_true", help="print strict JSON, and nothing else, on stdout")
    add("--report", metavar="FILE.html", help="also write a standalone report")


def run(args: argparse.Namespace) -> int:
    """Print the analysis. Warnings go to stderr; a refusal is raised as an `IVError`."""
    target = None if args.report is None else _report_target(args.report, args.file)
    from ..analysis.request import carry_out
    from ..analysis.standard import load, noting
    from ..results.summary import printable, wrapped

    reading = {name: getattr(args, name) for name in READING}
    options = {name: getattr(args, name) for name in OPTIONS}
    keywords = {name: getattr(args, name) for name in MODEL if getattr(args, name) is not None}
    doubts: list[str] = []
    try:
        with noting(doubts):
            model = load(
                args.file, args.formula, args.clusters, where=args.where, model=keywords, **reading
            )
            analysis = carry_out(model, args.method, **options)
    except IVError as error:
        raise IVError(printable(_in_flags(str(error)))) from error
    finally:
        for doubt in doubts:
            print(f"ivkit: warning: {printable(_in_flags(doubt))}", file=sys.stderr)

    analysis.notes = list(map(_in_flags, analysis.notes))
    weak = [analysis.warning] if analysis.warning else []
    if not args.json:
        skipped = list(map(_in_flags, analysis.remarks()))
        remarks = [skipped, [f"WARNING: {warning}" for warning in weak]]
        sections = analysis.sections(everything=args.all)
        sections += ["\n".join(map(wrapped, lines)) for lines in remarks if lines]
        print("\n\n".join(sections), flush=True)
    if target:
        given = dict(zip(("clusters", "second_clusters"), args.clusters or (), strict=False))
        given |= {"where": args.where, **keywords, **reading, **options}
        parameters = {name: value for name, value in given.items() if value is not None}
        parameters |= {"path": str(Path(args.file).expanduser().absolute())}
        _report(parameters | {"formula": args.formula, "methods": ",".join(args.method)}, target)
    if args.json:
        for warning in weak:
            print(f"ivkit: warning: {printable(warning)}", file=sys.stderr)
        result = {"format_version": 1, "formula": args.formula, **analysis.to_dict()}
        result["skipped"] = {name: _in_flags(why) for name, why in analysis.skipped.items()}
        result["warnings"] = [*map(_in_flags, doubts), *weak]
        print(json.dumps(result, indent=2, allow_nan=False))
    return 0


def _in_flags(message: str) -> str:
    def flag(found: re.Match[str]) -> str:
        return f"--{found[1].replace('_', '-')}{'' if found[2] else ' '}"

    return _KEYWORD.sub(flag, message.replace(" when building the Model", "COLUMN"))


def _report_target(report: str, file: str) -> Path:
    """Refuse a bad target before the work is done, and above all the data file itself."""
    target, source = Path(report).expanduser(), Path(file).expanduser()
    try:
        if target.exists() and source.exists() and target.samefile(source):
            raise IVError(f"--report {report} would overwrite the data file. Choose another name.")
        if target.suffix.lower() not in (".html", ".htm") or target.is_dir():
            raise IVError(f"--report takes a file name that ends in .html, not {report!r}.")
        if source.exists() and not (source.is_file() or source.is_dir()):
            raise IVError("--report reads the data again, so a pipe will not do. Save it first.")
    except OSError as error:
        raise IVError(f"Cannot write {report}: {error.strerror}. Choose another path.") from error
    return target


def _report(parameters: dict[str, object], target: Path) -> None:
    from ..workbook.running.build import build_single

    try:
        build_single("guide/your_data", parameters, target)
    except OSError as error:
        raise IVError(f"Cannot write {target}: {error.strerror}. Choose another path.") from error
    print(f"Wrote {target}", file=sys.stderr)
