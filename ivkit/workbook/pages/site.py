"""Bind a folder's pages into one site: the manual, the reference, a sidebar and a search index."""

import base64
import contextlib
import functools
import hashlib
import html
import json
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from urllib.parse import quote, unquote

import platformdirs

from ...core.errors import warn
from ...core.storage import write_atomically
from ..running.catalog import Notebook, bundled
from ..running.records import Folder, package_digest, versions
from . import render, search
from .publish import FINDINGS, book, by_chapter

MANUAL = bundled().with_name(bundled().name.replace("notebooks", "docs"))
SEARCH = "site/search.js"
STYLE, SCRIPT = "site/style.css", "site/page.js"
_SIDEBAR = re.compile(r"<!--sidebar-->.*?<!--/sidebar-->", re.DOTALL)
_SOURCE = re.compile(
    r'(?<=<a class="notebook" href=")data:application/x-ipynb\+json;base64,([^"]*)'
)


def files(notebooks: Sequence[Notebook]) -> list[str]:
    """What a book holds besides its reports, index, tables and manifest."""
    names = [notebook.name for notebook in notebooks]
    pages = [f"{key}.html" for key in [*FINDINGS, *shared_pages()] if key not in names]
    return [SEARCH, STYLE, SCRIPT, *pages, *map(_copy_of, names)]


def publish(folder: Folder, notebooks: Sequence[Notebook]) -> None:
    """Write the whole book: its own pages, the manual, the reference, the sidebar and search."""
    findings = book(folder, notebooks)
    taken = {record["key"] for record in findings.records} | {n.name for n in notebooks}
    records = [record for record in findings.records if not record["error"]]
    summaries = [key for key in FINDINGS if key not in taken]
    keys = ["index", *(record["key"] for record in records), *summaries]
    pages = {key: folder.report(key).read_bytes().decode() for key in keys}
    added = {key: text for key, text in shared_pages().items() if key not in taken}
    pages |= added
    labels = {key: html.escape(_title(text)) for key, text in pages.items()}
    labels |= {record["key"]: render.label(record["title"]) for record in records}
    groups = {
        findings.chapter_title(name): [record["key"] for record in chapter]
        for name, chapter in by_chapter(records).items()
    }
    groups["What replicates"] = summaries
    for title, start in [("The manual", "docs/"), ("The reference", "reference/")]:
        groups[title] = [key for key in added if key.startswith(start)]

    for key, text in pages.items():
        root = "../" * key.count("/")
        if source := _SOURCE.search(text):
            folder.write(_copy_of(key), base64.b64decode(source[1]))
            text = text.replace(source[0], root + quote(_copy_of(key)), 1)
        if key in added:
            text = _with_shared_assets(_without_dead_links(text, pages), root)
        sidebar = render.page("sidebar.html.j2", here=key, root=root, groups=groups, labels=labels)
        start, *end = _SIDEBAR.split(text, maxsplit=1)  # a report of version 0.1 has no such place
        folder.write(f"{key}.html", sidebar.join([start, *end]))

    sections = [
        {"group": group, "page": _title(pages[key]), **section}
        for group, members in ({"ivkit": ["index"]} | groups).items()
        for key in members
        for section in search.sections(key, pages[key])
    ]
    if "coverage" in summaries:
        sections += search.results(findings)
    chapters = {name: f"{quote(n.name)}.html" for n in notebooks for name in n.teaches}
    library = (render.TEMPLATES / "minisearch.min.js").read_text(encoding="utf-8")
    index = f"window.ivkitSections = {json.dumps(sections)};\n"
    index += f"window.ivkitChapters = {json.dumps(chapters)};\n"
    folder.write(SEARCH, f"{library}\n{index}")
    for asset in (STYLE, SCRIPT):
        folder.write(asset, (render.TEMPLATES / Path(asset).name).read_text(encoding="utf-8"))
    wanted = {SEARCH, STYLE, SCRIPT, *(f"{key}.html" for key in pages), *map(_copy_of, pages)}
    for name in folder.written():
        if name.startswith(("site/", "docs/", "reference/")) and name not in wanted:
            folder.remove(name)


def _copy_of(key: str) -> str:
    return f"site/notebooks/{key}.ipynb"


def _title(page: str) -> str:
    found = re.search(r"<title>(.*?) · ivkit</title>", page, re.DOTALL)
    return html.unescape(found[1]) if found else ""


def _with_shared_assets(page: str, root: str) -> str:
    """The page with links to its style and script. Only a report need stand alone."""
    head, _, rest = page.partition("<style>")
    body, _, script = rest.partition("</style>")[2].rpartition("<script>")
    links = f'<link rel="stylesheet" href="{root}{STYLE}">{body}<script src="{root}{SCRIPT}">'
    return head + links + script[script.index("</script>") :]


def _without_dead_links(page: str, pages: Mapping[str, str]) -> str:
    """The manual may point at a notebook that this book lacks, or at a file of the source tree."""
    return re.sub(
        r'<a href="\.\./([^"#]*)[^>]*>(.*?)</a>',
        lambda link: link[0] if unquote(link[1]).removesuffix(".html") in pages else link[2],
        page,
        flags=re.DOTALL,
    )


@functools.cache
def shared_pages() -> dict[str, str]:
    """The manual and the reference. Every book has the same, so the user's cache keeps them."""
    inputs = repr([package_digest(), versions()]).encode()
    inputs += b"".join(path.read_bytes() for path in sorted(MANUAL.glob("*.*")))
    stamp = hashlib.sha256(inputs).hexdigest()
    installation = hashlib.sha256(bytes(MANUAL)).hexdigest()[:16]
    cache = platformdirs.user_cache_path("ivkit") / "site" / f"{installation}.json"
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        return dict(json.loads(cache.read_bytes())[stamp])
    pages = _run_examples()
    with contextlib.suppress(OSError):
        if pages:
            write_atomically(cache, json.dumps({stamp: pages}))
    return pages


def _run_examples() -> dict[str, str]:
    # Relative paths would mean something else in the other folder.
    environment = os.environ | {"MPLBACKEND": "agg"}
    for name in {"PYTHONPATH", "IVKIT_DATA"} & environment.keys():
        paths = filter(None, environment[name].split(os.pathsep))
        environment[name] = os.pathsep.join(map(os.path.abspath, paths))
    with tempfile.TemporaryDirectory(prefix="ivkit-", ignore_cleanup_errors=True) as folder:
        command = [sys.executable, "-m", f"{__package__}.reference", "pages.json"]
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True)
        if done.returncode:
            reason = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            warn(f"The book will lack its manual and reference ({reason}). Reinstall ivkit.")
            return {}
        return dict(json.loads(Path(folder, "pages.json").read_bytes()))
