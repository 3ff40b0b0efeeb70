"""Refuse the models that an IV estimator cannot fit, and say what is wrong with them."""

import numpy as np
from scipy.linalg import lu, solve_triangular

from ..core.arrays import Array, Codes
from ..core.errors import IVError, quoted, warn
from ..core.limits import check_cost
from ..linear.design import REGRESSION
from .projection import Projection
from .sample import Sample

# Beyond this many instruments, estimators that need no projection do not pay for one.
WIDE = 400
# A first-stage residual this small is the rounding of a file, not variation.
SELF_INSTRUMENT = 1e-5
SUSPICIOUS = 5e-3  # and one this small may be a coarser rounding
SPARE_ROWS = 10  # with this many residual degrees of freedom, an exact fit is no accident


def is_narrow(sample: Sample, spare: int = SPARE_ROWS) -> bool:
    """Whether the projection is cheap, and has rows to spare."""
    return _width(sample) <= min(WIDE, sample.nobs - sample.absorbed - spare)


def _width(sample: Sample) -> int:
    return sample.controls + len(sample.names["endog"]) + len(sample.names["instruments"])


def check_identified(sample: Sample, method: str, *, minimum: int | None = None) -> None:
    """Refuse what no IV estimator can fit. `minimum` instruments default to one per endog."""
    names = sample.data.names
    needed = len(names["endog"]) if minimum is None else minimum
    sample.cached(("identified", needed), lambda: _check_identified(sample, method, needed))


def _check_identified(sample: Sample, method: str, needed: int) -> None:
    names = sample.data.names
    _refuse_too_few(sample, method, len(names["instruments"]), needed)
    has_spare_rows = _width(sample) + SPARE_ROWS <= sample.nobs - sample.absorbed
    if not has_spare_rows:
        sample.cached("copied", lambda: _refuse_copied_endog(sample))
    elif len(names["instruments"]) <= WIDE or not _is_plainly_endogenous(sample):
        sample.cached("spanned", lambda: _refuse_spanned_endog(sample))
        _refuse_too_few(sample, method, sample.rank, needed)


def _is_plainly_endogenous(sample: Sample) -> bool:
    """Whether a few of the rows show that the instruments are far from fitting any regressor.

    A regressor that the instruments span is zero in every contrast of rows in which they all are.
    """
    rows, contrasts = sample.shared("idle contrasts", lambda: _idle_contrasts(sample))
    endog = sample.columns("endog").take()[:, int(sample.data.intercept) :]
    unexplained = np.mean((contrasts.T @ endog[rows]) ** 2, axis=0)
    return bool((unexplained > (10 * SUSPICIOUS) ** 2 * np.mean(endog**2, axis=0)).all())


def _idle_contrasts(sample: Sample) -> tuple[Codes, Array]:
    """Some rows, and orthonormal contrasts of them in which all controls and instruments vanish.

    With Z = PLU on a few more rows than Z has columns, those of PL will do, whatever Z's rank.
    """
    columns = sample.columns("exog", "instruments")
    k = columns.width
    what = f"Checking that {k:,} controls and instruments do not span a regressor"
    check_cost(what, seconds=k**3 / 3e10, gigabytes=32e-9 * k**2)
    rows = np.linspace(0, sample.rows - 1, k + SPARE_ROWS).astype(np.intp)
    # With overwrite_a, SciPy 1.18 returns wrong factors of a tall array in Fortran's order.
    order, lower, _ = lu(columns.take(rows), p_indices=True, check_finite=False)
    head = solve_triangular(lower[:k], lower[k:].T, trans="T", lower=True, check_finite=False)
    contrasts = np.vstack([-head, np.eye(SPARE_ROWS)])[order]
    return rows, np.linalg.qr(contrasts)[0]


def project(sample: Sample, method: str) -> Projection:
    """The projection on the instruments, once the conditions for using it are checked."""
    names = sample.data.names
    _refuse_too_few(sample, method, len(names["instruments"]), len(names["endog"]))
    _refuse_saturation(sample, method)
    sample.cached("spanned", lambda: _refuse_spanned_endog(sample))
    _refuse_too_few(sample, method, sample.rank, len(names["endog"]))
    return sample.projection


