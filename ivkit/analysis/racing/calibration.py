"""A world like the user's data, in which the coefficient is known."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh
from scipy.special import chdtr, chndtrinc, ndtri

from ...core.arrays import Array
from ...core.errors import IVError, check_number, quoted, warn
from ...linear.low_rank import LowRank
from ...model.model import Model, default_cov, prepare
from ...model.sample import Sample
from ...results.summary import wrapped
from .curvature import Curvature, find_curvature
from .errors import TRIALS, Autoregressive, Flipped, autoregressive
from .notes import VERY_WEAK, curvature_notes, leverage_notes, method_note, strength_note
from .units import Units

BOUND = 0.95  # the confidence of the one-sided lower bound on the concentration
PLAINLY_FEWER = 0.6  # effective instruments, as a share of all
LARGE = 20_000  # rows, from which fewer draws are spent on counting them
EXACT = 1e-8  # the share of a variable's length below which its residuals are rounding


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """The design that `calibrate` returns. Call it with a generator to draw a `Model`.

    Attributes
    ----------
    model, cov, lags, strength, truth : as given to `calibrate`, with the defaults filled in.
    concentration : the estimated concentration parameter of the linear first stage, K (F - 1) for
        an effective F. With several regressors it is that of their weakest combination.
    lower_strength : the `strength` that gives its lower 95% confidence bound.
    very_weak : whether that is below 0.3, so that the data cannot say how weak they are.
    notes : how the samples are drawn, and the limits of what they can show.
    """

    model: Model
    cov: str
    lags: int | None
    strength: float
    truth: float
    concentration: float
    lower_strength: float
    notes: list[str]
    _means: Array  # of [endog, y - endog @ truth], by row of the model
    _errors: Flipped | Autoregressive  # of the same, weighted
    _bend: Flipped | None  # the part of `_means` that is curved in the controls, weighted

    @property
    def very_weak(self) -> bool:
        return self.lower_strength < VERY_WEAK

    def __call__(self, rng: np.random.Generator) -> Model:
        sample, errors = self.model.sample, self._errors(rng)
        if self._bend is not None:
            # The bend is orthogonal to the instruments. In a fresh sample it would be so only on
            # average, and this puts that noise back.
            errors += sample.project(self._bend(rng))
        drawn = self._means + sample.to_rows(errors)
        endog = drawn[:, :-1]
        return self.model.replace(y=drawn[:, -1] + self.truth * endog.sum(axis=1), endog=endog)

    def __repr__(self) -> str:
        return "\n".join([f"Calibrated to {self.model!r}", *map(wrapped, self.notes)])


def calibrate(
    model: Model,
    *,
    cov: str | None = None,
    lags: int | None = None,
    strength: float = 1,
    truth: float = 0,
) -> Calibration:
    r"""Make a design with the model's own instruments, controls, effects, weights and clusters.

    Only y and the endogenous regressors x are drawn anew. This is a wild bootstrap used as a
    diagnostic, in the manner of Young (2022). M removes the controls and effects, R the
    instruments too, and P = M - R. A unit g is a row, a cluster, or a block of periods.

    The errors are v = Rx and e = R(y - xb), for a pilot b from HFUL, with each unit's part times
    the inverse root of its block of R. The fit Px overstates the first stage by its noise, so

    $$ f = Px \sqrt{\max(0, 1 - N / x'Px)}, \qquad N = \sum_g v_g' P_{gg} v_g. $$

    A sample draws one sign s for each unit, and keeps the controls' part of x and of y - xb:

    $$ x^* = (x - Mx) + \sqrt{\mathrm{strength}} \, f + s v, \qquad
       y^* = x^* \, \mathrm{truth} + (I - M)(y - xb) + s e. $$

    Where the residuals plainly show a bend or a product of variables that the model leaves out,
    the world keeps it. One in the instruments joins f, shrunk in the same way. One in the controls
    stays in both equations. That step is ours.

    Parameters
    ----------
    cov, lags : the dependence to keep. By default the units are the clusters if the model has any,
        and otherwise rows. With ``"hac"``, the errors of one series follow autoregressions whose
        innovations take the signs. In a panel, or below 40 periods, the units are about sqrt(T)
        blocks of consecutive periods.
    strength : multiplies the estimated concentration parameter.
    truth : the coefficient of every endogenous regressor.

    Two-way clusters, frequency weights without clusters, fewer than six units and instruments that
    are nested in clusters are refused. It warns if the instruments are very weak.

    Examples
    --------
    >>> import numpy as np
    >>> import ivkit
    >>> formula = "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc]"
    >>> world = ivkit.calibrate(ivkit.Model.from_formula(formula, ivkit.data.mroz()), truth=0.1)
    >>> world(np.random.default_rng(1))
    Model(lwage ~ 1 + exper + expersq + [educ ~ motheduc + fatheduc], 428 rows)
    >>> world.very_weak
    False
    """
    strength, truth = check_number("strength", strength, 0), check_number("truth", truth)
    cov = default_cov(model, cov, lags)
    covariance = prepare(model, "ols", cov, lags)[1]
    sample = model.sample
    if not model.endog_names:
        raise IVError("calibrate needs an endogenous regressor. Write y ~ w + [x ~ z].")
    units = Units(model, covariance)
    raw = np.column_stack([model.endog, model.y])
    partialled = sample.partial(np.column_stack([sample.endog, sample.y]))
    fitted = sample.project(partialled)
    _refuse_exact_fit(model, partialled, partialled - fitted)

    curvature = find_curvature(sample, partialled - fitted, units.groups)
    bend = curvature.controls @ (curvature.controls.T @ partialled)
    curved = curvature.instruments @ (curvature.instruments.T @ partialled)
    left = partialled - bend
    own = units.own_fit(left) + _own(curvature.instruments, units, left)
    pilot = _pilot(left, fitted + curved - own, units.count)
    to_errors = np.eye(len(pilot) + 1)  # from [x, y] to [x, y - xb]
    to_errors[:-1, -1] = -pilot
    errors, noise, curved_noise = _errors(
        sample, units, curvature, (left - fitted - curved) @ to_errors
    )

    signal, least_f = _shrunk(fitted[:, :-1], noise)
    if curvature.instrument_names:
        signal += _shrunk(curved[:, :-1], curved_noise)[0]
    means = (raw - sample.to_rows(left)) @ to_errors
    means[:, :-1] += np.sqrt(strength) * sample.to_rows(signal)

    concentration = sample.rank * max(least_f - 1, 0.0)
    lower = _lower_strength(least_f, _effective_instruments(sample, errors), len(pilot))
    notes = [
        method_note(units),
        strength_note(concentration, lower, strength),
        *curvature_notes(curvature),
        *leverage_notes(units, fitted[:, :-1]),
    ]
    if lower < VERY_WEAK:
        warn(notes[1])
    kept_bend = Flipped(bend @ to_errors, units.groups) if curvature.control_names else None
    settings = model, cov, lags, strength, truth, concentration, lower, notes
    return Calibration(*settings, means, errors, kept_bend)


def _errors(
    sample: Sample, units: Units, curvature: Curvature, residuals: Array
) -> tuple[Flipped | Autoregressive, Array, Array]:
    """A way to draw errors like `residuals`, and their noise N in the linear and the curved fit."""
    bends = curvature.instruments
    if units.places is None:
        errors = units.errors(residuals, np.hstack([curvature.controls, bends]))
        v = errors[:, :-1]
        return Flipped(errors, units.groups), v.T @ units.own_fit(v), v.T @ _own(bends, units, v)
    series, rng = autoregressive(sample, residuals, units.places), np.random.default_rng(0)
    draws = [sample.partial(series(rng)[:, :-1]) for _ in range(4 * TRIALS)]
    noise = np.mean([v.T @ sample.project(v) for v in draws], axis=0)
    return series, noise, np.mean([(v.T @ bends) @ (bends.T @ v) for v in draws], axis=0)


def _own(basis: Array, units: Units, values: Array) -> Array:
    """The units' blocks of the projection on an orthonormal `basis`, times `values`."""
    return LowRank(basis, units.groups).own(values) if basis.size else np.zeros_like(values)


def _pilot(columns: Array, predicted: Array, count: int) -> Array:
    """HFUL's coefficients for `columns` = [x, y], given their prediction from the other units."""
    scale = np.linalg.norm(columns, axis=0)
    gram = columns.T @ columns / np.outer(scale, scale)
    cross = columns.T @ predicted / np.outer(scale, scale)
    least = eigh((cross + cross.T) / 2, gram, eigvals_only=True)[0]
    step = (1 - least) / count
    shifted = cross - (least - step) / (1 - step) * gram
    return np.asarray(np.linalg.solve(shifted[:-1, :-1], shifted[:-1, -1]) * scale[-1] / scale[:-1])


def _shrunk(fitted: Array, noise: Array) -> tuple[Array, float]:
    """The fit, shrunk until its Gram matrix is the old one less `noise`; and the least F ratio."""
    scale = np.sqrt(noise.diagonal())
    fitted, noise = fitted / scale, noise / np.outer(scale, scale)
    noise = (noise + noise.T) / 2 + 1e-10 * np.eye(len(noise))
    ratios, directions = eigh(fitted.T @ fitted, noise)
    kept = np.sqrt(1 - 1 / np.maximum(ratios, 1))
    return (fitted @ directions * kept) @ np.linalg.inv(directions) * scale, float(ratios[0])


def _effective_instruments(sample: Sample, errors: Flipped | Autoregressive) -> float:
    """The degrees of freedom of the noise v'Pv, which dependence or unequal variances lower.

    They are read from its mean and variance over some draws, and taken to be the number of
    instruments unless they are plainly fewer.
    """
    if sample.rank == 1:
        return 1.0
    rng, count = np.random.default_rng(0), TRIALS if sample.rows < LARGE else TRIALS // 5
    draws = (sample.partial(errors(rng)[:, :-1]) for _ in range(count))
    noises = np.array([(v * sample.project(v)).sum(axis=0) for v in draws])
    spread = (noises.var(axis=0, ddof=1) / noises.mean(axis=0) ** 2).max()
    return max(2 / spread, 1.0) if spread * sample.rank > 2 / PLAINLY_FEWER else sample.rank


def _lower_strength(f: float, instruments: float, regressors: int) -> float:
    """The lower confidence bound of the concentration from an F ratio, over its estimate."""
    statistic, df = instruments * f, max(instruments - regressors + 1, 1)
    estimate = statistic - instruments
    if estimate <= 0 or chdtr(df, statistic) <= BOUND:
        return 0.0
    if statistic > 1e5:  # where the noncentral law is normal
        return float(1 - 2 * ndtri(BOUND) / estimate**0.5)
    return min(float(chndtrinc(statistic, df, BOUND)) / estimate, 1.0)


def _refuse_exact_fit(model: Model, partialled: Array, residuals: Array) -> None:
    exact = np.linalg.norm(residuals, axis=0) <= EXACT * np.linalg.norm(partialled, axis=0)
    if exact.any():
        names = np.array([*model.endog_names, model.y_name])[exact].tolist()
        raise IVError(
            f"calibrate has no errors to draw: the instruments and controls fit {quoted(names)} "
            "exactly. Use fewer instruments, or treat a regressor that they fit as a control."
        )
