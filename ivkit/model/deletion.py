"""What a sample's cross-products become when one cluster, or one row, is deleted.

Deleting the rows g is the same as giving each of them a dummy. So for any residual maker M,

    u'Mu without g  =  u'Mu - (Mu)_g' M_gg^+ (Mu)_g,

where M_gg^+ is the pseudo-inverse of the block of g. It is singular where an effect or a control
varies only within g, and such a column leaves with its cluster. All blocks are solved at once.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from ..algebra.effects import Effects, is_nested, without_singletons
from ..core.arrays import Array
from ..core.limits import check_cost
from ..linear.basis import Basis
from ..linear.design import REGRESSION
from ..linear.operator import groups_of
from ..linear.residual_maker import ResidualMaker, control_maker, first_stage_maker, solve_blocks
from .leave_out import check_first_stage
from .sample import Sample

LOST = 1e-6  # of a random column, the part that marks a direction as lost with its cluster


class Deletions:
    """A sample without each of its units in turn: its one-way clusters, or else its rows.

    Rows must not have frequency weights, unless there are clusters. u is the orthonormal basis of
    [endog, y] with the controls partialled out, in the coordinates of the sample's `frame`.

    Attributes
    ----------
    count, sizes : the number of units, and the observations in each.
    """

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        self._covariance = sample.covariance("clustered" if sample.data.clusters else "robust")
        self._groups = groups_of(self._covariance)
        self._unit = np.arange(sample.rows) if self._groups is None else self._groups
        self.sizes = np.bincount(self._unit, sample.data.frequencies)
        self.count = len(self.sizes)
        width = len(sample.data.param_names)
        what = f"Keeping {width:,} coefficients for each of {self.count:,} deletions"
        check_cost(what, gigabytes=40e-9 * self.count * width)
        self._u = Basis(sample).partialled
        self._M = control_maker(sample, self._groups)

    def partialled_products(self) -> Array:
        """u'Mu without each unit, where M removes the controls and effects."""
        return np.eye(self._u.shape[1]) - self._unit_products(self._u, self._predicted)

    def residual_products(self) -> tuple[Array, Array]:
        """u'Ru with all units, and without each, where R removes the instruments as well."""
        residuals = self._R.times(self._u)
        predicted = solve_blocks(self._R.own, residuals, self._groups)
        whole = residuals.T @ residuals
        return whole, whole - self._unit_products(residuals, predicted)

    def parameters(self, theta: Array) -> Array:
        """All the parameters without each unit, given a row of coefficients on u for each."""
        frame = self.sample.frame
        errors = self._predicted[:, -1] - (self._predicted[:, :-1] * theta[self._unit]).sum(axis=1)
        coefficients = np.hstack([-self._control_sums(errors), theta])
        width = coefficients.shape[1]
        ols = frame.restore(np.zeros(width), np.zeros((width, width)))[0]
        return np.asarray(ols + frame.scale * coefficients @ frame.inverse.T)

    def unidentified(self) -> np.ndarray:
        """For each unit and parameter, whether it is a control's that only this unit identifies."""
        controls, inverse = self.sample.controls, self.sample.frame.inverse
        lost = np.zeros((self.count, len(inverse)), bool)
        if controls:
            probe = np.random.default_rng(0).standard_normal((self.sample.rows, 1))
            sums = self._control_sums(self._null_part(self._M, probe)[:, 0])
            loadings = inverse[:controls, :controls]
            lost[:, :controls] = np.abs(sums @ loadings.T) > LOST * np.linalg.norm(loadings, axis=1)
        return lost

    def controls_lost(self) -> np.ndarray:
        """By how much the rank of the effects and controls falls without each unit."""
        return self._nullity(self._M)

    def columns_lost(self) -> np.ndarray:
        """The same for the effects, the controls and the instruments together."""
        return self._nullity(self._R)

    def observations_left(self) -> Array:
        """How many observations remain without each unit, not counting singletons."""
        data = self.sample.data
        counts = np.ones(data.rows) if data.frequencies is None else data.frequencies
        effects, stranded = list(data.effects.values()), np.zeros(self.count)
        if effects:
            counts = counts * without_singletons(effects, counts)
        for codes in effects:
            # Deleting a unit strands an observation in each level that has just one outside it.
            inside = sparse.coo_array((counts, (codes, self._unit))).tocsr().tocoo()
            outside = np.bincount(codes, counts)[inside.row] - inside.data
            stranded += np.bincount(inside.col, (outside == 1) & (inside.data > 0), self.count)
        left = counts.sum() - np.bincount(self._unit, counts) - stranded
        if len(effects) > 1:  # where dropping one singleton may make another
            units = np.flatnonzero(stranded)
            what = f"Counting the singletons without each of {len(units):,} units"
            check_cost(what, seconds=5e-8 * len(units) * data.rows * len(effects))
            for unit in units:
                rest = counts * (self._unit != unit)
                left[unit] = rest @ without_singletons(effects, rest)
        return np.asarray(left)

    @cached_property
    def _R(self) -> ResidualMaker:
        check_first_stage(self.sample, "influence")
        return first_stage_maker(self.sample, self._groups)

    @cached_property
    def _predicted(self) -> Array:
        """The errors in predicting each unit's u from the other units' controls and effects."""
        return solve_blocks(self._M.own, self._u, self._groups)

    def _unit_products(self, left: Array, right: Array) -> Array:
        """left_g' right_g for each unit g, which must be symmetric."""
        width = left.shape[1]
        products = np.empty((self.count, width, width))
        for a, b in zip(*np.triu_indices(width), strict=True):
            products[:, a, b] = np.bincount(self._unit, left[:, a] * right[:, b])
            products[:, b, a] = products[:, a, b]
        return products

    def _control_sums(self, values: Array) -> Array:
        """The frame's orthonormal controls times one column of `values`, summed by unit."""
        controls, to_u = self.sample.controls, self.sample.frame.to_u
        if not controls:
            return np.empty((self.count, 0))
        weights = np.vstack([to_u[:, :controls], np.zeros(controls)])
        blocks = self.sample.columns(*REGRESSION).blocks_times(weights)
        return self._covariance.independent_sums(q * values[span, None] for span, q in blocks)

    def _null_part(self, maker: ResidualMaker, values: Array) -> Array:
        """The projection of columns on the null spaces of the units' blocks."""
        return values - solve_blocks(maker.own, maker.own(values), self._groups)

    def _nullity(self, maker: ResidualMaker) -> np.ndarray:
        """The dimension of each block's null space.

        The levels of the largest nested effect are counted. The rest is the rank of the null parts
        of random columns, which are added until they outnumber it.
        """
        data, rng = self.sample.data, np.random.default_rng(0)
        if self._groups is None:
            return (self._null_part(maker, np.ones((data.rows, 1)))[:, 0] > 0.5).astype(int)
        nested = [codes for codes in data.effects.values() if is_nested(codes, self._groups)]
        counted, largest = np.zeros(self.count, int), None
        if nested:
            codes = max(nested, key=np.max)
            first_rows = np.unique(codes, return_index=True)[1]
            counted = np.bincount(self._groups[first_rows], minlength=self.count)
            largest = Effects([codes], data.weights)
        parts = np.empty((data.rows, 0))
        while True:
            probes = rng.standard_normal((data.rows, parts.shape[1] + 1))
            more = self._null_part(maker, probes)
            parts = np.hstack([parts, largest.residualise(more) if largest else more])
            ranks = (np.linalg.eigvalsh(self._unit_products(parts, parts)) > LOST**2).sum(axis=1)
            if ranks.max() < parts.shape[1]:
                return np.asarray(counted + ranks)
