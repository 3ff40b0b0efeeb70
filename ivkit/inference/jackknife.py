"""Jackknife tests for many instruments: Anderson and Rubin's, and that of over-identification."""

import math

import numpy as np
from scipy.special import chdtrc, chdtri, ndtr, ndtri

from ..core.arrays import Array
from ..core.errors import IVError, check_choice, warn
from ..estimators.jackknife import Jackknife
from ..linear.cross_fit import CrossFit
from ..linear.hat import leave_out_hat
from ..linear.leverage import divisor
from ..linear.operator import groups_of
from ..linear.pairs import pair_sum
from ..linear.residual_maker import control_maker, solve_blocks
from ..model.abilities import ROBUST
from ..model.leave_out import refuse_nested
from ..model.model import Model
from ..results.result import Result
from ..results.wald import TestResult
from .inversion import RobustTest, in_powers
from .reduced_form import ReducedForm

FEW_INSTRUMENTS = 10
OFF_CENTRE = 0.2  # standard deviations, which take a 5% test to about 7.5%
NO_PAIRS = 1e-9  # a variance this small against the terms left out of it is rounding


def jackknife_ar(model: Model, *, cov: str = ROBUST, reference: str = "normal") -> RobustTest:
    r"""Test a value of the endogenous coefficients with many weak instruments (Mikusheva and Sun).

    With the controls partialled out, let e = y - endog @ beta, P the projection on the instruments
    and M the residual maker of controls and instruments. The statistic, whose large values are
    referred to the standard normal, allows heteroskedasticity:

    .. math:: \sum_{i \ne j} P_{ij} e_i e_j \Big/ \sqrt{2 \sum_{i \ne j}
        \frac{P_{ij}^2}{M_{ii} M_{jj} + M_{ij}^2} \, e_i (Me)_i \, e_j (Me)_j}.

    Two cases go beyond the paper (Review of Economic Studies, 2022). Partialling out shrinks e_i,
    so the term removed for row i is P_ii e_i^2 / (1 - h_i), with h_i its leverage in the controls;
    without that the test over-rejects when controls are many. And a variance estimate below zero
    counts as zero, so the value is then rejected if the sum is positive.

    A pair of rows whose leverages keep M_ij^2 below 1e-5 of M_ii M_jj has it left out of the
    weight. Such pairs are summed in linear time, and in a large sample they are nearly all. The
    others take a pass over the pairs of distinct rows, one block of P at a time.

    Absorbed effects and ``cov="clustered"`` are our extensions, and rest on simulation. With g a
    cluster, or a row if there are none, the statistic is then

    .. math:: \Big(e'Pe - \sum_g e_g' P_{gg} \tilde e_g\Big) \Big/
        \sqrt{2 \sum_{g \ne h} (\tilde e_g' P_{gh} e_h)(e_g' P_{gh} \tilde e_h)}.

    The tilde marks the residuals from the controls and effects fitted without g. Where those would
    move the statistic by less than about 0.1, e itself is used. This variance is not cross-fit, so
    the test has less power far from the truth.

    Parameters
    ----------
    reference : ``"normal"`` is the paper's limit as the K instruments grow in number. At finite K
        the statistic T is skewed, and a 5% test rejects 6% to 7%. ``"chi2"`` refers
        K + sqrt(2K) T to chi-squared(K), which has the same limit and allows for the skewness.

    Returns
    -------
    A test with ``pvalue(beta)``, ``statistic(beta)``, ``confidence_set(level)`` and ``plot()``.

    >>> import ivkit
    >>> formula = "lwage ~ exper + expersq + [educ ~ C(motheduc) + C(fatheduc)]"
    >>> test = ivkit.jackknife_ar(ivkit.Model.from_formula(formula, ivkit.data.mroz()))
    >>> test.df, test.confidence_set().kind
    (16, 'interval')
    """
    form = ReducedForm(model, "jackknife_ar", cov)
    check_choice("reference", reference, ("normal", "chi2"))
    return _Jackknife(form, reference == "normal")


