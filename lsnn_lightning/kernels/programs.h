/* The parts of a straight-line program, for the APIs of the solvers. `functions/straight_line.py` writes them. */
#pragma once

#include <stdint.h>

typedef struct { double value, by_u, by_x; } Dual; /* a number with its derivatives */

/* A polynomial in (z − edges[i]) / (edges[i + 1] − edges[i]) on each piece. The outer pieces run on. */
typedef struct { int64_t pieces, terms; const double *edges, *coefficients; } Piecewise;

/* a, b and c are registers. For "piecewise" c is the index of a table instead, and for "call" that of a callable. */
typedef struct { int32_t opcode, a, b, c; } Instruction;

/* The number of the operation that has this name in torch, or −1 if there is none. */
int32_t opcode(const char *name);
