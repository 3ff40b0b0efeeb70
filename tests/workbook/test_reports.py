"""The book, as published and as rendered now, in headless Chromium with no network."""

import inspect
import json
import re
import shutil
from pathlib import Path
from urllib.parse import unquote, urlparse
from urllib.request import url2pathname

import nbformat
import pandas as pd
import pytest
from playwright.sync_api import expect, sync_playwright

import ivkit
from ivkit.workbook.pages import findings, render, site
from ivkit.workbook.running import catalog, records

ROOT = Path(__file__).parents[2]
PUBLISHED = ROOT / "reports" / "paper"
IS_SITE = (PUBLISHED / site.SEARCH).exists()  # version 0.1 published loose reports
NOTEBOOKS = catalog.notebooks(ROOT / "notebooks")
PHONE, LAPTOP = {"width": 390, "height": 800}, {"width": 1280, "height": 800}
PATIENCE = 120_000  # milliseconds; Playwright's own five seconds are few on a loaded machine
FLAGS = "gpu quic background-networking component-update sync"
INSPECT = r"""() => {
    const all = selector => [...document.querySelectorAll(selector)];
    const prose = document.body.cloneNode(true);
    prose.querySelectorAll("pre, code, script").forEach(node => node.remove());
    const unfolded = all("details.solution[open]").length;
    all("details.solution, details.table").forEach(fold => fold.open = true);
    return {
        unfolded,
        tex: prose.textContent.match(/.{0,20}(\\[A-Za-z(\[]|\$(?!\d)|\*\*|:math:).{0,20}/g) || [],
        undrawn: all("math").filter(m => m.checkVisibility() && !m.clientWidth).length,
        broken: all("img").filter(image => !image.naturalWidth || !image.alt).length,
        warnings: all("pre.stderr").map(node => node.textContent),
        paths: document.body.textContent.match(/\/(home|root|tmp|Users|site-packages)\/.*/g) || [],
        overflow: document.documentElement.scrollWidth > innerWidth,
        links: all("a[href]").map(a => a.href),
    };
}"""
CUT_OFF = """() => {
    dispatchEvent(new Event("resize"));
    const cut = [...document.querySelectorAll(".scroll:has(table), html")];
    return cut.filter(n => n.scrollWidth > n.clientWidth + 1).map(n => n.innerText.slice(0, 60));
}"""


def stored_report(notebook):
    record = records.Job(notebook.name, notebook, "quick", notebook.profile("quick")).blank_record()
    document = nbformat.read(notebook.path.with_suffix(".ipynb"), 4)
    return record | {"error": ""}, render.report(document, record, notebook)


@pytest.fixture(scope="module")
def rendered(tmp_path_factory):
    """The book as today's code renders it from the notebooks' stored outputs."""
    folder = records.Folder(tmp_path_factory.mktemp("book"), "book")
    with folder.locked():
        for notebook in NOTEBOOKS:
            folder.save(*stored_report(notebook))
        site.publish(folder, NOTEBOOKS)
    return folder.path


@pytest.fixture(scope="module")
def book(request):
    return PUBLISHED if IS_SITE else request.getfixturevalue("rendered")


@pytest.fixture(scope="module")
def browser():
    path = next(
        filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), 0
    )
    if not path:
        pytest.skip("install Chromium, and put it on the PATH, to test the reports in a browser")
    with sync_playwright() as playwright:
        flags = ["--no-first-run", *(f"--disable-{name}" for name in FLAGS.split())]
        browser = playwright.chromium.launch(executable_path=path, args=flags)
        page = browser.new_page(offline=True)
        page.set_default_timeout(PATIENCE)
        expect.set_options(timeout=PATIENCE)
        yield page
        browser.close()


@pytest.fixture
def page(browser):
    """A page on which any script error, or any request beyond the disk, fails the test."""
    faults = []
    listeners = {
        "request": lambda r: r.url.startswith(("file:", "data:")) or faults.append(r.url),
        "pageerror": lambda error: faults.append(error),
    }
    for event, listener in listeners.items():
        browser.on(event, listener)
    browser.set_viewport_size(LAPTOP)
    yield browser
    for event, listener in listeners.items():
        browser.remove_listener(event, listener)
    assert faults == []


