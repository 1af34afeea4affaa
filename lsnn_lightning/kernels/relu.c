/* Values and weight gradients of a ReLU network at many points, in float32 on one thread.
 *
 * Along a line the network and its gradient by the weights are affine until a neuron switches. So where
 * consecutive points rise along one axis, the layers are gone through once for each such piece and not for each
 * point. Points in any other order are pieces of their own. `sweep.py` holds the plain computation in torch.
 */
#include "api.h"
#include "kernels/common.h"

typedef float Vector __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef int32_t Mask __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
#define AT(floats) (*(Vector *)(floats))
#define KEEP(mask, vector) ((Vector)((mask) & (Mask)(vector)))

/* A layer of m inputs and n outputs. Rows are padded with zeros to whole vectors. */
typedef struct {
    int m, n, m_padded, n_padded;
    float *by_input;  /* (m + 1, n_padded): the weights transposed, and then the biases */
    float *by_output; /* (n, m_padded): the weights */
    float *sums;      /* the gradient, laid out as by_input */
    /* On the piece at hand: the inputs at its first point, their slopes along it, and which of them are on. */
    float value[MAX_WIDTH], slope[MAX_WIDTH];
    int32_t on[MAX_WIDTH];
} Layer;

typedef struct {
    int layers;
    Layer layer[MAX_LAYERS + 1]; /* one more, whose input is the network's output */
    const float *points;         /* (D, count) */
    int64_t count;
} Sweep;

/* Where the line that starts at `first` ends: its points rise along `*axis` and agree along the others. */
INLINE int64_t line_end(const Sweep *s, int64_t first, int *axis) {
    const int D = s->layer[0].m;
    *axis = 0;
    if (first + 1 == s->count) return s->count;
    while (*axis < D - 1 && s->points[*axis * s->count + first] == s->points[*axis * s->count + first + 1]) ++*axis;

    int64_t end = first + 1;
    for (; end + LANES <= s->count; end += LANES) {
        union { Mask mask; int64_t words[LANES / 2]; } broken = {{0}};
        for (int i = 0; i < D; i++) {
            const float *z = s->points + i * s->count + end;
            broken.mask |= i == *axis ? ~(AT(z) >= AT(z - 1)) : AT(z) != AT(z - 1);
        }
        if (broken.words[0] | broken.words[1] | broken.words[2] | broken.words[3]) break;
    }
    for (; end < s->count; end++)
        for (int i = 0; i < D; i++) {
            const float *z = s->points + i * s->count + end;
            if (i == *axis ? !(z[0] >= z[-1]) : z[0] != z[-1]) return end;
        }
    return end;
}

/* Go through the layers at the point `first`, with each neuron's value a and its slope a′ along the line. A neuron
 * switches after the distance −a / a′, if that is positive. Returns the first point past the nearest switch. */
INLINE int64_t enter(Sweep *s, int64_t first, int64_t last, int axis) {
    for (int i = 0; i < s->layer[0].m; i++) {
        s->layer[0].value[i] = s->points[i * s->count + first];
        s->layer[0].slope[i] = i == axis;
    }
    Vector nearness = {0}; /* one over the distance to the next switch */
    for (int l = 0; l < s->layers; l++) {
        const Layer *in = &s->layer[l];
        Layer *out = &s->layer[l + 1];
        for (int j = 0; j < in->n; j += LANES) {
            Vector value = AT(in->by_input + in->m * in->n_padded + j), slope = {0};
            for (int i = 0; i < in->m; i++) {
                const Vector weights = AT(in->by_input + i * in->n_padded + j);
                value += in->value[i] * weights, slope += in->slope[i] * weights;
            }
            Mask on = ~(Mask){0};
            if (l < s->layers - 1) {
                on = ~(value <= 0); /* written so that NaN passes, as in torch */
                const Vector size = (Vector)((Mask)value & INT32_MAX);
                const Vector near = (Vector)((Mask)slope ^ (on & INT32_MIN)) / size;
                const Mask nearer = near > nearness;
                nearness = KEEP(nearer, near) + KEEP(~nearer, nearness);
            }
            AT(out->value + j) = KEEP(on, value), AT(out->slope + j) = KEEP(on, slope);
            *(Mask *)(out->on + j) = on;
        }
    }
    float nearest = 0;
    for (int p = 0; p < LANES; p++) nearest = nearness[p] > nearest ? nearness[p] : nearest;

    const float *x = s->points + axis * s->count, kink = x[first] + 1 / nearest;
    int64_t end = first + 1;
    while (end + LANES <= last && x[end + LANES - 1] < kink) end += LANES;
    while (end < last && x[end] < kink) end++;
    return end;
}

/* Add a piece's part of the gradient. On it, ∂v/∂W_ji = δ_j (a_i + a′_i d) at the distance d, where δ_j is the slope of v
 * by the layer's output j. So the whole piece adds δ_j (a_i total + a′_i moment), with total = Σ seeds and
 * moment = Σ seeds · d. */
