"""Real data with many instruments, in the order in which we would trust them."""

import numpy as np
import pandas as pd

from ...model.model import Model


def quarter_of_birth(census: pd.DataFrame, *, states: bool = False) -> Model:
    """Angrist and Krueger's wage equation with 30 instruments, or with 180 if `states`.

    The three quarters come first, then their products with the years of birth, then with the
    states of birth from the largest down. Years, and states if used, are also the controls.
    """
    quarters = pd.get_dummies(census["qob"], prefix="quarter").iloc[:, :-1]
    controls = pd.get_dummies(census["yob"], prefix="year").iloc[:, :-1]
    if states:
        by_size = census["sob"].value_counts().index[:-1]
        dummies = pd.get_dummies(census["sob"])[by_size].add_prefix("state_")
        controls = pd.concat([controls, dummies], axis=1)
    return Model(census["lwage"], census["educ"], _with_products(quarters, controls), controls)


def college_proximity(card: pd.DataFrame) -> Model:
    """Card's wage equation with 26 instruments: two kinds of college nearby, then products."""
    groups = card[["black", "smsa66", "south", "smsa", *(f"reg66{j}" for j in range(2, 10))]]
    instruments = _with_products(card[["nearc4", "nearc2"]], groups)
    controls = pd.concat([card[["exper", "expersq"]], groups], axis=1)
    return Model(card["lwage"], card["educ"], instruments, controls)


def _with_products(main: pd.DataFrame, groups: pd.DataFrame) -> pd.DataFrame:
    """Dummies, followed by their products with each of the dummies in `groups`."""
    first, second = main.to_numpy(bool), groups.to_numpy(bool)
    columns = np.concatenate([first, *(first & group[:, None] for group in second.T)], axis=1)
    names = [*main, *(f"{name}:{group}" for group in groups for name in main)]
    return pd.DataFrame(columns, main.index, names)
