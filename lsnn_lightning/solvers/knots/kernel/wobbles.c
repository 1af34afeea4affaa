/* Error that a knot takes on and gives back within one step.
 *
 * A cubic meets its characteristic at both ends of a step, and misses it in between by about a *wobble* of C s²(1 − s)²,
 * in place and in value. The residual of v would count that twice in every step. So as in `bulges.c` the bound is proved
 * for a w, whose ends in each cell are *lifted* by what the wobbles make of v there. A lift is zero at a cell's first and
 * last time. Only the far smaller residual of w adds up, with the defect of its tiny jumps at the knots, and
 * ∫ |w − v| dx is added as it stands at each time. */
#include "march.h"

/* The C of a cubic whose slope is too great by the `defects` at the second and fourth of the SAMPLED shares, and in
 * `rest` the mean defect that then counts. A defect's even part shows how far it is from a wobble's, which is odd. A
 * multiple of that is left in the residual, to stand for what the samples cannot tell from a wobble. Where the law is not
 * `smooth`, all is left. */
static inline double wobble_of(const double defects[2], int smooth, double *rest) {
    double s = SAMPLED[1], even = fabs(defects[0] + defects[1]) / 2, odd = (defects[0] - defects[1]) / 2;
    double taken = smooth ? most(0, fabs(odd) - UNTAKEN * even) : 0;
    *rest = most(even, fabs(odd) - taken) + WOBBLE * taken;
    return -copysign(taken, odd) / (2 * s * (1 - s) * (1 - 2 * s));
}

/* Choose the lifts of a strip for its cell, by δv = δu − v_x δx. Near a level, where the law is not smooth, it has none. */
static void choose_lifts(const March *m, Node *n) {
    Strip *strip = &n->strip;
    const Node *ends[2] = {n, n->next[1]};
    strip->lifts[0] = strip->lifts[1] = (Lift){0};
    if (n->region[1]->uniform) return;
    double middle = (strip->since + strip->until) / 2;
    End a = end_of(ends[0], 1, middle), b = end_of(ends[1], 0, middle);
    if (!(b.x - a.x > fabs(ends[0]->wobble.x) + fabs(ends[1]->wobble.x)) || !is_clear(&m->law, n->region[1], a.u, b.u)) return;
    for (int side = 0; side < 2; side++) {
        const Node *end = ends[side];
        if (end->kind != KNOT) continue;
        /* s²(1 − s)² less its chord between p and q is (s − p)(s − q) times a parabola in s. */
        double p = (strip->since - end->start) / end->span, q = (strip->until - end->start) / end->span, length = q - p;
        double c = -(end->wobble.u - end->wobble.x * (b.u - a.u) / (b.x - a.x)) * length * length;
        Cubic parabola = {{(p + q - 1) * (p + q - 1) - p * q, p + q - 2, 1, 0}};
        parabola = part(&parabola, p, length);
        strip->lifts[side] = (Lift){{{c * parabola.c[0], c * parabola.c[1], c * parabola.c[2], 0}}, end->wobble.slip};
    }
}

/* One end of w at the share s of a strip's cell. */
INLINE End lifted_end(const Node *n, int side, double s) {
    const Strip *strip = &n->strip;
    const Lift *lift = strip->lifts + side;
    double life = strip->until - strip->since, factor = value(&lift->factor, s);
    End end = end_of(side ? n->next[1] : n, !side, strip->since + s * life);
    end.lift = s * (1 - s) * factor, end.slip = lift->slip;
    end.u += end.lift, end.growth += ((1 - 2 * s) * factor + s * (1 - s) * slope(&lift->factor, s)) / life;
    return end;
}

/* Record the most that ∫ |w − v| dx has been in the cell that ends now: a triangle for each lift. */
static void record_lifts(March *m, const Node *n) {
    const Strip *strip = &n->strip;
    double height = 0, width = 0;
    for (int side = 0; side < 2; side++) {
        const Cubic *factor = &strip->lifts[side].factor;
        double vertex = factor->c[2] != 0 ? clamp(-factor->c[1] / (2 * factor->c[2]), 0, 1) : 0;
        height += most(most(fabs(factor->c[0]), fabs(value(factor, 1))), fabs(value(factor, vertex)));
    }
    if (height == 0) return;
    for (int k = 0; k < SAMPLES; k += 2) {
        double t = strip->since + SAMPLED[k] * (m->now - strip->since);
        width = most(width, end_of(n->next[1], 0, t).x - end_of(n, 1, t).x);
    }
    double area = MARGIN * width * height / 8;
    *PUSH(m, swells, Charge) = (Charge){strip->since, m->now, {area, 0, 0, -area}};
}
