/* Between slabs: gaps are split where the solution bends, and knots are dropped where it does not. The mass is kept.
 *
 * These work on what is stored, S, which is what is conserved. The values u then follow from it.
 */
#include "march.h"

INLINE double *knot(const March *w, int i) { return w->knots + i * row_width(w->m); }
INLINE double width(const March *w, int g) { return gap_of(w, w->knots, row_width(w->m), g); }
INLINE double cell_of(const March *w, int i) { return (width(w, before(w, i)) + width(w, i)) / 2; }

/* Fill in `errors`: by gap, about the L1 distance of the straight line from a smooth curve through the knots.
 * Rows of z begin with x and u, and are `stride` apart. A pinned knot's `bend` is taken as if u were level beyond it,
 * which crowds the knots toward an edge, where the flux is least accurate. */
static void find_errors(March *w, const double *z, int stride) {
    const int m = w->m;
    EACH(g, w->n) {
        double h = w->gap[g] = gap_of(w, z, stride, g);
        EACH(k, m) w->chord[g * m + k] = h > 0 ? (z[after(w, g) * stride + 1 + k] - z[g * stride + 1 + k]) / (h * w->sizes[k]) : 0;
    }
    EACH(i, w->n) {
        double bend = 0;
        EACH(k, m) bend += fabs(w->chord[i * m + k] - w->chord[before(w, i) * m + k]);
        w->bend[i] = 2 * bend / (w->gap[i] + w->gap[before(w, i)]) * (is_pinned(w, i) ? 0.5 : 1);
    }
    EACH(g, w->n) w->errors[g] = most(w->bend[g], w->bend[after(w, g)]) * w->gap[g] * w->gap[g] * w->gap[g] / 12;
}

enum { KEEP, SPLIT, DROPPED };

/* Carry out the `marks`: leave out the knots that are dropped, and halve the gaps that are split. */
static bool rebuild(March *w) {
    const int size = row_width(w->m);
    int count = 0, changes = 0;
    EACH(i, w->n) changes += w->marks[i] != KEEP, count += w->marks[i] == SPLIT;
    if (w->n + count > MOST_KNOTS) return w->standing.status = CROWDED, false;
    if (!changes) return false;
    count = 0;
    EACH(i, w->n) {
        if (w->marks[i] == DROPPED) continue;
        const double *own = knot(w, i), *next = knot(w, after(w, i));
        memcpy(w->spare + count * size, own, size * sizeof *own), w->spare_edge[count++] = w->edge[i];
        if (w->marks[i] != SPLIT) continue;
        EACH(j, size) w->spare[count * size + j] = j ? (own[j] + next[j]) / 2 : own[0] + width(w, i) / 2;
        w->spare_edge[count++] = -1;
    }
    double *knots = w->knots;
    int32_t *edge = w->edge;
    w->knots = w->spare, w->spare = knots, w->edge = w->spare_edge, w->spare_edge = edge, w->n = count;
    return true;
}

/* The narrowest open gap beside the gaps from `first` to `last`. It looks across an interface, but not across the ends. */
static double narrowest_beside(const March *w, int first, int last) {
    int left = before(w, first), right = after(w, last);
    double one = is_ends(w, left) ? INFINITY : w->gap[w->edge[left] >= 0 ? before(w, left) : left];
    return least(one, is_ends(w, right) ? INFINITY : w->gap[w->edge[right] >= 0 ? after(w, right) : right]);
}

/* Split gaps until none is far wider than one beside it. */
static bool grade(March *w) {
    for (bool changed = false;; changed = true) {
        EACH(g, w->n) w->gap[g] = width(w, g);
        EACH(g, w->n) w->marks[g] = w->gap[g] > most(GRADING * narrowest_beside(w, g, g), 2 * w->thin) ? SPLIT : KEEP;
        if (!rebuild(w)) return changed;
    }
}

/* Split the gaps whose `errors` exceed a limit, if any are wide enough. */
static bool split_above(March *w, double limit) {
    EACH(g, w->n) w->marks[g] = w->errors[g] > limit && width(w, g) > 2 * w->thin ? SPLIT : KEEP;
    return rebuild(w) && (grade(w), true);
}

/* Give the neighbours of knot i the mass that goes with it. They share it by their cells, but the left one takes no
 * more than makes it a new extremum, and takes over what would make the right one so. */
static void hand_over(March *w, int i) {
    const int m = w->m, left = before(w, i), right = after(w, i);
    const double h[2] = {w->gap[left], w->gap[i]};
    const double cells[2] = {(w->gap[before(w, left)] + h[0] + h[1]) / 2, (h[0] + h[1] + w->gap[right]) / 2};
    EACH(k, m) {
        double own = knot(w, i)[1 + m + k], *S[2] = {knot(w, left) + 1 + m + k, knot(w, right) + 1 + m + k};
        double beyond[2] = {knot(w, is_pinned(w, left) ? left : before(w, left))[1 + m + k],
                            knot(w, is_pinned(w, right) ? right : after(w, right))[1 + m + k]};
        double lost = (h[0] * (own - *S[1]) + h[1] * (own - *S[0])) / 2, way = sign(lost), room[2];
        EACH(side, 2) room[side] = cells[side] * most(0, most(way * (own - *S[side]), way * (beyond[side] - *S[side])));
        double first = least(most(fabs(lost) * cells[0] / (cells[0] + cells[1]), fabs(lost) - room[1]), room[0]);
        *S[0] += way * first / cells[0], *S[1] += (lost - way * first) / cells[1];
    }
}

