/* A tree's values, and how well its cells hold a function. */

#include "tree.h"

/* NaN gives `low`, so that no point can lead out of a tree. */
INLINE double clamp(double v, double low, double high) { return v > low ? (v < high ? v : high) : low; }

INLINE int nodes(int d) { return d == 2 ? 25 : 125; }

/* The stencil of a point p of the unit box, in a cell with these values. Along each axis, p lies in a half with nodes
 * at r = 0, 1 and 2, whose Lagrange weights are (r − 1)(r − 2) / 2, r (2 − r) and r (r − 1) / 2. */
INLINE void stencil_at(int d, const double *values, int64_t channels, const double *p, Stencil *s) {
    int node = 0;
    for (int a = 0; a < d; a++) {
        int half = p[a] >= 0.5;
        double r = 4 * p[a] - 2 * half;
        node = 5 * node + 2 * half;
        s->weights[a][0] = (r - 1) * (r - 2) / 2, s->weights[a][1] = r * (2 - r), s->weights[a][2] = r * (r - 1) / 2;
    }
    s->first = values + node * channels;
}

/* Descend to the leaf of x, by one bit of each coordinate at each depth, and find its stencil there.
 * A point outside the tree's box counts as the nearest one inside. */
INLINE void locate(int d, const Tree *tree, const double *x, Stencil *s) {
    double p[3];
    int32_t bits[3], next = tree->child[0], shift = BITS;
    for (int a = 0; a < d; a++) {
        p[a] = clamp((x[a] - tree->lower[a]) * tree->scale[a], 0, BELOW_ONE);
        bits[a] = (int32_t)(p[a] * (1 << BITS));
    }
    while (next >= 0 && shift-- > 0) {
        int index = 0;
        for (int a = 0; a < d; a++) index = 2 * index + (bits[a] >> shift & 1);
        next = tree->child[next + index];
    }
    for (int a = 0; a < d; a++) p[a] = p[a] * (1 << (BITS - shift)) - (bits[a] >> shift);
    stencil_at(d, tree->values + (int64_t)(-1 - next) * nodes(d) * tree->channels, tree->channels, p, s);
}

/* Σ_i w_i v_i, over three nodes along one axis. */
INLINE double along(const double *w, const double *v, int64_t step) {
    return w[0] * v[0] + w[1] * v[step] + w[2] * v[2 * step];
}

/* Σ_ij w_i w_j v_ij, over nine nodes in a plane. */
INLINE double across(const double (*w)[3], const double *v, int64_t step) {
    return w[0][0] * along(w[1], v, step) + w[0][1] * along(w[1], v + 5 * step, step)
         + w[0][2] * along(w[1], v + 10 * step, step);
}

/* One channel at the stencil's point: the tensor product of the axes' quadratics. */
INLINE double value(int d, const Stencil *s, int64_t channels, int64_t channel) {
    const double *v = s->first + channel, (*w)[3] = s->weights;
    if (d == 2) return across(w, v, channels);
    return w[0][0] * across(w + 1, v, channels) + w[0][1] * across(w + 1, v + 25 * channels, channels)
         + w[0][2] * across(w + 1, v + 50 * channels, channels);
}

INLINE void values_in(int d, const Tree *tree, int64_t count, const double *x, double *restrict out) {
    for (int64_t i = 0; i < count; i++, x += d, out += tree->channels) {
        Stencil s;
        locate(d, tree, x, &s);
        for (int64_t c = 0; c < tree->channels; c++) out[c] = value(d, &s, tree->channels, c);
    }
}

void tree_values(int64_t d, const Tree *tree, int64_t count, const double *x, double *out) {
    if (d == 2) values_in(2, tree, count, x, out); else values_in(3, tree, count, x, out);
}

/* Along a line of five nodes, the quadratic through v₀, v₂ and v₄ gives (3 v₀ + 6 v₂ − v₄) / 8 at node 1, and its
 * mirror image at node 3. The misfit is the most by which those miss v₁ and v₃. */
void cell_ranges(int64_t d, int64_t cells, int64_t channels, const double *values, double *restrict low,
                        double *restrict high, double *restrict misfit) {
    for (int64_t i = 0; i < cells; i++, low += channels, high += channels, misfit += channels) {
        const double *v = values + i * nodes(d) * channels;
        for (int64_t c = 0; c < channels; c++) low[c] = high[c] = v[c], misfit[c] = 0;
        for (int node = 0; node < nodes(d); node++, v += channels) {
            for (int64_t c = 0; c < channels; c++) low[c] = least(low[c], v[c]), high[c] = most(high[c], v[c]);
            for (int stride = 1; stride < nodes(d); stride *= 5) {
                if (node / stride % 5) continue;
                const int64_t s = stride * channels;
                for (int64_t c = 0; c < channels; c++) {
                    double first = v[c], middle = 6 * v[c + 2 * s], last = v[c + 4 * s];
                    double one = v[c + s] - (3 * first + middle - last) / 8;
                    double other = v[c + 3 * s] - (3 * last + middle - first) / 8;
                    misfit[c] = most(misfit[c], most(fabs(one), fabs(other)));
                }
            }
        }
    }
}

/* A probe's misfit is |known value − the cell's own value there|. */
void probe_cells(int64_t d, int64_t count, int64_t channels, const double *values, const int64_t *cell,
                        const double *p, const int64_t *row, const double *known, double *low, double *high,
                        double *misfit) {
    for (int64_t i = 0; i < count; i++) {
        Stencil s;
        stencil_at(d, values + cell[i] * nodes(d) * channels, channels, p + i * d, &s);
        for (int64_t c = 0, at = cell[i] * channels; c < channels; c++, at++) {
            double right = known[row[i] * channels + c];
            low[at] = least(low[at], right), high[at] = most(high[at], right);
            misfit[at] = most(misfit[at], fabs(right - value(d, &s, channels, c)));
        }
    }
}
