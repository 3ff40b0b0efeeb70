import numpy as np

INSTRUCTION_SETS: tuple[str, ...]

def accumulate(
    x: np.ndarray,
    w: np.ndarray,
    out: np.ndarray,
    scratch: np.ndarray,
    first: int,
    last: int,
    gaussian: bool,
    instruction_set: int,
) -> None: ...
