/* The tuned numbers of the knots' C, each with its reason. Python reads those that it needs from the binding.
 *
 * Lengths, times and values are of size 1. The allowance is the L1 error that one strip may gather before it is split,
 * which Python chooses. Only the first four numbers bear on the bound's truth. The others trade time against its size.
 */
#pragma once

const double MARGIN = 1.1;     /* on every quadrature of an error: Simpson's rule is up to 7% short at a change of sign */
const double PARABOLIC = 0.02; /* a residual this close to a parabola across its strip takes three samples, not five */
const double PEAK = 4.0;       /* a strip's greatest error over its allowed mean: a parabola's 1.5, overdrawn and graded */
const double UNTAKEN = 2.0;    /* times the even part of a step's defect: so much of its odd part is taken for no wobble */

/* Shares of the allowance */
const double TRACE_STEP = 0.01;  /* of the range, for a step of an open inlet's value, whose errors never leave */
const double KNOT_STEP = 0.1;    /* of a free knot's step: the cost of a given bound is least near here, and flat */
const double FRONT_STEP = 0.25;  /* of a front's step, which seldom outlasts the next knot that it swallows */
const double NEGLIGIBLE = 0.125; /* an error that is not worth a new knot */
const double WEAK = 0.5;         /* a jump that costs less than this to close is the error of a step, and no wave */
const double DROP = 0.25;        /* of a dropped knot: half of what splits a strip, so that the two do not take turns */
const double OVERDRAFT = 1.5;    /* a strip may gather this much, so that the time of its review need not be exact */
const double CONVERGED = 0.003;  /* a Gauss-Newton step that moves less mass than this ends a shock's fit */
const double OVERLAP = 0.001;    /* paths that part at a tangent may cross by this much, at a charge, without meeting */

/* Step control */
const double WOBBLE = 0.1;        /* the weight of a defect that is given back, and so stands for one step of many */
const double SAFETY = 0.8;        /* the usual three: the share of the ideal step that is tried, */
const double STRIDE_GROWTH = 8.0; /* the most that a step grows, */
const double STRIDE_CUT = 0.1;    /* and the most that it shrinks */
const double OVERSHOOT = 1.1;     /* a step reaches this far toward a foreseen meeting, so that it seldom falls short */
const double LEEWAY = 1.5;        /* the same toward a place of the law, which a wave may near ever more slowly */
const double LEAST_CUT = 0.9;     /* a cell that overdraws keeps this share at most, so that the cutting comes to an end */
const double BRIEF = 0.01;        /* of a typical width: a front that fails in a step this short has a trace that jumps */
const double RANGE_GROWTH = 2.0;  /* of u's range in a block, since a source's effect on errors is judged at its end */

/* Counts */
enum { GAUSS_NEWTON_STEPS = 6 }; /* two suffice as a rule; a shock of no strength needs more */
enum { FEEDER_ROUNDS = 3 };      /* of Newton's rule for the age of a characteristic, which is linear in a straight strip */
enum { MOST_STALLS = 4 };        /* meetings at one instant before a node holds its waves back: symmetric data give 3 */
enum { MOST_SHORT_STEPS = 64 };  /* counted in a row: so many doublings take any instant past the end of a run */
enum { MOST_PANELS = 64 };       /* across one strip for the flux's turns; more are left to the balances */
enum { MOST_PLACES = 3 };        /* of the law's, passed in one step: its samples could miss what lies between more */
enum { START_EVENTS = 4 };       /* for each knot, not counted, so that a block is long enough to repay its start */
enum { ASK_WORK = 131072 };      /* events and cells between two questions whether to go on: more than most blocks have */
enum { STUCK = 50 };             /* blocks' worth of events at one instant, after which a march gives up */
enum { POOL = 256 };             /* nodes that are allocated at once, which makes malloc rare */
enum { POLLED = 15 };            /* cells asked for a middling time; the true median gives hardly a better search tree */

/* Small and large */
const double ROUNDING = 2e-15;          /* relative, of a formula's value: some ten operations */
const double FAINT = 1e-9;              /* a jump or a speed so small that quotients by it are mostly rounding */
const double SLIVER = 1e-12;            /* the chord that stands in for an infinite slope */
const double DAMPING = 1e-13;           /* of their trace, keeps the normal equations of a faint shock solvable */
const double FIRST_PROBE = 0.001953125; /* 1/512 of a jump: a tangent state moves little in one step */
const double TALL = 1e-12;              /* of a state at a wall: the flow that errs as much as the rounding of its place */
const double BLOWN_UP = 1e9;            /* times the expected range of u: the knots then have too few digits left */

/* Rays */
const double INSET = 1e-11;      /* from a side of a cell, which is then the ray's own */
const double BESIDE = 3e-8;      /* in x or t, from where a shock reaches an edge: on either side of it for sure */
const double STRAYED = 1e-3;     /* of u: a ray whose value changes so much at once has crossed a jump */
const double OVERLAPPED = 1e-5;  /* the most by which paths overlap at a loose tolerance */
const double ASTRIDE = 1e-6;     /* of u: so near to a level counts as on it, and so far off a branch is evaluated */
const double LEAST_SHOCK = 1e-4; /* of u: a jump at an edge that is well clear of that */
