"""Designs that applied work meets. Each isolates one thing that goes wrong in practice."""

import numpy as np
import pandas as pd

from ..core.arrays import Array, Codes
from ..core.errors import IVError, check_count, check_number
from ..formula.columns import Block
from ..model.model import Model
from .design import Design, check_correlation, model_of, named


@named
def many_instruments(
    *, n: int = 400, instruments: int = 30, strength: float = 60, rho: float = 0.6
) -> Design:
    """The textbook case: all is normal, and `strength` is the concentration parameter."""
    _check(strength, rho, n=n, instruments=instruments)

    def draw(rng: np.random.Generator) -> Model:
        z = rng.standard_normal((n, instruments))
        e, v = _errors(rng, n, rho)
        x = np.sqrt(strength / (n * instruments)) * z.sum(axis=1) + v
        return model_of(x + e, x, z)

    return Design(draw, 1.0)


@named
def judges(*, judges: int = 40, cases: int = 100, heterogeneity: float = 4) -> Design:
    """Valid, monotone judges whose compliers differ, so that the J test rejects.

    A case with resistance r, uniform on (0, 1), is treated by a judge whose leniency exceeds r,
    and gains 1 + heterogeneity (r - 1/2). Leniencies lie evenly around 1/2, so the truth is 1.
    """
    _check(judges=judges, cases=cases)
    check_number("heterogeneity", heterogeneity)
    judge = np.arange(judges * cases) // cases
    leniency = np.linspace(0.15, 0.85, check_count("judges", judges, 2))[judge]
    dummies = _dummies("judge", judge, np.arange(1, judges))

    def draw(rng: np.random.Generator) -> Model:
        resistance = rng.random(len(judge))
        treated = (resistance < leniency).astype(float)
        gain = 1 + heterogeneity * (resistance - 0.5)
        return model_of(gain * treated + rng.normal(0, 0.5, len(judge)), treated, dummies)

    return Design(draw, 1.0)


@named
def courts(*, courts: int = 10, judges: int = 6, cases: int = 40) -> Design:
    """Judges within absorbed courts, and a binary outcome. The effect is 0.5 or -0.1, by court."""
    _check(courts=courts, cases=cases)
    judge = np.arange(courts * check_count("judges", judges, 2) * cases) // cases
    court, seat = np.divmod(judge, judges)
    leniency = np.linspace(0.2, 0.8, judges)[seat]
    effect = np.where(court % 2, -0.1, 0.5)
    dummies = _dummies("judge", judge, np.unique(judge[seat > 0]))

    def draw(rng: np.random.Generator) -> Model:
        resistance, luck = rng.random((2, len(judge)))
        jailed = (resistance < leniency).astype(float)
        outcome = 1.0 * (luck < 0.1 + 0.3 * resistance + effect * jailed)
        return model_of(outcome, jailed, dummies, absorb=pd.Series(court, name="court"))

    return Design(draw, round(float(effect.mean()), 12))


@named
def sites(*, sites: int = 12, people: int = 300, heterogeneity: float = 0.6) -> Design:
    """A trial with an instrument for each site's offer. Effects are 0.2 +- `heterogeneity`."""
    _check(sites=sites, people=people)
    site = np.arange(sites * people) // people
    effect = 0.2 + check_number("heterogeneity", heterogeneity) * np.where(site % 2, 1, -1)
    members = _dummies("offer:site", site, np.arange(sites))

    def draw(rng: np.random.Generator) -> Model:
        lottery, resistance = rng.random((2, len(site)))
        offered = 1.0 * (lottery < 0.5)
        treated = offered * (resistance < 0.6)
        y = effect * treated + resistance - 0.5 + rng.standard_normal(len(site))
        offers = Block(members.values * offered[:, None], members.names)
        return model_of(y, treated, offers, absorb=pd.Series(site, name="site"))

    return Design(draw, round(float(effect.mean()), 12))


