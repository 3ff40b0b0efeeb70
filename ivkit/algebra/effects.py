"""Absorb any number of fixed effects, without a dense matrix of their dummies.

The effect with most levels is removed exactly, by group means. What that leaves of the others'
normal equations, the Schur complement S, is factored if it is small, and otherwise solved by
conjugate gradients. Where few rows connect the levels, those crawl; but S is then very sparse, and
its sparse factor takes over.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ..core.arrays import Array, Codes
from ..core.errors import IVError
from ..core.limits import check_cost

DIRECT = 600  # levels beside the largest effect's, up to which S is factored at once
EXACT_RANK = 6000  # and up to which it is factored when only that can tell its rank
TOLERANCE = 1e-13  # of the normal equations' residual, against the column's norm
STALLED = 1e-10  # and what is accepted once rounding keeps it from falling further
TRIAL, MAX_STEPS = 40, 20_000  # steps of conjugate gradients before, and after, S is formed
SPARSE_FLOPS = 2e9  # the most that a sparse factor of S may cost
RIDGE = 1e-12  # on a sparse factor of S, which is singular
NO_PIVOT = 1e-10  # a pivot of S this small, against its level's weight, is rounding


class Effects:
    """The span of D, the dummies of some effects with each row times the root of its weight.

    Attributes
    ----------
    codes, sizes : each effect's labels and number of levels, the largest first.
    dummies : D, as a sparse matrix.
    """

    def __init__(self, codes: Sequence[Codes], weights: Array | None = None) -> None:
        self.codes = sorted(codes, key=lambda labels: -labels.max())
        self.sizes = [int(labels.max()) + 1 for labels in self.codes]
        rows, count = len(codes[0]), len(codes)
        self._weights = np.ones(rows) if weights is None else weights
        self._starts = np.cumsum([0, *self.sizes])
        columns = np.empty((rows, count), np.int32)
        for j, labels in enumerate(self.codes):
            np.add(labels, self._starts[j], out=columns[:, j], casting="unsafe")
        roots = np.ones(rows * count) if weights is None else np.repeat(np.sqrt(weights), count)
        starts = np.arange(0, roots.size + 1, count).astype(np.int32 if roots.size < 2**31 else int)
        self.dummies = sparse.csr_array((roots, columns.ravel(), starts), (rows, self._starts[-1]))
        totals = np.concatenate([np.bincount(labels, self._weights) for labels in self.codes])
        self._first, self._rest = np.split(totals, self.sizes[:1])
        self._spans = [slice(*ends) for ends in pairwise(self._starts[1:] - self.sizes[0])]
        self._hard = False

    def residualise(self, x: Array) -> Array:
        """The residuals of the columns of `x`, whose rows carry the roots of the weights."""
        x = np.array(x, order="C")
        # The first pass takes out the means, so that the second is judged by what they leave.
        x -= self.dummies @ self._pad((self.dummies.T @ x)[: self.sizes[0]] / self._first[:, None])
        norms = np.sqrt(np.einsum("ij,ij->j", x, x))
        x -= self.dummies @ self.solve(self.dummies.T @ x, norms)
        return x

    def solve(self, sums: Any, norms: Array) -> Any:
        """Coefficients A with D'D A = `sums`, which is D'x for columns x with these `norms`."""
        if len(self.codes) == 1:
            return sparse.diags_array(1 / self._first) @ sums
        if sparse.issparse(sums):
            what = f"Absorbing {sums.shape[0]:,} effects from {sums.shape[1]:,} dummies"
            check_cost(what, gigabytes=32e-9 * sums.shape[0] * sums.shape[1])
            sums = sums.toarray()
        means = sums[: self.sizes[0]] / self._first[:, None]
        rest = self._solve_rest(sums[self.sizes[0] :] - self._cross.T @ means, norms)
        return np.vstack([means - self._cross @ rest / self._first[:, None], rest])

    @cached_property
    def rank(self) -> int:
        """The rank of D. It is exact, but for an upper bound in one rare case.

        That is three or more effects, with thousands of levels beside the largest's, of which the
        smaller ones are redundant in more than their constant.
        """
        if len(self.codes) == 1:
            return self.sizes[0]
        if len(self._rest) > DIRECT:
            count = len(self.codes)
            if count == 2 or self._only_constants_are_redundant():
                return sum(self.sizes) - self._components(0, 1) - (count - 2)
            if len(self._rest) > EXACT_RANK:
                pairs = (max(self._components(i, j) for i in range(j)) for j in range(1, count))
                return sum(self.sizes) - sum(pairs)
        return self.sizes[0] + len(self._factor[1])

    @cached_property
    def leverage(self) -> Array:
        """The diagonal of the projection on D."""
        largest = self.codes[0]
        leverage = 1 / self._first[largest]
        if len(self.codes) > 1:
            size = len(self._rest)
            what = f"Leverages with {self.sizes[0]:,} and {size:,} further effects"
            check_cost(what, gigabytes=8e-9 * size * (self.sizes[0] + 2 * size))
            factor, kept = self._factor
            inverse = np.zeros((size, size))
            if len(kept):
                upper = np.triu(lapack.dpotri(factor)[0])
                inverse[np.ix_(kept, kept)] = upper + np.triu(upper, 1).T
            shares = sparse.diags_array(1 / self._first) @ self._cross
            solved = shares @ inverse
            leverage += shares.multiply(solved).sum(axis=1)[largest]
            levels = self.dummies.indices.reshape(len(largest), -1).T[1:] - self.sizes[0]
            for own in levels:
                leverage += sum(inverse[own, other] for other in levels) - 2 * solved[largest, own]
        return leverage * self._weights

    def __getstate__(self) -> dict[str, Any]:
        """A sparse factor cannot be pickled, and is made again when needed."""
        return {name: value for name, value in vars(self).items() if name != "_sparse_solver"}

    def _pad(self, means: Array) -> Array:
        return np.vstack([means, np.zeros((len(self._rest), means.shape[1]))])

    def _table(self, i: int, j: int) -> Any:
        """The weight of each pair of levels of two effects."""
        pairs = self.codes[i].astype(np.int32), self.codes[j].astype(np.int32)
        return sparse.csr_array((self._weights, pairs), (self.sizes[i], self.sizes[j]))

    @cached_property
    def _cross(self) -> Any:
        """The block of D'D between the largest effect and the others."""
        return sparse.hstack([self._table(0, j) for j in range(1, len(self.codes))], "csr")

    @cached_property
    def _own(self) -> Any:
        """The block of D'D among the others."""
        others = range(1, len(self.codes))
        above = [[self._table(i, j) if i < j else None for j in others] for i in others]
        for i, span in enumerate(self._spans):
            above[i][i] = sparse.diags_array(self._rest[span] / 2)
        half = sparse.block_array(above, format="csr")
        return half + half.T

    @cached_property
    def _schur(self) -> Any:
        shares = sparse.diags_array(1 / self._first) @ self._cross
        return (self._own - self._cross.T.tocsr() @ shares).tocsr()

    @cached_property
    def _factor(self) -> tuple[Array, Codes]:
        """The Cholesky factor of S on levels that span it, and those levels."""
        size, scale = len(self._rest), np.sqrt(self._rest)
        check_cost(f"Factoring {size:,} effects", seconds=size**3 / 3e10, gigabytes=16e-9 * size**2)
        scaled = self._schur.toarray(order="F")
        scaled /= scale
        scaled /= scale[:, None]
        if scaled.diagonal().max() <= NO_PIVOT:
            return np.empty((0, 0)), np.empty(0, np.intp)
        factor, order, rank, _ = lapack.dpstrf(scaled, tol=NO_PIVOT, overwrite_a=True)
        kept = order[:rank] - 1
        return np.asfortranarray(factor[:rank, :rank] * scale[kept]), kept

    def _times(self, a: Array) -> Array:
        if self._hard:
            return np.asarray(self._schur @ a)
        return np.asarray(self._own @ a - self._cross.T @ (self._cross @ a / self._first[:, None]))

    def _solve_rest(self, sums: Array, norms: Array) -> Array:
        solution = np.zeros(sums.shape)
        if len(self._rest) <= DIRECT:
            factor, kept = self._factor
            if len(kept):
                solution[kept] = lapack.dpotrs(factor, sums[kept])[0]
            return solution
        if not self._hard and self._descend(solution, sums, norms):
            return solution
        self._hard = True
        if not self._descend(solution, sums, norms):
            raise IVError(
                f"Absorbing the effects did not converge in {MAX_STEPS:,} steps: too few rows "
                "connect their levels, or the weights are extreme. Absorb coarser effects, or keep "
                "a well-connected part of the data."
            )
        return solution

    def _descend(self, solution: Array, sums: Array, norms: Array) -> bool:
        """Improve `solution` by conjugate gradients, and say whether it has converged."""
        weights = self._rest[:, None]
        nearly_solve = self._sparse_solver if self._hard else None
        diagonal = self._schur.diagonal()[:, None] if self._hard else weights
        # A level that no row connects to another holds only rounding, which must not be magnified.
        diagonal = np.where(diagonal > NO_PIVOT * weights, diagonal, weights)
        residual = sums - self._times(solution) if solution.any() else sums.copy()
        direction, before = np.zeros(sums.shape), np.ones(len(norms))
        live, error = np.ones(len(norms), bool), np.full(len(norms), np.inf)
        for step in range(MAX_STEPS if self._hard else TRIAL):
            for span in self._spans:  # no solution can remove rounding along an effect's constant
                residual[span] -= weights[span] * (residual[span].sum(axis=0) / weights[span].sum())
            last, error = error, np.sqrt((residual**2 / weights).sum(axis=0))
            live &= ~(error <= np.where(error < 0.99 * last, TOLERANCE, STALLED) * norms)
            if not live.any():
                return True
            if step == 1:
                first = error
            if not self._hard and step == 5 and (error > 0.03 * first)[live].any():
                break
            if nearly_solve:  # plain refinement, which rounding along S's null space cannot upset
                direction = nearly_solve(residual) * live
                solution += direction
                residual -= self._times(direction)
                continue
            slope = residual / diagonal
            now = np.where(live, np.einsum("ij,ij->j", residual, slope), 1.0)
            direction = (slope + direction * (now / before)) * live
            change = self._times(direction)
            length = now / np.where(live, np.einsum("ij,ij->j", direction, change), 1.0)
            solution += length * direction
            residual -= length * change
            before = now
        return False

    @cached_property
    def _sparse_solver(self) -> Callable[[Array], Array] | None:
        """A sparse factor of S, slightly ridged, if that is cheap."""
        from scipy.sparse.csgraph import reverse_cuthill_mckee
        from scipy.sparse.linalg import splu

        rounding = 1 + self._rest / self._weights.mean() / 1000  # which grows with a level's rows
        ridged = (self._schur + sparse.diags_array(RIDGE * rounding * self._rest)).tocsr()
        degrees = np.diff(ridged.indptr)
        hubs = degrees > 10 * np.median(degrees) + 50  # such as years, which meet every firm
        order = np.flatnonzero(~hubs)
        order = np.r_[order[reverse_cuthill_mckee(ridged[order][:, order], True)], *hubs.nonzero()]
        ordered = ridged[order][:, order]
        # The factor fills no more than the envelope, whose columns' heights bound its cost.
        reach = np.minimum.reduceat(ordered.indices, ordered.indptr[:-1])
        heights = np.cumsum(np.bincount(reach, minlength=len(order)) - 1.0)
        if heights @ heights > SPARSE_FLOPS * max(len(self._weights) / 1e6, 1):
            return None
        factor = splu(ordered.tocsc(), "NATURAL", 0.0, options={"SymmetricMode": True})
        back = np.argsort(order)
        return lambda residual: factor.solve(residual[order])[back]

    def _components(self, i: int, j: int) -> int:
        """Two effects share one constant for each connected group of their levels."""
        from scipy.sparse.csgraph import connected_components

        table = self._cross[:, : self.sizes[1]] if (i, j) == (0, 1) else self._table(i, j)
        size = sum(table.shape)
        starts = np.r_[table.indptr, np.full(table.shape[1], table.nnz, table.indptr.dtype)]
        graph = sparse.csr_array((table.data, table.indices + self.sizes[i], starts), (size, size))
        return int(connected_components(graph, directed=False)[0])

    def _only_constants_are_redundant(self) -> bool:
        """Whether the effects after the second can be recovered, up to a constant each."""
        given = np.random.default_rng(0).standard_normal((len(self._rest), 1))
        given[: self.sizes[1]] = 0
        lost = given - self._solve_rest(self._times(given), 100 * np.sqrt(self._rest @ given**2))
        return all(np.ptp(lost[span]) < 1e-6 for span in self._spans[1:])


def is_nested(inner: Codes, outer: Codes) -> bool:
    """Whether all rows with one label of `inner` share their label of `outer`."""
    label = np.empty(inner.max() + 1, np.intp)
    label[inner] = outer
    return bool((label[inner] == outer).all())


def without_singletons(codes: Sequence[Codes], counts: Array | None = None) -> np.ndarray:
    """The rows left when those alone in some level are dropped, again and again."""
    left = np.ones(len(codes[0])) if counts is None else counts.copy()
    while True:
        alone = np.logical_or.reduce([np.bincount(labels, left)[labels] == 1 for labels in codes])
        if not left[alone].any():
            return left > 0
        left[alone] = 0
