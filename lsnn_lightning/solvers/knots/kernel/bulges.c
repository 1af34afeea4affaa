/* Error that a strip takes on and gives back, as it does on its way over a hill or through a narrow source.
 *
 * The bound need not be proved for v itself. Let w = v + 4θ(1 − θ) b(t), with θ the share of a strip's width, and let
 * the bulge b take up the residual's mean. Then only the far smaller residual of w adds up, and ∫ |w − v| dx is added
 * once, as it stands at each time. A strip keeps its `bulge` as b times its width. */
#include "march.h"

/* ∫ |w − v| dx = 2/3 |b| · width, with the margin of a quadrature. */
static inline double area_of(double bulge) { return MARGIN * 2 * fabs(bulge) / 3; }

/* Change a strip's bulge now, and record the change of its area. */
static void set_bulge(March *m, Strip *strip, double bulge) {
    if (bulge != strip->bulge) *PUSH(m, swells, Charge) = (Charge){m->now, m->now, {area_of(bulge) - area_of(strip->bulge)}};
    strip->bulge = bulge;
}

/* From the time t on, w is v in this strip. That step from w to v adds the bulge's area to the bound for good. */
static void flatten(March *m, Strip *strip, double t) {
    if (strip->bulge == 0) return;
    charge(m, (Charge){t, t, {area_of(strip->bulge)}});
    *PUSH(m, swells, Charge) = (Charge){t, t, {-area_of(strip->bulge)}};
    strip->bulge = 0;
}

/* Give the cell that ends now a bulge B = b · width with B′ = (∂s/∂u) B − sag, which takes up the residual's mean.
 * If that gains anything, record it, put the residual of w in `rates`, and return 1. */
static int follow_bulge(March *m, Node *n, double rates[SAMPLES]) {
    Strip *strip = &n->strip;
    const Region *region = n->region[1];
    if (!region->varies || region->rough || n->kind != KNOT || n->next[1]->kind != KNOT) return 0;
    double life = m->now - strip->since, decay = 0, own[SAMPLES], areas[SAMPLES], gain = 0, bend = 0;
    use_times(&m->law, strip->since, m->now);
    if (region->has_source) {
        End a = end_of(n, 1, strip->since), b = end_of(n->next[1], 0, strip->since);
        double u = clamp((a.u + b.u) / 2, region->source_range[0], region->source_range[1]);
        decay = in_region(&m->law, region, &region->source, u, (a.x + b.x) / 2, strip->since).by_u * m->law.duration * life;
    }
    /* Its rate is a parabola through three of the samples, which leaves the other two to show what that misses. */
    double first = decay * strip->bulge - life * strip->rates[0].sag, middle = decay * (strip->bulge + first / 2) - life * strip->rates[2].sag;
    double last = decay * (strip->bulge + middle) - life * strip->rates[4].sag;
    Cubic bulge = {{strip->bulge, first, (4 * middle - 3 * first - last) / 2, 2 * (first + last - 2 * middle) / 3}};
    for (int k = 0, parabolic; k < SAMPLES; k++) {
        double s = SAMPLED[k], t = strip->since + s * life, weight = life * (SAMPLED[k + (k < SAMPLES - 1)] - SAMPLED[k - (k > 0)]) / 2;
        End a = lifted_end(n, 0, s), b = lifted_end(n, 1, s);
        double width = b.x - a.x;
        a.bulge = value(&bulge, s) / width, a.swell = (slope(&bulge, s) / life - a.bulge * (b.speed - a.speed)) / width;
        if (!(width > 0) || !is_clear(&m->law, region, least(a.u, b.u) - fabs(a.bulge), most(a.u, b.u) + fabs(a.bulge))) return 0;
        Residual found = residual(&m->law, region, a, b, t, &parabolic);
        own[k] = found.all, areas[k] = area_of(value(&bulge, s));
        gain += weight * (rates[k] - found.all), bend += weight * found.bend;
    }
    if (!(gain > -NEGLIGIBLE * areas[0])) return 0;
    Charge *swell = PUSH(m, swells, Charge);
    *swell = (Charge){strip->since, m->now, {0}};
    for (int k = 0; k < SAMPLES - 1; k++) swell->amount[k] = areas[k + 1] - areas[k];
    memcpy(rates, own, sizeof own);
    strip->gathered.bend = most(0, strip->gathered.bend - areas[0]) + bend + areas[SAMPLES - 1];
    strip->bulge = value(&bulge, 1);
    return 1;
}
