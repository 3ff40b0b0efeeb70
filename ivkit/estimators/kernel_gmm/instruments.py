"""A model's instruments as the kernel estimators use them: partialled and scaled, or raw."""

import numpy as np

from ...core.arrays import Array
from ...core.errors import IVError, check_flag, quoted
from ...model.frame import SINGULAR
from ...model.model import WIDE, Model

# An instrument is spanned when the controls leave this share of its norm, before or after centring.
SPANNED_RAW, SPANNED_CENTRED = 1e-14, 1e-10


class Instruments:
    """The n x s matrix Z whose columns get one moment each. It is `columns` times `scale`.

    Attributes
    ----------
    u, frame : the model's orthonormal regressors and outcome, in which the moments are solved.
    controls, outside : the number of controls, and of those that instrument themselves outside Z.
    cross : Z'U for the other regressors and, last, the outcome.
    mean_squares : the diagonal of Z'Z / n.
    dropped : the names of the redundant instruments.
    """

    def __init__(self, model: Model, standardize: bool, partial_out: bool, method: str) -> None:
        check_flag("standardize", standardize)
        check_flag("partial_out", partial_out)
        model._check_identified(method)
        self.u, self.frame = model._orthonormal
        self.controls = model.intercept + model.exog.shape[1]
        self.outside = self.controls if partial_out else 0
        self._options = bool(standardize), bool(partial_out)

        kept = np.arange(model.instruments.shape[1])
        if len(kept) + len(model.param_names) <= min(WIDE, model.nobs - 1):
            kept = model._projection.kept
        z = (
            model.instruments
            if len(kept) == model.instruments.shape[1]
            else model.instruments[:, kept]
        )
        if self.outside:
            z, squares, varies = _partial_out(model, z, model._means["instruments"][kept])
            if not varies.all():
                z, squares, kept = z[:, varies], squares[varies], kept[varies]
        else:
            if self.controls:
                z = np.hstack([np.ones((model.nobs, int(model.intercept))), model.exog, z])
            squares = _squares(z)
        lost = np.delete(np.arange(model.instruments.shape[1]), kept)
        self.dropped = [model.instrument_names[j] for j in lost]
        if len(kept) < len(model.endog_names):
            raise IVError(
                f"Too few instruments: {method} needs {len(model.endog_names)} and has {len(kept)} "
                f"besides the redundant {quoted(self.dropped)}. Add instruments that are not among "
                "the controls."
            )
        self.columns, self.size = z, z.shape[1]
        self.scale = np.sqrt(model.nobs / squares) if standardize else np.ones(self.size)
        self.mean_squares = np.ones(self.size) if standardize else squares / model.nobs
        self.cross = (self.u[:, self.outside :].T @ z * self.scale).T
        cosines = self.cross[:, :-1] / np.sqrt(model.nobs * self.mean_squares)[:, None]
        if np.linalg.svd(cosines, compute_uv=False)[-1] < SINGULAR:
            raise IVError(
                f"{method} cannot identify the coefficients: the instruments are uncorrelated with "
                "some combination of the regressors. Add relevant instruments."
            )

    def times(self, weights: Array) -> Array:
        """Return Z @ weights."""
        return self.columns @ (weights * self.scale[:, None])

    def embed(self, theta: Array) -> Array:
        """Prefix the coefficients of the controls outside Z, which are zero in this frame."""
        return np.concatenate([np.zeros(self.outside), theta])

    @property
    def notes(self) -> list[str]:
        """What a summary should say about the preprocessing."""
        standardize, partial_out = self._options
        controls = "controls partialled out" if partial_out else "controls among them, uncentred"
        scale = "scaled to unit mean square" if standardize else "in their own units"
        notes = [
            f"Instruments: {self.size}, {controls if self.controls else 'uncentred'}, {scale}."
        ]
        if self.dropped:
            notes.append(
                f"Dropped {len(self.dropped)} redundant instrument(s), spanned by the controls "
                f"and earlier instruments: {quoted(self.dropped, most=3)}."
            )
        return notes


def _partial_out(model: Model, z: Array, means: Array) -> tuple[Array, Array, np.ndarray]:
    """The residuals of z on the controls, their sums of squares, and which are not zero."""
    shift = means * model.intercept
    z = z - shift
    centred = left = _squares(z)
    if model.exog.shape[1]:
        controls = model._orthonormal[0][:, : model.intercept + model.exog.shape[1]]
        z -= controls @ (controls.T @ z)
        left = _squares(z)
    floor = SPANNED_CENTRED**2 * centred + SPANNED_RAW**2 * model.nobs * shift**2
    return z, left, left > floor


def _squares(z: Array) -> Array:
    return np.einsum("ij,ij->j", z, z)
