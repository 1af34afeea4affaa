/* Characteristics, the control of steps, and the next step of a free knot. */
#include "march.h"

/* One step of the classical Runge-Kutta rule along x′ = ∂f/∂u and u′ = s − ∂f/∂x, as Hermite cubics. `drift` is 1,
 * or 0 to hold x in place. */
static Path characteristic(const March *m, const Region *region, Span band, double x, double u, double dt, double drift) {
    const Law *law = &m->law;
    double t = m->now, dx = drift * dt;
    Motion a = motion(law, region, band, u, x, t);
    Motion b = motion(law, region, band, u + dt / 2 * a.growth, x + dx / 2 * a.speed, t + dt / 2);
    Motion c = region->uniform ? b : motion(law, region, band, u + dt / 2 * b.growth, x + dx / 2 * b.speed, t + dt / 2);
    Motion d = motion(law, region, band, u + dt * c.growth, x + dx * c.speed, t + dt);
    double way = dx * (a.speed + (2 * (b.speed - a.speed + c.speed - a.speed) + d.speed - a.speed) / 6);
    double gain = dt * (a.growth + (2 * (b.growth - a.growth + c.growth - a.growth) + d.growth - a.growth) / 6);
    if (!region->uniform) d = motion(law, region, band, u + gain, x + way, t + dt);
    return (Path){hermite(x, way, dx * a.speed, dx * d.speed), hermite(u, gain, dt * a.growth, dt * d.growth)};
}

/* A little more than the time in which a gap closes at this rate: the step is cut where it does. */
static inline double time_to_close(double gap, double rate) { return rate > 0 ? OVERSHOOT * most(gap, 0) / rate : INFINITY; }

/* The longest step that ends on no later break than the next, and passes at most one of the law's places. */
static double longest_step(const March *m, const Node *n, double speed) {
    double soon = m->now + m->law.moment, until = m->block->end, x = n->x.c[0], dt = INFINITY;
    if (n->edge) until = least(until, next_in(n->edge->times, soon, 1));
    for (int side = 0; side < 2; side++)
        if (n->region[side]) until = least(until, next_in(n->region[side]->times, soon, 1));
    if (!n->edge && speed != 0) {
        const Region *region = n->region[0];
        double place = next_in(region->places, next_in(region->places, x, sign(speed)), sign(speed));
        dt = LEEWAY * (fabs(clamp(place, region->lower, region->upper) - x) + m->instant) / fabs(speed);
    }
    return least(until - m->now, most(dt, shortest(m, n)));
}

/* Whether a path dips across a curve and back between two of its samples, as near the rim of a disc. */
static int grazes(const March *m, const Program *curve, const Cubic *x, double dt) {
    double at[SAMPLES];
    for (int k = 0; k < SAMPLES; k++) at[k] = evaluate(&m->law, curve, 0, value(x, SAMPLED[k]), m->now + SAMPLED[k] * dt).value;
    double s = 0.5 - (at[4] - at[0]) / (4 * (at[0] - 2 * at[2] + at[4])); /* the vertex of their parabola */
    if (!(s > 0 && s < 1)) return 0;
    double nearest = evaluate(&m->law, curve, 0, value(x, s), m->now + s * dt).value;
    int64_t k = rank(SAMPLED, SAMPLES, s);
    return nearest * at[k - 1] < 0 && nearest * at[k] < 0;
}

/* Whether a step passes features of the law that its samples would not show. */
static inline int skips(const March *m, const Node *n, const Cubic *x, double dt) {
    if (n->edge) return 0;
    const Region *region = n->region[0];
    for (int64_t i = 0; i < region->curve_count && dt > m->instant; i++)
        if (grazes(m, region->curves + i, x, dt)) return 1;
    return count_between(region->places, x->c[0], value(x, 1)) > MOST_PLACES;
}

/* Whether a step is accepted. Its error grows as dt⁴, so the next `stride` to try is SAFETY · dt · (allowed /
 * error)^¼. */
static int accept_step(const March *m, Node *n, double dt, double error, double allowed) {
    double factor = error > 0 ? SAFETY * sqrt(sqrt(allowed / error)) : error == 0 ? INFINITY : 0;
    if (error <= allowed || dt <= 2 * m->law.moment) {
        n->stride = most(dt < n->stride && factor > 1 ? n->stride : 0, most(dt * least(factor, STRIDE_GROWTH), m->law.moment));
        return 1;
    }
    n->stride = most(dt * most(factor, STRIDE_CUT), m->law.moment);
    return 0;
}

