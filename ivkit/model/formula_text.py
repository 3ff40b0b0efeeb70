"""Parse a formula's text: find the columns that it names, and split it into its four parts."""

from __future__ import annotations

import ast
import builtins
import keyword
import math
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.transforms import TRANSFORMS

from ..core.errors import IVError, nearest, quoted
from ..core.limits import check_cost

SHAPE = "Write it as 'y ~ exog + [endog ~ instruments]'."
SECONDS_PER_TERM = 1e-4  # to parse one product of terms and build its column
_TOKEN = re.compile(
    r"""`(?P<ticked>[^`]*)` | \bQ\(\s*(?P<mark>['"])(?P<q>.*?)(?P=mark)\s*\) | '[^']*' | "[^"]*"
    | \d[\w.]* | \.?(?P<name>[^\W\d][\w.\u0300-\u036f]*) | [(){}]""",
    re.VERBOSE,
)
ALIAS = r"_column\d+_"


def fold(name: Any) -> str:
    """What is left of a name without its letter case, padding and way of storing accents."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().lstrip("\ufeff").split())


class Header:
    """The names of a frame's columns."""

    def __init__(self, columns: Iterable[Any]) -> None:
        self.names = [str(name) for name in columns]
        self._folded: dict[str, list[int]] = {}
        for position, name in enumerate(self.names):
            self._folded.setdefault(fold(name), []).append(position)

    def find(self, name: str) -> int | None:
        """The position of the column `name`, or else of the only one that folds to the same."""
        alike = self._folded.get(fold(name), [])
        found = [position for position in alike if self.names[position] == name] or alike
        spellings = list(dict.fromkeys(self.names[position] for position in found))
        if len(spellings) > 1:
            raise IVError(f"{name!r} could mean {quoted(spellings)}. Spell it as the data do.")
        if len(found) > 1:
            raise IVError(f"The data have {len(found)} columns named {name!r}. Rename all but one.")
        return found[0] if found else None

    def position(self, name: str, formula: str = "") -> int:
        """As `find`, but refuse a name that is absent."""
        if (position := self.find(name)) is not None:
            return position
        hint = nearest(name, self.names) or f" The columns are {quoted(self.names, 20)}."
        for column in self.names:
            if fold(name) in fold(column) in fold(formula) and not column.isidentifier():
                hint = f" To name the column {column!r}, put it in backticks: `{column}`."
        raise IVError(f"The data have no column {name!r}.{hint}")


class ParsedFormula:
    """A formula in which each column goes by an alias.

    Under its own name, a column called ``C``, ``exp``, ``class`` or ``log.wage`` would be taken
    for a function, a keyword or an attribute.

    Attributes
    ----------
    parts : formulaic's terms for y and exog, and for endog and instruments if there is a bracket.
    positions, names : by alias, the column's place in the data and the formula's name for it.
    factors : the distinct expressions that make up the terms.
    direct : the aliases whose missing values drop their own row; those under ``lag`` do not.
    ordered : whether some term looks at neighbouring rows.
    """

    def __init__(self, formula: str, header: Header, rows: int) -> None:
        if not isinstance(formula, str):
            raise IVError(f"The formula must be a string, not {type(formula).__name__}. {SHAPE}")
        self.formula = formula
        self.positions: dict[str, int] = {}
        self.names: dict[str, str] = {}
        self.direct: set[str] = set()
        _split(formula, formula)  # the shape comes before the names
        text = self._alias(header)
        self.ordered = bool(re.search(r"\b(lag|shift|diff|pct_change|rolling|cum\w+)\(", text))
        self._refuse_false_friends(_outline(text))
        texts = _split(text, formula)
        _refuse_explosion(texts.values(), rows)
        self.parts = {"y": self._terms(f"0 + {texts['y']}"), "exog": self._terms(texts["exog"])}
        self.intercept = any(str(term) == "1" for term in self.parts["exog"])
        for role in ("endog", "instruments") if "endog" in texts else ():
            self.parts[role] = self._terms(f"{int(self.intercept)} + {texts[role]}")
        terms = (term for part in self.parts.values() for term in part)
        self.factors = list(dict.fromkeys(f.expr for term in terms for f in term.factors))
        self._refuse_idle_names(text)

    def restore(self, text: str) -> str:
        """Put the formula's names back, in backticks where a function call needs them."""

        def name(found: re.Match[str]) -> str:
            spelt = self.names.get(found[0], found[0])
            alone = text[: found.start()][-1:] in ":" and text[found.end() :][:1] in ":["
            return spelt if alone or spelt.replace(".", "_").isidentifier() else f"`{spelt}`"

        return re.sub(ALIAS, name, text)

    def _alias(self, header: Header) -> str:
        formula, depth = self.formula, 0

        def replace(token: re.Match[str]) -> str:
            nonlocal depth
            depth += {"(": 1, "{": 1, ")": -1, "}": -1}.get(token[0], 0)
            name, rest = token["name"] or token["ticked"] or token["q"], ""
            if not name or token[0][0] == ".":
                return token[0]
            after = formula[token.end() :].lstrip()
            if token["name"]:
                called = after.startswith("(")
                if depth and re.match("=(?!=)", after):  # the name of an argument
                    return token[0]
                if called or header.find(name) is None:
                    # It may be a method of a column, as in x.shift(1), or a name of Python's.
                    root = name.partition(".")[0]
                    stems = [name[:i] for i, letter in enumerate(name) if letter == "."]
                    stems = [stem for stem in stems if header.find(stem) is not None]
                    if stems and root not in ("np", "contr") and (called or depth):
                        name, rest = stems[-1], name[len(stems[-1]) :]
                    elif root in TRANSFORMS or hasattr(builtins, root) or keyword.iskeyword(root):
                        if called or depth:
                            return token[0]
                    elif called:
                        hint = nearest(name, TRANSFORMS) or " NumPy's are there, as in np.sqrt(x)."
                        hint = " For a category, write C(x)." if "factor" in name else hint
                        raise IVError(f"The formula has no function {name!r}.{hint}")
            position = header.position(name, formula if token["name"] else "")
            alias = f"_column{position}_"
            self.positions[alias] = position
            self.names.setdefault(alias, name)
            lagged = depth == 1 and re.search(r"\blag\(\s*$", formula[: token.start()])
            if not (lagged or rest in (".fillna", ".isna") or (rest == ".shift" and not depth)):
                self.direct.add(alias)
            return alias + rest

        return _TOKEN.sub(replace, formula)

    def _refuse_false_friends(self, outline: str) -> None:
        """What other programs' formulas mean, and formulaic would silently read otherwise."""
        if found := re.search(rf"({ALIAS}|\?+)\s*(?:\^|\*\*)\s*(\d+)", outline):
            grouped = found[1][0] == "?" and not re.search(r"\w$", outline[: found.start()])
            if not grouped:
                base = "x" if found[1][0] == "?" else self.restore(f"({found[1]})")[1:-1]
                raise IVError(
                    f"In a formula, a power crosses terms and would leave {base} as it is. For "
                    f"arithmetic, write I({base}**{found[2]})."
                )
        if re.search(r"[-+*/]", outline.partition("~")[0]):
            raise IVError(
                "The left of the formula must be one outcome. For arithmetic, write I(a - b)."
            )
        if re.search(r"[|=]|[~+]\s*\.(?!\w)", outline):
            raise IVError(f"Cannot read the formula {self.formula!r}. {SHAPE}")

    def _refuse_idle_names(self, text: str) -> None:
        """Forget a column that was added and removed, and refuse one that cannot be meant."""
        used = set(re.findall(ALIAS, " ".join(self.factors)))
        for alias in [alias for alias in self.positions if alias not in used]:
            if text.count(alias) == 1:
                raise IVError(
                    f"In a formula, '-' removes a term, and {self.names[alias]!r} is not among "
                    "them. For arithmetic, write I(a - b); put a name with a hyphen in backticks."
                )
            del self.positions[alias]
        for role, part in self.parts.items():
            for term in self.parts["y"] if role != "y" else ():
                if term in part and str(term) != "1":
                    name = self.restore(str(term))
                    raise IVError(f"The outcome {name!r} is also in {role}. Remove it there.")

    def _terms(self, text: str) -> SimpleFormula:
        try:
            return Formula(text, _ordering="none")
        except (FormulaicError, SyntaxError) as error:
            reason = self.restore(str(error).splitlines()[0]).rstrip(".")
            raise IVError(f"Cannot read the formula {self.formula!r}: {reason}. {SHAPE}") from error


