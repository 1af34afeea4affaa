/* The slopes of the rows of `balances.c` by the weights, by the chain rule. Only the law's own slopes are differences. */
#include "march.h"

/* Add `factor` times slopes (m, q) by one knot's weights to the balances of another. */
INLINE void add_slopes(March *w, const int m, int row, int column, double factor, const double *slopes) {
    double *restrict into = block(w, m + 1, row, column) + m + 1;
    EACH(j, m * (m + 1)) into[j] += factor * slopes[j];
}

/* by (4, m, q): the slopes of an open gap's F by the weights of the knots from g − 1 to g + 2. */
INLINE void face_slopes(March *w, const int m, int g, double by[4][m][m + 1]) {
    const int q = m + 1, next = after(w, g);
    const bool stores = w->law->storage.given;
    const double pace = (w->pace[g] + w->pace[next]) / 2, *S = (stores ? w->pair_stored : w->pair) + 2 * g * m;
    double Q[m][m], by_pace[m], by_state[m][q];
    EACH(i, m) {
        by_pace[i] = -(S[i] + S[m + i]) / 2;
        EACH(j, m) Q[i][j] = 0;
    }
    EACH(wave, w->wave_count[g]) {
        const double *P = w->projector + (g * m + wave) * m * m;
        double lag = w->wave_speed[g * m + wave] - pace, ease = w->wave_ease[g * m + wave], size = sqrt(lag * lag + ease * ease);
        double turn = lag / size / 2;
        EACH(i, m) EACH(j, m) Q[i][j] += size * P[i * m + j], by_pace[i] += turn * P[i * m + j] * (S[m + j] - S[j]);
    }
    memset(by, 0, 4 * m * q * sizeof(double));
    EACH(i, m) by[1][i][0] = by[2][i][0] = by_pace[i] / (2 * w->stage.dt);

    EACH(side, 2) { /* L and then R. Each is its knot's value, and ± h/2 times the limited slope there */
        const int knot = side ? next : g;
        const double way = 1 - 2 * side, *by_flux = w->by_flux + (2 * g + side) * m * q;
        const double *by_stored = w->by_stored + (2 * g + side) * m * q;
        EACH(i, m) EACH(j, q) {
            double sum = by_flux[i * q + j];
            if (stores) EACH(k, m) sum += (way * Q[i][k] - (i == k) * pace) * by_stored[k * q + j];
            else if (j) sum += way * Q[i][j - 1] - (i == j - 1) * pace;
            by_state[i][j] = sum / 2;
        }
        EACH(i, m) by[1][i][0] += by_state[i][0] / 2, by[2][i][0] += by_state[i][0] / 2;
        EACH(i, m) EACH(k, m) by[1 + side][i][1 + k] += by_state[i][1 + k];
        const int other = other_gap(w, g, side), first = other == next ? 2 : 0; /* the other gap's first knot, in `by` */
        if (w->edge[other] >= 0) continue;
        const double half = way * w->kept_slope[knot] / 2, ratio = w->gap[g] / w->gap[other];
        EACH(k, m) {
            double own = w->chord[g * m + k], beside = w->chord[other * m + k], by_chord[2];
            double slope = limited(own, beside, w->lean[2 * g + side], flat_slope(w, knot, k), by_chord);
            double by_own = half * by_chord[0], by_other = half * ratio * by_chord[1];
            double by_gap = half * slope - by_own * own, by_other_gap = -by_other * beside;
            EACH(i, m) {
                double c = by_state[i][1 + k];
                by[1][i][1 + k] -= c * by_own, by[2][i][1 + k] += c * by_own;
                by[1][i][0] -= c * by_gap, by[2][i][0] += c * by_gap;
                by[first][i][1 + k] -= c * by_other, by[first + 1][i][1 + k] += c * by_other;
                by[first][i][0] -= c * by_other_gap, by[first + 1][i][0] += c * by_other_gap;
            }
        }
    }
    if (w->law->diffusion.given) EACH(i, m) {
        const double chord = w->chord[g * m + i], mean = mean_diffusion(w, m, g, i), over = 1 / w->gap[g];
        const bool parted = w->inner_share[2 * g + 1] != GAUSS; /* each knot's value then moves only its own part */
        EACH(side, 2) {
            const double D = w->inner_diffusion[(2 * g + side) * m + i], share = inner_point(w, g, side);
            const double *by_diffusion = w->by_other + ((2 * g + side) * m + i) * q, way = 1 - 2 * side;
            const double weight = (D >= 0) * chord * (side ? 1 - w->inner_share[2 * g] : w->inner_share[2 * g]);
            EACH(j, q) {
                const double toward = parted && j ? side / 2.0 : share, from = parted && j ? !side / 2.0 : 1 - share;
                by[1][i][j] -= weight * from * by_diffusion[j], by[2][i][j] -= weight * toward * by_diffusion[j];
            }
            by[1 + side][i][1 + i] += way * (parted ? most(0, D) : mean) * over, by[1 + side][i][0] -= way * mean * over * chord;
        }
    }
}

