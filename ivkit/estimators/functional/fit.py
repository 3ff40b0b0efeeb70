"""Cai and Li's two-stage estimator of coefficients that vary with an exogenous variable."""

import functools
import math
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...core.errors import IVError, check_flag, check_number, nearest, quoted, warn
from ...linear.covariance import Covariance
from ...linear.frame import solve_shifted
from ...model.abilities import ROBUST
from ...model.identification import project
from ...model.model import Model, prepare
from ...model.ordered import Ordered, describe, refuse_effects
from .bandwidth import central_rows, plug_in
from .curves import Curves
from .scores import FirstStage, Scores
from .second_stage import OneBandwidth, TwoBandwidths, check_smoothing

METHOD = "functional_coefficient"
GRID_POINTS = 51


def functional_coefficient(
    model: Model,
    by: str,
    *,
    grid: Any = None,
    bandwidth: float | tuple[float | None, float | None] | None = None,
    first_stage_intercept: bool = True,
    cov: str = ROBUST,
) -> Curves:
    r"""Fit coefficients that vary with an exogenous variable, by Cai and Li's two stages.

    With z the variable `by`, w the other controls and x the endogenous regressors, the model is

    $$ y = g_0(z) + w'\gamma(z) + x'g(z) + u. $$

    At each z of the grid, the curves are the a, and their slopes the b, that minimise

    $$ \sum_i \left( y_i - R_i'a - (z_i - z) R_i'b \right)^2 K\left( \frac{z_i - z}{h} \right),
    \qquad R_i = (1, w_i', \hat x_i')'. $$

    First each endogenous regressor is fitted by OLS on exog and the instruments (their equation
    5). Then y is regressed on the controls and those fitted values, local linearly in `by` with
    Epanechnikov's kernel (equation 6). Further controls go beyond the paper, and get curves too.
    Those that are functions of `by`, such as its square, serve the first stage only, because g0
    absorbs them.

    Unlike 2SLS, this needs the first stage to be the true conditional mean: add interactions of
    the instruments with `by` if `first_stage_slopes` strays from one.
    With weak instruments g0 stays consistent and g does not, so look at `strength`. A window with
    too few rows or collinear regressors gives NaN and one warning that counts them.

    The paper has independent, unweighted rows and pointwise errors. The rest is ours: weights,
    which enter both stages, clustered errors, and the simultaneous band of ``conf_int``. Absorbed
    effects are refused, with the spline model that can take them.

    Parameters
    ----------
    by : the name of a column of exog.
    grid : the values of `by` to report; by default 51, spanning its central 90%.
    bandwidth : the half-width of a window, in the units of `by`; by default a plug-in rule that
        minimises the error of the fitted values. Take less for bands, which ignore smoothing bias.
        A pair (h0, h1) follows Remark 3: fit with h0, subtract the exogenous part from y, and
        smooth g again with h1. Either may be None, for the plug-in rule. That last step uses the
        fitted regressors (the paper states only the model), and depends on their origin.
    first_stage_intercept : False gives the paper's first stage, which has none.
    cov : ``"robust"`` is Corollary 3, which leaves out the error in the first stage's coefficients,
        as its share vanishes with the bandwidth. With clusters it need not vanish, so
        ``"clustered"`` counts it, and sums the scores within clusters.

    Returns
    -------
    Curves, with the frames `curves`, `std_errors` and `strength`, and ``plot()``.

    Examples
    --------
    >>> import numpy as np, ivkit
    >>> age, z, v, e = np.random.default_rng(1).uniform(-1, 1, (4, 20_000))
    >>> model = ivkit.Model(y=age**2 * (z + v) + v + e, endog=z + v, instruments=z, exog=age)
    >>> fit = ivkit.functional_coefficient(model, "exog", grid=[-0.7, 0.5])
    >>> fit.curves["endog"].round(1).tolist()
    [0.5, 0.3]
    """
    check_flag("first_stage_intercept", first_stage_intercept)
    if isinstance(model, Model):
        refuse_effects(model.sample, by)
    sample, covariance = prepare(model, METHOD, cov)  # frequency weights repeat its rows
    widths = _bandwidths(bandwidth)
    ordered = Ordered(sample, _position(model, by))
    z = ordered.z
    grid = _grid(grid, z)
    points, count = np.sort(grid), len(model.endog_names)
    check_smoothing(len(z), len(points), sample.controls + count - 1)
    projection = project(sample, METHOD)
    explained = projection.rotation[: projection.rank]
    solve_shifted(explained.T @ explained, 0.0, METHOD)  # refuses a first stage of zero
    notes = [*describe(model.sample), *projection.notes]
    intercept = bool(first_stage_intercept)
    notes += [] if intercept else ["The first stage has no intercept."]
    fitted = sample.cached((METHOD, intercept), lambda: ordered.fitted(intercept))
    controls, absorbed = ordered.free_controls()
    if absorbed:
        notes.append(f"In the first stage only, as functions of {by!r}: {quoted(absorbed)}.")

    columns = [*(ordered.column("exog", j) for j in controls), *fitted.T, ordered.column("y", 0)]
    data, means = ordered.stack(columns)
    first = widths[0] or plug_in(z, data)
    one = OneBandwidth(z, data, means, points, first)
    two = TwoBandwidths(one, means, count, (first, widths[1])) if len(widths) > 1 else None
    used = (first, two.bandwidth) if two else (first,)
    rules = (
        f"{h:.4g}{'' if given else ' (plug-in)'}" for h, given in zip(used, widths, strict=True)
    )
    notes.insert(0, f"Bandwidth: {', then '.join(rules)}; Epanechnikov kernel.")
    first_stage = _first_stage(ordered, fitted, intercept) if cov == "clustered" else None
    result = Curves(
        model,
        by,
        ["Intercept", *(model.exog_names[j] for j in controls), *model.endog_names],
        grid,
        Scores(two or one, ordered.order, covariance, first_stage),
        bandwidth=(first, two.bandwidth) if two else first,
        local_first_stage=functools.partial(
            _local_first_stage, ordered, one, count, used[-1], covariance
        ),
        notes=notes,
    )
    if trouble := _singular_windows(result.singular, len(grid), two.lost if two else 0):
        notes.append(trouble)
        warn(trouble)
    return result


