/* What Python may use of the knots' C. Places, times and values are in the solver's units, unless said otherwise.
 * `march.h` gives the plan of the march, and its words. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include "constants.h"
#include "kernels/programs.h"

typedef struct { int64_t count; const double *at; } List; /* rising */
typedef struct { double c[4]; } Cubic;                    /* c₀ + c₁ s + c₂ s² + c₃ s³ */

/* ---- program.c: formulas as straight-line programs, in the user's units. `programs.py` writes them. */

/* Evaluates what only Python can. If that raises an exception, `out` is left as NaN. */
typedef void (*Callback)(int64_t which, double u, double x, double t, Dual *out);

/* Registers hold u, x and t, then the constants, and from `first` on the result of each instruction. */
typedef struct {
    int64_t length, first, result;
    const Instruction *code;
    const double *constants;
    const Piecewise *tables;
    Callback call;
} Program;

/* A program's values and derivatives at points (count, 3) of u, x and t. */
void program_values(const Program *program, int64_t count, const double *points, Dual *out);

/* ---- law.c: the law u_t + f(u, x, t)_x = s(u, x, t). `regions.py` examines it, and `binding.py` fills these in. */

/* A stretch of x in which the flux and the source are smooth in x. */
typedef struct {
    Program flux, source;
    bool has_source;
    bool uniform; /* no source, and no x in the flux: values stay the same along characteristics */
    bool fixed;   /* and no t either: they move at constant speeds */
    bool varies;  /* the flux or the source depends on x */
    bool rough;   /* something jumps or bends along a curve that no list below holds */
    double lower, upper;
    double flux_range[2], source_range[2]; /* the values of u at which each can be evaluated */
    List levels;        /* the u at which the flux has a kink, or the source a kink or a jump */
    List turns;         /* the levels and the flux's inflections: its slope is monotone in between */
    List reversals;     /* enough of those for that: a long, smooth table has few */
    List places, times; /* the law is smooth between these, and close to a polynomial of low degree */
    int64_t curve_count;
    const Program *curves; /* of x and t: the law switches where one of these is zero */
} Region;

/* What passes an edge. A JUMP of the flux has one of the last four at each time: see `equations/interfaces.py`. */
typedef enum { CONTINUOUS, JUMP, GIVEN, FED, OUTFLOW, WALL, HUMPS, VALLEYS, COMMON_STATE } Rule;

/* The rule at a jump for some time. `flanks` lie beyond the two tops: an empty road on the left, a full one on the right. */
typedef struct { Rule rule; double flanks[2]; } Passage;

/* Where two regions meet, or the domain ends. */
typedef struct {
    Rule rule;
    Program given;           /* the value outside a side, or the flow by which it is FED */
    List times;              /* at which that jumps or bends, or the rule at a jump may change */
    const Passage *passages; /* of a jump: one more than times */
    double jam;              /* the state that a queue outside a FED side stands for */
} Edge;

typedef struct {
    int64_t count;
    bool periodic;
    const Region *regions;
    const Edge *edges;                                  /* one more than regions */
    double origin, length, duration, offset, amplitude; /* the user's units */
    double t_end;
    double fuzz, moment; /* a value this near to a level, or a time to a break, may be on either side of it */
    double flux_unit, speed_unit, source_unit; /* factors from the user's units */
    double early, late;                        /* set by `use_times`, in a copy */
    bool queued[2];                            /* likewise by `queues.c`, for each end */
} Law;

/* ---- march.c and results.c: the march of the knots through one block of time. */

/* A knot between two blocks. `edge` is the index of the one that it is, or −1, and `stride` its next step.
 * The strip on its right has gathered the error `bend`, and has the `bulge` of `bulges.c`. */
typedef struct { double x, left, right, edge, bend, stride, bulge; } Knot;

/* One side of a knot during one step, in s = (t − start) / span. Runs are saved in this layout, so it must stay. */
typedef struct { double start, span; Cubic x, u, source; } SavedPath;

/* What passes an end of the domain during one step. If `side` is QUEUES + end, the cubic is what waits there. */
typedef struct { double side, since, until; Cubic flux; } Flow;
enum { QUEUES = 2 };

typedef struct { double t, size, spread; } Size; /* ∫ |v − median v| dx, and max v − min v */

typedef enum { DONE, NOT_FINITE, NO_STATE, TOO_MANY, BLOW_UP, NO_MEMORY, CALLED_OFF } Halt; /* how a march ends */
typedef bool (*GoesOn)(void);

typedef struct {
    /* What Python asks. */
    double start, allowance;
    double leak; /* the flow that an edge may miss, if the flux only tends to what it should pass */
    int64_t most_events, most_knots;
    bool least_squares; /* without it a shock keeps the speed with which it began each step */
    const Knot *state;
    List size_times; /* at which the solution's size is wanted */
    GoesOn goes_on;  /* is asked now and then in a long march */

    /* What it gives, and the march brings up to date. */
    double end;
    int64_t knots;
    double size;            /* of the solution so far, to which the allowance is relative */
    double range[2];        /* of the values so far */
    double trace_errors[2]; /* at the two ends of the domain: see `inlets.c` */
    double waiting[2];      /* outside them: see `queues.c` */

    /* What it is told. */
    Halt halt;
    double failure[3];        /* x, u and t, unless the march is DONE */
    double drift;             /* how far the traces at the ends have moved while waves entered */
    int64_t paths, cells, flows, sizes;
} Block;

