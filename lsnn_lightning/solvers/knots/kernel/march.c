/* The march of the knots through one block. Each node takes steps of its own, and events are met in order of time.
 *
 * Nothing here has to be right for the bound to hold except the residuals: whatever path a node is given, its
 * strips and jumps are charged for it. So a hard spot costs accuracy, and shows in the bound. */
#include "march.h"

/* Keep what has passed an end of the domain during the step that ends now. */
static void record_flow(March *m, const Node *n, int end) {
    double flux[4];
    for (int k = 0; k < 4; k++) {
        double t = n->start + LOBATTO[k] * (m->now - n->start), u[2] = {end_of(n, 0, t).u, end_of(n, 1, t).u};
        FluxCurve curves[2];
        curves_at(m, n, n->x.c[0], t, curves);
        flux[k] = edge_flux(n->edge, curves, u).height;
    }
    *PUSH(m, flows, Flow) = (Flow){end, n->start, m->now, through(flux)};
}

/* End a node's step now, with the cells beside it. */
static void stop(March *m, Node *n) {
    await_path(m, n);
    if (!n->moving) return;
    close_strip(m, n->next[0]);
    close_strip(m, n);
    if (n->kind != KNOT && m->now > n->start) {
        double rates[SAMPLES];
        use_times(&m->law, n->start, m->now);
        for (int k = 0; k < SAMPLES; k++) rates[k] = front_defect(m, n, n->start + SAMPLED[k] * (m->now - n->start));
        if (is_open(n)) follow_trace_error(m, n, rates);
        charge_rates(m, n->start, rates, 0);
        if (is_fed(n)) record_queue(m, n);
        else {
            if (n == m->first) record_flow(m, n, 0);
            if (n->lap || !n->region[1]) record_flow(m, n, 1);
        }
    }
    double taken = (m->now - n->start) / shortest(m, n);
    n->short_steps = taken > 0.5 && taken < 2 ? n->short_steps + (n->short_steps < MOST_SHORT_STEPS) : n->short_steps / 2;
    if (m->now - n->start > 2 * m->instant) n->stalls = 0, n->first_stride = INFINITY;
    double s = (m->now - n->start) / n->span, *range = m->block->range;
    n->x = constant(value(&n->x, s));
    for (int side = 0; side < 2; side++) {
        double u = value(n->u + side, s);
        n->u[side] = constant(u);
        if (!n->region[side]) continue;
        if (fabs(u) > BLOWN_UP) fail(m, BLOW_UP, n->x.c[0], u);
        range[0] = least(range[0], u), range[1] = most(range[1], u);
    }
    n->moving = 0;
}

/* Free knots whose steps end at one time stop as one, so that the strip between two begins only one new cell. */
static void stop_together(March *m, Node *n) {
    stop(m, n);
    for (int side = 0; side < 2 && n->kind == KNOT; side++)
        for (Node *next = n->next[side]; next->kind == KNOT && next->moving && next->until == m->now; next = next->next[side])
            stop(m, next), m->events++;
}

/* Join a node and its right neighbour, which have met. */
static void meet(March *m, Node *left) {
    Node *pair[2] = {left, left->next[1]};
    /* A newborn knot that comes back has as a rule only strayed, on a cubic too long for its slow start. */
    double shorter = INFINITY;
    for (int i = 0; i < 2; i++)
        if (pair[i]->kind == KNOT && pair[i]->stalls) shorter = most(pair[i]->span / STRIDE_GROWTH, m->instant);
    stop(m, pair[0]), stop(m, pair[1]);
    flatten(m, &left->strip, m->now);
    int side = pair[1]->edge ? 0 : 1; /* that of the node which goes */
    Node *kept = pair[!side], *gone = pair[side];
    double jumps = fabs(trace(kept, side) - trace(gone, !side)) + fabs(trace(gone, 1) - trace(gone, 0));
    charge_area(m, width_beside(m, kept, side) * (jumps + fabs(across(m, gone, side).u - trace(gone, side))));
    kept->u[side] = gone->u[side], kept->first_stride = shorter;
    kept->stalls = 1 + (kept->stalls > gone->stalls ? kept->stalls : gone->stalls);
    if (kept->kind == KNOT) kept->stride = gone->stride;
    if (side) kept->strip = gone->strip;
    strip_beside(kept, side)->gathered.end[!side] = 0;
    unlink_node(m, gone);
}

