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

/* Whether the step was small: in L1, at every knot, and in the mass that the rows still miss. `size` gets the first. */
INLINE bool is_converged(const March *w, const int m, double *size) {
    const int q = m + 1;
    double greatest = 0, missed = 0;
    *size = 0;
    EACH(k, m) {
        double moved = 0, defect = 0, range = w->ranges[k];
        EACH(i, w->n) {
            double change = fabs(w->step[i * q + 1 + k]);
            moved += w->first_cell[i] * change + fabs(w->tilt[i * m + k] * w->step[i * q]) * range * range;
            greatest = most(greatest, change / (w->law->positive[k] ? least(range, w->value[i * m + k] * SETTLED_SHARE / SETTLED) : range));
            defect += w->rows[i * q + 1 + k] * (w->first_cell[i] + w->stage.dt * w->top_speed);
        }
        *size += moved / w->sizes[k], missed += fabs(defect) * range / w->sizes[k];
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
        double share = safe_share(w, m, z);
        for (int tries = 0;; tries++, share /= 3) {
            EACH(j, count) w->trial[j] = z[j] + share * w->step[j];
            if (isfinite(loss = residual(w, m, w->trial))) break;
            if (tries == 4) return w->trouble = NOT_REAL, 0;
        }
        memcpy(z, w->trial, count * sizeof *z);
        bool converged = is_converged(w, m, &size);
        if (converged && share == 1) return w->last_loss += loss, w->steps += steps, steps;
        fresh = share < 1 || size > KEEP_JACOBIAN * last_size || (steps == 1 && size > FAR * CONVERGED * w->accuracy);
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
