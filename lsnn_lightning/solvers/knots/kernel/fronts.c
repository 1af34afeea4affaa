/* The next step of a front: a shock, the place where u reaches a level, or an edge. */
#include "march.h"

/* The strip on one side of a front, carried along by the characteristics from its two ends: the front's `own` end and the
 * `far` one. `toward` is the direction of the front from there. It is `fresh` if the front emits new characteristics.
 * It has a `feeder` if its far end is a front too, whose characteristics cross it within that front's step. */
typedef struct { const Region *region; const Node *feeder; int toward, fresh; End far, own; Span bands[2]; Path far_path, own_path; } FrontSide;

/* The value at (x, t) of the characteristic that the feeder has emitted toward there, by the midpoint rule. So waves
 * that cross a strip many times in one step, as on the steep piece of a capacity drop, need no knot each. */
static double fed_value(const March *m, const FrontSide *strip, double x, double t, double *gradient) {
    double age = 0, u = 0;
    for (int round = 0; round < FEEDER_ROUNDS; round++) {
        End from = end_of(strip->feeder, strip->toward > 0, t - age);
        Motion first = motion(&m->law, strip->region, strip->bands[1], from.u, from.x, t - age);
        Motion mean = motion(&m->law, strip->region, strip->bands[1], from.u + age / 2 * first.growth, from.x + age / 2 * first.speed, t - age / 2);
        double pace = mean.speed - from.speed;
        if (!(strip->toward * pace > 0)) return from.u;
        double change = clamp((x - from.x - age * mean.speed) / pace, -age, t - age - m->now);
        age += change, *gradient = (mean.growth - from.growth) / pace;
        u = from.u - change * from.growth + age * mean.growth;
    }
    return u;
}

/* The value that one side brings to the place x, at the share s of the step: linear between its two characteristics,
 * with the slope `gradient`. Beyond the near one, it is that one's value, and beyond the far one any feeder's. */
static double arriving_value(const March *m, const FrontSide *strip, double s, double dt, double x, double *gradient) {
    double from = value(&strip->far_path.x, s), gap = value(&strip->own_path.x, s) - from;
    double far = value(&strip->far_path.u, s), own = value(&strip->own_path.u, s);
    *gradient = 0;
    if (strip->toward * (x - from - gap) >= 0) return own;
    if (strip->feeder && strip->toward * (x - from) < 0) return fed_value(m, strip, x, m->now + s * dt, gradient);
    if (strip->toward * gap <= 0) return far;
    double share = (x - from) / gap;
    if (share > 1 - 2 * OVERSHOOT) *gradient = (own - far) / gap; else share = 1 - 2 * OVERSHOOT;
    return far + share * (own - far);
}

/* The fluxes on the two sides of a node. */
static inline void curves_at(const March *m, const Node *n, double x, double t, FluxCurve curves[2]) {
    for (int side = 0; side < 2; side++) curves[side] = (FluxCurve){&m->law, n->region[side], x + (side ? 0 : n->lap), t, 0, 0};
}

/* How fast a front adds to the L1 error at a time on its path: `shock_defect`, or at an edge the sum over its sides
 * of |f(trace) − the flux that passes|, and the defect of any queue. */
static double front_defect(const March *m, const Node *n, double t) {
    End a = end_of(n, 0, t), b = end_of(n, 1, t);
    FluxCurve curves[2];
    curves_at(m, n, b.x, t, curves);
    if (!n->edge) return a.u == b.u ? 0 : shock_defect(curves[0], a.u, b.u, a.speed);
    double u[2] = {a.u, b.u}, flow = edge_flux(n->edge, curves, u).height, sum = is_fed(n) ? queue_defect(m, n, t) : 0;
    for (int side = 0; side < 2; side++)
        if (n->region[side]) sum += fabs(height_at(curves + side, u[side]) - flow);
    return sum;
}

