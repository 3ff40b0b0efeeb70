"""The manual, and the reference from the docstrings of every public name, with examples run.

``python -m ivkit.workbook.pages.reference FILE`` writes them as JSON. Examples may write files
and draw, so a build runs it in a process and a folder of its own.
"""

import base64
import contextlib
import doctest
import functools
import html
import importlib
import inspect
import io
import json
import re
import sys
import textwrap
from pathlib import Path
from typing import Any

from matplotlib import pyplot

from ...model.sample import Sample
from .. import display
from . import prose, render
from .site import MANUAL

MODULES = ("ivkit", "ivkit.data", "ivkit.designs", "ivkit.montecarlo", "ivkit.workbook")
# The headings of the reference's index, each with the folders of the package that it covers.
TOPICS = {
    "Models and analyses": ("model", "analysis"),
    "Estimators": ("estimators",),
    "Tests and diagnostics": ("inference",),
    "Results": ("results",),
    "Simulation": ("montecarlo", "designs"),
    "Data": ("data", "files"),
    "Writing notebooks": ("workbook",),
}
# Other pages of the manual come at 0, by name.
PLACES = {
    "interface": -3,
    "your-data": -2,
    "inference": -1,
    "tables": -1,
    "adding-a-paper": 1,
    "development": 2,
}


def pages() -> dict[str, str]:
    """Every page, by its path in the book without the suffix."""
    found = {}
    topics: dict[str, dict[str, str]] = {topic: {} for topic in [*TOPICS, "Other"]}
    for name, item in sorted(public().items(), key=lambda pair: pair[0].lower()):
        folder = getattr(item, "__module__", f"ivkit.{name}").split(".")[1]
        topic = next((topic for topic in TOPICS if folder in TOPICS[topic]), "Other")
        topics[topic][name] = prose.inline((inspect.getdoc(item) or "").split("\n\n")[0])
        found[f"reference/{name}"] = render.article(name, _entry(name, item))
    index = render.page("reference.html.j2", title="Reference", topics=topics)
    return _manual() | {"reference/index": index} | found


@functools.cache
def public() -> dict[str, Any]:
    """The public names, without ``ivkit.``, and the classes that they and their methods return."""
    found: dict[str, Any] = {"Sample": Sample}  # what a reader's own estimator is handed
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            found[f"{module.__name__}.{name}".removeprefix("ivkit.")] = getattr(module, name)
    queue = list(found.values())
    for item in queue:
        for function in _members(item).values() if inspect.isclass(item) else [item]:
            returned: Any = getattr(function, "__annotations__", {}).get("return")
            if isinstance(returned, str):
                returned = vars(sys.modules[function.__module__]).get(returned)
            ours = inspect.isclass(returned) and returned.__module__.startswith("ivkit.")
            if ours and returned not in queue:
                # On macOS and Windows, TF.html would be the same file as tf.html.
                clash = returned.__name__.lower() in map(str.lower, found)
                found[f"{returned.__name__}-class" if clash else returned.__name__] = returned
                queue.append(returned)
    return found


def docstring(text: str, namespace: dict[str, Any], level: int = 2) -> str:
    """A docstring as HTML: Markdown in numpydoc's sections, and examples run in `namespace`."""
    text = re.sub(r":math:`([^`]+)`", r"$\1$", text)
    text = re.sub(r"^( *)\.\. math::((?:.|\n+\1 +)*)", _displayed, text, flags=re.MULTILINE)
    parts = ["", *re.split(r"^(\w[\w ]*)\n-{3,}\n", text + "\n", flags=re.MULTILINE)]
    pieces = []
    for title, section in zip(parts[::2], parts[1::2], strict=True):
        pieces.append(prose.markdown(f"{'#' * level} {title}") if title else "")
        source = ""
        for part in doctest.DocTestParser().parse(section):
            if isinstance(part, doctest.Example):
                source += part.source
                if output := _run(part, namespace):
                    pieces, source = [*pieces, prose.highlight(source), output], ""
            elif part.strip():
                pieces += [prose.highlight(source) if source else "", _text(part, bool(title))]
                source = ""
        pieces.append(prose.highlight(source) if source else "")
    return "".join(pieces)


def _manual() -> dict[str, str]:
    found = {}
    for path in sorted(MANUAL.glob("*.md"), key=lambda path: (PLACES.get(path.stem, 0), path)):
        body = render.with_images(prose.markdown(path.read_text("utf-8")), path.parent)
        title = prose.plain(body.partition("</h1>")[0])
        found[f"docs/{path.stem}"] = render.article(title, _cross_linked(body, "../reference/"))
    return found


