"""The scorecard, the claims and the pages made from them."""

import json
import math
import re
from pathlib import Path

import pandas as pd
import pytest

import ivkit
from ivkit.montecarlo import Estimate
from ivkit.papers import PAPERS, inventory, published
from ivkit.workbook import RECORD_FILE, Section
from ivkit.workbook.judging import scorecard
from ivkit.workbook.pages import render
from ivkit.workbook.pages.findings import Findings

STORED = Path(__file__).parents[1] / "stored" / "format_1" / ".records" / "stored.json"
DESIGN = "model=M1;n=250;phi=0;q=3"
PRINTED = published("velasco_wang")["value"]


@pytest.fixture
def record(tmp_path, monkeypatch):
    """Close a Section as a build would, and return its record."""
    monkeypatch.setenv(RECORD_FILE, str(tmp_path / "record.json"))

    def close(section):
        section.close(floor=0)
        found = json.loads((tmp_path / "record.json").read_text("utf-8"))
        return found | {"key": "a #1", "title": "A report"}

    return close


def judge_range(section, estimator, gap, stated=None, **options):
    """Record a range that is `gap` from the printed one; `stated` is another gap, and its error."""
    key = ("1", DESIGN, estimator, "range_05_95")
    if stated:
        options["stated"] = Estimate(PRINTED[key] + stated[0], stated[1], 10_000)
    section.cell(*key, Estimate(PRINTED[key] + gap, 0.01, 10_000), paper_reps=10_000, **options)


def claim(section, name, measured=1, **options):
    section.claim(name, measured, 1, control=3, control_is="three", **options)


def page(name, records):
    template, context = Findings(records).pages()[name]
    return render.page(template, **context)


def test_the_stated_reading_has_its_own_error_and_choices_are_counted_apart(record):
    section = Section("velasco_wang")
    judge_range(section, "WCIV", 0)
    judge_range(section, "WCIVF", 0, choice="a guess")
    judge_range(section, "WMD", 0, (0.2, 0.1))
    judge_range(section, "WMDF", 0, (0.02, 0.001))
    judge_range(section, "HFUL1", 0, (math.nan, math.nan))
    judge_range(section, "HFUL4", 1, (0, 0.01))
    records = [record(section)]
    card = Findings(records).card.dropna(subset="ours").set_index("estimator")
    assert card["verdict_stated"].to_dict() == {
        **dict.fromkeys(["WCIV", "WCIVF", "WMD", "HFUL4"], "match"),
        **{"WMDF": "differs", "HFUL1": "no_value"},
    }
    assert card.loc["WMD", "mc_se_stated"] == 0.1 and card.loc["WCIVF", "reading"] == "stated"
    total = Findings(records).summary["total"]
    assert [total[key] for key in ("judged", "match", "stated", "strict")] == [6, 5, 4, 3]
    text = page("scorecard.html", records)
    assert "3 match strictly" in text and "5 match generously" in text and "a guess (1)" in text


def test_a_cell_set_aside_shows_its_would_be_verdict(record):
    section = Section("kuersteiner_okui")
    noise = published("kuersteiner_okui").query("status == 'noise'")["value"]
    for (key, value), gap in zip(noise.items(), (0, 1e6), strict=False):
        section.cell(*key, value + gap)
    card = Findings([record(section)]).card.dropna(subset="ours")
    assert list(card["verdict"]) == ["noise"] * 2 and list(card["would_be"]) == ["match", "differs"]


def test_how_easy_a_match_is():
    card = pd.DataFrame(
        {"estimator": ["a", "b", "c"], "published": [1, 1.1, 4], "ours": [1.05, 1.05, 5]}
    ).assign(table="1", design="", statistic="s", tolerance=0.35, rounding=0, mc_se=0.07)
    found = scorecard.ease(card.assign(verdict=["match", "match", "differs"]))
    expected = [0.35 / 1.1, 2 / 6, math.sqrt(0.5), pd.Series([0.5, -0.5, 10]).std()]
    assert list(found.values()) == pytest.approx(expected)


