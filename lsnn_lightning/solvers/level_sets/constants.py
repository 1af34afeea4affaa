"""This solver's tuned numbers and limits, in units in which box, data and speeds are about 1.

The few that its C needs are in `kernel/constants.h`.
"""

DEFAULT_TOLERANCE = {2: 0.02, 3: 0.03}  # by dimension

# The refinement. A march's error is about a quarter of its fineness.
RATIO = 2.5  # of one fineness to the next: less leaves a gap that says little, and more wastes work
ENOUGH = 2.0  # tolerances: the coarsest fineness that is accepted, so that no run ends on a chance agreement
COARSEST = 0.05  # and the most that this may be. The two marches before it still have a few levels and steps
SAFETY_FACTOR = 1.25  # on the estimate, as is usual where three meshes give the order
LEAST_SIZE = 0.01  # of the whole run's size, by the definition of the tolerance
LEVEL = 1e-12  # a size below this is rounding

# How a march spends its fineness η.
BANDS = 3.0  # over √η: the error between levels is of second order
STEP_SHARE = 4.0  # times η², for one step's tree: meeting shocks take about 1/(4η) steps
MARCH_SHARE = 1.5  # times η, for all steps' trees if that is more. Their errors partly cancel
MOST_SHARE = 0.05  # times η, for one step: the errors of a few steps on a few leaves do not cancel
PAIR_BUDGET = 3.0  # step budgets by which a long step may stray. Two trees' own errors must stay under it
STAGE_SHARE = 0.125  # times η: half of the error. Less takes more room, and more spoils the estimate
START_SHARE = 0.5  # of that, for the coarser tree that starts a stage. The rest lets it stray for a while
PART_SHARE = 0.25  # of that, for a stage's drift and for each side, whose errors enter only once
OVERSTATED = 12.0  # a cell's misfit, the greatest at twice the spacing, is so many times its mean error
SHARES = 256  # the most parts of a budget: else a jump of φ asks for ever smaller leaves as they multiply
SLOPE = 4.0  # features' breadths per unit of u: less puts kinks of φ near its zeros, more rounds off shocks
CLIFF = 0.3  # of φ's range in a leaf: a jump's misfit is at least 0.375 of that, and a kink's at most 0.25
CLIFF_HEIGHT = 3.0  # times its foot: quadratics swing past a jump by up to 0.48 of it in 3D
SUBSTEPS = 3  # of Runge-Kutta along a characteristic. The steps of the march keep their error in check
SOURCE_POINTS = 32  # in a substep, if the source jumps: its place is then right to 1% of a step
TERMS = 5  # of a stage's polynomial in time, which then holds about as long as those substeps do
STEEP = 1e9  # the slope in k beside a flat state: far more than any distance over any gap between such states

# The control of steps.
FIRST_STEP = 0.5  # times √η: a step errs by the square of its length
LONGEST_STEP = 2.0  # times √η of the run: two marches then differ in their steps, even where those seem exact
STEP_SAFETY, STEP_CHANGE = 0.9, (0.25, 2)  # as usual: the share of the ideal step, and its factor's limits
OVERDRAFT = 2.0  # budgets by which a pair may stray and be kept, so that few are done twice
BAND_DRIFT = (
    1.25  # the factor by which carried levels may stray in spacing: less than that between two marches
)

# Characteristics.
DIFFERENCE = 1e-5  # the step of a central difference in place, which leaves eight digits
NOISE = 1e-6  # of the greatest speed: a divergence or a change of speed below this is rounding
INSIDE = 1e-9  # of a span of time: so far within it, a jump of the law at its end is not seen
CHUNK = 16_384  # paths followed at once, which then stay in the cache
SEARCH_STATES = (0.3, 0.9)  # of u, at which a law is searched in place. A term may vanish at 0, 1/2 or 1

# Walls.
WALL_PLACES = 256  # on a wall, at which the flux is looked at
WALL_STATES = 1025  # in each of the searches for a zero: among the data, below them and above them
WALL_REACH = 64.0  # spreads of the data, within which a zero is sought
NO_FLUX = 1e-9  # of the greatest speed times that spread: a flux below this is rounding

# Sampling.
PROBES = 64  # spread over any box, against waves that pass through all its nodes
COMPARED = 1024  # points, at least, for the distance between two steps
MOMENTS = 3  # of each stage, its ends included, at which its error is estimated
HITS = 100  # points expected in a sliver as large as the tolerance, which gives its mass to 10%
POINTS = 2**18  # the most for that. So many values of level functions are the fewest, being next to free
CELLS, FACE_POINTS = 4, {2: 8, 3: 3}  # along each axis, for the loss, which must cost less than the solve

# The search of given functions.
MOST_SEARCHED = 2**14  # rough cells times their children: a circle then strays by 1e-7, and a ball by 1e-4
FAINT = 1e-4  # a jump or a feature lower than this is left to the trees
ROUGH = 0.1  # of a cell's range: a jump bends its nodes by 0.5 of that, and a resolved wave by far less
SHRUNK = 0.75  # interval arithmetic's excess halves with the cell, while that of a hidden feature stays
BESIDE_JUMP = 3.5  # cells from a jump that has been found, within which an excess is put down to that jump
MARKS = 512  # probes kept from each depth, which every later tree must evaluate
ON_EDGE = 1e-6  # of the box: bisection comes closer than this
CONTINUED = 8  # large discs at each open end: enough to go round a corner in 3D
BISECTIONS = 16  # leave a jump's place to 1e-7
FLAT = 0.05  # crossings that stray further from a plane, for their spread, lie at a corner
SAMPLES = 2**18  # of what interval arithmetic cannot see into: a few milliseconds for a table
KINK = 1 / 16  # of the speeds' spread: a smaller jump of f′ is no more than its change between two levels
KINK_SAMPLES = 4097  # between three of which a smooth flux changes its slope far less than that
MOST_PLATEAUS = 16  # each takes two levels; with more, even levels do as well
PACE = (0.03, 0.3)  # the least weight of time in a distance, and the least rate at which φ passes 0 on a side
FARTHEST = 2.0  # a distance past which nothing lies in the box

# Limits.
DEEPEST = 24  # halvings of the box, which single precision can still tell apart
HUGE = 1e9  # a solution this large has blown up
SHORTEST = 1e-7  # of the time so far: steps this short would never end
BEFORE_FAILURE = 0.9  # of the time at which a march fails: how far the run is solved
MOST_VALUES = 20_000_000  # in one tree, of which a march holds eight: about 1.5 GB
MOST_KEPT = 100_000_000  # in all stages of a march: 0.8 GB, and half of that when saved
MOST_WORK = 2_000_000_000  # values of level functions in one march: several minutes
STEP_WORK = 100_000  # values that take as long as a step's Python
