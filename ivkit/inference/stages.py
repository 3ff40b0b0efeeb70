"""The two regressions behind an IV estimate: the reduced form and the first stage."""

from ..estimators.k_class import ols
from ..formula.columns import Block
from ..model.abilities import ROBUST
from ..model.identification import project
from ..model.model import Model, prepare
from ..model.rebuilt import stage
from ..results.result import Result


def reduced_form(
    model: Model, *, cov: str = ROBUST, lags: int | None = None, small: bool = False
) -> Result:
    r"""Regress the outcome on the controls and the instruments. Options as in `kclass`.

    $$ y = W\gamma + Z\pi + u $$

    It is OLS on the model's own rows, weights and effects, so rows that lack an endogenous
    regressor stay out. With one instrument, its coefficient over that of the first stage is 2SLS.
    Redundant instruments are dropped. ``first_stage(model).fits`` holds the first stages.

    Examples
    --------
    >>> import ivkit
    >>> model = ivkit.Model.from_formula("lwage ~ exper + [educ ~ nearc4]", ivkit.data.card())
    >>> first = ivkit.first_stage(model).fits["educ"]
    >>> print(f"{ivkit.reduced_form(model).params['nearc4'] / first.params['nearc4']:.4f}")
    0.2620
    """
    prepare(model, "reduced_form", cov, lags, small)
    project(model.sample, "reduced_form")
    regression = stage(model, Block(model.y[:, None], [model.y_name]))
    return ols(regression, cov=str(cov), lags=lags, small=small)


def first_stage_fits(
    model: Model, cov: str, lags: int | None, small: bool, counts_singletons: bool = True
) -> dict[str, Result]:
    """The same regression for each endogenous regressor, by its name."""
    project(model.sample, "reduced_form")
    fits = {}
    for j, name in enumerate(model.endog_names):
        regression = stage(model, Block(model.endog[:, [j]], [name]), counts_singletons)
        fits[name] = ols(regression, cov=str(cov), lags=lags, small=small)
    return fits
