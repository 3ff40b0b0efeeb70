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
