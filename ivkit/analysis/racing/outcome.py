"""What a race found, as text, HTML and JSON."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ...core.arrays import Array
from ...montecarlo.simulation import ZERO, Simulation
from ...montecarlo.statistics import Estimate, bootstrap
from ...results.export import json_number
from ...results.summary import Summary, percent
from .calibration import Calibration

CLEAR = 5  # Monte Carlo errors from zero, for a bias of OLS that others can be measured by


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Race(Simulation):
    """The `Simulation` that `race` returns. It prints as a short table with its limits.

    Its `summary` adds ``relative_bias``, the median bias as a share of that of OLS. That is NaN
    where OLS has too little bias to measure by.

    Attributes
    ----------
    design : the design that was raced, which for a model is its `Calibration`.
    parameter, cov : the coefficient that was recorded, and the covariance that the methods used.
    ols : the estimates of OLS, by replication.
    skipped : why each default method that did not run was left out.
    at_lower_bound : for very weak instruments, the same race at the lower bound of their strength.
    """

    design: Any
    parameter: str
    cov: str
    ols: Array
    skipped: dict[str, str] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)
    at_lower_bound: "Race | None" = None

    @property
    def very_weak(self) -> bool:
        """Whether the race is calibrated to data too weak for it to be trusted."""
        return isinstance(self.design, Calibration) and self.design.very_weak

    @property
    def notes(self) -> list[str]:
        """The limits of the race, and what was skipped or warned of."""
        limits = self.design.notes if isinstance(self.design, Calibration) else []
        reasons: dict[str, list[str]] = {}
        for name, reason in self.skipped.items():
            reasons.setdefault(reason, []).append(name)
        skipped = [f"Left out {', '.join(names)}. {why}" for why, names in reasons.items()]
        return [*self.remarks, *limits, *skipped, *self.warning_reports()]

    def statistics(
        self, *, truth: float = ZERO, level: float = 0.95
    ) -> dict[str, dict[str, Estimate]]:
        """The numbers of `summary`, as an `Estimate` by method and statistic."""
        found = super().statistics(truth=truth, level=level)
        centre = self.truth if truth is ZERO and self.truth is not None else truth
        yardstick = bootstrap(np.median, self.ols - centre, resamples=50)
        measurable = abs(yardstick.value) > CLEAR * yardstick.se
        for name, estimates in self.wide().items():
            share = Estimate(math.nan, math.nan, 0)
            if measurable:
                share = bootstrap(_ratio_of_medians, estimates - centre, self.ols - centre)
            found[str(name)]["relative_bias"] = share
        return found

    def table(self, level: float = 0.95) -> Summary:
        """The short table with its notes, which also exports to LaTeX and HTML."""
        found, counts = self.statistics(level=level), Simulation.summary(self, level=level)
        ranges = [
            row["range_05_95"].value for row in found.values() if row["range_05_95"].value > 0
        ]
        unit = float(np.median(ranges)) if ranges else 1.0
        spec = f".{max(2 - math.floor(math.log10(unit)), 0)}f" if 1e-5 < unit < 1e7 else ".2e"
        columns = {
            "median bias": [_cell(row["median_bias"], spec) for row in found.values()],
            "share of OLS's": [_cell(row["relative_bias"], ".2f") for row in found.values()],
            "5%-95% range": [_cell(row["range_05_95"], spec) for row in found.values()],
            "coverage": [_cell(row["coverage"], ".3f") for row in found.values()],
        }
        if self.at_lower_bound:
            weaker = self.at_lower_bound.statistics(level=level)
            columns["at lower bound"] = [_cell(weaker[name]["coverage"], ".3f") for name in found]
        notes = [f"Coverage is of {percent(level)} sets. Monte Carlo errors are in parentheses."]
        if not any(columns["share of OLS's"]):
            del columns["share of OLS's"]
            notes[0] += " OLS has too little bias here to give the others' as a share of it."
        for count in ("failed", "untested"):
            if counts[count].any():
                columns[count] = list(counts[count])
        source = "this model" if isinstance(self.design, Calibration) else _label(self.design)
        title = (
            f"Race on {len(self.ols):,} samples like {source}: the coefficient of "
            f"{self.parameter}, whose truth is {self.truth:g}, with cov={self.cov!r}"
        )
        if not isinstance(self.design, Calibration):
            title = title.replace("samples like", "samples of", 1)
        return Summary(title, pd.DataFrame(columns, list(found)), [*notes, *self.notes])

    def to_dict(self, level: float = 0.95) -> dict[str, Any]:
        """For strict JSON: `summary` is under "methods", and NaN becomes None."""
        table = self.summary(level=level).to_dict("index")
        world = self.design if isinstance(self.design, Calibration) else None
        return {
            "parameter": self.parameter,
            "truth": self.truth,
            "cov_type": self.cov,
            "reps": len(self.ols),
            "level": level,
            "concentration": world and json_number(world.concentration),
            "strength": world and world.strength,
            "lower_strength": world and world.lower_strength,
            "very_weak": self.very_weak,
            "methods": {
                name: {k: v if isinstance(v, int) else json_number(v) for k, v in row.items()}
                for name, row in table.items()
            },
            "at_lower_bound": self.at_lower_bound and self.at_lower_bound.to_dict(level),
            "skipped": dict(self.skipped),
            "notes": self.notes,
        }

    def __repr__(self) -> str:
        return repr(self.table())

    def _repr_html_(self) -> str:
        return self.table().to_html()


def _ratio_of_medians(errors: Array, yardstick: Array) -> float:
    return float(np.median(errors) / np.median(yardstick))


def _cell(estimate: Estimate, spec: str) -> str:
    return "" if math.isnan(estimate.value) else format(estimate, "z" + spec)


def _label(design: Any) -> str:
    return str(getattr(design, "name", getattr(design, "__name__", "the design")))
