"""The k-class: OLS, 2SLS, LIML, Fuller and bias-corrected 2SLS."""

from collections.abc import Callable

import numpy as np

from ..core.arrays import Array
from ..core.errors import IVError, check_choice, check_number
from ..linear.covariance import Covariance
from ..linear.design import REGRESSION
from ..linear.frame import least_eigenvalue, solve_shifted
from ..model.abilities import ROBUST
from ..model.identification import check_identified, is_narrow, project
from ..model.model import Model, prepare
from ..model.sample import Sample
from ..results.result import Result, refittable


@refittable
def kclass(
    model: Model,
    kappa: float,
    *,
    cov: str = ROBUST,
    lags: int | None = None,
    small: bool = False,
    sandwich: str = "kclass",
) -> Result:
    r"""Fit the k-class estimator with a given kappa.

    $$ \hat\beta = (G'X)^{-1} G'y, \qquad G = (1 - \kappa) X + \kappa PX $$

    X holds the regressors and P projects on the controls and instruments. Redundant instruments
    are dropped and named in the summary.

    Parameters
    ----------
    kappa : 0 gives OLS and 1 gives 2SLS.
    cov : ``"robust"`` (HC0), ``"clustered"`` or ``"hac"`` give the sandwich with the instrument
        G. ``"unadjusted"`` gives (e'e / n)(G'X)^-1. None allows for many instruments: see `hful`.
    lags : the Bartlett lags for ``"hac"``; by default 4 (n / 100)^(2/9), rounded down.
    small : multiply the covariance by Stata's N / (N - k), or with G clusters by
        (N - 1) / (N - k) G / (G - 1), and refer to t and F.
    sandwich : ``"tsls"`` builds the middle of the sandwich from PX in place of G, as Stata does.

    Returns
    -------
    Result, with ``kappa``, ``instrument_rank`` and ``redundant_instruments`` in `details`.

    Examples
    --------
    >>> import ivkit
    >>> formula = "lwage ~ exper + [educ ~ motheduc + fatheduc]"
    >>> model = ivkit.Model.from_formula(formula, ivkit.data.mroz())
    >>> print(f"{ivkit.kclass(model, 0.5).params['educ']:.4f}")
    0.1020
    """
    kappa = check_number("kappa", kappa)
    return _fit(model, "kclass", lambda sample: kappa, cov, lags, small, sandwich)


@refittable
def ols(model: Model, *, cov: str = ROBUST, lags: int | None = None, small: bool = False) -> Result:
    r"""Fit least squares, which treats every regressor as exogenous. Options as in `kclass`.

    $$ \hat\beta = (X'X)^{-1} X'y $$

    Examples
    --------
    >>> import ivkit
    >>> formula = "lwage ~ exper + [educ ~ motheduc + fatheduc]"
    >>> model = ivkit.Model.from_formula(formula, ivkit.data.mroz())
    >>> print(f"{ivkit.ols(model).params['educ']:.4f}")
    0.1095
    """
    sample, covariance = prepare(model, "ols", cov, lags, small)
    if model.endog_names and model.instrument_names and is_narrow(sample):
        check_identified(sample, "ols", minimum=0)
    frame, columns = sample.frame, sample.columns(*REGRESSION)
    theta = np.zeros(columns.width - 1)
    resids = columns.times(frame.to_residual(theta))

    def variance(covariance: Covariance) -> Array:
        if cov == "unadjusted":
            return np.eye(len(theta)) / sample.nobs
        errors = resids[:, None] / (frame.scale or 1.0)
        return covariance.of_products(columns, np.vstack([frame.to_u, theta]), errors)

    return Result(
        "ols",
        *frame.restore_lazily(theta, variance),
        resids,
        model=model,
        covariance=covariance,
        details={"kappa": 0.0},
    )


@refittable
def tsls(
    model: Model,
    *,
    cov: str = ROBUST,
    lags: int | None = None,
    small: bool = False,
    sandwich: str = "kclass",
) -> Result:
    r"""Fit two-stage least squares, kappa = 1. Options as in `kclass`.

    $$ \hat\beta = (X'PX)^{-1} X'Py $$

    P projects on the controls and instruments. Many or weak instruments bias it towards OLS.

    Examples
    --------
    >>> import ivkit
    >>> formula = "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc]"
    >>> fit = ivkit.tsls(ivkit.Model.from_formula(formula, ivkit.data.mroz()))
    >>> print(f"{fit.params['educ']:.4f} ({fit.std_errors['educ']:.4f})")
    0.0614 (0.0332)
    """
    return _fit(model, "tsls", lambda sample: 1.0, cov, lags, small, sandwich)


@refittable
def liml(
    model: Model,
    *,
    cov: str = ROBUST,
    lags: int | None = None,
    small: bool = False,
    sandwich: str = "kclass",
) -> Result:
    r"""Fit limited-information maximum likelihood. Options as in `kclass`.

    $$ \kappa = \min_\beta \frac{e'e}{e'(I - P)e}, \qquad e = y - X\beta $$

    LIML is nearly median unbiased but has no moments, and many instruments with
    heteroskedasticity make it inconsistent.

    Examples
    --------
    >>> import ivkit
    >>> formula = "lwage ~ exper + [educ ~ motheduc + fatheduc]"
    >>> model = ivkit.Model.from_formula(formula, ivkit.data.mroz())
    >>> print(f"{ivkit.liml(model).params['educ']:.4f}")
    0.0662
    """
    return _fit(model, "liml", _liml_kappa, cov, lags, small, sandwich)


