"""Restore the dummy that each category omits, so that distances treat all its levels alike.

A regression does not care which level is omitted, but a distance does: without a dummy of its own,
that level lies closer to the others than they do to each other. Up to a constant, the missing
columns are linear combinations of those present.
"""

import re
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..core.arrays import Array
from .design import Design

ROLES = ("exog", "instruments")
LEVEL = re.compile(r"(?P<variable>.*?)\[(?P<contrast>T\.)?(?P<level>.*)\]", re.DOTALL)
OMITTED = "\0"  # stands for the level that has no dummy

# A column is a product of variables, each at a level or, if it is numeric, at None.
Product = frozenset[tuple[str, str | None]]
Combination = dict[int, float]  # weights on the columns of [exog, instruments]


class Completion(NamedTuple):
    """The columns to add to X = [exog, instruments].

    Attributes
    ----------
    weights : a sparse matrix. The added columns are X @ weights, up to constants.
    is_instrument, is_level : for the columns of X and then the added ones, whether each is among
        the instruments, and whether it belongs to a category.
    scales : for the same columns, sqrt((L - 1) / L) for each category of L levels that a column
        is part of. A category then counts in a squared distance as its L - 1 dummies did.
    """

    weights: Any
    is_instrument: np.ndarray
    is_level: np.ndarray
    scales: Array


def completion(sample: Design) -> Completion | None:
    """The sample's `Completion`, or None if no column depends on an omitted level."""
    return sample.shared("completion", lambda: _complete(sample))


def _complete(sample: Design) -> Completion | None:
    data = sample.data
    names = [name for role in ROLES for name in data.names[role]]
    controls = len(data.names["exog"])
    has_levels = "[" in "".join(names)
    if not has_levels and not any(len(_two_valued(data.arrays[role])) for role in ROLES):
        return None
    products, contrasted = _parse(names)
    scales = np.ones(len(names))
    added: list[tuple[Combination, int, float]] = []  # each with a sibling column and its scale

    for role, start in zip(ROLES, (0, controls), strict=True):
        own = products[start : start + len(data.names[role])]
        for heights, is_complete in _categories(data.arrays[role], own):
            levels = len(heights) if is_complete else len(heights) + 1
            if levels == 2:  # either dummy gives the same distances
                continue
            columns = [start + j for j in heights]
            scale = scales[columns] = np.sqrt(1 - 1 / levels)
            if not is_complete:
                typical = np.mean(np.abs(list(heights.values())))
                omitted = {start + j: -typical / height for j, height in heights.items()}
                added.append((omitted, columns[0], scale))

    for columns, omitted_cells, scale in _interactions(products, contrasted):
        scales[columns] = scale
        added += [(combination, columns[0], scale) for combination in omitted_cells]

    if (scales == 1).all():
        return None
    weights = sparse.dok_array((len(names), len(added)))
    for place, (combination, _, _) in enumerate(added):
        for column, weight in combination.items():
            weights[column, place] = weight
    siblings = np.array([*range(len(names)), *(sibling for _, sibling, _ in added)])
    scales = np.append(scales, [scale for _, _, scale in added])
    return Completion(weights.tocsc(), siblings >= controls, scales < 1, scales)


def _parse(names: list[str]) -> tuple[list[Product], list[frozenset[str]]]:
    """Read names such as ``C(g)[T.b]:z``.

    Returns each column's product, and those of its variables that omit a level in that column.
    """
    parsed = [[(part, LEVEL.fullmatch(part)) for part in _parts(name)] for name in names]
    matches = [match for parts in parsed for _, match in parts if match]
    with_dummy = {(match["variable"], match["level"]) for match in matches if match["contrast"]}
    omitting = {variable for variable, _ in with_dummy}
    products, contrasted = [], []
    for parts in parsed:
        factors: list[tuple[str, str | None]] = []
        for part, match in parts:
            if not match:
                factors.append((part, None))
            elif (
                match["variable"] in omitting and match.group("variable", "level") not in with_dummy
            ):
                factors.append((match["variable"], OMITTED))
            else:
                factors.append((match["variable"], match["level"]))
        products.append(frozenset(factors))
        contrasted.append(frozenset(m["variable"] for _, m in parts if m and m["contrast"]))
    return products, contrasted


def _parts(name: str) -> list[str]:
    """Split a name at the colons that are outside all brackets."""
    parts, depth, start = [], 0, 0
    for place, character in enumerate(name):
        if character in "([":
            depth += 1
        elif character in ")]":
            depth -= 1
        elif character == ":" and depth == 0:
            parts.append(name[start:place])
            start = place + 1
    return [*parts, name[start:]]


