"""Sums over a window that slides along sorted data. `_window.pyi` has the formulas."""

cdef enum:
    POWERS = 5
    BLOCK = 256


cdef inline void accumulate(
    const double* z, const double* a, const double* b, Py_ssize_t start, Py_ssize_t stop,
    double centre, double scale, double* sums,
) noexcept nogil:
    cdef double s0 = sums[0], s1 = sums[1], s2 = sums[2], s3 = sums[3], s4 = sums[4], t, term
    cdef Py_ssize_t i
    for i in range(start, stop):
        t = (z[i] - centre) * scale
        term = a[i] * b[i]
        s0 += term
        s1 += term * t
        term *= t * t
        s2 += term
        s3 += term * t
        s4 += term * (t * t)
    sums[0], sums[1], sums[2], sums[3], sums[4] = s0, s1, s2, s3, s4


def moments(
    const double[::1] z,
    const double[:, ::1] columns,
    const Py_ssize_t[:, :] pairs,
    const double[:] points,
    const Py_ssize_t[:] low,
    const Py_ssize_t[:] high,
    double unit,
    double[:, :, ::1] out,
):
    # Windows that share a row form a group. Their ends slide outwards from that row, so rows are
    # only ever added, and powers are taken about a nearby centre: nothing large cancels.
    cdef Py_ssize_t first = 0, last, pair, g, edge, m, j
    cdef double centre, offset
    cdef double sums[POWERS]
    cdef const double* a
    cdef const double* b
    cdef double* total
    with nogil:
        while first < points.shape[0]:
            last = first
            while (
                last + 1 < points.shape[0]
                and low[last + 1] <= high[first]
                and points[last + 1] - points[first] <= 2 * unit
            ):
                last += 1
            centre = (points[first] + points[last]) / 2
            for pair in range(pairs.shape[0]):
                a, b = &columns[pairs[pair, 0], 0], &columns[pairs[pair, 1], 0]
                edge = low[last]
                for m in range(POWERS):
                    sums[m] = 0
                for g in range(last, first - 1, -1):
                    accumulate(&z[0], a, b, low[g], edge, centre, 1 / unit, sums)
                    edge = low[g]
                    for m in range(POWERS):
                        out[g, pair, m] = sums[m]
                edge = low[last]
                for m in range(POWERS):
                    sums[m] = 0
                for g in range(first, last + 1):
                    accumulate(&z[0], a, b, edge, high[g], centre, 1 / unit, sums)
                    edge = high[g]
                    total = &out[g, pair, 0]
                    for m in range(POWERS):
                        total[m] += sums[m]
                    offset = (centre - points[g]) / unit
                    for j in range(1, POWERS):  # Pascal's triangle moves the centre to the point
                        for m in range(POWERS - 1, j - 1, -1):
                            total[m] += offset * total[m - 1]
            first = last + 1


cdef inline void combine(
    const double[:, ::1] columns, Py_ssize_t start, Py_ssize_t count, const double* d,
    const double* weights, double* out,
) noexcept nogil:
    """Write the product of `weights` with (columns, d * columns) for `count` rows."""
    cdef Py_ssize_t i, j, width = columns.shape[0]
    cdef double level = weights[0], slope = weights[width]
    cdef const double* column = &columns[0, start]
    for i in range(count):
        out[i] = (level + slope * d[i]) * column[i]
    for j in range(1, width):
        level, slope, column = weights[j], weights[width + j], &columns[j, start]
        for i in range(count):
            out[i] += (level + slope * d[i]) * column[i]


def sandwich(
    const double[::1] z,
    const double[:, ::1] columns,
    const double[::1] y,
    const double[:] points,
    const Py_ssize_t[:] low,
    const Py_ssize_t[:] high,
    double unit,
    double curvature,
    const double[:, ::1] theta,
    const double[:, :, ::1] weights,
    double[:, :] out,
):
    cdef Py_ssize_t g, start, count, i, j
    cdef double point, scale = 1 / unit, s0, s1, s2, s3
    cdef double d[BLOCK]
    cdef double score[BLOCK]
    cdef double term[BLOCK + 3]
    with nogil:
        for g in range(points.shape[0]):
            point, start = points[g], low[g]
            while start < high[g]:
                count = min(<Py_ssize_t>BLOCK, high[g] - start)
                for i in range(count):
                    d[i] = (z[start + i] - point) * scale
                combine(columns, start, count, d, &theta[g, 0], score)
                for i in range(count):
                    score[i] = (y[start + i] - score[i]) * (1 - curvature * d[i] * d[i])
                for j in range(weights.shape[1]):
                    combine(columns, start, count, d, &weights[g, j, 0], term)
                    for i in range(count):
                        term[i] *= score[i]
                    term[count] = term[count + 1] = term[count + 2] = 0
                    s0 = s1 = s2 = s3 = 0
                    for i in range(0, count, 4):  # four sums, so that additions overlap
                        s0 += term[i] * term[i]
                        s1 += term[i + 1] * term[i + 1]
                        s2 += term[i + 2] * term[i + 2]
                        s3 += term[i + 3] * term[i + 3]
                    out[g, j] += s0 + s1 + s2 + s3
                start += count
