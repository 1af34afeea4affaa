/* The rows of a stage. Each knot has q of them: its rule of motion, and its cell's balance of each field.
 *
 * Balance:  cell · S(u) − what was stored + dt (F after − F before − cell · s) = 0. At a face that moves at the speed w,
 *
 *     F = (f(L) + f(R))/2 − w (S(L) + S(R))/2 − Σ_waves √((λ − w)² + ε²) P (S(R) − S(L))/2 − D̄ ∂x u,
 *
 * where L and R are the values of the knots on either side, carried to the face along limited slopes. A face that rides
 * on a wave has w = λ, and does not smear it.
 *
 * Rule: the knots move so that the values on them change least, while the gaps h keep their proportions. They minimise
 * Σ_knots |u − u₀|² + Σ_gaps μ log²(h / h₀), with μ about the square of the rise across the gap. The row is the slope of that.
 */
#include "march.h"

static const double GAUSS = 0.21132486540518713; /* this share of a gap from either end, the diffusion is evaluated */

/* The slope that carries a knot's value to a face: a mean of the chords of that face's `own` gap and of the `other` one.
 * As in van Albada's limiter, each is weighted by the square of its rival plus `flat`, and the other also by its `lean`.
 * `by` gets the slopes by the two chords. */
INLINE double limited(double own, double other, double lean, double flat, double by[2]) {
    double weights[2] = {other * other + flat, lean * (own * own + flat)}, over = 1 / (weights[0] + weights[1]);
    double slope = (own * weights[0] + other * weights[1]) * over;
    by[0] = (weights[0] + 2 * lean * own * (other - slope)) * over, by[1] = (weights[1] + 2 * other * (own - slope)) * over;
    return slope;
}

/* The other gap of the knot on one `side` of gap g. A pinned knot has none, and takes the next one in. */
INLINE int other_gap(const March *w, int g, int side) {
    const int outer = side ? after(w, g) : before(w, g);
    return w->edge[outer] < 0 ? outer : side ? before(w, g) : after(w, g);
}

/* The square of the chords that are too slight to be limited at knot i. */
INLINE double flat_slope(const March *w, int i, int k) {
    double span = 2 * w->first_cell[i], slope = w->present[k] * (FLAT / span + SMOOTH * span);
    return slope * slope;
}

/* What makes a row a share of its field's range, whether the cell is thin or wide. */
INLINE double row_weight(const March *w, int i, int k) {
    return 1 / ((w->first_cell[i] + w->stage.dt * w->top_speed) * w->ranges[k]);
}

/* The parts of the rule that the slab's start settles. `tilt` is cell · ∂x u, over the square of the field's present range. */
INLINE void set_rule(March *w, const int m) {
    const int n = w->n, q = m + 1;
    const double *z = w->start;
    double *rise = w->chord;
    EACH(g, n) {
        double h = w->first_gap[g] = gap_of(w, z, q, g), mu = w->floor * w->floor;
        EACH(k, m) {
            rise[g * m + k] = (z[after(w, g) * q + 1 + k] - z[g * q + 1 + k]) / w->present[k];
            mu += rise[g * m + k] * rise[g * m + k];
        }
        w->stiffness[g] = h > 0 ? mu / h : 0;
    }
    EACH(i, n) {
        int last = before(w, i);
        double cell = w->first_cell[i] = (w->first_gap[last] + w->first_gap[i]) / 2;
        double sum = cell * (w->stiffness[last] + w->stiffness[i]);
        EACH(k, m) {
            double tilt = (rise[last * m + k] + rise[i * m + k]) / 2;
            sum += tilt * tilt, w->tilt[i * m + k] = tilt / w->present[k];
        }
        w->rule_weight[i] = 1 / sum;
    }
    EACH(g, n) EACH(side, 2) { /* these make the balances third order where u is smooth and the gaps change gently */
        double own = w->first_gap[g], other = w->first_gap[other_gap(w, g, side)];
        w->lean[2 * g + side] = own > 0 ? 2 * own / (3 * other + own) : 1;
    }
}

/* How far along gap g its diffusion is evaluated. `inner_share` has the weight of the first point, and its place. */
INLINE double inner_point(const March *w, int g, int side) {
    const double first = w->inner_share[2 * g + 1];
    return !side ? first : first == GAUSS ? 1 - GAUSS : first + 0.5;
}

INLINE double mean_diffusion(const March *w, const int m, int g, int k) {
    const double *D = w->inner_diffusion + 2 * g * m + k, weight = w->inner_share[2 * g];
    return weight * most(0, D[0]) + (1 - weight) * most(0, D[m]);
}

