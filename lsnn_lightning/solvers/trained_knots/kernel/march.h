/* A march trains one thin slab of time after another.
 *
 * The network's weights are its *knots*: for each a place and m values, q = m + 1 numbers in all. *Gap* g lies between
 * knot g and the next, and the last gap leads back to the first knot. Its middle is a *face*. Each knot owns the *cell*
 * between its two faces. A gap that is an *edge* has no width, and its two knots stay where they are.
 *
 *   march.c     a slab: two implicit stages, its error, and the length of the next
 *   descent.c   a stage: Gauss-Newton steps on its rows
 *   balances.c  the rows, which are each cell's m balances and each knot's rule of motion; jacobian.c has their slopes
 *   waves.c     the speeds at each face, frozen for a stage; edges.c, what passes an edge; banded.c, the linear solve
 *   knots.c     between slabs: split gaps, drop knots, keep the mass; start.c, the first knots
 *   spikes.c    what is cut off the knots before they are written
 */
#pragma once

#include "api.h"
#include "kernels/operations.h"
#include "constants.h"

#define EACH(i, count) for (int i = 0; i < (count); i++)

/* What the rows of a stage rest on: storage − `stored` + dt (outflow − source) = 0, with faces that set out from `x`. */
typedef struct {
    double t, dt;
    double *x, *stored;
    double *extra;     /* (2, m): added to each side's flow */
    double waiting[2]; /* what waits outside a flow side of one field */
} Stage;

/* The flux of one field beside an edge is monotone between these states, of which the first and last are far off.
 * It sets out the `way` 1 if it rises and −1 if it falls, and 0 is a flux that is level. `same` as on the other side? */
typedef struct { int count, way; bool same; double u[MOST_TURNS], f[MOST_TURNS]; } Turns;

struct March {
    const Law *law;
    double *sizes, *ranges;        /* by field, of the whole run. They grow if the solution outgrows them */
    double *present, *first_means; /* by field: its range now, and its mean at the start */
    double allowance, floor, accuracy, thin; /* the last is the least gap */
    int m, n;
    double t, dt, since, until;       /* the next slab's start and length, and the stops before and after it */
    int64_t stop;
    Standing standing;
    Status trouble; /* why the last stage failed */
    double failures, growth; /* a count of slabs that have failed lately, and the most by which the next may grow */

    /* The knots between slabs. A row of `knots` is x, u, S, and how fast x last changed. */
    double *knots, *spare, *errors, *bend;
    int32_t *edge, *spare_edge; /* by gap: the index of its Edge, or −1 */
    char *marks;
    double *totals, waiting[2]; /* ∫ S dx as the sides and the source have made it */

    /* A slab. Weights z are (n, q). */
    Stage stage;
    double *start, *first, *second, *trial, *step;
    double *tilt, *stiffness, *rule_weight, *first_gap, *first_cell, *lean; /* settled by the slab's start */
    double *through, *gained; /* (2, m) and (n, m): what the first stage let through the ends, and its sources */
    double steps, first_loss, last_loss;

    /* Frozen by `freeze`. Face n is the lower side. */
    double *speeds, *wave_speed, *wave_ease, *projector, *opening, *kept_slope, top_speed;
    int32_t *wave_count;
    double *contact; /* (edges + 1, m): what diffuses across a unit step of u. The last is for the lower side */
    Turns *turns;
    bool has_turns;

    /* Worked out by `residual`, and kept for `jacobian`. A pair is (n, 2, ...), for the two states at each face. */
    double *gap, *cell, *place, *pace, *value, *chord;
    double *pair, *pair_place, *pair_flux, *pair_stored, *inner, *inner_place, *inner_diffusion, *inner_share;
    double *stored, *source, *leaving, *entering, *rows;
    double *by_flux, *by_stored, *by_other, *nudged, *band, *registers;
};

INLINE int after(const March *w, int i) { return i + 1 == w->n ? 0 : i + 1; }
INLINE int before(const March *w, int i) { return i ? i - 1 : w->n - 1; }
INLINE bool is_pinned(const March *w, int i) { return w->edge[i] >= 0 || w->edge[before(w, i)] >= 0; }
INLINE bool is_ends(const March *w, int g) { return g == w->n - 1 && !w->law->ring; }
INLINE int row_width(int m) { return 2 * m + 2; }

/* The width of gap g, for places that are `stride` numbers apart. */
INLINE double gap_of(const March *w, const double *x, int stride, int g) {
    return w->edge[g] >= 0 ? 0 : x[after(w, g) * stride] - x[g * stride] + (g + 1 == w->n);
}

/* Where the law is evaluated for knot i, which is at x. */
INLINE double place_of(const March *w, int i, double x) {
    const Edge *edges = w->law->edges;
    return w->edge[i] >= 0 ? edges[w->edge[i]].beside[0] : w->edge[before(w, i)] >= 0 ? edges[w->edge[before(w, i)]].beside[1] : x;
}

/* ---- terms.c */
static void evaluate(March *w, const Term *term, int count, const double *u, const double *x, double t, double *out);
static void slopes_of(March *w, const Term *term, int count, const double *u, const double *x, double t,
                      const double *values, double *out);
static inline double nudge(const March *w, int k, double u);

/* ---- banded.c */
INLINE bool invert(const int size, double *matrix);
INLINE double *block(const March *w, const int q, int row, int column);
INLINE void clear_band(March *w, const int q);
INLINE bool factorise(March *w, const int q);
INLINE void solve(March *w, const int q, const double *right, double *out);

/* ---- waves.c */
INLINE bool freeze(March *w, const int m, const double *z);

/* ---- edges.c */
static void outer_state(March *w, int end, const double *inner, double *outer, double *given);
static void find_turns(March *w);
static void find_contacts(March *w, const double *z);
static void edge_flux(March *w, int g, const double *a, const double *b, double *leaving, double *entering);
static double held_back(March *w, int end, double u);

/* ---- balances.c, jacobian.c */
INLINE void set_rule(March *w, const int m);
INLINE double residual(March *w, const int m, const double *z);
INLINE void jacobian(March *w, const int m, const double *z);

/* ---- descent.c */
static void temper(March *w, const double *u, const double *by_stored, double *change, int stride);
static int train(March *w, double *z);
static void begin_slab(March *w);
static bool freeze_knots(March *w);

/* ---- knots.c, start.c, spikes.c */
static void find_errors(March *w, const double *z, int stride);
static bool split_above(March *w, double limit);
static bool replant(March *w);
static void store_values(March *w);
static void hold_stored(March *w);
static void keep_totals(March *w);
static void place_first_knots(March *w);
static void meet_jumps(March *w, double earlier);
static void cut_spikes(March *w);
