/* Reading a tree at a point. The dimension d is a constant wherever these are called, so their loops unroll. */
#pragma once

#include "api.h"
#include "kernels/common.h"

/* The first of the 3^d nodes round a point, and their weights along each axis. */
typedef struct { const double *first; double weights[3][3]; } Stencil;

INLINE double clamp(double v, double low, double high);
INLINE void locate(int d, const Tree *tree, const double *x, Stencil *s);
INLINE double value(int d, const Stencil *s, int64_t channels, int64_t channel);
