"""One factorisation of [1, exog, instruments, endog, y], shared by all projection methods."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..algebra.linalg import (
    Columns,
    dependent_columns,
    invert_triangular,
    orthonormalise,
    triangular_factor,
)
from ..core.arrays import Array
from ..core.errors import IVError, quoted, warn
from ..core.limits import check_cost
from .frame import Frame

if TYPE_CHECKING:
    from .model import Model

# A first-stage residual this small is the rounding of a file, not variation.
SELF_INSTRUMENT = 1e-5
SUSPICIOUS = 5e-3  # and one this small may be a coarser rounding
SPARE_ROWS = 10  # with this many residual degrees of freedom, an exact fit is no accident


class Projection:
    """The span of Z = [1, exog, instruments], with redundant instruments dropped in order.

    Z = QR, unpivoted, so the leading columns of Q span the leading columns of Z. With an
    intercept all data are centred first, which changes nothing but the intercept's own row.

    Attributes
    ----------
    controls, rank : the number of columns of [1, exog], and of Z once redundant ones are gone.
    kept, redundant : the positions of the instruments used, and the names of the others.
    coordinates : Q'[endog, y], of shape (rank, p + 1). Rows from `controls` on belong to the
        excluded instruments, with the controls partialled out.
    residual : a triangular factor of [endog, y]'(I - P)[endog, y].
    frame, rotation : the model's `Frame`, and U in the coordinates of `factor`.
    """

    def __init__(self, model: Model) -> None:
        self.columns = model._columns("exog", "instruments", "endog", "y")
        self.controls = controls = model.intercept + model.exog.shape[1]
        width = controls + model.instruments.shape[1]
        size = len(self.columns.shift)
        what = f"Projecting {model.nobs:,} rows on {width:,} columns"
        check_cost(what, seconds=(model.nobs + size) * size**2 / 1e10, gigabytes=48e-9 * size**2)
        factor, full_rank = triangular_factor(self.columns)
        self.used = np.arange(len(factor))
        self.redundant: list[str] = []
        if not full_rank:
            sizes = np.sqrt((factor**2).sum(axis=0) + model.nobs * self.columns.shift**2)
            dependent = dependent_columns(factor[:width, :width], sizes[:width])
            drop = [j for j in dependent if j >= controls]
            self.redundant = [model.instrument_names[j - controls] for j in drop]
            if drop:
                self.used = np.delete(self.used, drop)
                factor = orthonormalise(factor[:, self.used])[1]
        self.rank = rank = width - len(self.redundant)
        self.factor = factor
        self.kept = self.used[controls:rank] - controls
        self.coordinates, self.residual = factor[:rank, rank:], factor[rank:, rank:]
        regressors = np.concatenate([factor[:, :controls], factor[:, rank:]], axis=1)
        self.rotation, triangle = orthonormalise(regressors)
        self.frame = Frame(model, triangle, full_rank=full_rank)

    @property
    def notes(self) -> list[str]:
        """What a summary should say about the instruments."""
        if not self.redundant:
            return []
        return [
            f"Dropped {len(self.redundant)} redundant instrument(s), spanned by the controls and "
            f"earlier instruments: {quoted(self.redundant, most=3)}."
        ]

    @property
    def details(self) -> dict[str, object]:
        """What a result's `details` should hold about the instruments."""
        return {"instrument_rank": len(self.kept), "redundant_instruments": list(self.redundant)}

    def combine(self, weights: Array) -> Array:
        """Return the matrix T for which ``block @ T`` is Q @ weights, for blocks of `columns`."""
        out = np.zeros((len(self.columns.shift), weights.shape[1]))
        out[self.used[: self.rank]] = self._inverse @ weights
        return out

    def expand(self, weights: Array) -> Array:
        """Return Q @ weights, one row per observation, without forming Q."""
        transform = self.combine(weights)
        return np.concatenate([block @ transform for block in self.columns])

    def basis(self, rows: slice | np.ndarray = slice(None)) -> Array:
        """Return some rows of Q, or all of them."""
        block = self.columns.take(rows)
        used = self.used[: self.rank] if self.redundant else slice(self.rank)
        return block[:, used] @ self._inverse

    @cached_property
    def _inverse(self) -> Array:
        return invert_triangular(self.factor[: self.rank, : self.rank])


def refuse_saturation(model: Model, method: str) -> None:
    """With as many independent instruments as rows, P is the identity and IV is OLS."""
    n, saturated = model.nobs, False
    if model.instruments.shape[1] > 2 * n:  # a few of the columns usually settle it, cheaply
        some = model.instruments[:, : 2 * n]
        saturated = np.linalg.matrix_rank(some / np.abs(some).max(axis=0)) == n
    if saturated or model._projection.rank >= n:
        raise IVError(
            f"The instruments saturate the sample: with the controls they have rank {n} in {n} "
            f"rows, so {method} would return OLS. Use fewer, or an estimator that allows this "
            "many: wciv, wid_2sls or pwid_2sls."
        )


def refuse_spanned_endog(model: Model, projection: Projection) -> None:
    """Refuse an endogenous regressor that its instruments fit exactly."""
    excluded = (projection.coordinates[projection.controls :, :-1] ** 2).sum(axis=0)
    left = (projection.residual[:, :-1] ** 2).sum(axis=0)
    for name, share in zip(model.endog_names, (left / (excluded + left)).tolist(), strict=True):
        if share <= SELF_INSTRUMENT**2:
            refuse_copied_endog(model)
            raise _self_instrument(name, "a linear combination of its instruments")
        if share <= SUSPICIOUS**2 and model.nobs > projection.rank + SPARE_ROWS:
            warn(
                f"The instruments explain all but {share:.0e} of the variance of {name!r}, so IV "
                "is nearly OLS. Check that none of them is a rounded copy of it."
            )


def refuse_copied_endog(model: Model) -> None:
    """The same for single instruments, which is all one can ask when there are very many."""
    u, frame = model._orthonormal
    controls = model.intercept + model.exog.shape[1]
    endog = u[:, controls:-1] @ frame.factor[controls:-1, controls:-1]
    instruments = Columns([model.instruments], model._means["instruments"] * model.intercept)
    z = instruments.take(slice(None))
    total = np.einsum("ij,ij->j", z, z)
    z -= u[:, :controls] @ (u[:, :controls].T @ z)
    norms = np.einsum("ij,ij->j", z, z)
    fitted = (z.T @ endog) ** 2 >= np.outer(norms, (endog**2).sum(axis=0)) * (
        1 - SELF_INSTRUMENT**2
    )
    for i, j in np.argwhere(fitted & (norms > 1e-20 * total)[:, None]):
        what = f"instrument {model.instrument_names[i]!r}, up to units and the controls"
        raise _self_instrument(model.endog_names[j], what)


def _self_instrument(name: str, what: str) -> IVError:
    return IVError(
        f"Endogenous regressor {name!r} is among its own instruments: it equals {what}, so IV "
        "would repeat OLS. Remove it from the instruments, or list it as exogenous."
    )
