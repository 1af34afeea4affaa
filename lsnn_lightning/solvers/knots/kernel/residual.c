/* The residual of the piece between two nodes, at one time. */
#include "march.h"

/* The residual at the share θ of a strip of width w, times that width. With v straight from a to b,
 *
 *     r = w (v_t + f′(v) v_x + ∂f/∂x − s)
 *     w v_t = w ((1 − θ) u_a′ + θ u_b′) − (u_b − u_a) ((1 − θ) x_a′ + θ x_b′)
 *
 * A strip that is `clear` of levels needs no one-sided limits. */
INLINE Sample sample(const Law *law, const Region *region, const End *a, const End *b, double share, double t, int clear) {
    double width = b->x - a->x, rise = b->u - a->u, x = a->x + share * width, u = a->u + share * rise;
    double arch = 4 * share * (1 - share);
    u += arch * a->bulge, rise += 4 * (1 - 2 * share) * a->bulge;
    int way = !clear && fabs(rise) > 4 * law->fuzz ? (share < 0.5 ? sign(rise) : -sign(rise)) : 0;
    Flux flux = clear ? flux_at(law, region, u, x, t) : flux_toward(law, region, u, way, x, t);
    double moving = width * (a->growth + share * (b->growth - a->growth) + arch * a->swell) -
                    rise * (a->speed + share * (b->speed - a->speed));
    double carried = rise * flux.speed + width * flux.by_x, source = 0;
    if (region->has_source && clear) source = width * source_at(law, region, u, x, t);
    else if (region->has_source) {
        Span limits = sources(law, region, leaning(law, region, u, way), x, t);
        source = width * (width > 0 ? clamp((moving + carried) / width, limits.low, limits.high) : limits.low);
    }
    return (Sample){moving + carried - source, flux.f, flux.speed, moving - source, source};
}

/* The defect of the jump from v to a lifted end of w, which is at most ∫ |f′(u) − x′| du across it. */
static inline double lift_defect(const End *end, const Sample *at) {
    return end->lift == 0 ? 0 : fabs(end->lift) * (fabs(at->speed - end->speed) + end->slip);
}

/* The parabola through three values, a quarter of the way from the first to the last. */
static inline double quarter(double first, double middle, double last) { return (3 * first + 6 * middle - last) / 8; }

/* ∫ |r| dθ for a strip across which r is known to be a parabola: Simpson's rule on five points, from three samples. */
static Residual parabolic_residual(const Law *law, const Region *region, End a, End b, double t) {
    Sample first = sample(law, region, &a, &b, 0, t, 1), middle = sample(law, region, &a, &b, 0.5, t, 1),
           last = sample(law, region, &a, &b, 1, t, 1);
    double quarters = fabs(quarter(first.r, middle.r, last.r)) + fabs(quarter(last.r, middle.r, first.r));
    double bend = most(fabs(2 * middle.r - first.r - last.r), fabs(2 * middle.source - first.source - last.source)) / 3;
    double all = (fabs(first.r) + fabs(last.r) + 2 * fabs(middle.r) + 4 * quarters) / 12 + lift_defect(&a, &first) + lift_defect(&b, &last);
    return (Residual){all, bend, {fabs(first.r) / 2, fabs(last.r) / 2}, middle.r - (first.r + last.r) / 2};
}

/* ∫ |r| dθ by Simpson's rule, on panels that resolve the law. The finite-volume balances of their quarters, |Δf + ∫
 * (v_t − s) dx|, are a floor: differences of the flux miss nothing between the samples. Where the residual may jump,
 * each quarter counts with its greater end. `parabolic` is told whether three samples would have done as well. */
static Residual residual(const Law *law, const Region *region, End a, End b, double t, int *parabolic) {
    *parabolic = 0;
    if (region->uniform && a.u == b.u && a.growth == 0 && b.growth == 0) return (Residual){0, 0, {0, 0}};
    static const double simpson[5] = {1 / 12.0, 4 / 12.0, 2 / 12.0, 4 / 12.0, 1 / 12.0};
    int clear = is_clear(law, region, a.u, b.u), panels = 0, bulging = a.bulge != 0 || a.swell != 0;
    Sample first = sample(law, region, &a, &b, 0, t, clear), last = sample(law, region, &a, &b, 1, t, clear), at[5] = {[4] = first};
    int rough = region->rough || (region->has_source && !clear && !isnan(level_between(law, region, a.u, b.u)));
    double longest = 1 / (1 + least(count_between(region->turns, a.u, b.u), MOST_PANELS)), place = a.x;
    double smooth = 0, balances = 0, bend = 0, source_bend = 0, mean = 0;
    for (double from = 0, to; from < 1; from = to, panels++) {
        double mark = b.x > a.x ? next_in(region->places, place, 1) : INFINITY;
        to = from + longest > 1 - 1e-9 ? 1 : from + longest;
        if (mark < a.x + to * (b.x - a.x)) to = most(from, (mark - a.x) / (b.x - a.x)), place = mark;
        double length = to - from;
        for (int k = 0; k < 5; k++) {
            double share = from + length * k / 4;
            at[k] = k == 0 ? at[4] : k == 4 && to == 1 ? last : sample(law, region, &a, &b, share, t, clear);
            bend += simpson[k] * length * fabs(at[k].r - first.r - share * (last.r - first.r));
            mean += simpson[k] * length * at[k].r;
            source_bend += simpson[k] * length * fabs(at[k].source - first.source - share * (last.source - first.source));
            if (!rough) smooth += simpson[k] * length * fabs(at[k].r);
            if (!k) continue;
            if (rough) smooth += length / 4 * most(fabs(at[k].r), fabs(at[k - 1].r));
            double balance = at[k].f - at[k - 1].f + length / 8 * (at[k].rest + at[k - 1].rest);
            if (!bulging) balances += most(0, fabs(balance) - noise(at[k].f, at[k - 1].f));
        }
        for (int k = 0; k < 4 && bulging; k += 2) { /* the trapezoid's own error would outweigh this residual */
            double balance = at[k + 2].f - at[k].f + length / 12 * (at[k].rest + 4 * at[k + 1].rest + at[k + 2].rest);
            balances += most(0, fabs(balance) - noise(at[k + 2].f, at[k].f));
        }
    }
    double off = fabs(at[1].r - quarter(first.r, at[2].r, last.r)) + fabs(at[3].r - quarter(last.r, at[2].r, first.r));
    *parabolic = clear && !rough && panels == 1 && balances <= (1 + PARABOLIC) * smooth && off <= PARABOLIC * smooth + noise(first.f, last.f);
    /* The saved source is straight across a strip, so its own bend asks for a knot too. */
    bend = most(bend + most(0, balances - smooth), bulging ? 0 : source_bend);
    double all = most(balances, smooth) + lift_defect(&a, &first) + lift_defect(&b, &last);
    return (Residual){all, bend, {fabs(first.r) / 2, fabs(last.r) / 2}, 1.5 * (mean - (first.r + last.r) / 2)};
}
