/* Distances to the jumps of the data, which are given as small discs. */

#include "tree.h"

/* A search for the jump nearest to the point z at one level. `best` is the least squared distance so far. */
typedef struct { const Disc *discs; int64_t leaves; double slope, z[4], level, best; } Query;

/* above² + past² + gap²: how far z lies off the disc's faces, how far beyond its rim, and `slope` times how far the
 * level lies outside its values. No disc that it holds is nearer. */
INLINE double squared_distance(const Query *q, const Disc *disc) {
    double whole = 0, off = 0, gap = q->slope * most(most(disc->low - q->level, q->level - disc->high), 0);
    for (int a = 0; a < 4; a++) {
        const double way = q->z[a] - disc->centre[a];
        whole += way * way, off += way * disc->normal[a];
    }
    const double past = most(sqrt(most(whole - off * off, 0)) - disc->radius, 0);
    const double above = most(fabs(off) - disc->depth, 0);
    return above * above + past * past + gap * gap;
}

/* Branch and bound, the nearer child first. Where many discs are as near but for rounding, one of them will do. */
static void search(Query *q, int64_t disc, double distance) {
    if (distance >= q->best * AS_NEAR) return;
    if (disc >= q->leaves) {
        q->best = distance;
        return;
    }
    const double both[2] = {squared_distance(q, q->discs + 2 * disc), squared_distance(q, q->discs + 2 * disc + 1)};
    const int near = both[1] < both[0];
    search(q, 2 * disc + near, both[near]);
    search(q, 2 * disc + !near, both[!near]);
}

/* The discs lie in the first period. So search from the two nearest images of the place along each periodic axis. */
static void search_images(Query *q, const double *place, const double *period, int a) {
    if (a == 4) {
        search(q, 1, squared_distance(q, q->discs + 1));
        return;
    }
    q->z[a] = period[a] > 0 ? place[a] - period[a] * floor(place[a] / period[a]) : place[a];
    search_images(q, place, period, a + 1);
    if (period[a] > 0) {
        q->z[a] += q->z[a] < period[a] / 2 ? period[a] : -period[a];
        search_images(q, place, period, a + 1);
    }
}

/* A level that asks just what the one before it did takes that one's answer. */
void nearest(const Disc *discs, int64_t leaves, const double *period, double slope, int64_t d, int64_t count,
                    const double *z, int64_t channels, const double *levels, const double *velocities,
                    double *distances) {
    for (int64_t i = 0; i < count; i++, z += d + 1) {
        Query q = {discs, leaves, slope, {0}, NAN, 0};
        double place[4] = {0}, before = NAN;
        for (int64_t j = 0; j < channels; j++, distances++) {
            int same = levels[j] == q.level && *distances == before;
            for (int a = 0; a < 4; a++) {
                const double next = (a < d ? z[a] : 0) + z[d] * velocities[4 * j + a];
                same &= next == place[a], place[a] = next;
            }
            if (!same) {
                q.level = levels[j], before = *distances, q.best = before * before;
                search_images(&q, place, period, 0);
            }
            *distances = sqrt(q.best);
        }
    }
}
