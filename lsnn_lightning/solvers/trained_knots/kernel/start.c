/* The first knots, and more of them wherever a jump is about to set out from an edge. */
#include "march.h"

enum { MOST_ROUNDS = 60 }; /* each halves gaps, so that is more than any needs */

static void append(March *w, double x, int edge) {
    double *row = w->knots + w->n * row_width(w->m);
    memset(row, 0, row_width(w->m) * sizeof *row);
    row[0] = x, w->edge[w->n++] = edge;
}

/* A free knot, unless that would make a gap too thin. */
static void append_free(March *w, double x, double end) {
    bool clear = !w->n || x - w->knots[(w->n - 1) * row_width(w->m)] > w->thin / 2;
    if (w->n + 2 * w->law->edge_count >= MOST_KNOTS) w->standing.status = CROWDED;
    else if (clear && end - x > w->thin / 2) append(w, x, -1);
}

static void initial_at(March *w, int count, double *x, double *out) {
    EACH(j, count) x[j] = least(most(x[j] - floor(x[j]), w->law->inset), 1 - w->law->inset);
    evaluate(w, &w->law->initial, count, w->value, x, 0, out);
}

static bool jumps_at(March *w, double x) {
    double beside[2] = {x - w->law->inset, x + w->law->inset}, u[2 * w->m];
    initial_at(w, 2, beside, u);
    EACH(k, w->m) if (fabs(u[w->m + k] - u[k]) > w->accuracy * w->ranges[k]) return true;
    return false;
}

static void take_data(March *w) {
    const int m = w->m;
    EACH(i, w->n) w->place[i] = place_of(w, i, knot(w, i)[0]);
    initial_at(w, w->n, w->place, w->stored);
    EACH(i, w->n) memcpy(knot(w, i) + 1, w->stored + i * m, m * sizeof(double));
    store_values(w);
}

/* A knot on each mark of the data, or two round it if they jump there. */
static void seed_knots(March *w) {
    const Law *law = w->law;
    int64_t mark = 0, regions = law->edge_count ? law->edge_count : 1;
    EACH(region, regions) {
        double lower = region ? law->edges[region - 1].place : 0, upper = law->edge_count ? law->edges[region].place : 1;
        int parts = most(2, ceil((upper - lower) / WIDEST));
        if (w->standing.status) return;
        if (!law->edge_count && jumps_at(w, 0)) append(w, -w->thin / 2, -1), append(w, w->thin / 2, -1), upper -= w->thin / 2;
        else append(w, lower, -1);
        for (int part = 1; part <= parts; part++) {
            double x = lower + (upper - lower) * part / parts;
            for (; mark < law->marks.count && law->marks.at[mark] < x + 2 * w->thin; mark++) {
                double at = law->marks.at[mark], half = jumps_at(w, at) * w->thin / 2;
                append_free(w, at - half, upper), append_free(w, at + half, upper);
            }
            append_free(w, x, upper);
        }
        if (law->edge_count) append(w, upper, region);
    }
}

/* Add ∫ S of the data from a to b, by Gauss's rule with three points, to the totals. */
static void add_mass(March *w, double a, double b) {
    const int m = w->m;
    const double half = (b - a) / 2, node = sqrt(0.6) * half;
    double x[3] = {a + half - node, a + half, a + half + node}, u[3 * m], S[3 * m];
    initial_at(w, 3, x, u);
    if (w->law->storage.given) evaluate(w, &w->law->storage, 3, u, x, 0, S);
    else memcpy(S, u, sizeof u);
    EACH(k, m) w->totals[k] += half * (5 * (S[k] + S[2 * m + k]) + 8 * S[m + k]) / 9;
}

static void place_first_knots(March *w) {
    const List marks = w->law->marks;
    seed_knots(w);
    if (w->standing.status) return;
    take_data(w);
    EACH(round, MOST_ROUNDS) {
        if (!replant(w)) break;
        take_data(w);
    }
    double x = 0;
    for (int64_t i = 0, mark = 0; x < 1;) {
        while (i < w->n && knot(w, i)[0] <= x) i++;
        while (mark < marks.count && marks.at[mark] <= x) mark++;
        double next = least(least(i < w->n ? knot(w, i)[0] : 1, mark < marks.count ? marks.at[mark] : 1), 1);
        add_mass(w, x, next), x = next;
    }
    keep_totals(w), hold_stored(w);
}

/* At the start and at a stop, the flux through an edge may jump. Before the start, it counts as that of the knots' own
 * values. A step ΔF sets off a wave of about ΔF / speed, which the gaps beside the edge and the next slab must resolve. */
static void meet_jumps(March *w, double earlier) {
    const Law *law = w->law;
    const int m = w->m;
    double jumps[law->edge_count + 1][2], now[2][m], was[2][m], since = w->since, until = w->until;
    w->stage = (Stage){w->t, w->thin, w->stage.x, w->stage.stored, memset(w->stage.extra, 0, 2 * m * sizeof(double)), {0, 0}};
    if (w->standing.status || !law->edge_count || !freeze_knots(w)) return;
    EACH(g, w->n) if (w->edge[g] >= 0) {
        const double *u[2] = {knot(w, g) + 1, knot(w, after(w, g)) + 1};
        edge_flux(w, g, u[0], u[1], now[0], now[1]);
        w->since = earlier, w->until = w->t ? since : until;
        if (w->t) edge_flux(w, g, u[0], u[1], was[0], was[1]);
        else EACH(side, 2) evaluate(w, &law->flux, 1, u[side], law->edges[w->edge[g]].beside + side, 0, was[side]);
        w->since = since, w->until = until;
        EACH(side, 2) {
            double *jump = &jumps[w->edge[g]][side];
            *jump = 0;
            EACH(k, m) *jump += least(fabs(now[side][k] - was[side][k]) / w->top_speed, w->ranges[k]) / w->sizes[k];
        }
    }
    for (bool split = true; split; split = split_above(w, w->allowance)) {
        EACH(g, w->n) w->errors[g] = 0;
        EACH(g, w->n) if (w->edge[g] >= 0) EACH(side, 2) {
            int beside = side ? after(w, g) : before(w, g);
            w->errors[beside] = jumps[w->edge[g]][side] * width(w, beside) / 4;
            if (w->errors[beside] > w->allowance) w->dt = least(w->dt, width(w, beside) / w->top_speed);
        }
    }
    hold_stored(w);
}
