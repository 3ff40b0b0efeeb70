"""The size of the data chooses how an answer is computed, and never the answer or the warnings."""

import numpy as np
import pytest
from routes import ROUTES, forced
from scipy import sparse

import ivkit
from ivkit import IVError, IVWarning, Model

from .answers import answer, assert_same, draw

FORMULA = "y ~ w + C(a) + [x ~ z1 + C(k)]"
DATA = draw(0).assign(year=lambda d: 1930.0 + d.t)


@pytest.fixture(params=ROUTES)
def route(request):
    with forced(request.param):
        yield request.param


def slope(formula, data, method=ivkit.tsls, **options):
    fit = method(Model.from_formula(formula, data, **options))
    return [fit.params["x"], fit.std_errors["x"]]


def test_the_routes_are_taken(route):
    columns = Model.from_formula(FORMULA, DATA).sample.projection.columns
    assert columns.is_sparse == (route in ("sparse", "huge"))
    assert (len(list(columns)) > 1) == (route in ("long", "huge"))
    if columns.is_sparse:
        assert columns.dense.shape[1] == len(["Intercept", "w", "z1", "x", "y"])


@pytest.mark.filterwarnings("ignore::ivkit.IVWarning")
@pytest.mark.parametrize("method", [ivkit.tsls, ivkit.hful, ivkit.ujive])
@pytest.mark.parametrize(("degree", "options"), [(4, {}), (3, {"absorb": "b", "weights": "n"})])
def test_powers_of_a_year_are_as_good_as_those_around_zero(route, method, degree, options):
    formula = FORMULA + "".join(f" + I(year**{power + 1})" for power in range(degree))
    centred = slope(formula, DATA.assign(year=DATA.year - 1945), method, **options)
    np.testing.assert_allclose(slope(formula, DATA, method, **options), centred, rtol=1e-4)


@pytest.mark.parametrize("column", ["w", "z1"])
def test_a_shift_changes_nothing(route, column):
    shifted = DATA.assign(**{column: DATA[column] + 1e9})
    np.testing.assert_allclose(slope(FORMULA, shifted), slope(FORMULA, DATA), rtol=1e-5)


def test_nor_does_it_in_a_trend_for_each_group(route):
    formula, shifted = FORMULA + " + C(a):z3", DATA.assign(z3=DATA.z3 + 1e8)
    np.testing.assert_allclose(slope(formula, shifted), slope(formula, DATA), rtol=1e-5)


def test_a_control_that_dummies_span_is_said_to_be_unidentified(route):
    with pytest.warns(IVWarning, match="those of 'w' are contrasts"):
        Model.from_formula(FORMULA, DATA.assign(w=np.sin(DATA.a)))


def test_controls_that_the_effects_span_are_dropped_in_the_same_words(route):
    with pytest.warns(IVWarning, match=r"Dropped 7 control\(s\) that the effects span: 'w', 'C"):
        model = Model.from_formula(FORMULA, DATA.assign(w=np.sin(DATA.a)), absorb="a")
    assert model.param_names == ["x"]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"z1": lambda d: np.sin(d.b)}, {"absorb": "b"}, "instrument 'z1' is absorbed"),
        ({"z1": 3.0}, {}, "'z1' of instruments is constant"),
        ({"z1": 0.0}, {}, "'z1' of instruments is constant"),
        ({"w": lambda d: 1e200 * d.w}, {}, "Change its units"),
        ({"z3": lambda d: d.w + 1e13}, {}, "collinear: 'z3'"),
        ({"w": lambda d: np.float32(d.w), "z3": lambda d: np.float32(d.w / 3)}, {}, "collinear"),
    ],
)
def test_numeric_columns_keep_their_guards_beside_dummies(route, change, options, message):
    with pytest.raises(IVError, match=message):
        slope(FORMULA + " + z3", DATA.assign(**change), **options)


@pytest.mark.parametrize("copy", [lambda d: 2 * d.z1 + d.w, lambda d: 1.0 * (d.k == 1)])
def test_a_copy_is_found_among_instruments_too_many_to_factorise(route, copy, monkeypatch):
    monkeypatch.setattr("ivkit.model.identification.WIDE", 0)
    with pytest.raises(IVError, match="'x' is among its own instruments: it equals instrument"):
        slope(FORMULA, DATA.assign(x=copy), ivkit.wciv)


@pytest.mark.parametrize("options", [{}, {"absorb": "a", "weights": "n"}])
def test_and_so_is_a_combination_while_a_sound_model_needs_no_factor(route, options, monkeypatch):
    monkeypatch.setattr("ivkit.model.identification.WIDE", 0)
    data = DATA.assign(a=np.arange(len(DATA)) % 7, n=1 + np.arange(len(DATA)) % 3)
    model = Model.from_formula(FORMULA, data, **options)
    ivkit.wciv(model)
    assert "projection" not in vars(model.sample)
    spanned = model.replace(endog=(2 * data.z1 - 3 * (data.k == 1) + data.w).rename("x"))
    with pytest.raises(IVError, match="a linear combination of its instruments"):
        ivkit.wciv(spanned)


def test_a_sparse_matrix_of_ones_own_may_hold_idle_dummies_but_no_constant(route):
    dummies = np.eye(5)[DATA.k]
    z = sparse.csr_array(np.c_[DATA.z1 + 1e9, dummies])
    fit = ivkit.tsls(Model(DATA.y, DATA.x, z))
    np.testing.assert_allclose(fit.params["x"], slope("y ~ [x ~ z1 + C(k)]", DATA)[0], rtol=1e-5)
    with pytest.raises(IVError, match="is constant"):
        Model(DATA.y, DATA.x, sparse.csr_array(np.c_[np.full(240, 2.0), dummies]))


@pytest.mark.parametrize("cov", ["robust", "unadjusted", "clustered"])
@pytest.mark.parametrize("weights", [{}, {"weights": "n", "weight_type": "frequency"}])
@pytest.mark.parametrize("controls", ["1", "w + C(m)"])
def test_the_first_stage_of_examiners_within_art_units(cov, weights, controls, monkeypatch):
    data = draw(1, 900).assign(unit=lambda d: d.index % 15, g=lambda d: d.index // 3)
    data["examiner"] = 3 * data.unit + data.k + (data.t == 0)  # a few cases cross to another unit
    formula = f"y ~ {controls} | unit | x ~ z3 + C(examiner)"
    monkeypatch.setattr("ivkit.inference.f_statistics.EXACT_UP_TO", 0)
    expected = answer(
        "first_stage", cov, Model.from_formula(formula, data, clusters="g", **weights)
    )
    monkeypatch.delattr("ivkit.inference.reduced_form.ReducedForm.meat")
    with forced("huge"):
        model = Model.from_formula(formula, data, clusters="g", **weights)
        assert_same(answer("first_stage", cov, model), expected)
    assert np.isnan(expected[0]).sum() == 1  # the exact critical value


@pytest.mark.parametrize("name", ["wciv", "wid_2sls"])
def test_no_warning_depends_on_what_was_fitted_before(name, monkeypatch):
    monkeypatch.setattr("ivkit.model.identification.WIDE", 0)
    data = DATA.copy()
    data.loc[[0, 1], "z1"] = 300, -300
    fresh, used = (Model(data.y, data.z1 + data.v, data[["z1", "z2"]]) for _ in range(2))
    assert "rests on the equivalent of" in answer("tsls", "robust", used)[1][0]
    assert_same(answer(name, "robust", used), answer(name, "robust", fresh))
