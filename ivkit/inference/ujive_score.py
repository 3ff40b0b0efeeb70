"""A test and a confidence set for the average effect that UJIVE estimates."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, chdtri

from ..core.arrays import Array
from ..core.errors import IVError
from ..estimators.leave_out import LeaveOut
from ..linear.covariance import Covariance
from ..model.abilities import ROBUST
from ..model.leave_out import in_parts, without_leverage_one
from ..model.model import Model, prepare
from ..model.rebuilt import with_time
from .inversion import RobustTest, in_powers
from .moments import Moments
from .reduced_form import EXACT_FIT

METHOD = "ujive_score"


def ujive_score(model: Model, *, cov: str = ROBUST, lags: int | None = None) -> RobustTest:
    r"""Test a value of the average effect by the score of `ujive`. The set is never empty.

    The Anderson-Rubin and CLR tests take one effect to hold for all. Where the effect differs
    between the rows that each judge or site moves, they reject for that reason too, and the
    Anderson-Rubin set is often empty. This test asks only about the weighted average that `ujive`
    estimates. In its notation, with z = Gx and u = y - x beta,

    .. math:: T = (z'u)^2 \Big/ \sum_i \big[ z_i (Mu)_i + (G'u)_i (Rx)_i \big]^2

    is referred to chi-squared(1). The denominator is the variance that `ujive` uses, taken at beta
    and not at the estimate. So the set holds the estimate, nears the Wald interval when the
    instruments are strong, and is unbounded when they are too weak. With p endogenous regressors T
    is a quadratic form on p degrees of freedom.

    This plain variance counts the noise of the first stage twice, which makes the test conservative
    when the instruments are weak. Yap (2025, "Inference with many weak instruments and
    heterogeneity") removes that bias by leaving three rows out, which we do not. Like `ujive`, the
    test drops rows of leverage one, and loses power if the outcome's mean dwarfs its errors.

    Parameters
    ----------
    cov : ``"clustered"`` leaves each cluster out of its own instrument, and sums the terms in
        brackets by cluster. Two more forms are ours, and have no counterpart in `ujive`. With
        two-way clusters it leaves out those that have fewer levels, and with ``"hac"`` blocks of
        periods. The terms then get the two-way or the HAC variance. Dependence between the parts
        that are left out can still bias the score if the instruments are many and weak.
    lags : as in `kclass`.

    Returns
    -------
    A test with ``pvalue(beta)``, ``statistic(beta)``, ``confidence_set(level)`` and ``plot()``.

    Examples
    --------
    >>> import ivkit
    >>> formula = "lwage ~ exper + expersq + [educ ~ C(motheduc) + C(fatheduc)]"
    >>> test = ivkit.ujive_score(ivkit.Model.from_formula(formula, ivkit.data.mroz()))
    >>> test.confidence_set().kind, 0.09 in test.confidence_set()
    ('interval', True)
    """
    return _UjiveScore(model, cov, lags)


@dataclass
class _Form:
    """Stands in for a `ReducedForm`, which would factorise thousands of judges' dummies."""

    model: Model
    covariance: Covariance
    rank: int
    triangle: Array

    @property
    def notes(self) -> list[str]:
        return self.model.sample.notes

    def refuse_exact_fit(self) -> None:
        if self.triangle[-1, -1] <= EXACT_FIT * np.linalg.norm(self.model.sample.y):
            raise IVError(
                f"The regressors fit {self.model.y_name!r} exactly, so ujive_score has no errors "
                "to test. Remove the regressor that repeats the outcome."
            )


class _UjiveScore(RobustTest):
    name = "UJIVE score"

    def __init__(self, given: Model, cov: str, lags: int | None) -> None:
        model = without_leverage_one(given, prepare(given, METHOD, cov, lags)[0], METHOD)
        if cov == "hac" and model is not given:
            timed = with_time(given)
            model = without_leverage_one(timed, prepare(timed, METHOD, cov, lags)[0], METHOD)
        covariance = prepare(model, METHOD, str(cov), lags)[1]
        if covariance.two_way or cov == "hac":
            leave_out = LeaveOut(in_parts(model, covariance, METHOD), METHOD, "clustered")
        else:
            leave_out = LeaveOut(model, METHOD, str(cov))
        basis, G, z, k = leave_out.basis, leave_out.G, leave_out.z, leave_out.sample.controls

        factor = basis.frame.factor[k:, k:]
        signs = np.where(factor.diagonal() < 0, -1.0, 1.0)
        form = _Form(model, covariance, leave_out.rank, factor * signs[:, None])
        note = (
            "Allows effects that differ and instruments that are many or weak, in which case it is "
            f"conservative. Covariance: {covariance.label}."
        )
        super().__init__(form, [note, *covariance.shrinkage_notes])
        if model is not given:
            self.notes.append(f"Dropped {given.nobs - model.nobs:,} row(s) of leverage one.")

        # Row i's score for the errors in column a and the instrument j is at [i, a, j].
        u, levels = basis.partialled * signs, basis.with_levels() * signs
        scores = u[:, :, None] * z[:, None, :]
        scores += G.transposed(levels)[:, :, None] * leave_out.residuals[:, None, :]
        meat = covariance.of_scores([scores.reshape(len(u), -1)])
        repaired = covariance.repaired(meat)
        if repaired is not None:
            meat = repaired
        self._moments = Moments(z.T @ levels, meat.reshape(2 * scores.shape[1:]), covariance)
        self._shrinkage = covariance.shrinkage

    def _test(self, a: Array) -> tuple[float, float]:
        statistic = self._moments.criterion(a)
        return statistic, float(chdtrc(len(self._names), statistic * self._shrinkage))

    def _roots(self, level: float) -> np.ndarray:
        """The squared score and its variance are both quadratic in s."""
        score, variance = self._moments.sums[0], self._moments.meat[:, 0, :, 0]
        critical = chdtri(1, 1 - level) / self._shrinkage
        return np.roots(in_powers(np.outer(score, score) - critical * variance))
