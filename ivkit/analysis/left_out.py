"""Compute the estimates that `influence` reports, without each cluster or row in turn."""

import time
from collections.abc import Callable

import numpy as np
from tqdm import tqdm

from ..core.arrays import Array, Codes
from ..core.errors import IVError
from ..core.limits import CostError, check_cost
from ..model.deletion import Deletions
from ..model.model import Model
from ..model.rebuilt import clustered_by, without, without_one
from ..montecarlo.workers import is_unattended
from ..results.result import Result

K_CLASS = ("ols", "tsls", "liml", "fuller", "b2sls", "kclass")
DELICATE = 1e-5  # where less than this share of a cross-product is left, the model is refitted
CHECKED = 3  # units that seem to take a control with them are refitted too, if there are so few


def estimates_without_each(
    fit: Result, model: Model, codes: Codes | None, refit: Callable[[Model], Result], k_class: bool
) -> Array:
    """A row of parameters for each unit left out: by downdating if `k_class`, or else by `refit`.

    `codes` gives each row's unit, and is None if the units are the rows.
    """
    count = model.sample.rows if codes is None else int(codes.max()) + 1
    values = np.full((count, len(fit.raw.names)), np.nan)
    if not k_class:
        _refit(fit, model, codes, refit, np.arange(count), values)
        return values
    deletions, places = _deletions(model, codes)
    theta, delicate = _downdate(fit, deletions)
    values, lost = deletions.parameters(theta)[places], deletions.unidentified()[places]
    values[lost] = np.nan
    delicate = delicate[places]
    if lost.any(axis=1).sum() <= CHECKED:  # a huge outlier in a control looks like a dummy
        delicate |= lost.any(axis=1)
    _refit(fit, model, codes, refit, np.flatnonzero(delicate), values, lost)
    return values


def _deletions(model: Model, codes: Codes | None) -> tuple[Deletions, Codes]:
    """The deletions of the units, and the place among them of each of ours."""
    if not np.array_equal(model.clusters, codes):  # type: ignore[arg-type]
        model = clustered_by(model, codes)
    sample = model.sample
    if codes is not None:
        places = np.empty(codes.max() + 1, np.intp)
        places[codes] = model.clusters
        return Deletions(sample), places
    if sample.data.frequencies is None:
        return Deletions(sample), np.arange(sample.rows)
    repeated = sample.repeated("influence")
    return Deletions(repeated), np.cumsum(sample.data.frequencies).astype(np.intp) - 1


def _downdate(fit: Result, deletions: Deletions) -> tuple[Array, np.ndarray]:
    """The k-class on u without each unit, and the units for which too few digits are left.

    It solves the normal equations of A = u'Mu - kappa u'Ru, whose last column is the outcome's.
    """
    partialled = deletions.partialled_products()
    identity = np.eye(partialled.shape[1])
    delicate = np.linalg.eigvalsh(partialled)[:, 0] < DELICATE
    partialled[delicate] = identity
    matrices = partialled
    if fit.method != "ols":
        whole, residual = deletions.residual_products()
        residual[delicate] = whole
        kappa = _kappas(fit, deletions, partialled, residual)
        matrices = partialled - kappa[:, None, None] * residual
        # Identification is judged by what the instruments explain, whatever kappa is.
        explained = np.linalg.eigvalsh((partialled - residual)[:, :-1, :-1])[:, 0]
        delicate |= explained < DELICATE * np.linalg.eigvalsh((identity - whole)[:-1, :-1])[0]
        delicate |= ~np.isfinite(kappa)
        matrices[delicate] = identity
    theta = np.linalg.solve(matrices[:, :-1, :-1], matrices[:, :-1, -1:])[:, :, 0]
    return np.asarray(theta, float), delicate


def _kappas(fit: Result, deletions: Deletions, partialled: Array, residual: Array) -> Array:
    """The estimator's own kappa without each unit."""
    sample = deletions.sample
    if fit.method == "b2sls":
        rank = sample.rank - (deletions.columns_lost() - deletions.controls_lost())
        spare = rank - len(sample.data.names["endog"]) - 1
        return np.asarray(1 / (1 - spare / deletions.observations_left()))
    if fit.method not in ("liml", "fuller"):
        return np.full(deletions.count, fit.details["kappa"])
    root = np.linalg.inv(np.linalg.cholesky(partialled))
    with np.errstate(divide="ignore", invalid="ignore"):  # where too few rows are left
        kappa = 1 / np.linalg.eigvalsh(root @ residual @ root.transpose(0, 2, 1))[:, -1]
        if fit.method == "fuller":
            c = fit.call.options.get("c", 1) if fit.call else 1
            kappa -= c / (sample.dof - deletions.sizes + deletions.columns_lost())
    return np.asarray(kappa)


def _refit(
    fit: Result,
    model: Model,
    codes: Codes | None,
    refit: Callable[[Model], Result],
    units: Codes,
    values: Array,
    lost: np.ndarray | None = None,
) -> None:
    """Fit without each of some `units`, and write their rows of `values`.

    `lost` marks the coefficients that lose their meaning when a control leaves with its unit.
    """
    what = f"Refitting {fit.method} {len(units):,} times"
    started = time.process_time()
    progress = tqdm(units, unit="fit", delay=2, leave=False, disable=is_unattended())
    for done, unit in enumerate(progress, 1):
        try:
            if codes is None:
                params = refit(without_one(model, unit)).params
            else:
                params = refit(without(model, np.flatnonzero(codes == unit))).params
        except CostError:
            raise
        except IVError:
            values[unit] = np.nan
        else:
            values[unit] = params.reindex(fit.raw.names)
            if len(params) < len(fit.raw.names) and fit.raw.names == model.param_names:
                if lost is None:
                    deletions, places = _deletions(model, codes)
                    lost = deletions.unidentified()[places]
                values[unit, lost[unit]] = np.nan
        spent = time.process_time() - started
        if spent > 0.5:  # enough to tell the pace by
            check_cost(what, seconds=spent / done * len(units))
            started = np.inf
