"""The t ratios of k-class estimators on many wild bootstrap samples at once."""

import numpy as np
from scipy import sparse

from ..core.arrays import Array
from ..model.compressed import Space


def restricted(space: Space, beta: float) -> tuple[Array, Array, Array]:
    """The errors u under the hypothesis, and the efficient first stage's signal and errors.

    That first stage regresses x on the instruments and u, and keeps the instruments' part.
    """
    u = space.y - beta * space.x
    fitted_x, fitted_u = space.fit(np.column_stack([space.x, u])).T
    left = u - fitted_u
    signal = fitted_x - fitted_u * (left @ space.x) / (left @ left)
    return u, signal, space.x - signal


def liml_kappa(space: Space) -> float:
    """LIML's kappa on the data themselves."""
    x, y = space.x[:, None], space.y[:, None]
    return float(_liml_kappas(x, y, space.fit(x), space.fit(y))[0])


def t_ratios(space: Space, beta: float, signs: Array, kappa: float, after_liml: bool) -> Array:
    """The t ratio of `beta` for each column of `signs`, which has a row for each unit.

    With `after_liml`, `kappa` is added to each sample's own LIML kappa.
    """
    errors, signal, v = restricted(space, beta)
    by_row = signs[space.units]
    x = signal[:, None] + space.partial(by_row * v[:, None])
    u = space.partial(by_row * errors[:, None])
    fitted = space.fit(x)
    kappas = kappa + _liml_kappas(x, u, fitted, space.fit(u)) if after_liml else kappa
    instrument = x + kappas * (fitted - x)
    slope = _dots(instrument, x)
    gap = _dots(instrument, u) / slope
    rows = len(space.units)
    by_unit = sparse.csc_array((np.ones(rows), space.units, np.arange(rows + 1)))
    scores = by_unit @ (instrument * (u - gap * x))
    return np.asarray(gap * np.abs(slope) / np.sqrt(_dots(scores, scores)))


def _liml_kappas(x: Array, u: Array, fitted_x: Array, fitted_u: Array) -> Array:
    """By column, from the lesser root of det([x, u]'(P - root I)[x, u]) = 0."""
    xx, xu, uu = _dots(x, x), _dots(x, u), _dots(u, u)
    pxx, pxu, puu = _dots(x, fitted_x), _dots(x, fitted_u), _dots(u, fitted_u)
    square, constant = xx * uu - xu**2, pxx * puu - pxu**2
    half = (xx * puu + uu * pxx) / 2 - xu * pxu
    root = constant / (half + np.sqrt(np.maximum(half**2 - square * constant, 0)))
    return np.asarray(1 / (1 - np.maximum(root, 0)))


def _dots(a: Array, b: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->j", a, b))
