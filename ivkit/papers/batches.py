"""Simulations that draw many samples at once, as arrays with one sample to a row."""

import math
from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np

from ..core.arrays import Array
from ..core.errors import check_count
from ..montecarlo.engine import Seed, replicate

K = TypeVar("K")


def in_batches(
    task: Callable[[np.random.Generator, int], Mapping[K, Array]],
    reps: int,
    seed: Seed,
    size: int = 50,
) -> dict[K, Array]:
    """Stack ``task(rng, size)`` to `reps` rows. More replications extend the same sequence."""
    count = math.ceil(check_count("reps", reps, 2) / size)
    batches = replicate(lambda rng: task(rng, size), count, seed)
    return {key: np.concatenate([batch[key] for batch in batches])[:reps] for key in batches[0]}
