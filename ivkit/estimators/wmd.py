"""Minimum-distance estimators with a Gaussian kernel: MD, WMD and WMDF."""

import numpy as np

from ..core.errors import check_flag, check_number, warn
from ..linear.basis import Basis
from ..linear.frame import fuller_step, least_eigenvalue, solve_shifted
from ..linear.kernels import GaussianKernel
from ..model.abilities import ROBUST
from ..model.identification import check_identified
from ..model.kernels import check_kernel, conditioning
from ..model.model import Model, prepare
from ..results.result import Result, refittable

FEW_NEIGHBOURS = 0.02  # mean row sum of the Gaussian kernel, below which it has collapsed


@refittable
def md(
    model: Model,
    *,
    standardize: bool = True,
    cov: str = ROBUST,
    lags: int | None = None,
    small: bool = False,
) -> Result:
    r"""Fit Lavergne and Patilea's minimum-distance estimator, with K as in `wmd`.

    $$ \hat\beta = \arg\min_\beta e'Ke, \qquad e = y - Y\beta $$

    >>> import ivkit
    >>> model = ivkit.Model.from_formula("lwage ~ [educ ~ motheduc + fatheduc]", ivkit.data.mroz())
    >>> print(f"{ivkit.md(model).params['educ']:.3f}")
    0.072
    """
    return _fit(model, "md", None, standardize, cov, lags, small)


@refittable
def wmd(
    model: Model,
    *,
    standardize: bool = True,
    cov: str = ROBUST,
    lags: int | None = None,
    small: bool = False,
) -> Result:
    r"""Fit Antoine and Lavergne's weighted minimum distance, (13) in Velasco and Wang:

    $$ \lambda = \min e'Ke / e'e, \quad K_{jk} = \exp(-|X_j - X_k|^2 / 2), \quad K_{jj} = 0. $$

    Nothing is centred. The covariance is the sandwich with the instrument (K - lambda I)[1, Y].
    The scale of X acts as a bandwidth, and K fades to zero as X gains columns: prefer `wciv`
    beyond a few. Options as in `wciv`, without clusters, effects or landmarks.

    >>> import ivkit
    >>> model = ivkit.Model.from_formula("lwage ~ [educ ~ motheduc + fatheduc]", ivkit.data.mroz())
    >>> print(f"{ivkit.wmd(model).params['educ']:.3f}")
    0.074
    """
    return _fit(model, "wmd", 0, standardize, cov, lags, small)


@refittable
def wmdf(
    model: Model,
    *,
    c: float = 1,
    standardize: bool = True,
    cov: str = ROBUST,
    lags: int | None = None,
    small: bool = False,
) -> Result:
    r"""Fit `wmd` with Fuller's step. As K fades, it tends to OLS.

    $$ \lambda \leftarrow \lambda - \frac{c (1 - \lambda)^2}{n - c (1 - \lambda)} $$

    >>> import ivkit
    >>> model = ivkit.Model.from_formula("lwage ~ [educ ~ motheduc + fatheduc]", ivkit.data.mroz())
    >>> print(f"{ivkit.wmdf(model).params['educ']:.3f}")
    0.074
    """
    return _fit(model, "wmdf", check_number("c", c, 0), standardize, cov, lags, small)


def _fit(
    model: Model,
    method: str,
    fuller: float | None,
    standardize: bool,
    cov: str,
    lags: int | None,
    small: bool,
) -> Result:
    """Fit with Fuller's constant `fuller`, or if that is None with lambda = 0, as MD does."""
    check_flag("standardize", standardize)
    sample, covariance = prepare(model, method, cov, lags, small)
    # One variable can identify several coefficients, through nonlinear first stages.
    check_identified(sample, method, minimum=1)
    X = conditioning(sample, standardize)
    K = GaussianKernel.of(sample, X)
    check_kernel(sample, K, method)

    # u is [1, Y, y], the regressors and the outcome, made orthonormal.
    basis = Basis(sample)
    u = basis.whole
    Ku = sample.cached(("kernel product", K), lambda: K.times(u))
    matrix = u.T @ Ku
    lam = 0.0
    if fuller is not None:
        lam = fuller_step(least_eigenvalue(matrix), fuller, sample.nobs)
    theta, bread = solve_shifted(matrix, lam, method)
    e = basis.frame.residuals(u, theta)
    instrument = Ku[:, :-1] - lam * u[:, :-1]
    variance = covariance.meat([(instrument @ bread, e)])

    warnings = list(X.warnings)
    if np.abs(matrix).max() < FEW_NEIGHBOURS:
        warnings.append(
            "The Gaussian kernel has collapsed: almost no two rows are close, so a few pairs "
            "decide md and wmd, and wmdf is nearly OLS. Use wciv, or fewer variables."
        )
    for warning in warnings:
        warn(warning)
    return Result(
        method,
        *basis.frame.restore(theta, variance),
        basis.frame.scale * e,
        model=model,
        covariance=covariance,
        notes=[X.note, *warnings],
        details={"lambda": lam, "standardize": bool(standardize)},
    )
