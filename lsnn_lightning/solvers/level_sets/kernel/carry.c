/* Level functions carried along characteristics:
 *
 *     φ(k, x, t) = φ(k + rise, foot of level k's characteristic through (x, t))
 *     v(x, t)    = the level k at which ∫ φ(j, x, t) dj, up to k, is greatest
 *
 * `network.py` holds the same computation in torch. */

#include "tree.h"

/* φ at any level k, by a parabola through the three nearest of even levels. Beyond them it goes straight on. */
INLINE double at_level(int d, const Stack *stack, const Stencil *s, double k) {
    const int64_t last = stack->count - 1;
    const double place = (k - stack->levels[0]) / (stack->levels[last] - stack->levels[0]) * last;
    const int64_t j = (int64_t)clamp(place + 0.5, 1, last - 1);
    const double middle = value(d, s, stack->count, j), r = place - j;
    const double below = value(d, s, stack->count, j - 1) - middle, above = value(d, s, stack->count, j + 1) - middle;
    return middle + r * ((above - below) + clamp(r, -1, 1) * (above + below)) / 2;
}

/* The way back (paths, d + 1) from x at the time t to the start, in place and in level: Σ_i c_i(x) s^i for i from
 * 1 to `terms`, after the share s of the span. */
INLINE void ways_back(int d, const Carrier *c, const double *x, double t, double *restrict way) {
    const int64_t size = c->paths * (d + 1), channels = c->drift->channels;
    const double share = (t - c->start) / c->span;
    Stencil s;
    if (!c->even) locate(d, c->drift, x, &s);
    for (int64_t i = 0; i < size; i++) way[i] = 0;
    for (int64_t first = (c->terms - 1) * size; first >= 0; first -= size)
        for (int64_t i = 0; i < size; i++)
            way[i] = share * (way[i] + (c->even ? c->drift->values[first + i] : value(d, &s, channels, first + i)));
}

/* The coordinate x along the axis a, brought back into the box if that axis is periodic. */
INLINE double wrapped(const Carrier *c, int a, double x) {
    const double length = c->upper[a] - c->lower[a];
    return c->periodic[a] && (x < c->lower[a] || x > c->upper[a]) ? x - length * floor((x - c->lower[a]) / length) : x;
}

/* Where the way back ends: on the first side with data that its chord crosses, or else at the start. */
INLINE const Stack *foot(int d, const Carrier *c, const double *x, double t, const double *way, Stencil *s,
                         double *share) {
    const Stack *stack = &c->inner;
    int crossed = -1;
    double p[3];
    *share = 1;
    for (int a = 0; a < d; a++) {
        const int end = way[a] > 0;
        const double room = (end ? c->upper[a] : c->lower[a]) - x[a];
        if (c->sides[a][end].tree && fabs(room) < *share * fabs(way[a]))
            *share = fabs(room / way[a]), crossed = a, stack = &c->sides[a][end];
    }
    for (int a = 0; a < d; a++) {
        p[a] = a == crossed ? t - *share * (t - c->start) : wrapped(c, a, x[a] + *share * way[a]);
    }
    locate(d, stack->tree, p, s);
    return stack;
}

/* Replace φ by the falling sequence ψ with the least Σ w_j (ψ_j − φ_j)², where w_j is the range that level j stands
 * for. This is isotonic regression: neighbours that rise are pooled into their mean, until none does. */
static void pool(int64_t count, const double *levels, double *phi, double *work) {
    double *weight = work, *size = work + count;
    int64_t top = -1;
    for (int64_t j = 0; j < count; j++) {
        double w = levels[j + (j < count - 1)] - levels[j - (j > 0)], mean = phi[j], n = 1;
        for (; top >= 0 && phi[top] < mean; top--) {
            mean += (phi[top] - mean) * weight[top] / (w + weight[top]);
            w += weight[top], n += size[top];
        }
        top++, phi[top] = mean, weight[top] = w, size[top] = n;
    }
    for (int64_t j = count; top >= 0; top--)
        for (int64_t n = (int64_t)size[top]; n > 0; n--) phi[--j] = phi[top];
}

