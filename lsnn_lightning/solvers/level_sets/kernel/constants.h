/* The tuned numbers that the level-set solver's C needs. Those of its Python are in `../constants.py`. */
#pragma once

enum { BITS = 30 }; /* of a coordinate in the unit box: all that int32_t holds, and more than any tree's depth */

const double BELOW_ONE = 1 - 1e-15; /* where a point on the box's upper side is put, so that it lies in a leaf */
const double AS_NEAR = 1 - 1e-5;    /* of the least squared distance so far: a disc that is no nearer is not searched */
