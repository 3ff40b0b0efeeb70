"""A pytest plugin that keeps the tests which sitecustomize.py noted, and their whole notebooks."""

import os
from pathlib import Path

import pytest


def unit(test: str) -> str:
    """What runs together: all the cells of a notebook, or all the cases of a test."""
    file = test.partition("::")[0]
    return file if file.endswith(".ipynb") else test.partition("[")[0]


def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    noted = set(map(unit, Path(os.environ["DATA_USERS"]).read_text("utf-8").splitlines()))
    # A test that asks for `need` may have got its data from another test's cache.
    items[:] = [
        item
        for item in items
        if unit(item.nodeid) in noted or "need" in getattr(item, "fixturenames", ())
    ]
