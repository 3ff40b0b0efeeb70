"""Cho and Phillips's (2026) weak infinite-dimensional 2SLS, plain and permuted."""

import functools
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import eigh

from ...core.arrays import Array
from ...core.errors import check_count
from ...linear.covariance import Covariance
from ...model.abilities import ROBUST
from ...model.model import Model, prepare
from ...model.sample import Sample
from ...results.result import Result, refittable
from .instruments import Instruments
from .j_test import BootstrapJ
from .kernels import Dirac, Kernel, KernelChoice, Shuffled, make_kernel
from .orders import check_signs, given_order, random_orders, solve_orders


class KernelResult(Result):
    """A `Result` that carries its own J test for `ivkit.overidentification`."""

    j_test: BootstrapJ


@refittable
def wid_2sls(
    model: Model,
    *,
    kernel: KernelChoice = "bmk",
    s2: float | None = None,
    standardize: bool = True,
    partial_out: bool = True,
    cov: str = ROBUST,
    lags: int | None = None,
    small: bool = False,
) -> Result:
    r"""Fit wid-2SLS, which weights the instruments' moments by a kernel (Section 4.3).

    $$ \hat\beta = (P'KP)^{-1} P'Kc, \qquad P = Z'X / n, \quad c = Z'y / n. $$

    The j-th of the s instruments sits at u = j / s, and K holds a kernel at those points. K is
    the weight itself and is never inverted, so there may be more instruments than rows. A smooth
    kernel has none of 2SLS's many-instrument bias because it uses only smooth sums of the
    instruments. So their order, signs and scales all matter, and the first-stage coefficients must
    not cancel: an `IVWarning` says when they seem to.

    Parameters
    ----------
    kernel : ``"bmk"`` is Brownian motion, min(u, v). ``"bbk"`` is the Brownian bridge,
        min(u, v) - uv, which gives the last instrument no weight. ``"sek"`` is the normal density
        of u - v. ``"dirac"`` is the identity, which is biased with many instruments. A function of
        two arrays (u, v) must be symmetric and positive semi-definite; only it costs an s x s
        matrix.
    s2 : the variance of ``"sek"``, by default 0.1. A narrow kernel approaches ``"dirac"``.
    standardize : divide each instrument by its root mean square, after any partialling.
    partial_out : remove the intercept and controls from the instruments. If False they join the
        raw instruments, in front. The paper sets both options to False.
    cov, lags, small : as in `kclass`. The paper gives no standard error; this is the sandwich of
        the just-identified IV estimator with instrument ZKP.

    Returns
    -------
    Result, with ``kernel``, ``moments`` (s), ``redundant_instruments`` and ``surviving_share``
    (p'Kp / |p|'K|p| for each first stage p) in `details`. `ivkit.overidentification` gives its
    multiplier-bootstrap J test; under ``"dirac"`` it needs few instruments, and warns otherwise.
    It also warns of few clusters, and refuses two-way ones.

    Notes
    -----
    With fewer columns than rows, and at most 400, an instrument that the controls and earlier
    instruments span is dropped. In wider models only one that partialling turns to zero is. The
    summary names them.

    Examples
    --------
    >>> import numpy as np, ivkit
    >>> rng = np.random.default_rng(1)
    >>> z, u = rng.standard_normal((300, 600)), rng.standard_normal(300)
    >>> x = z.sum(axis=1) / np.sqrt(300) + u
    >>> fit = ivkit.wid_2sls(ivkit.Model(x + u, x, z))
    >>> bool(abs(fit.params["endog"] - 1) < 2 * fit.std_errors["endog"] < 0.1)
    True
    """
    return _fit(model, "wid_2sls", kernel, s2, standardize, partial_out, cov, lags, small, 0, 0)


