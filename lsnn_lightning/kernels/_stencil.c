/* The interior loss of the Roe and ENO residuals and its gradient by the network's values, in float32.
 *
 * The centroids' values are one flat array, in which a neighbour along an axis lies that axis's stride away.
 * Fluxes are taken between all such pairs. Those that wrap round the lattice belong to no cell and drop out.
 * `interior.py` and `schemes.py` hold the same computation in torch, with the formulas.
 */
#if defined(__GNUC__) && !defined(__clang__)
#pragma GCC optimize("no-trapping-math") /* lets the choices of stencil be vectorised */
#endif

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>

#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define CLONED __attribute__((target_clones("arch=x86-64-v3", "default")))
#else
#define CLONED
#endif

#define LANES 8
#define MAX_AXES 3
#define TIE_BREAK 1e-30f /* as in schemes.py */

/* Of the four f round a face, ENO's flux has weights `first`, `second`, what is left of 1, and `last`. */
typedef struct { float *flux, *first, *second, *last; } Faces;
typedef struct { Py_buffer fluxes, speeds; Py_ssize_t stride; float scale; Faces faces; } Axis;

static inline float rightward(float jump, float rise, float speed) {
    return speed * TIE_BREAK + (jump > 0 ? rise : jump < 0 ? -rise : 0) >= 0 ? 1.0f : 0.0f;
}

CLONED static void roe(const float *restrict v, const float *restrict f, const float *restrict speed,
                       Py_ssize_t count, Py_ssize_t s, float *restrict flux, float *restrict second) {
    for (Py_ssize_t i = 0; i < count - s; i++) {
        second[i] = rightward(v[i + s] - v[i], f[i + s] - f[i], speed[i]);
        flux[i] = second[i] * f[i] + (1 - second[i]) * f[i + s];
    }
}

CLONED static void eno(const float *restrict v, const float *restrict f, const float *restrict speed,
                       Py_ssize_t count, Py_ssize_t s, float *restrict flux, float *restrict first,
                       float *restrict second, float *restrict last) {
    for (Py_ssize_t i = s; i < count - 2 * s; i++) {
        const float before = f[i] - f[i - s], across = f[i + s] - f[i], after = f[i + 2 * s] - f[i + s];
        const float right = rightward(v[i + s] - v[i], across, speed[i]);
        first[i] = fabsf(before) < fabsf(across) ? -0.5f * right : 0;
        last[i] = fabsf(across) < fabsf(after) ? 0 : -0.5f * (1 - right);
        second[i] = 0.5f + last[i] - 2 * first[i];
        flux[i] = f[i] + 0.5f * across - first[i] * (before - across) - last[i] * (across - after);
    }
}

/* Add one axis's part of the seeds. `r` has the residuals at the cells and zeros round them. */
CLONED static void pull_back(const Axis *axis, int reach, const float *restrict r, Py_ssize_t count,
                             float *restrict seeds) {
    const float *restrict speed = axis->speeds.buf, *restrict second = axis->faces.second;
    const float *restrict first = axis->faces.first, *restrict last = axis->faces.last, scale = axis->scale;
    const Py_ssize_t s = axis->stride;
#define BY_FACE(i) (r[i] - r[(i) + s])
    if (reach == 1) {
        for (Py_ssize_t i = 0; i < count; i++)
            seeds[i] += scale * speed[i] * (second[i] * BY_FACE(i) + (1 - second[i - s]) * BY_FACE(i - s));
    } else {
        for (Py_ssize_t i = 0; i < count; i++) {
            const float third = 1 - first[i - s] - second[i - s] - last[i - s];
            seeds[i] += scale * speed[i] *
                        (first[i + s] * BY_FACE(i + s) + second[i] * BY_FACE(i) + third * BY_FACE(i - s) +
                         last[i - 2 * s] * BY_FACE(i - 2 * s));
        }
    }
}

