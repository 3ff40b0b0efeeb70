"""Our own test, which allows weak instruments and sees a curved first stage."""

import numpy as np

from .._kernels.rows import sum_by_cell
from ..core.arrays import Array, Codes
from ..core.errors import check_count, warn
from ..core.limits import check_cost
from ..linear.curvature import NOTHING, curvature
from ..linear.operator import groups_of
from ..model.abilities import ROBUST
from ..model.model import Model
from .bootstrap import SINGLED_OUT, TIE, sign_patterns
from .inversion import RobustTest, in_powers
from .reduced_form import FLOPS, ReducedForm

HELD = 1 << 21  # the signed errors that exist at once, unless the rows are very many: 16 MB


def hybrid_ar(
    model: Model, *, cov: str = ROBUST, draws: int = 999, landmarks: int = 100, seed: int = 0
) -> RobustTest:
    r"""Test the endogenous coefficients with curved functions of the instruments, however weak.

    This test is ours. It rests on simulation and has no proof; see ``guide/weak_instruments``. It
    gives the continuum methods what `anderson_rubin` gives 2SLS, in time linear in the rows.

    M removes the controls and effects, P projects on the instruments, and N is the kernel part of
    `hybrid`, here with its diagonal. With e = M(y - endog @ beta) and Frobenius norms,

    $$ T = e'Ae / e'e, \qquad A = P + \frac{\|P\|}{\|N\|} N. $$

    Each draw gives every row of e a random sign, applies M again, and computes T. The p-value is
    the share of the draws, with the sample counted among them, whose T is at least the sample's.

    Like `hybrid`, it assumes that no function of the instruments predicts the error, so invalid
    functions can empty the set. Where the first stage is linear it has less power than
    `anderson_rubin`. It warns if controls and effects number over a tenth of the rows: M then
    evens out the errors' variances, and the test rejects too often.

    Parameters
    ----------
    cov : ``"clustered"`` gives one sign to each cluster. If G clusters allow no more patterns than
        `draws`, 2^(G - 1), each is used once.
    draws, landmarks, seed : the number of draws, that of `hybrid`'s landmarks, and their seed.

    Returns
    -------
    A test with ``pvalue(beta)``, ``statistic(beta)``, ``confidence_set(level)`` and ``plot()``.

    Examples
    --------
    >>> import numpy as np, ivkit
    >>> z, v, e = np.random.default_rng(0).standard_normal((3, 500))
    >>> model = ivkit.Model(y=z**2 + 2 * v + e, endog=z**2 + v, instruments=z)
    >>> found = ivkit.hybrid_ar(model).confidence_set()
    >>> found.bounded, 1 in found, 0.5 in found
    (True, True, False)
    """
    draws, seed = check_count("draws", draws, 19), check_count("seed", seed)
    landmarks = check_count("landmarks", landmarks, 2)
    return _HybridAR(ReducedForm(model, "hybrid_ar", cov), draws, landmarks, seed)


