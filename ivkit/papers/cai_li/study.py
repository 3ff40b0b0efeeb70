"""Section 3's Monte Carlo study, and its figures."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from ...core.arrays import Array
from ...core.errors import IVError
from ...montecarlo import Estimate, median, replicate
from .. import tidy
from . import as_printed
from .designs import GRID, Sample, draw, fit, truth

SIZES = (100, 250, 500)
ALPHAS = (0.2, 0.5, 0.7)
STATISTICS = {"made_g0": "median MADE of g0", "made_g1": "median MADE of g1"}
LABELS = ("$g_0$", "$g_1$")


def _two_bandwidths(sample: Sample) -> pd.DataFrame:
    return fit(sample.model(), (sample.reference_bandwidth(),) * 2).curves


RULES: dict[str, Callable[[Sample], pd.DataFrame]] = {
    "Remark 3": _two_bandwidths,
    "plug-in": lambda sample: fit(sample.model(), (None, None)).curves,
    "one bandwidth": lambda sample: fit(sample.model(), sample.reference_bandwidth()).curves,
    "design as printed": lambda sample: _two_bandwidths(as_printed.coefficient_of_z2(sample)),
    "last step on x": lambda s: as_printed.remark_3_on_x(s, s.reference_bandwidth()),
}
RULES["Remark 3 as printed"] = RULES["last step on x"]  # its name in notebooks copied from 0.1.0


class Study:
    """`reps` fits by one of `RULES` at each sample size. All rules and alphas share their draws.

    `curves[n]` has the shape (replications, grid, 2) and `made[n]` (replications, 2). Replications
    with a singular window on the grid are left out, and counted in `singular`.
    """

    def __init__(
        self, alpha: float, rule: str, reps: int, seed: int, sizes: Iterable[int] = SIZES
    ) -> None:
        self.alpha, self.singular = alpha, 0
        self.curves: dict[int, Array] = {}
        for nobs in sizes:
            curves = np.array(replicate(partial(_one, nobs, alpha, rule), reps, (seed, nobs)))
            self.curves[nobs] = curves[~np.isnan(curves).any(axis=(1, 2))]
            if not len(self.curves[nobs]):
                raise IVError(
                    f"With {nobs} rows, every sample has a window with too few rows to fit, under "
                    f"the rule {rule!r}. Raise sizes."
                )
            self.singular += reps - len(self.curves[nobs])
        self.made = {n: np.abs(c - truth(GRID)).mean(axis=1) for n, c in self.curves.items()}

    def medians(self) -> pd.Series:
        """The median MADE, by curve and sample size."""
        frame = pd.DataFrame({n: np.median(made, axis=0) for n, made in self.made.items()})
        return frame.set_axis(["g0", "g1"]).stack().rename_axis(["curve", "n"])

    def results(self, estimator: str) -> pd.DataFrame:
        """The tidy table of median MADEs, with the rule called `estimator`."""
        rows = []
        for nobs, made in self.made.items():
            found = dict(zip(STATISTICS, map(median, made.T), strict=True))
            printed = nobs in SIZES and self.alpha in ALPHAS
            rows += tidy.rows({"n": nobs, "alpha": self.alpha}, estimator, found, printed)
        return pd.DataFrame(rows)

    def improves(self, curve: int) -> Estimate:
        """The chance that the largest sample size has a smaller MADE than the smallest."""
        small, large = (self.made[pick(self.made)][:, curve] for pick in (min, max))
        ranks = np.split(rankdata(np.r_[small, large]), [len(small)])
        beaten = (ranks[0] - rankdata(small)) / len(large)
        beating = (ranks[1] - rankdata(large)) / len(small)
        se = np.sqrt(beaten.var() / len(small) + beating.var() / len(large))
        return Estimate(float(beaten.mean()), float(se), len(small))

    def shrinkage(self) -> Array:
        """Each curve's geometric mean MADE at the largest size, over that at the smallest."""
        small, large = (np.log(self.made[pick(self.made)]).mean(axis=0) for pick in (min, max))
        return np.exp(large - small)

    def typical(self, count: int) -> Array:
        """The curves of the largest sample whose first `count` MADEs have the median total."""
        nobs = max(self.made)
        order = np.argsort(self.made[nobs][:, :count].sum(axis=1))
        return self.curves[nobs][order[(len(order) - 1) // 2]]

    def draw(self, axes: Any) -> None:
        """Fill four axes like Figure 1, or three like Figures 2 and 3."""
        panels = list(zip(np.ravel(axes), "abcd", strict=False))
        count = len(panels) - 2
        for j, (ax, letter) in enumerate(panels[:count]):
            ax.plot(GRID, truth(GRID)[:, j], color="C6", lw=1.2, label="true")
            ax.plot(GRID, self.typical(count)[:, j], "--", color=f"C{j}", label="estimate")
            ax.set(title=f"({letter}) {LABELS[j]}, typical sample", xlabel="$z_1$")
            ax.legend()
        for j, (ax, letter) in enumerate(panels[count:]):
            ax.boxplot(
                [made[:, j] for made in self.made.values()],
                tick_labels=list(map(str, self.made)),
                widths=0.5,
                medianprops={"color": f"C{j}", "lw": 2},
                flierprops={"marker": ".", "ms": 3, "mec": "C7"},
            )
            ax.set(title=f"({letter}) MADE of {LABELS[j]}", xlabel="sample size")
            plain_log_scale(ax)


def plain_log_scale(ax: Any) -> None:
    """A logarithmic y axis labelled 0.1, 0.2, 0.5 rather than with powers of ten."""
    from matplotlib import ticker

    ax.set_yscale("log")
    low, high = ax.get_ylim()
    ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 500 * low else (1,)))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_locator(ticker.NullLocator())


def _one(nobs: int, alpha: float, rule: str, rng: np.random.Generator) -> Array:
    return RULES[rule](draw(rng, nobs, alpha)).to_numpy()
