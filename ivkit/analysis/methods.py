"""The estimators that `ivkit fit` offers, and how one is asked for with its options.

This module is light, so that --help is instant.
"""

import ast
from collections.abc import Sequence
from typing import Any, NamedTuple

from ..core.errors import IVError
from ..model.abilities import ESTIMATORS

METHODS = ESTIMATORS
# The classics, and one estimator from each paper on linear models.
DEFAULT_METHODS = ("ols", "tsls", "liml", "fuller", "hful", "wciv", "model_average", "wid_2sls")


class Method(NamedTuple):
    """An estimator's `name`, and the `options` that the user gave it."""

    name: str
    options: dict[str, Any]

    @property
    def label(self) -> str:
        """The name alone, or the call as Python would write it."""
        listed = ", ".join(f"{key}={value!r}" for key, value in self.options.items())
        return f"{self.name}({listed})" if listed else self.name


def parse_methods(texts: str | Sequence[str]) -> list[Method]:
    """Read names and calls, each once. Nothing in the text is run.

    >>> [method.label for method in parse_methods(["tsls, wciv(landmarks = 100,seed=2)", "tsls"])]
    ['tsls', 'wciv(landmarks=100, seed=2)']
    """
    methods = {}
    for text in filter(None, [texts] if isinstance(texts, str) else texts):
        if "(" in text or ")" in text:
            found = _calls(text)
        else:
            found = [Method(name.strip(), {}) for name in text.split(",")]
        methods.update({method.label: method for method in found})
    return list(methods.values())


def _calls(text: str) -> list[Method]:
    try:
        tree = ast.parse(text.strip(), mode="eval").body
        return [_call(node) for node in (tree.elts if isinstance(tree, ast.Tuple) else [tree])]
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError) as error:
        raise IVError(
            f"Cannot read method={text!r}. Name each option once and give it a number, True, False "
            "or text in quotes, as in wciv(landmarks=100, standardize=False)."
        ) from error


def _call(node: ast.expr) -> Method:
    if isinstance(node, ast.Name):
        return Method(node.id, {})
    if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)) or node.args:
        raise ValueError("not a call with keywords alone")
    options = {item.arg: ast.literal_eval(item.value) for item in node.keywords if item.arg}
    if len(options) < len(node.keywords):
        raise ValueError("a keyword is repeated or missing")
    return Method(node.func.id, options)
