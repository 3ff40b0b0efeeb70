"""The multiplier-bootstrap J test of Cho and Phillips (2026), Theorem 2 and its Remark (ii)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...algebra.columns import BLOCK_CELLS
from ...core.arrays import Array
from ...core.errors import IVError, check_count, warn
from ...core.limits import check_cost
from ...linear.covariance import FEW_CLUSTERS, Covariance
from ...model.identification import WIDE
from ...results.wald import TestResult
from .kernels import Dirac, Kernel

MANY = 10  # moments, from which the Dirac kernel's bias can double the size of the test


@dataclass(frozen=True, eq=False)
class BootstrapJ:
    """What a kernel fit keeps as ``j_test``. It can be pickled, and does nothing until called.

    `scores()` returns the sum g of the moments at the estimate, and independent rows whose Gram
    matrix estimates its variance. `slopes` and `influence` are P and W of `solve_orders`.
    """

    kernel: Kernel
    slopes: Array
    influence: Array
    nobs: int
    scores: Callable[[], tuple[Array, Array]]
    covariance: Covariance | None = None

    def __call__(self, *, draws: int = 999, seed: int = 0) -> TestResult:
        """Compare J = g'Kg / (ns) with its values when each row has a standard normal multiplier.

        A draw g* is re-estimated by the fit's own linear map, which leaves g* - PW'g*.
        """
        draws = check_count("draws", draws, 1)
        rng = np.random.default_rng(check_count("seed", seed))
        size, params = self.slopes.shape
        if np.count_nonzero(self.kernel.diagonal) <= params:
            raise IVError(
                "The model is exactly identified under this kernel, so there is no "
                "overidentifying restriction to test. Add instruments."
            )
        if isinstance(self.kernel, Dirac) and size >= MANY:
            warn(
                f"Under the Dirac kernel the bias from {size} moments can make this test reject "
                "valid instruments most of the time, unless they are strong. Test a fit with "
                "kernel='bmk', or by hful."
            )
        shrinkage = self._check_covariance()
        total, rows = self.scores()
        if size <= WIDE and len(rows) > 2 * size:
            check_cost(f"A J test of {size} moments", seconds=rows.size * size / 5e9)
            rows = np.asarray(np.linalg.qr(rows, mode="r"))  # the same law from s multipliers
        seconds = draws * (rows.size / 1e10 + 5e-8 * (len(rows) + size))
        check_cost(f"A J test with {draws:,} draws", seconds=seconds)
        statistic, larger = float(self.kernel.form(total, total)), 0
        step = max(BLOCK_CELLS // max(rows.shape), 32)
        for done in range(0, draws, step):
            star = rng.standard_normal((min(step, draws - done), len(rows))) @ rows
            star -= (star @ self.influence) @ self.slopes.T
            larger += int((self.kernel.form(star, star) >= statistic * shrinkage).sum())
        name = f"Kernel J test ({draws} multiplier-bootstrap draws)"
        if shrinkage < 1:
            name += f", p-value from {shrinkage:.3f} times the statistic"
        return TestResult(name, statistic / (self.nobs * size), (1 + larger) / (1 + draws))

    def _check_covariance(self) -> float:
        """Refuse or warn of what the multipliers cannot mimic; return the residuals' shrinkage."""
        covariance = self.covariance
        if covariance is None:
            return 1.0
        if covariance.two_way:
            raise IVError(
                "The kernel J test does not support two-way clusters, which have no independent "
                "sums to resample. Cluster on one variable, or test a fit by tsls."
            )
        if covariance.groups is not None and covariance.groups < FEW_CLUSTERS:
            units = "clusters" if covariance.kind == "clustered" else "periods"
            warn(
                f"The kernel J test resamples {covariance.groups} {units}, too few for its p-value "
                "to be trusted: it may never reject, however invalid the instruments."
            )
        return covariance.shrinkage
