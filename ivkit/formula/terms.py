"""Multiply evaluated factors out into the columns of terms, with formulaic's names and coding.

A category is never expanded by itself: a term's entries are found from the codes, so time and
memory grow with the rows and not with rows times levels.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..core.errors import warn
from ..core.limits import check_cost
from .columns import Block, stays_sparse
from .references import Margins, has_own_coding, has_reference
from .text import expressions
from .variables import Category

COPIES = 3  # of the expanded columns, alive at once while a model is built
BYTES_PER_NAME = 200
Scope = tuple[tuple[str, bool], ...]  # factors, and whether each leaves out its reference level


class Numbers(NamedTuple):
    """A numeric factor: its columns by the suffix of their names, which is empty for a lone one."""

    columns: dict[str, np.ndarray]
    spans_intercept: bool = False  # as a spline basis may; its first column is then the reference


class Product(NamedTuple):
    """The columns of one scope. Those of the first factor vary fastest."""

    term: str
    scale: float
    names: list[list[str]]
    factors: list[Any]  # a list of columns, or a pair of codes and a coding matrix

    @property
    def width(self) -> int:
        return math.prod(map(len, self.names))

    @property
    def coded(self) -> bool:
        return any(isinstance(factor, tuple) for factor in self.factors)

    def size(self, rows: int) -> float:
        """About how many entries are not zero."""
        return rows * math.prod(
            float(len(f) if isinstance(f, list) else max(f[1].nnz / f[1].shape[0], 1))
            for f in self.factors
        )

    def label(self, columns: np.ndarray) -> list[str]:
        if not self.names:
            return ["Intercept"]
        places = np.unravel_index(columns, [len(names) for names in self.names], order="F")
        parts = [np.array(n, object)[place] for n, place in zip(self.names, places, strict=True)]
        return [":".join(cell) for cell in zip(*parts, strict=True)]


def products(
    terms: Iterable[Any],
    before: Iterable[Any],
    factors: dict[str, Numbers | Category],
    restore: Callable[[str], str],
    margins: Margins,
) -> Iterator[Product]:
    """Code `terms` so that they repeat nothing that they, or the terms `before`, already span."""
    spanned: set[frozenset[tuple[str, bool]]] = set()
    for wanted, term in [*((False, term) for term in before), *((True, term) for term in terms)]:
        exprs = expressions(term)
        scale = math.prod(float(f.expr) for f in term.factors if f.expr not in exprs)
        options = [
            [((e, True),), ()] if factors[e].spans_intercept else [((e, False),)] for e in exprs
        ]
        scopes: list[Scope] = [sum(choice, ()) for choice in itertools.product(*options)]
        scopes = [scope for scope in scopes if frozenset(scope) not in spanned]
        chosen = [expr for expr in exprs if len(exprs) > 1 and has_own_coding(factors[expr])]
        if chosen:
            scopes = [
                scope
                for scope in scopes
                if len(scope) == len(exprs) or not margins.span([expr for expr, _ in scope])
            ]
        spanned.update(map(frozenset, scopes))
        if not wanted:
            continue
        for scope in _merge(scopes):
            for expr in chosen:
                if (expr, False) in scope and has_reference(factors[expr]):
                    rest = restore(":".join(other for other in exprs if other != expr))
                    warn(
                        f"In {restore(str(term))} every level has a coefficient, and none is the "
                        f"reference. To measure them against it, add the term {rest}."
                    )
            coded = [_code(factors[expr], reduced) for expr, reduced in scope]
            stems = [restore(expr) for expr, _ in scope]
            yield Product(
                restore(str(term)),
                scale,
                [[stem + end for end in c[0]] for stem, c in zip(stems, coded, strict=True)],
                [factor for _, factor in coded],
            )


def _merge(scopes: list[Scope]) -> list[Scope]:
    """Join a scope and its product with a reduced factor, into its product with the full one."""
    merged: list[Scope] = []
    for scope in sorted(scopes, key=len):
        for other in merged:
            extra = set(scope) - set(other)
            if len(scope) == len(other) + 1 and len(extra) == 1 and min(extra)[1]:
                full = tuple((expr, cut and (expr, cut) not in extra) for expr, cut in scope)
                merged = _merge([*(kept for kept in merged if kept != other), full])
                break
        else:
            merged.append(scope)
    return merged


def _code(factor: Numbers | Category, reduced: bool) -> tuple[list[str], Any]:
    if isinstance(factor, Numbers):
        return list(factor.columns)[reduced:], list(factor.columns.values())[reduced:]
    levels, contrasts = list(factor.levels), factor.contrasts
    coding = sparse.csr_array(contrasts.get_coding_matrix(levels, reduced, sparse=True))
    pattern = contrasts.get_factor_format(levels, reduced)
    fields = contrasts.get_coding_column_names(levels, reduced)
    if coding.shape[0] != len(levels):
        raise ValueError(f"the contrasts have {coding.shape[0]} rows, for {len(levels)} levels")
    if factor.codes.min() < 0:  # outside the levels: the code -1 finds a last row of zeros
        coding.resize((len(levels) + 1, len(fields)))
    return [pattern.format(name="", field=field) for field in fields], (factor.codes, coding)


def check_size(parts: Iterable[list[Product]], rows: int) -> None:
    """Refuse a formula whose columns would not fit in memory, before building any."""
    widths: dict[str, float] = {}
    need = 0.0
    for part in parts:
        thin = _is_sparse(part, rows)
        for product in part:
            widths[product.term] = widths.get(product.term, 0.0) + product.width
            cells = 1.5 * product.size(rows) if thin else float(rows * product.width)
            need += 8 * COPIES * cells + BYTES_PER_NAME * product.width
    term = max(widths, key=widths.__getitem__)
    check_cost(
        f"A formula with {sum(widths.values()):,.0f} columns ({widths[term]:,.0f} from {term}) on "
        f"{rows:,} rows",
        gigabytes=1e-9 * need,
    )


def _is_sparse(part: list[Product], rows: int) -> bool:
    cells = rows * sum(product.width for product in part)
    dummies = sum(product.width for product in part if product.coded)
    return stays_sparse(cells, dummies, sum(product.size(rows) for product in part))


def build(part: list[Product], rows: int) -> Block | None:
    """The columns of one part of a formula."""
    part, thin = [product for product in part if product.width], _is_sparse(part, rows)
    pieces = [_entries(product, rows) if thin or product.coded else None for product in part]
    labels = [
        product.label(np.arange(product.width) if piece is None else piece[1])
        for product, piece in zip(part, pieces, strict=True)
    ]
    names = [name for label in labels for name in label]
    if not names:
        return None
    if thin:
        values = sparse.hstack([piece[0].tocsr() for piece in pieces if piece], format="csr")
        return Block(values, names)
    values, first = np.zeros((rows, len(names)), order="F"), 0
    for product, piece, label in zip(part, pieces, labels, strict=True):
        if piece:
            values[piece[0].row, first + piece[0].col] = piece[0].data
        else:
            _multiply_out(product, values[:, first : first + len(label)])
        first += len(label)
    return Block(values, names)


def _multiply_out(product: Product, out: np.ndarray) -> None:
    """Write the columns of a product of numeric factors into `out`."""
    for j, backwards in enumerate(itertools.product(*product.factors[::-1])):
        columns = backwards[::-1]
        out[:, j] = columns[0] if columns else 1.0
        for column in columns[1:]:
            out[:, j] *= column
    if product.scale != 1:
        out *= product.scale


def _entries(product: Product, size: int) -> tuple[sparse.coo_array, np.ndarray]:
    """The row-wise Kronecker product of the factors, and which of its columns are kept."""
    rows = np.arange(size, dtype=np.int32 if product.size(size) < 2**30 else np.int64)
    columns, values, stride = np.zeros(size, np.int64), np.full(size, float(product.scale)), 1
    for factor, names in zip(product.factors, product.names, strict=True):
        if isinstance(factor, list):
            values = np.column_stack([values * column[rows] for column in factor]).ravel()
            columns = (columns[:, None] + stride * np.arange(len(names))).ravel()
            rows = rows.repeat(len(names))
        elif np.diff(factor[1].indptr).max() <= 1:  # dummies, the usual case
            codes, coding = factor[0][rows], factor[1]
            values *= coding.sum(axis=1)[codes]
            columns += ((coding != 0) @ (stride * np.arange(len(names))))[codes]
        else:
            codes = factor[0][rows]
            picked, counts = factor[1][codes], np.diff(factor[1].indptr)[codes]
            values = values.repeat(counts) * picked.data
            columns = columns.repeat(counts) + stride * picked.indices.astype(np.int64)
            rows = rows.repeat(counts)
        stride *= len(names)
    if not values.all():
        filled = np.flatnonzero(values)
        rows, columns, values = rows[filled], columns[filled], values[filled]
    if stride > size and len(product.names) > 1:  # most cells are empty, too many to name
        kept, columns = np.unique(columns, return_inverse=True)
    else:
        kept = np.arange(stride)
    return sparse.coo_array((values, (rows, columns.astype(rows.dtype))), (size, len(kept))), kept
