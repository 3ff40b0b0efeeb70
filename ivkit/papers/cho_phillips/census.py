"""Section 7: Angrist and Krueger's models, their bootstrap, and a reader for the 1940s cohort."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import wishart

from ...core.errors import IVError, quoted
from ...core.inputs import Array
from ...core.model import Model
from ...montecarlo import Estimate
from ...montecarlo.statistics import _quantiles

LIMITS = {"ci90_lower": 0.05, "ci90_upper": 0.95, "ci95_lower": 0.025, "ci95_upper": 0.975}
# The columns of NEW7080.dta.
COLUMNS = {"v9": "lwage", "v4": "educ", "v18": "qob", "v27": "yob"}
COLUMNS |= {"v19": "black", "v10": "married", "v20": "smsa"}
REGIONS = ["v13", "v11", "v5", "v24", "v21", "v6", "v25", "v12"]
PACIFIC = ["Pacific", "other"]  # the ninth region, which has no dummy, as the files name it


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
    residuals' cross-products. Over so many rows, resampling makes the first normal and the second
    Wishart, so we draw those.
    """
    projection = model._project("the bootstrap")
    fitted, free = projection.coordinates[projection.controls :], model.nobs - projection.rank
    root = projection.residual / np.sqrt(free)
    star = fitted + rng.standard_normal((draws, *fitted.shape)) @ root
    explained = star.transpose(0, 2, 1) @ star
    total = explained + wishart.rvs(free, root.T @ root, draws, rng).reshape(draws, 2, 2)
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
    return {name: _quantiles(draws, [level], [1.0]) for name, level in LIMITS.items()}
