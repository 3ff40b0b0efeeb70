"""The basic model of the 1940s cohort, from the statistics of its 40 year-by-quarter cells.

The figures describe Angrist and Krueger's (1991) census extract. They are second-hand and
model-transcribed: the means from SAI-living/living-compulsory-schooling (commit c4bb0f0), and the
standard deviations of schooling from Win Supanwanid's Stata logs (winsup/angrist_krueger_1991,
commit 58de76e), whose counts and means of schooling agree with the first source.
"""

from pathlib import Path

import numpy as np
import pandas as pd

from ...core.arrays import Array

# Sums of products of (schooling, log wage) about the cell means. The cross term was solved from
# the OLS coefficient, so OLS is an input of this route and cannot be replicated by it.
WITHIN_1940S = np.array([[4298110.12, 246450.232], [246450.232, 200100.417]])


def cells_1940s() -> pd.DataFrame:
    """``yob``, ``qob``, the count ``n``, ``educ_mean``, ``lwage_mean`` and ``educ_sd``."""
    return pd.read_csv(Path(__file__).with_name("cells_1940s.csv"))


def artificial_rows(cells: pd.DataFrame, within: Array) -> pd.DataFrame:
    """Rows that have exactly the counts and means of `cells`, and the sums of products `within`.

    Every estimate of the basic model is a function of those alone. Higher moments are those of
    normal noise, so a robust standard error from these rows assumes homoskedasticity.
    """
    counts = cells["n"].to_numpy()
    noise = np.random.default_rng(0).standard_normal((counts.sum(), 2))
    means = np.add.reduceat(noise, counts.cumsum() - counts) / counts[:, None]
    noise -= means.repeat(counts, axis=0)
    have, want = np.linalg.cholesky([noise.T @ noise, within])
    values = cells[["educ_mean", "lwage_mean"]].to_numpy().repeat(counts, axis=0)
    values += noise @ np.linalg.solve(have.T, want.T)
    labels = {name: cells[name].to_numpy().repeat(counts) for name in ("yob", "qob")}
    return pd.DataFrame(labels | {"educ": values[:, 0], "lwage": values[:, 1]})
