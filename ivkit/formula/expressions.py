"""Evaluate the Python inside a formula's terms, on the right rows and with missing values carried.

A window, such as ``lag(x)`` or ``x.cumsum()``, needs its neighbours. It is computed first, on all
rows, and becomes a column like any other. What is left sees only the rows used.
"""

# ruff: noqa: SIM905
from __future__ import annotations

import ast
import functools
import numbers
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeGuard

import numpy as np
import pandas as pd

from ..core.limits import check_cost
from .text import FUNCTIONS, called, chain
from .timeline import Timeline
from .variables import Category, as_category

LAGS = {"lag", "lead", "shift", "diff", "pct_change"}
ROLLING = {"rolling", "ewm", "expanding"}  # these give a column only after a further call
WINDOWS = LAGS | set(
    "roll cumsum cumprod cummax cummin cumcount nancumsum nancumprod accumulate ffill bfill "
    "interpolate ediff1d gradient convolve flip pad append insert concatenate hstack r_ arange "
    "linspace first last".split()
)
SCALINGS = {"center", "scale", "standardize"}  # one missing value would spread to every row
STATISTICS = SCALINGS | set(
    "poly bs cr cs cc mean std var median quantile percentile sum min max nanmean nanstd "
    "nanmedian rank transform len".split()
)
TESTS = {"isna", "isnull", "notna", "notnull", "isnan", "isfinite"}
# Functions that are written to deal with missing values, and so do not pass them on.
GUARDS = TESTS | set(
    "fillna nan_to_num combine_first replace where mask fmax fmin nansum nanmean nanmax "
    "nanmin".split()
)
OPERATORS: dict[type, Callable[..., Any]] = {
    getattr(ast, node): getattr(operator, function)
    for node, function in map(
        str.split,
        "Add add, Sub sub, Mult mul, Div truediv, FloorDiv floordiv, Mod mod, Pow pow, MatMult "
        "matmul, USub neg, UAdd pos, Eq eq, NotEq ne, Lt lt, LtE le, Gt gt, GtE ge".split(", "),
    )
}
SECONDS_PER_UNIT = 5e-4  # to run a window on one unit of a panel


class Value(NamedTuple):
    """What an expression gives, and the rows in which that is unknown, if there are any."""

    data: Any
    gaps: np.ndarray | None = None

    def take(self, rows: np.ndarray) -> Value:
        if not isinstance(self.data, pd.Series | np.ndarray) or not self.data.ndim:
            return self
        data = self.data
        data = data[rows] if isinstance(data, np.ndarray) else pd.Series(data.array.take(rows))
        return Value(data, None if self.gaps is None else _either(self.gaps[rows]))

    def masked(self) -> Any:
        """The data with NaN in the gaps, for a function that looks for them itself."""
        if isinstance(self.data, list | tuple) or self.gaps is None:
            return self.data
        if isinstance(self.data, pd.Series):
            return _number(self.data, exact=True).mask(self.gaps)
        if isinstance(self.data, np.ndarray):
            return np.where(self.gaps, np.nan, self.data.T).T
        return self.data


