/* Characteristics followed backward through a finished block, for `adjoint.py`.
 *
 * A ray never crosses a jump of v: where it reaches one, it rides along. At an edge it goes on into the side from which
 * waves arrive, and waits on the edge while there is none. What it meets is written down as notes. */

#include "cells.h"
#include "law.h"

typedef struct { double share, t, x[2], u[2]; } Ride; /* since the last level; x and u are the near and far side's */

typedef struct {
    Law law;
    const Tiling *tiling;
    const Fork *forks;
    double start;
    List levels;    /* the times at which each ray's place is kept, in `places` */
    double *places; /* (rays, levels), with laps added */
    bool merge;     /* the notes of a straight ray may be one, since the flux is the same everywhere */
    Note *notes;
    int64_t room, count;
    Ride ride;
} Tracer;

typedef struct { double low, high, u; } Spot; /* a cell's sides at some time, and v at a place in it */

/* A cell at the time t, with v at x. */
static Spot spot(const Tracer *r, int64_t cell, double x, double t) {
    const SavedPath *a = path_of(r->tiling, cell, 0), *b = path_of(r->tiling, cell, 1);
    double p = (t - a->start) / a->span, q = (t - b->start) / b->span, low = value(&a->x, p), high = value(&b->x, q);
    double share = high > low ? clamp((x - low) / (high - low), 0, 1) : 0.5, u = value(&a->u, p);
    return (Spot){low, high, u + share * (value(&b->u, q) - u)};
}

/* The cell that holds x just before t. */
static inline int64_t cell_before(const Tracer *r, double x, double t) {
    return cell_at(r->tiling, r->forks, x, nextafter(t, -INFINITY));
}

/* The two speeds of a state, which differ on a kink of the flux. */
static Span speeds_of(const Tracer *r, const Region *region, double u, double x, double t) {
    double level = next_in(region->levels, u - ASTRIDE, 1);
    if (level > u + ASTRIDE) {
        double speed = flux_at(&r->law, region, u, x, t).speed;
        return (Span){speed, speed};
    }
    double below = flux_toward(&r->law, region, level, -1, x, t).speed;
    return (Span){below, flux_toward(&r->law, region, level, 1, x, t).speed};
}

/* The speed between those two that is nearest to the given one. */
static inline double nearest(Span speeds, double speed) {
    return clamp(speed, least(speeds.low, speeds.high), most(speeds.low, speeds.high));
}

/* Write a note, or with `merge` add its weight to one just before it of the same ray and state. */
static void note(Tracer *r, int64_t ray, Met kind, double x, double t, double u, double weight) {
    for (int64_t i = r->count - 1; r->merge && kind == ALONG && i >= 0 && i >= r->count - 2 && i < r->room; i--) {
        Note *last = r->notes + i;
        if (last->ray != ray || last->kind != ALONG || fabs(last->u - u) > ASTRIDE / 2) continue;
        last->weight += weight;
        return;
    }
    if (weight != 0 && r->count++ < r->room) r->notes[r->count - 1] = (Note){ray, kind, x, t, u, weight};
}

/* A step from `t` back by `dt` in the state u at this speed. On a kink the two branches share it, so as to give that speed. */
static void note_step(Tracer *r, int64_t index, Ray *ray, const Region *region, Rule rule, double x, double u, double speed, double dt) {
    double t = ray->t - dt / 2;
    Span speeds = speeds_of(r, region, u, x, t);
    if (rule != WALL && speeds.low == speeds.high) note(r, index, ALONG, x, t, u, dt);
    else if (rule != WALL) {
        double level = next_in(region->levels, u - ASTRIDE, 1), share = clamp((speed - speeds.low) / (speeds.high - speeds.low), 0, 1);
        note(r, index, ALONG, x, t, level - ASTRIDE, (1 - share) * dt), note(r, index, ALONG, x, t, level + ASTRIDE, share * dt);
    }
    ray->v = u;
}

/* Whether one of these times lies after `before`, and not after t. */
static inline int breaks_since(const Tracer *r, List times, double before, double t) {
    return next_in(times, before, 1) < t + 2 * r->law.moment;
}

/* The law has changed since `before`: note how the flux that the ray sees has. */
static void note_switch(Tracer *r, int64_t index, Ray *ray, const Region *region, double u, double before) {
    if (!isnan(ray->f)) note(r, index, SWITCH, ray->x, ray->t, u, flux_at(&r->law, region, u, ray->x, before).f - ray->f);
}

/* The region that holds x. */
static const Region *region_at(const Law *law, double x) {
    int64_t low = 0, high = law->count - 1;
    while (low < high) {
        int64_t middle = (low + high) / 2;
        if (x < law->regions[middle].upper) high = middle; else low = middle + 1;
    }
    return law->regions + low;
}

