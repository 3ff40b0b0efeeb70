"""Tests of the model itself: are the instruments valid, and are they needed?"""

import numpy as np
from scipy.special import chdtrc, fdtrc

from ..algebra.linalg import SINGULAR, orthonormalise, whitener
from ..core.arrays import Array
from ..core.errors import IVError, check_count
from ..estimators.jackknife import hful
from ..estimators.k_class import tsls_residuals
from ..linear.covariance import Covariance
from ..model.abilities import ROBUST
from ..model.model import Model
from ..results.result import Result
from ..results.wald import TestResult
from .jackknife import jackknife_j
from .reduced_form import ReducedForm

EFFICIENT = ("tsls", "liml", "fuller", "b2sls", "cue")
# These need not be asymptotically 2SLS, so their own residuals would not give a chi-squared.
THROUGH_TSLS = ("kclass", "model_average", "gmm")
JACKKNIFED = ("jive", "hlim", "hful")
THROUGH_HFUL = ("ujive", "ijive", "hybrid")


def overidentification(fit: Result, *, draws: int = 10_000, seed: int = 0) -> TestResult:
    r"""Test that all instruments agree on the coefficients, by the J test that is valid for `fit`.

    $$ J = \min_\beta \, (y - X\beta)'Z S^{-1} Z'(y - X\beta) $$

    Z holds the controls and instruments, and S estimates the variance of Z'e.

    - The k-class with ``cov="unadjusted"``: Sargan's n e'Pe / e'e.
    - The k-class with another covariance: Hansen's J, the least value of the GMM criterion whose
      weight is that covariance of the moments at the fit's residuals. `kclass` and `model_average`
      take the residuals of 2SLS on all the instruments, for either test.
    - `gmm` and `cue`: the criterion that they minimise, at its minimum.
    - `jive`, `hlim` and `hful`: the test of Chao, Hausman, Newey, Swanson and Woutersen (2014),
      which allows many instruments and heteroskedasticity. It is L plus the sum of P_ij e_i e_j
      over i != j, divided by the root of the sum of P_ij^2 e_i^2 e_j^2 / L. It assumes few
      regressors, and warns when they are enough to make it reject too often. With effects or
      clusters it is K + sqrt(2K) times `jackknife_ar`'s statistic at the estimate, our extension.
    - `ujive`, `ijive` and `hybrid`: the same test of `hful`. Effects of treatment that differ from
      judge to judge make it reject, although `ujive` allows them.
    - The kernel and Fourier estimators: their own tests. Those that simulate a null distribution
      use `draws` and `seed`.

    The first three are chi-squared on the rank of the instruments less the number of endogenous
    regressors. Any other fit, and a just-identified model, is refused. No such test can detect
    instruments that are all invalid in the same way, and weak instruments distort their size.

    >>> import ivkit
    >>> formula = "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc]"
    >>> model = ivkit.Model.from_formula(formula, ivkit.data.mroz())
    >>> ivkit.overidentification(ivkit.tsls(model, cov="unadjusted"))
    Sargan test: statistic 0.3781 on 1 df, p-value 0.5386
    """
    if not isinstance(fit, Result):
        raise IVError(
            f"overidentification takes a fitted estimator, not {type(fit).__name__}. Pass one, "
            "such as ivkit.tsls(model)."
        )
    check_count("draws", draws, 1)
    check_count("seed", seed)
    if hasattr(fit, "j_test"):
        return fit.j_test(draws=draws, seed=seed)
    if fit.method == "fourier":
        return _efficient_j(fit)
    known = fit.method in (*EFFICIENT, *THROUGH_TSLS, *JACKKNIFED, *THROUGH_HFUL)
    if fit.model is None or not known or fit.details.get("kappa") == 0:
        raise IVError(
            f"None of the over-identification tests is valid for this {fit.method} fit. Test the "
            "instruments with a fit by tsls, liml or hful."
        )
    lags = fit.lags if fit.cov_type == "hac" else None
    form = ReducedForm(fit.model, "overidentification", fit.cov_type, lags, like=fit.method)
    form.refuse_exact_fit()
    df = form.rank - len(fit.model.endog_names)
    if not df:
        raise IVError(
            f"The model is just identified, with {form.rank} independent instrument(s) for as many "
            "endogenous regressors, so it has no over-identifying restriction to test. Add "
            "instruments."
        )
    errors, covariance = fit.raw.resids, form.covariance
    if fit.method in THROUGH_TSLS:
        errors = tsls_residuals(form.sample)
    if fit.method in THROUGH_HFUL:
        fit = hful(fit.model, cov=fit.cov_type)
    if fit.method in JACKKNIFED:
        return jackknife_j(form, fit, df)
    if fit.cov_type == "unadjusted":
        name, statistic = "Sargan test", _sargan(form, errors)
    else:
        name = f"Hansen's J test, {covariance.label}"
        statistic = fit.details["criterion"] if fit.method == "cue" else _hansen(form, errors)
        form.doubts()
    pvalue = float(chdtrc(df, statistic * covariance.shrinkage))
    return TestResult(name + _shrunk(covariance), statistic, pvalue, df)


