/* The state of a march, and the functions that its files share.
 *
 * The solution v is straight between *nodes*, each of which moves on a cubic path for one step at a time. The piece
 * between two nodes is a *strip*, and a strip between two changes of path is a *cell*. Every residual is *charged* to
 * the error bound. A strip or step whose error would pass the *allowance* is split or shortened.
 *
 * march.c takes the events in order of time. At each, nodes stop, settle.c decides what they become, paths.c and
 * fronts.c give them new paths, and strips.c begins the cells beside them. */
#pragma once

#include <setjmp.h>

#include "riemann.h"

/* A free knot rides a characteristic. The others are fronts: a shock, the place where u reaches a level, an edge. */
typedef enum { KNOT, SHOCK, LEVEL, EDGE } Kind;

/* Why a cell ends: a node's step does, its nodes meet, or it has used up its allowance. */
typedef enum { STEP, MEETING, REVIEW } Event;

/* A node moves, or has stopped and must be settled, or needs only a path. */
typedef enum { NOT_WAITING, UNSETTLED, SETTLED } Wait;

/* A node that leaves the ring is still pointed to until the event is over. */
typedef enum { IN_RING, UNLINKED, FREED } Fate;

/* Where in a step residuals are looked at: near the peaks of a cubic's error, of whichever kind. */
enum { SAMPLES = 5 };
static const double SAMPLED[SAMPLES] = {0, 0.15, 0.5, 0.85, 1};

/* ∫ |residual| dx over a strip: all of it, the part that a knot in the middle would mend, and that of each end.
 * `sag` is the height of the parabola that has the second part's mean. */
typedef struct { double all, bend, end[2], sag; } Residual;

/* See `wobbles.c`. A knot's step has a wobble in place and in value, and its speed is off by up to `slip`. That lifts an
 * end of a strip by s (1 − s) factor(s), at the share s of its cell. */
typedef struct { double x, u, slip; } Wobble;
typedef struct { Cubic factor; double slip; } Lift;

/* The strip to the right of a node. It is one cell for as long as neither of its nodes takes a new path. */
typedef struct {
    int open;
    Event event;
    double since, until, bulge;
    int64_t cell;
    Residual gathered, rates[SAMPLES];
    Lift lifts[2];
} Strip;

/* Sides are 0 for left and 1 for right. Paths are cubics in (t − start) / span. */
typedef struct Node {
    struct Node *next[2], *waiting;
    const Region *region[2]; /* null outside the domain */
    const Edge *edge;
    Kind kind;
    Wait queued;
    Fate gone;
    int moving;
    int upwind;  /* of a LEVEL */
    int stalls;  /* meetings in a row that took no time */
    int short_steps; /* about how many steps in a row were as short as they may be */
    double start, span, until, stride;
    double first_stride; /* of the nodes that it emits */
    double lap; /* the domain's length for the node at periodic ends, which lies at both */
    Cubic x, u[2];
    Wobble wobble;
    Span band; /* the levels between which a free knot's value lies */
    Strip strip;
    int64_t row[2], place; /* its saved paths, or −1, and its place in the queue */
    int lean[2]; /* from a level, of the strips for which those rows were saved */
    double due;  /* the time of its next event, or of its strip's */
} Node;

typedef struct { char *at; int64_t count, room; } Buffer; /* an array that grows */

/* The cells form a list from left to right, by the index `after`. */
typedef struct { double since, until; int64_t row[2], after; } Cell;

/* Error, by the parts of a time that lie between the SAMPLED shares. */
typedef struct { double since, until, amount[SAMPLES - 1]; } Charge;

struct March {
    Law law;
    Block *block;
    double now, width, instant; /* a typical strip's width, and a time too short to matter */
    Node *first, *spare, *waiting, *last_waiting; /* the ring's start, free nodes, and those that have stopped */
    int64_t knots, peak, events;                  /* nodes now and at most, and events so far */
    Buffer queue, pools, closed, scratch;              /* `closed` has the nodes whose strips must begin new cells */
    Buffer rows, cells, charges, swells, flows, sizes; /* the results. `swells` are changes of the bulges' area */
    Waves waves;
    Cubic outside[2]; /* what waits at each end, during that side's step */
    jmp_buf escape;
};

