/* What the kernels of all folders share. These are defined here so that each folder can inline them. */
#pragma once

#include <math.h>
#include <stdlib.h>
#include <string.h>

/* For a function that must be compiled into its caller, to take on that one's constants or instruction set. */
#define INLINE static inline __attribute__((always_inline))

/* A second copy of a function for processors with AVX2, of which the loader picks the one that fits. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define CLONED __attribute__((target_clones("arch=x86-64-v3", "default")))
#else
#define CLONED
#endif

/* Unlike fmin and fmax, these are one instruction. If either value is NaN they give b. */
INLINE double least(double a, double b) { return a < b ? a : b; }
INLINE double most(double a, double b) { return a > b ? a : b; }
