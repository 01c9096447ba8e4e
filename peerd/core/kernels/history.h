/* The loops of L-BFGS. plain.py says what each one does. */

/* Coordinates of which a few vectors' worth stay in the nearest caches. */
enum { RUN = 2048 };

LOOP void slopes(size_t n, const double *x, const double *old_x, const double *before,
                 const double *after, double *found) {
    double first[LANES] = {0}, second[LANES] = {0};
    EACH(n, double s = x[i] - old_x[i]; first[lane] += before[i] * s; second[lane] += after[i] * s);
    found[0] = TOTAL(first), found[1] = TOTAL(second);
}

LOOP void overlaps(size_t n, const double *x, const double *old_x, const double *gradient,
                   const double *old_gradient, double factor, const double *previous,
                   double *found) {
    double sums[5][LANES] = {{0}};
    if (previous)
        EACH(n, {
            double s = (x[i] - old_x[i]) * factor, y = gradient[i] - old_gradient[i];
            sums[0][lane] += y * y;
            sums[1][lane] += s * y;
            sums[2][lane] += s * previous[i];
            sums[3][lane] += s * previous[n + i];
            sums[4][lane] += y * previous[i];
        });
    else
        EACH(n, {
            double s = (x[i] - old_x[i]) * factor, y = gradient[i] - old_gradient[i];
            sums[0][lane] += y * y;
            sums[1][lane] += s * y;
        });
    for (int k = 0; k < 5; k++) found[k] = TOTAL(sums[k]);
}

LOOP void write_pair(size_t n, const double *x, const double *old_x, const double *gradient,
                     const double *old_gradient, const double *weights, const double *previous,
                     double *pair) {
    double of_s = weights[0], of_y = weights[1], across = weights[2], back = weights[3];
    if (previous)
        EACH(n, {
            double s = x[i] - old_x[i], y = gradient[i] - old_gradient[i];
            pair[i] = s * of_s + previous[i] * back;
            pair[n + i] = y * of_y + s * across + previous[n + i] * back;
        });
    else
        EACH(n, {
            double s = x[i] - old_x[i], y = gradient[i] - old_gradient[i];
            pair[i] = s * of_s;
            pair[n + i] = y * of_y + s * across;
        });
}

LOOP void products(size_t n, size_t count, const double *rows, const double *u, const double *v,
                   double *found) {
    memset(found, 0, 2 * count * sizeof *found);
    for (size_t start = 0; start < n; start += 4 * RUN) {
        size_t run = n - start < 4 * RUN ? n - start : 4 * RUN;
        for (size_t row = 0; row < count; row += 2) {
            const double *s = rows + row * n + start, *y = s + n, *a = u + start, *b = v + start;
            double sa[LANES] = {0}, ya[LANES] = {0}, sb[LANES] = {0}, yb[LANES] = {0};
            EACH(run, {
                sa[lane] += s[i] * a[i];
                ya[lane] += y[i] * a[i];
                sb[lane] += s[i] * b[i];
                yb[lane] += y[i] * b[i];
            });
            found[row] += TOTAL(sa), found[row + 1] += TOTAL(ya);
            found[count + row] += TOTAL(sb), found[count + row + 1] += TOTAL(yb);
        }
    }
}

LOOP void combine(size_t n, size_t count, const double *rows, const double *weights,
                  const double *slope, double scale, double grid, double *move) {
    double per_grid = 1 / grid;
    for (size_t start = 0; start < n; start += 4 * RUN) {
        size_t run = n - start < 4 * RUN ? n - start : 4 * RUN;
        double *sum = move + start;
        EACH(run, sum[i] = slope[start + i] * scale);
        /* Backwards, since `products` has left the last rows in the cache. */
        for (size_t row = count; row > 0; row -= 2) {
            const double *s = rows + (row - 2) * n + start, *y = s + n;
            double of_s = weights[row - 2], of_y = weights[row - 1];
            EACH(run, sum[i] += s[i] * of_s + y[i] * of_y);
        }
        EACH(run, sum[i] = rint(sum[i] * per_grid) * grid + 0.0);
    }
}
