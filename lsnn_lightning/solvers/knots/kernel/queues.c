/* A side with a given flow q. What the domain cannot take waits outside, in a queue w:
 *
 *     w′ = q − F,    F = the supply while w > 0, and otherwise min(q, supply)
 *
 * The supply falls as the trace rises, so two solutions never drift apart in ∫ |v − u| dx + |w − their w|. The bound
 * is one on that sum. During a step w is a cubic, or else stays zero, and is charged for how far it fails its equation. */
#include "march.h"

static inline int is_fed(const Node *n) { return n->edge && n->edge->rule == FED; }

/* The end of the domain at which a side lies. */
static inline int end_at(const Node *n) { return !n->region[1]; }

/* q − F at a time on the side's path. A flow that is the road's capacity but for rounding leaves nothing over. */
static double unmet_flow(const March *m, const Node *n, double t) {
    double u[2] = {end_of(n, 0, t).u, end_of(n, 1, t).u}, offered = flow_at(&m->law, n->edge, t);
    FluxCurve curves[2];
    curves_at(m, n, n->x.c[0], t, curves);
    double taken = (end_at(n) ? -1 : 1) * edge_flux(n->edge, curves, u).height;
    return fabs(offered - taken) <= noise(offered, taken) ? 0 : offered - taken;
}

/* Decide whether a stopped side has a queue during its next step. */
static void settle_queue(March *m, const Node *n) {
    bool *queued = m->law.queued + end_at(n);
    *queued = false;
    *queued = m->block->waiting[end_at(n)] > 0 || unmet_flow(m, n, m->now) > 0;
}

/* w during the step that is being tried: the integral of the parabola through q − F at its ends and middle. */
static void follow_queue(March *m, const Node *n) {
    double r[3] = {0};
    for (int k = 0; k < 3 && m->law.queued[end_at(n)]; k++) r[k] = n->span * unmet_flow(m, n, n->start + k * n->span / 2);
    double early = r[1] - r[0], late = r[2] - r[1];
    m->outside[end_at(n)] = (Cubic){{m->block->waiting[end_at(n)], r[0], (3 * early - late) / 2, 2 * (late - early) / 3}};
}

/* |w′ − (q − F)|. */
static double queue_defect(const March *m, const Node *n, double t) {
    return fabs(slope(m->outside + end_at(n), (t - n->start) / n->span) / n->span - unmet_flow(m, n, t));
}

/* End a step where the queue runs out. */
static void end_at_empty_queue(const March *m, Node *n) {
    double lowest, share = first_descent(m->outside + end_at(n), 0, &lowest);
    n->until = least(n->until, m->now + most(share * n->span, shortest(m, n)));
}

/* The mean of q from the start of a side's step until now, by Gauss's rule with five points. */
static double mean_flow(const March *m, const Node *n) {
    static const double nodes[3] = {0.046910077030668004, 0.23076534494715845, 0.5};
    static const double weights[3] = {0.11846344252809454, 0.23931433524968324, 0.14222222222222222};
    double sum = 0;
    for (int k = 0; k < 3; k++) {
        double away = nodes[k] * (m->now - n->start);
        sum += weights[k] * (flow_at(&m->law, n->edge, n->start + away) + flow_at(&m->law, n->edge, m->now - away));
    }
    return sum;
}

/* Keep what has waited during the step that ends now. What has entered is q − w′, so nothing is lost between them.
 * A queue that is within an instant of running out is emptied. That is charged once, and twice more for a time in
 * which w may have been below zero. */
static void record_queue(March *m, const Node *n) {
    int end = end_at(n);
    double life = m->now - n->start, offered[4], *waiting = m->block->waiting + end;
    Cubic w = part(m->outside + end, 0, life / n->span);
    *waiting = value(&w, 1);
    if (*waiting <= most(0, -2 * m->instant * slope(&w, 1) / life)) {
        charge_area(m, 3 * fabs(*waiting));
        w.c[1] -= *waiting, *waiting = 0;
    }
    charge_area(m, ROUNDING * *waiting);
    for (int k = 0; k < 4; k++) offered[k] = flow_at(&m->law, n->edge, n->start + LOBATTO[k] * life);
    Cubic flux = through(offered);
    flux.c[0] = mean_flow(m, n) - flux.c[1] / 2 - flux.c[2] / 3 - flux.c[3] / 4;
    for (int k = 0; k < 3; k++) flux.c[k] -= (k + 1) * w.c[k + 1] / life;
    for (int k = 0; k < 4 && end; k++) flux.c[k] = -flux.c[k];
    *PUSH(m, flows, Flow) = (Flow){end, n->start, m->now, flux};
    if (m->law.queued[end]) *PUSH(m, flows, Flow) = (Flow){QUEUES + end, n->start, m->now, w};
}