def _categories(array: Any, products: list[Product]) -> list[tuple[dict[int, float], bool]]:
    """Group the dummies of `array` that exclude one another, whether a formula made them or not.

    For each group, returns the step between each column's two values, and whether every row has
    one of the dummies.
    """
    if sparse.issparse(array):
        array = array.tocsc()
    groups: dict[str, list[dict[int, float]]] = defaultdict(list)
    taken: dict[str, list[int]] = defaultdict(list)  # each group's rows, as the bits of a number
    for j in _two_valued(array).tolist():
        variables = [variable for variable, level in products[j] if level is not None]
        if variables and len(products[j]) > 1:
            continue  # an interaction
        dummy = _as_dummy(array[:, [j]].toarray()[:, 0] if sparse.issparse(array) else array[:, j])
        if dummy is None:
            continue
        rows, height = dummy
        variable = variables[0] if variables else ""
        free = (i for i, others in enumerate(taken[variable]) if not others & rows)
        place = next(free, len(taken[variable]))
        if place == len(taken[variable]):
            taken[variable].append(0)
            groups[variable].append({})
        taken[variable][place] |= rows
        groups[variable][place][j] = height
    return [
        (heights, rows.bit_count() == array.shape[0])
        for variable in groups
        for heights, rows in zip(groups[variable], taken[variable], strict=True)
    ]


def _two_valued(array: Any) -> np.ndarray:
    """The columns that may be dummies. Three different values rule out most others at once."""
    if sparse.issparse(array) or len(array) < 3:
        return np.arange(array.shape[1])
    first, second, third = array[:3]
    return np.flatnonzero((first == second) | (first == third) | (second == third))


def _as_dummy(column: Array) -> tuple[int, float] | None:
    """The rows that a column of two values marks, as bits, and the step between the values."""
    low, high = column.min(), column.max()
    if high == 0:
        low, high = high, low
    marked = column == high
    if low == high or not (marked | (column == low)).all():
        return None
    return int.from_bytes(np.packbits(marked).tobytes()), float(high - low)


def _interactions(
    products: list[Product], contrasted: list[frozenset[str]]
) -> list[tuple[list[int], list[Combination], float]]:
    """For each interaction that omits levels: its columns, those to add, and their scale.

    A formula omits a level of g from g:z only because z is there too. The missing column is then z
    less the others. Simpler terms are completed first, as they serve as the z of later ones.
    """
    terms: dict[tuple[frozenset[str], frozenset[str]], list[int]] = defaultdict(list)
    levels: dict[str, set[str | None]] = defaultdict(set)
    for j, (product, omitting) in enumerate(zip(products, contrasted, strict=True)):
        if omitting:
            terms[_variables(product), omitting].append(j)
        for variable, level in product:
            levels[variable] |= {level, OMITTED}
    known: dict[Product, Combination] = {product: {j: 1.0} for j, product in enumerate(products)}

    found = []
    for (variables, omitting), columns in sorted(terms.items(), key=lambda term: len(term[0][0])):
        cells = {products[j]: known[products[j]] for j in columns}
        for variable in sorted(omitting):
            simpler = {p: c for p, c in known.items() if _variables(p) == variables - {variable}}
            cells |= _omitted_cells(variable, cells, simpler)
        known |= cells
        if len(variables) > 1:
            present = {products[j] for j in columns}
            omitted = [cell for product, cell in cells.items() if product not in present]
            share = np.prod([1 - 1 / len(levels[variable]) for variable in omitting])
            found.append((columns, omitted, float(np.sqrt(share))))
    return found


def _omitted_cells(
    variable: str, cells: dict[Product, Combination], simpler: dict[Product, Combination]
) -> dict[Product, Combination]:
    """Each column of the `simpler` term, less the `cells` that divide it by `variable`."""
    rests: dict[Product, Combination] = defaultdict(dict)
    rests.update({product: dict(combination) for product, combination in simpler.items()})
    for product, combination in cells.items():
        if (variable, OMITTED) in product:
            continue
        rest = rests[frozenset(factor for factor in product if factor[0] != variable)]
        for column, weight in combination.items():
            rest[column] = rest.get(column, 0.0) - weight
    return {product | {(variable, OMITTED)}: rest for product, rest in rests.items()}


def _variables(product: Product) -> frozenset[str]:
    return frozenset(variable for variable, _ in product)
