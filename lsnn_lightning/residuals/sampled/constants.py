"""The tuned numbers of the sampled cells, each with its reason.

Lengths are parts of the box's side. The width is that over which fronts are spread.
"""

# The viscosity, over the width times the spread of the waves' speeds. Half as much leaves a front too thin
# for the cells near it, and twice as much doubles the error.
VISCOSITY = 0.25
# Waves of one speed need none, but a jump that they carry would have no width to be trained at.
LEAST_SPREAD = 0.25  # of the greatest speed
# A cell's side, over the width. With larger ones the differences miss a layer at a wall, and mass leaks.
CELL = 0.3
# Where waves are slow, a block's duration still counts as this part of a side, so that time is resolved.
LEAST_DURATION = 0.4
# The standard deviation of the blur of a block's first values, over the width, and its number of points.
BLUR, BLUR_POINTS = 0.5, 16
# The same for a jump that diffuses, over the root of the width. Without it the error is several times larger.
DIFFUSIVE_BLUR = 1.0
LOOKS = 2048  # points at which the range of a network's values, or the greatest jump of the data, is taken
# A jump of the flux is spread like tanh(x / JUMP), in cells, and felt up to JUMP_REACH times as far.
JUMP, JUMP_REACH = 1.5, 5
# A source may multiply a difference by e^(GROWTH / w) in a block, with w what the width has still to fall. A
# stiffer one is weakened to that.
GROWTH = 0.4
# A jump of the diffusion is spread to either side by this much, times the root of the width. Within a few
# cells, as a jump of the flux is, the network flattens itself there and lets nothing through.
LAYER = 0.5
# A term that ends where a field is 0 sees that field no lower than this part of its range, times the root of
# the width. That falls from 4%, which keeps a random network from the pole of q²/h, to about 0.1%.
FLOOR = 0.1
# A storage keeps its value at its end, and so a front keeps its speed, whatever the floor. This part goes
# with the fourth root of the width, and falls from a third of the range to 5%.
STORAGE_FLOOR = 0.5
CAPACITY_REACH = 0.02  # of a field's range, to either side: the chord that stands for the storage's slope

# Wave speeds are taken at so many places, and for one field at so many states in each. A system takes so many
# states from each of its data and from the network, and differences of this part of a field's range.
PLACES, STATES, MIXTURES, DIFFERENCE = 64, 65, 256, 1e-6
# Steps of the sum over time that gives a queue at a side. Its error is about one step's flow.
QUEUE_STEPS = 256

# Candidates for each cell. Those kept favour large residuals, without which a third of all runs end with a
# fault that the cells have missed, and several times the error.
CANDIDATES = 4
# Points at the block's start, and on each side, for each cell.
AT_START, ON_SIDE = 1 / 5, 1 / 16
# What a source adds in this part of a block counts as a change of the solution, when points are placed.
SOURCE_GUIDE = 0.1

# The weight of the interface's and the sides' rows. Ten times as much does no better.
EDGE_WEIGHT = 30.0
# The row that leads a side to its state has that weight at this width, and fades with the width's square.
GUIDING_WIDTH = 0.2
STANDING = 0.02  # of the flux against a wall: a state that lets less through counts as standing
# Rows of mass: their factor, their times, and their waves along each axis by the number of axes. Without them
# the error is about twice as large; more do no better.
MASS_WEIGHT, MASS_TIMES, MASS_MODES = 5.0, 4, (4, 3, 2)
