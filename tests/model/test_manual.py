"""The manual's table of abilities is the package's, and its example of an estimator works."""

import re
from pathlib import Path

import numpy as np
import pytest

import ivkit
from ivkit.model.abilities import as_markdown

from .test_options import FORMULA, draw

MANUAL = (Path(__file__).parents[2] / "docs" / "interface.md").read_text("utf-8")


def test_the_table_of_abilities():
    assert as_markdown() in MANUAL, "paste ivkit.model.abilities.as_markdown() into the manual"


@pytest.mark.parametrize("cov", ["robust", "unadjusted", "clustered", "hac"])
@pytest.mark.parametrize("options", [{}, {"absorb": ["a", "b"], "weight_type": "frequency"}])
def test_a_readers_estimator_gets_weights_effects_and_a_result(cov, options):
    code = re.search(r"### Your own estimator.*?```python\n(.*?)```", MANUAL, re.S)[1]
    exec(code, names := {})
    model = ivkit.Model.from_formula(
        FORMULA, draw(0), weights="n", clusters="g", time="t", **options
    )
    mine, ours = (fit(model, cov=cov, small=True) for fit in (names["mine"], ivkit.tsls))
    assert len(code.splitlines()) <= 20
    np.testing.assert_allclose(mine.table(), ours.table(), rtol=1e-8)
    np.testing.assert_allclose(mine.resids, ours.resids, atol=1e-9)


def test_the_samples_operations_are_their_dense_formulas():
    data = draw(1)
    sample = ivkit.Model.from_formula(FORMULA, data, weights="n", absorb="a", clusters="b").sample
    root = np.sqrt(data.n / data.n.mean()).to_numpy()[:, None]
    controls = np.c_[np.eye(7)[data.a], data.w] * root
    everything = np.c_[controls, data[["z1", "z2", "z3"]] * root]
    narrow, wide = (columns @ np.linalg.pinv(columns) for columns in (controls, everything))
    values = data[["v", "e"]].to_numpy()
    np.testing.assert_allclose(sample.partial(values), values - narrow @ values, atol=1e-10)
    np.testing.assert_allclose(sample.project(values), wide @ values, atol=1e-10)
    np.testing.assert_allclose(sample.leverage, wide.diagonal())
    sums = data.groupby("b", sort=False)[["v", "e"]].sum()
    np.testing.assert_allclose(sample.cluster_sums(values), sums)
    assert (sample.rank, sample.dof) == (3, 240 - 11)
