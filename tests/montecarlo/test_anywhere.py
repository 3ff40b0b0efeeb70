"""A study gives the same numbers wherever it runs, and one bad sample does not end it."""

# ruff: noqa: NPY002

import importlib
import itertools
import os
import random
import threading
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ivkit
from ivkit.montecarlo import replicate, streams

pytestmark = pytest.mark.filterwarnings("error::ivkit.IVWarning")


@pytest.fixture(autouse=True)
def eager(monkeypatch):
    """Hand even the smallest study to the workers, a few replications at a time."""
    monkeypatch.setattr("ivkit.montecarlo.engine.SERIAL_SECONDS", 0)
    monkeypatch.setattr("ivkit.montecarlo.engine.CHUNK_SECONDS", 1e-4)


def test_global_and_unseeded_generators_follow_the_seed_and_are_handed_back():
    frozen, gauss = stats.norm(), random.gauss  # these hold the generators, and are pickled

    def task(rng):
        rows, fresh = pd.Series(np.arange(9.0)).sample(3), np.random.default_rng()
        draws = rng.random(), np.random.normal(), frozen.rvs(), gauss(0, 1), fresh.random()
        return *draws, rows.mean(), os.getpid()

    before = np.random.get_state()[1].tobytes(), random.getstate()
    alone, spread, other = (
        np.array(replicate(task, 40, seed, jobs=jobs)) for seed, jobs in [(1, 1), (1, 2), (2, 1)]
    )
    np.testing.assert_array_equal(alone[:, :-1], spread[:, :-1])
    assert len(set(spread[:, -1])) > 1
    assert len(np.unique([alone[:, :5], other[:, :5]])) == 400
    assert before == (np.random.get_state()[1].tobytes(), random.getstate())
    random.seed(0)
    first = np.random.default_rng().random()
    random.seed(0)
    assert np.random.default_rng().random() != first


@given(st.integers(1, 29), st.floats(0, 1), st.integers(0, 2**70))
def test_where_a_span_is_cut_does_not_matter(cut, share, entropy):
    def task(rng):
        return np.random.random() + random.random() if rng.random() < share else rng.random()

    parts = [streams.run(task, entropy, span) for span in (range(cut), range(cut, 30))]
    assert parts[0] + parts[1] == streams.run(task, entropy, range(30))


@pytest.mark.parametrize("make", [np.random.default_rng, np.random.RandomState, random.Random])
@pytest.mark.parametrize("where", ["design", "estimator"])
def test_a_generator_of_ones_own_never_repeats_its_draws(make, where):
    own, twin = make(0), make(0)
    steps = {"design": lambda rng: rng.random(), "estimator": lambda x: x}
    steps[where] = lambda _: own.random()
    with pytest.warns(ivkit.IVWarning, match="generator of their own"):
        study = ivkit.simulate(steps["design"], {"a": steps["estimator"]}, 40, 1, jobs=2)
    assert list(study.draws["estimate"]) == [twin.random() for _ in range(40)]


