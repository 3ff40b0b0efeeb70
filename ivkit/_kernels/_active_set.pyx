"""A primal active-set method for the quadratic programme of first-stage averaging.

In the tail sums t_j = w_j + ... + w_M the Hessian is tridiagonal plus rank one. A weight held at
a bound ties two neighbouring t_j together, which keeps that form, so every step costs O(M).
"""

from libc.math cimport INFINITY, fabs

cdef enum:
    LOW = -1
    FREE = 0
    HIGH = 1

# The rows of the workspace.
cdef enum:
    STATE, SLOPE, GRADIENT, SIZE, PIVOT, COUPLING, RIGHT, STEP

WORK_ROWS = STEP + 1
cdef double OPTIMAL = 1e-12  # a multiplier this small against the terms in it counts as zero
cdef double FLAT = 1e-12  # curvature added to each step, so that a flat direction runs to a bound
cdef int REFINEMENTS = 3  # further steps on one face, which remove the error that this brings


def minimise(
    double a,
    double b,
    double linear,
    const double[:] gains,  # read: e
    double ridge,
    double low,
    double high,
    double[::1] weights,  # written: the minimiser
    double[:, ::1] work,  # scratch, of shape (WORK_ROWS, M)
):
    """Minimise a (sum t)^2 + b sum t^2 - linear sum t + sum e (1 - t)^2 + ridge sum w^2.

    The weights sum to one and lie in [low, high], which must contain 1 / M; the problem must be
    convex. Returns the number of steps, or -1 if they did not settle.
    """
    cdef Py_ssize_t size = gains.shape[0], m, blocking, released = -1, steps, taken = -1
    cdef double length, room, noise
    cdef int refined = 0
    with nogil:
        for m in range(size):
            weights[m] = 1.0 / size
            work[STATE, m] = FREE
        for steps in range(1, 100 + 50 * size):
            differentiate(a, b, linear, gains, ridge, weights, work)
            newton_step(a, b, gains, ridge, weights, work)
            length, blocking = 1.0, -1
            for m in range(size):
                if work[STEP, m] != 0:
                    room = ((high if work[STEP, m] > 0 else low) - weights[m]) / work[STEP, m]
                    if room < length:
                        length, blocking = room, m
            for m in range(size):
                weights[m] = min(max(weights[m] + length * work[STEP, m], low), high)
            if blocking >= 0:
                work[STATE, blocking] = HIGH if work[STEP, blocking] > 0 else LOW
                weights[blocking] = high if work[STEP, blocking] > 0 else low
                # A weight that returns at once to its bound was released by rounding alone.
                if blocking != released or length > 0:
                    released, refined = -1, 0
                    continue
            else:
                noise = differentiate(a, b, linear, gains, ridge, weights, work)
                if refined < REFINEMENTS and free_spread(work) > OPTIMAL * noise / size:
                    released, refined = -1, refined + 1
                    continue
                released, refined = worst_bound(work, OPTIMAL * noise), 0
                if released >= 0:
                    work[STATE, released] = FREE
                    continue
            taken = steps
            break
    return taken


cdef double differentiate(
    double a, double b, double linear, const double[:] gains, double ridge,
    double[::1] weights, double[:, ::1] work,
) noexcept nogil:
    """Fill in half the gradient: SLOPE in t, without the ridge, and GRADIENT in w, with it.

    Returns the size of the terms added up, which sets the scale of their rounding.
    """
    cdef Py_ssize_t size = gains.shape[0], j
    cdef double total = 0, below = 0, running = 0, common, noise = 0
    for j in range(size):
        total += (j + 1) * weights[j]
    common = a * total - linear / 2
    for j in range(size):
        work[SLOPE, j] = common + b * (1 - below) - gains[j] * below
        noise += fabs(a * total) + fabs(linear) + fabs(b) + ridge + fabs(gains[j] * below)
        running += work[SLOPE, j]
        work[GRADIENT, j] = running + ridge * weights[j]
        below += weights[j]
    return noise


cdef void newton_step(
    double a, double b, const double[:] gains, double ridge,
    double[::1] weights, double[:, ::1] work,
) noexcept nogil:
    """Fill in STEP, the move in w to the minimum with the bounds in STATE held.

    The tail sums between two free weights move as one block. Eliminating a block from
    T + a ss' + c (es' + se'), with T tridiagonal, s the block sizes and e the next unit vector,
    leaves a matrix of the same form. So this is Cholesky's method on the whole Hessian, and it
    stays stable where T alone is indefinite and the Sherman-Morrison formula would not.
    """
    cdef Py_ssize_t size = gains.shape[0], j, previous = -1
    cdef double curvature = 0, slope = 0, count, pivot, coupling, right
    cdef double rank_one = a, cross = 0, fill = 0, along_sizes = 0, along_next = 0
    cdef double least = FLAT * (a + fabs(b) + ridge) + 1e-300, move = 0, later = 0, earlier
    for j in range(size):
        work[STEP, j] = work[SIZE, j] = 0
        curvature += b + gains[j] + least
        slope += work[SLOPE, j]
        if work[STATE, j] != FREE:
            continue
        if previous >= 0:
            count = j - previous
            coupling = rank_one * count + cross
            pivot = max(curvature + 2 * ridge - fill + (coupling + cross) * count, least)
            right = -slope - ridge * (weights[j] - weights[previous])
            right -= along_sizes * count + along_next
            work[SIZE, j], work[PIVOT, j] = count, pivot
            work[COUPLING, j], work[RIGHT, j] = coupling, right
            rank_one -= coupling * (coupling / pivot)
            cross, fill = ridge * (coupling / pivot), ridge * (ridge / pivot)
            along_sizes += coupling * (right / pivot)
            along_next = -ridge * (right / pivot)
        previous, curvature, slope = j, 0, 0
    for j in range(size - 1, -1, -1):
        if work[STATE, j] != FREE:
            continue
        earlier = 0
        if work[SIZE, j] > 0:
            earlier = (work[RIGHT, j] + ridge * move - work[COUPLING, j] * later) / work[PIVOT, j]
        work[STEP, j] = earlier - move
        later += work[SIZE, j] * earlier
        move = earlier


cdef double free_spread(double[:, ::1] work) noexcept nogil:
    """The range of the gradient over the free weights, which is zero at the minimum on a face."""
    cdef Py_ssize_t m
    cdef double least = INFINITY, most = -INFINITY
    for m in range(work.shape[1]):
        if work[STATE, m] == FREE:
            least, most = min(least, work[GRADIENT, m]), max(most, work[GRADIENT, m])
    return most - least


cdef Py_ssize_t worst_bound(double[:, ::1] work, double tolerance) noexcept nogil:
    """The held weight whose release lowers the criterion fastest, or -1 at the optimum."""
    cdef Py_ssize_t m, worst = -1
    cdef double level = 0, pull
    for m in range(work.shape[1]):
        if work[STATE, m] == FREE:
            level = work[GRADIENT, m]
    for m in range(work.shape[1]):
        pull = work[STATE, m] * (work[GRADIENT, m] - level)
        if pull > tolerance:
            worst, tolerance = m, pull
    return worst
