/* What passes an edge: a side, or an interface at which the law may jump.
 *
 * One field has Godunov's flux there, so that no thin layer forms where a side's value is not taken. Diffusion acts as if
 * the two states were the least gap apart. That holds a value where the law diffuses, and does nothing where it does not.
 */
#include "march.h"

enum { ZOOMS = 12, ZOOM_POINTS = 17 }; /* each narrows an extremum down eight times */

static double flux_of(March *w, double u, double x) {
    double f;
    evaluate(w, &w->law->flux, 1, &u, &x, w->stage.t, &f);
    return f;
}

static void add_turn(March *w, Turns *turns, double low, double high, double x, double kind) {
    double u[ZOOM_POINTS], at[ZOOM_POINTS], f[ZOOM_POINTS];
    int best = 0;
    EACH(zoom, ZOOMS) {
        EACH(j, ZOOM_POINTS) u[j] = low + (high - low) * j / (ZOOM_POINTS - 1), at[j] = x;
        evaluate(w, &w->law->flux, ZOOM_POINTS, u, at, w->stage.t, f);
        EACH(j, ZOOM_POINTS) if (kind * f[j] > kind * f[best]) best = j;
        low = u[best - (best > 0)], high = u[best + (best < ZOOM_POINTS - 1)];
    }
    turns->u[turns->count] = u[best], turns->f[turns->count++] = f[best];
}

static void find_turns(March *w) {
    const List states = w->law->states;
    const int last = states.count - 1;
    double at[states.count], both[2][states.count];
    EACH(index, 2 * w->law->edge_count) {
        Turns *turns = w->turns + index;
        double *f = both[index % 2];
        EACH(j, states.count) at[j] = w->law->edges[index / 2].beside[index % 2];
        evaluate(w, &w->law->flux, states.count, states.at, at, w->stage.t, f);
        turns->count = 1, turns->way = 0, turns->u[0] = states.at[0], turns->f[0] = f[0], turns->same = true;
        for (int j = 1, way = 0, since = 0; j <= last && turns->count < MOST_TURNS - 1; j++) {
            int now = fabs(f[j] - f[j - 1]) > 1e-13 * fabs(f[j]) ? sign(f[j] - f[j - 1]) : 0;
            if (now * way < 0) add_turn(w, turns, states.at[since], states.at[j], at[0], way);
            if (now) turns->way += now * !way, way = now, since = j - 1;
        }
        turns->u[turns->count] = states.at[last], turns->f[turns->count++] = f[last];
        EACH(j, states.count * (index % 2)) turns->same &= !(fabs(f[j] - both[0][j]) > SAME_FLUX * (1 + fabs(f[j])));
    }
    w->has_turns = true;
}

/* The least of the flux from a up to b, or its greatest from a down to b, on one `side` of an edge. */
static double godunov(March *w, int edge, int side, double a, double b) {
    const Turns *turns = w->turns + 2 * edge + side;
    double x = w->law->edges[edge].beside[side], way = a < b ? 1 : -1, flux = flux_of(w, a, x);
    if (a == b) return flux;
    flux = least(way * flux, way * flux_of(w, b, x));
    EACH(j, turns->count) if ((turns->u[j] - a) * (turns->u[j] - b) < 0) flux = least(way * turns->f[j], flux);
    return way * flux;
}

/* The flux at the state c where G_left(a, c), which falls with c, meets G_right(c, b), which rises. The lesser of the two
 * is greatest there, and is exact if either is level. */
static double common_flux(March *w, int edge, double a, double b) {
    const List states = w->law->states;
    double low = states.at[0], high = states.at[states.count - 1], flux = -INFINITY;
    while (high - low > SAME_STATE * (1 + fabs(low))) {
        double c = (low + high) / 2, sent = godunov(w, edge, 0, a, c), taken = godunov(w, edge, 1, c, b);
        if (isfinite(sent - taken)) flux = most(flux, least(sent, taken));
        if (isfinite(sent - taken) ? sent > taken : c < a) low = c; else high = c;
    }
    return flux;
}

