"""The tuned numbers of the face integrals, each with its reason.

Lengths are parts of the domain's, and values parts of the data's range.
"""

# A profile is first sampled this often, and then until neighbouring samples differ by no more than the rise.
PROFILE_SAMPLES = 512
PROFILE_RISE = 1 / 128
# Halvings of an interval that holds a jump, which place it to 1e-9.
PROFILE_HALVINGS = 21
# Levels of the entropy rows. Three let wrong shocks through on non-convex fluxes; nine to twelve do not.
LEVELS = 11
# An entropy balance below this, per root of a cell's area, is the rounding of a state that lies on a level.
ENTROPY_ROUNDING = 1e-12
# Faces of the interface to a cell: they hold a shock's place within it. Eight do no better.
INTERFACE_PARTS = 2
# Cosines in x against which the block's defects are summed. Errors in the long waves last, where those from
# one cell to the next cancel; without these rows the sine's L2 error is half as large again.
MODES = 32
# Weights of the sides and of those sums. Ten or twenty times as much stalls the optimiser.
SIDE_WEIGHT = 5.0
MASS_WEIGHT = 5.0
# Two states this close count as equal when deciding which of them gives a side's flux.
EQUAL_ON_SIDE = 1e-9
