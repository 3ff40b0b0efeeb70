"""Simulation designs with a known answer: the papers' linear ones, and those of applied work.

Each function returns a `Design`, which draws a `Model` from a NumPy generator and knows its
`truth`. Give one to `race` or `simulate`. Wherever they occur, `n` counts the rows, `instruments`
the instruments, and `rho` is the correlation of the two errors. `strength` scales the first stage:
it is the instruments' coefficient, unless the function says otherwise.

>>> import ivkit
>>> design = ivkit.designs.kuersteiner_okui("b", n=200, rho=0.9)
>>> study = ivkit.simulate(design, {"OLS": ivkit.ols}, reps=50, seed=1)
>>> print(design.truth, study.summary().loc["OLS", "median_bias"].round(1))
0.1 0.8
"""

from .applied import (
    courts,
    curved_control,
    curved_first_stage,
    few_clusters,
    judges,
    leverage,
    many_controls,
    many_instruments,
    panel,
    persistent,
    sites,
    two_endog,
    unequal_clusters,
    weak_binary,
)
from .design import Design
from .papers import cho_phillips, kuersteiner_okui, velasco_wang

__all__ = [
    "Design",
    "cho_phillips",
    "courts",
    "curved_control",
    "curved_first_stage",
    "few_clusters",
    "judges",
    "kuersteiner_okui",
    "leverage",
    "many_controls",
    "many_instruments",
    "panel",
    "persistent",
    "sites",
    "two_endog",
    "unequal_clusters",
    "velasco_wang",
    "weak_binary",
]
