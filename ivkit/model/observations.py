"""The rows that a model uses: converted, complete and checked, but not yet weighted or centred."""

from __future__ import annotations

import copy
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from ..algebra.effects import without_singletons
from ..core.arrays import Array, Codes
from ..core.errors import IVError, check_choice, check_flag, quoted
from ..core.limits import check_cost
from ..formula.calendar import Calendar, Times, read_calendar
from ..formula.columns import Block, Source, align, from_arrow, refuse_missing
from .inputs import as_columns, factorized, side_by_side, variable_labels

ROLES = ("y", "endog", "instruments", "exog")
LABELS = ("clusters", "absorb", "unit", "time")
WEIGHT_TYPES = ("analytic", "frequency", "probability")
# Squares of values outside this range, summed over rows, leave double precision.
SMALLEST, LARGEST = 1e-100, 1e100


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
        for role in ROLES:
            self.arrays[role], self.names[role] = (
                as_columns(role, given[role]) if role in given else (self.arrays["y"][:, :0], [])
            )
        if len(self.names["y"]) != 1:
            raise IVError(f"y has {len(self.names['y'])} columns. Fit one outcome at a time.")
        self.rows = len(self.arrays["y"])
        self.source = source or Source(labels, np.ones(self.rows, bool), {})
        coded = {role: factorized(role, given[role]) for role in LABELS if role in given}
        self._codes = {role: {n: pair[0] for n, pair in coded[role].items()} for role in coded}
        self.cluster_labels = {n: pd.Index(p[1]) for n, p in coded.get("clusters", {}).items()}
        self.variable_labels = variable_labels(*inputs.values())
        for role, most in (("clusters", 2), ("unit", 1), ("time", 1)) if self._codes else ():
            if len(self._codes.get(role, ())) > most:
                raise IVError(f"{role} has {len(self._codes[role])} columns. Give at most {most}.")
        self.constant = bool(intercept) or "absorb" in given
        self.intercept = self.constant and "absorb" not in given
        self.notes: list[str] = []
        self.means: dict[str, Array] = {}
        self.weights: Array | None = None
        self.weight_type, self.weight_name = "", ""
        self._repeats: Codes | None = None
        if "weights" in given:
            values, names = as_columns("weights", given["weights"])
            if len(names) != 1:
                raise IVError(f"weights has {len(names)} columns. Give one weight per row.")
            self.weights, self.weight_type, self.weight_name = values[:, 0], weight_type, names[0]

        if "time" in given and self._times is None:
            self._times = Times.of(pd.DataFrame(from_arrow(given["time"])).iloc[:, 0].copy())
        self.missing, self._singletons = missing, singletons
        self._settle()

    def _settle(self) -> None:
        """Choose the rows, place them in time, and check the columns on them."""
        self._choose_rows(self.missing, self._singletons)
        self.periods: Codes | None = None
        self.calendar: Calendar | None = None
        if self._times is not None:
            self.calendar = read_calendar(next(iter(self._codes["time"])), self._times)
            self.periods = self.calendar.periods
            self._refuse_repeated_periods()
        self._check_columns()

    def replaced(self, outcomes: dict[str, Block]) -> Observations:
        """The same with other columns for y or endog. Rows in which they are missing go."""
        twin = copy.copy(self)
        twin.arrays = self.arrays | {role: block.values for role, block in outcomes.items()}
        twin.names = self.names | {role: block.names for role, block in outcomes.items()}
        twin.notes = list(self.notes)
        if any(np.isnan(block.values).any() for block in outcomes.values()):
            twin._settle()
        else:
            twin._average(twin.weights, tuple(outcomes))
            twin._check_columns(tuple(outcomes))
        return twin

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
        return ["Intercept"] * self.intercept + self.names["exog"] + self.names["endog"]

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
        weights = [f"Weights: {self.weight_name} ({self.weight_type})."] * bool(self.weight_type)
        effects = ", ".join(f"{name} ({c.max() + 1:,})" for name, c in self.effects.items())
        absorbed = [f"Absorbed effects (levels): {effects}."] if effects else []
        time = [self.calendar.describe()] if self.calendar else []
        return [*weights, *absorbed, *time, *self.notes]

    def is_dummy(self, role: str) -> np.ndarray:
        """Which columns stand for the levels of a category, so that they may be redundant."""
        everything = not isinstance(self.arrays[role], np.ndarray)
        return np.array([everything or "[" in name for name in self.names[role]], bool)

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

    def repeated(self, method: str) -> Observations:
        """The same with each row repeated as often as its frequency says, and no weights."""
        assert self.weights is not None
        width = sum(map(len, self.names.values())) + 2
        what = f"Repeating rows by their frequency weights, as {method} must, to {self.nobs:,} rows"
        check_cost(what, gigabytes=40e-9 * self.nobs * min(width, 100))
        twin, counts = copy.copy(self), self.weights.astype(np.intp)
        twin.weights, twin.weight_type, twin._repeats = None, "", np.cumsum(counts) - counts
        twin._take(rows := np.repeat(np.arange(self.rows), counts))
        twin.periods = None if self.periods is None else self.periods[rows]
        return twin

    def unweighted(self, values: Array) -> Array:
        """From one value per weighted or repeated row back to the user's rows and units."""
        if self._repeats is not None:
            return values[self._repeats]
        return values if self.weights is None else (values.T / np.sqrt(self.weights)).T

    def weighted(self, values: Array) -> Array:
        """From the user's rows and units to one value per weighted or repeated row."""
        if self._repeats is not None:
            return np.repeat(values, np.diff(self._repeats, append=self.rows), axis=0)
        return values if self.weights is None else (values.T * np.sqrt(self.weights)).T

    def refuse_few_rows(self, count: int) -> None:
        """Refuse rows that do not outnumber `count` coefficients."""
        if self.nobs <= count:
            raise IVError(
                f"{self.nobs} usable rows ({len(self.source.kept) - self.rows} dropped) are too "
                f"few for {count} coefficients{' and effects' * bool(self.effects)}. Add rows or "
                "remove regressors."
            )

    def _choose_rows(self, missing: str, singletons: str) -> None:
        """Apply one row mask to all inputs. The sums that find missing values give the means."""
        if self.weights is not None:
            self._keep(self.weights != 0, "zero weight")
        finite = self._average()
        if self._codes or not finite:
            kept, holes = np.ones(self.rows, bool), []
            for role, columns in self._codes.items():
                holes += [role for codes in columns.values() if codes.min(initial=0) < 0]
                kept &= np.logical_and.reduce([codes >= 0 for codes in columns.values()])
            for role in ROLES:
                for j in np.flatnonzero(~np.isfinite(self.means[role])).tolist():
                    present = ~np.isnan(self.column(role, j))
                    holes += [] if present.all() else [self.names[role][j]]
                    kept &= present
            if holes:
                refuse_missing(holes, kept, missing)
                self._keep(kept, "missing values")
        if self.weights is not None:
            self._check_weights(self.weights)
        if singletons == "drop" and self.rows:
            codes = list(self.effects.values())
            self._keep(without_singletons(codes, self.frequencies), "being singletons")
        if self.weights is not None and self.frequencies is None and self.rows:
            self.weights = self.weights / self.weights.max()
            self.weights /= self.weights.mean()
        if self.source.dropped or self.weights is not None:
            self._average(self.weights)

    def _average(self, weights: Array | None = None, roles: tuple[str, ...] = ROLES) -> bool:
        shares = np.full(self.rows, 1 / max(self.rows, 1))
        shares = shares if weights is None else weights / weights.sum()
        with np.errstate(invalid="ignore", over="ignore"):
            self.means = self.means | {role: shares @ self.arrays[role] for role in roles}
            self._moderate = np.abs(np.concatenate(list(self.means.values()))).max() < LARGEST
        return bool(self._moderate)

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
        self._times = None if self._times is None else self._times.take(rows)
        self.cluster_labels = {
            name: labels[np.isin(np.arange(len(labels)), self.clusters[name][rows])]
            for name, labels in self.cluster_labels.items()
        }
        self._codes = {
            role: {name: _recoded(codes[rows]) for name, codes in columns.items()}
            for role, columns in self._codes.items()
        }

    def _check_weights(self, weights: Array) -> None:
        whole = (weights == np.floor(weights)) | (self.weight_type != "frequency")
        for bad, what, remedy in (
            (np.isnan(weights), "missing", "Fill it in, or set it to zero to drop the row."),
            (weights < 0, "negative", "Correct it, or set it to zero to drop the row."),
            (np.isinf(weights), "infinite", "Correct it."),
            (~whole, "not a whole number", "Frequencies count rows; use weight_type='analytic'."),
        ):
            if bad.any():
                raise IVError(
                    f"The weight {self.weight_name!r} is {what} in row {self.index[bad][0]} "
                    f"({bad.sum()} of {len(bad)} rows). {remedy}"
                )

    def _refuse_repeated_periods(self) -> None:
        for name, units in self._codes.get("unit", {}).items():
            twice = pd.MultiIndex.from_arrays([units, self.periods]).duplicated()
            if twice.any():
                raise IVError(
                    f"{twice.sum()} row(s) repeat an earlier pair of unit {name!r} and time, first "
                    f"row {self.index[twice][0]}. Remove the duplicates, or name a finer unit."
                )

    def _check_columns(self, roles: tuple[str, ...] = ROLES) -> None:
        names = self.param_names
        if not names:
            raise IVError("The model has no regressors. Add one, or an intercept.")
        if self.rows <= len(names):
            self.refuse_few_rows(len(names) - int(self.is_dummy("exog").sum()))
        for role in () if self._plainly_varies() else roles:
            array = self.arrays[role]
            if not isinstance(array, np.ndarray):
                squares = np.bincount(array.indices, array.data**2, array.shape[1])
                odd = ~((squares > SMALLEST**2) & (squares < LARGEST**2))
            elif not array.shape[1]:
                continue
            elif self._moderate:
                # A column that varies on a sensible scale in its first rows needs no second look.
                spread = np.abs(array[1:16] - array[0]).max(axis=0, initial=0)
                odd = (spread <= SMALLEST) | (spread >= LARGEST)
            else:
                odd = np.ones(array.shape[1], bool)
            if odd.any():
                self._check_closely(role, np.flatnonzero(odd))
        if len(set(names)) < len(names):
            repeated = [name for name, count in Counter(names).items() if count > 1]
            raise IVError(
                f"The regressors are collinear or share a name: {quoted(repeated)} appears twice. "
                "List each once, as either exogenous or endogenous."
            )

    def _plainly_varies(self) -> bool:
        """Whether the first two rows already show every column varying on a sensible scale."""
        arrays = self.arrays.values()
        if not (self._moderate and self.rows > 1 and all(type(a) is np.ndarray for a in arrays)):
            return False
        first, second = np.concatenate([array[:2] for array in arrays], axis=1)
        gaps = np.abs(first - second).tolist()
        return min(gaps) > SMALLEST and max(gaps) < LARGEST

    def _check_closely(self, role: str, columns: np.ndarray) -> None:
        array, dummy, empty = self.arrays[role], self.is_dummy(role), []
        if not isinstance(array, np.ndarray):
            filled = np.bincount(array.indices, array.data != 0, array.shape[1]) > 0
            empty, columns = np.flatnonzero(~filled).tolist(), columns[filled[columns]]
        for j in columns:
            label, column = f"Column {self.names[role][j]!r} of {role}", self.column(role, j)
            for rows in (slice(None, None, max(self.rows // 2048, 1)), slice(None)):
                low, high = column[rows].min(), column[rows].max()
                if high - low > SMALLEST and abs(self.means[role][j]) < LARGEST:
                    break
            if np.isinf(low) or np.isinf(high):
                row = self.index[np.flatnonzero(np.isinf(column))[0]]
                raise IVError(
                    f"{label} is infinite in row {row}, perhaps from log(0) or a division by "
                    "zero. Correct it, or set it to NaN to drop the row."
                )
            own_constant = not self.constant and role in ("exog", "instruments") and high != 0
            if low == high and not own_constant and role != "y" and dummy[j]:
                empty.append(j)
            elif low == high and role == "exog" and self.effects:
                continue  # the effects span it, and it is dropped with the others that they span
            elif low == high and not own_constant:
                raise IVError(
                    f"{label} is constant ({high:g}) in the {self.rows} rows used. Remove it"
                    f"{'; the model already has an intercept' if self.intercept else ''}."
                )
            elif not SMALLEST < max(-low, high) < LARGEST:
                raise IVError(f"{label} is of size {max(-low, high):.0e}. Change its units.")
        if empty:
            self.drop_columns(role, empty, f"{len(empty):,} empty or constant dummies of {role}")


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