class Evaluator:
    """The columns of a formula, by alias, and the expressions in them."""

    def __init__(self, columns: dict[str, Any], rows: int, order: Callable[[], Timeline]) -> None:
        self.columns = {alias: Value(column, _holes(column)) for alias, column in columns.items()}
        self.windows: dict[str, str] = {}  # the text of each window, by its alias
        self._rows, self._timeline = rows, functools.cache(order)

    def prepare(self, node: Any, *, linked: bool = False, inside: bool = False) -> Any:
        """Compute the windows in an expression, and return it with aliases in their place."""
        if not isinstance(node, ast.AST) or isinstance(node, ast.Name | ast.Lambda):
            return node
        name, links = called(node), chain(node)
        rolling = not ROLLING.isdisjoint(links)
        window = rolling or name in WINDOWS
        if name in ("transform", "apply"):
            words = {getattr(n, "attr", getattr(n, "value", None)) for n in ast.walk(node)}
            window = window or not words.isdisjoint(WINDOWS | ROLLING)
        whole = not linked and (window or (inside and name in STATISTICS))
        text = ast.unparse(node) if whole else ""
        for field, child in ast.iter_fields(node):
            link = field == "func" or (rolling and field == "value")
            visit = functools.partial(self.prepare, linked=link, inside=inside or window)
            setattr(node, field, [*map(visit, child)] if isinstance(child, list) else visit(child))
        if not whole:
            return node
        value = self._window(node, name, links) if window else self.value(node, None)
        if value is None or np.shape(value.data)[:1] not in ((), (self._rows,)):
            return node  # a piece, as in np.append(0, np.diff(x))
        alias = f"_window{len(self.windows)}_"
        self.columns[alias], self.windows[alias] = value, text
        return ast.Name(alias, ast.Load())

    def needed(self, node: ast.AST) -> Iterator[str]:
        """The aliases without whose value the expression has none."""
        if isinstance(node, ast.Name) and node.id in self.columns:
            yield node.id
        elif not _guards(node):
            for child in ast.iter_child_nodes(node):
                yield from self.needed(child)

    def value(self, node: Any, rows: np.ndarray | None) -> Value:
        """Evaluate a prepared expression on `rows`, or on all."""
        if isinstance(node, ast.Name) and node.id in self.columns:
            return self.columns[node.id] if rows is None else self.columns[node.id].take(rows)
        if isinstance(node, ast.Name) and node.id in FUNCTIONS:
            return Value(as_category if node.id == "C" else FUNCTIONS[node.id])
        if isinstance(node, ast.Call):
            data, gaps = self._call(node, rows)
        elif isinstance(node, ast.BinOp | ast.UnaryOp | ast.BoolOp | ast.Compare):
            children = [c for c in ast.iter_child_nodes(node) if isinstance(c, ast.expr)]
            data, gaps = _operate(node, [self.value(child, rows) for child in children])
        elif isinstance(node, ast.List | ast.Tuple):
            items = [self.value(item, rows) for item in node.elts]
            kind = list if isinstance(node, ast.List) else tuple
            data, gaps = kind(item.masked() for item in items), _either(*(v.gaps for v in items))
        elif isinstance(node, ast.Attribute | ast.Subscript):
            data, gaps = self.value(node.value, rows)
            data = data.series() if isinstance(data, Category) else data
            if isinstance(node, ast.Attribute):
                data = getattr(data, node.attr)
            else:
                data = data[self.value(node.slice, rows).data]
        else:
            used = [n for n in ast.walk(node) if isinstance(n, ast.Name) and n.id in self.columns]
            values = {name.id: self.value(name, rows) for name in used}
            scope = FUNCTIONS | {k: v.masked() for k, v in values.items()}
            code = compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")
            data, gaps = eval(code, scope), _either(*(v.gaps for v in values.values()))
        size = self._rows if rows is None else len(rows)
        if isinstance(data, pd.Series | np.ndarray | np.generic | float | int):
            whole = np.shape(data)[:1] == (size,)
            gaps = _either(gaps, _holes(data)) if whole else None
        return Value(data, gaps)

    def _call(self, node: ast.Call, rows: np.ndarray | None) -> Value:
        name, receiver = called(node), None
        inputs = [self.value(argument, rows) for argument in node.args]
        options = {str(word.arg): self.value(word.value, rows) for word in node.keywords}
        if name == "I" and len(inputs) == 1:
            return inputs[0]
        if isinstance(node.func, ast.Attribute):
            receiver = self.value(node.func.value, rows)
            inputs.insert(0, receiver)
        inputs = [Value(v.data.series(), v.gaps) if type(v.data) is Category else v for v in inputs]
        aware = name in GUARDS | WINDOWS | ROLLING
        skips = aware or name in STATISTICS or name == "groupby"
        given = [v.masked() if skips else v.data for v in inputs]
        gaps = None if aware else _either(*(v.gaps for v in inputs))
        if name in ("where", "mask") and receiver and len(inputs) > 1 and not callable(given[1]):
            given[1], gaps = _truth(inputs[1].data, strict=False), inputs[1].gaps
        elif name in SCALINGS and gaps is not None:
            given[0] = np.asarray(given[0], float)[~gaps]
        elif name in ("add", "sub"):
            given = [*map(_number, given)]
        function = getattr(given.pop(0), name) if receiver else self.value(node.func, rows).data
        if isinstance(function, np.ufunc):
            if len(given) > function.nin:  # the next would be overwritten with the result
                raise TypeError(f"{name} takes {function.nin} argument(s), not {len(given)}")
            logical = name.startswith(("logical", "bitwise", "invert"))
            given = given if logical else [*map(_number, given)]
        data = function(*given, **{key: value.masked() for key, value in options.items()})
        if name in SCALINGS and gaps is not None:
            data = data[np.maximum(np.cumsum(~gaps) - 1, 0)] if len(data) else inputs[0].data
        return Value(data, gaps if aware else _either(gaps, *(v.gaps for v in options.values())))

    def _window(self, node: Any, name: str, links: list[str]) -> Value | None:
        timeline, grouped = self._timeline(), "groupby" in links
        if not grouped:
            timeline.confess()
        if name in LAGS and not grouped and links[-1] != "np":
            method = [node.func.value] if isinstance(node.func, ast.Attribute) else []
            given = [*method, *node.args, *(word.value for word in node.keywords)]
            if {word.arg for word in node.keywords} <= {"k", "offset", "periods"}:
                return _lag(timeline, name, *(self.value(argument, None) for argument in given))
        histories = timeline.histories()
        histories = [np.concatenate(histories)] if grouped else histories
        check_cost(f"{name} on {len(histories):,} units", seconds=SECONDS_PER_UNIT * len(histories))
        pieces = []
        for rows in histories:
            piece = self.value(node, rows).masked()
            if grouped and isinstance(piece, pd.Series) and not ROLLING.isdisjoint(links):
                piece = piece.set_axis(piece.index.get_level_values(-1)).reindex(range(len(rows)))
            if np.shape(piece)[:1] != rows.shape:
                return None
            pieces.append(piece)
        labelled = isinstance(pieces[0], pd.Series)
        data = pd.concat(pieces, ignore_index=True) if labelled else np.concatenate(pieces)
        source = np.full(self._rows, -1)
        source[np.concatenate(histories)] = np.arange(len(data))
        return _gather(Value(data, _holes(data)), source)


