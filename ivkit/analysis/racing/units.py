"""The units that draw a sign each, and the blocks of the projections that belong to them."""

import contextlib
import math

import numpy as np

from ...core.arrays import Array, Codes
from ...core.errors import IVError, quoted
from ...linear.covariance import Covariance
from ...linear.low_rank import LowRank
from ...linear.residual_maker import control_maker, first_stage_maker
from ...model.leave_out import check_first_stage
from ...model.model import Model
from ...model.rebuilt import clustered_by
from .errors import SHORTEST

FEWEST = 6  # units; five have only 32 patterns of signs
FEWEST_BLOCKS = 10  # that long lags may leave of a time series
FITTED = 0.01  # one less the leverage, below which a row's residual says nothing of its error
NESTED = 0.5  # the share of the instruments that may lie within single units
UNEVEN, DENSE_ROWS = 0.25, 2000  # the range of leverages, and the most rows, for `_sharpened`
BANDS, BAND_ROWS, ROUNDS = 4, 10, 3  # of leverage; the fewest rows in one; passes over them
TERMS, TOLERANCE = 200, 1e-6  # of the series for an inverse root


class Units:
    """Rows, clusters or blocks of periods, which are taken to be independent.

    Attributes
    ----------
    groups : each row's unit, or None if the units are rows.
    count, noun : how many there are, and what they are called.
    places : each row's place in time, if the rows are one long series; otherwise None.
    fitted : the number of rows that the instruments fit all but exactly.
    """

    def __init__(self, model: Model, covariance: Covariance) -> None:
        _refuse_unsupported(model, covariance)
        self.groups: Codes | None = None
        self.places: Codes | None = None
        self.noun = "rows"
        if covariance.kind == "clustered":
            self.groups, self.noun = model.clusters, "clusters"
        if covariance.kind == "hac":
            places = model.sample.places()
            if places.max() + 1 == len(places) >= SHORTEST:
                self.places = places
            self.groups = _blocks(places, covariance.lags)
            self.noun = "blocks of periods"
            model = clustered_by(model, self.groups)
        self._rows = model.sample.rows
        self.count = self._rows if self.groups is None else int(self.groups.max()) + 1
        if self.count < FEWEST:
            raise IVError(
                f"calibrate draws a sign for each of the {self.noun}, and {self.count} are too "
                f"few: it needs {FEWEST}. Race a design of your own instead."
            )
        check_first_stage(model.sample, "calibrate")
        self._controls = control_maker(model.sample, self.groups)
        self._all = first_stage_maker(model.sample, self.groups)
        self._blind = np.zeros(self._rows, bool)
        if self.groups is None:
            ones = np.ones((self._rows, 1))
            self._blind = ((self._all.own(ones) < FITTED) & (self.own_fit(ones) > FITTED))[:, 0]
        else:
            self._refuse_nested(model)
        self.fitted = int(self._blind.sum())

    def own_fit(self, values: Array) -> Array:
        """Each unit's block of the projection on the partialled instruments, times `values`."""
        return self._controls.own(values) - self._all.own(values)

    def errors(self, residuals: Array, removed: Array) -> Array:
        """Undo the shrinking of `residuals`, from which the orthonormal columns `removed` went too.

        Each unit's part is multiplied by the inverse root of its block of the residual maker. A row
        that the instruments fit exactly has no residual to speak of, and borrows another's.
        """
        extra = LowRank(removed, self.groups) if removed.size else None

        def blocks(values: Array) -> Array:
            own = self._all.own(values)
            return own if extra is None else own - extra.own(values)

        if self.groups is None:
            diagonal = blocks(np.ones((self._rows, 1)))
            errors = residuals / np.sqrt(np.where(diagonal > 1e-8, diagonal, np.inf))
            donors = np.flatnonzero(diagonal[:, 0] >= FITTED)
            if not len(donors):
                raise IVError("calibrate finds no residuals to draw from. Use fewer instruments.")
            # In order of size, so that the loans span all sizes. Rounding must not break a tie.
            sizes = errors[donors, 0] / np.abs(errors[donors, 0]).max()
            donors = donors[np.argsort(sizes.round(6), kind="stable")]
            places = (np.arange(self.fitted) + 0.5) / max(self.fitted, 1) * len(donors)
            if self._rows <= DENSE_ROWS and np.ptp(diagonal[donors]) > UNEVEN:
                maker = self._all.times(np.eye(self._rows)) - removed @ removed.T
                errors[donors] = _sharpened(errors[donors], maker[np.ix_(donors, donors)])
            errors[self._blind] = errors[donors[places.astype(int)]]
            return np.asarray(errors)
        # The binomial series of (I - H)^(-1/2), with H the blocks of the hat matrix.
        term, total = residuals, residuals.copy()
        sizes = np.linalg.norm(residuals, axis=0)
        for power in range(1, TERMS):
            term = (term - blocks(term)) * (1 - 0.5 / power)
            total += term
            if (np.linalg.norm(term, axis=0) <= TOLERANCE * sizes).all():
                break
        return total

    def _refuse_nested(self, model: Model) -> None:
        """An instrument within one unit leaves no residual from which to learn its noise."""
        assert self.groups is not None
        instruments = model.sample.data.arrays["instruments"]
        nested = [
            len(np.unique(self.groups[model.sample.data.column("instruments", j) != 0])) == 1
            for j in np.unique(np.linspace(0, instruments.shape[1] - 1, 50).astype(int))
        ]
        if np.mean(nested) > NESTED:
            raise IVError(
                f"calibrate cannot tell signal from noise: most instruments are zero outside one "
                f"of the {self.noun}. Cluster on the unit that is assigned together, such as a "
                "sitting and not a judge."
            )


