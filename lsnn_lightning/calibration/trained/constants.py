"""The tuned numbers of training on readings, each with its reason.

Widths are those of fronts, as parts of the domain's side. A *position* holds the unknowns, each scaled so
that its limits are 0 and 1.
"""

from typing import NamedTuple


class Trust(NamedTuple):
    """How far the law is believed: its weight, and the widths of fronts in a trial and at the end.

    A rise through a field's whole range costs as much as `variation` readings that are one sigma off.
    """

    weight: float
    width: float
    last_width: float
    variation: float


# Cells in a round, by the number of axes of space. Readings hold the network too, so half as many serve as
# for the law alone.
CELLS = {1: 1000, 2: 2000, 3: 3000}
# Steps of a record in one block, and of each of several, which begin with the unknowns and the weight found.
STEPS, LATER_STEPS = 300, 160
# The shares of those steps that go to a start, to each trial of a weight, and to the last fit.
START, TRIAL, FINAL = 0.4, 0.08, 0.3
ROUND_STEPS = 10  # with more, the network learns its cells by heart
WIDEST = 0.03  # at the start
FALLING = 0.75  # of an attempt's rounds; in the others the width stays

# The levels that may be tried. Readings place a front no more finely than the first. A law that is only a
# hint keeps wide fronts and a smoother field, or the network would hide its disagreement with the readings.
LEVELS = (
    Trust(40.0, 1e-3, 3e-4, 10.0),
    Trust(4.0, 1e-3, 3e-4, 10.0),
    Trust(0.2, 5e-3, 5e-3, 30.0),
    Trust(0.01, 0.02, 0.02, 90.0),
    Trust(1e-3, 0.03, 0.03, 30.0),
    Trust(1e-4, 0.03, 0.03, 10.0),
)
TRUSTING, DOUBTING = 1, 3  # the levels of a block's two starts
CLEAR = 1.0  # standard errors by which held-out readings must prefer another weight
SETTLED = 3.0  # those by which one start must lead, for later blocks to do without the other
HELD_OUT = 5  # one in so many readings, or series of them
SERIES = 4  # readings in the average series; with fewer they count as scattered
FEWEST_SERIES = 3  # with fewer, those left would not even show how fast waves run
STRETCHES = 15  # into which so few series are cut instead

# Blocks. One network holds so many crossings of the fastest wave, or so many correlation times of a sensor.
CROSSINGS, MEMORIES = 1.5, 12.0
FEWEST_READINGS = 50  # of a block with an unknown side; shorter ones would have nothing to go by
MARGIN = 0.25  # of a block, to either side: readings there tell of its ends
# The weight of the values that a block inherits, beside 1 for all its readings. If they rest on unknown data,
# it falls once there are so many readings, or a block would keep the errors of the one before.
INHERITED, ENOUGH_READINGS = 0.1, 5

# While misfits are above sigma, the variation counts as no more than this share of the readings, or a level
# field would win. It is taken at one in so many cells.
MOST_VARIATION, SPARSER = 0.1, 4

# A misfit of so many times the usual one halves a reading's weight. The usual one counts as no less than this
# share of the readings' range, times the root of the width, or wide fronts would disown their own readings.
OUTLYING, LEAST_USUAL = 3.0, 0.25
NODES, FEWEST_NODES = 128, 4  # of a sum over time that is as long as the block, and of any such sum
TAILS = 0.005  # of the readings, at each end, which do not count for their range

DIFFERENCE = 0.01  # of a position: the chord that stands for the law's slope by an unknown
INSIDE = 1e-9  # a law is made this far within the limits, since a term may vanish on them
BEYOND = 100.0  # times the weight that holds a position near its anchor, for its part outside the limits
RETREATS = 8  # halvings of the way to the first guess, from values at which there is no law
# The law's greatest weight in the standard errors. A network cannot follow a moved front without some
# residual, and at the full weight that would pass for evidence against the move.
FIRMEST = 0.4
# Added to JᵀJ for the standard errors, over the variance of a row: no weight is expected to move by over 100.
RIDGE = 1e-4
