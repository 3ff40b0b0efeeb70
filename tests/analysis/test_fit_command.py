"""`ivkit fit`, as a user runs it."""

import argparse
import functools
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ivkit
from ivkit import IVError
from ivkit._kernels.pairwise import PairwiseKernel
from ivkit.analysis import standard as analysis
from ivkit.analysis.methods import DEFAULT_METHODS, METHODS
from ivkit.commands import fit as command

FORMULA = "lwage ~ exper + [educ ~ motheduc + fatheduc]"
MROZ = ivkit.data.mroz()
MODEL = ivkit.Model.from_formula(FORMULA, MROZ)


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("fit") / "mroz.csv"
    MROZ.to_csv(path, index=False)
    return path


@pytest.fixture
def fit(capsys):
    def run(*arguments):
        parser = argparse.ArgumentParser()
        command.configure(parser)
        assert command.run(parser.parse_args(list(map(str, arguments)))) == 0
        printed = capsys.readouterr()
        if "--json" not in arguments:
            return printed
        return json.loads(printed.out, parse_constant=lambda name: pytest.fail(f"{name} in JSON"))

    return run


def test_the_default_output(fit, file):
    out, err = fit(file, FORMULA)
    advice, estimates = out.split("\n\n")[:2]
    assert advice.startswith("Lead with tsls")
    assert estimates.splitlines()[1].split() == list(DEFAULT_METHODS)
    assert estimates.splitlines()[2].split()[2] == f"{ivkit.tsls(MODEL).params['educ']:.4f}"
    assert ivkit.anderson_rubin(MODEL).confidence_set().to_text() in out
    assert all(word in out for word in ("missing values: 325", "effective_f", "Hansen", "Hausman"))
    assert "WARNING" not in out and not err


def test_json_holds_the_numbers_of_every_method(fit, file):
    found = fit(file, FORMULA, "--json", *(f"--method={name}" for name in METHODS))
    assert list(found["fits"]) == list(METHODS)
    for name, entry in found["fits"].items():
        expected = getattr(ivkit, name)(MODEL)
        assert entry["params"] == pytest.approx(expected.params.to_dict())
        assert entry["std_errors"] == pytest.approx(expected.std_errors.to_dict())
        assert entry["nobs"] == 428
    assert found["diagnostics"]["wu_hausman"] == pytest.approx(ivkit.wu_hausman(MODEL).to_dict())
    assert (found["dropped"], found["warnings"]) == (325, [])


def test_weak_instruments(fit, file):
    formula = "lwage ~ [educ ~ age]"
    assert "WARNING: Weak instruments for 'educ'" in fit(file, formula).out
    found = fit(file, formula, "--json")
    assert found["diagnostics"]["anderson_rubin"]["confidence_set"]["intervals"] == [[None, None]]
    assert "Weak instruments" in found["warnings"][-1]
    assert "just identified" in found["skipped"]["overidentification"]


@pytest.mark.parametrize(
    ("flags", "options"),
    [(["--clusters", "AGE"], {"cov": "clustered"}), (["--lags", 7], {"cov": "hac", "lags": 7})],
)
def test_the_covariance_reaches_every_fit_and_test(fit, file, flags, options):
    found = fit(file, FORMULA, "--json", "--level", 0.9, *flags)
    model = ivkit.Model.from_formula(FORMULA, MROZ, clusters="age")
    tsls, tests = ivkit.tsls(model, **options), found["diagnostics"]
    assert found["fits"]["tsls"]["conf_int"]["educ"] == pytest.approx(
        list(tsls.conf_int(0.9).iloc[-1])
    )
    assert tests["overidentification"] == pytest.approx(ivkit.overidentification(tsls).to_dict())
    few = {"bootstrap": 9999} if options["cov"] == "clustered" else {}
    (interval,) = ivkit.anderson_rubin(model, **options, **few).confidence_set(0.9).intervals
    assert tests["anderson_rubin"]["confidence_set"]["intervals"][0] == pytest.approx(interval)
    assert tests["clr"]["statistic"] == pytest.approx(ivkit.clr(model, **options).statistic())
    assert ("hful" in found["skipped"]) == (options["cov"] == "hac")


