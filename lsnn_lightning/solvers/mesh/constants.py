"""This solver's tuned numbers and limits, in units in which box, data and speeds are about 1.

A level's `cells` n, the number along the longest axis, sets everything that must shrink for it to converge.
"""

DEFAULT_TOLERANCE = {1: 1e-2, 2: 2e-2, 3: 2e-2}  # by dimension

# The refinement.
FIRST_CELLS = {
    1: 40,
    2: 14,
    3: 7,
}  # the third level, which is the first to be accepted, has four times as many
RATIOS = (1.25, 2.8)  # of cells between levels: less is not worth a march, and more may overshoot far
ORDERS = (0.5, 1.5)  # that are believed. A jump that is only carried along converges at about 2/3
UNRESOLVED = 0.7  # of the coarser level's steepest step between two cells: one that stays so high is a jump
SAFETY_FACTOR = 1.25  # on the estimate, as is usual where three meshes give the order
AIM = 0.8  # of the tolerance, for the next level: a miss costs a whole further one
MOMENTS = 16  # at which two levels are compared
EARLY = (
    1e-3,
    1e-2,
    3e-2,
)  # further ones, as shares of the run: a narrow pulse may err most before it spreads
GAP_POINTS = {1: 6, 2: 1, 3: 1}  # along each axis of a cell. In 1D a shock has only one or two cells
LEVEL = 1e-7  # of a field's unit: a smaller size is rounding
THINNING = 0.15  # of the tolerance: what it may cost to keep only some steps, and to interpolate between them
MOST_SKIPPED = 64  # steps between two that are kept, which must all be held until that is decided

# The steps.
COURANT = 0.9  # of the limit of stability, which leaves room for speeds that grow within a step
CHANGE = 4.0  # over n: the share of the solution that diffusion and sources may change in a step
GROWTH = 2.0  # of a step's length from one to the next
NOT_CONVEX = (
    0.05  # of the top speed: waves between two states that outrun both by this much show an inflection
)
CONVEXITY_STEPS = 32  # between two looks for one
FEWEST_CHORDS = (32, 6)  # in which a scalar flux's top speed is sought: past an inflection, and if convex
SPEED_RANGE = 0.03  # of the range of u: once that has moved so far, the top speed is sought again
WALL_STEPS, BLOCKED = 16, 1e-3  # so often a wall is looked at; a smaller flux into it is a front's smear
COMPLEX = 1e-5  # of the squared speeds: a more negative variance of them is no error of the differences
DIFFERENCE, LEAST_VALUE = 1e-7, 1e-3  # a difference quotient's step is the first times |u| plus the second

# The implicit stages.
NEWTON = 1e-3  # of a stage's change: the error at which its iteration ends, which is far below the step's own
NEWTON_STEPS = 12  # after which a shorter step is the cheaper way
BELOW_ZERO = (1e-12, 1e-5)  # how far a field may pass 0: in any law, and in a linear one that diffuses
KRYLOV = 1e-5  # of the residual, in each linear solve in 2D and 3D
INVERSION_STEPS = 50  # of Newton's method for u, given what is stored. A root such as √u takes about ten

# The cells.
GAUSS_POINTS = {1: 4, 2: 2, 3: 1}  # along each axis of a cell, or of each part of one that holds a feature
DEVICE_VALUES = 10_000  # cells times fields: a CPU takes a step on fewer sooner than a GPU launches it

# Limits.
CALL_WORK = 4000  # values that take as long as the Python of one sweep or one iteration
MOST_WORK = {1: 2e9, 2: 5e8, 3: 5e8}  # values in all levels at the default tolerance, at some 50 ns each
TIGHTER_WORK = 8  # times that at most, for a tighter tolerance
MOST_KEPT = 5e8  # bytes of one level's steps
DOUBLE_CELLS = 4096  # the most whose steps are kept in double precision
BLOCK_BYTES = 2e7
HUGE = 1e9  # a solution this large has blown up
SHORTEST = 1e-13  # of the run: steps this short would never end
MOST_REJECTIONS, STALL = 40, 1e-6  # so many, within this share of the run, show an edge that no step passes
AFTER_FAILURE = 0.1  # of the work that is left: what the stretch before a failure is worth
BEFORE_FAILURE = 0.9  # of the time at which the marches fail: how far the run is solved
