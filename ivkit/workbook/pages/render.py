"""Turn an executed notebook into one HTML file that needs no network and names no local path."""

import base64
import contextlib
import functools
import html
import itertools
import mimetypes
import os
import re
import shlex
import site
import tempfile
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePath
from typing import Any
from urllib.parse import quote, unquote

import jinja2
import nbformat

from ..judging import anchors, evidence, scorecard
from ..running.catalog import Notebook
from ..running.parameters import as_run, declared, literal
from . import prose
from .paths import without_folders
from .prose import markdown

TEMPLATES = Path(__file__).with_name("templates")
# A cell that only presents results starts with its code folded.
_PRESENTS = re.compile(r"\A(import|from) |\b(say|show|Section)\(|\bsection\.\w+\(")
_WORD = r"'(?!(?i:true|false|none|null|inf|yes|no)')[A-Za-z]\w*'"
_PLAIN_LIST = re.compile(rf"\[(?:[-\d.]+|{_WORD})(?:, (?:[-\d.]+|{_WORD}))*\]")


def page(template: str, **context: Any) -> str:
    """Fill one of the templates. Everything is escaped unless the template says otherwise."""
    return _environment().get_template(template).render(**context)


def article(title: str, body: str, template: str = "article.html.j2", **context: Any) -> str:
    """A page with a list of its sections under its heading."""
    heading, found, rest = body.partition("</h1>")
    unlinked = re.sub("</?a( [^>]*)?>", "", body)
    contents = re.findall(r'<h2 id="([^"]*)">(.*?)</h2>', unlinked)
    finer = re.findall(r'<h[23] id="(?!exercise)([^"]*)">(.*?)</h[23]>', unlinked)
    if len(contents) <= 3 and len(finer) > 8:  # a few long sections, each of many parts
        contents = finer
    parts = {"heading": heading + found, "body": rest} if found else {"heading": "", "body": body}
    return page(template, title=title, contents=contents, **parts, **context)


def report(document: Any, record: Mapping[str, Any], notebook: Notebook | None = None) -> str:
    """The report of an executed notebook, which carries its source and the command that ran it."""
    cells = [cell for cell in document.cells if not _tagged(cell, "injected-parameters")]
    groups = itertools.groupby(cells, lambda cell: _tagged(cell, "solution"))
    changed = _changed_parameters(document)
    body = page(
        "cells.html.j2",
        groups=groups,
        outputs=_outputs,
        presents=_PRESENTS.search,
        landings=_landings(cells, record),
        as_run=functools.partial(as_run, values=changed),
        profile=record["profile"],
        variation=_variation(record),
    )
    if notebook:
        body = with_images(body, notebook.path.parent)
    return article(
        prose.plain(prose.inline(record["title"])),
        _without_paths(body, record["parameters"]),
        "report.html.j2",
        record=record,
        parameters={name: _shorten(value) for name, value in record["parameters"].items()},
        command=_command(record),
        source=_source(cells, changed, document.metadata.get("kernelspec", {})),
    )


def with_images(body: str, folder: Path) -> str:
    """Put the pictures that `body` takes from `folder` inside it."""

    def embed(found: re.Match[str]) -> str:
        path = folder / unquote(html.unescape(found[2]))
        kind = mimetypes.guess_type(path)[0] or ""
        with contextlib.suppress(OSError):
            if kind.startswith("image/"):
                return (
                    f"{found[1]}data:{kind};base64,{base64.b64encode(path.read_bytes()).decode()}"
                )
        return found[0]

    return re.sub(r'(<img [^>]*?src=")([^":]+)(?=")', embed, body)


@functools.cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(TEMPLATES),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters |= {"inline": _inline, "label": label, "prose": markdown}
    environment.globals["anchors"] = anchors
    environment.filters["highlight"] = prose.highlight
    return environment


def _inline(source: str, key: str = "") -> str:
    """A line of Markdown for a page at the top; its links were written in report `key`."""
    folder = quote(key[: key.rfind("/") + 1])
    return re.sub(r'href="(?!\w+:|#)', lambda found: found[0] + folder, prose.inline(source))


@functools.cache
def label(title: str) -> str:
    """A title that can stand inside a link."""
    return re.sub("</?a( [^>]*)?>", "", prose.inline(title))


def _tagged(cell: Any, tag: str) -> bool:
    return tag in cell.metadata.get("tags", [])


