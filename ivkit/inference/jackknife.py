"""Mikusheva and Sun's jackknife Anderson-Rubin test."""

import math

import numpy as np
from scipy.special import ndtr, ndtri

from .._kernels.rows import distinct_rows, sum_by_cell
from ..core.covariance import Covariance
from ..core.errors import IVError
from ..core.inputs import Array
from ..core.limits import check_cost
from ..core.model import Model
from .inversion import RobustTest, in_powers
from .reduced_form import FLOPS, ReducedForm

BLOCK = 256  # rows and columns of one block of the projection
FITTED_EXACTLY = 1e-9  # one less the leverage of a row that has a dummy to itself
FEW_INSTRUMENTS = 10


def jackknife_ar(model: Model, *, cov: str = "robust") -> RobustTest:
    """Test a value of the endogenous coefficients with many weak instruments (Mikusheva and Sun).

    With the controls partialled out, let e = y - endog @ beta, P the projection on the instruments
    and M the residual maker of controls and instruments. The statistic, whose large values are
    referred to the standard normal, is the sum of P_ij e_i e_j over i != j divided by the root of
    its cross-fit variance

        2 sum_{i != j} P_ij^2 / (M_ii M_jj + M_ij^2) e_i (Me)_i e_j (Me)_j.

    Rows must be independent and may be heteroskedastic; any `cov` but ``"robust"`` is refused.

    Two cases go beyond the paper (Review of Economic Studies, 2022). Partialling out shrinks e_i,
    so the term removed for row i is P_ii e_i^2 / (1 - h_i), with h_i its leverage in the controls;
    without that the test over-rejects when controls are many. And a variance estimate below zero
    counts as zero, so the value is then rejected if the sum is positive.

    Time grows with the square of the number of distinct rows of controls and instruments, which is
    small for dummies. Memory holds one block of P at a time.

    Returns
    -------
    A test with ``pvalue(beta)``, ``statistic(beta)``, ``confidence_set(level)`` and ``plot()``.

    >>> import ivkit
    >>> formula = "lwage ~ exper + expersq + [educ ~ C(motheduc) + C(fatheduc)]"
    >>> test = ivkit.jackknife_ar(ivkit.Model.from_formula(formula, ivkit.data.mroz()))
    >>> test.df, test.confidence_set().kind
    (16, 'interval')
    """
    form = ReducedForm(model, "jackknife_ar")
    Covariance(model, cov, None, form.method, valid=("robust",))
    return _Jackknife(form)


class _Jackknife(RobustTest):
    name = "jackknife AR"

    def __init__(self, form: ReducedForm) -> None:
        note = "Allows heteroskedasticity and many instruments; one-sided normal critical values."
        super().__init__(form, "robust", [note])
        if form.rank < FEW_INSTRUMENTS:
            self.notes.append(
                f"With only {form.rank} instrument(s) it rejects a little too often; "
                "anderson_rubin suits this model better."
            )
        self._sum, self._variance = form.model._cached("jackknife_ar", lambda: _forms(form))

    def _test(self, a: Array) -> tuple[float, float]:
        total, pairs = float(a @ self._sum @ a), np.kron(a, a)
        variance = float(pairs @ self._variance @ pairs)
        statistic = total / math.sqrt(variance) if variance > 0 else math.copysign(math.inf, total)
        return statistic, float(ndtr(-statistic))

    def _roots(self, level: float) -> np.ndarray:
        """The sum is quadratic in s and its variance quartic."""
        total = in_powers(self._sum)
        pairs = np.array([[1, 0, 0], [0, -1, 0], [0, -1, 0], [0, 0, 1]])  # a x a from (s^2, s, 1)
        products = np.fliplr(pairs.T @ self._variance @ pairs)
        variance = np.array([products.trace(offset) for offset in range(2, -3, -1)])
        quartic = np.convolve(total, total) - ndtri(level) ** 2 * variance
        return np.concatenate([np.roots(quartic), np.roots(total)])


def _forms(form: ReducedForm) -> tuple[Array, Array]:
    """For e = U a, the sum as a quadratic form in a, and its variance as one in kron(a, a)."""
    model, projection = form.model, form.projection
    first, cell = distinct_rows(model.exog, model.instruments)
    check_cost(
        f"jackknife_ar on {len(first):,} distinct rows of controls and instruments",
        seconds=len(first) ** 2 * (projection.rank / FLOPS + 3e-9),
        gigabytes=24e-9 * len(first) * projection.rank,
    )
    basis = projection.basis(first)
    controls, instruments = map(np.ascontiguousarray, np.hsplit(basis, [projection.controls]))
    shrinkage = 1 - np.einsum("ij,ij->i", controls, controls)
    own = np.einsum("ij,ij->i", instruments, instruments)
    left = shrinkage - own
    # A row with a dummy to itself has no residual, and an infinite M_ii gives it no weight.
    left[left < FITTED_EXACTLY] = np.inf

    u, v = form.rows
    removed = (own / np.maximum(shrinkage, FITTED_EXACTLY))[cell]
    total = form.explained.T @ form.explained - (u.T * removed) @ u

    products = (u[:, :, None] * v[:, None, :]).reshape(len(u), -1)
    sums = sum_by_cell(products, cell, len(first))
    same_row = (own**2 / (left**2 + (1 - shrinkage + own) ** 2))[cell]
    diagonal = (products.T * same_row) @ products
    variance = _pair_sums(controls, instruments, left, sums) - diagonal
    if not np.abs(variance).max() > FITTED_EXACTLY * np.abs(diagonal).max():
        raise IVError(
            "jackknife_ar has no pairs of rows to compare: each instrument picks out a single row. "
            "Merge the categories that occur once."
        )
    return total, 2 * variance


def _pair_sums(controls: Array, instruments: Array, left: Array, sums: Array) -> Array:
    """Sum P_gh^2 / (M_gg M_hh + M_gh^2) sums[g] sums[h]' over all pairs of distinct rows."""
    half = np.zeros((sums.shape[1],) * 2)
    blocks = [slice(start, start + BLOCK) for start in range(0, len(sums), BLOCK)]
    for count, g in enumerate(blocks):
        for h in blocks[count:]:
            weights = instruments[g] @ instruments[h].T
            denominator = controls[g] @ controls[h].T
            denominator += weights
            denominator *= denominator
            denominator += np.outer(left[g], left[h])
            weights *= weights
            weights /= denominator
            half += sums[g].T @ (weights @ sums[h]) / (2 if g == h else 1)
    return half + half.T
