"""`ivkit list`, `build`, `sweep` and `init`, with real kernels."""

import json
import os
import shutil
import signal
import sys
from pathlib import Path

import commands
import pandas as pd
import psutil
import pytest

import ivkit
from ivkit import cli
from ivkit.workbook.pages import publish
from ivkit.workbook.running import catalog

PARAMETERS = 'seed = 1\nreps = 5  # paper: 1_000\nflag = True\nrho = 0.5\nsizes = [1, 2]\nfile = ""'
COUNT = "open('runs.txt', 'a').write({!r})"
JUDGE = """
from ivkit.workbook import Section
section = Section("velasco_wang")
section.cell("sec5", "dist=normal;q={q}", "WCIV", "are", {value})
section.close()
"""


def status(out):
    runs = json.loads((out / "manifest.json").read_text())["notebooks"]
    return {name: run["status"] for name, run in runs.items()}


def verdicts(out):
    card = pd.read_csv(out / "scorecard.csv")
    return card.loc[card["verdict"].isin(["match", "differs"]), "verdict"].value_counts().to_dict()


def test_parameters_take_the_type_of_their_default(tmp_path):
    notebook = catalog.Notebook("a", commands.write(tmp_path, "a", parameters=PARAMETERS))
    given = {"flag": "false", "rho": "1", "sizes": "3, 4", "file": "007", "seed": "1e3"}
    found = notebook.parameters("paper", given)
    expected = {
        "seed": 1000,
        "reps": 1000,
        "flag": False,
        "rho": 1.0,
        "sizes": [3, 4],
        "file": "007",
    }
    assert repr(found) == repr(expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("build -p rep 5", "Did you mean 'reps'"),
        ("build -p reps 2.5", "whole number"),
        ("build -p flag maybe", "true or false"),
        ("build -p reps 1 -p reps 2", "given twice"),
        ("build --out a --out b", "given twice"),
        ("build --out notebooks/sub", "holds notebooks"),
        ("build index", "its own index.html"),
        ("sweep first --grid reps=1 --grid reps=2", "each parameter once"),
        ("build fist", "Did you mean 'first'"),
        ("build --jobs 0", "at least 1"),
        ("build --out mine", "would be overwritten"),
        ("build --out newer", "newer ivkit"),
        ("sweep first --grid reps", "n=100,400"),
        ("sweep first --grid reps=1,x", "whole number"),
        ("sweep first --grid reps=1 -p reps 2", "both"),
        ("init .", "already exists"),
    ],
)
def test_bad_commands_are_refused_before_anything_runs(
    tmp_path, monkeypatch, capsys, arguments, message
):
    commands.write(tmp_path, "first", COUNT.format("x"), parameters=PARAMETERS)
    commands.write(tmp_path, "index" if "index" in arguments else "sub/second")
    for folder, text in {"mine": '{"name": "site"}', "newer": '{"format_version": 99}'}.items():
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "manifest.json").write_text(text)
    monkeypatch.chdir(tmp_path)
    assert cli.main(arguments.split()) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "runs.txt").exists() and not (tmp_path / "reports").exists()


def test_failures_name_the_cell_and_remove_only_their_own_report(tmp_path):
    here = "import os, sys, warnings; print(os.getcwd()); warnings.warn('careful')"
    commands.write(tmp_path, "good", here, f"assert sys.executable == {sys.executable!r}")
    endings = {
        "raises": "1 / 0",
        "exits": "import sys; sys.exit(0)",
        "dies": "import os; os._exit(0)",
    }
    commands.write(tmp_path, "raises", "print('fine')")
    # A kernel that the user registered under the usual name must not be picked.
    spec = tmp_path / "jupyter" / "kernels" / "python3" / "kernel.json"
    spec.parent.mkdir(parents=True)
    spec.write_text('{"argv": ["nothing"], "display_name": "x", "language": "python"}')
    done = commands.run(tmp_path, "build", JUPYTER_PATH=str(tmp_path / "jupyter"))
    out = tmp_path / "reports" / "quick"
    assert done.returncode == 0, done.stderr
    assert str(tmp_path) not in (out / "good.html").read_text("utf-8")

    for name, ending in endings.items():
        commands.write(tmp_path, name, ending, "print('never')")
    done = commands.run(tmp_path, "build", "--jobs", 2)
    assert done.returncode == 1
    for name in endings:
        assert f"{name}, cell 3" in done.stderr
    assert status(out) == {"good": "ok"} | dict.fromkeys(endings, "failed")
    assert {path.stem for path in out.glob("*.html")} == {"good", "index", *publish.FINDINGS}


