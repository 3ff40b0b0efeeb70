"""Find the columns that a formula or an option names, among a frame's columns and index levels."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import IVError, warn
from .columns import align, from_arrow
from .labels import spelt_alike, warn_of_twins
from .text import Header
from .variables import as_frame


class Table:
    """A data frame, in which a level of the index is a column unless one has its name."""

    def __init__(self, data: Any) -> None:
        self.data = as_frame(data)
        self.index = self.data.index
        columns, names = [str(name) for name in self.data.columns], self.index.names
        taken = {*columns, "None"}
        self._levels = [i for i, name in enumerate(names) if str(name) not in taken]
        self.header = Header([*columns, *(names[i] for i in self._levels)])

    def rows(self, kept: np.ndarray) -> Table:
        return self if kept.all() else Table(self.data[kept])

    def at(self, position: int) -> pd.Series:
        if (level := position - self.data.shape[1]) < 0:
            return self.data.iloc[:, position]
        return pd.Series(self.index.get_level_values(self._levels[level]), self.index)

    def one(self, option: str, value: Any) -> pd.Series:
        """The single column that an option names or holds."""
        columns = list(self.groups(option, value).values())
        crossed = isinstance(value, str) and self.header.find(value.strip("`")) is None
        if len(columns) != 1 or (crossed and option != "unit"):
            raise IVError(f"{option} must be one column, by its name or as an array.")
        return columns[0]

    def groups(self, option: str, value: Any) -> dict[str, pd.Series]:
        """The columns that an option names or holds, by name. ``a:b`` gives codes of the pairs."""
        if value is None:
            return {}
        if isinstance(value, pd.Index) and len(value) != len(self.index):
            value = list(value)
        several = isinstance(value, list | tuple) and (
            len(value) != len(self.index) or np.shape(value[0]) == (len(self.index),)
        )
        columns: list[pd.Series] = []
        for item in value if several else [value]:
            if isinstance(item, str) or (several and np.isscalar(item) and len(value) < 9):
                columns += self._named(option, str(item))
                continue
            given = align({"data": self.data, option: value if np.isscalar(item) else item})[0]
            for name, column in pd.DataFrame(from_arrow(given[option])).items():
                name = name if isinstance(name, str) and name else option
                if any(name == other.name for other in columns):
                    name = f"{name}.{len(columns)}"
                columns.append(column.set_axis(self.index).rename(name))
        return {str(column.name): column for column in columns}

    def _named(self, option: str, text: str) -> list[pd.Series]:
        terms = [[text]]
        if self.header.find(text) is None:
            for term in _pieces(text, "+"):
                self._refuse_slopes(term)
                if option == "absorb":
                    self._warn_of_cells(term)
            terms = [_pieces(term.replace("##", "#"), ":^#") for term in _pieces(text, "+")]
        found = []
        for names in terms:
            names = [self._bare(name) for name in names]
            for name in names:
                self._refuse_expression(option, name)
            columns = [self.at(self.header.position(name, text)) for name in names]
            for name, column in zip(names, columns, strict=True):
                warn_of_twins(name, column)
            cells = _crossed(columns)
            if option == "clusters" and len(columns) > 1:  # `influence` shows their labels
                cells = _spelt_out(cells, columns)
            found.append(cells.rename(":".join(names)))
        return found

    def _bare(self, name: str) -> str:
        if self.header.find(name) is not None:
            return name
        return re.sub(r"^(?:C|factor)\((.*)\)$|^i\.(.*)", r"\1\2", name).strip("`")

    def _refuse_expression(self, option: str, text: str) -> None:
        """Refuse a list or a calculation of columns, to which no one column is the nearest."""
        if self.header.find(text) is not None:
            return
        words = [word for word in re.split(r"[\s,;&*/()]+", text) if word]
        names = [name for name in map(self._bare, words) if self.header.find(name) is not None]
        groups = option in ("absorb", "clusters")
        if groups and len(names) == len(words) > 1:
            if re.search("[*/&]", text):
                remedy = f"For a group for each combination, write {':'.join(names)!r}."
            else:
                remedy = f"For several, pass {option}={names}."
        elif names and re.search("[*/(]", text):
            remedy = f"{option} takes no calculation: make the column first, and pass that."
        else:
            return
        raise IVError(f"The data have no column {text!r}. {remedy}")

    def _warn_of_cells(self, term: str) -> None:
        """Among the controls C(g):t is a slope for each group, but as an effect it is cells."""
        names = _pieces(term, ":")
        plain = [name for name in names if not re.fullmatch(r"(?:C|factor)\(.*\)", name)]
        places = [self.header.find(name.strip("`")) for name in plain]
        numeric = any(j is not None and self.at(j).dtype.kind in "fiu" for j in places)
        if numeric and len(plain) < len(names):
            warn(
                f"Absorbing {term!r} gives an effect to each combination of values, and no slopes. "
                f"For slopes, put it among the controls; to confirm, write "
                f"{':'.join(map(self._bare, names))!r}."
            )

    def _refuse_slopes(self, term: str) -> None:
        """Spell out as controls fixest's id[t] and id[[t]], and Stata's id#c.t and id##c.t."""
        if self.header.find(term.strip("`")) is not None:
            return
        if bracket := re.fullmatch(r"([^`\[]+)(\[+)(.*?)\]+", term):
            groups, slopes = _pieces(bracket[1], ":^"), _pieces(bracket[3], ",")
            levels = bracket[2] == "["
        else:
            names = _pieces(term.replace("##", "#"), ":^#")
            marked = [n for n in names if n.startswith("c.") and self.header.find(n) is None]
            groups, levels = [name for name in names if name not in marked], "##" in term
            if not (marked and groups):
                return
            slopes = [name[2:].strip("()") for name in marked]
            slopes = [f"I({' * '.join(slopes)})"] if len(slopes) > 1 else slopes[0].split()
        groups = [self._bare(name) for name in groups]
        cells = ":".join(f"C({name})" for name in groups)
        controls = " + ".join(f"{cells}:{slope}" for slope in slopes)
        effects = f", and absorb {':'.join(groups)!r}" if levels else ""
        raise IVError(
            f"Slopes such as {term!r} cannot be absorbed. Put {controls} among the controls"
            f"{effects}."
        )


def _pieces(text: str, separators: str) -> list[str]:
    pieces = re.split(f"[{separators}](?=(?:[^`]*`[^`]*`)*[^`]*$)", text)  # not inside backticks
    return [piece.strip() for piece in pieces]


def _crossed(columns: list[pd.Series]) -> pd.Series:
    """Number the combinations of labels. A row that lacks one label has none."""
    if len(columns) == 1:
        return columns[0]
    codes, absent = np.zeros(len(columns[0]), np.int64), np.zeros(len(columns[0]), bool)
    for column in columns:
        own, levels = pd.factorize(spelt_alike(column))
        codes, absent = pd.factorize(codes * len(levels) + own)[0], absent | (own < 0)
    return pd.Series(pd.arrays.IntegerArray(codes, absent) if absent.any() else codes, column.index)


def _spelt_out(cells: pd.Series, columns: list[pd.Series]) -> pd.Series:
    """The numbered `cells` under labels such as ``Ohio:2001``, unless two would be alike."""
    codes, numbers = pd.factorize(cells)
    rows = np.unique(codes, return_index=True)[1][-len(numbers) :]
    parts = [column.iloc[rows].astype(str).tolist() for column in columns]
    labels = pd.Index([":".join(map(str, cell)) for cell in zip(*parts, strict=True)])
    if not labels.is_unique:
        return cells
    return pd.Series(pd.Categorical.from_codes(codes, labels), cells.index)
