"""A sample's hat matrices, as jackknife and leave-out methods need them."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .._kernels.rows import distinct_rows
from ..algebra.columns import Columns, SparseColumns
from ..algebra.low_rank import DENSE, LowRank
from ..core.arrays import Array, Codes
from ..core.errors import IVError, quoted
from ..core.limits import check_cost
from ..linear.covariance import Covariance
from .sample import REGRESSION, Sample

FITTED_EXACTLY = 1e-9  # one less the leverage of a row that has a dummy to itself
FEW_ROWS = 300  # up to which it does not pay to look for repeated rows
NARROW = 64  # the rank up to which even sparse columns get a dense basis


def groups_of(covariance: Covariance) -> Codes | None:
    """Each row's cluster, or None if the rows are independent."""
    return covariance.ways[0][1] if covariance.kind == "clustered" else None


def distinct_cells(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """`distinct_rows` of the weighted controls, instruments and effects."""

    def compute() -> tuple[np.ndarray, np.ndarray]:
        parts = [sample.data.arrays[role] for role in ("exog", "instruments")]
        for j, part in enumerate(parts):
            if not isinstance(part, np.ndarray):  # three generic mixtures tell sparse rows apart
                parts[j] = part @ np.random.default_rng(0).standard_normal((part.shape[1], 3))
        labels = [*sample.data.effects.values(), *([] if sample.root is None else [sample.root])]
        return distinct_rows(*parts, *(column[:, None].astype(float) for column in labels))

    return sample.cached("cells", compute)


def instrument_hat(sample: Sample, groups: Codes | None, partialled: bool = True) -> LowRank:
    """The projection on the partialled instruments, or else on them and the controls."""
    projection = sample.projection
    inverse = projection.inverse[:, projection.controls * partialled :]
    return sample.cached(
        ("instrument hat", groups is None, partialled),
        lambda: _hat(sample, projection.columns, projection.used[: len(inverse)], inverse, groups),
    )


def control_hat(sample: Sample, groups: Codes | None) -> LowRank:
    """The projection on the controls, with the effects absorbed."""
    k, columns = sample.controls, sample.columns(*REGRESSION)
    return _hat(sample, columns, np.arange(k), sample.frame.to_u[:k, :k], groups)


def refuse_nested(sample: Sample, groups: Codes | None, method: str, tolerated: float = 0) -> None:
    """Refuse instruments that are zero outside one cluster, beyond a `tolerated` share of all."""
    if groups is None:
        return
    members = sparse.csc_array((np.ones(sample.rows, bool), groups, np.arange(sample.rows + 1)))
    nested = ((members @ (sample.data.arrays["instruments"] != 0)) != 0).sum(axis=0) == 1
    if nested.mean() > tolerated:
        names = quoted(np.array(sample.data.names["instruments"])[nested].tolist(), most=3)
        raise IVError(
            f"{method} predicts each cluster from the others, but the instrument(s) {names} are "
            f"nested in a cluster of {quoted(sample.data.clusters)}. Cluster on the unit that is "
            "assigned together, such as a sitting and not a judge, or remove their rows."
        )


class Partialled:
    """For estimators that partial the controls out, and then fit them to y - endog @ b by OLS.

    `u` holds the columns of the `frame`'s U that belong to [endog, y]. In that frame the controls'
    coefficients are zero.
    """

    def __init__(self, sample: Sample) -> None:
        self.sample, self.frame = sample, sample.frame
        self._columns, k, to_u = sample.columns(*REGRESSION), sample.controls, self.frame.to_u
        weights = np.vstack([to_u, np.zeros(len(to_u))])
        self._to_controls = weights[:, :k]
        if self._columns.is_sparse:
            residual = self.frame.to_residual(np.zeros(len(to_u))) / (self.frame.scale or 1.0)
            self.u = self._columns.times(np.column_stack([weights[:, k:], residual]))
        else:
            self.u = sample.orthonormal[0][:, k:]

    @classmethod
    def of(cls, sample: Sample) -> Partialled:
        """The sample's own, computed once."""
        return sample.cached("partialled", lambda: cls(sample))

    def padded(self, theta: Array) -> Array:
        """All the coefficients on U, from those on `u`."""
        return np.concatenate([np.zeros(self.sample.controls), theta])

    def variance(self, scores: Array, errors: Array, groups: Codes | None) -> Array:
        """Their covariance, from the rows' `scores` for those on `u`, and a column of errors."""
        covariance = self.sample.covariance("robust" if groups is None else "clustered")
        sums = covariance.independent_sums([scores])
        if not self.sample.controls:
            return np.asarray(sums.T @ sums)
        products = errors * (sums if groups is None else sums[groups])
        cross = self._to_controls.T @ self._columns.t_times(products)
        own = covariance.of_products(self._columns, self._to_controls, errors)
        return np.block([[own, cross], [cross.T, sums.T @ sums]])


def _hat(
    sample: Sample, columns: Columns, used: Codes, inverse: Array, groups: Codes | None
) -> LowRank:
    """QQ' for Q = ``columns[:, used] @ inverse``, with sparse columns kept so where that pays."""
    rows: slice | Codes = slice(None)
    count, rank, cell = sample.rows, inverse.shape[1], None
    if groups is None and count > FEW_ROWS and len((cells := distinct_cells(sample))[0]) < count:
        (rows, cell), count = cells, len(cells[0])
    what = f"The projection on {rank:,} columns of {count:,} distinct rows"
    if isinstance(columns, SparseColumns) and rank > NARROW:
        raw = sparse.hstack([columns.raw[rows], sparse.csr_array(columns.dense[rows])], "csr")
        parts = sparse.eye_array(columns.width, format="csr")
        own, dense = parts[columns.at_sparse], parts[columns.at_dense]
        fold = sparse.vstack([own, -sparse.csr_array(columns.lift) @ own, dense], "csr")[:, used]
        filled = np.diff(fold.indptr)
        live = np.flatnonzero(filled)
        # Taking the effects out of each row keeps the core small, unless it fills the rows.
        folded = filled[raw.indices].sum() <= 2 * raw.nnz + count * min(30, rank / 30)
        size = len(used) if folded else len(live)
        if size**2 <= 4 * count * rank:
            check_cost(what, seconds=size**2 * rank / DENSE, gigabytes=8e-9 * size * (size + rank))
            root = np.ascontiguousarray(inverse if folded else fold[live] @ inverse)
            return LowRank(raw @ fold if folded else raw[:, live], groups, root @ root.T, cell)
    if count * columns.width < 1 << 16:
        block = (
            next(iter(columns)) if cell is None and not columns.is_sparse else columns.take(rows)
        )
        return LowRank(block[:, used] @ inverse, groups, cell=cell)
    check_cost(what, seconds=2 * count * len(used) * rank / DENSE, gigabytes=16e-9 * count * rank)
    basis, step = np.empty((count, rank)), max((1 << 20) // columns.width, 256)
    for start in range(0, count, step):
        span = slice(start, start + step)
        basis[span] = (
            columns.take(span if isinstance(rows, slice) else rows[span])[:, used] @ inverse
        )
    return LowRank(basis, groups, cell=cell)
