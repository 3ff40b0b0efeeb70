"""The anchor of a check, a departure or a printed table in its report, for links to land on."""

import hashlib
import re


def claim(name: str) -> str:
    """The anchor of the check with this name."""
    return _anchor("check", name)


def departure(title: str) -> str:
    """The anchor of the departure with this title."""
    return _anchor("departure", title)


def table(name: str | int) -> str:
    """The anchor of a printed table, by its number."""
    return _anchor("table", str(name))


def _anchor(kind: str, name: str) -> str:
    """Its first words, and a digest that keeps apart names which begin alike."""
    words = re.findall(r"[a-z0-9]+", name.lower())[:5]
    return "-".join([kind, *words, hashlib.sha256(name.encode()).hexdigest()[:4]])
