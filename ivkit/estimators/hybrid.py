"""Our own estimator: HFUL, with the part of WCIV's kernel that linear instruments miss."""

from typing import Any, cast

import numpy as np

from ..algebra.low_rank import DENSE, LowRank
from ..algebra.streamed import Streamed
from ..core.arrays import Array, Codes
from ..core.errors import check_count, check_number, warn
from ..core.limits import check_cost
from ..model.abilities import ROBUST
from ..model.hat import distinct_cells, groups_of, instrument_hat, refuse_nested
from ..model.identification import project
from ..model.inputs import as_dense
from ..model.model import Model, prepare
from ..model.sample import Sample
from ..results.result import Result, refittable
from .jackknife import Jackknife, hful
from .landmarks import Landmarks

HELD = 1 << 21  # the most features, times rows, that exist at once: 16 MB
NOTHING = 1e-7  # what rounding may leave of a function of the instruments, in each row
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
    project(sample, "hybrid")
    refuse_nested(sample, groups := groups_of(covariance), "hybrid", tolerated=0.5)
    features = Features(sample, landmarks, seed) if share and leaves_curvature(sample) else None
    norm = features.matrix(groups, None).norm if features else 0.0
    if features is None or norm <= NOTHING * sample.rows:
        fit = hful(model, c=c, cov=str(cov))
        fit.method = "hybrid"
        fit.notes.append(f"{OURS} Here it has no nonlinear part, and equals hful.")
        fit.details |= {"landmarks": 0, "nonlinear_share": 0.0}
        return fit
    linear = instrument_hat(sample, groups)
    jackknife = Jackknife(sample, features.matrix(groups, share * linear.norm / norm))
    x, used = jackknife.u[:, :-1], len(features.landmarks.points)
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
    if share > 0.5 and (jackknife.hat.norm / linear.norm) ** 2 + 1 - share**2 < 2 * CANCELLED:
        notes.append(
            f"With share={share:g} the nonlinear part cancels most of the linear one, which can "
            "bias hybrid far beyond OLS. Use a smaller share, or fewer landmarks."
        )
    for doubt in notes[1:]:
        warn(doubt)
    details = {"landmarks": used, "nonlinear_share": part}
    return jackknife.fit(model, "hybrid", c, covariance, notes, details)


def leaves_curvature(sample: Sample) -> bool:
    """Whether some function of the instruments is not spanned. If any is, a generic one is."""
    projection, z = sample.projection, sample.data.arrays["instruments"]
    norms = np.linalg.norm(projection.factor[:, projection.controls : projection.rank], axis=0)
    weights = np.zeros(z.shape[1])
    weights[projection.kept] = np.random.default_rng(0).standard_normal(len(norms)) / norms
    mixture = z @ weights
    generic = np.cos(1 + 3 * mixture / (mixture.std() or 1))
    generic *= 1 if sample.root is None else sample.root
    return bool(np.mean((generic - sample.project(generic)) ** 2) > NOTHING**2)


def _nonlinear_share(whole: Array, linear: Array) -> float:
    """The largest share of X'AX that is not X'PX. A part that noise made negative counts as 0."""
    directions = np.linalg.eig(np.linalg.pinv(whole) @ linear)[1].real
    straight, curved = (
        np.maximum(np.diag(directions.T @ part @ directions), 0)
        for part in (linear, whole - linear)
    )
    return float(np.max(curved / np.maximum(straight + curved, np.finfo(float).tiny)))


class Features:
    """A basis of the partialled instruments and then F, made for a few distinct rows at a time."""

    def __init__(self, sample: Sample, count: int, seed: int) -> None:
        self.sample, projection, effects = sample, sample.projection, sample.effects
        self.first, self.cell = first, cell = distinct_cells(sample)
        self.width = sample.rank + min(count, len(first))
        work = self.width * (self.width + projection.columns.width) + 20 * count * (5 + sample.rank)
        check_cost(
            f"hybrid with {self.width:,} instruments and landmarks on {len(first):,} distinct rows",
            seconds=10 * len(first) * work / DENSE,
            gigabytes=8e-9 * (3 * len(first) * sample.rank + 3 * sample.absorbed * self.width),
        )
        z = as_dense("instruments", sample.data.arrays["instruments"][first][:, projection.kept])
        weights = np.bincount(cell, sample.data.weights) / sample.rows
        z -= weights @ z
        z = z[:, np.ptp(z, axis=0) > 0] if not sample.data.constant else z
        z /= np.sqrt(np.einsum("i,ij,ij->j", weights, z, z))
        self.landmarks, self.table = Landmarks(z, count, seed), None
        self.step = max(HELD // (self.width + projection.columns.width), 1)
        blocks = np.split(np.arange(len(first)), range(self.step, len(first), self.step))
        counts = np.bincount(cell)[:, None]
        on_columns: Any = 0.0
        on_effects: Any = 0.0
        for cells in blocks:
            total = counts[cells] * self._raw(cells)
            on_columns += projection.columns.take(first[cells]).T @ total
            on_effects += effects.dummies[first[cells]].T @ total if effects else 0.0
        fitted = projection.inverse.T @ on_columns[projection.used[: projection.rank]]
        self._weights = projection.combine(
            np.hstack([np.eye(projection.rank)[:, projection.controls :], -fitted])
        )
        if effects:
            self._levels = effects.solve(on_effects, np.full(fitted.shape[1], sample.rows**0.5))
        if len(first) * self.width <= HELD:
            self.table = np.concatenate([self.at(cells) for cells in blocks])

    def matrix(self, groups: Codes | None, weight: float | None) -> LowRank:
        """P + weight N, or N alone, off the blocks. It is held only if it is small."""
        rank, rows, table = self.sample.rank, self.sample.rows, self.table

        def features(cells: Codes) -> Array:
            block = self.at(cells) if table is None else table[cells]
            block[:, rank:] *= 1.0 if weight is None else np.sqrt(weight)
            return block[:, rank:] if weight is None else block

        if table is not None and groups is None and len(table) < rows:
            return LowRank(features(np.arange(len(table))), cell=self.cell)
        if rows <= self.step:
            return LowRank(features(self.cell), groups)
        streamed = Streamed(lambda block: features(self.cell[block]), rows, self.step, groups)
        return cast(LowRank, streamed)

    def _raw(self, cells: Codes) -> Array:
        raw, root = self.landmarks.features(self.landmarks.x[cells]), self.sample.root
        return raw if root is None else raw * root[self.first[cells], None]

    def at(self, cells: Codes) -> Array:
        sample, rows = self.sample, self.first[cells]
        block = sample.projection.columns.take(rows) @ self._weights
        block[:, sample.rank :] += self._raw(cells)
        if sample.effects:
            block[:, sample.rank :] -= sample.effects.dummies[rows] @ self._levels
        return block
