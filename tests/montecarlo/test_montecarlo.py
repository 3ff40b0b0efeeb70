import math
import os
import subprocess
import sys
import warnings

import numpy as np
import pytest
from matplotlib.figure import Figure
from pandas.testing import assert_frame_equal
from tqdm import tqdm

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


def six_clusters(rng):
    z, u = rng.normal(size=(2, 60))
    return ivkit.Model(u, 2 * z + u / 2, z, clusters=np.arange(60) % 6)


@pytest.mark.filterwarnings("ignore::ivkit.IVWarning")
def test_a_study_rejects_as_its_fits_do():
    def fit(model):
        return ivkit.tsls(model, cov="clustered", small=True)

    methods = {"fit": fit, "pvalue": lambda model: fit(model).pvalues.iloc[-1]}
    study = ivkit.simulate(six_clusters, methods, 100, 1, jobs=1)
    for level in (0.8, 0.95):
        row = study.summary(level=level).loc["fit"]
        assert row["rejection_rate"] == (study.wide()["pvalue"] < 1 - level).mean()
        assert row["coverage"] == pytest.approx(1 - row["rejection_rate"])


def test_the_estimators_warnings_are_counted_and_reported_once():
    def doubtful(x):
        if x[0] > 0:
            warnings.warn("too large", ivkit.IVWarning, stacklevel=1)
        return x[0]

    with pytest.warns(ivkit.IVWarning) as caught:
        study = ivkit.simulate(design, {"doubtful": doubtful, "median": np.median}, 50, 0)
    count = (study.wide()["doubtful"] > 0).sum()
    assert list(study.summary()["warned"]) == [count, 0]
    assert [str(item.message) for item in caught] == [
        f"doubtful warned in {count} of 50 replications; first: too large"
    ]


def test_the_truth_is_the_designs_unless_one_is_given():
    shifted = ivkit.designs.Design(lambda rng: 3 + design(rng), truth=3)
    study = ivkit.simulate(shifted, ESTIMATORS, 400, 0, jobs=1)
    row = study.summary().loc["mean"]
    assert abs(row["rmse"] - 0.2) < 4 * row["rmse_se"] < 0.04
    assert study.summary(truth=0).loc["mean", "mean_bias"] == pytest.approx(3 + row["mean_bias"])
    errors, coverage = study.plot(Figure().subplots(1, 2))
    assert [label.get_text() for label in errors.get_yticklabels()] == list(ESTIMATORS)
    assert [text.get_text() for text in coverage.texts] == [f"{row['coverage']:.0%}"]


def test_a_test_needs_a_design_that_knows_its_truth():
    with pytest.raises(ivkit.IVError, match="knows its truth"):
        ivkit.simulate(six_clusters, {"AR": ivkit.anderson_rubin}, 2, 0)


def test_a_warning_that_the_user_has_silenced_is_counted_but_not_reported():
    with warnings.catch_warnings(action="error"):
        warnings.filterwarnings("ignore", "The model has clusters")
        study = ivkit.simulate(six_clusters, {"OLS": ivkit.ols}, 3, 0)
    assert study.summary().loc["OLS", "warned"] == 3


def test_progress_is_shown_but_not_where_nbval_would_compare_it(monkeypatch, capsys):
    monkeypatch.setattr("ivkit.montecarlo.engine.tqdm", lambda **own: tqdm(**own | {"delay": 0}))
    montecarlo.replicate(design, 3, 0)
    assert not capsys.readouterr().err
    monkeypatch.delenv("PYTEST_CURRENT_TEST")
    montecarlo.replicate(design, 3, 0)
    assert "0/3" in capsys.readouterr().err
