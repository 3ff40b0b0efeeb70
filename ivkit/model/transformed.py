"""A model's columns as the algebra needs them: centred, weighted, and with the effects absorbed."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ..algebra.columns import Columns, Demeaned, Mixed, SparseColumns
from ..algebra.effects import Effects
from ..core.arrays import Array, Codes
from ..core.errors import IVError, quoted, warn
from ..core.limits import check_cost
from .observations import OUTCOMES, ROLES, Observations
from .rank import spanned_by_effects, sparse_spanned_by_effects


class Transformed:
    """The columns of each role, transformed once.

    Numeric columns are dense, even beside sparse dummies, so they are treated alike whatever the
    size of the data. Sparse columns are only weighted here; `Demeaned` takes the effects out of
    them. Without weights and effects nothing is copied, and `Columns` centres as it reads.

    Attributes
    ----------
    root, effects : the roots of the weights, and the absorbed effects; or None.
    """

    def __init__(self, data: Observations) -> None:
        self._set_rows(data)
        self._parts: dict[str, Any] = {role: _split(data, role) for role in ROLES}
        self._removed: dict[str, Array] = {}  # the sums of squares taken out, if any were
        if self.effects or self.root is not None:
            self._transform(ROLES)

    def replaced(self, data: Observations) -> Transformed:
        """The columns of `data`, which differ from these in y or endog alone."""
        roles = [role for role in OUTCOMES if data.arrays[role] is not self.data.arrays[role]]
        twin = copy.copy(self)
        twin.data, twin._removed = data, dict(self._removed)
        twin._parts = self._parts | {role: data.arrays[role] for role in roles}
        if roles and self._removed:
            twin._transform(roles)
        return twin

    def without_singletons(self, data: Observations, rows: Codes) -> Transformed:
        """The columns of `data`, which are these `rows`. Absorbing has left the others zero."""
        twin = copy.copy(self)
        twin._set_rows(data)
        assert self.effects and twin.effects
        twin.effects.rank = self.effects.rank - (self.data.rows - len(rows))
        scale = 1.0  # the weights have a mean of one again
        if self.root is not None and twin.root is not None:
            scale = twin.root[0] / self.root[rows[0]]
        twin._removed = {role: squares * scale**2 for role, squares in self._removed.items()}
        twin._parts = {}
        for role, part in self._parts.items():
            if isinstance(part, Mixed):
                part = Mixed(part.dense[rows] * scale, part.sparse[rows] * scale, part.is_sparse)
                twin._parts[role] = part
            else:
                twin._parts[role] = part[rows] * scale
        return twin

    def means(self, roles: Sequence[str]) -> Array:
        """What centring takes from `columns`: the means, if there is an intercept to hold them."""
        means = [self.data.means[role] for role in roles]
        if self.data.intercept:
            return np.concatenate([[0.0], *means])
        return np.zeros(sum(map(len, means)))

    def columns(self, roles: Sequence[str]) -> Columns:
        """The intercept, if any, followed by the columns of `roles`."""
        data = self.data
        parts = [self._parts[role] for role in roles]
        if data.intercept:
            parts.insert(0, np.ones((data.rows, 1)) if self.root is None else self.root[:, None])
        if self._removed:
            of_intercept = [0.0] if data.intercept else []
            removed = np.concatenate([of_intercept, *map(self._removed.get, roles)])
            shift = np.zeros_like(removed)
        else:
            shift = self.means(roles)
            removed = data.rows * shift**2
        mixed = [role for role in roles if isinstance(self._parts[role], Mixed)]
        if not mixed:
            return Columns(parts, shift, removed)
        return SparseColumns(parts, shift, removed, self._demeaned(tuple(mixed)))

    def keep_controls(self, kept: Codes) -> None:
        """Forget all columns of exog but those at the positions `kept`."""
        part = self._parts["exog"]
        if isinstance(part, Mixed):
            wanted = np.isin(np.arange(part.shape[1]), kept)
            dense = part.dense[:, wanted[~part.is_sparse]]
            thin = part.sparse[:, np.flatnonzero(wanted[part.is_sparse])]
            part = Mixed(dense, thin, part.is_sparse[kept]) if thin.shape[1] else dense
        else:
            part = part[:, kept]
        self._parts["exog"] = part
        self._sparse.clear()
        if self._removed:
            self._removed["exog"] = self._removed["exog"][kept]

    def _set_rows(self, data: Observations) -> None:
        self.data = data
        self.root = None if data.weights is None else np.sqrt(data.weights)
        self.effects = Effects(list(data.effects.values()), data.weights) if data.effects else None
        self._sparse: dict[tuple[str, ...], Demeaned] = {}

    def _demeaned(self, roles: tuple[str, ...]) -> Demeaned:
        """The sparse columns of `roles`, which models with other outcomes share."""
        if roles not in self._sparse:
            effects = self.effects
            if self.data.intercept:
                effects = Effects([np.zeros(self.data.rows, np.intp)], self.data.weights)
            self._sparse[roles] = Demeaned([self._parts[role].sparse for role in roles], effects)
        return self._sparse[roles]

    def _transform(self, roles: Sequence[str]) -> None:
        """Centre, weight and absorb the dense columns of `roles` together, and weight the rest."""
        data, parts = self.data, self._parts
        places = {role: _dense_places(parts[role]) for role in roles}
        means = np.concatenate([data.means[role][places[role]] for role in roles]) * data.constant
        what = f"Weighting and absorbing {len(means):,} columns of {data.rows:,} rows"
        check_cost(what, gigabytes=8e-9 * data.rows * (3 * len(means) + 8 * len(data.effects)))
        block = Columns([_dense_columns(parts[role]) for role in roles], means).take()
        if self.root is not None:
            block *= self.root[:, None]
        left = before = np.einsum("ij,ij->j", block, block)
        if self.effects:
            block = self.effects.residualise(block)
            left = np.einsum("ij,ij->j", block, block)
        removed = np.maximum(before - left, 0) + data.nobs * means**2

        start = 0
        for role in roles:
            span = slice(start, start + len(places[role]))
            start = span.stop
            parts[role] = self._with_dense(parts[role], block[:, span])
            self._removed[role] = np.zeros(len(data.names[role]))
            self._removed[role][places[role]] = removed[span]
            if self.effects:
                lost = spanned_by_effects(data, role, places[role], left[span], removed[span])
                block[:, span][:, lost] = 0  # a dummy among the instruments is then redundant
                if role == "exog":
                    self._drop_spanned(places[role][lost])
                elif len(lost):
                    _refuse_absorbed(data, role, places[role][lost])

    def _with_dense(self, part: Any, dense: Array) -> Any:
        """`part` with its transformed `dense` columns, and with its sparse ones weighted."""
        if not isinstance(part, Mixed):
            return dense
        thin = part.sparse if self.root is None else sparse.diags_array(self.root) @ part.sparse
        return Mixed(dense, thin, part.is_sparse)

    def _drop_spanned(self, lost: Codes) -> None:
        """Drop the controls that the effects span: the dense ones that are `lost`, and others."""
        data, part = self.data, self._parts["exog"]
        if isinstance(part, Mixed):
            spanned = sparse_spanned_by_effects(self._demeaned(("exog",)))
            lost = np.union1d(lost, np.flatnonzero(part.is_sparse)[spanned])
        if not len(lost):
            return
        only_dummies = data.is_dummy("exog")[lost].all()
        self.keep_controls(np.delete(np.arange(part.shape[1]), lost))
        data.drop_columns("exog", lost, f"{len(lost):,} control(s) that the effects span")
        if not only_dummies:
            warn(f"{data.notes[-1]} Remove them from the model, or absorb less.")


def _split(data: Observations, role: str) -> Array | Mixed:
    """The columns of one role, with those of a sparse matrix that `is_numeric` marks made dense."""
    array = data.arrays[role]
    if isinstance(array, np.ndarray):
        return array
    numeric = data.is_numeric(role)
    if not numeric.any():
        return Mixed(np.empty((data.rows, 0)), array, ~numeric)
    what = f"A dense copy of {numeric.sum():,} columns of {role}, with {data.rows:,} rows,"
    check_cost(what, gigabytes=24e-9 * data.rows * numeric.sum())
    dense = array[:, np.flatnonzero(numeric)].toarray(order="F")
    return dense if numeric.all() else Mixed(dense, array[:, np.flatnonzero(~numeric)], ~numeric)


def _dense_columns(part: Array | Mixed) -> Array:
    return part.dense if isinstance(part, Mixed) else part


def _dense_places(part: Array | Mixed) -> Codes:
    return np.flatnonzero(~part.is_sparse) if isinstance(part, Mixed) else np.arange(part.shape[1])


def _refuse_absorbed(data: Observations, role: str, lost: Codes) -> None:
    """Refuse the variables that the effects span, unless they are dummies among the instruments."""
    named = lost[~data.is_dummy(role)[lost]]
    if role == "instruments" and not len(named):
        return
    what = {"y": "outcome", "endog": "endogenous regressor"}.get(role, "instrument")
    names = [data.names[role][j] for j in (named if len(named) else lost)]
    raise IVError(
        f"The {what} {quoted(names)} is absorbed: it does not vary within the effects "
        f"{quoted(data.effects)}. Absorb coarser effects, or remove it."
    )
