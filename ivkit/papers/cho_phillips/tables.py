"""The simulations behind Tables 1, 2 and A.1 to A.6. Each gives sqrt(n) times the errors."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ...core.arrays import Array
from ...estimators.kernel_gmm.kernels import Kernel
from ...montecarlo import Estimate
from .. import parse_design
from . import as_printed, shortcuts
from .designs import KERNELS, draw_statistics

RANK_ONE = "rank one"
STATISTICS = {
    "scaled_bias": "scaled bias",
    "scaled_variance": "scaled variance",
    "scaled_mse": "scaled MSE",
}
MARKS = {"match": "✓", "differs": "✗", "noise": "~"}
SPACE = "\N{NO-BREAK SPACE}"


def neumann_study(
    nobs: int, powers: Sequence[int], reps: int, seed: int
) -> dict[tuple[str, int], Array]:
    """wid-bc-2SLS at each finite k, under the ``"stated"`` and the ``"inferred"`` reading."""
    readings = {"stated": shortcuts.corrected_errors, "inferred": as_printed.short_neumann_errors}

    def task(rng: np.random.Generator, count: int) -> dict[tuple[str, int], Array]:
        sample = draw_statistics(rng, count, nobs, diagonal=True)
        return {
            (name, k): nobs**0.5 * errors(sample, k)
            for name, errors in readings.items()
            for k in powers
        }

    return shortcuts.in_batches(task, reps, (seed, "neumann", nobs))


def main_study(nobs: int, orders: int, reps: int, seed: int) -> dict[str, Array]:
    """The last three columns of Tables 1 and 2. ``pwid_2sls`` has one column per order."""
    weight = shortcuts.kernel("bmk", nobs)

    def task(rng: np.random.Generator, count: int) -> dict[str, Array]:
        sample = draw_statistics(rng, count, nobs, diagonal=True)
        errors = {
            "wid_bc_2sls": shortcuts.corrected_errors(sample),
            "wid_2sls": shortcuts.wid_errors(weight, sample.zx, sample.zu),
            "pwid_2sls": shortcuts.permuted_errors([weight], sample.zx, sample.zu, orders, rng)[0],
        }
        return {name: nobs**0.5 * error for name, error in errors.items()}

    return shortcuts.in_batches(task, reps, (seed, "main", nobs))


def kernel_study(
    nobs: int,
    reps: int,
    seed: int,
    *,
    orders: int = 0,
    stream: int = 0,
    kernels: Mapping[str, tuple[str, float | None]] = KERNELS,
) -> dict[str, Array]:
    """wid-2SLS under `kernels` and the rank-one weight; with `orders`, one column per order."""
    weights: dict[str, Kernel] = {
        design: shortcuts.kernel(name, nobs, s2) for design, (name, s2) in kernels.items()
    }
    weights |= {name: shortcuts.LowRank(weights[name]) for name in weights if "sek" in name}
    weights[RANK_ONE] = as_printed.RankOne(nobs)

    def task(rng: np.random.Generator, count: int) -> dict[str, Array]:
        _, zx, zu, *_ = draw_statistics(rng, count, nobs)
        if orders:
            errors = shortcuts.permuted_errors(list(weights.values()), zx, zu, orders, rng)
        else:
            errors = np.array([shortcuts.wid_errors(weight, zx, zu) for weight in weights.values()])
        return dict(zip(weights, nobs**0.5 * errors, strict=True))

    return shortcuts.in_batches(task, reps, (seed, "kernels", nobs, stream))


def dirac_study(nobs: int, powers: Sequence[float], reps: int, seed: int) -> dict[float, Array]:
    """Uncorrected wid-2SLS with the inverse diagonal or its Neumann series, centred at 1 / 3."""

    def task(rng: np.random.Generator, count: int) -> dict[float, Array]:
        sample = draw_statistics(rng, count, nobs, diagonal=True)
        errors = {k: shortcuts.corrected_errors(sample, k, correction=0.0) for k in powers}
        return {k: math.sqrt(nobs) * (error - 1 / 3) for k, error in errors.items()}

    return shortcuts.in_batches(task, reps, (seed, "dirac", nobs, *powers))


def statistics(bias: Estimate, variance: Estimate) -> dict[str, Estimate]:
    """The `STATISTICS`. The error of the third takes those of the first two as independent."""
    se = math.hypot(variance.se, 2 * bias.value * bias.se)
    mse = Estimate(bias.value**2 + variance.value, se, bias.reps)
    return dict(zip(STATISTICS, (bias, variance, mse), strict=True))


def side_by_side(cells: pd.DataFrame, *down: str) -> pd.DataFrame:
    """Judged cells in the paper's own layout, with the design's keys `down` the side.

    Each block has the printed values, ours, its error, and the stated reading if ours is inferred.
    """
    rows: dict[tuple[str, str], dict[str, str]] = {}
    for cell in cells.to_dict("records"):
        design = parse_design(cell["design"])
        block = ", ".join(f"{key}={design.pop(key)}" for key in down)
        if "k" in design:
            column = f"k = {design['k']}"
        elif "m" in design:
            column = f"{design['kernel']}, permuted"
        else:
            column = " ".join(map(str, design.values()))
        digits = 4 if math.isnan(cell["mc_se"]) else 3
        entries = {
            "printed": cell["printed"],
            "ours": f"{MARKS.get(cell['verdict'], '')}{SPACE}{cell['ours']:.{digits}f}",
            "error": f"({cell['mc_se']:.3f})",
            "stated": f"{MARKS.get(cell['verdict_stated'], '')}{SPACE}{cell['ours_stated']:.3f}",
        }
        for line, text in entries.items():
            if "nan" not in text:
                rows.setdefault((block, line), {})[column] = text
    return pd.DataFrame(rows).T.fillna("")
