"""Cho and Phillips's (2026) extended infinite-dimensional GMM, for nonlinear moments."""

import functools
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...core.arrays import Array
from ...core.errors import IVError, check_count
from ...core.limits import check_cost
from ...results.result import Result
from ..user_function import as_real, evaluate, refuse_single_precision
from .j_test import BootstrapJ
from .kernels import Kernel, KernelChoice, make_kernel
from .orders import Orders, check_signs, given_order, random_orders, solve_orders
from .wid import KernelResult, describe

MAX_ITERATIONS, MAX_HALVINGS, MAX_RESTARTS = 300, 40, 6
# The search stops when a step would lower the distance by CONVERGED times its noise level. If
# rounding keeps a step from lowering it at all, STALLED is still close enough.
CONVERGED, STALLED = 1e-13, 1e-8
DIFFERENCE = 1e-5  # the relative change in the moments over one finite-difference step
COLLINEAR = 1e-8  # such differences cannot tell derivatives this close apart


def xid_gmm(
    moments: Callable[[Array], Any],
    start: Any,
    *,
    kernel: KernelChoice = "bmk",
    s2: float | None = None,
    permutations: int = 0,
    seed: int = 0,
) -> Result:
    """Fit xid-GMM: minimise g(theta)'K g(theta), where g is the mean of the moments (Section 2).

    There is no second stage and K is never inverted, so there may be more moments than rows. The
    moments are used as given: put them on one scale, and orient them so that their derivatives do
    not cancel in sign (an `IVWarning` says when they seem to). The Gauss-Newton search is local.

    Parameters
    ----------
    moments : takes an array of parameters and returns an n x s array, one row per observation.
    start : the starting values; a Series or dict also names the parameters.
    kernel, s2 : as in `wid_2sls`.
    permutations, seed : if positive, return pxid-GMM (Section 3.2), the mean of the estimates under
        this many random orders of the moments. Each is a full search, of a dozen or so calls of
        `moments` per parameter; for a linear model `pwid_2sls` is far faster.

    Returns
    -------
    Result, whose `resids` are the moments at the estimate. The covariance, which the paper does
    not give, is the sandwich for independent rows. `details` holds ``kernel``, ``moments`` (s),
    ``surviving_share`` and, if permuted, ``permutation_estimates``. `ivkit.overidentification`
    gives its multiplier-bootstrap J test.

    Examples
    --------
    >>> import numpy as np, ivkit
    >>> rng = np.random.default_rng(1)
    >>> z, u = rng.standard_normal((400, 400)), rng.standard_normal(400)
    >>> x = z.sum(axis=1) / 20 + u
    >>> y = np.exp(0.3 * x) + u
    >>> fit = ivkit.xid_gmm(lambda theta: z * (y - np.exp(theta[0] * x))[:, None], {"rate": 0.0})
    >>> bool(abs(fit.params["rate"] - 0.3) < 2 * fit.std_errors["rate"] < 0.1)
    True
    """
    permutations = check_count("permutations", permutations)
    check_count("seed", seed)
    theta, names = _read_start(start)
    problem = _Moments(moments, theta)
    nobs, size = problem.shape
    weight = make_kernel(kernel, s2, size)

    began = time.process_time()
    theta = problem.settle(weight, theta)
    each = (time.process_time() - began) / 3  # a search from the estimate is shorter
    shared = problem.linearise(theta)
    orders: Any = [given_order(size)]
    if permutations:
        check_cost(f"xid_gmm with {permutations:,} permutations", seconds=permutations * each)
        batches = random_orders(weight, permutations, seed, len(theta))
        orders = (order[None] for batch in batches for order in batch)
    solutions, influence = [], np.zeros((size, len(theta)))
    for order in orders:
        solution, (mean, slopes) = problem.minimise(weight, order, theta, shared)
        influence += solve_orders(weight, slopes, mean, [order], "xid_gmm", COLLINEAR)[1]
        solutions.append(solution)
    influence /= len(solutions)

    theta = np.mean(solutions, axis=0)
    summaries = [(d.mean(axis=0), d.var(axis=0) / nobs) for d in problem.derivatives(theta)]
    slopes, noise = (np.array(part) for part in zip(*summaries, strict=True))
    shares, warnings = check_signs(weight, slopes, noise, names, permuted=bool(permutations))
    values = problem.at(theta).copy()
    scores = values @ influence / nobs
    details: dict[str, Any] = {"kernel": weight.label, "moments": size, "surviving_share": shares}
    if permutations:
        details["permutation_estimates"] = pd.DataFrame(np.array(solutions), columns=names)
    notes = [*describe(weight, permutations, seed), f"Moments: {size}, as given.", *warnings]
    fit = KernelResult(
        "xid_gmm", theta, scores.T @ scores, values, names=names, notes=notes, details=details
    )
    fit.j_test = BootstrapJ(weight, slopes.T, influence, nobs, functools.partial(_scores, values))
    return fit


