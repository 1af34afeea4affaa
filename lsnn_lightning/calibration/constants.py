"""The calibration's constants, each with its reason.

A *position* holds the unknowns, each scaled so that its limits are 0 and 1. A file's *spread* is the standard
deviation of its values.
"""

# The unknowns
LOGARITHMIC = 10.0  # positive limits this far apart give an order of magnitude, so steps are made in ratios
FEW = 40  # up to so many values, a Jacobian by differences takes fewer solves in all than L-BFGS
ARCH = 10.0  # about the curvature of one arch that fills a table's limits

# The weights of files that have no sigma, as shares of their spread
FIRST_SIGMA = 0.05  # of field data; it holds until the best start's misfit is known
LEAST_SIGMA = 1e-3  # or a short file that is fitted exactly would silence the others

# The search
STARTS = 4  # one from the first guess, and one to enter at each blur
DEAR_STARTS = 2  # for the other solvers: a start takes thirty solves, and two more follow if these disagree
CANDIDATES = 8  # a drawn start is the best of so many points, which cost a tenth of its search
DEFAULT_TOLERANCE = 1e-4  # the knots' own
LOOSE_TOLERANCE = 1e-3  # a looser solve is hardly quicker
BLURS = (4, 16)  # intervals across the data, coarse to fine: a step can move a shock by about one of them
ARCHES = (1, 4, 16)  # that a table may gain, in turn, before only its own smoothness holds it
CELLS = (1.0, 0.25, 0.0)  # of the gap between readings: over so much a point value is averaged, in turn
SCATTERED = 8  # readings off any line get cells so wide that about this many lie on a shock
ROUGH_GAIN = 0.02  # of the loss: a blurred stage need only find the valley
LOOSE_GAIN = 1e-3  # and the last loose one only rank the starts
FINAL_GAIN = 0.01  # of one reading's share of the loss: the values are then within 0.1 standard errors
SOLVER_NOISE = 0.1  # of tolerance × spread: about the real error of a reading, as the bound is pessimistic
SAFETY_FACTOR = 1e-2  # the least damping, over the loss: the values do not wander where the data say nothing
STAGE_STEPS = {"levenberg": 40, "lbfgs": 300}  # a few times what a stage takes if it converges at all
PATIENCE = 10  # steps of L-BFGS over which the gain is judged, since single ones may gain nothing
KEPT_SOLUTIONS = 8  # a new stage measures the last Jacobian's solutions again, and need not solve them
KEPT_BLURS = 16  # the tents of so many files at one blur, which are the same for every solve

# With the trained knots, whose work grows as their error falls
SLAB_TOLERANCE = 3e-4  # at 1e-3 their error widens the standard errors of sensors that are good to 0.5%
LOOSE_SLAB_TOLERANCE = 3e-3  # a march then costs about as much as the examination of its law
FINER_SLABS = 4.0  # in place of FINER, since such a solve costs as many times more

# On a mesh. Tolerances are by dimension.
MESH_TOLERANCE = {1: 5e-3, 2: 2e-2, 3: 2e-2}  # half the solver's own in 1D, where that costs only seconds
LOOSE_MESH_TOLERANCE = {1: 2e-2, 2: 5e-2, 3: 1e-1}  # enough to find the valley, in some hundred marches
FEWEST_CELLS = {1: 48, 2: 28, 3: 14}  # along the longest axis, however plain the first guess's solution is
SMALL_MESH = 500  # cells in all: a quarter of so few resolves no front, and twice as many cost little
MESH_CELLS = (1.0, 0.0)  # in place of CELLS: the mesh itself spreads a shock over the narrower share
UNSHARED = 0.1  # of their error: about what two marches on the same cells differ by, through their steps
FAR_MOVE = 0.1  # of a range: values that have moved so far from the anchor may need other cells
MORE_CELLS = 1.25  # times as many; fewer are not worth going on for
MESH_SAMPLES, MOST_MESH_SAMPLES = 2, 200_000  # of a mean, for each cell or step; and for a whole file
FRONT_PARTS = 8  # a front within one of so many parts of a reading's stretch is as good as a shock
FRONT_SAMPLES = 4  # in each such part, by which the fronts of the trained knots are found