/* A strip's end at some time, with its velocity. The left one may carry the strip's b and b′ of `bulges.c`, and
 * either may have been lifted. */
typedef struct { double x, u, speed, growth, bulge, swell, lift, slip; } End;

/* The residual at one point of a strip, times its width; the flux there and its slope; and the parts v_t − s and s
 * of the first. */
typedef struct { double r, f, speed, rest, source; } Sample;

#define PUSH(m, buffer, type) ((type *)extend(m, &(m)->buffer, sizeof(type)))
#define ITEMS(m, buffer, type) ((type *)(m)->buffer.at)

typedef struct { Cubic x, u; } Path; /* of one step */

/* ---- nodes.c */
static void fail(March *m, Halt halt, double x, double u);
static void *extend(March *m, Buffer *buffer, size_t size);
static inline double allowance(const March *m);
static inline double shortest(const March *m, const Node *n);
static inline End end_of(const Node *n, int side, double t);
static inline End across(const March *m, const Node *n, int side);
static inline double width_beside(const March *m, const Node *n, int side);
static inline Strip *strip_beside(Node *n, int side);
static void charge(March *m, Charge amounts);
static inline void charge_area(March *m, double area);
static void charge_rates(March *m, double since, const double rates[SAMPLES], int smooth);
static void schedule(March *m, Node *n);
static void await_path(March *m, Node *n);
static Node *new_node(March *m, const Region *region, double x, double a, double b);
static Node *insert(March *m, Node *n, int side, double a, double b);
static void unlink_node(March *m, Node *n);

/* ---- residual.c */
static inline Sample sample(const Law *law, const Region *region, const End *a, const End *b, double share, double t, int clear);
static Residual parabolic_residual(const Law *law, const Region *region, End a, End b, double t);
static Residual residual(const Law *law, const Region *region, End a, End b, double t, int *parabolic);

/* ---- bulges.c */
static inline double area_of(double bulge);
static void set_bulge(March *m, Strip *strip, double bulge);
static void flatten(March *m, Strip *strip, double t);
static int follow_bulge(March *m, Node *n, double rates[SAMPLES]);

/* ---- wobbles.c */
static inline double wobble_of(const double defects[2], int smooth, double *rest);
static void choose_lifts(const March *m, Node *n);
static inline End lifted_end(const Node *n, int side, double s);
static void record_lifts(March *m, const Node *n);

/* ---- strips.c */
static void open_strip(March *m, Node *n);
static void close_strip(March *m, Node *n);

/* ---- inlets.c */
static inline int is_open(const Node *n);
static double trace_error_of_step(const March *m, const Node *n);
static void follow_trace_error(March *m, const Node *n, double rates[SAMPLES]);

/* ---- queues.c */
static inline int is_fed(const Node *n);
static void settle_queue(March *m, const Node *n);
static void follow_queue(March *m, const Node *n);
static double queue_defect(const March *m, const Node *n, double t);
static void end_at_empty_queue(const March *m, Node *n);
static void record_queue(March *m, const Node *n);

/* ---- paths.c */
static Path characteristic(const March *m, const Region *region, Span band, double x, double u, double dt, double drift);
static inline double time_to_close(double gap, double rate);
static double longest_step(const March *m, const Node *n, double speed);
static inline int skips(const March *m, const Node *n, const Cubic *x, double dt);
static int accept_step(const March *m, Node *n, double dt, double error, double allowed);
static void begin_step(March *m, Node *n, double dt);
static void end_at_level(const March *m, Node *n, int side, Span band);
static void step_knot(March *m, Node *n);

/* ---- fronts.c */
static inline void curves_at(const March *m, const Node *n, double x, double t, FluxCurve curves[2]);
static double front_defect(const March *m, const Node *n, double t);
static inline int way_to(double f, double flow, int side);
static void step_front(March *m, Node *n);

/* ---- settle.c */
static inline double trace(const Node *n, int side);
static void settle_point(March *m, Node *n, int may_split);
static void settle(March *m, Node *n);

/* ---- size.c */
static void record_size(March *m, double t);
