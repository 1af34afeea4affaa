/* The interior loss of the Roe and ENO residuals and its gradient by the network's values:
 *
 *     r = rate (v − v_earlier) + Σ_axes scale (F_above − F_below)
 *
 * Fluxes F are taken between all pairs of values that lie a stride s apart. Those that wrap round the lattice
 * belong to no cell and drop out. `interior.py` and `schemes.py` hold the same computation in torch.
 */
#include "api.h"
#include "kernels/common.h"

/* Face i lies between the centroids i and i + s. Its flux is a weighted sum of the four f round it:
 * F[i] = first f[i − s] + second f[i] + (1 − first − second − last) f[i + s] + last f[i + 2s]. */
typedef struct { float *flux, *first, *second, *last; } Faces;

/* 1 if Roe's speed, rise / jump, is not negative, and else 0. Where the jump is zero, f′ decides. */
INLINE float rightward(float jump, float rise, float tie) {
    return tie + (jump > 0 ? rise : jump < 0 ? -rise : 0) >= 0 ? 1.0f : 0.0f;
}

/* F is the f of the upwind centroid. */
CLONED static void roe(const float *restrict v, const float *restrict f, const float *restrict speed, float tie_break,
                       int64_t count, int64_t s, float *restrict flux, float *restrict second) {
    for (int64_t i = 0; i < count - s; i++) {
        second[i] = rightward(v[i + s] - v[i], f[i + s] - f[i], speed[i] * tie_break);
        flux[i] = second[i] * f[i] + (1 - second[i]) * f[i + s];
    }
}

/* F is the f of the upwind centroid, carried half a cell on by the smaller of the two differences beside it. */
CLONED static void eno(const float *restrict v, const float *restrict f, const float *restrict speed, float tie_break,
                       int64_t count, int64_t s, float *restrict flux, float *restrict first,
                       float *restrict second, float *restrict last) {
    for (int64_t i = s; i < count - 2 * s; i++) {
        const float before = f[i] - f[i - s], across = f[i + s] - f[i], after = f[i + 2 * s] - f[i + s];
        const float right = rightward(v[i + s] - v[i], across, speed[i] * tie_break);
        first[i] = fabsf(before) < fabsf(across) ? -0.5f * right : 0;
        last[i] = fabsf(across) < fabsf(after) ? 0 : -0.5f * (1 - right);
        second[i] = 0.5f + last[i] - 2 * first[i];
        flux[i] = f[i] + 0.5f * across - first[i] * (before - across) - last[i] * (across - after);
    }
}

/* Add one axis's part of Σ r ∂r/∂v to the seeds. With the stencils held fixed, that is
 * scale f′[i] Σ_faces j (the weight of f[i] in F[j]) (r[j] − r[j + s]). `r` is zero round the cells. */
CLONED static void pull_back(const Axis *axis, Faces faces, int reach, const float *restrict r, int64_t count,
                             float *restrict seeds) {
    const float *restrict speed = axis->speeds, *restrict second = faces.second;
    const float *restrict first = faces.first, *restrict last = faces.last, scale = axis->scale;
    const int64_t s = axis->stride;
#define BY_FACE(i) (r[i] - r[(i) + s])
    if (reach == 1) {
        for (int64_t i = 0; i < count; i++)
            seeds[i] += scale * speed[i] * (second[i] * BY_FACE(i) + (1 - second[i - s]) * BY_FACE(i - s));
    } else {
        for (int64_t i = 0; i < count; i++) {
            const float third = 1 - first[i - s] - second[i - s] - last[i - s];
            seeds[i] += scale * speed[i] *
                        (first[i + s] * BY_FACE(i + s) + second[i] * BY_FACE(i) + third * BY_FACE(i - s) +
                         last[i - 2 * s] * BY_FACE(i - 2 * s));
        }
    }
}

/* Write r for the row of cells that starts at `at`, add the seeds of its difference in time, and return Σ r². */
CLONED static double row(const Lattice *lattice, const Faces *faces, int64_t at, const float *restrict now,
                         const float *restrict earlier, float *restrict r, float *restrict now_seeds,
                         float *restrict earlier_seeds) {
    const int64_t n = lattice->row_length;
    const float rate = lattice->rate;
    for (int64_t i = 0; i < n; i++) r[i] = rate * (now[i] - earlier[i]);
    for (int a = 0; a < lattice->dim; a++) {
        const Axis axis = lattice->axes[a];
        const float *restrict above = faces[a].flux + at, *restrict below = above - axis.stride;
        for (int64_t i = 0; i < n; i++) r[i] += axis.scale * (above[i] - below[i]);
    }
    for (int64_t i = 0; i < n; i++) now_seeds[i] += rate * r[i], earlier_seeds[i] -= rate * r[i];

    float squares[LANES] = {0};
    double sum = 0;
    int64_t i = 0;
    for (; i + LANES <= n; i += LANES)
        for (int k = 0; k < LANES; k++) squares[k] += r[i + k] * r[i + k];
    for (; i < n; i++) sum += r[i] * r[i];
    for (int k = 0; k < LANES; k++) sum += squares[k];
    return sum;
}

double interior_gradient(const Lattice *lattice, const float *values, float *seeds) {
    /* The scratch holds r and each axis's faces, with margins so that no loop needs to mind the ends. */
    const int64_t dim = lattice->dim, count = lattice->count, back = lattice->back;
    const int64_t margin = 2 * lattice->axes[dim - 1].stride, room = count + 2 * margin;
    float *scratch = calloc((1 + 4 * dim) * room, sizeof(float));
    if (!scratch) return -1;

    const float *v = values + back;
    float *r = scratch + margin, *out = seeds + back;
    Faces faces[3];
    for (int a = 0; a < dim; a++) {
        const Axis *axis = lattice->axes + a;
        float *own = r + (1 + 4 * a) * room;
        const Faces to = faces[a] = (Faces){own, own + room, own + 2 * room, own + 3 * room};
        if (lattice->reach == 1) roe(v, axis->fluxes, axis->speeds, lattice->tie_break, count, axis->stride, to.flux, to.second);
        else eno(v, axis->fluxes, axis->speeds, lattice->tie_break, count, axis->stride, to.flux, to.first, to.second, to.last);
    }
    double loss = 0;
    for (const int64_t *at = lattice->starts; at < lattice->starts + lattice->rows; at++)
        loss += row(lattice, faces, *at, v + *at, values + *at, r + *at, out + *at, seeds + *at);
    for (int a = 0; a < dim; a++) pull_back(lattice->axes + a, faces[a], lattice->reach, r, count, out);
    free(scratch);
    return loss;
}
