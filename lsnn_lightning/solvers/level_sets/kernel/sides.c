/* What a side lets in: the Godunov state between its data and the solution beside it, as level functions. */

#include "tree.h"

/* Every value λ of φ has a solution of its own. Level j is below that one's Godunov state if the inflow is
 * greater somewhere between j and the given state than anywhere between j and the inner state. This is the
 * greatest such λ, for a level whose given φ is the greater. `step` is −1 for the mirror image of all that. */
static double admitted(int64_t count, const double *inflow, const double *inner, const double *given, int64_t j,
                       int step) {
    double best = step * inner[j], ahead = 0, behind = 0;
    for (int64_t i = j, back = j - step; i >= 0 && i < count && step * given[i] > best; i += step) {
        ahead += inflow[i];
        if (ahead <= 0) continue;
        while (back >= 0 && back < count && behind - inflow[back] < ahead) behind -= inflow[back], back -= step;
        if (back < 0 || back >= count) return step * most(best, step * given[i]);
        best = most(best, least(step * given[i], step * inner[back]));
    }
    return step * best;
}

void godunov(int64_t points, int64_t count, const double *inflow, const double *inner, const double *given,
                    double *out) {
    for (int64_t at = 0; at < points * count; at += count)
        for (int64_t j = 0; j < count; j++)
            out[at + j] = admitted(count, inflow + at, inner + at, given + at, j, given[at + j] > inner[at + j] ? 1 : -1);
}