typedef struct March March;

/* March from `block->start` toward `block->end`. The result, even null, must be given to `march_free`. */
March *march_block(const Law *law, Block *block);

/* Copy the results into arrays of the lengths that the block now gives. `sides` and `spans` are (cells, 2).
 * `charges` (3, 2, bins) must be zero. In each of `bins` equal parts of the block, charges[:, 0] gets what adds
 * to the bound, and by how much the bulges' area rises and falls. */
void march_results(const March *m, Knot *knots, SavedPath *paths, int32_t *sides, double *spans, Flow *flows,
                   Size *sizes, int64_t bins, double *charges);

void march_free(March *m);

/* ---- locate.c: the cells of a finished block. */

/* Cell i lies between the paths sides[i], and lives for spans[i][0] ≤ t < spans[i][1]. */
typedef struct {
    int64_t count, columns;
    const double *paths; /* rows of SavedPath, cut off before the source if the law has none */
    const int32_t *sides;
    const double *spans;
} Tiling;

/* `test` is a path, or ~i for the time spans.flat[i]. A child is a fork, or ~cell. Child 1 is right or later. */
typedef struct { int32_t test, child[2]; } Fork;

/* Build the search tree of the cells in `list`, which is 0, 1, 2, ... and is overwritten. Returns the number of
 * forks, of which the first `room` are written, or −1 if out of memory. */
int64_t plant_tree(const Tiling *tiling, int32_t *list, double start, double end, int64_t room, Fork *forks,
                   int64_t *depth);

/* The cell of each point. */
void descend_tree(const Tiling *tiling, const Fork *forks, int64_t count, const double *x, const double *t,
                  int64_t *cells);

/* v at each point, given its cell: the straight line between the cell's two sides, held beyond them. */
void cell_values(const Tiling *tiling, int64_t count, const int64_t *cells, const double *x, const double *t,
                 double *values);

/* ---- totals.c: integrals over all the cells left of a place. */

typedef struct { double value, by_x, by_t; } Total;

/* ∫ v dx up to each place, with v held to a range. The places at times[k] rise from x[next[k]] to before
 * x[stop[k]], and `next` is used up. `sums` (count) must be zero. */
void total_masses(const Tiling *tiling, const double range[2], int64_t count, const double *times, int64_t *next,
                  const int64_t *stop, const double *x, Total *sums, Total *out);

/* What the source gives in a cell: the x that the cell reaches, the whole amount, and the amount so far, which is
 * Σ sum[k] (t − since)^(k + 1). */
typedef struct { double lowest, highest, whole, sum[7]; } Yield;

void source_yields(const Tiling *tiling, Yield *yields);

/* Add ∫∫ source dx dt left of and before each point to `out`. The times at places[k] rise from t[first[k]] to
 * before t[stop[k]]. `ended` is room for one more than there are points. */
void total_sources(const Tiling *tiling, const Yield *yields, int64_t count, const double *places,
                   const int64_t *first, const int64_t *stop, const double *t, Total *ended, Total *out);

/* ---- rays.c: characteristics followed backward through a finished block. */

/* `edge` is the one that it waits on, or −1, and `lap` counts its ways round a periodic domain. u and f are its last
 * value and flux, and v is the network's value where it is. The two values part near the tip of a fan, where few
 * knots hold it, so u is carried, by u′ = s − f_x. */
typedef struct { double x, t, edge, lap, u, f, v; } Ray;

/* What a ray has met at a point (x, t) in the state u, and what the weight of that note is. */
typedef enum {
    ALONG,    /* the flux, for that time */
    INFLOW,   /* a side's given value, for that time times the speed of its waves */
    HELD,     /* likewise the value at an outflow side through which waves enter */
    CROSSING, /* an edge: 1 if it arrives there as time goes on, and −1 if it leaves */
    SWITCH,   /* a time at which the law jumps: the flux that it saw before, less that after */
    BRANCH    /* a shock that reaches an edge, or bends: the share of the potential at this point beside it */
} Met;

typedef struct { double ray, kind, x, t, u, weight; } Note;

/* Take rays back to the time `start`, in steps that end on the `times`. Unless `places` (count, times) is null, it
 * gets their places then, with laps added. With `merge`, a straight ray's notes are joined, as suits a flux that is
 * the same everywhere. Returns the number of notes, of which the first `room` are written. */
int64_t trace_rays(const Tiling *tiling, const Fork *forks, const Law *law, double start, List times, bool merge,
                   int64_t count, Ray *rays, double *places, int64_t room, Note *notes);
