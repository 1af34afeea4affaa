/* The kernels that train a ReLU network on a mesh, in float32 on one thread. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

enum {
    LANES = 8,      /* floats in a vector: one register of AVX2 */
    MAX_WIDTH = 64, /* wider layers have so many kinks that torch's matrix products are as fast */
    MAX_LAYERS = 8  /* the layers' state then fits on the stack, and no published network is deeper */
};

/* A network with one output, and the points at which it is wanted. */
typedef struct {
    int64_t layers, count;
    const int64_t *sizes; /* (layers + 1): the number of inputs, and then that of each layer's outputs */
    const float *weights; /* for each layer in turn, its weight (outputs, inputs) and its bias (outputs) */
    const float *points;  /* (inputs, count) */
} Batch;

/* With no `gradient`, write the values v at the points to `data` (count). Otherwise `data` holds seeds, and
 * the gradient of Σ seeds · v is written, laid out as the weights are. False if out of memory. */
bool relu_sweep(const Batch *batch, float *data, float *gradient);

/* An axis of space, along which a centroid's neighbour lies `stride` places on. */
typedef struct {
    int64_t stride;
    float scale;                  /* √|K| / h */
    const float *fluxes, *speeds; /* (count): f(v) and f′(v) at the centroids */
} Axis;

/* The values are one flat array. `back` of them come first, which are only earlier values, and `count`
 * centroids follow. So a cell's earlier value lies `back` places before its own. */
typedef struct {
    int64_t reach; /* of the scheme: 1 for Roe's, 2 for ENO */
    int64_t dim, back, count;
    int64_t rows, row_length; /* the cells lie in rows along x, with other centroids round them */
    const int64_t *starts;    /* (rows): where each begins among the centroids */
    float rate;               /* √|K| / δ */
    float tie_break;          /* the weight of f′ in the choice of the upwind side */
    Axis axes[3];
} Lattice;

/* The loss Σ r² over the cells. Half of its gradient by the values is added to `seeds`. −1 if out of memory. */
double interior_gradient(const Lattice *lattice, const float *values, float *seeds);
