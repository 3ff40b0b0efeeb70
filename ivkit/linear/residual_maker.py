"""Residual makers with their exact diagonal, or cluster blocks, for leaving rows out of a fit."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ..algebra.effects import NO_PIVOT, Effects
from ..core.arrays import Array, Codes
from ..core.errors import IVError
from ..core.limits import check_cost
from .design import Design
from .hat import NARROW, control_hat, leave_out_hat
from .leverage import divisor
from .low_rank import DENSE, LowRank
from .operator import Operator

TOLERANCE = 1e-11  # of conjugate gradients, against the right-hand side
ROUNDING = 1e-13  # what a product with a residual maker may leave of a column that it removes
SMALL_BLOCK, HELD_BLOCKS = 32, 1 << 19  # rows in a cluster, and entries in all, to hold blocks
USUAL_STEPS, MAX_STEPS = 100, 2000  # of conjugate gradients, for a whole fit and for one column


class ResidualMaker(Operator):
    """I less the projections on `effects` and `hats`, which are orthogonal, of `rank` in all."""

    def __init__(
        self, effects: Effects | None, hats: list[LowRank], groups: Codes | None, rank: int
    ) -> None:
        self.effects, self.hats, self.groups, self.rank = effects, hats, groups, rank

    def times(self, values: Array) -> Array:
        if self.effects:
            values = self.effects.residualise(values)
        return values - sum(hat.whole(values) for hat in self.hats)

    def own(self, values: Array) -> Array:
        """The diagonal, or the clusters' blocks, times `values`."""
        if self.groups is None:
            return (1 - np.reshape(self.leverage, (-1, 1))) * values
        if self._small_blocks is not None:
            return np.asarray(self._small_blocks @ values)
        return self._blocks_times(values)

    @cached_property
    def leverage(self) -> Array:
        """Each row's leverage in all that is removed. It is one zero if nothing is."""
        of_effects = self.effects.leverage if self.effects else np.zeros(1)
        return sum((hat.diagonal for hat in self.hats), of_effects)

    def _blocks_times(self, values: Array) -> Array:
        return values - sum(hat.own(values) for hat in self._block_hats)

    @cached_property
    def _small_blocks(self) -> sparse.csr_array | None:
        """The clusters' blocks as one sparse matrix, if they are small enough to hold."""
        assert self.groups is not None
        groups, rows, sizes = self.groups, len(self.groups), np.bincount(self.groups)
        if sizes.max() > SMALL_BLOCK or rows * sizes.max() > HELD_BLOCKS:
            return None
        # A column that marks the j-th row of every cluster gives the j-th column of every block.
        order, starts = np.argsort(groups, kind="stable"), sizes.cumsum() - sizes
        marks = np.zeros((rows, sizes.max()))
        marks[order, np.arange(rows) - starts[groups[order]]] = 1
        row, place = np.nonzero(np.arange(sizes.max()) < sizes[groups, None])
        column = order[starts[groups[row]] + place]
        return sparse.csr_array((self._blocks_times(marks)[row, place], (row, column)))

    @cached_property
    def _block_hats(self) -> list[LowRank]:
        """The `hats`, and those of the effects."""
        assert self.groups is not None
        hats = list(self.hats)
        if self.effects:
            hats += _effect_hats(self.effects, self.groups)
        seconds = USUAL_STEPS * sum(hat.seconds for hat in hats)
        check_cost(f"Leaving each cluster out of a fit on {self.rank:,} columns", seconds=seconds)
        return hats


def control_maker(sample: Design, groups: Codes | None) -> ResidualMaker:
    """M, which removes the effects and the controls."""

    def build() -> ResidualMaker:
        hats = [control_hat(sample, groups)] if sample.controls else []
        return ResidualMaker(sample.effects, hats, groups, sample.absorbed + sample.controls)

    return sample.shared(("control maker", groups is None), build)


def first_stage_maker(sample: Design, groups: Codes | None) -> ResidualMaker:
    """R, which removes the instruments as well."""

    def build() -> ResidualMaker:
        if instruments_are_an_effect(sample):
            effects, basis = sample.shared("instruments as an effect", lambda: _as_effect(sample))
            rank = effects.rank + basis.shape[1]
            return ResidualMaker(effects, [LowRank(basis, groups)], groups, rank)
        M = control_maker(sample, groups)
        hats = [*M.hats, leave_out_hat(sample, groups)]
        return ResidualMaker(sample.effects, hats, groups, M.rank + sample.rank)

    return sample.shared(("first stage maker", groups is None), build)


