/* What Python may use of the trained knots' C. `march.h` gives the plan of a march, and its words.
 * All is in the solver's units, in which the domain is [0, 1]. There are m fields, and values are (..., m). */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include "kernels/programs.h"

typedef struct { int64_t count; const double *at; } List; /* rising */

/* ---- terms.c: the law's functions. `programs.py` writes them. */

enum { CHUNK = 256 }; /* points that a program takes at once */

/* Evaluates what only Python can, at `count` points (m + 2, CHUNK). If that raises an exception, `out` is left as NaN. */
typedef void (*Callback)(int64_t which, int64_t count, const double *points, double *out);

/* One function for each field. Registers hold the fields, x and t in the user's units, then the constants, and from
 * `first` on the result of each instruction. Field k gets (register `results[k]` − `shifts[k]`) · `factors[k]`. */
typedef struct {
    bool given, of_fields, of_x, of_t, linear; /* the last if it is known to be so in the fields */
    int64_t length, first;
    const Instruction *code;
    const double *constants, *shifts, *factors;
    const int32_t *results;
    const Piecewise *tables;
    Callback call;
} Term;

/* ---- edges.c: sides and interfaces. `binding.py` fills these in. */

/* What a side does to one field. */
typedef enum {
    FREE,     /* outside, it has its value just inside */
    HELD,     /* outside, it has the given value */
    MIRRORED, /* outside, it has the opposite of its value just inside */
    FED       /* what enters is given. At a wall that is nothing */
} Role;

/* A queue outside stands for no denser state than `jam`. */
typedef struct { const Role *roles; Term data; bool wall; double jam; } Side;

/* Two knots that stay at one place: an interface or, as the last edge of a domain that is no ring, the two ends. */
typedef struct {
    double place, beside[2]; /* the law is evaluated just before and just after the place */
    bool common;             /* one field passes by a common state, and not by demand and supply */
} Edge;

/* ∂t S(u, x) + ∂x (f(u, x, t) − D(u, x, t) ∂x u) = s(u, x, t) */
typedef struct {
    int64_t fields;
    const double *origins, *lengths; /* (m + 2): the user's units, of the fields, x and t */
    Term flux, storage, diffusion, source, initial;
    bool ring;
    Side sides[2];
    int64_t edge_count; /* 0 on a ring whose law has no x in it. Otherwise the last is at 1, and also at 0 */
    const Edge *edges;
    const bool *positive; /* (m): the law has a pole where this field is 0 */
    List states;          /* of one field: those between which the extrema of its flux are sought */
    List levels;          /* of one field: the values at which its diffusion jumps or bends */
    List marks;           /* places at which the initial data may jump, bend or peak */
    List stops;           /* times at which a slab must end. The last ends the run */
    double inset, moment; /* this far from a place or a stop, a function is surely that side's */
} Law;

/* ---- march.c */

/* How fine a march is. By field, `sizes` are what L1 errors are measured by, and `ranges` about how far it varies.
 * Where a gap rises by less than the `floor`, as a share of the range, knots rather keep their spacing than their values. */
typedef struct { double allowance, floor; const double *sizes, *ranges; } Fineness;

/* A slab has `knots` rows, and took so many Gauss-Newton `steps`, in which its loss fell from one value to the other.
 * `before` and `after` are what waits outside the two ends of the domain at its start and at its end. */
typedef struct { double start, end, knots, steps, first_loss, last_loss, before[2], after[2]; } Slab;

/* Slabs in order, in arrays that have room for so many slabs and rows. On a ring a slab's first knot is also its last. */
typedef struct {
    int64_t slab_room, row_room, slab_count, row_count;
    Slab *slabs;
    double *crossed; /* (slabs, 2, m): what has passed the face before the first knot, and that after the last */
    double *knots;   /* (rows, 2, 2 + m): at the slab's start and end, the place, its cell's width, and the values */
    double *stored;  /* (rows, 2, m): S likewise, if the law has a storage */
    double *added;   /* (rows, m): what the source has put into the cell, if there is one */
} Slabs;

typedef enum {
    PAUSED,   /* the work or the room is used up; call again */
    FINISHED,
    STALLED,  /* no slab, however short, can be trained */
    NOT_REAL, /* likewise, since the law has no finite value or no real waves at the states ahead */
    BLOCKED,  /* mass reaches a wall at which no state can stand */
    BLOWN_UP,
    CROWDED   /* it needs more knots than it may have */
} Status;

/* Where a march stands. `place` is that of a failure, and `work` counts the knots of each residual and Jacobian. */
typedef struct { Status status; double time, place, work; int64_t knots; } Standing;

typedef struct March March;

/* The law and the fineness must outlive it. NULL if there is no memory. */
March *new_march(const Law *law, const Fineness *fineness);
void free_march(March *march);

/* Add slabs to `out`, until the march's work has reached `work`. */
Standing advance(March *march, double work, Slabs *out);

/* ---- measures.c: of whole marches */

/* By field, the greatest ∫ |v − median v| dx, the greatest ∫ |v − v at the start| dx, and the greatest range of v at a time. */
void measure(const Slabs *march, int64_t m, double *sizes, double *changes, double *ranges);

/* By field, the greatest ∫ |a − b| dx in any slab of a, up to the end of the shorter march. */
void distance(const Slabs *a, const Slabs *b, int64_t m, double *out);
