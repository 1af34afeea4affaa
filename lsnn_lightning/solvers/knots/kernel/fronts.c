/* The next step of a front: a shock, the place where u reaches a level, or an edge. */
#include "march.h"

/* The strip on one side of a front, carried along by the characteristics from its two ends. */
typedef struct { const Region *region; int toward, fresh; End far, own; Span bands[2]; Path far_path, own_path; } Flank;

/* The value that a flank brings to the place x, and its slope there. Beyond the near characteristic it has none new. */
static double brought(const Flank *flank, double s, double x, double *gradient) {
    double from = value(&flank->far_path.x, s), gap = value(&flank->own_path.x, s) - from;
    double far = value(&flank->far_path.u, s), own = value(&flank->own_path.u, s);
    *gradient = 0;
    if (flank->toward * (x - from - gap) >= 0) return own;
    if (flank->toward * gap <= 0) return far;
    double share = (x - from) / gap;
    if (share > 1 - 2 * OVERSHOOT) *gradient = (own - far) / gap; else share = 1 - 2 * OVERSHOOT;
    return far + share * (own - far);
}

static inline void curves_at(const March *m, const Node *n, double x, double t, Curve curves[2]) {
    for (int side = 0; side < 2; side++) curves[side] = (Curve){&m->law, n->region[side], x + (side ? 0 : n->lap), t, 0, 0};
}

/* How fast a front adds to the L1 error at a time on its path. */
static double front_defect(const March *m, const Node *n, double t) {
    End a = end_of(n, 0, t), b = end_of(n, 1, t);
    Curve curves[2];
    curves_at(m, n, b.x, t, curves);
    if (!n->edge) return a.u == b.u ? 0 : shock_defect(curves[0], a.u, b.u, a.speed);
    double u[2] = {a.u, b.u}, flow = passing(n->edge, curves, u).height, sum = 0;
    for (int side = 0; side < 2; side++)
        if (n->region[side]) sum += fabs(height_at(curves + side, u[side]) - flow);
    return sum;
}

