/* The Jacobian as a band of q × q blocks, and its LU factors. A knot's rows see two knots to either side.
 *
 * A ring's knots are taken in the order first, last, second, last but one, and so on. Its matrix is then a plain band too,
 * of twice the reach. Pivots are sought only within a diagonal block, so nothing fills in.
 */
#include "march.h"

INLINE int reach_of(const March *w) { return w->law->ring ? 4 : 2; }
INLINE int position(const March *w, int i) { return !w->law->ring ? i : 2 * i < w->n ? 2 * i : 2 * (w->n - i) - 1; }

INLINE double *at_positions(const March *w, const int q, int row, int column) {
    return w->band + (row * (2 * reach_of(w) + 1) + column - row + reach_of(w)) * q * q;
}

/* The slopes of one knot's rows by another's weights. */
INLINE double *block(const March *w, const int q, int row, int column) {
    return at_positions(w, q, position(w, row), position(w, column));
}

INLINE void clear_band(March *w, const int q) { memset(w->band, 0, w->n * (2 * reach_of(w) + 1) * q * q * sizeof(double)); }

/* In place, by Gauss-Jordan with row pivots. False if the matrix is singular or not finite. */
INLINE bool invert(const int size, double *matrix) {
    double a[size][2 * size];
    EACH(i, size) EACH(j, size) a[i][j] = matrix[i * size + j], a[i][size + j] = i == j;
    EACH(k, size) {
        int best = k;
        for (int i = k + 1; i < size; i++) if (fabs(a[i][k]) > fabs(a[best][k])) best = i;
        double over = 1 / a[best][k], pivot[2 * size];
        if (!isfinite(over)) return false;
        EACH(j, 2 * size) pivot[j] = a[best][j] * over, a[best][j] = a[k][j];
        EACH(i, size) {
            double factor = a[i][k];
            EACH(j, 2 * size) a[i][j] -= factor * pivot[j];
        }
        EACH(j, 2 * size) a[k][j] = pivot[j];
    }
    EACH(i, size) EACH(j, size) matrix[i * size + j] = a[i][size + j];
    return true;
}

/* c += sign · a b, where b and c have so many columns. */
INLINE void add_product(const int q, const int columns, double sign, const double *a, const double *b, double *restrict c) {
    EACH(i, q) {
        double sum[columns];
        EACH(j, columns) sum[j] = a[i * q] * b[j];
        for (int k = 1; k < q; k++) EACH(j, columns) sum[j] += a[i * q + k] * b[k * columns + j];
        EACH(j, columns) c[i * columns + j] += sign * sum[j];
    }
}

/* Each diagonal block becomes its inverse, and the blocks to its right are multiplied by that. */
INLINE bool factorise(March *w, const int q) {
    EACH(i, w->n) {
        int reach = least(reach_of(w), w->n - 1 - i);
        double *diagonal = at_positions(w, q, i, i);
        if (!invert(q, diagonal)) return false;
        for (int j = 1; j <= reach; j++) {
            double right[q * q];
            EACH(k, q * q) right[k] = 0;
            add_product(q, q, 1, diagonal, diagonal + j * q * q, right);
            memcpy(diagonal + j * q * q, right, sizeof right);
            for (int k = 1; k <= reach; k++) {
                double *below = at_positions(w, q, i + k, i);
                add_product(q, q, -1, below, right, below + j * q * q);
            }
        }
    }
    return true;
}

/* out (n, q) such that the Jacobian times it is −`right`. */
INLINE void solve(March *w, const int q, const double *right, double *out) {
    const int n = w->n, reach = reach_of(w);
    double *y = w->nudged;
    EACH(i, n) EACH(k, q) y[position(w, i) * q + k] = -right[i * q + k];
    EACH(i, n) {
        const double *diagonal = at_positions(w, q, i, i);
        double rest[q];
        EACH(k, q) rest[k] = y[i * q + k], y[i * q + k] = 0;
        for (int j = 1; j <= reach && j <= i; j++) add_product(q, 1, -1, diagonal - j * q * q, y + (i - j) * q, rest);
        add_product(q, 1, 1, diagonal, rest, y + i * q);
    }
    for (int i = n - 2; i >= 0; i--)
        for (int j = 1; j <= reach && i + j < n; j++) add_product(q, 1, -1, at_positions(w, q, i, i + j), y + (i + j) * q, y + i * q);
    EACH(i, n) EACH(k, q) out[i * q + k] = y[position(w, i) * q + k];
}
