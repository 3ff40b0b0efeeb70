"""The decomposition behind Cai and Li's lemmas, tied to the estimators that it splits up."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ivkit.papers.cai_li import designs, theory

S, H = 1.0, 0.5


def total(terms):
    return np.linalg.solve(terms.S, terms.P + terms.Q + terms.R1 + terms.R2)[:2] + designs.truth(S)


@pytest.mark.parametrize("alpha", [0.2, 0.5, 0.95])
def test_the_terms_add_up_to_the_estimate(alpha):
    sample = designs.draw(np.random.default_rng(0), 500, alpha)
    fit = designs.fit(sample.model(), H, [S])
    assert_allclose(total(theory.decompose(sample, alpha, H, S)), fit.curves.iloc[0], rtol=1e-7)


def test_a_flat_kernel_on_x_is_least_squares_in_the_window():
    sample = designs.draw(np.random.default_rng(0), 500, 0.2)
    y, x, z1 = (column[abs(sample.z1 - S) < H] for column in sample[:3])
    design = np.column_stack([np.ones_like(x), x, z1 - S, (z1 - S) * x])
    terms = theory.decompose(sample, 0.2, H, S, kernel=np.ones_like, regressor=sample.x)
    assert_allclose(total(terms), np.linalg.lstsq(design, y)[0][:2])
