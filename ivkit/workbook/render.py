"""Turn an executed notebook into one HTML file that needs no network and names no local path."""

import functools
import html
import os
import re
import site
import tempfile
from collections.abc import Mapping
from pathlib import Path, PurePath
from typing import Any

import jinja2
from nbconvert import HTMLExporter
from nbconvert.filters.markdown_mistune import IPythonRenderer, MarkdownWithMath

from .maths import mathml

TEMPLATES = Path(__file__).with_name("templates")
NAVIGATION = re.compile(r'(<nav class="book">).*?(</nav>)', re.DOTALL)
# A cell that only presents results starts with its code folded.
_PRESENTS = re.compile(r"\b(say|show|Section)\(|\bsection\.\w+\(")


class _Renderer(IPythonRenderer):
    """Maths becomes MathML, which browsers draw themselves; links to notebooks lead to reports."""

    def inline_math(self, body: str) -> str:
        return mathml(body, "inline")

    def block_math(self, body: str) -> str:
        return f'<span class="equation">{mathml(body, "block")}</span>'

    def latex_environment(self, name: str, body: str) -> str:
        return self.block_math(rf"\begin{{{name}}}{body}\end{{{name}}}")

    def heading(self, text: str, level: int, **_: Any) -> str:
        anchor = "-".join(re.findall(r"\w+", html.unescape(re.sub("<[^>]+>", "", text)).lower()))
        return f'<h{level} id="{anchor}">{text}</h{level}>\n'

    def link(self, text: str, url: str, title: str | None = None) -> str:
        local = url if "://" in url else re.sub(r"\.ipynb(?=$|#)", ".html", url)
        return str(super().link(text, local, title))


def markdown(source: str) -> str:
    """Markdown with $maths$ as HTML."""
    text = str(MarkdownWithMath(renderer=_Renderer(escape=False)).render(source))
    # A line may not break between a formula and the bracket or punctuation that touches it.
    touching = r'\(?<math display="inline">(?:(?!</math>).)*</math>[),.;:]*'
    return re.sub(touching, lambda found: f'<span class="together">{found[0]}</span>', text)


def page(template: str, **context: Any) -> str:
    """Fill one of the templates. Everything is escaped unless the template says otherwise."""
    return _environment().get_template(template).render(**context)


def report(document: Any, record: Mapping[str, Any]) -> str:
    """The report of an executed notebook, with its contents list and footer."""
    shown = {name: _shorten(value) for name, value in record["parameters"].items()}
    for cell in document.cells:
        cell.metadata["folded"] = bool(_PRESENTS.search(cell.source)) or cell.source.startswith(
            ("import ", "from ")
        )
    exporter = HTMLExporter(
        raw_template=(TEMPLATES / "cells.html.j2").read_text(encoding="utf-8"),
        filters={"prose": markdown},
    )
    body = _without_paths(exporter.from_notebook_node(document)[0], record["parameters"])
    contents = re.findall(r'<h2 id="([^"]*)">(.*?)</h2>', body)
    heading, found, rest = body.partition("</h1>")
    return page(
        "report.html.j2",
        title=re.sub(r"[$\\`]", "", record["title"]),
        heading=heading + found if found else "",
        body=rest if found else body,
        contents=contents,
        record=record,
        parameters=shown,
    )


@functools.cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(TEMPLATES),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["inline"] = _inline
    return environment


def _inline(source: str, key: str = "") -> str:
    """Markdown without its paragraph, for a page at the top; links were written in report `key`."""
    text = re.sub(r"</?p>", "", markdown(source)).strip()
    return re.sub(r'href="(?!\w+:|#)', lambda found: found[0] + key[: key.rfind("/") + 1], text)


def _shorten(value: Any) -> Any:
    return PurePath(value).name if isinstance(value, str) and os.path.isabs(value) else value


def _without_paths(body: str, parameters: Mapping[str, Any]) -> str:
    """Cut this machine's folders from warnings and from anything else a cell printed."""
    folders = [Path(__file__).parents[2], Path.cwd(), Path.home(), tempfile.gettempdir()]
    folders += [*site.getsitepackages(), Path(os.environ.get("IVKIT_DATA", "")).resolve()]
    folders += [Path(value).parent for value in parameters.values() if _shorten(value) != value]
    names = {html.escape(str(folder)) for folder in folders if len(Path(str(folder)).parts) > 1}
    pattern = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    # Inside base64 a folder's name would follow a letter, digit, plus or slash.
    return re.sub(rf"(?<![\w+/<])(?:{pattern})(?![\w-])", "…", body)
