import judges
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ivkit
from ivkit.algebra.low_rank import LowRank
from ivkit.estimators.jackknife import Jackknife
from ivkit.model.hat import groups_of, instrument_hat

pytestmark = pytest.mark.filterwarnings("ignore:.*Use ujive")

SHAPES = [
    {"effects": 1},
    {"effects": 2, "endog": 2, "weights": True},
    {"effects": 1, "kind": "one-hot", "judges": 70},
    {"effects": 2, "kind": "mixed", "weights": True, "endog": 2},
]


@pytest.fixture(params=[0, 1000])
def either_route(request, monkeypatch):
    monkeypatch.setattr("ivkit.model.hat.NARROW", request.param)
    monkeypatch.setattr("ivkit.algebra.low_rank.BLOCK", 7 + request.param)


def assert_fit(fit, expected):
    assert_allclose(fit.params, expected[0], rtol=1e-7)
    assert_allclose(fit.cov, expected[1], rtol=1e-6, atol=1e-12)


@pytest.mark.usefixtures("either_route")
@pytest.mark.parametrize(
    ("shape", "cov"),
    [
        *((shape, cov) for shape in SHAPES for cov in ("robust", "clustered")),
        ({}, "clustered"),
        ({"kind": "mixed", "weights": True}, "clustered"),
    ],
)
def test_effects_and_clusters_give_the_partialled_formula(shape, cov):
    data = judges.draw(**shape)
    model, dense = ivkit.Model(**data), judges.Dense(data, cov)
    for name, c in {"jive": None, "hlim": 0, "hful": 1}.items():
        assert_fit(getattr(ivkit, name)(model, cov=cov), dense.jackknife(c))


@pytest.mark.usefixtures("either_route")
@pytest.mark.parametrize("cov", ["robust", "clustered"])
def test_a_second_matrix_can_be_added(cov):
    data = judges.draw(effects=1, kind="mixed")
    model, dense = ivkit.Model(**data), judges.Dense(data, cov)
    sample, covariance = model.sample, model.sample.covariance(cov)
    features = dense.R @ np.random.default_rng(1).normal(size=(sample.rows, 3))
    first = instrument_hat(sample, groups_of(covariance))
    second = LowRank(features, first.groups)
    P, N = (matrix * (1 - dense.same) for matrix in (dense.P, features @ features.T))
    assert_allclose([first.norm, second.norm], [np.linalg.norm(P), np.linalg.norm(N)])
    fit = Jackknife(sample, first.plus(second, 0.01)).fit(model, "hful", 1, covariance)
    assert_fit(fit, dense.jackknife(1, P + 0.01 * N))
