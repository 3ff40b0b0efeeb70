"""Which columns are redundant, judged by the precision that they were stored with."""

import re
from collections.abc import Sequence

import numpy as np

from ..algebra.columns import Columns, Demeaned
from ..algebra.linalg import DEPENDENT, NO_PIVOT, Factor, dependent_columns, factorise
from ..core.arrays import Array, Codes
from ..core.errors import IVError, quoted, warn
from .observations import Observations

SINGLE = 6e-8  # the relative rounding of single precision, which Stata stores by default
ABSORBED = 1e-10  # and what absorbing may leave of a column that the effects span
ROUNDED = 1e-4  # a residual this small against its column may be a text file's rounding


def factor_columns(
    data: Observations, columns: Columns, roles: Sequence[str], width: int
) -> Factor:
    """`factorise` the intercept and the columns of `roles`, each with its own precision."""
    return factorise(columns, width, lambda norms: norms * _precision(data, roles) / DEPENDENT)


def spanned_by_effects(
    data: Observations, role: str, places: Codes, left: Array, removed: Array
) -> Codes:
    """Which of the dense columns at `places` in `role` the effects span, counted among them.

    Absorbing has taken the sums of squares `removed` from them, and has `left` the rest.
    """
    shares = np.sqrt(left / np.maximum(left + removed, np.finfo(float).tiny))
    found = np.flatnonzero(shares <= 2 * SINGLE)
    sure = [shares[j] <= ABSORBED or _is_single(data.column(role, places[j])) for j in found]
    return found[sure]


def sparse_spanned_by_effects(columns: Demeaned) -> Codes:
    """The sparse columns that the effects span.

    Their sums of squares suggest them, and the rows of one mixture of them must confirm it.
    """
    found = np.flatnonzero(columns.removed >= (1 - NO_PIVOT) * columns.squares)
    weights = np.zeros(columns.count)
    weights[found] = np.cos(found**2.0) / np.sqrt(columns.squares[found])
    return found if np.linalg.norm(columns.times(weights)) <= ABSORBED else found[:0]


def drop_redundant_controls(data: Observations, columns: Columns) -> bool:
    """Drop the dummies that earlier controls span, and the controls that dummies span.

    `columns` are the intercept and the controls. Any other dependence is left to be refused.
    """
    start, levels = int(data.intercept), data.is_dummy("exog")
    dependent = factor_columns(data, columns, ["exog"], columns.width).dependent

    def is_dummy(j: int) -> bool:
        return bool(levels[j]) or bool(np.isin(data.column("exog", j), (0, 1)).all())

    lost, chosen = [], []
    for column, parts in dependent.items():
        j, others = column - start, [i - start for i in parts if i >= start]
        if is_dummy(j) or (others and all(map(is_dummy, others))):
            lost.append(j)
            chosen += [i for i in (j, *others) if not levels[i]]
            _warn_of_second_reference(
                data.names["exog"][j], [data.names["exog"][i] for i in others]
            )
    if lost:
        names = [data.names["exog"][j] for j in dict.fromkeys(chosen)]
        data.drop_columns("exog", lost, f"{len(lost):,} control(s) collinear with the others")
        if names:
            warn(
                f"{data.notes[-1]} The other coefficients stand, but those of {quoted(names)} "
                "are contrasts with what was dropped, or not identified. Remove a column yourself."
            )
    return bool(lost)


def _warn_of_second_reference(lost: str, others: list[str]) -> None:
    """Warn if a term with a chosen reference loses a level that its `others` span."""
    term, *terms = (re.sub(r"\[[^\]]*\]", "", name) for name in (lost, *others))
    if "treatment(" in term.lower() and term in terms:
        warn(
            f"One reference level does not identify {term}, so {lost!r} is left out too, and the "
            "other levels are measured against both. In an event study, add units that are never "
            "treated, or pool the most distant periods."
        )


def may_hold_dummies(data: Observations) -> bool:
    """A cheap look for what `drop_redundant_controls` could drop."""
    exog = data.arrays["exog"]
    if exog.shape[1] < 2:
        return False
    if data.is_dummy("exog").any():
        return True
    head = exog[:32] if isinstance(exog, np.ndarray) else exog[:32].toarray()
    binary = (head * head == head).all(axis=0).sum()
    return bool(binary >= (1 if data.effects else 2))


def check_regressors(data: Observations, triangle: Array, removed: Array) -> None:
    """Refuse collinear regressors, given the factor of the centred [1, exog, endog]."""
    squares, pivots = np.einsum("ij,ij->j", triangle, triangle), triangle.diagonal() ** 2
    if (pivots > ROUNDED**2 * (squares + removed)).all():
        return
    sizes = np.sqrt(squares + removed) * _precision(data, ["exog", "endog"]) / DEPENDENT
    refuse_collinear(data, dependent_columns(triangle, sizes))
    places = [(role, j) for role in ("exog", "endog") for j in range(len(data.names[role]))]
    for column in np.flatnonzero(pivots < ROUNDED**2 * squares):
        role, j = places[column - data.intercept]
        values = data.column(role, j)
        decimals = next((d for d in range(10) if (values == values.round(d)).all()), 0)
        if decimals > 3 and pivots[column] < data.nobs * (3 * 10.0**-decimals) ** 2:
            warn(
                f"The regressors before {data.names[role][j]!r} explain all but "
                f"{pivots[column] / squares[column]:.0e} of its variance. If they are collinear "
                "but for rounding, their coefficients mean nothing: remove one of them."
            )


def refuse_collinear(data: Observations, dependent: dict[int, list[int]]) -> None:
    """Name the first regressor in `dependent`, if there is one, and those that make it up."""
    names = data.param_names
    for column, others in dependent.items():
        parts = quoted(names[j] for j in others)
        if not others:
            parts = "the absorbed effects" if data.effects else "the intercept"
        elif data.effects:
            parts += " and the absorbed effects"
        elif data.constant:
            parts += " and a constant"
        raise IVError(
            f"The regressors are collinear: {names[column]!r} is a linear combination of {parts}. "
            "Remove one of them."
        )


def _precision(data: Observations, roles: Sequence[str]) -> Array:
    """The relative rounding of the intercept and of each column of `roles`."""
    single = [False] if data.intercept else []
    for role in roles:
        array = data.arrays[role]
        if isinstance(array, np.ndarray):
            single += map(_is_single, array.T)
        else:
            own, numeric = np.zeros(array.shape[1], bool), np.flatnonzero(data.is_numeric(role))
            head = array[:: _step(data.rows)][:, numeric].toarray()
            own[numeric] = [_is_single(column) for column in head.T]
            single += own.tolist()
    # Powers that are taken in double precision of one such column are exact, however collinear.
    rounded = np.array(single) & (sum(single) > 1)
    return np.where(rounded, SINGLE, ABSORBED if data.effects else DEPENDENT)


def _is_single(values: Array) -> bool:
    """Whether the values fit single precision, and need most of its digits."""
    head = values[:: _step(len(values))]
    with np.errstate(over="ignore"):
        single = head.astype(np.float32)
    fine = (single.view(np.uint32) & 0x7 != 0) & (head != np.floor(head))
    return bool((single == head).all() and fine.any())


def _step(rows: int) -> int:
    """The distance between the rows that are enough to tell a column's precision."""
    return max(rows // 256, 1)
