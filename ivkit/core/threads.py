"""A limit on ivkit's own threads, for where BLAS cannot carry one, as with Apple's Accelerate."""

import contextlib
import os
from collections.abc import Iterator
from contextvars import ContextVar

_single: ContextVar[bool] = ContextVar("single", default=False)


@contextlib.contextmanager
def single() -> Iterator[None]:
    """In the block, `allowed` is 1."""
    token = _single.set(True)
    try:
        yield
    finally:
        _single.reset(token)


def allowed(blas_threads: list[int]) -> int:
    """The threads to use: the fewest that a BLAS has, or else what the environment asks for."""
    if _single.get():
        return 1
    if blas_threads:
        return max(min(blas_threads), 1)
    asked = [os.environ.get(name, "") for name in ("VECLIB_MAXIMUM_THREADS", "OMP_NUM_THREADS")]
    limits = [int(text) for text in asked if text.isdecimal()]
    return max(min(limits, default=os.cpu_count() or 1), 1)