def test_what_a_worker_cannot_repeat_runs_here_and_says_so(tmp_path, monkeypatch):
    source = "import random\nown, scale = random.Random(0), 1\n"
    source += "def rare(rng): return own.random() if rng.random() < 0.1 else 0\n"
    source += "def scaled(rng): return scale * rng.random()\n"
    (tmp_path / "my_tasks.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    mine = importlib.import_module("my_tasks")
    mine.scale, lock = 2, threading.Lock()

    def tasks():
        mine.own.seed(0)
        counter = itertools.count()
        yield mine.rare, "generator of their own"
        yield mine.scaled, "other numbers|No module"  # a worker imports it afresh
        yield lambda rng: next(counter) + rng.random(), "other numbers|pickle"
        yield lambda rng: lock and rng.random(), "pickle"

    found = {1: [], 2: []}
    for jobs, results in found.items():
        for task, reason in tasks():
            quietly = warnings.catch_warnings(action="ignore")
            with pytest.warns(ivkit.IVWarning, match=reason) if jobs == 2 else quietly:
                results.append(replicate(task, 60, 1, jobs=jobs))
    assert found[1] == found[2]


def test_workers_can_write_to_large_arrays_and_share_our_error_settings():
    scratch = np.zeros(200_000)

    def estimator(x):
        scratch[:3] = x
        return {"estimate": np.sqrt(scratch[:3].sum() + 2), "process": os.getpid()}

    def draws(jobs):
        with np.errstate(invalid="raise"), pytest.warns(ivkit.IVWarning, match="FloatingPoint"):
            study = ivkit.simulate(
                lambda rng: rng.normal(size=3), {"a": estimator}, 60, 1, jobs=jobs
            )
        return study.draws

    alone, spread = draws(1), draws(2)
    assert spread.pop("process").nunique() > 1 and alone["estimate"].count() > 45
    pd.testing.assert_frame_equal(alone.drop(columns="process"), spread, rtol=0)


def test_a_degenerate_sample_is_counted_as_failed():
    def design(rng):
        z, (v, e) = 1.0 * (rng.random(30) < 0.05), rng.normal(size=(2, 30))
        return ivkit.Model(z + v + e, z + v, z)

    empty = replicate(lambda rng: (rng.random(30) >= 0.05).all(), 60, 1, jobs=1)
    with pytest.warns(ivkit.IVWarning) as caught:
        study = ivkit.simulate(design, {"OLS": ivkit.ols, "2SLS": ivkit.tsls}, 60, 1, jobs=1)
    failures = [str(item.message) for item in caught if " failed in " in str(item.message)]
    assert len(failures) == 1 and f"design failed in {sum(empty)} of 60" in failures[0]
    assert list(study.wide()["2SLS"].isna()) == empty
    assert list(study.summary()["failed"]) == [sum(empty)] * 2


def test_a_coefficient_that_some_samples_lack_is_counted_but_a_mistake_is_raised():
    def design(rng):
        data = pd.DataFrame(rng.normal(size=(20, 4)), columns=list("yxzw"))
        return ivkit.Model.from_formula(f"y ~ {'w +' * (rng.random() < 0.5)} [x ~ z]", data)

    with pytest.warns(ivkit.IVWarning, match="'w' is not among|a warned in"):
        study = ivkit.simulate(design, {"a": ivkit.tsls}, 12, 1, parameter="w", jobs=1)
    assert 0 < study.summary().loc["a", "failed"] < 12
    with pytest.raises(ivkit.IVError, match="'ww' is not among"):
        ivkit.simulate(design, {"a": ivkit.tsls}, 10**9, 1, parameter="ww")
    with pytest.raises(AttributeError, match="nromal"):
        ivkit.simulate(lambda rng: rng.nromal(), {"a": float}, 10**9, 1)


def test_a_design_that_reseeds_itself_is_reported():
    with pytest.warns(ivkit.IVWarning, match="same estimates"):
        ivkit.simulate(lambda _: np.random.default_rng(0).random(), {"a": float}, 5, 1, jobs=1)
    ivkit.simulate(lambda rng: rng.random(), {"a": lambda _: 0.0}, 5, 1, jobs=1)


def test_results_that_share_our_names_are_kept():
    def estimator(x):
        return {"estimate": x, "error": x - 1, "rep": 7, "rep_result": 8, "estimator": 9}

    with pytest.warns(ivkit.IVWarning, match="has its own column") as caught:
        study = ivkit.simulate(lambda rng: rng.random(), {"rep": estimator}, 5, 1, jobs=1)
    draws = study.draws
    assert len(caught) == 3 and study.summary().loc["rep", "failed"] == 0
    assert list(draws["rep"]) == list(range(5)) and set(draws["error"]) == {""}
    assert list(draws["error_result"]) == list(draws["estimate"] - 1)
    assert list(draws.loc[0, ["rep_result_result", "rep_result", "estimator_result"]]) == [7, 8, 9]
    with pytest.raises(ivkit.IVError, match="print alike"):
        ivkit.simulate(lambda rng: rng.random(), {1: float, "1": float}, 5, 1)
