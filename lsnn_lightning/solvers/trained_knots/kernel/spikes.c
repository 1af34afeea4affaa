/* Spikes within shocks are cut off the knots that are written. The march itself keeps them.
 *
 * Numerical viscosity acts on every field. Within a shock it carries mass beside the momentum q, so that there
 * q = w h + const + ε ∂x h. The last term is a spike a few least gaps wide. It holds next to nothing, but at a slow shock
 * q hardly jumps, and the spike can be many times that jump.
 */
#include "march.h"

/* Lower the peak of `way` · S_k at knot i to the level at which it is SPIKE_GAPS least gaps wide, and give whether
 * it was lowered. A wider peak stays as it is, and so does one that holds much mass, or that rises to an edge. */
static bool cut_peak(March *w, int i, int k, double way) {
    const int column = 1 + w->m + k;
    double level = way * knot(w, i)[column], span = 0, cells = cell_of(w, i), lost = 0;
    int first = i, last = i;
    while (!is_pinned(w, first) && !is_pinned(w, last)) {
        const double left = way * knot(w, before(w, first))[column], right = way * knot(w, after(w, last))[column];
        const double next = most(left, right);
        span += width(w, left > right ? before(w, first) : last), lost += cells * (level - next);
        if (next > level || span > SPIKE_GAPS * w->thin) break;
        if (lost > SPIKE_MASS * w->allowance * w->sizes[k]) return false;
        level = next, cells += cell_of(w, left > right ? (first = before(w, first)) : (last = after(w, last)));
    }
    if (level == way * knot(w, i)[column]) return false;
    for (int j = first; j != after(w, last); j = after(w, j)) knot(w, j)[column] = way * level;
    return true;
}

/* Cut every spike of a system, and give its mass to the other knots. */
static void cut_spikes(March *w) {
    bool changed = false;
    EACH(k, w->m * (w->m > 1)) EACH(i, w->n) {
        const int column = 1 + w->m + k;
        const double own = knot(w, i)[column], rise = own - knot(w, before(w, i))[column];
        if (rise * (knot(w, after(w, i))[column] - own) < 0) changed |= cut_peak(w, i, k, sign(rise));
    }
    if (changed) keep_totals(w), hold_stored(w);
}
