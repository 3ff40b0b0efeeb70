"""Two readings of the text that the paper's figures rule out."""

import numpy as np
import pandas as pd

from ..._kernels.smoother import LocalLinear
from .designs import GRID, Sample, fit, truth


def coefficient_of_z2(sample: Sample) -> Sample:
    """Our scan of Section 3 has g1(z2) where model (1) has g1(z1)."""
    return sample._replace(y=truth(sample.z1)[:, 0] + truth(sample.z2)[:, 1] * sample.x + sample.u)


def remark_3_on_x(sample: Sample, bandwidth: float) -> pd.DataFrame:
    """Remark 3's last model fitted by least squares on x, which the paper does not propose."""
    model, order = sample.model(), np.argsort(sample.z1)
    pilot = fit(model, bandwidth, np.r_[GRID, sample.z1]).curves
    partial = sample.y - pilot["Intercept"].to_numpy()[len(GRID) :]
    order = order[~np.isnan(partial[order])]
    last = LocalLinear(sample.z1[order], np.array([sample.x, partial])[:, order], GRID, bandwidth)
    return pilot.iloc[: len(GRID)].assign(endog=last.theta[:, 0])
