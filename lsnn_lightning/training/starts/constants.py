"""The tuned numbers of the start on characteristics, each with its reason.

Lengths are parts of the domain's, and values parts of the data's range.
"""

# Times at which a side's values are read for the initial guess of one block.
SIDE_SAMPLES = 33
# Corners among which the best fit is sought. Its cost grows with their square.
MOST_CORNERS = 768
# What one more ramp must gain in squared L2 error. Less would only follow the noise that training leaves.
RAMP_GAIN = 1e-8
# A span below this has no shape worth following, and dividing by it would leave only rounding.
NO_WIDTH = 1e-6
# The least width of a ramp under `residual: faces`. It leaves a shock an L2 error near 0.5%. A ramp's
# slope is the inverse of its width, and the condition of the normal equations grows with its square.
THINNEST_RAMP = 1e-4
# The same in cells under the other residuals, whose fluxes smear a shock about so far.
RAMP_CELLS = 3
