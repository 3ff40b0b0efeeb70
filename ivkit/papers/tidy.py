"""The grid of designs that a simulation chapter runs, and the tidy table of what it found.

The table has one row per design, estimator and statistic. Its columns are the design's settings,
``n`` among them, and then `COLUMNS`.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from ..core.errors import IVError, check_choice, check_count, check_number
from ..montecarlo import Estimate

COLUMNS = ["estimator", "statistic", "value", "mc_se", "printed"]


def counts(name: str, values: Any, minimum: int = 1) -> list[int]:
    """The parameter `name` as a list of distinct whole numbers, none below `minimum`."""
    return [check_count(f"Each of {name}", value, minimum) for value in _listed(name, values)]


def numbers(name: str, values: Any, above: float | None = None, below: float | None = None) -> list:
    """The parameter `name` as a list of distinct numbers, strictly within any bounds.

    A whole number becomes an int, so that 1.0 gives the same label and the same seed as 1.
    """
    found = []
    for value in _listed(name, values):
        number = check_number(f"Each of {name}", value)
        if above is not None and number <= above:
            raise IVError(f"Each of {name} must be above {above:g}, and {number:g} is not.")
        if below is not None and number >= below:
            raise IVError(f"Each of {name} must be below {below:g}, and {number:g} is not.")
        found.append(int(number) if number.is_integer() else number)
    return found


def choices(name: str, values: Any, options: Sequence[str]) -> list[str]:
    """The parameter `name` as a list of distinct `options`."""
    found = _listed(name, values)
    for value in found:
        check_choice(f"Each of {name}", value, options)
    return found


def rows(
    design: Mapping[str, Any], estimator: str, found: Mapping[str, Estimate], printed: bool
) -> list[dict[str, Any]]:
    """The table's rows for the statistics `found`. `printed` says if the paper has the design."""
    return [
        {**design, **dict(zip(COLUMNS, [estimator, name, e.value, e.se, printed], strict=True))}
        for name, e in found.items()
    ]


def settings(results: pd.DataFrame) -> list[str]:
    """The columns of a tidy table that name the design."""
    return [column for column in results.columns if column not in COLUMNS]


def wide(results: pd.DataFrame) -> pd.DataFrame:
    """The values of a tidy table, with a row per design and estimator, a column per statistic."""
    keys = [*settings(results), "estimator"]
    values = results.pivot(index=keys, columns="statistic", values="value")
    return results[keys].drop_duplicates().join(values, on=keys).reset_index(drop=True)


def _listed(name: str, values: Any) -> list:
    """The distinct values in their order. papermill's ``-p`` passes one value, not a list."""
    found = list(values) if pd.api.types.is_list_like(values) else [values]
    if not found:
        raise IVError(f"{name} is empty. Give at least one value.")
    return list(dict.fromkeys(found))
