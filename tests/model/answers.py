"""One small study, and all that any method says about a model, for tests of invariance."""

import warnings
import zlib

import numpy as np
import pandas as pd

import ivkit
from ivkit.model.abilities import ABILITIES

TAKE_A_FUNCTION = ("fourier", "dominguez_lobato")
CASES = [
    (name, cov)
    for name, can in ABILITIES.items()
    for cov in can.covs
    if name not in TAKE_A_FUNCTION
]
OPTIONS = {
    "kclass": {"kappa": 0.5},
    "pwid_2sls": {"permutations": 10},
    "hybrid": {"landmarks": 10},
    "hybrid_ar": {"landmarks": 10, "draws": 19},
    "wild_bootstrap": {"draws": 19},
    "functional_coefficient": {"by": "w"},
}
ONE_INSTRUMENT = ("tf", "shift_share", "reduced_form")


def seed_of(*case):
    """A seed of its own for each case of a test."""
    return zlib.crc32(repr(case).encode())


def draw(seed, rows=240):
    """Effects a and b, clusters g, periods t, weights n, a control m and an instrument k."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(rows, 6)), columns=["z1", "z2", "z3", "w", "v", "e"])
    for name, levels in {"a": 7, "b": 4, "g": 40, "t": 30, "n": 3, "m": 2, "k": 3}.items():
        data[name] = rng.permutation(rows) % levels
    data["n"] += 1
    data["x"] = data.z1 + 0.5 * data.z2 + 0.3 * data.a + data.v
    return data.assign(y=data.x + data.w + data.b + data.v + data.e * (1 + data.z1.abs()))


def formula_for(name, y="y", endog="x"):
    instruments = "z1" if name in ONE_INSTRUMENT else "z1 + z2 + C(k)"
    return f"{y} ~ w + C(m) + [{endog} ~ {instruments}]"


def answer(name, cov, model, **options):
    """A method's numbers, and the words of its warnings."""
    if name == "shift_share":
        shares = np.random.default_rng(0).dirichlet(np.full(25, 0.2), 1000)
        options["shares"] = pd.DataFrame(shares[model.index], model.index)
    else:
        options["cov"] = cov
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = getattr(ivkit, name)(model, **OPTIONS.get(name, {}), **options)
        if name == "first_stage":
            numbers = [found.table, found.underidentification.pvalue, found.weak]
        elif name == "tf":
            numbers = [found.statistic(0.8), found.critical_value]
        elif name == "wu_hausman":
            numbers = [found.statistic, found.pvalue]
        elif name == "functional_coefficient":
            numbers = [found.curves]
        elif isinstance(found, ivkit.Result):
            numbers = [found.params, found.std_errors]
        else:
            numbers = [found.pvalue(0.8), found.pvalue(1.2)]
    words = sorted(str(warning.message) for warning in caught)
    return np.concatenate([np.ravel(each) for each in numbers]), words


def assert_same(first, second):
    np.testing.assert_allclose(first[0], second[0], rtol=2e-6, atol=1e-9)
    assert first[1] == second[1]