/* The Gauss-Newton change of three unknowns, from normal equations with the right-hand side as a last column. */
static void solve_three(double a[3][4], double change[3]) {
    double damping = DAMPING * (a[0][0] + a[1][1] + a[2][2]) + 1e-300;
    for (int i = 0; i < 3; i++) {
        a[i][i] += damping;
        for (int j = i + 1; j < 3; j++)
            for (int k = 3; k >= i; k--) a[j][k] -= a[j][i] / a[i][i] * a[i][k];
    }
    for (int i = 2; i >= 0; i--) {
        change[i] = a[i][3];
        for (int k = i + 1; k < 3; k++) change[i] -= a[i][k] * change[k];
        change[i] /= a[i][i];
    }
}

/* The path that least violates the shock's balance of mass, ∫ ([f] − x′ [u])² dt, and the traces along it. The
 * unknowns are the three upper coefficients of x, the integral is Lobatto's rule, and the steps are Gauss-Newton's. */
static void fit_shock(const March *m, Node *n, const FrontSide sides[2], double speed, double dt, int plain) {
    static const double weights[4] = {1, 5, 5, 1};
    double traces[2][4];
    n->x = (Cubic){{sides[0].own.x, speed * dt, 0, 0}};
    for (int round = 0;; round++) {
        double normal[3][4] = {{0}}, change[3], jump = 0;
        for (int k = 0; k < 4; k++) {
            double s = LOBATTO[k], x = value(&n->x, s), pace = slope(&n->x, s) / dt, u[2], gradient[2] = {0, 0};
            FluxCurve curve = {&m->law, n->region[0], x, m->now + s * dt, 0, 0};
            for (int side = 0; side < 2; side++) u[side] = k ? arriving_value(m, sides + side, s, dt, x, gradient + side) : sides[side].own.u;
            for (int pass = 0, moved = k && !plain; pass < 4 && moved; pass++) { /* both sides may be tangent */
                int side = pass % 2;
                double state = tangent_state(curve, u[side], u[!side], sides[side].toward);
                moved = state != u[side] || pass == 0;
                u[side] = state;
            }
            Flux a = curve_at(&curve, u[0], sign(u[0] - u[1])), b = curve_at(&curve, u[1], sign(u[1] - u[0]));
            double miss = b.f - a.f - pace * (u[1] - u[0]);
            double by_x = (b.speed - pace) * gradient[1] - (a.speed - pace) * gradient[0] + b.by_x - a.by_x;
            double by_pace = (u[0] - u[1]) / dt;
            double row[4] = {by_x * s + by_pace, (by_x * s + 2 * by_pace) * s, (by_x * s + 3 * by_pace) * s * s, -miss};
            if (fabs(miss) <= noise(a.f, b.f) / 4) row[3] = 0;
            for (int i = 0; i < 3; i++)
                for (int j = 0; j < 4; j++) normal[i][j] += weights[k] * row[i] * row[j];
            traces[0][k] = u[0], traces[1][k] = u[1], jump = most(jump, fabs(u[1] - u[0]));
        }
        solve_three(normal, change);
        double size = jump * (fabs(change[0]) + fabs(change[1]) + fabs(change[2]));
        if (round == GAUSS_NEWTON_STEPS || !m->block->least_squares || !(size > CONVERGED * allowance(m))) break;
        for (int i = 0; i < 3; i++) n->x.c[i + 1] += change[i];
    }
    for (int side = 0; side < 2; side++) n->u[side] = through(traces[side]);
}

/* The place at which the upwind side has the level's value. Its near end's characteristic has passed the level, so
 * it serves only to pick the one that is just arriving. */
