"""The Anderson-Rubin test with critical values from the wild bootstrap."""

from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.errors import IVError, check_count
from ..core.limits import check_cost
from .inversion import RobustTest, chebyshev, direction
from .moments import Moments
from .reduced_form import FLOPS, ReducedForm

TIE = 1e-9  # statistics this close count as equal, so that rounding decides nothing
MOST_ARCS = 5000  # a search visits a few hundred, unless S is so near singular as to be noise
SINGLED_OUT = 0.6  # `reliance` beyond which signs cannot help; 3 instruments in 10 clusters: 0.4


def sign_patterns(
    units: int, draws: int, seed: int, step: int, enumerated: bool
) -> Iterator[Array]:
    """Yield `draws` rows of a sign for each unit, `step` rows at a time: all in turn, or random."""
    rng = np.random.default_rng(seed)
    for start in range(0, draws, step):
        rows = np.arange(start, min(start + step, draws))[:, None]
        if enumerated:
            flips = rows >> np.arange(units) & 1
        else:
            flips = rng.integers(2, size=(len(rows), units), dtype=np.int8)
        yield 1.0 - 2.0 * flips


class WildBootstrap(RobustTest):
    """See `anderson_rubin`."""

    name = "bootstrap Anderson-Rubin"

    def __init__(self, form: ReducedForm, on: Any, draws: int, seed: int) -> None:
        covariance = form.covariance
        draws, seed = check_count("bootstrap", draws, 19), check_count("seed", seed)
        super().__init__(form, covariance.shrinkage_notes, on)
        counted = covariance.kind == "robust" and form.sample.has_frequencies
        for refused, what, remedy in (
            (covariance.kind in ("unadjusted", "hac"), f"cov={covariance.kind!r}", "Use clusters"),
            (covariance.two_way, "two-way clusters", "Cluster on the variable with fewer levels"),
            (counted, "frequency weights without clusters", "Repeat the rows"),
            (self._free, "on=", "Test the regressors jointly"),
        ):
            if refused:
                raise IVError(
                    f"The wild bootstrap of anderson_rubin does not support {what}. {remedy}, or "
                    "leave out bootstrap=."
                )
        self._moments, self._shrinkage = Moments.of(form), covariance.shrinkage
        units, width = covariance.groups or form.sample.rows, form.explained.size
        enumerated = units <= draws.bit_length()
        draws = 2 ** (units - 1) if enumerated else draws
        check_cost(
            f"A bootstrap of {draws:,} draws",
            seconds=draws * (units * (width + 50) + 500 * width * form.rank) / FLOPS,
            gigabytes=8e-9 * (3 * width * (draws + units) + 30 * draws),
        )
        errors = form.rows[0]
        scores = covariance.independent_sums(
            (errors[span, :, None] * q[:, None, :]).reshape(len(q), -1) for span, q in form.basis()
        )
        # Ordered by size, the clusters get the same signs however the rows are sorted or labelled.
        scores = scores[np.argsort((scores**2).sum(axis=1))]
        patterns = sign_patterns(units, draws, seed, max(2**20 // units, 1), enumerated)
        sums = [signs @ scores for signs in patterns]
        self._draws = np.concatenate(sums).reshape(draws, -1, form.rank).transpose(1, 0, 2).copy()
        how = f"all {draws:,} patterns" if enumerated else f"{draws:,} draws (seed {seed})"
        over = f"{units:,} {'clusters' if covariance.groups else 'rows'}"
        self.notes.insert(0, f"Wild bootstrap: {how} of a sign for each of {over}.")
        if enumerated and draws <= 20:
            self.notes.append(f"No p-value can be below 1/{draws}, so nothing is rejected at 5%.")
        self.notes += form.doubts(SINGLED_OUT)

    def _test(self, a: Array) -> tuple[float, float]:
        a = self._rotation @ a
        pvalue = float(np.mean(self._excess(a, self._draws) >= 0))
        return self._moments.criterion(a) / self.df, pvalue

    def _excess(self, a: Array, draws: Array) -> Array:
        """How far the statistic of each draw lies above the sample's."""
        inverse = self._moments.solve(a, np.eye(self.df))
        drawn, observed = np.tensordot(a, draws, 1), self._moments.sums @ a
        bar = self._shrinkage * (observed @ inverse @ observed) - TIE
        return np.asarray(np.einsum("ij,ij->i", drawn @ inverse, drawn) - bar)

    def _roots(self, level: float) -> np.ndarray:
        """Halve every arc of hypotheses on which enough draws may change sides to matter.

        A draw's excess is smooth in the angle of a, so its Chebyshev coefficients bound it on an
        arc. Only the draws whose bounds straddle zero go on to the two halves.
        """
        nodes, transform = chebyshev(8)
        total, half, knots = self._draws.shape[1], np.pi / 32, []
        arcs = deque((c, half, 0, self._draws) for c in np.arange(-15, 16, 2) * half)
        for _ in range(MOST_ARCS):
            if not arcs:
                break
            centre, half, above, draws = arcs.popleft()
            terms = transform @ [self._excess(direction(t), draws) for t in centre + half * nodes]
            reach = np.abs(terms[1:]).sum(axis=0) + 4 * np.abs(terms[-2:]).sum(axis=0)
            above, unsure = above + (terms[0] > reach).sum(), np.abs(terms[0]) <= reach
            if above / total < 1 - level <= (above + unsure.sum()) / total:
                if half < 1e-9:
                    knots += [centre - half, centre + half]
                else:
                    draws, half = draws[:, unsure], half / 2
                    arcs.extend((centre + side, half, above, draws) for side in (-half, half))
        return np.tan([*knots, *(arc[0] for arc in arcs)])
