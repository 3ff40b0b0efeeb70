"""Sums over the pairs of distinct rows, or clusters, which many-instrument variances need.

Each is a sum over all pairs, less the pairs of a group with itself. With A_gh = F_g B F_h', the
first is a trace of products of matrices as wide as F, so no pair need be visited.
"""

from typing import Any

import numpy as np

from .._kernels.rows import sum_by_cell
from ..core.arrays import Array
from ..core.limits import check_cost
from .low_rank import DENSE, SPARSE, LowRank, Streamed
from .operator import members_of

BLOCK = 512  # the most rows of a square matrix that are made at once
FEW_FEATURES = 32  # up to which it does not pay to split the rows by their weights' signs
HELD_SQUARES = 2500  # distinct rows up to which the squares of A may be kept: 50 MB


def pair_sum(A: LowRank | Streamed, left: Array, right: Array) -> Array:
    """Sum (a_g' A_gh d_h)(c_h' A_hg b_g) over the pairs of distinct groups g and h.

    a and c are columns of `left`, and b and d of `right`. The result has a row for each (a, b) and
    a column for each (c, d), in the order of a Kronecker product. Where each row is its own
    group, the term is A_gh^2 a_g b_g c_h d_h.
    """
    if isinstance(A, Streamed):
        return _streamed_pairs(A, left, right)
    if A.groups is None:
        products = _products(left, right)
        own = A.own(products)
        return _all_pairs_of_rows(A, A.by_cell(products)) - own.T @ own
    return _all_pairs_of_groups(A, left, right) - _own_pairs(A, left, right)


def frobenius_norm(A: LowRank | Streamed) -> float:
    """The root of the sum of the squares of A's entries."""
    if isinstance(A, LowRank) and A.groups is None:
        ones = np.ones((len(A.diagonal), 1))
        return float(np.sqrt(max(pair_sum(A, ones, ones).item(), 0)))
    gram, own = 0, 0.0
    for _, part in A.parts():
        gram += part.features.T @ part.features
        own += _own_squares(part)
    return float(np.sqrt(max(_traces(part, [gram]).item() - own, 0)))


def _products(left: Array, right: Array) -> Array:
    """Each column of `left` times each column of `right`."""
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)


def _gram(f: Array, weights: Array) -> Array:
    """F' diag(weights) F. If F is wide, two symmetric products take half the work of one other."""
    if f.shape[1] <= FEW_FEATURES:
        return np.asarray((f.T * weights) @ f)
    roots, is_positive = np.sqrt(np.abs(weights))[:, None], weights > 0
    positive, negative = f[is_positive], f[~is_positive]
    positive *= roots[is_positive]
    negative *= roots[~is_positive]
    return positive.T @ positive - negative.T @ negative


def _all_pairs_of_rows(A: LowRank, v: Array) -> Array:
    """Sum (F B F')_ij^2 v_i v_j' over all the cells i and j, by the cheapest route."""
    f, width = A.features, v.shape[1]
    cells, rank = f.shape
    by_pairs, by_traces = cells**2 * (rank + width), cells * rank**2 * width
    if not A.is_dense:
        if cells <= min(HELD_SQUARES, 2 * rank):
            return np.asarray(v.T @ (A.squares @ v))
        return _traces(A, [f.T @ f.multiply(column[:, None]) for column in v.T])
    if cells <= BLOCK and by_pairs < 4 * by_traces:
        return np.asarray(v.T @ (A.squares @ v))
    check_cost("The jackknife variance", seconds=min(by_pairs, by_traces) * 2 / DENSE)
    blocks = [slice(start, start + BLOCK) for start in range(0, cells, BLOCK)]
    if by_pairs >= by_traces:
        return _traces(A, [sum(_gram(f[i], column[i]) for i in blocks) for column in v.T])
    if cells <= HELD_SQUARES:
        return np.asarray(v.T @ (A.squares @ v))
    return np.asarray(sum(v[i].T @ ((f[i] @ f[j].T) ** 2 @ v[j]) for i in blocks for j in blocks))


