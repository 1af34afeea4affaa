"""The recipes' limits and tuned numbers, each with its reason."""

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