def _split(text: str, formula: str) -> dict[str, str]:
    shape = r"([^~\[\]]+)~([^~\[\]]*)(?:\[([^~\[\]]+)~([^~\[\]]+)\]([^~\[\]]*))?"
    found = re.fullmatch(shape, _outline(text))
    if not found or not all(part.strip() for part in found.group(1, 3, 4) if part is not None):
        raise IVError(f"Cannot read the formula {formula!r}. {SHAPE}")
    y, before, endog, instruments, after = (
        text[slice(*found.span(i))].strip() for i in range(1, 6)
    )
    if not endog:
        return {"y": y, "exog": before or "1"}
    if before[-1:] not in ("", "+") or after[:1] not in ("", "+", "-"):
        raise IVError(f"The bracket in {formula!r} must be joined to other terms by '+'. {SHAPE}")
    exog = f"{before.removesuffix('+')} {after}".strip() or "1"
    return {"y": y, "exog": exog, "endog": endog, "instruments": instruments}


def _outline(text: str) -> str:
    """Blank out quoted and parenthesised text, leaving the formula's own operators."""
    for pattern in (r"`[^`]*`|'[^']*'|\"[^\"]*\"", r"\([^()]*\)|\{[^{}]*\}"):
        count = 1
        while count:
            text, count = re.subn(pattern, lambda found: "?" * len(found[0]), text)
    return text


def _refuse_explosion(texts: Iterable[str], rows: int) -> None:
    """Count the terms of products and powers before the parser tries to list them."""
    products = 0.0

    def count(node: ast.expr) -> float:
        nonlocal products
        total = 0.0
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            total, node = total + count(node.right), node.left
        if not isinstance(node, ast.BinOp):
            return total + 1
        left, right = count(node.left), count(node.right)
        if isinstance(node.op, ast.Pow) and isinstance(node.right, ast.Constant):
            size, power = int(min(left, 1e6)), min(int(str(node.right.value)), 40)
            products += float(size) ** power
            return total + sum(math.comb(size, k + 1) for k in range(power))
        if isinstance(node.op, ast.Mult):
            return total + left + right + left * right
        return total + (left * right if isinstance(node.op, ast.MatMult) else left + right)

    try:
        python = (" ".join(text.replace(":", "@").replace("^", "**").split()) for text in texts)
        terms = sum(count(ast.parse(text, mode="eval").body) for text in python)
    except (SyntaxError, ValueError, RecursionError):
        return  # the parser has the better message
    check_cost(
        f"Expanding the formula to {terms:,.0f} terms on {rows:,} rows",
        seconds=SECONDS_PER_TERM * (products + terms),
        gigabytes=8e-9 * rows * terms if terms > 1000 else 0.0,
    )
