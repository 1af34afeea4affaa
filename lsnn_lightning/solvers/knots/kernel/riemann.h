/* Riemann problems at one place and time. */
#pragma once

#include "law.h"

/* One flux as a function of u, with what the search at hand needs. */
typedef struct { const Law *law; const Region *region; double x, t, goal, anchor; } FluxCurve;

typedef struct { double u, height; } Extreme; /* a state, and the flux there */

/* A shock, or a fan. */
typedef struct { double from, to; int shock; } Wave;
typedef struct { Wave *at; int64_t count, room; } Waves;

/* ---- riemann.c */
static inline Flux curve_at(const FluxCurve *curve, double u, int way);
static inline double height_at(const FluxCurve *curve, double u);
static inline double noise(double f, double g);
static double shock_defect(FluxCurve curve, double a, double b, double speed);
static double tangent_state(FluxCurve curve, double u, double other, int side);
static inline double leak_at(double leak, double u);
static double state_with_flux(FluxCurve curve, double u, int way, double goal, double hint, double leak);
static Extreme edge_flux(const Edge *edge, const FluxCurve curves[2], const double u[2]);
static void find_waves(const FluxCurve *curve, double a, double b, Waves *waves);