def _outputs(cell: Any) -> Iterator[Any]:
    """A cell's outputs, with what it printed in pieces joined, as a terminal would show it."""
    for name, run in itertools.groupby(cell.outputs, lambda output: output.get("name")):
        if name is None:
            yield from run
        else:
            text = re.sub(r"\x1b\[[\d;?]*[A-Za-z]", "", "".join(output.text for output in run))
            lines = [line.rstrip("\r").rpartition("\r")[2] for line in text.split("\n")]
            yield {"output_type": "stream", "name": name, "text": "\n".join(lines)}


def _landings(cells: list[Any], record: Mapping[str, Any]) -> dict[int, list[dict[str, Any]]]:
    """By a cell's number, its checks, and the tables that it judged and no cell showed."""
    outputs = [output for cell in cells for output in cell.get("outputs", [])]
    shown = set()
    for output in outputs:  # a table that is shown twice keeps its anchor the first time
        metadata = output.get("metadata", {})
        if metadata.get("anchor") in shown:
            del metadata["anchor"]
        elif "anchor" in metadata:
            shown.add(metadata["anchor"])
    claims = {anchors.claim(claim["claim"]): claim for claim in scorecard.claim_rows([record])}
    landings = defaultdict(list)
    for anchor, cell in record.get("places", {}).items():
        if anchor in claims:
            verdict = evidence.outcome(claims[anchor])
            landings[cell].append({"anchor": anchor, "verdict": verdict, **claims[anchor]})
        elif anchor not in shown:
            landings[cell].append({"anchor": anchor})
    return landings


def _changed_parameters(document: Any) -> dict[str, str]:
    """The source of each value that ran in place of a default, without this machine's folders."""
    values: dict[str, dict[str, Any]] = {"parameters": {}, "injected-parameters": {}}
    for cell, tag in itertools.product(document.cells, values):
        if _tagged(cell, tag) and not values[tag]:
            values[tag] = declared(cell.source, "quick")
    defaults = {name: literal(value) for name, value in values["parameters"].items()}
    return {
        name: literal(_shorten(value))
        for name, value in values["injected-parameters"].items()
        if literal(value) != defaults.get(name)
    }


def _variation(record: Mapping[str, Any]) -> str:
    """A command that changes one parameter: the seed, the first whole number, or the first."""
    numbers = {name: value for name, value in record["parameters"].items() if type(value) is int}
    if not numbers:
        name, value = next(iter(record["parameters"]), "NAME"), "VALUE"
    elif "seed" in numbers:
        name, value = "seed", str(numbers["seed"] + 1)
    else:
        name = next(iter(numbers))
        value = str(2 * numbers[name])
    arguments = record.get("arguments", {}) | {name: value}
    command = _command({**record, "arguments": arguments})
    return command.removesuffix("--force") + "--out reports/mine"


def _command(record: Mapping[str, Any]) -> str:
    words = ["ivkit", "build", record["notebook"], "--profile", record["profile"]]
    for name, text in record.get("arguments", {}).items():
        listed = isinstance(record["parameters"].get(name), list)
        if listed and _PLAIN_LIST.fullmatch(text):
            text = re.sub(r"[][' ]", "", text)  # M1,M2 needs no quotes in any shell
        words += ["-p", name, _shorten(text)]
    return shlex.join([*words, "--force"])


def _source(cells: list[Any], changed: Mapping[str, str], kernelspec: Any) -> str:
    """The notebook with the parameters that ran, and without its outputs, in base64."""
    document = nbformat.v4.new_notebook(metadata={"kernelspec": kernelspec} if kernelspec else {})
    for position, cell in enumerate(cells):
        new = getattr(nbformat.v4, f"new_{cell.cell_type}_cell")
        tags = cell.metadata.get("tags", [])
        source = as_run(cell.source, changed) if "parameters" in tags else cell.source
        document.cells.append(new(source, id=f"cell-{position}", metadata={"tags": tags}))
    return base64.b64encode(nbformat.v4.writes(document).encode()).decode()


def _shorten(value: Any) -> Any:
    return PurePath(value).name if isinstance(value, str) and os.path.isabs(value) else value


def _without_paths(body: str, parameters: Mapping[str, Any]) -> str:
    """Cut this machine's folders from warnings and from anything else a cell printed."""
    folders = [Path(__file__).parents[3], Path.cwd(), Path.home(), tempfile.gettempdir()]
    folders += [*site.getsitepackages(), Path(os.environ.get("IVKIT_DATA", "")).resolve()]
    folders += [Path(value).parent for value in parameters.values() if _shorten(value) != value]
    return without_folders(body, [Path(str(folder)) for folder in folders])