def faults(page, file):
    """What is wrong with a file on a phone or a laptop."""
    page.set_viewport_size(PHONE)
    page.goto(file.as_uri())
    found = page.evaluate(INSPECT)
    page.set_viewport_size(LAPTOP)
    page.wait_for_function(f"innerWidth == {LAPTOP['width']}")
    found["cut off"] = page.evaluate(CUT_OFF)
    found["links"] = [link for link in set(found["links"]) if is_dead(urlparse(link))]
    return {name: value for name, value in found.items() if value}


def is_dead(link):
    if link.scheme != "file":
        return False
    path, anchor = Path(url2pathname(link.path)), f'id="{unquote(link.fragment)}"'
    return not path.is_file() or bool(link.fragment and anchor not in path.read_text("utf-8"))


@pytest.mark.parametrize("name", [notebook.name for notebook in NOTEBOOKS])
def test_a_report(page, book, name):
    assert faults(page, book / f"{name}.html") == {}
    assert page.locator("main img").count()
    assert page.locator(".sidebar [aria-current]").is_visible()
    assert f"ivkit build {name} --profile" in page.inner_text(".byline")
    copy = (book / name).parent / page.get_attribute("a.notebook", "href")
    nbformat.validate(nbformat.read(copy, 4))


@pytest.mark.parametrize("pattern", ["*.html", "docs/*.html", "reference/*.html"])
def test_the_other_pages(page, book, pattern):
    found = {}
    # The reference's pages are alike, so the longest stand for all; test_site.py reads every one.
    for file in sorted(book.glob(pattern), key=lambda file: -file.stat().st_size)[:12]:
        found[file.name] = faults(page, file)
        assert page.locator("input[type=search]").count() == page.locator("h1").count() == 1
    assert len(found) >= 4 and {name: fault for name, fault in found.items() if fault} == {}


def test_every_public_name_and_page_of_the_manual_is_there(book):
    wanted = [f"reference/{name}" for name in [*ivkit.__all__, "data.card", "ConfidenceSet"]]
    wanted += [f"docs/{path.stem}" for path in ROOT.glob("docs/*.md")]
    assert [name for name in wanted if not (book / f"{name}.html").exists()] == []


@pytest.mark.parametrize(
    ("start", "size", "query", "first"),
    [
        ("index", LAPTOP, "concentration parameter", "guide/primer.html#weak-instruments"),
        ("cai_li/schooling", PHONE, "ivkit.hful", "reference/hful.html"),
        ("docs/data", LAPTOP, "dominguez_lobato", "reference/dominguez_lobato.html"),
        ("reference/tsls", PHONE, "glosary", "guide/primer.html#glossary"),
    ],
)
def test_search_leads_to_the_right_place(page, rendered, start, size, query, first):
    page.set_viewport_size(size)
    page.goto((rendered / f"{start}.html").as_uri())
    page.fill("input[type=search]", "<b>qqqzzz")
    expect(page.locator(".found")).to_have_text("Nothing found for “<b>qqqzzz”.")
    page.fill("input[type=search]", query)
    page.click(".found a")
    page.wait_for_url(lambda url: url.startswith(f"{rendered.as_uri()}/{first}"))


def found(page, query):
    """The addresses that a search gives, from the book's folder."""
    page.fill("input[type=search]", "qqqzzz")
    expect(page.locator(".found p")).to_be_visible()
    page.fill("input[type=search]", query)
    expect(page.locator(".found a").first).to_be_visible()
    return page.eval_on_selector_all(".found a", "all => all.map(a => a.getAttribute('href'))")


def test_a_methods_name_finds_its_reference_page_and_then_its_chapter(page, rendered):
    page.goto((rendered / "index.html").as_uri())
    chapters = {name: notebook.name for notebook in NOTEBOOKS for name in notebook.teaches}
    functions = {name for name in ivkit.__all__ if inspect.isfunction(getattr(ivkit, name))}
    assert chapters.keys() == functions
    queries = {"WCIV": "wciv", "model average": "model_average", "2SLS": "tsls"}
    queries["Anderson–Rubin test"] = "anderson_rubin"
    queries["functional coefficients"] = "functional_coefficient"
    for query, name in queries.items():
        assert found(page, query)[:2] == [f"reference/{name}.html", f"{chapters[name]}.html"]
    assert any(link.startswith("docs/") for link in found(page, "two-way clustering"))


