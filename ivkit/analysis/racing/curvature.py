"""Find the nonlinear terms that a model leaves out and that its residuals plainly show."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ...core.arrays import Array, Codes
from ...model.sample import Sample

FALSE_ALARMS = 0.01  # the chance of finding a term where there is none
MOST_TERMS = 10
MOST_CELLS = 4_000_000  # candidates times rows
MOST_VARIABLES, PAIRED = 100, 16  # that are bent, of each role; and that are multiplied in pairs
SPANNED = 1e-6  # the share of a candidate's length below which the model already holds it
BENDS: list[Callable[[Array], Array]] = [
    np.square,
    lambda z: z**3,
    np.abs,
    lambda z: np.cos(2 * z),
    lambda z: np.sin(2 * z),
]


class Curvature(NamedTuple):
    """Orthonormal bases of the terms found, and the variables in them.

    Both are orthogonal to the model's instruments, controls and effects, and to each other.
    """

    controls: Array
    instruments: Array
    control_names: list[str]
    instrument_names: list[str]


class _Term(NamedTuple):
    names: tuple[str, ...]
    of_instruments: bool
    values: Array


def find_curvature(sample: Sample, residuals: Array, groups: Codes | None) -> Curvature:
    """Choose terms one at a time, while a score test that allows for the search rejects.

    `residuals` are those of [endog, y] on the instruments, controls and effects. A term in the
    controls may show in any of them. One with an instrument must show in the first stage.
    """
    terms = list(itertools.islice(_candidates(sample), max(MOST_CELLS // sample.rows, 1)))
    if not terms:
        return Curvature(residuals[:, :0], residuals[:, :0], [], [])
    columns = sample.from_rows(np.column_stack([term.values for term in terms]))
    lengths = np.linalg.norm(columns, axis=0)
    columns = columns - sample.project(columns)
    of_instruments = np.array([term.of_instruments for term in terms])
    critical = -ndtri(FALSE_ALARMS / (2 * len(terms) * residuals.shape[1]))
    chosen: list[int] = []
    left = columns
    while len(chosen) < MOST_TERMS:
        ratios = np.array([_score_ratios(left, column, groups) for column in residuals.T])
        ratios[-1, of_instruments] = 0
        best = ratios.max(axis=0) * (np.linalg.norm(left, axis=0) > SPANNED * lengths)
        if best.max() < critical:
            break
        # Among terms that pass, take the one that explains most: ratios favour bounded terms.
        passed = np.flatnonzero(best >= critical)
        unit = left[:, passed] / np.linalg.norm(left[:, passed], axis=0)
        shares = (unit.T @ residuals) ** 2 / (residuals**2).sum(axis=0)
        winner = shares.sum(axis=1).argmax()
        chosen.append(int(passed[winner]))
        direction = unit[:, [winner]]
        left = left - direction @ (direction.T @ left)
        residuals = residuals - direction @ (direction.T @ residuals)
    in_controls = [j for j in chosen if not of_instruments[j]]
    in_instruments = [j for j in chosen if of_instruments[j]]
    basis = np.linalg.qr(columns[:, in_controls + in_instruments])[0]

    def names(positions: list[int]) -> list[str]:
        return list(dict.fromkeys(name for j in positions for name in terms[j].names))

    controls, instruments = np.hsplit(basis, [len(in_controls)])
    return Curvature(controls, instruments, names(in_controls), names(in_instruments))


def _score_ratios(columns: Array, residuals: Array, groups: Codes | None) -> Array:
    """The absolute t ratio of each column's score, with its variance taken under the null."""
    scores = columns * residuals[:, None]
    if groups is not None:
        scores = np.column_stack([np.bincount(groups, column) for column in scores.T])
    spread = np.linalg.norm(scores, axis=0)
    return np.asarray(np.abs(scores.sum(axis=0)) / np.where(spread > 0, spread, np.inf))


def _candidates(sample: Sample) -> Iterator[_Term]:
    """Squares first, then other bends of one variable, then products of two. Not of categories."""
    data, variables = sample.data, []
    for role in ("instruments", "exog"):
        plain = [(j, name) for j, name in enumerate(data.names[role]) if "[" not in name]
        for j, name in plain[: min(MOST_VARIABLES, MOST_CELLS // sample.rows)]:
            column = data.column(role, j)
            if column.std() > 0:
                standard = (column - column.mean()) / column.std()
                variables.append(_Term((name,), role == "instruments", standard))
    continuous = [term for term in variables if len(np.unique(term.values)) > 2]
    for bend, term in itertools.product(BENDS, continuous):
        yield term._replace(values=bend(term.values))
    if len(variables) <= PAIRED:
        for a, b in itertools.combinations(variables, 2):
            yield _Term(a.names + b.names, a.of_instruments, a.values * b.values)
