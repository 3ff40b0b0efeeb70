"""Kuersteiner and Okui's estimators, which average the first stage over nested instrument sets."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...core.arrays import Array
from ...core.errors import IVError, check_choice, check_number, nearest, quoted
from ...linear.covariance import Covariance
from ...model.abilities import ROBUST
from ...model.identification import project
from ...model.model import Model, prepare
from ...model.projection import Projection
from ...model.sample import Sample
from ...results.result import Result, refittable
from ...results.style import styled_axes
from .criterion import signed_counts, tail_sums
from .nested_models import FAMILIES, NestedModels

WEIGHT_SETS = ("All", "DN", "KGMM", "U", "B", "C", "P", "Ps")
NAMES = {"tsls": "2SLS", "liml": "LIML", "fuller": "Fuller", "b2sls": "B2SLS"}
SUM_TOLERANCE = 1e-8
CAUTIONS = [
    "The order of the instruments matters: model m uses the first m, so list the strongest first.",
    "Intervals treat the weights as fixed. They undercover for 2SLS with many instruments, and "
    "for every family with weak ones, though least for LIML. Check with anderson_rubin.",
]


class AveragedResult(Result):
    """A `Result` that can draw its weights."""

    def plot(self, ax: Any = None) -> Any:
        """Draw each model's weight, and the factor by which each instrument enters; return `ax`."""
        weights = self.details["weights"].to_numpy()
        m = np.arange(1, len(weights) + 1)
        with styled_axes(ax) as ax:
            ax.bar(m, weights, width=max(0.8, len(m) / 120), color="C0", label="weight of model m")
            label = "factor on instrument m"
            ax.step(m, tail_sums(weights), where="mid", color="C1", linewidth=1.2, label=label)
            ax.axhline(0, color="C7", linewidth=0.8)
            ax.locator_params(axis="x", integer=True)
            ax.set(xlabel="m, the number of instruments", title=self.details["label"])
            ax.legend()
        return ax