static void follow_level(const March *m, Node *n, const FrontSide *strip, double dt) {
    double x[4] = {strip->own.x};
    for (int k = 1; k < 4; k++) {
        double far = value(&strip->far_path.u, LOBATTO[k]), rise = value(&strip->own_path.u, LOBATTO[k]) - far;
        double share = rise * (strip->own.u - strip->far.u) > 0 ? clamp((strip->own.u - far) / rise, 1 - 2 * OVERSHOOT, 1) : 0;
        double from = value(&strip->far_path.x, LOBATTO[k]);
        x[k] = from + share * (value(&strip->own_path.x, LOBATTO[k]) - from);
        if (strip->feeder && (far - strip->own.u) * (strip->own.u - strip->far.u) > 0) { /* its far end's has passed it too */
            x[k] = x[k - 1];
            for (int round = 0; round < FEEDER_ROUNDS; round++) {
                double gradient = 0, miss = strip->own.u - fed_value(m, strip, x[k], m->now + LOBATTO[k] * dt, &gradient);
                if (gradient != 0) x[k] += miss / gradient;
            }
            continue;
        }
        if (share <= 0) continue;
        double foot = strip->far.x + share * (strip->own.x - strip->far.x), u = strip->far.u + share * (strip->own.u - strip->far.u);
        Path arriving = characteristic(m, strip->region, strip->bands[0], foot, u, LOBATTO[k] * dt, 1);
        x[k] = value(&arriving.x, 1) + (strip->own.u - value(&arriving.u, 1)) * (value(&strip->own_path.x, LOBATTO[k]) - from) / rise;
    }
    n->x = through(x);
}

/* The direction in which the trace on one side of an edge must move for its flux f to become `flow`; or 0. */
static inline int way_to(double f, double flow, int side) {
    return fabs(f - flow) <= noise(f, flow) + ROUNDING ? 0 : (f > flow) == !side ? 1 : -1;
}

/* An edge's traces: what its sides bring where waves arrive, and where they leave the state with the edge's flux. */
static void follow_edge(const March *m, Node *n, const FrontSide sides[2], double dt, int plain) {
    double traces[2][4] = {{sides[0].own.u}, {sides[1].own.u}}, gradient;
    for (int k = 1; k < 4; k++) {
        FluxCurve curves[2];
        double u[2] = {0, 0};
        curves_at(m, n, n->x.c[0], m->now + LOBATTO[k] * dt, curves);
        for (int side = 0; side < 2; side++)
            if (n->region[side]) traces[side][k] = u[side] = arriving_value(m, sides + side, LOBATTO[k], dt, curves[side].x, &gradient);
        if (plain || n->edge->rule == OUTFLOW) continue;
        Extreme flow = edge_flux(n->edge, curves, u);
        for (int side = 0; side < 2; side++) {
            int way = n->region[side] ? way_to(height_at(curves + side, u[side]), flow.height, side) : 0;
            if (!way || sides[side].toward * curve_at(curves + side, u[side], way).speed > FAINT) continue;
            double state = state_with_flux(curves[side], u[side], way, flow.height, flow.u, m->block->leak);
            if (!isnan(state)) traces[side][k] = state;
        }
    }
    for (int side = 0; side < 2; side++) {
        const FrontSide *strip = sides + side;
        if (!n->region[side]) continue;
        n->u[side] = through(traces[side]);
        if (n->edge->rule == OUTFLOW && strip->toward * (strip->own.x - value(&strip->own_path.x, 1)) > 0) /* zero gradient */
            n->u[side] = characteristic(m, strip->region, strip->bands[0], strip->own.x, strip->own.u, dt, 0).u;
    }
}

/* Whether the front leaves its own characteristic behind on this side, for the whole step, and so emits new ones. */
static inline int emits(const March *m, const Node *n, const FrontSide *strip) {
    Cubic gap = {{0}};
    double lowest;
    for (int k = 1; k < 4; k++) gap.c[k] = strip->toward * (n->x.c[k] - strip->own_path.x.c[k]);
    return value(&gap, 1) > ROUNDING && first_descent(&gap, m->instant, &lowest) > 1;
}

/* The residual at a front's end of the strip that reaches back to a path, or to the end of the region if that is nearer. */
static double end_residual(const March *m, const Node *n, const FrontSide *strip, int side, const Path *back, double s) {
    double t = m->now + s * n->span;
    End own = end_of(n, side, t), far = {value(&back->x, s), value(&back->u, s), 0, 0};
    if (strip->feeder && back == &strip->far_path) far = end_of(strip->feeder, !side, t);
    if (strip->toward * (own.x - far.x) < 0) return 0;
    double within = least(1, (strip->region->upper - strip->region->lower) / fabs(own.x - far.x));
    return within * fabs((side ? sample(&m->law, strip->region, &own, &far, 0, t, 0) : sample(&m->law, strip->region, &far, &own, 1, t, 0)).r) / 2;
}

