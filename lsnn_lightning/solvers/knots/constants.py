"""This solver's constants, each with its reason. Those of the march itself are in `kernel/constants.h`.

Lengths, times and values are in the solver's units, in which the domain, the fastest wave and the data have
size 1. The *allowance* is the L1 error that one strip may gather before it is split, as a share of the
solution's size.
"""

import sys

EPS = sys.float_info.epsilon

# The tolerance
DEFAULT_TOLERANCE = 1e-4  # finer than a picture shows, and reached in a fraction of a second
EARLY_SIZE = 0.01  # of the whole run's size: the least that the solution's size counts as
FLAT = 1e-3  # a solution that varies this much less in x than in t has no size, and its change in t stands in
LEAST_CHANGE = 1e-12  # and one that changes less than this is constant, and judged by the unit of u
LOOKS = 48  # times at which the size is measured. It is a maximum over them, so too few err on the safe side

# The choice of the allowance
ORDER = 2 / 3  # second order: n strips err by 1/n² together, and each by the allowance 1/n³
BEST_ORDER = 4 / 5  # that of steps along cubics, where shocks alone err
CURVED_GROWTH = 1 / 2  # cubic paths: each of those strips then takes the allowance to the power −1/6 in steps
FIRST_ALLOWANCE = 1e-4  # gives some dozens of knots: the coarsest from which that rule predicts well
FIRST_FLOOR = EARLY_SIZE / 4  # the least size that it assumes: that of a run which fills its range
NEAR_ENOUGH = 4.0  # if it finds one within this factor, it still predicts well
COARSEST_ALLOWANCE = 1e-2  # a handful of knots
FINEST_ALLOWANCE = 1e-16  # a strip's error is then its rounding
LONGEST_LEAP = 1e-5  # from one solve's allowance to the next, which is then about a hundred times dearer
COARSE_SHARE = 0.03  # of a large run's cells, for the coarse solve that predicts it
AIM = 0.8  # of the tolerance: a prediction is seldom 25% short, and a second try costs more than the margin
TRIES = 5  # of the whole run once its allowance is predicted, and of one block
FIRST_SHARE = 0.3  # of the tolerance, which a block may use even if the coarse solve had used none by then
LEAK = 0.03  # of a run's error may pass a wall at which the flux only tends to zero
USELESS_GROWTH = 10.0  # a source that inflates the bound more than this triples the knots that it takes
FINER = 1 / 27  # the allowance of the second solve behind an estimate: it errs nine times less
LEAST_FINER = 1 / 8  # or four times less, so that their distance is still three times its own error
CHECKS = 64  # the times at which those two are compared, spread evenly, and as many again spread by the work
LONG_RUN = 10.0  # wave crossings or a sink's e-foldings: a bound that counts more is mostly of the past

# The first knots
MANY_CORNERS = 1_000  # data with more are thinned. Fewer march in milliseconds, and so are kept exact
LEAST_THINNING = 0.05  # of the knots: a round that removes fewer costs more than it saves the march

# Limits
BLOCK_EVENTS = 20_000  # a block then takes a tenth of a second, of which Lightning takes a tenth
WHOLE_RUN_CELLS = 250_000  # a run up to this size is marched whole, in about a second, before it is accepted
MOST_CELLS = 4_000_000  # of a run: about 600 MB
COARSENING = 8  # past that, each such part of it again is marched nine times less accurately
MOST_KNOTS = 400_000  # at one time: about 250 MB while they march
MOST_SLOPES = 2_000_000  # samples of one function, from which its extreme slopes are taken
MOST_REGIONS = 5_000  # each is compiled and examined apart, in about a millisecond
BEFORE_FAILURE = 0.98  # of the time until a march fails: so much of it is kept
PATH_LOOKS = 65  # points on a step that may have passed an end of the law

# The bound
ROUNDING = 100 * EPS  # of places and values, for each block
CELLS_PER_BIN, FEWEST_BINS = 16, 128  # a bin counts the errors of its end from its start on
STRAY = 0.02  # of the values reached: how far beyond them the true solution is taken to lie at most
STEADY = 2.0  # a block is repeated if it ends within this many times its own error of where it began
REPEATS = 3  # and if so many of it are left, since finding the period costs another march
HUGE_EXPONENT = 1e3  # exp of this is infinite, and sums of it are not
NO_LIMIT = 1e100  # stands for an infinite mass in sums

