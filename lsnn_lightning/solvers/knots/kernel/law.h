/* The law at one point.
 *
 * A *level* is a value of u at which the flux has a kink, or the source a kink or a jump. A *band* is the range between
 * two levels, in which the law is smooth. `way` is 1 toward greater u, and −1 toward less. */
#pragma once

#include "cubics.h"

typedef struct { double f, speed, by_x; } Flux; /* f, ∂f/∂u and ∂f/∂x */
typedef struct { double low, high; } Span;
typedef struct { double speed, growth; } Motion; /* x′ and u′ of a characteristic */

/* ---- program.c */
static Dual run(const Program *program, double u, double x, double t);

/* ---- law.c */
static inline void use_times(Law *law, double from, double to);
static inline Dual evaluate(const Law *law, const Program *program, double u, double x, double t);
static inline Dual in_region(const Law *law, const Region *region, const Program *program, double u, double x, double t);
static inline Flux flux_at(const Law *law, const Region *region, double u, double x, double t);
static inline double source_at(const Law *law, const Region *region, double u, double x, double t);
static inline double given_at(const Law *law, const Edge *edge, double x, double t);
static inline double flow_at(const Law *law, const Edge *edge, double t);
static inline double fuzz_at(const Law *law, double u);
static inline double level_at(const Law *law, const Region *region, double u);
static inline int is_clear(const Law *law, const Region *region, double a, double b);
static double level_between(const Law *law, const Region *region, double a, double b);
static inline double leaning(const Law *law, const Region *region, double u, int way);
static inline Flux flux_toward(const Law *law, const Region *region, double u, int way, double x, double t);
static inline Span sources(const Law *law, const Region *region, double u, double x, double t);
static Span band_of(const Law *law, const Region *region, double u, int way);
static inline double in_band(const Law *law, Span band, double u);
static inline Motion motion(const Law *law, const Region *region, Span band, double u, double x, double t);
