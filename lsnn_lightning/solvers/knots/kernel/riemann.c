/* Riemann problems at one place and time: under one flux, at a side, and at a jump of the flux. */
#include "riemann.h"

/* The flux at u, with its one-sided slope in the direction `way`. */
static inline Flux curve_at(const FluxCurve *curve, double u, int way) {
    return flux_toward(curve->law, curve->region, u, way, curve->x, curve->t);
}

/* f(u) alone. */
static inline double height_at(const FluxCurve *curve, double u) {
    return flux_at(curve->law, curve->region, u, curve->x, curve->t).f;
}

/* How far f − g can be from zero by rounding alone. */
static inline double noise(double f, double g) { return ROUNDING * (fabs(f) + fabs(g)); }

/* How far f(u) can be off by rounding: its own, and that of u, which a flux that is steep on either side magnifies. */
static double height_noise(const FluxCurve *curve, double u) {
    Flux below = curve_at(curve, u, -1), above = curve_at(curve, u, 1);
    return noise(below.f, 0) + fuzz_at(curve->law, u) * most(fabs(below.speed), fabs(above.speed));
}

/* f′(u) − goal, and f(u) − goal: two functions whose zeros are sought. */
static double speed_gap(const FluxCurve *curve, double u) { return curve_at(curve, u, 0).speed - curve->goal; }
static double height_gap(const FluxCurve *curve, double u) { return height_at(curve, u) - curve->goal; }

/* f′(u) − (f(u) − f(anchor)) / (u − anchor), with f(anchor) in `goal`. It is zero where the chord is a tangent. */
static double tangent_gap(const FluxCurve *curve, double u) {
    Flux flux = curve_at(curve, u, sign(curve->anchor - u));
    return flux.speed - (flux.f - curve->goal) / (u - curve->anchor);
}

/* A zero between a and b, where the function has the opposite signs fa and fb: Illinois's rule, with halving. */
static double zero_of(double (*function)(const FluxCurve *, double), const FluxCurve *curve, double a, double fa, double b, double fb) {
    for (int round = 1; round < 200 && fb != 0; round++) {
        double u = b - fb * (b - a) / (fb - fa), small = ROUNDING / 8 * (fabs(a) + fabs(b)) + 1e-30;
        if (fabs(b - a) <= 2 * small) break;
        if (round % 8 == 0 || !((u - a) * (u - b) <= 0)) u = (a + b) / 2;
        u = clamp(u, least(a, b) + small, most(a, b) - small);
        double fu = function(curve, u);
        if ((fu < 0) == (fb < 0)) fa /= 2; else a = b, fa = fb;
        b = u, fb = fu;
    }
    return b;
}

/* The first value past `from` at which f′ may turn, or else `to`. */
static inline double next_turn(const FluxCurve *curve, double from, double to) {
    double turn = next_in(curve->region->turns, from, to > from ? 1 : -1);
    return to > from ? least(turn, to) : most(turn, to);
}

/* Where f′ passes the curve's `goal` between a and b, at which it is short of it by fa < 0 and over it by fb > 0. */
static double state_with_speed(const FluxCurve *curve, double a, double fa, double b, double fb) {
    int way = sign(b - a);
    for (double level; !isnan(level = level_between(curve->law, curve->region, a, b));) {
        double before = curve_at(curve, level, -way).speed - curve->goal, after = curve_at(curve, level, way).speed - curve->goal;
        if (after < 0) a = level, fa = after;
        else if (before < 0) return level;
        else b = level, fb = before;
    }
    return zero_of(speed_gap, curve, a, fa, b, fb);
}

/* Where f(u) − speed·u is least from a up to b, or greatest from a down to b. At speed 0 it is Godunov's flux. */
static Extreme extreme(FluxCurve curve, double a, double b, double speed) {
    int way = b >= a ? 1 : -1;
    Flux first = curve_at(&curve, a, way);
    Extreme best = {a, first.f - speed * a};
    curve.goal = speed;
    for (double from = a, to; way * (b - from) > 0; from = to) {
        to = clamp(next_in(curve.region->reversals, from, way), least(a, b), most(a, b));
        if (from != a) first = curve_at(&curve, from, way);
        Flux last = curve_at(&curve, to, -way);
        Extreme here = {to, last.f - speed * to};
        if (first.speed < speed && last.speed > speed) {
            here.u = state_with_speed(&curve, from, first.speed - speed, to, last.speed - speed);
            here.height = height_at(&curve, here.u) - speed * here.u;
        }
        if (way * here.height < way * best.height) best = here;
    }
    return best;
}

