"""This solver's tuned numbers and limits in Python. Those of a march are in `kernel/constants.h`.

A march's *allowance* is the L1 error of one gap over the solution's size. It sets all that must shrink.
"""

DEFAULT_TOLERANCE = 1e-4

# The refinement.
PILOT = 3e-4  # the allowance of the march that finds each field's size and range
GUESS_CELLS, USUAL_SIZE = (
    64,
    0.25,
)  # on which its sizes are guessed, and the most that they are, over the range
USUAL_ERROR = 2.5  # of a march, over its allowance to the power 2/3
FIRST_SHARE = 0.08  # of the work: the most that is planned for the first march after it
FIRST_RATIO = 10.0  # of the allowances of the first two marches after it
RATIOS = (2.0, 40.0)  # of later ones: less is not worth a march, and more may overshoot far
APART = 5.0  # the least ratio of two that are compared: less leaves their distance to chance
FLOORS = (0.12, 1.0)  # of knots that ride on waves, and of knots that stay, as suits waves that run both ways
SMOOTH = 0.04  # of a range: the most that one gap may rise, for knots to stay
DEAR = 1e6  # the work of a first march, above which the second floor is tried too
ORDER = 0.6  # the power of the allowance as which the error is taken to fall. It does so as 0.5 to 0.67
WORK_ORDER = 0.75  # as which work and memory are taken to rise
SAFETY_FACTOR = 1.5  # without it, the true error of random problems is up to 1.45 times the estimate
AIM = 0.8  # of the tolerance, for the next march: a miss costs a whole further one
LEVEL = 1e-7  # of a field's unit, or of another field's size: less is rounding
RETRIES, RETRY_RATIO = 2, 3.0  # a march that fails is tried again so often, each time so much finer
BEFORE_FAILURE = 0.9  # of the time at which the marches fail: how far the run is solved

# The law.
INSET, ROUNDINGS = 1e-11, 256  # of the domain: this far from a jump, a function is surely that side's
MOMENT = 1e-9  # of the run: likewise
STRAIGHT = 1e-7  # of the unit of u: so far from where a flux or a storage ends, it is taken as straight
WIDE_CHORD = 0.2  # of that unit, along which a flux goes on past a state at which it only touches zero
NO_FLUX = 1e-12  # a flux that comes so near to zero touches it
NARROW = 1 / 100  # of the domain: a feature of the law that is narrower gets knots that stay on it
STOP_CELLS = 32  # a slab ends whenever a function of time has moved as far as a mesh of so many cells allows
STATES = 129  # between which the extrema of the flux of one field are sought

# Limits.
MOST_WORK = 4e8  # knots in the residuals and Jacobians of all marches, times the fields plus one
PAUSE_WORK = 3e5  # between two calls of `progress`
MOST_BYTES = 2.5e8  # of one march's slabs
BLOCK_BYTES = 2e7
FEWEST_KNOTS = 16  # of a slab, by which room is made for their records
