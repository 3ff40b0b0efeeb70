"""What each method supports. It drives the refusals, the choices of `analyze` and the manual.

This module imports nothing heavy, so that ``ivkit --help`` is instant.
"""

from dataclasses import dataclass, replace


class Unstated(str):
    """A default `cov`, which can be told from the same word passed on purpose."""


ROBUST, UNADJUSTED = Unstated("robust"), Unstated("unadjusted")
ANY = ("robust", "unadjusted", "clustered", "hac")


@dataclass(frozen=True)
class Ability:
    """One row of the table.

    Attributes
    ----------
    covs : the valid values of `cov`.
    two_way : whether the clusters may be two-way.
    weights, effects : whether it takes analytic and probability weights, and absorbed effects.
    repeats : whether frequency weights are honoured by repeating the rows, which costs memory.
    several : whether there may be several endogenous regressors.
    options : the keywords besides `cov` that `analyze` may pass on or vary.
    estimator : whether it fits a `Result` from the model alone.
    projects : whether it always factorises the instruments, however many they are.
    """

    covs: tuple[str, ...] = ANY
    two_way: bool = True
    weights: bool = True
    effects: bool = True
    repeats: bool = False
    several: bool = True
    options: tuple[str, ...] = ("lags", "small")
    estimator: bool = True
    projects: bool = True


_LINEAR = Ability()
_TEST = Ability(options=("lags",), estimator=False)
_LEAVE_OUT = Ability(("robust", "clustered"), two_way=False, repeats=True, options=())
_KERNEL = Ability(repeats=True, options=("lags", "small", "standardize"), projects=False)
_GAUSSIAN = replace(_KERNEL, covs=("robust", "hac"), two_way=False, effects=False)
_RESIDUAL = replace(_TEST, covs=("robust", "clustered", "hac"), two_way=False, effects=False)

ABILITIES = {
    **dict.fromkeys(["ols", "tsls", "liml", "fuller", "b2sls", "gmm", "cue"], _LINEAR),
    **dict.fromkeys(["kclass", "reduced_form"], replace(_LINEAR, estimator=False)),
    **dict.fromkeys(["jive", "hlim", "hful"], _LEAVE_OUT),
    **dict.fromkeys(["ujive", "ijive"], replace(_LEAVE_OUT, projects=False)),
    "hybrid": replace(_LEAVE_OUT, options=("seed",)),
    **dict.fromkeys(["wciv", "wcivf"], replace(_KERNEL, covs=("robust", "clustered", "hac"))),
    **dict.fromkeys(["md", "wmd", "wmdf"], _GAUSSIAN),
    "model_average": _LINEAR,
    "wid_2sls": _KERNEL,
    "pwid_2sls": replace(_KERNEL, options=(*_KERNEL.options, "seed")),
    "wid_bc_2sls": replace(_KERNEL, covs=("robust",), options=("small", "standardize")),
    "functional_coefficient": replace(_LEAVE_OUT, effects=False, estimator=False),
    **dict.fromkeys(["first_stage", "wu_hausman", "anderson_rubin"], _TEST),
    **dict.fromkeys(["clr", "kleibergen"], _TEST),
    "tf": replace(_TEST, several=False),
    "jackknife_ar": replace(_LEAVE_OUT, estimator=False),
    "ujive_score": replace(_TEST, covs=("robust", "clustered", "hac"), repeats=True),
    "hybrid_ar": replace(_LEAVE_OUT, options=("seed",), estimator=False),
    "wild_bootstrap": Ability(
        ("robust", "clustered"), two_way=False, several=False, options=("seed",), estimator=False
    ),
    "shift_share": replace(_TEST, covs=("robust",), several=False, options=()),
    **dict.fromkeys(["fourier", "dominguez_lobato"], _RESIDUAL),
}
ESTIMATORS = tuple(name for name, ability in ABILITIES.items() if ability.estimator)


def as_markdown() -> str:
    """The table as the manual prints it, with methods that are alike in one row."""
    rows: dict[str, list[str]] = {}
    for name, can in ABILITIES.items():
        frequency = "by repeating rows" if can.repeats else "yes"
        flags = [can.two_way and "clustered" in can.covs, can.weights, can.effects, can.several]
        two_way, weights, effects, several = ("yes" if flag else "no" for flag in flags)
        small = "yes" if "small" in can.options else "no"
        cells = [", ".join(can.covs), two_way, small, weights, frequency, effects, several]
        rows.setdefault(" | ".join(cells), []).append(f"`{name}`")
    head = (
        "method | `cov` | two-way | `small` | weights | frequency weights | effects | several endog"
    )
    lines = [head, " | ".join(["---"] * 8), *(f"{', '.join(n)} | {r}" for r, n in rows.items())]
    return "\n".join(f"| {line} |" for line in lines)
