"""Comparisons, and results on their way to LaTeX, HTML, CSV and maketables."""

import io
import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

import ivkit
from ivkit import IVError, Model
from ivkit.results.export import latex_text

MROZ = ivkit.data.mroz()
MODEL = Model.from_formula("lwage ~ exper + [educ ~ motheduc + fatheduc]", MROZ, clusters="age")
OLS, TSLS = ivkit.ols(MODEL, cov="robust"), ivkit.tsls(MODEL, cov="robust")
SHORT = ivkit.tsls(Model.from_formula("hours ~ [educ ~ motheduc]", MROZ))


def named(name):
    """A fit whose outcome and regressor have an awkward name."""
    return ivkit.tsls(Model(MROZ.lwage.rename(name), MROZ.educ.rename(name), MROZ.motheduc))


def axes():
    return Figure().subplots()


def test_frames_have_a_column_per_fit():
    found = ivkit.compare([OLS, TSLS, SHORT])
    assert list(found.params) == list(found.std_errors) == ["ols", "tsls", "tsls (2)"]
    np.testing.assert_array_equal(found.params["tsls"], TSLS.params)
    np.testing.assert_array_equal(found.std_errors["ols"], OLS.std_errors)
    assert np.isnan(found.params.loc["exper", "tsls (2)"])
    assert list(ivkit.compare({"a": OLS, 2: TSLS}).params) == ["a", "2"]


def test_the_display_says_what_differs_between_fits():
    text = repr(ivkit.compare({"a": TSLS, "b": ivkit.tsls(MODEL, cov="clustered"), "c": SHORT}))
    assert re.search(r"Outcome +lwage +lwage +hours\nRows +428 +428 +753", text)
    assert "a, b: Rows dropped for missing values: 325." in text
    assert "b: Covariance: clustered" in text
    assert f"({TSLS.std_errors['educ']:.4f})" in text


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ivkit.compare([]), "nothing to compare"),
        (lambda: ivkit.compare(OLS), "list or a dict"),
        (lambda: ivkit.compare({"a": MODEL}), r"fits\['a'\] is a Model"),
        (lambda: ivkit.compare([OLS]).plot("edcu"), "Did you mean 'educ'"),
        (lambda: ivkit.compare([OLS]).plot(level=95), "between 0 and 1"),
        (lambda: OLS.to_latex("no/such/folder/table.tex"), "Cannot write"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(IVError, match=message):
        call()


def test_the_forest_plot_draws_the_intervals():
    ax = axes()
    assert ivkit.compare([OLS, TSLS]).plot(level=0.9, ax=ax) is ax
    drawn = [segment[:, 0] for segment in ax.collections[0].get_segments()]
    np.testing.assert_allclose(drawn, [fit.conf_int(0.9).loc["educ"] for fit in (OLS, TSLS)])
    ax = ivkit.compare([OLS, SHORT]).plot("exper", ax=axes())
    assert [label.get_text() for label in ax.get_yticklabels()] == ["ols"]


def test_a_name_is_not_read_as_maths_in_a_plot():
    ax = ivkit.compare({r"$\bad{$": named(r"$\worse{$")}).plot(ax=axes())
    ax.figure.savefig(io.BytesIO())
    assert ax.get_xlabel().startswith(r"$\worse{$")


def test_csv_keeps_every_digit(tmp_path):
    TSLS.to_csv(tmp_path / "a.csv", level=0.9)
    table = pd.read_csv(tmp_path / "a.csv", index_col=0)
    np.testing.assert_allclose(table[["lower", "upper"]], TSLS.conf_int(0.9), rtol=1e-13)
    text = ivkit.compare([OLS, TSLS]).to_csv(parameters="educ")
    table = pd.read_csv(io.StringIO(text), index_col="fit")
    assert list(table.index) == ["ols", "tsls"] and repr(float(TSLS.params["educ"])) in text


@pytest.mark.parametrize("name", ["=SUM(A1:A9)", "+1", "-x", "@user", " =1", "\t=1"])
def test_a_name_is_no_spreadsheet_formula(name):
    table = pd.read_csv(io.StringIO(ivkit.compare({name: named(name)}).to_csv()))
    assert table.fit[0] == table.parameter[1] == f"'{name}"
    assert pd.read_csv(io.StringIO(named(name).to_csv())).parameter[1] == f"'{name}"


@given(st.text("<>&\"'/bé$ =", min_size=1, max_size=12))
def test_a_name_stays_text_in_html(name):
    for item in (named(name), ivkit.compare({name: named(name)})):
        page = ElementTree.fromstring(item.to_html().replace("<br>", "<br/>"))
        assert name in [cell.text for cell in page.iter("th")]
        assert page.find("p/b").text.endswith(name)
        assert item._repr_html_() == item.to_html()


def test_a_name_stays_text_in_latex():
    assert latex_text(r"[a]_1 & 5% \b{--}") == r"{[}a{]}\_1 \& 5\% \textbackslash{}b\{-{}-\}"
    name = "\\input{x} & $y^2$ #1 ~\n\n100%"
    for text in (named(name).to_latex(), ivkit.compare({name: named(name)}).to_latex()):
        bare = re.sub(r"\\[&%$#_{}]", "", text)
        assert not re.search(r"\\input|[%#~]|\n\n", bare)
        assert bare.count("{") == bare.count("}")
        assert len({line.count("&") for line in bare.splitlines() if line.endswith(r"\\")}) == 1


def test_latex_sets_numbers_as_maths(tmp_path):
    fit = ivkit.ols(Model.from_formula("lwage ~ I(-1e6*educ)", MROZ))
    text = fit.to_latex(tmp_path / "a.tex")
    assert rf"${1e7 * fit.params.iloc[1]:.3f}\times10^{{-7}}$" in text
    assert (tmp_path / "a.tex").read_text() == text


def test_control_characters_do_not_reach_a_terminal():
    assert "\x1b" not in repr(named("\x1b[2Jx"))


def test_maketables_reads_a_result():
    maketables = pytest.importorskip("maketables")
    fits = [OLS, ivkit.tsls(MODEL, cov="clustered")]
    text = maketables.ETable(fits, coef_fmt="b:.4f (se:.4f) [ci95l:.4f]").make("tex")
    for fit in fits:
        for value in (fit.params, fit.std_errors, fit.conf_int()["lower"]):
            assert f"{value['educ']:.4f}" in text
    assert all(word in text for word in ("lwage", "428", "tsls", "clustered (31 clusters)"))
