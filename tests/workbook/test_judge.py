import math

import numpy as np
import pandas as pd
import pytest

import ivkit
from ivkit.montecarlo import Estimate
from ivkit.papers import PAPERS, published
from ivkit.workbook import Section
from ivkit.workbook.judging import judge
from ivkit.workbook.pages import findings, render

CELL = (1, "model=M1;n=250;phi=0;q=3", "WCIV", "range_05_95")  # printed as 0.8347


def test_the_rule():
    simulated = judge.allowance(1.0, 0.005, Estimate(1.1, 0.02, 2500), paper_reps=10_000)
    assert simulated == pytest.approx(3.5 * math.hypot(0.02, 0.01) + 0.005)
    rate = judge.allowance(0.06, 0, Estimate(0.0, 0.0, 100, is_rate=True), paper_reps=500)
    assert rate == pytest.approx(3.5 * math.sqrt(0.05 * 0.95 * (1 / 100 + 1 / 500)))
    assert judge.allowance(1.0, 0.005, 1.0) == pytest.approx(0.01)


@pytest.mark.parametrize(
    ("ours", "verdict"), [(0.88, "match"), (0.89, "differs"), (math.nan, "differs")]
)
def test_a_cell_is_judged_and_can_be_recorded_again(ours, verdict):
    section = Section("velasco_wang")
    for value in (5.0, ours):
        section.cell(*CELL, Estimate(value, 0.01, 10_000), paper_reps=10_000)
    assert list(section.cells()["verdict"]) == [verdict]


def test_a_cell_that_is_not_printed_is_refused():
    with pytest.raises(ivkit.IVError, match="Did you mean"):
        Section("velasco_wang").cell(*CELL[:3], "range", 1.0)


@pytest.mark.parametrize(
    ("measured", "control", "should_hold", "failure"),
    [
        (1, 2, True, None),
        (2, 2, False, None),
        (2, 2, True, "does not hold"),
        (1, 2, False, "should not"),
        (1, 1, True, "control"),
        (1, math.nan, True, "control"),
    ],
)
def test_what_fails_a_claim(measured, control, should_hold, failure):
    section = Section("guide")
    section.claim("Lemma", measured, 1, control=control, control_is="x", should_hold=should_hold)
    found = judge.failures([], list(section._claims.values()), 1)
    assert [failure in text for text in found] == ([True] if failure else [])


@pytest.mark.parametrize(
    "missing",
    [
        math.nan,
        None,
        pd.NA,
        [],
        [2.0, math.nan],
        {"a": np.float32("nan")},
        np.array([[2.0, math.nan]]),
        pd.Series([2.0, None]),
        np.ma.masked_invalid([2.0, math.nan]),
        Estimate(2.0, math.nan, 1),
        pd.Series({"a": Estimate(math.nan, 0.1, 9)}),
        [Estimate(2.0, math.inf, 5)],
    ],
)
@pytest.mark.parametrize("should_hold", [True, False])
def test_a_missing_value_proves_nothing(missing, should_hold):
    section = Section("guide")
    options = {"control_is": "x", "should_hold": should_hold}
    section.claim("A", missing, "text", test=lambda _: should_hold, control=missing, **options)
    first, second = judge.claim_failures(section._claims["A"])
    assert "A could not be judged" in first and "control of A" in second


def test_a_wrong_constant_fails_and_enters_no_match_rate():
    section, table = Section("kuersteiner_okui"), published("kuersteiner_okui")
    section.cell(*table.index[table["status"] == "constant"][0], 77.0)
    cells = section.cells().to_dict("records")
    assert judge.match_count(cells) == (0, 0)
    assert "constant by construction" in judge.failures(cells, [], 1)[0]


def test_the_scorecard_has_one_row_per_printed_number():
    card = findings.Findings([]).tables()["scorecard.csv"]
    assert card.groupby("paper").size().to_dict() == {
        paper: len(published(paper)) for paper in PAPERS if len(published(paper))
    }
    assert set(card["verdict"]) == {"not_run", "constant", "noise", "unreadable", "no_data"}


def test_maths_becomes_mathml():
    text = render.markdown(
        r"If $a < b'$, see [this](s2.ipynb#top). $$\frac{\alpha}{\lVert x \rVert}$$"
    )
    assert text.count("<math") == 2 and "<mfrac>" in text and "&lt;" in text
    assert "\\" not in text and "$" not in text and 'href="s2.html#top"' in text
