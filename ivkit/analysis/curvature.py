"""Whether bends and products of some variables predict a regressor beyond its linear first stage.

It looks at the first stage alone, and never at the outcome.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from ..core.arrays import Array
from ..linear.covariance import Covariance
from ..model.sample import Sample

FEW_COLUMNS = 6  # up to which each gets three bends, and each pair a product
ROWS_PER_TERM = 4
OVERLAP = 0.05  # a share of variation, beyond twice what chance gives
MOST_CELLS = 3e7  # rows times terms, beyond which the check is not made


class Curvature(NamedTuple):
    """What nonlinear terms add to the first stage.

    `gain` is the variation of the regressor that they explain, and `linear` what the instruments
    explain as they stand, both less what chance would. `fitted` is the terms' part, by row.
    """

    pvalue: float
    gain: float
    linear: float
    fitted: Array


def curvature(
    sample: Sample, covariance: Covariance, role: str, beyond: str | None = None
) -> Curvature | None:
    """Test the terms of `role`, "instruments" or "exog", given those of the role `beyond`.

    It returns None if there are no such terms, or too many to test.
    """
    terms = _terms(sample, role)
    if beyond:
        given = _basis(_terms(sample, beyond))
        terms = terms - given @ (given.T @ terms)
    basis = _basis(terms)
    if not basis.shape[1]:
        return None
    x = sample.partial(sample.endog)[:, 0]
    residuals = x - sample.project(x)
    factor = covariance.factor(sample.controls + sample.rank)
    scores, variance = basis.T @ residuals, factor * covariance.meat([(basis, residuals)])
    chance, squares = variance.trace(), (variance**2).sum()
    if not chance > 0:
        return None
    # The sum of squared scores is a mixture of chi-squareds, whose first two moments are matched.
    pvalue = chdtrc(chance**2 / squares, scores @ scores * chance / squares)
    linear = x @ x - residuals @ residuals * (1 + sample.rank / sample.dof)
    gain = float(scores @ scores - chance)
    return Curvature(float(pvalue), gain, max(float(linear), 0.0), basis @ scores)


def overlaps(sample: Sample, fitted: Array, role: str) -> bool:
    """Whether the terms of `role` explain more of the column `fitted` than chance would."""
    basis = _basis(_terms(sample, role))
    share = ((basis.T @ fitted) ** 2).sum() / (fitted @ fitted)
    return bool(share > OVERLAP + 2 * basis.shape[1] / sample.dof)


def _terms(sample: Sample, role: str) -> Array:
    """The residuals of |v - knot| for each variable v, and of products, on the first stage."""
    data, none = sample.data, np.empty((sample.rows, 0))
    numeric = np.flatnonzero(~data.is_dummy(role)).tolist()
    most = min(sample.dof / ROWS_PER_TERM, MOST_CELLS / sample.rows)
    if len(numeric) > most:
        return none
    columns = [data.column(role, j) for j in numeric]
    columns = [(column - column.mean()) / column.std() for column in columns if np.ptp(column)]
    few = len(columns) <= FEW_COLUMNS and len(columns) * (len(columns) + 5) / 2 <= most
    knots = [0.2, 0.5, 0.8] if few else [0.5]
    terms = [np.abs(column - knot) for column in columns for knot in np.quantile(column, knots)]
    if few:  # clipped, so that no outlier decides
        pairs = itertools.combinations([column.clip(-3, 3) for column in columns], 2)
        terms += [first * second for first, second in pairs]
    if not terms:
        return none
    block = np.column_stack(terms)
    if sample.root is not None:
        block *= sample.root[:, None]
    return block - sample.project(block)


def _basis(terms: Array) -> Array:
    """Orthonormal columns that span the terms, without those of which only rounding is left."""
    values, vectors = np.linalg.eigh(terms.T @ terms)
    kept = values > 1e-8 * len(terms)
    return np.asarray(terms @ (vectors[:, kept] / np.sqrt(values[kept])))
