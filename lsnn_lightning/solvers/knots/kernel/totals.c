/* Integrals over all the cells left of a place: of v at one time, and of the source until that time. */

#include "cells.h"

typedef struct { double value, rate; } Moving;

/* A cell as cubics in t − since: its left side, its width, and a quantity at either side. */
typedef struct { double since, until; Cubic left, width, at[2]; } Shape;

/* A cubic's value and rate. */
static inline Moving moving(const Cubic *p, double s) { return (Moving){value(p, s), slope(p, s)}; }

/* The shape of a cell, with the source as its quantity, or else v. */
static Shape shape_of(const Tiling *tiling, int64_t cell, bool of_source) {
    Shape shape = {.since = tiling->spans[2 * cell], .until = tiling->spans[2 * cell + 1]};
    for (int side = 0; side < 2; side++) {
        const SavedPath *path = path_of(tiling, cell, side);
        const double per = 1 / path->span, s = (shape.since - path->start) * per;
        *(side ? &shape.width : &shape.left) = part(&path->x, s, per);
        shape.at[side] = part(of_source ? &path->source : &path->u, s, per);
    }
    for (int k = 0; k < 4; k++) shape.width.c[k] -= shape.left.c[k];
    return shape;
}

/* How many of some rising numbers are below `value`. */
static inline int64_t count_below(const double *rising, int64_t count, double value) {
    const double *at = rising;
    for (; count > 1; count -= count / 2) at += at[count / 2 - 1] < value ? count / 2 : 0;
    return at - rising + (count && *at < value);
}

/* ∫ v dx and its rate, for v straight from a to b across `width`, and held to a range. */
static inline Moving area(Moving width, Moving a, Moving b, const double range[2]) {
    double low = clamp(a.value, range[0], range[1]), high = clamp(b.value, range[0], range[1]);
    double mean = (low + high) / 2, rate = (a.rate + b.rate) / 2;
    if (low != a.value || high != b.value) { /* the line is free between the shares p and q of the width */
        double rise = b.value - a.value, p = 0, q = 0;
        if (low != high) p = (low - a.value) / rise, q = (high - a.value) / rise;
        mean = p * low + (q - p) * mean + (1 - q) * high;
        rate = (q - p) * (a.rate + (p + q) / 2 * (b.rate - a.rate));
    }
    return (Moving){width.value * mean, width.rate * mean + width.value * rate};
}

/* The cells come from left to right, so `sums` runs along the profile of each time. */
void total_masses(const Tiling *tiling, const double range[2], int64_t count, const double *times, int64_t *next,
                   const int64_t *stop, const double *x, Total *sums, Total *out) {
    for (int64_t cell = 0; cell < tiling->count; cell++) {
        int64_t k = count_below(times, count, tiling->spans[2 * cell]);
        if (k == count || times[k] >= tiling->spans[2 * cell + 1]) continue;
        const Shape shape = shape_of(tiling, cell, false);
        for (; k < count && times[k] < shape.until; k++) {
            if (next[k] == stop[k]) continue;
            double s = times[k] - shape.since;
            Moving left = moving(&shape.left, s), width = moving(&shape.width, s);
            Moving a = moving(&shape.at[0], s), b = moving(&shape.at[1], s);
            for (; next[k] < stop[k] && width.value > 0 && x[next[k]] < left.value + width.value; next[k]++) {
                Moving piece = {x[next[k]] - left.value, -left.rate};
                double share = clamp(piece.value / width.value, 0, 1), rise = b.value - a.value;
                double drift = (piece.rate - share * width.rate) / width.value;
                Moving v = {a.value + share * rise, a.rate + share * (b.rate - a.rate) + drift * rise};
                Moving more = area(piece, a, v, range);
                out[next[k]] = (Total){sums[k].value + more.value, clamp(v.value, range[0], range[1]), sums[k].by_t + more.rate};
            }
            Moving more = area(width, a, b, range);
            sums[k] = (Total){sums[k].value + more.value, b.value, sums[k].by_t + more.rate};
        }
    }
    for (int64_t k = 0; k < count; k++)
        for (; next[k] < stop[k]; next[k]++) out[next[k]] = (Total){sums[k].value, clamp(sums[k].by_x, range[0], range[1]), sums[k].by_t};
}

/* left + width. */
static inline Cubic right_side(const Shape *shape) {
    Cubic right;
    for (int k = 0; k < 4; k++) right.c[k] = shape->left.c[k] + shape->width.c[k];
    return right;
}

/* The amount so far, Σ sum[k] s^(k + 1), and its rate. */
static inline Moving yielded(const Yield *yield, double s) {
    Moving sum = {0, 0};
    for (int k = 6; k >= 0; k--) sum = (Moving){(sum.value + yield->sum[k]) * s, sum.rate * s + (k + 1) * yield->sum[k]};
    return sum;
}

/* The source is straight across a cell, so it gives width · (s_left + s_right) / 2: a product of cubics, which is
 * integrated exactly. */