@refittable
def fuller(
    model: Model,
    *,
    c: float = 1,
    cov: str = ROBUST,
    lags: int | None = None,
    small: bool = False,
    sandwich: str = "kclass",
) -> Result:
    r"""Fit Fuller's modification of LIML. Options as in `kclass`.

    $$ \kappa = \kappa_{LIML} - \frac{c}{n - L} $$

    L is the rank of the effects, controls and instruments. Any c > 0 gives it moments; c = 1 is
    nearly unbiased and c = 4 has a smaller mean squared error.

    Examples
    --------
    >>> import ivkit
    >>> formula = "lwage ~ exper + [educ ~ motheduc + fatheduc]"
    >>> model = ivkit.Model.from_formula(formula, ivkit.data.mroz())
    >>> print(f"{ivkit.fuller(model).params['educ']:.4f}")
    0.0667
    """
    c = check_number("c", c, 0)

    def kappa(sample: Sample) -> float:
        return _liml_kappa(sample) - c / sample.dof

    return _fit(model, "fuller", kappa, cov, lags, small, sandwich)


@refittable
def b2sls(
    model: Model,
    *,
    cov: str = ROBUST,
    lags: int | None = None,
    small: bool = False,
    sandwich: str = "kclass",
) -> Result:
    r"""Fit bias-corrected 2SLS. Options as in `kclass`.

    $$ \kappa = \frac{1}{1 - (K - p - 1) / n} $$

    K is the rank of the excluded instruments and p the number of endogenous regressors. It removes
    Nagar's bias, and for p = 1 is Donald and Newey's choice.

    Examples
    --------
    >>> import ivkit
    >>> formula = "lwage ~ exper + [educ ~ motheduc + fatheduc]"
    >>> model = ivkit.Model.from_formula(formula, ivkit.data.mroz())
    >>> print(f"{ivkit.b2sls(model).params['educ']:.4f}")
    0.0664
    """

    def kappa(sample: Sample) -> float:
        return 1 / (1 - (sample.rank - len(model.endog_names) - 1) / sample.nobs)

    return _fit(model, "b2sls", kappa, cov, lags, small, sandwich)


def tsls_residuals(sample: Sample) -> Array:
    """The weighted residuals of 2SLS, for what starts from them."""
    theta = solve_shifted(_explained(sample), 0.0, "tsls")[0]
    return sample.residuals(theta)


def _explained(sample: Sample) -> Array:
    """U'PU, for U = [X, y] made orthonormal and P the projection on controls and instruments."""
    projection = sample.projection
    coordinates = projection.rotation[: projection.rank]  # Q'U, where P = QQ'
    return coordinates.T @ coordinates


def _liml_kappa(sample: Sample) -> float:
    lam = max(least_eigenvalue(_explained(sample)), 0.0)
    if lam > 1 - 1e-12:
        raise IVError("The instruments fit y and the regressors exactly. Use fewer instruments.")
    return 1 / (1 - lam)


def _fit(
    model: Model,
    method: str,
    choose_kappa: Callable[[Sample], float],
    cov: str,
    lags: int | None,
    small: bool,
    sandwich: str,
) -> Result:
    """Solve X'(kappa P + (1 - kappa) I)e = 0, with [X, y] made orthonormal as in `Frame`."""
    check_choice("sandwich", sandwich, ("kclass", "tsls"))
    sample, covariance = prepare(model, method, cov, lags, small)
    projection = project(sample, method)
    kappa = choose_kappa(sample)
    # As U'U = I, kappa U'PU - (kappa - 1) I is U'(kappa P + (1 - kappa) I)U.
    theta, bread = solve_shifted(kappa * _explained(sample), kappa - 1, method)
    resids = sample.residuals(theta)
    meat_kappa = kappa if sandwich == "kclass" else 1.0

    def variance(covariance: Covariance) -> Array:
        if cov == "unadjusted":
            sum_of_squares = 1 + theta @ theta  # of the residuals, as the columns are orthonormal
            return np.asarray(bread * (sum_of_squares / sample.nobs))
        return np.asarray(bread @ _meat(sample, covariance, meat_kappa, resids) @ bread)

    notes = list(projection.notes)
    if kappa != 1:
        notes.append(f"kappa = {kappa:.6f}.")
    if cov != "unadjusted" and meat_kappa != kappa:
        notes.append("The sandwich is built from PX.")
    return Result(
        method,
        *sample.projected_frame.restore_lazily(theta, variance),
        resids,
        model=model,
        covariance=covariance,
        notes=notes,
        details={"kappa": kappa, **projection.details},
    )


def _meat(sample: Sample, covariance: Covariance, kappa: float, resids: Array) -> Array:
    """The estimated variance of G'e, for the instrument G = kappa PX + (1 - kappa) X.

    G is never formed. It is held as weights on the columns of the data, which may be sparse.
    """
    projection, frame = sample.projection, sample.projected_frame
    to_instrument = projection.combine(projection.rotation[: projection.rank, :-1])  # PX
    if kappa != 1:
        to_instrument *= kappa
        to_instrument[projection.regressor_columns[:-1]] += (1 - kappa) * frame.to_u
    e = resids[:, None] / (frame.scale or 1.0)
    return covariance.of_products(projection.columns, to_instrument, e, projection.controls)
