"""The simulations of Section 5, under the reading that matches the tables and under the text's."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...algebra.linalg import orthonormalise
from ...core.arrays import Array
from ...estimators.averaging.fit import NAMES
from ...estimators.averaging.nested_models import FAMILIES, NestedModels
from ...montecarlo import Estimate, mean, median, quantile_range, replicate
from .. import tidy
from . import as_printed
from .designs import BETA, DESIGNS, MODELS, PAPER_REPS, Design

SETS: dict[str, tuple[str, ...]] = dict.fromkeys(FAMILIES, ("All", "DN", "U", "C", "P"))
SETS["tsls"] = ("All", "DN", "KGMM", "U", "C", "P", "Ps")
RESAMPLES = 200
LABELS = {"median_bias": "median bias", "iqr": "interquartile range", "mad": "MAD"}


class Sample:
    """One sample, reduced to `Design.coordinates` and weighted by the code of `model_average`."""

    def __init__(self, coordinates: Array, nobs: int, *, c: float = 1.0) -> None:
        rotation, self._factor = orthonormalise(coordinates)
        self.nested = NestedModels(rotation, nobs, np.ones(1), c)

    def results(self, family: str, weights: Array) -> Array:
        """The estimate, KW+ and KW- along a new last axis, for any stack of weight vectors."""
        nested, positive = self.nested, np.maximum(weights, 0.0)
        out = np.empty((*weights.shape[:-1], 3))
        xx, xy = nested.grams[:, 0, 0] - nested.kappas(family), nested.grams[:, 0, 1]
        out[..., 0] = self._slope((weights @ xy) / (weights @ xx))
        out[..., 1], out[..., 2] = positive @ nested.counts, (positive - weights) @ nested.counts
        return out

    def fit(self, family: str, weight_set: str, *, exact: bool = False) -> Array:
        """The `results` of the best weights in a set."""
        return self.results(family, self.nested.choose(family, weight_set, exact=exact))

    def readings(self, family: str) -> Array:
        """The `results` of a table's columns: as they seem to be computed, then as described."""
        out = self.results(family, np.array([self._weights(family, s) for s in SETS[family]]))
        for column in out[:2, 0] if family == "liml" else ():  # All and DN
            (xx, xy), (_, yy) = self.nested.grams[round(column[1]) - 1].tolist()
            maximiser = self._slope(-1 / math.tan(math.atan2(2 * xy, xx - yy) / 2))
            column[0] = as_printed.descend(column[0], maximiser)
        return out

    def _weights(self, family: str, weight_set: str) -> tuple[Array, Array]:
        ours = self.nested.choose(family, weight_set)
        if family == "b2sls":
            return self.nested.choose(family, weight_set, pilot=as_printed.B2SLS_PILOT), ours
        if weight_set in ("All", "DN") or not convention(family, weight_set):
            return ours, ours
        if weight_set == "U":  # the closed form of Section 3.2, a saddle point in most samples
            criterion = self.nested.criterion(family, "U")
            gains = criterion.gains[1:]
            t = np.concatenate([[1.0], gains / (gains + criterion.b), [0.0]])
            return ours, t[:-1] - t[1:]
        if weight_set == "C":  # a non-convex programme, whose answer depends on the solver
            return ours, ours * math.nan
        return ours, self.nested.choose(family, weight_set, exact=True)

    def _slope(self, theta: Any) -> Any:
        return (self._factor[0, 1] + self._factor[1, 1] * theta) / self._factor[0, 0]


def label(family: str, weight_set: str) -> str:
    """A column's heading in the tables."""
    return "KGMM" if weight_set == "KGMM" else f"{NAMES[family]}-{weight_set}"


def convention(family: str, weight_set: str) -> str:
    """The inferred convention that a column needs, if any."""
    if family == "b2sls":
        return "" if weight_set == "All" else "2SLS as the preliminary estimator"
    if weight_set in ("All", "DN"):
        return "a downhill search from 0.5" if family == "liml" else ""
    return "a ridge on the criterion" if family != "tsls" or weight_set == "Ps" else ""


