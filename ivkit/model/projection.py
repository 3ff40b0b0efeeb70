"""One factorisation of [1, exog, instruments, endog, y], shared by all projection methods."""

from __future__ import annotations

import copy
from functools import cached_property

import numpy as np

from ..algebra.columns import Columns
from ..algebra.linalg import extend, invert_triangular, orthonormalise
from ..core.arrays import Array
from ..core.errors import quoted
from ..core.limits import check_cost
from .observations import Observations
from .rank import factor_columns, refuse_collinear

ORDER = ("exog", "instruments", "endog", "y")


class Projection:
    """The span of Z = [1, exog, instruments], with redundant instruments dropped in order.

    Z = QR, unpivoted, so the leading columns of Q span the leading columns of Z. All columns are
    weighted, and have the effects absorbed. With an intercept they are centred first, which
    changes nothing but the intercept's own row.

    Attributes
    ----------
    controls, rank : the number of columns of [1, exog], and of Z once redundant ones are gone.
    kept, redundant : the positions of the instruments used, and the names of the others.
    columns, used, factor : all the columns, the positions of those used, and their factor.
    regressor_columns : the positions of [1, exog, endog, y] among them.
    coordinates : Q'[endog, y], of shape (rank, p + 1). Rows from `controls` on belong to the
        excluded instruments, with the controls partialled out.
    residual : a triangular factor of [endog, y]'(I - P)[endog, y].
    """

    def __init__(self, data: Observations, columns: Columns) -> None:
        self.columns = columns
        self.controls = controls = data.intercept + len(data.names["exog"])
        width = controls + len(data.names["instruments"])
        self.factor, dependent, self.full_rank = factor_columns(data, columns, ORDER, width)
        self.used = np.arange(columns.width)
        if dependent:
            refuse_collinear(data, {j: parts for j, parts in dependent.items() if j < controls})
            self.used = np.delete(self.used, list(dependent))
        self.redundant = [data.names["instruments"][j - controls] for j in dependent]
        self.rank = rank = width - len(dependent)
        self.kept = self.used[controls:rank] - controls
        self._basis_columns = self.used[:rank] if dependent else slice(rank)
        self._set_outcomes()
        self._spanning = "controls, effects" if data.effects else "controls"

    def with_outcomes(self, columns: Columns) -> Projection:
        """The projection, with the same Q, of `columns` that differ from these in endog and y."""
        rank, width = self.rank, self.rank + len(self.redundant)
        twin = copy.copy(self)
        vars(twin).pop("regressors", None)
        twin.columns, twin.inverse, twin.full_rank = columns, self.inverse, False
        twin.used = np.concatenate([self.used[:rank], np.arange(width, columns.width)])
        known = self.factor[:rank, :rank]
        twin.factor = extend(columns, self.used[:rank], known, self.inverse, columns.width - width)
        twin._set_outcomes()
        return twin

    def _set_outcomes(self) -> None:
        rank = self.rank
        self.regressor_columns = np.concatenate([self.used[: self.controls], self.used[rank:]])
        self.coordinates, self.residual = self.factor[:rank, rank:], self.factor[rank:, rank:]

    @cached_property
    def regressors(self) -> tuple[Array, Array]:
        """The frame's U in the coordinates of `factor`, and the frame's own factor."""
        parts = self.factor[:, : self.controls], self.factor[:, self.rank :]
        return orthonormalise(np.concatenate(parts, axis=1))

    @property
    def rotation(self) -> Array:
        """U in the coordinates of `factor`: its first `rank` rows are Q'U."""
        return self.regressors[0]

    @property
    def notes(self) -> list[str]:
        """What a summary should say about the instruments."""
        if not self.redundant:
            return []
        return [
            f"Dropped {len(self.redundant)} redundant instrument(s), spanned by the "
            f"{self._spanning} and earlier instruments: {quoted(self.redundant, most=3)}."
        ]

    @property
    def details(self) -> dict[str, object]:
        """What a result's `details` should hold about the instruments."""
        return {"instrument_rank": len(self.kept), "redundant_instruments": list(self.redundant)}

    def combine(self, weights: Array) -> Array:
        """Return the matrix T for which ``columns.times(T)`` is Q @ weights."""
        out = np.zeros((self.columns.width, *weights.shape[1:]))
        out[self._basis_columns] = self.inverse @ weights
        return out

    def expand(self, weights: Array) -> Array:
        """Return Q @ weights, one row per observation, without forming Q."""
        return self.columns.times(self.combine(weights))

    def locate(self, values: Array) -> Array:
        """Return Q' @ values."""
        return self.inverse.T @ self.columns.t_times(values)[self._basis_columns]

    def basis(self, rows: slice | np.ndarray = slice(None)) -> Array:
        """Return some rows of Q, or all of them."""
        whole = isinstance(rows, slice) and rows == slice(None)
        if whole and self.columns.rows * self.columns.width < 1 << 16:
            block = next(iter(self.columns))
        else:
            count = len(range(self.columns.rows)[rows] if isinstance(rows, slice) else rows)
            what = f"A basis of {self.rank:,} instruments on {count:,} distinct rows"
            cells = count * self.columns.width
            check_cost(what, seconds=cells * self.rank / 1e10, gigabytes=16e-9 * cells)
            block = self.columns.take(rows)
        return block[:, self._basis_columns] @ self.inverse

    @cached_property
    def inverse(self) -> Array:
        """The inverse of R."""
        return invert_triangular(self.factor[: self.rank, : self.rank])
