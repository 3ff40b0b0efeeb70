"""The data of one linear IV model, validated and converted once."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..algebra.linalg import Columns, orthonormalise
from ..core.arrays import Array
from ..core.errors import IVError, check_choice, check_flag, quoted
from .frame import Frame
from .inputs import align, as_columns
from .projection import (
    SPARE_ROWS,
    Projection,
    refuse_copied_endog,
    refuse_saturation,
    refuse_spanned_endog,
)

T = TypeVar("T")
ROLES = ("y", "endog", "instruments", "exog")
# Beyond this many instruments, estimators that need no projection do not pay for one.
WIDE = 400
# Squares of values outside this range, summed over rows, leave double precision.
SMALLEST, LARGEST = 1e-100, 1e100


class Model:
    """The model y = intercept + exog'gamma + endog'beta + error, with its instruments.

    Parameters
    ----------
    y, endog, instruments, exog : arrays, Series or DataFrames with one row per observation.
        `instruments` are the excluded ones; `exog` instruments itself. pandas inputs are aligned
        on their index. The values are copied, so the originals are never touched.
    intercept : whether to add a constant. Parameters are ordered Intercept, exog, endog.
    clusters : one label per row, for ``cov="clustered"``.
    missing : ``"drop"`` removes every row with a missing value in any input; ``"raise"`` refuses.

    Attributes
    ----------
    y, endog, instruments, exog : read-only float64 arrays of the rows used.
    y_name, endog_names, instrument_names, exog_names, param_names : their labels.
    nobs, dropped, index : the rows used, the number dropped, and the labels of those used.

    Examples
    --------
    >>> import ivkit
    >>> mroz = ivkit.data.mroz()
    >>> model = ivkit.Model(mroz.lwage, mroz.educ, mroz[["motheduc", "fatheduc"]], exog=mroz.exper)
    >>> model.param_names, model.nobs, model.dropped
    (['Intercept', 'exper', 'educ'], 428, 325)
    """

    def __init__(
        self,
        y: Any,
        endog: Any,
        instruments: Any,
        exog: Any = None,
        *,
        intercept: bool = True,
        clusters: Any = None,
        missing: str = "drop",
    ) -> None:
        check_flag("intercept", intercept)
        check_choice("missing", missing, ("drop", "raise"))
        if y is None:
            raise IVError("y is None. Pass the dependent variable.")
        inputs = dict(zip(ROLES, (y, endog, instruments, exog), strict=True), clusters=clusters)
        given, self._labels = align(inputs)
        rows = np.shape(given["y"])[0]
        self._arrays: dict[str, Array] = {}
        self._names: dict[str, list[str]] = {}
        for role in ROLES:
            self._arrays[role], self._names[role] = (
                as_columns(role, given[role]) if role in given else (np.empty((rows, 0)), [])
            )
        if len(self._names["y"]) != 1:
            raise IVError(f"y has {len(self._names['y'])} columns. Fit one outcome at a time.")
        self.intercept = bool(intercept)
        self.clusters = _cluster_codes(given["clusters"]) if "clusters" in given else None
        self._kept = self._drop_missing(missing)
        self.nobs = len(self._arrays["y"])
        for array in self._arrays.values():
            array.flags.writeable = False
        self.y = self._arrays["y"][:, 0]
        self.endog, self.instruments, self.exog = (self._arrays[role] for role in ROLES[1:])
        self.y_name = self._names["y"][0]
        self.endog_names, self.instrument_names, self.exog_names = map(
            self._names.__getitem__, ROLES[1:]
        )
        self.param_names = ["Intercept"] * self.intercept + self.exog_names + self.endog_names
        self._cache: dict[Hashable, Any] = {}
        self._check_columns()

    @classmethod
    def from_formula(
        cls, formula: str, data: Any, *, clusters: Any = None, missing: str = "drop"
    ) -> Model:
        """Build a model from ``"y ~ exog + [endog ~ instruments]"`` and a DataFrame.

        Terms follow formulaic: ``C(region)``, ``I(exper**2)``, ``a:b``, ``np.log(wage)``, and
        backticks around odd names. ``0 +`` removes the intercept. `clusters` is a column's name
        or one label per row.

        >>> import ivkit
        >>> ivkit.Model.from_formula("lwage ~ exper + [educ ~ nearc4]", ivkit.data.card())
        Model(lwage ~ 1 + exper + [educ ~ nearc4], 3010 rows)
        """
        from .formula import build_model

        return build_model(cls, formula, data, clusters, missing)

    @property
    def dropped(self) -> int:
        return len(self._kept) - self.nobs

    @property
    def index(self) -> pd.Index:
        labels = pd.RangeIndex(len(self._kept)) if self._labels is None else self._labels
        return labels[self._kept] if self.dropped else labels

    def __repr__(self) -> str:
        def terms(names: list[str]) -> str:
            return " + ".join(names if len(names) < 7 else [*names[:5], f"({len(names) - 5} more)"])

        right = terms([str(int(self.intercept)), *self.exog_names])
        if self.endog_names:
            right += f" + [{terms(self.endog_names)} ~ {terms(self.instrument_names)}]"
        return f"Model({self.y_name} ~ {right}, {self.nobs} rows)"

    def _cached(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Keep what several estimators share, such as a kernel product."""
        if key not in self._cache:
            self._cache[key] = compute()
        return self._cache[key]

    def _shift(self, *roles: str) -> Array:
        """What `_columns` subtracts: the means, when there is an intercept to absorb them."""
        means = np.concatenate([[0.0] * self.intercept, *(self._means[role] for role in roles)])
        return means if self.intercept else np.zeros_like(means)

    def _columns(self, *roles: str) -> Columns:
        """The intercept, if any, followed by the centred columns of `roles`."""
        ones = np.ones((self.nobs, int(self.intercept)))
        return Columns([ones, *(self._arrays[role] for role in roles)], self._shift(*roles))

    @cached_property
    def _orthonormal(self) -> tuple[Array, Frame]:
        """U, of shape (n, d + 1), and the `Frame` it belongs to."""
        u, factor = orthonormalise(self._columns("exog", "endog", "y").take(slice(None)))
        return u, Frame(self, factor)

    @cached_property
    def _projection(self) -> Projection:
        return Projection(self)

    def _check_identified(self, method: str, *, minimum: int | None = None) -> None:
        """Refuse what no IV estimator can fit. `minimum` instruments default to one per endog."""
        needed = len(self.endog_names) if minimum is None else minimum
        self._refuse_too_few(method, len(self.instrument_names), needed)
        width = len(self.param_names) + len(self.instrument_names)
        if width <= min(WIDE, self.nobs - SPARE_ROWS):
            self._cached("spanned", lambda: refuse_spanned_endog(self, self._projection))
            self._refuse_too_few(method, len(self._projection.kept), needed)
        else:
            self._cached("copied", lambda: refuse_copied_endog(self))

    def _project(self, method: str) -> Projection:
        """The projection on the instruments, once the conditions for using it are checked."""
        self._refuse_too_few(method, len(self.instrument_names), len(self.endog_names))
        refuse_saturation(self, method)
        projection = self._projection
        self._cached("spanned", lambda: refuse_spanned_endog(self, projection))
        self._refuse_too_few(method, len(projection.kept), len(self.endog_names))
        return projection

    def _refuse_too_few(self, method: str, count: int, needed: int) -> None:
        if not self.endog_names:
            raise IVError(
                f"The model has no endogenous regressor, so {method} has nothing to instrument. "
                "Write 'y ~ x + [endog ~ instruments]', or use ols."
            )
        if count < needed:
            lost = count < len(self.instrument_names)
            raise IVError(
                f"Too few instruments: {method} needs {needed} for {quoted(self.endog_names)} and "
                f"has {count}. {' '.join([*self._projection.notes, '']) if lost else ''}"
                "Add instruments that are not among the controls."
            )

    def _drop_missing(self, missing: str) -> np.ndarray:
        """Apply one row mask to all inputs, and record the column means on the way."""
        rows = len(self._arrays["y"])
        ones = np.ones(rows)
        kept = np.ones(rows, bool) if self.clusters is None else self.clusters >= 0
        holes = [] if kept.all() else ["clusters"]
        with np.errstate(invalid="ignore", over="ignore"):
            sums = {role: ones @ array for role, array in self._arrays.items()}
            suspect = not np.isfinite(np.concatenate(list(sums.values()))).all()
            for role, array in self._arrays.items() if suspect else ():
                for j in np.flatnonzero(~np.isfinite(sums[role])):
                    present = ~np.isnan(array[:, j])
                    holes += [] if present.all() else [self._names[role][j]]
                    kept &= present
            if holes:
                refuse_missing(holes, kept, missing)
                for role in ROLES:
                    self._arrays[role] = self._arrays[role][kept]
                    sums[role] = ones[kept] @ self._arrays[role]
                if self.clusters is not None:
                    self.clusters = pd.factorize(self.clusters[kept])[0]
        self._means = {role: sums[role] / max(len(self._arrays["y"]), 1) for role in ROLES}
        return kept

    def _check_columns(self) -> None:
        names = self.param_names
        if not names:
            raise IVError("The model has no regressors. Add one, or an intercept.")
        if self.nobs <= len(names):
            raise IVError(
                f"{self.nobs} usable rows ({self.dropped} dropped) are too few for {len(names)} "
                "coefficients. Add rows or remove regressors."
            )
        for role, array in self._arrays.items():
            if not array.shape[1]:
                continue
            # A column that varies on a sensible scale in its first rows needs no second look.
            head = array[:16]
            plain = np.abs(self._means[role]) < LARGEST
            with np.errstate(invalid="ignore", over="ignore"):
                spread = np.abs(head - head[0]).max(axis=0)
            plain &= (spread > SMALLEST) & (spread < LARGEST)
            if not plain.all():
                self._check_closely(role, np.flatnonzero(~plain))
        if len(set(names)) < len(names):
            repeated = [name for name, count in Counter(names).items() if count > 1]
            raise IVError(
                f"The regressors are collinear or share a name: {quoted(repeated)} appears twice. "
                "List each once, as either exogenous or endogenous."
            )

    def _check_closely(self, role: str, columns: np.ndarray) -> None:
        array = self._arrays[role]
        for j in columns:
            label = f"Column {self._names[role][j]!r} of {role}"
            column = array[:, j]
            for rows in (slice(None, None, max(self.nobs // 2048, 1)), slice(None)):
                low, high = column[rows].min(), column[rows].max()
                if high - low > SMALLEST and abs(self._means[role][j]) < LARGEST:
                    break
            if np.isinf(low) or np.isinf(high):
                row = self.index[np.flatnonzero(np.isinf(column))[0]]
                raise IVError(
                    f"{label} is infinite in row {row}, perhaps from log(0) or a division by "
                    "zero. Correct it, or set it to NaN to drop the row."
                )
            own_constant = not self.intercept and role in ("exog", "instruments") and high != 0
            if low == high and not own_constant:
                raise IVError(
                    f"{label} is constant ({high:g}) in the {self.nobs} rows used. Remove it"
                    f"{'; the model already has an intercept' if self.intercept else ''}."
                )
            if not SMALLEST < max(-low, high) < LARGEST:
                raise IVError(f"{label} is of size {max(-low, high):.0e}. Change its units.")


def check_model(model: Any) -> None:
    """Refuse a first argument that is not a `Model`."""
    if not isinstance(model, Model):
        raise IVError(
            f"Expected an ivkit.Model, not {type(model).__name__}. Build one with "
            "Model(y, endog, instruments) or Model.from_formula(formula, data)."
        )


def refuse_missing(names: list[str], kept: np.ndarray, missing: str) -> None:
    """Refuse missing values when asked to, or when they leave nothing."""
    if missing == "raise":
        raise IVError(
            f"{(~kept).sum()} rows have missing values, in {quoted(names)}. Fill them in, or pass "
            "missing='drop'."
        )
    if not kept.any():
        raise IVError(
            f"Every row has a missing value, in {quoted(names)}. Remove the column that is empty."
        )


def _cluster_codes(clusters: Any) -> np.ndarray:
    labels = clusters if isinstance(clusters, pd.Series | np.ndarray) else pd.DataFrame(clusters)
    if labels.ndim != 1:
        if labels.shape[1:] != (1,):
            raise IVError("clusters must be one column of labels; only one-way clustering exists.")
        labels = pd.DataFrame(labels).iloc[:, 0]
    return pd.factorize(labels)[0]
