"""A notebook's parameters: from its cell, from the command line, and back into Python source."""

import ast
import contextlib
import io
import json
import math
import os
import re
import tokenize
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

from ...core.errors import IVError

_WORDS = {"true": True, "false": False, "none": None, "null": None, "inf": math.inf}
_BOOLEANS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_KINDS = {bool: "true or false", int: "a whole number", float: "a number", dict: "a dict, {1: 2}"}
_COLLECTIONS = (list, tuple, set)
# A quote opens a string only where a value begins, so that O'Brien is a word.
_MARKS = re.compile(r"""(?<!\w)(['"])(?:\\.|(?!\1).)*\1|[][(){},]""")


def declared(source: str, profile: str) -> dict[str, Any]:
    """The values of a parameters cell. Python's own error says if it holds anything else."""
    tokens = tokenize.generate_tokens(io.StringIO(source).readline)
    comments = {token.start[0]: token.string for token in tokens if token.type == tokenize.COMMENT}
    values = {}
    body: list[Any] = ast.parse(source).body
    for node in reversed(body):  # a comment belongs to the last statement on its line
        (target,) = getattr(node, "targets", None) or [node.target]
        value = ast.literal_eval(node.value)
        for line in range(node.lineno, node.end_lineno + 1):
            paper = re.search(r"#\s*paper:\s*(.+)", comments.pop(line, ""))
            if paper and profile == "paper":
                value = ast.literal_eval(paper[1])
        values[node] = target.id, value
    return dict(values[node] for node in body)


def as_run(source: str, values: Mapping[str, str]) -> str:
    """A parameters cell with the source of other `values` in place of its defaults."""
    lines = source.encode().split(b"\n")  # ast counts columns in bytes
    body: list[Any] = ast.parse(source).body
    for node in reversed(body):
        (target,) = getattr(node, "targets", None) or [node.target]
        if target.id in values:
            first, last = node.value.lineno - 1, node.value.end_lineno - 1
            before = lines[first][: node.value.col_offset]
            after = re.sub(rb"\s*#\s*paper:.*", b"", lines[last][node.value.end_col_offset :])
            lines[first : last + 1] = [before + values[target.id].encode() + after]
    return b"\n".join(lines).decode()


def literal(value: Any) -> str:
    """Source that gives `value` back, types included, and is the same in every process."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{literal(k)}: {literal(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list | tuple):
        items = ", ".join(map(literal, value))
        return f"[{items}]" if isinstance(value, list) else f"({items}{',' * (len(value) == 1)})"
    if isinstance(value, set) and value:
        return "{" + ", ".join(sorted(map(literal, value))) + "}"
    return ast.unparse(ast.Constant(os.fspath(value) if isinstance(value, os.PathLike) else value))


def plain(value: Any) -> Any:
    """The value if JSON can hold it, and otherwise its source."""
    try:
        json.dumps(value)
    except TypeError:
        return literal(value)
    return value


def split(text: str) -> list[str]:
    """Cut at the commas that are outside all brackets and quotes."""
    pieces, start, depth = [], 0, 0
    for mark in _MARKS.finditer(text):
        depth += (mark[0] in "([{") - (mark[0] in ")]}")
        if mark[0] == "," and depth <= 0:
            pieces.append(text[start : mark.start()])
            start = mark.end()
    return [piece.strip() for piece in [*pieces, text[start:]]]


def coerce(name: str, text: str, default: Any, *, listed: bool = False) -> Any:
    """Read `text` as the type of `default`. Text that is `listed` among others may be quoted."""
    if isinstance(default, str):
        return value if listed and isinstance(value := _guess(text), str) else text
    if isinstance(default, _COLLECTIONS):
        return _collection(name, text.strip(), default)
    if type(default) not in _KINDS:
        return _guess(text)
    with contextlib.suppress(KeyError, ValueError):
        word = text.strip(" '\"")
        if isinstance(default, dict):
            if isinstance(value := _guess(text), dict):
                return value
        elif isinstance(default, bool):
            return _BOOLEANS[word.lower()]
        elif isinstance(default, float) and not math.isnan(float(word)):
            return float(word)
        elif float(word).is_integer():
            return int(Decimal(word))
    raise IVError(f"Parameter {name!r} must be {_KINDS[type(default)]}, not {text!r}.")


def _collection(name: str, text: str, default: Any) -> Any:
    items = [] if isinstance(default, set) and text == "set()" else split(text)
    nested = any(isinstance(item, _COLLECTIONS) for item in default)
    if len(items) == 1 and text[:1] + text[-1:] in ("[]", "()", "{}"):
        inner = split(text[1:-1])
        # Where pairs are expected, (1, 2) is one of them.
        items = items if nested and inner[0] and not re.search(r"[(\[{]", text[1:]) else inner
    items = list(filter(None, items))
    kinds = set(map(type, default))
    if isinstance(default, tuple) and len(default) == len(items):
        examples = list(default)
    elif kinds == {int, float} or len(kinds) == 1:
        examples = [0.0 if float in kinds else next(iter(default))] * len(items)
    else:
        examples = [None] * len(items)
    pairs = zip(items, examples, strict=True)
    try:
        return type(default)(coerce(name, item, like, listed=True) for item, like in pairs)
    except TypeError as error:
        raise IVError(f"Parameter {name!r} is a set, which cannot hold {text!r}.") from error


class _Words(ast.NodeTransformer):
    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in ("yes", "no"):  # in lower case only: NO is Norway
            return ast.Constant(_BOOLEANS[node.id])
        return ast.Constant(_WORDS[node.id.lower()]) if node.id.lower() in _WORDS else node


def _guess(text: str) -> Any:
    """A literal, with true and false spelt in any case, or else the text as it is."""
    with contextlib.suppress(SyntaxError, TypeError, ValueError):
        tree = ast.parse(text.strip(), mode="eval")
        if "#" not in text or "#" in ast.unparse(tree):
            return ast.literal_eval(_Words().visit(tree))
    return text
