"""Estimators that use a continuum of instruments: WCIV (Velasco and Wang), MD and WMD."""

import numpy as np

from .._kernels.pairwise import PairwiseKernel
from .._kernels.rows import sum_by_cell
from ..algebra.low_rank import LowRank
from ..core.arrays import Array, Codes
from ..core.errors import IVError, check_count, check_flag, check_number, quoted, warn
from ..core.limits import check_cost
from ..linear.frame import fuller_step, least_eigenvalue, solve_shifted
from ..model.abilities import ROBUST
from ..model.hat import distinct_cells
from ..model.identification import check_identified, is_narrow
from ..model.model import Model, prepare
from ..model.sample import Sample
from ..results.result import Result, refittable
from .landmarks import Landmarks, distances

CONDITIONING = ("exog", "instruments")
UNEVEN_SPREADS = 10  # largest standard deviation over smallest, beyond which raw units mislead
FEW_NEIGHBOURS = 0.02  # mean row sum of the Gaussian kernel, below which it has collapsed
ROUNDING = 1e-18  # of a column's sum of squares
SMALL_CLUSTER = 128  # rows, up to which a cluster's own distances are held at once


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

    The covariance is the paper's (6). It has none for the intercept: ours follows from
    intercept = mean(y) - mean(Y)'slopes. The theory needs identification to strengthen with n,
    while X keeps its columns. With many columns, heteroskedasticity can bias WCIV as it does LIML.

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
    return _fit(model, "wciv", 0, standardize, cov, lags, small, landmarks, seed)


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
    c: float | None,
    standardize: bool,
    cov: str,
    lags: int | None,
    small: bool,
    landmarks: int | None = None,
    seed: int = 0,
) -> Result:
    """`c` is Fuller's constant, or None for lambda = 0."""
    check_flag("standardize", standardize)
    sample, covariance = prepare(model, method, cov, lags, small)
    gaussian = "md" in method
    if not (gaussian or model.intercept or sample.effects):
        raise IVError(
            f"{method} centres the data, so it needs an intercept. Remove '0 +' or "
            "intercept=False, and any constant column of your own; or use wmd."
        )
    # One variable can identify several coefficients, through nonlinear first stages.
    check_identified(sample, method, minimum=1)
    draw = None
    if landmarks is not None:  # centring leaves one feature fewer than there are landmarks
        fewest = len(model.param_names) + (not model.intercept)
        draw = check_count("landmarks", landmarks, fewest), check_count("seed", seed)
    ways = covariance.ways if covariance.kind == "clustered" else []
    product, matrix, least, doubts, used = sample.cached(
        ("pairwise", gaussian, standardize, draw, bool(ways)),
        lambda: _shared(sample, method, standardize, draw, ways),
    )
    u, frame = sample.orthonormal
    lam = 0.0 if c is None else fuller_step(least, c, sample.nobs)
    theta, bread = solve_shifted(matrix, lam, method)
    if gaussian or sample.effects:
        instrument = (product[:, :-1] - lam * u[:, :-1]) @ bread
    else:
        theta = np.concatenate([[0.0], theta])
        instrument = u[:, :-1].copy()  # the constant instruments itself
        instrument[:, 1:] = (product[:, :-1] - lam * u[:, 1:-1]) @ bread
    residuals = frame.residuals(u, theta)
    for doubt in doubts:
        warn(doubt)
    units = "each divided by its standard deviation" if standardize else "in their own units"
    notes = [f"Conditioning variables: the controls and instruments, {units}.", *doubts]
    details = {"lambda": lam, "standardize": bool(standardize)}
    if draw:
        notes.append(f"Distances are approximated through {used:,} landmarks (seed {seed}).")
        details["landmarks"] = used
    if ways:
        notes.append("Pairs of rows in one cluster are left out, which is ivkit's extension.")
    return Result(
        method,
        *frame.restore(theta, covariance.meat([(instrument, residuals)])),
        frame.scale * residuals,
        model=model,
        covariance=covariance,
        notes=notes,
        details=details,
    )


def _shared(
    sample: Sample,
    method: str,
    standardize: bool,
    draw: tuple[int, int] | None,
    ways: list[tuple[int, Codes]],
) -> tuple[Array, Array, float, list[str], int]:
    """The kernel times U, U' times that, its least eigenvalue, doubts, and the points used."""
    gaussian = "md" in method
    x, cell, doubts = sample.cached(
        ("conditioning", standardize), lambda: _conditioning(sample, standardize)
    )
    kernel = Landmarks(x, *draw) if draw else PairwiseKernel(x, gaussian)
    points = len(kernel.points)
    _check_variety(sample, method, points)
    seconds = kernel.seconds(len(sample.data.param_names) + 1)
    for _, codes in ways:
        sizes = np.bincount(codes)
        again = 3.0 if draw else (np.minimum(sizes / points, 1) ** 2).sum()
        seconds += again * kernel.seconds(len(sample.data.param_names)) + 4e-5 * (sizes > 1).sum()
    size = f"{points:,} {'landmarks' if draw else 'distinct rows'} of {x.shape[1]:,} variables"
    remedy = "" if draw else f", unless you {'use wciv and ' * gaussian}pass landmarks=100,"
    check_cost(f"{method} on {size}{remedy}", seconds=seconds)
    u = sample.orthonormal[0][:, 0 if gaussian or sample.effects else 1 :]
    root = sample.root  # a pair of rows counts by the product of their weights
    v = u if root is None else u * root[:, None]
    if gaussian:
        product = _times(kernel, cell, v)
        if cell is not None:  # other rows of the same cell are at distance zero
            product += sum_by_cell(v, cell, len(x))[cell] - v
    else:
        weights = (np.ones(len(u)) if root is None else root**2) / len(u)
        product = _times(kernel, cell, np.column_stack([v, weights]) if ways else v)
        means = weights @ product
        product = means - product
        if ways:
            terms = means[-1] / 2 - product[:, -1:]  # centring adds those of both rows to a pair
            own = sum(sign * _own_pairs(kernel, x, cell, v, terms, codes) for sign, codes in ways)
            product = product[:, :-1] - own + weights @ own
    if root is not None:
        product = product * root[:, None]
    if sample.effects:
        product = sample.effects.residualise(product)
    matrix = u.T @ product
    if gaussian and np.abs(matrix).max() < FEW_NEIGHBOURS:
        doubts = [
            *doubts,
            "The Gaussian kernel has collapsed: almost no two rows are close, so a few pairs "
            "decide md and wmd, and wmdf is nearly OLS. Use wciv, or fewer variables.",
        ]
    return product, matrix, least_eigenvalue(matrix), doubts, points


