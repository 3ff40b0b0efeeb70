"""Velasco and Wang's estimators with a weighted continuum of instruments: WCIV and WCIVF."""

import numpy as np

from ..core.errors import IVError, check_count, check_flag, check_number, warn
from ..linear.basis import Basis
from ..linear.frame import fuller_step, least_eigenvalue, solve_shifted
from ..linear.kernels import DistanceKernel
from ..model.abilities import ROBUST
from ..model.identification import check_identified
from ..model.kernels import check_kernel, conditioning
from ..model.model import Model, prepare
from ..results.result import Result, refittable


@refittable
def wciv(
    model: Model,
    *,
    standardize: bool = True,
    cov: str = ROBUST,
    lags: int | None = None,
    small: bool = False,
    landmarks: int | None = None,
    seed: int = 0,
) -> Result:
    r"""Fit Velasco and Wang's estimator with a weighted continuum of instruments, their (3)-(4).

    It assumes E[error | X] = 0, where X holds the controls and the instruments, and uses every
    function of X at once, so there is no first stage to specify and X may have any number of
    columns. With e the centred residuals and Y the centred regressors, the slopes solve

    $$ Y'(D - \lambda I)e = 0, \quad \lambda = \min e'De / e'e, \quad D_{jk} = -|X_j - X_k|. $$

    The covariance is the paper's (6). With G the centred columns of (D - lambda I)Y, it is

    $$ (G'Y)^{-1} \Big(\sum_j e_j^2 G_j G_j'\Big) (Y'G)^{-1}. $$

    The paper has none for the intercept: ours follows from
    intercept = mean(y) - mean(Y)'slopes. The theory needs identification to strengthen with n,
    while X keeps its columns. With many columns, heteroskedasticity can bias WCIV as it does LIML.

    A category of L > 2 levels enters X with all L dummies, each times sqrt((L - 1) / L), so that it
    does not matter which level a formula omits. So do columns of your own that exclude one another.

    HAC, clusters, absorbed effects and landmarks are our extensions, with simulations behind them
    and no proof. Effects are taken out of y, Y and X first, and do not enter the distance.

    Parameters
    ----------
    standardize : divide each column of X by its standard deviation. The paper does not, and then
        the column with the widest spread dominates the distance.
    cov : ``"robust"``; ``"hac"``, which applies Bartlett weights to the scores in (6); or
        ``"clustered"``, which sums them within clusters and drops from the centred D each pair of
        rows that share one. That changes the estimate, as shared shocks would otherwise bias it.
    lags, small : as in `kclass`.
    landmarks, seed : approximate D by the distances to this many distinct rows of X, drawn by the
        seed, in time linear in the rows. The estimate is exact once every distinct row is drawn.

    Returns
    -------
    Result, with ``lambda`` and ``standardize`` in `details`, and ``landmarks`` if any were used.

    Examples
    --------
    >>> import ivkit
    >>> formula = "lwage ~ exper + expersq + black + smsa + south + [educ ~ nearc2 + nearc4]"
    >>> model = ivkit.Model.from_formula(formula, ivkit.data.card())
    >>> print(f"{ivkit.wciv(model).params['educ']:.3f}")
    0.160
    """
    return _fit(model, "wciv", 0.0, standardize, cov, lags, small, landmarks, seed)


@refittable
def wcivf(
    model: Model,
    *,
    c: float = 1,
    standardize: bool = True,
    cov: str = ROBUST,
    lags: int | None = None,
    small: bool = False,
    landmarks: int | None = None,
    seed: int = 0,
) -> Result:
    r"""Fit `wciv`, whose options it shares, with Fuller's step:

    $$ \lambda \leftarrow \lambda - c(1 - \lambda)^2 / (n - c(1 - \lambda)). $$

    The step thins the tails. It treats lambda as a pure number although lambda has the units of
    X, so with ``standardize=False`` tiny units pull the estimate to OLS.

    >>> import ivkit
    >>> model = ivkit.Model.from_formula("lwage ~ [educ ~ motheduc + fatheduc]", ivkit.data.mroz())
    >>> print(f"{ivkit.wcivf(model).params['educ']:.3f}")
    0.062
    """
    c = check_number("c", c, 0)
    return _fit(model, "wcivf", c, standardize, cov, lags, small, landmarks, seed)


def _fit(
    model: Model,
    method: str,
    fuller: float,
    standardize: bool,
    cov: str,
    lags: int | None,
    small: bool,
    landmarks: int | None,
    seed: int,
) -> Result:
    """Fit with Fuller's constant `fuller`, which is zero for `wciv`."""
    check_flag("standardize", standardize)
    sample, covariance = prepare(model, method, cov, lags, small)
    if not (model.intercept or sample.absorbed):
        raise IVError(
            f"{method} centres the data, so it needs an intercept. Remove '0 +' or "
            "intercept=False, and any constant column of your own; or use wmd."
        )
    # One variable can identify several coefficients, through nonlinear first stages.
    check_identified(sample, method, minimum=1)
    if landmarks is not None:
        # Centring leaves one feature fewer than there are landmarks.
        fewest = len(model.param_names) + (0 if model.intercept else 1)
        landmarks, seed = check_count("landmarks", landmarks, fewest), check_count("seed", seed)
    # As in the paper, X holds the conditioning variables and Y the regressors. D is centred.
    X = conditioning(sample, standardize)
    D = DistanceKernel.of(sample, X, covariance, landmarks, seed)
    check_kernel(sample, D, method)

    # u is [Y, y], the regressors and the outcome, centred and made orthonormal.
    basis = Basis(sample)
    constant, u = np.hsplit(basis.whole, [1 if model.intercept else 0])
    Du = sample.cached(("kernel product", D), lambda: D.times(u))
    matrix = u.T @ Du
    lam = fuller_step(least_eigenvalue(matrix), fuller, sample.nobs)
    theta, bread = solve_shifted(matrix, lam, method)
    e = basis.frame.residuals(u, theta)

    # The estimate is IV with the instrument (D - lambda I)Y. The constant instruments itself.
    instrument = Du[:, :-1] - lam * u[:, :-1]
    influence = np.hstack([constant, instrument @ bread])
    if model.intercept:
        theta = np.append(0.0, theta)  # theta is the step from OLS, which has centred the data

    for warning in X.warnings:
        warn(warning)
    notes = [X.note, *X.warnings]
    details = {"lambda": lam, "standardize": bool(standardize)}
    if landmarks is not None:
        notes.append(f"Distances are approximated through {D.points:,} landmarks (seed {seed}).")
        details["landmarks"] = D.points
    if covariance.kind == "clustered":
        notes.append("Pairs of rows in one cluster are left out, which is ivkit's extension.")
    return Result(
        method,
        *basis.frame.restore_lazily(theta, lambda covariance: covariance.meat([(influence, e)])),
        basis.frame.scale * e,
        model=model,
        covariance=covariance,
        notes=notes,
        details=details,
    )