# The solution
LEAST_JUMP = 1e-9  # a smaller one is left by rounding or by the march's root finding, and is no shock
INSIDE = 1e-14  # a place this far from an end lies in a cell despite rounding, and so has a slope
WITHIN_CELL = 1e-12  # a cell's side may lie on a jump of the flux, so its balance takes the flux this far in
FORKS_PER_CELL = 8  # room for the search tree at the first try; pages that it does not fill are never touched
CELLS_AT_ONCE = 4096  # of the balances: their temporaries then stay in the cache

# Examining the law
DIFFERENCE = 2e-6  # of a variable's scale: a callable's difference quotient with this step has ten digits
KEPT = 32  # axes, and data's pieces along them, for later solves: those of a few laws
KEPT_FITS = 4  # polylines through the initial data, which can be large: one for each coarse solve
BLUR = 32 * EPS  # relative: a switch is placed to about one rounding, and units change it by a few more
SAME = BLUR**0.75  # values that differ by less are one: a steep function makes this much of the blur
BESIDE = 1e-9  # so far from a break or a shock, a point is surely on one side of it, and its value the same
SAMPLES = 4097  # even points along a variable, beside the turns of formulas
WAYS = 8  # a bracket is cut into so many parts at once, which keeps the calls into NumPy few
OUTWARD_SAMPLES = 1120  # of u on either side of the data, in steps that grow by 2%
DEGREE, RESOLVED = 8, 1e-8  # a piece is smooth if such a polynomial misses it by this part of its range
FINEST_PIECE = 1e-12  # of the range times the length: a misfit with less area is left alone
OTHERS = 6  # settings of the other variables along which one is examined, beside their own special ones
IRRATIONAL = {"u": 2**0.5, "x": 3**0.5, "t": 5**0.5}  # steps between those, in time with no round period
MOST_EVEN = 512  # pieces for a feature that moves, which must be resolved everywhere
NARROW = 1 / 64  # of the range of u: a source that is no parabola on this scale can slip through a step
UNSEEN = 0.01  # of a node's size may hide in a box of the plane. A narrow feature is large in some node
BLUNT = 1e-6  # of a switch's change across a box may run the other way: the tip left has 1e-10 of a disc
LEAST_SHARE = 0.25  # of a node's change across a box must lie along an axis, for the box to be cut across it
CUT = (0.4863, 0.5219)  # of a box, across x and t: unlike shares, so that no slanted line meets all corners
FINEST_BOX = 1024  # times the blur: a box's corners then still have three digits
MOST_BOXES, MOST_CORNERS = 2**16, 2**22  # open at once, and of their grid: a march across it takes seconds
SLOPE_STATES, SLOPE_POINTS = 129, 9  # values of u, and of x and t beside their marks, for extreme slopes
LEAST_FLUX_JUMP = 1e-10  # relative: a smaller one is the rounding of the place at which two branches meet
JUMP_STRIDE = 16  # of the samples of u, at which two fluxes are compared: some hundreds, near and far
JUMP_TIMES = 16  # at which a jump that moves is sought
SLOPE_MARGIN = 0.01  # of the spread of those samples, for what lies between them

# Gradients
RAY_STEPS, RAY_STEPS_RANGE = 0.5, (32, 512)  # over the root of the tolerance, for a rule of second order
# With a source in u, whose cost goes with the square of the steps, and without one:
SHORT_RUN = (3, 1)  # times that in which a wave crosses or the source acts. A longer run has more steps
MOST_LEVELS = (512, 8192)
LONGEST_RAY_STEP = 0.25  # of that time: a rule of second order then errs by about a hundredth
# Half the stretch that gives a point's gradient, as a share of its cell and at most. A shorter one shows the
# errors of single rays, and a longer blurs a change that has no knots yet, such as a pulse of height 0.
POINT_SHARE, POINT_REACH = 1 / 32, 1e-4
BESIDE_JUMP = 1e-7  # so far from a shock a ray starts on one side of it, and errs by about as much
APART = 1e-6  # the least time between a level and a break: well over `BESIDE` of `kernel/rays.c`
UNFELT = 1e-3  # a fan or a drift of a lesser range moves no gradient by more than the rays' own error
AT_FOOT = 1e-8  # a ray that starts this near to a jump starts on it
LEAST_CHORD = 1e-6  # half the step in u of a source's difference quotient
POINTS_AT_ONCE = 65_536  # in one call of a function that autograd follows, which limits its temporaries
NOTES_PER_RAY = 64  # room at the first try; rays that need more are traced again
