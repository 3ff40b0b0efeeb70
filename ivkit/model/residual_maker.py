"""Residual makers with their exact diagonal, or cluster blocks, for leaving rows out of a fit."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ..algebra.effects import NO_PIVOT, Effects
from ..algebra.low_rank import DENSE, LowRank
from ..core.arrays import Array, Codes
from ..core.errors import IVError
from ..core.limits import check_cost
from .hat import FITTED_EXACTLY, NARROW, control_hat, instrument_hat
from .identification import project
from .sample import Sample

TOLERANCE = 1e-11  # of conjugate gradients, against the right-hand side
USUAL_STEPS, MAX_STEPS = 100, 2000  # of them, for a whole fit and for one column


class ResidualMaker:
    """I less the projections on `effects` and `hats`, which are orthogonal, of `rank` in all."""

    def __init__(
        self, effects: Effects | None, hats: list[LowRank], groups: Codes | None, rank: int
    ) -> None:
        self.effects, self.hats, self.groups, self.rank = effects, hats, groups, rank

    def times(self, values: Array) -> Array:
        """The residuals of the columns of `values`."""
        values = self.effects.residualise(values) if self.effects else values
        return values - sum(hat.whole(values) for hat in self.hats)

    def own(self, values: Array) -> Array:
        """The diagonal, or the clusters' blocks, times `values`."""
        if self.groups is None and self.effects:
            left = values - self.effects.leverage[:, None] * values
            return left - sum(hat.own(values) for hat in self.hats)
        return values - sum(hat.own(values) for hat in self._all_hats)

    @cached_property
    def _all_hats(self) -> list[LowRank]:
        if self.groups is None:
            return self.hats
        hats = [*self.hats, *(_effect_hats(self.effects, self.groups) if self.effects else ())]
        seconds = USUAL_STEPS * sum(hat.seconds for hat in hats)
        check_cost(f"Leaving each cluster out of a fit on {self.rank:,} columns", seconds=seconds)
        return hats


def control_maker(sample: Sample, groups: Codes | None) -> ResidualMaker:
    """M, which removes the effects and the controls."""

    def build() -> ResidualMaker:
        hats = [control_hat(sample, groups)] if sample.controls else []
        return ResidualMaker(sample.effects, hats, groups, sample.absorbed + sample.controls)

    return sample.cached(("control maker", groups is None), build)


def first_stage_maker(sample: Sample, groups: Codes | None, method: str) -> ResidualMaker:
    """R, which removes the instruments as well, once the model is known to be identified."""
    controls = control_maker(sample, groups)
    joint = sample.cached("instruments as an effect", lambda: _as_effect(sample))
    if joint is None:
        rank = controls.rank + len(project(sample, method).kept)
        hats = [*controls.hats, instrument_hat(sample, groups)]
        return ResidualMaker(sample.effects, hats, groups, rank)
    effects, basis = joint
    return ResidualMaker(effects, [LowRank(basis, groups)], groups, effects.rank + basis.shape[1])


def solve_blocks(blocks: Callable[[Array], Array], values: Array, groups: Codes | None) -> Array:
    """Apply the pseudo-inverse of positive semidefinite `blocks` to `values` in their range."""
    if groups is None:
        diagonal = blocks(np.ones((len(values), 1)))
        return values / np.where(diagonal > FITTED_EXACTLY, diagonal, np.inf)
    from scipy.sparse.linalg import LinearOperator, cg

    # Most eigenvalues are near one, so conjugate gradients invert all the blocks in a few steps.
    operator = LinearOperator((len(values),) * 2, lambda v: blocks(v.reshape(-1, 1)), dtype=float)
    solved = [cg(operator, column, rtol=TOLERANCE, maxiter=MAX_STEPS) for column in values.T]
    if any(failed for _, failed in solved):
        raise IVError(
            "Some cluster cannot be left out of the fit: the controls, effects or instruments "
            "nearly single out its rows. Use finer clusters, or merge rare categories."
        )
    return np.column_stack([solution for solution, _ in solved])


def _as_effect(sample: Sample) -> tuple[Effects, Array] | None:
    """Many dummies of one category with the effects, and a basis of what controls add to them.

    This spares the factorisation of thousands of instruments.
    """
    data, k = sample.data, sample.controls
    z = data.arrays["instruments"]
    if not (sparse.issparse(z) and data.constant and z.shape[1] > max(NARROW, 2 * k)):
        return None
    if (z.data != 1).any() or np.diff(z.indptr).max() > 1 or sample.rows * k > 2e7:
        return None
    labels = np.unique(z @ np.arange(1, z.shape[1] + 1), return_inverse=True)[1]
    effects = Effects([*data.effects.values(), labels], data.weights)
    u = effects.residualise(sample.orthonormal[0][:, :-1])
    basis, lengths, _ = np.linalg.svd(u[:, :k], full_matrices=False)
    basis = basis[:, lengths > 1e-7]
    left = np.linalg.norm(u[:, k:] - basis @ (basis.T @ u[:, k:]), axis=0)
    rank = effects.rank + basis.shape[1] - sample.absorbed - k
    # `project` has the words for a model that is not identified.
    return (effects, basis) if rank >= len(left) and (left > 0.01).all() else None


def _effect_hats(effects: Effects, groups: Codes) -> list[LowRank]:
    """The projections on the largest effect, and on what it leaves of the others."""
    dummies: Any = effects.dummies
    dummies = dummies @ sparse.diags_array(dummies.power(2).sum(axis=0) ** -0.5)
    first, rest = dummies[:, : effects.sizes[0]], dummies[:, effects.sizes[0] :]
    if not (size := rest.shape[1]):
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
