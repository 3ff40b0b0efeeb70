/* The body that pairwise.h includes for each choice of NAME, TARGET, LANES and SQRT. */

#if LANES > 1
typedef double NAME(vec) __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef uint64_t NAME(bits) __attribute__((vector_size(8 * LANES)));
#else
typedef double NAME(vec);
#endif
#define vec NAME(vec)
#define AT(pointer) (*(vec *)(pointer))
#define VECS (LANES < PANEL ? 2 : 1) /* vectors of rows j in one step */
#define EACH(u, r) for (int u = 0; u < VECS; u++) for (int r = 0; r < GROUP; r++)

/* Replace squares by the squared distances from GROUP rows i to the next step of rows j, and put
 * the first `pending` roots of the old ones in roots. Square roots are slow but have a unit of
 * their own, so one is started with each variable and they overlap with the sums. */
TARGET static inline void NAME(advance)(vec *squares, vec *roots, ptrdiff_t pending,
                                        const double *xi, const double *xj, ptrdiff_t q) {
    vec sums[VECS][GROUP], zero = {0};
    EACH(u, r) sums[u][r] = zero;
    for (ptrdiff_t v = q; v < pending; v++) roots[v] = SQRT(squares[v]);
    for (ptrdiff_t v = 0; v < q; v++) {
        if (v < pending) roots[v] = SQRT(squares[v]);
        EACH(u, r) {
            vec gap = AT(xj + v * PANEL + u * LANES) - xi[v * PANEL + r];
            sums[u][r] += gap * gap;
        }
    }
    EACH(u, r) squares[u * GROUP + r] = sums[u][r];
}

/* exp(-squared / 2) to about one ulp. Values below 1e-150 become zero, because their products
 * would be subnormal, which is slow. */
TARGET static inline vec NAME(bell)(vec squared) {
#if LANES > 1
    static const double TAYLOR[] = {
        1. / 479001600, 1. / 39916800, 1. / 3628800, 1. / 362880, 1. / 40320, 1. / 5040, 1. / 720,
        1. / 120,       1. / 24,       1. / 6,       1. / 2,      1.,         1.};
    const double round = 6755399441055744.0; /* 1.5 * 2^52: adding it leaves an integer's bits */
    vec t = -0.5 * squared;
    vec shifted = t * 1.4426950408889634 + round;
    vec power = shifted - round;
    vec r = t - power * 6.93147180369123816490e-01 - power * 1.90821492927058770002e-10;
    vec series = r * TAYLOR[0] + TAYLOR[1];
    for (int k = 2; k < 13; k++) series = series * r + TAYLOR[k];
    NAME(bits) scaled = (NAME(bits))series + ((NAME(bits))shifted << 52);
    return (vec)(scaled & (NAME(bits))(t > -345.0));
#else
    return squared < 690 ? exp(-0.5 * squared) : 0;
#endif
}

/* For rows i in panels [first, last) and all rows j > i: out_i += k_ij w_j and out_j += k_ij w_i.
 * scratch holds m * GROUP * PANEL doubles. */
TARGET static void NAME(band)(const double *x, const double *w, double *out, double *scratch,
                              ptrdiff_t panels, ptrdiff_t q, ptrdiff_t m, ptrdiff_t first,
                              ptrdiff_t last, int gaussian) {
    const vec zero = {0};
    for (ptrdiff_t start = first; start < panels; start += CHUNK) {
        ptrdiff_t stop = start + CHUNK < panels ? start + CHUNK : panels;
        for (ptrdiff_t i = first * PANEL; i < last * PANEL && i < stop * PANEL; i += GROUP) {
            ptrdiff_t own = i / PANEL, row = i % PANEL;
            const double *xi = x + own * q * PANEL + row, *wi = w + own * m * PANEL + row;
            for (ptrdiff_t s = 0; s < m * GROUP; s++) AT(scratch + s * LANES) = zero;

            ptrdiff_t j = (own > start ? own : start) * PANEL, end = stop * PANEL;
            vec squares[VECS * GROUP], k[VECS * GROUP];
            NAME(advance)(squares, k, 0, xi, x + j * q, q);
            for (; j < end; j += VECS * LANES) {
                size_t lane = (size_t)j % PANEL, next = j + VECS * LANES < end ? j + VECS * LANES : j;
                const double *xj = x + (next - next % PANEL) * q + next % PANEL;
                if (gaussian) EACH(u, r) k[u * GROUP + r] = NAME(bell)(squares[u * GROUP + r]);
                NAME(advance)(squares, k, gaussian ? 0 : VECS * GROUP, xi, xj, q);
                if (j < (own + 1) * PANEL)
                    EACH(u, r) k[u * GROUP + r] *= AT(ABOVE + PANEL - 1 - row - r + lane + u * LANES);

                for (ptrdiff_t c = 0; c < m; c++) {
                    ptrdiff_t at = (j - lane) * m + c * PANEL + lane;
                    vec wj[VECS], column[VECS];
                    for (int u = 0; u < VECS; u++) {
                        wj[u] = AT(w + at + u * LANES);
                        column[u] = AT(out + at + u * LANES);
                    }
                    for (int r = 0; r < GROUP; r++) {
                        vec sum = AT(scratch + (c * GROUP + r) * LANES);
                        for (int u = 0; u < VECS; u++) {
                            sum += k[u * GROUP + r] * wj[u];
                            column[u] += k[u * GROUP + r] * wi[c * PANEL + r];
                        }
                        AT(scratch + (c * GROUP + r) * LANES) = sum;
                    }
                    for (int u = 0; u < VECS; u++) AT(out + at + u * LANES) = column[u];
                }
            }
            for (ptrdiff_t c = 0; c < m; c++) {
                for (int r = 0; r < GROUP; r++) {
                    double total = 0;
                    for (int lane = 0; lane < LANES; lane++)
                        total += scratch[(c * GROUP + r) * LANES + lane];
                    out[(own * m + c) * PANEL + row + r] += total;
                }
            }
        }
    }
}

#undef vec
#undef AT
#undef VECS
#undef EACH
#undef NAME
#undef TARGET
#undef LANES
#undef SQRT