/* Between two humps or two valleys, demand and supply decide. Each state lies on a monotone piece of its own flux.
 *
 * If both pieces rise, the left state's flux passes, as far as the right piece can take it; if both fall, the reverse.
 * Otherwise an extremum lies between the pieces. At a maximum the lesser of the two offers passes, at a minimum the
 * greater. A state whose waves run toward the interface offers its own flux, and any other that of the extremum. */
static double scalar_interface(March *w, int index, double a, double b) {
    const Turns *turns = w->turns + 2 * index;
    if (turns[1].same) return godunov(w, index, 0, a, b);
    EACH(side, 2) if (!turns[side].way) return turns[side].f[0];
    if (w->law->edges[index].common) return common_flux(w, index, a, b);
    int top[2], bottom[2];
    bool rises[2];
    double own[2];
    EACH(side, 2) {
        int piece = rank(turns[side].u + 1, turns[side].count - 2, side ? b : a);
        rises[side] = (turns[side].way > 0) == (piece % 2 == 0), top[side] = piece + rises[side], bottom[side] = piece + !rises[side];
        own[side] = flux_of(w, side ? b : a, w->law->edges[index].beside[side]);
    }
    const int down = rises[0];
    if (rises[0] == rises[1]) return least(most(own[!down], turns[down].f[bottom[down]]), turns[down].f[top[down]]);
    const bool peak = fabs(turns[0].u[top[0]] - turns[1].u[top[1]]) <= fabs(turns[0].u[bottom[0]] - turns[1].u[bottom[1]]);
    EACH(side, 2 * rises[1]) own[side] = turns[side].f[peak ? top[side] : bottom[side]];
    return peak ? least(own[0], own[1]) : most(own[0], own[1]);
}

static double scalar_side(March *w, int end, double inner, double outer) {
    return godunov(w, w->law->edge_count - 1, !end, end ? inner : outer, end ? outer : inner);
}

/* The flux nearest to the `wanted` one that any state beyond a side would let pass. The two extreme states show that. */
static double possible(March *w, int end, double inner, double wanted) {
    const List states = w->law->states;
    const double densest = least(states.at[states.count - 1], w->law->sides[end].jam);
    double one = scalar_side(w, end, inner, states.at[0]), other = scalar_side(w, end, inner, densest);
    return least(most(wanted, least(one, other)), most(one, other));
}

/* At a wall, what the flux of one field carries into it that no state beside it could hold back. */
static double held_back(March *w, int end, double u) { return fabs(possible(w, end, u, 0)); }

/* For a system, the mean of the two fluxes, less each wave's part of their difference, by that wave's direction.
 * Two states that have the same flux then stand at an interface as they are. */
static void system_flux(March *w, int face, const double *a, const double *b, const double *x, double *out) {
    const int m = w->m;
    double u[2 * m], f[2 * m], S[2 * m], before[2] = {x[0], x[0]};
    EACH(k, m) S[k] = u[k] = a[k], S[m + k] = u[m + k] = b[k];
    evaluate(w, &w->law->flux, 2, u, x, w->stage.t, f);
    if (w->law->storage.given) evaluate(w, &w->law->storage, 2, u, before, w->stage.t, S);
    EACH(k, m) out[k] = (f[k] + f[m + k]) / 2;
    EACH(wave, w->wave_count[face]) {
        const double *P = w->projector + (face * m + wave) * m * m;
        double speed = w->wave_speed[face * m + wave], ease = w->wave_ease[face * m + wave], over = 0.5 / hypot(speed, ease);
        EACH(i, m) EACH(j, m) out[i] -= P[i * m + j] * (speed * (f[m + j] - f[j]) + ease * ease * (S[m + j] - S[j])) * over;
    }
}

/* out (m): the harmonic mean of the diffusions at two places x, over the least gap. At each place it takes the greatest
 * of three states from a to b, since the diffusion may vanish at either end. */
