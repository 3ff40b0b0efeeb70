"""Settings shared by the tests, the doctests and nbval."""

import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

# nbval starts each kernel in its notebook's folder, where a relative path would point elsewhere.
if folder := os.environ.get("IVKIT_DATA"):
    os.environ["IVKIT_DATA"] = str(Path(folder).resolve())
# Tests that run side by side get one core each, in their kernels too.
if "PYTEST_XDIST_WORKER" in os.environ:
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "LOKY_MAX_CPU_COUNT"):
        os.environ.setdefault(name, "1")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """With IVKIT_NO_SKIPS set, as in CI, a skipped test fails."""
    report = yield
    if report.skipped and os.environ.get("IVKIT_NO_SKIPS"):
        report.outcome = "failed"
    return report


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