@named
def persistent(
    *, n: int = 200, root: float = 0.9, strength: float = 0.7, rho: float = 0.6
) -> Design:
    """A time series whose two instruments and errors are all autoregressions with one `root`."""
    _check(strength, rho, n=n)
    _check_root(root)

    def draw(rng: np.random.Generator) -> Model:
        z = _autoregression(rng.standard_normal((n, 2)), root)
        e, v = (_autoregression(shocks, root) for shocks in _errors(rng, n, rho))
        x = strength * z.sum(axis=1) + v
        return model_of(x + e, x, z, time=pd.Series(np.arange(n), name="t"))

    return Design(draw, 1.0, "hac")


@named
def few_clusters(*, clusters: int = 12, strength: float = 0.6, rho: float = 0.7) -> Design:
    """Clusters of 15 to 250 rows, and one instrument that varies only between them."""
    _check(strength, rho)
    sizes = np.geomspace(15, 250, check_count("clusters", clusters, 3))
    return _between_clusters(sizes, 1, strength, rho)


@named
def unequal_clusters(*, clusters: int = 51, strength: float = 0.3, rho: float = 0.7) -> Design:
    """Clusters whose sizes follow Zipf's law, as states' do, and two instruments between them."""
    _check(strength, rho)
    sizes = 500 / np.arange(1, check_count("clusters", clusters, 4) + 1)
    return _between_clusters(sizes, 2, strength, rho)


@named
def leverage(
    *, n: int = 150, instruments: int = 3, strength: float = 0.8, rho: float = 0.6
) -> Design:
    """Lognormal instruments, and errors that are largest where they are, after Young (2022)."""
    _check(strength, rho, n=n, instruments=instruments)

    def draw(rng: np.random.Generator) -> Model:
        z = rng.lognormal(0, 1.5, (n, instruments)) / 6
        e, v = np.sqrt(0.1 + np.mean(z**2, axis=1)) * _errors(rng, n, rho)
        x = strength * z.sum(axis=1) + v
        return model_of(x + e, x, z)

    return Design(draw, 1.0)


@named
def many_controls(
    *,
    n: int = 200,
    controls: int = 80,
    instruments: int = 12,
    strength: float = 0.2,
    rho: float = 0.6,
) -> Design:
    """Controls that use up much of the sample, and heteroskedastic errors."""
    _check(strength, rho, n=n, controls=controls, instruments=instruments)

    def draw(rng: np.random.Generator) -> Model:
        w = rng.standard_normal((n, controls))
        z = rng.standard_normal((n, instruments)) + w[:, np.arange(instruments) % controls] / 2
        e, v = _errors(rng, n, rho)
        index = w.sum(axis=1) / 3
        x = strength * z.sum(axis=1) + index + v
        return model_of(x + index + np.sqrt(0.5 + 0.4 * z[:, 0] ** 2) * e, x, z, w)

    return Design(draw, 1.0)


@named
def weak_binary(*, n: int = 1000, strength: float = 0.3, rho: float = 0.8) -> Design:
    """A binary treatment, and a binary instrument that one row in ten has. F is about 5."""
    _check(strength, rho, n=n)

    def draw(rng: np.random.Generator) -> Model:
        z, w = (rng.random(n) < 0.1).astype(float), rng.standard_normal(n)
        e, v = _errors(rng, n, rho)
        treated = 1.0 * (strength * z + w / 2 + v > 0.3)
        return model_of(treated + w + e, treated, z, w)

    return Design(draw, 1.0)


@named
def curved_control(
    *, n: int = 1000, curvature: float = 0.3, strength: float = 0.55, rho: float = 0.5
) -> Design:
    """A randomised instrument, and a control that enters linearly though its effect is curved."""
    _check(strength, rho, n=n)
    check_number("curvature", curvature)

    def draw(rng: np.random.Generator) -> Model:
        z, w = (rng.random(n) < 0.5).astype(float), rng.standard_normal(n)
        e, v = _errors(rng, n, rho)
        profile = w - curvature * w**2
        x = strength * z + profile + v
        return model_of(x + profile + e, x, z, w)

    return Design(draw, 1.0)


