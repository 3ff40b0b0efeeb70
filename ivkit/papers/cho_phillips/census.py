"""Section 7: Angrist and Krueger's models, their bootstrap, and a reader for the 1940s cohort."""

import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core.arrays import Array
from ...core.errors import IVError, IVWarning, quoted
from ...estimators.k_class import liml, ols, tsls
from ...estimators.kernel_gmm.wid import pwid_2sls, wid_2sls
from ...model.model import Model
from ...montecarlo import Estimate, replicate
from ...montecarlo.engine import Seed
from ...montecarlo.statistics import quantile
from ...results.result import Result
from .. import parse_design
from . import as_printed
from .designs import AS_IN_PAPER
from .tables import MARKS, SPACE

LIMITS = {"ci90_lower": 0.05, "ci90_upper": 0.95, "ci95_lower": 0.025, "ci95_upper": 0.975}
# The columns of NEW7080.dta.
COLUMNS = {"v9": "lwage", "v4": "educ", "v18": "qob", "v27": "yob"}
COLUMNS |= {"v19": "black", "v10": "married", "v20": "smsa"}
REGIONS = ["v13", "v11", "v5", "v24", "v21", "v6", "v25", "v12"]
BLOCK = 4096  # rows read at once
PACIFIC = ["Pacific", "other"]  # the ninth region, which has no dummy, as the files name it


class Study(NamedTuple):
    """One column of Table 3. Every number is a coefficient on schooling."""

    estimates: dict[str, float]  # of the first four estimators
    bootstrap: dict[str, Array]  # their residual bootstrap
    stated_corrected: float  # wid-bc-2SLS by the formula of Section 4.2
    orders: dict[str, Array]  # wid-2SLS in each random order, by kernel
    means: dict[str, Array]  # bootstrapped means of those
    intervals: dict[str, tuple[float, float]]  # three 95% intervals to compare
    stated_bootstrap: Array  # the residual bootstrap of `stated_corrected`


class Variant(NamedTuple):
    """The return to schooling under one coding, and whether the estimator warned about signs."""

    orders: Array
    std_error: float
    warned: bool

    def __str__(self) -> str:
        return f"{self.orders.mean():.3f} ({self.std_error:.3f}){' !' * self.warned}"


def read_1940s(path: str | Path) -> pd.DataFrame:
    """The men born in 1940-49, from Angrist and Krueger's NEW7080.dta.

    This has only been tried on a made-up file of the documented layout, never on the real one.
    """
    try:
        raw = pd.read_stata(Path(path).expanduser(), convert_categoricals=False)
    except (OSError, ValueError) as error:
        raise IVError(
            f"Cannot read {path} as a Stata file: {error}. Unpack NEW7080.dta."
        ) from error
    if absent := [name for name in [*COLUMNS, *REGIONS] if name not in raw]:
        raise IVError(f"{path} lacks the columns {quoted(absent)}. Point at NEW7080.dta itself.")
    raw = raw[(raw["v27"] % 100).between(40, 49)].reset_index(drop=True)
    if raw.empty:
        raise IVError(f"{path} has nobody born in 1940-49 (column 'v27'). Point at NEW7080.dta.")
    frame = raw[list(COLUMNS)].rename(columns=COLUMNS).astype(float)
    frame["yob"] = 1900 + frame["yob"] % 100
    frame["region"] = raw[REGIONS].idxmax(axis=1).where(raw[REGIONS].any(axis=1), PACIFIC[0])
    return frame.astype({"qob": int, "yob": int, "region": "category"})


def returns_model(
    frame: pd.DataFrame, *, extended: bool = False, omit_quarter: int = 4, centre: bool = False
) -> Model:
    """Equation (17): nine year dummies as controls, and three quarters of each year as instruments.

    `extended` adds race, city, marriage and eight regions. `omit_quarter` and `centre` recode the
    instruments and controls without changing the space that they span.
    """
    year, quarter = frame["yob"].to_numpy(), frame["qob"].to_numpy()
    years, quarters = np.unique(year), [q for q in (1, 2, 3, 4) if q != omit_quarter]
    exog = pd.DataFrame({f"born {y}": year == y for y in years[:-1]}, frame.index)
    if extended:
        regions = pd.get_dummies(frame["region"]).drop(columns=PACIFIC, errors="ignore")
        exog = pd.concat([exog, frame[["black", "smsa", "married"]], regions], axis=1)
    cells = {f"born {y}Q{q}": (year == y) & (quarter == q) for q in quarters for y in years}
    instruments = pd.DataFrame(cells, frame.index)
    if centre:
        exog, instruments = exog - exog.mean(), instruments - instruments.mean()
    return Model(frame["lwage"], frame["educ"], instruments, exog)