def _all_pairs_of_groups(A: LowRank, left: Array, right: Array) -> Array:
    """`pair_sum` with the pairs g = h left in."""
    assert A.groups is not None
    count, rank = int(A.groups.max()) + 1, A.features.shape[1]
    width, fewer = left.shape[1] * right.shape[1], min(count, rank)
    what = f"The jackknife variance of {count:,} clusters on {rank:,} columns"
    check_cost(what, gigabytes=8e-9 * (width + 2) * (count * rank if A.is_dense else fewer**2))
    lefts = [A.group_sums(column) for column in left.T]
    rights = [A.group_sums(column) for column in right.T]
    check_cost(what, seconds=2 * width * fewer * lefts[0].size / (DENSE if A.is_dense else SPARSE))
    if count >= rank:
        return _traces(A, [b.T @ a for a in lefts for b in rights])
    between = np.array([[a @ d.T for d in rights] for a in map(A.times_core, lefts)])
    return np.asarray(np.einsum("adgh,cbhg->abcd", between, between).reshape(width, width))


def _own_pairs(A: LowRank, left: Array, right: Array) -> Array:
    """The terms g = h, which `pair_sum` leaves out."""
    sums = _products(left, A.own(right))
    if A.groups is not None:
        sums = sum_by_cell(sums, A.groups, int(A.groups.max()) + 1)
    by_a_d_c_b = (sums.T @ sums).reshape(2 * (left.shape[1], right.shape[1]))
    return by_a_d_c_b.transpose(0, 3, 2, 1).reshape(sums.shape[1], -1)


def _streamed_pairs(A: Streamed, left: Array, right: Array) -> Array:
    """`pair_sum`, added up over the parts of A."""
    grams: Any = 0.0
    own: Any = 0.0
    for rows, part in A.parts():
        if part.groups is None:
            products = _products(left[rows], right[rows])
            grams += np.array([_gram(part.features, column) for column in products.T])
        else:
            lefts = [part.group_sums(column) for column in left[rows].T]
            rights = [part.group_sums(column) for column in right[rows].T]
            grams += np.array([b.T @ a for a in lefts for b in rights])
        own += _own_pairs(part, left[rows], right[rows])
    return np.asarray(_traces(part, list(grams)) - own)


def _own_squares(A: LowRank) -> float:
    """The sum of the squares of the entries in the diagonal blocks."""
    if A.groups is None:
        return float(A.diagonal @ A.diagonal)
    total = 0.0
    for rows in members_of(A.groups):
        f = A.features[rows]
        block = A.times_core(f) @ f.T if len(rows) < f.shape[1] else A.times_core(f.T @ f)
        total += (block * block.T).sum()
    return total


def _traces(A: LowRank, grams: list[Any]) -> Array:
    """The trace of C B D B for each two of `grams`, where B is the core of A."""
    size = grams[0].shape[0]
    if not A.is_dense:
        is_full = A.core is None or grams[0].nnz > SPARSE / DENSE * size**2
        work = size**2 / DENSE if is_full else grams[0].nnz / SPARSE
        held = 4 * BLOCK + (size if is_full else 0)
        check_cost(
            f"The jackknife variance on {size:,} columns",
            seconds=2 * len(grams) * size * work,
            gigabytes=8e-9 * len(grams) * size * held,
        )
        grams = [gram.toarray() if is_full else gram.tocsr() for gram in grams]
    total = np.zeros((len(grams), len(grams)))
    for start in range(0, size, BLOCK):
        span = slice(start, start + BLOCK)
        rows = np.array([A.times_core(gram[span]).ravel() for gram in grams])
        if A.core is None:
            columns = np.array([gram[:, span].T.ravel() for gram in grams])
        else:
            slab = np.ascontiguousarray(A.core[span].T)
            columns = np.array([(gram @ slab).T.ravel() for gram in grams])
        total += rows @ columns.T
    return total
