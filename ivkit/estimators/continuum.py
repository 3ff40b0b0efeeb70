"""Estimators that use a continuum of instruments: WCIV (Velasco and Wang), MD and WMD."""

import numpy as np

from .._kernels.pairwise import PairwiseKernel
from ..core.arrays import Array
from ..core.errors import IVError, check_flag, check_number, quoted, warn
from ..core.limits import check_cost
from ..model.abilities import ROBUST
from ..model.frame import fuller_step, least_eigenvalue, solve_shifted
from ..model.identification import check_identified, is_narrow
from ..model.model import Model, prepare
from ..model.sample import Sample
from ..results.result import Result

UNEVEN_SPREADS = 10  # largest standard deviation over smallest, beyond which raw units mislead
FEW_NEIGHBOURS = 0.02  # mean row sum of the Gaussian kernel, below which it has collapsed


def wciv(
    model: Model,
    *,
    standardize: bool = True,
    cov: str = ROBUST,
    lags: int | None = None,
    small: bool = False,
) -> Result:
    """Fit Velasco and Wang's estimator with a weighted continuum of instruments, their (3)-(4).

    It assumes E[error | X] = 0, where X holds the controls and the instruments, and uses every
    function of X at once, so there is no first stage to specify and X may have any number of
    columns. With D_jk = -|X_j - X_k| and e the centred residuals, the slopes minimise e'De / e'e.
    The minimum is lambda, and they solve Y'(D - lambda I)e = 0 for the centred regressors Y.

    The covariance is the paper's (6). It has none for the intercept: ours follows from
    intercept = mean(y) - mean(Y)'slopes. The theory needs identification to strengthen with n,
    while X keeps its columns. With many columns, heteroskedasticity can bias WCIV as it does LIML.

    Parameters
    ----------
    standardize : divide each column of X by its standard deviation. The paper does not, and then
        the column with the widest spread dominates the distance.
    cov : ``"robust"``, or ``"hac"`` for time series. HAC is our extension: it applies Bartlett
        weights to the scores in (6), and has simulations behind it but no proof.
    lags, small : as in `kclass`.

    Returns
    -------
    Result, with ``lambda`` and ``standardize`` in `details`.

    Examples
    --------
    >>> import ivkit
    >>> formula = "lwage ~ exper + expersq + black + smsa + south + [educ ~ nearc2 + nearc4]"
    >>> model = ivkit.Model.from_formula(formula, ivkit.data.card())
    >>> print(f"{ivkit.wciv(model).params['educ']:.3f}")
    0.160
    """
    return _fit(model, "wciv", 0, standardize, cov, lags, small)


def wcivf(
    model: Model,
    *,
    c: float = 1,
    standardize: bool = True,
    cov: str = ROBUST,
    lags: int | None = None,
    small: bool = False,
) -> Result:
    """Fit WCIV with Fuller's step, lambda - c(1 - lambda)^2 / (n - c(1 - lambda)).

    The step thins the tails. It treats lambda as a pure number although lambda has the units of
    X, so with ``standardize=False`` tiny units pull the estimate to OLS. Options as in `wciv`.
    """
    return _fit(model, "wcivf", check_number("c", c, 0), standardize, cov, lags, small)


def md(
    model: Model,
    *,
    standardize: bool = True,
    cov: str = ROBUST,
    lags: int | None = None,
    small: bool = False,
) -> Result:
    """Fit Lavergne and Patilea's minimum-distance estimator: `wmd` with lambda = 0."""
    return _fit(model, "md", None, standardize, cov, lags, small)


def wmd(
    model: Model,
    *,
    standardize: bool = True,
    cov: str = ROBUST,
    lags: int | None = None,
    small: bool = False,
) -> Result:
    """Fit Antoine and Lavergne's weighted minimum distance, (13) in Velasco and Wang.

    It minimises e'Ke / e'e, with K_jk = exp(-|X_j - X_k|^2 / 2) off the diagonal and zero on it.
    Nothing is centred. The covariance is the sandwich with the instrument (K - lambda I)[1, Y].
    The scale of X acts as a bandwidth, and K fades to zero as X gains columns: prefer `wciv`
    beyond a few. Options as in `wciv`.
    """
    return _fit(model, "wmd", 0, standardize, cov, lags, small)


def wmdf(
    model: Model,
    *,
    c: float = 1,
    standardize: bool = True,
    cov: str = ROBUST,
    lags: int | None = None,
    small: bool = False,
) -> Result:
    """Fit `wmd` with the Fuller step of `wcivf`. As K fades, it tends to OLS."""
    return _fit(model, "wmdf", check_number("c", c, 0), standardize, cov, lags, small)


