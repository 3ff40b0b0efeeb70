"""What this layer needs to know about a model's rows. The model's `Observations` supplies it."""

from typing import Any, Protocol

import pandas as pd

from ..core.arrays import Array, Codes


class Rows(Protocol):
    """The rows of a model, with their weights, clusters, effects and places in time."""

    rows: int
    intercept: bool
    weight_type: str
    periods: Codes | None
    calendar: Any
    names: dict[str, list[str]]
    arrays: dict[str, Any]
    source: Any
    with_singletons: Any

    @property
    def nobs(self) -> int: ...

    @property
    def frequencies(self) -> Array | None: ...

    @property
    def clusters(self) -> dict[str, Codes]: ...

    @property
    def effects(self) -> dict[str, Codes]: ...

    @property
    def index(self) -> pd.Index: ...

    def unweighted(self, values: Array) -> Array: ...