def instruments_are_an_effect(sample: Design) -> bool:
    """Whether the instruments are many dummies of one category, which R absorbs as an effect.

    That spares the factorisation of thousands of columns.
    """
    z, k = sample.data.arrays["instruments"], sample.controls
    if not (sparse.issparse(z) and sample.data.constant):
        return False
    if z.shape[1] <= max(NARROW, 2 * k) or sample.rows * k > 2e7:
        return False
    return bool((z.data == 1).all() and np.diff(z.indptr).max() <= 1)


def solve_blocks(
    blocks: Callable[[Array], Array],
    values: Array,
    groups: Codes | None,
    origin: Array | None = None,
) -> Array:
    """Apply the pseudo-inverse of positive semidefinite `blocks` to `values` in their range.

    If `values` are the residuals of some columns, pass those as `origin`. A column that was
    removed whole leaves only rounding, which is not in the range, and is then taken for zero.
    """
    if groups is None:
        return values / divisor(1 - blocks(np.ones((len(values), 1))))
    from scipy.sparse.linalg import LinearOperator, cg

    # Most eigenvalues are near one, so conjugate gradients invert all the blocks in a few steps.
    operator = LinearOperator((len(values),) * 2, lambda v: blocks(v.reshape(-1, 1)), dtype=float)
    floors = ROUNDING * np.linalg.norm(values if origin is None else origin, axis=0)
    solved = np.empty_like(values)
    for j, floor in enumerate(floors):
        solved[:, j], failed = cg(
            operator, values[:, j], rtol=TOLERANCE, atol=floor, maxiter=MAX_STEPS
        )
        if failed:
            raise IVError(
                "Some cluster cannot be left out of the fit: the controls, effects or instruments "
                "nearly single out its rows. Use finer clusters, or merge rare categories."
            )
    return solved


def _as_effect(sample: Design) -> tuple[Effects, Array]:
    """The effects with the instruments' category among them, and a basis of what controls add."""
    data = sample.data
    z = data.arrays["instruments"]
    labels = np.unique(z @ np.arange(1, z.shape[1] + 1), return_inverse=True)[1]
    effects = Effects([*data.effects.values(), labels], data.weights)
    if not sample.controls:
        return effects, np.empty((sample.rows, 0))
    controls = effects.residualise(sample.orthonormal[0][:, : sample.controls])
    basis, lengths, _ = np.linalg.svd(controls, full_matrices=False)
    return effects, basis[:, lengths > 1e-7]


def _effect_hats(effects: Effects, groups: Codes) -> list[LowRank]:
    """The projections on the largest effect, and on what it leaves of the others."""
    dummies: Any = effects.dummies
    dummies = dummies @ sparse.diags_array(dummies.power(2).sum(axis=0) ** -0.5)
    first, rest = dummies[:, : effects.sizes[0]], dummies[:, effects.sizes[0] :]
    size = rest.shape[1]
    if not size:
        return [LowRank(first, groups)]
    cross = (first.T @ rest).tocsr()
    filled = np.diff(cross.indptr)[effects.codes[0]].astype(float)
    check_cost(
        f"The clusters' leverages in {dummies.shape[1]:,} effects",
        seconds=size**3 / DENSE,
        gigabytes=32e-9 * size**2 + 60e-9 * filled.sum(),
    )
    gram = (rest.T @ rest - cross.T @ cross).toarray()
    if gram.diagonal().max() <= NO_PIVOT:
        return [LowRank(first, groups)]
    factor, order, rank, _ = lapack.dpstrf(gram, tol=NO_PIVOT)
    upper, kept = np.triu(lapack.dpotri(factor[:rank, :rank])[0]), order[:rank] - 1
    rest = (rest[:, kept] - first @ cross[:, kept]).tocsr()
    return [LowRank(first, groups), LowRank(rest, groups, upper + np.triu(upper, 1).T)]
