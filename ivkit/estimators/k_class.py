"""The k-class: OLS, 2SLS, LIML, Fuller and bias-corrected 2SLS."""

from collections.abc import Iterator

import numpy as np

from ..algebra.linalg import invert_triangular
from ..core.arrays import Array
from ..core.errors import IVError, check_number
from ..model.covariance import Covariance
from ..model.frame import least_eigenvalue, solve_shifted
from ..model.model import Model, check_model
from ..model.projection import Projection
from ..results.result import Result


def kclass(model: Model, kappa: float, *, cov: str = "robust", lags: int | None = None) -> Result:
    """Fit the k-class estimator (G'X)^-1 G'y, whose instrument is G = (1 - kappa)X + kappa PX.

    X holds the regressors and P projects on the controls and instruments. Redundant instruments
    are dropped and named in the summary.

    Parameters
    ----------
    kappa : 0 gives OLS and 1 gives 2SLS.
    cov : ``"robust"`` (HC0), ``"clustered"`` or ``"hac"`` give the sandwich with the instrument
        G. ``"unadjusted"`` gives (e'e / n)(G'X)^-1. None has a small-sample correction, and none
        allows for many instruments: see `hful` for that.
    lags : the Bartlett lags for ``"hac"``; by default 4 (n / 100)^(2/9), rounded down.

    Returns
    -------
    Result, with ``kappa``, ``instrument_rank`` and ``redundant_instruments`` in `details`.
    """
    return _fit(model, "kclass", check_number("kappa", kappa), cov, lags)


def ols(model: Model, *, cov: str = "robust", lags: int | None = None) -> Result:
    """Fit least squares, which treats every regressor as exogenous. Options as in `kclass`."""
    check_model(model)
    covariance = Covariance(model, cov, lags, "ols")
    if model.endog_names and model.instrument_names:
        model._check_identified("ols", minimum=0)
    u, frame = model._orthonormal
    meat = covariance.meat([(u[:, :-1], u[:, -1])])
    return Result(
        "ols",
        *frame.restore(np.zeros(len(meat)), meat),
        frame.scale * u[:, -1],
        model=model,
        cov_type=cov,
        cov_label=covariance.label,
        lags=covariance.lags,
        details={"kappa": 0.0},
    )


def tsls(model: Model, *, cov: str = "robust", lags: int | None = None) -> Result:
    """Fit two-stage least squares, kappa = 1. Options as in `kclass`.

    With many or weak instruments it is biased towards OLS.

    >>> import ivkit
    >>> formula = "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc]"
    >>> fit = ivkit.tsls(ivkit.Model.from_formula(formula, ivkit.data.mroz()))
    >>> print(f"{fit.params['educ']:.4f} ({fit.std_errors['educ']:.4f})")
    0.0614 (0.0332)
    """
    return _fit(model, "tsls", 1.0, cov, lags)


def liml(model: Model, *, cov: str = "robust", lags: int | None = None) -> Result:
    """Fit limited-information maximum likelihood. Options as in `kclass`.

    kappa is the least value of e'e / e'(I - P)e over the coefficients. LIML is nearly median
    unbiased but has no moments, and many instruments with heteroskedasticity make it inconsistent.
    """
    return _fit(model, "liml", _liml_kappa(_project(model, "liml")), cov, lags)


def fuller(model: Model, *, c: float = 1, cov: str = "robust", lags: int | None = None) -> Result:
    """Fit Fuller's estimator, kappa = kappa_LIML - c / (n - L). Options as in `kclass`.

    L is the rank of the controls and instruments. Any c > 0 gives it moments; c = 1 is nearly
    unbiased and c = 4 has a smaller mean squared error.
    """
    projection = _project(model, "fuller")
    kappa = _liml_kappa(projection) - check_number("c", c, 0) / (model.nobs - projection.rank)
    return _fit(model, "fuller", kappa, cov, lags)


def b2sls(model: Model, *, cov: str = "robust", lags: int | None = None) -> Result:
    """Fit bias-corrected 2SLS, kappa = 1 / (1 - (K - 2) / n). Options as in `kclass`.

    K is the rank of the excluded instruments. This is Donald and Newey's choice for one
    endogenous regressor; for p of them K - 2 becomes K - p - 1, which removes Nagar's bias.
    """
    excess = len(_project(model, "b2sls").kept) - len(model.endog_names) - 1
    return _fit(model, "b2sls", 1 / (1 - excess / model.nobs), cov, lags)


def _project(model: Model, method: str) -> Projection:
    check_model(model)
    return model._project(method)


def _liml_kappa(projection: Projection) -> float:
    explained = projection.rotation[: projection.rank]
    lam = max(least_eigenvalue(explained.T @ explained), 0.0)
    if lam > 1 - 1e-12:
        raise IVError("The instruments fit y and the regressors exactly. Use fewer instruments.")
    return 1 / (1 - lam)


def _fit(model: Model, method: str, kappa: float, cov: str, lags: int | None) -> Result:
    projection = _project(model, method)
    covariance = Covariance(model, cov, lags, method)
    frame, explained = projection.frame, projection.rotation[: projection.rank]
    theta, bread = solve_shifted(kappa * (explained.T @ explained), kappa - 1, method)

    # One product per block of rows gives the instrument G and, beside it, the residual.
    size, rank = len(theta), projection.rank
    regressors = np.concatenate([projection.used[: projection.controls], projection.used[rank:]])
    transform = np.zeros((len(projection.columns.shift), size + 1))
    to_u = invert_triangular(frame.factor[:-1, :-1])
    transform[regressors[:-1], :-1] = (1 - kappa) * to_u
    transform[:, :-1] += kappa * projection.combine(explained[:, :-1])
    transform[regressors[:-1], -1] = -to_u @ (frame.factor[:-1, -1] + frame.scale * theta)
    transform[regressors[-1], -1] = 1
    pieces = []

    def blocks() -> Iterator[tuple[Array, Array]]:
        k = projection.controls
        for block in projection.columns:
            out = np.empty((len(block), size + 1))
            out[:, :k] = block[:, :k] @ to_u[:k, :k]  # a control is its own instrument
            out[:, k:] = block @ transform[:, k:]
            pieces.append(out[:, -1].copy())
            yield out[:, :-1], pieces[-1] / (frame.scale or 1.0)

    meat = covariance.meat(blocks())
    variance = bread @ meat @ bread
    if cov == "unadjusted":
        variance = bread * ((1 + theta @ theta) / model.nobs)
    return Result(
        method,
        *frame.restore(theta, variance),
        np.concatenate(pieces),
        model=model,
        cov_type=cov,
        cov_label=covariance.label,
        lags=covariance.lags,
        notes=[*projection.notes, *([] if kappa == 1 else [f"kappa = {kappa:.6f}."])],
        details={"kappa": kappa, **projection.details},
    )
