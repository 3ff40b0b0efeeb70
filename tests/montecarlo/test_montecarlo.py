import math
import os
import subprocess
import sys

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import ivkit
from ivkit import montecarlo


def design(rng):
    return rng.normal(size=25)


ESTIMATORS = {"mean": lambda x: (x.mean(), 0.2), "median": np.median}


def test_draws_depend_on_neither_workers_nor_other_cells(monkeypatch):
    alone = ivkit.simulate(design, ESTIMATORS, 60, 3, jobs=1).draws
    monkeypatch.setattr("ivkit.montecarlo.engine.SERIAL_SECONDS", 0)
    monkeypatch.setattr("ivkit.montecarlo.engine.CHUNK_SECONDS", 1e-4)
    assert_frame_equal(ivkit.simulate(design, ESTIMATORS, 60, 3, jobs=2).draws, alone, rtol=0)
    assert len(set(montecarlo.replicate(lambda _: os.getpid(), 999, 0, jobs=2))) > 1
    fewer = ivkit.simulate(design, {"median": np.median}, 20, 3, jobs=1).wide()["median"]
    assert list(fewer) == list(alone.query("estimator == 'median'")["estimate"][:20])


def test_seeds_give_separate_streams():
    seeds = [1, 2, (1, "a"), (1, "b"), (2, "a"), (1, 0.5)]
    draws = [x for seed in seeds for x in montecarlo.replicate(lambda rng: rng.random(), 5, seed)]
    assert len(set(draws)) == len(draws)


def test_failures_are_counted_and_reported():
    def fragile(x):
        if x[0] > 0:
            raise ivkit.IVError("too large")
        return x[0]

    estimators = {"first": lambda x: x[0], "fragile": fragile, "never": lambda x: math.nan}
    with pytest.warns(ivkit.IVWarning) as caught:
        study = ivkit.simulate(design, estimators, 50, 0)
    failed = (study.wide()["first"] > 0).sum()
    assert list(study.summary()["failed"]) == [0, failed, 50]
    assert f"fragile failed in {failed} of 50 replications; first: IVError" in str(
        caught[0].message
    )


def test_summary_of_a_known_case():
    row = ivkit.simulate(design, ESTIMATORS, 2000, 0, jobs=1).summary().loc["mean"]
    known = {"mean_bias": 0, "variance": 0.04, "range_05_95": 0.658, "rejection_rate": 0.05}
    for name, value in known.items():
        assert abs(row[name] - value) < 4 * row[f"{name}_se"] < 0.07


@pytest.mark.parametrize(
    "summary",
    [
        montecarlo.mean,
        montecarlo.variance,
        montecarlo.median,
        montecarlo.quantile_range,
        lambda x: montecarlo.rate(x > 1),
        lambda x: montecarlo.bootstrap(np.std, x, resamples=30),
    ],
)
def test_monte_carlo_errors_equal_the_spread_across_studies(summary):
    found = np.array([summary(x)[:2] for x in np.random.default_rng(0).laplace(size=(300, 600))])
    assert np.sqrt((found[:, 1] ** 2).mean()) == pytest.approx(found[:, 0].std(), rel=0.17)


@pytest.mark.parametrize(
    "arguments", [({}, 5, 0), (ESTIMATORS, 0, 0), (ESTIMATORS, 5, -1), ({"a": str}, 5, 0)]
)
def test_bad_arguments_are_refused(arguments):
    with pytest.raises(ivkit.IVError):
        ivkit.simulate(design, *arguments)


def test_a_worker_that_starts_after_its_parent_died_stops():
    with subprocess.Popen([sys.executable, "-c", ""]) as parent:
        pass
    code = f"from ivkit.montecarlo import workers as w; w._die_with({parent.pid}); w.time.sleep(20)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True)
    assert (done.returncode, done.stderr) == (1, b"")
