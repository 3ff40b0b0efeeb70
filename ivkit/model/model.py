"""The data of one linear IV model, validated and converted once."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.errors import IVError, check_choice, quoted, warn
from ..core.limits import check_cost
from ..formula.columns import Recipe, Source
from ..linear.covariance import Covariance
from .abilities import ABILITIES, ANY, Ability, Unstated
from .inputs import from_dummies, variable_labels
from .observations import Observations
from .outcomes import as_outcome, evaluate_again, refuse_outcome_twice
from .sample import Sample


class Model:
    """The model y = intercept + exog'gamma + endog'beta + error, with its instruments.

    Parameters
    ----------
    y, endog, instruments, exog : arrays, Series or DataFrames with one row per observation.
        `instruments` are the excluded ones; `exog` instruments itself. Those two may be SciPy
        sparse. pandas inputs are aligned on their index. The originals are never touched.
    intercept : whether to add a constant. Parameters are ordered Intercept, exog, endog.
    clusters : one label per row, or two columns of them, for ``cov="clustered"``.
    weights, weight_type : ``"analytic"``, ``"frequency"`` or ``"probability"`` weights, as in
        Stata. A zero weight drops its row, and a negative or missing one is refused.
    absorb : one or more columns of labels, whose fixed effects are absorbed. They take the
        intercept's place, and have no entry among the parameters.
    singletons : ``"drop"`` removes rows that are alone in a level of an effect, until none is.
        Kept, they count in `nobs` and in the factor of ``small=True``, and change nothing else.
    time, unit : each row's period and, in a panel, its unit. ``cov="hac"`` measures lags in `time`
        and sums scores within a period, which in a panel gives Driscoll and Kraay's errors.
    missing : ``"drop"`` removes every row with a missing value in any input; ``"raise"`` refuses.
    source : how `from_formula` says which rows it kept.

    Attributes
    ----------
    y, endog, instruments, exog : read-only float64 arrays of the rows used, in the user's units.
    y_name, endog_names, instrument_names, exog_names, param_names : their labels.
    nobs, dropped, index : the observations used, the rows dropped, and the labels of those used.
    sample : the same data as estimators see them; see `Sample`.

    Examples
    --------
    >>> import ivkit
    >>> mroz = ivkit.data.mroz()
    >>> model = ivkit.Model(mroz.lwage, mroz.educ, mroz[["motheduc", "fatheduc"]], exog=mroz.exper)
    >>> model.param_names, model.nobs, model.dropped
    (['Intercept', 'exper', 'educ'], 428, 325)
    """

    _recipe: Recipe | None = None

    def __init__(
        self,
        y: Any,
        endog: Any,
        instruments: Any,
        exog: Any = None,
        *,
        intercept: bool = True,
        clusters: Any = None,
        weights: Any = None,
        weight_type: str = "analytic",
        absorb: Any = None,
        singletons: str = "keep",
        time: Any = None,
        unit: Any = None,
        missing: str = "drop",
        source: Source | None = None,
    ) -> None:
        inputs = {"y": y, "endog": endog, "instruments": instruments, "exog": exog}
        inputs.update(clusters=clusters, weights=weights, absorb=absorb, time=time, unit=unit)
        self._data = Observations(
            inputs,
            intercept=intercept,
            weight_type=weight_type,
            singletons=singletons,
            missing=missing,
            source=source,
        )
        self._sample = Sample(self._data)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        clusters: Any = None,
        weights: Any = None,
        weight_type: str = "analytic",
        absorb: Any = None,
        singletons: str = "keep",
        time: Any = None,
        unit: Any = None,
        missing: str = "drop",
    ) -> Model:
        """Build a model from ``"y ~ exog + [endog ~ instruments]"`` and a DataFrame.

        fixest's ``"y ~ exog | effects | endog ~ instruments"`` works too. Terms follow formulaic:
        ``C(region)``, ``I(exper**2)``, ``a:b``, ``np.log(wage)``, and backticks around odd names.
        ``0 +`` removes the intercept. ``lag(x)`` and ``diff(x)`` follow `time` within `unit`.

        The keywords are those of `Model`, and take columns' names as well as values: one or two
        for `clusters`, and any number for `absorb`, in which ``"a:b"`` is an interaction.

        >>> import ivkit
        >>> ivkit.Model.from_formula("lwage ~ exper + [educ ~ nearc4]", ivkit.data.card())
        Model(lwage ~ 1 + exper + [educ ~ nearc4], 3010 rows)
        """
        from ..formula.evaluate import evaluate

        inputs = evaluate(
            formula,
            data,
            clusters=from_dummies("clusters", clusters),
            weights=weights,
            weight_type=weight_type,
            absorb=from_dummies("absorb", absorb),
            time=time,
            unit=unit,
            missing=missing,
        )
        recipe = inputs.pop("recipe")
        model = cls(**inputs, weight_type=weight_type, singletons=singletons, missing=missing)
        model._data.variable_labels = variable_labels(data)
        model._recipe = recipe
        return model

    def replace(self, y: Any = None, endog: Any = None) -> Model:
        """The same design with another outcome, other endogenous regressors, or both.

        The result equals a model built afresh on this model's rows, and is quicker to make and to
        fit: all that depends only on the instruments, controls, effects, weights and clusters is
        computed once and shared.

        An array has one value for each row of `y`, and keeps the old name. A pandas object is
        matched by its index, and names the variable. A missing value drops its row, and then
        nothing is shared. Rows that this model has dropped do not come back.

        >>> import ivkit
        >>> card = ivkit.data.card()
        >>> model = ivkit.Model.from_formula("lwage ~ exper + [educ ~ nearc4]", card)
        >>> model.replace(y=card.IQ)
        Model(IQ ~ 1 + exper + [educ ~ nearc4], 2061 rows)
        """
        given = {"y": y, "endog": endog}
        outcomes = {
            role: as_outcome(role, value, self._data)
            for role, value in given.items()
            if value is not None
        }
        recipe = self._recipe
        if recipe is not None:
            recipe = recipe._replace(replaced=recipe.replaced | outcomes.keys())
        if recipe is not None and any(np.isnan(new.values).any() for new in outcomes.values()):
            data, recipe = evaluate_again(recipe, self._data, outcomes)
        else:
            data = self._data.replaced(outcomes)
        refuse_outcome_twice(data)
        data.variable_labels = self._data.variable_labels | variable_labels(y, endog)
        same_rows = data.rows == self._data.rows
        model = self._of(self._sample.replaced(data) if same_rows else Sample(data))
        model._recipe = recipe
        return model

    def __del__(self) -> None:
        """Free the memory of a model's fits at once, without waiting for Python's collector."""
        if hasattr(self, "_sample"):
            self._sample.forget()

    @classmethod
    def _of(cls, sample: Sample) -> Model:
        """The model whose sample this is."""
        model = cls.__new__(cls)
        model._data, model._sample = sample.data, sample
        return model

    @property
    def sample(self) -> Sample:
        return self._sample

    @property
    def y(self) -> Array:
        return self._data.arrays["y"][:, 0]

    @property
    def endog(self) -> Array:
        return self._sample.raw("endog")

    @property
    def instruments(self) -> Array:
        return self._sample.raw("instruments")

    @property
    def exog(self) -> Array:
        return self._sample.raw("exog")

    @property
    def intercept(self) -> bool:
        return self._data.intercept

    @property
    def clusters(self) -> np.ndarray | None:
        """Each row's cluster, counted from zero, in two columns if they are two-way."""
        codes = list(self._data.clusters.values())
        return None if not codes else codes[0].copy() if len(codes) == 1 else np.column_stack(codes)

    @property
    def y_name(self) -> str:
        return self._data.names["y"][0]

    @property
    def endog_names(self) -> list[str]:
        return list(self._data.names["endog"])

    @property
    def instrument_names(self) -> list[str]:
        return list(self._data.names["instruments"])

    @property
    def exog_names(self) -> list[str]:
        return list(self._data.names["exog"])

    @property
    def param_names(self) -> list[str]:
        return self._data.param_names

    @property
    def nobs(self) -> int:
        return self._sample.nobs

    @property
    def dropped(self) -> int:
        return len(self._data.source.kept) - self._data.rows

    @property
    def index(self) -> pd.Index:
        return self._data.index

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _FIXED:
            raise IVError(
                f"A Model cannot be changed, so assigning to {name} would do nothing. Build a new "
                "one with Model(...) or Model.from_formula(...)."
            )
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        def terms(names: list[str]) -> str:
            return " + ".join(names if len(names) < 7 else [*names[:5], f"({len(names) - 5} more)"])

        data = self._data
        right = terms([str(int(data.constant)), *self.exog_names])
        if self.endog_names:
            right += f" + [{terms(self.endog_names)} ~ {terms(self.instrument_names)}]"
        if data.effects:
            right += f", absorbing {terms(list(data.effects))}"
        if data.weight_type:
            right += f", {data.weight_type} weights"
        return f"Model({self.y_name} ~ {right}, {self.nobs} rows)"