/* Drop the knots that are not needed, and split the gaps that need it. Gives whether anything has changed. */
static bool replant(March *w) {
    find_errors(w, w->knots, row_width(w->m));
    const double *bend = w->bend;
    EACH(g, w->n) w->marks[g] = (w->errors[g] > w->allowance && w->gap[g] > 2 * w->thin) || w->gap[g] > 2 * WIDEST ? SPLIT : KEEP;
    for (int i = 0, last = -3, first = -1; i < w->n; i++) {
        int left = before(w, i), right = after(w, i);
        if (is_pinned(w, i) || i < last + 3 || (first >= 0 && i + 3 > first + w->n)) continue;
        double both = w->gap[left] + w->gap[i], error = most(bend[i], most(bend[left], bend[right])) * both * both * both / 12;
        bool idle = error < DROP * w->allowance && both < least(WIDEST, 0.9 * GRADING * narrowest_beside(w, left, i));
        if (!idle && both >= w->thin) continue;
        hand_over(w, i), w->marks[i] = DROPPED, w->marks[left] = KEEP, last = i, first = first < 0 ? i : first;
    }
    return rebuild(w) | grade(w);
}

/* The law at each knot: values into `value`, places into `place`, and S into `stored`. */
static void find_stored(March *w) {
    const int m = w->m;
    EACH(i, w->n) memcpy(w->value + i * m, knot(w, i) + 1, m * sizeof(double)), w->place[i] = place_of(w, i, knot(w, i)[0]);
    if (w->law->storage.given) evaluate(w, &w->law->storage, w->n, w->value, w->place, w->t, w->stored);
    else memcpy(w->stored, w->value, w->n * m * sizeof(double));
}

/* Make each knot's S that of its values. */
static void store_values(March *w) {
    find_stored(w);
    EACH(i, w->n) memcpy(knot(w, i) + 1 + w->m, w->stored + i * w->m, w->m * sizeof(double));
}

/* Make each knot's values those that hold its S, by Newton's method. They are nearly so already. */
static void hold_stored(March *w) {
    const int m = w->m, q = m + 1;
    if (!w->law->storage.given) {
        EACH(i, w->n) EACH(k, m) knot(w, i)[1 + k] = knot(w, i)[q + k];
        return;
    }
    EACH(attempt, MOST_STEPS) {
        double greatest = 0, inverse[m * m];
        find_stored(w);
        EACH(i, w->n) EACH(k, m) {
            double S = knot(w, i)[q + k];
            greatest = most(greatest, fabs(S - w->stored[i * m + k]) / (fabs(S) + w->ranges[k]));
        }
        if (greatest < 1e-13) return;
        slopes_of(w, &w->law->storage, w->n, w->value, w->place, w->t, w->stored, w->by_stored);
        EACH(i, w->n) {
            EACH(k, m) EACH(j, m) inverse[k * m + j] = w->by_stored[(i * m + k) * q + 1 + j];
            bool regular = invert(m, inverse);
            EACH(k, m) {
                w->step[i * m + k] = 0;
                EACH(j, m * regular) w->step[i * m + k] += inverse[k * m + j] * (knot(w, i)[q + j] - w->stored[i * m + j]);
            }
        }
        if (!w->law->storage.linear) temper(w, w->value, w->by_stored, w->step, m);
        EACH(i, w->n) EACH(k, m) knot(w, i)[1 + k] += w->step[i * m + k];
    }
}

/* Make ∫ S dx equal the `totals` to rounding. Training leaves it off by far less than its error.
 * The difference goes to the knots that are far from the field's extremes and from its values at the ends, so that it
 * makes no new extremum, and a state that no wave has reached stays as it is. */
static void keep_totals(March *w) {
    const int m = w->m;
    EACH(i, w->n) w->cell[i] = cell_of(w, i);
    EACH(k, m) {
        double low = INFINITY, high = -INFINITY, missing = w->totals[k], room = 0, *share = w->errors;
        EACH(i, w->n) {
            double S = knot(w, i)[1 + m + k];
            low = least(low, S), high = most(high, S), missing -= w->cell[i] * S;
        }
        if (missing == 0) continue;
        EACH(i, w->n) {
            double S = knot(w, i)[1 + m + k];
            double ends = least(fabs(S - knot(w, 0)[1 + m + k]), fabs(S - knot(w, w->n - 1)[1 + m + k]));
            share[i] = fabs(missing) + least(least(S - low, high - S), w->law->ring ? INFINITY : ends), room += w->cell[i] * share[i];
        }
        EACH(i, w->n) knot(w, i)[1 + m + k] += missing * (share[i] / room);
    }
}
