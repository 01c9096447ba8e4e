/* The codec's loops. plain.py says what each one does. */

enum { MOST_CHANGES = 4 };

/* The matrix is positive definite, so it needs no pivots. */
static void solve(size_t size, double matrix[][MOST_CHANGES], double *right) {
    for (size_t pivot = 0; pivot < size; pivot++)
        for (size_t row = 0; row < size; row++) {
            if (row == pivot) continue;
            double factor = matrix[row][pivot] / matrix[pivot][pivot];
            for (size_t k = 0; k < size; k++) matrix[row][k] -= factor * matrix[pivot][k];
            right[row] -= factor * right[pivot];
        }
    for (size_t row = 0; row < size; row++) right[row] /= matrix[row][row];
}

LOOP void fit_change(size_t n, size_t count, const double *vector, const double *held,
                     double factor, const float *changes, size_t newest, double *gram,
                     double ridge, float *rest, double *weights) {
    EACH(n, rest[i] = (float)((vector[i] - held[i]) * factor));
    const float *last = changes + newest * n;
    for (size_t row = 0; row < count; row++) {
        const float *change = changes + row * n;
        float with_last[LANES] = {0}, with_rest[LANES] = {0};
        EACH(n, with_last[lane] += change[i] * last[i]; with_rest[lane] += change[i] * rest[i]);
        gram[row * count + newest] = gram[newest * count + row] = TOTAL(with_last);
        weights[row] = TOTAL(with_rest);
    }
    double matrix[MOST_CHANGES][MOST_CHANGES];
    for (size_t row = 0; row < count; row++)
        for (size_t k = 0; k < count; k++)
            matrix[row][k] = gram[row * count + k] + (row == k ? ridge : 0);
    solve(count, matrix, weights);
}

/* For each i, with the weighted sum of 2 or 4 changes as `predicted`. */
#define EACH_PREDICTED(...)                                                        \
    do {                                                                           \
        float a = weights[0], b = weights[1], c = weights[2], d = weights[3];      \
        if (count == 2)                                                            \
            EACH(n, float predicted = changes[i] * a + changes[n + i] * b; __VA_ARGS__); \
        else                                                                       \
            EACH(n, float predicted = changes[i] * a + changes[n + i] * b +        \
                                      changes[2 * n + i] * c + changes[3 * n + i] * d; \
                 __VA_ARGS__);                                                     \
    } while (0)

LOOP void deduct(size_t n, size_t count, float *rest, const float *changes, const double *weights) {
    EACH_PREDICTED(rest[i] -= predicted);
}

LOOP void advance(size_t n, size_t count, double *held, float *changes, size_t oldest,
                  const double *weights, const float *rounded, double scale) {
    float *change = changes + oldest * n;
    EACH_PREDICTED(change[i] = predicted + rounded[i]; held[i] += change[i] * scale);
}

LOOP double extent(size_t n, const float *values, double *peak) {
    float squares[LANES] = {0}, peaks[LANES] = {0};
    EACH(n, {
        float size = fabsf(values[i]);
        squares[lane] += size * size;
        peaks[lane] = size > peaks[lane] ? size : peaks[lane];
    });
    *peak = 0;
    for (int lane = 0; lane < LANES; lane++) *peak = fmax(*peak, peaks[lane]);
    return TOTAL(squares);
}

LOOP double round_to_steps(size_t n, float *values, float factor, int8_t *codes) {
    float along[LANES] = {0}, squares[LANES] = {0};
    EACH(n, {
        /* A float of this size is an integer, and has the code in its lowest bits. */
        const float shift = 0x1.8p23f;
        float shifted = values[i] * factor + shift, step = shifted - shift;
        int32_t bits;
        memcpy(&bits, &shifted, sizeof bits);
        along[lane] += values[i] * step;
        squares[lane] += step * step;
        values[i] = step;
        codes[i] = (int8_t)bits;
    });
    return TOTAL(along) / fmax(TOTAL(squares), 1);
}

LOOP void read_steps(size_t n, const int8_t *codes, float step, float *values) {
    EACH(n, values[i] = (int32_t)codes[i] * step);
}

static double round_to_levels(size_t n, const float *values, float factor, const uint8_t *nearest,
                              size_t cells, const float *levels, int bits, uint8_t *packed) {
    double along = 0, squares = 0;
    uint32_t pending = 0;
    int filled = 0;
    for (size_t i = 0; i < n; i++) {
        float cell = values[i] * factor + cells / 2;
        cell = cell > 0 ? cell : 0; /* NaN too */
        cell = cell < cells - 1 ? cell : cells - 1;
        uint32_t code = nearest[(int32_t)cell] & ((1 << bits) - 1);
        along += values[i] * levels[code];
        squares += levels[code] * levels[code];
        pending |= code << filled;
        if ((filled += bits) >= 8) *packed++ = pending, pending >>= 8, filled -= 8;
    }
    if (filled) *packed = pending;
    return along / squares;
}

static void read_levels(size_t n, const uint8_t *packed, const float *levels, int bits, float gain,
                        float *values) {
    uint32_t pending = 0;
    int filled = 0;
    for (size_t i = 0; i < n; i++) {
        if (filled < bits) pending |= (uint32_t)*packed++ << filled, filled += 8;
        values[i] = levels[pending & ((1 << bits) - 1)] * gain;
        pending >>= bits, filled -= bits;
    }
}
