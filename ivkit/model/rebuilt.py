"""A model built again from its own columns: on fewer rows, or with the columns in other roles."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..formula.columns import Block
from .model import Model, model_of


def without(model: Model, rows: np.ndarray) -> Model:
    """The model without the rows at some positions, nor the columns that vary only there."""
    kept = np.ones(model.sample.rows, bool)
    kept[rows] = False
    return model_of(model.sample.data.without(kept, "being left out"))


def without_one(model: Model, row: int) -> Model:
    """The model less one observation: a row, or one of those that its frequency stands for."""
    data = model.sample.data
    if data.frequencies is None or data.frequencies[row] == 1:
        return without(model, np.array([row]))
    frequencies = data.frequencies.copy()
    frequencies[row] -= 1
    return _rebuilt(model, weights=frequencies)


def clustered_by(model: Model, clusters: np.ndarray | pd.Series | None) -> Model:
    """The model with other clusters, one label for each row used, or with none."""
    return _rebuilt(model, clusters=clusters)


def with_time(model: Model) -> Model:
    """The model with a time, by default its rows' places, which stay as they are if rows leave."""
    if model.sample.data.periods is not None:
        return model
    return _rebuilt(model, time=model.sample.places())


def stage(model: Model, outcome: Block, counts_singletons: bool = True) -> Model:
    """The model of `outcome` on the controls and instruments, whose design is built once."""
    design = model.sample.shared("stages", lambda: regression_on_instruments(model))
    regression = design.replace(y=outcome)
    regression.sample.data.variable_labels = model.sample.data.variable_labels
    regression.sample.data.counts_singletons = counts_singletons
    return regression


def regression_on_instruments(model: Model) -> Model:
    """The model of y in which the instruments join the controls, and nothing is endogenous.

    Redundant instruments are left out. The rows keep their labels.
    """
    data, projection = model.sample.data, model.sample.projection
    parts = [data.arrays["exog"], data.arrays["instruments"][:, projection.kept]]
    names = data.names["exog"] + [data.names["instruments"][j] for j in projection.kept]
    if any(map(sparse.issparse, parts)):
        exog = Block(
            sparse.hstack([sparse.csr_array(part) for part in parts], "csr"), names, data.thin
        )
    else:
        exog = Block(np.hstack(parts), names, data.thin)
    roles = {"exog": exog, "endog": None, "instruments": None, "source": data.source}
    regression = _rebuilt(model, **roles)
    new = regression.sample.data
    new.notes[:0] = [*data.notes, *projection.notes]
    new.cluster_labels, new.variable_labels = data.cluster_labels, data.variable_labels
    return regression


def _rebuilt(model: Model, **changes: Any) -> Model:
    """A new model of the same rows, with some of its keywords changed."""
    data = model.sample.data
    inputs: dict[str, Any] = {"intercept": data.constant}
    for role, array in data.arrays.items():
        inputs[role] = Block(array, data.names[role], data.thin)
    for role, codes in (("clusters", data.clusters), ("absorb", data.effects)):
        if codes:
            inputs[role] = pd.DataFrame(codes)
    if data.weights is not None:
        inputs["weights"] = Block(data.weights[:, None], [data.weight_name])
        inputs["weight_type"] = data.weight_type
    if data.periods is not None:
        inputs["time"] = data.periods
    inputs.update(changes)
    return Model(**inputs)
