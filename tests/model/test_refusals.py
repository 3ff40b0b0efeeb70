"""What every linear estimator must refuse, and what must not change its answer."""

import decimal
import inspect

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from routes import ROUTES, forced
from scipy import sparse

import ivkit
from ivkit import IVError, Model
from ivkit.analysis.methods import METHODS
from ivkit.formula.columns import Block

pytestmark = pytest.mark.filterwarnings("ignore::ivkit.IVWarning")

IV = [name for name in METHODS if name != "ols"]
PROJECTING = ["tsls", "liml", "fuller", "b2sls", "jive", "hlim", "hful", "model_average"]
CONTINUUM = ["wciv", "wcivf", "md", "wmd", "wmdf"]
TESTS = ["first_stage", "anderson_rubin", "clr", "jackknife_ar", "wu_hausman"]


def sample(rows=120, instruments=3):
    rng = np.random.default_rng(0)
    z, w = rng.integers(0, 9, (rows, instruments)).astype(float), rng.integers(0, 5, rows) * 1.0
    u = rng.integers(-3, 4, rows)
    x = z.sum(axis=1) + w + u + rng.integers(0, 3, rows)
    return x - w + u, x, z, w


Y, X, Z, W = sample()


def run(name, model, **options):
    quick = {"permutations": 20} if name == "pwid_2sls" else {}
    return getattr(ivkit, name)(model, **quick, **options)


def assert_refused(name, message, y, x, z, w):
    """On every route. The sparse ones get the instruments and controls as sparse matrices."""
    for route in ROUTES:
        stored = [z, w]
        if route in ("sparse", "huge"):
            stored = [as_sparse(columns) for columns in stored]
        with forced(route), pytest.raises(IVError, match=message):
            run(name, Model(y, x, *stored))


def as_sparse(columns):
    if isinstance(columns, pd.DataFrame):
        return Block(sparse.csr_array(columns.to_numpy()), list(columns))
    return None if columns is None else sparse.csr_array(columns.reshape(len(columns), -1))


def numbers(name, model):
    """An estimator's estimates and standard errors, or a test's statistic."""
    found = run(name, model)
    if name == "first_stage":
        return found.table.to_numpy()
    if name in TESTS:
        return found.statistic if name == "wu_hausman" else found.statistic(1.0)
    return np.r_[found.params, found.std_errors]


@pytest.mark.parametrize("name", [*METHODS, *TESTS])
@pytest.mark.parametrize(
    "copy", [X, 1e-7 * X, 3 - 1e12 * X, X + 1e9, X + 2 * W, (X / 7).astype(np.float32)]
)
def test_an_endogenous_regressor_cannot_instrument_itself(name, copy):
    assert_refused(name, "'endog' is among its own instruments", Y, X, np.c_[Z, copy], W)


@pytest.mark.parametrize("name", IV)
def test_nor_can_it_hide_among_more_instruments_than_rows(name):
    y, x, z, w = sample(40, 60)
    assert_refused(name, "among its own instruments|saturate", y, x, np.c_[z, 5 * x - 1], w)


@pytest.mark.parametrize("name", IV)
@pytest.mark.parametrize("instruments", [3, 70])
def test_nor_can_it_be_split_between_two_instruments(name, instruments):
    y, x, z, w = sample(120, instruments)
    assert_refused(name, "among its own instruments", y, x, np.c_[z, x - z[:, 0]], w)


@pytest.mark.parametrize("name", [*PROJECTING, *TESTS])
@pytest.mark.parametrize("instruments", [38, 60])
def test_saturating_instruments_are_refused_with_a_pointer(name, instruments):
    assert_refused(name, "saturate the sample.*wciv, wid_2sls", *sample(40, instruments))


def test_saturation_is_found_without_factoring_a_very_wide_matrix(monkeypatch):
    monkeypatch.setenv("IVKIT_MAX_GB", "1")
    with pytest.raises(IVError, match="saturate"):
        ivkit.tsls(Model(*sample(30, 60_000)))


@pytest.mark.parametrize("name", ["wciv", "wid_2sls", "pwid_2sls"])
def test_the_estimators_pointed_to_allow_them(name):
    model = Model(*sample(40, 60))
    assert abs(run(name, model).params["endog"] - ivkit.ols(model).params["endog"]) > 1e-3