/* The ray's cell. Paths may overlap a little, so one that rides a shock can seem to be past it, and is put back. */
static int64_t own_cell(const Tracer *r, const Region *region, Ray *ray) {
    int64_t cell = cell_before(r, ray->x, ray->t);
    double off = fabs(spot(r, cell, ray->x, ray->t).u - ray->v);
    for (double reach = 4 * INSET; !isnan(ray->f) && off > STRAYED && reach < OVERLAPPED; reach *= -4) {
        double x = clamp(ray->x + reach, region->lower + INSET, region->upper - INSET);
        int64_t other = cell_before(r, x, ray->t);
        if (fabs(spot(r, other, x, ray->t).u - ray->v) < off / 8) return ray->x = x, other;
    }
    return cell;
}

/* A shock that bends while it sheds characteristics changes the state that it leaves behind. A ray that rides it then
 * depends on the far side too, by that change's share of the jump: M' = -df + u' (M - M_far) / (u - u_far).
 * Returns what the state gains in the step beyond its `own` growth. */
static double ride_along(Tracer *r, const SavedPath *path, double dt, double own, Ride now) {
    double later = value(&path->u, (now.t + dt - path->start) / path->span), earlier = value(&path->u, (now.t - path->start) / path->span);
    double jump = (later + earlier) / 2 - now.u[1];
    if (fabs(jump) < STRAYED) return 0;
    now.share = r->ride.share + (later - earlier - own) / jump;
    r->ride = now;
    return later - earlier - own;
}

/* Write down the share that a ride has gathered, as a pair of notes on the shock's two sides. */
static void note_ride(Tracer *r, int64_t index) {
    const Ride *ride = &r->ride;
    for (int side = 0; side < 2 && fabs(ride->share) > ASTRIDE; side++)
        note(r, index, BRANCH, ride->x[side], ride->t, ride->u[side], side ? -ride->share : ride->share);
    r->ride.share = 0;
}

/* One step back inside a cell, by the midpoint rule for x′ = ∂f/∂u and u′ = s − ∂f/∂x. */
static void step_inside(Tracer *r, int64_t index, Ray *ray, double until) {
    const Region *region = region_at(&r->law, ray->x);
    int64_t cell = own_cell(r, region, ray);
    double x = ray->x, t = ray->t, dt = t - most(until, r->tiling->spans[2 * cell]);
    use_times(&r->law, t - dt, t);
    Spot now = spot(r, cell, x, t), then = spot(r, cell, x, t - dt);
    double share = now.high > now.low ? clamp((x - now.low) / (now.high - now.low), 0, 1) : 0.5;
    double drift = (x - then.low - share * (then.high - then.low)) / dt; /* on a kink the ray keeps its share of the cell */
    double speed = nearest(speeds_of(r, region, now.u, x, t), drift), room = speed > 0 ? x - region->lower : region->upper - x;
    if (isnan(ray->f) || fabs(now.u - ray->v) > STRAYED) ray->u = now.u; /* at its start, or past the tip of a fan */
    if (breaks_since(r, region->times, t - 2 * r->law.moment, t)) note_switch(r, index, ray, region, ray->u, t - 4 * r->law.moment);
    int reaches = speed != 0 && fabs(speed) * dt >= room - INSET;
    if (reaches) dt = least(dt, room / fabs(speed));
    double middle = x - speed * dt / 2, u = spot(r, cell, middle, t - dt / 2).u;
    speed = nearest(speeds_of(r, region, u, middle, t - dt / 2), drift);
    double next = clamp(x - speed * dt, region->lower + INSET, region->upper - INSET);
    double gain = region->uniform ? 0 : dt * motion(&r->law, region, band_of(&r->law, region, u, 0), u, middle, t - dt / 2).growth;
    then = spot(r, cell, next, t - dt);
    if (next < then.low + INSET || next > then.high - INSET) {
        int side = next > (then.low + then.high) / 2;
        double beyond = clamp(side ? then.high + INSET : then.low - INSET, region->lower, region->upper);
        double other = spot(r, cell_at(r->tiling, r->forks, beyond, t - dt), beyond, t - dt).u;
        if (fabs(other - then.u) > ASTRIDE || then.high - then.low < 2 * INSET)
            next = then.high - then.low < 2 * INSET ? (then.low + then.high) / 2 : side ? then.high - INSET : then.low + INSET;
        double far = side ? then.high + BESIDE : then.low - BESIDE;
        if (far > region->lower && far < region->upper)
            gain += ride_along(r, path_of(r->tiling, cell, side), dt, gain, (Ride){0, t - dt, {next, far}, {then.u, other}});
    }
    note_step(r, index, ray, region, CONTINUOUS, (x + next) / 2, u, dt > 0 ? (x - next) / dt : speed, dt);
    ray->x = next, ray->t = t - dt - r->tiling->spans[2 * cell] < r->law.moment ? r->tiling->spans[2 * cell] : t - dt;
    if (then.high - then.low > 2 * INSET) ray->v = then.u;
    ray->u -= gain, ray->f = flux_at(&r->law, region, ray->u, next, ray->t).f;
    double edge = speed > 0 ? region->lower : region->upper;
    if (speed == 0 || fabs(next - edge) > 2 * INSET) return;
    ray->edge = region - r->law.regions + (speed < 0), ray->x = edge;
    note(r, index, CROSSING, edge, ray->t, ray->u, -1);
}

