"""What we say of other programs is true, and their private parts may go."""

import os
import sys
import types
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ivkit
from ivkit._kernels import pairwise
from ivkit.montecarlo import workers


@pytest.fixture(scope="module")
def data():
    """Twenty groups of ten rows, and forty singletons."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(240, 4)), columns=["w", "z", "x", "y"])
    frame["x"] += frame.z + 1
    frame["y"] += frame.x + 3
    return frame.assign(a=[*np.arange(200) // 10, *range(20, 60)], b=np.arange(240) % 3)


@pytest.mark.filterwarnings("ignore:The inplace keyword")
def test_the_recipe_for_fixest_gives_its_default_errors(data):
    import pyfixest

    formula = "y ~ w | a + b | x ~ z"
    with pytest.warns(UserWarning, match="singleton"):
        theirs = pyfixest.feols(formula, data, vcov={"CRV1": "a"})
    model = ivkit.Model.from_formula(formula, data, singletons="drop", clusters="a")
    ours = ivkit.tsls(model, cov="clustered", small=True)
    assert ours.std_errors["x"] == pytest.approx(theirs.se()["x"], rel=1e-6)


def test_linearmodels_adds_no_intercept(data):
    from linearmodels.iv import IV2SLS

    theirs = IV2SLS.from_formula("y ~ w + [x ~ z]", data).fit().params
    ours = ivkit.tsls(ivkit.Model.from_formula("y ~ 0 + w + [x ~ z]", data)).params
    assert ours.to_dict() == pytest.approx(theirs.to_dict())


def test_threads_are_limited_where_blas_cannot_be_as_with_accelerate(monkeypatch):
    monkeypatch.setattr(pairwise, "_blas", lambda: types.SimpleNamespace(lib_controllers=[]))
    monkeypatch.setenv("OMP_NUM_THREADS", "6")
    monkeypatch.setenv("VECLIB_MAXIMUM_THREADS", "3")
    with workers.one_thread():
        assert pairwise.thread_count() == 1
    assert pairwise.thread_count() == 3


def test_a_worker_starts_with_accelerate_on_one_thread(monkeypatch):
    monkeypatch.setenv("VECLIB_MAXIMUM_THREADS", "3")
    told = workers.spread(lambda name: os.environ[name], ["VECLIB_MAXIMUM_THREADS"], jobs=2)
    assert list(told) == ["1"]


def test_without_the_private_parser_of_rdata_a_workspace_is_refused_clearly(monkeypatch):
    from ivkit.files import r_data

    def fail(*_, **__):
        raise NotImplementedError

    monkeypatch.setattr(r_data.parser, "parse_data", fail)
    monkeypatch.setitem(sys.modules, "rdata.parser._xdr", None)
    with pytest.raises(ivkit.IVError, match="version of rdata.*saveRDS"):
        ivkit.data.read(Path(__file__).parent / "files" / "r" / "workspace.RData")


def test_a_scheduler_without_the_private_count_of_threads_is_asked_the_public_one():
    from distributed import Client

    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=1, threads_per_worker=2, processes=False, **local) as client:
        assert workers._thread_counter(client) != client.nthreads
        del client.cluster.scheduler.handlers["ncores_running"]
        assert list(client.sync(workers._thread_counter(client)).values()) == [2]
