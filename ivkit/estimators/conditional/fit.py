"""Estimators of E[h(theta) | X] = 0 that need no choice of instruments to identify theta."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, expit

from ...core.arrays import Array
from ...core.errors import IVError, check_count, check_flag, check_number, quoted, warn
from ...core.limits import check_cost
from ...model.inputs import align, as_columns
from ...results.result import Result
from ...results.wald import TestResult
from . import fourier_basis
from .multistart import COLLINEAR, End, descend, level, search
from .residual import Residual
from .sampling import Sampling
from .weights import Indicators, LowRank, Weight, reweighted, whiten

PASSES = 50  # over the pairs of rows, in a typical search from one start
UNITS_PER_MOMENT = 20  # clusters, or spans of lags + 1 rows, that the efficient weight needs
SECONDS_PER_PAIR = 1e-9  # for each conditioning variable


def fourier(
    residual: Callable[[Array], Any],
    conditioning: Any,
    starts: Any,
    *,
    order: float = 5,
    efficient: bool = False,
    standardize: bool = True,
    generator: Callable[[Array], Any] | None = None,
    bounds: Any = None,
    jacobian: Callable[[Array], Any] | None = None,
    cutoff: float = 1e-12,
    clusters: Any = None,
    weights: Any = None,
    weight_type: str = "analytic",
    cov: str | None = None,
    lags: int | None = None,
) -> Result:
    r"""Fit Hsu and Kuan's (2008) estimator of conditional moment restrictions, by Fourier series.

    For E[h(theta) | X] = 0, their equations (10) and (11) give

    $$ \hat\theta = \arg\min_\theta \sum_k \left| \frac{1}{n} \sum_t h_t(\theta) \phi_k(x_t)
    \right|^2, $$

    where phi_k(x) is a Fourier coefficient of G(tau_0 + x'tau) as a function of tau. With all the
    coefficients, the population objective is zero only where the restriction holds. It may still
    have local minima, so spread the starts widely and read ``details["minima"]``.

    The paper's sandwich errors allow for heteroskedasticity. Weights, clusters and serial
    correlation are our extensions. Weights enter every mean, and the covariance chosen gives the
    errors and, in the efficient step, the weight matrix and the J test.
    The first step weights the equations equally: put them in comparable units.

    Parameters
    ----------
    residual : takes a vector of q parameters and returns h, of shape n or n x p.
    conditioning : X, of shape n or n x m. It is mapped into (0, 1) by the logistic function.
    starts : k x q. A DataFrame or a dict of lists also names the parameters. A flat list is k
        starts of one parameter, unless `residual` needs all of it as one start.
    order : K; each index of k runs over -K..K. ``math.inf`` takes them all at no extra cost.
    efficient : add Section 4's GMM step, which searches from the first estimate alone. Its
        weight is taken there too, so after a poor first estimate its J test can miss a bad model.
    standardize : centre X and divide by its standard deviation before the map, so that units do
        not matter. The paper is ``False``. The signs of X matter either way.
    generator : G, a vectorised analytic function that is not a polynomial. The default is the
        exponential, in closed form. Any other takes a quadrature whose cost grows some
        fortyfold with each conditioning variable.
    bounds : a pair (low, high) for each parameter, with None for an open end.
    jacobian : returns dh / dtheta', n x q or n x p x q, and is checked against differences.
    cutoff : the efficient step keeps the directions of the moments' covariance whose eigenvalue
        exceeds this share of the largest. The paper inverts it, but it is numerically singular.
        With dependent rows it keeps at most one for every 20 clusters, or spans of lags + 1 rows,
        though q + 1 if it can: more would make its errors too small.
    clusters : one label per row.
    weights, weight_type : one weight per row, as in `Model`.
    cov : ``"robust"``, ``"clustered"`` or ``"hac"``; by default clustered if there are clusters.
    lags : Bartlett's, for ``"hac"``, which takes the rows in the order of time. If residuals
        overlap by m periods, take well over m, since the weights fall with the lag.

    Returns
    -------
    Result, whose `details` hold ``objective``; ``minima``, a frame of the first step's distinct
    local minima with their ``objective`` and the number of ``starts`` that reached each;
    ``failures``, a frame of the starts that did not converge; and ``converged``, true if all did.
    The efficient step adds ``first_step``, ``rank`` (the moments kept) and ``j_test``, which is
    None if the rank equals q.

    Examples
    --------
    >>> import numpy as np, ivkit
    >>> rng = np.random.default_rng(1)
    >>> x = rng.normal(1, 1, 500)
    >>> y = 1.25**2 * x + 1.25 * x**2 + rng.standard_normal(500)
    >>> fit = ivkit.fourier(lambda b: y - b[0] ** 2 * x - b[0] * x**2, x, [[-4], [0], [4]])
    >>> fit.details["minima"][["theta", "starts"]].round(1)
       theta  starts
    0    1.2       2
    1   -3.2       1
    """
    if not (isinstance(order, float) and order == math.inf):
        order = check_count("order, if not math.inf,", order)
    check_flag("efficient", efficient)
    check_flag("standardize", standardize)
    if not check_number("cutoff", cutoff, 1e-28) < 1:
        raise IVError(f"cutoff is a share of the largest eigenvalue, not {cutoff!r}. Try 1e-12.")
    if generator is not None and not callable(generator):
        raise IVError(
            f"generator must be a function such as scipy.special.expit, not {generator!r}. "
            "Leave it out for the exponential."
        )
    generator = None if generator is np.exp else generator
    h = Residual(residual, starts, bounds, jacobian)
    x, names, labels, notes = _conditioning(conditioning, h)
    sampling = Sampling("fourier", len(x), labels, clusters, weights, weight_type, cov, lags)
    cube = _unit_cube(x, names, standardize, sampling)
    columns, kernel = fourier_basis.instruments(cube, order, generator)
    objectives = [reweighted(LowRank(columns), sampling.shares)]
    if kernel is not None:
        _check_pairs("fourier", x, searches=2)
        objectives.append(reweighted(kernel, sampling.shares))
    name = "exp" if generator is None else getattr(generator, "__name__", "a given function")
    notes.append(
        f"Instruments: Fourier coefficients of {name} to order {order}, in the logistic of "
        f"{'standardised ' if standardize else ''}{quoted(names)}."
    )
    best, details = _first_step("fourier", h, objectives, notes)
    weight = objectives[-1]
    if efficient:
        weight, best = _second_step(h, sampling, columns, best, cutoff, notes, details)
    return _result("fourier", h, sampling, weight, best, notes, details)


def dominguez_lobato(
    residual: Callable[[Array], Any],
    conditioning: Any,
    starts: Any,
    *,
    bounds: Any = None,
    jacobian: Callable[[Array], Any] | None = None,
    clusters: Any = None,
    weights: Any = None,
    weight_type: str = "analytic",
    cov: str | None = None,
    lags: int | None = None,
) -> Result:
    r"""Fit Dominguez and Lobato's (2004) estimator, equation (5) of Hsu and Kuan (2008).

    $$ \hat\theta = \arg\min_\theta \frac{1}{n} \sum_k \left| \frac{1}{n} \sum_t h_t(\theta)
    1(x_t \le x_k) \right|^2, $$

    with the inequality in every coordinate. It has no tuning parameter, and no increasing map of a
    conditioning variable changes it. One variable takes a sort; more take a pass over all pairs.
    Arguments, standard errors and `details` are as in the first step of `fourier`. Weights enter
    both means; they, clusters and HAC errors are our extensions.

    Examples
    --------
    >>> import numpy as np, ivkit
    >>> rng = np.random.default_rng(1)
    >>> x, e = rng.standard_normal((2, 2000))
    >>> y = 2 * np.exp(0.5 * x) + e
    >>> starts = {"level": [1, 5], "growth": [0, 1]}
    >>> ivkit.dominguez_lobato(lambda b: y - b[0] * np.exp(b[1] * x), x, starts).params.round(1)
    level     2.0
    growth    0.5
    Name: estimate, dtype: float64
    """
    h = Residual(residual, starts, bounds, jacobian)
    x, names, labels, notes = _conditioning(conditioning, h)
    sampling = Sampling(
        "dominguez_lobato", len(x), labels, clusters, weights, weight_type, cov, lags
    )
    if x.shape[1] > 1:
        _check_pairs("dominguez_lobato", x, searches=len(h.starts))
    notes.append(f"Instruments: indicators of {quoted(names)} at each observation.")
    weight = reweighted(Indicators(x, sampling.shares), sampling.shares)
    best, details = _first_step("dominguez_lobato", h, [weight], notes)
    return _result("dominguez_lobato", h, sampling, weight, best, notes, details)


def _conditioning(
    conditioning: Any, h: Residual
) -> tuple[Array, list[str], pd.Index | None, list[str]]:
    """X in the residual's row order and without constants, its names, its index, and notes."""
    if conditioning is None:
        raise IVError("conditioning is None. Pass the variables X of E[h | X] = 0.")
    aligned, labels = align({"residual": h.sample, "conditioning": conditioning})
    x, names = as_columns("conditioning", aligned["conditioning"])
    if len(x) <= len(h.names):
        raise IVError(f"{len(x)} rows cannot estimate {len(h.names)} parameter(s). Add data.")
    if (bad := np.argwhere(~np.isfinite(x))).size:
        raise IVError(
            f"{names[bad[0, 1]]!r} is missing or infinite at position {bad[0, 0]}. Drop such rows "
            "from conditioning and from the data that residual uses."
        )
    varies = x.min(axis=0) < x.max(axis=0)
    if not varies.any():
        raise IVError("No conditioning variable varies. Pass at least one that does.")
    constant = [name for name, kept in zip(names, varies, strict=True) if not kept]
    notes = [f"Constant conditioning variables left out: {quoted(constant)}."] if constant else []
    return x[:, varies], [names[j] for j in np.flatnonzero(varies)], labels, notes


def _unit_cube(x: Array, names: list[str], standardize: bool, sampling: Sampling) -> Array:
    if standardize:
        x = x - sampling.weighted(x).mean(axis=0)
        x /= np.abs(x).max(axis=0)
        spread = np.sqrt(sampling.weighted(x**2).mean(axis=0))
        return expit(x / np.where(spread > 0, spread, 1))
    mapped = expit(x)
    if (flat := np.flatnonzero(np.ptp(mapped, axis=0) < 1e-4)).size:
        raise IVError(
            f"The logistic map leaves {quoted(names[j] for j in flat)} almost constant. Rescale "
            "it, or pass standardize=True."
        )
    return mapped


def _check_pairs(method: str, x: Array, searches: int) -> None:
    n, m = x.shape
    seconds = SECONDS_PER_PAIR * n * n * m * PASSES * searches
    check_cost(f"{method} on {n:,} rows and {m} conditioning variables", seconds=seconds)


def _caution(notes: list[str], message: str) -> None:
    notes.append(message)
    warn(message)


def _first_step(
    method: str, h: Residual, weights: list[Weight], notes: list[str]
) -> tuple[End, dict[str, Any]]:
    minima, failures = search(h, *weights)
    if not minima:
        raise IVError(
            f"{method} did not converge from any of {len(h.starts)} start(s): "
            f"{failures[0].failure}. Try other starts, set bounds, or rescale the parameters."
        )
    best = minima[0]
    notes.append(
        f"Search: {len(h.starts)} start(s) found {len(minima)} distinct "
        f"{'minimum' if len(minima) == 1 else 'minima'}; {len(best.starts)} reached the lowest."
    )
    failed = {row: end for end in failures for row in end.starts}
    if failed:
        note = f"{len(failed)} of {len(h.starts)} starts did not converge; see details['failures']."
        if any(end.objective < best.objective for end in failures):
            note += " One went below the estimate, which is thus not the global minimum."
        _caution(notes, note)
    if len(minima) > 1 and level(h, weights[-1], best, minima[1].objective):
        _caution(
            notes,
            f"{best.theta} and {minima[1].theta} fit equally well, so the parameters are not "
            "globally identified. Choose between them with bounds.",
        )

    def frame(ends: list[End], last: str, values: list[Any]) -> pd.DataFrame:
        rows = [[*end.theta, end.objective, v] for end, v in zip(ends, values, strict=True)]
        return pd.DataFrame(rows, columns=[*h.names, "objective", last])

    reasons = frame(list(failed.values()), "reason", [end.failure for end in failed.values()])
    return best, {
        "minima": frame(minima, "starts", [len(end.starts) for end in minima]),
        "failures": reasons.set_axis(pd.Index(list(failed), name="start")),
        "converged": not failed,
    }


def _second_step(
    h: Residual,
    sampling: Sampling,
    columns: Array,
    first: End,
    cutoff: float,
    notes: list[str],
    details: dict[str, Any],
) -> tuple[Weight, End]:
    resids = h(first.theta)
    n, q = len(resids), len(first.theta)
    reach = np.abs(h.derivative(first.theta)) @ np.abs(first.theta)
    if (np.abs(resids).max(axis=0) <= 1e-12 * reach.max(axis=0)).any():
        raise IVError(
            "An equation fits exactly, so its moments have no variance to weight them by. "
            "Remove it, or pass efficient=False."
        )
    rotation = whiten(columns, resids, cutoff, sampling)
    most = max(q + 1, sampling.units // UNITS_PER_MOMENT)
    if sampling.units < sampling.nobs and len(rotation) > most:
        notes.append(f"The rows are dependent, so only {most} of {len(rotation)} moments are used.")
        rotation = rotation[:most]
    rank = len(rotation)
    if rank < q:
        raise IVError(
            f"The efficient step keeps {rank} moment(s) for {q} parameters. Lower cutoff, raise "
            "order, or add conditioning variables."
        )
    units = {"robust": "rows", "clustered": "clusters", "hac": "spans of lags + 1 rows"}
    count = f"{sampling.units} {units[sampling.covariance.kind]}"
    if rank >= sampling.units - q:
        raise IVError(
            f"The efficient step keeps {rank} moments for {count}, too many to estimate their "
            "covariance. Raise cutoff, or use fewer conditioning variables."
        )
    if rank**2 > 2 * sampling.units:
        _caution(
            notes,
            f"The efficient step keeps {rank} moments for {count}. With so many its standard "
            "errors may be too small and its J test is unreliable: raise cutoff.",
        )
    weight = reweighted(LowRank(columns, rotation), sampling.shares)
    best = descend(h, weight, first.theta)
    if best.failure:
        raise IVError(
            f"The efficient step did not converge: {best.failure}. Set bounds, raise cutoff, or "
            "pass efficient=False."
        )
    test, statistic = None, n * best.objective
    if rank > q:
        test = TestResult("J test", statistic, float(chdtrc(rank - q, statistic)), rank - q)
    notes.append(f"Efficient step: {rank} moments kept." + (f" {test}." if test else ""))
    first_step = pd.Series(first.theta, h.names, name="estimate")
    details |= {"first_step": first_step, "rank": rank, "j_test": test}
    details["objective"] = statistic / sampling.nobs
    return weight, best


def _result(
    method: str,
    h: Residual,
    sampling: Sampling,
    weight: Weight,
    best: End,
    notes: list[str],
    details: dict[str, Any],
) -> Result:
    """The sandwich (D'WD)^-1 D'W Var(h) WD (D'WD)^-1, as a sum of squared influences."""
    covariance = sampling.covariance
    covariance.refuse_few_clusters(len(h.names), method)
    h.check_jacobian(best.theta)
    resids, derivative = h(best.theta), h.derivative(best.theta)
    _inverse(derivative.reshape(-1, len(h.names)), COLLINEAR, h, best, "residual does not change")
    inverse = _inverse(weight.project(derivative), 1e-13, h, best, "the moments do not change")
    scores = np.einsum("tp,tpq->tq", resids, weight.influence(derivative, inverse))
    scores = sampling.independent_sums(scores)
    room = np.minimum(best.theta - h.low, h.high - best.theta)
    near = np.minimum(1e-7 * h.size(best.theta), 1e-3 * np.linalg.norm(scores, axis=0))
    if (bound := np.flatnonzero(room <= near)).size:
        _caution(
            notes,
            f"The estimate of {quoted(h.names[j] for j in bound)} is on a bound, where normal "
            "intervals and tests do not apply.",
        )
    fit = Result(
        method,
        best.theta,
        scores.T @ scores,
        resids[:, 0] if np.ndim(h.sample) == 1 else resids,
        names=h.names,
        cov_type=covariance.kind,
        cov_label=covariance.label,
        lags=covariance.lags if covariance.kind == "hac" else None,
        notes=[*sampling.notes, *notes],
        details={"objective": best.objective} | details,
    )
    fit.nobs = sampling.nobs
    return fit


def _inverse(matrix: Array, singular: float, h: Residual, best: End, symptom: str) -> Array:
    """The pseudo-inverse of a derivative, which must have full column rank in any units."""
    q = len(h.names)
    lengths = np.linalg.norm(matrix, axis=0)
    lengths[lengths == 0] = 1
    padded = np.concatenate([matrix / lengths, np.zeros((max(q - len(matrix), 0), q))])
    left, values, right = np.linalg.svd(padded, full_matrices=False)
    if not values[-1] > singular * values[0]:
        names = [h.names[j] for j in np.flatnonzero(np.abs(right[-1]) > 0.01)]
        which = f"some combination of {quoted(names)}" if len(names) > 1 else quoted(names)
        raise IVError(
            f"The parameters are not identified at {best.theta}: {symptom} with "
            f"{which}. Remove a parameter, "
            "add conditioning variables, or bound a search that runs away."
        )
    return np.asarray((right.T / values) @ left.T / lengths[:, None])