# Differences. A step changes the model by the root of the tolerance, which balances noise against curvature.
FIRST_STEP = 0.01  # of an unknown's size
LONGEST_STEP = 0.05  # of its range
LARGEST_CHANGE = 0.1  # of the spread, in any one reading: a shock then stays within its cell
STEP_SLACK = 4.0  # a step within this factor of the wanted one is kept
STEP_TRIES = 3  # to shorten it; each corrects the step by up to STEP_SLACK²

# Means along a line
SAMPLES, FEWEST_PARTS, MOST_PARTS = 20_000, 2, 16  # a first pass costs a few milliseconds, within those parts
REFINEMENT = 512  # a rough part ends up so many times shorter; conservation then places a jump within it
WAYS, LATER_SAMPLES = 8, 2048  # it is cut into at least so many at once; a pass costs as much as these points
TIMES_AT_ONCE = 2000  # whose means over the domain take about 100 MB
SIZING_SAMPLES = 17  # along x and t, which show how much a formula varies before its mean is taken
NUDGE = 1e-9  # of a field's size, or of a stretch: far above rounding, and far below any solver's error
LEAST_JUMP = 0.01  # of the spread: a smaller one is a steep slope

# The standard errors
FINER = 10.0  # a solve this much tighter shows the error of the fitted one
FINEST_TOLERANCE = 1e-10  # a solve that is exact but for rounding cannot be bettered
PASSES = 3  # of differences: along the unknowns, then along the principal directions that those gave
AGREEMENT = 2.0  # a slope that falls by more than this from one pass to the next was an error of differences
LONGEST_PROBE = 20.0  # steps along a weak direction; further out a curved valley is left behind
CLEAR = 3.0  # a change counts if it is so many times the solver's error
TRUSTED = 30.0  # times the solver's error: no reading is weighed as more exact, or that error would inform
INVOLVED = 0.05  # an unknown's least part in a direction that the data do not feel; less may be noise
WIDEST_ERROR = 0.5  # of the range: two standard errors then cover both limits from anywhere
RIVAL_LOSS, RIVAL_DISTANCE = 4.0, 0.1  # a second minimum within two sigmas, and this share of a range away

# The kinds of noise. Odds are against independent noise, before the residuals are seen.
NOISE_ODDS = 0.15  # of each other kind: independent noise is then mistaken in about one fit in twenty
TOTALS_ODDS = 0.7  # of each of three plain walks: a running total's noise adds up two times in three
FEWEST_FOR_NOISE = 3  # degrees of freedom; fewer show no pattern
SHORT_SERIES, SHORT_ODDS = 10, 0.1  # with fewer than so many, the odds fall by this factor
STILL = 1e-6  # of the residuals' norm: a smaller step between two is rounding
MEMORIES = 6  # lengths of a correlation, from one gap between readings to the whole series
WHITE_PARTS, LEAST_WHITE = 8, 1e-3  # sizes of the white noise beside it, from this share of an innovation

# What is said of the fit
LEAST_EXPLAINED = 0.1  # of a file's variance: a model that follows so little of it is in no true minimum
AT_LIMIT = 1e-6  # of the range
FAR_ABOVE = 2.0  # times sigma; chance gives that to five readings about once in a thousand fits
PATTERN, PATTERN_SIGMAS = 0.5, 3.0  # the correlation of neighbouring residuals: large, and beyond chance
NEGLIGIBLE = 0.1  # of sigma: a pattern in so small a misfit says nothing against the model
SOLVER_SHARE = 0.3  # of the misfit: a smaller error adds under 5% to it
