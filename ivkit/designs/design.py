"""The one convention that every design follows."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ParamSpec

import numpy as np

from ..core.arrays import Array
from ..core.errors import IVError, check_number
from ..formula.columns import Block
from ..model.model import Model

Draw = Callable[[np.random.Generator], Model]
P = ParamSpec("P")


@dataclass(frozen=True, repr=False, eq=False)
class Design:
    """A way to draw samples whose answer is known. Call it with a generator to get a `Model`.

    Attributes
    ----------
    draw : the function of the generator.
    truth : the coefficient of each endogenous regressor. Where effects differ between rows, it is
        the average that the instruments identify.
    cov : the covariance that the design calls for.
    name, parameters : the function that made it, and with which arguments.

    Examples
    --------
    >>> import numpy as np
    >>> import ivkit
    >>> design = ivkit.designs.few_clusters(clusters=10)
    >>> design, design.truth, design.cov
    (few_clusters(clusters=10, strength=0.6, rho=0.7), 1.0, 'clustered')
    >>> design(np.random.default_rng(1))
    Model(y ~ 1 + [x ~ z], 886 rows)
    """

    draw: Draw
    truth: float
    cov: str = "robust"
    name: str = "design"
    parameters: dict[str, Any] = field(default_factory=dict)

    def __call__(self, rng: np.random.Generator) -> Model:
        if not isinstance(rng, np.random.Generator):
            raise IVError(
                f"A design draws from a NumPy generator, not from {type(rng).__name__}. Call it as "
                "design(np.random.default_rng(1))."
            )
        return self.draw(rng)

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in self.parameters.items())
        return f"{self.name}({arguments})"


def named(make: Callable[P, Design]) -> Callable[P, Design]:
    """Decorate a function so that its designs remember its name and their arguments."""

    @functools.wraps(make)
    def labelled(*args: P.args, **keywords: P.kwargs) -> Design:
        if args and isinstance(args[0], np.random.Generator):
            raise IVError(f"{make.__name__} makes a design. Draw with {make.__name__}()(rng).")
        design = make(*args, **keywords)
        bound = inspect.signature(make).bind(*args, **keywords)
        bound.apply_defaults()
        return Design(design.draw, design.truth, design.cov, make.__name__, dict(bound.arguments))

    return labelled


def model_of(y: Array, x: Array, z: Array | Block, w: Array | None = None, **options: Any) -> Model:
    """A model with an intercept and the variables y, x, z and w, numbered if several."""
    controls = None if w is None else _block("w", w)
    instruments = z if isinstance(z, Block) else _block("z", z)
    return Model(_block("y", y), _block("x", x), instruments, controls, **options)


def check_correlation(rho: Any) -> None:
    """Refuse what is no correlation."""
    if abs(check_number("rho", rho)) > 1:
        raise IVError(f"rho is a correlation, so it must lie between -1 and 1, not {rho!r}.")


def _block(letter: str, values: Array) -> Block:
    values = np.asarray(values, float).reshape(len(values), -1)
    if values.shape[1] == 1:
        return Block(values, [letter])
    return Block(values, [f"{letter}{j + 1}" for j in range(values.shape[1])])
