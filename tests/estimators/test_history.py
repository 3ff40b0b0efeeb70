"""No warning of a fit depends on what was fitted before it."""

import warnings

import numpy as np
import pytest

import ivkit


def warned(estimator, model):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimator(model)
    return [str(warning.message) for warning in caught]


@pytest.mark.parametrize("wide", [10, 400])
@pytest.mark.parametrize("name", ["wciv", "wmd", "wid_2sls", "ujive", "hful"])
def test_a_thin_first_stage_is_reported_alike_after_tsls(name, wide, monkeypatch):
    monkeypatch.setattr("ivkit.model.identification.WIDE", wide)
    rng = np.random.default_rng(0)
    z, (v, e) = rng.normal(size=(200, 20)), rng.normal(size=(2, 200))
    z[:2, 0] = 300, -300
    fresh, used = (ivkit.Model(v + e, z[:, 0] + v, z) for _ in range(2))
    assert any("rests on the equivalent" in text for text in warned(ivkit.tsls, used))
    alone = warned(getattr(ivkit, name), fresh)
    assert alone == warned(getattr(ivkit, name), used)
    if wide == 400 or name in ("ujive", "hful"):
        assert any("rests on the equivalent" in text for text in alone)
