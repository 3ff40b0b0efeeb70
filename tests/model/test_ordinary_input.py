"""Singletons, labels of mixed types, tables of frequencies and interactions: the right numbers."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from routes import ROUTES, forced
from scipy import sparse

import ivkit
from ivkit import IVError, Model
from ivkit.model.abilities import ABILITIES

from .answers import CASES, answer, assert_same, draw, formula_for, seed_of

pytestmark = pytest.mark.filterwarnings("ignore::ivkit.IVWarning")

FORMULA = "y ~ w + [x ~ z1 + z2]"
# Every method that absorbs, with two of its covariances. The shares are drawn for all of the rows.
WITH_EFFECTS = [
    (name, cov)
    for name, cov in CASES
    if ABILITIES[name].effects and name != "shift_share" and cov in ("unadjusted", "clustered")
]
WITH_EFFECTS += [(name, "robust") for name in ("first_stage", "hful", "ujive", "wid_bc_2sls")]
WITH_EFFECTS += [("tsls", "hac"), ("anderson_rubin", "hac")]
seeds = st.integers(0, 10_000)
few = settings(max_examples=4, phases=[Phase.generate])


def with_singletons(data, count, seed):
    """Add rows that are alone in their level of a. Half of them are clusters of their own too."""
    alone = draw(seed + 1, count)
    alone = alone.assign(
        a=100 + alone.index, g=alone.g.mask(alone.index % 2 == 0, 100 + alone.index)
    )
    alone = alone.assign(n=1, w=10 * alone.w, y=100 * alone.y)
    return pd.concat([data, alone], ignore_index=True)


@pytest.mark.parametrize(("name", "cov"), WITH_EFFECTS)
def test_singletons_change_no_number_and_no_warning(name, cov):
    turn, seed = WITH_EFFECTS.index((name, cov)), seed_of(name, cov)
    weights = [{}, {"weights": "n"}, {"weights": "n", "weight_type": "frequency"}][turn % 3]
    options = {"absorb": "a", "clusters": "g", "time": "t", **weights}
    data = draw(seed, 120)
    expected = answer(name, cov, Model.from_formula(formula_for(name), data, **options))
    with forced(list(ROUTES)[turn // 3 % len(ROUTES)]):
        model = Model.from_formula(formula_for(name), with_singletons(data, 200, seed), **options)
        assert_same(answer(name, cov, model), expected)


@few
@given(seeds, st.integers(1, 600))
def test_nor_the_test_of_overidentification_while_the_rows_stay_the_users(seed, count):
    data = draw(seed, 120)
    both = data, with_singletons(data, count, seed)
    models = [Model.from_formula(FORMULA, rows, absorb=["a", "b"]) for rows in both]
    without, kept = (ivkit.tsls(model, cov="unadjusted") for model in models)
    assert kept.nobs == 120 + count
    np.testing.assert_allclose(kept.resids, np.r_[without.resids, np.zeros(count)], atol=1e-9)
    np.testing.assert_allclose(*(ivkit.overidentification(fit).pvalue for fit in (kept, without)))


@pytest.mark.parametrize("name", ["first_stage", "anderson_rubin", "clr", "wu_hausman", "tf"])
def test_nor_do_singletons_that_have_dummies(name):
    data, formula = draw(0, 120), formula_for(name) + " + C(a)"
    both = data, with_singletons(data, 100, 0)
    without, kept = (answer(name, "robust", Model.from_formula(formula, rows)) for rows in both)
    assert_same(kept, without)


def test_nor_do_judges_whose_cases_are_all_singletons():
    data = draw(0, 120)
    both = data, with_singletons(data, 9, 0).eval("k = k + 3 * (a >= 100)")
    models = (Model.from_formula(formula_for("wciv"), rows, absorb="a") for rows in both)
    assert_same(*(answer("wciv", "robust", model) for model in models))


def test_singletons_keep_their_places_in_a_series_without_a_time():
    data = with_singletons(draw(0, 120), 20, 0).sample(frac=1, random_state=0, ignore_index=True)
    models = [
        Model.from_formula(FORMULA, data, absorb="a"),
        Model.from_formula(FORMULA + " + C(a)", data),
    ]
    errors = [ivkit.tsls(model, cov="hac", lags=3).std_errors["x"] for model in models]
    np.testing.assert_allclose(*errors)


def test_nor_the_first_stages_own_t_ratio():
    model = Model.from_formula("y ~ [x ~ z1]", with_singletons(draw(0, 120), 200, 0), absorb="a")
    strength = ivkit.first_stage(model)
    np.testing.assert_allclose(strength.fits["x"].tstats["z1"] ** 2, strength.table.robust_f["x"])


@pytest.mark.parametrize("cov", ["robust", "unadjusted", "clustered"])
def test_small_counts_singletons_as_stata_does_with_their_dummies(cov):
    data = with_singletons(draw(0, 120), 30, 0)
    absorbed = Model.from_formula(FORMULA, data, absorb="a", clusters="g")
    dummies = Model.from_formula(FORMULA + " + C(a)", data, clusters="g")
    found, expected = (ivkit.tsls(model, cov=cov, small=True) for model in (absorbed, dummies))
    assert found.df_resid == expected.df_resid
    np.testing.assert_allclose(found.std_errors["x"], expected.std_errors["x"])


@pytest.mark.parametrize("spell", [str, lambda g: f"{g:03d}", lambda g: f"{g}.0"])
@pytest.mark.parametrize("dtype", [object, "category"])
@settings(max_examples=2, phases=[Phase.generate])
@given(seeds)
def test_a_number_and_its_text_are_one_group(spell, dtype, seed):
    data, rng = draw(seed), np.random.default_rng(seed)
    mixed = data.copy()
    for name in "agbm":
        labels = [spell(label) if rng.random() < 0.3 else label for label in data[name]]
        mixed[name] = pd.Series(labels, dtype=object).astype(dtype)
    options = {"absorb": ["a", "b:m"], "clusters": "g"}
    found, expected = (Model.from_formula(FORMULA, rows, **options) for rows in (mixed, data))
    assert_same(answer("tsls", "clustered", found), answer("tsls", "clustered", expected))
    assert Model(data.y, data.x, data.z1, clusters=mixed.g).clusters.max() == 39
    assert len(Model.from_formula("y ~ C(a)", mixed).exog_names) == 6


def test_texts_that_differ_stay_apart_and_so_do_long_numbers():
    data = draw(0, 120)
    labels = ["07", "7", "1_2", 12, 2**60, str(2**60 + 1), str(2**60), None] * 15
    model = Model(data.y, data.x, data.z1, clusters=pd.Series(labels, dtype=object))
    assert (model.clusters.max() + 1, model.dropped) == (6, 15)


@pytest.mark.parametrize("spell", [str, lambda day: day.date(), lambda day: str(day.date())])
def test_a_date_and_its_text_are_one_group(spell):
    data = draw(0)
    days = pd.to_datetime(data.g, unit="D").tolist()
    mixed = pd.Series([*days[:100], *map(spell, days[100:])], dtype=object)
    found = Model(data.y, data.x, data.z1, clusters=mixed).clusters
    np.testing.assert_array_equal(found, pd.factorize(data.g)[0])


@pytest.mark.parametrize("pattern", ["{:03}", "{:.1f}", "{:3}"])
def test_two_texts_of_one_number_are_pointed_out_once(pattern):
    data = draw(0)
    data["g"] = data.g.astype(str).mask(data.index < 100, data.g.map(pattern.format))
    with pytest.warns(ivkit.IVWarning, match="'g' holds both") as caught:
        Model(data.y, data.x, data.z1, clusters=data.g)
        Model.from_formula(FORMULA, data, absorb="g")
    assert len(caught) == 2


def test_the_first_level_of_a_categorical_is_an_event_studys_reference():
    data = draw(0).assign(treated=lambda d: d.a % 2)
    data["when"] = pd.Categorical(data.k.map({0: "after", 1: "before", 2: "at"}))
    data["when"] = data.when.cat.reorder_categories(["before", "at", "after"])
    found, expected = (
        ivkit.tsls(Model.from_formula(f"y ~ {terms} | a + k | x ~ z1", data)).params.to_numpy()
        for terms in ("when:treated", "I((k == 2) * treated) + I((k == 0) * treated)")
    )
    np.testing.assert_allclose(found, expected)


def test_a_unit_as_number_and_as_text_keeps_its_lags():
    data = draw(0).assign(id=lambda d: d.index // 6, t=lambda d: d.index % 6)
    mixed = data.assign(id=data.id.astype(object).mask(data.t > 2, data.id.astype(str)))
    assert Model.from_formula("y ~ lag(w)", mixed, unit="id", time="t").nobs == 200


@pytest.mark.parametrize("cov", ["robust", "unadjusted"])
def test_a_table_with_as_many_cells_as_coefficients(cov):
    table = pd.DataFrame({"g": list("abc"), "y": [0.2, 0.5, 0.1], "n": [40, 60, 7]})
    model = Model.from_formula("y ~ g", table, weights="n", weight_type="frequency")
    fit = ivkit.ols(model, cov=cov)
    np.testing.assert_allclose(fit.params, [0.2, 0.3, -0.1])
    np.testing.assert_allclose(fit.std_errors, 0, atol=1e-12)
    assert fit.nobs == 107


@pytest.mark.parametrize("name", ["tsls", "liml", "hful", "wciv", "first_stage"])
def test_in_which_an_instrument_is_refused_and_with_fewer_cells_a_regressor(name):
    table = pd.DataFrame({"z": [0, 1], "x": [0.3, 0.7], "y": [0.2, 0.5], "n": [40, 60]})
    options = {"weights": "n", "weight_type": "frequency"}
    with pytest.raises(IVError, match="saturate|among its own instruments"):
        getattr(ivkit, name)(Model.from_formula("y ~ [x ~ z]", table, **options))
    with pytest.raises(IVError, match="collinear"):
        ivkit.ols(Model.from_formula("y ~ x + z", table, **options))


@pytest.mark.parametrize("first", [0, 1])
def test_sparse_dummies_stand_for_their_labels(first):
    data = draw(0)
    effects, clusters = (sparse.coo_matrix(np.eye(40)[data[name]][:, first:]) for name in "ag")
    expected = ivkit.tsls(
        Model.from_formula(FORMULA, data, absorb="a", clusters="g"), cov="clustered"
    )
    for model in (
        Model(data.y, data.x, data[["z1", "z2"]], data.w, absorb=effects, clusters=clusters),
        Model.from_formula(FORMULA, data, absorb=effects, clusters=clusters),
    ):
        np.testing.assert_allclose(ivkit.tsls(model, cov="clustered").cov, expected.cov)
    with pytest.raises(IVError, match="not of one category's dummies.*column of labels"):
        Model(data.y, data.x, data.z1, absorb=sparse.hstack([effects, clusters]))


@pytest.mark.parametrize("by", ["m", "C(k)"])
def test_a_product_in_the_bracket_leaves_its_control_a_control(by):
    found, expected = (
        ivkit.tsls(Model.from_formula(f"y ~ {by} | a | {stage}", draw(0))).params
        for stage in (f"x*{by} ~ z1*{by}", f"x + x:{by} ~ z1 + z1:{by}")
    )
    pd.testing.assert_series_equal(found, expected)
    unlisted = Model.from_formula(f"y ~ 1 | a | x*{by} ~ z1*{by}", draw(0))
    pd.testing.assert_series_equal(ivkit.tsls(unlisted).params, expected)
    with pytest.raises(IVError, match="among its own instruments"):
        ivkit.tsls(Model.from_formula(f"y ~ {by} + [x + x:{by} ~ x + z1:{by}]", draw(0)))
    with pytest.raises(IVError, match=r"appears twice.*write x \+ x:b"):
        Model.from_formula(f"y ~ {by} + [x*{by} ~ z1 + z1:{by}]", draw(0))


@few
@given(seeds, st.integers(-6, 6), st.sampled_from(["robust", "unadjusted"]))
def test_the_first_stage_of_a_regressor_times_a_dummy_is_that_of_its_group(seed, power, cov):
    data = draw(seed).assign(x=lambda d: d.x * 10.0**power)
    table = ivkit.first_stage(Model.from_formula("y ~ m + [x*m ~ z1*m]", data), cov=cov).table
    assert table[["robust_f", "pvalue", "conditional_f"]].notna().all(axis=None)
    if cov == "robust":
        wald = [
            ivkit.ols(Model.from_formula("x ~ z1", group)).tstats["z1"] ** 2 * (240 - 4) / 240
            for _, group in data.groupby("m")
        ]
        np.testing.assert_allclose(table.robust_f, [sum(wald) / 2, wald[1] / 2])
        np.testing.assert_allclose(table.conditional_f["x"], wald[0])
