"""Our own estimator: HFUL, with the part of WCIV's kernel that linear instruments miss."""

import numpy as np

from ..core.arrays import Array
from ..core.errors import check_count, check_number, warn
from ..linear.curvature import hybrid_matrix
from ..linear.hat import leave_out_hat
from ..linear.operator import groups_of
from ..linear.pairs import frobenius_norm
from ..model.abilities import ROBUST
from ..model.identification import project
from ..model.leave_out import refuse_nested
from ..model.model import Model, prepare
from ..results.result import Result, refittable
from .jackknife import Jackknife, hful

CANCELLED = 0.4  # the weight left on the linear part, below which a share is too large
OURS = "hybrid is ivkit's own estimator. It rests on simulation and has no proof."


@refittable
def hybrid(
    model: Model,
    *,
    share: float = 0.5,
    landmarks: int = 100,
    c: float = 1,
    seed: int = 0,
    cov: str = ROBUST,
) -> Result:
    r"""Fit HFUL with nonlinear functions of the instruments added, in time linear in the rows.

    This estimator is ours. It rests on simulation and has no proof; see ``guide/hybrid``.

    P projects on the instruments, and F holds the features of `wciv`'s kernel on the standardised
    instruments alone. The controls and effects are partialled out of everything, and the
    instruments out of F. With a subscript 0 for the removal of the diagonal, or of the clusters'
    blocks, and with Frobenius norms, the estimate and its covariance are `hful`'s for

    $$ A = P_0 + \mathrm{share} \frac{\|P_0\|}{\|N_0\|} N_0, \quad N = FF'. $$

    If nothing is left of F, as with one binary instrument or one category's dummies, or if `share`
    is zero, the fit is exactly `hful`'s. Dummies of several categories leave their interactions.

    It assumes that the error is mean independent of the instruments given the controls, which is
    more than 2SLS assumes. Nonlinearity alone can then identify a coefficient, and it warns when
    most of X'AX comes from N. Where the instruments are related to a misspecified control it is
    biased, even if `hful` is not.

    Parameters
    ----------
    share : the size of the nonlinear part against the linear. Much over one, it can cancel the
        linear part, and then warns.
    landmarks, seed : as in `wciv`.
    c, cov : as in `hful`.

    Returns
    -------
    Result, with `hful`'s `details`, the ``landmarks`` used, and ``nonlinear_share``: the part of
    X'AX that comes from N, for the combination of regressors that relies on it most.

    Examples
    --------
    >>> import ivkit
    >>> formula = "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc + huseduc]"
    >>> fit = ivkit.hybrid(ivkit.Model.from_formula(formula, ivkit.data.mroz()))
    >>> print(f"{fit.params['educ']:.2f} {fit.details['nonlinear_share']:.2f}")
    0.08 0.03
    """
    share, c = check_number("share", share, 0), check_number("c", c, 0)
    landmarks, seed = check_count("landmarks", landmarks, 2), check_count("seed", seed)
    sample, covariance = prepare(model, "hybrid", cov)
    groups = groups_of(covariance)
    project(sample, "hybrid")
    refuse_nested(sample, groups, "hybrid", tolerated=0.5)
    A, used = hybrid_matrix(sample, groups, share, landmarks, seed)
    if A is None:
        fit = hful(model, c=c, cov=str(cov))
        fit.method = "hybrid"
        fit.notes.append(f"{OURS} Here it has no nonlinear part, and equals hful.")
        fit.details |= {"landmarks": 0, "nonlinear_share": 0.0}
        return fit
    jackknife, linear = Jackknife(sample, A), leave_out_hat(sample, groups)
    x = jackknife.u[:, :-1]
    part = _nonlinear_share(jackknife.matrix[:-1, :-1], x.T @ linear.times(x))
    notes = [
        f"{OURS} Nonlinear functions of the instruments ({used:,} landmarks, seed {seed}) give "
        f"{part:.0%} of its identification."
    ]
    if part > 0.5:
        notes.append(
            f"Most of hybrid's identification ({part:.0%}) comes from nonlinearity, so it needs "
            "every function of the instruments to be valid, and not just the instruments. Check "
            "that the first stage has a reason to be curved, and that the controls are flexible."
        )
    # N is orthogonal to P, so without its diagonal it leans against P_0. The weight left on P_0 is
    # 1 + share * cosine, which the law of cosines gives. At the default it is at least a half.
    if share > 0.5:
        growth = frobenius_norm(A) / frobenius_norm(linear)
        if (growth**2 + 1 - share**2) / 2 < CANCELLED:
            notes.append(
                f"With share={share:g} the nonlinear part cancels most of the linear one, which "
                "can bias hybrid far beyond OLS. Use a smaller share, or fewer landmarks."
            )
    for warning in notes[1:]:
        warn(warning)
    details = {"landmarks": used, "nonlinear_share": part}
    return jackknife.fit(model, "hybrid", c, covariance, notes, details)


def _nonlinear_share(whole: Array, linear: Array) -> float:
    """The largest share of X'AX that is not X'PX. A part that noise made negative counts as 0."""
    directions = np.linalg.eig(np.linalg.pinv(whole) @ linear)[1].real
    straight, curved = (
        np.maximum(np.diag(directions.T @ part @ directions), 0)
        for part in (linear, whole - linear)
    )
    return float(np.max(curved / np.maximum(straight + curved, np.finfo(float).tiny)))