def wu_hausman(model: Model, *, cov: str = ROBUST, lags: int | None = None) -> TestResult:
    r"""Test that the regressors called endogenous are exogenous (Durbin, Wu and Hausman).

    $$ y = X\beta + V\rho + \text{error}, \qquad H_0: \rho = 0 $$

    The first-stage residuals V are added to the OLS regression, and their coefficients tested. With
    ``cov="unadjusted"`` this is Wu's F test, exact for normal errors; otherwise it is a chi-squared
    Wald test under `cov`, with `lags` as in `kclass`. The degrees of freedom are the rank of those
    residuals. It takes the instruments to be valid, and has little power when they are weak.

    >>> import ivkit
    >>> formula = "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc]"
    >>> ivkit.wu_hausman(ivkit.Model.from_formula(formula, ivkit.data.mroz()), cov="unadjusted")
    Durbin-Wu-Hausman F test: statistic 2.7926 on 1 and 423 df, p-value 0.0954
    """
    form = ReducedForm(model, "wu_hausman", cov, lags)
    covariance = form.covariance
    form.refuse_exact_fit()
    u, v = form.rows
    # Along the canonical directions the residuals stay orthogonal once X is partialled out.
    lengths, directions = np.linalg.svd(form.unexplained[:, :-1])[1:]
    kept = lengths**2 > SINGULAR
    added = v[:, :-1] @ directions[kept].T - u[:, :-1] @ directions[kept].T * lengths[kept] ** 2
    norms, df = np.linalg.norm(added, axis=0), int(kept.sum())
    dof = form.sample.nobs - form.sample.absorbed - len(model.param_names) - df
    if dof < 1 or (norms < SINGULAR).any():
        raise IVError(
            "wu_hausman has no 2SLS estimate to compare with OLS: the rows are too few, or the "
            "instruments are uncorrelated with a regressor. Add rows or relevant instruments."
        )
    added /= norms
    coefficients = added.T @ u[:, -1]
    errors = u[:, -1] - added @ coefficients
    if cov == "unadjusted":
        f = float(coefficients @ coefficients / df / (errors @ errors / dof))
        return TestResult("Durbin-Wu-Hausman F test", f, float(fdtrc(df, dof, f)), df, dof)
    covariance.refuse_few_clusters(df, form.method)
    whiten = whitener(covariance.meat([(added, errors)]))
    if whiten is None:
        raise covariance.singular(form.method)
    form.doubts()
    wald = float(((whiten @ coefficients) ** 2).sum())
    name = f"Durbin-Wu-Hausman test, {covariance.label}{_shrunk(covariance)}"
    pvalue = covariance.hotelling(wald * covariance.shrinkage, df)
    if pvalue is not None:
        return TestResult(f"{name}, by Hotelling's law", wald, pvalue, df)
    return TestResult(name, wald, float(chdtrc(df, wald * covariance.shrinkage)), df)


def _shrunk(covariance: Covariance) -> str:
    words = f" (many controls: p-value from the statistic times {covariance.shrinkage:.3f})"
    return words * (covariance.shrinkage < 1)


def _sargan(form: ReducedForm, errors: Array) -> float:
    moments = form.projection.locate(errors)[form.projection.controls :]
    return float(form.sample.nobs * (moments @ moments) / (errors @ errors))


def _hansen(form: ReducedForm, errors: Array) -> float:
    """The controls' own moments can always be met, so only the partialled ones enter."""
    form.covariance.refuse_few_clusters(form.rank, form.method)
    whiten = whitener(form.meat(errors[:, None] / form.triangle[-1, -1])[0, :, 0])
    if whiten is None:
        raise form.covariance.singular(form.method)
    return float(orthonormalise(whiten @ form.explained)[1][-1, -1] ** 2)


def _efficient_j(fit: Result) -> TestResult:
    if "j_test" not in fit.details:
        raise IVError("No J test is valid for the first step of fourier. Pass efficient=True.")
    if fit.details["j_test"] is None:
        raise IVError(
            "The efficient step kept as many moments as parameters, so none is left to test. "
            "Lower cutoff, raise order, or add conditioning variables."
        )
    return fit.details["j_test"]