def _cross_linked(body: str, folder: str = "") -> str:
    """Make each public name that stands alone as code a link to its page in `folder`."""

    def link(found: re.Match[str]) -> str:
        known = found[1] in public()
        return f'<a href="{folder}{found[1]}.html">{found[0]}</a>' if known else found[0]

    # What is inside a link, a heading or a parameter's name is matched first, and so passed over.
    skipped = r"<a .*?</a>|<dt>.*?</dt>|<h\d.*?</h\d>"
    return re.sub(rf"{skipped}|<code>(?:ivkit\.)?([\w.]+)(?:\([^<]*\))?</code>", link, body)


def _entry(name: str, item: Any) -> str:
    importable = "." in name or name in sys.modules["ivkit"].__all__
    title = f"ivkit.{name}" if importable else name
    body = f'<h1 id="{name}"><code>{title}</code></h1>'
    body += _describe(title if importable else "", item, 2)
    if inspect.ismodule(item):
        body += prose.markdown(", ".join(f"`{name}.{member}`" for member in item.__all__))
    for member, function in _members(item).items() if inspect.isclass(item) else ():
        body += f'<h2 id="{member}"><code>{member}</code></h2>{_describe(member, function, 3)}'
    return _cross_linked(body)


def _members(kind: type) -> dict[str, Any]:
    """The documented methods and properties that ivkit gives a class, in the order written."""
    own = [vars(base) for base in kind.__mro__ if base.__module__.startswith("ivkit.")]
    members = {name: getattr(kind, name, None) for names in own for name in names if name[0] != "_"}
    found = {name: m for name, m in members.items() if inspect.isroutine(m) or type(m) is property}
    return {name: member for name, member in found.items() if inspect.getdoc(member)}


def _describe(name: str, item: Any, level: int) -> str:
    call = ""
    if name and callable(item):
        with contextlib.suppress(ValueError):  # an exception has no signature
            found = inspect.signature(item).parameters.values()
            bare = [p.replace(annotation=p.empty) for p in found if p.name != "self"]
            call = textwrap.fill(f"{name}{inspect.Signature(bare)}", 84, subsequent_indent="    ")
            call = f'<div class="signature">{prose.highlight(call)}</div>'
    namespace = dict(vars(inspect.getmodule(item) or sys.modules["ivkit"]))
    return call + docstring(inspect.getdoc(item) or "", namespace, level)


def _displayed(found: re.Match[str]) -> str:
    return f"{found[1]}$$ {' '.join(found[2].split())} $$"


def _text(text: str, titled: bool) -> str:
    """Prose, in which a section's ``names : meaning`` entries become a list of definitions."""
    entry = r"^(\*{0,2}\w+(?:, \*{0,2}\w+)*) : ((?:.|\n+ )*)" if titled else "(?!)()()"
    parts = re.split(entry, text, flags=re.MULTILINE)
    body = prose.markdown(parts[0])
    for names, meaning, rest in zip(parts[1::3], parts[2::3], parts[3::3], strict=True):
        body += f"<dl><dt><code>{names}</code></dt>"
        body += f"<dd>{prose.markdown(inspect.cleandoc(meaning))}</dd></dl>{prose.markdown(rest)}"
    return body


def _run(example: doctest.Example, namespace: dict[str, Any]) -> str:
    """What an example prints and draws, as HTML."""
    if example.options.get(doctest.SKIP):
        return '<p class="caption">Not run here.</p>'
    printed, style = io.StringIO(), "stdout"
    with contextlib.redirect_stdout(printed):
        try:
            exec(compile(example.source, "example", "single"), namespace)
        except Exception as error:
            print(f"{type(error).__name__}: {error}")
            style = "stdout" if example.exc_msg else "stderr"
    text = html.escape(printed.getvalue())
    shown = f'<pre class="{style}">{text}</pre>' if text else ""
    for number in pyplot.get_fignums():
        image = base64.b64encode(display.png(pyplot.figure(number))).decode()
        shown += f'<img src="data:image/png;base64,{image}" alt="What the example draws">'
    pyplot.close("all")
    return shown


if __name__ == "__main__":
    Path(sys.argv[1]).write_text(json.dumps(pages()), encoding="utf-8")
