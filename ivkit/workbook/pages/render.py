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
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePath
from typing import Any
from urllib.parse import quote, unquote

import jinja2
import nbformat

from ..running.catalog import Notebook
from . import prose
from .prose import markdown

TEMPLATES = Path(__file__).with_name("templates")
# A cell that only presents results starts with its code folded.
_PRESENTS = re.compile(r"\A(import|from) |\b(say|show|Section)\(|\bsection\.\w+\(")


def page(template: str, **context: Any) -> str:
    """Fill one of the templates. Everything is escaped unless the template says otherwise."""
    return _environment().get_template(template).render(**context)


def article(title: str, body: str, template: str = "article.html.j2", **context: Any) -> str:
    """A page with a list of its sections under its heading."""
    heading, found, rest = body.partition("</h1>")
    contents = re.findall(r'<h2 id="([^"]*)">(.*?)</h2>', re.sub("</?a( [^>]*)?>", "", body))
    parts = {"heading": heading + found, "body": rest} if found else {"heading": "", "body": body}
    return page(template, title=title, contents=contents, **parts, **context)


def report(document: Any, record: Mapping[str, Any], notebook: Notebook | None = None) -> str:
    """The report of an executed notebook, which carries its source and the command that ran it."""
    cells = [cell for cell in document.cells if not _tagged(cell, "injected-parameters")]
    groups = itertools.groupby(cells, lambda cell: _tagged(cell, "solution"))
    body = page("cells.html.j2", groups=groups, outputs=_outputs, presents=_PRESENTS.search)
    if notebook:
        body = with_images(body, notebook.path.parent)
    return article(
        prose.plain(prose.inline(record["title"])),
        _without_paths(body, record["parameters"]),
        "report.html.j2",
        record=record,
        parameters={name: _shorten(value) for name, value in record["parameters"].items()},
        command=_command(record),
        source=_source(cells, document.metadata.get("kernelspec", {})),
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


def _command(record: Mapping[str, Any]) -> str:
    words = ["ivkit", "build", record["notebook"], "--profile", record["profile"]]
    for name, text in record.get("arguments", {}).items():
        words += ["-p", name, _shorten(text)]
    return shlex.join([*words, "--force"])


def _source(cells: list[Any], kernelspec: Any) -> str:
    """The notebook that ran, without its outputs, in base64."""
    document = nbformat.v4.new_notebook(metadata={"kernelspec": kernelspec} if kernelspec else {})
    for position, cell in enumerate(cells):
        new = getattr(nbformat.v4, f"new_{cell.cell_type}_cell")
        tags = cell.metadata.get("tags", [])
        document.cells.append(new(cell.source, id=f"cell-{position}", metadata={"tags": tags}))
    return base64.b64encode(nbformat.v4.writes(document).encode()).decode()


def _shorten(value: Any) -> Any:
    return PurePath(value).name if isinstance(value, str) and os.path.isabs(value) else value


def _without_paths(body: str, parameters: Mapping[str, Any]) -> str:
    """Cut this machine's folders from warnings and from anything else a cell printed."""
    folders = [Path(__file__).parents[3], Path.cwd(), Path.home(), tempfile.gettempdir()]
    folders += [*site.getsitepackages(), Path(os.environ.get("IVKIT_DATA", "")).resolve()]
    folders += [Path(value).parent for value in parameters.values() if _shorten(value) != value]
    names = {html.escape(str(folder)) for folder in folders if len(Path(str(folder)).parts) > 1}
    pattern = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    # Inside base64 a folder's name would follow a letter, digit, plus or slash.
    return re.sub(rf"(?<![\w+/<])(?:{pattern})(?![\w-])", "…", body)
