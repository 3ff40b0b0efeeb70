"""The published book, and a report rendered now, in headless Chromium with no network."""

import json
import shutil
from pathlib import Path
from urllib.parse import urlparse
from urllib.request import url2pathname

import nbformat
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

from ivkit.workbook import catalog, records, render

ROOT = Path(__file__).parents[2]
BOOK = ROOT / "reports" / "paper"
FLAGS = "gpu quic background-networking component-update sync"
INSPECT = r"""() => {
    const all = selector => [...document.querySelectorAll(selector)];
    const prose = document.body.cloneNode(true);
    prose.querySelectorAll("pre, code, script").forEach(node => node.remove());
    return {
        tex: prose.textContent.match(/.{0,20}(\\[A-Za-z(\[]|\$|\*\*).{0,20}/g) || [],
        undrawn: all("math").filter(m => m.checkVisibility() && !m.clientWidth).length,
        broken: all("img").filter(image => !image.naturalWidth || !image.alt).length,
        warnings: all("pre.stderr").map(node => node.textContent),
        paths: document.body.textContent.match(/\/(home|root|tmp|Users|site-packages)\/.*/g) || [],
        overflow: document.documentElement.scrollWidth > innerWidth,
        anchors: all("a[href^='#']").filter(a => !window[decodeURI(a.hash.slice(1))]).length,
        links: all("a[href]").map(a => a.href),
        figures: all("img").length,
    };
}"""


@pytest.fixture(scope="module")
def visit():
    """Check a file at the width of a phone, and return its links and its number of figures."""
    path = (
        shutil.which("chromium")
        or shutil.which("chromium-browser")
        or shutil.which("google-chrome")
    )
    if not path:
        pytest.skip("install Chromium, and put it on the PATH, to test the reports in a browser")
    with sync_playwright() as playwright:
        flags = ["--no-first-run", *(f"--disable-{name}" for name in FLAGS.split())]
        browser = playwright.chromium.launch(executable_path=path, args=flags)
        page = browser.new_page(viewport={"width": 390, "height": 800}, offline=True)
        outside = []
        page.on("request", lambda r: r.url.startswith(("file:", "data:")) or outside.append(r.url))
        page.on("pageerror", outside.append)

        def open_file(file):
            page.goto(file.as_uri())
            found = page.evaluate(INSPECT)
            links, figures = found.pop("links"), found.pop("figures")
            assert not outside and {name: value for name, value in found.items() if value} == {}
            return links, figures

        yield open_file
        browser.close()


@pytest.mark.parametrize(
    "name", ["index", "departures", *(n.name for n in catalog.notebooks(ROOT / "notebooks"))]
)
def test_a_published_page(visit, name):
    links, figures = visit(BOOK / f"{name}.html")
    local = [Path(url2pathname(urlparse(link).path)) for link in links if link.startswith("file:")]
    assert local and [path for path in local if not path.exists()] == []
    assert figures or "/" not in name


def test_a_report_rendered_now_and_that_faults_are_seen(visit, tmp_path):
    (notebook,) = catalog.select(ROOT / "notebooks", ["velasco_wang/s2_estimators"])
    record = records.Job(notebook.name, notebook, "quick", notebook.profile("quick")).blank_record()
    text = render.report(nbformat.read(notebook.path.with_suffix(".ipynb"), 4), record)
    file = tmp_path / "report.html"
    file.write_text(text, "utf-8")
    assert visit(file)[1] >= 2
    for fault in (
        r"<p>\beta</p>",
        '<img alt="a" src="gone.png">',
        '<pre class="stderr">Warning</pre>',
    ):
        file.write_text(text.replace("</main>", fault + "</main>"), "utf-8")
        with pytest.raises(AssertionError):
            visit(file)


def test_the_published_book_is_complete_and_small():
    runs = json.loads((BOOK / "manifest.json").read_text())["notebooks"].values()
    assert {(run["status"], run["profile"]) for run in runs} == {("ok", "paper")}
    card = pd.read_csv(BOOK / "scorecard.csv", dtype=str)
    assert not (card["verdict"] == "not_run").any()
    assert sum(path.stat().st_size for path in BOOK.rglob("*") if path.is_file()) < 20e6


def test_the_readme_gives_the_published_totals():
    card, readme = pd.read_csv(BOOK / "scorecard.csv"), (ROOT / "README.md").read_text("utf-8")
    match, differs = (card["verdict"] == verdict for verdict in ("match", "differs"))
    assert f"{match.sum():,} of {(match | differs).sum():,}" in readme
    kinds = [match & (card["reading"] == reading) for reading in ("stated", "inferred")]
    for counts in pd.concat([*kinds, differs], axis=1).groupby(card["paper"]).sum().to_numpy():
        assert "| {:,} | {:,} | {:,} |".format(*counts) in readme