def _sharpened(errors: Array, maker: Array) -> Array:
    """The errors, rescaled so that their own residuals look like the data's at every leverage.

    A residual mixes its row's error with the others', which hides part of any tie between variance
    and leverage. Such a tie is what biases LIML. So in each band of leverage, this matches the
    covariance that the rescaled residuals of a draw would have to the one that was observed.
    """
    leverage = 1 - maker.diagonal()
    mixing = maker**2 / (maker**2).sum(axis=1, keepdims=True)
    order = np.argsort(-leverage.round(9), kind="stable")
    shares = np.cumsum(leverage[order]) / leverage.sum()
    cuts = np.searchsorted(shares, np.arange(1, BANDS) / BANDS)
    cuts = np.maximum(cuts, BAND_ROWS * np.arange(1, BANDS))
    bands = [rows for rows in np.split(order, cuts) if len(rows) >= BAND_ROWS]
    sharpened = errors.copy()
    for rows in bands * ROUNDS:
        expected = sharpened.T @ (mixing[rows].sum(axis=0)[:, None] * sharpened)
        with contextlib.suppress(np.linalg.LinAlgError):  # errors that are collinear in the band
            have, want = map(np.linalg.cholesky, (expected, errors[rows].T @ errors[rows]))
            sharpened[rows] = sharpened[rows] @ np.linalg.solve(have.T, want.T)
    return sharpened


def _refuse_unsupported(model: Model, covariance: Covariance) -> None:
    data = model.sample.data
    if covariance.two_way:
        raise IVError(
            f"calibrate does not support two-way clusters ({quoted(data.clusters)}): no one sign "
            "can keep both kinds of dependence. Cluster on the variable with fewer levels."
        )
    if data.frequencies is not None and covariance.kind != "clustered":
        raise IVError(
            "calibrate does not support frequency weights without clusters, since each repeated "
            "row needs an error of its own. Repeat the rows: data.loc[data.index.repeat(counts)]."
        )


def _blocks(places: Codes, lags: int) -> Codes:
    """Each row's block of consecutive periods: about the root of T, or fewer for long lags."""
    total = int(places.max()) + 1
    count = min(round(math.sqrt(total)), total // (lags + 1))
    return np.asarray(places * min(max(count, FEWEST_BLOCKS), total) // total)
