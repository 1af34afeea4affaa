"""The recipes' limits and tuned numbers, each with its reason."""

from typing import NamedTuple

# Limits on the settings: far above real use, and checked before anything is allocated.
MAX_BLOCKS = 10_000
MAX_CELLS = 100_000_000  # in one block
MAX_AXIS_CELLS = 1_000_000
MAX_LAYERS = 100
MAX_WIDTH = 4096
MAX_WEIGHTS = 1_000_000
MAX_LM_WEIGHTS = 5_000  # Levenberg-Marquardt holds a few square matrices of this side, 200 MB each
# Activations, or entries of a Jacobian, held for each lattice point of a chunk's cells: about 100 MB in all.
CHUNK_NUMBERS = 2**22
# A cell's side spans at least this many rounding steps of its coordinates, so differences keep a digit.
MIN_SIDE_IN_ULPS = 32
# Decimals kept of the number of slabs in an extension, so that rounding does not add one more.
SLAB_DECIMALS = 6
# Nested blocks need waves that travel one way. This many states show a reversal over 0.1% of the data.
SPEED_SAMPLES = 1001
# A backward speed below this part of the greatest is the rounding of a sonic state, not a wave.
NEGLIGIBLE_SPEED = 1e-9
# Points of a wall at which a state that can stand against it is sought.
WALL_SAMPLES = 256
# A flux against a wall below this part of the data's is the tail of a pulse, and less than training resolves.
NEGLIGIBLE_LEAK = 1e-3
# A narrow network may die: a whole layer switches off, and no gradient revives it. Its block starts afresh,
# which costs a whole block's steps each time. Not in the paper.
MAX_RESTARTS = 3
# Points at which a dead network is told from a live one. They cost about one step of training.
PROBES = 4096
# Points on which a user's network is tried before the run. No dimension of the points has this size.
TRIAL_POINTS = 7
# A loss below this, per volume and squared size of the data, shows that a constant is the answer.
FITTING_LOSS = 1e-4
# Rows of cells in a block. Eight cost more and do no better.
FACE_ROWS = 4
# The longest block, in the time that the fastest wave takes to cross the domain. A ReLU network's fronts are
# straight and its slopes constant, so its error grows with the block.
LONGEST_BLOCK = 1 / 16
# Cells along the longest side if neither `h` nor `cells` is given, by dimension. The first two are about the
# paper's h = 0.01 on its domains.
DEFAULT_CELLS = {1: 200, 2: 100, 3: 40}


# `method: sampled`. Widths are those of fronts, as parts of the domain's side.
class Usual(NamedTuple):
    """The sizes that serve a usual problem, for the settings that the user leaves out."""

    widths: list[int]
    cells: int
    steps: int  # of a run in one block
    width: float  # at which so many steps end. Narrower fronts would take more of the network than they gain


# By the number of the network's inputs. A fourth layer divides the error on a breaking sine by four.
SAMPLED = {
    2: Usual([12] * 4, 2000, 450, 7e-5),
    3: Usual([12] * 4, 5000, 600, 3e-4),
    4: Usual([14] * 4, 4000, 600, 5e-4),
}
MIN_CELLS_SAMPLED, MAX_CELLS_SAMPLED = 50, 200_000  # all cells are held at once
MAX_VARIED = 5  # the problem is examined at every corner of their ranges
FEWEST_STEPS = 150  # of a block, by default: with fewer, fronts narrow faster than they can follow
# Another optimiser takes so many steps in the time of one of Levenberg-Marquardt, and needs so many to gain
# as much.
CHEAPER_STEPS, WEAKER_STEPS = 10, 1000
# The first width. From a tenth of it, a queue at a side often fails to form.
WIDEST = 0.2
FASTEST_FALL = 1.8  # of the width, from one round to the next
EARLY_FALL = 0.6  # a power below 1 passes sooner through the wide rounds, which are easy
HELD_ROUNDS = 0.25  # the last of all rounds, in which the width stays
# A block lasts until the fastest wave has crossed so much of the domain, or the data have gone through their
# range so often.
CROSSING, SWINGS = 0.6, 3.0
CONVERSION_POINTS = 16_384  # at which a ReLU network is made to follow the trained one
