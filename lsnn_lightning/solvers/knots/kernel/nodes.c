/* The knots as a ring from left to right, the queue of their events, and what a march records. */
#include "march.h"

/* End the march at once, by a jump back to `march_block`. All its memory hangs on `m`, so none is lost. */
static void fail(March *m, Halt halt, double x, double u) {
    m->block->halt = halt;
    m->block->failure[0] = x, m->block->failure[1] = u, m->block->failure[2] = m->now;
    longjmp(m->escape, 1);
}

/* Room for one more item at the end of a buffer, which may move. */
static void *extend(March *m, Buffer *buffer, size_t size) {
    if (buffer->count == buffer->room) {
        char *larger = realloc(buffer->at, (2 * buffer->room + 64) * size);
        if (!larger) fail(m, NO_MEMORY, 0, 0);
        buffer->at = larger, buffer->room = 2 * buffer->room + 64;
    }
    return buffer->at + size * buffer->count++;
}

/* The error that one strip or step may add. It grows with the solution, as the tolerance does. */
static inline double allowance(const March *m) { return m->block->allowance * m->block->size; }

/* The least to which a foreseen event cuts a step. It doubles while that keeps happening, so that no node is held up
 * for ever. */
static inline double shortest(const March *m, const Node *n) {
    return n->short_steps <= MOST_STALLS ? m->instant : most(m->instant, least(ldexp(m->instant, n->short_steps - MOST_STALLS), BRIEF * m->width));
}

/* Where one side of a node is at the time t, its value, and their rates. */
INLINE End end_of(const Node *n, int side, double t) {
    double s = (t - n->start) / n->span;
    return (End){value(&n->x, s) + (side ? 0 : n->lap), value(n->u + side, s), slope(&n->x, s) / n->span, slope(n->u + side, s) / n->span};
}

/* The far end of the strip on one side of a node, now. */
static inline End across(const March *m, const Node *n, int side) { return end_of(n->next[side], !side, m->now); }

/* The width of the strip on one side of a node, now. */
static inline double width_beside(const March *m, const Node *n, int side) {
    return fabs(across(m, n, side).x - end_of(n, side, m->now).x);
}

/* The strip on one side of a node. */
static inline Strip *strip_beside(Node *n, int side) { return side ? &n->strip : &n->next[0]->strip; }

/* Add these amounts to the error bound, and keep them with their times. */
static void charge(March *m, Charge amounts) {
    double sum = 0;
    for (int k = 0; k < SAMPLES - 1; k++) sum += amounts.amount[k];
    if (sum == 0) return;
    *PUSH(m, charges, Charge) = amounts;
}

/* Add the area by which v has just been changed to the bound. */
static inline void charge_area(March *m, double area) { charge(m, (Charge){m->now, m->now, {area}}); }

/* Add ∫ rate dt to the bound, for a rate that was sampled from `since` until now. Between two samples the greater
 * counts. But a `smooth` rate that rises ever faster, as in a strip that opens at an inlet, lies below its chords. */
static void charge_rates(March *m, double since, const double rates[SAMPLES], int smooth) {
    Charge amounts = {since, m->now, {0}};
    int convex = smooth;
    double before = 0;
    for (int k = 0; k < SAMPLES - 1 && convex; k++) {
        double rise = (rates[k + 1] - rates[k]) / (SAMPLED[k + 1] - SAMPLED[k]);
        convex = rise >= before, before = rise;
    }
    for (int k = 0; k < SAMPLES - 1; k++) {
        double rate = convex ? (rates[k] + rates[k + 1]) / 2 : most(rates[k], rates[k + 1]);
        amounts.amount[k] = MARGIN * rate * (SAMPLED[k + 1] - SAMPLED[k]) * (m->now - since);
    }
    charge(m, amounts);
}

/* The queue is a binary heap of nodes, by the time of the next event of each or of its strip. */
static void sift(March *m, Node *n) {
    Node **heap = ITEMS(m, queue, Node *);
    int64_t i = n->place;
    for (; i && n->due < heap[(i - 1) / 2]->due; i = (i - 1) / 2) (heap[i] = heap[(i - 1) / 2])->place = i;
    for (int64_t child; (child = 2 * i + 1) < m->queue.count; i = child) {
        child += child + 1 < m->queue.count && heap[child + 1]->due < heap[child]->due;
        if (!(heap[child]->due < n->due)) break;
        (heap[i] = heap[child])->place = i;
    }
    (heap[i] = n)->place = i;
}

/* Move a node to the place of its next event in the queue. */
static void schedule(March *m, Node *n) {
    n->due = n->region[1] ? least(n->until, n->strip.until) : n->until;
    sift(m, n);
}

/* Put a node among those that wait for a new path. */
static void await_path(March *m, Node *n) {
    if (n->queued) return;
    n->queued = UNSETTLED, n->waiting = NULL;
    if (m->waiting) m->last_waiting->waiting = n; else m->waiting = n;
    m->last_waiting = n;
}

/* A node at x with the values a on its left and b on its right. It waits for a path, and is in no list yet. */
static Node *new_node(March *m, const Region *region, double x, double a, double b) {
    if (++m->knots > m->block->most_knots) fail(m, TOO_MANY, x, a);
    if (m->knots > m->peak) m->peak = m->knots;
    if (!m->spare) {
        Node **pool = PUSH(m, pools, Node *);
        if (!(*pool = malloc(POOL * sizeof(Node)))) fail(m, NO_MEMORY, 0, 0);
        for (int i = POOL - 1; i >= 0; i--) (*pool)[i].waiting = m->spare, m->spare = *pool + i;
    }
    Node *n = m->spare;
    m->spare = n->waiting;
    *n = (Node){.region = {region, region}, .start = m->now, .span = 1, .stride = INFINITY, .first_stride = INFINITY, .due = INFINITY,
                .x = constant(x), .u = {constant(a), constant(b)}, .strip.cell = -1, .place = m->queue.count};
    *PUSH(m, queue, Node *) = n;
    await_path(m, n);
    return n;
}

/* A new node right beside n. The strip that was there, which must be closed, now ends on the new one. */
static Node *insert(March *m, Node *n, int side, double a, double b) {
    Node *new = new_node(m, n->region[side], end_of(n, side, m->now).x, a, b);
    new->next[side] = n->next[side], new->next[!side] = n;
    n->next[side]->next[!side] = new, n->next[side] = new;
    new->stalls = n->stalls, new->stride = n->first_stride;
    if (side) new->strip = n->strip, n->strip = (Strip){.cell = -1};
    *PUSH(m, closed, Node *) = new;
    return new;
}

/* Take a stopped node out of the list. Its memory is freed once the event is over. */
static void unlink_node(March *m, Node *n) {
    n->next[0]->next[1] = n->next[1], n->next[1]->next[0] = n->next[0];
    n->gone = UNLINKED, m->knots--;
    Node *last = ITEMS(m, queue, Node *)[--m->queue.count];
    if (last != n) last->place = n->place, sift(m, last);
    *PUSH(m, closed, Node *) = n;
}