def test_a_citation_finds_what_its_names_and_label_find(page, rendered):
    page.goto((rendered / "index.html").as_uri())
    assert found(page, "Velasco et al. (2024), Table 7 as printed") == found(
        page, "Velasco Table 7"
    )


def test_the_keyboard_skips_to_the_text_and_closes_the_menu(page, rendered):
    page.set_viewport_size(PHONE)
    page.goto((rendered / "guide/primer.html").as_uri())
    expect(page.locator(".skip")).not_to_be_in_viewport()
    page.keyboard.press("Tab")
    expect(page.locator(".skip")).to_be_in_viewport()
    page.keyboard.press("Enter")
    expect(page.locator(".page")).to_be_focused()
    page.click(".menu")
    assert page.is_visible(".sidebar")
    page.keyboard.press("Escape")
    assert not page.is_visible(".sidebar")


def test_on_a_phone_figures_enlarge_and_wide_tables_keep_their_labels(page, rendered):
    page.set_viewport_size(PHONE)
    page.goto((rendered / "velasco_wang/s6_1_setup_1.html").as_uri())
    page.click("main img")
    page.locator(".enlarged img").evaluate("image => image.decode()")
    assert page.locator(".enlarged img").bounding_box()["width"] > 2 * PHONE["width"]
    page.keyboard.press("Escape")
    expect(page.locator(".enlarged")).to_have_count(0)
    page.evaluate("document.querySelectorAll('details.table').forEach(fold => fold.open = true)")
    table = page.locator("table.cells.scrolls").first
    assert (
        table.evaluate("t => (t.parentElement.scrollLeft = 999, t.parentElement.scrollLeft)") > 50
    )
    assert table.locator("tbody tr:not(.design) th").first.bounding_box()["x"] >= 0

    page.goto((rendered / "guide/referee.html").as_uri())
    panel = page.locator("table.scrolls tbody th[colspan] > span").first
    assert panel.evaluate(
        "n => (n.closest('.scroll').scrollBy(999, 0), n.closest('.scroll').scrollLeft)"
    )
    assert panel.bounding_box()["x"] >= 0
    assert page.locator("nav.contents a").count() > 8


def test_the_dark_theme_is_light_on_dark_and_keeps_figures_on_white(page, rendered):
    def brightness(selector, style):
        colour = page.locator(selector).first.evaluate(f"node => getComputedStyle(node).{style}")
        return sum(map(int, re.findall(r"\d+", colour)[:3])) / 3

    page.goto((rendered / "guide/primer.html").as_uri())
    assert brightness("body", "backgroundColor") == 255
    page.emulate_media(color_scheme="dark")
    try:
        assert brightness("body", "backgroundColor") < 50 and brightness("h1", "color") > 200
        assert brightness("main img", "backgroundColor") == 255
    finally:
        page.emulate_media(color_scheme="light")


def test_on_a_phone_the_menu_leads_from_the_front_page_to_a_folded_solution(page, rendered):
    page.set_viewport_size(PHONE)
    page.goto((rendered / "index.html").as_uri())
    assert page.is_visible(".cover img") and page.locator(".ways section").count() == 3
    assert not page.is_visible(".sidebar")
    page.click(".menu")
    page.click(".sidebar a")
    page.wait_for_url("**/guide/primer.html")
    assert page.locator("h3[id^=exercise]").count() == page.locator(".solution").count() >= 4
    assert not page.is_visible(".solution table")
    page.click(".solution > summary")
    assert page.is_visible(".solution table")


