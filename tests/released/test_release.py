"""Programs and notebooks written for any release keep working, with the same numbers."""

import ast
import importlib
import json
import os
import re
import tarfile
from pathlib import Path

import commands
import numpy as np
import pytest

from . import record

HERE = Path(__file__).parent
RELEASES = ["2a8c12b", "2170675"]  # the commits, oldest first
# A notebook of each folder, dealt out among the releases. IVKIT_ALL_RELEASED=1 builds every
# notebook of every release, which takes minutes.
SOME = [
    "guide/your_data",
    "guide/your_simulation",
    "cai_li/s2_2_estimator",
    "cho_phillips/s5_neumann",
    "hsu_kuan/s2_identification",
    "kuersteiner_okui/s2_estimators",
    "velasco_wang/s2_estimators",
]

# These kernels depended on the level that C() omits. test_category_names.py has the right values.
CORRECTED = re.compile(r"(0|2|judges|sittings) (wcivf?|w?md|wmdf)( \w+)?")


@pytest.fixture(scope="module", params=RELEASES)
def release(request):
    return request.param


@pytest.fixture(scope="module")
def recorded(release):
    return json.loads((HERE / release / "record.json").read_text("utf-8"))


@pytest.fixture(scope="module")
def copied(release, tmp_path_factory):
    """The notebooks as the release's `ivkit init` wrote them."""
    folder = tmp_path_factory.mktemp("released")
    with tarfile.open(HERE / release / "notebooks.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder


def test_every_signature_still_takes_what_it_took(recorded):
    now = record.signatures()
    for name, old in recorded["signatures"].items():
        positional = [p[0] for p in old if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert [p[0] for p in now[name][: len(positional)]] == positional, name
        assert [p for p in old if p not in now[name]] == [], name
        added = [p for p in now[name] if p not in old]
        assert all("_empty" not in p[2] or p[1].startswith("VAR") for p in added), name


def test_every_flag_is_still_there(recorded):
    now = record.flags()
    for command, flags in recorded["flags"].items():
        assert set(flags) <= set(now[command]), command


@pytest.mark.filterwarnings("ignore::ivkit.IVWarning")
def test_the_numbers_are_the_release_s(recorded):
    now = record.numbers()
    for name, values in recorded["numbers"].items():
        if CORRECTED.fullmatch(name):
            assert not np.allclose(now[name], values, rtol=1e-7), name
            continue
        np.testing.assert_allclose(now[name], values, rtol=1e-7, atol=1e-10, err_msg=name)


def test_whatever_a_copied_notebook_imports_exists(copied):
    def member(module, name):
        if not hasattr(module, name):
            importlib.import_module(f"{module.__name__}.{name}")
        return getattr(module, name)

    for path in copied.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        names = {
            alias.asname or alias.name: member(importlib.import_module(node.module), alias.name)
            for node in nodes
            if isinstance(node, ast.ImportFrom) and node.module.startswith("ivkit")
            for alias in node.names
        }
        assigned = {n.id for n in nodes if isinstance(n, ast.Name) and type(n.ctx) is ast.Store}
        assigned |= {node.arg for node in nodes if isinstance(node, ast.arg)}
        for node in nodes:
            name = getattr(getattr(node, "value", None), "id", None)
            if isinstance(node, ast.Attribute) and name in names.keys() - assigned:
                assert hasattr(names[name], node.attr), f"{path.name}: {name}.{node.attr}"


def test_copied_notebooks_still_build(release, copied):
    some = SOME[RELEASES.index(release) :: len(RELEASES)]
    chosen = [] if os.environ.get("IVKIT_ALL_RELEASED") else some
    done = commands.run(copied, "build", *chosen, "--out", "out")
    assert done.returncode == 0, done.stdout + done.stderr
    assert all((copied / "out" / f"{name}.html").exists() for name in some)
