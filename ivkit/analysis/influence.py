"""Does one cluster, or one row, drive the estimate?"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from ..core.arrays import Codes
from ..core.errors import IVError, IVWarning, check_level, quoted, warn
from ..model.model import Model
from ..results.hypotheses import positions
from ..results.names import labelled
from ..results.result import Estimate, Result
from ..results.summary import Summary, percent
from .influence_plot import draw, unit_text
from .left_out import K_CLASS, estimates_without_each

DESCRIBED = 3  # coefficients for which a summary names the unit that matters most


@dataclass(frozen=True, repr=False, eq=False)
class Influence:
    """What `influence` found.

    Attributes
    ----------
    estimates : a row for each cluster or row left out, and a column for each parameter.
    std_errors : the jackknife's, by parameter.
    df : the degrees of freedom of its t reference, the number of units less one.
    fit, unit : the fit on all the data, and the word for what was left out.
    """

    fit: Result
    estimates: pd.DataFrame
    std_errors: pd.Series
    df: int
    unit: str

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """The jackknife's intervals, in columns ``lower`` and ``upper``."""
        half = stdtrit(self.df, 0.5 + check_level(level) / 2) * self.std_errors
        return pd.DataFrame({"lower": self.fit.params - half, "upper": self.fit.params + half})

    def summary(self, level: float = 0.95) -> Summary:
        """The range and the jackknife error of the endogenous coefficients, or else of all."""
        names = self._of_interest
        table = pd.DataFrame({"estimate": self.fit.params, "std_error": self.fit.std_errors})
        table = table.assign(jackknife_error=self.std_errors).join(self.conf_int(level))
        table = table.assign(smallest=self.estimates.min(), largest=self.estimates.max())
        notes = [f"The {percent(level)} interval uses the jackknife error and t({self.df})."]
        for name in names[:DESCRIBED]:
            shifts = (self.estimates[name] - self.fit.params[name]).abs().to_numpy()
            if np.isfinite(shifts).any():
                place = int(np.nanargmax(shifts))
                label = unit_text(self.estimates.index[place])
                notes.append(
                    f"{name} moves most without {self.unit} {label}, to "
                    f"{self.estimates[name].iloc[place]:.4g}."
                )
        if table.loc[names, "jackknife_error"].isna().any():
            notes.append(
                f"NaN marks a coefficient that cannot be estimated without some {self.unit}."
            )
        title = f"{self.fit.method} without each {self.unit} in turn ({len(self.estimates):,})"
        return Summary(title, table.loc[names], notes)

    def plot(self, parameter: str | None = None, *, ax: Any = None) -> Any:
        """Draw the estimates in increasing order, naming the farthest, and return the axes.

        `parameter` defaults to the first endogenous regressor.
        """
        names = self.fit.raw.names
        name = self._of_interest[0]
        if parameter is not None:
            name = names[positions([parameter], names)[0]]
        labels = self.fit.model.sample.data.variable_labels if self.fit.model else {}
        words = labelled(name, labels), labelled(self.unit, labels)
        return draw(self.estimates[name], self.fit.params[name], *words, ax)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()

    @property
    def _of_interest(self) -> list[str]:
        """The endogenous coefficients that the fit has, or else all, the last first."""
        names = self.fit.raw.names
        endog = self.fit.model.endog_names if self.fit.model else []
        slopes = [name for name in reversed(names) if name != "Intercept"]
        return [name for name in endog if name in names] or slopes or names


