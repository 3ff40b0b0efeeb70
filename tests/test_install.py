"""The declared and pinned libraries, the build without a compiler, and reproduce.py."""

import ast
import importlib.metadata
import importlib.util
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tomllib
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import ivkit

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
RUN_TIME = PROJECT["dependencies"]
EXTRAS = [r for r in sum(PROJECT["optional-dependencies"].values(), []) if "ivkit[" not in r]
FROM_CONDA = {
    "jupyter_client": "jupyter-client",
    "matplotlib-base": "matplotlib",
    "python-build": "build",
}


def names(requirements):
    return {canonicalize_name(Requirement(line).name) for line in requirements}


def pins(file):
    """Each package's pinned versions: one, or one for each range of Pythons."""
    found = {}
    for line in (ROOT / file).read_text("utf-8").splitlines()[1:]:
        name, version = re.fullmatch(r"([\w.-]+)==([\w.]+)( ; .*)?", line).group(1, 2)
        found.setdefault(name, set()).add(version)
    return found


def test_the_conda_environment_is_in_step():
    *conda, pip = yaml.safe_load((ROOT / "environment.yml").read_text("utf-8"))["dependencies"]
    conda = [re.sub(r"^[\w-]+", lambda n: FROM_CONDA.get(n[0], n[0]), line) for line in conda]
    tools = ["python" + PROJECT["requires-python"], "c-compiler", "pip", "--editable ."]
    assert sorted(conda + pip["pip"]) == sorted(RUN_TIME + EXTRAS + tools)
    assert set(RUN_TIME) <= set(conda)


def test_every_requirement_is_pinned():
    book, everything = pins("requirements.txt"), pins("requirements-dev.txt")
    for requirement in map(Requirement, RUN_TIME + EXTRAS):
        versions = everything[canonicalize_name(requirement.name)]
        assert all(version in requirement.specifier for version in versions), requirement
    assert all(versions <= everything[name] for name, versions in book.items())
    assert names(RUN_TIME) <= set(book) and not names(EXTRAS) & set(book)
    assert PROJECT["version"] == ivkit.__version__


def test_the_package_imports_only_what_it_declares():
    imported = set()
    for path in (ROOT / "ivkit").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.partition(".")[0])
    imported -= {*sys.stdlib_module_names, "ivkit", "distributed"}
    providers = importlib.metadata.packages_distributions()
    undeclared = {m for m in imported if not names(providers.get(m, [m])) & names(RUN_TIME)}
    assert "numpy" in imported and undeclared == set()


@pytest.fixture
def build(tmp_path):
    """Run setup.py's build_ext on a project whose one kernel does not compile."""
    for module in ("Cython", "setuptools"):
        pytest.importorskip(module)
    shutil.copy(ROOT / "setup.py", tmp_path)
    (kernels := tmp_path / "ivkit" / "_kernels").mkdir(parents=True)
    (kernels / "_broken.pyx").write_text('cdef extern from "absent.h":\n    pass\n')

    def run(**environment):
        command = [sys.executable, "setup.py", "build_ext", "--inplace"]
        environment = os.environ | {"IVKIT_KERNELS": ""} | environment
        return subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )

    return run


@pytest.mark.skipif(os.name == "nt", reason="Windows does not read CC")
def test_no_compiler_is_a_note_unless_the_kernels_are_required(build):
    done = build(CC="no-such-compiler")
    assert done.returncode == 0 and "kernels were not compiled" in done.stderr
    done = build(CC="no-such-compiler", IVKIT_KERNELS="compiled")
    assert done.returncode == 1 and "no working C compiler" in done.stderr


def test_a_compiler_that_fails_on_a_kernel_stops_the_install(build):
    if not shutil.which(
        (os.environ.get("CC") or sysconfig.get_config_var("CC") or "cl").split()[0]
    ):
        pytest.skip("needs a C compiler")
    done = build()
    assert done.returncode == 1 and "Set IVKIT_KERNELS=numpy" in done.stderr


@pytest.fixture
def script(tmp_path):
    """reproduce.py in a folder of its own, with installers that only record their arguments."""
    for file in ("reproduce.py", "pyproject.toml", "setup.py", "requirements.txt"):
        shutil.copy(ROOT / file, tmp_path)
    for folder in (".venv", "ivkit/_kernels"):
        (tmp_path / folder).mkdir(parents=True)
    spec = importlib.util.spec_from_file_location("reproduce", tmp_path / "reproduce.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    module.calls, module.refused = [], set()

    def install(*arguments):
        module.calls.append(arguments)
        return "no wheel" if module.refused & {a.partition(">")[0] for a in arguments} else ""

    module.install, module.make_environment = install, lambda: None
    module.python = lambda *arguments: subprocess.CompletedProcess(arguments, 0, "")
    return module


def test_each_task_installs_its_own_libraries_once(script):
    script.prepare("book")
    assert script.calls == [("-r", "requirements.txt")]
    for task in ("test", "book", "test"):
        script.prepare(task)
    assert len(script.calls) == 2
    assert (
        {"pytest", "linearmodels"} <= names(script.calls[1][2:]) <= names(EXTRAS) - {"jupyterlab"}
    )
    (script.ROOT / "requirements.txt").write_text("numpy==9\n")
    script.prepare("book")
    assert len(script.calls) == 3


def test_pins_or_peers_without_wheels_are_a_note(script, capsys):
    script.refused = {"requirements.txt", "ivmodels"}
    script.prepare("test")
    notes = capsys.readouterr().err
    assert "others that ivkit allows" in notes and "could not install ivmodels" in notes
    assert set(RUN_TIME) <= set(script.calls[1])


def test_a_failed_install_is_tried_again(script):
    script.refused = {"requirements.txt", "numpy"}
    with pytest.raises(script.SetupError, match="Check the network"):
        script.prepare("book")
    script.refused = set()
    script.prepare("book")
    assert script.calls[-1] == ("-r", "requirements.txt")
