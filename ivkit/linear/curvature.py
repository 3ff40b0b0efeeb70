"""The functions of the instruments that their linear span misses, for the hybrid methods."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ..core.arrays import Array, Codes
from ..core.limits import check_cost
from .categories import completion
from .conditioning import with_omitted_levels
from .design import Design
from .hat import distinct_cells, leave_out_hat
from .landmarks import Landmarks
from .low_rank import DENSE, LowRank, Streamed
from .pairs import frobenius_norm

HELD = 1 << 21  # the most features, times rows, that exist at once: 16 MB
NOTHING = 1e-7  # what rounding may leave of a function of the instruments, in each row


class Curvature:
    """The columns [Q, F], made for a few distinct rows, or cells, at a time.

    Q is a basis of the partialled instruments. F holds the `landmarks`' features of the
    standardised instruments, less their fit on the effects, the controls and the instruments.

    Attributes
    ----------
    rank : the number of columns of Q.
    first, cell : as `distinct_cells` gives them.
    """

    def __init__(self, sample: Design, count: int, seed: int) -> None:
        projection = sample.projection
        self._columns, self._root, self._effects = projection.columns, sample.root, sample.effects
        self.rank = sample.rank
        self.first, self.cell = distinct_cells(sample)
        cells = len(self.first)
        width = self.rank + min(count, cells)
        work = width * (width + self._columns.width) + 20 * count * (5 + self.rank)
        check_cost(
            f"hybrid with {width:,} instruments and landmarks on {cells:,} distinct rows",
            seconds=10 * cells * work / DENSE,
            gigabytes=8e-9 * (3 * cells * self.rank + 3 * sample.absorbed * width),
        )
        self.landmarks = Landmarks(_standardised_instruments(sample), count, seed, self.cell)
        self._step = max(HELD // (width + self._columns.width), 1)
        blocks = np.split(np.arange(cells), range(self._step, cells, self._step))

        on_columns, on_effects = self._cross_products(blocks)
        fitted = projection.inverse.T @ on_columns[projection.used[: projection.rank]]
        to_basis = np.eye(projection.rank)[:, projection.controls :]
        self._weights = projection.combine(np.hstack([to_basis, -fitted]))
        if self._effects:
            norms = np.full(fitted.shape[1], sample.rows**0.5)
            self._levels = self._effects.solve(on_effects, norms)
        self._table = None
        if cells * width <= HELD:
            self._table = np.concatenate([self._compute(block) for block in blocks])

    def at(self, cells: Codes) -> Array:
        """The rows of [Q, F] for some cells, in a new array."""
        return self._compute(cells) if self._table is None else self._table[cells]

    def matrix(self, groups: Codes | None, weight: float | None) -> LowRank | Streamed:
        """QQ' + weight FF', or FF' alone if `weight` is None, without the blocks of `groups`."""
        rows, cells = len(self.cell), len(self.first)
        if self._table is not None and groups is None and cells < rows:
            _, first = np.unique(self.cell, return_index=True)
            return LowRank(self._features(weight, first), cell=self.cell)
        if rows <= self._step:
            return LowRank(self._features(weight, np.arange(rows)), groups)
        return Streamed(partial(self._features, weight), rows, self._step, groups)

    def _features(self, weight: float | None, rows: Codes) -> Array:
        """The features of `matrix` on some rows."""
        block = self.at(self.cell[rows])
        if weight is None:
            return block[:, self.rank :]
        block[:, self.rank :] *= np.sqrt(weight)
        return block

    def _cross_products(self, blocks: list[Codes]) -> tuple[Array, Array]:
        """The products of the `_raw` features with the columns, and with the effects' dummies."""
        counts = np.bincount(self.cell)[:, None]
        on_columns: Any = 0.0
        on_effects: Any = 0.0
        for cells in blocks:
            totals, rows = counts[cells] * self._raw(cells), self.first[cells]
            on_columns += self._columns.take(rows).T @ totals
            if self._effects:
                on_effects += self._effects.dummies[rows].T @ totals
        return on_columns, on_effects

    def _raw(self, cells: Codes) -> Array:
        """The landmarks' features, weighted, before anything is partialled out of them."""
        raw = self.landmarks.features(self.landmarks.x[cells])
        return raw if self._root is None else raw * self._root[self.first[cells], None]

    def _compute(self, cells: Codes) -> Array:
        rows = self.first[cells]
        block = self._columns.take(rows) @ self._weights
        block[:, self.rank :] += self._raw(cells)
        if self._effects:
            block[:, self.rank :] -= self._effects.dummies[rows] @ self._levels
        return block


