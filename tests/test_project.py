"""The notebooks' pairs, the README and the public names."""

import inspect
import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import commands
import jupytext
import nbformat
import pytest

import ivkit
from ivkit.workbook import store
from ivkit.workbook.running import catalog

ROOT = Path(__file__).parents[1]
NOTEBOOKS = catalog.notebooks(ROOT / "notebooks")
AS_SAVED = {"extension": ".py", "format_name": "percent", "comment_magics": False}


@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda notebook: notebook.name)
def test_a_pair_is_in_sync_and_holds_outputs_to_compare(notebook):
    stored = nbformat.read(notebook.path.with_suffix(".ipynb"), 4)
    remedy = f"run: python -m ivkit.workbook.store {notebook.name}"
    # JupyterLab refuses to open a newer .ipynb that differs from its source by a blank line.
    assert jupytext.writes(stored, AS_SAVED) == notebook.text, remedy
    code = [cell for cell in stored.cells if cell.cell_type == "code"]
    assert all(cell.execution_count for cell in code), remedy
    compared = [cell for cell in code if "nbval-check-output" in cell.metadata.get("tags", [])]
    assert compared and all(cell.outputs for cell in compared)
    outputs = [output for cell in code for output in cell.outputs]
    assert not [out for out in outputs if out.get("name") == "stderr"]
    assert "Check failed" not in json.dumps(outputs)


def test_nbval_notices_a_changed_number(tmp_path):
    text = (ROOT / "notebooks" / "velasco_wang" / "s2_estimators.ipynb").read_text("utf-8")
    changed, count = re.subn(r'(?<="by hand: beta = )\d', lambda old: str(int(old[0]) + 1), text)
    (tmp_path / "changed.ipynb").write_text(changed, "utf-8")
    command = [sys.executable, "-m", "pytest", "-x", "--nbval-lax", "--nbval-current-env"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert count == 1 and done.returncode == 1 and "outputs differ" in done.stdout


def test_a_notebook_runs_under_plain_papermill(tmp_path):
    source = ROOT / "notebooks" / "guide" / "your_simulation.ipynb"
    command = [sys.executable, "-m", "papermill", source, "out.ipynb", "-p", "reps", "50"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    cells = nbformat.read(tmp_path / "out.ipynb", 4).cells
    assert cells[-1].execution_count and any("reps = 50" in cell.source for cell in cells)


def test_init_copies_every_notebook_with_its_pair(tmp_path):
    copy = store.copy_workbook(tmp_path)
    assert [n.name for n in catalog.notebooks(copy)] == [n.name for n in NOTEBOOKS]
    assert len(list(copy.rglob("*.ipynb"))) == len(NOTEBOOKS)


def test_the_readme_examples_run(tmp_path):
    readme = (ROOT / "README.md").read_text("utf-8")
    code, shown = re.search(r"```python\n(.*?)```\s*```text\n(.*?)```", readme, re.S).groups()
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout.split() == shown.split(), done.stderr
    ivkit.data.card().to_csv(tmp_path / "wages.csv", index=False)
    (line,) = re.findall(r"^ivkit (fit .*)$", readme, re.M)
    assert commands.run(tmp_path, *shlex.split(line, comments=True)).returncode == 0


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
def test_links_in_the_docs_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_a_fit_loads_no_notebook_plotting_or_cluster_library():
    code = (
        "import sys, ivkit; [getattr(ivkit, name) for name in ivkit.__all__]; print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    heavy = {"matplotlib", "papermill", "nbconvert", "IPython", "distributed", "linearmodels"}
    assert "ivkit.estimators.wciv" in loaded and not heavy & set(loaded)


def test_every_public_name_is_documented():
    manual = (ROOT / "docs" / "interface.md").read_text("utf-8")
    for name in ivkit.__all__:
        assert inspect.getdoc(getattr(ivkit, name)) and re.search(
            rf"`(ivkit\.)?{name}\b", manual
        ), name