def _bandwidths(bandwidth: Any) -> list[float | None]:
    several = isinstance(bandwidth, tuple | list) or np.ndim(bandwidth) > 0
    if several and len(bandwidth) != 2:
        raise IVError(f"bandwidth has {len(bandwidth)} values. Pass one, or a pair (h0, h1).")
    given = bandwidth if several else [bandwidth]
    widths = [None if h is None else check_number("bandwidth", h) for h in given]
    if any(h is not None and h <= 0 for h in widths):
        raise IVError(f"bandwidth must be positive, not {bandwidth!r}. None chooses it for you.")
    return widths


def _position(model: Model, by: Any) -> int:
    if not isinstance(by, str):
        raise IVError(f"by must be the name of a column of exog, not a {type(by).__name__}.")
    if by not in model.exog_names:
        known = f"exog holds {quoted(model.exog_names) or 'nothing'}"
        hint = nearest(by, model.exog_names) or " Add it to the exogenous regressors."
        if by in model.endog_names:
            hint = " Coefficients cannot vary with an endogenous regressor."
        raise IVError(f"by={by!r} is not a column of exog; {known}.{hint}")
    if not model.intercept:
        raise IVError(
            f"{METHOD} always fits an intercept function, so build the model with an intercept. "
            "To leave it out of the first stage, pass first_stage_intercept=False."
        )
    return model.exog_names.index(by)


def _first_stage(ordered: Ordered, fitted: Array, intercept: bool) -> FirstStage:
    project = functools.partial(ordered.project, intercept=intercept)
    return FirstStage(ordered.sample.endog - fitted, project)


def _grid(grid: Any, z: Array) -> Array:
    if grid is None:
        inner = z[central_rows(z)]
        return np.linspace(inner[0], inner[-1], GRID_POINTS)
    try:
        points = np.array(grid, dtype=float)
    except (TypeError, ValueError):
        points = np.array(math.nan)
    if points.ndim != 1 or not points.size or not np.isfinite(points).all():
        raise IVError(
            "grid must list finite values of `by`, such as "
            f"np.linspace({z[0]:.4g}, {z[-1]:.4g}, 100)."
        )
    return points


def _local_first_stage(
    ordered: Ordered, second: OneBandwidth, count: int, bandwidth: float, covariance: Covariance
) -> tuple[Array, Array]:
    """Put each endogenous regressor in the place of y: its own coefficient and standard error."""
    regressors, slopes, errors = second.local.data[:-1], [], []
    for j in range(count):
        data = np.vstack([regressors, ordered.stack([ordered.column("endog", j)])[0][1]])
        fit = OneBandwidth(ordered.z, data, np.zeros(len(data)), second.local.points, bandwidth)
        slopes.append(fit.levels[:, j - count])
        errors.append(Scores(fit, ordered.order, covariance).std_errors()[:, j - count])
    return np.column_stack(slopes), np.column_stack(errors)


def _singular_windows(points: int, grid_size: int, rows: int) -> str:
    found = [f"{points} of {grid_size} grid points, where curves are NaN"] if points else []
    found += [f"{rows} rows, which the second bandwidth's step leaves out"] if rows else []
    if not found:
        return ""
    return (
        f"The window is singular at {', and at '.join(found)}: it holds too few rows, or the "
        "controls or instruments do not vary within it. Widen the bandwidth or narrow the grid."
    )
