"""The rows that a model uses: converted, complete and checked, but not yet weighted or centred."""

from __future__ import annotations

import copy
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..algebra.effects import without_singletons
from ..core.arrays import Array, Codes
from ..core.errors import IVError, check_choice, check_flag, quoted
from ..core.limits import check_cost
from ..formula.calendar import Calendar, Times, read_calendar
from ..formula.columns import Block, Source, align, from_arrow, refuse_missing
from ..formula.labels import warn_of_twins
from .checks import LARGEST, check_columns, check_weights
from .inputs import as_columns, factorized, is_thin, side_by_side, variable_labels

ROLES = ("y", "endog", "instruments", "exog")
OUTCOMES = ("y", "endog")
LABELS = ("clusters", "absorb", "unit", "time")
MOST_COLUMNS = {"clusters": 2, "unit": 1, "time": 1}
WEIGHT_TYPES = ("analytic", "frequency", "probability")


class Observations:
    """One model's data, in the user's units.

    Attributes
    ----------
    arrays, names, means : by role, the columns (dense or sparse), their names and weighted means.
    intercept, constant : whether there is an intercept; and whether it or effects span a constant.
    rows, nobs : the rows held, and the observations that they stand for.
    weights, weight_type, weight_name : frequencies, or other weights scaled to mean one; or None.
    clusters, effects : codes, by the variable's name.
    cluster_labels : the label of each code, by the cluster variable's name.
    variable_labels : the user's descriptions of variables, by name, for tables.
    periods, calendar : each row's place in time, and how the time column was read; or None.
    source : which of the user's rows these are.
    thin : the names of the columns of a user's sparse matrix that `is_thin` marks.
    with_singletons : the data from which `without_singletons` made these, or None.
    counts_singletons : whether the factor of ``small=True`` counts them, as Stata's does.
    moderate : whether all the means are finite, and of a sensible size.
    notes : what a summary should say about columns that were dropped.
    """

    def __init__(
        self,
        inputs: dict[str, Any],
        *,
        intercept: bool,
        weight_type: str,
        singletons: str,
        missing: str,
        source: Source | None,
    ) -> None:
        _check_options(inputs, intercept, weight_type, singletons, missing)
        for role in ("clusters", "absorb"):
            if inputs[role] is not None and not isinstance(inputs["y"], str | float | int):
                inputs[role] = side_by_side(inputs[role], np.shape(inputs["y"])[0])
        self._times: Times | None = None
        if isinstance(inputs["time"], Times):  # from a formula, which has dropped rows already
            self._times, inputs["time"] = inputs["time"], inputs["time"].column
        given, labels = align(inputs)
        self.arrays: dict[str, Any] = {}
        self.names: dict[str, list[str]] = {}
        self.thin: set[str] = set()
        for role in ROLES:
            if role in given:
                self.arrays[role], self.names[role] = as_columns(role, given[role])
            else:
                self.arrays[role], self.names[role] = self.arrays["y"][:, :0], []
        for role in ("instruments", "exog"):
            if isinstance(given.get(role), Block):
                self.thin.update(given[role].thin)
            elif sparse.issparse(given.get(role)):
                self.thin.update(compress(self.names[role], is_thin(self.arrays[role])))
        if len(self.names["y"]) != 1:
            raise IVError(f"y has {len(self.names['y'])} columns. Fit one outcome at a time.")
        self.rows = len(self.arrays["y"])
        self.source = source or Source(labels, np.ones(self.rows, bool), {})
        coded = {role: factorized(role, given[role]) for role in LABELS if role in given}
        if source is None:  # a formula has looked at its own
            _warn_of_twin_labels(coded, labels)
        self._codes = {role: {n: pair[0] for n, pair in coded[role].items()} for role in coded}
        self.cluster_labels = {n: pd.Index(p[1]) for n, p in coded.get("clusters", {}).items()}
        self.variable_labels = {} if labels is None else variable_labels(*inputs.values())
        for role, codes in self._codes.items():
            if role in MOST_COLUMNS and len(codes) > MOST_COLUMNS[role]:
                raise IVError(
                    f"{role} has {len(codes)} columns. Give at most {MOST_COLUMNS[role]}."
                )
        self.constant = bool(intercept) or "absorb" in given
        self.intercept = self.constant and "absorb" not in given
        self.notes: list[str] = []
        self.with_singletons: Observations | None = None
        self.counts_singletons = True
        self.means: dict[str, Array] = {}
        self.weights: Array | None = None
        self.weight_type, self.weight_name = "", ""
        self.periods: Codes | None = None
        self.calendar: Calendar | None = None
        # Each row's place among the model's rows, once some are repeated or left out.
        self._places: Codes | None = None
        self._model_rows = 0
        if "weights" in given:
            values, names = as_columns("weights", given["weights"])
            if len(names) != 1:
                raise IVError(f"weights has {len(names)} columns. Give one weight per row.")
            self.weights, self.weight_type, self.weight_name = values[:, 0], weight_type, names[0]

        if "time" in given and self._times is None:
            self._times = Times.of(pd.DataFrame(from_arrow(given["time"])).iloc[:, 0].copy())
        self.missing, self.singletons = missing, singletons
        self._settle()

    def _settle(self) -> None:
        """Choose the rows, place them in time, and check the columns on them."""
        self._choose_rows()
        if self._times is not None:
            self.calendar = read_calendar(next(iter(self._codes["time"])), self._times)
            self.periods = self.calendar.periods
            self._refuse_repeated_periods()
        check_columns(self, ROLES)

    def replaced(self, outcomes: dict[str, Block]) -> Observations:
        """The same with other columns for y or endog. Rows in which they are missing go."""
        twin = self._copy()
        for role, block in outcomes.items():
            twin.arrays[role], twin.names[role] = block.values, block.names
        twin._average(twin.weights, tuple(outcomes))
        if twin.moderate:
            check_columns(twin, tuple(outcomes))
        else:
            twin._settle()
        return twin

    def without(self, kept: np.ndarray, why: str) -> Observations:
        """The data of a model on the rows `kept`, less the columns that vary only in the others."""
        twin = self._copy()
        twin._keep(kept, why)
        twin.refuse_few_rows(1)
        for role in ("exog", "instruments"):
            array = twin.arrays[role]
            low, high = array.min(axis=0), array.max(axis=0)
            if sparse.issparse(array):
                low, high = low.toarray().ravel(), high.toarray().ravel()
            idle = np.flatnonzero((low == high) & (self.constant | (high == 0)))
            if len(idle):
                twin.drop_columns(role, idle, "the control(s) that vary only in those rows")
                if role == "instruments":
                    twin.notes.pop()
        twin._settle()
        return twin

    def informative_rows(self) -> np.ndarray:
        """Which rows are not singletons. The effects fit those exactly, whatever they hold."""
        return without_singletons(list(self.effects.values()), self.frequencies)

    def without_singletons(self, kept: np.ndarray) -> Observations:
        """The same columns on the `informative_rows`, as estimators see them."""
        twin = self._copy()
        twin.with_singletons = self
        twin._trace(np.flatnonzero(kept))
        twin._keep(kept, "being singletons")
        twin._scale_weights()
        twin._average(twin.weights)
        return twin

    def repeated(self, method: str) -> tuple[Observations, Codes]:
        """The same with each row repeated as its frequency says, and the rows that it repeats."""
        assert self.weights is not None
        width = sum(map(len, self.names.values())) + 2
        what = f"Repeating rows by their frequency weights, as {method} must, to {self.nobs:,} rows"
        check_cost(what, gigabytes=40e-9 * self.nobs * min(width, 100))
        rows = np.repeat(np.arange(self.rows), self.weights.astype(np.intp))
        twin = self._copy()
        twin.weights, twin.weight_type = None, ""
        twin._trace(rows)
        twin._take(rows)
        return twin, rows

    @property
    def clusters(self) -> dict[str, Codes]:
        return self._codes.get("clusters", {})

    @property
    def effects(self) -> dict[str, Codes]:
        return self._codes.get("absorb", {})

    @property
    def frequencies(self) -> Array | None:
        """The weights, if they count repeated rows."""
        return self.weights if self.weight_type == "frequency" else None

    @property
    def nobs(self) -> int:
        return self.rows if self.frequencies is None else int(self.frequencies.sum())

    @property
    def param_names(self) -> list[str]:
        intercept = ["Intercept"] if self.intercept else []
        return intercept + self.names["exog"] + self.names["endog"]

    @property
    def index(self) -> pd.Index:
        """The labels of the rows used."""
        labels, kept, dropped = self.source
        labels = pd.RangeIndex(len(kept)) if labels is None else labels
        return labels[kept] if dropped else labels

    def describe(self) -> list[str]:
        """What a summary should say about the weights, the effects and the dropped columns."""
        if not (self.weight_type or self._codes):
            return self.notes
        lines = []
        if self.weight_type:
            lines.append(f"Weights: {self.weight_name} ({self.weight_type}).")
        if self.effects:
            levels = ", ".join(f"{name} ({c.max() + 1:,})" for name, c in self.effects.items())
            lines.append(f"Absorbed effects (levels): {levels}.")
        if self.calendar:
            lines.append(self.calendar.describe())
        return [*lines, *self.notes]

    def is_dummy(self, role: str) -> np.ndarray:
        """Which columns stand for the levels of a category, so that they may be redundant.

        They are those that a formula names by a level, and the thin ones of a sparse matrix that
        the user gave. How the model stores them plays no part.
        """
        return np.array(["[" in name or name in self.thin for name in self.names[role]], bool)

    def is_numeric(self, role: str) -> np.ndarray:
        """Which columns of a role that is stored sparse must be dense, and centred, to be used."""
        return ~self.is_dummy(role) | ~is_thin(self.arrays[role])

    def column(self, role: str, j: int) -> Array:
        """One column, dense."""
        array = self.arrays[role]
        return array[:, j] if isinstance(array, np.ndarray) else array[:, [j]].toarray()[:, 0]

    def drop_columns(self, role: str, columns: Any, why: str) -> None:
        """Remove some columns, and keep a note that names them."""
        names = self.names[role]
        self.notes.append(f"Dropped {why}: {quoted([names[j] for j in columns], most=5)}.")
        kept = np.delete(np.arange(len(names)), columns)
        self.arrays[role], self.means[role] = self.arrays[role][:, kept], self.means[role][kept]
        self.names[role] = [names[j] for j in kept]

    def unweighted(self, values: Array) -> Array:
        """From these weighted rows back to the model's rows and units. A singleton gets zero."""
        if self.weights is not None:
            values = (values.T / np.sqrt(self.weights)).T
        if self._places is None:
            return values
        out = np.zeros((self._model_rows, *values.shape[1:]))
        out[self._places] = values
        return out

    def weighted(self, values: Array) -> Array:
        """From the model's rows and units to these weighted rows."""
        if self._places is not None:
            values = values[self._places]
        return values if self.weights is None else (values.T * np.sqrt(self.weights)).T

    def refuse_few_rows(self, count: int) -> None:
        """Refuse rows that do not outnumber `count` coefficients."""
        if self.nobs <= count:
            what = "coefficients and effects" if self.effects else "coefficients"
            raise IVError(
                f"{self.nobs} usable rows ({len(self.source.kept) - self.rows} dropped) are too "
                f"few for {count} {what}. Add rows or remove regressors."
            )

    def _copy(self) -> Observations:
        """A copy that shares the arrays, and in which they can be exchanged for others."""
        twin = copy.copy(self)
        twin.arrays, twin.names, twin.means = dict(self.arrays), dict(self.names), dict(self.means)
        twin.notes = list(self.notes)
        return twin

    def _choose_rows(self) -> None:
        """Apply one row mask to all inputs. The sums that find missing values give the means."""
        if self.weights is not None:
            self._keep(self.weights != 0, "zero weight")
        self._average()
        if self._codes or not self.moderate:
            self._drop_missing()
        if self.weights is not None:
            check_weights(self)
        if self.singletons == "drop" and self.rows:
            self._keep(self.informative_rows(), "being singletons")
        self._scale_weights()
        if self.source.dropped or self.weights is not None:
            self._average(self.weights)

    def _drop_missing(self) -> None:
        kept, holes = np.ones(self.rows, bool), []
        for role, columns in self._codes.items():
            for codes in columns.values():
                if codes.min(initial=0) < 0:
                    holes.append(role)
                    kept &= codes >= 0
        for role in ROLES:
            for j in np.flatnonzero(~np.isfinite(self.means[role])).tolist():
                present = ~np.isnan(self.column(role, j))
                if not present.all():
                    holes.append(self.names[role][j])
                    kept &= present
        if holes:
            refuse_missing(holes, kept, self.missing)
            self._keep(kept, "missing values")

    def _scale_weights(self) -> None:
        if self.weights is not None and self.frequencies is None and self.rows:
            self.weights = self.weights / self.weights.max()
            self.weights /= self.weights.mean()

    def _average(self, weights: Array | None = None, roles: tuple[str, ...] = ROLES) -> None:
        """Set the `means` of `roles`, and `moderate`."""
        if weights is None:
            shares = np.full(self.rows, 1 / max(self.rows, 1))
        else:
            shares = weights / weights.sum()
        with np.errstate(invalid="ignore", over="ignore"):
            for role in roles:
                self.means[role] = shares @ self.arrays[role]
            self.moderate = bool(np.abs(np.concatenate(list(self.means.values()))).max() < LARGEST)

    def _trace(self, rows: Codes) -> None:
        """Remember which of the model's rows these `rows` are, before they are taken."""
        if self._places is None:
            self._places, self._model_rows = rows, self.rows
        else:
            self._places = self._places[rows]

    def _keep(self, kept: np.ndarray, why: str) -> None:
        if not kept.all():
            labels, before, dropped = self.source
            after = before.copy()
            after[before] = kept
            count = dropped.get(why, 0) + int((~kept).sum())
            self.source = Source(labels, after, dropped | {why: count})
            self._take(np.flatnonzero(kept))

    def _take(self, rows: Codes) -> None:
        self.rows = len(rows)
        self.arrays = {role: array[rows] for role, array in self.arrays.items()}
        self.weights = None if self.weights is None else self.weights[rows]
        self.periods = None if self.periods is None else self.periods[rows]
        self._times = None if self._times is None else self._times.take(rows)
        self.cluster_labels = {
            name: labels[np.flatnonzero(np.bincount(self.clusters[name][rows] + 1)[1:])]
            for name, labels in self.cluster_labels.items()
        }
        self._codes = {
            role: {name: _recoded(codes[rows]) for name, codes in columns.items()}
            for role, columns in self._codes.items()
        }

    def _refuse_repeated_periods(self) -> None:
        for name, units in self._codes.get("unit", {}).items():
            twice = pd.MultiIndex.from_arrays([units, self.periods]).duplicated()
            if twice.any():
                raise IVError(
                    f"{twice.sum()} row(s) repeat an earlier pair of unit {name!r} and time, first "
                    f"row {self.index[twice][0]}. Remove the duplicates, or name a finer unit."
                )