def residual_bootstrap(model: Model, draws: int, rng: np.random.Generator) -> dict[str, Array]:
    """Draws of Table 3's first four estimators, resampling the two reduced-form residuals in pairs.

    The estimators read only the coordinates of (x, y) on the excluded instruments and the
    residuals' cross-products. Both are sums over very many resampled rows, so we draw them from
    their normal limits.
    """
    projection = model.sample.projection
    resids = np.column_stack([model.endog, model.y]) - model.sample.means("endog", "y")[-2:]
    resids -= projection.expand(projection.coordinates)
    fitted, omega = projection.coordinates[projection.controls :], resids.T @ resids / model.nobs
    star = fitted + rng.multivariate_normal([0, 0], omega, (draws, len(fitted)), method="cholesky")
    products = resids[:, [0, 0, 1]] * resids[:, [0, 1, 1]]
    spread = np.cov(products.T) / model.nobs
    means = rng.multivariate_normal(products.mean(axis=0), spread, draws, method="cholesky")
    explained = star.transpose(0, 2, 1) @ star
    total = explained + (model.nobs - projection.rank) * means[:, [[0, 1], [1, 2]]]
    least = np.linalg.eigvals(np.linalg.solve(total, explained)).real.min(axis=1)
    matrices = {
        "ols": total,
        "2sls": explained,
        "liml": explained - least[:, None, None] * total,
        "wid_bc_2sls": explained - len(fitted) / model.nobs * total,
    }
    return {name: matrix[:, 0, 1] / matrix[:, 0, 0] for name, matrix in matrices.items()}


def percentile_limits(draws: Array) -> dict[str, Estimate]:
    """The ends of the 90% and 95% percentile intervals, under Table 3's names."""
    return {name: quantile(draws, level) for name, level in LIMITS.items()}


def stated_corrected(model: Model, draws: int, rng: np.random.Generator) -> tuple[float, Array]:
    """wid-bc-2SLS by Section 4.2's formula on the raw columns, and its `residual_bootstrap`.

    The residuals' own cross-products stay fixed: the formula gives them a weight of order s / n.
    """
    n, controls = model.nobs, 1 + model.exog.shape[1]
    gram: Any = 0.0
    for start in range(0, n, BLOCK):
        rows = [a[start : start + BLOCK] for a in (model.exog, model.instruments, model.endog)]
        block = np.column_stack([np.ones(len(rows[0])), *rows, model.y[start : start + BLOCK]])
        gram = gram + block.T @ block / n
    # With Z = Q root', `factor` holds [controls, x, y] on the basis Q, and then on two residuals.
    root = np.linalg.cholesky(gram)
    size = len(gram) - 2
    factor = np.tile(root[np.r_[:controls, -2, -1]].T, (draws + 1, 1, 1))
    factor[1:, :size, -2:] += rng.standard_normal((draws, size, 2)) @ root[-2:, -2:].T / n**0.5
    squares = gram.diagonal()[:size]
    weight = -squares.sum() / n * np.eye(len(gram))
    weight[:size, :size] += root[:size, :size].T / squares @ root[:size, :size]
    system = factor.transpose(0, 2, 1)[:, :-1] @ (weight @ factor)
    estimates = np.linalg.solve(system[..., :-1], system[..., -1:])[:, -1, 0]
    return float(estimates[0]), estimates[1:]


