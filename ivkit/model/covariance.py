"""The middle of a sandwich covariance, under each assumption about the errors."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.errors import IVError, check_choice, check_count, warn
from .model import Model

KINDS = ("robust", "unadjusted", "clustered", "hac")
FEW_CLUSTERS = 20


class Covariance:
    """A validated choice of covariance. None applies a small-sample correction.

    `valid` lists the kinds that `method` supports; any other is refused by name.
    """

    def __init__(
        self, model: Model, kind: str, lags: Any, method: str, valid: Sequence[str] = KINDS
    ) -> None:
        check_choice("cov", kind, KINDS)
        if kind not in valid:
            options = " or ".join(f"cov={option!r}" for option in valid)
            raise IVError(f"cov={kind!r} is not valid for {method}. Use {options}.")
        if lags is not None and kind != "hac":
            raise IVError(f"lags has no meaning with cov={kind!r}. Remove it, or pass cov='hac'.")
        self.kind, self.lags = kind, 0
        self.label = {"robust": "robust (HC0)", "unadjusted": "unadjusted"}.get(kind, "")
        if kind == "clustered":
            self._clusters, self.groups = _groups(model)
            few = ", too few to trust" if self.groups < FEW_CLUSTERS else ""
            self.label = f"clustered ({self.groups} clusters{few})"
        if kind == "hac":
            self.lags = _lags(model, lags)
            self.label = f"HAC (Bartlett, {self.lags} lags)"

    def meat(self, blocks: Iterable[tuple[Array, Array]]) -> Array:
        """Estimate Var(sum_i g_i e_i) from consecutive blocks of rows (g, e)."""
        if self.kind == "unadjusted":
            totals = [(g.T @ g, e @ e, len(e)) for g, e in blocks]
            gram, squares, rows = (sum(part) for part in zip(*totals, strict=True))
            return np.asarray(gram * (squares / rows))
        return self.of_scores(g * e[:, None] for g, e in blocks)

    def of_scores(self, blocks: Iterable[Array]) -> Array:
        """Estimate the variance of the sum of the rows; unadjusted needs `meat` instead."""
        if self.kind == "robust":
            return np.asarray(sum(scores.T @ scores for scores in blocks))
        sums = self.independent_sums(blocks)
        return sums.T @ sums

    def independent_sums(self, blocks: Iterable[Array]) -> Array:
        """Rows whose outer products add up to `of_scores`: observations, clusters or windows."""
        if self.kind == "clustered":
            sums, start = None, 0
            for scores in blocks:
                sums = np.zeros((self.groups, scores.shape[1])) if sums is None else sums
                np.add.at(sums, self._clusters[start : start + len(scores)], scores)
                start += len(scores)
            return np.asarray(sums)
        rows = np.concatenate(list(blocks))
        if not self.lags:
            return rows
        # Bartlett's weights count the windows of lags + 1 rows that hold both of two rows.
        running = np.cumsum(rows, axis=0, out=rows)
        windows = np.concatenate([running, np.repeat(running[-1:], self.lags, axis=0)])
        windows[self.lags + 1 :] -= running[:-1]
        return windows / np.sqrt(self.lags + 1)


def _groups(model: Model) -> tuple[np.ndarray, int]:
    if model.clusters is None:
        raise IVError("cov='clustered' needs clusters. Pass clusters= when building the Model.")
    groups = int(model.clusters.max()) + 1
    if groups < 2:
        raise IVError("clusters has a single label. Clustered errors need many clusters.")
    return model.clusters, groups


def _lags(model: Model, lags: Any) -> int:
    """The user's lags, or Newey and West's rule 4 (n / 100)^(2/9)."""
    lags = int(4 * (model.nobs / 100) ** (2 / 9)) if lags is None else check_count("lags", lags)
    if lags >= model.nobs:
        raise IVError(f"lags={lags} must be well below the {model.nobs} rows. Use fewer.")
    gaps = int((np.diff(np.flatnonzero(model._kept)) > 1).sum())
    if gaps:
        warn(
            f"Dropped rows leave {gaps} gap(s) inside the series, and cov='hac' treats the rows "
            "on either side as neighbours. Fill the gaps, or use an unbroken stretch."
        )
    return lags
