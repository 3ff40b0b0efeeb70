"""The simulation chapters on grids of designs that their papers do not print."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest

import ivkit
from ivkit.montecarlo import Estimate
from ivkit.papers import tidy
from ivkit.papers.by_hand import largest_gap
from ivkit.papers.kuersteiner_okui import designs as averaging_designs
from ivkit.papers.kuersteiner_okui.study import Study
from ivkit.papers.velasco_wang import tables
from ivkit.workbook import Section, display, grids
from ivkit.workbook.running import catalog

SIMULATIONS = r"velasco_wang/s(6|9_2)|cho_phillips/s(6|a2)|(okui|hsu_kuan)/s5|cai_li/s3"
CHAPTERS = [n for n in catalog.notebooks(catalog.bundled()) if re.search(SIMULATIONS, n.name)]
chapters = pytest.mark.parametrize("chapter", CHAPTERS, ids=lambda chapter: chapter.name)


@chapters
def test_a_chapter_ends_with_a_sweep_over_its_own_parameters(chapter):
    command, fence = chapter.path.read_text("utf-8").splitlines()[-2:]
    words = shlex.split(command.removeprefix("# "))
    assert (words[:3], fence) == (["ivkit", "sweep", chapter.name], "# ```")
    given = dict(re.findall(r"(?:--grid|-p) (\w+)[= ](\S+)", command))
    catalog.check_declared([chapter], ["sizes", *given])
    assert chapter.parameters("quick", given) != chapter.parameters("quick", {})


@chapters
def test_a_chapter_s_defaults_are_its_paper_s_grid(chapter):
    """Otherwise its claims and its floor would be left out of the book, and nothing would fail."""
    stored = chapter.path.with_suffix(".ipynb").read_text("utf-8")
    assert "**This grid is not the paper's.**" not in stored
    assert "image/png" in stored


def test_a_parameter_may_be_one_value_and_repeats_are_dropped():
    assert tidy.counts("sizes", 500) == [500]
    assert tidy.choices("models", "M1", ["M1", "M2"]) == ["M1"]
    assert list(map(repr, tidy.numbers("means", [1.0, 0.5, 1, -0.0]))) == ["1", "0.5", "0"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sizes": []}, "sizes is empty"),
        ({"sizes": [15]}, "20 instruments need at least 22 rows"),
        ({"rhos": [1.0]}, "rhos must be below 1"),
        ({"strengths": [0.0]}, "strengths must be above 0"),
        ({"models": ["d"]}, "models"),
        ({"instruments": [2.5]}, "instruments must be a whole number"),
    ],
)
def test_an_impossible_design_is_refused_by_its_parameter(change, message):
    grid = {"sizes": 100, "models": "a", "rhos": 0.5, "strengths": 0.1, "instruments": []}
    with pytest.raises(ivkit.IVError, match=message):
        averaging_designs.grid(**grid | change)


def test_a_printed_design_keeps_its_draws_and_no_other_is_judged():
    def run(**grid):
        section = Section("velasco_wang")
        results = tables.run_grid(section, [1], {"model": ["M1"], **grid, "q": [3]}, 4, 1)
        return section, results

    alone, _ = run(n=[250])
    beside, results = run(n=[25, 250], c=[10.0])
    pd.testing.assert_frame_equal(alone.cells(), beside.cells())
    assert (results["printed"] == (results["n"] == 250)).all()
    assert not grids.is_papers_grid(beside, results, 1)
    assert "HFUL9" not in set(results.query("n == 25")["estimator"])  # 28 instruments


@pytest.mark.parametrize("family", ["tsls", "liml", "fuller", "b2sls"])
def test_the_tidy_table_of_averages_describes_the_public_estimator(family):
    design = averaging_designs.Design("a", 0.9, 40, 8, 0.01)
    models = []

    def coordinates(self, rng):
        models.append(model := self(rng))
        return np.linalg.qr(np.c_[model.instruments, model.endog, model.y], mode="r")[:, -2:]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(averaging_designs.Design, "coordinates", coordinates)
        study = Study.run(family, 9, 1, [design])
    assert list(study.cells()) == []
    for row in tidy.wide(study.results()).itertuples():
        weights = row.estimator.split("-")[-1]
        fits = [ivkit.model_average(m, estimator=family, weight_set=weights) for m in models]
        errors = [fit.params.iloc[0] - averaging_designs.BETA for fit in fits]
        assert row.median_bias == pytest.approx(np.median(errors), abs=1e-6)


def test_a_grid_is_described_by_magnitude_with_its_close_calls(monkeypatch):
    biases = {(10, "A"): -0.9, (10, "B"): 0.1, (20, "A"): 0.2, (20, "B"): -0.21, (20, "C"): np.nan}
    rows = []
    for (n, name), bias in biases.items():
        rows += tidy.rows({"n": n, "c": 4}, name, {"bias": Estimate(bias, 0.01, 9)}, n == 20)
    shown = []
    monkeypatch.setattr(display, "display", lambda data, **options: shown.append(data))
    grids.show_grid(pd.DataFrame(rows), {"bias": "bias"})
    text = " ".join(data.get("text/markdown", "") for data in shown)
    assert "The paper has some of the cases run here. Throughout, c = 4." in text
    assert "from 0.1 (0.01) for B at n = 10 to -0.9 (0.01) for A at n = 10" in text
    assert "Of the 2 cases, nearest zero is B in 1, A in 1. In 1 of them the lead" in text
    grids.show_grid(pd.DataFrame(rows[2:]), {"bias": "bias"})
    assert "-0.21 (0.01) for B. The gap between the two nearest zero is within" in str(shown[-2])


def test_a_missing_number_is_no_small_gap():
    assert largest_gap([([1, 2.2], [1, 2]), (3, 3)]) == pytest.approx(0.1)
    assert np.isnan(largest_gap([(1, 1), ([1, np.nan], [1, 1])]))
