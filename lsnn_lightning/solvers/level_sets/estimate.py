"""The error of a march, estimated from its distance to a coarser one and from checks against the data."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from lsnn_lightning.solvers.level_sets import constants
from lsnn_lightning.solvers.level_sets.carrier import Carrier
from lsnn_lightning.solvers.level_sets.faces import whole_box
from lsnn_lightning.solvers.level_sets.initial_guess import Given
from lsnn_lightning.solvers.level_sets.march import Moment, Stage
from lsnn_lightning.solvers.level_sets.stack import size_of
from lsnn_lightning.solvers.level_sets.tree import Watch, spread


@dataclass(frozen=True)
class Look:
    """Integrals over space at one time of the stage `index`: the solution's `size`, the stage's distance from
    its `own` march, and the `gap` between that march and a coarser one. `leak` has passed the walls.
    """

    index: int
    size: float
    own: float
    gap: float
    leak: float


def looks(
    given: Given, index: int, stage: Stage, coarser: Sequence[Carrier], wanted: float, watch: Watch
) -> list[Look]:
    """At each of the stage's moments, with enough points to tell an error of the size `wanted`."""
    found, leak = [], sum(wall_leaks(given, stage.carrier))
    for moment in stage.moments[bool(index) :]:
        watch()
        x, weights = _sample(moment, wanted)
        values = moment.stack(x).clip(*given.limits)
        others = (stage.carrier, carrier_at(coarser, moment.time) if coarser else stage.carrier)
        parts = [np.abs(other(x, moment.time).clip(*given.limits) - values) * weights for other in others]
        own, gap = (float(each.sum() + np.linalg.norm(each)) for each in parts)  # with one standard error
        found.append(Look(index, size_of(values, weights), own, gap, leak))
        leak = 0.0
    return found


def carrier_at(carriers: Sequence[Carrier], t: float) -> Carrier:
    return carriers[max(bisect_left(carriers, t, key=lambda each: each.passage.start) - 1, 0)]


def wall_leaks(given: Given, carrier: Carrier) -> list[float]:
    """For each wall, the mass that passes it in a carrier's span because no state can stand against it."""
    leaks, box = [0.0] * len(given.walls), whole_box(given.law)
    box[:, -1] = carrier.passage.start, carrier.passage.start + carrier.passage.span
    for i, wall in enumerate(given.walls):
        if wall.leaks:
            z = box[0] + spread(constants.COMPARED, box.shape[1]) * np.ptp(box, axis=0)
            z[:, wall.axis] = box[wall.end, wall.axis]
            u = carrier(z[:, :-1], z[:, -1]).clip(*given.limits)
            area = np.delete(np.ptp(box, axis=0), wall.axis).prod()
            leaks[i] = float(area * wall.leak(torch.from_numpy(u), torch.from_numpy(z)).mean())
    return leaks


def _sample(moment: Moment, wanted: float) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights. Half go evenly to the leaves, and half by the mass at stake in each."""
    stack = moment.stack
    (corners, sizes), stakes = stack.tree.leaves, stack.volumes * np.ptp(stack.states, axis=1)
    needed = constants.HITS * stakes.sum() / wanted
    count = np.clip(needed, constants.POINTS / len(stack.levels), constants.POINTS)
    counts = np.ceil(count / 2 * (1 / len(stakes) + stakes / (stakes.sum() or 1))).astype(int)
    leaf = np.arange(len(counts)).repeat(counts)
    return corners[leaf] + sizes[leaf] * spread(len(leaf), stack.tree.dim), (stack.volumes / counts)[leaf]