/* An edge's flux depends only on the values of its two knots. There are few edges, so differences will do. */
static void add_edge(March *w, int g) {
    const int m = w->m, q = m + 1, knots[2] = {g, after(w, g)};
    double u[2][m], flux[2][m];
    EACH(side, 2) EACH(k, m) {
        EACH(j, m) u[0][j] = w->value[knots[0] * m + j], u[1][j] = w->value[knots[1] * m + j];
        double step = nudge(w, k, u[side][k]);
        u[side][k] += step;
        edge_flux(w, g, u[0], u[1], flux[0], flux[1]);
        EACH(row, 2) if (row == side || !is_ends(w, g)) EACH(i, m) {
            double change = row ? w->entering[g * m + i] - flux[1][i] : flux[0][i] - w->leaving[g * m + i];
            block(w, q, knots[row], knots[side])[(1 + i) * q + 1 + k] += w->stage.dt * change / step;
        }
    }
}

/* cell · (S − dt s) of each knot, its rule, and last of all the weights of its rows. */
INLINE void add_cells(March *w, const int m) {
    const Law *law = w->law;
    const int n = w->n, q = m + 1, blocks = 2 * reach_of(w) + 1;
    const double t = w->stage.t, dt = w->stage.dt;
    if (law->storage.given) slopes_of(w, &law->storage, n, w->value, w->place, t, w->stored, w->by_stored);
    if (law->source.given) slopes_of(w, &law->source, n, w->value, w->place, t, w->source, w->by_other);
    EACH(i, n) {
        const int last = before(w, i);
        double *own = block(w, q, i, i);
        if (law->storage.given) add_slopes(w, m, i, i, w->cell[i], w->by_stored + i * m * q);
        else EACH(k, m) own[(1 + k) * q + 1 + k] += w->cell[i];
        if (law->source.given) add_slopes(w, m, i, i, -dt * w->cell[i], w->by_other + i * m * q);
        EACH(side, 2) {
            const int g = side ? i : last;
            if (w->edge[g] >= 0) continue;
            double *other = block(w, q, i, side ? after(w, i) : last);
            EACH(k, m) {
                double half = (side - 0.5) * (w->stored[i * m + k] - (law->source.given ? dt * w->source[i * m + k] : 0));
                other[(1 + k) * q] += half, own[(1 + k) * q] -= half;
            }
            if (is_pinned(w, i)) continue;
            other[0] = -w->rule_weight[i] * w->first_cell[i] * w->stiffness[g] / w->gap[g], own[0] -= other[0];
        }
        if (is_pinned(w, i)) {
            own[0] = 1;
        } else {
            own[0] += w->rule_weight[i] * ANCHOR * w->first_cell[i] * w->first_cell[i];
            EACH(k, m) own[1 + k] = w->rule_weight[i] * w->tilt[i * m + k];
        }
        EACH(k, m) {
            double weight = row_weight(w, i, k), *row = w->band + position(w, i) * blocks * q * q + (1 + k) * q;
            EACH(b, blocks) EACH(j, q) row[b * q * q + j] *= weight;
        }
    }
}

/* Fill in the band at the weights whose `residual` was found last. */
INLINE void jacobian(March *w, const int m, const double *z) {
    const Law *law = w->law;
    const int n = w->n, q = m + 1;
    const double t = w->stage.t, dt = w->stage.dt;
    clear_band(w, q);
    slopes_of(w, &law->flux, 2 * n, w->pair, w->pair_place, t, w->pair_flux, w->by_flux);
    if (law->storage.given) slopes_of(w, &law->storage, 2 * n, w->pair, w->pair_place, t, w->pair_stored, w->by_stored);
    if (law->diffusion.given) slopes_of(w, &law->diffusion, 2 * n, w->inner, w->inner_place, t, w->inner_diffusion, w->by_other);
    EACH(g, n) {
        if (w->edge[g] >= 0) {
            add_edge(w, g);
            continue;
        }
        const int next = after(w, g), knots[4] = {before(w, g), g, next, after(w, next)};
        double by[4][m][q];
        face_slopes(w, m, g, by);
        for (int j = is_pinned(w, g); j < 4 - is_pinned(w, next); j++)
            add_slopes(w, m, g, knots[j], dt, by[j][0]), add_slopes(w, m, next, knots[j], -dt, by[j][0]);
    }
    add_cells(w, m);
    w->standing.work += 3 * n;
}
