"""The twin of `_orders.pyx`, with the same orders bit for bit. `_orders.pyi` has the formulas."""

import numpy as np
from numpy import ndarray

GAMMA, LOW_HALF = 0x9E3779B97F4A7C15, 0xFFFFFFFF
TOGETHER_FROM = 24  # orders; fewer are shuffled faster one by one, as lists


def shuffle(keys: ndarray, orders: ndarray) -> None:
    """Fisher and Yates's shuffle, inside out."""
    count, size = orders.shape
    places = np.zeros((count, size), np.intp)
    places[:, size & 1 :] = _below(keys, np.arange(1 + (size & 1), size + 1, dtype=np.uint64))
    if count >= TOGETHER_FROM:
        flat = np.zeros(size * count, np.int32)
        for j, k in enumerate(places.T * count + np.arange(count)):
            flat[j * count : (j + 1) * count] = flat[k]
            flat[k] = j
        orders[:] = flat.reshape(size, count).T
        return
    for p, order in enumerate(places.tolist()):
        for j, k in enumerate(order):
            order[j], order[k] = order[k], j
        orders[p] = order


def gather(rows: ndarray, orders: ndarray, out: ndarray) -> None:
    out[:] = rows.take(orders, axis=1).transpose(1, 0, 2)


def scatter(permuted: ndarray, orders: ndarray, total: ndarray) -> None:
    for a, row in enumerate(total):
        row += np.bincount(orders.ravel(), permuted[:, a].ravel(), len(row))


def brownian(rows: ndarray, bridge: bool, out: ndarray) -> None:
    out[:] = _tails(rows, bridge).cumsum(axis=-1) / rows.shape[1]


def brownian_ratios(
    rows: ndarray, orders: ndarray, bridge: bool, tails: ndarray, products: ndarray, total: ndarray
) -> None:
    x, y = _tails(rows.take(orders, axis=1), bridge)
    squares = np.vecdot(x, x)
    products[:] = np.column_stack([squares, np.vecdot(x, y)]) / len(total)
    with np.errstate(all="ignore"):  # the caller refuses a zero x'Kx
        scatter((x.cumsum(axis=1) / squares[:, None])[:, None], orders, total[None])


def _tails(rows: ndarray, bridge: bool) -> ndarray:
    """The sums from each entry to the end of its row, centred for the bridge."""
    tails = np.empty(rows.shape)
    np.cumsum(rows[..., ::-1], axis=-1, out=tails[..., ::-1])
    return tails - tails.mean(axis=-1, keepdims=True) if bridge else tails


def _random_bits(keys: ndarray, steps: ndarray) -> ndarray:
    """The outputs of SplitMix64 at the given steps after each key."""
    z = keys[:, None] + steps.astype(np.uint64) * GAMMA
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9
    z = (z ^ (z >> 27)) * 0x94D049BB133111EB
    return z ^ (z >> 31)


def _below(keys: ndarray, bounds: ndarray) -> ndarray:
    """Lemire's uniform draws below an even number of `bounds`, two from each step."""
    bits = _random_bits(keys, np.arange(1, len(bounds) // 2 + 1))
    products = np.stack([bits & LOW_HALF, bits >> 32], axis=-1).reshape(len(keys), -1) * bounds
    least = (1 << 32) % bounds
    rejected = (products & LOW_HALF) < least
    for p in np.flatnonzero(rejected.any(axis=1)):
        # A rejection uses up further steps, so every later pair is drawn again from there.
        pair = rejected[p].argmax() // 2
        key, step, after = keys[p : p + 1], pair + 1, 2 * pair + 2
        for j in (after - 2, after - 1):
            while products[p, j] & LOW_HALF < least[j]:
                step += 1
                products[p, j] = (_random_bits(key, np.array([step]))[0, 0] >> 32) * bounds[j]
        products[p, after:] = _below(key + int(step) * GAMMA % 2**64, bounds[after:])[0] << 32
    return products >> 32
