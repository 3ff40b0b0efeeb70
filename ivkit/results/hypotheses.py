"""Read hypotheses as people write them: equations in the parameters' names, or labelled values."""

import ast
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.errors import IVError, nearest, quoted
from .names import members, spelling

Tangent = tuple[Any, Array]  # a function's value and its gradient
_END = r"(?=\s*(?:[-+*/^=,;)<>!]|$))"  # what may follow a number or a name
_NUMBER = re.compile(rf"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?{_END}")
_OPERATOR = re.compile(r"\s+|==|[-+*/^=,;()]")
_FUNCTION = re.compile(r"(exp|log|sqrt)(?=\s*\()")
_IN_PYTHON = {"=": "==", ";": ",", "^": "**"}
_ARITHMETIC = "Use + - * / **, exp, log and sqrt, as in 'a / (1 - b)', with no '=' and no comma."
_NONLINEAR = "For a nonlinear restriction pass a function, as in lambda b: b['x'] / b['w']."


def positions(labels: Iterable[Any], names: Sequence[Any]) -> list[int]:
    """Where each label is among `names`. One that is unknown or given twice is refused."""
    spellings = [spelling(name) for name in names]
    found: list[int] = []
    for label in labels:
        key = spelling(label)
        alike = [j for j, other in enumerate(spellings) if other == key]
        exact = [j for j in alike if label in (names[j], f"`{names[j]}`")] or alike
        if not exact:
            raise IVError(f"{label!r} is not among {quoted(names, 20)}.{nearest(label, names)}")
        if len(exact) > 1:
            raise IVError(f"{label!r} may be {quoted(names[j] for j in exact)}. Write it exactly.")
        if exact[0] in found:
            raise IVError(f"{names[exact[0]]!r} is given twice. Give it once.")
        found += exact
    return found


def match_values(values: Mapping[Any, Any] | pd.Series, names: Sequence[Any]) -> Array:
    """Put labelled `values` in the order of `names`, each of which must get one finite number.

    >>> match_values({"I(x**2)": 2, "x": 1}, ["x", "I(x ** 2)"]).tolist()
    [1.0, 2.0]
    """
    places = positions(values.keys(), names)
    if missing := [name for j, name in enumerate(names) if j not in places]:
        raise IVError(f"There is no value for {quoted(missing)}. Give one for each name.")
    numbers = as_numbers([value for _, value in values.items()], "Each value").ravel()
    if len(numbers) != len(names):
        raise IVError(f"Give a single number for each of {quoted(names)}.")
    return numbers[np.argsort(places)]


def as_numbers(values: Any, what: str) -> Array:
    """`values` as an array of finite floats."""
    try:
        if not np.iscomplexobj(values) and np.isfinite(array := np.asarray(values, float)).all():
            return array
    except (TypeError, ValueError, OverflowError):
        pass
    raise IVError(f"{what} must be numeric and finite, unlike {str(values)[:60]!r}.")


def equations(text: str, names: Sequence[str]) -> tuple[Array, Array]:
    """The R and r of the linear equations ``R @ params = r`` that `text` lists.

    A chain ``a = b = 0`` is two equations, and an expression alone is set to zero. A categorical
    term, alone or equal to zero, stands for all its columns.

    >>> R, r = equations("a = 2 * b = 1e-3", ["a", "b"])
    >>> R.tolist(), r.tolist()
    ([[1.0, -2.0], [0.0, 2.0]], [0.0, 0.001])
    """
    forms: list[Array] = []  # each holds the coefficients of an operand, then its constant
    try:
        source = " ".join(_tokens(_with_terms_spelled_out(text, names), names, forms)).strip()
        with np.errstate(all="ignore"):
            rows = np.array(list(_rows(ast.parse(source, mode="eval").body, forms)))
        if not rows.size or not np.isfinite(rows).all():
            raise IVError("It is empty, overflows or divides by zero.")
        if re.search(r"\d,\d", text) and not rows[:, :-1].any(axis=1).all():
            raise IVError("A comma starts a new restriction. Write numbers as in 1500 or 1.5.")
    except (IVError, SyntaxError, RecursionError, MemoryError) as error:
        why = error if isinstance(error, IVError) else "Write them as in 'a = 0, b + 2 * c = 1'."
        raise IVError(f"Cannot read {text[:200]!r} as linear restrictions. {why}") from None
    return rows[:, :-1], 0.0 - rows[:, -1]


def expression(text: str, names: Sequence[str], params: Array) -> tuple[Tangent, list[Tangent]]:
    """The tangent at `params` of an expression in their names, and those of its denominators.

    >>> value, gradient = expression("a / b", ["a", "b"], np.array([1.0, 2.0]))[0]
    >>> float(value), gradient.tolist()
    (0.5, [0.5, -0.25])
    """
    forms: list[Array] = []
    try:
        tree = ast.parse(" ".join(_tokens(text, names, forms)).strip(), mode="eval").body
        with np.errstate(all="ignore"):
            whole = _differentiate(tree, forms, params)
            parts = (node for node in ast.walk(tree) if isinstance(node, ast.BinOp))
            below = [node.right for node in parts if isinstance(node.op, ast.Div)]
            return whole, [_differentiate(node, forms, params) for node in below]
    except (IVError, SyntaxError, RecursionError, MemoryError) as error:
        why = error if isinstance(error, IVError) else _ARITHMETIC
        raise IVError(
            f"Cannot read {text[:200]!r} as a function of the parameters. {why}"
        ) from None