@named
def curved_first_stage(*, n: int = 500, strength: float = 0.5, rho: float = 0.6) -> Design:
    """The regressor depends on the square of the instrument alone, which 2SLS cannot see."""
    _check(strength, rho, n=n)

    def draw(rng: np.random.Generator) -> Model:
        z = rng.standard_normal(n)
        e, v = _errors(rng, n, rho)
        x = strength * z**2 + v
        return model_of(x + e, x, z)

    return Design(draw, 1.0)


@named
def two_endog(*, n: int = 500, strength: float = 0.1, rho: float = 0.7) -> Design:
    """Two regressors, each with a large F. Only `strength` times one instrument parts them."""
    _check(strength, rho, n=n)

    def draw(rng: np.random.Generator) -> Model:
        z = rng.standard_normal((n, 4))
        e, v = _errors(rng, n, rho)
        own = np.column_stack([strength * z[:, 0] + v, rng.standard_normal(n) - e / 2])
        x = 0.3 * z.sum(axis=1, keepdims=True) + own
        return model_of(x.sum(axis=1) + e, x, z)

    return Design(draw, 1.0)


@named
def panel(
    *,
    units: int = 60,
    periods: int = 12,
    instruments: int = 25,
    root: float = 0.8,
    strength: float = 0.1,
    rho: float = 0.6,
) -> Design:
    """Unit and period effects, and many instruments that persist as the errors do, by unit."""
    _check(strength, rho, units=units, periods=periods, instruments=instruments)
    _check_root(root)
    period, unit = np.divmod(np.arange(periods * units), units)
    labels = pd.DataFrame({"unit": unit, "period": period})

    def series(shocks: Array) -> Array:
        return _autoregression(shocks.reshape(periods, -1), root).reshape(shocks.shape)

    def draw(rng: np.random.Generator) -> Model:
        z = series(rng.standard_normal((len(unit), instruments)))
        e, v = map(series, _errors(rng, len(unit), rho))
        level = rng.standard_normal(units)[unit]
        x = strength * z.sum(axis=1) + level + v
        return model_of(x + level + e, x, z, clusters=labels["unit"], absorb=labels)

    return Design(draw, 1.0, "clustered")


def _between_clusters(sizes: Array, instruments: int, strength: float, rho: float) -> Design:
    """A design in which a fifth of the errors' variance is shared within a cluster."""
    cluster = np.repeat(np.arange(len(sizes)), np.maximum(sizes.astype(int), 1))

    def draw(rng: np.random.Generator) -> Model:
        z = rng.standard_normal((len(sizes), instruments))[cluster]
        e, v = _errors(rng, len(sizes), rho)[:, cluster] / 2 + _errors(rng, len(cluster), rho)
        x = strength * z.sum(axis=1) + v
        return model_of(x + e, x, z, clusters=pd.Series(cluster, name="cluster"))

    return Design(draw, 1.0, "clustered")


def _errors(rng: np.random.Generator, count: int, rho: float) -> Array:
    """Two rows of standard normal errors with correlation `rho`: the outcome's, the regressor's."""
    v, noise = rng.standard_normal((2, count))
    return np.array([rho * v + np.sqrt(1 - rho**2) * noise, v])


def _autoregression(shocks: Array, root: float) -> Array:
    """Stationary AR(1) series down the first axis, with the variance of the `shocks`."""
    series, scale = shocks.copy(), (1 - root**2) ** 0.5
    for t in range(1, len(series)):
        series[t] = root * series[t - 1] + scale * shocks[t]
    return series


def _dummies(name: str, labels: Codes, levels: Codes) -> Block:
    return Block(1.0 * (labels[:, None] == levels), [f"{name}[{level}]" for level in levels])


def _check(strength: float = 0, rho: float = 0, **counts: int) -> None:
    check_number("strength", strength, 0)
    check_correlation(rho)
    for name, count in counts.items():
        check_count(name, count, 1)


def _check_root(root: float) -> None:
    if abs(check_number("root", root)) >= 1:
        raise IVError(f"root must lie strictly between -1 and 1, not {root!r}.")