def influence(
    fit: Result, *, by: Any = None, estimator: Callable[[Model], Result] | None = None
) -> Influence:
    r"""Estimate again without each cluster, or each row if the model has no clusters.

    With $b_{(g)}$ the estimate without unit g, the jackknife variance is
    $$ \sum_g (b_{(g)} - b)^2, $$
    and its intervals use t(G - 1) for G units. It has no factor (G - 1) / G, and is centred on b.
    With few or unequal clusters it covers better than the sandwich. It is too large where an effect
    is shared by only a few units, and it does not allow for weak instruments.

    The k-class is not refitted: its cross-products are downdated, which gives the same numbers at
    the cost of a few fits. Other estimators are refitted with the options of `fit`, behind a
    progress bar, and refused if that would pass the limit on time.

    The columns stay as they were built, so lags and centred terms are not computed again. Effects
    and dummies that lie within a cluster leave with it. A coefficient that the other units cannot
    identify is NaN there, and so is its error. Without clusters, a frequency weight falls by one.

    Parameters
    ----------
    by : what to leave out instead: ``"rows"``, the name of one of two cluster variables, or labels,
        as a Series or with one for each row used. For a time series, label blocks of periods.
    estimator : a function from a `Model` to a `Result`, if `fit` came from one of your own.

    Examples
    --------
    >>> import ivkit
    >>> formula = "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc]"
    >>> model = ivkit.Model.from_formula(formula, ivkit.data.mroz(), clusters="age")
    >>> found = ivkit.influence(ivkit.tsls(model, cov="clustered"))
    >>> print(found.estimates.shape, f"{found.std_errors['educ']:.3f}")
    (31, 4) 0.036
    """
    if not isinstance(fit, Result):
        raise IVError(
            f"influence takes a fit, not a {type(fit).__name__}. Pass what an estimator of "
            "constant coefficients returns, such as ivkit.tsls(model)."
        )
    if fit.model is None:
        raise IVError(
            f"This fit of {fit.method} has no Model, so influence cannot see its rows. Refit it in "
            "a loop over the clusters."
        )
    if isinstance(fit, Estimate) and estimator is None:
        raise IVError(
            "influence takes the fit that estimate was called on. Apply your function to the "
            "columns of its estimates."
        )
    refit = estimator or (fit.call.on if fit.call else None)
    if refit is None:
        raise IVError(
            f"influence does not know how to repeat {fit.method}. Pass estimator=, a function from "
            "a Model to such a Result."
        )
    model = fit.model
    codes, labels = _units(fit, model, by)
    k_class = estimator is None and fit.method in K_CLASS
    with warnings.catch_warnings(action="ignore", category=IVWarning):  # the fit has given them
        values = estimates_without_each(fit, model, codes, refit, k_class)

    counts = np.ones(len(values))
    if codes is None and model.sample.data.frequencies is not None:
        counts = model.sample.data.frequencies
    variances = counts @ (values - fit.raw.params) ** 2
    unit = "row" if codes is None else str(labels.name)
    if unit == "clusters":  # the name of an array that has none
        unit = "cluster"
    if (failed := np.isnan(values).all(axis=1)).any():
        warn(
            f"{fit.method} cannot be fitted without {unit} {quoted(labels[failed].tolist(), 3)}, "
            "so there is no jackknife error. See whether an instrument or a regressor varies only "
            "there."
        )
    estimates = pd.DataFrame(values, labels, fit.raw.names)
    std_errors = pd.Series(np.sqrt(variances), fit.raw.names, name="std_error")
    return Influence(fit, estimates, std_errors, int(counts.sum()) - 1, unit)


def _units(fit: Result, model: Model, by: Any) -> tuple[Codes | None, pd.Index]:
    """Each row's unit, or None if it is the row itself, and the units' labels."""
    data = model.sample.data
    if by is None:
        if len(data.clusters) > 1:
            first, second = data.clusters
            raise IVError(
                "influence leaves out the clusters of one variable, and the model has two-way "
                f"clusters. Pass by={first!r} or by={second!r}."
            )
        if fit.cov_type == "hac" and not data.clusters:
            raise IVError(
                "Leaving out single rows ignores the dependence that cov='hac' allows for. Pass "
                "by= with labels for blocks of periods, or by='rows' to see the estimates anyway."
            )
        by = next(iter(data.clusters), "rows")
    if not isinstance(by, str):
        return _given_units(model, by)
    if by not in (*data.clusters, "rows"):
        raise IVError(
            f"The model has no clusters named {by!r}. Choose among "
            f"{quoted([*data.clusters, 'rows'])}, or pass the column itself, as by=data[{by!r}]."
        )
    if by in data.clusters:
        return data.clusters[by], data.cluster_labels[by].rename(by)
    return None, model.index


def _given_units(model: Model, by: Any) -> tuple[Codes, pd.Index]:
    """The codes and the distinct labels of units that the user has labelled."""
    index = model.index
    if isinstance(by, pd.Series) and not by.index.equals(index):
        if not (by.index.is_unique and index.is_unique):
            raise IVError("by cannot be matched by an index that repeats. Pass an array instead.")
        by = by.reindex(index)
    if np.shape(by) != (len(index),):
        raise IVError(f"by needs one label for each of the {len(index)} rows used, or a Series.")
    codes, labels = pd.factorize(pd.Series(by))
    if codes.min() < 0:
        raise IVError(f"by has no label for row {index[codes.argmin()]}. Give each row one.")
    if len(labels) < 2:
        raise IVError("by has a single label, and nothing is left without it. Give many.")
    name = getattr(by, "name", None)
    return codes, pd.Index(labels, name="group" if name is None else name)