def _differentiate(node: ast.expr, forms: list[Array], params: Array) -> Tangent:
    """The value and the gradient of a part of an expression, by the chain rule."""
    match node:
        case ast.Name(name):
            form = forms[int(name[1:])]
            return form[:-1] @ params + form[-1], form[:-1]
        case ast.UnaryOp(operator, operand):
            a, da = _differentiate(operand, forms, params)
            return (-a, -da) if isinstance(operator, ast.USub) else (a, da)
        case ast.Call(ast.Name("exp" | "log" | "sqrt" as function), [argument], []):
            a, da = _differentiate(argument, forms, params)
            slope = {"exp": np.exp(a), "log": 1 / a, "sqrt": 0.5 / np.sqrt(a)}[function]
            return getattr(np, function)(a), slope * da
        case ast.BinOp(left, operator, right):
            (a, da), (b, db) = (_differentiate(side, forms, params) for side in (left, right))
            match operator:
                case ast.Add():
                    return a + b, da + db
                case ast.Sub():
                    return a - b, da - db
                case ast.Mult():
                    return a * b, b * da + a * db
                case ast.Div():
                    return a / b, (da - a / b * db) / b
                case ast.Pow():
                    by_exponent = a**b * np.log(a) * db if db.any() else 0.0
                    return a**b, b * a ** (b - 1) * da + by_exponent
    raise SyntaxError


def _with_terms_spelled_out(text: str, names: Sequence[str]) -> str:
    """The restrictions, with each that is a whole term replaced by a list of its columns."""
    pieces, start, depth = [], 0, 0
    for at, character in enumerate(text):
        depth += (character in "([") - (character in ")]")
        if character in ",;" and depth == 0:
            pieces.append(text[start : at + 1])
            start = at + 1
    pieces.append(text[start:])
    known = set(map(spelling, names))
    for j, piece in enumerate(pieces):
        term = re.sub(r"(==?\s*0\s*)?[,;]?$", "", piece.strip()).strip()
        if spelling(term) not in known and (columns := members(term, names)):
            pieces[j] = "".join(f" `{column}`;" for column in columns)
    return "".join(pieces)


def _tokens(text: str, names: Sequence[str], forms: list[Array]) -> Iterator[str]:
    """The text in Python's syntax, with each name or number replaced by its place in `forms`."""
    known = set(map(spelling, names))
    at = 0
    while at < len(text):
        if found := _OPERATOR.match(text, at):
            power = text.startswith("**", at)
            yield "**" if power else _IN_PYTHON.get(found[0], found[0].strip())
            at = found.end() + power
            continue
        if text[at] in "<>!":
            raise IVError("A Wald test is of equalities. Write '='.")
        found = _FUNCTION.match(text, at)
        if found and spelling(_name(text[at:], known)) not in known:  # log(w) may be a name
            yield found[0]
            at = found.end()
            continue
        forms.append(np.zeros(len(names) + 1))
        if found := _NUMBER.match(text, at):
            word = found[0]
            forms[-1][-1] = float(word)
        else:
            word = _name(text[at:], known)
            forms[-1][positions([word], names)] = 1.0
        at += len(word)
        yield f"_{len(forms) - 1}"


def _name(text: str, known: set[tuple[str, ...]]) -> str:
    """The shortest start of `text` that is a parameter, or else the word that is none."""
    whole = []
    for end in re.finditer(rf"(?<=\S){_END}", text[:1000]):
        word = text[: end.start()]
        if word.count("`") % 2 == 0:
            if spelling(word) in known:
                return word
            if sum(map(word.count, "([")) <= sum(map(word.count, ")]")):
                whole.append(word)
    return whole[0] if whole else text


def _rows(node: ast.expr, forms: list[Array]) -> Iterator[Array]:
    if isinstance(node, ast.Tuple):
        for item in node.elts:
            yield from _rows(item, forms)
    elif isinstance(node, ast.Compare):
        sides = np.array([_form(side, forms) for side in (node.left, *node.comparators)])
        yield from sides[:-1] - sides[1:]
    else:
        yield _form(node, forms)


def _form(node: ast.expr, forms: list[Array]) -> Array:
    if isinstance(node, ast.Name):
        return forms[int(node.id[1:])]
    if isinstance(node, ast.UnaryOp):
        return (-1 if isinstance(node.op, ast.USub) else 1) * _form(node.operand, forms)
    if isinstance(node, ast.Call) and getattr(node.func, "id", "_")[0] != "_":
        raise IVError(_NONLINEAR)
    if not isinstance(node, ast.BinOp):
        raise SyntaxError
    left, right = _form(node.left, forms), _form(node.right, forms)
    match node.op, bool(left[:-1].any()), bool(right[:-1].any()):
        case ast.Add(), _, _:
            return left + right
        case ast.Sub(), _, _:
            return left - right
        case ast.Mult(), False, _:
            return left[-1] * right
        case ast.Mult(), _, False:
            return left * right[-1]
        case ast.Div(), _, False:
            return left / right[-1]
        case ast.Pow(), False, False:
            return np.append(left[:-1], left[-1] ** right[-1])
    raise IVError(_NONLINEAR)