def test_saturating_instruments_leave_the_methods_that_allow_them(fit, tmp_path):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((30, 40))).add_prefix("z")
    formula = f"y ~ [x ~ {' + '.join(data)}]"
    data.assign(x=data.sum(axis=1) + rng.random(30), y=rng.random(30)).to_csv(tmp_path / "a.csv")
    found = fit(tmp_path / "a.csv", formula, "--json")
    assert list(found["fits"]) == ["ols", "wciv", "wid_2sls"]
    assert "saturate" in found["skipped"]["tsls"]
    with pytest.raises(IVError, match="saturate"):
        fit(tmp_path / "a.csv", formula, "--method", "tsls")


def test_a_slow_default_is_skipped_but_runs_on_request(fit, file, monkeypatch):
    monkeypatch.delenv("IVKIT_MAX_HOURS", raising=False)
    monkeypatch.setattr(PairwiseKernel, "seconds", lambda *_: 2.0 * analysis.PATIENCE)
    assert "Ask for it with --method wciv" in fit(file, FORMULA, "--json")["skipped"]["wciv"]
    assert list(fit(file, FORMULA, "--json", "--method", "wciv")["fits"]) == ["wciv"]


def test_many_dummies_are_left_out_unless_asked_for(fit, file):
    arguments = file, "lwage ~ exper + C(age) + [educ ~ C(motheduc)]", "--method", "tsls"
    out = fit(*arguments).out
    assert "Not shown: 32 more controls" in out and "C(age)[" not in out and "ackknife" in out
    assert "C(age)[T.31]" in fit(*arguments, "--all").out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["lwage ~ [educ ~ I(2*educ)]"], "among its own instruments"),
        (["lwage ~ [educ + exper ~ motheduc]"], "Too few instruments"),
        (["lwage ~ exper + [educ ~ exper]"], "Too few instruments"),
        (["lwage ~ exper + I(2*exper) + [educ ~ motheduc]"], "collinear"),
        (["lwage ~ educ"], "no endogenous regressor"),
        (["lwage ~ [educ ~ mothereduc]"], "Did you mean 'motheduc'"),
        ([FORMULA, "--method", "lmil"], "Did you mean 'liml'"),
        ([FORMULA, "--method", "hful", "--lags", "2"], "not valid for hful"),
        ([FORMULA, "--method", "hful", "--small"], "Leave out --small,"),
        ([FORMULA, "--where", "age = 30"], "Cannot evaluate --where|not a condition"),
        ([FORMULA, "--where", "age > 300"], "No row meets"),
        ([FORMULA, "--weights", "lwage"], "negative"),
        ([FORMULA, "--weight-type", "frequency"], "Pass --weights"),
        ([FORMULA, "--absorb", "motheduc"], "'motheduc' is absorbed"),
        ([FORMULA, "--cov", "clustered"], "Pass --clusters COLUMN"),
        ([FORMULA, "--cov", "robust", "--clusters", "age"], "no meaning"),
        ([FORMULA, "--cov", "robust", "--lags", "2"], "no meaning"),
        ([FORMULA, "--level", "95"], "between 0 and 1"),
        ([FORMULA, "--sheet", "a"], "--sheet 'a' has no meaning"),
        ([FORMULA, "--report", "table.csv"], "ends in .html"),
        ([FORMULA, "--method", "wciv(landmark=9)"], "Did you mean 'landmarks'"),
        ([FORMULA, "--method", "wciv(100)"], "Cannot read --method"),
        ([FORMULA, "--method", "wciv(landmarks=100"], "Cannot read --method"),
        ([FORMULA, "--method", "wciv(landmarks=len('abc'))"], "Cannot read --method"),
        ([FORMULA, "--method", "wciv(seed=1, seed=2)"], "Cannot read --method"),
        ([FORMULA, "--method", "wciv(landmarks=1)"], "landmarks must be a whole number"),
        ([FORMULA, "--method", "kclass"], "kclass needs kappa"),
        ([FORMULA, "--method", "functional_coefficient"], "Pass --by COLUMN"),
        ([FORMULA, "--by", "age"], "--by 'age' is not a column of exog"),
        ([FORMULA, "--race", "0"], "REPS must be a whole number"),
    ],
)
def test_refusals_print_nothing_on_stdout(fit, file, capsys, arguments, message):
    with pytest.raises(IVError, match=message):
        fit(file, *arguments, "--json")
    assert not capsys.readouterr().out


