/* The knots as a list from left to right, the queue of their events, and what a march records. */

/* A free knot rides a characteristic. The others are fronts: a shock, the place where u reaches a level, an edge. */
enum { KNOT, SHOCK, LEVEL, EDGE };
enum { STEP, MEETING, REVIEW };                               /* events */
enum { STRIPS, SHOCKS, EDGES, MOVES, CAUSES };                /* of error */
enum { DONE, NOT_FINITE, NO_STATE, NO_RULE, TOO_MANY, BLOW_UP, NO_MEMORY }; /* how a march ends */
enum { SAMPLES = 5, ROW = 14, COLUMNS = 7 };

/* Where in a step residuals are looked at: near the peaks of a cubic's error, of whichever kind. */
static const double SAMPLED[SAMPLES] = {0, 0.15, 0.5, 0.85, 1};
static const double LOBATTO[4] = {0, 0.27639320225002106, 0.7236067977499790, 1};

typedef struct { double c[4]; } Cubic;

/* ∫ |residual| dx over a strip: all of it, the part that a knot in the middle would mend, and that of each end.
 * `sag` is the height of the parabola that has the second part's mean. */
typedef struct { double all, bend, end[2], sag; } Residual;

/* The strip to the right of a node. It is one cell for as long as neither of its nodes takes a new path. */
typedef struct {
    int open, event;
    double since, until, bulge;
    int64_t cell;
    Residual gathered, rates[SAMPLES];
} Strip;

/* Sides are 0 for left and 1 for right. Paths are cubics in (t − start) / span. */
typedef struct Node {
    struct Node *next[2], *waiting;
    const Region *region[2]; /* null outside the domain */
    const Edge *edge;
    int kind, moving, queued, gone;
    int upwind;  /* of a LEVEL */
    int stalls;  /* meetings in a row that took no time */
    int hurried; /* about how many steps in a row were as short as they may be */
    double start, span, until, stride;
    double first_stride; /* of the nodes that it gives off */
    double lap; /* the domain's length for the node at periodic ends, which lies at both */
    Cubic x, u[2];
    Span band;
    Strip strip;
    int64_t row[2], place;
    int lean[2]; /* from a level, of the strips for which those rows were saved */
    double due;
} Node;

typedef struct { char *at; int64_t count, room; } Buffer;
typedef struct { double since, until; int64_t row[2], after; } Cell;
typedef struct { double since, until, amount[SAMPLES - 1]; } Charge;

/* What Python asks and is told. `binding.py` mirrors it. */
typedef struct {
    double from, to, allowance;
    double size; /* of the solution so far, to which the allowance is relative */
    int64_t most_rows, most_knots, least_squares;
    int64_t knots;
    const double *state; /* for each knot: x, left value, right value, edge or −1, its strip's bend, stride, bulge */
    List looks;          /* the times at which the solution's size is wanted */
    double range[2];     /* of the values so far */
    double doubts[2], drift; /* of the traces at the two ends: see `inlets.h` */
    double failure[3];   /* x, u and t */
    double causes[CAUSES];
    int64_t rows, cells, flows, sizes, peak, events;
} Order;

typedef struct {
    Law law;
    Order *order;
    double now, width, instant; /* a typical strip's width, and a time too short to matter */
    int status;
    Node *first, *spare, *waiting, *last_waiting;
    int64_t knots;
    Buffer queue, pools, closed, rows, cells, charges, swells, flows, sizes, scratch;
    Waves waves;
    jmp_buf escape;
} March;

static void fail(March *m, int status, double x, double u) {
    m->status = status;
    m->order->failure[0] = x, m->order->failure[1] = u, m->order->failure[2] = m->now;
    longjmp(m->escape, 1);
}

static void *extend(March *m, Buffer *buffer, size_t size) {
    if (buffer->count == buffer->room) {
        char *larger = realloc(buffer->at, (2 * buffer->room + 64) * size);
        if (!larger) fail(m, NO_MEMORY, 0, 0);
        buffer->at = larger, buffer->room = 2 * buffer->room + 64;
    }
    return buffer->at + size * buffer->count++;
}

#define PUSH(m, buffer, type) ((type *)extend(m, &(m)->buffer, sizeof(type)))
#define ITEMS(m, buffer, type) ((type *)(m)->buffer.at)

/* The error that one strip or step may add. It grows with the solution, as the tolerance does. */
static inline double allowance(const March *m) { return m->order->allowance * m->order->size; }

static inline double value(const Cubic *p, double s) { return p->c[0] + s * (p->c[1] + s * (p->c[2] + s * p->c[3])); }
static inline double slope(const Cubic *p, double s) { return p->c[1] + s * (2 * p->c[2] + 3 * s * p->c[3]); }
static inline Cubic constant(double c) { return (Cubic){{c, 0, 0, 0}}; }

/* The cubic with these values at Lobatto's points. A constant comes out exactly. */
static Cubic through(const double y[4]) {
    double p = LOBATTO[1], q = LOBATTO[2], a = (y[1] - y[0]) / p, b = (y[2] - y[0]) / q, c = y[3] - y[0];
    double first = (b - a) / (q - p), second = ((c - b) / (1 - q) - first) / (1 - p);
    return (Cubic){{y[0], a - p * first + p * q * second, first - (p + q) * second, second}};
}

