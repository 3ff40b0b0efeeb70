"""The conditioning variables X, between whose rows the kernels measure distances."""

from typing import Any

import numpy as np
from scipy import sparse

from ..core.arrays import Array, Codes
from ..core.errors import quoted
from ..core.limits import check_cost
from .categories import ROLES, Completion, completion
from .design import Design
from .hat import distinct_cells

UNEVEN_SPREADS = 10  # largest standard deviation over smallest, beyond which raw units mislead
ROUNDING = 1e-18  # of a column's sum of squares


class Conditioning:
    """The controls and instruments, centred and with the effects taken out, but not weighted.

    Categories have the dummies of all their levels, as `Completion` describes. With `standardize`,
    each column is divided by its standard deviation. `may_repeat` is false if the columns are known
    to be independent, which saves looking for one that repeats another.

    Attributes
    ----------
    values, cell : X and None; or the distinct rows of X, and which of them each row is.
    note, warnings : what a summary should say about X, and what a fit should warn of.
    """

    def __init__(self, sample: Design, standardize: bool, *, may_repeat: bool) -> None:
        data = sample.data
        units = "each divided by its standard deviation" if standardize else "in their own units"
        self.note = f"Conditioning variables: the controls and instruments, {units}."
        self.warnings: list[str] = []
        x, self.cell, weights = _centred(sample)
        complete = completion(sample)
        if complete:
            x = with_omitted_levels(x, complete.weights)

        varies = np.ones(x.shape[1], bool)  # a constant adds nothing to a distance
        if complete or self.cell is not None or not data.intercept:
            varies = np.ptp(x, axis=0) > 0
        kept = varies.copy()
        if may_repeat or complete:
            kept[_repeats(sample, complete)] = False
        # A formula itself repeats a control's dummies among the instruments of an interaction.
        controls = data.names["exog"]
        repeated = [
            name
            for j, name in enumerate(data.names["instruments"], len(controls))
            if varies[j] and not kept[j] and not (name in controls and "[" in name)
        ]
        if repeated:
            self.warnings.append(
                f"Dropped {quoted(repeated)}: it repeats another conditioning variable, which "
                "would count twice. List each once."
            )
        if not kept.all():
            x = x[:, kept]

        spreads = np.sqrt(np.einsum("i,ij,ij->j", weights, x, x) / sample.rows)
        if standardize:
            x /= spreads
        elif spreads.size and spreads.max() > UNEVEN_SPREADS * spreads.min():
            self.warnings.append(
                f"With standardize=False the conditioning variables' spreads differ by a factor of "
                f"{spreads.max() / spreads.min():,.0f}, so the widest dominate every distance. Use "
                "standardize=True unless these units are deliberate."
            )
        if complete:
            x *= complete.scales[kept]
        self.values = x


def _centred(sample: Design) -> tuple[Array, Codes | None, Array]:
    """The `values` before any scaling, `cell`, and the total weight of each row of the values."""
    data = sample.data
    arrays = [data.arrays[role] for role in ROLES]
    if not sample.effects and not any(map(sparse.issparse, arrays)):
        x = np.concatenate(arrays, axis=1)
        x -= np.concatenate([data.means[role] for role in ROLES])
        return x, None, np.ones(sample.rows) if data.weights is None else data.weights

    first, cell = distinct_cells(sample)
    columns, start = sample.columns(*ROLES), int(data.intercept)
    width = columns.width - start
    what = f"A table of {width:,} variables on {len(first):,} distinct rows"
    check_cost(what, gigabytes=24e-9 * len(first) * width)
    x = columns.take(first)[:, start:]
    if sample.root is not None:
        x /= sample.root[first, None]
    weights = np.bincount(cell, data.weights).astype(float)
    x -= weights @ x / sample.rows
    if sample.effects:  # of a dummy that they span, only rounding is left
        x[:, np.einsum("i,ij,ij->j", weights, x, x) <= ROUNDING * columns.removed] = 0
    return x, cell, weights


def with_omitted_levels(x: Array, weights: Any) -> Array:
    """The centred `x`, followed by x @ weights. The column of a cell without rows is zero."""
    added = x @ weights
    sizes = np.einsum("ij,ij->j", x, x) @ weights.power(2)
    added[:, np.einsum("ij,ij->j", added, added) <= ROUNDING * sizes] = 0
    return np.hstack([x, added])


def _repeats(sample: Design, complete: Completion | None) -> Codes:
    """The instruments that are another column in other units, and would count twice."""
    contrasts = np.random.default_rng(0).standard_normal((4, sample.rows))
    contrasts -= contrasts.mean(axis=1, keepdims=True)
    mixtures = np.hstack([contrasts @ sample.data.arrays[role] for role in ROLES])
    is_instrument = np.arange(mixtures.shape[1]) >= len(sample.data.names["exog"])
    if complete:
        mixtures = with_omitted_levels(mixtures, complete.weights)
        is_instrument = complete.is_instrument
    lengths = np.linalg.norm(mixtures, axis=0)
    directions = mixtures * np.sign(mixtures[0]) / np.where(lengths > 0, lengths, 1)
    order = np.argsort(is_instrument, kind="stable")  # of two that are alike, the control stays
    first = np.unique(directions[:, order].round(6), axis=1, return_index=True)[1]
    later = np.delete(order, first)
    return later[is_instrument[later]]