@refittable
def model_average(
    model: Model,
    *,
    estimator: str = "liml",
    weight_set: Any = "P",
    nonconvex: str = "ridge",
    target: Any = None,
    c: float = 1,
    cov: str = ROBUST,
    lags: int | None = None,
    small: bool = False,
) -> AveragedResult:
    r"""Fit an IV estimator whose first stage is an average over nested sets of instruments.

    With P_m the projection on the first m instruments, equations (2.2) to (2.4) of Kuersteiner and
    Okui (2009) are

    $$ \hat\beta = [X'(P(W) - \kappa I)X]^{-1} X'(P(W) - \kappa I)y, $$

    $$ P(W) = \sum_m w_m P_m, \qquad \kappa = \sum_m w_m \kappa_m. $$

    The weights sum to one and minimise an estimate of the higher-order mean squared error, (4.1)
    to (4.3), which assumes valid instruments and homoskedastic, independent errors with no
    skewness or excess kurtosis.

    **The order of the instruments matters.** List those you believe strongest first.

    **Intervals can undercover.** The paper gives no standard error; ours is the sandwich with the
    instrument (P(W) - kappa I)X, and treats the weights as fixed. Averaged 2SLS stays biased with
    many instruments, so its intervals undercover badly when endogeneity is strong. LIML does
    much better, but with weak instruments every family undercovers.

    Controls are partialled out first: m counts excluded instruments, and the paper's N is the
    number of rows less those of controls and effects. Redundant instruments are dropped, and models
    with fewer instruments than endogenous regressors get no weight.

    Parameters
    ----------
    estimator : ``"tsls"`` (kappa_m = 0), ``"liml"`` (the least e'P_m e / e'e), ``"fuller"`` (LIML's
        root, adjusted with the constant `c`) or ``"b2sls"`` (m / N, which is not `b2sls`'s choice).
    weight_set : where the weights may lie, or your own, one for each instrument.

        - ``"All"``: the largest model. ``"DN"``: the best single model, as in Donald and Newey.
        - ``"KGMM"``: equal weights on the first L models, for the best L.
        - ``"P"``: in [0, 1]. ``"Ps"``: the same, but 2SLS uses the simpler criterion (4.2).
        - ``"C"``: in [-1, 1]. ``"U"``: unrestricted. ``"B"``: sum_m m w_m = 0, which removes
          the leading bias of 2SLS. These three can give large weights of opposite signs.
    nonconvex : the criteria of LIML, Fuller and 2SLS-Ps need not be convex. ``"ridge"`` adds the
        least multiple of W'W that makes them so, which reproduces the paper's tables and pulls
        towards equal weights, strongly so when hundreds of instruments are idle. ``"global"``
        finds the exact minimum, over P or Ps only.
    target : the combination of coefficients whose error is minimised: a parameter's name, a dict
        of multipliers by name, or one multiplier for each endogenous regressor or each parameter.
        By default the first endogenous regressor. With only one, it does not affect the weights.
    cov, lags, small : as in `kclass`, except that ``"unadjusted"`` is a sandwich too.

    Returns
    -------
    Result, whose ``plot()`` draws the weights. Its `details` hold ``weights`` (by each model's last
    instrument); ``kw_plus`` and ``kw_minus`` (the sums of m |w_m| over positive and negative
    weights); ``criterion`` (without the ridge; it omits a constant and may be negative);
    ``ridge`` (the multiple of W'W added to it); ``pseudo_r2`` (Theorem 7.3, by endogenous
    regressor); ``kappa``; ``preliminary`` (the number of instruments behind the criterion's
    variances); ``label``; ``instrument_rank`` and ``redundant_instruments``.

    Examples
    --------
    >>> import ivkit
    >>> formula = "lwage ~ exper + expersq + [educ ~ huseduc + motheduc + fatheduc + age + kidslt6]"
    >>> fit = ivkit.model_average(ivkit.Model.from_formula(formula, ivkit.data.mroz()))
    >>> print(f"{fit.params['educ']:.3f} ({fit.std_errors['educ']:.3f})")
    0.080 (0.021)
    >>> print(f"{fit.details['kw_plus']:.1f} of 5 instruments")
    4.0 of 5 instruments
    """
    c = check_number("c", c, 0)
    named = _check_options(estimator, weight_set, nonconvex, c)
    sample, covariance = prepare(model, "model_average", cov, lags, small)
    projection = project(sample, "model_average")
    direction, unit, target_name = _direction(model, projection, target)
    k = projection.controls
    nested = sample.cached(
        ("nested models", direction.tobytes(), c),
        lambda: NestedModels(
            projection.rotation[k:, k:], sample.nobs - sample.absorbed - k, direction, c
        ),
    )
    exact = nonconvex == "global"
    if named:
        weights = nested.choose(estimator, named, exact=exact)
    else:
        weights = _own_weights(model, projection, weight_set)
    criterion = nested.criterion(estimator, named)
    ridge = criterion.ridge if named in ("U", "B", "C", "P", "Ps") and not exact else 0.0
    theta, variance, resids, kappa = _fit(sample, nested, estimator, weights)

    t, (plus, minus) = tail_sums(weights), signed_counts(weights)
    label = f"{NAMES[estimator]}-{named}" if named else f"{NAMES[estimator]} with given weights"
    how = f" for {target_name}" if named not in ("", "All") and nested.endog > 1 else ""
    how += ", criterion made convex by a ridge" if ridge else ""
    instruments, endog = sample.cached("averaging labels", lambda: _labels(model, projection))
    units = unit * unit / nested.nobs
    return AveragedResult(
        "model_average",
        *sample.projected_frame.restore_lazily(theta, variance),
        resids,
        model=model,
        covariance=covariance,
        notes=[
            *projection.notes,
            f"{label}{how}: KW+ = {plus:.2f} and KW- = {minus:.2f}, of {len(t)} instruments. "
            "These add up model size times weight, over the positive and the negative weights.",
            *CAUTIONS,
        ],
        details={
            "weights": pd.Series(weights, instruments.view(), name="weight"),
            "kw_plus": plus,
            "kw_minus": minus,
            "criterion": criterion(weights) * units,
            "ridge": ridge * units,
            "pseudo_r2": pd.Series(_pseudo_r2(projection, t), endog.view(), name="pseudo_r2"),
            "kappa": kappa,
            "preliminary": nested.preliminary,
            "label": label,
            **projection.details,
        },
    )


def _check_options(estimator: str, weight_set: Any, nonconvex: str, c: float) -> str:
    """Return the name of the weight set, which is empty for the user's own weights."""
    check_choice("estimator", estimator, FAMILIES)
    check_choice("nonconvex", nonconvex, ("ridge", "global"))
    if c != 1 and estimator != "fuller":
        raise IVError(f"c has no meaning with estimator={estimator!r}. Remove it, or use 'fuller'.")
    if not isinstance(weight_set, str) and weight_set is not None:
        return ""
    check_choice("weight_set", weight_set, WEIGHT_SETS)
    if nonconvex == "global" and estimator in ("liml", "fuller") and weight_set in ("U", "B", "C"):
        raise IVError(
            f"nonconvex='global' is not available for {estimator} with weight_set={weight_set!r}: "
            "with negative weights the criterion may have many minima, or none. Use "
            "weight_set='P', or nonconvex='ridge'."
        )
    return str(weight_set)


def _numbers(name: str, values: Any, lengths: set[int], each: str) -> Array:
    try:
        given = np.asarray(values)
        vector = None if given.dtype.kind in "cSU" else given.astype(float)
    except (TypeError, ValueError):
        vector = None
    if vector is None or not np.isfinite(vector).all():
        raise IVError(f"{name} must hold finite real numbers, one for each {each}.")
    if vector.ndim != 1 or len(vector) not in lengths:
        expected = " or ".join(map(str, sorted(lengths)))
        raise IVError(
            f"{name} has shape {vector.shape}. Pass {expected} numbers, one for each {each}."
        )
    return vector


