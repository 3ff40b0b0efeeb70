"""A table's cells are those of separate fits, and users' text stays text in every format."""

import csv
import io
import math
import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import ivkit
from ivkit import IVError, IVWarning, Model
from ivkit.analysis.table_foot import set_cell
from ivkit.inference.confidence_set import ConfidenceSet

AWKWARD = "<b>R&D</b> 5% $x_1$ #1 | \\input{a} *Δ≥* [a](b)"


def frame(rows=400):
    rng = np.random.default_rng(3)
    d = pd.DataFrame(rng.normal(size=(rows, 6)), columns=["w", "z", "z2", "v", "e", "noise"])
    d["state"], d["year"], d["region"] = (rng.permutation(rows) % n for n in (60, 25, 3))
    d["pop"], d["count"] = rng.uniform(0.2, 3, rows), rng.integers(1, 4, rows)
    d["x"], d["x2"] = d.z + d.v, d.z2 + rng.normal(size=rows)
    d["y"] = d.x + d.w + d.v + d.e
    d.loc[:9, "x"], d.loc[10:14, "y"] = np.nan, np.nan
    return d


DATA = frame()
FORMULA = "y ~ w + [x ~ z]"
PLAIN = ivkit.tsls(Model.from_formula(FORMULA, DATA))
DESIGNS = [
    ({}, {"cov": "unadjusted"}),
    ({"weights": "pop", "absorb": ["year", "region"], "clusters": "state"}, {"cov": "clustered"}),
    ({"clusters": ["state", "year"]}, {"cov": "clustered", "small": True}),
    ({"weights": "count", "weight_type": "frequency"}, {"small": True}),
    ({"time": "year", "absorb": "state"}, {"cov": "hac", "lags": 1, "small": True}),
]


def cells(table, row, statistic="", panel=""):
    found = table.to_frame().reset_index()
    wanted = (found.row == row) & (found.statistic == statistic) & found.panel.str.contains(panel)
    return found[wanted].iloc[0, 3:].tolist()


@pytest.mark.parametrize(("design", "options"), DESIGNS)
def test_the_stages_are_regressions_on_the_same_rows(design, options):
    model = Model.from_formula(FORMULA, DATA, **design)
    table = ivkit.table(fit := ivkit.tsls(model, **options), diagnostics=False)
    plain = {"OLS": "y ~ w + x", "First stage": "x ~ w + z", "Reduced form": "y ~ w + z"}
    for panel, formula in plain.items():
        expected = ivkit.ols(Model.from_formula(formula, DATA.dropna(), **design), **options)
        for statistic, values in expected.table().iloc[-1, [0, 1, 3]].items():
            assert cells(table, formula[-1], statistic, panel) == [pytest.approx(values)]
    reduced = ivkit.reduced_form(model, **options)
    strength = ivkit.first_stage(model, **{k: v for k, v in options.items() if k != "small"})
    first = strength.fits["x"]
    assert reduced.params["z"] / first.params["z"] == pytest.approx(fit.params["x"])
    assert first.tstats["z"] ** 2 == pytest.approx(strength.table.loc["x", "robust_f"])
    assert reduced.resids.index.equals(model.index)
    assert (reduced.model.y_name, first.model.y_name) == ("y", "x")


def test_the_stages_follow_a_replaced_outcome_and_drop_redundant_instruments():
    model = Model.from_formula("y ~ w + [x ~ z + I(2 * z) + C(region)]", DATA)
    names = list(ivkit.reduced_form(model).params.index)
    assert len(names) == 5 and "I(2 * z)" not in names
    fresh = Model.from_formula("e ~ w + z + C(region)", DATA.dropna())
    found = ivkit.reduced_form(model.replace(y=DATA.e))
    assert found.params["z"] == pytest.approx(ivkit.ols(fresh).params["z"])


def test_the_foot_is_what_analyze_reports():
    model = Model.from_formula("y ~ w + [x ~ z + z2]", DATA, clusters="year")
    analysis = ivkit.analyze(model, ["tsls"])
    table = ivkit.table([analysis.fits["tsls"], ivkit.ols(model, cov="clustered")], digits=4)
    strength = analysis.diagnostics["first_stage"].table["effective_f"].item()
    assert cells(table, "Effective F") == [pytest.approx(strength), ""]
    assert analysis.diagnostics[analysis.test.name].confidence_set().to_text() in repr(table)
    assert cells(table, "Clusters") == [25, 25] and cells(table, "Estimator") == ["2SLS", "OLS"]


