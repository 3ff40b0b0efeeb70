"""The weights and the dependence of the rows of a residual function."""

from typing import Any

import numpy as np
import pandas as pd

from ...core.arrays import Array
from ...core.errors import IVError
from ...model.inputs import align
from ...model.model import Model, prepare
from ...model.ordered import describe


class Sampling:
    """How the rows were sampled. A `Model` of nothing but the rows checks and holds the options.

    `labels` is the index of the rows, if they have one.

    Attributes
    ----------
    shares : each row's weight, scaled to mean one; or None.
    covariance : the choice of covariance.
    nobs, units : the observations, and how many of them, or of clusters, are independent.
    notes : what a summary should say.
    """

    def __init__(
        self,
        method: str,
        rows: int,
        labels: pd.Index | None,
        clusters: Any,
        weights: Any,
        weight_type: str,
        cov: str | None,
        lags: int | None,
    ) -> None:
        for name, value in (("clusters", clusters), ("weights", weights)):
            if isinstance(value, str):
                raise IVError(
                    f"{method} has no data in which to find {name}={value!r}. Pass the values, as "
                    f"in {name}=data[{value!r}]."
                )
        if cov is None:
            cov = "robust" if clusters is None else "clustered"
        if cov == "clustered" and clusters is None:
            raise IVError("cov='clustered' needs clusters. Pass clusters=, with a label per row.")
        numbers: Any = np.arange(float(rows))
        if labels is not None:
            numbers = pd.Series(numbers, labels)
        given = align({"residual": numbers, "clusters": clusters, "weights": weights})[0]
        if clusters is not None and np.any(pd.isna(given["clusters"])):
            raise IVError(
                "A label in clusters is missing. Drop such rows from conditioning and from the "
                "data that residual uses."
            )
        model = Model(
            numbers,
            None,
            None,
            clusters=clusters,
            weights=weights,
            weight_type=weight_type,
            missing="raise",
        )
        sample, self.covariance = prepare(model, method, cov, lags)
        self._used = model.y.astype(np.intp)  # a zero weight drops its row
        self.shares: Array | None = None
        if weights is not None:
            self.shares = np.zeros(rows)
            self.shares[self._used] = sample.from_rows(np.ones(len(self._used))) ** 2
            self.shares /= self.shares.mean()
        self.nobs, self.notes = model.nobs, describe(sample)
        self.units = self.covariance.groups or self.nobs // (self.covariance.lags + 1)

    def independent_sums(self, terms: Array) -> Array:
        """Rows whose outer products add up to the variance of the sum of the weighted `terms`."""
        return self.covariance.independent_sums([terms[self._used]])

    def weighted(self, values: Array) -> Array:
        """Each row of an array times its share."""
        return values if self.shares is None else (values.T * self.shares).T
