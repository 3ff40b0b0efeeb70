"""Point out formulas that can be read, but probably do not say what was meant."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Iterator
from typing import Any

from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode

from ..core.errors import warn
from .text import ALIAS, ParsedFormula, called, chain, expressions

# A column times or plus a constant. The Model refuses such an instrument by its values.
_COPY = rf"(I|center|scale)?(?!.*\*\*)[-+*(\d. ]*{ALIAS}[-+*/()\d. ]*"


def warn_of_operators(parsed: ParsedFormula, continuous: Callable[[str], bool]) -> None:
    """Warn where an operator on terms was probably meant as arithmetic."""
    texts = [text for text in parsed.texts.values() if re.search(r"[-*:/^]", text)]
    trees: list[tuple[Any, bool]] = [(DefaultFormulaParser().get_ast(t), False) for t in texts]
    doubts: list[str] = []
    while trees:
        node, crossed = trees.pop()
        if isinstance(node, ASTNode):
            symbol = node.operator.symbol
            trees += [(child, crossed or symbol not in "+-") for child in node.args]
            if symbol != "+":
                left, right = [[], *map(_terms, node.args)][-2:]  # a sign has no left
                doubts += _doubts(symbol, left, right, crossed, continuous)
                if symbol == "^" and parsed.has_bars and len(left) > 1:
                    doubts.append(_power_of_group(*map(_written, node.args)))
    for doubt in dict.fromkeys(doubts):
        warn(parsed.restore(f"In a formula, {doubt}."))


def _power_of_group(group: str, power: str) -> str:
    return (
        f"{group}^{power} crosses the terms, whereas fixest takes the power of their value. For "
        f"that, write I({group}**{power}); to cross them, write {group}**{power}"
    )


def _written(node: Any) -> str:
    """The text of a part of a formula, in parentheses if it has an operator."""
    if not isinstance(node, ASTNode):
        return str(node)
    symbol, parts = node.operator.symbol, [_written(child) for child in node.args]
    if len(parts) == 1:
        return f"({symbol}{parts[0]})"
    if symbol == "+" and getattr(node.args[0], "operator", None) is node.operator:
        parts[0] = parts[0][1:-1]
    return f"({f' {symbol} '.join(parts)})"


def _terms(node: Any) -> list[Any]:
    terms = node.to_terms()
    return list(getattr(terms, "root", terms))


def _doubts(
    symbol: str, left: list[Any], right: list[Any], crossed: bool, continuous: Callable[[str], bool]
) -> Iterator[str]:
    before, after = ([e for term in side for e in expressions(term)] for side in (left, right))
    if symbol == "-":
        for term in right:
            if term not in left and (expressions(term) or crossed):
                yield (
                    f"'-' removes a term, and {term} is not among those before it. For "
                    "arithmetic, write I(a - b)"
                )
    elif symbol in ("**", "^"):
        if sum(bool(expressions(term)) for term in left) == 1:
            yield (
                f"a power crosses terms, and leaves {before[0]} as it is. For arithmetic, put "
                f"the whole inside I(), as in I(({before[0]} - 1)**2)"
            )
    elif squared := [expr for expr in before if expr in after and continuous(expr)]:
        yield (
            f"{squared[0]} crossed with itself is just {squared[0]}. For its square, write "
            f"I({squared[0]}**2)"
        )
    elif symbol == "/" and before and after and all(map(continuous, before + after)):
        yield f"a/b means a + a:b. For a ratio, write I({before[0]} / {after[0]})"


def warn_of_endogeneity(parsed: ParsedFormula, continuous: Callable[[str], bool]) -> None:
    """Warn of a control or instrument that is made from the outcome or an endogenous regressor."""
    uses = {expr: set(_uses(ast.parse(expr, mode="eval").body)) for expr in parsed.factors}
    sources, controls = [], set(map(str, parsed.parts["exog"]))
    for role, what in (("y", "the outcome"), ("endog", "the endogenous regressor")):
        for term in parsed.parts.get(role, ()):
            # In x:C(g) it is x that is endogenous, and in diff(x) the present x.
            exprs = [*filter(continuous, expressions(term))] or expressions(term)
            if len(expressions(term)) > 1:
                exprs = [expr for expr in exprs if expr not in controls]
            used = set().union(*(uses[expr] for expr in exprs))
            latest = {(alias, min(k for a, k in used if a == alias)) for alias, _ in used}
            sources += [(latest, what, str(term))] if latest else []
    for role, kind in (("exog", "control"), ("instruments", "instrument")):
        for term in parsed.parts.get(role, ()) if sources else ():
            used, text = set().union(*(uses[expr] for expr in expressions(term))), str(term)
            for _, what, source in [found for found in sources if found[0] <= used][:1]:
                refused = parsed.constant and re.fullmatch(_COPY, text) and source in parsed.names
                refused = refused or text == source
                leaves_out = "groupby" in text and " - " in text  # as a judge's leniency does
                if not (role == "instruments" and ((refused and "endog" in what) or leaves_out)):
                    text, source = parsed.restore(text), parsed.restore(source)
                    remedy = "Remove it, or use a lag."
                    if role == "exog" and "endog" in what:
                        remedy = f"Put it beside {source} in the bracket, with an instrument."
                    warn(
                        f"The {kind} {text!r} is made from {what} {source!r}, yet is taken as "
                        f"exogenous. {remedy}"
                    )


def _uses(node: ast.AST, back: int = 0) -> Iterator[tuple[str, int]]:
    """The columns in an expression, each with how many periods back it is read."""
    name, children = called(node), list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Name) and re.fullmatch(ALIAS, node.id):
        yield node.id, back
    elif isinstance(node, ast.Call) and name in ("lag", "shift", "roll", "lead"):
        given = [*node.args, *(word.value for word in node.keywords)]
        if isinstance(node.func, ast.Attribute) and chain(node)[-1] != "np":  # as x.shift(1)
            given.insert(0, node.func)
        steps = re.fullmatch(r"-?\d+", ast.unparse(given[1])) if len(given) > 1 else None
        back += (-1 if name == "lead" else 1) * (int(steps[0]) if steps else 1)
        children = list(given[:1])
    elif isinstance(node, ast.Call) and name == "groupby":
        children = [node.func]
    elif name in ("isna", "notna", "isnan", "len") or isinstance(node, ast.Subscript):
        children = children if name == "str" else []
    for child in children:
        yield from _uses(child, back)
