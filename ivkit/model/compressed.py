"""The rows on which a wild bootstrap works: the sample's, or fewer with the same products."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth

from ..algebra.effects import Effects, is_nested
from ..core.arrays import Array, Codes
from .sample import Sample

MOST_CELLS = 3e7  # of the dense basis that is compressed


class Space(NamedTuple):
    """The rows on which a bootstrap works, which may be fewer than the sample's.

    `x` and `y` have the controls and effects removed, and `units` gives each row's cluster.
    `partial` applies M to columns, and `fit` applies P to columns that M has been applied to.
    """

    x: Array
    y: Array
    units: Codes
    partial: Callable[[Array], Array]
    fit: Callable[[Array], Array]


def whole_space(sample: Sample, units: Codes) -> Space:
    """The sample's own rows."""
    x, y = sample.partial(np.column_stack([sample.endog, sample.y])).T
    return Space(x, y, units, sample.partial, sample.project)


def compressed_space(sample: Sample, whole: Space) -> Space:
    """The same inner products within each cluster, on fewer rows if that can be done.

    A cluster's part of every bootstrap column lies in the span of its part of the controls, the
    instruments, x and y. So the triangular factor of those can stand in for its rows. Effects that
    are nested in the clusters need no columns, since a cluster's sign keeps its means at zero.
    """
    units, effects = whole.units, list(sample.data.effects.values())
    nested = [codes for codes in effects if is_nested(codes, units)]
    crossed = [codes for codes in effects if not is_nested(codes, units)]
    width = sample.controls + sample.rank + 2 + sum(int(codes.max()) + 1 for codes in crossed)
    sizes = np.bincount(units)
    if np.minimum(sizes, width).sum() > sample.rows / 2 or sample.rows * width > MOST_CELLS:
        return whole
    levels = np.empty((sample.rows, 0))
    if crossed:
        levels = Effects(crossed, sample.data.weights).dummies.toarray()
        if nested:
            levels = Effects(nested, sample.data.weights).residualise(levels)
        levels = orth(levels, 1e-7) if np.abs(levels).max() > 1e-7 else levels[:, :0]
    columns = np.column_stack([levels, sample.projection.basis(), whole.x, whole.y])
    clusters = np.split(np.argsort(units, kind="stable"), np.cumsum(sizes)[:-1])
    factors = [np.linalg.qr(columns[rows], mode="r") for rows in clusters]
    controls, instruments, rest = np.hsplit(np.vstack(factors), [-2 - sample.rank, -2])
    return Space(
        rest[:, 0],
        rest[:, 1],
        np.repeat(np.arange(len(sizes)), [len(factor) for factor in factors]),
        lambda values: values - controls @ (controls.T @ values),
        lambda values: instruments @ (instruments.T @ values),
    )
