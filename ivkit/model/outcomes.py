"""Line a new outcome, or new endogenous regressors, up with the rows of an existing model."""

from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import IVError
from ..formula.columns import Block, Recipe, count_rows, from_arrow, refuse_missing
from .inputs import as_columns
from .observations import Observations


def as_outcome(role: str, value: Any, data: Observations) -> Block:
    """`value` as named columns on the rows of `data`, to stand in for its y or its endog."""
    if isinstance(value, pd.Series | pd.DataFrame):
        value = _matched(role, value, data)
    rows = count_rows(role, value)
    if rows != data.rows:
        raise IVError(
            f"{role} has {rows:,} rows, and the model uses {data.rows:,}. Give one value for each "
            "row of model.y, or pass a pandas object, which is matched by its index."
        )
    value = from_arrow(value)
    values, names = as_columns(role, value)
    if role == "y" and len(names) != 1:
        raise IVError(f"y has {len(names)} columns. Fit one outcome at a time.")
    if not _is_named(value) and len(names) == len(data.names[role]):
        names = data.names[role]
    return Block(values, names)


def refuse_outcome_twice(data: Observations) -> None:
    """Refuse, as a formula does, an outcome that is also on the right, and is fitted exactly."""
    name, y = data.names["y"][0], data.column("y", 0)
    for role in ("exog", "endog", "instruments"):
        names = data.names[role]
        if name in names and np.array_equal(data.column(role, names.index(name)), y):
            raise IVError(
                f"The outcome {name!r} is also in {role}. Build a model without it there."
            )


def evaluate_again(
    recipe: Recipe, data: Observations, outcomes: dict[str, Block]
) -> tuple[Observations, Recipe]:
    """The data of a formula whose new `outcomes` have missing values, and their own recipe."""
    from ..formula.evaluate import evaluate

    blocks = {role: Block(data.arrays[role], data.names[role]) for role in recipe.replaced}
    blocks |= outcomes
    gaps = np.isnan(np.hstack([block.values for block in blocks.values()]))
    names = [name for block in blocks.values() for name in block.names]
    complete = ~gaps.any(axis=1)
    refuse_missing(list(compress(names, gaps.any(axis=0))), complete, data.missing)
    absent = recipe.absent.copy()
    absent[data.source.kept] = ~complete
    inputs = evaluate(recipe.formula, recipe.data, **recipe.options, unusable=absent)
    for role, block in blocks.items():
        # Singletons that the model had dropped get a zero here, and are dropped again.
        values = np.zeros((len(absent), len(block.names)))
        values[data.source.kept] = block.values
        inputs[role] = Block(values[inputs["source"].kept], block.names)
    del inputs["recipe"]
    options = {key: inputs.pop(key) for key in ("intercept", "source")}
    again = Observations(
        inputs,
        **options,
        weight_type=recipe.options["weight_type"],
        singletons=data.singletons,
        missing=data.missing,
    )
    return again, recipe._replace(absent=absent)


def _matched(role: str, value: Any, data: Observations) -> Any:
    """The rows of a pandas object that carry the labels of the model's rows, in their order."""
    used, labels = data.index, data.source.labels
    if value.index.equals(used):
        return value
    if labels is not None and value.index.equals(labels):
        return value.iloc[np.flatnonzero(data.source.kept)]
    if not (value.index.is_unique and used.is_unique):
        raise IVError(
            f"The index of {role} cannot be matched with the model's, because labels repeat. Give "
            "it the index of the model's data, or pass an array with one value per row of model.y."
        )
    places = value.index.get_indexer(used)
    absent = places < 0
    if absent.any():
        raise IVError(
            f"The index of {role} lacks {absent.sum():,} of the model's {len(used):,} rows, first "
            f"row {used[absent][0]}. To drop them, pass {role}.reindex(model.index); to match "
            "rows by position, pass an array."
        )
    return value.iloc[places]


def _is_named(value: Any) -> bool:
    if isinstance(value, pd.Series):
        return value.name is not None
    if isinstance(value, pd.DataFrame):
        return not isinstance(value.columns, pd.RangeIndex)
    return isinstance(value, Block)
