"""The columns of terms against formulaic's own, stored densely and sparsely."""

import tracemalloc

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from ivkit import IVWarning
from ivkit.formula import terms
from ivkit.formula.evaluate import evaluate

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.standard_normal((400, 3)), columns=list("ywu")).assign(
    g=RNG.integers(8, 11, 400), h=RNG.integers(0, 3, 400), town=RNG.choice(["Metz", "Lyon"], 400)
)
FACTORS = [
    ["w", "poly(w, 2)", "bs(w, df=4, include_intercept=True)", "cr(w, df=3)", "center(w)"],
    ["C(g)", "C(g, Treatment(9))", "C(g, Sum)", "C(g, contr.helmert)", "C(g, levels=[10, 8, 9])"],
    ["C(h)", "C(h, Poly)", "C(h, Diff)", "C(h, [[1, 2], [0, 1], [3, 0]])", "C(h, contr.SAS)"],
    ["town", "u", "I(u > 0)", "C(u > 0)"],
]
TERM = st.tuples(
    st.tuples(*map(st.sampled_from, FACTORS)).flatmap(st.permutations),
    st.integers(1, 3),
    st.sampled_from(":*"),
).map(lambda drawn: drawn[2].join(drawn[0][: drawn[1]]))


@settings(max_examples=60)
@given(TERM, st.sampled_from(["", "0 + ", "u + ", "0 + town + "]), st.booleans())
def test_names_order_and_coding_are_formulaic_s(term, start, thin):
    expected = formulaic.Formula(start + term, _ordering="none").get_model_matrix(DATA)
    expected = expected.drop(columns="Intercept", errors="ignore")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(terms, "_is_sparse", lambda part, rows: thin)
        found = evaluate(f"y ~ {start}{term}", DATA)["exog"]
    assert found.names == list(expected.columns)
    np.testing.assert_allclose(found.values.toarray() if thin else found.values, expected)


def test_wide_categories_are_never_dense():
    rows = np.arange(30_000)
    data = pd.DataFrame({"y": rows / 7, "x": rows / 3, "judge": rows % 3000, "year": rows // 3000})
    tracemalloc.start()
    found = evaluate("y ~ C(year) + [x ~ C(judge):C(year)]", data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert sparse.issparse(found["instruments"].values)
    assert found["instruments"].shape == (30_000, 29_999)
    assert peak < 40e6  # the judges' dummies alone would take 720 MB


def test_with_effects_dummies_are_coded_as_with_an_intercept():
    found = evaluate("y ~ 0 + C(g) + [w ~ 1 + C(h)]", DATA, absorb="town")
    assert found["exog"].names == ["C(g)[T.9]", "C(g)[T.10]"]
    assert found["instruments"].names == ["C(h)[T.1]", "C(h)[T.2]"]


def test_a_value_outside_the_given_levels_is_pointed_out():
    with pytest.warns(IVWarning, match="levels without 10"):
        found = evaluate("y ~ C(g, levels=[8, 9])", DATA)["exog"]
    np.testing.assert_array_equal(found.values[:, 0], DATA.g == 9)
