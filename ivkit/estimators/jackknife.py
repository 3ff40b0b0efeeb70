"""Jackknife estimators for many instruments under heteroskedasticity: JIVE, HLIM and HFUL."""

from functools import cached_property

import numpy as np

from .._kernels.rows import distinct_rows, sum_by_cell
from ..core.arrays import Array
from ..core.errors import check_number, warn
from ..core.limits import check_cost
from ..model.abilities import ROBUST
from ..model.frame import fuller_step, least_eigenvalue, solve_shifted
from ..model.identification import project
from ..model.model import Model, prepare
from ..model.sample import Sample
from ..results.result import Result

BLOCK = 512  # the most rows of the projection matrix that exist at once


def jive(model: Model, *, cov: str = ROBUST) -> Result:
    """Fit the jackknife IV estimator (X'P0 X)^-1 X'P0 y, the form known as JIV2.

    P0 is the projection on the controls and instruments with its diagonal set to zero. JIVE is
    consistent with many instruments and heteroskedasticity, but has very heavy tails when they
    are weak. The covariance is that of Chao, Swanson, Hausman, Newey and Woutersen (2012): the
    one in `hful` with X in place of Xh.
    """
    return _fit(model, "jive", None, cov)


def hlim(model: Model, *, cov: str = ROBUST) -> Result:
    """Fit jackknife LIML, which minimises e'P0 e / e'e: `hful` with c = 0."""
    return _fit(model, "hlim", 0, cov)


def hful(model: Model, *, c: float = 1, cov: str = ROBUST) -> Result:
    """Fit the jackknife Fuller estimator of Hausman, Newey, Woutersen, Chao and Swanson (2012).

    With P0 as in `jive` and lambda the least value of e'P0 e / e'e, lowered by Fuller's step
    c(1 - lambda)^2 / (n - c(1 - lambda)), it solves X'(P0 - lambda I)e = 0.

    The covariance is H^-1 S H^-1, with H = X'(P0 - lambda I)X, Xh = X - e(e'X)/(e'e), a = P0 Xh
    and S = sum_i e_i^2 a_i a_i' + sum_ij P0_ij^2 e_i e_j Xh_i Xh_j'. It allows many instruments
    and heteroskedasticity but needs independent rows, so `cov` can only be ``"robust"``. S can
    fail to be positive; a standard error is then NaN, with a warning.

    Returns
    -------
    Result, with ``lambda``, ``instrument_rank`` and ``redundant_instruments`` in `details`.

    Examples
    --------
    >>> import ivkit
    >>> formula = "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc + huseduc]"
    >>> fit = ivkit.hful(ivkit.Model.from_formula(formula, ivkit.data.mroz()))
    >>> print(f"{fit.params['educ']:.2f}")
    0.08
    """
    return _fit(model, "hful", check_number("c", c, 0), cov)


def distinct_cells(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """`distinct_rows` of the weighted controls and instruments."""
    parts = [sample.data.arrays[role] for role in ("exog", "instruments")]
    for j, part in enumerate(parts):
        if not isinstance(part, np.ndarray):  # three generic mixtures tell sparse rows apart
            parts[j] = part @ np.random.default_rng(0).standard_normal((part.shape[1], 3))
    return distinct_rows(*parts, *([] if sample.root is None else [sample.root[:, None]]))


class Jackknife:
    """P0 for one model, held as the distinct rows of an orthonormal basis Q of the instruments."""

    def __init__(self, sample: Sample) -> None:
        self.u = u = sample.orthonormal[0]
        first, self.cell = distinct_cells(sample)
        repeats = self.cell if len(first) < sample.rows else slice(None)
        self.basis = q = sample.projection.basis(first if len(first) < sample.rows else slice(None))
        self.leverage = np.einsum("ij,ij->i", q, q)[repeats]
        controls = q[:, : sample.projection.controls]
        self.isolated = int((np.einsum("ij,ij->i", controls, controls) > 1 - 1e-9).sum())
        projected = q @ (q.T @ sum_by_cell(u, self.cell, len(q)))
        self.product = projected[repeats] - self.leverage[:, None] * u
        self.matrix = u.T @ self.product

    @classmethod
    def of(cls, sample: Sample) -> "Jackknife":
        """The sample's own, computed once."""
        return sample.cached("jackknife", lambda: cls(sample))

    def solve(self, lam: float, method: str) -> Array:
        """The coefficients on U that solve X'(P0 - lam I)e = 0."""
        return solve_shifted(self.matrix, lam, method)[0]

    def variance(self, theta: Array, lam: float, *, purge: bool = True) -> Array:
        """H^-1 S H^-1 in the coordinates of U. Without `purge`, Xh is X itself."""
        to_residual = np.concatenate([-theta, [1.0]])
        to_score = np.eye(len(to_residual), len(theta))
        if purge:  # U is orthonormal, so e'X = -theta and e'e = 1 + theta'theta
            to_score += np.outer(to_residual, theta / (1 + theta @ theta))
        to_score = to_score @ solve_shifted(self.matrix, lam, "The jackknife")[1]
        e = (self.u @ to_residual)[:, None]
        first = self.product @ to_score * e
        return first.T @ first + self.squared_form(self.u @ to_score * e)

    def squared_form(self, v: Array) -> Array:
        """sum over i != j of P_ij^2 v_i v_j', by whichever of two routes is cheaper."""
        q, own = self.basis, self.leverage[:, None] * v
        (cells, rank), width = q.shape, v.shape[1]
        v = sum_by_cell(v, self.cell, cells)
        by_rows, by_columns = cells**2 * (rank + width), cells * rank**2 * width
        if cells <= BLOCK and by_rows < 4 * by_columns:
            return v.T @ (self._squared @ v) - own.T @ own
        check_cost("The jackknife variance", seconds=min(by_rows, by_columns) * 1e-10)
        blocks = [slice(start, start + BLOCK) for start in range(0, cells, BLOCK)]
        if by_rows < by_columns:
            total = sum(v[a].T @ ((q[a] @ q[b].T) ** 2 @ v[b]) for a in blocks for b in blocks)
        else:  # P_ij^2 is the inner product of q_i q_i' and q_j q_j'
            sums = np.zeros((width, rank * rank))
            for a in blocks:
                for k in range(width):
                    sums[k] += ((q[a].T * v[a, k]) @ q[a]).ravel()
            total = sums @ sums.T
        return total - own.T @ own

    @cached_property
    def _squared(self) -> Array:
        projection = self.basis @ self.basis.T
        return np.square(projection, out=projection)


def _fit(model: Model, method: str, c: float | None, cov: str) -> Result:
    """`c` is Fuller's constant, or None for lambda = 0."""
    sample, covariance = prepare(model, method, cov)
    projection = project(sample, method)
    u, frame = sample.orthonormal
    jackknife = Jackknife.of(sample)
    notes = projection.notes
    if jackknife.isolated:
        notes.append(
            f"The controls fit {jackknife.isolated} row(s) exactly, as a dummy for one row does. "
            f"That leaves {method} nothing to predict them from, and distorts it. Drop those rows."
        )
        warn(notes[-1])
    lam = 0.0 if c is None else fuller_step(least_eigenvalue(jackknife.matrix), c, sample.nobs)
    theta = jackknife.solve(lam, method)
    return Result(
        method,
        *frame.restore(theta, jackknife.variance(theta, lam, purge=c is not None)),
        frame.scale * frame.residuals(u, theta),
        model=model,
        covariance=covariance,
        cov_label="robust to heteroskedasticity and many instruments",
        notes=notes,
        details={"lambda": lam, **projection.details},
    )
