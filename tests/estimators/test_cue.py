"""CUE with controls whose moments have no variance."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ivkit


def panel(n=600):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 6)), columns=["z1", "z2", "z3", "w", "v", "e"])
    data["g"], data["t"] = np.divmod(np.arange(n), 20)
    data["x"] = data.z1 + data.z2 + data.v
    return data.assign(y=data.x + data.w + data.g + data.v + data.e * data.z1)


@pytest.mark.parametrize("instruments", ["z1", "z1 + z2 + z3"])
@pytest.mark.parametrize(
    ("options", "cov"), [({"clusters": "g"}, "clustered"), ({"time": "g"}, "hac")]
)
def test_a_dummy_for_each_cluster_or_period_is_as_if_absorbed(instruments, options, cov):
    dummies, absorbed = (
        ivkit.cue(ivkit.Model.from_formula(formula, panel(), **options), cov=cov)
        for formula in (f"y ~ w + C(g) + [x ~ {instruments}]", f"y ~ w | g | x ~ {instruments}")
    )
    assert_allclose(dummies.params[["w", "x"]], absorbed.params, rtol=1e-6)
    assert_allclose(dummies.std_errors[["w", "x"]], absorbed.std_errors, rtol=1e-6)
    assert dummies.details["criterion"] == pytest.approx(absorbed.details["criterion"], abs=1e-8)


def test_a_dummy_for_one_row_is_as_if_the_row_were_dropped():
    data = panel().assign(outlier=lambda d: (d.index == 0) * 1.0)
    dummy = ivkit.cue(ivkit.Model.from_formula("y ~ w + outlier + [x ~ z1 + z2]", data))
    dropped = ivkit.cue(ivkit.Model.from_formula("y ~ w + [x ~ z1 + z2]", data[1:]))
    assert_allclose(dummy.params[dropped.params.index], dropped.params, rtol=1e-5)


def test_more_controls_than_clusters_are_blamed():
    model = ivkit.Model.from_formula("y ~ C(g) + [x ~ z1 + z2]", panel(), clusters="t")
    with pytest.raises(ivkit.IVError, match=r"all 30 controls.*Absorb"):
        ivkit.cue(model, cov="clustered")
