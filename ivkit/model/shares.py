"""Line the shares of a shift-share instrument up with a model's rows."""

from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array, Codes
from ..core.errors import IVError
from ..core.limits import check_cost
from ..formula.columns import align
from .inputs import as_columns, as_dense, as_labels
from .sample import Sample


def matched_shares(sample: Sample, shares: Any, clusters: Any) -> tuple[Array, list[str], Codes]:
    """The weighted shares of the rows used, and the names and clusters of the sectors in them."""
    data = sample.data
    labels, kept, _ = data.source
    labelled = isinstance(shares, pd.DataFrame) and labels is not None and shares.index.is_unique
    if labelled and len(shares) > data.rows and data.index.isin(shares.index).all():
        shares = shares.loc[data.index]
    if np.shape(shares)[:1] == (data.rows,) and data.rows < len(kept):
        labels, kept = None if labels is None else data.index, kept[kept]
    rows = kept if labels is None else pd.Series(kept, labels)
    shares = align({"the model's data": rows, "shares": shares})[0].get("shares", rows[:0])
    values, names = as_columns("shares", shares)
    if np.ndim(shares) != 2:
        raise IVError(
            "shares must be a matrix, with a row per observation and a column per sector."
        )
    values = values[np.flatnonzero(kept)]
    present = np.flatnonzero(np.ravel((values != 0).sum(axis=0)))
    if len(present) >= data.rows:
        raise IVError(
            f"shares has {len(present)} sector(s) for {data.rows} rows, and shift_share needs "
            "fewer sectors than rows to recover the shocks. Merge sectors."
        )
    cells, what = data.rows * len(names), f"shift_share with {len(names):,} sectors"
    check_cost(what, seconds=2 * cells * len(names) / 1e10, gigabytes=32e-9 * cells)
    values = as_dense("shares", values)
    if len(bad := np.argwhere(~np.isfinite(values))):
        raise IVError(
            f"shares is missing or infinite in row {data.index[bad[0, 0]]}, sector "
            f"{names[bad[0, 1]]!r}. Set it to zero if the sector is absent, or drop the row."
        )
    codes = [np.arange(len(names))]
    if clusters is not None:
        sectors = shares.columns.to_series() if isinstance(shares, pd.DataFrame) else codes[0]
        given = align({"the columns of shares": sectors, "sector_clusters": clusters})[0]
        codes = list(as_labels("sector_clusters", given["sector_clusters"]).values())
    if len(codes) != 1 or codes[0].min() < 0:
        raise IVError("sector_clusters must hold one label for each sector, with none missing.")
    exposure = values[:, present] * sample.ones[:, None]
    return exposure, [names[j] for j in present], pd.factorize(codes[0][present])[0]


def centred_instrument(sample: Sample) -> Array:
    """The first instrument, weighted and centred, with the controls and effects left in it."""
    ones = sample.ones
    z = ones * sample.raw("instruments")[:, 0]
    return np.asarray(z - ones * (ones @ z) / (ones @ ones))