def test_a_rerun_redoes_exactly_what_changed(tmp_path):
    out, runs, data = tmp_path / "reports" / "quick", tmp_path / "runs.txt", tmp_path / "data.csv"
    data.write_text("1")
    commands.write(tmp_path, "a", COUNT.format("a"), JUDGE.format(q=1, value=1.047))
    source = commands.write(
        tmp_path,
        "b",
        COUNT.format("b"),
        JUDGE.format(q=2, value="1.035 * seed"),
        parameters="seed = 1\nfile = 'data.csv'",
    )

    def ran(*arguments):
        runs.write_text("")
        done = commands.run(tmp_path, "build", *arguments)
        assert done.returncode == 0, done.stderr
        return "".join(sorted(runs.read_text()))

    # Two builds at once take turns, and the second finds nothing to do.
    both = [commands.start(tmp_path, "build") for _ in range(2)]
    assert [process.communicate() and process.returncode for process in both] == [0, 0]
    assert sorted(runs.read_text()) == ["a", "b"] and verdicts(out) == {"match": 2}
    data.write_text("2")
    assert ran() == "b"
    # With a user's parameters a miss is reported, and the other notebook's rows stay.
    assert ran("b", "-p", "seed", "2") == "b"
    assert verdicts(out) == {"match": 1, "differs": 1}
    assert ran("a", "--force") == "a"
    source.write_text(source.read_text().replace("1.035", "9"))
    for _ in range(2):  # a failed check fails the build, also when nothing is rerun
        assert "below the floor" in commands.run(tmp_path, "build").stderr


@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
@pytest.mark.parametrize("stop", ["SIGINT", "SIGKILL"])
def test_a_stopped_build_resumes_and_leaves_no_kernel(tmp_path, stop):
    commands.write(tmp_path, "a", COUNT.format("a"))
    slow = """
    import os, time
    from ivkit.montecarlo import replicate

    def task(rng, kernel=os.getpid()):
        if os.getpid() != kernel:
            open("begun", "w").close()
        time.sleep(0.1)

    if not os.path.exists("begun"):
        replicate(task, 100_000, seed, jobs=2)
    """
    commands.write(tmp_path, "b", slow)
    out = tmp_path / "reports" / "quick"
    build = commands.start(tmp_path, "build", "--jobs", "1")
    children = []

    def under_way():
        """The first worker may begin before the second exists, or before the manifest has b."""
        assert build.poll() is None, build.stderr.read()
        children[:] = psutil.Process(build.pid).children(recursive=True)
        started = (tmp_path / "begun").exists() and len(children) >= 3  # a kernel and two workers
        return started and "b" in status(out)

    try:
        commands.wait_until(under_way)
        build.send_signal(getattr(signal, stop))
        errors = build.communicate(timeout=commands.PATIENCE)[1]
    finally:
        build.kill()
    assert build.returncode and (stop == "SIGKILL" or "b, cell 3" in errors)
    # Well short of the five minutes after which idle workers leave by themselves.
    commands.wait_until(lambda: not any(map(commands.alive, children)), 120)
    assert status(out) == {"a": "ok", "b": "failed"} and not (out / "b.html").exists()
    assert commands.run(tmp_path, "build").returncode == 0
    assert status(out) == {"a": "ok", "b": "ok"} and (tmp_path / "runs.txt").read_text() == "a"