class _HybridAR(RobustTest):
    name = "hybrid AR"

    def __init__(self, form: ReducedForm, draws: int, landmarks: int, seed: int) -> None:
        super().__init__(form, [])
        sample, covariance, u = form.sample, form.covariance, form.rows[0]
        width = form.rank + landmarks
        check_cost(
            f"hybrid_ar with {draws:,} draws on {sample.rows:,} rows",
            seconds=2 * draws * u.size * (width + 2 * form.projection.rank + 100) / FLOPS,
            gigabytes=16e-9 * sample.rows * width + 1e-6 * draws,
        )
        features, cell = _features(form, landmarks, seed)
        unit = _units(u, groups_of(covariance))
        count = int(unit.max()) + 1
        enumerated = count <= draws.bit_length()
        draws = 2 ** (count - 1) if enumerated else draws

        # For each pattern of signs, a'(explained)a / a'(total)a is T at the errors Ua.
        explained, total = [], []
        for signs in sign_patterns(count, draws, seed, max(HELD // u.size, 8), enumerated):
            signed = (signs.T[unit, :, None] * u[:, None, :]).reshape(len(u), -1)
            sums = signed if cell is None else sum_by_cell(signed, cell, len(features))
            explained.append(_squares(features.T @ sums, u.shape[1]))
            total.append(_squares(sample.partial(signed), u.shape[1]))
        self._explained, self._total = np.concatenate(explained), np.concatenate(total)
        sums = u if cell is None else sum_by_cell(u, cell, len(features))
        self._observed = _squares(features.T @ sums, u.shape[1])[0]

        self._itself = 0 if enumerated else 1  # all the patterns include the sample's own
        how = f"all {draws:,} patterns" if enumerated else f"{draws:,} draws (seed {seed})"
        notes = [
            "hybrid_ar is ivkit's own test. It rests on simulation and has no proof. It uses "
            f"{how} of a sign for each of {count:,} {'clusters' if covariance.groups else 'rows'}."
        ]
        if features.shape[1] == form.rank:
            notes.append("The instruments leave no curvature, so it uses their linear part alone.")
        if draws + self._itself <= 20:
            notes.append("With so few patterns the test has next to no power at 5%.")
        self.notes[:0] = [*notes, *_crowded(form), *form.doubts(SINGLED_OUT)]

    def _test(self, a: Array) -> tuple[float, float]:
        statistic = float(a @ self._observed @ a)
        above = self._explained @ a @ a - statistic * (self._total @ a @ a) + TIE * statistic >= 0
        return statistic, float((above.sum() + self._itself) / (len(above) + self._itself))

    def _roots(self, level: float) -> np.ndarray:
        """A draw changes sides at the roots of a quartic. Keep those that change the verdict."""
        observed, one = in_powers(self._observed), np.array([1.0, 0.0, 1.0])
        explained, total = (
            in_powers(np.moveaxis(m, 0, -1)) for m in (self._explained, self._total)
        )
        quartics = np.zeros((5, len(self._total)))
        for power in range(3):
            quartics[power : power + 3] += one[power] * explained
            quartics[power : power + 3] -= observed[power] * (total - TIE * one[:, None])
        companions = np.tile(np.eye(4, k=-1), (quartics.shape[1], 1, 1))
        companions[:, 0] = -(quartics[1:] / quartics[0]).T
        roots = np.linalg.eigvals(companions)
        roots = np.sort(np.where(roots.imag == 0, roots.real, np.inf), axis=1)

        # Far to the left a draw is above if its quartic is positive, and each root turns it over.
        steps = np.outer(np.sign(quartics[0]), [-1, 1, -1, 1])[np.isfinite(roots)]
        roots = roots[np.isfinite(roots)]
        order = np.argsort(roots)
        above = (quartics[0] > 0).sum() + np.r_[0, steps[order].cumsum()]
        accepted = (above + self._itself) / (len(self._total) + self._itself) >= 1 - level
        return np.asarray(roots[order][accepted[1:] != accepted[:-1]])


def _features(form: ReducedForm, landmarks: int, seed: int) -> tuple[Array, Codes | None]:
    """F, for which A = FF'. If it has only the distinct rows, also each row's place among them."""
    sample, rank = form.sample, form.rank
    made = curvature(sample, landmarks, seed)
    if made is None:
        return np.concatenate([block for _, block in form.basis()]), None
    features = made.at(np.arange(len(made.first)))
    curved = features[:, rank:]
    norm = np.linalg.norm(curved.T @ (np.bincount(made.cell)[:, None] * curved))
    if norm <= NOTHING * sample.rows:
        return features[:, :rank], made.cell
    curved *= np.sqrt(np.sqrt(rank) / norm)
    return features, made.cell


def _units(u: Array, groups: Codes | None) -> Codes:
    """Number each row's cluster, or the row, by the size of its errors and not by its place."""
    groups = np.arange(len(u)) if groups is None else groups
    sizes = np.bincount(groups, (u**2).sum(axis=1))
    return np.argsort(np.argsort(sizes))[groups]


def _squares(columns: Array, size: int) -> Array:
    """The cross-products within each run of `size` columns, of shape (runs, size, size)."""
    runs = columns.reshape(len(columns), -1, size)
    squares = np.empty((runs.shape[1], size, size))
    for j, k in zip(*np.triu_indices(size), strict=True):
        squares[:, j, k] = squares[:, k, j] = np.einsum("ij,ij->j", runs[..., j], runs[..., k])
    return squares


def _crowded(form: ReducedForm) -> list[str]:
    """Warn if the controls are too many for the test's size, and return the words."""
    share = 1 - form.covariance.shrinkage
    if not share:
        return []
    doubt = (
        f"Regressors and effects number {share:.0%} of the rows, so hybrid_ar may reject the truth "
        "too often if the errors' variances differ. Use fewer controls, or anderson_rubin."
    )
    warn(doubt)
    return [doubt]