INLINE void gather(Sweep *s, float total, float moment) {
    float slopes[2][MAX_WIDTH]; /* of the output by a layer's outputs, and by its inputs */
    AT(slopes[s->layers % 2]) = (Vector){1};
    for (int l = s->layers - 1; l >= 0; l--) {
        const Layer *in = &s->layer[l];
        const float *above = slopes[(l + 1) % 2];
        const int m = in->m, n = in->n;
        float given[MAX_WIDTH + 1];
        for (int i = 0; i < m; i += LANES) AT(given + i) = total * AT(in->value + i) + moment * AT(in->slope + i);
        given[m] = total;
        for (int j = 0; j < n; j += LANES) {
            const Vector slope = AT(above + j);
            float *sums = in->sums + j;
            for (int i = 0, stride = in->n_padded; i <= m; i++) AT(sums + i * stride) += given[i] * slope;
        }
        for (int i = 0; l > 0 && i < m; i += LANES) {
            Vector slope = {0};
            for (int j = 0; j < n; j++) slope += above[j] * AT(in->by_output + j * in->m_padded + i);
            AT(slopes[l % 2] + i) = KEEP(*(Mask *)(in->on + i), slope);
        }
    }
}

/* Write the values to `data`, or gather the gradient for the seeds in `data`. */
CLONED static void run(Sweep *s, float *data, int backward) {
    const Layer *output = &s->layer[s->layers];
    for (int64_t p = 0; p < s->count;) {
        int axis;
        const int64_t last = line_end(s, p, &axis);
        const float *x = s->points + axis * s->count;
        while (p < last) {
            const int64_t end = enter(s, p, last, axis);
            const float origin = x[p], value = output->value[0], slope = output->slope[0];
            if (backward) {
                Vector totals = {0}, moments = {0};
                float total = 0, moment = 0;
                for (; p + LANES <= end; p += LANES)
                    totals += AT(data + p), moments += AT(data + p) * (AT(x + p) - origin);
                for (int k = 0; k < LANES; k++) total += totals[k], moment += moments[k];
                for (; p < end; p++) total += data[p], moment += data[p] * (x[p] - origin);
                gather(s, total, moment);
            } else {
                for (; p + LANES <= end; p += LANES) AT(data + p) = value + slope * (AT(x + p) - origin);
                for (; p < end; p++) data[p] = value + slope * (x[p] - origin);
            }
        }
    }
}

/* Set the layers' sizes, and return the number of floats that their arrays need. */
static size_t describe(Sweep *s, const int64_t *sizes) {
    size_t room = 0;
    for (int l = 0; l < s->layers; l++) {
        const int m = sizes[l], n = sizes[l + 1];
        Layer *layer = &s->layer[l];
        *layer = (Layer){m, n, (m + LANES - 1) / LANES * LANES, (n + LANES - 1) / LANES * LANES};
        room += 2 * (m + 1) * layer->n_padded + n * layer->m_padded;
    }
    return room;
}

/* Give each layer its arrays within `room`, which is zero, and copy the weights there. */
static void spread(Sweep *s, const float *weights, float *room) {
    for (Layer *l = s->layer; l < s->layer + s->layers; l++) {
        l->by_input = room;
        l->sums = l->by_input + (l->m + 1) * l->n_padded;
        l->by_output = l->sums + (l->m + 1) * l->n_padded;
        room = l->by_output + l->n * l->m_padded;
        for (int j = 0; j < l->n; j++)
            for (int i = 0; i < l->m; i++)
                l->by_input[i * l->n_padded + j] = l->by_output[j * l->m_padded + i] = *weights++;
        for (int j = 0; j < l->n; j++) l->by_input[l->m * l->n_padded + j] = *weights++;
    }
}

/* Copy the layers' sums out, in the order of the weights. */
static void collect(const Sweep *s, float *gradient) {
    for (const Layer *l = s->layer; l < s->layer + s->layers; l++) {
        for (int j = 0; j < l->n; j++)
            for (int i = 0; i < l->m; i++) *gradient++ = l->sums[i * l->n_padded + j];
        for (int j = 0; j < l->n; j++) *gradient++ = l->sums[l->m * l->n_padded + j];
    }
}

bool relu_sweep(const Batch *batch, float *data, float *gradient) {
    Sweep s;
    s.layers = batch->layers, s.points = batch->points, s.count = batch->count;
    char *memory = calloc(describe(&s, batch->sizes) + LANES, sizeof(float)); /* one vector more, to align them */
    if (!memory) return false;
    spread(&s, batch->weights, (float *)(memory + -(uintptr_t)memory % sizeof(Vector)));
    run(&s, data, gradient != NULL);
    if (gradient) collect(&s, gradient);
    free(memory);
    return true;
}
