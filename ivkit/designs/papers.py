"""The linear designs of three of the papers, each with an intercept so that any method runs."""

import numpy as np

from ..core.errors import IVError, check_count, check_number
from ..model.model import Model
from ..papers.cho_phillips import designs as cp
from ..papers.kuersteiner_okui import designs as ko
from ..papers.velasco_wang import designs as vw
from .design import Design, check_correlation, model_of, named


@named
def velasco_wang(
    model: str = "M1",
    *,
    n: int = 250,
    instruments: int = 3,
    strength: float = 10,
    heteroskedasticity: float = 0,
) -> Design:
    """Velasco and Wang's weak first stages, "M1" to "M6", some of them curved. The truth is 0.

    `instruments`, `strength` and `heteroskedasticity` are the paper's q, c and phi. The last
    applies to M1 to M3; the others have a heteroskedasticity of their own.
    """
    paper = vw.Design(
        model,
        check_count("n", n, 4),
        check_count("instruments", instruments, 1),
        check_number("strength", strength, 0),
        check_number("heteroskedasticity", heteroskedasticity),
    )
    if heteroskedasticity and model not in vw.MODELS[:3]:
        raise IVError(f"{model} has a heteroskedasticity of its own. Leave that argument out.")

    def draw(rng: np.random.Generator) -> Model:
        sample = paper(rng)
        return model_of(sample.y, sample.endog, sample.x)

    return Design(draw, 0.0)


@named
def kuersteiner_okui(
    model: str = "b",
    *,
    n: int = 100,
    instruments: int = 20,
    strength: float = 0.1,
    rho: float = 0.5,
) -> Design:
    """Kuersteiner and Okui's many normal instruments. The truth is 0.1.

    In model "a" they are equally strong, in "b" the strongest come first, and in "c" the first
    half is irrelevant. `strength` is the first stage's R-squared, and `rho` the paper's c.
    """
    check_correlation(rho)
    if check_number("strength", strength, 0) >= 1:
        raise IVError(f"strength is an R-squared here, so it must be below 1, not {strength!r}.")
    sizes = check_count("n", n, 4), check_count("instruments", instruments, 1)
    paper = ko.Design(model, rho, *sizes, strength)
    return Design(lambda rng: _with_intercept(paper(rng)), ko.BETA)


@named
def cho_phillips(*, n: int = 100, instruments: int = 50, strength: float = 1) -> Design:
    """Cho and Phillips's instruments, each with the coefficient strength / sqrt(n). The truth is 1.

    The two equations share one error. The paper has ``instruments=n``, which leaves only its own
    kernel-weighted estimators and the continuum methods defined.
    """
    sizes = check_count("n", n, 4), check_count("instruments", instruments, 1)
    check_number("strength", strength, 0)

    def draw(rng: np.random.Generator) -> Model:
        return _with_intercept(cp.section6(rng, *sizes, first_stage=strength))

    return Design(draw, cp.THETA)


def _with_intercept(model: Model) -> Model:
    return model_of(model.y, model.endog, model.instruments)