def _fit(
    model: Model,
    method: str,
    c: float | None,
    standardize: bool,
    cov: str,
    lags: int | None,
    small: bool,
) -> Result:
    """`c` is Fuller's constant, or None for lambda = 0."""
    check_flag("standardize", standardize)
    sample, covariance = prepare(model, method, cov, lags, small)
    gaussian = "md" in method
    if not (gaussian or model.intercept):
        raise IVError(
            f"{method} centres the data, so it needs an intercept. Remove '0 +' or "
            "intercept=False, and any constant column of your own; or use wmd."
        )
    # One variable can identify several coefficients, through nonlinear first stages.
    check_identified(sample, method, minimum=1)
    u, frame = sample.orthonormal
    product, matrix, least, doubts = sample.cached(
        ("pairwise", gaussian, standardize), lambda: _shared(sample, method, gaussian, standardize)
    )
    lam = 0.0 if c is None else fuller_step(least, c, sample.nobs)
    if gaussian:
        theta, bread = solve_shifted(matrix, lam, method)
        instrument = (product[:, :-1] - lam * u[:, :-1]) @ bread
    else:
        slopes, bread = solve_shifted(matrix, lam, method)
        theta = np.concatenate([[0.0], slopes])
        instrument = u[:, :-1].copy()  # the constant instruments itself
        instrument[:, 1:] = (product[:, :-1] - lam * u[:, 1:-1]) @ bread
    residuals = frame.residuals(u, theta)
    for doubt in doubts:
        warn(doubt)
    units = "each divided by its standard deviation" if standardize else "in their own units"
    return Result(
        method,
        *frame.restore(theta, covariance.meat([(instrument, residuals)])),
        frame.scale * residuals,
        model=model,
        covariance=covariance,
        notes=[f"Conditioning variables: the controls and instruments, {units}.", *doubts],
        details={"lambda": lam, "standardize": bool(standardize)},
    )


def _shared(
    sample: Sample, method: str, gaussian: bool, standardize: bool
) -> tuple[Array, Array, float, list[str]]:
    """The kernel times U, U' times that, its least eigenvalue, and reasons for doubt."""
    x, doubts = sample.cached(
        ("conditioning", standardize), lambda: _conditioning(sample, standardize)
    )
    u = sample.orthonormal[0] if gaussian else sample.orthonormal[0][:, 1:]
    kernel = PairwiseKernel(x, gaussian)
    _check_variety(sample, method, len(kernel.points))
    size = f"{len(kernel.points):,} distinct rows of {x.shape[1]} conditioning variables"
    check_cost(f"{method} on {size}", seconds=kernel.seconds(u.shape[1]))
    root = sample.root  # a pair of rows counts by the product of their weights
    product = kernel.times(u if root is None else u * root[:, None])
    if not gaussian:
        weights = np.ones(len(u)) if root is None else root**2
        product = weights @ product / len(u) - product
    if root is not None:
        product = product * root[:, None]
    matrix = u.T @ product
    if gaussian and np.abs(matrix).max() < FEW_NEIGHBOURS:
        doubts = [
            *doubts,
            "The Gaussian kernel has collapsed: almost no two rows are close, so a few pairs "
            "decide md and wmd, and wmdf is nearly OLS. Use wciv, or fewer variables.",
        ]
    return product, matrix, least_eigenvalue(matrix), doubts


def _conditioning(sample: Sample, standardize: bool) -> tuple[Array, list[str]]:
    data, exog, instruments = sample.data, sample.raw("exog"), sample.raw("instruments")
    x, means = np.concatenate([exog, instruments], axis=1), data.means["instruments"]
    x -= np.concatenate([data.means["exog"], means])
    doubts = []
    if (not is_narrow(sample) or sample.projection.redundant) and (twice := _repeats(sample, x)):
        x, names = np.delete(x, twice, axis=1), data.names["exog"] + data.names["instruments"]
        doubts.append(
            f"Dropped {quoted(names[j] for j in twice)}: it repeats another conditioning variable, "
            "which would count twice. List each once."
        )
    weighted = x if data.weights is None else x * data.weights[:, None]
    spreads = np.sqrt(np.einsum("ij,ij->j", weighted, x) / len(x))
    if not data.intercept:  # the user's own constant adds nothing to a distance
        varies = np.ptp(x, axis=0) > 0
        x, spreads = x[:, varies], spreads[varies]
    if standardize:
        x /= spreads
    elif spreads.size and spreads.max() > UNEVEN_SPREADS * spreads.min():
        doubts.append(
            f"With standardize=False the conditioning variables' spreads differ by a factor of "
            f"{spreads.max() / spreads.min():,.0f}, so the widest dominate every distance. Use "
            "standardize=True unless these units are deliberate."
        )
    return x, doubts


def _repeats(sample: Sample, x: Array) -> list[int]:
    """The columns that are an earlier one in other units, and would count twice in a distance."""
    mixtures = np.random.default_rng(0).standard_normal((4, len(x))) @ x
    lengths = np.linalg.norm(mixtures, axis=0)
    directions = mixtures * np.sign(mixtures[0]) / np.where(lengths > 0, lengths, 1)
    first = np.unique(directions.round(6), axis=1, return_index=True)[1]
    return sorted(set(range(len(sample.data.names["exog"]), x.shape[1])) - set(first))


def _check_variety(sample: Sample, method: str, cells: int) -> None:
    """X with m distinct rows supplies m instruments, however many functions of it are taken."""
    if cells < len(sample.data.param_names):
        raise IVError(
            f"Too few instruments: the controls and instruments take {cells} distinct values, and "
            f"{method} needs one for each of the {len(sample.data.param_names)} coefficients. Add "
            "instruments."
        )
