/* The cells over which a strip's residual is added up. */
#include "march.h"

/* Take a strip's residual at the SAMPLED shares of the time from its start to `until`. */
static void sample_strip(March *m, Node *n, double until) {
    Strip *strip = &n->strip;
    strip->until = until;
    use_times(&m->law, strip->since, until);
    choose_lifts(m, n);
    static const int order[SAMPLES] = {0, SAMPLES - 1, 1, 2, 3}; /* the first and last time vouch for those between */
    int unchanging = n->region[1]->fixed && n->kind == KNOT && n->next[1]->kind == KNOT; /* r = rise · (f′(v) − x′) */
    for (int i = 0, parabolic[2]; i < SAMPLES; i++) {
        int k = order[i], ignored;
        if (i && unchanging) {
            strip->rates[k] = strip->rates[0];
            continue;
        }
        double t = strip->since + SAMPLED[k] * (until - strip->since);
        End a = lifted_end(n, 0, SAMPLED[k]), b = lifted_end(n, 1, SAMPLED[k]);
        int plain = i > 1 && parabolic[0] && parabolic[1] && is_clear(&m->law, n->region[1], a.u, b.u);
        strip->rates[k] = plain ? parabolic_residual(&m->law, n->region[1], a, b, t) : residual(&m->law, n->region[1], a, b, t, i < 2 ? parabolic + i : &ignored);
        if (!isfinite(strip->rates[k].all + strip->rates[k].bend)) fail(m, NOT_FINITE, (a.x + b.x) / 2, (a.u + b.u) / 2);
    }
}

/* The greatest of the parts that a new knot or a new path would mend. */
static inline double worst(Residual r) { return most(r.bend, most(r.end[0], r.end[1])); }

/* What a strip will have gathered at the end of its samples, by the trapezoid rule, and after which share of the
 * time that passes `limit`. */
static Residual gather(const Strip *strip, double limit, double *share) {
    Residual sum = strip->gathered;
    *share = 1;
    for (int k = 1; k < SAMPLES; k++) {
        const Residual *a = strip->rates + k - 1, *b = a + 1;
        double length = SAMPLED[k] - SAMPLED[k - 1], half = length * (strip->until - strip->since) / 2, before = worst(sum);
        sum.bend += half * (a->bend + b->bend);
        for (int side = 0; side < 2; side++) sum.end[side] += half * (a->end[side] + b->end[side]);
        if (*share < 1 || worst(sum) <= limit) continue;
        /* The rate is taken as straight between its samples. */
        double left = most(0, limit - before) / (worst(sum) - before), early = 2 * worst(*a) / (worst(*a) + worst(*b));
        *share = SAMPLED[k - 1] + (left > 0 ? length * 2 * left / (early + sqrt(early * early + 4 * (1 - early) * left)) : 0);
    }
    return sum;
}

/* Begin a cell. It lasts until its nodes' paths end or meet, or it has used up its allowance. */
static void open_strip(March *m, Node *n) {
    Node *other = n->next[1];
    Strip *strip = &n->strip;
    double until = least(n->until, other->until), span = until - m->now, lowest, share;
    strip->open = 1, strip->since = m->now, strip->event = STEP;

    Cubic gap = part(&other->x, (m->now - other->start) / other->span, span / other->span);
    Cubic own = part(&n->x, (m->now - n->start) / n->span, span / n->span);
    for (int k = 0; k < 4; k++) gap.c[k] -= own.c[k];
    gap.c[0] += other->lap;
    double meeting = first_descent(&gap, m->instant, &lowest);
    if (meeting <= 1) until = least(until, m->now + meeting * span), strip->event = MEETING;
    if (lowest < -ROUNDING) charge_area(m, -2 * lowest * (m->block->range[1] - m->block->range[0]));

    strip->until = until;
    while (until > m->now) {
        sample_strip(m, n, until);
        if (worst(gather(strip, allowance(m), &share)) <= OVERDRAFT * allowance(m) || until <= m->now + 2 * m->law.moment) break;
        until = most(m->now + m->law.moment, m->now + least(share, LEAST_CUT) * (until - m->now)), strip->event = REVIEW;
    }
    /* A fan whose edge is almost infinitely fast, as under √u, errs too much in the shortest time. It is split at once. */
    if (until > m->now && strip->rates[0].bend * m->law.moment > allowance(m) && end_of(other, 0, m->now).x <= end_of(n, 1, m->now).x)
        strip->until = m->now, strip->event = REVIEW, strip->gathered.bend = allowance(m);

    /* Each cell is listed after its left neighbour, so cells that live at one time are listed from left to right. */
    const Node *before = n;
    while (before != m->first && (before = before->next[0])->strip.cell < 0) {}
    int64_t after = before == n || before->strip.cell < 0 ? 0 : before->strip.cell;
    strip->cell = m->cells.count;
    Cell *cell = PUSH(m, cells, Cell);
    *cell = (Cell){m->now, m->now, {0, 0}, ITEMS(m, cells, Cell)[after].after};
    ITEMS(m, cells, Cell)[after].after = strip->cell;
}