_FIXED = {name for name in vars(Model) if name[0] != "_"} | {"weights", "absorb", "time", "unit"}


def prepare(
    model: Any, method: str, cov: str, lags: int | None = None, small: bool = False
) -> tuple[Sample, Covariance]:
    """The sample and covariance for a call of `method`, or a refusal of what it cannot honour.

    The sample has no singletons, and its rows may be repeated. `Sample.to_rows` leads back.
    """
    if not isinstance(model, Model):
        raise IVError(
            f"Expected an ivkit.Model, not {type(model).__name__}. Build one with "
            "Model(y, endog, instruments) or Model.from_formula(formula, data)."
        )
    check_choice("cov", cov, ANY)
    sample, can = model.sample, ABILITIES[method]
    if cov not in can.covs:
        options = " or ".join(f"cov={option!r}" for option in can.covs)
        raise IVError(
            f"cov={cov!r} is not valid for {method}. Use {options}, or {_able(sample, can, cov)}."
        )
    if missing := unsupported(sample, can, cov):
        raise IVError(f"{method} does not support {missing}. Use {_able(sample, can, cov)}.")
    if isinstance(cov, Unstated) and sample.data.clusters:
        other = "cov='clustered'" if "clustered" in can.covs else _able(sample, can, "clustered")
        warn(
            f"The model has clusters, but {method} was given no cov and ignores them. Use {other}, "
            f"or pass cov={str(cov)!r} to confirm."
        )
    size = sample.controls
    if size > 500:
        what = f"Solving for {size:,} controls, unless you absorb their dummies as fixed effects,"
        check_cost(what, seconds=size**3 / 1e9, gigabytes=80e-9 * size**2)
    whole, sample = sample, sample.informative()
    has_singletons = sample is not whole
    if can.repeats and sample.data.frequencies is not None:
        sample = sample.repeated(method)
    covariance = sample.covariance(cov, lags=lags, small=small)
    if small and has_singletons and whole.data.counts_singletons and cov != "unadjusted":
        covariance.counted = whole.covariance(cov, lags=covariance.lags if cov == "hac" else None)
    return sample, covariance


