"""Take the name of a column apart into its formula's term and levels, and put labels on it."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

_CATEGORY = re.compile(r"C\(\s*`?(.*?)`?\s*(?:,.*)?\)", re.DOTALL)
_LOGARITHM = re.compile(r"(?:np\.)?log\(`?(.*?)`?\)", re.DOTALL)
_LEVEL_END = re.compile(r"\](?=:|$)")


def spelling(name: Any) -> tuple[str, ...]:
    """What is left of a name when its spacing, backticks and kind of quotes are ignored."""
    text = unicodedata.normalize("NFC", str(name)).replace('"', "'")
    return tuple(re.findall(r"\w+|[^\s`]", text))


def factors(name: str) -> list[tuple[str, str | None]]:
    """The factors of an interaction, each with its level, or None if it is a plain number.

    >>> factors("x:C(age, levels=[1, 2])[T.(0, 1]]")
    [('x', None), ('C(age, levels=[1, 2])', 'T.(0, 1]')]
    """
    found: list[tuple[str, str | None]] = []
    start, at, depth = 0, 0, 0
    while at < len(name):
        depth += (name[at] == "(") - (name[at] == ")")
        if depth == 0 and name[at] == ":":
            found.append((name[start:at], None))
            start = at + 1
        elif depth == 0 and name[at] == "[" and (end := _LEVEL_END.search(name, at)):
            found.append((name[start:at], name[at + 1 : end.start()]))
            at, start = end.end(), end.end() + 1
        at += 1
    if start < len(name):
        found.append((name[start:], None))
    return found


def term_of(name: str) -> str:
    """The name without its levels: the term that gave this column."""
    return ":".join(stem for stem, _ in factors(name))


def is_category(name: str) -> bool:
    """Whether a column is the dummy of a level, or of a pair of levels, and not a slope."""
    return all(
        level is not None and (stem.startswith("C(") or level.startswith("T.") or "(" not in stem)
        for stem, level in factors(name)
    )


def members(term: str, names: Sequence[str]) -> list[str]:
    """The columns of a term among `names`. ``region`` stands for ``C(region)`` too."""

    def key(name: str) -> list[tuple[str, ...]]:
        return sorted(spelling(_variable(stem)) for stem, _ in factors(name))

    if any(level is not None for _, level in factors(term)):
        return []
    wanted = key(term)
    return [name for name in names if term_of(name) != name and key(name) == wanted]


def labelled(name: str, labels: Mapping[str, str]) -> str:
    """The label of a column or a term: its own, or else one made from those of its variables.

    >>> labelled("np.log(w):C(r)[T.South]", {"w": "Wage", "r": "Region"})
    'log(Wage) × Region = South'
    """
    if name in labels:
        return labels[name]
    parts, changed = [], False
    for stem, level in factors(name):
        variable, logarithm = _variable(stem), _LOGARITHM.fullmatch(stem)
        label = labels.get(stem, labels.get(variable))
        if label is None and logarithm and logarithm[1] in labels:
            label = f"log({labels[logarithm[1]]})"
        changed = changed or label is not None or variable != stem
        label = variable if label is None else label
        if level is not None:
            label = labels.get(f"{stem}[{level}]", f"{label} = {level.removeprefix('T.')}")
        parts.append(label)
    return " × ".join(parts) if changed else name


def _variable(stem: str) -> str:
    """The variable inside ``C(...)``, or else the factor as it is."""
    category = _CATEGORY.fullmatch(stem)
    return category[1] if category else stem