/* The index of the SavedPath of one side of a node, which is saved if it is new. The strip on that side has values
 * in the direction `lean`. */
static int64_t row_of(March *m, Node *n, int side, int lean) {
    const Region *region = n->region[side];
    int free = n->kind == KNOT && n->band.low < n->band.high; /* on a level, the source has two limits */
    if (free || !region->has_source || !region->levels.count) lean = 0;
    if (n->row[side] >= 0 && n->lean[side] == lean) return n->row[side];
    double source[4] = {0}, life = n->until - n->start; /* it may end at a level, past which another source holds */
    if (region->has_source) use_times(&m->law, n->start, n->until);
    Span band = free ? n->band : band_of(&m->law, region, end_of(n, side, n->start + life / 2).u, lean);
    for (int k = 0; k < 4 && region->has_source; k++) {
        double t = n->start + LOBATTO[k] * life;
        End end = end_of(n, side, t);
        Span limits = sources(&m->law, region, in_band(&m->law, band, end.u), end.x, t);
        source[k] = limits.low < limits.high ? clamp(flux_at(&m->law, region, end.u, end.x, t).by_x, limits.low, limits.high) : limits.low;
    }
    Cubic alive = through(source);
    SavedPath path = {n->start, n->span, n->x, n->u[side], part(&alive, 0, n->span / life)};
    path.x.c[0] += side ? 0 : n->lap;
    *PUSH(m, rows, SavedPath) = path;
    n->row[side] = m->rows.count - 1, n->lean[side] = lean;
    if (free || (n->kind == KNOT && !region->has_source)) n->row[!side] = n->row[side], n->lean[!side] = lean;
    return n->row[side];
}

/* End the cell to the right of a node now, and add its residual to the bound. */
static void close_strip(March *m, Node *n) {
    Strip *strip = &n->strip;
    if (!strip->open) return;
    strip->open = 0;
    *PUSH(m, closed, Node *) = n;
    if (m->now == strip->since) return;
    if (m->now != strip->until) sample_strip(m, n, m->now);
    double rates[SAMPLES], share;
    for (int k = 0; k < SAMPLES; k++) rates[k] = strip->rates[k].all;
    Residual gathered = gather(strip, INFINITY, &share);
    if (follow_bulge(m, n, rates)) gathered.bend = strip->gathered.bend; else flatten(m, strip, strip->since);
    strip->gathered = gathered;
    double middle = (strip->since + m->now) / 2, a = end_of(n, 1, middle).u, b = end_of(n->next[1], 0, middle).u, rise = b - a;
    charge_rates(m, strip->since, rates, !n->region[1]->rough && isnan(level_between(&m->law, n->region[1], a, b)));
    record_lifts(m, n);
    int lean = fabs(rise) > 4 * m->law.fuzz ? sign(rise) : 0;
    int64_t left = row_of(m, n, 1, lean), right = row_of(m, n->next[1], 0, -lean);
    Cell *cell = ITEMS(m, cells, Cell) + strip->cell;
    cell->until = m->now, cell->row[0] = left, cell->row[1] = right;
}
