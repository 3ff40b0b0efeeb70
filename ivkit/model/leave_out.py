"""What a model must satisfy before its rows, or its clusters, can be predicted from the others."""

import numpy as np
import pandas as pd
from scipy import sparse

from ..core.arrays import Array, Codes
from ..core.errors import IVError, quoted
from ..linear.basis import Basis
from ..linear.covariance import Covariance
from ..linear.leave_out import LeaveOutMatrix
from ..linear.leverage import is_fitted_exactly
from ..linear.residual_maker import first_stage_maker, instruments_are_an_effect
from .identification import project
from .model import Model, on_rows, prepare
from .rebuilt import clustered_by
from .sample import Sample

WHY_DROPPED = "having leverage one"
SURELY_ENDOGENOUS = 0.01  # a first-stage residual, against its regressor, that needs no closer look
FEWEST_BLOCKS = 10  # of periods, however long the lags
UNPREDICTABLE = 1e-4  # what must be lost of a standard normal column to show a singular block


def first_stage_residuals(sample: Sample) -> Array:
    """Rx, for the endogenous columns x of the sample's `Basis`."""

    def compute() -> Array:
        return first_stage_maker(sample, None).times(Basis(sample).partialled[:, :-1])

    return sample.cached("first-stage residuals", compute)


def check_first_stage(sample: Sample, method: str) -> None:
    """Refuse what `project` refuses, without factorising judges' dummies if all is plainly well."""
    count = len(sample.data.names["endog"])
    if count and instruments_are_an_effect(sample):
        rank = first_stage_maker(sample, None).rank - sample.absorbed - sample.controls
        lengths = np.linalg.norm(first_stage_residuals(sample), axis=0)
        if rank >= count and (lengths > SURELY_ENDOGENOUS).all():
            return
    project(sample, method)


def refuse_nested(sample: Sample, groups: Codes | None, method: str, tolerated: float = 0) -> None:
    """Refuse instruments that are zero outside one cluster, beyond a `tolerated` share of all."""
    if groups is None:
        return

    def find() -> np.ndarray:
        entries = np.ones(sample.rows, bool), groups, np.arange(sample.rows + 1)
        present = sparse.csc_array(entries) @ (sample.data.arrays["instruments"] != 0)
        return np.asarray((present != 0).sum(axis=0) == 1)

    nested = sample.shared("nested instruments", find)
    if nested.mean() > tolerated:
        names = quoted(np.array(sample.data.names["instruments"])[nested].tolist(), most=3)
        raise IVError(
            f"{method} predicts each cluster from the others, but the instrument(s) {names} are "
            f"nested in a cluster of {quoted(sample.data.clusters)}. Cluster on the unit that is "
            "assigned together, such as a sitting and not a judge, or remove their rows."
        )


def refuse_unpredictable(model: Model, sample: Sample, G: LeaveOutMatrix, method: str) -> None:
    """Refuse a nested combination of instruments, such as the dummy that a formula leaves out."""
    if G.groups is None:
        return
    lost = np.abs(sample.to_rows(sample.shared(("unpredictable", G.unbiased), G.unpredictable)))
    if lost.max() > UNPREDICTABLE:
        raise IVError(
            f"{method} predicts each cluster from the others, but a combination of instruments "
            f"is nested in the cluster of {quoted(sample.data.clusters)} that holds row "
            f"{model.index[lost.argmax()]}. Use finer clusters, or remove its rows."
        )


def in_parts(model: Model, covariance: Covariance, method: str) -> Model:
    """The model whose one-way clusters are the parts to leave out, for two-way or HAC errors."""
    if covariance.two_way:
        # The coarser comes first. If the counts are equal, the order is the user's.
        ways = sorted(model.sample.data.clusters.items(), key=lambda way: way[1].max())
        coarse, fine = (clustered_by(model, pd.Series(codes, name=name)) for name, codes in ways)
        refuse_nested(fine.sample, fine.clusters, method)
        return coarse
    places = model.sample.places()
    length = min(2 * (covariance.lags + 1), (places.max() + 1) // FEWEST_BLOCKS)
    return clustered_by(model, pd.Series(places // max(length, 1), name="blocks of periods"))


def without_leverage_one(model: Model, sample: Sample, method: str) -> Model:
    """The model without its rows of leverage one. The other rows keep their leverages."""
    return sample.cached("leave-out model", lambda: _smaller(model, sample, method)) or model


def _smaller(model: Model, sample: Sample, method: str) -> Model | None:
    if not instruments_are_an_effect(sample):
        project(sample, method)

    def find() -> np.ndarray:
        exact = is_fitted_exactly(first_stage_maker(sample, None).leverage)
        return sample.to_rows(np.where(exact, 0.0, 1.0)) > 0  # which a singleton is not either

    kept = sample.shared("leverage below one", find)
    if kept.all():
        return None
    try:
        smaller = on_rows(model, kept, WHY_DROPPED)
        check_first_stage(prepare(smaller, method, "robust")[0], method)
    except IVError as error:
        raise type(error)(
            f"{method} dropped {(~kept).sum():,} row(s) for {WHY_DROPPED}. {error}"
        ) from error
    return smaller