def test_several_regressors_each_get_a_stage_and_a_set():
    model = Model.from_formula("y ~ [x + x2 ~ z + z2]", DATA)
    table = ivkit.table([PLAIN, ivkit.liml(model, cov="unadjusted")], digits=4)
    subvector = ivkit.anderson_rubin(model, on="x2", cov="unadjusted")
    assert subvector.confidence_set().to_text() in repr(table)
    expected = ivkit.first_stage(model, cov="unadjusted")
    assert cells(table, "Conditional F: x") == ["", expected.table.loc["x", "conditional_f"]]
    assert cells(table, "z2", "estimate", "stage: x2") == ["", expected.fits["x2"].params["z2"]]


def test_the_notes_say_where_a_set_rests_on_too_few_clusters():
    data = DATA.assign(a=DATA.state % 12)
    two_way = Model.from_formula(FORMULA, data, clusters=["a", "year"])
    bootstrapped = Model.from_formula(FORMULA, data, clusters="a")
    with pytest.warns(IVWarning, match="With 12 clusters"):
        fits = [ivkit.tsls(model, cov="clustered") for model in (two_way, bootstrapped)]
        *_, first, second = ivkit.table(fits, stages=False).notes
    assert first.startswith("Column (1)") and "With so few clusters" in first
    assert "bootstrap Anderson-Rubin" in second and "few" not in second


def test_the_notes_give_the_lags_of_a_set_that_has_its_own():
    slow = DATA[["z", "v", "e"]].ewm(alpha=0.1).mean()[30:]
    model = Model(slow.z + slow.v + slow.e, slow.z + slow.v / 4, slow.z)
    fit, lags = ivkit.tsls(model, cov="hac"), ivkit.analyze(model, cov="hac").options["lags"]
    assert lags > fit.lags
    assert f"test, with {lags} lags." in " ".join(ivkit.table(fit).notes)
    assert "test, with" not in " ".join(ivkit.table(ivkit.tsls(model, cov="hac", lags=9)).notes)


def test_rows_say_what_each_column_holds():
    fits = {
        "Bare": ivkit.tsls(Model.from_formula("e ~ [x ~ z]", DATA)),
        "Dummies": ivkit.tsls(Model.from_formula("y ~ w + C(region) + [x ~ z]", DATA)),
        "Absorbed": ivkit.tsls(Model.from_formula(FORMULA, DATA, absorb="region")),
    }
    options = {"labels": {"region": "Region"}, "stages": False, "diagnostics": False}
    table = ivkit.table(fits, **options)
    assert cells(table, "Region effects") == cells(table, "Controls: w") == ["No", "Yes", "Yes"]
    assert cells(table, "Observations") == [390, 385, 385] and table.outcomes == ["e", "y", "y"]
    levels = ivkit.table(fits, keep=["region", "x"], **options)
    expected = fits["Dummies"].params["C(region)[T.2]"]
    assert cells(levels, "Region = 2", "estimate") == ["", expected, ""]


