"""Efficient GMM for the linear model: in two steps, and continuously updated."""

from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from ..algebra.linalg import SINGULAR, whitener
from ..core.arrays import Array
from ..core.errors import IVError
from ..linear.basis import Basis
from ..linear.covariance import Covariance
from ..linear.frame import solve_shifted
from ..model.abilities import ROBUST
from ..model.identification import project
from ..model.model import Model, prepare
from ..model.sample import Sample
from ..results.result import Result, refittable

CONVERGED = 1e-5  # the criterion's slope per standard error


@refittable
def gmm(model: Model, *, cov: str = ROBUST, lags: int | None = None, small: bool = False) -> Result:
    r"""Fit two-step GMM, whose weight is the inverse covariance of the moments.

    With Z the controls and instruments, and S the uncentred covariance of Z'e under `cov` at the
    residuals of 2SLS, it minimises

    $$ e'Z S^{-1} Z'e, \qquad \text{with covariance } (X'Z S^{-1} Z'X)^{-1}. $$

    `overidentification` gives the minimum, Hansen's J. Only the block of S for the partialled
    instruments is inverted, so the controls may outnumber the clusters. With ``cov="unadjusted"``
    or no spare instrument it is 2SLS. Many or weak instruments bias it as they do 2SLS, and make
    its standard errors too small. Options as in `kclass`.

    Examples
    --------
    >>> import ivkit
    >>> formula = "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc]"
    >>> fit = ivkit.gmm(ivkit.Model.from_formula(formula, ivkit.data.mroz()))
    >>> print(f"{fit.params['educ']:.4f} ({fit.std_errors['educ']:.4f})")
    0.0611 (0.0332)
    """
    return _fit(model, "gmm", cov, lags, small)


@refittable
def cue(model: Model, *, cov: str = ROBUST, lags: int | None = None, small: bool = False) -> Result:
    r"""Fit Hansen, Heaton and Yaron's (1996) continuously updated GMM.

    From the estimate of `gmm` it descends, over all coefficients b, to a minimum of

    $$ e(b)'Z \, S(b)^{-1} Z'e(b), $$

    which ``details["criterion"]`` holds. The covariance is that of `gmm` with S at the minimum.
    It is less biased than `gmm` and has heavier tails; with ``cov="unadjusted"`` its coefficients
    are LIML's. Absorbed effects are held at their least-squares values, so under another
    covariance the estimate differs a little from that with dummies. Dummies whose moments have no
    variance, such as one for each cluster, are held in the same way. Options as in `kclass`.

    Examples
    --------
    >>> import ivkit
    >>> formula = "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc]"
    >>> fit = ivkit.cue(ivkit.Model.from_formula(formula, ivkit.data.mroz()))
    >>> print(f"{fit.params['educ']:.4f}")
    0.0607
    """
    return _fit(model, "cue", cov, lags, small)


class _Moments:
    """The moments Q'e, for an orthonormal basis Q of Z, in the frame's coefficients."""

    def __init__(self, sample: Sample, covariance: Covariance, method: str) -> None:
        self.sample, self.covariance, self.method = sample, covariance, method
        self.projection = projection = project(sample, method)
        self.frame, self.explained = sample.projected_frame, projection.rotation[: projection.rank]
        self.to_basis = projection.combine(np.eye(projection.rank))

    @cached_property
    def u(self) -> Array:
        """The rows of the frame's own U."""
        return Basis(self.sample, self.frame).whole

    def variance(self, theta: Array) -> Array:
        """S at the residuals of `theta`."""
        if self.covariance.kind == "unadjusted":
            return np.eye(self.projection.rank) * ((1 + theta @ theta) / self.sample.nobs)
        errors = self.sample.residuals(theta)[:, None] / (self.frame.scale or 1.0)
        return self.covariance.of_products(self.projection.columns, self.to_basis, errors)

    def inverse(self, variance: Array) -> Array:
        """The inverse of a block of S, or a refusal that blames the instruments."""
        self.covariance.refuse_few_clusters(len(variance), self.method)
        whiten = whitener(variance)
        if whiten is None:
            raise self.covariance.singular(self.method)
        return whiten.T @ whiten

    def step(self, theta: Array) -> tuple[Array, Array]:
        """The coefficients and covariance under the weight at `theta`."""
        k, variance = self.projection.controls, self.variance(theta)
        weight, slopes = self.inverse(variance[k:, k:]), self.explained[k:, k:-1]
        influence = np.zeros((len(theta), len(variance)))
        influence[k:, k:] = np.linalg.solve(slopes.T @ weight @ slopes, slopes.T @ weight)
        # The controls' moments are set to what the instruments' unmet moments predict of them.
        unmet = np.eye(len(weight)) - slopes @ influence[k:, k:]
        own = np.hstack([np.eye(k), -variance[:k, k:] @ weight @ unmet])
        influence[:k] = self.explained[:k, :k].T @ own
        return influence @ self.explained[:, -1], influence @ variance @ influence.T