def test_a_sweep_stacks_its_points(tmp_path):
    cell = """
    import pandas as pd
    from ivkit.workbook import Section
    section = Section("guide")
    section.results(pd.DataFrame({"total": [sum(sizes) + len(file)], "file": [0]}))
    section.close()
    """
    commands.write(tmp_path, "a", cell, parameters=PARAMETERS)
    done = commands.run(tmp_path, "sweep", "a", "--grid", "sizes=[1,2],[3,4]", "file=<i>/$x$")
    assert done.returncode == 0, done.stderr
    out = tmp_path / "reports" / "sweeps" / "a"
    assert pd.read_csv(out / "results.csv").to_numpy().tolist() == [
        ["[1, 2]", "<i>/$x$", 10, 0],
        ["[3, 4]", "<i>/$x$", 14, 0],
    ]
    index = (out / "index.html").read_text("utf-8")
    assert "<i>" not in index and "<math" not in index
    assert [path.name in index for path in out.glob("sizes*.html")] == [True, True]
    assert "holds a sweep" in commands.run(tmp_path, "build", "--out", out).stderr


def test_a_wrong_estimator_differs_and_fails_the_build(tmp_path):
    assert commands.run(tmp_path, "init", ".").returncode == 0
    source = tmp_path / "notebooks" / "velasco_wang" / "s9_2_independent_variables.py"
    assert source.with_suffix(".ipynb").exists()
    slip = "from ivkit.estimators import wciv, wmd\n"
    slip += "wciv.fuller_step = wmd.fuller_step = lambda *_: -5.0\n"
    text = source.read_text("utf-8").replace("section = Section(", slip + "section = Section(")
    source.write_text(text.replace("reps = 150", "reps = 60"), "utf-8")
    done = commands.run(tmp_path, "build", source.stem, "--jobs", "1")
    assert done.returncode == 1 and "below the floor" in done.stderr
    card = pd.read_csv(tmp_path / "reports" / "quick" / "scorecard.csv").query(
        "verdict == 'differs'"
    )
    assert {"WCIV", "WCIVF"} <= set(card["estimator"]) and len(card) > 20


def test_missing_data_is_skipped_unless_strict_and_a_readers_copy_is_judged(tmp_path):
    made_up = ivkit.data.us_quarterly().assign(ddp=lambda frame: frame["inflation"] ** 2)
    made_up.to_csv(tmp_path / "mine.csv")
    nowhere = dict.fromkeys(["IVKIT_DATA", "XDG_CACHE_HOME"], str(tmp_path / "none"))
    if sys.platform != "linux":
        pytest.skip("the cache can be moved only on Linux")
    arguments = ["build", "s7_consumption", "-p", "reps", 5, "-p", "ascari_file", "mine.csv"]
    done = commands.run(tmp_path, *arguments, **nowhere)
    assert done.returncode == 0 and "skipped the absent data set yogo" in done.stdout, done.stderr
    out = tmp_path / "reports" / "quick"
    assert "ivkit data fetch" in (out / "velasco_wang" / "s7_consumption.html").read_text("utf-8")
    assert sum(verdicts(out).values()) == 144
    done = commands.run(tmp_path, *arguments, "--strict", **nowhere)
    assert done.returncode == 1 and "ivkit data fetch" in done.stderr


def test_a_folder_stored_in_format_one_opens_whole(tmp_path):
    out = shutil.copytree(Path(__file__).parents[1] / "stored" / "format_1", tmp_path / "old")
    commands.write(tmp_path, "new", "print(1)")
    assert commands.run(tmp_path, "build", "--out", out).returncode == 0
    assert status(out) == {"new": "ok", "stored": "ok"} and verdicts(out) == {"match": 1}
    assert len(pd.read_csv(out / "claims.csv")) == 1
    assert "stored.html" in (out / "departures.html").read_text("utf-8")
