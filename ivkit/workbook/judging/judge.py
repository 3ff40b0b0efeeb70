"""The one rule that decides whether our number matches a printed one, and what fails a build."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from ...montecarlo import Estimate

STANDARD_ERRORS = 3.5
FLOAT_SLACK = 1e-9  # for exact printed values, such as 5/4, whose rounding is zero
# The columns that every record has, whichever release stored it.
SCORECARD_COLUMNS = [
    *["paper", "table", "design", "estimator", "statistic", "published", "ours", "mc_se"],
    *["ours_stated", "reading", "verdict", "note"],
]
JUDGED = ("match", "differs")
HOLDING = ("result", "corrected", "addition")
GRADES = {
    "error": "an error that matters",
    "mismatch": "formula and table disagree",
    "slip": "a minor slip",
    "typo": "a typo",
    "scan": "perhaps a fault of our scan",
}
DEPARTURES = GRADES | {
    "convention": "a convention that contradicts the text",
    "choice": "a choice where the text is silent",
    "differs": "numbers that we could not reproduce",
    "caveat": "a limit of a result that stands",
    "addition": "our own addition",
}
CLAIM_COLUMNS = ["paper", "claim", "measured", "expected", "should_hold", "holds", "control_fails"]


def allowance(
    printed: float,
    rounding: float,
    ours: Estimate | float,
    paper_reps: int | None = None,
    tolerance: float | None = None,
) -> float:
    """The largest gap between `printed` and `ours` that still counts as a match.

    The paper's error is ours, rescaled to its `paper_reps` replications; rates use the pooled
    proportion instead. A deterministic value gets twice its rounding, or `tolerance`.
    """
    slack = FLOAT_SLACK * max(abs(printed), 1)
    if not isinstance(ours, Estimate):
        return (2 * rounding if tolerance is None else tolerance) + slack
    if paper_reps is None or tolerance is not None:
        raise TypeError("A simulated value needs paper_reps, and takes no tolerance.")
    if not ours.reps:
        return math.nan
    if ours.is_rate:
        pooled = (ours.value * ours.reps + printed * paper_reps) / (ours.reps + paper_reps)
        combined = math.sqrt(pooled * (1 - pooled) * (1 / ours.reps + 1 / paper_reps))
    else:
        combined = ours.se * math.sqrt(1 + ours.reps / paper_reps)
    return STANDARD_ERRORS * combined + rounding + slack


def verdict(agrees: bool) -> str:
    """``match`` or ``differs``."""
    return "match" if agrees else "differs"


def verdict_stated(
    row: Mapping[Any, Any], stated: Estimate | float, allowed: float, paper_reps: int | None
) -> str:
    """The verdict on what the text gives. A bare number has no error, and takes `allowed`."""
    if isinstance(stated, Estimate) and paper_reps:
        allowed = allowance(row["value"], row["rounding"], stated, paper_reps)
    gap = abs((stated.value if isinstance(stated, Estimate) else stated) - row["value"])
    return "no_value" if math.isnan(gap) or math.isnan(allowed) else verdict(gap <= allowed)


def default_kind(should_hold: bool, about_a_paper: bool) -> str:
    """The kind of a claim that names none."""
    return "ungraded" if not should_hold else "result" if about_a_paper else "addition"


def claim_failures(claim: Mapping[str, Any]) -> list[str]:
    """What is wrong with one claim, in words."""
    found = []
    if claim.get("undefined"):
        found.append(f"{claim['claim']} could not be judged (measured {claim['measured']})")
    elif claim["holds"] != claim["should_hold"]:
        outcome = "holds, and should not" if claim["holds"] else "does not hold"
        found.append(f"{claim['claim']} {outcome} (measured {claim['measured']})")
    if not claim["control_fails"]:
        found.append(f"the negative control of {claim['claim']} passes, or could not be judged")
    return found


def failures(
    cells: Sequence[Mapping[str, Any]], claims: Sequence[Mapping[str, Any]], floor: float
) -> list[str]:
    """What is wrong with a notebook's results, in words."""
    found = [failure for claim in claims for failure in claim_failures(claim)]
    if wrong := sum(cell["verdict"] == "constant" and not cell["agrees"] for cell in cells):
        found.append(f"{wrong} cells that are constant by construction differ")
    matched, judged = match_count(cells)
    if matched < floor * judged - FLOAT_SLACK:
        found.append(
            f"{matched} of {judged} cells match generously, below the floor of {floor:.0%}"
        )
    return found


def strict_count(cells: Sequence[Mapping[str, Any]]) -> tuple[int, int]:
    """The cells that match under the paper's own words, and those of them that need no choice."""
    stated = [cell for cell in cells if cell["verdict_stated"] == "match"]
    return len(stated), sum(not cell["choice"] for cell in stated)


def match_count(cells: Sequence[Mapping[str, Any]]) -> tuple[int, int]:
    """The cells that match, and the cells judged."""
    verdicts = [cell["verdict"] for cell in cells]
    return verdicts.count("match"), verdicts.count("match") + verdicts.count("differs")
