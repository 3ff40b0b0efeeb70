"""The matrix G that predicts each row, or each cluster, from the others."""

import numpy as np

from ..core.arrays import Array, Codes
from .design import Design
from .operator import Operator
from .residual_maker import control_maker, first_stage_maker, solve_blocks


class LeaveOutMatrix(Operator):
    """G of `ujive` if `unbiased`, and otherwise of `ijive`.

    M removes the controls and effects, R the instruments as well, and P = M - R. With [A] for the
    diagonal of A, or its blocks of the `groups`,

        ujive:  G = M - [M] [R]^-1 R
        ijive:  G = M - M [I - P]^-1 R
    """

    def __init__(self, sample: Design, groups: Codes | None, *, unbiased: bool) -> None:
        self.groups, self.unbiased, self._rows = groups, unbiased, sample.rows
        self.M, self.R = control_maker(sample, groups), first_stage_maker(sample, groups)

    def times(self, values: Array) -> Array:
        return self.from_residuals(self.M.times(values), self.R.times(values))

    def from_residuals(self, partialled: Array, residuals: Array) -> Array:
        """Return Gx, given Mx and Rx."""
        left_out = solve_blocks(self._blocks, residuals, self.groups)
        if self.unbiased:
            return partialled - self.M.own(left_out)
        return partialled - self.M.times(left_out)

    def transposed(self, values: Array) -> Array:
        """Return G' @ values."""
        partialled = self.M.times(values)
        inner = self.M.own(values) if self.unbiased else partialled
        return partialled - self.R.times(solve_blocks(self._blocks, inner, self.groups, values))

    def unpredictable(self) -> Array:
        """A column that is zero but in the clusters that the others cannot predict.

        Those hold a combination of instruments of their own, so their blocks have a null space
        beyond that of M's. Inverting the blocks loses a random column's part in it.
        """
        probe = np.random.default_rng(0).standard_normal((self._rows, 1))
        lost = probe - solve_blocks(self._blocks, self._blocks(probe), self.groups)
        return self.M.own(lost)[:, 0]

    def _blocks(self, values: Array) -> Array:
        """[R] @ values, or [I - P] @ values."""
        if self.unbiased:
            return self.R.own(values)
        return values - self.M.own(values) + self.R.own(values)
