/* An outflow side at which waves enter. Under its zero gradient the trace obeys u′ = s − f_x. An error in the trace
 * never leaves: it keeps flowing in, so it is followed from step to step, in the block's `trace_errors`. */
#include "march.h"

/* How fast waves come in, how far the trace's rate is off, and how fast an error in the trace grows. */
typedef struct { double speed, miss, rate; } Inlet;

/* Whether a node is an outflow side, through which waves may also enter. */
static inline int is_open(const Node *n) { return n->edge && n->edge->rule == OUTFLOW; }

/* The inward speed of the waves, |u′ − (s − ∂f/∂x)| of the trace, and the slope of s − ∂f/∂x by u. */
static Inlet inlet_at(const March *m, const Node *n, double t) {
    int side = !n->region[0];
    const Region *region = n->region[side];
    End own = end_of(n, side, t);
    Span band = band_of(&m->law, region, n->u[side].c[0], sign(n->u[side].c[1]));
    Motion at = motion(&m->law, region, band, own.u, own.x, t);
    double speed = side ? at.speed : -at.speed, step = sqrt(ROUNDING) * (1 + fabs(own.u));
    /* Waves that leave can bring a trace as far as a kink at which they turn, as at a road's capacity, but never past it. */
    for (int way = -1; way <= 1 && region->uniform && band.low == band.high; way += 2)
        speed = least(speed, (side ? 1 : -1) * flux_toward(&m->law, region, own.u, way, own.x, t).speed);
    if (speed < 0 || region->uniform) return (Inlet){speed, speed < 0 ? 0 : fabs(own.growth), 0};
    double rise = motion(&m->law, region, band, own.u + step, own.x, t).growth - at.growth;
    return (Inlet){speed, fabs(own.growth - at.growth), isfinite(rise) ? rise / step : 0};
}

/* What the step that is being tried adds to the trace's error, ∫ miss dt, as a share of what it may add. */
static double trace_error_of_step(const March *m, const Node *n) {
    double sum = 0, values = most(1, m->block->range[1] - m->block->range[0]);
    for (int k = 1; k < SAMPLES; k += 2) sum += n->span / 2 * inlet_at(m, n, n->start + SAMPLED[k] * n->span).miss;
    return sum / (values * most(TRACE_STEP * m->block->allowance, ROUNDING));
}

/* Where waves leave, the trace is off by about what the strips beside it may err, over their width. */
static double trace_error_of_arrival(const March *m, const Node *n, int side) {
    const Node *next = n->next[side];
    if (n->region[side]->uniform && across(m, n, side).u == end_of(n, side, m->now).u) return 0;
    double width = most(width_beside(m, n, side), next->region[side] ? width_beside(m, next, side) : 0);
    return least(PEAK * allowance(m) / width, m->block->range[1] - m->block->range[0]);
}

/* Carry the trace's error e through the step that ends now, by e′ = rate · e + miss. It flows in at the speed of the
 * waves, so speed · e is added to the `rates` of error. */
static void follow_trace_error(March *m, const Node *n, double rates[SAMPLES]) {
    int side = !n->region[0];
    double *error = m->block->trace_errors + !side, life = m->now - n->start;
    Inlet before = {0};
    for (int k = 0; k < SAMPLES; k++) {
        double t = n->start + SAMPLED[k] * life, dt = k ? (SAMPLED[k] - SAMPLED[k - 1]) * life : 0;
        Inlet at = inlet_at(m, n, t);
        double growth = most(at.rate, before.rate) * dt, added = MARGIN * most(at.miss, before.miss) * dt;
        if (at.speed < 0) *error = trace_error_of_arrival(m, n, side);
        else if (*error + added > 0) *error = least(*error * exp(growth) + added * exp(most(growth, 0)), BLOWN_UP);
        if (at.speed >= 0) rates[k] += at.speed * *error, m->block->drift += dt * (fabs(end_of(n, side, t).growth) + at.miss);
        before = at;
    }
}
