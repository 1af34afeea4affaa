/* What becomes of a node that has stopped: it is dropped, or replaced by the waves of its Riemann problem. */
#include "march.h"

/* The value on one side of a stopped node. */
static inline double trace(const Node *n, int side) { return n->u[side].c[0]; }

/* Whether the trace on one side can simply be moved by this much, as after the error of a step. */
static inline int is_weak(const March *m, const Node *n, int side, double jump) {
    return fabs(jump) * most(width_beside(m, n, side), m->width) <= WEAK * allowance(m);
}

/* Change that value. The strip beside it tilts, by a triangle whose area is added to the bound. */
static void move_trace(March *m, Node *n, int side, double u) {
    charge_area(m, fabs(u - trace(n, side)) * width_beside(m, n, side) / 2);
    n->u[side] = constant(u);
}

/* Settle what kind a node is. It then needs only a path. */
static inline void make(Node *n, Kind kind) { n->kind = kind, n->queued = SETTLED; }

/* A node without a jump is a free knot, unless it lies on a level. There the characteristics of its two sides
 * may part, run into a shock, or cross the level at a place that moves by itself. */
static void settle_point(March *m, Node *n, int may_split) {
    const Law *law = &m->law;
    const Region *region = n->region[0];
    double x = n->x.c[0], level = level_at(law, region, trace(n, 0)), speed[2];
    make(n, KNOT);
    n->band = band_of(law, region, trace(n, 0), 0);
    if (isnan(level)) return;
    for (int side = 0; side < 2; side++) move_trace(m, n, side, level);
    double growth = motion(law, region, n->band, level, x, m->now).growth;
    int lean[2], feeds[2], leaves = fabs(growth) > FAINT ? sign(growth) : 0;
    for (int side = 0; side < 2; side++) {
        End far = across(m, n, side);
        lean[side] = fabs(far.u - level) > 4 * fuzz_at(law, level) ? sign(far.u - level) : 0;
        Motion own = motion(law, region, band_of(law, region, level, lean[side] ? lean[side] : leaves), level, x, m->now);
        feeds[side] = lean[side] * own.growth < -FAINT;
        speed[side] = own.speed - (feeds[side] ? own.growth * (far.x - x) / (far.u - level) : 0);
    }
    int both = (lean[0] || leaves) && (lean[1] || leaves);
    /* Where one side comes to the level and the other leaves it, they also break apart in step, as on a flat top. */
    if (both && speed[0] > speed[1] + (leaves && feeds[0] != feeds[1] ? -FAINT : FAINT)) {
        make(n, SHOCK);
        return;
    }
    Node *nodes[2] = {lean[0] ? n : NULL, lean[1] ? n : NULL};
    if (lean[0] && lean[1]) {
        if (may_split && feeds[0] == feeds[1] && speed[0] < speed[1] - FAINT) nodes[1] = insert(m, n, 1, level, level);
        else nodes[feeds[0]] = NULL;
    }
    n->band = band_of(law, region, level, leaves);
    for (int side = 0; side < 2; side++) {
        if (!nodes[side]) continue;
        make(nodes[side], feeds[side] ? LEVEL : KNOT);
        nodes[side]->upwind = side, nodes[side]->band = band_of(law, region, level, lean[side]);
    }
}

/* Replace a jump by its waves. A fan needs no knot where it ends on a shock, or on the edge at the side `attached`. */
static void settle_jump(March *m, Node *n, int attached) {
    FluxCurve curve = {&m->law, n->region[0], n->x.c[0], m->now, 0, 0};
    m->waves.count = 0;
    find_waves(&curve, trace(n, 0), trace(n, 1), &m->waves);
    Wave *first = m->waves.at, *last = first + m->waves.count - 1;
    if (first < last && attached != 0 && is_weak(m, n, 0, first->to - first->from)) move_trace(m, n, 0, first++->to);
    if (first < last && attached != 1 && is_weak(m, n, 1, last->to - last->from)) move_trace(m, n, 1, last--->from);
    Node *at = NULL;
    for (Wave *wave = first; wave <= last; wave++)
        for (int end = wave->shock; end < 2; end++) {
            int needed = wave->shock || (end ? (wave == last ? attached != 1 : !wave[1].shock) : wave == first && attached != 0);
            if (!needed) continue;
            double b = end ? wave->to : wave->from, a = wave->shock ? wave->from : b;
            at = at ? insert(m, at, 1, a, b) : n;
            at->u[0] = constant(a), at->u[1] = constant(b);
            make(at, wave->shock ? SHOCK : KNOT);
        }
    for (Node *node = n, *end = at->next[1], *next; node != end; node = next) {
        next = node->next[1];
        if (node->kind == KNOT) settle_point(m, node, 1);
    }
}

/* No state in the direction `way` from u has an edge's flow. If the flux touches that flow just behind u, as at a packed
 * bed, only the march's own error has carried u past. Otherwise mass piles up without limit. */
static double overshot_state(March *m, FluxCurve curve, double u, int way, double flow) {
    double state = state_with_flux(curve, u, -way, flow, NAN, 0);
    int touches = fabs(state - u) <= m->width && (height_at(&curve, 2 * state - u) - flow) * (height_at(&curve, u) - flow) > 0;
    if (!touches) fail(m, NO_STATE, curve.x, u);
    return state;
}