/* One row of cells along x, which starts at `at` among the centroids. Returns its sum of squares. */
CLONED static double row(const Axis *axes, int dim, Py_ssize_t at, Py_ssize_t n, float rate,
                         const float *restrict now, const float *restrict earlier, float *restrict r,
                         float *restrict now_seeds, float *restrict earlier_seeds) {
    for (Py_ssize_t i = 0; i < n; i++) r[i] = rate * (now[i] - earlier[i]);
    for (const Axis *axis = axes; axis < axes + dim; axis++) {
        const float *restrict above = axis->faces.flux + at, *restrict below = above - axis->stride;
        for (Py_ssize_t i = 0; i < n; i++) r[i] += axis->scale * (above[i] - below[i]);
    }
    for (Py_ssize_t i = 0; i < n; i++) now_seeds[i] += rate * r[i], earlier_seeds[i] -= rate * r[i];

    float squares[LANES] = {0};
    double sum = 0;
    Py_ssize_t i = 0;
    for (; i + LANES <= n; i += LANES)
        for (int k = 0; k < LANES; k++) squares[k] += r[i + k] * r[i + k];
    for (; i < n; i++) sum += r[i] * r[i];
    for (int k = 0; k < LANES; k++) sum += squares[k];
    return sum;
}

static PyObject *add_gradient(PyObject *self, PyObject *args) {
    int reach, dim = 0;
    float rate;
    Py_ssize_t back, n, margin = 0;
    PyObject *given;
    Py_buffer starts, values, seeds;
    Axis axes[MAX_AXES];
    if (!PyArg_ParseTuple(args, "ifnny*O!y*w*", &reach, &rate, &back, &n, &starts, &PyList_Type, &given, &values, &seeds))
        return NULL;

    const int64_t *start = starts.buf;
    const Py_ssize_t rows = starts.len / 8, count = values.len / 4 - back;
    int fits = (reach == 1 || reach == 2) && n > 0 && back >= n && count > 0 && seeds.len == values.len &&
               PyList_Size(given) <= MAX_AXES;
    while (fits && dim < PyList_Size(given)) {
        Axis *axis = &axes[dim];
        if (!(fits = PyArg_ParseTuple(PyList_GetItem(given, dim), "y*y*nf", &axis->fluxes, &axis->speeds,
                                      &axis->stride, &axis->scale)))
            break;
        dim++;
        fits = axis->fluxes.len == 4 * count && axis->speeds.len == 4 * count && axis->stride > 0;
        margin = 2 * axis->stride > margin ? 2 * axis->stride : margin;
    }
    for (Py_ssize_t k = 0; fits && k < rows; k++) fits = start[k] >= 0 && start[k] + n <= count;

    /* The scratch holds r and each axis's faces, with margins so that no loop needs to mind the ends. */
    const Py_ssize_t room = count + 2 * margin;
    double loss = 0;
    float *scratch = fits ? calloc((1 + 4 * dim) * room, sizeof(float)) : NULL;
    if (scratch) {
        const float *v = (float *)values.buf + back;
        float *r = scratch + margin, *out = (float *)seeds.buf + back;
        for (int a = 0; a < dim; a++) {
            Axis *axis = &axes[a];
            float *own = r + (1 + 4 * a) * room;
            const Faces faces = axis->faces = (Faces){own, own + room, own + 2 * room, own + 3 * room};
            const float *f = axis->fluxes.buf, *speed = axis->speeds.buf;
            if (reach == 1) roe(v, f, speed, count, axis->stride, faces.flux, faces.second);
            else eno(v, f, speed, count, axis->stride, faces.flux, faces.first, faces.second, faces.last);
        }
        for (const int64_t *at = start; at < start + rows; at++)
            loss += row(axes, dim, *at, n, rate, v + *at, v + *at - back, r + *at, out + *at, out + *at - back);
        for (int a = 0; a < dim; a++) pull_back(&axes[a], reach, r, count, out);
        free(scratch);
    } else if (fits) {
        PyErr_NoMemory();
    } else if (!PyErr_Occurred()) {
        PyErr_SetString(PyExc_ValueError, "the arrays do not fit the lattice");
    }

    for (int a = 0; a < dim; a++) PyBuffer_Release(&axes[a].fluxes), PyBuffer_Release(&axes[a].speeds);
    PyBuffer_Release(&starts), PyBuffer_Release(&values), PyBuffer_Release(&seeds);
    return PyErr_Occurred() ? NULL : PyFloat_FromDouble(loss);
}

static PyMethodDef methods[] = {
    {"add_gradient", add_gradient, METH_VARARGS,
     "add_gradient(reach, rate, back, n, starts, [(fluxes, speeds, stride, scale)], values, seeds) -> loss\n\n"
     "The centroids' lattice begins at values[back], and rows of n cells at `starts` within it.\n"
     "Each cell's earlier value lies `back` places before its own."},
    {NULL},
};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_stencil", NULL, -1, methods};

PyMODINIT_FUNC PyInit__stencil(void) { return PyModule_Create(&definition); }