/* What a source makes the characteristic from a shock's side err in a step, over a typical width. The strip there may
 * have no width yet, and its residual would then pass a step in which the value runs away. */
static double carried_error(const March *m, const FrontSide *strip, double dt) {
    if (!strip->region->has_source) return 0;
    const Path *path = &strip->own_path;
    double s = SAMPLED[SAMPLES - 2];
    Motion wanted = motion(&m->law, strip->region, strip->bands[0], value(&path->u, s), value(&path->x, s), m->now + s * dt);
    return m->width * fabs(slope(&path->u, s) - dt * wanted.growth);
}

/* Set a front's path for a step, and return the error of that. A `plain` one takes no notice of waves that leave it. */
static double try_front(March *m, Node *n, FrontSide sides[2], double speed, double dt, int plain) {
    use_times(&m->law, m->now, m->now + dt);
    for (int side = 0; side < 2; side++) {
        FrontSide *strip = sides + side;
        if (!strip->region) continue;
        strip->own_path = characteristic(m, strip->region, strip->bands[0], strip->own.x, strip->own.u, dt, 1);
        strip->far_path = characteristic(m, strip->region, strip->bands[1], strip->far.x, strip->far.u, dt, 1);
    }
    if (n->kind == SHOCK) fit_shock(m, n, sides, speed, dt, plain);
    else if (n->kind == LEVEL) follow_level(m, n, sides + n->upwind, dt);
    else follow_edge(m, n, sides, dt, plain);
    n->start = m->now, n->span = dt;
    if (is_fed(n)) follow_queue(m, n);
    double error = skips(m, n, &n->x, dt) ? INFINITY : 0;
    for (int side = 0; side < 2 && n->kind == SHOCK; side++) error += carried_error(m, sides + side, dt);
    for (int side = 0; side < 2; side++) sides[side].fresh = sides[side].region && !plain && emits(m, n, sides + side);
    double leak = 0; /* which an edge was left with, and no shorter step would mend */
    if (n->edge) leak = least(front_defect(m, n, m->now), leak_at(m->block->leak, most(fabs(sides[0].own.u), fabs(sides[1].own.u))));
    for (int k = 1; k < SAMPLES; k++) {
        double rate = most(0, front_defect(m, n, m->now + SAMPLED[k] * dt) - leak), ends = 0;
        for (int side = 0; side < 2; side++) {
            const FrontSide *strip = sides + side;
            if (!strip->region) continue;
            double own = end_residual(m, n, strip, side, strip->fresh ? &strip->own_path : &strip->far_path, SAMPLED[k]);
            if (strip->fresh) ends += own; else rate += own;
        }
        error += dt * (SAMPLED[k] - SAMPLED[k - 1]) * (rate / FRONT_STEP + ends);
    }
    return is_open(n) ? error + allowance(m) * trace_error_of_step(m, n) : error;
}

/* Give a front its next step: start from its speed now, limit the step to what its sides know, and shorten it until
 * its error is allowed. Where characteristics leave the front, a new knot takes the first of them. */
