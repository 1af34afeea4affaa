/* Formulas as straight-line programs, evaluated together with their derivatives by u and x (forward mode). */
#include "law.h"

#define THIRD r[i->c]
#define TABLE (program->tables + i->c)
#define CALLED called(program, i->c, u, x, t)
#define AS_CASE(name, ...) case OP_##name: *out = (__VA_ARGS__); break;

/* What Python returns for one of the program's callables. */
static Dual called(const Program *program, int64_t which, double u, double x, double t) {
    Dual result = fixed(NAN);
    program->call(which, u, x, t, &result);
    return result;
}

/* The program's result at one point, in the user's units. Its registers are on the stack, so threads may share it. */
static Dual run(const Program *program, double u, double x, double t) {
    Dual r[program->first + program->length], *out = r + 3;
    r[0] = (Dual){u, 1, 0}, r[1] = (Dual){x, 0, 1}, r[2] = fixed(t);
    for (int64_t k = 3; k < program->first; k++) *out++ = fixed(program->constants[k - 3]);
    for (const Instruction *i = program->code, *end = i + program->length; i < end; i++, out++) {
        Dual a = r[i->a], b = r[i->b];
        double z = a.value, y = b.value, v;
        switch (i->opcode) { OPERATIONS(AS_CASE) }
    }
    const volatile Dual *result = r + program->result; /* read singly: as a pair it would wait for the stores to finish */
    return (Dual){result->value, result->by_u, result->by_x};
}

void program_values(const Program *program, int64_t count, const double *points, Dual *out) {
    for (int64_t i = 0; i < count; i++, points += 3) out[i] = run(program, points[0], points[1], points[2]);
}
