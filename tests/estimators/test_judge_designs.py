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
    {"effects": 1, "kind": "one-hot", "judges": 30},
    {"effects": 2, "kind": "one-hot", "weights": True},
    {"effects": 2, "kind": "mixed", "weights": True, "endog": 2},
]


@pytest.fixture(params=[0, 1000])
def either_route(request, monkeypatch):
    monkeypatch.setattr("ivkit.model.hat.NARROW", request.param)
    monkeypatch.setattr("ivkit.model.residual_maker.NARROW", request.param)
    monkeypatch.setattr("ivkit.model.inputs.SMALL", 0)
    monkeypatch.setattr("ivkit.model.inputs.NARROW", 0)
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
@pytest.mark.parametrize("shape", [*SHAPES, {}, {"kind": "one-hot", "weights": True}])
@pytest.mark.parametrize("cov", ["robust", "clustered"])
def test_leave_out_estimators_equal_their_dense_formulas(shape, cov):
    data = judges.draw(**shape)
    model, dense = ivkit.Model(**data), judges.Dense(data, cov)
    for name in ("ujive", "ijive"):
        effects = "constant" if "endog" in shape and name == "ijive" else "heterogeneous"
        fit = getattr(ivkit, name)(model, cov=cov, effects=effects)
        assert_fit(fit, dense.leave_out(name, effects != "constant"))
        assert fit.details["instrument_rank"] == round(dense.P.trace())


@pytest.mark.usefixtures("either_route")
@pytest.mark.parametrize(
    ("shape", "cov", "corrected"),
    [
        *((shape, cov, True) for shape in SHAPES[::2] for cov in ("robust", "clustered")),
        ({"effects": 2, "endog": 2, "weights": True}, "clustered", True),
        ({"judges": 4, "kind": "mixed"}, "clustered", False),
    ],
)
def test_jackknife_ar_equals_its_dense_formula(shape, cov, corrected):
    data = judges.draw(**shape)
    beta = np.full(data["endog"].shape[1], 0.8)
    expected = judges.Dense(data, cov).anderson_rubin(beta, corrected)
    test = ivkit.jackknife_ar(ivkit.Model(**data), cov=cov)
    assert test.statistic(beta) == pytest.approx(expected)
    if len(beta) == 1:
        ends = np.ravel(test.confidence_set().intervals)
        assert [test.pvalue(end) for end in ends] == pytest.approx([0.05, 0.05])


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