def test_errors_that_narrow_effects_shrink_are_noted():
    model = Model.from_formula(FORMULA, DATA, absorb=DATA.state // 3, clusters="state")
    notes = ivkit.table(ivkit.tsls(model, cov="clustered"), stages=False, diagnostics=False).notes
    assert any("span few clusters" in note for note in notes)


def test_many_instruments_are_printed_only_on_request():
    fit = ivkit.tsls(Model.from_formula("y ~ [x ~ z + C(year)]", DATA))
    assert "First stage" not in repr(ivkit.table(fit, diagnostics=False))
    assert "First stage" in repr(ivkit.table(fit, keep=["x", "z"], diagnostics=False))


def test_stars_and_digits():
    assert "*" not in ivkit.table(PLAIN).to_latex()
    assert f"{PLAIN.params['x']:.1f}***" in repr(ivkit.table(PLAIN, stars=True, digits=1))
    pvalue = PLAIN.pvalues["Intercept"]
    one = ivkit.table(PLAIN, keep="Intercept", stars=[0.99 * pvalue, 1.01 * pvalue])
    assert one.panels[0].rows[0].cells[0].stars == 1
    tiny = ivkit.tsls(PLAIN.model.replace(y=PLAIN.model.y / 1e3))
    assert f"({tiny.std_errors['x']:.6f})" in repr(ivkit.table(tiny, stages=False))


@pytest.mark.parametrize(
    ("intervals", "text", "maths"),
    [
        ([], "empty", r"\emptyset"),
        ([(-math.inf, math.inf)], "(-inf, inf)", r"(-\infty, \infty)"),
        ([(-math.inf, -1), (2, math.inf)], "(-inf, -1.0] U [2.0, inf)", r"{}\cup [2.0, \infty)"),
        ([(1.01, 1.02)], "[1.01, 1.02]", "[1.01, 1.02]"),
    ],
)
def test_every_kind_of_set_prints(intervals, text, maths):
    cell = set_cell(ConfidenceSet(intervals, 0.95, "x", "test"), 1)
    assert (cell.text, cell.maths[-1]) == (text, maths)


@pytest.fixture(scope="module")
def awkward():
    weak = ivkit.tsls(Model.from_formula("y ~ [x ~ noise]", DATA))
    labels = dict.fromkeys(["x", "y", "w"], AWKWARD) | {"z": "=1+1"}
    return ivkit.table({AWKWARD: PLAIN, "[b]": weak}, labels=labels, title=AWKWARD, notes=AWKWARD)


def test_labels_stay_text(awkward):
    page = ElementTree.fromstring(awkward.to_html())
    assert AWKWARD in [cell.text for cell in page.iter("th")] and "∞" in "".join(page.itertext())
    rows = list(csv.reader(io.StringIO(awkward.to_csv())))
    assert rows[2][1] == AWKWARD and float(rows[2][3]) == PLAIN.params["x"]
    assert "'=1+1" in [row[1] for row in rows]
    markdown = re.sub(r"\\.", "", awkward.to_markdown())
    assert {line.count("|") for line in markdown.splitlines() if line[:1] == "|"} == {4}
    assert not re.search(r"<b>|\$|\]\(", markdown)
    assert r"\input" not in awkward.to_latex() and awkward.to_latex().isascii()


def test_the_latex_compiles(awkward, tmp_path):
    if not shutil.which("pdflatex"):  # the escapes are tested above on every machine
        return
    awkward.to_latex(tmp_path / "table.tex", label="tab:a")
    page = (
        r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{table}\end{document}"
    )
    (tmp_path / "page.tex").write_text(page, "utf-8")
    subprocess.run(["pdflatex", "-halt-on-error", "page.tex"], cwd=tmp_path, check=True, timeout=99)


def test_stata_labels_reach_the_table(tmp_path):
    path, described = tmp_path / "study.dta", {"x": "Years in jail", "y": "Wage, €", "z": "Draft"}
    values = {"region": {0: "South", 1: "North", 2: "North"}, "count": {1: "one"}}
    DATA.to_stata(path, variable_labels=described, value_labels=values, version=118)
    data = ivkit.data.read(path)
    assert data.region.dtype.kind == "i"
    some = data[data.year > 2].query("state != 3").dropna().assign(one=1).sort_values("z")
    for model in (Model.from_formula(FORMULA, some), Model(some.y, some.x, some[["z"]])):
        text = repr(ivkit.table(ivkit.tsls(model), labels={"z": "Lottery"}, diagnostics=False))
        assert all(label in text for label in ("Years in jail", "Wage, €", "Lottery"))
    with pytest.warns(IVWarning, match="Only some values of 'count'"):
        decoded = ivkit.data.read(path, value_labels=True)
    assert list(decoded.region.cat.categories) == ["South", "North (1)", "North (2)"]
    assert (decoded.region.cat.codes == data.region).all()
    forced = ivkit.data.read(path, value_labels=["count"])["count"]
    assert list(forced.cat.categories) == ["one", "2", "3"]
    with pytest.raises(IVError, match="no column 'x' with value labels"):
        ivkit.data.read(path, value_labels="x")


def test_word_gets_the_effects_and_the_foot():
    maketables = pytest.importorskip("maketables")
    data = DATA.copy()
    data.attrs["variable_labels"] = {"x": "Years in jail", "region": "Region"}
    model = Model.from_formula(FORMULA, data, absorb=["region", "year"], clusters="state")
    fit = ivkit.tsls(model, cov="clustered")
    document = maketables.ETable([fit]).make("docx")
    rows = {row.cells[0].text: row.cells[1].text for row in document.tables[0].rows}
    table = ivkit.table(fit)
    assert {"Years in jail", "Region", "year"} <= set(rows) and rows["Clusters"] == "60"
    assert float(rows["Effective F"]) == pytest.approx(cells(table, "Effective F")[0], rel=1e-2)
    assert rows["Robust set (0.95)"] in repr(table)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": "xx"}, "Did you mean 'x'"),
        ({"stages": ["first"]}, "not one of"),
        ({"stars": [5, 1]}, "p-values such as"),
        ({"labels": ["x"]}, "must be a dict"),
        ({"digits": -1}, "whole number"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(IVError, match=message):
        ivkit.table(PLAIN, **options)
