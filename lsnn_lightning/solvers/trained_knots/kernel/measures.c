/* The size of a march's solution, and its distance from another's. The distance is exact for the lines between knots. */
#include "march.h"

enum { SIZED_SLABS = 16 };

/* The knots of a slab, a share of the way through it. */
typedef struct { const double *rows; int count, m; double share; } Profile;

static Profile profile(const Slabs *march, int m, int64_t slab, int64_t row, double t) {
    const Slab *own = march->slabs + slab;
    return (Profile){march->knots + row * 2 * (2 + m), own->knots, m, (t - own->start) / (own->end - own->start)};
}

/* The place of knot i, which may be beyond the last: the profile is repeated, as on a ring. */
static double place_in(const Profile *p, int i) {
    const double *row = p->rows + i % (p->count - 1) * 2 * (2 + p->m);
    return row[0] + p->share * (row[2 + p->m] - row[0]) + i / (p->count - 1);
}

/* As in the network, it is the mass of a knot's cell that goes straight from the slab's start to its end. */
static double value_in(const Profile *p, int i, int k) {
    const double *start = p->rows + i * 2 * (2 + p->m), *end = start + 2 + p->m;
    double before = (1 - p->share) * start[1], after = p->share * end[1];
    return (before * start[2 + k] + after * end[2 + k]) / (before + after);
}

/* The values at x, on the piece of the profile from knot i, which is at `left`, to the next one, at `right`. */
static void values_on(const Profile *p, int i, double left, double right, const double x[2], double out[2][p->m]) {
    i %= p->count - 1;
    EACH(k, p->m) {
        double first = value_in(p, i, k), slope = (value_in(p, i + 1, k) - first) / (right - left);
        EACH(end, 2) out[end][k] = first + slope * (x[end] - left);
    }
}

/* Raise `out` to ∫ |a − b| dx. */
static void compare(const Profile *a, const Profile *b, double *out) {
    const int m = a->m;
    const double shift = floor(place_in(a, 0) - place_in(b, 0));
    double sums[m], one[2][m], other[2][m], x[2] = {place_in(a, 0)};
    EACH(k, m) sums[k] = 0;
    for (int i = 0, j = 0; i < a->count - 1;) {
        double end_a = place_in(a, i + 1), end_b = place_in(b, j + 1) + shift;
        if ((x[1] = least(end_a, end_b)) > x[0]) {
            values_on(a, i, place_in(a, i), end_a, x, one), values_on(b, j, place_in(b, j) + shift, end_b, x, other);
            EACH(k, m) {
                double p = one[0][k] - other[0][k], q = one[1][k] - other[1][k];
                sums[k] += (x[1] - x[0]) / 2 * (p * q < 0 ? (p * p + q * q) / fabs(p - q) : fabs(p + q));
            }
            x[0] = x[1];
        }
        if (end_a <= end_b) i++; else j++;
    }
    EACH(k, m) out[k] = most(out[k], sums[k]);
}

void distance(const Slabs *a, const Slabs *b, int64_t m, double *out) {
    int64_t row = 0, other = 0, other_row = 0;
    EACH(k, m) out[k] = 0;
    for (int64_t slab = 0; slab < a->slab_count; row += a->slabs[slab++].knots) {
        const Slab *own = a->slabs + slab;
        EACH(part, 1 + (slab == a->slab_count - 1)) {
            double t = part ? own->end : (own->start + own->end) / 2;
            while (other < b->slab_count && b->slabs[other].end < t) other_row += b->slabs[other++].knots;
            if (other == b->slab_count) return;
            Profile one = profile(a, m, slab, row, t), two = profile(b, m, other, other_row, t);
            compare(&one, &two, out);
        }
    }
}

/* Raise each field's size and range to those at a slab's start (0) or end (1). The size is by the middles of the gaps. */
static void add_sizes(const Profile *p, int end, double *sizes, double *ranges) {
    const int stride = 2 * (2 + p->m);
    const double *x = p->rows + end * (2 + p->m);
    EACH(k, p->m) {
        const double *v = x + 2 + k;
        double low = INFINITY, high = -INFINITY, size = 0;
        EACH(i, p->count) low = least(low, v[i * stride]), high = most(high, v[i * stride]);
        ranges[k] = most(ranges[k], high - low);
        for (int step = 0; step < 2 * BISECTIONS && high - low > 1e-3 * sizes[k]; step++) {
            double middle = (low + high) / 2, below = 0;
            EACH(i, p->count - 1) below += (x[(i + 1) * stride] - x[i * stride]) * (v[i * stride] + v[(i + 1) * stride] < 2 * middle);
            if (below < 0.5) low = middle; else high = middle;
        }
        EACH(i, p->count - 1) size += (x[(i + 1) * stride] - x[i * stride]) * fabs((v[i * stride] + v[(i + 1) * stride]) / 2 - low);
        sizes[k] = most(sizes[k], size);
    }
}

void measure(const Slabs *march, int64_t m, double *sizes, double *changes, double *ranges) {
    const int64_t count = march->slab_count;
    const Profile first = profile(march, m, 0, 0, march->slabs[0].start);
    EACH(k, m) sizes[k] = changes[k] = ranges[k] = 0;
    add_sizes(&first, 0, sizes, ranges);
    double due = 0; /* it looks at slabs that are evenly spread in number, and at some that are so in time */
    for (int64_t slab = 0, row = 0; slab < count; row += march->slabs[slab++].knots) {
        double t = march->slabs[slab].end;
        if (t < due && (count - 1 - slab) % (1 + count / SIZED_SLABS)) continue;
        Profile now = profile(march, m, slab, row, t);
        add_sizes(&now, 1, sizes, ranges), compare(&now, &first, changes);
        due = t + march->slabs[count - 1].end / SIZED_SLABS;
    }
}