class _Criterion:
    """The continuously updated criterion, without the controls' moments that have no variance.

    A dummy for each cluster has such a moment at its least-squares coefficient, as the residuals
    then add up to zero in every cluster. Those coefficients stay as they are in `start`.

    Attributes
    ----------
    free : an orthonormal basis of the directions in which the coefficients may move.
    """

    def __init__(self, moments: _Moments, start: Array) -> None:
        self._moments, k = moments, moments.projection.controls
        variance = moments.variance(start)
        values, vectors = np.linalg.eigh(variance[:k, :k])
        varies = np.abs(values) > SINGULAR * np.abs(variance).max()
        self._used, self.free = np.eye(len(variance)), np.eye(len(start))
        if not varies.all():
            self._used = block_diag(vectors[:, varies], self._used[k:, k:])
            controls = moments.explained[:k, :k].T @ vectors[:, varies]
            self.free = block_diag(controls, self.free[k:, k:])
        self._weight(variance)

    def __call__(self, theta: Array) -> tuple[float, Array]:
        """Its value and its gradient."""
        moments, a = self._moments, np.append(-theta, 1.0)
        means = moments.explained @ a
        weighted = self._weight(moments.variance(theta)) @ means
        if moments.covariance.kind == "unadjusted":
            spread = weighted @ weighted / moments.sample.nobs * a
        else:
            scores = moments.u * moments.projection.expand(weighted)[:, None]
            spread = moments.covariance.of_scores([scores]) @ a
        return float(weighted @ means), 2 * (spread - moments.explained.T @ weighted)[:-1]

    def _weight(self, variance: Array) -> Array:
        """The inverse of S on the moments that are used."""
        covariance, used = self._moments.covariance, self._used
        whiten = whitener(used.T @ variance @ used)
        if whiten is None or used.shape[1] >= (covariance.groups or np.inf):
            raise IVError(
                f"cue weighs the moments of all {self._moments.projection.controls} controls as "
                f"well as the instruments', and cannot invert their {covariance.label} covariance. "
                "Absorb the controls that are dummies, use fewer, or use gmm, which need not."
            )
        whiten = whiten @ used.T
        return np.asarray(whiten.T @ whiten)


def _fit(model: Model, method: str, cov: str, lags: int | None, small: bool) -> Result:
    sample, covariance = prepare(model, method, cov, lags, small)
    moments = _Moments(sample, covariance, method)
    first = solve_shifted(moments.explained.T @ moments.explained, 0.0, method)[0]
    theta, variance = moments.step(first)
    details = dict(moments.projection.details)
    if method == "cue":
        theta, details["criterion"] = _descend(moments, theta, variance)
        variance = moments.step(theta)[1]
    return Result(
        method,
        *moments.frame.restore(theta, variance),
        sample.residuals(theta),
        model=model,
        covariance=covariance,
        notes=moments.projection.notes,
        details=details,
    )


def _descend(moments: _Moments, start: Array, variance: Array) -> tuple[Array, float]:
    """Minimise in units of the two-step standard errors, where the criterion is nearly round."""
    from scipy.optimize import minimize

    criterion = _Criterion(moments, start)
    root = criterion.free @ np.linalg.cholesky(criterion.free.T @ variance @ criterion.free)

    def scaled(step: Array) -> tuple[float, Array]:
        value, gradient = criterion(start + root @ step)
        return value / 2, root.T @ gradient / 2

    found = minimize(scaled, np.zeros(root.shape[1]), jac=True, options={"gtol": 1e-9})
    if np.abs(found.jac).max() > CONVERGED * max(found.fun, 1) or np.abs(found.x).max() > 1e4:
        raise IVError(
            "cue did not converge: its criterion keeps falling as the coefficients grow, as it "
            "can with weak instruments. Use fuller or gmm, and anderson_rubin for inference."
        )
    return start + root @ found.x, 2 * float(found.fun)
