"""The plug-in interface of maketables, so that ``maketables.ETable([fit, ...])`` works."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import pandas as pd

from ..core import hooks
from ..linear.covariance import Covariance
from ..model.model import Model

# maketables does not escape its LaTeX, so these hold no percent sign.
STATISTICS = {
    "method": "Estimator",
    "n_clusters": "Clusters",
    "effective_f": "Effective F",
    "conditional_f": "Conditional F",
    "robust_set": "Robust set (0.95)",
    "robust_test": "Test behind the set",
}
DIAGNOSTICS = ("effective_f", "conditional_f", "robust_set", "robust_test")
_METHODS = {"tsls": "2SLS", "fuller": "Fuller", "kclass": "k-class", "hybrid": "Hybrid"}
_METHODS |= {"model_average": "Model average", "fourier": "Fourier", "shift_share": "2SLS"}
_METHODS |= {"dominguez_lobato": "Domínguez-Lobato"}


def method_title(method: str) -> str:
    """An estimator's name as a paper would print it."""
    return _METHODS.get(method, method.replace("_", "-").upper())


class MaketablesPlugIn:
    """What maketables reads from a `Result`. The diagnostics are computed when it first asks."""

    method: str
    model: Model | None
    covariance: Covariance | None
    nobs: int
    cov_type: str
    cov_label: str
    table: Callable[..., pd.DataFrame]

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return self.table(0.95).set_axis(["b", "se", "t", "p", "ci95l", "ci95u"], axis=1)

    @property
    def __maketables_depvar__(self) -> str:
        return self.model.y_name if self.model else "Dependent variable"

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(self.model.sample.data.effects) or None if self.model else None

    @property
    def __maketables_var_labels__(self) -> dict[str, str]:
        return dict(self.model.sample.data.variable_labels) if self.model else {}

    @property
    def __maketables_vcov_info__(self) -> dict[str, str]:
        return {"vcov_type": self.cov_type}

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return dict(STATISTICS)

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        clusters = ["n_clusters"] if self.cov_type == "clustered" else []
        return ["method", *clusters, "N", "se_type", *self._foot]

    def __maketables_stat__(self, key: str) -> Any:
        if key in DIAGNOSTICS:
            return self._foot.get(key)
        if key == "n_clusters" and self.cov_type == "clustered" and self.covariance:
            return self.covariance.groups
        method = self.method.replace("_", "-")
        return {"method": method, "N": self.nobs, "se_type": self.cov_label}.get(key)

    @cached_property
    def _foot(self) -> dict[str, Any]:
        return hooks.table_foot(self)