@pytest.mark.parametrize(
    ("kind", "fault"),
    [
        ("tex", r"<p>\beta</p>"),
        ("broken", '<img alt="a" src="gone.png">'),
        ("warnings", '<pre class="stderr">Warning</pre>'),
        ("links", '<a href="#nowhere">a</a>'),
        ("cut off", f'<div class="scroll"><table>{"<td>12345</td>" * 60}</table></div>'),
    ],
    ids=lambda value: value[:8],
)
def test_faults_are_seen(page, tmp_path, kind, fault):
    file = tmp_path / "page.html"
    file.write_text(render.article("A", f"<h1>A</h1>{fault}"), "utf-8")
    assert list(faults(page, file)) == [kind]


def test_the_book_is_small(book):
    assert sum(path.stat().st_size for path in book.rglob("*") if path.is_file()) < 25e6


if IS_SITE:

    def test_the_published_book_is_complete():
        runs = json.loads((PUBLISHED / "manifest.json").read_text())["notebooks"]
        assert runs.keys() == {notebook.name for notebook in NOTEBOOKS}
        assert {(run["status"], run["profile"]) for run in runs.values()} == {("ok", "paper")}
        card = pd.read_csv(PUBLISHED / "scorecard.csv", dtype=str)
        assert not (card["verdict"] == "not_run").any()

    @pytest.mark.parametrize(
        ("query", "first"),
        [
            ("Velasco Table 1", "velasco_wang/s6_1_setup_1.html#table-1-"),
            ("Hsu and Kuan's table 2", "hsu_kuan/s5_2_endogenous.html#table-2-"),
            ("Cho-Phillips Thm. 5", "cho_phillips/s5_neumann.html#check-theorem-5-"),
        ],
    )
    def test_a_papers_name_and_a_label_find_that_result(page, query, first):
        page.goto((PUBLISHED / "index.html").as_uri())
        assert found(page, query)[0].startswith(first)
        assert all("#table-1-" in link for link in found(page, "Table 1")[:3])

    @pytest.mark.parametrize(
        ("start", "kind"),
        [
            ("departures", "check"),
            ("departures", "departure"),
            ("coverage", "table"),
            ("coverage", "check-figure"),
            ("scorecard", "table"),
        ],
    )
    def test_a_link_lands_on_its_check_unfolded_and_marked(page, start, kind):
        page.goto((PUBLISHED / f"{start}.html").as_uri())
        # The links to evidence. A departure's own prose may also refer to a whole chapter.
        links = page.eval_on_selector_all("main :is(td, small) a", "all => all.map(a => a.href)")
        assert all("#" in link for link in links)
        page.goto([link for link in links if f".html#{kind}-" in link][-1])
        marked = page.locator(".check:target, :target :is(.caption, summary, blockquote)").first
        expect(marked).to_be_in_viewport()
        assert marked.evaluate("node => getComputedStyle(node).boxShadow") != "none"
        assert page.locator(":target details:not([open])").count() == 0

    def test_the_departures_have_contents_and_no_count_is_a_bare_match(page):
        page.goto((PUBLISHED / "departures.html").as_uri())
        listed = page.eval_on_selector_all(".contents li a", "all => all.map(a => a.hash.slice(1))")
        entries = page.eval_on_selector_all("main h3", "all => all.map(heading => heading.id)")
        assert sorted(set(listed)) == sorted(entries) and len(entries) > 20
        for name in ("index", "coverage", "velasco_wang/s6_1_setup_1"):
            page.goto((PUBLISHED / f"{name}.html").as_uri())
            text = page.inner_text("main")
            assert re.search(r"\d (match )?strict", text) and re.search(r"\d generous", text)
            assert not re.search(r"\d of [\d,]+ (\w+ ){0,2}match\b", text)

    def test_the_readme_gives_the_published_totals():
        stored = records.Folder(PUBLISHED, "book").records().values()
        summary = findings.Findings(list(stored)).summary
        readme = (ROOT / "README.md").read_text("utf-8")
        assert all(f"{summary['total'][key]:,}" in readme for key in ("judged", "strict", "match"))
        for name, paper in summary["papers"].items():
            (row,) = [line for line in readme.splitlines() if line.startswith(f"| {paper.authors}")]
            if (score := summary["scores"][name])["judged"]:
                assert all(f"| {score[key]:,} |" in row for key in ("strict", "match", "differs"))
