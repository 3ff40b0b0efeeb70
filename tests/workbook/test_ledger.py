"""A false claim fails, and is named, whatever runs the notebook. A reader's session carries on."""

import json
import subprocess
import sys

import commands
import nbformat
import pandas as pd
import pytest
from jupyter_client.manager import start_new_kernel

from ivkit.workbook import RECORD_FILE, Section
from ivkit.workbook.judging import ledger

START = """
from ivkit.workbook import Section
def check(section, name, measured):
    section.claim(name, measured, 1, control=3, control_is="three")
"""
CASES = {
    "Before closing": "a = Section('guide'); check(a, 'Before closing', 2); a.close()",
    "First of two": "a, b = Section('guide'), Section('guide'); check(a, 'First of two', 2)\n"
    "check(b, 'First of two', 1); b.close()",
    "After closing": "a = Section('guide'); a.close(); check(a, 'After closing', 2)",
    "Never closed": "check(Section('guide'), 'Never closed', 2)",
    "Overwritten": "a = Section('guide'); check(a, 'Overwritten', 2); check(a, 'Overwritten', 1)",
    "Not a number": "Section('guide').claim('Not a number', float('nan'), 1, control=3, "
    "control_is='three', should_hold=False)",
}
CELL = ("sec5", "dist=normal;q=1", "WCIV", "are")  # printed as 1.047


@pytest.fixture(scope="module")
def execute():
    """Run a cell in a live kernel, and return the reply and all that it showed."""
    manager, client = start_new_kernel(startup_timeout=commands.PATIENCE)

    def run(code, *, attended):
        shown = []
        reply = client.execute_interactive(
            code,
            allow_stdin=attended,
            stop_on_error=False,
            output_hook=shown.append,
            timeout=commands.PATIENCE,
        )
        outputs = [m["content"] for m in shown if m["msg_type"] != "execute_input"]
        return reply["content"], str(outputs)

    assert run(START, attended=False)[0]["status"] == "ok"
    yield run
    client.stop_channels()
    manager.shutdown_kernel(now=True)


@pytest.mark.parametrize("name", CASES)
def test_an_unattended_cell_fails_after_running_to_its_end(execute, name):
    reply, _ = execute(f"{CASES[name]}\nreached = {name!r}", attended=False)
    assert (reply["status"], reply["ename"]) == ("error", "CheckFailed") and name in reply["evalue"]
    assert execute(f"assert reached == {name!r}", attended=False)[0]["status"] == "ok"


@pytest.mark.parametrize("name", CASES)
def test_a_reader_is_told_and_carries_on(execute, name):
    reply, shown = execute(CASES[name], attended=True)
    assert reply["status"] == "ok" and f"Check failed:** {name}" in shown
    assert execute("check(Section('guide'), 'True', 1)", attended=False)[0]["status"] == "ok"


def test_a_low_match_rate_fails_too_even_after_closing(execute):
    code = f"a = Section('velasco_wang'); a.close(); a.cell(*{CELL}, 2.0)"
    assert "below the floor" in execute(code, attended=False)[0]["evalue"]


@pytest.mark.parametrize(
    "command",
    [
        ["papermill", "a.ipynb", "out.ipynb", "-k", "python3", "--start-timeout", "600"],
        ["pytest", "--nbval-lax", "--nbval-current-env", "-p", "no:cacheprovider", "a.ipynb"],
    ],
)
def test_papermill_and_nbval_fail(tmp_path, command):
    cells = [nbformat.v4.new_code_cell(text) for text in (START, CASES["Never closed"])]
    kernel = {"name": "python3", "language": "python", "display_name": "Python"}
    document = nbformat.v4.new_notebook(cells=cells, metadata={"kernelspec": kernel})
    nbformat.write(document, tmp_path / "a.ipynb")
    # Not as text: on Windows these programs print paths in the local code page.
    done = subprocess.run([sys.executable, "-m", *command], cwd=tmp_path, capture_output=True)
    assert done.returncode == 1 and b"Never closed does not hold" in done.stdout + done.stderr


def test_a_build_names_every_false_claim_and_still_writes_its_report(tmp_path):
    commands.write(tmp_path, "a", START, *CASES.values())
    done = commands.run(tmp_path, "build", "--out", "out")
    assert done.returncode == 1 and [name for name in CASES if name not in done.stderr] == []
    claims = pd.read_csv(tmp_path / "out" / "claims.csv")
    assert set(claims.query("outcome == 'failed'")["claim"]) == set(CASES)
    assert "Check failed" in (tmp_path / "out" / "a.html").read_text("utf-8")


def test_a_script_raises_once_it_has_closed(capsys):
    section = Section("guide")
    section.claim("Lemma", 2, 1, control=3, control_is="three")
    assert "Lemma does not hold" in capsys.readouterr().err
    with pytest.raises(ledger.CheckFailed, match="Lemma"):
        section.close()
    section.claim("Lemma", 1, 1, control=3, control_is="three")
    section.close()


def test_an_open_section_may_try_out_cells_but_not_lose_them(tmp_path, monkeypatch):
    def failures():
        judged.close()
        return json.loads((tmp_path / "record.json").read_text("utf-8"))["failures"]

    monkeypatch.setenv(RECORD_FILE, str(tmp_path / "record.json"))
    judged, trial = Section("velasco_wang"), Section("velasco_wang")
    trial.cell(*CELL, 2.0)
    assert failures() == [ledger.NEVER_CLOSED]
    judged.cell(*CELL, 1.047)
    assert failures() == []