def _by_name(name: str, values: Any, names: list[str]) -> Any:
    """Spread a dict or a labelled Series over `names`; return anything else as it is."""
    labelled = isinstance(values, pd.Series) and values.index.inferred_type == "string"
    if not (labelled or isinstance(values, Mapping)):
        return values
    for key, _ in values.items():
        if key not in names:
            raise IVError(f"{name} names {key!r}, not among {quoted(names)}.{nearest(key, names)}")
    return [values.get(key, 0.0) for key in names]


def _own_weights(model: Model, projection: Projection, given: Any) -> Array:
    names, kept = model.instrument_names, projection.kept
    given = _by_name("weight_set", given, names)
    weights = _numbers("weight_set", given, {len(names), len(kept)}, "instrument")
    if abs(weights.sum() - 1) > SUM_TOLERANCE * max(np.abs(weights).sum(), 1):
        raise IVError(f"The weights must sum to one, not {weights.sum():.10g}. Rescale them.")
    if len(weights) == len(kept):
        return weights
    if weights[: kept[0]].any():
        raise IVError(
            f"weight_set gives weight to a model with no instrument, since the controls span "
            f"{quoted(names[: kept[0]])}. Move that weight to a larger model."
        )
    return np.add.reduceat(weights, kept)  # a redundant instrument repeats the model before it


def _direction(model: Model, projection: Projection, target: Any) -> tuple[Array, float, str]:
    """The target as a unit vector in the frame's coordinates, its length there, and its name.

    A control's coefficient depends on the weights only through the endogenous coefficients, so
    any combination of parameters comes down to one of those.
    """
    k, names = projection.controls, model.param_names
    target = names[k] if target is None else target
    name = repr(target) if isinstance(target, str) else "the given target"
    given = _by_name("target", {target: 1.0} if isinstance(target, str) else target, names)
    given = _numbers("target", given, {len(names) - k, len(names)}, "coefficient")
    frame = model.sample.informative().projected_frame
    whole = given @ frame.inverse[-len(given) :]
    length = math.hypot(*whole[k:])
    if not length > 1e-14 * math.hypot(*whole):
        raise IVError(
            "target is zero, or its estimate does not depend on the instruments. Name an "
            f"endogenous regressor: {quoted(model.endog_names)}."
        )
    direction = whole[k:] / length if len(names) - k > 1 else np.ones(1)
    return direction, length * frame.scale, name


def _labels(model: Model, projection: Projection) -> tuple[pd.Index, pd.Index]:
    names = model.instrument_names
    used = [names[j] for j in projection.kept]
    return pd.Index(used, name="last instrument"), pd.Index(model.endog_names)


def _pseudo_r2(projection: Projection, t: Array) -> Array:
    """The squared correlation of each endogenous regressor with its averaged prediction."""
    squares = projection.factor[projection.controls :, projection.rank : -1] ** 2
    shares = squares[: len(t)] / squares.sum(axis=0)
    return (t @ shares) ** 2 / (t**2 @ shares)


def _fit(
    sample: Sample,
    nested: NestedModels,
    family: str,
    weights: Array,
) -> tuple[Array, Callable[[Covariance], Array], Array, float]:
    """The coefficients and their covariance in the frame's coordinates, the residuals and kappa."""
    projection, frame, k = sample.projection, sample.projected_frame, sample.controls
    theta, bread = np.zeros(k + nested.endog), np.eye(k + nested.endog)
    theta[k:], bread[k:, k:], kappa = nested.solve(family, weights)
    resids = sample.residuals(theta)
    predicted = np.zeros((len(projection.rotation), nested.endog))
    predicted[k : projection.rank] = tail_sums(weights)[:, None] * nested.explained[:, :-1]

    def variance(covariance: Covariance) -> Array:
        if covariance.kind == "unadjusted":
            instrument = predicted[k:] - kappa * nested.coordinates[:, :-1]
            meat = np.eye(len(theta))
            meat[k:, k:] = instrument.T @ instrument
            meat *= (1 + theta @ theta) / sample.nobs
        else:
            instrument = np.zeros((projection.columns.width, len(theta)))
            regressors = projection.regressor_columns[:-1]
            instrument[regressors] = frame.to_u * np.where(np.arange(len(theta)) < k, 1, -kappa)
            instrument[:, k:] += projection.combine(predicted[: projection.rank])
            errors = resids[:, None] / (frame.scale or 1.0)
            meat = covariance.of_products(projection.columns, instrument, errors, k)
        return np.asarray(bread @ meat @ bread)

    return theta, variance, resids, kappa