static void set_contact(March *w, const double *a, const double *b, const double *x, double *out) {
    const int m = w->m;
    double u[6 * m], D[6 * m], places[6];
    EACH(j, 6) {
        places[j] = x[j / 3];
        EACH(k, m) u[j * m + k] = a[k] + (b[k] - a[k]) * (j % 3) / 2;
    }
    evaluate(w, &w->law->diffusion, 6, u, places, w->stage.t, D);
    EACH(k, m) {
        double greatest[2] = {0, 0};
        EACH(j, 6) greatest[j / 3] = most(D[j * m + k], greatest[j / 3]);
        out[k] = 2 / (1 / greatest[0] + 1 / greatest[1]) / w->thin;
    }
}

/* These are frozen for a stage, so what diffuses across an edge is linear in the step there, and has only one zero. */
static void find_contacts(March *w, const double *z) {
    const Law *law = w->law;
    const int m = w->m, q = m + 1;
    double outer[m], given[m];
    EACH(g, w->n) if (w->edge[g] >= 0 && !is_ends(w, g))
        set_contact(w, z + g * q + 1, z + after(w, g) * q + 1, law->edges[w->edge[g]].beside, w->contact + w->edge[g] * m);
    EACH(end, 2 * !law->ring) {
        const double *inner = z + end * (w->n - 1) * q + 1, place = law->edges[law->edge_count - 1].beside[!end];
        outer_state(w, end, inner, outer, given);
        set_contact(w, inner, outer, (double[]){place, place}, w->contact + (law->edge_count - end) * m);
    }
}

/* The state beyond the lower (0) or upper (1) side, and the side's data. */
static void outer_state(March *w, int end, const double *inner, double *outer, double *given) {
    const Side *side = w->law->sides + end;
    double x = end;
    EACH(k, w->m) given[k] = 0;
    if (side->data.given) evaluate(w, &side->data, 1, inner, &x, w->stage.t, given);
    EACH(k, w->m) outer[k] = side->roles[k] == HELD ? given[k] : side->roles[k] == MIRRORED ? -inner[k] : inner[k];
}

static void side_flux(March *w, int end, const double *inner, double *out) {
    const Law *law = w->law;
    const Side *side = law->sides + end;
    const int m = w->m, inward = 1 - 2 * end;
    const double place = law->edges[law->edge_count - 1].beside[!end], x[2] = {place, place};
    double outer[m], given[m];
    const double *contact = w->contact + (law->edge_count - end) * m;
    outer_state(w, end, inner, outer, given);
    const double *a = end ? inner : outer, *b = end ? outer : inner;
    if (m == 1) out[0] = scalar_side(w, end, inner[0], outer[0]);
    else system_flux(w, w->n - end, a, b, x, out);
    EACH(k, m) out[k] = side->roles[k] == FED ? inward * (given[k] + w->stage.extra[end * m + k]) : out[k] + contact[k] * (a[k] - b[k]);
    if (m == 1 && side->roles[0] == FED && !side->wall && !law->diffusion.given) /* what cannot enter waits */
        out[0] = possible(w, end, inner[0], out[0] + inward * w->stage.waiting[end] / w->stage.dt);
}

/* For gap g, between the values a and b: the flux that leaves a's cell, and the one that enters b's. */
static void edge_flux(March *w, int g, const double *a, const double *b, double *leaving, double *entering) {
    if (is_ends(w, g)) {
        side_flux(w, 1, a, leaving), side_flux(w, 0, b, entering);
        return;
    }
    const double *x = w->law->edges[w->edge[g]].beside;
    if (w->m == 1) leaving[0] = scalar_interface(w, w->edge[g], a[0], b[0]);
    else system_flux(w, g, a, b, x, leaving);
    EACH(k, w->m) entering[k] = leaving[k] += w->contact[w->edge[g] * w->m + k] * (a[k] - b[k]);
}
