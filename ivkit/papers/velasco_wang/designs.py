"""The simulation designs M1 to M6 of Velasco and Wang, and their seven estimators."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ...algebra.linalg import orthonormalise
from ...core.arrays import Array
from ...core.errors import check_choice
from ...estimators import jackknife, wciv, wmd
from ...model.model import Model
from ...results.result import Result

PAPER_REPS = 10_000
MODELS = ("M1", "M2", "M3", "M4", "M5", "M6")


class Sample:
    """One draw. The true intercept and slope are zero, so y is the error itself."""

    def __init__(self, y: Array, endog: Array, x: Array, dummies: Array) -> None:
        self.y, self.endog, self.x, self.dummies = y, endog, x, dummies
        self._expanded: dict[int, Model] = {}

    @cached_property
    def model(self) -> Model:
        """The model whose instruments are X."""
        return Model(self.y, self.endog, self.x)

    def expanded(self, terms: int) -> Model:
        """HFUL's model with L = `terms`: X, its powers up to four, then X times each dummy."""
        if terms == 1:
            return self.model
        if terms not in self._expanded:
            instruments = self.series[:, 1 : 1 + terms * self.x.shape[1]]
            self._expanded[terms] = Model(self.y, self.endog, instruments)
        return self._expanded[terms]

    @cached_property
    def series(self) -> Array:
        """A constant, followed by the instruments for L = 9."""
        x = self.x.T
        square = x * x
        powers = [np.ones_like(x[:1]), x, square, square * x, square * square]
        return np.concatenate([*powers, *(x * self.dummies[:, None])]).T

    @cached_property
    def jackknife(self) -> Array:
        """The projection on `series`, with its diagonal set to zero."""
        basis = orthonormalise(self.series)[0]
        projection = basis @ basis.T
        np.fill_diagonal(projection, 0)
        return projection


@dataclass(frozen=True)
class Design:
    """One column of a table; call it with a generator to draw a `Sample`.

    The `q` variables X are standard normal with correlation 1/2, or with ``x="independent"``
    none. `c` sets the strength of the first stage, and in M1 to M3 `phi` the heteroskedasticity.
    """

    model: str = "M1"
    n: int = 250
    q: int = 3
    c: float = 10
    phi: float = 0
    x: str = "correlated"

    def __post_init__(self) -> None:
        check_choice("model", self.model, MODELS)
        check_choice("x", self.x, ("correlated", "independent"))

    def __call__(self, rng: np.random.Generator) -> Sample:
        n, q = self.n, self.q
        x = rng.standard_normal((q, n)).T
        common, eta, first, second = rng.standard_normal((4, n))
        if self.x == "correlated":
            x = (x + common[:, None]) / np.sqrt(2)
        if self.model in MODELS[:3]:
            noise = (self.phi * x[:, 0] * first + 0.86**2 * second) / np.hypot(self.phi, 0.86**2)
            y = 0.6 * eta + 0.8 * noise
            index = np.sqrt(self.c / (q * n)) * (x * x if self.model == "M2" else x).sum(axis=1)
            endog = 1.0 * (index + eta > 0) if self.model == "M3" else index + eta
        else:
            y = np.sqrt(0.5 + 0.5 * x[:, 0] ** 2) * (0.8 * eta + 0.6 * first)
            index = np.sqrt(self.c / q) / n**0.45 * x.sum(axis=1)
            spread = np.exp(0.5 + 0.5 * x[:, 0]) if self.model == "M5" else 1.0
            endog = (np.exp(index) if self.model == "M6" else index) + spread * eta
        return Sample(y, endog, x, (rng.random((5, n)) < 0.5).astype(float))


def _raw(estimator: Callable[..., Result], sample: Sample) -> Result:
    return estimator(sample.model, standardize=False)


def _hful(terms: int, sample: Sample) -> Result:
    return jackknife.hful(sample.expanded(terms))


ESTIMATORS: dict[str, Callable[[Sample], Result]] = {
    "WCIV": partial(_raw, wciv.wciv),
    "WCIVF": partial(_raw, wciv.wcivf),
    "WMD": partial(_raw, wmd.wmd),
    "WMDF": partial(_raw, wmd.wmdf),
    **{f"HFUL{terms}": partial(_hful, terms) for terms in (1, 4, 9)},
}
