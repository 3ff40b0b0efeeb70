"""The compiled side of pairwise.py, which validates and allocates."""

cdef extern from "pairwise.h" nogil:
    int best_instruction_set()
    void add_band(const double *x, const double *w, double *out, double *scratch,
                  Py_ssize_t panels, Py_ssize_t q, Py_ssize_t m, Py_ssize_t first,
                  Py_ssize_t last, int gaussian, int instruction_set)

INSTRUCTION_SETS = ("portable", "avx2", "avx512")[:best_instruction_set() + 1]


def accumulate(
    const double[:, :, ::1] x,  # read: (panels, q, 8)
    const double[:, :, ::1] w,  # read: (panels, m, 8)
    double[:, :, ::1] out,  # added to: (panels, m, 8)
    double[:, :, ::1] scratch,  # overwritten: (4, m, 8)
    Py_ssize_t first,
    Py_ssize_t last,
    bint gaussian,
    int instruction_set,
):
    """Add the pairs whose earlier row lies in panels [first, last)."""
    with nogil:
        add_band(&x[0, 0, 0], &w[0, 0, 0], &out[0, 0, 0], &scratch[0, 0, 0], x.shape[0],
                 x.shape[1], w.shape[1], first, last, gaussian, instruction_set)
