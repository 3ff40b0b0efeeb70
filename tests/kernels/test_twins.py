"""Each NumPy twin gives its extension's numbers, and takes over when that is absent."""

import importlib
import inspect
import json
import shutil
import subprocess
import sys
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path

import commands
import numpy as np
import pytest
from estimators.test_averaging_criterion import KINDS, criterion
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import ivkit
from ivkit import _kernels
from ivkit._kernels.smoother import Windows
from ivkit.estimators.averaging.criterion import BOUNDS

FOLDER = Path(_kernels.__file__).parent
SEEDS = st.integers(0, 10**6)
compiled = pytest.mark.skipif(
    not all(map(_kernels.is_compiled, _kernels.NAMES)), reason="needs the compiled kernels"
)


def both(name):
    return getattr(_kernels, name), importlib.import_module(f"ivkit._kernels.{name}_numpy")


def agree(name, function, *arguments):
    """Call both on copies of the arguments, and compare every array afterwards."""
    written = []
    for module in both(name):
        copies = [a.copy() if isinstance(a, np.ndarray) else a for a in arguments]
        getattr(module, function)(*copies)
        written.append([a for a in copies if isinstance(a, np.ndarray)])
    for expected, found in zip(*written, strict=True):
        assert_allclose(found, expected, rtol=1e-9, atol=1e-11)


def test_every_extension_has_a_twin():
    assert sorted(path.stem for path in FOLDER.glob("*.pyx")) == _kernels.NAMES != []


@compiled
@pytest.mark.parametrize("name", _kernels.NAMES)
def test_a_twin_has_its_extension_s_functions(name):
    extension, twin = both(name)
    for member in (member for member in dir(extension) if not member.startswith("_")):
        theirs, ours = getattr(extension, member), getattr(twin, member)
        if callable(theirs):
            assert [*inspect.signature(ours).parameters] == [*inspect.signature(theirs).parameters]


# Of orders as long as the last two, about one in ten and nearly all reject a draw.
@compiled
@pytest.mark.parametrize(
    ("count", "size"),
    [(1, 1), (30, 1), (3, 2), (23, 7), (24, 7), (200, 64), (30, 40_001), (2, 300_000)],
)
def test_the_same_keys_give_the_same_orders(count, size):
    keys = np.random.default_rng(size).integers(2**64, size=count, dtype=np.uint64)
    orders = np.empty((2, count, size), np.int32)
    for module, out in zip(both("_orders"), orders, strict=True):
        module.shuffle(keys, out)
    assert_array_equal(*orders)


@compiled
@given(SEEDS, st.integers(1, 9), st.integers(3, 200), st.booleans())
def test_products_in_random_orders(seed, count, size, bridge):
    rng = np.random.default_rng(seed)
    rows, permuted = rng.normal(size=(2, size)), rng.normal(size=(count, 2, size))
    orders = np.array([rng.permutation(size) for _ in range(count)], np.int32)
    agree("_orders", "gather", rows, orders, permuted)
    agree("_orders", "scatter", permuted, orders, rows)
    agree("_orders", "brownian", rows, bridge, permuted[0])
    outputs = np.zeros((count, 2)), rng.normal(size=size)
    for module, (products, total) in zip(
        both("_orders"), found := [[a.copy() for a in outputs] for _ in range(2)], strict=True
    ):
        module.brownian_ratios(rows, orders, bridge, np.empty(size), products, total)
    for expected, twin in zip(*found, strict=True):
        assert_allclose(twin, expected, rtol=1e-9, atol=1e-11)


@compiled
@given(SEEDS, st.integers(1, 600), st.sampled_from([1e-3, 0.1, 1, 1e6]), st.sampled_from([0, 12]))
def test_windows(seed, rows, bandwidth, digits):
    rng = np.random.default_rng(seed)
    z, columns = np.sort(rng.normal(size=rows).round(digits)), rng.normal(size=(3, rows))
    w = Windows(z, np.sort(np.r_[z[::40], 2 * rng.normal(size=20)]), bandwidth)
    place, count = (w.points, w.low, w.high, w.unit), len(w.points)
    pairs = np.array([[0, 0], [2, 1]], np.intp)
    agree("_window", "moments", z, columns, pairs, *place, np.zeros((count, 2, 5)))
    fitted = rng.normal(size=(count, 4)), rng.normal(size=(count, 3, 4)), np.ones((count, 3))
    agree("_window", "sandwich", z, columns[:2], columns[2], *place, w.curvature, *fitted)