def test_claims_carry_their_kind_and_margin_and_are_counted_apart(record):
    section = Section("velasco_wang")
    claim(section, "Theorem 4.1: as printed", Estimate(1, 0.1, 100), within=0.05)
    claim(section, "Lemma 9.6 as printed", 2, should_hold=False, kind="typo")
    claim(section, "Lemma 9.6 corrected", kind="corrected")
    claim(section, "Theorem 4.2, extended", kind="addition")
    records = [record(section)]
    claims = Findings(records).tables()["claims.csv"]
    assert list(claims["kind"]) == ["result", "typo", "corrected", "addition"]
    assert claims["margin"][0] == pytest.approx(0.45)
    total = Findings(records).summary["total"]
    assert [total[key] for key in ("result", "false", "error", "corrected")] == [1, 1, 0, 1]
    with pytest.raises(ivkit.IVError, match="kind='typo' is not one of"):
        claim(section, "A typo that holds", kind="typo")


def test_a_claim_covers_whole_names_before_its_colon(record):
    section = Section("velasco_wang")
    claim(section, "Lemma 9.10: unlike Lemma 9.2", covers="Figure 1")
    claim(section, "Theorem 4.2, extended", kind="addition")
    judge_range(section, "WCIV", 0)
    section.no_data(7, "absent")
    found = record(section)
    assert scorecard.covered(found) == ["Figure 1", "Table 1", "Lemma 9.10"]
    text = page("coverage.html", [found])
    assert "Of 1 judged cells, 1 match strictly and 1 generously" in text
    assert 'href="a%20%231.html#table-' in text
    with pytest.raises(ivkit.IVError, match="Did you mean 'Lemma 9.3'"):
        claim(section, "Some lemmas", covers=["Lemma 9.3 "])


def test_the_departures_lead_with_consequences_then_go_by_grade(record):
    section = Section("velasco_wang")
    section.departure("third", "Evidence.", confidence="low", kind="typo")
    section.departure("second", "Evidence.", confidence="low", kind="slip")
    section.departure("first", "Evidence.", confidence="low", kind="caveat", consequence="Mind.")
    text = page("departures.html", [record(section)])
    assert re.findall(r"<h3 [^>]*>(\w+)", text) == ["First", "Second", "Third"]
    assert PAPERS["velasco_wang"].version in text and "did not check later versions" in text


def test_the_release_s_records_open_and_keep_their_columns():
    stored = json.loads(STORED.read_text("utf-8"))
    old = stored["claims"][0]
    stored["claims"] += [
        old | {"claim": "Lemma 3.1", "margin": " ± 0.3"},
        old | {"measured": "nan", "should_hold": False, "holds": False},
    ]
    card, claims = Findings([stored]).tables().values()
    assert ",".join(card.columns).startswith(
        "paper,table,design,estimator,statistic,published,ours,mc_se,ours_stated,reading,verdict,note"
    )
    assert ",".join(claims.columns).startswith(
        "paper,claim,measured,expected,should_hold,holds,control_fails"
    )
    assert (card["verdict_stated"] == "match").sum() == 1 and claims["margin"][1] == 0.3
    assert list(claims["outcome"]) == ["holds", "holds", "failed"]
    assert "An example" in page("departures.html", [stored])


@pytest.mark.parametrize("paper", PAPERS)
def test_every_printed_table_is_in_the_inventory_and_every_cell_set_aside_says_why(paper):
    results, printed = inventory(paper), published(paper).reset_index()
    tables = {scorecard.table_name(t) for t in printed["table"] if re.fullmatch(r"(A\.)?\d+", t)}
    assert len(results) and results.index.is_unique and tables <= set(results.index)
    assert (results["statement"] != "").all()
    assert (printed.query("status == 'noise'")["note"] != "").all()