def _refuse_too_few(sample: Sample, method: str, count: int, needed: int) -> None:
    names = sample.data.names
    if not names["endog"]:
        raise IVError(
            f"The model has no endogenous regressor, so {method} has nothing to instrument. "
            "Write 'y ~ x + [endog ~ instruments]', or use ols."
        )
    if count < needed:
        why = ""
        if count < len(names["instruments"]):
            why = "".join(f"{note} " for note in sample.projection.notes)
        spanning = "among the controls or absorbed" if sample.effects else "among the controls"
        raise IVError(
            f"Too few instruments: {method} needs {needed} for {quoted(names['endog'])} and "
            f"has {count}. {why}Add instruments that are not {spanning}."
        )


def _refuse_saturation(sample: Sample, method: str) -> None:
    """With as many independent instruments as rows, P is the identity and IV is OLS."""
    n, instruments, saturated = sample.rows, sample.data.arrays["instruments"], False
    if instruments.shape[1] > 2 * n and isinstance(instruments, np.ndarray):
        some = instruments[:, : 2 * n]  # a few of the columns usually settle it, cheaply
        saturated = np.linalg.matrix_rank(some / np.abs(some).max(axis=0)) == n
    if saturated or sample.projection.rank + sample.absorbed >= n:
        raise IVError(
            f"The instruments saturate the sample: with the controls they have rank {n} in {n} "
            f"rows, so {method} would return OLS. Use fewer, or an estimator that allows this "
            "many: wciv, wid_2sls or pwid_2sls."
        )


def _refuse_spanned_endog(sample: Sample) -> None:
    """Refuse collinear regressors, and an endogenous one that its instruments fit exactly."""
    projection = sample.projection
    if not projection.full_rank:
        _ = sample.projected_frame  # which names collinear regressors
    for column, name in enumerate(sample.data.names["endog"], projection.rank):
        partialled = projection.factor[projection.controls :, column]
        unexplained = partialled[len(projection.kept) :]
        share = unexplained.dot(unexplained) / partialled.dot(partialled)
        if share <= SELF_INSTRUMENT**2:
            _refuse_copied_endog(sample)
            raise _self_instrument(name, "a linear combination of its instruments")
        if share <= SUSPICIOUS**2 and sample.dof > SPARE_ROWS:
            warn(
                f"The instruments explain all but {share:.0e} of the variance of {name!r}, so IV "
                "is nearly OLS. Check that none of them is a rounded copy of it."
            )


def _refuse_copied_endog(sample: Sample) -> None:
    """The same for single instruments, which is all one can ask when no rows are spare."""
    columns, k, names = sample.columns("instruments"), sample.controls, sample.data.names
    regressors, frame = sample.columns(*REGRESSION), sample.frame
    to_u = np.vstack([frame.to_u, np.zeros(len(frame.to_u))])

    def residuals(values: Array, count: int) -> Array:
        """What the first `count` regressors leave of `values`."""
        weights = to_u[:, :count]
        return values - regressors.times(weights @ (weights.T @ regressors.t_times(values)))

    endog = regressors.times(to_u[:, k:] @ frame.factor[k:-1, k:-1])
    endog /= np.linalg.norm(endog, axis=0)
    # A copy is spanned by the regressors, so it is orthogonal to the residuals of any column.
    probe = residuals(np.random.default_rng(0).standard_normal((sample.rows, 1)), len(frame.to_u))
    sums = np.abs(columns.t_times(np.hstack([probe, endog])))[int(sample.data.intercept) :]
    for i in np.flatnonzero(sums[:, 0] < 10 * SELF_INSTRUMENT * sums[:, 1:].max(axis=1)):
        pick = np.zeros((columns.width, 1))
        pick[i + sample.data.intercept] = 1
        z = columns.times(pick)
        left = residuals(z, k)[:, 0]
        if left @ left <= 1e-20 * np.vdot(z, z):
            continue
        for j in np.flatnonzero((left @ endog) ** 2 >= (1 - SELF_INSTRUMENT**2) * (left @ left)):
            what = f"instrument {names['instruments'][i]!r}, up to units and the controls"
            raise _self_instrument(names["endog"][j], what)


def _self_instrument(name: str, what: str) -> IVError:
    return IVError(
        f"Endogenous regressor {name!r} is among its own instruments: it equals {what}, so IV "
        "would repeat OLS. Remove it from the instruments, or list it as exogenous."
    )