/* If a shock reaches the edge at the ray's time, what follows depends on both its sides, by how far the flux has gone
 * from one's to the other's. The ray takes the near side, and notes the difference. */
static void note_branch(Tracer *r, int64_t index, const Ray *ray, const Region *region, int side, double x, double before) {
    double beyond = x + (side ? BESIDE : -BESIDE), t = ray->t;
    double near = spot(r, cell_before(r, x, before), x, before).u, far = spot(r, cell_before(r, beyond, t), beyond, t).u;
    double own = flux_at(&r->law, region, near, x, t).f, rise = flux_at(&r->law, region, far, x, t).f - own;
    if (isnan(ray->f) || fabs(far - near) < LEAST_SHOCK || fabs(rise) < ASTRIDE) return;
    double share = clamp((ray->f - own) / rise, 0, 1);
    if (share > ASTRIDE) note(r, index, BRANCH, beyond, t, far, share), note(r, index, BRANCH, x, before, near, -share);
}

/* Leave an edge toward the waves that arrive, or else wait on it for one step, on the side that limits its flux. */
static void step_on_edge(Tracer *r, int64_t index, Ray *ray, double until) {
    const Law *law = &r->law;
    int64_t at = (int64_t)ray->edge, cells[2];
    const Edge *edge = law->edges + at;
    const Region *regions[2];
    double x[2], u[2], slowest[2] = {INFINITY, INFINITY}, t = ray->t, before = most(t - BESIDE, (t + r->start) / 2);
    for (int side = 0; side < 2; side++) {
        int64_t beside = law->periodic ? (at - !side + law->count) % law->count : at - !side;
        if (!(regions[side] = beside >= 0 && beside < law->count ? law->regions + beside : NULL)) continue;
        x[side] = side ? regions[side]->lower + INSET : regions[side]->upper - INSET;
        cells[side] = cell_before(r, x[side], before), until = most(until, r->tiling->spans[2 * cells[side]]);
    }
    use_times(&r->law, until, before);
    int changed = breaks_since(r, edge->times, before, t);
    for (int side = 0; side < 2; side++) {
        if (!regions[side]) continue;
        changed |= breaks_since(r, regions[side]->times, before, t);
        note_branch(r, index, ray, regions[side], side, x[side], before);
        u[side] = spot(r, cells[side], x[side], before).u;
        slowest[side] = nearest(speeds_of(r, regions[side], u[side], x[side], t), 0);
    }
    int side = fabs(slowest[1]) < fabs(slowest[0]);
    for (int from = 0; from < 2; from++) {
        if (!regions[from] || (from ? -slowest[1] : slowest[0]) <= ASTRIDE) continue;
        note(r, index, CROSSING, ray->x, t, u[from], 1);
        if (changed) note_switch(r, index, ray, regions[from], u[from], before);
        ray->lap += round(ray->x - x[from]), ray->x = x[from], ray->edge = -1, ray->t = most(before, until), ray->f = NAN, ray->u = u[from];
        if (ray->t > until) step_inside(r, index, ray, until);
        return;
    }
    double dt = t - until, middle = t - dt / 2, trace = spot(r, cells[side], x[side], middle).u;
    if (changed) note_switch(r, index, ray, regions[side], u[side], before);
    note_step(r, index, ray, regions[side], edge->rule, x[side], trace, 0, dt);
    double given = edge->rule == GIVEN ? given_at(law, edge, ray->x, middle) : trace;
    double speed = nearest(speeds_of(r, regions[side], given, x[side], middle), 0);
    if ((side ? speed : -speed) > 0 && (edge->rule == GIVEN || edge->rule == OUTFLOW))
        note(r, index, edge->rule == GIVEN ? INFLOW : HELD, ray->x, middle, trace, speed * dt);
    /* The value on the edge's own path: where a fan opens from the edge, its cell has no width in which to find one. */
    const SavedPath *path = path_of(r->tiling, cells[side], !side);
    ray->t = until, ray->u = value(&path->u, (until - path->start) / path->span);
    ray->f = flux_at(law, regions[side], ray->u, x[side], until).f;
}

int64_t trace_rays(const Tiling *tiling, const Fork *forks, const Law *law, double start, List times, bool merge,
                   int64_t count, Ray *rays, double *places, int64_t room, Note *notes) {
    Tracer r = {*law, tiling, forks, start, times, places, merge, notes, room};
    for (int64_t i = 0; i < count; i++)
        for (Ray *ray = rays + i; ray->t > r.start;) {
            double t = ray->t, until = most(r.start, next_in(r.levels, t, -1));
            if (ray->edge < 0) step_inside(&r, i, ray, until); else step_on_edge(&r, i, ray, until);
            if (!(ray->t < t) || ray->t - until < law->moment) ray->t = most(until, least(ray->t, t - law->moment) - law->moment);
            if (ray->t == until) note_ride(&r, i);
            if (places && ray->t == until) places[i * times.count + rank(times.at, times.count, until) - 1] = ray->x + ray->lap;
        }
    return r.count;
}