/* The same curve, from s = from over a length `span`. */
static inline Cubic part(const Cubic *p, double from, double span) {
    return (Cubic){{value(p, from), slope(p, from) * span, (p->c[2] + 3 * from * p->c[3]) * span * span, p->c[3] * span * span * span}};
}

/* Where in [0, 1] a cubic first passes zero on its way below −slack; infinite if never. `lowest` is its minimum. */
static double first_descent(const Cubic *p, double slack, double *lowest) {
    double a = 3 * p->c[3], b = p->c[2], c = p->c[1], square = b * b - a * c, stops[3] = {1, 1, 1};
    if (square > 0) {
        double q = -(b + copysign(sqrt(square), b)), one = a != 0 ? q / a : 1, other = c / q;
        stops[0] = clamp(least(one, other), 0, 1), stops[1] = clamp(most(one, other), 0, 1);
    }
    double from = 0;
    *lowest = p->c[0];
    for (int i = 0; i < 3; from = stops[i++]) {
        double to = stops[i], end = value(p, to);
        if (!(end < -slack) || !(end < value(p, from))) {
            *lowest = least(*lowest, end);
            continue;
        }
        if (value(p, from) <= 0) return from;
        for (double s = (from + to) / 2; to - from > 1e-16 * to;) { /* Newton's rule inside a bracket */
            double y = value(p, s), step = y / slope(p, s);
            if (y > 0) from = s; else to = s;
            if (fabs(step) <= 2e-16 * s) return s;
            s = s - step > from && s - step < to ? s - step : (from + to) / 2;
            if (s == from || s == to) break;
        }
        return to;
    }
    return INFINITY;
}

/* The least to which a foreseen event cuts a step. It doubles while that keeps happening, so that no node is held up for ever. */
static inline double shortest(const March *m, const Node *n) {
    return n->hurried <= MOST_STALLS ? m->instant : most(m->instant, least(ldexp(m->instant, n->hurried - MOST_STALLS), BRIEF * m->width));
}

/* A strip's end at some time, with its velocity. The left one may carry the strip's b and b′ of `bulges.h`. */
typedef struct { double x, u, speed, growth, bulge, swell; } End;

static inline End end_of(const Node *n, int side, double t) {
    double s = (t - n->start) / n->span;
    return (End){value(&n->x, s) + (side ? 0 : n->lap), value(n->u + side, s), slope(&n->x, s) / n->span, slope(n->u + side, s) / n->span};
}

/* The far end of the strip on one side of a node, now. */
static inline End across(const March *m, const Node *n, int side) { return end_of(n->next[side], !side, m->now); }

static inline double width_beside(const March *m, const Node *n, int side) {
    return fabs(across(m, n, side).x - end_of(n, side, m->now).x);
}

/* The strip on one side of a node. */
static inline Strip *strip_beside(Node *n, int side) { return side ? &n->strip : &n->next[0]->strip; }

static void charge(March *m, int cause, Charge amounts) {
    double sum = 0;
    for (int k = 0; k < SAMPLES - 1; k++) sum += amounts.amount[k];
    if (sum == 0) return;
    *PUSH(m, charges, Charge) = amounts;
    m->order->causes[cause] += sum;
}

/* Add the area by which v has just been changed to the bound. */
static inline void charge_area(March *m, double area) { charge(m, MOVES, (Charge){m->now, m->now, {area}}); }

/* Add a rate that was sampled from `since` until now. Between two samples the greater counts. */
static void charge_rates(March *m, int cause, double since, const double rates[SAMPLES]) {
    Charge amounts = {since, m->now, {0}};
    for (int k = 0; k < SAMPLES - 1; k++)
        amounts.amount[k] = MARGIN * most(rates[k], rates[k + 1]) * (SAMPLED[k + 1] - SAMPLED[k]) * (m->now - since);
    charge(m, cause, amounts);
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

static void schedule(March *m, Node *n) {
    n->due = n->region[1] ? least(n->until, n->strip.until) : n->until;
    sift(m, n);
}

/* Put a node among those that wait for a new path. */
static void await_path(March *m, Node *n) {
    if (n->queued) return;
    n->queued = 1, n->waiting = NULL;
    if (m->waiting) m->last_waiting->waiting = n; else m->waiting = n;
    m->last_waiting = n;
}

static Node *new_node(March *m, const Region *region, double x, double a, double b) {
    if (++m->knots > m->order->most_knots) fail(m, TOO_MANY, x, a);
    if (m->knots > m->order->peak) m->order->peak = m->knots;
    if (!m->spare) {
        enum { POOL = 256 };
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
    n->gone = 1, m->knots--;
    Node *last = ITEMS(m, queue, Node *)[--m->queue.count];
    if (last != n) last->place = n->place, sift(m, last);
    *PUSH(m, closed, Node *) = n;
}
