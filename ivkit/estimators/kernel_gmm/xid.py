"""Cho and Phillips's (2026) extended infinite-dimensional GMM, for nonlinear moments."""

import functools
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...core.arrays import Array
from ...core.errors import IVError, check_count
from ...core.limits import check_cost
from ...results.result import Result
from ..conditional.multistart import COLLINEAR, descend
from ..conditional.residual import Residual
from ..conditional.weights import Product
from ..user_function import as_real, evaluate, refuse_single_precision
from .j_test import BootstrapJ
from .kernels import Kernel, KernelChoice, make_kernel
from .orders import check_signs, given_order, random_orders, solve_orders
from .wid import KernelResult, describe


def xid_gmm(
    moments: Callable[[Array], Any],
    start: Any,
    *,
    kernel: KernelChoice = "bmk",
    s2: float | None = None,
    permutations: int = 0,
    seed: int = 0,
) -> Result:
    r"""Fit xid-GMM, which weights very many nonlinear moments by a kernel (Section 2).

    $$ \hat\theta = \arg\min_\theta g(\theta)' K g(\theta), \qquad K_{jl} = k(j / s, l / s), $$

    where g is the mean of the s moments and k is the kernel.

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
    theta = problem.minimise(weight, np.arange(size), theta)
    each = (time.process_time() - began) / 2  # a search from the estimate is shorter
    orders: Any = given_order(size)
    if permutations:
        check_cost(f"xid_gmm with {permutations:,} permutations", seconds=permutations * each)
        orders = (o for b in random_orders(weight, permutations, seed, len(theta)) for o in b)
    solutions, influence = [], np.zeros((size, len(theta)))
    for order in orders:
        solutions.append(problem.minimise(weight, order, theta) if permutations else theta)
        mean, slopes = problem.linearise(solutions[-1])
        influence += solve_orders(weight, slopes, mean, [order[None]], "xid_gmm", COLLINEAR)[1]
    influence /= len(solutions)

    theta = np.mean(solutions, axis=0)
    values = problem.at(theta).copy()
    slopes, noise = problem.slopes_and_noise(theta)
    shares, warnings = check_signs(weight, slopes, noise, names, permuted=bool(permutations))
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
    """The user's function, with checks on what it returns, as a `Residual` to search over.

    The search sees two rows: the mean of the moments, and their mean with alternating signs. The
    second gets no weight. It keeps their scale in sight where the first is zero.
    """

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
        self._rows = np.array([[1.0], [-1.0]]) ** np.arange(len(values)) / len(values)
        self._known = functools.lru_cache(8 * len(start) + 8)(self._means)
        self._search = Residual(lambda theta: self._known(theta.tobytes()), [start])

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

    def minimise(self, kernel: Kernel, order: np.ndarray, start: Array) -> Array:
        """The minimum of g'Kg that lies downhill of `start`, with the moments in `order`."""

        def times(values: Array) -> Array:
            product = np.zeros_like(values)
            product[order] = kernel.times(values[order].T).T
            return product

        end = descend(self._search, Product(times), start, effort=20)
        if end.failure:
            raise IVError(
                f"xid_gmm did not converge: {end.failure}, at theta = {end.theta}. Try another "
                "start, and check that the moments are finite and smooth in theta, and cannot all "
                "be shrunk to zero by it."
            )
        return end.theta

    def linearise(self, theta: Array) -> tuple[Array, Array]:
        """The mean g of the moments and its s x d derivative H."""
        size = self.shape[1]
        return self._search(theta)[:size, 0], self._search.derivative(theta)[:size, 0]

    def slopes_and_noise(self, theta: Array) -> tuple[Array, Array]:
        """H', and the variance of each of its entries."""
        slopes, noise = [], []
        for shift in np.diag(self._search.steps(theta)):
            above, below = theta + shift, theta - shift
            rows = (self.at(above).copy() - self.at(below)) / (above - below).sum()
            slopes.append(rows.mean(axis=0))
            noise.append(rows.var(axis=0) / len(rows))
        return np.array(slopes), np.array(noise)

    def _means(self, theta: bytes) -> Array:
        return (self._rows @ self.at(np.frombuffer(theta))).ravel()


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