void source_yields(const Tiling *tiling, Yield *yields) {
    for (int64_t cell = 0; cell < tiling->count; cell++) {
        const Shape shape = shape_of(tiling, cell, true);
        double life = shape.until - shape.since, stops[2][3];
        const Cubic right = right_side(&shape);
        monotone_parts(&shape.left, life, stops[0]), monotone_parts(&right, life, stops[1]);
        Yield yield = {.lowest = shape.left.c[0], .highest = right.c[0]};
        for (int k = 0; k < 3; k++) {
            yield.lowest = fmin(yield.lowest, value(&shape.left, stops[0][k]));
            yield.highest = fmax(yield.highest, value(&right, stops[1][k]));
        }
        for (int i = 0; i < 4; i++)
            for (int j = 0; j < 4; j++) yield.sum[i + j] += shape.width.c[i] * (shape.at[0].c[j] + shape.at[1].c[j]) / (2 * (i + j + 1));
        yield.whole = yielded(&yield, life).value;
        yields[cell] = yield;
    }
}

/* Put the times before `end` at which a path passes x among the rising `cuts`, and return their new number. */
static int add_crossings(const Cubic *path, double x, double end, double *cuts, int count) {
    double stops[3], from = 0;
    monotone_parts(path, end, stops);
    for (int k = 0; k < 3; from = stops[k++]) {
        double low = from, high = stops[k], first = value(path, low) - x, last = value(path, high) - x;
        if ((first > 0) == (last > 0)) continue;
        double s = low + (high - low) * first / (first - last);
        for (int turn = 0; turn < 60; turn++) { /* Newton's rule inside a bracket */
            double miss = value(path, s) - x, step = miss / slope(path, s);
            if (!(fabs(step) > 1e-10 * end)) break;
            if ((miss > 0) == (first > 0)) low = s; else high = s;
            s = s - step > low && s - step < high ? s - step : (low + high) / 2;
        }
        int at = count++;
        for (; at && cuts[at - 1] > s; at--) cuts[at] = cuts[at - 1];
        cuts[at] = s;
    }
    return count;
}

/* ∫ source dx over the part of a cell that is left of x, at one time. `at_x` is the source at x, if x is inside. */
static inline double left_of(const Shape *shape, double x, double s, double *at_x) {
    double part = x - value(&shape->left, s), width = value(&shape->width, s);
    *at_x = 0;
    if (part < 0) return 0;
    double a = value(&shape->at[0], s), b = value(&shape->at[1], s);
    if (part >= width) return width * (a + b) / 2;
    *at_x = a + (b - a) * part / width;
    return part * (a + *at_x) / 2;
}

/* Its integral from `since` to `since + end`, by Gauss's rule between the times at which a side passes x. */
static Total straddled(const Shape *shape, double x, double end) {
    static const double nodes[4] = {0.06943184420297371, 0.33000947820757187, 0.6699905217924281, 0.9305681557970262};
    static const double weights[4] = {0.17392742256872692, 0.3260725774312731, 0.3260725774312731, 0.17392742256872692};
    double cuts[7] = {end}, from = 0, at_x;
    const Cubic right = right_side(shape);
    int count = add_crossings(&right, x, end, cuts, add_crossings(&shape->left, x, end, cuts, 1));
    Total total = {0, 0, left_of(shape, x, end, &at_x)};
    for (int i = 0; i < count; from = cuts[i++])
        for (int k = 0; k < 4; k++) {
            double length = cuts[i] - from;
            total.value += length * weights[k] * left_of(shape, x, from + length * nodes[k], &at_x);
            total.by_x += length * weights[k] * at_x;
        }
    return total;
}

/* Add ∫∫ source dx dt left of one place, until each of some rising times, to `out`. `ended` is room for count + 1. */
static void sources_at(const Tiling *tiling, const Yield *yields, double x, int64_t count, const double *times, Total *ended, Total *out) {
    memset(ended, 0, (count + 1) * sizeof *ended);
    for (int64_t cell = 0; cell < tiling->count; cell++) {
        const Yield *yield = yields + cell;
        double since = tiling->spans[2 * cell], until = tiling->spans[2 * cell + 1];
        if (yield->lowest > x || since > times[count - 1]) continue;
        int64_t k = count_below(times, count, since);
        if (yield->highest <= x) {
            for (; k < count && times[k] < until; k++) {
                Moving sum = yielded(yield, times[k] - since);
                out[k].value += sum.value, out[k].by_t += sum.rate;
            }
            ended[k].value += yield->whole;
            continue;
        }
        const Shape shape = shape_of(tiling, cell, true);
        for (; k < count; k++) {
            int over = times[k] >= until;
            Total part = straddled(&shape, x, (over ? until : times[k]) - since), *sum = over ? ended + k : out + k;
            sum->value += part.value, sum->by_x += part.by_x, sum->by_t += part.by_t;
            if (over) break;
        }
    }
    for (int64_t k = 0; k < count; k++) {
        out[k].value += ended[k].value, out[k].by_x += ended[k].by_x;
        ended[k + 1].value += ended[k].value, ended[k + 1].by_x += ended[k].by_x;
    }
}

/* One pass over the cells for each distinct place. */
void total_sources(const Tiling *tiling, const Yield *yields, int64_t count, const double *places, const int64_t *first,
                    const int64_t *stop, const double *t, Total *ended, Total *out) {
    for (int64_t k = 0; k < count; k++) sources_at(tiling, yields, places[k], stop[k] - first[k], t + first[k], ended, out + first[k]);
}
