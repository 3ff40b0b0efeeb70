"""AKM errors and the AKM0 set, against R's ShiftShareSE and the formula."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import ivkit
from ivkit import IVError, IVWarning, Model

pytestmark = pytest.mark.filterwarnings("error::ivkit.IVWarning")
FORMULA = "y ~ w + [x ~ z]"


def draw(seed=0, strength=1.0, rows=300, sectors=50):
    rng = np.random.default_rng(seed)
    shares = rng.dirichlet(np.full(sectors, 0.2), rows)
    z, common = rng.normal(size=(2, sectors)) @ shares.T
    data = pd.DataFrame({"z": z, "w": rng.normal(size=rows), "n": rng.integers(1, 4, rows)})
    data["x"] = strength * z + common + 0.3 * rng.normal(size=rows)
    data["y"] = data.x + common + 0.3 * rng.normal(size=rows)
    return data.assign(a=np.arange(rows) % 6), pd.DataFrame(shares).add_prefix("s")


def numbers(data, shares, sectors=None, formula=FORMULA, **options):
    fit = ivkit.shift_share(Model.from_formula(formula, data, **options), shares, sectors)
    return np.r_[fit.conf_int().iloc[0], np.ravel(fit.confidence_set().intervals)]


@pytest.mark.parametrize(
    ("outcome", "digits", "published"),
    [
        ("d_sh_empl", 10, [-1.2453492, -0.3031041, -1.6903240, -0.3893132]),
        ("d_sh_empl_mfg", None, [-0.8109915, -0.3817286, -0.8914274, -0.3917714]),
    ],
)
def test_the_china_shock_is_as_in_the_tests_of_shiftsharese(need, outcome, digits, published):
    data, shares = need(ivkit.data.autor_dorn_hanson), need(ivkit.data.autor_dorn_hanson_shares)
    controls = " + ".join(data.filter(regex="^l_"))
    formula = f"{outcome} ~ t2 + {controls} + C(division) + [shock ~ IV]"
    sectors = digits and shares.columns.get_level_values("sic") // digits
    found = numbers(data, shares, sectors, formula, weights="weights")
    assert found == pytest.approx(published, abs=1e-7)


def test_the_set_is_the_formula_on_a_fine_grid():
    kinds, grid = set(), 1 + np.tan(np.linspace(-1.57, 1.57, 500))
    for seed in range(12):
        data, shares = draw(seed, strength=seed / 20)
        controls, columns = np.c_[np.ones(300), data.w], data[["y", "x", "z"]].to_numpy()
        y, x, z = (columns - controls @ np.linalg.lstsq(controls, columns)[0]).T
        errors = y - np.outer(grid, x)
        scores = errors @ shares.to_numpy() * np.linalg.lstsq(shares, z)[0]
        accepted = (errors @ z) ** 2 <= stats.chi2.ppf(0.9, 1) * (scores**2).sum(axis=1)
        found = ivkit.shift_share(Model.from_formula(FORMULA, data), shares).confidence_set(0.9)
        assert [beta in found for beta in grid] == accepted.tolist()
        kinds.add(found.kind)
    assert kinds == {"interval", "union", "whole line"}


def test_it_is_2sls_and_prints_and_exports():
    data, shares = draw()
    model = Model.from_formula(FORMULA, data, weights="n")
    fit, plain = ivkit.shift_share(model, shares), ivkit.tsls(model)
    assert fit.params["x"] == pytest.approx(plain.params["x"])
    np.testing.assert_allclose(fit.resids, plain.resids, atol=1e-12)
    assert "AKM0" in fit.to_latex()
    assert "shift_share" in repr(ivkit.compare([plain, fit]))
    assert json.loads(json.dumps(fit.test.to_dict(), allow_nan=False))["name"] == "AKM0"


def test_weights_and_effects_equal_repeated_rows_and_dummies():
    data, shares = draw()
    rows, sectors = data.index.repeat(data.n), np.arange(50) // 2
    expected = numbers(data.loc[rows], shares.loc[rows], sectors, "y ~ w + C(a) + [x ~ z]")
    found = numbers(data, shares, sectors, weights="n", weight_type="frequency", absorb="a")
    assert found == pytest.approx(expected)


def test_shares_follow_the_rows_and_sectors_by_label():
    data, shares = draw()
    data.index = shares.index = [f"r{j}" for j in range(300)]
    data.loc[["r3", "r8"], "y"], data.loc["r5", "n"], shares.loc["r3"] = np.nan, 0, np.nan
    used, sectors = (
        ~data.index.isin(["r3", "r5", "r8"]),
        pd.Series(np.arange(50) // 2, shares.columns),
    )
    expected = numbers(data[used], shares[used].to_numpy(), sectors.to_numpy(), weights="n")
    for given in (shares[::-1], shares[used], sparse.csr_array(shares), 100 * shares.to_numpy()):
        labels = (
            sectors.sample(frac=1, random_state=0) if hasattr(given, "index") else list(sectors)
        )
        assert numbers(data, given, labels, weights="n") == pytest.approx(expected)
    assert numbers(data, shares.assign(none=0.0), [*sectors, 99], weights="n") == pytest.approx(
        expected
    )


@pytest.mark.parametrize(
    ("change", "sectors", "message"),
    [
        (lambda s: s.assign(both=s.s1 + s.s2), None, "collinear.*'both'"),
        (lambda s: np.eye(300), None, "fewer sectors than rows"),
        (lambda s: s[:-1], None, "differ in length"),
        (lambda s: s.set_axis(s.index + 1), None, "index of shares"),
        (lambda s: s.assign(s7=s.s7.where(s.index != 4)), None, "row 4, sector 's7'"),
        (lambda s: None, None, "shares"),
        (lambda s: "s1", None, "shares"),
        (lambda s: s, np.arange(49), "differ in length"),
        (lambda s: s, [None, *range(49)], "none missing"),
        (lambda s: s, np.zeros(50), "single sector"),
    ],
)
def test_bad_shares_are_refused(change, sectors, message):
    data, shares = draw()
    with pytest.raises(IVError, match=message):
        numbers(data, change(shares), sectors)


def test_doubts_are_said():
    data, shares = draw()
    with pytest.raises(IVError, match="exactly one instrument"):
        numbers(data, shares, formula="y ~ [x ~ z + w]")
    with pytest.warns(IVWarning, match="order of the data's rows"):
        numbers(data, shares.to_numpy()[::-1])
    with pytest.warns(IVWarning, match="5 independent shocks"):
        numbers(data, shares, np.arange(50) % 5)
    with pytest.warns(IVWarning, match="ignores the model's clusters"):
        numbers(data, shares, clusters="a")


def exposed(shares, shocks):
    rng = np.random.default_rng(1)
    z, (w, v, e) = shares @ shocks, rng.normal(size=(3, len(shares)))
    return pd.DataFrame({"z": z, "w": w, "x": z + 0.1 * v, "y": z + e, "total": shares.sum(axis=1)})


def test_dominant_sectors_and_shocks_are_said():
    rng = np.random.default_rng(0)
    shocks, even = rng.normal(size=60), rng.dirichlet(np.full(60, 0.2), 400)
    uneven = rng.dirichlet(np.r_[2, 2, np.full(58, 0.01)], 400)
    with pytest.warns(IVWarning, match="sectors dominate the shares"):
        numbers(exposed(uneven, shocks), uneven)
    with pytest.warns(IVWarning, match="sectors dominate the shares: the 31 count"):
        numbers(exposed(even, shocks), even, np.minimum(np.arange(60), 30))
    with pytest.warns(IVWarning, match="shocks dominate the instrument"):
        numbers(exposed(even, np.r_[20, shocks[1:]]), even)


@pytest.mark.parametrize("least", [0.1, 0.9])
def test_a_sum_of_shares_that_is_no_control_is_said(least):
    rng = np.random.default_rng(0)
    shares = rng.dirichlet(np.full(60, 0.2), 400) * rng.uniform(least, 1, (400, 1))
    data = exposed(shares, rng.normal(2, 1, 60))
    with pytest.warns(IVWarning, match=r"Add shares.sum\(axis=1\)"):
        numbers(data, shares)
    assert np.isfinite(numbers(data, shares, formula="y ~ total + [x ~ z]")[:2]).all()


def test_a_subsample_takes_its_own_rows_and_sectors():
    data, shares = draw(rows=120)
    others = pd.DataFrame(0.01, range(120, 300), range(100)).add_prefix("t")
    whole = pd.concat([others, shares]).fillna(0.0)
    part = data[::-1][:110].assign(y=lambda d: d.y.mask(d.index == 50))
    sectors = pd.Series(np.arange(150) // 2, whole.columns)
    expected = numbers(part, shares.loc[part.index], sectors[shares.columns])
    assert numbers(part, whole, sectors) == pytest.approx(expected)
    assert numbers(part, whole.loc[part.index].to_numpy(), list(sectors)) == pytest.approx(expected)