/* How fast a jump from a to b at this speed can add to the L1 error. With g(u) = f(u) − speed · u, that is the
 * greatest of Kruzhkov's entropy productions:
 *
 *     max(|g(b) − g(a)|, sign(b − a) (g(a) + g(b) − 2 g(the extreme between a and b)))
 *
 * It is zero just if the jump meets the conditions of Rankine-Hugoniot and of Oleinik. */
static double shock_defect(FluxCurve curve, double a, double b, double speed) {
    double left = height_at(&curve, a) - speed * a, right = height_at(&curve, b) - speed * b;
    return most(fabs(right - left), sign(b - a) * (left + right - 2 * extreme(curve, a, b, speed).height));
}

/* A shock's trace u on its left (`side` 1) or right (−1), moved to the tangent state if waves would leave there. */
static double tangent_state(FluxCurve curve, double u, double other, int side) {
    if (fabs(u - other) < FAINT) return u;
    curve.anchor = other, curve.goal = height_at(&curve, other);
    double near = u, gap = tangent_gap(&curve, u);
    if (!(side * gap < 0) || fabs(gap * (u - other)) <= height_noise(&curve, u) + height_noise(&curve, other)) return u;
    int way = sign(other - u);
    for (double share = FIRST_PROBE; share < 1;) {
        double far = u + share * (other - u), level = next_in(curve.region->levels, near, way);
        int kinked = way * (far - level) >= 0;
        if (kinked) far = level; else share *= 4;
        double beyond = tangent_gap(&curve, kinked ? far - 4 * way * fuzz_at(curve.law, far) : far);
        if (side * beyond > 0) return leaning(curve.law, curve.region, zero_of(tangent_gap, &curve, near, gap, far, beyond), 0);
        near = far, gap = kinked ? tangent_gap(&curve, far) : beyond;
        if (kinked && side * gap > -FAINT) return level; /* the chord touches a corner, or runs along a straight piece */
    }
    return u;
}

/* The flow that an edge may miss in the state u: `leak`, or what a taller state would cost in rounding. */
static inline double leak_at(double leak, double u) { return most(leak, TALL * fabs(u)); }

/* The first state beyond u, in the direction `way`, whose flux is `goal`; or NaN. `hint` is likely to be it.
 * A flux may only tend to the goal, as a settling law does. Then it is the first state that misses the goal by no more
 * than `leak_at`, and from which the flux fades on for a whole stride. */
static double state_with_flux(FluxCurve curve, double u, int way, double goal, double hint, double leak) {
    double end = clamp(curve.region->flux_range[way > 0], -BLOWN_UP, BLOWN_UP);
    Flux first = curve_at(&curve, u, way);
    int above = sign(first.f - goal);
    for (double from = u, to; way * (end - from) > 0; from = to) {
        double ahead = from + way * (1 + fabs(from));
        to = next_turn(&curve, from, way > 0 ? least(ahead, end) : most(ahead, end));
        if (way * (hint - from) > 0 && way * (to - hint) > 0) to = hint;
        if (from != u) first = curve_at(&curve, from, way);
        Flux last = curve_at(&curve, to, -way);
        double margin = noise(first.f, goal);
        if (above * way * first.speed < 0 && above * way * last.speed > 0) { /* it turns back on the way */
            curve.goal = 0;
            double turn = zero_of(speed_gap, &curve, from, first.speed, to, last.speed), f = height_at(&curve, turn);
            if (fabs(f - goal) <= margin + ROUNDING) return turn;
            if (above * (f - goal) < 0) to = turn, last.f = f;
        }
        if (last.speed == 0 && fabs(last.f - goal) <= margin && to != hint && to != end && isnan(level_at(curve.law, curve.region, to))) {
            curve.goal = goal + above * margin; /* it has come to rest on the way */
            return zero_of(height_gap, &curve, from, first.f - curve.goal, to, last.f - curve.goal);
        }
        if (fabs(last.f - goal) <= (to == curve.region->flux_range[way > 0] ? FAINT : 0) + margin) return to;
        curve.goal = goal;
        if (above * (last.f - goal) < 0) return zero_of(height_gap, &curve, from, first.f - goal, to, last.f - goal);
        int fading = to == ahead && above * (first.f - last.f) > 0;
        if (fading && fabs(first.f - goal) <= leak_at(leak, from)) return from;
    }
    return NAN;
}

/* G_left(a, c) − G_right(c, b) for Godunov's fluxes of two curves, whose anchors are a and b. It falls with c. */
static double excess(const FluxCurve *curves, double c) {
    return extreme(curves[0], curves[0].anchor, c, 0).height - extreme(curves[1], c, curves[1].anchor, 0).height;
}

