/* The law's functions at many points. Each instruction runs over a chunk of them, so its dispatch costs little. */
#include "march.h"

#define THIRD fixed(third[j])
#define TABLE (term->tables + i->c)
#define CALLED fixed(NAN) /* `run` has Python fill it in */
#define AS_CASE(name, ...) \
    case OP_##name: \
        EACH(j, count) { \
            double z = first[j], y = second[j], v; \
            Dual a = fixed(z), b = fixed(y); \
            out[j] = (__VA_ARGS__).value; \
        } \
        break;

/* Registers r are (..., CHUNK), and those of the variables and the constants are set. */
static void run(const Term *term, int count, double *r) {
    for (int64_t line = 0; line < term->length; line++) {
        const Instruction *i = term->code + line;
        const double *first = r + i->a * CHUNK, *second = r + i->b * CHUNK, *third = r + (i->opcode == OP_where) * i->c * CHUNK;
        double *restrict out = r + (term->first + line) * CHUNK;
        switch (i->opcode) { OPERATIONS(AS_CASE) }
        if (i->opcode == OP_call) term->call(i->c, count, r, out);
    }
}

/* out (count, m) at values u (count, m) and places x (count). The time is kept between the stops round the slab. */
static void evaluate(March *w, const Term *term, int count, const double *u, const double *x, double t, double *out) {
    const int m = w->m;
    const double *origins = w->law->origins, *lengths = w->law->lengths, moment = w->law->moment;
    double *r = w->registers;
    t = origins[m + 1] + lengths[m + 1] * least(most(t, w->since + moment), w->until - moment);
    for (int64_t k = m + 1; k < term->first; k++) {
        double value = k == m + 1 ? t : term->constants[k - m - 2];
        EACH(j, count < CHUNK ? count : CHUNK) r[k * CHUNK + j] = value;
    }
    for (; count > 0; count -= CHUNK, u += CHUNK * m, x += CHUNK, out += CHUNK * m) {
        int some = count < CHUNK ? count : CHUNK;
        EACH(k, m) {
            double origin = origins[k], length = lengths[k];
            EACH(j, some) r[k * CHUNK + j] = origin + length * u[j * m + k];
        }
        if (term->of_x) EACH(j, some) r[m * CHUNK + j] = origins[m] + lengths[m] * x[j];
        run(term, some, r);
        EACH(k, m) {
            const double *result = r + term->results[k] * CHUNK, shift = term->shifts[k], factor = term->factors[k];
            EACH(j, some) out[j * m + k] = (result[j] - shift) * factor;
        }
    }
}

/* The step of a difference quotient in field k. It follows the user's value, since that is what is rounded. */
static inline double nudge(const March *w, int k, double u) {
    return DIFFERENCE * (fabs(u + w->law->origins[k] / w->law->lengths[k]) + LEAST_VALUE * w->ranges[k]);
}

/* out (count, m, q): the slopes by x and by each field of a term that has these `values`. By differences. */
static void slopes_of(March *w, const Term *term, int count, const double *u, const double *x, double t,
                      const double *values, double *out) {
    const int m = w->m, q = m + 1;
    double *moved = w->nudged, *found = moved + count * m, *steps = found + count * m;
    if (term->of_x) {
        EACH(j, count) moved[j] = x[j] + w->law->inset / 2;
        evaluate(w, term, count, u, moved, t, found);
    }
    EACH(j, count * m) out[j * q] = term->of_x ? (found[j] - values[j]) * (2 / w->law->inset) : 0;
    memcpy(moved, u, count * m * sizeof *u);
    EACH(k, m) {
        if (!term->of_fields) {
            EACH(j, count * m) out[j * q + 1 + k] = 0;
            continue;
        }
        EACH(j, count) moved[j * m + k] += steps[j] = nudge(w, k, u[j * m + k]);
        evaluate(w, term, count, moved, x, t, found);
        EACH(j, count) {
            double over = 1 / steps[j];
            EACH(i, m) out[(j * m + i) * q + 1 + k] = (found[j * m + i] - values[j * m + i]) * over;
            moved[j * m + k] = u[j * m + k];
        }
    }
}