@dataclass(frozen=True, eq=False)
class Study:
    """One family in every design. `draws` has the axes (replication, set, reading, result)."""

    family: str
    draws: dict[Design, Array]

    @classmethod
    def run(cls, family: str, reps: int, seed: int, designs: Sequence[Design] = DESIGNS) -> "Study":
        """Simulate. A design's samples are the same for all four families."""
        tasks = {design: functools.partial(_replication, design, family) for design in designs}
        return cls(family, {d: np.array(replicate(tasks[d], reps, (seed, str(d)))) for d in tasks})

    @property
    def labels(self) -> list[str]:
        return [label(self.family, weight_set) for weight_set in SETS[self.family]]

    def table(self, design: Design) -> int:
        """The number of the printed table that holds a design."""
        return 3 * FAMILIES.index(self.family) + list(MODELS).index(design.model) + 1

    def errors(self, design: Design, *, stated: bool = False) -> pd.DataFrame:
        """The estimates less the truth, one column for each set."""
        return pd.DataFrame(self.draws[design][:, :, int(stated), 0] - BETA, columns=self.labels)

    def values(self, statistic: str, *, stated: bool = False) -> pd.DataFrame:
        """One statistic by design and column: as the tables have it, or as the text does.

        The index has the level M only where N does not fix the number of instruments.
        """
        rows = [_values(draws[:, :, int(stated)], statistic) for draws in self.draws.values()]
        keys = [(d.model, d.c, d.nobs, d.instruments, d.r2) for d in self.draws]
        index = pd.MultiIndex.from_tuples(keys, names=["model", "c", "N", "M", "R2"])
        if index.droplevel("M").is_unique:
            index = index.droplevel("M")
        return pd.DataFrame(rows, index, self.labels)

    def results(self) -> pd.DataFrame:
        """The tidy table, for the estimators as `model_average` computes them.

        That is with the ridge, but with exact LIML, and with B2SLS as its own preliminary fit.
        """
        rows = []
        for design, (ours, stated) in self._summaries.items():
            settings = {"model": design.model, "n": design.nobs, "M": design.instruments}
            settings |= {"c": design.c, "r2": design.r2}
            for j, weight_set in enumerate(SETS[self.family]):
                exact = self.family == "b2sls" or weight_set in ("All", "DN")
                reading = stated if exact else ours
                found = {name: reading[name][j] for name in LABELS}
                rows += tidy.rows(settings, self.labels[j], found, design in DESIGNS)
        return pd.DataFrame(rows)

    @functools.cached_property
    def _summaries(self) -> dict[Design, list[dict[str, list[Estimate]]]]:
        """Each design's statistics: as the tables have them, and then as the text does."""
        return {
            design: [_estimates(draws[:, :, reading]) for reading in (0, 1)]
            for design, draws in self.draws.items()
        }

    def cells(self) -> Iterator[dict[str, Any]]:
        """The arguments of `Section.cell` for every cell of the designs that the paper prints."""
        for design, (ours, stated) in self._summaries.items():
            if design not in DESIGNS:
                continue
            for statistic, estimates in ours.items():
                for j, weight_set in enumerate(SETS[self.family]):
                    cause = self._cause(weight_set, statistic)
                    yield {
                        "table": self.table(design),
                        "design": str(design),
                        "estimator": label(self.family, weight_set),
                        "statistic": statistic,
                        "ours": estimates[j],
                        "paper_reps": PAPER_REPS,
                        "stated": stated[statistic][j] if cause else None,
                        "choice": self._choice(weight_set, statistic),
                        "note": f"inferred: {cause}" if cause else "",
                    }

    def _choice(self, weight_set: str, statistic: str) -> str:
        """What a cell rests on that the text leaves open, and that we settled by the tables."""
        estimate = not statistic.startswith("kw") and (weight_set, statistic) != ("DN", "rmad")
        counted = statistic == "kw_plus" and weight_set != "All"
        counted |= statistic == "kw_minus" and weight_set in ("U", "C")
        choices = {
            "Fuller's α = 1, of the two offered": self.family == "fuller"
            and (estimate or counted),  # the preliminary estimator is Fuller's too
            "MAD about the true coefficient": estimate and statistic in ("mad", "rmad"),
            "the variance in Mallows's criterion, and the preliminary residuals": counted,
        }
        return "; ".join(choice for choice, applies in choices.items() if applies)

    def _cause(self, weight_set: str, statistic: str) -> str:
        """The convention that can move one cell. A relative MAD inherits that of DN."""
        own = convention(self.family, weight_set)
        if statistic == "rmad":
            return "" if weight_set == "DN" else own or convention(self.family, "DN")
        if statistic == "kw_minus" and weight_set not in ("U", "C"):
            return ""
        searched = self.family == "liml" and weight_set in ("All", "DN")
        return "" if statistic == "kw_plus" and searched else own


def _replication(design: Design, family: str, rng: np.random.Generator) -> Array:
    return Sample(design.coordinates(rng), design.nobs).readings(family)


def _values(draws: Array, statistic: str) -> Array:
    """One printed statistic of every column. MAD is about the truth, and DN is column 1."""
    errors = draws[:, :, 0] - BETA
    if statistic in ("kw_plus", "kw_minus"):
        return draws[:, :, 1 if statistic == "kw_plus" else 2].mean(axis=0)
    if statistic == "iqr":
        return np.subtract(*np.quantile(errors, [0.75, 0.25], axis=0))
    medians = np.median(errors if statistic == "median_bias" else np.abs(errors), axis=0)
    return medians / medians[1] if statistic == "rmad" else medians


def _estimates(draws: Array) -> dict[str, list[Estimate]]:
    """All six, with their Monte Carlo errors."""
    reps, errors = len(draws), draws[:, :, 0].T - BETA
    picks = np.random.default_rng(0).integers(reps, size=(RESAMPLES, reps))
    resampled = np.median(np.abs(errors)[:, picks], axis=2)
    ratios = zip(_values(draws, "rmad"), (resampled / resampled[1]).std(axis=1), strict=True)
    return {
        "median_bias": [median(column) for column in errors],
        "iqr": [quantile_range(column, 0.25, 0.75) for column in errors],
        "mad": [median(np.abs(column)) for column in errors],
        "rmad": [Estimate(float(ratio), float(se), reps) for ratio, se in ratios],
        "kw_plus": [mean(column) for column in draws[:, :, 1].T],
        "kw_minus": [mean(column) for column in draws[:, :, 2].T],
    }
