"""A reader's own paper, beside its notebooks, is judged and shown as ours are."""

import subprocess
import sys

import commands
import pandas as pd
import pytest

import ivkit
from ivkit.papers import published
from ivkit.workbook import Section, store
from ivkit.workbook.judging import anchors, shelf
from ivkit.workbook.pages import prose

HEAD = "table,design,estimator,statistic,value,rounding,status,note\n"
GOOD = "1,n=50,tsls,bias,0.25,0.005,compare,\n"
CELLS = [
    'from ivkit.workbook import Section\nsection = Section("smith")',
    'section.cell(1, "n=50", "tsls", "bias", 0.251)\nsection.cell(1, "n=50", "liml", "bias", 9.0)',
    'section.show_table(1, "Table 1.", fold=True)',
    'section.claim("Theorem 1: it is one", 1, 1, control=2, control_is="two")',
    'section.departure("a sign", "It is wrong.", confidence="high")',
    "section.close(floor=0.5)",
]


def add_paper(folder, printed=HEAD + GOOD + "1,n=50,liml,bias,1/8,0,compare,\n"):
    commands.write(folder, "smith/s1", *CELLS)
    paper = folder / "notebooks" / "smith"
    (paper / "published.csv").write_text(printed, "utf-8-sig")
    results = "result,statement,reason\nTheorem 1,One,\nTable 1,Biases,\nLemma 2,Hard,No design\n"
    (paper / "inventory.csv").write_text(results, "utf-8")
    (paper.parent / "book.toml").write_text('[papers.smith]\nauthors = "Smith and Li"\n', "utf-8")
    return paper


def test_it_is_judged_shown_and_followed(tmp_path):
    paper, out = add_paper(tmp_path), tmp_path / "reports" / "quick"
    done = commands.run(tmp_path, "build")
    assert done.returncode == 0, done.stderr
    card = pd.read_csv(out / "scorecard.csv", dtype=str).query("paper == 'smith'")
    assert card["verdict"].tolist() == ["match", "differs"]
    assert pd.read_csv(out / "claims.csv").loc[0, ["kind", "covers"]].tolist() == [
        "result",
        "Theorem 1",
    ]
    pages = {
        path.stem: path.read_text("utf-8") for path in [*out.glob("*.html"), *out.glob("smith/*")]
    }
    for name in ("index", "scorecard", "coverage", "departures"):
        assert "Smith and Li" in prose.plain(pages[name].partition("<main")[2]), name
    assert "2 of 3 have a check" in prose.plain(pages["coverage"])
    links = [
        ("coverage", anchors.claim("Theorem 1: it is one")),
        ("coverage", anchors.table(1)),
        ("scorecard", anchors.table(1)),
        ("departures", anchors.departure("a sign")),
    ]
    for name, anchor in links:
        assert f'href="smith/s1.html#{anchor}"' in pages[name]
        assert pages["s1"].count(f'id="{anchor}"') == 1

    (paper / "published.csv").write_text(HEAD + GOOD + "1,n=50,liml,bias,9,0,compare,\n", "utf-8")
    assert "2 of 2 cells match generously" in commands.run(tmp_path, "build").stdout


@pytest.mark.parametrize("start", [".", "notebooks", "notebooks/smith"])
def test_a_claim_is_a_papers_result_wherever_the_book_lists_that_paper(
    tmp_path, monkeypatch, start
):
    root = add_paper(tmp_path).parent
    for name in ("named", "notes"):
        (root / name).mkdir()
    (root / "book.toml").write_text('[papers]\nnamed = "A paper with no files yet"', "utf-8")
    monkeypatch.chdir(tmp_path)
    listed = shelf.papers()
    monkeypatch.chdir(tmp_path / start)
    kinds = {"smith": "result", "named": "result", "notes": "addition", "guide": "addition"}
    for name, kind in kinds.items():
        section = Section(name)
        section.claim("Theorem 1", 1, 1, control=2, control_is="two")
        assert section._claims["Theorem 1"]["kind"] == kind
        assert (name in listed) == (kind == "result")


def test_nbval_tests_it_in_a_copy_with_no_flags(tmp_path, monkeypatch):
    paper = add_paper(tmp_path / "ours")
    monkeypatch.setattr(store.catalog, "bundled", lambda: paper.parent)
    copy = store.copy_workbook(tmp_path / "mine")
    for name in shelf.FILES:
        (copy / "smith" / name).write_bytes((paper / name).read_bytes())
    command = [sys.executable, "-m", "pytest", "-q"]
    done = subprocess.run(command, cwd=copy.parent, capture_output=True, encoding="utf-8")
    assert f"{len(CELLS) + 1} passed" in done.stdout, done.stdout


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEAD.replace(",", ";") + GOOD, "row 1: there is no column"),
        (HEAD + GOOD + "1,n=9,tsls,bias,0.2x,0.005,compare,\n", "row 3: the value '0.2x'"),
        (HEAD + GOOD + "\n1,n=9,tsls,bias,0.2,,compare,\n", "row 4: the rounding ''"),
        (HEAD.replace("status", "Status") + GOOD, "row 1: .*'Status'.*Did you mean 'status'"),
        (HEAD.replace("note", "value") + GOOD, "row 1: the column 'value' is there twice"),
        (HEAD + GOOD + GOOD, "row 3 repeats .* of row 2"),
        (HEAD + GOOD.replace("compare", "compar"), "row 2: the status 'compar'"),
        (HEAD + GOOD.replace("0.25", "0,25"), "row 2 has 9 fields"),
        (HEAD + GOOD.replace("0.005", "-1"), "row 2: rounding"),
        (HEAD + GOOD + '1,"n=9,tsls\n', "row 3: .* quotes"),
    ],
)
def test_a_malformed_file_is_refused_by_its_row(tmp_path, monkeypatch, text, message):
    paper = add_paper(tmp_path, text)
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ivkit.IVError, match=f"smith/published.csv, {message}"):
        shelf.check()
    monkeypatch.chdir(paper)
    with pytest.raises(ivkit.IVError, match=message):
        published("smith")


@pytest.mark.parametrize(
    ("toml", "message"),
    [
        ('[papers.smith]\nauthor = "S"', "authors = "),
        ('[papers.smith]\nauthors = ["Smith", "Li"]', "authors = "),
        ('[papers]\nsmyth = "S"', "no such folder"),
        ('[papers]\ncai_li = "S"', "ivkit's own"),
    ],
)
def test_a_paper_that_is_badly_named_is_refused(tmp_path, monkeypatch, toml, message):
    (add_paper(tmp_path).parent / "book.toml").write_text(toml, "utf-8")
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ivkit.IVError, match=message):
        shelf.check()
