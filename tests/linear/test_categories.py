"""The kernel estimators treat all the levels of a category alike."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import ivkit

FORMULAS = [
    "y ~ w + [x ~ j]",
    "y ~ w + j + [x ~ z]",
    "y ~ w + b + [x ~ z + j]",
    "y ~ j + [x ~ z + z:j]",
    "y ~ b + [x ~ z*b - b]",
    "y ~ k + [x ~ z + j:k]",
    "y ~ j + k + [x ~ z + j:k]",
    "y ~ [x ~ z + j:k]",
    "y ~ w + [x ~ j*k*z]",
    "y ~ w | g | x ~ z + j",
]


def draw(n=180):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=["z", "w", "v", "e"])
    for name, levels in {"j": 4, "k": 3, "b": 2, "g": 5}.items():
        data[name] = rng.integers(levels, size=n)
    data["x"] = np.array([1.0, 0, 0, -1])[data.j] + data.z + data.v
    return data.assign(y=data.x + data.w + data.v + data.e, weight=rng.uniform(0.5, 2, n))


def named(data, seed):
    rng = np.random.default_rng(seed)
    names = ["a", "b:c", "(0, 5]", "d"]
    return data.assign(**{name: rng.permutation(names)[data[name]] for name in "jkb"})


@pytest.mark.parametrize("formula", FORMULAS)
@settings(max_examples=3)
@given(seed=st.integers(1, 999), weights=st.sampled_from([None, "weight"]))
def test_renaming_the_levels_changes_nothing(formula, seed, weights):
    one, other = (
        ivkit.Model.from_formula(formula, named(draw(), s), weights=weights) for s in (0, seed)
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("ivkit.estimators.hybrid.warn", lambda text: None)
        for fit in (
            ivkit.wciv,
            lambda model: ivkit.wcivf(model, standardize=False),
            lambda model: ivkit.hybrid(model, landmarks=180),
            lambda model: ivkit.wciv(model, landmarks=len(model.param_names) + 1),
        ):
            first, second = fit(one), fit(other)
            assert_allclose(first.params["x"], second.params["x"], rtol=1e-6)
            assert_allclose(first.std_errors["x"], second.std_errors["x"], rtol=1e-6)


@pytest.mark.parametrize("spelling", ["formula", "first omitted", "last omitted", "all"])
def test_a_category_enters_with_all_its_dummies(spelling):
    data = draw()
    dummies = np.eye(4)[data.j]
    X = np.column_stack([data.w / data.w.std(ddof=0), dummies / dummies.std(axis=0) * 0.75**0.5])
    centred = data[["w", "x", "y"]].to_numpy() - data[["w", "x", "y"]].to_numpy().mean(axis=0)
    A, B = -centred.T @ cdist(X, X) @ centred, centred.T @ centred
    shifted = A - np.linalg.eigvals(np.linalg.solve(B, A)).real.min() * B
    expected = np.linalg.solve(shifted[:2, :2], shifted[:2, 2])

    if spelling == "formula":
        model = ivkit.Model.from_formula("y ~ w + [x ~ C(j)]", data)
    else:
        z = {"first omitted": dummies[:, 1:], "last omitted": dummies[:, :-1], "all": dummies}
        model = ivkit.Model(data.y, data.x, z[spelling], data.w)
    assert_allclose(ivkit.wciv(model).params.iloc[1:], expected, rtol=1e-8)


@pytest.mark.filterwarnings("ignore::ivkit.IVWarning")
@pytest.mark.parametrize("fit", [ivkit.wciv, ivkit.hybrid])
@pytest.mark.parametrize("balanced", [True, False])
def test_names_do_not_choose_the_landmarks_among_levels_of_one_size(fit, balanced):
    rng = np.random.default_rng(0)
    judge, court = np.arange(240) % 8, np.arange(240) // 8 % 5
    court = court if balanced else rng.permutation(court)
    x = np.sin(judge * court) + judge / 4 + rng.normal(size=240)
    data = {"y": x + rng.normal(size=240), "x": x}

    def slope(judge, court, rows=slice(None)):
        columns = {k: v[rows] for k, v in (data | {"j": judge, "c": court}).items()}
        model = ivkit.Model.from_formula("y ~ [x ~ C(j) + C(c)]", columns)
        return fit(model, landmarks=12).params["x"]

    assert_allclose(slope((3 * judge + 2) % 8, 4 - court), slope(judge, court))
    if not balanced:
        assert_allclose(slope(judge, court, rng.permutation(240)), slope(judge, court))