/* The Gauss-Newton change of three unknowns, from normal equations with the right-hand side as a last column. */
static void solve_three(double a[3][4], double change[3]) {
    double damping = 1e-13 * (a[0][0] + a[1][1] + a[2][2]) + 1e-300;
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

/* The path that least violates the shock's balance of mass, ∫ ([f] − x′ [u])² dt, and the traces along it. */
static void fit_shock(const March *m, Node *n, const Flank flanks[2], double speed, double dt, int plain) {
    static const double weights[4] = {1, 5, 5, 1};
    double traces[2][4];
    n->x = (Cubic){{flanks[0].own.x, speed * dt, 0, 0}};
    for (int round = 0;; round++) {
        double normal[3][4] = {{0}}, change[3], jump = 0;
        for (int k = 0; k < 4; k++) {
            double s = LOBATTO[k], x = value(&n->x, s), pace = slope(&n->x, s) / dt, u[2], gradient[2] = {0, 0};
            Curve curve = {&m->law, n->region[0], x, m->now + s * dt, 0, 0};
            for (int side = 0; side < 2; side++) u[side] = k ? brought(flanks + side, s, x, gradient + side) : flanks[side].own.u;
            for (int pass = 0, moved = k && !plain; pass < 4 && moved; pass++) { /* both sides may be tangent */
                int side = pass % 2;
                double state = tangent_state(curve, u[side], u[!side], flanks[side].toward);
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

/* The place at which the upwind flank has the level's value. Its near end's characteristic has passed the level, so it
 * serves only to pick the one that is just arriving. */
static void follow_level(const March *m, Node *n, const Flank *flank, double dt) {
    double x[4] = {flank->own.x};
    for (int k = 1; k < 4; k++) {
        double far = value(&flank->far_path.u, LOBATTO[k]), rise = value(&flank->own_path.u, LOBATTO[k]) - far;
        double share = rise * (flank->own.u - flank->far.u) > 0 ? clamp((flank->own.u - far) / rise, 1 - 2 * OVERSHOOT, 1) : 0;
        double from = value(&flank->far_path.x, LOBATTO[k]);
        x[k] = from + share * (value(&flank->own_path.x, LOBATTO[k]) - from);
        if (share <= 0) continue;
        double foot = flank->far.x + share * (flank->own.x - flank->far.x), u = flank->far.u + share * (flank->own.u - flank->far.u);
        Path arriving = characteristic(m, flank->region, flank->bands[0], foot, u, LOBATTO[k] * dt, 1);
        x[k] = value(&arriving.x, 1) + (flank->own.u - value(&arriving.u, 1)) * (value(&flank->own_path.x, LOBATTO[k]) - from) / rise;
    }
    n->x = through(x);
}

/* The direction in which the trace on one side of an edge must move for its flux f to become `flow`; or 0. */
static inline int way_to(double f, double flow, int side) {
    return fabs(f - flow) <= noise(f, flow) + ROUNDING ? 0 : (f > flow) == !side ? 1 : -1;
}

/* An edge's traces: what the flanks bring where waves arrive, and where they leave the state with the edge's flux. */
static void follow_edge(const March *m, Node *n, const Flank flanks[2], double dt, int plain) {
    double traces[2][4] = {{flanks[0].own.u}, {flanks[1].own.u}}, gradient;
    for (int k = 1; k < 4; k++) {
        Curve curves[2];
        double u[2] = {0, 0};
        curves_at(m, n, n->x.c[0], m->now + LOBATTO[k] * dt, curves);
        for (int side = 0; side < 2; side++)
            if (n->region[side]) traces[side][k] = u[side] = brought(flanks + side, LOBATTO[k], curves[side].x, &gradient);
        if (plain || n->edge->rule == OUTFLOW) continue;
        Extreme flow = passing(n->edge, curves, u);
        for (int side = 0; side < 2; side++) {
            int way = n->region[side] ? way_to(height_at(curves + side, u[side]), flow.height, side) : 0;
            if (!way || flanks[side].toward * curve_at(curves + side, u[side], way).speed > FAINT) continue;
            double state = state_with_flux(curves[side], u[side], way, flow.height, flow.u);
            if (!isnan(state)) traces[side][k] = state;
        }
    }
    for (int side = 0; side < 2; side++) {
        const Flank *flank = flanks + side;
        if (!n->region[side]) continue;
        n->u[side] = through(traces[side]);
        if (n->edge->rule == OUTFLOW && flank->toward * (flank->own.x - value(&flank->own_path.x, 1)) > 0) /* zero gradient */
            n->u[side] = characteristic(m, flank->region, flank->bands[0], flank->own.x, flank->own.u, dt, 0).u;
    }
}

/* Whether the front leaves its own characteristic behind on this side, for the whole step, and so gives off new ones. */
static inline int gives_off(const March *m, const Node *n, const Flank *flank) {
    Cubic gap = {{0}};
    double lowest;
    for (int k = 1; k < 4; k++) gap.c[k] = flank->toward * (n->x.c[k] - flank->own_path.x.c[k]);
    return value(&gap, 1) > ROUNDING && first_descent(&gap, m->instant, &lowest) > 1;
}

/* The residual at a front's end of the strip that reaches back to a path. */
static double end_residual(const March *m, const Node *n, const Flank *flank, int side, const Path *back, double s) {
    double t = m->now + s * n->span;
    End own = end_of(n, side, t), far = {value(&back->x, s), value(&back->u, s), 0, 0};
    if (flank->toward * (own.x - far.x) < 0) return 0;
    return fabs((side ? sample(&m->law, flank->region, &own, &far, 0, t, 0) : sample(&m->law, flank->region, &far, &own, 1, t, 0)).r) / 2;
}

/* Set a front's path for a step, and return the error of that. A `plain` one takes no notice of waves that leave it. */
static double try_front(March *m, Node *n, Flank flanks[2], double speed, double dt, int plain) {
    use_times(&m->law, m->now, m->now + dt);
    for (int side = 0; side < 2; side++) {
        Flank *flank = flanks + side;
        if (!flank->region) continue;
        flank->own_path = characteristic(m, flank->region, flank->bands[0], flank->own.x, flank->own.u, dt, 1);
        flank->far_path = characteristic(m, flank->region, flank->bands[1], flank->far.x, flank->far.u, dt, 1);
    }
    if (n->kind == SHOCK) fit_shock(m, n, flanks, speed, dt, plain);
    else if (n->kind == LEVEL) follow_level(m, n, flanks + n->upwind, dt);
    else follow_edge(m, n, flanks, dt, plain);
    n->start = m->now, n->span = dt;
    double error = skips(m, n, &n->x, dt) ? INFINITY : 0;
    for (int side = 0; side < 2; side++) flanks[side].fresh = flanks[side].region && !plain && gives_off(m, n, flanks + side);
    for (int k = 1; k < SAMPLES; k++) {
        double rate = front_defect(m, n, m->now + SAMPLED[k] * dt), ends = 0;
        for (int side = 0; side < 2; side++) {
            const Flank *flank = flanks + side;
            if (!flank->region) continue;
            double own = end_residual(m, n, flank, side, flank->fresh ? &flank->own_path : &flank->far_path, SAMPLED[k]);
            if (flank->fresh) ends += own; else rate += own;
        }
        error += dt * (SAMPLED[k] - SAMPLED[k - 1]) * (rate / FRONT_STEP + ends);
    }
    return is_open(n) ? error + allowance(m) * doubt_of_step(m, n) : error;
}

static void step_front(March *m, Node *n) {
    Flank flanks[2] = {{0}, {0}};
    Motion own[2], far[2];
    double speed = 0, dt;
    for (int side = 0; side < 2; side++) {
        Flank *flank = flanks + side;
        if (!n->region[side]) continue;
        *flank = (Flank){.region = n->region[side], .toward = side ? -1 : 1, .far = across(m, n, side), .own = end_of(n, side, m->now)};
        double rise = flank->far.u - flank->own.u;
        for (int end = 0; end < 2; end++) {
            const End *at = end ? &flank->far : &flank->own;
            int way = fabs(rise) > 4 * m->law.fuzz ? (end ? -sign(rise) : sign(rise)) : 0;
            if (!way && !isnan(level_at(&m->law, flank->region, at->u)))
                way = sign(motion(&m->law, flank->region, band_of(&m->law, flank->region, at->u, 0), at->u, at->x, m->now).growth);
            flank->bands[end] = band_of(&m->law, flank->region, at->u, way);
            (end ? far : own)[side] = motion(&m->law, flank->region, flank->bands[end], at->u, at->x, m->now);
        }
    }
    if (n->kind == LEVEL) {
        const Flank *flank = flanks + n->upwind;
        speed = own[n->upwind].speed - own[n->upwind].growth * (flank->far.x - flank->own.x) / (flank->far.u - flank->own.u);
    } else if (n->kind == SHOCK) {
        Curve curve = {&m->law, n->region[0], n->x.c[0], m->now, 0, 0};
        double a = flanks[0].own.u, b = flanks[1].own.u;
        speed = fabs(b - a) > FAINT ? (height_at(&curve, b) - height_at(&curve, a)) / (b - a) : (own[0].speed + own[1].speed) / 2;
    }
    double longest = longest_step(m, n, speed);
    for (int side = 0; side < 2; side++) { /* a flank says nothing of what comes after its far end */
        const Flank *flank = flanks + side;
        if (!flank->region || (flank->region->uniform && flank->far.u == flank->own.u)) continue;
        double arrival = time_to_close(flank->toward * (flank->own.x - flank->far.x) + 2 * m->instant, flank->toward * (far[side].speed - speed));
        longest = least(longest, most(arrival, n->next[side]->kind == KNOT ? shortest(m, n) : m->width));
    }
    int plain = n->stalls >= MOST_STALLS;
    for (int done = 0; !done;) {
        dt = least(n->stride, longest);
        double error = try_front(m, n, flanks, speed, dt, plain);
        /* A trace that jumps errs however short the step. It waits for the next Riemann problem instead. */
        if (!plain && !(error <= allowance(m)) && dt < BRIEF * m->width && try_front(m, n, flanks, speed, dt, 1) <= allowance(m))
            error = allowance(m) / 2, plain = 1;
        done = judge(m, n, dt, error, allowance(m));
    }
    set_off(m, n, dt);
    for (int side = 0; side < 2; side++) { /* give off a knot, unless the strip that is there will do */
        const Flank *flank = flanks + side;
        if (!flank->region) continue;
        if (flank->region->has_source) end_at_level(m, n, side, flank->bands[0]);
        double *gathered = strip_beside(n, side)->gathered.end + !side, coming = 0;
        if (flank->fresh) {
            for (int k = 1; k < SAMPLES; k++)
                coming += dt * (SAMPLED[k] - SAMPLED[k - 1]) * end_residual(m, n, flank, side, &flank->far_path, SAMPLED[k]);
            if (*gathered + coming <= NEGLIGIBLE * allowance(m)) continue;
            *gathered = 0;
            Node *knot = insert(m, n, side, flank->own.u, flank->own.u);
            knot->band = flank->bands[0], knot->kind = KNOT, knot->queued = 2;
        } else *gathered = 0;
    }
}