class _Moments:
    """The user's function, with checks on what it returns and finite-difference steps to suit."""

    def __init__(self, function: Callable[[Array], Any], start: Array) -> None:
        if not callable(function):
            raise IVError("moments must be a function of theta that returns an n x s array.")
        self._function = function
        self.shape: tuple[int, ...] = ()
        values = self.at(start)
        self.shape = values.shape
        if values.ndim != 2 or len(values) <= len(start):
            raise IVError(
                f"moments(start) has shape {values.shape}. Return an n x s array with one row per "
                "observation, not the moments' mean."
            )
        if values.shape[1] < len(start):
            raise IVError(
                f"Too few moments: {values.shape[1]} for {len(start)} parameters. Add instruments."
            )
        if not np.isfinite(values).all():
            raise IVError(
                f"moments(start) is not finite in row {np.argwhere(~np.isfinite(values))[0, 0]}. "
                "Drop rows with missing values, or start elsewhere."
            )
        refuse_single_precision("moments", self.at, start)
        self.calibrate(start)

    def at(self, theta: Array) -> Array:
        raw = evaluate("moments", self._function, theta)
        if raw is None and not self.shape:
            raise IVError("moments(start) overflows or divides by zero. Start elsewhere.")
        values = np.full(self.shape, np.nan) if raw is None else as_real("moments", raw)
        if self.shape and values.shape != self.shape:
            raise IVError(
                f"moments returned shape {self.shape}, then {values.shape}. Keep the same rows and "
                "columns at every theta."
            )
        return values

    def calibrate(self, theta: Array) -> None:
        """Size each parameter's step by its effect on the moments, so units do not matter."""
        base = self.at(theta).copy()
        norm = float(np.linalg.norm(base))
        self._noise = np.einsum("ij,ij->", base, base) / base.size / len(base)
        self._steps = DIFFERENCE * np.where(theta == 0, 1.0, np.abs(theta))
        for i, unit in enumerate(np.eye(len(theta)) if norm else ()):
            step = self._steps[i]
            for _ in range(12):
                with np.errstate(all="ignore"):
                    ratio = np.linalg.norm(self.at(theta + step * unit) - base) / norm / DIFFERENCE
                if 0.1 < ratio < 10:
                    self._steps[i] = max(step, 1e-9 * abs(theta[i]))
                    break
                step /= np.clip(ratio, 1e-3, 1e3) if np.isfinite(ratio) else 1e3

    def derivatives(self, theta: Array) -> Iterator[Array]:
        """Yield the n x s derivative for each parameter, by central differences."""
        for shift in np.diag(self._steps):
            above, below = theta + shift, theta - shift
            yield (self.at(above).copy() - self.at(below)) / (above - below).sum()

    def mean(self, theta: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.full(self.shape[0], 1 / self.shape[0]) @ self.at(theta)

    def linearise(self, theta: Array, mean: Array | None = None) -> tuple[Array, Array]:
        """The mean g of the moments and its s x d derivative H."""
        points = [(theta + shift, theta - shift) for shift in np.diag(self._steps)]
        with np.errstate(all="ignore"):
            slopes = np.array([(self.mean(a) - self.mean(b)) / (a - b).sum() for a, b in points]).T
        if not np.isfinite(slopes).all():
            raise IVError(
                f"The moments are not finite next to theta = {theta}. Start elsewhere, or "
                "reparametrise so that they are defined for all values."
            )
        return self.mean(theta) if mean is None else mean, slopes

    def minimise(
        self, kernel: Kernel, order: Orders, theta: Array, linear: tuple[Array, Array]
    ) -> tuple[Array, tuple[Array, Array]]:
        """Gauss-Newton with step halving from `theta`, where (g, H) is `linear`."""
        for _ in range(MAX_ITERATIONS):
            rows = np.vstack([linear[1].T, linear[0]])[:, order[0]]
            gram = kernel.times(rows) @ rows.T
            lengths = np.sqrt(np.abs(gram.diagonal()[:-1]))
            lengths[lengths == 0] = 1
            scaled = gram[:-1, :-1] / np.outer(lengths, lengths)
            step = -np.linalg.lstsq(scaled, gram[:-1, -1] / lengths)[0] / lengths
            distance, gain = gram[-1, -1], -step @ gram[:-1, -1]
            level = distance + self._noise * kernel.diagonal.sum()
            if gain <= CONVERGED * level:
                return theta + step, linear
            for halvings in range(MAX_HALVINGS):
                trial = theta + step / 2**halvings
                mean = self.mean(trial)
                with np.errstate(all="ignore"):
                    lowered = distance - kernel.form(mean[order[0]], mean[order[0]])
                if np.isfinite(lowered) and lowered > gain / 2 ** (halvings + 1):
                    break
            else:
                if gain <= STALLED * level or np.allclose(theta + step, theta, 1e-12, 0):
                    return theta, linear
                break
            theta, linear = trial, self.linearise(trial, mean)
        raise _not_converged(theta)

    def settle(self, kernel: Kernel, theta: Array) -> Array:
        """Minimise in the given order, until measuring the moments' scale anew changes nothing."""
        order = given_order(self.shape[1])
        for _ in range(MAX_RESTARTS):
            before = theta
            theta, _ = self.minimise(kernel, order, theta, self.linearise(theta))
            self.calibrate(theta)
            if (np.abs(theta - before) <= self._steps).all():
                return theta
        raise _not_converged(theta)


def _not_converged(theta: Array) -> IVError:
    return IVError(
        f"xid_gmm did not converge; it stopped at theta = {theta}. Try another start, and check "
        "that the moments are smooth in theta and cannot all be shrunk to zero by it."
    )


def _read_start(start: Any) -> tuple[Array, list[str]]:
    labelled = pd.Series(start) if isinstance(start, Mapping | pd.Series) else None
    try:
        theta = np.array(start if labelled is None else labelled, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        theta = np.array([])
    if theta.ndim != 1 or not theta.size or not np.isfinite(theta).all():
        raise IVError(f"start must hold one finite number per parameter, not {start!r}.")
    if labelled is None:
        return theta, [f"theta.{j}" for j in range(len(theta))]
    return theta, [str(name) for name in labelled.index]


def _scores(values: Array) -> tuple[Array, Array]:
    return values.sum(axis=0), values
