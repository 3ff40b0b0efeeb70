"""The seam: all that an estimator sees of a model's data."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from ..algebra.columns import Columns, SparseColumns
from ..algebra.effects import Effects
from ..algebra.linalg import orthonormalise
from ..core.arrays import Array
from ..core.errors import IVError, quoted, warn
from ..core.limits import check_cost
from ..linear.covariance import Covariance
from ..linear.frame import Frame
from .inputs import as_dense
from .observations import ROLES, Observations
from .projection import ORDER, Projection
from .rank import (
    check_regressors,
    drop_redundant_controls,
    factor_columns,
    may_hold_dummies,
    refuse_collinear,
    spanned_by_effects,
)

T = TypeVar("T")
REGRESSION = ("exog", "endog", "y")


class Sample:
    """A model's data as estimators see them, read-only. It is ``model.sample``.

    Every row is multiplied by the root of its weight, and the effects are absorbed, so a formula
    written for plain data honours both.

    Attributes
    ----------
    y, endog, exog, instruments : those columns, dense. `exog` begins with the intercept, if any.
    rows, nobs : the rows held, and the observations that frequency weights make of them.
    controls, absorbed : the number of columns of `exog`, and the rank of the effects.
    rank, dof : the rank of the instruments beyond those, and `nobs` less all three.
    leverage : the diagonal of the projection on the effects, controls and instruments.

    Examples
    --------
    >>> import ivkit
    >>> model = ivkit.Model.from_formula("lwage ~ exper + [educ ~ nearc4]", ivkit.data.card())
    >>> sample = model.sample
    >>> x = sample.partial(sample.project(sample.endog))[:, 0]
    >>> print(f"{x @ sample.y / (x @ x):.4f} {ivkit.tsls(model).params['educ']:.4f}")
    0.2620 0.2620
    """

    def __init__(self, data: Observations) -> None:
        self.data, self.rows, self.nobs = data, data.rows, data.nobs
        self.root = None if data.weights is None else np.sqrt(data.weights)
        self.effects = Effects(list(data.effects.values()), data.weights) if data.effects else None
        self._cache: dict[Hashable, Any] = {}
        self._shared: dict[Hashable, Any] = {}
        self._parts, self._removed = dict(data.arrays), dict[str, Array]()
        if self.effects or self.root is not None:
            self._transform()
        if may_hold_dummies(data):
            names = data.names["exog"]
            if drop_redundant_controls(data, self.columns("exog")):
                self._keep_controls(np.flatnonzero(np.isin(names, data.names["exog"])))
            self._cache.clear()
        self.absorbed = self.effects.rank if self.effects else 0
        self.controls = data.intercept + len(data.names["exog"])
        if not self.controls + len(data.names["endog"]):
            raise IVError("The effects span every regressor. Add one that varies within them.")
        data.refuse_few_rows(self.controls + len(data.names["endog"]) + self.absorbed)
        for array in data.arrays.values():
            (array if isinstance(array, np.ndarray) else array.data).flags.writeable = False

    # What a reader's own estimator needs.

    @property
    def y(self) -> Array:
        return self._dense("y")[:, 0]

    @property
    def endog(self) -> Array:
        return self._dense("endog")

    @property
    def exog(self) -> Array:
        return self._dense("exog")

    @property
    def instruments(self) -> Array:
        return self._dense("instruments")

    @property
    def rank(self) -> int:
        return len(self.projection.kept)

    @property
    def dof(self) -> int:
        return self.nobs - self.absorbed - self.projection.rank

    @property
    def leverage(self) -> Array:
        return sum(self.projection.leverage, self.effects.leverage if self.effects else np.zeros(1))

    def partial(self, values: Array) -> Array:
        """The residuals of weighted columns on the effects and the controls."""
        values = self._absorb(values)
        coordinates = self.projection.locate(values)
        coordinates[self.controls :] = 0
        return values - self.projection.expand(coordinates)

    def project(self, values: Array) -> Array:
        """The fit of weighted columns on the effects, the controls and the instruments."""
        within = self._absorb(values)
        return values - within + self.projection.expand(self.projection.locate(within))

    def cluster_sums(self, values: Array) -> Array:
        """Add up the rows of a matrix within the clusters, which must be one-way."""
        return self.covariance("clustered").independent_sums([values])

    def covariance(
        self, cov: str = "robust", *, lags: int | None = None, small: bool = False
    ) -> Covariance:
        """A choice of covariance. Its ``meat([(G, e)])`` estimates the variance of G'e."""
        if cov in ("robust", "clustered") and lags is None and small is False:
            return self.cached(cov, lambda: Covariance(self.data, self.absorbed, cov))
        return Covariance(self.data, self.absorbed, cov, lags, small)

    def cached(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Keep what several estimators need for these outcomes, such as a kernel product."""
        if key not in self._cache:
            self._cache[key] = compute()
        return self._cache[key]

    def shared(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Keep what depends on neither y nor endog, for every model that `replace` makes."""
        if key not in self._shared:
            self._shared[key] = compute()
        return self._shared[key]

    def to_rows(self, values: Array) -> Array:
        """Take a vector or columns of this sample, such as residuals, to the rows of `model.y`.

        The weights are undone. What the effects absorbed is not put back.
        """
        return self.data.unweighted(values)

    def from_rows(self, values: Array) -> Array:
        """Weight a vector or columns on the rows of `model.y`, as `partial` and `project` expect."""
        return self.data.weighted(values)

    # What the package's own estimators share besides.

    def replaced(self, data: Observations) -> Sample:
        """The sample of `data`, which differ from this sample's only in y and endog."""
        twin = Sample(data)
        twin._shared = self._shared
        return twin

    def raw(self, role: str) -> Array:
        """The columns of one role as the user gave them, dense."""
        return as_dense(role, self.data.arrays[role])

    def means(self, *roles: str) -> Array:
        """What centring takes from `columns`: the means, if there is an intercept to hold them."""
        means = np.concatenate([[0.0] * self.data.intercept, *map(self.data.means.get, roles)])
        return means if self.data.intercept else np.zeros_like(means)

    def columns(self, *roles: str) -> Columns:
        """The intercept, if any, followed by the weighted and centred columns of `roles`."""
        return self.cached(roles, lambda: self._columns(roles))

    @cached_property
    def projection(self) -> Projection:
        """The factorisation of all columns."""
        return Projection(self.data, self.columns(*ORDER))

    @cached_property
    def projected_frame(self) -> Frame:
        """The `Frame` that belongs to the `projection`'s rotation."""
        return self._frame(self.projection.regressors[1], self.projection.full_rank)

    @cached_property
    def orthonormal(self) -> tuple[Array, Frame]:
        """U, of shape (n, d + 1), and the `Frame` it belongs to."""
        columns = self.columns(*REGRESSION)
        if (cells := self.rows * columns.width) > 1e6:
            what = f"A basis of {columns.width - 1:,} regressors on {self.rows:,} rows"
            check_cost(what, seconds=cells * columns.width / 3e9, gigabytes=16e-9 * cells)
        u, factor = orthonormalise(columns.take())
        return u, self._frame(factor, False)

    @cached_property
    def frame(self) -> Frame:
        """A `Frame` for what needs neither the instruments nor U itself."""
        columns = self.columns(*REGRESSION)
        if not columns.is_sparse:
            return self.orthonormal[1]
        factor, dependent, _ = factor_columns(self.data, columns, REGRESSION, columns.width - 1)
        refuse_collinear(self.data, dependent)
        return self._frame(factor, True)

    def residuals(self, theta: Array) -> Array:
        """The weighted residuals of the coefficients `theta` in the `projected_frame`."""
        projection, weights = self.projection, self.projected_frame.to_residual(theta)
        if self.rows > 10_000:  # where it pays to leave the instruments unread
            return self.columns(*REGRESSION).times(weights)
        spread = np.zeros(projection.columns.width)
        spread[projection.regressor_columns] = weights
        return projection.columns.times(spread)

    def repeated(self, method: str) -> Sample:
        """The sample with each row repeated as often as its frequency weight says."""

        def build() -> Sample:
            sample = Sample(self.data.repeated(method))
            sample._shared = self.shared("repeated", dict)
            return sample

        return self.cached("repeated", build)

    def _frame(self, factor: Array, full_rank: bool) -> Frame:
        if not full_rank:
            check_regressors(self.data, factor[:-1, :-1], self.columns(*REGRESSION).removed[:-1])
        return Frame(factor, self.means(*REGRESSION) if self.data.intercept else None)

    def _columns(self, roles: tuple[str, ...]) -> Columns:
        data, shift, removed = self.data, self.means(*roles), None
        ones = np.ones(self.rows) if self.root is None else self.root
        parts = [ones[:, None][:, : int(data.intercept)], *(self._parts[role] for role in roles)]
        if self._removed:
            removed = np.concatenate([[0.0] * data.intercept, *map(self._removed.get, roles)])
            shift = np.zeros_like(shift)
        if all(isinstance(part, np.ndarray) for part in parts):
            return Columns(parts, shift, removed)
        effects = self.effects
        if data.intercept:
            effects = Effects([np.zeros(self.rows, np.intp)], data.weights)
        removed = self.rows * shift**2 if removed is None else removed
        return SparseColumns(parts, shift, removed, effects)

    def _dense(self, role: str) -> Array:
        def build() -> Array:
            values = self._absorb(self.raw(role) * (1 if self.root is None else self.root[:, None]))
            if role == "exog" and self.data.intercept:
                values = np.c_[np.ones(self.rows) if self.root is None else self.root, values]
            values.flags.writeable = False
            return values

        return self.cached(("dense", role), build)

    def _absorb(self, values: Array) -> Array:
        if self.effects is None or not values.size:
            return values
        return self.effects.residualise(values.reshape(self.rows, -1)).reshape(values.shape)

    def _transform(self) -> None:
        """Centre, weight and absorb the dense columns, once. Sparse ones are only weighted."""
        data = self.data
        dense = [role for role in ROLES if isinstance(data.arrays[role], np.ndarray)]
        means = np.concatenate([data.means[role] for role in dense]) * data.constant
        what = f"Weighting and absorbing {len(means):,} columns of {self.rows:,} rows"
        check_cost(what, gigabytes=8e-9 * self.rows * (3 * len(means) + 8 * len(data.effects)))
        block = Columns([data.arrays[role] for role in dense], means).take()
        if self.root is not None:
            block *= self.root[:, None]
        before = np.einsum("ij,ij->j", block, block)
        block = self._absorb(block)
        left = np.einsum("ij,ij->j", block, block)
        removed = np.maximum(before - left, 0) + self.nobs * means**2
        start = 0
        for role in ROLES:
            if role not in dense:
                roots = np.ones(self.rows) if self.root is None else self.root
                self._parts[role] = sparse.diags_array(roots) @ data.arrays[role]
                self._removed[role] = np.zeros(len(data.names[role]))
                continue
            span = slice(start, start := start + len(data.names[role]))
            self._parts[role], self._removed[role] = block[:, span], removed[span]
            if self.effects and len(
                lost := spanned_by_effects(data, role, left[span], removed[span])
            ):
                self._lose(role, lost)

    def _lose(self, role: str, lost: np.ndarray) -> None:
        """Drop the controls that the effects span, and refuse any other variable that they do."""
        data = self.data
        named = [data.names[role][j] for j in lost[~data.is_dummy(role)[lost]]]
        if role == "exog":
            self._keep_controls(np.delete(np.arange(len(data.names[role])), lost))
            data.drop_columns(role, lost, f"{len(lost):,} control(s) that the effects span")
            if named:
                warn(f"{data.notes[-1]} Remove them from the model, or absorb less.")
        elif role == "instruments" and not named:
            self._parts[role][:, lost] = 0  # redundant, like any other dummy that adds nothing
        else:
            what = {"y": "outcome", "endog": "endogenous regressor"}.get(role, "instrument")
            raise IVError(
                f"The {what} {quoted(named or [data.names[role][j] for j in lost])} is absorbed: "
                f"it does not vary within the effects {quoted(data.effects)}. Absorb coarser "
                "effects, or remove it."
            )

    def _keep_controls(self, kept: np.ndarray) -> None:
        self._parts["exog"] = self._parts["exog"][:, kept]
        if self._removed:
            self._removed["exog"] = self._removed["exog"][kept]
