"""The 36 designs of Section 5.1: y = 0.1 x + e and x = Z pi + u, with everything normal."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...core.errors import IVError, check_choice
from ...model.model import Model
from .. import tidy

BETA = 0.1
PAPER_REPS = 1000
MODELS = {"a": "equal instruments", "b": "strongest first", "c": "irrelevant half first"}


@dataclass(frozen=True)
class Design:
    """`c` is the correlation of e and u, and `r2` the first stage's R-squared in the population.

    `first` is the index of the first coefficient in the formulas of models (b) and (c).
    """

    model: str
    c: float
    nobs: int
    instruments: int
    r2: float
    first: int = 1

    def __post_init__(self) -> None:
        check_choice("model", self.model, list(MODELS))

    def __str__(self) -> str:
        return f"model={self.model};c={self.c};n={self.nobs};M={self.instruments};r2={self.r2}"

    @cached_property
    def pi(self) -> Array:
        """The first-stage coefficients."""
        idle = self.instruments // 2 if self.model == "c" else 0
        m = self.first + np.arange(self.instruments - idle)
        shape = np.ones(len(m)) if self.model == "a" else (1 - m / (len(m) + 1)) ** 4
        length = math.sqrt(self.r2 / (1 - self.r2))
        return np.concatenate([np.zeros(idle), length * shape / np.linalg.norm(shape)])

    def __call__(self, rng: np.random.Generator) -> Model:
        """One sample. As in the paper, the model has no intercept."""
        z = rng.standard_normal((self.nobs, self.instruments))
        x, y = self._mix(z @ self.pi, rng.standard_normal((self.nobs, 2))).T
        return Model(y, x, z, intercept=False)

    def coordinates(self, rng: np.random.Generator) -> Array:
        """The last two columns of R in [Z, x, y] = QR, drawn without drawing the sample.

        By Bartlett's decomposition, the factor of independent normal columns has chi variables
        on its diagonal and normal ones above it. So the cost does not grow with the sample.
        """
        size = self.instruments
        diagonal = np.sqrt(rng.chisquare(self.nobs - np.arange(size + 2)))
        normal = rng.standard_normal((size + 2, 3))
        signal = np.zeros(size + 2)
        signal[:size] = diagonal[:size] * self.pi + self._later * normal[:size, 2]
        normal[size:, 0] = diagonal[size], 0.0
        normal[size + 1, 1] = diagonal[size + 1]
        return self._mix(signal, normal[:, :2])

    @cached_property
    def _later(self) -> Array:
        """The length of the coefficients after each instrument's own."""
        return np.sqrt(np.append((self.pi[:0:-1] ** 2).cumsum()[::-1], 0.0))

    def _mix(self, signal: Array, shocks: Array) -> Array:
        out = np.empty((len(signal), 2))
        out[:, 0] = signal + shocks[:, 0]
        out[:, 1] = BETA * out[:, 0] + shocks @ (self.c, math.sqrt(1 - self.c**2))
        return out


def grid(sizes: Any, models: Any, rhos: Any, strengths: Any, instruments: Any) -> list[Design]:
    """Every combination of a chapter's parameters: N, the model, c, the R-squared and M.

    With no `instruments`, M is the paper's: 20 below 1,000 rows, and 30 from there on.
    """
    given = tidy.counts("instruments", instruments, 2) if np.size(instruments) else []
    shapes = []
    for nobs in tidy.counts("sizes", sizes):
        for count in given or [20 if nobs < 1000 else 30]:
            if nobs < count + 2:
                raise IVError(
                    f"{count} instruments need at least {count + 2} rows, and sizes has {nobs}. "
                    "Raise sizes, or lower instruments."
                )
            shapes.append((nobs, count))
    return [
        Design(model, c, nobs, count, r2)
        for model, c, (nobs, count), r2 in itertools.product(
            tidy.choices("models", models, list(MODELS)),
            tidy.numbers("rhos", rhos, above=-1, below=1),
            shapes,
            tidy.numbers("strengths", strengths, above=0, below=1),
        )
    ]


DESIGNS = grid([100, 1000], list(MODELS), [0.1, 0.5, 0.9], [0.01, 0.1], [])
