"""Parse a formula's text: find the columns that it names, and split it into its parts."""

from __future__ import annotations

import ast
import builtins
import keyword
import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from formulaic import Formula, SimpleFormula
from formulaic.transforms import TRANSFORMS

from ..core.errors import IVError, nearest, quoted
from ..core.limits import check_cost
from .labels import fold

SHAPE = "Write it as 'y ~ exog + [endog ~ instruments]'."
STATA_INTERACTIONS = (
    "For Stata's a#b write a:b, and for a##b write a*b, with C() around a category."
)
STATA_LISTS = "There are no ranges or wildcards of columns: list each, joined by '+'."
SECONDS_PER_TERM = 1e-4  # to parse one product of terms and build its column
_TOKEN = re.compile(
    r"""`(?P<ticked>[^`]*)` | \bQ\(\s*(?P<mark>['"])(?P<q>.*?)(?P=mark)\s*\) | '[^']*' | "[^"]*"
    | \d[\w.]* | \.?(?P<name>[^\W\d][\w.\u0300-\u036f]*) | [(){}]""",
    re.VERBOSE,
)
ALIAS = r"_column\d+_"
# formulaic's exp10 is the tenth power. The three without a value follow the rows' timeline.
FUNCTIONS = TRANSFORMS | {"exp10": lambda x: 10.0**x, "lag": None, "lead": None, "diff": None}
# What users of Stata, R, fixest and linearmodels type, and what to type here.
HABITS = {
    r"(?:as\.)?(?:factor|character|ordered)\(": "For a category, write C(x).",
    r"i\(": (
        "For a category, write C(x); for i(x, ref=2), C(x, Treatment(2)); and for i(x, w, ref=2), "
        "C(x, Treatment(2)):w."
    ),
    r"relevel\(": "For a reference level, write C(x, Treatment(2)).",
    r"interaction\(": "For the cells of two categories, write C(a):C(b).",
    r"i?b(\d+)\.(.+)": r"For a category with that base, write C(\2, Treatment(\1)).",
    r"i?bn\.(.+)": r"For a dummy for every level, write 0 + C(\1).",
    r"i(\d+)\.(.+)": r"For the dummy of that level, write I(\2 == \1).",
    r"ib\(": "For a category with a base, write C(x, Treatment(2)).",
    r"i\.(.+)": r"For a category, write C(\1).",
    r"c\.(.+)": r"A number needs no prefix: write \1.",
    r"[Ll](\d*)\.(.+)": r"For a lag, write lag(\2, \1).",
    r"[Ff](\d*)\.(.+)": r"For a lead, write lead(\2, \1).",
    r"[Dd]\.(.+)": r"For a difference, write diff(\1).",
    r"[Dd]2\.(.+)": r"For a second difference, write diff(diff(\1)).",
    r"[Ss](\d*)\.(.+)": r"For a seasonal difference, write diff(\2, \1).",
    r"(?:[Ll](\d*)[Dd]|[Dd][Ll](\d*))\.(.+)": r"For that, write lag(diff(\3), \1\2).",
    r"[LlFfDd]\(": "Write lag(x, 1), lead(x, 1) or diff(x, 1), with a term for each lag.",
    r"offset\(": "Take an offset from the outcome: write I(y - x) on the left.",
    r"ln\(": "Write np.log(x).",
    r"(ifelse|if_else|cond)\(": "Write np.where(condition, a, b).",
    r"(is\.na|missing|mi)\(": "Write x.isna().",
    r"as\.(numeric|integer)\(": "Conditions count as 0 and 1 already: write I(x > 0).",
    r"p(max|min)\(": r"Write np.\1imum(a, b).",
    r"(c?sw0?|c|cbind)\(": "Join terms with '+', and fit one model at a time.",
    r"TRUE|FALSE": "Write True or False.",
    r"_cons|const|Intercept": "The intercept is there already, unless you write '0 +'.",
    r"(Entity|Time|Fixed)Effects": "Name fixed effects with absorb=.",
}


def called(node: ast.AST) -> str:
    """The last name of the function that a node calls or subscripts, or nothing."""
    if not isinstance(node, ast.Call | ast.Subscript):
        return ""
    function = node.func if isinstance(node, ast.Call) else node.value
    return getattr(function, "attr", getattr(function, "id", ""))


def chain(node: Any) -> list[str]:
    """The names in a chain of methods, last first: mean, rolling, x for x.rolling(3).mean()."""
    names = []
    while isinstance(node, ast.Call | ast.Attribute | ast.Subscript):
        names += [node.attr] if isinstance(node, ast.Attribute) else []
        node = node.func if isinstance(node, ast.Call) else node.value
    return [*names, getattr(node, "id", "")]


