"""Cai and Li's two-stage estimator of coefficients that vary with an exogenous variable."""

import functools
import math
from typing import Any

import numpy as np

from ..._kernels.smoother import LocalLinear, sort_with_order
from ...core.arrays import Array
from ...core.errors import IVError, check_flag, check_number, nearest, quoted, warn
from ...core.limits import check_cost
from ...linear.frame import solve_shifted
from ...model.abilities import ROBUST
from ...model.identification import project
from ...model.model import Model, prepare
from ...model.observations import Observations
from ...model.sample import Sample
from .bandwidth import central_rows, plug_in
from .curves import Curves
from .second_stage import OneBandwidth, TwoBandwidths, check_smoothing

METHOD = "functional_coefficient"
GRID_POINTS = 51
# A column that follows `by` up and down at most this often, and never in a spike, is its function.
MOST_TURNS, LEAST_ROWS_BETWEEN_TURNS = 8, 5
ROUNDING = 1e-6  # of a column's range: what single precision leaves in a stored square or log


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
    the instruments with `by` if `first_stage_slopes` strays from one. Rows must be independent.
    With weak instruments g0 stays consistent and g does not, so look at `strength`. A window with
    too few rows or collinear regressors gives NaN and one warning that counts them.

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
    cov : only ``"robust"`` is valid. As in Corollary 3, the error in the first stage's
        coefficients is left out; its share vanishes with the bandwidth.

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
    sample = prepare(model, METHOD, cov)[0]  # its rows are repeated by any frequency weights
    raw = sample.data
    widths = _bandwidths(bandwidth)
    position = _position(model, by)
    z, order = sort_with_order(raw.column("exog", position))
    grid = _grid(grid, z)
    points, count = np.sort(grid), len(model.endog_names)
    check_smoothing(len(z), len(points), sample.controls + count - 1)
    projection = project(sample, METHOD)
    explained = projection.rotation[: projection.rank]
    solve_shifted(explained.T @ explained, 0.0, METHOD)  # refuses a first stage of zero
    notes = [*model.sample.data.describe(), *projection.notes]
    intercept = bool(first_stage_intercept)
    notes += [] if intercept else ["The first stage has no intercept."]
    fitted = sample.cached((METHOD, intercept), lambda: _fitted(sample, intercept))
    controls = _second_stage_controls(sample, position, z, order, notes)

    columns = [*(raw.column("exog", j) for j in controls), *fitted.T, raw.column("y", 0)]
    data, means = np.empty((len(columns) + 1, model.nobs)), np.zeros(len(columns) + 1)
    data[0] = 1
    for j, column in enumerate(columns, start=1):
        means[j] = column.mean()
        column.take(order, out=data[j], mode="clip")  # the default mode copies twice
    data[1:] -= means[1:, None]

    first = widths[0] or plug_in(z, data)
    one = OneBandwidth(z, data, means, points, first)
    two = TwoBandwidths(one, means, count, (first, widths[1])) if len(widths) > 1 else None
    used = (first, two.bandwidth) if two else (first,)
    rules = (
        f"{h:.4g}{'' if given else ' (plug-in)'}" for h, given in zip(used, widths, strict=True)
    )
    notes.insert(0, f"Bandwidth: {', then '.join(rules)}; Epanechnikov kernel.")
    result = Curves(
        model,
        by,
        ["Intercept", *(model.exog_names[j] for j in controls), *model.endog_names],
        grid,
        two or one,
        bandwidth=(first, two.bandwidth) if two else first,
        local_first_stage=functools.partial(_local_first_stage, raw, order, one.local, used[-1]),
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


def _fitted(sample: Sample, intercept: bool) -> Array:
    """The first stage's fitted values."""
    projection = sample.projection
    if intercept:
        return projection.expand(projection.coordinates[:, :-1]) + sample.data.means["endog"]
    cells = sample.rows * (width := projection.columns.width)
    what = f"A first stage of {width:,} columns with first_stage_intercept=False"
    check_cost(what, seconds=cells * width / 2e9, gigabytes=24e-9 * cells)
    z = np.vstack([sample.raw("exog").T, sample.raw("instruments").T])
    z /= np.linalg.norm(z, axis=1, keepdims=True)
    return np.asarray(z.T @ np.linalg.lstsq(z.T, sample.raw("endog"))[0])


def _second_stage_controls(
    sample: Sample, position: int, z: Array, order: np.ndarray, notes: list[str]
) -> list[int]:
    """Set aside the controls that g0 absorbs, and refuse instruments that it would absorb."""
    raw, names = sample.data, sample.data.names
    by, tied = names["exog"][position], z[1:] == z[:-1]
    if tied.any():  # a repeated row says nothing about what is a function of `by`
        responses = np.c_[raw.column("y", 0), sample.raw("endog")][order]
        fresh = np.r_[True, ~tied | np.diff(responses, axis=0).any(axis=1)]
        if 2 * np.count_nonzero(~tied) > np.count_nonzero(fresh):
            order, tied = order[fresh], np.diff(z[fresh]) == 0
    if len(order) - np.count_nonzero(tied) < 3:
        raise IVError(
            f"by={by!r} takes only two values, which leaves nothing to smooth. Interact it with "
            "the regressors and instruments instead, and use tsls."
        )
    others = [j for j in range(len(names["exog"])) if j != position]
    absorbed = [j for j in others if _is_function(raw.column("exog", j), order, tied)]
    if absorbed:
        listed = quoted(names["exog"][j] for j in absorbed)
        notes.append(f"In the first stage only, as functions of {by!r}: {listed}.")
    needed, useless = len(names["endog"]), []
    for j in sample.projection.kept:
        if _is_function(raw.column("instruments", j), order, tied):
            useless.append(names["instruments"][j])
        elif not (needed := needed - 1):
            return [j for j in others if j not in absorbed]
    raise IVError(
        f"Too few instruments: the intercept curve absorbs any function of {by!r}, such as "
        f"{quoted(useless)}. Add {needed} that vary among rows with the same {by!r}."
    )


def _is_function(column: Array, order: np.ndarray, tied: np.ndarray) -> bool:
    """Whether `column`, read in the `order` of `by`, is determined by it."""
    discrete = 2 * np.count_nonzero(tied) >= len(column)
    tolerance = ROUNDING * np.ptp(column)
    for rows in (order[:64], order):  # most columns give themselves away in the first rows
        steps = np.diff(column[rows])
        moves = np.flatnonzero(np.abs(steps) > tolerance)
        if tied[moves].any():
            return False
        turns = moves[1:][np.diff(steps[moves] > 0)]
        spike = (np.diff(np.r_[moves[:1], turns]) < LEAST_ROWS_BETWEEN_TURNS).any()
        if not discrete and (len(turns) > MOST_TURNS or spike):
            return False
    return True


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
    raw: Observations, order: np.ndarray, second: LocalLinear, bandwidth: float
) -> tuple[Array, Array]:
    """Put each endogenous regressor in the place of y: its own coefficient and standard error."""
    width, slopes, errors = len(second.data) - 1, [], []
    for j in range(width - len(raw.names["endog"]), width):
        endog = raw.column("endog", j - width)
        data = np.vstack([second.data[:-1], endog[order] - endog.mean()])
        local = LocalLinear(second.z, data, second.points, bandwidth)
        slopes.append(local.theta[:, j])
        errors.append(local.std_errors(np.eye(width)[[j]])[:, 0])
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