@pytest.mark.parametrize("name", [*IV, *TESTS])
@pytest.mark.parametrize("instruments", [None, W, 2 * W + 1])
def test_instruments_that_add_nothing_to_the_controls_are_too_few(name, instruments):
    assert_refused(name, "Too few instruments", Y, X, instruments, W)


@pytest.mark.parametrize("name", [name for name in [*IV, *TESTS] if name not in CONTINUUM])
@pytest.mark.parametrize("instruments", [Z[:, 0], np.c_[Z[:, 0], 2 * Z[:, 0]]])
def test_two_regressors_need_two_distinct_instruments(name, instruments):
    assert_refused(name, "Too few instruments", Y, np.c_[X, X**2], instruments, W)


@pytest.mark.parametrize("name", [*METHODS, *TESTS])
@pytest.mark.parametrize("extra", [1e9 * W + 1, X - W])
def test_collinear_regressors_are_named(name, extra):
    exog = pd.DataFrame({"w": W, "extra": extra})
    assert_refused(name, "collinear.*'extra'", Y, X, Z, exog)


@pytest.mark.parametrize("name", [*METHODS, "first_stage", "anderson_rubin", "wu_hausman"])
def test_a_covariance_is_checked(name):
    model = Model(Y, X, Z, W)
    with pytest.raises(IVError, match="Did you mean 'robust'"):
        run(name, model, cov="robsut")
    with pytest.raises(IVError, match="needs clusters|not valid for"):
        run(name, model, cov="clustered")
    if "lags" in inspect.signature(getattr(ivkit, name)).parameters:
        with pytest.raises(IVError, match="lags has no meaning"):
            run(name, model, lags=2)


@pytest.mark.parametrize("name", [*METHODS, *TESTS])
def test_the_first_argument_must_be_a_model(name):
    with pytest.raises(IVError, match="Expected an ivkit.Model"):
        run(name, pd.DataFrame({"y": Y}))


@pytest.mark.parametrize("role", ["y", "endog", "instruments", "exog"])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x: np.full(len(x), 0.1), "is constant"),
        (lambda x: np.r_[x[:77], np.inf, x[78:]], "is infinite in row 77"),
        (lambda x: np.r_[-np.inf, x[1:-1], np.inf], "is infinite in row 0"),
        (lambda x: x[1:], "differ in length"),
        (lambda x: x * np.nan, "Every row has a missing value"),
        (lambda x: [*x[:5], "none", *x[6:]], "'none' in row 5"),
        (lambda x: x + 1j, "real numbers"),
        (lambda x: x.astype("datetime64[D]"), "real numbers"),
        (lambda x: x.reshape(-1, 1, 1), "3 dimensions"),
        (lambda x: "educ", "from_formula"),
        (lambda x: dict(enumerate(x)), "is a dict"),
        (lambda x: 1.0, "one row per observation"),
    ],
)
def test_bad_columns(role, spoil, message):
    given = {"y": Y, "endog": X, "instruments": Z[:, 0], "exog": W}
    with pytest.raises(IVError, match=message):
        Model(**given | {role: spoil(given[role])})


@pytest.mark.parametrize("name", [*METHODS, *TESTS])
def test_the_units_of_an_instrument_change_nothing(name):
    expected = numbers(name, Model(Y, X, Z, W))
    for scale, shift in [(1e14, 0), (1e-14, 0), (1, 1e9), (1, -1e9)]:
        for column, route, store in [(0, "small", np.asarray), (2, "huge", as_sparse)]:
            z = Z.copy()
            z[:, column] = scale * z[:, column] + shift
            with forced(route):
                found = numbers(name, Model(Y, X, store(z), store(W)))
            np.testing.assert_allclose(found, expected, rtol=1e-6)


