/* The tuned numbers of the trained knots' C, each with its reason.
 *
 * The allowance a is the L1 error of one gap, over the solution's size. A march then has about a^(−1/3) knots, and an
 * error of a few times a^(2/3), which is called its accuracy. Values are measured by their field's range.
 * Unless its reason says more, a number lies in a flat optimum of error times work, over some thirty problems.
 */
#pragma once

/* The knots */
const double GRADING = 3;     /* of two gaps side by side: a shock's thin gaps then cost some 25 knots */
const double WIDEST = 0.05;   /* of the domain: no knot is dropped to make a wider gap */
const double DROP = 0.3;      /* of the allowance, for a dropped knot: less than splits a gap, so the two do not take turns */
const double REDO = 20;       /* allowances in one gap, at which a slab is trained again with more knots */
const double ANCHOR = 1e-6;   /* holds the knots of a level ring in their places, which nothing else decides */
const double SPIKE_GAPS = 50; /* least gaps: the spike in a shock has died away within so many */
const double SPIKE_MASS = 12; /* allowances: a peak that holds more is a state between two young waves */

/* The flux at a face */
const double EASE = 1.5;        /* times the step of a wave's speed from face to face */
const double LEAST_EASE = 1e-4; /* of the top speed: a smaller one makes the flux too sharp for Gauss-Newton */
const double SAME_FLUX = 1e-8;  /* two fluxes that differ by less, just before and after an edge, are one */
const double SAME_STATE = 1e-14; /* a bracket this narrow holds the common state at a jump to rounding */
const double FLAT = 1e-5;       /* a smaller rise is not limited, so that the limiter is smooth where u is level */
const double SMOOTH = 30;       /* nor is a smaller curvature, so that it does not clip a smooth peak */
const double OPENING = 3;       /* on the strength of a fan: at one over this, half of the slope is kept */
const double THIN_GAPS = 50;    /* least gaps beside an edge, at which half of the slope is kept there */
const double STILL = 0.01;      /* of the top speed: added to the speed of sound, which may be 0, to measure strengths by */
const double COMPLEX = 1e-2;    /* of the top speed squared: a less negative variance of the speeds is a shock's foot, */
const double WIDELY = 1e-6;     /* unless its integral over the domain is beyond this */

/* Gauss-Newton */
const double CONVERGED = 0.2;     /* of the accuracy: the L1 size of the last step. What then remains is far less */
const double SETTLED = 0.02;      /* the most by which that step may move any value */
const double SETTLED_SHARE = 0.1; /* and the most by which it may move a positive one, as a share of itself */
const double KEEP_JACOBIAN = 0.2; /* while each step is at most this share of the one before */
const double FAR = 100;           /* a first step of so many times the converged size has left its Jacobian behind */
const double MOST_SHRINK = 0.6;   /* of a gap or a positive value, in one step */
const double MOST_CHANGE = 0.3;   /* of any value, in one step */
const double STEEPER = 2;         /* a step is cut short at a knot whose storage it changes so much more than foreseen */
const double PAST_LEVEL = 1e-3;   /* how far a step may take a value past a jump of the diffusion */
const double DIFFERENCE = 1e-7;   /* a difference quotient's step is this times the value plus the next */
const double LEAST_VALUE = 1e-2;
enum { SLOW_STEPS = 7, MOST_STEPS = 12 }; /* after so many the next slab is no longer, or this one is shortened */

/* Slabs. The second stage may turn from the first by the accuracy. */
const double STIFF_SLABS = 1.5; /* and by so many floors of it more: where knots stay, most of the error is in space */
const double SPIKE = 0.007;  /* the most by which a slab may raise a value above both its neighbours */
const double REJECT = 3;     /* times what is allowed: a slab is trained again */
const double STRAIN = 0.9;   /* the log of the factor by which a gap may change in a slab */
const double GROWTH = 3;     /* of a slab's length from one to the next */
const double RECOVERY = 1.3; /* after training has failed, the growth starts from 1 and rises by this factor a slab */
const double MILD = 0.1;     /* if no value would move further, the second stage starts where the first was heading */

/* Limits */
const double HUGE_VALUE = 1e9; /* a solution this large has blown up */
const double HELD_BACK = 1e-3; /* a smaller flux into a wall is a front's smear */
const double SMEAR = 20;       /* and so is one below this times the accuracy */
const double BESIDE_WALL = 30; /* least gaps: it must show so far from the wall too, since rounding piles up there */
const double OUTGROWN = 2;     /* a field whose range or size is so many times what was foreseen is measured anew */
const double CRAWL = 1e-3;     /* of the time that is left: the failure of a shorter slab counts toward a stall, */
const double FORGIVEN = 0.1;   /* and each slab that is kept takes this much off that count */
enum { MOST_KNOTS = 30000, MOST_TURNS = 32, BISECTIONS = 30, MOST_FAILURES = 40 }; /* the last is the count of a stall */
