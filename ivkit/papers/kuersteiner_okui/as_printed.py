"""Two conventions that reproduce printed columns, and that `model_average` does not follow.

Both are inferred from the tables; the paper states neither.
"""

import math

# Section 5.5.1 names B2SLS as the preliminary estimator, but Tables 10 to 12 agree with 2SLS.
B2SLS_PILOT = "tsls"
DESCENT_START = 0.5
RUNAWAY = 100.0  # stands for a search that diverged; beyond every printed quantile


def descend(minimiser: float, maximiser: float, start: float = DESCENT_START) -> float:
    """Where a downhill search on LIML's variance ratio ends, as in LIML-All and LIML-DN.

    The ratio has one minimum, which is LIML, and one maximum, and it tends to the same limit in
    both directions. A search that starts on the far side of the maximum slides away for ever.
    """
    if min(start, minimiser) < maximiser < max(start, minimiser):
        return math.copysign(RUNAWAY, start - maximiser)
    return minimiser