def curvature(sample: Design, landmarks: int, seed: int) -> Curvature | None:
    """The sample's `Curvature`, or None if the instruments span all functions of themselves."""
    if not sample.shared("leaves curvature", lambda: _leaves_curvature(sample)):
        return None
    return sample.shared(("curvature", landmarks, seed), lambda: Curvature(sample, landmarks, seed))


def hybrid_matrix(
    sample: Design, groups: Codes | None, share: float, landmarks: int, seed: int
) -> tuple[LowRank | Streamed | None, int]:
    """The matrix A of `hybrid` and the number of landmarks used, or None and 0 if it is HFUL's."""

    def build() -> tuple[LowRank | Streamed | None, int]:
        features = curvature(sample, landmarks, seed) if share else None
        if features is None:
            return None, 0
        curved = frobenius_norm(features.matrix(groups, None))
        if curved <= NOTHING * sample.rows:
            return None, 0
        linear = frobenius_norm(leave_out_hat(sample, groups))
        return features.matrix(groups, share * linear / curved), len(features.landmarks.points)

    return sample.shared(("hybrid", groups is None, share, landmarks, seed), build)


def _leaves_curvature(sample: Design) -> bool:
    """Whether some function of the instruments is not spanned. If any is, a generic one is."""
    projection, z = sample.projection, sample.data.arrays["instruments"]
    norms = np.linalg.norm(projection.factor[:, projection.controls : projection.rank], axis=0)
    weights = np.zeros(z.shape[1])
    weights[projection.kept] = np.random.default_rng(0).standard_normal(len(norms)) / norms
    mixture = z @ weights
    generic = np.cos(1 + 3 * mixture / (mixture.std() or 1))
    if sample.root is not None:
        generic *= sample.root
    return bool(np.mean((generic - sample.project(generic)) ** 2) > NOTHING**2)


def _standardised_instruments(sample: Design) -> Array:
    """The standardised instruments by cell: none that is redundant, but all a category's levels."""
    first, cell = distinct_cells(sample)
    weights = np.bincount(cell, sample.data.weights) / sample.rows

    def centred(role: str, columns: Codes) -> Array:
        values = sample.data.arrays[role][first][:, columns]
        values = values.toarray() if sparse.issparse(values) else values
        return np.asarray(values - weights @ values)

    complete, kept = completion(sample), sample.projection.kept
    if complete is None:
        z, scales = centred("instruments", kept), np.ones(len(kept))
    else:
        # An omitted level of an instrument may be made up of controls, as in g:z with z a control.
        controls, width = len(sample.data.names["exog"]), complete.weights.shape[0]
        added = np.flatnonzero(complete.is_instrument[width:])
        needed = np.flatnonzero(abs(complete.weights[:controls][:, added]).sum(axis=1))
        rows = np.r_[needed, controls:width]
        x = np.hstack(
            [centred("exog", needed), centred("instruments", np.arange(width - controls))]
        )
        z = with_omitted_levels(x, complete.weights[rows][:, added])
        places = np.r_[rows, width + added]
        is_wanted = complete.is_level[places] | np.isin(places, controls + kept)
        is_wanted &= complete.is_instrument[places]
        z, scales = z[:, is_wanted], complete.scales[places][is_wanted]
    varies = np.ptp(z, axis=0) > 0
    z = z[:, varies]
    return np.asarray(z * (scales[varies] / np.sqrt(np.einsum("i,ij,ij->j", weights, z, z))))