/* Give each side of an edge the trace whose flux is the edge's, and send off the waves that lead to it. */
static void settle_edge(March *m, Node *n) {
    FluxCurve curves[2];
    double u[2] = {trace(n, 0), trace(n, 1)};
    curves_at(m, n, n->x.c[0], m->now, curves);
    Extreme flow = edge_flux(n->edge, curves, u);
    if (!isfinite(flow.height)) fail(m, NOT_FINITE, n->x.c[0], u[!n->region[0]]);
    for (int side = 0; side < 2; side++) {
        if (!n->region[side]) continue;
        double f = height_at(curves + side, u[side]);
        int way = way_to(f, flow.height, side);
        if (!way) continue;
        int idle = fabs(f - flow.height) * (m->law.t_end - m->now) <= NEGLIGIBLE * allowance(m);
        double state = state_with_flux(curves[side], u[side], way, flow.height, flow.u, m->block->leak);
        if (isnan(state)) {
            if (!idle) move_trace(m, n, side, overshot_state(m, curves[side], u[side], way, flow.height));
        } else if (is_weak(m, n, side, state - u[side])) {
            move_trace(m, n, side, state);
        } else if (!idle || (side ? -1 : 1) * curve_at(curves + side, u[side], way).speed <= FAINT) {
            n->u[side] = constant(state);
            settle_jump(m, insert(m, n, side, side ? state : u[0], side ? u[1] : state), !side);
        }
    }
}

/* Where a source has carried a front's trace to a level, the place of that level may leave the front behind. */
static void release_levels(March *m, Node *n) {
    for (int side = 0; side < 2; side++) {
        const Region *region = n->region[side];
        double level = region && region->has_source ? level_at(&m->law, region, trace(n, side)) : NAN, speed = 0;
        if (isnan(level)) continue;
        End own = end_of(n, side, m->now), far = across(m, n, side);
        if (fabs(far.u - level) <= 4 * fuzz_at(&m->law, level)) continue;
        Motion fed = motion(&m->law, region, band_of(&m->law, region, level, sign(far.u - level)), level, own.x, m->now);
        if (!(sign(far.u - level) * fed.growth < -FAINT)) continue;
        if (!n->edge) {
            FluxCurve curve = {&m->law, region, own.x, m->now, 0, 0};
            speed = (height_at(&curve, trace(n, 1)) - height_at(&curve, trace(n, 0))) / (trace(n, 1) - trace(n, 0));
        }
        double away = (side ? 1 : -1) * (fed.speed - fed.growth * (far.x - own.x) / (far.u - level) - speed);
        if (away > FAINT) settle_point(m, insert(m, n, side, level, level), 0);
    }
}

/* Drop a knot if the one strip that would take the place of its two could last to the end of the run. The triangle
 * between the old strips and the new one is added to the bound. */
static int drop(March *m, Node *n) {
    End a = across(m, n, 0), b = across(m, n, 1);
    Strip *left = strip_beside(n, 0);
    double area = fabs((trace(n, 0) - a.u) * (b.x - a.x) - (b.u - a.u) * (n->x.c[0] - a.x)) / 2;
    double room = DROP * allowance(m) - area - left->gathered.bend - n->strip.gathered.bend;
    if (!(room > 0) || !isnan(level_between(&m->law, n->region[0], a.u, b.u))) return 0;
    if (!isnan(level_at(&m->law, n->region[0], trace(n, 0))) && (a.u != b.u || a.u != trace(n, 0))) return 0;
    int parabolic;
    if (!(residual(&m->law, n->region[0], a, b, m->now, &parabolic).bend * (m->law.t_end - m->now) <= room)) return 0;
    left->gathered.bend += area + n->strip.gathered.bend, left->gathered.end[1] = n->strip.gathered.end[1];
    charge_area(m, area);
    flatten(m, left, m->now), flatten(m, &n->strip, m->now);
    unlink_node(m, n);
    return 1;
}

/* Close a weak jump, drop a needless knot, and solve any Riemann problem. A node whose meetings take no time emits
 * no waves for one step, so that every instant comes to an end. */
static void settle(March *m, Node *n) {
    int stalled = n->stalls >= MOST_STALLS;
    double a = trace(n, 0), b = trace(n, 1);
    if (n->edge) {
        if (is_fed(n)) settle_queue(m, n);
        if (!stalled) settle_edge(m, n), release_levels(m, n);
        return;
    }
    if (a != b && is_weak(m, n, 0, b - a) && is_weak(m, n, 1, b - a)) {
        double level = next_in(n->region[0]->levels, least(a, b) - m->law.fuzz, 1);
        int crosses = level <= most(a, b) + m->law.fuzz, side = width_beside(m, n, 1) < width_beside(m, n, 0);
        if (crosses) move_trace(m, n, 0, level), move_trace(m, n, 1, level);
        else move_trace(m, n, side, trace(n, !side));
    }
    if (trace(n, 0) == trace(n, 1)) {
        if (!drop(m, n)) settle_point(m, n, !stalled);
    } else if (stalled) make(n, SHOCK);
    else {
        settle_jump(m, n, -1);
        if (n->kind == SHOCK) release_levels(m, n);
    }
}
