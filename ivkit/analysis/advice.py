"""Which estimator and which test suit a model. The guides' simulations are the evidence."""

from typing import Any, NamedTuple

from ..inference.advice import recommended
from ..linear.covariance import Covariance
from ..model.abilities import ABILITIES
from ..model.model import unsupported
from ..model.sample import Sample

JUDGES = 5  # dummy instruments, from which a design counts as one of judges or examiners
MANY_INSTRUMENTS = 10  # from here on 2SLS leans visibly, and the jackknife's normal limit holds


class Choice(NamedTuple):
    """A function's name, and the clause that says why it is chosen."""

    name: str
    why: str


FALLBACK = Choice("anderson_rubin", "it holds however weak the instruments are")


def estimators(sample: Sample, cov: str) -> list[Choice]:
    """The estimators to lead with, best first. The last, 2SLS, is for any model."""
    count, choices = len(sample.data.names["instruments"]), []
    if count >= JUDGES and sample.data.is_dummy("instruments").all():
        why = (
            "the instruments are dummies, as for judges or examiners, and leaving each "
            f"{'cluster' if cov == 'clustered' else 'row'} out of its own first stage removes the "
            "bias that they and the controls give 2SLS"
        )
        choices.append(Choice("ujive", why))
    if count >= MANY_INSTRUMENTS:
        why = f"{count:,} instruments pull 2SLS towards OLS, and the jackknife resists that"
        choices.append(Choice("hful", why))
    able = [choice for choice in choices if not unsupported(sample, ABILITIES[choice.name], cov)]
    usual = "no leave-out estimator applies" if choices else "there are few instruments"
    return [*able, Choice("tsls", usual)]


def test(sample: Sample, covariance: Covariance) -> tuple[Choice, dict[str, Any]]:
    """The weak-instrument-robust test to rely on, and its own keywords."""
    name, options = recommended(sample, covariance)
    why = {
        "jackknife_ar": "it keeps its size and its power with many instruments",
        "clr": "it holds however weak the instruments are, and spends no power on spare ones",
    }.get(name, FALLBACK.why)
    if "bootstrap" in options:
        why = f"with {covariance.groups} clusters the wild bootstrap keeps its size"
    return Choice(name, why), {k: v for k, v in options.items() if k not in ("cov", "lags")}
