"""The simulation design of Cai and Li's Section 3."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core.arrays import Array
from ...estimators.functional.curves import Curves
from ...estimators.functional.fit import functional_coefficient
from ...model.model import Model

FIRST_STAGE = np.array([2.0, -3.0])  # C, the coefficients of z1 and z2 before n^-alpha
CORRELATION = 0.8  # of u and v
HALF_RANGE = 3.0  # z1 and z2 are uniform on (-3, 3)
GRID = np.linspace(-2.5, 2.5, 51)  # the paper states none


def truth(s: Any, derivative: int = 0) -> Array:
    """(g0, g1) at `s`, or their first or second derivatives, along the last axis."""
    t = np.asarray(s) / 2 - 1
    factor = (1.0, -t, t**2 - 0.5)[derivative] if derivative else 1.0
    return np.stack([2 * np.sin(s + derivative * np.pi / 2), 3 * np.exp(-(t**2)) * factor], -1)


class Sample(NamedTuple):
    """One draw, with the errors that only a simulation can see."""

    y: Array
    x: Array
    z1: Array
    z2: Array
    u: Array
    v: Array

    def model(self) -> Model:
        """The sample as a model, in which z1 is named "exog" and x "endog"."""
        return Model(self.y, self.x, self.z2, self.z1)

    def fitted(self) -> Array:
        """The fitted values of the paper's first stage, which has no intercept."""
        z = np.array([self.z1, self.z2])
        return np.asarray(np.linalg.solve(z @ z.T, z @ self.x) @ z)

    def reference_bandwidth(self) -> float:
        """The normal reference rule for Epanechnikov's kernel."""
        return float(2.34 * self.z1.std() * len(self.z1) ** -0.2)


def draw(rng: np.random.Generator, nobs: int, alpha: float) -> Sample:
    """y = g0(z1) + g1(z1) x + u and x = n^-alpha (2 z1 - 3 z2) + v."""
    z = rng.uniform(-HALF_RANGE, HALF_RANGE, (2, nobs))
    v, noise = rng.standard_normal((2, nobs))
    u = CORRELATION * v + np.sqrt(1 - CORRELATION**2) * noise
    x = nobs**-alpha * FIRST_STAGE @ z + v
    g0, g1 = truth(z[0]).T
    return Sample(g0 + g1 * x + u, x, z[0], z[1], u, v)


def fit(model: Model, bandwidth: Any, grid: Any = GRID) -> Curves:
    """The paper's estimator, whose first stage has no intercept, on the model of a `Sample`."""
    return functional_coefficient(
        model, "exog", grid=grid, bandwidth=bandwidth, first_stage_intercept=False
    )


def made(curves: pd.DataFrame) -> Array:
    """The mean absolute deviation errors of the two curves over their grid, NaN if one has gaps."""
    return np.abs(curves.to_numpy() - truth(curves.index.to_numpy())).mean(axis=0)