/* The flux at the state c where the two agree, or else come nearest. One of them is mostly level there, and so exact. */
static Extreme common_flux(const FluxCurve given[2], const double u[2]) {
    FluxCurve curves[2] = {given[0], given[1]};
    curves[0].anchor = u[0], curves[1].anchor = u[1];
    double c = u[0], gap = excess(curves, c);
    int way = sign(gap);
    for (double next = way * (u[1] - c) > 0 ? u[1] : c + way * FIRST_PROBE; way * gap > 0; next = c + 3 * (c - u[0])) {
        double beyond = excess(curves, next);
        if (!isfinite(beyond) || fabs(next) > BLOWN_UP) break;
        c = way * beyond < 0 ? zero_of(excess, curves, c, gap, next, beyond) : next;
        gap = beyond;
    }
    Extreme sent = extreme(curves[0], u[0], c, 0), taken = extreme(curves[1], c, u[1], 0);
    if (way * gap > 0) return way > 0 ? taken : sent;
    return sent.u != c ? sent : taken;
}

/* What passes a jump of the flux. Demand and supply are what the left could send into an empty road, and what the
 * right could take from a full one. */
static Extreme jump_flux(const Edge *edge, const FluxCurve curves[2], const double u[2]) {
    const Law *law = curves->law;
    const Passage *now = edge->passages + rank(edge->times.at, edge->times.count, clamp(curves->t, law->early, law->late));
    if (now->rule == WALL) return (Extreme){NAN, 0};
    if (now->rule == COMMON_STATE) return common_flux(curves, u);
    Extreme demand = extreme(curves[0], u[0], now->flanks[0], 0), supply = extreme(curves[1], now->flanks[1], u[1], 0);
    return (demand.height < supply.height) == (now->rule == HUMPS) ? demand : supply;
}

/* What passes an edge whose traces are u, and a state that has this flux. That is Godunov's flux, unless f jumps.
 * A side of the domain has only one of the two curves. A FED one passes no more than its supply, which is the flux from a jam. */
static Extreme edge_flux(const Edge *edge, const FluxCurve curves[2], const double u[2]) {
    int side = curves[0].region ? 0 : 1;
    const FluxCurve *own = curves + side;
    if (edge->rule == WALL) return (Extreme){NAN, 0};
    if (edge->rule == OUTFLOW) return (Extreme){u[side], height_at(own, u[side])};
    if (edge->rule == CONTINUOUS) return extreme(*own, u[0], u[1], 0);
    if (edge->rule == JUMP) return jump_flux(edge, curves, u);
    double outer = edge->rule == FED ? edge->jam : given_at(own->law, edge, own->x, own->t);
    Extreme passing = side ? extreme(*own, outer, u[1], 0) : extreme(*own, u[0], outer, 0);
    if (edge->rule == GIVEN || own->law->queued[!side]) return passing;
    double inward = side ? 1 : -1, offered = flow_at(own->law, edge, own->t);
    return offered < inward * passing.height - noise(offered, offered) ? (Extreme){NAN, inward * offered} : passing;
}

/* Whether f′ never falls on the way from a to b, and f has no kink there. */
static int is_fan(const FluxCurve *curve, double a, double b) {
    if (!isnan(level_between(curve->law, curve->region, a, b))) return 0;
    double speed = curve_at(curve, a, sign(b - a)).speed;
    for (double u = a; u != b;) {
        u = next_turn(curve, u, b);
        double next = curve_at(curve, u, sign(a - b)).speed;
        if (!(next >= speed)) return 0;
        speed = next;
    }
    return 1;
}

/* Append the waves of the jump from a to b: Oleinik's hull, split at the point furthest from each chord. */
static void find_waves(const FluxCurve *curve, double a, double b, Waves *waves) {
    double fa = height_at(curve, a), fb = height_at(curve, b), speed = (fb - fa) / (b - a);
    Extreme far = extreme(*curve, a, b, speed);
    double sag = sign(b - a) * (fa - speed * a - far.height);
    int shock = !(sag > noise(speed * a, speed * b) && sag > height_noise(curve, a) + height_noise(curve, b)) ||
                least(fabs(far.u - a), fabs(far.u - b)) <= fuzz_at(curve->law, far.u);
    if (!shock && !is_fan(curve, a, b)) {
        find_waves(curve, a, far.u, waves);
        find_waves(curve, far.u, b, waves);
        return;
    }
    Wave *last = waves->count ? waves->at + waves->count - 1 : NULL;
    if (last && !last->shock && !shock && isnan(level_at(curve->law, curve->region, a))) last->to = b;
    else if (waves->count < waves->room) waves->at[waves->count++] = (Wave){a, b, shock};
    else *last = (Wave){last->from, b, 1};
}
