/* Cubics, and rising lists of numbers. */
#pragma once

#include "api.h"
#include "kernels/operations.h"

/* Lobatto's four points on [0, 1], at which a cubic is fitted. */
static const double LOBATTO[4] = {0, 0.27639320225002106, 0.7236067977499790, 1};

/* ---- cubics.c */
static inline double clamp(double v, double low, double high);
static inline double next_in(List list, double z, int way);
static inline int64_t count_between(List list, double a, double b);
static inline double value(const Cubic *p, double s);
static inline double slope(const Cubic *p, double s);
static inline Cubic constant(double c);
static Cubic through(const double y[4]);
static inline Cubic part(const Cubic *p, double from, double span);
static inline void monotone_parts(const Cubic *p, double end, double stops[3]);
static double first_descent(const Cubic *p, double slack, double *lowest);
static inline Cubic hermite(double first, double change, double early, double late);
