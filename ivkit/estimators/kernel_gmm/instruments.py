"""A model's instruments as the kernel estimators use them: partialled and scaled, or raw."""

import numpy as np

from ...core.arrays import Array
from ...core.errors import IVError, check_flag, quoted
from ...core.limits import check_cost
from ...linear.frame import SINGULAR
from ...model.identification import check_identified, is_narrow
from ...model.sample import Sample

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

    def __init__(self, sample: Sample, standardize: bool, partial_out: bool, method: str) -> None:
        check_flag("standardize", standardize)
        check_flag("partial_out", partial_out)
        if sample.absorbed and not partial_out:
            raise IVError(
                f"{method} with partial_out=False gives each control a moment of its own, which "
                "absorbed effects do not have. Pass partial_out=True, or write them as C(...)."
            )
        count = len(sample.names["instruments"])
        cells = sample.rows * (count + sample.controls)
        check_cost(
            f"{method}, with a dense copy of {count:,} instruments on {sample.rows:,} rows,",
            seconds=cells * (2e-8 + 4e-10 * sample.controls),
            gigabytes=24e-9 * cells,
        )
        check_identified(sample, method)
        self.u, self.frame = sample.orthonormal
        self.controls, names, nobs = sample.controls, sample.names, sample.nobs
        self.outside = self.controls if partial_out else 0
        self._options = bool(standardize), bool(partial_out)

        kept = sample.projection.kept if is_narrow(sample, 1) else np.arange(count)
        if self.outside or sample.absorbed:
            z, squares, varies = _partial_out(sample, kept)
            if not varies.all():
                z, squares, kept = z[:, varies], squares[varies], kept[varies]
        else:
            z = sample.instruments if len(kept) == count else sample.instruments[:, kept]
            z = np.hstack([sample.exog, z]) if self.controls else z
            squares = _squares(z)
        self.dropped = [names["instruments"][j] for j in np.delete(np.arange(count), kept)]
        if len(kept) < len(names["endog"]):
            raise IVError(
                f"Too few instruments: {method} needs {len(names['endog'])} and has {len(kept)} "
                f"besides the redundant {quoted(self.dropped)}. Add instruments that are not among "
                "the controls."
            )
        self.columns, self.size = z, z.shape[1]
        self.scale = np.sqrt(nobs / squares) if standardize else np.ones(self.size)
        self.mean_squares = np.ones(self.size) if standardize else squares / nobs
        self.cross = (self.u[:, self.outside :].T @ z * self.scale).T
        cosines = self.cross[:, :-1] / np.sqrt(nobs * self.mean_squares)[:, None]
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


def _partial_out(sample: Sample, kept: np.ndarray) -> tuple[Array, Array, np.ndarray]:
    """The instruments' residuals on the controls, their sums of squares, and which are not zero."""
    columns = sample.columns("instruments")
    start = columns.width - len(sample.names["instruments"])  # past the intercept, if any
    z = columns.take()[:, start:]
    z = z if len(kept) == z.shape[1] else z[:, kept]
    centred = left = _squares(z)
    if sample.controls > start:
        controls = sample.orthonormal[0][:, : sample.controls]
        z -= controls @ (controls.T @ z)
        left = _squares(z)
    raw = SPANNED_CENTRED if sample.absorbed else SPANNED_RAW
    return z, left, left > SPANNED_CENTRED**2 * centred + raw**2 * columns.removed[start:][kept]


def _squares(z: Array) -> Array:
    return np.einsum("ij,ij->j", z, z)