def study(model: Model, permutations: int, draws: int, seed: Seed) -> Study:
    """Fit everything that Table 3 reports for one model. The two kernels get their own orders."""
    rng = replicate(lambda rng: rng, 1, seed)[0]
    fits = {"ols": ols(model), "2sls": tsls(model), "liml": liml(model)}
    fits["wid_bc_2sls"] = as_printed.census_corrected(model)
    size = len(model.param_names) - 1 + len(model.instrument_names)
    first, second = map(int, rng.integers(2**31, size=2))
    kernels: dict[str, dict[str, Any]] = {
        "bmk": {"kernel": "bmk", "seed": first},
        "bbk": {"kernel": as_printed.open_bridge(size), "seed": second},
        "stated bbk": {"kernel": "bbk", "seed": second},
    }
    permuted = {
        name: pwid_2sls(model, permutations=permutations, **options, **AS_IN_PAPER)
        for name, options in kernels.items()
    }
    orders = {name: _each_order(fit) for name, fit in permuted.items()}
    means = {
        name: as_printed.means_over_orders(orders[name], draws, rng) for name in ("bmk", "bbk")
    }
    intervals = {
        "2SLS": tuple(fits["2sls"].conf_int().iloc[-1]),
        "pwid, over orders": tuple(np.quantile(means["bmk"], [0.025, 0.975])),
        "pwid, sampling": tuple(permuted["bmk"].conf_int().iloc[-1]),
    }
    estimates = {name: fit.params.iloc[-1] for name, fit in fits.items()}
    bootstrap = residual_bootstrap(model, draws, rng)
    stated, stated_draws = stated_corrected(model, draws, rng)
    return Study(estimates, bootstrap, stated, orders, means, intervals, stated_draws)


def recodings(
    frame: pd.DataFrame, model: Model, permutations: int, seed: int
) -> dict[str, Variant]:
    """Fit the basic `model` of `frame` under codings that 2SLS cannot tell apart."""

    def fitted(estimator: Callable[..., Result], model: Model, **changes: Any) -> Variant:
        with warnings.catch_warnings(record=True, action="always", category=IVWarning) as caught:
            fit = estimator(model, **AS_IN_PAPER | changes)
        permuted = "permutation_estimates" in fit.details
        orders = _each_order(fit) if permuted else fit.params.to_numpy()[-1:]
        return Variant(orders, fit.std_errors.iloc[-1], bool(caught))

    pwid = functools.partial(pwid_2sls, permutations=permutations, seed=seed)
    return {
        "as in the paper": fitted(pwid, model),
        "scaled to unit mean square": fitted(pwid, model, standardize=True),
        "centred": fitted(pwid, returns_model(frame, centre=True)),
        "controls partialled out": fitted(pwid, model, partial_out=True),
        "partialled and scaled (the default)": fitted(
            pwid, model, partial_out=True, standardize=True
        ),
        "quarter 1 omitted, not 4": fitted(pwid, returns_model(frame, omit_quarter=1)),
        "one order: as listed": fitted(wid_2sls, model),
        "one order: reversed": fitted(wid_2sls, model, kernel=_reversed_motion),
    }


def table_3(cells: pd.DataFrame) -> pd.DataFrame:
    """Judged cells of Table 3, with each interval's ends together and ours beside the printed."""
    rows: dict[tuple[str, str], dict[tuple[str, str], str]] = {}
    for _, group in cells.groupby(["design", "estimator"], sort=False):
        design, found = parse_design(group["design"].iloc[0]), group.set_index("statistic")
        name = group["estimator"].iloc[0].removesuffix("_2sls")
        name += f"_{design['kernel']}" if "kernel" in design else ""
        row = rows.setdefault((f"{str(design['cohort'])[:4]}s {design['model']}", name), {})
        for label, prefix in {"estimate": "estimate", "90%": "ci90", "95%": "ci95"}.items():
            part = found[found.index.str.startswith(prefix)]
            mark = MARKS["match" if (part["verdict"] == "match").all() else "differs"]
            mark = "" if (part["verdict"] == "no_data").all() else mark
            ours = [f"{value:.3f}" for value in part["ours"]]
            row[label, "printed"] = f",{SPACE}".join(part["printed"])
            row[label, "ours"] = f",{SPACE}".join(ours) + SPACE + mark
    return pd.DataFrame(rows).T.sort_index(level=0, sort_remaining=False)


def _reversed_motion(u: Array, v: Array) -> Array:
    """Reversing the instruments is the same as reversing the kernel."""
    return np.minimum(u, v)[::-1, ::-1]


def _each_order(fit: Result) -> Array:
    return np.asarray(fit.details["permutation_estimates"].iloc[:, -1])
