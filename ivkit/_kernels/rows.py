"""Collapse repeated rows, so that work on discrete data grows with the number of cells."""

import numpy as np

BLOCK_CELLS = 1 << 19


def distinct_rows(*arrays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Group equal rows of matrices placed side by side: ``x[first][inverse]`` equals ``x``.

    Rows are grouped by a weighted sum and then compared exactly. Two that merely share the sum
    stay apart. When no row repeats, both results count from 0 to n - 1.
    """
    rows = len(arrays[0])
    if rows < 1000:  # in a small sample one continuous column usually settles it
        for column in (np.sort(x[:, 0]) for x in arrays if x.shape[1]):
            if (column[1:] != column[:-1]).all():
                return np.arange(rows), np.arange(rows)
    key, width = np.zeros(rows), 0
    for x in arrays:
        if x.shape[1]:
            size = np.abs(x[:: max(rows // 16, 1)]).max(axis=0)
            weights = 2 + np.sin(np.arange(width + 1, (width := width + x.shape[1]) + 1.0) ** 2)
            key += np.einsum("ij,j->i", x, weights / np.where(size > 0, size, 1))
    ordered = np.sort(key)
    if (ordered[1:] != ordered[:-1]).all():
        return np.arange(rows), np.arange(rows)
    _, first, inverse = np.unique(key, return_index=True, return_inverse=True)
    differs = np.zeros(rows, bool)
    for x in arrays:
        if x.flags.f_contiguous:
            for column in x.T:
                differs |= column != column[first][inverse]
            continue
        step = max(BLOCK_CELLS // max(x.shape[1], 1), 1)
        for start in range(0, rows, step):
            block = slice(start, start + step)
            differs[block] |= (x[block] != x[first[inverse[block]]]).any(axis=1)
    strays = np.flatnonzero(differs)
    inverse[strays] = len(first) + np.arange(len(strays))
    first = np.concatenate([first, strays])
    return (first, inverse) if len(first) < rows else (np.arange(rows), np.arange(rows))


def sum_by_cell(values: np.ndarray, inverse: np.ndarray, cells: int) -> np.ndarray:
    """Add up the rows of `values` within the groups of `distinct_rows`."""
    if cells == len(values):
        return values
    return np.column_stack([np.bincount(inverse, column, cells) for column in values.T])
