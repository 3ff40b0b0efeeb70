"""Force, on small data, each way of computing that the size of the data would select."""

import contextlib
import math

import pytest

# Dummies stay sparse, as they do from 200,000 cells.
SPARSE = {
    "formula.columns.SMALL": 0,
    "formula.columns.NARROW": 0,
    "formula.columns.FILLED": math.inf,
    "linear.covariance.FEW_MOMENTS": 0,
}
# Rows are read in blocks and gathered in cells, and effects are absorbed by conjugate gradients.
LONG = {
    "algebra.columns.BLOCK_CELLS": 600,
    "algebra.columns.ROWS_PER_COLUMN": 0,
    "algebra.effects.DIRECT": 0,
    "model.sample.MANY_ROWS": 0,
    "linear.hat.FEW_ROWS": 0,
    "linear.pairs.BLOCK": 100,
    "linear.pairs.HELD_SQUARES": 0,
    "linear.cross_fit.BLOCK": 100,
    "linear.kernels.SMALL_CLUSTER": 5,
}
# No basis of the instruments is formed, nor their moments' variance, nor all of hybrid's features.
MANY_INSTRUMENTS = {
    "algebra.linalg.PANEL": 4,
    "linear.hat.NARROW": 0,
    "linear.residual_maker.NARROW": 0,
    "linear.pairs.FEW_FEATURES": 0,
    "linear.moments.LARGE": 2,
    "linear.curvature.HELD": 12_000,
}
ROUTES = {"small": {}, "sparse": SPARSE, "long": LONG, "huge": SPARSE | LONG | MANY_INSTRUMENTS}


@contextlib.contextmanager
def forced(route):
    """In the block, build and fit models by this one of the `ROUTES`."""
    with pytest.MonkeyPatch.context() as patch:
        for name, value in ROUTES[route].items():
            patch.setattr(f"ivkit.{name}", value)
        yield
