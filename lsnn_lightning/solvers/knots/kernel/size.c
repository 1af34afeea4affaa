/* The solution's size, ∫ |v − median v| dx, to which the tolerance is relative. */
#include "march.h"

typedef struct { double low, high, width; } Piece;

/* The median by halving. Pieces that fall outside the bracket are moved to the back and looked at no more. */
static double median(Piece *pieces, int64_t count, double low, double high, double half) {
    double below = 0;
    for (int round = 0; round < 60; round++) {
        double middle = (low + high) / 2, measure = below;
        for (int64_t i = 0; i < count; i++) {
            Piece p = pieces[i];
            measure += p.high <= middle ? p.width : p.low < middle ? p.width * (middle - p.low) / (p.high - p.low) : 0;
        }
        if (measure >= half) high = middle; else low = middle;
        for (int64_t i = count - 1; i >= 0; i--) {
            Piece p = pieces[i];
            if (p.high >= low && p.low <= high) continue;
            below += p.high < low ? p.width : 0;
            pieces[i] = pieces[--count], pieces[count] = p;
        }
    }
    return high;
}

/* Record ∫ |v − median v| dx at the time t, exactly for straight strips, and renew the scales that follow from it. */
static void record_size(March *m, double t) {
    double low = INFINITY, high = -INFINITY, length = 0, size = 0;
    const Node *n = m->first;
    m->scratch.count = 0;
    do {
        End a = end_of(n, 1, t), b = end_of(n->next[1], 0, t);
        Piece piece = *PUSH(m, scratch, Piece) = (Piece){least(a.u, b.u), most(a.u, b.u), most(0, b.x - a.x)};
        low = least(low, piece.low), high = most(high, piece.high), length += piece.width;
    } while ((n = n->next[1]) != m->first && n->region[1]);
    Piece *pieces = ITEMS(m, scratch, Piece);
    double middle = median(pieces, m->scratch.count, low, high, length / 2);
    for (int64_t i = 0; i < m->scratch.count; i++) {
        double a = pieces[i].low - middle, b = pieces[i].high - middle;
        size += pieces[i].width * (a < 0 && b > 0 ? (a * a + b * b) / (b - a) : fabs(a + b)) / 2;
    }
    m->block->size = most(m->block->size, size);
    m->width = cbrt(m->block->allowance);
    m->instant = most(4 * m->law.moment, OVERLAP * allowance(m) / most(1, m->block->range[1] - m->block->range[0]));
    *PUSH(m, sizes, Size) = (Size){t, size, high - low};
}