@given(st.sampled_from(METHODS), st.integers(-12, 12), st.integers(-12, 12), st.integers(-12, 12))
def test_coefficients_follow_the_units_of_the_variables(name, y, x, w):
    expected = run(name, Model(Y, X, Z, W)).params * 10.0 ** np.array([y, y - w, y - x])
    found = run(name, Model(Y * 10.0**y, X * 10.0**x, Z, W * 10.0**w)).params
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("name", [*PROJECTING, *TESTS])
def test_redundant_instruments_are_dropped_and_counted_by_rank(name):
    padded = Model(Y, X, np.c_[1e9 * W, Z, Z[:, 0] - Z[:, 1]], W)
    np.testing.assert_allclose(numbers(name, padded), numbers(name, Model(Y, X, Z, W)), rtol=1e-7)
    if name != "wu_hausman":
        assert "Dropped 2 redundant" in repr(run(name, padded))


@pytest.mark.parametrize("name", [*METHODS, *TESTS])
def test_one_row_mask_serves_every_input(name):
    y, x, z, w, clusters = Y.copy(), X.copy(), Z.copy(), W.copy(), np.arange(120.0) % 30
    y[1], x[2], z[3, 1], w[4], clusters[5], y[2] = [np.nan] * 6
    holed = Model(y, x, z, w, clusters=clusters)
    whole = Model(*(np.delete(a, range(1, 6), axis=0) for a in (Y, X, Z, W)))
    np.testing.assert_allclose(numbers(name, holed), numbers(name, whole), rtol=1e-9)
    if name in METHODS:
        assert "115 used, 5 dropped" in repr(run(name, holed))
        assert list(run(name, holed).resids.index[:3]) == [0, 6, 7]


@pytest.mark.parametrize(
    "store",
    [
        *(lambda a, t=t: a.astype(t) for t in ("int8", "float16", "float32", ">f8", object, str)),
        *(
            lambda a, t=t: pd.DataFrame(a).astype(int).astype(t)
            for t in ("Int64", "Float32", "string", "category", "int64[pyarrow]", "Sparse[int]")
        ),
        lambda a: pd.DataFrame(a).map(decimal.Decimal),
        lambda a: a.tolist(),
        lambda a: np.ma.masked_invalid(a),
        lambda a: np.asfortranarray(np.repeat(a, 2, axis=0))[::2],
        lambda a: sparse.csr_array(a.reshape(len(a), -1)),
    ],
)
def test_column_types_change_nothing(store):
    found = numbers("tsls", Model(*map(store, (Y, X, Z, W))))
    np.testing.assert_allclose(found, numbers("tsls", Model(Y, X, Z, W)), rtol=1e-12)


@pytest.mark.parametrize("name", [*METHODS, *TESTS])
def test_the_users_arrays_are_neither_changed_nor_kept(name):
    arrays = [a.copy() for a in (Y, X, Z, W)]
    model = Model(pd.Series(arrays[0], copy=False), *arrays[1:])
    first = numbers(name, model)
    for mine, original in zip(arrays, (Y, X, Z, W), strict=True):
        np.testing.assert_array_equal(mine, original)
        mine[:] = 0
    np.testing.assert_array_equal(numbers(name, model), first)


def test_pandas_inputs_are_matched_by_label():
    y, x, z = pd.Series(Y), pd.Series(X), pd.DataFrame(Z)
    shuffled = Model(y, x[::-1], z.sample(frac=1, random_state=0))
    np.testing.assert_allclose(numbers("tsls", shuffled), numbers("tsls", Model(Y, X, Z)))
    with pytest.raises(IVError, match="cannot be matched"):
        Model(y, x.set_axis(range(1, 121)), z)
    with pytest.raises(IVError, match="ambiguous"):
        Model(y, x[::-1], Z)


@pytest.mark.parametrize("name", CONTINUUM)
def test_a_pairwise_fit_past_the_limit_is_refused_with_its_cost(name, monkeypatch):
    monkeypatch.setenv("IVKIT_MAX_HOURS", "1e-15")
    with pytest.raises(IVError, match="would take about .* IVKIT_MAX_HOURS=inf"):
        run(name, Model(Y, X, Z, W))
    monkeypatch.setenv("IVKIT_MAX_HOURS", "inf")
    assert run(name, Model(Y, X, Z, W)).nobs == 120


def test_a_sparse_matrix_too_large_to_expand_is_refused():
    with pytest.raises(IVError, match="columns of instruments.*IVKIT_MAX_GB"):
        Model(Y, X, sparse.csr_array((120, 10**11)))
