/* What Python may use of the level-set solver's C. Space has d = 2 or 3 dimensions. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include "constants.h"

/* ---- tree.c: functions on a box that is halved again and again. `Tree` in `tree.py` describes the arrays. */

typedef struct {
    int64_t channels;
    const int32_t *child;
    const double *values;      /* (leaves, 5^d, channels) */
    double lower[3], scale[3]; /* (x − lower) · scale lies in the unit box */
} Tree;

/* The values `out` (count, channels) at the points x (count, d). */
void tree_values(int64_t d, const Tree *tree, int64_t count, const double *x, double *out);

/* For each cell and channel: the least and the greatest value, and the misfit of one quadratic along any axis. */
void cell_ranges(int64_t d, int64_t cells, int64_t channels, const double *values, double *low, double *high,
                 double *misfit);

/* Widen those figures by probes. Probe i lies at p[i] in the unit box of cell[i], and has the values known[row[i]]. */
void probe_cells(int64_t d, int64_t count, int64_t channels, const double *values, const int64_t *cell,
                 const double *p, const int64_t *row, const double *known, double *low, double *high, double *misfit);

/* ---- carry.c: level functions carried along characteristics. `carrier.py` describes the fields. */

/* One level function for each of `count` rising levels. A side with no data has no tree. */
typedef struct { const Tree *tree; int64_t count; const double *levels; } Stack;

typedef struct {
    int64_t d, count, terms, paths;
    bool even, moving, periodic[3];
    double start, span, lower[3], upper[3];
    const double *levels; /* (count) */
    const Tree *drift;
    Stack inner, sides[3][2];
} Carrier;

/* At points z (count, d + 1), time last: the pooled level functions (count, levels) if `whole`, and else the
 * solution (count). `work` has room for d + WORK numbers for each level. */
enum { WORK = 7 };
void carry(const Carrier *carrier, int64_t count, const double *z, bool whole, double *out, double *work);

/* The solution `out` (count) under the level functions phi (count, channels). */
void crests(int64_t count, int64_t channels, const double *levels, const double *phi, double *out);

/* ---- sides.c */

/* The level functions of Godunov's state between a side's `given` data and the `inner` solution. All arrays are
 * (points, count). `inflow` is each level's inward speed times the range of states that it stands for. */
void godunov(int64_t points, int64_t count, const double *inflow, const double *inner, const double *given,
             double *out);

/* ---- nearest.c: distances to the jumps of the data, in up to four coordinates. */

/* A piece of a jump from the value `low` to `high`, or a disc of half-thickness `depth` that holds many such. */
typedef struct { double centre[4], normal[4], radius, depth, low, high; } Disc;

/* Lower each of `distances` (count, channels) to that from its point z and level to the nearest jump. Disc i
 * holds the discs 2i and 2i + 1, and the last `leaves` of them are the jumps themselves. A point moves at its
 * level's velocity (channels, 4), and a difference of levels counts `slope` times. */
void nearest(const Disc *discs, int64_t leaves, const double *period, double slope, int64_t d, int64_t count,
             const double *z, int64_t channels, const double *levels, const double *velocities, double *distances);
