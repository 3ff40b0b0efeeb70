from ..core.arrays import Array

WORK_ROWS: int

def minimise(
    a: float,
    b: float,
    linear: float,
    gains: Array,
    ridge: float,
    low: float,
    high: float,
    weights: Array,
    work: Array,
) -> int: ...