@refittable
def pwid_2sls(
    model: Model,
    *,
    kernel: KernelChoice = "bmk",
    s2: float | None = None,
    standardize: bool = True,
    partial_out: bool = True,
    permutations: int = 5000,
    seed: int = 0,
    cov: str = ROBUST,
    lags: int | None = None,
    small: bool = False,
) -> Result:
    r"""Fit pwid-2SLS, the mean of `wid_2sls` over random orders of the instruments (Section 4.3).

    $$ \hat\beta = \frac{1}{B} \sum_{b=1}^B (P_b'KP_b)^{-1} P_b'Kc_b. $$

    Each of the B `permutations` reorders the rows of P and c; the data are not read again. The
    mean is close to IV with the plain sum of the instruments, so it is efficient when the
    first-stage coefficients are equal, and it discards whatever an informative order knew. Other
    options, `small` among them, are as in `wid_2sls`.

    The covariance is the sandwich of the averaged instrument. The spread over permutations is not
    a standard error: it leaves out the sampling error that all orders share.

    Returns
    -------
    Result, with the `details` of `wid_2sls` and ``permutation_estimates``, a frame with one row per
    order. Its J test weights the moments in their given order.

    Examples
    --------
    >>> import ivkit
    >>> formula = "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc + huseduc]"
    >>> fit = ivkit.pwid_2sls(ivkit.Model.from_formula(formula, ivkit.data.mroz()))
    >>> fit.details["permutation_estimates"].shape
    (5000, 4)
    """
    count = check_count("permutations", permutations, 1)
    return _fit(
        model, "pwid_2sls", kernel, s2, standardize, partial_out, cov, lags, small, count, seed
    )


def describe(kernel: Kernel, permutations: int, seed: int) -> list[str]:
    """What a summary should say about the weight."""
    order = f"mean over {permutations} random orders (seed {seed})"
    notes = [f"Kernel: {kernel.label}; {order if permutations else 'moments in the given order'}."]
    if isinstance(kernel, Dirac):
        notes.append("With many instruments this kernel is biased, and its intervals miss.")
    return notes


def _fit(
    model: Model,
    method: str,
    choice: KernelChoice,
    s2: float | None,
    standardize: bool,
    partial_out: bool,
    cov: str,
    lags: int | None,
    small: bool,
    permutations: int,
    seed: int,
) -> Result:
    sample, covariance = prepare(model, method, cov, lags, small)
    z = Instruments(sample, standardize, partial_out, method)
    kernel = make_kernel(choice, s2, z.size)
    slopes, target = z.cross[:, :-1], z.cross[:, -1]
    batches: Any = [given_order(z.size)]
    if permutations:
        batches = random_orders(kernel, permutations, seed, slopes.shape[1])
    estimates, influence = solve_orders(kernel, slopes, target, batches, method)
    shares, warnings = _check_first_stage(model, z, kernel, bool(permutations))

    centre = estimates.mean(axis=0)
    theta = z.embed(centre)
    errors = z.frame.residuals(z.u, theta)
    instrument = np.hstack([z.u[:, : z.outside], z.times(influence)])
    params, variance = z.frame.restore_lazily(theta, lambda kind: kind.meat([(instrument, errors)]))
    details = {
        "kernel": kernel.label,
        "moments": z.size,
        "redundant_instruments": z.dropped,
        "surviving_share": shares,
    }
    if permutations:
        gaps = z.frame.scale * (estimates - centre) @ z.frame.inverse[:, z.outside :].T
        details["permutation_estimates"] = pd.DataFrame(params + gaps, columns=model.param_names)
    resids = z.frame.scale * errors
    fit = KernelResult(
        method,
        params,
        variance,
        resids,
        model=model,
        covariance=covariance,
        notes=[*describe(kernel, permutations, seed), *z.notes, *warnings],
        details=details,
    )
    scores = functools.partial(_scores, sample, standardize, partial_out, resids, covariance)
    fit.j_test = BootstrapJ(kernel, slopes, influence, sample.nobs, scores, covariance)
    return fit


def _check_first_stage(
    model: Model, z: Instruments, kernel: Kernel, permuted: bool
) -> tuple[dict[str, float], list[str]]:
    """Look at each endogenous regressor, scaled to unit norm, and at their worst combination."""
    slopes = z.cross[:, z.controls - z.outside : -1].T
    directions = z.frame.factor[z.controls : -1, z.controls : -1]
    if len(slopes) > 1:
        weight = Shuffled(kernel) if permuted else kernel
        worst = eigh(weight.times(slopes) @ slopes.T)[1][:, :1]
        directions = np.hstack([directions, worst])
    directions = directions / np.linalg.norm(directions, axis=0)
    first_stages = directions.T @ slopes
    return check_signs(kernel, first_stages, z.mean_squares, model.endog_names, permuted=permuted)


def _scores(
    sample: Sample, standardize: bool, partial_out: bool, resids: Array, covariance: Covariance
) -> tuple[Array, Array]:
    """Z'e, and rows that take independent multipliers: observations, clusters or windows."""
    z = Instruments(sample, standardize, partial_out, "the J test")
    rows = z.columns * z.scale
    total = resids @ rows
    rows *= np.sqrt(np.mean(resids**2)) if covariance.kind == "unadjusted" else resids[:, None]
    return total, covariance.independent_sums([rows])