/* The level k at which ∫ φ dk from the lowest level is greatest. That is where the pooled φ changes sign. */
static double crest(int64_t count, const double *levels, const double *phi) {
    double sum = 0, best = 0, found = levels[0];
    for (int64_t j = 0; j + 1 < count; j++) {
        const double width = levels[j + 1] - levels[j], a = phi[j], b = phi[j + 1];
        if (a > 0 && b < 0) {
            const double part = width * a / (a - b);
            if (sum + a * part / 2 > best) best = sum + a * part / 2, found = levels[j] + part;
        }
        sum += width * (a + b) / 2;
        if (sum > best) best = sum, found = levels[j + 1];
    }
    return found;
}

/* φ at a foot, for the level j raised by what a source has added on the way. */
INLINE double at_foot(int d, const Carrier *c, const Stack *stack, const Stencil *s, int64_t j, double rise) {
    return c->moving ? at_level(d, stack, s, c->levels[j] + rise) : value(d, s, stack->count, j);
}

/* A side's data hold levels that are pooled already, while a step pools for its whole length. So a level that
 * enters late is given the lead or lag that it would have gathered outside. That is what pooling takes from
 * it when the inner stack is continued through the sides by an odd reflection. */
INLINE void lead(int d, const Carrier *c, const double *x, const double *way, const double *shares, double *phi,
                 double *work) {
    double *free = work, *pooled = work + c->count;
    for (int64_t j = 0; j < c->count; j++, way += d + 1) {
        double edge[3], mirror[3];
        Stencil near, far;
        free[j] = pooled[j] = phi[j];
        if (shares[j] == 1) continue;
        for (int a = 0; a < d; a++) {
            const double p = wrapped(c, a, x[a] + way[a]);
            edge[a] = clamp(p, c->lower[a], c->upper[a]), mirror[a] = 2 * edge[a] - p;
        }
        locate(d, c->inner.tree, edge, &near), locate(d, c->inner.tree, mirror, &far);
        free[j] = pooled[j] = 2 * at_foot(d, c, &c->inner, &near, j, way[d]) - at_foot(d, c, &c->inner, &far, j, way[d]);
    }
    pool(c->count, c->levels, pooled, work + 2 * c->count);
    for (int64_t j = 0; j < c->count; j++) phi[j] += (1 - shares[j]) * (free[j] - pooled[j]);
}

/* `carry` for a constant d. If all levels go the same way in place, one foot serves them all. */
INLINE void carry_in(int d, const Carrier *c, int64_t count, const double *z, int whole, double *out, double *work) {
    double *shares = work + 4 * c->count, *way = work + 6 * c->count, known = NAN, share = 1;
    const double range = c->levels[c->count - 1] - c->levels[0];
    const int bends = c->paths > 2;
    for (int64_t i = 0; i < count; i++, z += d + 1) {
        double *phi = whole ? out + i * c->count : work + 5 * c->count;
        const Stack *stack = 0;
        int entered = 0;
        Stencil s;
        if (!c->even || z[d] != known) ways_back(d, c, z, known = z[d], way);
        for (int64_t j = 0; j < c->count; j++) {
            const double *own = bends ? way + j * (d + 1) : way;
            double rise = own[d];
            if (bends || j == 0) stack = foot(d, c, z, z[d], own, &s, &share);
            if (c->paths == 2) rise += (way[2 * d + 1] - rise) * (c->levels[j] - c->levels[0]) / range;
            phi[j] = at_foot(d, c, stack, &s, j, share * rise);
            shares[j] = share, entered |= share < 1;
        }
        if (entered && bends) lead(d, c, z, way, shares, phi, work);
        if (whole) pool(c->count, c->levels, phi, work);
        else out[i] = crest(c->count, c->levels, phi);
    }
}

void carry(const Carrier *c, int64_t count, const double *z, bool whole, double *out, double *work) {
    if (c->d == 2) carry_in(2, c, count, z, whole, out, work); else carry_in(3, c, count, z, whole, out, work);
}

void crests(int64_t count, int64_t channels, const double *levels, const double *phi, double *out) {
    for (int64_t i = 0; i < count; i++) out[i] = crest(channels, levels, phi + i * channels);
}