/* Start a node on the path that it has been given, for the time dt. */
static void begin_step(March *m, Node *n, double dt) {
    double sum = 0;
    for (int k = 0; k < 4; k++) sum += n->x.c[k] + n->u[0].c[k] + n->u[1].c[k];
    if (!isfinite(sum)) fail(m, NOT_FINITE, n->x.c[0], n->u[0].c[0]);
    n->start = m->now, n->span = dt, n->moving = 1, n->row[0] = n->row[1] = -1;
    n->until = m->now + dt > m->block->end - m->law.moment ? m->block->end : m->now + dt;
}

/* End a step where the value on one side leaves its band. A front's trace that leaves at once is let go. */
static void end_at_level(const March *m, Node *n, int side, Span band) {
    for (int up = 0; up < 2 && band.low < band.high; up++) {
        double level = up ? band.high : band.low, lowest;
        if (isinf(level)) continue;
        Cubic room = n->u[side];
        room.c[0] -= level;
        for (int k = 0; k < 4 && up; k++) room.c[k] = -room.c[k];
        double share = first_descent(&room, m->law.fuzz, &lowest);
        if (n->kind == KNOT || room.c[0] > m->law.fuzz) n->until = least(n->until, m->now + most(share * n->span, shortest(m, n)));
    }
}

/* A step of at most this length that ends on a multiple of a power of two, as those of its neighbours are then apt to. */
static inline double dyadic_step(const March *m, double stride) {
    double beat = ldexp(1, ilogb(stride)), dt = floor((m->now + stride) / beat) * beat - m->now;
    return dt > m->instant ? dt : stride;
}

/* Give a free knot its next step along its characteristic. The step's error is the mass that its strips would gain
 * or lose by its defects: ∫ width · |u′ − (s − ∂f/∂x)| + rise · |x′ − ∂f/∂u| dt, less most of what a wobble gives back. */
static void step_knot(March *m, Node *n) {
    const Region *region = n->region[0];
    double x = n->x.c[0], u = n->u[0].c[0], dt;
    End left = across(m, n, 0), right = across(m, n, 1);
    double typical = least(m->width, (m->block->range[1] - m->block->range[0]) / m->knots); /* a strip may yet rise so much */
    double width = most((right.x - left.x) / 2, m->width), rise = most((fabs(right.u - u) + fabs(u - left.u)) / 2, typical);
    Motion first = motion(&m->law, region, n->band, u, x, m->now);
    double to_level = time_to_close(first.growth > 0 ? n->band.high - u : u - n->band.low, fabs(first.growth));
    double longest = least(longest_step(m, n, first.speed), n->band.low < n->band.high ? most(to_level, shortest(m, n)) : INFINITY);
    int smooth = !region->uniform && !region->rough && is_clear(&m->law, region, left.u, right.u);
    for (int done = 0; !done;) {
        dt = n->stride < longest ? dyadic_step(m, n->stride) : longest;
        use_times(&m->law, m->now, m->now + dt);
        Path path = characteristic(m, region, n->band, x, u, dt, 1);
        double by_x[2], by_u[2], rest[2];
        for (int k = 0; k < 2; k++) {
            double s = SAMPLED[1 + 2 * k];
            Motion wanted = motion(&m->law, region, n->band, value(&path.u, s), value(&path.x, s), m->now + s * dt);
            by_x[k] = slope(&path.x, s) - dt * wanted.speed, by_u[k] = slope(&path.u, s) - dt * wanted.growth;
        }
        n->wobble = (Wobble){wobble_of(by_x, smooth, rest), wobble_of(by_u, smooth, rest + 1), most(fabs(by_x[0]), fabs(by_x[1])) / dt};
        double error = skips(m, n, &path.x, dt) ? INFINITY : rise * rest[0] + width * rest[1];
        n->x = path.x, n->u[0] = n->u[1] = path.u;
        done = accept_step(m, n, dt, error, KNOT_STEP * allowance(m));
    }
    begin_step(m, n, dt);
    end_at_level(m, n, 0, n->band);
    n->strip.gathered.end[0] = n->next[0]->strip.gathered.end[1] = 0;
}
