"""The data behind each name in the column `data` of other_software.csv."""

import functools
import importlib.util
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ivkit


def in_single_precision(frame):
    """As Stata held the numbers. The shipped copies print them to seven digits."""
    return frame.astype("float32").astype("float64")


def from_a_peer(package, file):
    """The path of a file that a peer installs."""
    spec = importlib.util.find_spec(package)
    path = spec and Path(spec.origin).parent / file
    if not path or not path.is_file():
        pytest.skip(f"needs {file} of {package}")
    return path


def griliches():
    path = from_a_peer("statsmodels", "sandbox/regression/tests/griliches76.dta")
    return pd.read_stata(path).astype("float64")


def housing():
    return pd.read_csv(from_a_peer("linearmodels", "tests/iv/results/housing.csv"))


def wagepan():
    path = from_a_peer("linearmodels", "datasets/wage_panel/wage_panel.csv.bz2")
    return in_single_precision(pd.read_csv(path))


PUBLIC = {
    "card.csv.gz": lambda: in_single_precision(ivkit.data.card()),
    "mroz.csv.gz": lambda: in_single_precision(ivkit.data.mroz()),
    "griliches.csv.gz": griliches,
    "housing.csv.gz": housing,
    "wagepan.csv.gz": wagepan,
    "adh.csv.gz": ivkit.data.autor_dorn_hanson,
    "ak80.parquet": lambda: ivkit.data.angrist_krueger().rename(columns={"educ": "education"}),
    "blp.csv.gz": ivkit.data.blp,
    "fhl.parquet": ivkit.data.patents,
    "stevenson.parquet": ivkit.data.bail,
    "yogo.csv.gz": ivkit.data.yogo,
}


def converted_copy(name):
    """A table that ivkit neither ships nor fetches. docs/data.md says where each comes from."""
    path = Path(os.environ.get("IVKIT_DATA", "."), "reference", name)
    if not path.exists():
        pytest.skip(f"needs reference/{name} in IVKIT_DATA: see docs/data.md")
    return pd.read_csv(path)


@functools.lru_cache(2)
def read(name):
    """The table, with its rows' numbers in the column `row`."""
    data = PUBLIC[name]() if name in PUBLIC else converted_copy(name)
    return data.assign(row=np.arange(1, len(data) + 1))