def _habit(word: str) -> str:
    for pattern, remedy in HABITS.items():
        if found := re.fullmatch(pattern, word):
            return " " + found.expand(remedy).replace(", )", ")")
    return ""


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
        hint = _habit(name) if formula else ""
        if formula and re.search(rf"{re.escape(name)}\*\s*(?:$|[]+~|])", formula):
            hint = f" {STATA_LISTS}"
        hint = hint or nearest(name, self.names) or f" The columns are {quoted(self.names, 20)}."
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
    texts : each part as it was given to formulaic.
    effects : the text of fixest's part for fixed effects, or nothing.
    has_bars : whether the formula is in fixest's syntax.
    """

    def __init__(self, formula: str, header: Header, rows: int, absorbing: bool) -> None:
        if not isinstance(formula, str):
            raise IVError(f"The formula must be a string, not {type(formula).__name__}. {SHAPE}")
        self.formula = formula
        self.positions: dict[str, int] = {}
        self.names: dict[str, str] = {}
        bracketed, self.effects = _without_bars(formula)
        self.has_bars = bracketed != formula
        _split(bracketed, formula)  # the shape comes before the names
        _refuse_stata_interaction(bracketed)
        text = self._alias(bracketed, header)
        self._refuse_false_friends(text)
        self.texts = _split(text, formula)
        _refuse_explosion(self.texts.values(), rows)
        self.texts["y"] = f"0 + {self.texts['y']}"
        self.parts = {role: self._terms(self.texts[role]) for role in ("y", "exog")}
        self.intercept = any(str(term) == "1" for term in self.parts["exog"])
        # Whether the controls span a constant, so that dummies leave a level out.
        self.constant = self.intercept or absorbing or bool(self.effects)
        for role in ("endog", "instruments") if "endog" in self.texts else ():
            self.texts[role] = f"{int(self.constant)} + {self.texts[role]}"
            self.parts[role] = self._terms(self.texts[role])
        terms = (term for part in self.parts.values() for term in part)
        self.factors = list(dict.fromkeys(expr for term in terms for expr in expressions(term)))
        self._refuse_idle_names(text)
        self._release_interacted_controls()
        self._refuse_misplaced_terms()

    def restore(self, text: str) -> str:
        """Put the formula's names back, in backticks where a function call needs them."""

        def name(found: re.Match[str]) -> str:
            spelt = self.names.get(found[0], found[0])
            alone = text[: found.start()][-1:] in ":" and text[found.end() :][:1] in ":["
            return spelt if alone or spelt.replace(".", "_").isidentifier() else f"`{spelt}`"

        return re.sub(ALIAS, name, text)

    def _alias(self, formula: str, header: Header) -> str:
        depth, words = 0, {*keyword.kwlist, *re.findall(r"\blambda (\w+)", formula)}
        words -= {"as", "is"}  # which start R's as.factor and is.na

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
                    elif root in FUNCTIONS or hasattr(builtins, root) or root in words:
                        if called or depth:
                            return token[0]
                    elif called:
                        hint = _habit(f"{name}(") or f" Write np.{name}(x)." * hasattr(np, name)
                        hint = hint or nearest(name, FUNCTIONS) or " NumPy's are there, as np.sqrt."
                        raise IVError(f"The formula has no function {name!r}.{hint}")
            position = header.position(name, formula if token["name"] else "")
            alias = f"_column{position}_"
            self.positions[alias] = position
            self.names.setdefault(alias, name)
            return alias + rest

        return _TOKEN.sub(replace, formula)

    def _refuse_false_friends(self, text: str) -> None:
        """What other programs' formulas mean, and formulaic would silently read otherwise."""
        outline = _outline(text)
        if found := re.search(rf"({ALIAS}|[\w.]+\?+)\s*(?:\^|\*\*)\s*(\d+)", outline):
            base = self.restore(f"({text[slice(*found.span(1))]})")[1:-1]
            raise IVError(
                f"In a formula, a power crosses terms and would leave {base} as it is. For "
                f"arithmetic, write I({base}**{found[2]})."
            )
        if re.search(r"[-+*/]", outline.partition("~")[0]):
            raise IVError(
                "The left of the formula must be one outcome. For arithmetic, write I(a - b)."
            )
        if "#" in outline:
            raise IVError(STATA_INTERACTIONS)
        if re.search(r"\?\.[^\W\d]", outline):
            raise IVError("A chain of methods needs I( ) around it, as in I(x.rolling(3).mean()).")
        if re.search(r"[|=]|[~+]\s*\.(?!\w)", outline):
            raise IVError(f"Cannot read the formula {self.formula!r}. {SHAPE}")

    def _refuse_idle_names(self, text: str) -> None:
        """Forget a column that was added and removed, and refuse one that cannot be meant."""
        used = set(re.findall(ALIAS, " ".join(self.factors)))
        for alias in [alias for alias in self.positions if alias not in used]:
            if text.count(alias) == 1:
                raise IVError(
                    f"In a formula, '-' removes a term, and {self.names[alias]!r} is not among "
                    "them. For arithmetic, write I(a - b); put a name with a hyphen in backticks. "
                    f"{STATA_LISTS}"
                )
            del self.positions[alias]

    def _release_interacted_controls(self) -> None:
        """In ``[x*b ~ z*b]``, b instruments itself, which is to say that it is a control."""
        if "endog" not in self.parts:
            return
        exog, endog, instruments = (self.parts[role] for role in ("exog", "endog", "instruments"))
        terms = [term for term in endog if expressions(term)]
        controls = [
            term
            for term in terms
            if term in instruments
            and _is_crossed(term, endog)
            and (term in exog or _is_crossed(term, instruments))
        ]
        if not controls or len(controls) == len(terms):
            return
        for role in ("endog", "instruments"):
            left = [term for term in self.parts[role] if term not in controls]
            self.parts[role] = SimpleFormula(left, _ordering="none")
        added = [term for term in controls if term not in exog]
        self.parts["exog"] = SimpleFormula([*exog, *added], _ordering="none")

    def _refuse_misplaced_terms(self) -> None:
        if not self.parts["y"] or not all(map(expressions, self.parts["y"])):
            raise IVError(f"The left of {self.formula!r} names no outcome. {SHAPE}")
        endog = [term for term in self.parts.get("endog", ()) if expressions(term)]
        if "endog" in self.parts and len(self.parts["endog"]) > len(endog) + self.constant:
            raise IVError("A constant is not endogenous. Move the 1 out of the bracket.")
        for role, part in self.parts.items():
            for term in self.parts["y"] if role != "y" else ():
                if term in part and str(term) != "1":
                    name = self.restore(str(term))
                    raise IVError(f"The outcome {name!r} is also in {role}. Remove it there.")
        twice = [term for term in endog if term in self.parts["exog"]]
        if twice:
            names = [self.restore(str(term)) for term in twice]
            crossed = any(_is_crossed(term, endog) for term in twice)
            hint = " For an endogenous x times a control b, write x + x:b." if crossed else ""
            raise IVError(
                f"{quoted(names)} appears twice, so the regressors are collinear. List it as "
                f"either exogenous or endogenous.{hint}"
            )

    def _terms(self, text: str) -> SimpleFormula:
        try:
            return Formula(text, _ordering="none")
        except Exception as error:  # besides its own errors, the parser lets out Python's
            reason = self.restore(str(error).partition("\n")[0]).rstrip(".") or "it is incomplete"
            if re.search("Unknown operator '([<>]|[=!]=)", reason):
                reason += ". A condition needs I( ) around it, as in I(x > 0)"
            raise IVError(f"Cannot read the formula {self.formula!r}: {reason}. {SHAPE}") from error


