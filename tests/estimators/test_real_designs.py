"""The kernel, averaged and functional estimators with weights, effects and wide dummies."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import ivkit
from ivkit import IVError, IVWarning, Model
from ivkit.core.limits import CostError, patience

FORMULA = "y ~ w + [x ~ z1 + z2 + z3]"


def draw(seed=0, rows=300):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(rows, 6)), columns=["z1", "z2", "z3", "w", "v", "e"])
    for name, levels in {"a": 6, "g": 30, "t": 25, "n": 3}.items():
        data[name] = 1 + rng.permutation(rows) % levels
    data["x"] = data.z1 + data.z2 + 0.3 * data.z3 + data.v
    data["x2"] = data.z3 - 0.2 * data.z1 + rng.normal(size=rows)
    return data.assign(y=data.x + data.w + data.v + data.e)


def equivalent_pairs(formula=FORMULA):
    """Models that use an option, each beside the same model written without it."""
    data = draw()
    dummies = formula.replace("w +", "w + C(a) +")
    yield (
        Model.from_formula(formula, data, absorb="a", weights="n", clusters="g"),
        Model.from_formula(dummies, data, weights="n", clusters="g"),
    )
    yield (
        Model.from_formula(formula, data, weights="n", weight_type="frequency", clusters="g"),
        Model.from_formula(formula, data.loc[data.index.repeat(data.n)], clusters="g"),
    )


@pytest.mark.parametrize("cov", ["robust", "unadjusted", "clustered"])
def test_j_tests_and_permutation_estimates_honour_the_options(cov):
    for models in equivalent_pairs():
        fits = [ivkit.pwid_2sls(model, cov=cov, permutations=5) for model in models]
        assert_allclose(*(fit.details["permutation_estimates"][["w", "x"]] for fit in fits))
        first, second = map(ivkit.overidentification, fits)
        assert_allclose([first.statistic, first.pvalue], [second.statistic, second.pvalue])


def test_the_j_test_keeps_its_size_with_an_effect_for_each_pair_of_rows():
    pvalues = []
    for seed in range(150):
        rng = np.random.default_rng(seed)
        z, u = rng.normal(size=(200, 10)), rng.normal(size=200)
        x = z.sum(axis=1) / 3 + u
        fit = ivkit.wid_2sls(Model(x + u, x, z, absorb=np.arange(200) // 2), small=True)
        pvalues.append(ivkit.overidentification(fit, draws=99, seed=seed).pvalue)
    assert np.mean(pvalues) == pytest.approx(0.5, abs=0.08)
    assert np.mean(np.array(pvalues) <= 0.05) < 0.1


def test_the_j_test_warns_of_few_clusters_and_refuses_two_ways():
    few, two = (Model.from_formula(FORMULA, draw(), clusters=c) for c in ("a", ["g", "t"]))
    with pytest.warns(IVWarning, match="resamples 6 clusters"):
        ivkit.overidentification(ivkit.wid_2sls(few, cov="clustered"))
    with pytest.raises(IVError, match="kernel J test does not support two-way"):
        ivkit.overidentification(ivkit.wid_2sls(two, cov="clustered"))


def test_the_bias_correction_warns_of_weights_unless_they_equalise_the_errors():
    rng = np.random.default_rng(0)
    z, u, weights = rng.normal(size=(500, 200)), rng.normal(size=500), rng.lognormal(size=500)

    def fit(errors):
        x = z.sum(axis=1) / 14 + errors
        return ivkit.wid_bc_2sls(Model(x + errors, x, z, weights=weights))

    with pytest.warns(IVWarning, match="Heavily weighted rows"):
        assert fit(u).wald_test("endog = 1").pvalue < 0.05
    assert "Heavily" not in str(fit(u / np.sqrt(weights)))


@pytest.mark.parametrize("target", ["x2", "w", {"x": 1, "w": -2}])
def test_averaging_targets_honour_the_options(target):
    for models in equivalent_pairs("y ~ w + [x + x2 ~ z1 + z2 + z3 + I(z1**2) + I(z2**2)]"):
        fits = [ivkit.model_average(model, target=target, cov="robust") for model in models]
        for key in ("weights", "criterion", "pseudo_r2"):
            assert_allclose(*(fit.details[key] for fit in fits), atol=1e-10)


def examiners(rows, count, courts=1, store=sparse.csr_array):
    rng = np.random.default_rng(0)
    codes, by, u = np.arange(rows) % count, rng.uniform(size=rows), rng.normal(size=rows)
    z = sparse.eye_array(count, format="csr")[codes][:, 1:]
    court = sparse.eye_array(courts, format="csr")[rng.integers(courts, size=rows)][:, 1:]
    x = rng.normal(size=count)[codes] + u
    return Model(by * x + u, x, store(z), store(sparse.hstack([by[:, None], court])))


@pytest.mark.parametrize("intercept", [True, False])
def test_functional_coefficients_take_sparse_columns(intercept):
    models = [examiners(3000, 40, 4, store) for store in (sparse.csr_array, lambda a: a.toarray())]
    by = models[0].exog_names[0]
    fits = [ivkit.functional_coefficient(m, by, first_stage_intercept=intercept) for m in models]
    for part in ("curves", "std_errors", "strength"):
        assert_allclose(*(getattr(fit, part) for fit in fits), rtol=1e-6)


def test_the_curves_summary_says_why_rows_were_dropped():
    data = draw()
    data.loc[:2, "n"], data.loc[9, "y"] = 0, np.nan
    model = Model.from_formula(FORMULA, data, weights="n", weight_type="frequency")
    text = " ".join(str(ivkit.functional_coefficient(model, "w")).split())
    assert "3 dropped for zero weight" in text and "1 dropped for missing values" in text


def test_heavy_routes_are_refused_before_they_start():
    wide, controlled = examiners(40_000, 800), examiners(40_000, 20, 300)
    ivkit.tsls(wide)  # the projection is shared, and is not what is refused
    with patience(0.1, ""):
        for method in (ivkit.wid_2sls, ivkit.pwid_2sls, ivkit.wid_bc_2sls):
            with pytest.raises(CostError, match="dense copy of 799 instruments"):
                method(wide)
        with pytest.raises(CostError, match="ridge on 799 instruments"):
            ivkit.model_average(wide)
        with pytest.raises(CostError, match="301 curves"):
            ivkit.functional_coefficient(controlled, controlled.exog_names[0])
