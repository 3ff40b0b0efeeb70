"""The seam: all that an estimator sees of a model's data."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ..algebra.columns import Columns
from ..algebra.linalg import extend, invert_triangular, orthonormalise
from ..core.arrays import Array, Codes
from ..core.errors import IVError
from ..core.limits import check_cost
from ..formula.columns import Block
from ..linear.covariance import Covariance
from ..linear.design import REGRESSION
from ..linear.frame import Frame
from ..linear.residual_maker import first_stage_maker
from .inputs import as_dense
from .observations import OUTCOMES, Observations
from .projection import ORDER, Projection
from .rank import (
    check_regressors,
    drop_redundant_controls,
    factor_columns,
    may_hold_dummies,
    refuse_collinear,
)
from .transformed import Transformed

T = TypeVar("T")
MANY_ROWS = 10_000  # beyond which it pays to leave the instruments unread for residuals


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

    def __init__(self, data: Observations, transformed: Transformed | None = None) -> None:
        if transformed is None:
            transformed = Transformed(data)
            _drop_redundant_dummies(data, transformed)
        self.data, self.rows, self.nobs = data, data.rows, data.nobs
        self.root, self.effects = transformed.root, transformed.effects
        self.absorbed = self.effects.rank if self.effects else 0
        self.controls = data.intercept + len(data.names["exog"])
        self._transformed = transformed
        self._cache: dict[Hashable, Any] = {}
        self._shared: dict[Hashable, Any] = {}
        self._origin: Sample | None = None
        if not self.controls + len(data.names["endog"]):
            raise IVError("The effects span every regressor. Add one that varies within them.")
        data.refuse_few_rows(self.controls + len(data.names["endog"]) + self.absorbed)
        for array in data.arrays.values():
            values = array if isinstance(array, np.ndarray) else array.data
            values.flags.writeable = False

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
        return first_stage_maker(self, None).leverage + np.zeros(self.rows)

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
        return _remembered(self._cache, key, compute)

    def shared(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Keep what depends on neither y nor endog, for every model that `replace` makes."""
        return _remembered(self._shared, key, compute)

    def to_rows(self, values: Array) -> Array:
        """Take a vector or columns of this sample, such as residuals, to the rows of `model.y`.

        The weights are undone. What the effects absorbed is not put back.
        """
        return self.data.unweighted(values)

    def from_rows(self, values: Array) -> Array:
        """Weight a vector or columns on the rows of `model.y`, for `partial` and `project`."""
        return self.data.weighted(values)

    # What the package's own estimators share besides.

    @property
    def names(self) -> dict[str, list[str]]:
        """The names of the columns, by role. Do not write to them."""
        return self.data.names

    @property
    def notes(self) -> list[str]:
        """What a summary should say about the weights, the effects and the dropped columns."""
        return self.data.describe()

    @property
    def ones(self) -> Array:
        """A constant column, weighted as the others are."""
        return np.ones(self.rows) if self.root is None else self.root

    @property
    def is_weighted(self) -> bool:
        return self.root is not None

    @property
    def has_frequencies(self) -> bool:
        """Whether a row stands for several observations."""
        return self.data.frequencies is not None

    @property
    def has_clusters(self) -> bool:
        return bool(self.data.clusters)

    @property
    def origin(self) -> Sample:
        """The sample of the model that `replace` started from, or else this one."""
        return self._origin or self

    @property
    def is_replaced(self) -> bool:
        """Whether `replace` made this sample, so that more outcomes are likely to follow."""
        return self._origin is not None

    def raw(self, role: str) -> Array:
        """The columns of one role as the user gave them, dense."""
        return as_dense(role, self.data.arrays[role])

    def means(self, *roles: str) -> Array:
        """What centring takes from `columns`: the means, if there is an intercept to hold them."""
        return self._transformed.means(roles)

    def columns(self, *roles: str) -> Columns:
        """The intercept, if any, followed by the weighted and centred columns of `roles`."""
        return self.cached(roles, lambda: self._transformed.columns(roles))

    @cached_property
    def projection(self) -> Projection:
        """The factorisation of all columns."""
        if self._origin is not None:
            return self._origin.projection.with_outcomes(self.columns(*ORDER))
        return Projection(self.data, self.columns(*ORDER))

    @cached_property
    def projected_frame(self) -> Frame:
        """The `Frame` that belongs to the `projection`'s rotation."""
        return self._frame(self.projection.regressors[1], self.projection.full_rank)

    @cached_property
    def orthonormal(self) -> tuple[Array, Frame]:
        """U, of shape (n, d + 1), and the `Frame` it belongs to."""
        columns = self.columns(*REGRESSION)
        cells = self.rows * columns.width
        if cells > 1e6:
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
        triangle, inverse = self.shared("factor of the controls", self._factor_controls)
        k = self.controls
        return self._frame(
            extend(columns, np.arange(k), triangle, inverse, columns.width - k), False
        )

    def residuals(self, theta: Array) -> Array:
        """The weighted residuals of the coefficients `theta` in the `projected_frame`."""
        projection, weights = self.projection, self.projected_frame.to_residual(theta)
        if self.rows > MANY_ROWS:
            return self.columns(*REGRESSION).times(weights)
        spread = np.zeros(projection.columns.width)
        spread[projection.regressor_columns] = weights
        return projection.columns.times(spread)

    # Other samples that are made from this one.

    def replaced(self, data: Observations) -> Sample:
        """The sample of `data`, which differ from this sample's only in y and endog."""
        twin = Sample(data, self._transformed.replaced(data))
        twin._shared, twin._origin = self._shared, self.origin
        return twin

    def places(self) -> Codes:
        """Each row's period as HAC errors order them, counted from zero without gaps."""
        ways = self.covariance("hac", lags=0).ways
        return ways[0][1] if ways else np.arange(self.rows)

    def informative(self) -> Sample:
        """The sample without its singletons, or this one if it has none.

        The effects fit a singleton exactly, so it says nothing about any coefficient. Left in, it
        would still count as a row and as a level, and change every factor that is made of those.
        """
        if self.effects is None:
            return self
        kept = self.shared("informative rows", self.data.informative_rows)
        if kept.all():
            return self

        def build(sample: Sample) -> tuple[Sample, Codes]:
            data, rows = sample.data.without_singletons(kept), np.flatnonzero(kept)
            return Sample(data, sample._transformed.without_singletons(data, rows)), rows

        return self._derived("informative", build)[0]

    def repeated(self, method: str) -> Sample:
        """The sample with each row repeated as often as its frequency weight says."""

        def build(sample: Sample) -> tuple[Sample, Codes]:
            data, rows = sample.data.repeated(method)
            return Sample(data), rows

        return self._derived("repeated", build)[0]

    def on_rows(self, kept: np.ndarray, why: str) -> Sample:
        """The sample of a smaller model. The design and `why` alone must decide what is `kept`."""

        def build(sample: Sample) -> tuple[Sample, Codes]:
            data = sample.data.without(kept, why)
            return Sample(data), np.flatnonzero(data.source.kept[sample.data.source.kept])

        return self._derived(("rows", why), build)[0]

    def behind(self, covariance: Covariance, method: str) -> Sample:
        """The sample that a covariance belongs to: this one, or the one that `prepare` made."""
        if covariance.data is self.data:
            return self
        sample = self.informative()
        return sample if covariance.data.rows == sample.rows else sample.repeated(method)

    def forget(self) -> None:
        """Empty the cache. What is in it may point back here, and would keep all of it alive."""
        derived = self._cache.get("derived", {})
        self._cache = {}
        for sample, _ in derived.values():
            sample.forget()

    def _derived(
        self, key: Hashable, build: Callable[[Sample], tuple[Sample, Codes]]
    ) -> tuple[Sample, Codes]:
        """A sample on other rows, and those rows. It is built once, and then given new outcomes."""
        origin = self.origin

        def compute() -> tuple[Sample, Codes]:
            if origin is self:
                return build(self)
            first, rows = self.shared(key, lambda: origin._derived(key, build))
            arrays, names = self.data.arrays, self.data.names
            changed = [role for role in OUTCOMES if arrays[role] is not origin.data.arrays[role]]
            outcomes = {role: Block(arrays[role][rows], names[role]) for role in changed}
            return first.replaced(first.data.replaced(outcomes)), rows

        return _remembered(self.cached("derived", dict), key, compute)

    def _factor_controls(self) -> tuple[Array, Array]:
        """The triangular factor of the intercept and the controls, and its inverse."""
        factor = factor_columns(self.data, self.columns("exog"), ["exog"], self.controls)
        refuse_collinear(self.data, factor.dependent)
        return factor.triangle, invert_triangular(factor.triangle)

    def _frame(self, factor: Array, full_rank: bool) -> Frame:
        if not full_rank:
            check_regressors(self.data, factor[:-1, :-1], self.columns(*REGRESSION).removed[:-1])
        return Frame(factor, self.means(*REGRESSION) if self.data.intercept else None)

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


def _drop_redundant_dummies(data: Observations, transformed: Transformed) -> None:
    if may_hold_dummies(data):
        names = data.names["exog"]
        if drop_redundant_controls(data, transformed.columns(["exog"])):
            transformed.keep_controls(np.flatnonzero(np.isin(names, data.names["exog"])))


def _remembered(cache: dict[Hashable, Any], key: Hashable, compute: Callable[[], T]) -> T:
    if key not in cache:
        cache[key] = compute()
    return cache[key]