def default_cov(model: Model, cov: str | None, lags: int | None) -> str:
    """`cov` if given. Otherwise clustered with clusters, HAC with `lags`, and else robust."""
    if cov is not None:
        return cov
    if prepare(model, "ols", "robust")[0].data.clusters:
        return "clustered"
    return "robust" if lags is None else "hac"


def model_of(data: Observations) -> Model:
    """The model of data that are converted and checked already."""
    return Model._of(Sample(data))


def on_rows(model: Model, kept: np.ndarray, why: str) -> Model:
    """The model on the rows `kept`, a mask that the design and `why` alone must decide.

    Columns that vary only in the other rows go too. Models made by `replace` share its design.
    """
    sample = model.sample
    return sample.cached(("model", why), lambda: Model._of(sample.on_rows(kept, why)))


def unsupported(sample: Sample, can: Ability, cov: str) -> str:
    """The first thing about the sample and `cov` that a method lacks, in words, or nothing."""
    data = sample.data
    if cov not in can.covs:
        return f"a {cov} covariance" if cov != "unadjusted" else "an unadjusted covariance"
    if data.weight_type not in ("", "frequency") and not can.weights:
        return f"{data.weight_type} weights"
    if data.effects and not can.effects:
        return "absorbed effects (absorb=)"
    if cov == "clustered" and len(data.clusters) > 1 and not can.two_way:
        return "two-way clusters"
    if len(data.names["endog"]) > 1 and not can.several:
        return "several endogenous regressors"
    return ""


def _able(sample: Sample, like: Ability, cov: str) -> str:
    """Name some methods of the same sort that would take this model."""
    names = [
        name
        for name, can in ABILITIES.items()
        if name not in ("ols", "kclass", "reduced_form", "first_stage", "wu_hausman")
        and can.estimator == (like.estimator or not like.effects)
        and not unsupported(sample, can, cov)
    ]
    return "a method that does, such as " + quoted(names[:3]).replace(" and ", " or ")
