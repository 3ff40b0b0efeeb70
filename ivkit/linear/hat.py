"""A sample's projections on its controls and on its instruments, as operators."""

import numpy as np
from scipy import sparse

from .._kernels.rows import distinct_rows
from ..algebra.columns import Columns, SparseColumns
from ..core.arrays import Array, Codes
from ..core.limits import check_cost
from .design import REGRESSION, Design
from .low_rank import DENSE, LowRank

FEW_ROWS = 300  # up to which it does not pay to look for repeated rows
NARROW = 64  # the rank up to which even sparse columns get a dense basis


def leave_out_hat(sample: Design, groups: Codes | None, partialled: bool = True) -> LowRank:
    """The projection on the instruments, without its diagonal or the blocks of `groups`.

    It is on the partialled instruments, or else on them and the controls.
    """

    def build() -> LowRank:
        projection = sample.projection
        first = projection.controls if partialled else 0
        used = projection.used[: projection.rank]
        return _hat(sample, projection.columns, used, projection.inverse[:, first:], groups)

    return sample.shared(("instrument hat", groups is None, partialled), build)


def control_hat(sample: Design, groups: Codes | None) -> LowRank:
    """The projection on the controls, with the effects absorbed."""

    def build() -> LowRank:
        k, columns = sample.controls, sample.columns(*REGRESSION)
        return _hat(sample, columns, np.arange(k), sample.frame.to_u[:k, :k], groups)

    return sample.shared(("control hat", groups is None), build)


def distinct_cells(sample: Design) -> tuple[Codes, Codes]:
    """Group the rows that share their controls, instruments, effects and weight.

    Returns the first row of each such cell, and the cell of each row.
    """

    def compute() -> tuple[Codes, Codes]:
        parts = []
        for role in ("exog", "instruments"):
            part = sample.data.arrays[role]
            if sparse.issparse(part):  # three generic mixtures tell sparse rows apart
                part = part @ np.random.default_rng(0).standard_normal((part.shape[1], 3))
            parts.append(part)
        parts += [codes[:, None].astype(float) for codes in sample.data.effects.values()]
        if sample.root is not None:
            parts.append(sample.root[:, None])
        return distinct_rows(*parts)

    return sample.shared("cells", compute)


def _hat(
    sample: Design, columns: Columns, used: Codes, inverse: Array, groups: Codes | None
) -> LowRank:
    """QQ' for Q = ``columns[:, used] @ inverse``, with each distinct row of Q held once."""
    rows, cell = None, None
    if groups is None and sample.rows > FEW_ROWS:
        first, cells = distinct_cells(sample)
        if len(first) < sample.rows:
            rows, cell = first, cells
    if isinstance(columns, SparseColumns) and inverse.shape[1] > NARROW:
        factors = _sparse_factors(columns, rows, used, inverse)
        weights = np.zeros((columns.width, inverse.shape[1]))
        weights[used] = inverse
        if factors is not None and columns.keeps_digits(weights):
            features, core = factors
            return LowRank(features, groups, core, cell)
    return LowRank(_dense_basis(columns, rows, used, inverse), groups, cell=cell)


def _sparse_factors(
    columns: SparseColumns, rows: Codes | None, used: Codes, inverse: Array
) -> tuple[sparse.csr_array, Array] | None:
    """Sparse F and a square B with F B F' = QQ' on these `rows`, or None if Q is cheaper."""
    taken = slice(None) if rows is None else rows
    raw = sparse.hstack([columns.raw[taken], sparse.csr_array(columns.dense[taken])], "csr")
    count, rank = raw.shape[0], inverse.shape[1]

    # `raw` holds the sparse columns, the effects' dummies and the dense columns. Times `fold`, it
    # gives the used columns with the effects taken out.
    fold = columns.fold()[:, used]
    filled = np.diff(fold.indptr)
    live = np.flatnonzero(filled)

    # Folding each row keeps the core small, unless it fills the rows.
    folds_rows = filled[raw.indices].sum() <= 2 * raw.nnz + count * min(30, rank / 30)
    size = len(used) if folds_rows else len(live)
    if size**2 > 4 * count * rank:
        return None
    gigabytes = 8e-9 * size * (size + rank)
    check_cost(_task(rank, count), seconds=size**2 * rank / DENSE, gigabytes=gigabytes)
    if folds_rows:
        features, root = raw @ fold, np.ascontiguousarray(inverse)
    else:
        features, root = raw[:, live], np.ascontiguousarray(fold[live] @ inverse)
    return features, root @ root.T


def _dense_basis(columns: Columns, rows: Codes | None, used: Codes, inverse: Array) -> Array:
    """Q on these `rows`, or on all."""
    count, rank = columns.rows if rows is None else len(rows), inverse.shape[1]
    if rows is None and not columns.is_sparse and count * columns.width < 1 << 16:
        return np.concatenate([block[:, used] @ inverse for block in columns])
    seconds = 2 * count * len(used) * rank / DENSE
    check_cost(_task(rank, count), seconds=seconds, gigabytes=16e-9 * count * rank)
    basis, step = np.empty((count, rank)), max((1 << 20) // columns.width, 256)
    for start in range(0, count, step):
        span = slice(start, start + step)
        basis[span] = columns.take(span if rows is None else rows[span])[:, used] @ inverse
    return basis


def _task(rank: int, count: int) -> str:
    return f"The projection on {rank:,} columns of {count:,} distinct rows"
