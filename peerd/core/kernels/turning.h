/* The rotation's loops. plain.py says what each one does. */

/* A transform of this size stays in the nearest cache. */
enum { LEAF = 2048 };

typedef double Four __attribute__((vector_size(32), aligned(8), may_alias));

#define PAIR(a, b)                 \
    do {                           \
        __typeof__(a) sum = a + b; \
        b = a - b;                 \
        a = sum;                   \
    } while (0)

/* Among the variables v0 to v7. */
#define THREE_LEVELS()                                      \
    PAIR(v0, v1); PAIR(v2, v3); PAIR(v4, v5); PAIR(v6, v7); \
    PAIR(v0, v2); PAIR(v1, v3); PAIR(v4, v6); PAIR(v5, v7); \
    PAIR(v0, v4); PAIR(v1, v5); PAIR(v2, v6); PAIR(v3, v7)

/* Among eight numbers that lie `gap` apart. */
INLINE void three_levels(const double *x, double *out, size_t gap) {
    double v0 = x[0], v1 = x[gap], v2 = x[2 * gap], v3 = x[3 * gap];
    double v4 = x[4 * gap], v5 = x[5 * gap], v6 = x[6 * gap], v7 = x[7 * gap];
    THREE_LEVELS();
    out[0] = v0, out[gap] = v1, out[2 * gap] = v2, out[3 * gap] = v3;
    out[4 * gap] = v4, out[5 * gap] = v5, out[6 * gap] = v6, out[7 * gap] = v7;
}

INLINE void two_levels(double *x, size_t gap) {
    double a = x[0], b = x[gap], c = x[2 * gap], d = x[3 * gap];
    PAIR(a, b); PAIR(c, d); PAIR(a, c); PAIR(b, d);
    x[0] = a, x[gap] = b, x[2 * gap] = c, x[3 * gap] = d;
}

/* The first two levels, within one register. */
#define FOUR_AT(x)                                                    \
    ({                                                                \
        Four v = *(const Four *)(x);                                  \
        v = (Four){v[1], v[0], v[3], v[2]} + v * (Four){1, -1, 1, -1}; \
        (Four){v[2], v[3], v[0], v[1]} + v * (Four){1, 1, -1, -1};    \
    })

/* Among 32 neighbours. */
INLINE void five_levels(const double *x, double *out) {
    Four v0 = FOUR_AT(x), v1 = FOUR_AT(x + 4), v2 = FOUR_AT(x + 8), v3 = FOUR_AT(x + 12);
    Four v4 = FOUR_AT(x + 16), v5 = FOUR_AT(x + 20), v6 = FOUR_AT(x + 24), v7 = FOUR_AT(x + 28);
    THREE_LEVELS();
    Four *o = (Four *)out;
    o[0] = v0, o[1] = v1, o[2] = v2, o[3] = v3, o[4] = v4, o[5] = v5, o[6] = v6, o[7] = v7;
}

/* Unscaled, of x times `signs` times `scale` if there are signs.
 * Depth first, so that most levels find their numbers in a cache. */
LOOP void hadamard(size_t n, double *x, const int8_t *signs, double scale) {
    if (n == LEAF) {
        double own[LEAF] __attribute__((aligned(64)));
        if (signs) EACH(LEAF, own[i] = x[i] * (signs[i] * scale));
        for (size_t at = 0; at < LEAF; at += 32) five_levels((signs ? own : x) + at, own + at);
        for (double *run = own; run < own + LEAF; run += 256)
            EACH(32, three_levels(run + i, run + i, 32));
        EACH(256, three_levels(own + i, x + i, 256));
    } else if (n == 32 || n == 1) {
        if (signs) EACH(n, x[i] *= signs[i] * scale);
        if (n == 32) five_levels(x, x);
    } else {
        size_t gap = n >= 8 * LEAF ? n / 8 : n == 4 * LEAF ? n / 4 : n / 2;
        for (size_t at = 0; at < n; at += gap) hadamard(gap, x + at, signs ? signs + at : NULL, scale);
        /* The start apart, so that the rest is read in whole cache lines. */
        size_t lead = n > LEAF ? -(uintptr_t)x % 64 / 8 : 0;
        for (size_t part = 0, size = lead; part < 2; part++, x += lead, size = gap - lead)
            if (gap == n / 8)
                EACH(size, three_levels(x + i, x + i, gap));
            else if (gap == n / 4)
                EACH(size, two_levels(x + i, gap));
            else
                EACH(size, PAIR(x[i], x[gap + i]));
    }
}

INLINE void pair_ends(size_t n, const double *x, double *out, size_t width) {
    EACH(n - width, {
        double a = x[i], b = x[width + i];
        out[i] = (a + b) * M_SQRT1_2;
        out[width + i] = (a - b) * M_SQRT1_2;
    });
}

LOOP void turn(size_t n, const double *vector, const int8_t *signs, size_t width, int back,
               double *out) {
    double scale = sqrt(1.0 / width);
    size_t runs = 1 + (n > width), shift = n - width;
    pair_ends(n, vector, out, width);
    if (out != vector) memmove(out + shift, vector + shift, (width - shift) * sizeof *out);
    for (size_t k = 0; k < runs; k++) {
        size_t run = back ? runs - 1 - k : k;
        double *x = out + run * shift;
        const int8_t *own = signs + run * width;
        hadamard(width, x, back ? NULL : own, scale);
        if (back) EACH(width, x[i] *= own[i] * scale);
    }
    pair_ends(n, out, out, width);
}

LOOP double signed_sum(size_t n, const double *vector, const int8_t *signs) {
    double sums[LANES] = {0};
    EACH(n, sums[lane] += vector[i] * signs[i]);
    return TOTAL(sums);
}