def _warn_of_twin_labels(coded: dict[str, Any], index: pd.Index | None) -> None:
    for role in ("clusters", "absorb", "unit"):
        for name, (codes, levels) in coded.get(role, {}).items():
            if levels.dtype.kind in "OU":
                values = pd.Series([*levels, None], dtype=object).to_numpy()[codes]
                warn_of_twins(name, pd.Series(values, index, object))


def _recoded(codes: Codes) -> Codes:
    """The same groups numbered from zero, with -1 still for a missing label."""
    used = np.bincount(codes + 1, minlength=1)[1:] > 0
    return np.r_[np.cumsum(used) - 1, -1][codes]


def _check_options(
    inputs: dict[str, Any], intercept: bool, weight_type: str, singletons: str, missing: str
) -> None:
    check_flag("intercept", intercept)
    check_choice("missing", missing, ("drop", "raise"))
    check_choice("weight_type", weight_type, WEIGHT_TYPES)
    check_choice("singletons", singletons, ("keep", "drop"))
    if inputs["y"] is None:
        raise IVError("y is None. Pass the dependent variable.")
    for option, given, needed in (
        ("weight_type", weight_type != "analytic", "weights"),
        ("singletons", singletons != "keep", "absorb"),
        ("unit", inputs["unit"] is not None, "time"),
    ):
        if given and inputs[needed] is None:
            raise IVError(
                f"{option} has no meaning without {needed}. Pass {needed}=, or remove it."
            )