def _times(kernel: PairwiseKernel | Landmarks, cell: Codes | None, v: Array) -> Array:
    """The kernel times `v`, whose rows repeat the kernel's as `cell` says."""
    return (
        kernel.times(v)
        if cell is None
        else kernel.times(sum_by_cell(v, cell, cell.max() + 1))[cell]
    )


def _own_pairs(
    kernel: PairwiseKernel | Landmarks,
    x: Array,
    cell: Codes | None,
    v: Array,
    terms: Array,
    codes: Codes,
) -> Array:
    """Sum (terms_j + terms_k - distance_jk) v_k over the other rows k of each row j's cluster."""
    both, sizes = np.hstack([v, terms * v]), np.bincount(codes)
    totals = np.column_stack([np.bincount(codes, column)[codes] for column in both.T])
    plain, weighed = np.hsplit(totals - both, 2)
    own, order, ends = terms * plain + weighed, np.argsort(codes), sizes.cumsum()
    for size, end in zip(sizes[sizes > 1], ends[sizes > 1], strict=True):
        rows = order[end - size : end]
        at, place = rows if cell is None else cell[rows], None
        if cell is not None and size > SMALL_CLUSTER and len(np.unique(at)) < size:
            at, place = np.unique(at, return_inverse=True)
        if isinstance(kernel, Landmarks):
            own[rows] += LowRank(kernel.features(x[at]), cell=place).times(v[rows])
        elif size <= SMALL_CLUSTER:
            own[rows] -= distances(x[at], x[at]) @ v[rows]
        else:
            own[rows] -= _times(PairwiseKernel(x[at], False), place, v[rows])
    return own


def _conditioning(sample: Sample, standardize: bool) -> tuple[Array, Codes | None, list[str]]:
    """The centred X, perhaps only its distinct rows and then each row's own, and doubts."""
    data, roles, cell, doubts = sample.data, CONDITIONING, None, []
    weights, names = data.weights, data.names["exog"] + data.names["instruments"]
    if sample.effects or not all(isinstance(data.arrays[role], np.ndarray) for role in roles):
        (first, cell), columns = distinct_cells(sample), sample.columns(*roles)
        what = f"A table of {len(names):,} variables on {len(first):,} distinct rows"
        check_cost(what, gigabytes=24e-9 * len(first) * len(names))
        x = columns.take(first)[:, int(data.intercept) :]
        weights = np.bincount(cell, weights).astype(float)
        if sample.root is not None:
            x /= sample.root[first, None]
        x -= weights @ x / sample.rows
        if sample.effects:  # of a dummy that they span, only rounding is left
            x[:, np.einsum("i,ij,ij->j", weights, x, x) <= ROUNDING * columns.removed] = 0
    else:
        x = np.concatenate([data.arrays[role] for role in roles], axis=1)
        x -= np.concatenate([data.means[role] for role in roles])
    if (not is_narrow(sample) or sample.projection.redundant) and (twice := _repeats(sample)):
        x = np.delete(x, twice, axis=1)
        doubts.append(
            f"Dropped {quoted(names[j] for j in twice)}: it repeats another conditioning variable, "
            "which would count twice. List each once."
        )
    weighted = x if weights is None else x * weights[:, None]
    spreads = np.sqrt(np.einsum("ij,ij->j", weighted, x) / sample.rows)
    if cell is not None or not data.intercept:  # a constant adds nothing to a distance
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
    return x, cell, doubts


def _repeats(sample: Sample) -> list[int]:
    """The columns that are an earlier one in other units, and would count twice in a distance."""
    contrasts = np.random.default_rng(0).standard_normal((4, sample.rows))
    contrasts -= contrasts.mean(axis=1, keepdims=True)
    mixtures = np.hstack([contrasts @ sample.data.arrays[role] for role in CONDITIONING])
    lengths = np.linalg.norm(mixtures, axis=0)
    directions = mixtures * np.sign(mixtures[0]) / np.where(lengths > 0, lengths, 1)
    first = np.unique(directions.round(6), axis=1, return_index=True)[1]
    return sorted(set(range(len(sample.data.names["exog"]), len(lengths))) - set(first))


def _check_variety(sample: Sample, method: str, cells: int) -> None:
    """X with m distinct rows supplies m instruments, however many functions of it are taken."""
    if cells < len(sample.data.param_names) + bool(sample.effects):
        raise IVError(
            f"Too few instruments: the controls and instruments take {cells} distinct values, and "
            f"{method} needs one for each of the {len(sample.data.param_names)} coefficients. Add "
            "instruments."
        )