/* The gaps, cells and speeds of the weights z, and the states at which the law is needed. */
INLINE void reconstruct(March *w, const int m, const double *z) {
    const int n = w->n, q = m + 1;
    const double over_dt = 1 / w->stage.dt;
    EACH(g, n) {
        double h = w->gap[g] = gap_of(w, z, q, g), over = h > 0 ? 1 / h : 0;
        EACH(k, m) w->chord[g * m + k] = (z[after(w, g) * q + 1 + k] - (w->value[g * m + k] = z[g * q + 1 + k])) * over;
    }
    EACH(i, n) {
        int last = before(w, i);
        bool pinned = is_pinned(w, i);
        w->cell[i] = (w->gap[last] + w->gap[i]) / 2, w->place[i] = pinned ? place_of(w, i, 0) : z[i * q];
        w->pace[i] = (z[i * q] - w->stage.x[i]) * over_dt;
    }
    EACH(g, n) {
        int next = after(w, g);
        double h = w->gap[g], *a = w->value + g * m, *b = w->value + next * m;
        EACH(side, 2) {
            const int knot = side ? next : g, other = other_gap(w, g, side);
            const double reach = h > 0 && w->gap[other] > 0 ? (0.5 - side) * h * w->kept_slope[knot] : 0;
            EACH(k, m) {
                double by[2], slope = limited(w->chord[g * m + k], w->chord[other * m + k], w->lean[2 * g + side], flat_slope(w, knot, k), by);
                w->pair[(2 * g + side) * m + k] = w->value[knot * m + k] + reach * slope;
            }
        }
        w->pair_place[2 * g] = h > 0 ? z[g * q] + h / 2 : w->place[g];
        w->pair_place[2 * g + 1] = h > 0 ? z[g * q] + h / 2 : w->place[next];
        if (!w->law->diffusion.given) continue;
        /* D̄ is a mean of two points. They are Gauss's, or the middles of the two parts if D jumps or bends in the gap. */
        const List levels = w->law->levels;
        const int64_t level = rank(levels.at, levels.count, least(a[0], b[0]));
        const bool parted = level < levels.count && levels.at[level] < most(a[0], b[0]);
        const double part = w->inner_share[2 * g] = parted ? (levels.at[level] - a[0]) / (b[0] - a[0]) : 0.5;
        w->inner_share[2 * g + 1] = parted ? part / 2 : GAUSS;
        EACH(side, 2) {
            double share = inner_point(w, g, side);
            EACH(k, m) w->inner[(2 * g + side) * m + k] = a[k] + (h > 0) * share * (b[k] - a[k]);
            w->inner_place[2 * g + side] = h > 0 ? z[g * q] + share * h : w->place[g];
        }
    }
}

/* F at the face of an open gap. S (2, m) is the storage of its two states. */
INLINE void face_flux(March *w, const int m, int g, const double *S, double *restrict F) {
    const double *f = w->pair_flux + 2 * g * m;
    const double pace = (w->pace[g] + w->pace[after(w, g)]) / 2;
    double jump[m];
    EACH(k, m) F[k] = (f[k] + f[m + k] - pace * (S[k] + S[m + k])) / 2, jump[k] = (S[m + k] - S[k]) / 2;
    EACH(wave, w->wave_count[g]) {
        const double *P = w->projector + (g * m + wave) * m * m;
        double lag = w->wave_speed[g * m + wave] - pace, ease = w->wave_ease[g * m + wave], size = sqrt(lag * lag + ease * ease);
        EACH(i, m) {
            double part = 0;
            EACH(j, m) part += P[i * m + j] * jump[j];
            F[i] -= size * part;
        }
    }
    if (w->law->diffusion.given) EACH(k, m) F[k] -= mean_diffusion(w, m, g, k) * w->chord[g * m + k];
}

/* Fill in the `rows` at the weights z, and give the loss: the sum of their squares. It is not finite if any is not. */
INLINE double residual(March *w, const int m, const double *z) {
    const Law *law = w->law;
    const int n = w->n, q = m + 1;
    const double t = w->stage.t, dt = w->stage.dt;
    reconstruct(w, m, z);
    evaluate(w, &law->flux, 2 * n, w->pair, w->pair_place, t, w->pair_flux);
    if (law->storage.given) {
        evaluate(w, &law->storage, 2 * n, w->pair, w->pair_place, t, w->pair_stored);
        evaluate(w, &law->storage, n, w->value, w->place, t, w->stored);
    } else {
        memcpy(w->stored, w->value, n * m * sizeof(double));
    }
    if (law->diffusion.given) evaluate(w, &law->diffusion, 2 * n, w->inner, w->inner_place, t, w->inner_diffusion);
    if (law->source.given) evaluate(w, &law->source, n, w->value, w->place, t, w->source);

    double *pull = w->nudged, loss = 0;
    EACH(g, n) {
        double *leaving = w->leaving + g * m, *entering = w->entering + g * m;
        if (w->edge[g] >= 0) {
            edge_flux(w, g, w->value + g * m, w->value + after(w, g) * m, leaving, entering);
            continue;
        }
        face_flux(w, m, g, (law->storage.given ? w->pair_stored : w->pair) + 2 * g * m, leaving);
        EACH(k, m) entering[k] = leaving[k];
        pull[g] = w->stiffness[g] * log(w->gap[g] / w->first_gap[g]);
    }
    EACH(i, n) {
        int last = before(w, i);
        double *row = w->rows + i * q, cell = w->cell[i], moved = z[i * q] - w->start[i * q];
        row[0] = moved;
        if (!is_pinned(w, i)) {
            row[0] = w->first_cell[i] * (pull[last] - pull[i] + ANCHOR * w->first_cell[i] * moved);
            EACH(k, m) row[0] += w->tilt[i * m + k] * (z[i * q + 1 + k] - w->start[i * q + 1 + k]);
            row[0] *= w->rule_weight[i];
        }
        EACH(k, m) {
            double outflow = w->leaving[i * m + k] - w->entering[last * m + k];
            if (law->source.given) outflow -= cell * w->source[i * m + k];
            row[1 + k] = (cell * w->stored[i * m + k] - w->stage.stored[i * m + k] + dt * outflow) * row_weight(w, i, k);
        }
        double own = 0;
        EACH(k, q) own += row[k] * row[k];
        if (!isfinite(own)) return w->standing.place = w->start[i * q], NAN;
        loss += own;
    }
    w->standing.work += n;
    return loss;
}
