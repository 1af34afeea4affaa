/* Cubics, and rising lists of numbers. */
#include "cubics.h"

/* NaN stays NaN, so that it is noticed. */
static inline double clamp(double v, double low, double high) { return v < low ? low : v > high ? high : v; }

/* The first value of a list above z, or below it if `way` is negative. Infinite if there is none. */
static inline double next_in(List list, double z, int way) {
    int64_t i = rank(list.at, list.count, z);
    if (way > 0) return i < list.count ? list.at[i] : INFINITY;
    if (i && list.at[i - 1] == z) i--;
    return i ? list.at[i - 1] : -INFINITY;
}

/* How many values of a list lie between a and b, in either order. */
static inline int64_t count_between(List list, double a, double b) {
    return list.count ? rank(list.at, list.count, most(a, b)) - rank(list.at, list.count, least(a, b)) : 0;
}

/* p(s), p′(s), and the cubic that is c throughout. */
static inline double value(const Cubic *p, double s) { return p->c[0] + s * (p->c[1] + s * (p->c[2] + s * p->c[3])); }
static inline double slope(const Cubic *p, double s) { return p->c[1] + s * (2 * p->c[2] + 3 * s * p->c[3]); }
static inline Cubic constant(double c) { return (Cubic){{c, 0, 0, 0}}; }

/* The cubic with these values at Lobatto's points, by Newton's divided differences. A constant comes out exactly. */
static Cubic through(const double y[4]) {
    double p = LOBATTO[1], q = LOBATTO[2], a = (y[1] - y[0]) / p, b = (y[2] - y[0]) / q, c = y[3] - y[0];
    double first = (b - a) / (q - p), second = ((c - b) / (1 - q) - first) / (1 - p);
    return (Cubic){{y[0], a - p * first + p * q * second, first - (p + q) * second, second}};
}

/* The same curve in another variable: q(s) = p(from + span · s). */
static inline Cubic part(const Cubic *p, double from, double span) {
    return (Cubic){{value(p, from), slope(p, from) * span, (p->c[2] + 3 * from * p->c[3]) * span * span, p->c[3] * span * span * span}};
}

/* Three rising places between which a cubic is monotone: the zeros of p′, held to [0, end], and then `end`. */
static inline void monotone_parts(const Cubic *p, double end, double stops[3]) {
    double a = 3 * p->c[3], b = p->c[2], c = p->c[1], square = b * b - a * c;
    stops[0] = stops[1] = stops[2] = end;
    if (!(square > 0)) return;
    double q = -(b + copysign(sqrt(square), b)), one = a != 0 ? q / a : end, other = c / q;
    stops[0] = clamp(least(one, other), 0, end), stops[1] = clamp(most(one, other), 0, end);
}

/* Where in [0, 1] a cubic first passes zero on its way below −slack; infinite if never. `lowest` is its minimum. */
static double first_descent(const Cubic *p, double slack, double *lowest) {
    double from = 0, stops[3];
    monotone_parts(p, 1, stops);
    *lowest = p->c[0];
    for (int i = 0; i < 3; from = stops[i++]) {
        double to = stops[i], end = value(p, to);
        if (!(end < -slack) || !(end < value(p, from))) {
            *lowest = least(*lowest, end);
            continue;
        }
        if (value(p, from) <= 0) return from;
        for (double s = (from + to) / 2; to - from > 1e-16 * to;) { /* Newton's rule inside a bracket */
            double y = value(p, s), step = y / slope(p, s);
            if (y > 0) from = s; else to = s;
            if (fabs(step) <= 2e-16 * s) return s;
            s = s - step > from && s - step < to ? s - step : (from + to) / 2;
            if (s == from || s == to) break;
        }
        return to;
    }
    return INFINITY;
}

/* The cubic with p(0) = first, p(1) = first + change, p′(0) = early and p′(1) = late. */
static inline Cubic hermite(double first, double change, double early, double late) {
    return (Cubic){{first, early, 2 * (change - early) + (change - late), (early - change) + (late - change)}};
}
