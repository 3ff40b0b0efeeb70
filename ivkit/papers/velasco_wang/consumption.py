"""The data and the specification of Section 7: the elasticity of intertemporal substitution."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ... import data
from ...core.errors import IVError, IVWarning, quoted
from ...estimators import jackknife, k_class, wciv, wmd
from ...model.model import Model

_READABLE = {r"data=\w+;|parameter=": "", "inverse_psi": "1/ψ", "psi": "ψ", ";": ", ", "=": " "}
COLUMNS = ["dc", "r", "s", "ddp"]
# By table and design: the variables whose lags are the instruments, and the lags.
SPECIFICATIONS: dict[int, dict[str, tuple[list[str], list[int]]]] = {
    7: {f"data=ascari;lags={k}": (COLUMNS, list(range(2, 2 + k))) for k in (1, 2, 3)},
    8: {
        "data=beeler_campbell;set=1": (["r", "s", "dc"], [1]),
        "data=beeler_campbell;set=2": (["r", "dc", "ddp"], [1]),
        "data=beeler_campbell;set=3": (COLUMNS, [1]),
    },
}


def rebuild() -> dict[Any, pd.DataFrame]:
    """Public stand-ins for the data of Tables 7 and 8, and Table 7's with the same quarter's bill.

    Columns are quarterly logs in decimals: consumption growth per head (nondurables and services),
    the real bill rate, the real stock return and the change in the dividend-price ratio.
    """
    bea, assets = data.bea_consumption(), data.goyal_welch()
    real = sum(bea[good] / bea[f"{good}_price"] for good in ("nondurables", "services"))
    deflator = np.log((bea["nondurables"] + bea["services"]) / real).diff()
    cpi = np.log1p(assets["inflation"])

    def frame(rate: pd.Series, inflation: pd.Series, first: str, last: str) -> pd.DataFrame:
        columns = {
            "dc": np.log(real / bea["population"]).diff(),
            "r": rate,
            "s": np.log1p(assets["market_return"]) - inflation,
            "ddp": np.log(assets["dividends"] / assets["price"]).diff(),
        }
        return pd.DataFrame(columns).loc[first:last]

    # Table 8's rate is ex ante: what last quarter's bill and past year's inflation predict.
    bill = np.log1p(assets["bill"].shift() / 4)
    known = pd.DataFrame({"bill": bill, "past": cpi.rolling(4).mean().shift()})["1947Q2":"2008Q4"]
    ex_post = (bill - cpi)[known.index]
    ex_ante = ex_post - k_class.ols(Model(ex_post, None, None, known)).resids
    mean_bill = np.log1p(assets["bill_mean"] / 4)
    return {
        7: frame(mean_bill.shift() - deflator, deflator, "1955Q4", "2018Q1"),
        8: frame(ex_ante, cpi, "1947Q2", "2008Q4"),
        "same quarter": frame(mean_bill - deflator, deflator, "1955Q4", "2018Q1"),
    }


def read_original(path: str | Path) -> pd.DataFrame:
    """A reader's copy of the authors' data: one row per consecutive quarter, with `COLUMNS`."""
    frame = data.read(path)
    frame = frame.rename(columns=lambda name: str(name).strip().lower())
    if absent := [name for name in COLUMNS if name not in frame]:
        raise IVError(f"{Path(path).name} lacks {quoted(absent)}. It needs {quoted(COLUMNS)}.")
    return frame[COLUMNS]


def lagged(frame: pd.DataFrame, columns: Sequence[str], lags: Sequence[int]) -> pd.DataFrame:
    """The instruments. A variable that the frame lacks is left out."""
    present = [name for name in columns if name in frame]
    return pd.DataFrame(
        {f"{name}_{lag}": frame[name].shift(lag) for lag in lags for name in present}
    )


def eight_estimators(dc: pd.Series, r: pd.Series, x: pd.DataFrame, seed: int) -> pd.DataFrame:
    """The columns of Tables 7 and 8, for psi and its inverse, with X in its own units.

    Rows are indexed by parameter and estimator. `seed` draws HFUL6's four dummies.
    """
    dummies = np.random.default_rng(seed).random((4, len(x))) < 0.5
    blocks = [x, x**2, *(x.mul(dummy, axis=0) for dummy in dummies)]
    rows = {}
    for parameter, (y, endog) in {"psi": (dc, r), "inverse_psi": (r, dc)}.items():
        model = Model(y, endog, x)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", IVWarning)  # raw units are the point of the exercise
            fits = {
                method.__name__.upper(): method(model, standardize=False)
                for method in (wciv.wciv, wciv.wcivf, wmd.wmd, wmd.wmdf)
            }
            for terms in (1, 2, 6):
                fits[f"HFUL{terms}"] = jackknife.hful(
                    Model(y, endog, pd.concat(blocks[:terms], axis=1))
                )
        for name, fit in (fits | {"2SLS": k_class.tsls(model)}).items():
            stars = sum(fit.pvalues.iloc[-1] < level for level in (0.10, 0.05))
            rows[parameter, name] = [fit.params.iloc[-1], fit.std_errors.iloc[-1], stars]
    index = pd.MultiIndex.from_tuples(list(rows), names=["parameter", "estimator"])
    return pd.DataFrame(list(rows.values()), index, ["estimate", "std_error", "stars"])


def run_table(table: int, frame: pd.DataFrame, seed: int) -> pd.DataFrame:
    """`eight_estimators` for every instrument set of a table, indexed by design and estimator."""
    parts = {}
    for design, (columns, lags) in SPECIFICATIONS[table].items():
        found = eight_estimators(frame["dc"], frame["r"], lagged(frame, columns, lags), seed)
        for parameter in ("psi", "inverse_psi"):
            parts[f"{design};parameter={parameter}"] = found.loc[parameter]
    return pd.concat(parts, names=["design"])


def with_errors(found: pd.DataFrame) -> pd.DataFrame:
    """``estimate (standard error)``, with a column for each value of the index's last level."""
    rows: dict[Any, dict[str, str]] = {}
    for (*row, name), fit in found.to_dict("index").items():
        label = ", ".join(row)
        for old, new in _READABLE.items():
            label = re.sub(old, new, label)
        rows.setdefault(label, {})[name] = f"{fit['estimate']:.2f} ({fit['std_error']:.2f})"
    return pd.DataFrame.from_dict(rows, orient="index")
