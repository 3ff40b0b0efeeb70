"""Which estimator and which test suit a model. The guides' simulations are the evidence."""

from typing import NamedTuple

from ..model.abilities import ABILITIES
from ..model.covariance import Covariance
from ..model.model import unsupported
from ..model.sample import Sample

JUDGES = 5  # dummy instruments, from which a design counts as one of judges or examiners
MANY_INSTRUMENTS = 10  # from here on 2SLS leans visibly, and the jackknife's normal limit holds
BOOTSTRAP_BELOW = 50  # clusters
DRAWS = 9999


class Choice(NamedTuple):
    """A function's name, and the clause that says why it is chosen."""

    name: str
    why: str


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


def tests(sample: Sample, covariance: Covariance) -> list[Choice]:
    """The weak-instrument-robust tests to rely on, best first."""
    count, choices = len(sample.data.names["instruments"]), []
    spare = count - len(sample.data.names["endog"])
    if draws(sample, covariance):
        why = f"with {covariance.groups} clusters the wild bootstrap keeps its size"
        choices.append(Choice("anderson_rubin", why))
    if count >= MANY_INSTRUMENTS and covariance.kind != "unadjusted":
        choices.append(Choice("jackknife_ar", "it keeps its size and power with many instruments"))
    if spare > 0:
        choices.append(Choice("clr", "it spends no power on the spare instruments"))
    return [*choices, Choice("anderson_rubin", "it holds however weak the instruments are")]


def draws(sample: Sample, covariance: Covariance) -> int:
    """How many bootstrap draws the Anderson-Rubin test should take, or zero for none."""
    one_way = covariance.kind == "clustered" and not covariance.two_way
    return DRAWS * (one_way and (covariance.groups or 0) < BOOTSTRAP_BELOW)
