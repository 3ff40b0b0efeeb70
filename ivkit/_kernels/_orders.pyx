"""Random orders of the moments, and Brownian kernel products. `_orders.pyi` has the formulas."""

from libc.stdint cimport int32_t, uint32_t, uint64_t


cdef inline uint64_t random_bits(uint64_t* state) noexcept nogil:
    """One step of Steele, Lea and Flood's SplitMix64 generator."""
    state[0] += 0x9E3779B97F4A7C15ULL
    cdef uint64_t z = state[0]
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ULL
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBULL
    return z ^ (z >> 31)


cdef inline int32_t below(uint32_t bound, uint32_t bits, uint64_t* state) noexcept nogil:
    """Exactly uniform on 0, ..., bound - 1, by Lemire's multiplication with rare rejection."""
    cdef uint64_t product = <uint64_t>bits * bound
    while <uint32_t>product < bound and <uint32_t>product < (<uint32_t>0 - bound) % bound:
        product = (random_bits(state) >> 32) * bound
    return <int32_t>(product >> 32)


def shuffle(const uint64_t[:] keys, int32_t[:, ::1] orders):
    cdef Py_ssize_t p, j, k, s = orders.shape[1]
    cdef uint64_t state, bits
    cdef int32_t* order
    with nogil:
        for p in range(orders.shape[0]):
            state, order = keys[p], &orders[p, 0]
            # Fisher and Yates's shuffle. Drawing all places first keeps the swaps from stalling.
            order[0] = 0
            for j in range(s & 1, s, 2):
                bits = random_bits(&state)
                order[j] = below(<uint32_t>(j + 1), <uint32_t>bits, &state)
                order[j + 1] = below(<uint32_t>(j + 2), <uint32_t>(bits >> 32), &state)
            for j in range(s):
                k = order[j]
                order[j] = order[k]
                order[k] = <int32_t>j


def gather(const double[:, :] rows, const int32_t[:, ::1] orders, double[:, :, ::1] out):
    cdef Py_ssize_t p, a, j
    with nogil:
        for p in range(orders.shape[0]):
            for a in range(rows.shape[0]):
                for j in range(orders.shape[1]):
                    out[p, a, j] = rows[a, orders[p, j]]


def scatter(const double[:, :, :] permuted, const int32_t[:, ::1] orders, double[:, ::1] total):
    cdef Py_ssize_t p, a, j
    with nogil:
        for p in range(orders.shape[0]):
            for a in range(total.shape[0]):
                for j in range(orders.shape[1]):
                    total[a, orders[p, j]] += permuted[p, a, j]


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


def brownian_ratios(
    const double[:, :] rows,
    const int32_t[:, ::1] orders,
    bint bridge,
    double[::1] tails,
    double[:, ::1] products,
    double[::1] total,
):
    cdef Py_ssize_t p, j, s = orders.shape[1]
    cdef double x, y, xx, xy, sum_x, sum_y, centre, bread, running
    with nogil:
        for p in range(orders.shape[0]):
            # p'Kc is the mean product of the tail sums; for the bridge, their covariance.
            x = y = xx = xy = sum_x = sum_y = 0.0
            for j in range(s - 1, -1, -1):
                x += rows[0, orders[p, j]]
                y += rows[1, orders[p, j]]
                xx += x * x
                xy += x * y
                sum_x += x
                sum_y += y
                tails[j] = x
            centre = sum_x / s if bridge else 0.0
            products[p, 0] = (xx - centre * sum_x) / s
            products[p, 1] = (xy - centre * sum_y) / s
            bread, running = 1.0 / (s * products[p, 0]), 0.0
            for j in range(s):
                running += tails[j] - centre
                total[orders[p, j]] += bread * running
