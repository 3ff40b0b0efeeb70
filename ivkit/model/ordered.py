"""A sample in the order of one control, for estimators that smooth along it."""

import numpy as np

from .._kernels.smoother import sort_with_order
from ..core.arrays import Array
from ..core.errors import IVError, quoted
from ..core.limits import check_cost
from .sample import Sample

# A column that follows `by` up and down at most this often, and never in a spike, is its function.
MOST_TURNS, LEAST_ROWS_BETWEEN_TURNS = 8, 5
ROUNDING = 1e-6  # of a column's range: what single precision leaves in a stored square or log


class Ordered:
    """A sample without effects, sorted by its control at `position`.

    Columns come and go weighted, in the sample's own order. Only `stack` sorts them.

    Attributes
    ----------
    z : that control, sorted and not weighted.
    order : the sample's row at each place of `z`.
    """

    def __init__(self, sample: Sample, position: int) -> None:
        self.sample, self._position = sample, position
        self.z, self.order = sort_with_order(sample.data.column("exog", position))

    def column(self, role: str, j: int) -> Array:
        """One weighted column."""
        values, root = self.sample.data.column(role, j), self.sample.root
        return values if root is None else root * values

    def stack(self, columns: list[Array]) -> tuple[Array, Array]:
        """The intercept and the centred `columns` as sorted rows, and the means that they lost."""
        root = self.sample.root
        data, means = np.empty((len(columns) + 1, len(self.z))), np.zeros(len(columns) + 1)
        data[0] = 1 if root is None else root[self.order]
        for j, column in enumerate(columns, start=1):
            means[j] = column.mean() if root is None else (root @ column) / (root @ root)
            column.take(self.order, out=data[j], mode="clip")  # the default mode copies twice
            data[j] -= means[j] if root is None else means[j] * data[0]
        return data, means

    def fitted(self, intercept: bool) -> Array:
        """The endogenous regressors' fitted values, from a first stage with or without one."""
        sample = self.sample
        if not intercept:
            return self.project(sample.endog, intercept)
        centred = sample.projection.expand(sample.projection.coordinates[:, :-1])
        means = sample.data.means["endog"]
        return centred + (means if sample.root is None else np.outer(sample.root, means))

    def project(self, values: Array, intercept: bool) -> Array:
        """The fit of columns on the controls and instruments, with or without the intercept."""
        sample = self.sample
        if intercept:
            return sample.project(values)
        width = sample.projection.columns.width
        cells = sample.rows * width
        what = f"A first stage of {width:,} columns with first_stage_intercept=False"
        check_cost(what, seconds=cells * width / 2e9, gigabytes=24e-9 * cells)
        z = np.vstack([sample.exog[:, 1:].T, sample.instruments.T])
        z /= np.linalg.norm(z, axis=1, keepdims=True)
        return np.asarray(z.T @ np.linalg.lstsq(z.T, values)[0])

    def free_controls(self) -> tuple[list[int], list[str]]:
        """The positions of the controls that are no functions of `z`, and the names of the rest.

        A curve in `z` absorbs such functions, so it refuses a model that has too few other
        instruments.
        """
        data, names = self.sample.data, self.sample.data.names
        by, z, order = names["exog"][self._position], self.z, self.order
        tied = z[1:] == z[:-1]
        if tied.any():  # a repeated row says nothing about what is a function of `by`
            responses = np.c_[data.column("y", 0), self.sample.raw("endog")][order]
            fresh = np.r_[True, ~tied | np.diff(responses, axis=0).any(axis=1)]
            if 2 * np.count_nonzero(~tied) > np.count_nonzero(fresh):
                order, tied = order[fresh], np.diff(z[fresh]) == 0
        if len(order) - np.count_nonzero(tied) < 3:
            raise IVError(
                f"by={by!r} takes only two values, which leaves nothing to smooth. Interact it "
                "with the regressors and instruments instead, and use tsls."
            )
        others = [j for j in range(len(names["exog"])) if j != self._position]
        absorbed = [j for j in others if _is_function(data.column("exog", j), order, tied)]
        needed, useless = len(names["endog"]), []
        for j in self.sample.projection.kept:
            if _is_function(data.column("instruments", j), order, tied):
                useless.append(names["instruments"][j])
                continue
            needed -= 1
            if not needed:
                free = [j for j in others if j not in absorbed]
                return free, [names["exog"][j] for j in absorbed]
        raise IVError(
            f"Too few instruments: the intercept curve absorbs any function of {by!r}, such as "
            f"{quoted(useless)}. Add {needed} that vary among rows with the same {by!r}."
        )


def describe(sample: Sample) -> list[str]:
    """What a summary should say about the weights, the time and the dropped columns."""
    return sample.data.describe()


def refuse_effects(sample: Sample, by: object) -> None:
    """Refuse absorbed effects, and say how to fit a model that has them."""
    if not sample.data.effects:
        return
    names = sample.data.names
    x, z = (next(iter(names[role]), "x") for role in ("endog", "instruments"))
    basis = f"bs({by}, df=4)"
    raise IVError(
        "functional_coefficient does not support absorbed effects (absorb=), because sweeping them "
        "out would mix rows whose coefficients differ. If they have few levels, put "
        f"C({next(iter(sample.data.effects))}) among the controls, and each gets a curve. To hold "
        "them constant, let a spline carry the curve and use a method that absorbs, such as "
        f"'tsls': {basis} + [{x} + {x}:{basis} ~ {z} + {z}:{basis}]."
    )


def _is_function(column: Array, order: np.ndarray, tied: np.ndarray) -> bool:
    """Whether `column`, read in the `order` of `by`, is determined by it."""
    discrete = 2 * np.count_nonzero(tied) >= len(column)
    tolerance = ROUNDING * np.ptp(column)
    for rows in (order[:64], order):  # most columns give themselves away in the first rows
        steps = np.diff(column[rows])
        moves = np.flatnonzero(np.abs(steps) > tolerance)
        if tied[moves].any():
            return False
        turns = moves[1:][np.diff(steps[moves] > 0)]
        spike = (np.diff(np.r_[moves[:1], turns]) < LEAST_ROWS_BETWEEN_TURNS).any()
        if not discrete and (len(turns) > MOST_TURNS or spike):
            return False
    return True
