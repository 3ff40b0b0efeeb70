/* The pairwise loop, compiled once per instruction set and chosen at run time.
 *
 * Arrays come in panels of 8 rows, laid out [panel][column][row], so that one load fetches one
 * variable of several rows. Compilers without GCC's vector types get the scalar loop.
 */
#include <math.h>
#include <stddef.h>
#include <stdint.h>

#define PANEL 8  /* rows in a panel */
#define GROUP 4  /* rows whose sums are kept in registers together */
#define CHUNK 48 /* panels that stay in cache while a band of rows passes over them */

/* Within a panel, row r meets only the rows after it: read the mask at ABOVE + PANEL - 1 - r. */
static const double ABOVE[2 * PANEL] = {0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 1, 1, 1, 1};

#if defined(__GNUC__) && defined(__x86_64__) && !defined(_WIN32)
#include <immintrin.h>
#define DISPATCH 1

#define NAME(name) name##_avx512
#define TARGET __attribute__((target("avx512f")))
#define LANES 8
#define SQRT(v) _mm512_sqrt_pd(v)
#include "pairwise_loop.h"

#define NAME(name) name##_avx2
#define TARGET __attribute__((target("avx2,fma")))
#define LANES 4
#define SQRT(v) _mm256_sqrt_pd(v)
#include "pairwise_loop.h"
#endif

#define NAME(name) name##_portable
#define TARGET
#if defined(__GNUC__) && !defined(IVKIT_SCALAR)
#define LANES 2
#define SQRT(v) ((vec){sqrt((v)[0]), sqrt((v)[1])})
#else
#define LANES 1
#define SQRT(v) sqrt(v)
#endif
#include "pairwise_loop.h"

/* 0 is portable, 1 is AVX2 and 2 is AVX-512. */
static int best_instruction_set(void) {
#ifdef DISPATCH
    if (__builtin_cpu_supports("avx512f")) return 2;
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return 1;
#endif
    return 0;
}

static void add_band(const double *x, const double *w, double *out, double *scratch,
                     ptrdiff_t panels, ptrdiff_t q, ptrdiff_t m, ptrdiff_t first, ptrdiff_t last,
                     int gaussian, int instruction_set) {
#ifdef DISPATCH
    if (instruction_set == 2)
        band_avx512(x, w, out, scratch, panels, q, m, first, last, gaussian);
    else if (instruction_set == 1)
        band_avx2(x, w, out, scratch, panels, q, m, first, last, gaussian);
    else
#endif
        band_portable(x, w, out, scratch, panels, q, m, first, last, gaussian);
}
