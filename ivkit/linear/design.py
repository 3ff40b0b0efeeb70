"""What this layer needs to know about a model's data. The model's `Sample` supplies it."""

from collections.abc import Callable, Hashable
from typing import Any, Protocol, TypeVar

from ..algebra.columns import Columns
from ..algebra.effects import Effects
from ..core.arrays import Array
from .covariance import Covariance
from .frame import Frame

T = TypeVar("T")
REGRESSION = ("exog", "endog", "y")


class Design(Protocol):
    """Weighted columns with the effects absorbed. `Sample` describes each member."""

    rows: int
    nobs: int
    controls: int
    absorbed: int
    root: Array | None
    effects: Effects | None

    @property
    def data(self) -> Any: ...

    @property
    def rank(self) -> int: ...

    @property
    def projection(self) -> Any: ...

    @property
    def frame(self) -> Frame: ...

    @property
    def orthonormal(self) -> tuple[Array, Frame]: ...

    def columns(self, *roles: str) -> Columns: ...

    def raw(self, role: str) -> Array: ...

    def project(self, values: Array) -> Array: ...

    def covariance(self, cov: str) -> Covariance: ...

    def cached(self, key: Hashable, compute: Callable[[], T]) -> T: ...

    def shared(self, key: Hashable, compute: Callable[[], T]) -> T: ...
