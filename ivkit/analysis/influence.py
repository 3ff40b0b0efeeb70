"""Does one cluster, or one row, drive the estimate?"""

import os
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit
from tqdm import tqdm

from ..core.arrays import Array, Codes
from ..core.errors import IVError, IVWarning, check_choice, check_level, quoted, warn
from ..core.limits import CostError, check_cost
from ..model.deletion import Deletions
from ..model.model import Model
from ..model.rebuilt import clustered_by, without, without_one
from ..montecarlo.workers import SHARE_FILE
from ..results.hypotheses import positions
from ..results.names import labelled
from ..results.result import Estimate, Result
from ..results.style import styled_axes
from ..results.summary import Summary, percent

K_CLASS = ("ols", "tsls", "liml", "fuller", "b2sls", "kclass")
DELICATE = 1e-5  # where less than this share of a cross-product is left, the model is refitted
CHECKED = 3  # units that seem to take a control with them are refitted too, if there are so few
NAMED = 3  # units that a plot labels
MOST_POINTS = 2000  # that it draws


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
        for name in names[:NAMED]:
            shifts = (self.estimates[name] - self.fit.params[name]).abs().to_numpy()
            if np.isfinite(shifts).any():
                place = int(np.nanargmax(shifts))
                notes.append(
                    f"{name} moves most without {self.unit} {self.estimates.index[place]}, to "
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
        name = (
            self._of_interest[0] if parameter is None else names[positions([parameter], names)[0]]
        )
        values, whole = self.estimates[name].dropna().sort_values(), self.fit.params[name]
        heights = values.to_numpy()
        shown = np.arange(len(values))
        if len(values) > MOST_POINTS:  # both tails whole, and the middle thinned
            tail = MOST_POINTS // 4
            middle = shown[tail : -tail : len(values) // (2 * tail)]
            shown = np.concatenate([shown[:tail], middle, shown[-tail:]])
        labels = self.fit.model.sample.data.variable_labels if self.fit.model else {}
        unit = labelled(self.unit, labels)
        with styled_axes(ax, height=2.8) as ax:
            ax.axhline(whole, color="0.4", linewidth=0.9, label="all the data")
            ax.plot(shown + 1, heights[shown], "o", markersize=3.5, label=f"without one {unit}")
            named: list[float] = []
            for place in np.argsort(-np.abs(heights - whole))[:NAMED]:
                if all(abs(heights[place] - other) > 0.05 * np.ptp(heights) for other in named):
                    named.append(heights[place])
                    _name_point(ax, place + 1, heights[place], values.index[place], len(values))
            ax.set_xlabel(f"{unit} left out, in order of the estimate", parse_math=False)
            ax.set_ylabel(labelled(name, labels), parse_math=False)
            ax.margins(y=0.12)
            ax.xaxis.get_major_locator().set_params(integer=True)
            for text in ax.legend(loc="upper left").get_texts():
                text.set_parse_math(False)
        return ax

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()

    @property
    def _of_interest(self) -> list[str]:
        endog = self.fit.model.endog_names if self.fit.model else []
        names = [name for name in self.fit.raw.names if name != "Intercept"]
        return endog or names[::-1] or self.fit.raw.names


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
    with warnings.catch_warnings(action="ignore", category=IVWarning):  # the fit has given them
        values = _estimates(fit, model, codes, refit, estimator is None and fit.method in K_CLASS)

    counts = np.ones(len(values))
    if codes is None and model.sample.data.frequencies is not None:
        counts = model.sample.data.frequencies
    variances = counts @ (values - fit.raw.params) ** 2
    unit = "row" if codes is None else str(labels.name)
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
    check_choice("by", by, [*data.clusters, "rows"])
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


def _estimates(
    fit: Result, model: Model, codes: Codes | None, refit: Callable[[Model], Result], k_class: bool
) -> Array:
    """The parameters without each unit."""
    count = model.sample.rows if codes is None else int(codes.max()) + 1
    values = np.full((count, len(fit.raw.names)), np.nan)
    if not k_class:
        _refit(fit, model, codes, refit, np.arange(count), values)
        return values
    deletions, places = _deletions(model, codes)
    theta, delicate = _downdate(fit, deletions)
    values, lost = deletions.parameters(theta)[places], deletions.unidentified()[places]
    values[lost] = np.nan
    delicate = delicate[places]
    if lost.any(axis=1).sum() <= CHECKED:  # a huge outlier in a control looks like a dummy
        delicate |= lost.any(axis=1)
    _refit(fit, model, codes, refit, np.flatnonzero(delicate), values, lost)
    return values


def _deletions(model: Model, codes: Codes | None) -> tuple[Deletions, Codes]:
    """The deletions of the units, and the place among them of each of ours."""
    if not np.array_equal(model.clusters, codes):  # type: ignore[arg-type]
        model = clustered_by(model, codes)
    sample = model.sample
    if codes is not None:
        places = np.empty(codes.max() + 1, np.intp)
        places[codes] = model.clusters
        return Deletions(sample), places
    if sample.data.frequencies is None:
        return Deletions(sample), np.arange(sample.rows)
    repeated = sample.repeated("influence")
    return Deletions(repeated), np.cumsum(sample.data.frequencies).astype(np.intp) - 1


def _downdate(fit: Result, deletions: Deletions) -> tuple[Array, np.ndarray]:
    """The k-class on u without each unit, and the units for which too few digits are left.

    It solves the normal equations of A = u'Mu - kappa u'Ru, whose last column is the outcome's.
    """
    partialled = deletions.partialled_products()
    identity = np.eye(partialled.shape[1])
    delicate = np.linalg.eigvalsh(partialled)[:, 0] < DELICATE
    partialled[delicate] = identity
    matrices = partialled
    if fit.method != "ols":
        whole, residual = deletions.residual_products()
        residual[delicate] = whole
        kappa = _kappas(fit, deletions, partialled, residual)
        matrices = partialled - kappa[:, None, None] * residual
        # Identification is judged by what the instruments explain, whatever kappa is.
        explained = np.linalg.eigvalsh((partialled - residual)[:, :-1, :-1])[:, 0]
        delicate |= explained < DELICATE * np.linalg.eigvalsh((identity - whole)[:-1, :-1])[0]
        delicate |= ~np.isfinite(kappa)
        matrices[delicate] = identity
    theta = np.linalg.solve(matrices[:, :-1, :-1], matrices[:, :-1, -1:])[:, :, 0]
    return np.asarray(theta, float), delicate


def _kappas(fit: Result, deletions: Deletions, partialled: Array, residual: Array) -> Array:
    """The estimator's own kappa without each unit."""
    sample = deletions.sample
    if fit.method == "b2sls":
        rank = sample.rank - (deletions.columns_lost() - deletions.controls_lost())
        spare = rank - len(sample.data.names["endog"]) - 1
        return np.asarray(1 / (1 - spare / deletions.observations_left()))
    if fit.method not in ("liml", "fuller"):
        return np.full(deletions.count, fit.details["kappa"])
    root = np.linalg.inv(np.linalg.cholesky(partialled))
    with np.errstate(divide="ignore", invalid="ignore"):  # where too few rows are left
        kappa = 1 / np.linalg.eigvalsh(root @ residual @ root.transpose(0, 2, 1))[:, -1]
        if fit.method == "fuller":
            c = fit.call.options.get("c", 1) if fit.call else 1
            kappa -= c / (sample.dof - deletions.sizes + deletions.columns_lost())
    return np.asarray(kappa)


def _refit(
    fit: Result,
    model: Model,
    codes: Codes | None,
    refit: Callable[[Model], Result],
    units: Codes,
    values: Array,
    lost: np.ndarray | None = None,
) -> None:
    """Fit without each of some `units`, and write their rows of `values`.

    `lost` marks the coefficients that lose their meaning when a control leaves with its unit.
    """
    what = f"Refitting {fit.method} {len(units):,} times"
    started = time.process_time()
    progress = tqdm(units, unit="fit", delay=2, leave=False, disable=SHARE_FILE in os.environ)
    for done, unit in enumerate(progress, 1):
        try:
            if codes is None:
                params = refit(without_one(model, unit)).params
            else:
                params = refit(without(model, np.flatnonzero(codes == unit))).params
        except CostError:
            raise
        except IVError:
            values[unit] = np.nan
        else:
            values[unit] = params.reindex(fit.raw.names)
            if len(params) < len(fit.raw.names) and fit.raw.names == model.param_names:
                if lost is None:
                    deletions, places = _deletions(model, codes)
                    lost = deletions.unidentified()[places]
                values[unit, lost[unit]] = np.nan
        spent = time.process_time() - started
        if spent > 0.5:  # enough to tell the pace by
            check_cost(what, seconds=spent / done * len(units))
            started = np.inf


def _name_point(ax: Any, x: int, y: float, label: Any, count: int) -> None:
    """Write a label beside a point, on a side that the rising row of points leaves free."""
    left = x > count / 2
    ax.annotate(
        str(label),
        (x, y),
        xytext=(-4, 2) if left else (4, -2),
        textcoords="offset points",
        ha="right" if left else "left",
        va="bottom" if left else "top",
        parse_math=False,
    )