static void step_front(March *m, Node *n) {
    FrontSide sides[2] = {{0}, {0}};
    Motion own[2], far[2];
    double speed = 0, dt;
    for (int side = 0; side < 2; side++) {
        FrontSide *strip = sides + side;
        if (!n->region[side]) continue;
        *strip = (FrontSide){.region = n->region[side], .toward = side ? -1 : 1, .far = across(m, n, side), .own = end_of(n, side, m->now)};
        double rise = strip->far.u - strip->own.u;
        for (int end = 0; end < 2; end++) {
            const End *at = end ? &strip->far : &strip->own;
            int way = fabs(rise) > 4 * fuzz_at(&m->law, at->u) ? (end ? -sign(rise) : sign(rise)) : 0;
            if (!way && !isnan(level_at(&m->law, strip->region, at->u)))
                way = sign(motion(&m->law, strip->region, band_of(&m->law, strip->region, at->u, 0), at->u, at->x, m->now).growth);
            strip->bands[end] = band_of(&m->law, strip->region, at->u, way);
            (end ? far : own)[side] = motion(&m->law, strip->region, strip->bands[end], at->u, at->x, m->now);
        }
    }
    if (n->kind == LEVEL) {
        const FrontSide *strip = sides + n->upwind;
        speed = own[n->upwind].speed - own[n->upwind].growth * (strip->far.x - strip->own.x) / (strip->far.u - strip->own.u);
    } else if (n->kind == SHOCK) {
        FluxCurve curve = {&m->law, n->region[0], n->x.c[0], m->now, 0, 0};
        double a = sides[0].own.u, b = sides[1].own.u;
        double paces[2]; /* a shock that is born on a level starts between the places at which its two sides reach that */
        for (int side = 0; side < 2; side++) {
            const FrontSide *strip = sides + side;
            double rise = strip->far.u - strip->own.u;
            int feeds = !isnan(level_at(&m->law, strip->region, strip->own.u)) && fabs(rise) > FAINT && sign(rise) * own[side].growth < -FAINT;
            paces[side] = own[side].speed - (feeds ? own[side].growth * (strip->far.x - strip->own.x) / rise : 0);
        }
        speed = fabs(b - a) > FAINT ? (height_at(&curve, b) - height_at(&curve, a)) / (b - a) : (paces[0] + paces[1]) / 2;
    }
    double longest = longest_step(m, n, speed);
    for (int side = 0; side < 2; side++) { /* a side says nothing of what comes after its far end */
        FrontSide *strip = sides + side;
        const Node *other = n->next[side];
        if (!strip->region || (strip->region->uniform && strip->far.u == strip->own.u)) continue;
        double arrival = time_to_close(strip->toward * (strip->own.x - strip->far.x) + 2 * m->instant,
                                       strip->toward * (far[side].speed - speed));
        if (other->kind != KNOT && other->moving && m->now + arrival < other->until)
            strip->feeder = other, arrival = other->until - m->now + m->instant;
        longest = least(longest, most(arrival, other->kind == KNOT || strip->feeder ? shortest(m, n) : m->width));
    }
    int plain = n->stalls >= MOST_STALLS;
    for (int done = 0; !done;) {
        dt = least(n->stride, longest);
        double error = try_front(m, n, sides, speed, dt, plain);
        /* A trace that jumps errs however short the step. It waits for the next Riemann problem instead. */
        if (!plain && !(error <= allowance(m)) && dt < BRIEF * m->width) {
            double waiting = try_front(m, n, sides, speed, dt, 1);
            if (waiting <= allowance(m)) error = waiting, plain = 1;
        }
        /* A level may end the step before its first sample, and those beyond say nothing of what comes before. */
        n->until = m->now + dt;
        for (int side = 0; side < 2; side++)
            if (sides[side].region && sides[side].region->has_source) end_at_level(m, n, side, sides[side].bands[0]);
        if (error <= allowance(m) && n->until - m->now < SAMPLED[1] * dt && dt > BRIEF * m->width) longest = (n->until - m->now) / SAMPLED[2];
        else done = accept_step(m, n, dt, error, allowance(m));
    }
    begin_step(m, n, dt);
    if (is_fed(n)) end_at_empty_queue(m, n);
    for (int side = 0; side < 2; side++) { /* emit a knot, unless the strip that is there will do */
        const FrontSide *strip = sides + side;
        if (!strip->region) continue;
        if (strip->region->has_source) end_at_level(m, n, side, strip->bands[0]);
        double *gathered = strip_beside(n, side)->gathered.end + !side, coming = 0;
        if (strip->fresh) {
            for (int k = 1; k < SAMPLES; k++)
                coming += dt * (SAMPLED[k] - SAMPLED[k - 1]) * end_residual(m, n, strip, side, &strip->far_path, SAMPLED[k]);
            if (*gathered + coming <= NEGLIGIBLE * allowance(m)) continue;
            *gathered = 0;
            Node *knot = insert(m, n, side, strip->own.u, strip->own.u);
            knot->band = strip->bands[0], knot->kind = KNOT, knot->queued = SETTLED;
        } else *gathered = 0;
    }
}