def _lag(timeline: Timeline, name: str, value: Value, steps: Value | None = None) -> Value:
    k = 1 if steps is None else steps.data
    if not isinstance(k, numbers.Integral):
        raise TypeError(f"{name} takes one whole number of periods, as in {name}(x, 2)")
    data = value.data.series() if isinstance(value.data, Category) else value.data
    if not isinstance(data, pd.Series | np.ndarray) or not data.ndim:
        raise TypeError(f"{name} takes a column")
    back = -int(k) if name == "lead" else int(k)
    timeline.check_lag(back)
    before = _gather(Value(data, value.gaps), timeline.earlier(back))
    if name not in ("diff", "pct_change"):
        return before
    now, then = _number(data, exact=True), _number(before.data, exact=True)
    change = now - then if name == "diff" else now / then - 1
    return Value(change, _either(value.gaps, before.gaps, _holes(change)))


def _gather(value: Value, source: np.ndarray) -> Value:
    data, gaps = value.take(source)
    return Value(data, _either(gaps, source < 0))


def _operate(node: Any, operands: list[Value]) -> Value:
    """Apply an operator. Conditions count as 0 and 1, and 0 and 1 as conditions."""
    data, gaps = [v.data for v in operands], _either(*(v.gaps for v in operands))
    if isinstance(node, ast.Compare):
        for side in filter(_is_logical, (node.left, *node.comparators)):
            if not (_is_condition(side.left) and _is_condition(side.right)):
                raise TypeError("& and | bind before a comparison; write (a > 0) & (b > 0)")
        if any(type(op) not in OPERATORS for op in node.ops):
            raise TypeError("for membership write x.isin([1, 2]), and for missing values x.isna()")
        pairs = zip(node.ops, data, data[1:], strict=False)
        tests = [_truth(OPERATORS[type(op)](left, right)) for op, left, right in pairs]
        return Value(functools.reduce(operator.and_, tests), gaps)
    kind = type(node.op)
    if kind in OPERATORS:
        exact = kind in (ast.FloorDiv, ast.Mod, ast.Add, ast.Sub)
        return Value(OPERATORS[kind](*(_number(item, exact=exact) for item in data)), gaps)
    if kind is ast.BitXor and all(np.asarray(item).dtype == bool for item in data):
        return Value(data[0] ^ data[1], gaps)
    if kind in (ast.BitXor, ast.LShift, ast.RShift):
        raise TypeError("^, << and >> are not arithmetic")
    truths = [_truth(item) for item in data]
    if kind in (ast.Invert, ast.Not):
        return Value(np.logical_not(truths[0]), gaps)
    decisive = kind in (ast.BitOr, ast.Or)
    if gaps is not None and _guards(node):  # x.notna() & (x > 0) is false where x is missing
        for truth, operand in zip(truths, operands, strict=True):
            unknown = False if operand.gaps is None else operand.gaps
            gaps = gaps & ((np.asarray(truth) != decisive) | unknown)
    return Value(functools.reduce(operator.or_ if decisive else operator.and_, truths), gaps)


def _is_logical(node: ast.AST) -> TypeGuard[ast.BinOp]:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)


def _is_condition(node: ast.AST) -> bool:
    return isinstance(node, ast.Compare | ast.Call | ast.UnaryOp) or _is_logical(node)


def _guards(node: ast.AST) -> bool:
    if _is_logical(node) or isinstance(node, ast.BoolOp):
        return any(called(inner) in TESTS for inner in ast.walk(node))
    return called(node) in GUARDS


def _number(data: Any, exact: bool = False) -> Any:
    """Booleans as floats, and integers too unless they are to stay `exact`."""
    if isinstance(data, pd.Series | np.ndarray) and data.dtype.kind in ("b" if exact else "biu"):
        return data.astype(np.float64)
    return data


def _truth(data: Any, strict: bool = True) -> Any:
    """A condition as plain booleans, false where it is missing."""
    if getattr(data, "dtype", None) == np.dtype(bool):
        return data
    labelled = isinstance(data, pd.Series)
    values = data.to_numpy(float, na_value=np.nan) if labelled else np.asarray(data, float)
    truth = np.nan_to_num(values) != 0
    if strict and (values[truth] != 1).any():
        raise TypeError("&, | and ~ take conditions or dummies, as in (a > 0) & (b > 0)")
    return pd.Series(truth, data.index) if labelled else truth


def _holes(data: pd.Series | np.ndarray) -> np.ndarray | None:
    holes: Any = np.asarray(
        pd.isna(data.array if isinstance(data, pd.Series) else np.asarray(data))
    )
    return _either(holes if holes.ndim == 1 else holes.reshape(len(holes), -1).any(axis=1))


def _either(*masks: np.ndarray | None) -> np.ndarray | None:
    found = [mask for mask in masks if mask is not None and mask.any()]
    return functools.reduce(operator.or_, found) if found else None
