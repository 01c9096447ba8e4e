/* How the loops get vector instructions without changing their results.
 *
 * The compiler may neither reorder nor fuse any arithmetic (see hook.py), so every CPU and every
 * width of vector gives the same bits.
 */

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#if __FLT_EVAL_METHOD__ == 1 || __FLT_EVAL_METHOD__ == 2 || defined(__FAST_MATH__)
#error "this compiler would not round as NumPy does"
#endif

/* A version for each kind of CPU, of which the loader picks one. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define LOOP static __attribute__((target_clones("avx512f", "avx2", "default")))
#else
#define LOOP static
#endif
#define INLINE static inline __attribute__((always_inline))

enum { LANES = 16 };

/* For each i below n. A sum is kept for each `lane`, which fixes the order of its terms. */
#define EACH(n, ...)                                     \
    do {                                                 \
        size_t at_ = 0;                                  \
        for (; at_ + LANES <= (n); at_ += LANES) {       \
            _Pragma("omp simd")                          \
            for (size_t lane = 0; lane < LANES; lane++) { \
                size_t i = at_ + lane;                   \
                __VA_ARGS__;                             \
            }                                            \
        }                                                \
        for (size_t lane = 0; at_ + lane < (n); lane++) { \
            size_t i = at_ + lane;                       \
            __VA_ARGS__;                                 \
        }                                                \
    } while (0)

#define TOTAL(lanes)                                                      \
    ({                                                                    \
        double total_ = 0;                                                \
        for (int lane = 0; lane < LANES; lane++) total_ += (lanes)[lane]; \
        total_;                                                           \
    })

LOOP double squared_distance(size_t n, const double *a, const double *b) {
    double sums[LANES] = {0};
    EACH(n, sums[lane] += (a[i] - b[i]) * (a[i] - b[i]));
    return TOTAL(sums);
}