def test_the_report_never_replaces_the_data(fit, file, tmp_path):
    os.link(file, tmp_path / "link.html")
    for target in (file, tmp_path / "link.html"):
        with pytest.raises(IVError, match="would overwrite the data file"):
            fit(file, FORMULA, "--report", target)


def test_sensitivity_finds_what_depends_on_order_and_scale():
    table = analysis.analyse(MODEL, ["tsls", "wid_2sls"]).sensitivity()
    moves = table.sub(table["as given"], axis=0).abs() > 1e-9
    assert not moves.loc["tsls"].any()
    assert moves.loc["wid_2sls"].tolist() == [False, True, False, True]
    assert moves.loc["wid_2sls, standardize=False", "first × 100"]


def test_a_report_keeps_names_as_text_and_paths_to_itself(fit, tmp_path):
    name = '<i id=n>"$\\a{$</i> *b* {{7*7}}'
    path = tmp_path / "<i id=f> it's.csv" if os.name == "posix" else tmp_path / "it's.csv"
    MROZ.rename(columns={"educ": name}).to_csv(path, index=False, sep=";", decimal=",")
    target = tmp_path / "out" / "report.html"
    found = fit(path, FORMULA.replace("[educ", f"[`{name}`"), "--json", "--report", target)
    page = target.read_text(encoding="utf-8")
    assert f"is {found['fits']['tsls']['params'][name]:.4f}, with" in page
    assert "&lt;i id=n&gt;" in page and "<i id" not in page and "<em>b</em>" not in page
    assert str(tmp_path) not in page and page.count("data:image/png") == 3
    assert list(target.parent.iterdir()) == [target]