def expressions(term: Any) -> list[str]:
    """The factors of a term, without its constants."""
    return [factor.expr for factor in term.factors if factor.eval_method.value != "literal"]


def _is_crossed(term: Any, terms: Iterable[Any]) -> bool:
    """Whether one of `terms` is `term` times something more."""
    return any(set(expressions(term)) < set(expressions(other)) for other in terms)


def _without_bars(formula: str) -> tuple[str, str]:
    """Rewrite fixest's ``y ~ w | effects | x ~ z`` with a bracket, and set the effects apart."""
    outline = _outline(formula)
    (main, _), *rest = [(formula[slice(*m.span())], m[0]) for m in re.finditer("[^|]+|^", outline)]
    stages = [text for text, shape in rest if "~" in shape]
    effects = [text.strip() for text, shape in rest if "~" not in shape]
    unread = len(rest) != outline.count("|") or any(not e or "~" in _plain(e) for e in effects)
    if unread or len(stages) > 1 or len(effects) > 1:
        raise IVError(
            f"Cannot read the formula {formula!r}. {SHAPE[:-1]}, or 'y ~ exog | effects | endog ~ "
            "instruments'."
        )
    text = "".join([main, *(f" + [{stage}]" for stage in stages)])
    return text, "".join(effect for effect in effects if effect not in ("0", "1"))


def _refuse_stata_interaction(formula: str) -> None:
    """Spell out Stata's a#b, in which a variable is a category unless it has the prefix c."""
    found = re.search(r"[\w.]+(?:\s*##?\s*[\w.]+)+", _outline(formula))
    if not found:
        return
    words = re.findall(r"[\w.]+", found[0])
    factors = [_stata_factor(word) for word in words]
    crossed = "##" in found[0]
    if len(set(words)) == 1 and words[0].startswith("c."):
        powers = [factors[0], *(f"I({factors[0]}**{k + 1})" for k in range(1, len(words)))]
        spelt = " + ".join(powers) if crossed else powers[-1]
    elif len(set(re.findall("#+", found[0]))) == 1 and len(set(words)) == len(words):
        spelt = ("*" if crossed else ":").join(factors)
    else:
        raise IVError(f"{STATA_INTERACTIONS} A number times itself is I(x**2).")
    raise IVError(f"{STATA_INTERACTIONS} So for {found[0]}, write {spelt}.")


def _stata_factor(word: str) -> str:
    if word.startswith("c."):
        return word[2:]
    if base := re.fullmatch(r"i?b(\d+)\.(.+)", word):
        return f"C({base[2]}, Treatment({base[1]}))"
    if level := re.fullmatch(r"i?(\d+)\.(.+)", word):
        return f"I({level[2]} == {level[1]})"
    return f"C({re.sub(r'^i(bn)?[.]', '', word)})"


def _plain(text: str) -> str:
    return re.sub("`[^`]*`", "", text)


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
