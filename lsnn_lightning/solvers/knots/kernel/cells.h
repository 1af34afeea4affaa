/* Reading a block's finished cells. */
#pragma once

#include "cubics.h"

/* ---- locate.c */
static inline const SavedPath *path_of(const Tiling *tiling, int64_t cell, int side);
static inline int64_t cell_at(const Tiling *tiling, const Fork *forks, double x, double t);
