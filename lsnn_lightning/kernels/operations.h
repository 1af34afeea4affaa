/* The operations of straight-line programs, with their derivatives. Where only values are used, the compiler drops those. */
#pragma once

#include "kernels/common.h"
#include "kernels/programs.h"

/* The one table of operations: each one's name in torch, and its result. The operands are a and b, whose values are z
 * and y, and v is free for a value that is needed twice. A function g of one operand is chain(g(z), g′(z), a).
 * Whoever expands the table defines an instruction's THIRD operand, its TABLE, and what Python gives when CALLED. */
#define OPERATIONS(X) \
    X(add, (Dual){z + y, a.by_u + b.by_u, a.by_x + b.by_x}) \
    X(sub, (Dual){z - y, a.by_u - b.by_u, a.by_x - b.by_x}) \
    X(mul, chain2(z * y, y, a, z, b)) \
    X(div, v = z / y, chain2(v, 1 / y, a, -v / y, b)) \
    X(neg, (Dual){-z, -a.by_u, -a.by_x}) \
    X(pow, power(a, b)) \
    X(remainder, v = floored_remainder(z, y), chain2(v, 1, a, (v - z) / y, b)) \
    X(minimum, z <= y || z != z ? a : b) \
    X(maximum, z >= y || z != z ? a : b) \
    X(where, z != 0 ? b : THIRD) \
    X(hypot, v = hypot(z, y), v == 0 ? fixed(0) : chain2(v, z / v, a, y / v, b)) \
    X(atan2, v = z * z + y * y, chain2(atan2(z, y), y / v, a, -z / v, b)) \
    X(lt, fixed(z < y)) \
    X(le, fixed(z <= y)) \
    X(gt, fixed(z > y)) \
    X(ge, fixed(z >= y)) \
    X(eq, fixed(z == y)) \
    X(ne, fixed(z != y)) \
    X(logical_and, fixed(z != 0 && y != 0)) \
    X(logical_or, fixed(z != 0 || y != 0)) \
    X(logical_not, fixed(z == 0)) \
    X(abs, chain(fabs(z), sign(z), a)) \
    X(sign, fixed(sign(z))) \
    X(sqrt, v = sqrt(z), chain(v, 0.5 / v, a)) \
    X(floor, fixed(floor(z))) \
    X(ceil, fixed(ceil(z))) \
    X(round, fixed(nearbyint(z))) \
    X(erf, chain(erf(z), TWO_OVER_ROOT_PI * exp(-z * z), a)) \
    X(erfc, chain(erfc(z), -TWO_OVER_ROOT_PI * exp(-z * z), a)) \
    X(exp, v = exp(z), chain(v, v, a)) \
    X(expm1, v = expm1(z), chain(v, v + 1, a)) \
    X(log, chain(log(z), 1 / z, a)) \
    X(log2, chain(log2(z), 1 / (z * log(2.0)), a)) \
    X(log10, chain(log10(z), 1 / (z * log(10.0)), a)) \
    X(log1p, chain(log1p(z), 1 / (1 + z), a)) \
    X(sin, chain(sin(z), cos(z), a)) \
    X(cos, chain(cos(z), -sin(z), a)) \
    X(tan, v = tan(z), chain(v, 1 + v * v, a)) \
    X(asin, chain(asin(z), 1 / sqrt(1 - z * z), a)) \
    X(acos, chain(acos(z), -1 / sqrt(1 - z * z), a)) \
    X(atan, chain(atan(z), 1 / (1 + z * z), a)) \
    X(sinh, chain(sinh(z), cosh(z), a)) \
    X(cosh, chain(cosh(z), sinh(z), a)) \
    X(tanh, v = tanh(z), chain(v, 1 - v * v, a)) \
    X(asinh, chain(asinh(z), 1 / sqrt(z * z + 1), a)) \
    X(acosh, chain(acosh(z), 1 / sqrt(z * z - 1), a)) \
    X(atanh, chain(atanh(z), 1 / (1 - z * z), a)) \
    X(piecewise, piecewise(TABLE, a)) \
    X(call, CALLED)

#define AS_OPCODE(name, ...) OP_##name,
#define AS_NAME(name, ...) #name,

enum { OPERATIONS(AS_OPCODE) OPCODES };

static const double TWO_OVER_ROOT_PI = 1.1283791670955126;

static inline int sign(double v) { return (v > 0) - (v < 0); }

/* How many of some rising values are at most z. */
static inline int64_t rank(const double *values, int64_t count, double z) {
    int64_t low = 0;
    while (low < count) {
        int64_t middle = (low + count) / 2;
        if (values[middle] <= z) low = middle + 1; else count = middle;
    }
    return low;
}

/* An infinite slope counts for nothing in a direction in which the argument does not change. */
static inline double scaled(double slope, double change) { return change == 0 ? 0 : slope * change; }
static inline Dual fixed(double value) { return (Dual){value, 0, 0}; }

/* The chain rule: g(a), given its value and the slope g′. */
static inline Dual chain(double value, double slope, Dual a) {
    return (Dual){value, scaled(slope, a.by_u), scaled(slope, a.by_x)};
}

/* g(a, b), given its value and its slopes by a and by b. */
static inline Dual chain2(double value, double by_a, Dual a, double by_b, Dual b) {
    return (Dual){value, scaled(by_a, a.by_u) + scaled(by_b, b.by_u), scaled(by_a, a.by_x) + scaled(by_b, b.by_x)};
}

/* z^e, with the slopes e z^(e − 1) by z and z^e ln z by e. Squares and cubes are common, and need no pow. */
static inline Dual power(Dual a, Dual b) {
    double z = a.value, e = b.value;
    if (b.by_u != 0 || b.by_x != 0) {
        double value = pow(z, e);
        return chain2(value, e * pow(z, e - 1), a, value == 0 ? 0 : value * log(z), b);
    }
    if (e == 2) return chain(z * z, 2 * z, a);
    if (e == 3) return chain(z * z * z, 3 * z * z, a);
    double value = pow(z, e);
    return chain(value, e == 0 ? 0 : z == 0 ? e * pow(z, e - 1) : e * value / z, a);
}

/* The polynomial of the piece that holds a, and its slope, by Horner's rule. */
static Dual piecewise(const Piecewise *table, Dual a) {
    int64_t i = rank(table->edges + 1, table->pieces - 1, a.value);
    double width = table->edges[i + 1] - table->edges[i], s = (a.value - table->edges[i]) / width;
    double value = 0, slope = 0;
    for (int64_t k = table->terms - 1; k >= 0; k--) {
        slope = slope * s + value;
        value = value * s + table->coefficients[i * table->terms + k];
    }
    return chain(value, slope / width, a);
}

/* z − y floor(z / y), which has the sign of y, as in torch. */
static inline double floored_remainder(double z, double y) {
    double rest = fmod(z, y);
    return rest != 0 && (rest < 0) != (y < 0) ? rest + y : rest;
}

int32_t opcode(const char *name) {
    static const char *const names[] = {OPERATIONS(AS_NAME)};
    int32_t found = OPCODES - 1;
    while (found >= 0 && strcmp(names[found], name)) found--;
    return found;
}
