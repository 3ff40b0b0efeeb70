import numpy as np

def moments(
    z: np.ndarray,
    columns: np.ndarray,
    pairs: np.ndarray,
    points: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    unit: float,
    out: np.ndarray,
) -> None:
    """Write to out[g, p, m] the sum of d^m columns[a] columns[b] over rows low[g]:high[g].

    Here (a, b) = pairs[p], d = (z - points[g]) / unit and m runs from 0 to 4. `z`, `points`, `low`
    and `high` must not decrease, and low <= high.
    """

def sandwich(
    z: np.ndarray,
    columns: np.ndarray,
    y: np.ndarray,
    points: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    unit: float,
    curvature: float,
    theta: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add to out[g, j] the sum of (w (y - theta[g] @ P) weights[g, j] @ P)^2 over the same rows.

    Here P stacks `columns` on d * columns, and w = 1 - curvature d^2.
    """