def test_help_loads_no_numerical_library():
    code = (
        "import sys, ivkit.cli, ivkit.commands.fit; print({'numpy', 'pandas'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_every_flag_of_the_model_reaches_the_fit(fit, file):
    flags = "--weights hours --weight-type frequency --absorb city --absorb kidslt6:kidsge6 --small"
    flags += " --clusters age --clusters husage --singletons drop --method liml --json"
    found = fit(file, FORMULA, *flags.split(), "--where", "age < 55 and inlf == 1")["fits"]["liml"]
    options = {"absorb": ["city", "kidslt6:kidsge6"], "clusters": ["age", "husage"]}
    options |= {"weights": "hours", "weight_type": "frequency", "singletons": "drop"}
    model = ivkit.Model.from_formula(FORMULA, MROZ[MROZ.age < 55], **options)
    expected = ivkit.liml(model, cov="clustered", small=True)
    assert found["pvalues"] == pytest.approx(expected.pvalues.to_dict())
    assert found["nobs"] == MROZ.hours[MROZ.age < 55].sum()


def test_what_a_release_stored_as_json_is_still_there(fit, file):
    def compare(old, new, path):
        if isinstance(old, dict):
            for key in old:
                compare(old[key], new[key], f"{path}.{key}")
        elif isinstance(old, float) and ".clr" not in path:  # which now follows the covariance
            assert new == pytest.approx(old), path

    stored = json.loads((Path(__file__).parents[1] / "stored" / "fit_1.json").read_text("utf-8"))
    found = fit(file, FORMULA, "--json")
    compare(stored, found, "")
    assert found["format_version"] == stored["format_version"]


@pytest.mark.parametrize(
    ("instruments", "options", "lead", "test"),
    [
        ("z0", {}, "tsls", "anderson_rubin"),
        ("z0 + z1", {}, "tsls", "clr"),
        ("z0 + z1", {"clusters": "court"}, "tsls", "anderson_rubin"),
        (" + ".join(f"z{j}" for j in range(30)), {}, "ujive", "ujive_score"),  # J has p = 0.008
        ("C(judge)", {"absorb": "court"}, "ujive", "ujive_score"),
    ],
)
@pytest.mark.filterwarnings("ignore::ivkit.IVWarning")
def test_the_lead_and_the_set_suit_the_design(instruments, options, lead, test, tmp_path):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((600, 32))).add_prefix("z")
    data = data.assign(judge=rng.integers(40, size=600), court=rng.integers(12, size=600))
    data["x"] = data.z0 + data.judge / 10 + data.z30
    data["y"] = data.x + data.z30 + data.z31
    found = ivkit.analyze(ivkit.Model.from_formula(f"y ~ [x ~ {instruments}]", data, **options))
    assert (found.lead.name, found.test.name) == (lead, test)
    assert len(repr(found).splitlines()) <= 55 and found.lead.why in " ".join(repr(found).split())
    assert found.to_html(tmp_path / "a.html") == (tmp_path / "a.html").read_text("utf-8")


def test_a_method_takes_options(fit, file):
    asked = "wciv(landmarks=20), fuller(c = 4)", "kclass(kappa=0.5)", "wciv"
    found = fit(file, FORMULA, "--json", "--seed", 3, *(f"--method={text}" for text in asked))
    expected = {
        "wciv(landmarks=20)": ivkit.wciv(MODEL, landmarks=20, seed=3),
        "fuller(c=4)": ivkit.fuller(MODEL, c=4),
        "kclass(kappa=0.5)": ivkit.kclass(MODEL, 0.5),
        "wciv": ivkit.wciv(MODEL),
    }
    assert list(found["fits"]) == list(expected)
    for label, result in expected.items():
        assert found["fits"][label]["params"] == pytest.approx(result.params.to_dict())
    table = ivkit.analyze(MODEL, asked[0]).sensitivity()
    assert table.loc["fuller(c=4)"].tolist() == pytest.approx(
        4 * [expected["fuller(c=4)"].params["educ"]]
    )


def test_by_gives_curves(fit, file):
    flags = "--by", "exper", "--method", "tsls, functional_coefficient(bandwidth=12)"
    expected = ivkit.functional_coefficient(MODEL, "exper", bandwidth=12)
    found = fit(file, FORMULA, *flags, "--json")
    assert found["curves"]["curves"]["educ"] == pytest.approx(expected.curves["educ"].tolist())
    assert (list(found["fits"]), found["curves"]["bandwidth"]) == (["tsls"], 12)
    assert repr(expected) in fit(file, FORMULA, *flags).out


def test_the_race_is_that_of_python(fit, file, monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    flags = "--race", 12, "--seed", 2, "--method", "tsls,fuller(c=4)"
    found = fit(file, FORMULA, *flags, "--json")["race"]
    methods = {"fuller(c=4)": functools.partial(ivkit.fuller, c=4)}
    expected = ivkit.race(MODEL, methods, reps=12, seed=2).to_dict()["methods"]["fuller(c=4)"]
    assert list(found["methods"]) == ["tsls", "fuller(c=4)", "recommended"]
    assert found["methods"]["fuller(c=4)"]["median_bias"] == pytest.approx(expected["median_bias"])
    assert "Race on 12 samples" in fit(file, FORMULA, "--race", 12).out
