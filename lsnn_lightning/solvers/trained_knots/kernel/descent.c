/* Training one stage. There are as many rows as weights, so a Gauss-Newton step is one banded solve. */
#include "march.h"

/* The share of the step that shrinks no gap too much, moves no value too far, and keeps a positive field so. */
INLINE double safe_share(const March *w, const int m, const double *z) {
    const int q = m + 1;
    const double *step = w->step;
    double excess = 1;
    EACH(i, w->n) {
        if (w->edge[i] < 0) excess = most((step[i * q] - step[after(w, i) * q]) / (MOST_SHRINK * w->gap[i]), excess);
        EACH(k, m) {
            double u = z[i * q + 1 + k], change = step[i * q + 1 + k];
            excess = most(fabs(change) / (MOST_CHANGE * most(w->ranges[k], fabs(u))), excess);
            if (w->law->positive[k]) excess = most(-change / (MOST_SHRINK * u), excess);
        }
    }
    return 1 / excess;
}

/* Where the storage steepens, as at a latent heat, a `change` of the values u (n, m) stores far more than its slopes foresee,
 * and Newton's method goes round in circles. At such a knot the change is cut to where it stores what was foreseen. */
static void temper(March *w, const double *u, const double *by_stored, double *change, int stride) {
    const int m = w->m, n = w->n;
    double *moved = w->nudged, *found = moved + n * m, *foreseen = found + n * m, *low = foreseen + n, *high = low + n;
    EACH(i, n) {
        foreseen[i] = w->accuracy * w->accuracy, low[i] = 0, high[i] = 2;
        EACH(k, m) {
            double sum = 0;
            EACH(j, m) sum += by_stored[(i * m + k) * (m + 1) + 1 + j] * change[i * stride + j];
            foreseen[i] += fabs(sum) / w->ranges[k];
        }
    }
    for (int round = 0, open = 1; open && round < BISECTIONS; round++) {
        EACH(i, n) EACH(k, m) moved[i * m + k] = u[i * m + k] + (low[i] + high[i]) / 2 * change[i * stride + k];
        evaluate(w, &w->law->storage, n, moved, w->place, w->t, found);
        open = 0;
        EACH(i, n) {
            double share = (low[i] + high[i]) / 2, stored = 0;
            EACH(k, m) stored += fabs(found[i * m + k] - w->stored[i * m + k]) / w->ranges[k];
            if (!(stored <= STEEPER * foreseen[i])) high[i] = share;
            else if (share < 1 && stored < foreseen[i]) low[i] = share;
            else low[i] = high[i] = share;
            open += low[i] < high[i];
        }
    }
    EACH(i, n) EACH(k, m) change[i * stride + k] *= (low[i] + high[i]) / 2;
}

/* A value that would cross a level of the diffusion halts just past it, where the next step sees its new slope. */
static bool halt_at_levels(March *w, const double *z) {
    const List levels = w->law->levels;
    bool halted = false;
    EACH(i, w->n * (levels.count > 0)) {
        double from = z[2 * i + 1], *to = w->trial + 2 * i + 1;
        int64_t own = rank(levels.at, levels.count, from), way = sign(rank(levels.at, levels.count, *to) - own);
        if (!way) continue;
        double past = levels.at[own - (way < 0)] + way * PAST_LEVEL * w->ranges[0];
        if (way * (*to - past) > 0) *to = past, halted = true;
    }
    return halted;
}

/* Whether the step was small: in L1, at every knot, and in the mass that the rows still miss. `size` gets the first. */
INLINE bool is_converged(const March *w, const int m, double *size) {
    const int q = m + 1;
    double greatest = 0, missed = 0;
    *size = 0;
    EACH(k, m) {
        double moved = 0, defect = 0, range = w->present[k];
        EACH(i, w->n) {
            double change = fabs(w->step[i * q + 1 + k]);
            moved += w->first_cell[i] * change + fabs(w->tilt[i * m + k] * w->step[i * q]) * range * range;
            greatest = most(greatest, change / (w->law->positive[k] ? least(range, w->value[i * m + k] * SETTLED_SHARE / SETTLED) : range));
            defect += w->rows[i * q + 1 + k] * (w->first_cell[i] + w->stage.dt * w->top_speed);
        }
        *size += moved / w->sizes[k], missed += fabs(defect) * w->ranges[k] / w->sizes[k];
    }
    return most(*size, missed) < CONVERGED * w->accuracy && greatest < SETTLED;
}

INLINE int train_fields(March *w, const int m, double *z) {
    const int q = m + 1, count = w->n * q;
    w->trouble = NOT_REAL;
    if (!freeze(w, m, z)) return 0;
    double loss = residual(w, m, z), last_size = INFINITY, size;
    if (!isfinite(loss)) return 0;
    w->first_loss += loss;
    bool fresh = true;
    for (int steps = 1; steps <= MOST_STEPS; steps++) {
        w->trouble = STALLED;
        if (fresh && (jacobian(w, m, z), !factorise(w, q))) return 0;
        solve(w, q, w->rows, w->step);
        EACH(i, w->n) if (is_pinned(w, i)) w->step[i * q] = 0;
        const bool curved = w->law->storage.given && !w->law->storage.linear;
        double share = safe_share(w, m, z);
        if (curved && fresh) temper(w, w->value, w->by_stored, w->step + 1, q);
        bool halted = false;
        for (int tries = 0;; tries++, share /= 3) {
            EACH(j, count) w->trial[j] = z[j] + share * w->step[j];
            halted = m == 1 && halt_at_levels(w, z);
            if (isfinite(loss = residual(w, m, w->trial))) break;
            if (tries == 4) return w->trouble = NOT_REAL, 0;
        }
        memcpy(z, w->trial, count * sizeof *z);
        bool converged = is_converged(w, m, &size);
        if (converged && share == 1) return w->last_loss += loss, w->steps += steps, steps;
        fresh = share < 1 || halted || size > KEEP_JACOBIAN * last_size || (steps == 1 && size > FAR * CONVERGED * w->accuracy);
        last_size = size;
    }
    return 0;
}

/* Train the weights z (n, q), which hold a first guess, on the present stage. Gives the steps, or 0 if it has failed.
 * The compiler makes a copy for each usual number of fields, in which the loops over them are unrolled. */
static int train(March *w, double *z) {
    switch (w->m) {
        case 1: return train_fields(w, 1, z);
        case 2: return train_fields(w, 2, z);
        case 3: return train_fields(w, 3, z);
        default: return train_fields(w, w->m, z);
    }
}

/* Take the knots as the slab's start. */
static void begin_slab(March *w) {
    const int m = w->m, q = m + 1;
    EACH(i, w->n) memcpy(w->start + i * q, w->knots + i * row_width(m), q * sizeof(double));
    set_rule(w, m);
}

static bool freeze_knots(March *w) { return begin_slab(w), freeze(w, w->m, w->start); }