/* A strip has used up its allowance: split it if its bend did that, or else give the end at fault a new path. */
static void review(March *m, Node *n) {
    close_strip(m, n);
    Node *ends[2] = {n, n->next[1]};
    Residual gathered = n->strip.gathered;
    int bent = gathered.bend >= allowance(m) / 2;
    for (int end = 0; end < 2; end++) {
        int at_fault = gathered.end[end] >= allowance(m) / 2;
        if (at_fault && !bent && ends[end]->kind == KNOT) ends[end]->stride = most((m->now - ends[end]->start) / 2, m->instant);
        else if (at_fault && m->now < ends[end]->start + SAMPLED[1] * ends[end]->span) /* before its step was looked at */
            ends[end]->stride = most(SAMPLED[1] * ends[end]->span, m->instant);
        if (at_fault || (bent && ends[end]->kind != KNOT)) stop(m, ends[end]);
    }
    if (!bent) return;
    End a = end_of(n, 1, m->now), b = across(m, n, 1);
    double level = level_between(&m->law, n->region[1], a.u, b.u), u = isnan(level) ? (a.u + b.u) / 2 : level;
    if (!isnan(level) || !(b.x > a.x)) flatten(m, &n->strip, m->now);
    double bulge = n->strip.bulge; /* the new knot lies on w, which its two halves then make up exactly */
    if (bulge != 0) u += bulge / (b.x - a.x);
    Node *knot = insert(m, n, 1, u, u);
    set_bulge(m, &n->strip, bulge / 8), set_bulge(m, &knot->strip, bulge / 8);
    knot->x = constant(a.x + (isnan(level) ? 0.5 : (u - a.u) / (b.u - a.u)) * (b.x - a.x));
    n->strip.gathered = knot->strip.gathered = (Residual){.bend = area_of(bulge / 8)}, knot->stalls = 0;
    use_times(&m->law, m->now, m->now);
    settle_point(m, knot, 1);
}

/* Settle the stopped nodes, give them new paths, and begin the cells beside them. */
static void resume(March *m) {
    use_times(&m->law, m->now, m->now);
    for (Node *n = m->waiting; n; n = n->waiting)
        if (!n->gone && n->queued == UNSETTLED) settle(m, n);
    for (Node *n = m->waiting; n; n = n->waiting) {
        n->queued = NOT_WAITING;
        if (n->gone) continue;
        use_times(&m->law, m->now, m->now);
        if (n->kind == KNOT) step_knot(m, n); else step_front(m, n);
        if (!n->region[1]) schedule(m, n);
    }
    m->waiting = NULL;
    for (int64_t i = 0; i < m->closed.count; i++) {
        Node *n = ITEMS(m, closed, Node *)[i];
        if (n->gone == UNLINKED) n->gone = FREED, n->waiting = m->spare, m->spare = n;
        if (n->gone || n->strip.open || !n->region[1]) continue;
        open_strip(m, n);
        schedule(m, n);
    }
    m->closed.count = 0;
}

