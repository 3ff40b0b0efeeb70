"""Settings shared by the tests, the doctests and nbval."""

import functools
import importlib
import importlib.util
import inspect
import os
import tempfile
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
matplotlib.use("agg")  # on Windows and macOS it would open windows

# nbval starts each kernel in its notebook's folder, where a relative path would point elsewhere.
if folder := os.environ.get("IVKIT_DATA"):
    os.environ["IVKIT_DATA"] = str(Path(folder).resolve())
# Tests that run side by side get one core each, in their kernels too.
if "PYTEST_XDIST_WORKER" in os.environ:
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "LOKY_MAX_CPU_COUNT"):
        os.environ.setdefault(name, "1")


# The files that test the loops against their formulas.
ON_BOTH_KERNELS = {
    "test_averaging_criterion",
    "test_functional",
    "test_moment_orders",
    "test_pairwise",
}
# Other people's implementations, and tools, that some platforms have no wheels for.
OPTIONAL = {
    "distributed",
    "ivmodels",
    "linearmodels",
    "maketables",
    "playwright",
    "pyfixest",
    "statsmodels",
}


def _skip_or_fail(report, error):
    """Importing an optional package that is absent skips. With IVKIT_NO_SKIPS, every skip fails."""
    while error is not None and not isinstance(error, ModuleNotFoundError):
        error = error.__cause__
    package = (error.name or "").partition(".")[0] if error else ""
    if package in OPTIONAL and importlib.util.find_spec(package) is None:
        report.outcome = "skipped"
        report.longrepr = report.fspath, 1, f"needs {package}, which is not installed"
    if report.skipped and os.environ.get("IVKIT_NO_SKIPS"):
        report.outcome = "failed"
        report.longrepr = f"IVKIT_NO_SKIPS forbids this skip: {report.longrepr}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(call):
    return _skip_or_fail((yield), call.excinfo and call.excinfo.value)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    report = yield
    call = getattr(report, "call", None)
    return _skip_or_fail(report, call and call.excinfo and call.excinfo.value)


def pytest_configure(config):
    """Give nbval's kernels socket files: another process may take a port before a kernel does."""
    if os.name != "posix" or len(tempfile.gettempdir()) > 70:  # sockets have short paths
        return
    from nbval import kernel

    sockets, manager = tempfile.TemporaryDirectory(), kernel.KernelManager
    config.add_cleanup(sockets.cleanup)
    kernel.KernelManager = functools.partial(manager, transport="ipc", ip=f"{sockets.name}/k")


def pytest_report_header():
    from ivkit import _kernels

    return f"ivkit: {_kernels.describe()}"


@pytest.hookimpl(tryfirst=True)
def pytest_generate_tests(metafunc):
    if metafunc.definition.path.stem in ON_BOTH_KERNELS:
        metafunc.fixturenames.insert(0, "kernels")
        metafunc.parametrize("kernels", ["compiled", "numpy"], indirect=True, scope="module")


@pytest.fixture(scope="module")
def kernels(request):
    """Run a test on the extensions, and again with their twins' functions in their place."""
    from ivkit import _kernels

    compiled = [name for name in _kernels.NAMES if _kernels.is_compiled(name)]
    if request.param == "compiled" and not compiled:
        pytest.skip("needs the compiled kernels")
    with pytest.MonkeyPatch.context() as patch:
        for name in compiled if request.param == "numpy" else ():
            twin = importlib.import_module(f"ivkit._kernels.{name}_numpy")
            for function, code in inspect.getmembers(twin, inspect.isfunction):
                if code.__module__ == twin.__name__ and not function.startswith("_"):
                    patch.setattr(getattr(_kernels, name), function, code)
        yield request.param


def pytest_ignore_collect(collection_path):
    """A notebook is tested through its .ipynb; importing its .py source would run it again."""
    notebooks = Path(__file__).parent / "notebooks"
    if collection_path.suffix == ".py" and notebooks in collection_path.parents:
        return True
    return None


@pytest.fixture
def need():
    """Call a loader of ivkit.data, or skip the test and say how to get the data."""
    from ivkit.data import MissingDataError

    def load(loader, *arguments):
        try:
            return loader(*arguments)
        except MissingDataError as error:
            pytest.skip(str(error))

    return load
