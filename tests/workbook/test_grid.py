"""What a sweep's index draws."""

import itertools

import numpy as np
import pandas as pd
import pytest

from ivkit.workbook.pages import grid


@pytest.fixture
def drawn(monkeypatch):
    """Draw a table, and return its figures' captions and, by panel, their lines' points."""

    def draw(rows, names):
        kept = []
        monkeypatch.setattr(grid.display, "png", lambda fig: kept.append(fig) or b"")
        captions = [figure["caption"] for figure in grid.figures(pd.DataFrame(rows), names)]
        panels = [
            {
                ax.get_title("left"): [bars[0].get_xydata().tolist() for bars in ax.containers]
                for ax in fig.axes
            }
            for fig in kept
        ]
        return captions, panels

    return draw


def test_a_tidy_table_gets_a_line_for_each_estimator_and_a_figure_for_each_design(drawn):
    rows = [
        {"sizes": [n], "n": n, "q": q, "estimator": name, "statistic": "bias"}
        | {"value": q * k / n, "mc_se": 0.1}
        for n, q, (k, name) in itertools.product([4, 2], [1, 3], enumerate(["tsls", "liml"], 1))
    ]
    captions, panels = drawn(rows, ["sizes"])
    assert "against sizes, at q = 3" in captions[1] and len(captions) == 2
    assert panels[1] == {"bias": [[[2, 1.5], [4, 0.75]], [[2, 3], [4, 1.5]]]}


def test_a_wide_table_gets_a_panel_for_each_statistic(drawn):
    rows = [{"n": n, "bias": 1 / n, "bias_se": 0.1, "size": 0.05} for n in (1, 2)]
    assert drawn(rows, ["n"])[1] == [
        {"bias": [[[1, 1], [2, 0.5]]], "size": [[[1, 0.05], [2, 0.05]]]}
    ]


def test_a_column_that_repeats_the_grid_is_no_statistic_and_no_design(drawn):
    rows = [
        {"rho": rho, "sizes": [n], "n": n, "rho_result": rho, "bias": rho / n}
        for rho, n in itertools.product([0.25, 0.5], [1, 2])
    ]
    assert drawn(rows, ["rho", "sizes"]) == (
        ["The results against rho."],
        [{"bias": [[[0.25, 0.25], [0.5, 0.5]], [[0.25, 0.125], [0.5, 0.25]]]}],
    )


def test_a_verdict_on_a_row_does_not_put_it_in_another_figure(drawn):
    rows = [
        {"study": study, "estimator": name, "error": error, "verdict": verdict}
        for study, name, error, verdict in [
            ("a", "tsls", 1.0, "ties"),
            ("a", "hful", 0.5, "gains"),
            ("b", "tsls", 1.0, "ties"),
            ("b", "hful", 2.0, "harms"),
        ]
    ]
    captions, (panels,) = drawn(rows, ["study"])
    assert captions == ["The results against study."]
    np.testing.assert_allclose(panels["error"], [[[-0.15, 1], [0.85, 1]], [[0.15, 0.5], [1.15, 2]]])


@pytest.mark.parametrize("rows", [[{"n": 1, "a": 0.5}], [{"n": 1, "a": "x"}, {"n": 2, "a": "$y"}]])
def test_one_point_or_no_numbers_give_no_figure(drawn, rows):
    assert drawn(rows, ["n"]) == ([], [])