@compiled
@settings(max_examples=100)
@given(
    SEEDS,
    st.sampled_from(KINDS),
    st.sampled_from([1, 2, 10, 30, 80]),
    st.sampled_from([0, 3, 1e3]),
    st.sampled_from(list(BOUNDS.values())),
)
def test_averaging_weights(seed, kind, size, strength, bounds):
    p, weights = criterion(seed, kind, size, strength=strength), np.empty((2, size))
    for module, out in zip(both("_active_set"), weights, strict=True):
        work = np.empty((module.WORK_ROWS, size))
        assert module.minimise(p.a, p.b, p.linear, p.gains, p.ridge, *bounds, out, work) > 0
    assert_allclose(*weights, rtol=1e-9, atol=1e-11)


FITS = """
import json, warnings, numpy as np, pandas as pd, ivkit
warnings.simplefilter("ignore", ivkit.IVWarning)
rng = np.random.default_rng(1)
z, (u, v, w) = rng.normal(size=(700, 12)), rng.normal(size=(3, 700))
x = z.sum(axis=1) / 3 + v
model = ivkit.Model(x + u + v, x, z, exog=w)
fits = [
    ivkit.wciv(model),
    ivkit.wmd(model),
    ivkit.model_average(model),
    ivkit.wid_2sls(model),
    ivkit.pwid_2sls(model, permutations=50),
    ivkit.pwid_2sls(model, kernel="sek", s2=0.01, permutations=50),
]
data = pd.DataFrame({"y": x + u + v, "x": x, "z": x - v, "w": np.tanh(w)})
curve = ivkit.functional_coefficient(ivkit.Model.from_formula("y ~ w + [x ~ z]", data), "w")
tables = [table for fit in fits for table in (fit.params, fit.std_errors)]
tables += [curve.curves, curve.std_errors]
print(json.dumps([ivkit._kernels.describe(), np.concatenate(tables, axis=None).tolist()]))
"""


@pytest.fixture
def bare(tmp_path, monkeypatch):
    """A folder with a copy of the package that has no extensions."""
    skip = shutil.ignore_patterns("*.so", "*.pyd", "*.c")
    shutil.copytree(Path(ivkit.__file__).parent, tmp_path / "ivkit", ignore=skip)
    monkeypatch.delenv("IVKIT_KERNELS", raising=False)
    return tmp_path


@compiled
def test_estimates_are_the_same_without_the_extensions(bare):
    (first, expected), (second, found) = (
        json.loads(subprocess.check_output([sys.executable, "-c", FITS], cwd=folder))
        for folder in (FOLDER.parents[1], bare)
    )
    assert (first, second) == ("compiled kernels", "NumPy kernels")
    assert np.isfinite(expected).all()
    assert_allclose(found, expected, rtol=1e-9)


def test_the_version_names_the_kernels(bare):
    done = commands.run(bare, "--version")
    assert (done.stdout, done.stderr) == (f"ivkit {ivkit.__version__} (NumPy kernels)\n", "")
    for value, cause in [("compiled", "does not load"), ("fast", "'compiled' or 'numpy'")]:
        done = commands.run(bare, "--version", IVKIT_KERNELS=value)
        assert done.returncode == 2 and cause in done.stderr and "Traceback" not in done.stderr


def test_a_broken_extension_warns_unless_the_twins_were_asked_for(bare):
    (bare / "ivkit" / "_kernels" / f"_window{EXTENSION_SUFFIXES[0]}").write_text("damaged")
    done = commands.run(bare, "--version")
    assert "NumPy kernels" in done.stdout and "_window does not load" in done.stderr
    assert commands.run(bare, "--version", IVKIT_KERNELS="numpy").stderr == ""
