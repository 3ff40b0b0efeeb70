"""Random orders of the moments, and Brownian kernel products. `_orders.pyi` has the formulas."""

from libc.stdint cimport int32_t, uint32_t, uint64_t


cdef inline uint32_t random_bits(uint64_t* state) noexcept nogil:
    """The upper half of one step of Steele, Lea and Flood's SplitMix64 generator."""
    state[0] += 0x9E3779B97F4A7C15ULL
    cdef uint64_t z = state[0]
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ULL
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBULL
    return <uint32_t>((z ^ (z >> 31)) >> 32)


cdef inline uint32_t random_below(uint64_t* state, uint32_t bound) noexcept nogil:
    """Exactly uniform on 0, ..., bound - 1, by Lemire's multiplication with rejection."""
    cdef uint64_t product = <uint64_t>random_bits(state) * bound
    while <uint32_t>product < bound and <uint32_t>product < (<uint32_t>0 - bound) % bound:
        product = <uint64_t>random_bits(state) * bound
    return <uint32_t>(product >> 32)


def shuffle(const uint64_t[:] keys, int32_t[:, ::1] orders):
    cdef Py_ssize_t p, j, k
    cdef uint64_t state
    with nogil:
        for p in range(orders.shape[0]):
            state = keys[p]
            for j in range(orders.shape[1]):
                k = random_below(&state, <uint32_t>(j + 1))
                orders[p, j] = orders[p, k]
                orders[p, k] = <int32_t>j


def gather(const double[:, :] rows, const int32_t[:, ::1] orders, double[:, :, ::1] out):
    cdef Py_ssize_t p, a, j
    with nogil:
        for p in range(orders.shape[0]):
            for a in range(rows.shape[0]):
                for j in range(orders.shape[1]):
                    out[p, a, j] = rows[a, orders[p, j]]


def scatter(
    const double[:, :, :] bread,
    const double[:, :, ::1] weighted,
    const int32_t[:, ::1] orders,
    double[:, ::1] total,
):
    cdef Py_ssize_t p, a, b, j
    cdef double entry
    with nogil:
        for p in range(orders.shape[0]):
            for a in range(bread.shape[1]):
                for b in range(bread.shape[2]):
                    entry = bread[p, a, b]
                    for j in range(orders.shape[1]):
                        total[a, orders[p, j]] += entry * weighted[p, b, j]


def brownian(const double[:, :] rows, bint bridge, double[:, ::1] out):
    cdef Py_ssize_t a, j, s = rows.shape[1]
    cdef double running, tails, step = 1.0 / s
    with nogil:
        for a in range(rows.shape[0]):
            running = tails = 0.0
            for j in range(s - 1, -1, -1):
                running += rows[a, j]
                tails += running
                out[a, j] = running
            # Pinning the path at u = 1 is the same as centring its increments.
            tails = tails * step if bridge else 0.0
            running = 0.0
            for j in range(s):
                running += out[a, j] - tails
                out[a, j] = running * step