/* Make the ring of nodes from the knots at the block's start. Periodic ends become one node. */
static void load(March *m) {
    const Law *law = &m->law;
    const Region *region = NULL;
    Node *last = NULL;
    for (int64_t i = 0; i < m->block->knots; i++) {
        const Knot *knot = m->block->state + i;
        int64_t edge = (int64_t)knot->edge;
        if (edge == law->count && law->periodic) {
            m->first->u[0] = constant(knot->left), m->first->region[0] = region, m->first->lap = knot->x - m->first->x.c[0];
            break;
        }
        Node *n = new_node(m, region, knot->x, knot->left, knot->right);
        if (edge >= 0) n->kind = EDGE, n->edge = law->edges + edge, n->region[1] = region = edge < law->count ? law->regions + edge : NULL;
        n->strip.gathered.bend = knot->bend, n->stride = knot->stride;
        set_bulge(m, &n->strip, knot->bulge);
        if (last) last->next[1] = n; else m->first = n;
        n->next[0] = last, last = n;
        *PUSH(m, closed, Node *) = n;
    }
    last->next[1] = m->first, m->first->next[0] = last;
}

/* Take the events in order of time, until the block reaches its end or is full. */
static void march(March *m) {
    Block *block = m->block;
    load(m);
    int64_t look = rank(block->size_times.at, block->size_times.count, m->now), asked = 0;
    record_size(m, m->now);
    double widest = RANGE_GROWTH * most(1, block->range[1] - block->range[0]);
    for (int full = 0; !full;) {
        resume(m);
        Node *n = ITEMS(m, queue, Node *)[0];
        double due = least(n->due, block->end);
        for (; look < block->size_times.count && block->size_times.at[look] < due; look++) record_size(m, block->size_times.at[look]);
        int64_t work = ++m->events - START_EVENTS * m->peak;
        full = due >= block->end || (due > m->now + m->instant && (work >= block->most_events || block->range[1] - block->range[0] > widest));
        if (work > STUCK * block->most_events) fail(m, TOO_MANY, n->x.c[0], n->u[0].c[0]);
        if (m->events + m->cells.count > asked + ASK_WORK) {
            asked += ASK_WORK;
            if (!block->goes_on()) fail(m, CALLED_OFF, 0, 0);
        }
        m->now = due;
        if (full) break;
        if (n->region[1] && n->strip.until <= due && n->strip.event == MEETING) meet(m, n);
        else if (n->until <= due) stop_together(m, n);
        else if (n->strip.event == REVIEW) review(m, n);
        else stop_together(m, n->next[1]);
    }
    record_size(m, m->now);
    Node *n = m->first;
    do stop(m, n); while ((n = n->next[1]) != m->first);
    block->end = m->now, block->knots = m->knots + m->law.periodic;
    block->paths = m->rows.count, block->flows = m->flows.count, block->sizes = m->sizes.count;
    for (int64_t i = 1; i < m->cells.count; i++) block->cells += ITEMS(m, cells, Cell)[i].until > ITEMS(m, cells, Cell)[i].since;
}

March *march_block(const Law *law, Block *block) {
    March *volatile m = calloc(1, sizeof(March));
    block->halt = NO_MEMORY;
    if (!m) return NULL;
    m->law = *law, m->block = block, m->now = block->start;
    for (int64_t i = 0; i < law->count; i++) m->waves.room = most(m->waves.room, 4 * law->regions[i].turns.count + 16);
    if (!(m->waves.at = malloc(m->waves.room * sizeof(Wave)))) return m;
    if (!setjmp(m->escape)) {
        *PUSH(m, cells, Cell) = (Cell){0, 0, {0, 0}, -1}; /* the head of their list */
        march(m);
        block->halt = DONE;
    }
    return m;
}

void march_free(March *m) {
    if (!m) return;
    for (int64_t i = 0; i < m->pools.count; i++) free(ITEMS(m, pools, Node *)[i]);
    Buffer *buffers[] = {&m->queue, &m->pools, &m->closed, &m->rows, &m->cells, &m->charges, &m->swells, &m->flows, &m->sizes, &m->scratch};
    for (size_t i = 0; i < sizeof buffers / sizeof *buffers; i++) free(buffers[i]->at);
    free(m->waves.at);
    free(m);
}
