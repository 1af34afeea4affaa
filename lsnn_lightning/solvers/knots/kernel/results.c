/* A finished march, as the arrays that Python reads. */
#include "march.h"

/* Spread the charges of one sign over `bins` equal parts of the block. Those that cover whole bins are added up as
 * rates, in the room that follows the amounts. */
static void bin_charges(const March *m, const Buffer *charges, int way, int64_t bins, double *amounts) {
    double *rates = amounts + bins;
    double from = m->block->start, scale = bins / (m->block->end - from), rate = 0;
    for (const Charge *c = (const Charge *)charges->at, *end = c + charges->count; c < end; c++)
        for (int k = 0; k < SAMPLES - 1; k++) {
            double amount = way * c->amount[k];
            if (amount <= 0) continue;
            double a = scale * (c->since + SAMPLED[k] * (c->until - c->since) - from);
            double b = scale * (c->since + SAMPLED[k + 1] * (c->until - c->since) - from);
            int64_t first = (int64_t)clamp(a, 0, bins - 1), last = (int64_t)clamp(b, 0, bins - 1);
            if (first == last) {
                amounts[first] += amount;
                continue;
            }
            double each = amount / (b - a);
            amounts[first] += each * (first + 1 - a), amounts[last] += each * (b - last);
            if (last > first + 1) rates[first + 1] += each, rates[last] -= each;
        }
    for (int64_t i = 0; i < bins; i++) amounts[i] += most(0, rate += rates[i]);
}

void march_results(const March *m, Knot *knots, SavedPath *paths, int32_t *sides, double *spans, Flow *flows,
                   Size *sizes, int64_t bins, double *charges) {
    const Node *n = m->first;
    for (int64_t i = 0; i < m->block->knots; i++, n = n->next[1]) {
        int around = i && n == m->first;
        double edge = around ? m->law.count : n->edge ? n->edge - m->law.edges : -1;
        knots[i] =
            (Knot){n->x.c[0] + around * n->lap, trace(n, 0), trace(n, 1), edge, n->strip.gathered.bend, n->stride,
                   around ? 0 : n->strip.bulge};
    }
    const Cell *cells = ITEMS(m, cells, Cell);
    for (int64_t i = cells->after; i >= 0; i = cells[i].after) {
        if (!(cells[i].until > cells[i].since)) continue;
        *sides++ = (int32_t)cells[i].row[0], *sides++ = (int32_t)cells[i].row[1];
        *spans++ = cells[i].since, *spans++ = cells[i].until;
    }
    memcpy(paths, m->rows.at, m->rows.count * sizeof(SavedPath));
    memcpy(flows, m->flows.at, m->flows.count * sizeof(Flow));
    memcpy(sizes, m->sizes.at, m->sizes.count * sizeof(Size));
    bin_charges(m, &m->charges, 1, bins, charges);
    bin_charges(m, &m->swells, 1, bins, charges + 2 * bins);
    bin_charges(m, &m->swells, -1, bins, charges + 4 * bins);
}
