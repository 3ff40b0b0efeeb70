"""Functional coefficients, against weighted least squares written out at each point."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import ivkit
from ivkit._kernels.smoother import LocalLinear, Windows, sort_with_order
from ivkit.papers.cai_li import as_printed, designs, study, theory

GRID = np.array([0.5, -1.5, 1.9, 0.0, 0.5])
FORMULA = "y ~ age + w + [a + b ~ z1 + z2 + z3]"


def sample(seed=1, nobs=700):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        rng.standard_normal((nobs, 7)), columns=["w", "z1", "z2", "z3", "v1", "v2", "e"]
    )
    data["age"] = rng.uniform(-2, 2, nobs)
    data = data.assign(a=data.eval("3 + z1 + z3 + age + v1"), b=data.eval("z2 - z3 + w + v2"))
    return data.assign(y=data.eval("sin(age) + age * w + age**2 * a - b + v1 + e"))


def fit(data, formula=FORMULA, **options):
    return ivkit.functional_coefficient(ivkit.Model.from_formula(formula, data), "age", **options)


def fitted(data, intercept=True, extra=()):
    z = np.column_stack([data[["age", "w", "z1", "z2", "z3"]], *extra])
    z = np.c_[np.ones(len(z)), z] if intercept else z
    return z @ np.linalg.lstsq(z, data[["a", "b"]])[0]


def smoother(by, regressors, s, h):
    """The matrix that takes y to levels and slopes at s, and the design."""
    by = np.asarray(by)
    design = np.c_[regressors, (by - s)[:, None] * regressors]
    weighted = design.T * np.maximum(1 - ((by - s) / h) ** 2, 0)
    return np.linalg.solve(weighted @ design, weighted), design


@given(
    seed=st.integers(0, 10_000),
    rows=st.sampled_from([1, 2, 40, 700]),
    bandwidth=st.sampled_from([1e-3, 0.1, 1.0, 1e6]),
    digits=st.sampled_from([0, 12]),
)
def test_window_sums_are_their_formula(seed, rows, bandwidth, digits):
    rng = np.random.default_rng(seed)
    z = np.sort(rng.standard_normal(2 * rows).round(digits))[::2] + 1e6
    columns = rng.standard_normal((rows, 3)).T
    points = np.sort(np.r_[z[:9], z[-1], 1e6 + 2 * rng.standard_normal(20)])[::2]
    pairs = np.array([[0, 0], [2, 1]])
    for array in (z, columns, points, pairs):
        array.flags.writeable = False
    windows = Windows(z, points, bandwidth)
    gap = z - points[:, None]
    weights = np.maximum(1 - (gap / bandwidth) ** 2, 0)
    products = (columns[pairs[:, 0]] * columns[pairs[:, 1]]).T
    expected = np.stack([weights * (gap / windows.unit) ** m @ products for m in range(3)], -1)
    np.testing.assert_allclose(windows.sums(columns, pairs)[0], expected, rtol=1e-7, atol=1e-9)


def test_an_outlier_leaves_no_trace_once_the_window_has_passed():
    z, y = np.linspace(0, 1, 500), np.random.default_rng(1).standard_normal(500)
    clean = LocalLinear(z, np.array([np.ones(500), y]), z, 0.1)
    y[0] = 1e30
    dirty = LocalLinear(z, np.array([np.ones(500), y]), z, 0.1)
    np.testing.assert_array_equal(dirty.theta[51:], clean.theta[51:])


@pytest.mark.parametrize("rows", [5, 255, 256, 257, 515])
def test_the_sandwich_across_blocks(rows):
    z, (x, y) = np.linspace(0, 1, rows), np.random.default_rng(rows).standard_normal((2, rows))
    data = np.array([np.ones(rows), x, y])
    data.flags.writeable = False
    weights, design = smoother(z, data[:2].T, 0.4, 2.0)
    expected = np.sqrt(weights[:2] ** 2 @ (y - design @ weights @ y) ** 2)
    errors = LocalLinear(z, data, np.array([0.4]), 2.0).std_errors(np.eye(2))
    np.testing.assert_allclose(errors[0], expected)


@given(st.lists(st.floats(-1e100, 1e100) | st.floats(1, 1 + 1e-14), min_size=1, max_size=40))
def test_sorting(values):
    z = np.array(values)
    ordered, order = sort_with_order(z)
    assert sorted(order) == list(range(len(z)))
    assert list(ordered) == list(z[order]) == sorted(values)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("h", [0.6, 1e7])
def test_one_bandwidth_is_weighted_least_squares(intercept, h):
    data = sample()
    result = fit(data, grid=GRID, bandwidth=h, first_stage_intercept=intercept)
    assert list(result.curves) == ["Intercept", "w", "a", "b"]
    assert (result.curves.index.name, list(result.std_errors.index)) == ("age", list(GRID))
    regressors, y = np.c_[np.ones(700), data.w, fitted(data, intercept)], data.y.to_numpy()
    for row, s in enumerate(GRID):
        weights, design = smoother(data.age, regressors, s, h)
        found = np.r_[result.curves.iloc[row], result.slopes.iloc[row]]
        np.testing.assert_allclose(found, weights @ y, rtol=1e-8)
        errors = np.sqrt(weights[:4] ** 2 @ (y - design @ weights @ y) ** 2)
        np.testing.assert_allclose(result.std_errors.iloc[row], errors, rtol=1e-8)
        b = data.b.to_numpy()
        slope, variance = weights[3] @ b, weights[3] ** 2 @ (b - design @ weights @ b) ** 2
        assert result.first_stage_slopes["b"].iloc[row] == pytest.approx(slope)
        assert result.strength["b"].iloc[row] == pytest.approx(slope**2 / variance)


@pytest.mark.parametrize("digits", [1, 12])
def test_two_bandwidths_are_remark_3_with_the_errors_of_a_linear_smoother(digits):
    data = sample(nobs=300).round({"age": digits})
    x, y = fitted(data), data.y.to_numpy()
    regressors = np.c_[np.ones(300), data.w, x]
    pilot = np.array([smoother(data.age, regressors, s, 0.75)[0][:4] for s in data.age])
    exogenous = np.einsum("ik,ikj->ij", regressors[:, :2], pilot[:, :2])
    residuals = y - np.einsum("ik,ik->i", regressors, pilot @ y)
    result = fit(data, grid=GRID, bandwidth=(0.75, 1.15))
    for row, s in enumerate(GRID):
        weights = smoother(data.age, x, s, 1.15)[0][:2] @ (np.eye(300) - exogenous)
        np.testing.assert_allclose(result.curves.iloc[row, 2:], weights @ y, rtol=1e-7)
        errors = np.sqrt(weights**2 @ residuals**2)
        np.testing.assert_allclose(result.std_errors.iloc[row, 2:], errors, rtol=1e-7)
    first = fit(data, grid=GRID, bandwidth=0.75)
    pd.testing.assert_frame_equal(result.curves.iloc[:, :2], first.curves.iloc[:, :2])


def test_the_plug_in_finds_the_optimum_when_the_pilot_is_right():
    z, instrument, v, e = np.random.default_rng(1).uniform(-1, 1, (4, 50_000))
    x = instrument + 0.02 * v
    result = ivkit.functional_coefficient(ivkit.Model(z**2 * (1 + x) + e, x, instrument, z), "exog")
    optimum = (15 * 2 * (1 / 3) * 2 / (50_000 * 4 * (1 + 1 / 3))) ** 0.2
    assert result.bandwidth == pytest.approx(optimum, rel=0.03)


@pytest.mark.parametrize("bandwidth", [None, (None, None)])
def test_straight_lines_without_noise_are_recovered(bandwidth):
    data = sample()
    a, b = fitted(data).T
    data["y"] = 1 + data.age + (2 - data.age) * a + 3 * b
    curves = fit(data, bandwidth=bandwidth).curves
    s = curves.index.to_numpy()
    np.testing.assert_allclose(curves, np.c_[1 + s, 0 * s, 2 - s, 3 + 0 * s], atol=1e-7)


def test_units_origins_order_and_redundant_instruments_change_nothing():
    data = sample().round({"z2": 0})
    before = fit(data)
    other = data.assign(z1=1e14 * data.z1, z2=data.z2 + 1e9, age=1e3 * data.age + 1e7)
    other = other.assign(a=1e-6 * data.a, w=data.w + 1e4, z4=data.z3 - data.z1).iloc[::-1]
    after = fit(other, FORMULA.replace("z3", "z3 + z4"))
    assert after.bandwidth == pytest.approx(1e3 * before.bandwidth)
    for frame in ("curves", "std_errors"):
        changed = getattr(after, frame)[["w", "a", "b"]] * [1, 1e-6, 1]
        np.testing.assert_allclose(changed, getattr(before, frame)[["w", "a", "b"]], rtol=1e-6)


@pytest.mark.parametrize("digits", [1, 12])
@pytest.mark.parametrize("term", ["I(age**2)", "np.sin(3 * age)", "I(1.0 * (age > 0))"])
def test_functions_of_by_serve_the_first_stage_only(term, digits):
    data = sample().round({"age": digits})
    result = fit(data, FORMULA.replace("+ w", f"+ w + {term}"), grid=[0.3], bandwidth=0.85)
    extra = eval(term, {"np": np, "I": lambda value: value, "age": data.age})
    regressors = np.c_[np.ones(700), data.w, fitted(data, extra=[extra])]
    expected = smoother(data.age, regressors, 0.3, 0.85)[0][:4] @ data.y
    np.testing.assert_allclose(result.curves.iloc[0], expected)
    assert "In the first stage only" in repr(result)


def test_a_rare_dummy_is_not_taken_for_a_function_of_by():
    data = sample().assign(w=lambda frame: 1.0 * (frame.index < 3))
    assert "w" in fit(data, bandwidth=10).curves


@pytest.mark.parametrize("bandwidth", [0.4, (0.4, 0.4)])
def test_singular_windows_are_nan_and_counted(bandwidth):
    data = sample()
    data.loc[data.age > 1, "z1"] = 0.0
    with pytest.warns(ivkit.IVWarning, match="singular at 2 of 4 grid points") as caught:
        result = fit(data, "y ~ age + [a ~ z1]", grid=[-1, 0, 1.9, 9], bandwidth=bandwidth)
    assert (len(caught), result.singular) == (1, 2)
    assert ("rows, which" in str(caught[0].message)) == isinstance(bandwidth, tuple)
    for frame in (result.curves, result.std_errors, result.strength):
        assert frame["a"].isna().tolist() == [False, False, True, True]
    assert "singular" in result._repr_html_()


@pytest.mark.parametrize("bandwidth", [0.99, 1.0, (0.5, 2), (0.5, None)])
def test_a_window_with_one_value_of_by_is_singular(bandwidth):
    with pytest.warns(ivkit.IVWarning, match="2 of 2"):
        result = fit(sample().round({"age": 0}), grid=[0, 1], bandwidth=bandwidth)
    assert result.std_errors.isna().all(axis=None)


@example(seed=675, digits=0, nobs=173)  # rows with one age and outcome, yet no repeats
@given(seed=st.integers(0, 1000), digits=st.sampled_from([0, 12]), nobs=st.integers(30, 200))
def test_the_default_bandwidth_leaves_no_window_singular(seed, digits, nobs):
    data = sample(seed, nobs).round({"age": digits})
    model = ivkit.Model(np.cos(3 * data.age), data.a, data.z1, data.age)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert ivkit.functional_coefficient(model, "age").curves.notna().all(axis=None)


def test_the_plot_shows_the_band():
    from matplotlib.figure import Figure

    result = fit(sample(), grid=GRID)
    ax = result.plot("a", ax=Figure().subplots(), level=0.9)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), result.curves["a"].sort_index())
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx((result.curves + 1.644854 * result.std_errors)["a"].max())


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ w + [a ~ z1]", {}, "not a column of exog"),
        ("y ~ w + [age ~ z1]", {}, "cannot vary with an endogenous"),
        ("y ~ 0 + age + [a ~ z1]", {}, "first_stage_intercept=False"),
        ("y ~ age + [a + b ~ z1]", {}, "Too few instruments"),
        ("y ~ age + [a ~ I(age**2)]", {}, "absorbs any function"),
        ("y ~ age + [a ~ z1 + I(2 * a)]", {}, "among its own instruments"),
        (FORMULA, {"bandwidth": 0}, "positive"),
        (FORMULA, {"bandwidth": "auto"}, "finite number"),
        (FORMULA, {"bandwidth": (1, 2, 3)}, "a pair"),
        (FORMULA, {"grid": 200}, "grid must list"),
        (FORMULA, {"grid": [0, np.nan]}, "grid must list"),
        (FORMULA, {"cov": "hac"}, "not valid"),
        (FORMULA, {"first_stage_intercept": "no"}, "True or False"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(ivkit.IVError, match=message):
        fit(sample(), formula, **options)


def test_a_binary_by_is_refused():
    with pytest.raises(ivkit.IVError, match="only two values"):
        fit(sample().assign(age=lambda frame: np.sign(frame.age)))


@pytest.mark.parametrize("alpha", [0.2, 0.7])
def test_the_papers_decomposition_adds_up_to_the_estimator(alpha):
    drawn = designs.draw(np.random.default_rng(1), 500, alpha)
    terms, result = theory.decompose(drawn, alpha, 0.8, 1.0), designs.fit(drawn.model(), 0.8, [1.0])
    errors = np.c_[result.curves - designs.truth(1.0), 0.8 * (result.slopes - designs.truth(1, 1))]
    np.testing.assert_allclose(np.linalg.solve(terms.S, sum(terms[1:])), errors[0])


def test_the_designs_derivatives():
    for order in (1, 2):
        difference = designs.truth(0.7 + 1e-6, order - 1) - designs.truth(0.7 - 1e-6, order - 1)
        np.testing.assert_allclose(designs.truth(0.7, order), difference / 2e-6, rtol=1e-6)


def test_remark_3_as_printed_regresses_on_x():
    drawn = designs.draw(np.random.default_rng(2), 200, 0.2)
    partial = drawn.y - designs.fit(drawn.model(), 1.2, drawn.z1).curves["Intercept"].to_numpy()
    expected = smoother(drawn.z1, drawn.x[:, None], 0.0, 1.2)[0][0] @ partial
    assert as_printed.remark_3_on_x(drawn, 1.2)["endog"].iloc[25] == pytest.approx(expected)


def test_the_chance_of_improving_counts_pairs():
    found = study.Study(0.5, "one bandwidth", 12, seed=1, sizes=(100, 200))
    pairs = found.made[200][:, 1] < found.made[100][:, 1, None]
    assert found.improves(1).value == pytest.approx(pairs.mean())


def test_an_instrument_exactly_orthogonal_to_the_regressor_is_refused():
    by, z = np.repeat(np.linspace(-1, 1, 20), 2), np.tile([0.3, -0.7], 20)
    with pytest.raises(ivkit.IVError, match="cannot identify"):
        ivkit.functional_coefficient(ivkit.Model(np.sin(np.arange(40)), by**2, z, by), "exog")
