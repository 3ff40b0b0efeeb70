"""The result of `functional_coefficient`: coefficients that are functions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ...core.arrays import Array
from ...core.errors import IVError, check_choice, check_count, check_flag, check_level
from ...model.model import Model
from ...results.result import dropped_rows
from ...results.style import styled_axes
from ...results.summary import Summary
from .scores import Scores

SUMMARY_ROWS = 7


class Curves:
    """Fitted coefficient functions. Every frame is indexed by the grid.

    Attributes
    ----------
    curves, slopes, std_errors : each function, its derivative, and its pointwise standard error.
    first_stage_slopes : the local coefficient of each endogenous regressor on its fitted value. It
        is near one where the linear first stage is right; elsewhere the curve is off by its factor.
    strength : the squared t ratio of that coefficient, a local first-stage F on one degree of
        freedom however many instruments there are.
    bandwidth : the windows' half-width, or the pair of them.
    cov_type : the kind of covariance.
    singular : the number of grid points at which a curve is NaN.
    model, by, nobs : the `Model`, the variable the coefficients depend on, and the rows used.
    """

    def __init__(
        self,
        model: Model,
        by: str,
        names: list[str],
        grid: Array,
        scores: Scores,
        *,
        bandwidth: float | tuple[float, float],
        local_first_stage: Callable[[], tuple[Array, Array]],
        notes: list[str],
    ) -> None:
        self.model, self.by, self.nobs, self.bandwidth = model, by, model.nobs, bandwidth
        self._scores, self.cov_type, fit = scores, scores.covariance.kind, scores.fit
        self.singular = int(np.isnan(fit.levels).any(axis=1).sum())
        self._names, self._grid, self._fit, self._notes = names, grid, fit, notes
        self._local_first_stage = local_first_stage

    @cached_property
    def curves(self) -> pd.DataFrame:
        return self._frame(self._fit.levels)

    @cached_property
    def slopes(self) -> pd.DataFrame:
        return self._frame(self._fit.slopes)

    @cached_property
    def std_errors(self) -> pd.DataFrame:
        return self._frame(self._scores.std_errors())

    @property
    def first_stage_slopes(self) -> pd.DataFrame:
        return self._frame(self._first_stage[0])

    @property
    def strength(self) -> pd.DataFrame:
        return self._frame(np.divide(*self._first_stage) ** 2)

    def conf_int(
        self, level: float = 0.95, *, simultaneous: bool = False, draws: int = 9999, seed: int = 0
    ) -> pd.DataFrame:
        """Normal intervals, under ``"lower"`` and ``"upper"``. They ignore smoothing bias.

        A `simultaneous` band holds a whole curve, at every grid point at once, with probability
        `level`. Its critical value is that of the largest t ratio, from `draws` normal draws.
        """
        level = check_level(level)
        check_flag("simultaneous", simultaneous)
        critical: Any = ndtri(0.5 + level / 2)
        if simultaneous:
            given = level, check_count("draws", draws, 99), check_count("seed", seed)
            critical = [self._scores.critical_value(j, *given) for j in range(len(self._names))]
        half = self.std_errors * critical
        return pd.concat({"lower": self.curves - half, "upper": self.curves + half}, axis=1)

    def plot(
        self,
        names: str | Sequence[str] | None = None,
        *,
        ax: Any = None,
        level: float = 0.95,
        simultaneous: bool = False,
        seed: int = 0,
    ) -> Any:
        """Draw curves with their pointwise bands, one to a panel, and return the axes.

        With `simultaneous`, that band is drawn around them too.
        `names` defaults to the intercept and the endogenous regressors. `ax` is one set of axes
        for each. Singular windows show as gaps.
        """
        default = ["Intercept", *self.model.endog_names]
        chosen = np.ravel([] if names is None else names).tolist() or default
        for name in chosen:
            check_choice("names", name, self._names)
        if ax is not None and np.size(ax) != len(chosen):
            raise IVError(f"ax has {np.size(ax)} axes for the curves {chosen}. Pass names= too.")
        check_flag("simultaneous", simultaneous)
        curves, bands = self.curves.sort_index(), [("pointwise", 0.2, self.conf_int(level))]
        if simultaneous:
            bands.append(("simultaneous", 0.12, self.conf_int(level, simultaneous=True, seed=seed)))
        with styled_axes(ax, panels=len(chosen)) as axes:
            for panel, name in zip(np.ravel(axes), chosen, strict=True):
                for kind, alpha, band in bands:
                    ends = (band[side][name].sort_index() for side in ("lower", "upper"))
                    label = f"{kind} {100 * level:g}% band"
                    panel.fill_between(
                        curves.index, *ends, color="C0", alpha=alpha, lw=0, label=label
                    )
                panel.plot(curves.index, curves[name], color="C0", label="estimate")
                panel.set_xlabel(self.by, parse_math=False)
                panel.set_title(name, parse_math=False)
        return axes

    def summary(self) -> Summary:
        """The curves at a few grid points, with how they were obtained, as text or HTML."""
        parts = {"estimate": self.curves, "std_error": self.std_errors, "local F": self.strength}
        columns = {
            (name, part): frame[name]
            for name in ("Intercept", *self.model.endog_names)
            for part, frame in parts.items()
            if name in frame
        }
        shown = np.unique(np.linspace(0, len(self._grid) - 1, SUMMARY_ROWS).round().astype(int))
        label = self._scores.covariance.label
        notes = [
            f"Rows: {self.nobs} used, {dropped_rows(self.model)}.",
            f"Covariance: {label} and pointwise; it ignores smoothing bias.",
            *self._notes,
        ]
        if weak := int((self.strength < 10).any(axis=1).sum()):
            notes.append(
                f"The local first-stage F is below 10 at {weak} of {len(self._grid)} grid points. "
                "There the endogenous regressors' curves and bands are unreliable."
            )
        title = f"functional_coefficient estimates of {self.model.y_name}, by {self.by}"
        table = pd.concat(columns, axis=1).iloc[shown]
        return Summary(title, table.rename(index="{:.6g}".format), notes)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @cached_property
    def _first_stage(self) -> tuple[Array, Array]:
        return self._local_first_stage()

    def _frame(self, values: Array) -> pd.DataFrame:
        """Label values for the last curves, and return from sorted points to the grid's order."""
        ordered = np.empty_like(values)
        ordered[np.argsort(self._grid)] = values
        index = pd.Index(self._grid, name=self.by)
        columns = _labels(*self._names[-values.shape[1] :]).copy()
        return pd.DataFrame(ordered, index, columns, copy=False)


@lru_cache(maxsize=16)
def _labels(*names: str) -> pd.Index:
    """Indexing strings takes as long as smoothing a small sample, which a simulation would feel."""
    return pd.Index(names)
