"""Turn arrays and pandas objects into aligned, named float64 columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..core.arrays import Array, Codes
from ..core.errors import IVError, quoted
from ..core.limits import check_cost
from ..formula.columns import Block, align, as_numbers, from_arrow, stays_sparse
from ..formula.labels import spelt_alike


def as_columns(role: str, value: Any) -> tuple[Any, list[str]]:
    """Copy `value` into a float64 matrix, sparse if it is large and was, and name its columns."""
    if type(value) is np.ndarray and value.dtype == np.float64 and 0 < value.ndim < 3:
        array = np.array(value[:, None] if value.ndim == 1 else value)
        return array, _numbered(role, array.shape[1])
    if isinstance(value, Block):
        return _thinned(role, value.values), list(value.names)
    value = from_arrow(value)
    if isinstance(value, pd.Series):
        name = role if value.name is None else str(value.name)
        return np.array(as_numbers(name, value))[:, None], [name]
    if isinstance(value, pd.DataFrame):
        unnamed = isinstance(value.columns, pd.RangeIndex)
        names = _numbered(role, value.shape[1]) if unnamed else [str(c) for c in value.columns]
        return _from_frame(value, names), names
    if sparse.issparse(value):
        value = value.reshape(-1, 1) if value.ndim == 1 else value
        check_cost(f"Naming {value.shape[1]:,} columns of {role}", gigabytes=1e-7 * value.shape[1])
        if value.dtype.kind not in "fiub":
            raise IVError(f"{role} has type {value.dtype}. Convert it to real numbers.")
        copy = sparse.csr_array(value, dtype=np.float64, copy=True)
        return _thinned(role, copy), _numbered(role, copy.shape[1])
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise IVError(f"The rows of {role} differ in length. Pass a rectangular array.") from error
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2:
        raise IVError(f"{role} has {array.ndim} dimensions. Pass a vector or a matrix.")
    names = _numbered(role, array.shape[1])
    if array.dtype.kind in "fiub":
        return np.array(array, dtype=np.float64), names
    return _from_frame(pd.DataFrame(array), names), names


def as_dense(role: str, matrix: Any) -> Array:
    """A matrix as it is or, if it is sparse and there is room, as a dense array."""
    if isinstance(matrix, np.ndarray):
        return matrix
    rows, width = matrix.shape
    what = f"A dense copy of {role}, with {rows:,} rows and {width:,} columns,"
    check_cost(what, gigabytes=24e-9 * rows * width)
    return matrix.toarray(order="F")


def is_thin(matrix: Any) -> np.ndarray:
    """Which columns, dense or sparse by rows, are mostly zeros or hold only zeros and ones."""
    matrix = sparse.csr_array(matrix)
    rows, width = matrix.shape
    filled = np.bincount(matrix.indices, matrix.data != 0, width)
    ones = np.bincount(matrix.indices, matrix.data == 1, width)
    return np.asarray((2 * filled <= rows) | (ones == filled))


def from_dummies(role: str, value: Any) -> Any:
    """A sparse matrix of one category's dummies as its labels; anything else as it is.

    The rows without a dummy make up the level that was left out.
    """
    if not sparse.issparse(value):
        return value
    if value.ndim == 1 or value.shape[1] == 1:
        return value.toarray().ravel()
    dummies = sparse.csr_array(value, copy=True)
    dummies.sum_duplicates()
    dummies.eliminate_zeros()
    if (dummies.data != 1).any() or np.diff(dummies.indptr).max(initial=0) > 1:
        raise IVError(
            f"{role} is a sparse matrix, but not of one category's dummies: a row holds several "
            "entries, or one that is not 1. Pass a column of labels for each category."
        )
    return dummies.astype(np.int64) @ np.arange(1, dummies.shape[1] + 1) - 1


def as_labels(role: str, value: Any) -> dict[str, Codes]:
    """One or several columns of labels, by name, as codes in which -1 marks a missing label."""
    return {name: codes for name, (codes, _) in factorized(role, value).items()}


def factorized(role: str, value: Any) -> dict[str, tuple[Codes, pd.Index]]:
    """The codes of `as_labels`, each with the labels that they number."""
    value = from_arrow(from_dummies(role, value))
    if isinstance(value, pd.Series | pd.Index | pd.Categorical) and np.ndim(value) == 1:
        name = getattr(value, "name", None)
        return {role if name is None else str(name): pd.factorize(spelt_alike(value))}
    if np.ndim(value) > 2:
        raise IVError(f"{role} has {np.ndim(value)} dimensions. Pass columns of labels.")
    frame = pd.DataFrame(value)
    unnamed = isinstance(frame.columns, pd.RangeIndex)
    names = _numbered(role, frame.shape[1]) if unnamed else list(map(str, frame.columns))
    if len(set(names)) < len(names):
        raise IVError(f"{role} lists a variable twice: {quoted(names)}. List each once.")
    return {name: pd.factorize(spelt_alike(frame.iloc[:, j])) for j, name in enumerate(names)}


def variable_labels(*values: Any) -> dict[str, str]:
    """The descriptions that pandas objects carry in ``attrs``, as those of a Stata file do."""
    found: dict[str, str] = {}
    for value in values:
        if isinstance(value, pd.Series | pd.DataFrame):
            labels = value.attrs.get("variable_labels")
            found |= labels if isinstance(labels, dict) else {}
    return found


def side_by_side(value: Any, rows: int) -> Any:
    """A list or dict of whole columns as one frame or array; anything else as it is."""
    if isinstance(value, Mapping) and all(np.ndim(column) == 1 for column in value.values()):
        value = [pd.Series(column, name=name) for name, column in value.items()]
    if not isinstance(value, list | tuple) or len(value) == rows:
        return value
    if not value or not all(np.ndim(column) == 1 for column in value):
        return value or None
    columns, index = align({f"column {j + 1}": column for j, column in enumerate(value)})
    names = [getattr(column, "name", None) for column in value]
    frame = pd.DataFrame(columns).set_axis(
        pd.RangeIndex(len(value)) if None in names else names, axis=1
    )
    return frame if index is not None else frame.to_numpy(object)


def _thinned(role: str, matrix: Any) -> Any:
    """Keep a matrix sparse only where that pays."""
    if not sparse.issparse(matrix):
        return matrix
    rows, width = matrix.shape
    if role in ("y", "endog") or not stays_sparse(rows * width, width):
        return as_dense(role, matrix)
    return sparse.csr_array(matrix)


def _from_frame(frame: pd.DataFrame, names: list[str]) -> Array:
    if all(isinstance(dtype, np.dtype) and dtype.kind in "fiub" for dtype in frame.dtypes):
        return frame.to_numpy(dtype=np.float64, copy=True)
    array = np.empty(frame.shape, order="F")
    for j, name in enumerate(names):
        array[:, j] = as_numbers(name, frame.iloc[:, j])
    return array


def _numbered(role: str, count: int) -> list[str]:
    return [role] if count == 1 else [f"{role}.{j}" for j in range(count)]