class _Jackknife(RobustTest):
    name = "jackknife AR"

    def __init__(self, form: ReducedForm, normal: bool) -> None:
        law = "one-sided normal" if normal else f"standardised chi-squared({form.rank})"
        note = f"Allows heteroskedasticity and many instruments; {law} critical values."
        if form.covariance.groups:
            note += f" The variance is {form.covariance.label}."
        super().__init__(form, [note])
        self._normal = normal
        if normal and form.rank < FEW_INSTRUMENTS:
            self.notes.append(
                f"With only {form.rank} instrument(s) it rejects a little too often; "
                "anderson_rubin suits this model better."
            )
        self._sum, self._variance = jackknife_forms(form)

    def _test(self, a: Array) -> tuple[float, float]:
        total, pairs = float(a @ self._sum @ a), np.kron(a, a)
        variance = float(pairs @ self._variance @ pairs)
        statistic = total / math.sqrt(variance) if variance > 0 else math.copysign(math.inf, total)
        if self._normal:
            return statistic, float(ndtr(-statistic))
        scaled = self.df + math.sqrt(2 * self.df) * statistic
        return statistic, float(chdtrc(self.df, max(scaled, 0.0)))

    def _roots(self, level: float) -> np.ndarray:
        """The sum is quadratic in s and its variance quartic."""
        total = in_powers(self._sum)
        pairs = np.array([[1, 0, 0], [0, -1, 0], [0, -1, 0], [0, 0, 1]])  # a x a from (s^2, s, 1)
        products = np.fliplr(pairs.T @ self._variance @ pairs)
        variance = np.array([products.trace(offset) for offset in range(2, -3, -1)])
        skewed = (chdtri(self.df, 1 - level) - self.df) / math.sqrt(2 * self.df)
        critical = ndtri(level) if self._normal else skewed
        quartic = np.convolve(total, total) - critical**2 * variance
        return np.concatenate([np.roots(quartic), np.roots(total)])


def jackknife_j(form: ReducedForm, fit: Result, df: int) -> TestResult:
    """The test that `overidentification` describes, at the estimate of a jackknife `fit`."""
    jackknife = Jackknife.of(form.sample, groups_of(form.covariance))
    if jackknife.partialled:
        beta = fit.raw.params[form.sample.controls :]
        statistic = form.rank + math.sqrt(2 * form.rank) * _Jackknife(form, False).statistic(beta)
        name = f"Jackknife J test (our extension of Chao et al.), {form.covariance.label}"
        return TestResult(name, statistic, float(chdtrc(df, max(statistic, 0.0))), df)
    rank, errors = form.projection.rank, fit.raw.resids / np.linalg.norm(fit.raw.resids)
    # Each coefficient lowers the statistic by sqrt(1 - L / n), and the degrees of freedom by one.
    count = len(form.model.param_names)
    excess = count * (1 - math.sqrt(form.dof / len(errors)))
    if excess > OFF_CENTRE * math.sqrt(2 * (rank - count)):
        warn(
            f"With {count} regressors and {form.rank} instruments in {len(errors)} rows, the "
            "jackknife J test rejects too often. Doubt a marginal rejection, or use fewer controls."
        )
    a = errors @ jackknife.u
    variance = pair_sum(jackknife.A, errors[:, None], errors[:, None]).item() / rank
    statistic = float(a @ jackknife.matrix @ a / math.sqrt(variance) + rank)
    pvalue = float(chdtrc(df, max(statistic, 0.0)))
    return TestResult("Jackknife J test (Chao et al.)", statistic, pvalue, df)


def jackknife_forms(form: ReducedForm) -> tuple[Array, Array]:
    """For e = U a, the sum as a quadratic form in a, and its variance as one in kron(a, a)."""
    sample, plain = form.sample, groups_of(form.covariance) is None
    compute = _cross_fit if plain and not sample.absorbed else _by_blocks
    return sample.cached(("jackknife_ar", plain), lambda: compute(form))


def _by_blocks(form: ReducedForm) -> tuple[Array, Array]:
    sample, groups, u = form.sample, groups_of(form.covariance), form.rows[0]
    refuse_nested(sample, groups, form.method, tolerated=0.5)
    hat, maker = leave_out_hat(sample, groups), control_maker(sample, groups)
    removed, unshrunk = hat.own(u), solve_blocks(maker.own, u, groups)
    # The blocks that are removed add up to about K, and the sum's deviation is the root of 2K.
    growth = np.vdot(removed, unshrunk) / np.vdot(removed, u) - 1
    if growth * math.sqrt(form.rank / 2) < OFF_CENTRE / 2:
        unshrunk = u
    total = form.explained.T @ form.explained - removed.T @ unshrunk
    variance = pair_sum(hat, unshrunk, u)
    _refuse_no_pairs(variance, np.vdot(removed, removed) / len(u))
    return (total + total.T) / 2, 2 * variance


def _cross_fit(form: ReducedForm) -> tuple[Array, Array]:
    weights = CrossFit(form.sample, with_controls=True)
    u, v = form.rows
    removed = weights.instrument_leverage / divisor(weights.control_leverage)
    total = form.explained.T @ form.explained - (u.T * removed) @ u
    products = (u[:, :, None] * v[:, None, :]).reshape(len(u), -1)
    variance = weights.pair_sum(products)
    _refuse_no_pairs(variance, np.abs(weights.own_sum(products)).max())
    return total, 2 * variance


def _refuse_no_pairs(variance: Array, scale: float) -> None:
    if not np.abs(variance).max() > NO_PAIRS * scale:
        raise IVError(
            "jackknife_ar has no pairs of rows to compare: each instrument picks out a single row "
            "or cluster. Merge the categories that occur once."
        )
