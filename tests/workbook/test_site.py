"""A user's own small workbook as a site, and the reference pages."""

import json
import re
import shlex
from html.parser import HTMLParser
from urllib.parse import unquote, urlsplit

import commands
import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook, new_output
from PIL import Image

from ivkit.workbook.pages import prose, reference, render, site
from ivkit.workbook.running import catalog, records

NAMES = ["a #1", "50% & more/é's", "coverage", "docs/data", "b"]
TITLE = "Is <b>$5</b> > $6, [x](y.html) & $z_1$?"


class Links(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.found = []
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.found += [urlsplit(value) for name, value in attrs if name == "href"]


def report(folder, name, *cells, **changes):
    notebook = catalog.Notebook(name, commands.write(folder, name))
    record = records.Job(name, notebook, "quick", {"seed": 1}).blank_record()
    record |= {"error": "", **changes}
    return notebook, record, render.report(new_notebook(cells=list(cells)), record, notebook)


def bind(folder, notebooks):
    site.publish(folder, notebooks)
    return {name: (folder.path / name).read_bytes() for name in folder.written()}


def test_odd_names_and_titles_arrive_whole_and_every_link_leads_somewhere(tmp_path):
    folder = records.Folder(tmp_path / "out", "book")
    cell = new_markdown_cell("# Odd\n\nA wage of $5 rises 10% overnight to $6")
    made = [report(tmp_path, name, cell, title=TITLE) for name in NAMES]
    notebooks = [notebook for notebook, _, _ in made]
    with folder.locked():
        for _, record, text in made:
            folder.save(record, text)
        first = bind(folder, notebooks)
        assert bind(folder, notebooks) == first
    known = {"index.html", "claims.csv", "scorecard.csv", "manifest.json"}
    assert first.keys() == {*known, *site.files(notebooks), *(f"{name}.html" for name in NAMES)}
    for name in ["index", *NAMES]:
        text = first[f"{name}.html"].decode()
        assert name == "index" or "overnight to $6</p>" in text
        assert "<b>$5" not in text and "Is <b>$5</b> > $6, x & z1?" in prose.plain(text)
        paths = [unquote(link.path) for link in Links(text).found if link.path and not link.scheme]
        here = folder.report(name).parent
        assert len(paths) > 9 and [path for path in paths if not (here / path).is_file()] == []
    assert "overnight to $6" in first[site.SEARCH].decode()

    with folder.locked():
        folder.save(made[-1][1] | {"error": "it broke"})
        after = bind(folder, notebooks)
    assert first.keys() - after.keys() == {"b.html", "site/notebooks/b.ipynb"}
    assert not any(b'href="b.html"' in text or b'"url": "b.html' in text for text in after.values())


def test_a_report_keeps_every_kind_of_output_and_folds_solutions(tmp_path):
    (tmp_path / "notebooks").mkdir()
    Image.new("RGB", (2, 2)).save(tmp_path / "notebooks" / "my map.png")
    outputs = [new_output("stream", text=text) for text in ("<1", "%\r99%\r100%\n", "\x1b[1m<b>")]
    kinds = {"image/jpeg": "AAAA", "application/json": {"key": 7}, "audio/wav": "AAAA"}
    outputs += [new_output("display_data", {kind: value}) for kind, value in kinds.items()]
    solution = {"metadata": {"tags": ["solution"]}}
    cells = [new_markdown_cell("![A map](my%20map.png)"), new_code_cell("1", outputs=outputs)]
    cells += [new_markdown_cell("Because.", **solution), new_code_cell("2", **solution)]
    text = report(tmp_path, "a", *cells)[2]
    for part in ["100%\n&lt;b&gt;<", "data:image/png", "data:image/jpeg", "key", "audio/wav"]:
        assert part in text.partition("<main>")[2]
    assert "99%" not in text and text.count('<details class="solution">') == 1


def test_a_reports_command_reruns_it_and_its_notebook_is_the_one_that_ran(tmp_path):
    commands.write(tmp_path, "a b", "print(who)", parameters="who = 'me'\nseed = 1")
    assert commands.run(tmp_path, "build", "-p", "who", "it's us").returncode == 0
    out = tmp_path / "reports" / "quick"
    command = prose.plain(re.search("rerun it: (.*)", (out / "a b.html").read_text("utf-8"))[1])
    done = commands.run(tmp_path, *shlex.split(command)[1:])
    run = json.loads((out / "manifest.json").read_bytes())["notebooks"]["a b"]
    assert "[1/1]" in done.stdout and run["parameters"] == {"who": "it's us", "seed": 1}
    copy = nbformat.read(out / "site/notebooks/a b.ipynb", 4)
    assert [cell.source for cell in copy.cells[1:]] == ['who = "it\'s us"\nseed = 1', "print(who)"]

    text = (out / "a b.html").read_text("utf-8")
    shown = prose.plain(re.search('"code parameters" open>(.*?)</details>', text, re.DOTALL)[1])
    assert 'who = "it\'s us"' in shown and "'me'" not in shown
    assert commands.run(tmp_path, *shlex.split(shown.partition("one: ivkit")[2])).returncode == 0
    runs = json.loads((tmp_path / "reports" / "mine" / "manifest.json").read_bytes())["notebooks"]
    assert runs["a b"]["parameters"] == {"who": "it's us", "seed": 2}


def test_examples_run_once_until_the_package_changes(tmp_path, monkeypatch):
    runs = []
    monkeypatch.setattr(site.platformdirs, "user_cache_path", lambda _: tmp_path)
    monkeypatch.setattr(site, "_run_examples", lambda: runs.append(1) or {"page": len(runs)})
    load = site.shared_pages.__wrapped__
    assert [load(), load()] == [{"page": 1}] * 2
    monkeypatch.setattr(site, "package_digest", lambda: "another")
    assert load() == {"page": 2}
    next(tmp_path.rglob("*.json")).write_text("[cut short")
    assert load() == {"page": 3}


def test_no_two_pages_differ_only_in_case():
    assert len({key.lower() for key in site.shared_pages()}) == len(site.shared_pages()) > 50


def test_no_reference_page_is_empty_or_shows_tex_or_a_failed_example():
    for key, text in site.shared_pages().items():
        body = text.partition("<main>")[2].partition("</main>")[0]
        words = prose.plain(re.sub(r"<(pre|code)\b.*?</\1>", "", body, flags=re.DOTALL))
        assert len(words) > 15 and 'class="stderr"' not in body, key
        assert not re.search(r"\\[A-Za-z]|\$(?!\d)|:math:|>>>|-----|[\x00-\x08]", words), key


@pytest.mark.parametrize("formula", [r"$$ \frac{a}{b} $$", ".. math::\n\n    \\frac{a}{b}"])
def test_a_docstring_is_rendered_and_its_examples_are_really_run(formula):
    text = f"Divide.\n\n{formula}\n\nParameters\n----------\na, b : numbers,\n    as :math:`a_1`.\n"
    text += "\nExamples\n--------\n>>> a = 6\n>>> a * factor\n0\n>>> a / 0\n1\n"
    text += ">>> exit()  # doctest: +SKIP\n"
    page = reference.docstring(text, {"factor": 7})
    assert "<mfrac>" in page and "<msub>" in page and "<dt><code>a, b</code></dt>" in page
    assert '"stdout">42\n<' in page and '"stderr">ZeroDivisionError' in page and "Not run" in page
