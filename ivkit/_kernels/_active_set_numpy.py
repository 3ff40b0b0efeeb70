"""The twin of `_active_set.pyx`, which explains the method.

It takes the same steps, so that where the criterion is flat both stop at the same minimiser.
"""

import numpy as np

from ..core.arrays import Array

WORK_ROWS = 0
OPTIMAL, FLAT, REFINEMENTS = 1e-12, 1e-12, 3


@np.errstate(all="ignore")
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
) -> int:
    """Write the minimiser to `weights`. Returns the number of steps, or -1 if they never settle."""
    size, released, refined = len(gains), -1, 0
    a, b, ridge = float(a), float(b), float(ridge)
    least = FLAT * (a + abs(b) + ridge) + 1e-300
    curvatures, ranks = (b + gains + least).tolist(), np.arange(1.0, size + 1)
    held, below = np.zeros(size), np.zeros(size)  # held is -1 at `low` and 1 at `high`
    weights[:] = 1 / size

    def slopes() -> Array:
        weights[:-1].cumsum(out=below[1:])
        return a * (ranks * weights).cumsum()[-1] - linear / 2 + b * (1 - below) - gains * below

    for steps in range(1, 100 + 50 * size):
        lists = slopes().tolist(), weights.tolist(), held.tolist()
        step = _newton_step(a, ridge, least, curvatures, *lists)
        room = (np.where(step > 0, high, low) - weights) / step
        room[step == 0] = 1
        blocking = int(room.argmin())
        length = min(room[blocking], 1)
        np.minimum(np.maximum(weights + length * step, low), high, out=weights)
        if length < 1:
            held[blocking], weights[blocking] = (1, high) if step[blocking] > 0 else (-1, low)
            if blocking == released and length <= 0:
                return steps
            released, refined = -1, 0
            continue
        gradient = slopes().cumsum() + ridge * weights
        common = abs(a * (ranks @ weights)) + abs(linear) + abs(b) + ridge
        tolerance = OPTIMAL * (size * common + np.abs(gains * below).sum())
        free = gradient[held == 0]
        if refined < REFINEMENTS and free.max() - free.min() > tolerance / size:
            released, refined = -1, refined + 1
            continue
        pull = held * (gradient - free[-1])
        released, refined = int(pull.argmax()), 0
        if not pull[released] > tolerance:
            return steps
        held[released] = 0
    return -1


def _newton_step(
    a: float, ridge: float, least: float, curvatures: list, slopes: list, weights: list, held: list
) -> Array:
    """The move to the minimum on a face. The recurrence is sequential, so it runs on lists."""
    blocks, first, previous, rank_one = [], -1, -1, a
    curvature = slope = cross = fill = along_sizes = along_next = 0.0
    for j, at_bound in enumerate(held):
        curvature += curvatures[j]
        slope += slopes[j]
        if at_bound:
            continue
        if previous < 0:
            first = j
        else:
            count = j - previous
            coupling = rank_one * count + cross
            pivot = max(curvature + 2 * ridge - fill + (coupling + cross) * count, least)
            right = -slope - ridge * (weights[j] - weights[previous])
            right -= along_sizes * count + along_next
            blocks.append((j, count, pivot, coupling, right))
            rank_one -= coupling * (coupling / pivot)
            cross, fill = ridge * (coupling / pivot), ridge * (ridge / pivot)
            along_sizes += coupling * (right / pivot)
            along_next = -ridge * (right / pivot)
        previous, curvature, slope = j, 0.0, 0.0
    step, move, later = np.zeros(len(held)), 0.0, 0.0
    for j, count, pivot, coupling, right in reversed(blocks):
        earlier = (right + ridge * move - coupling * later) / pivot
        step[j], move, later = earlier - move, earlier, later + count * earlier
    step[first] = -move
    return step
