"""The stacks of the sides for one span of time."""

from functools import partial

import numpy as np

from lsnn_lightning.kernels.binding import call
from lsnn_lightning.solvers.level_sets import constants
from lsnn_lightning.solvers.level_sets.characteristics import Characteristics
from lsnn_lightning.solvers.level_sets.faces import Face
from lsnn_lightning.solvers.level_sets.kernel import lib
from lsnn_lightning.solvers.level_sets.stack import Stack
from lsnn_lightning.solvers.level_sets.tree import Watch, lattice, spread, watched


class Inlet:
    """A side with given values, whose `data` cover the whole run. Time takes the place of its `axis` there.

    Where some levels enter and others leave, a shock may keep the data out. The side then holds Godunov's
    state between them and the solution, or the steps would pool the two in a layer as thin as themselves.
    """

    def __init__(self, key: int, face: Face, data: Stack, paths: Characteristics) -> None:
        self.axis, self.inward = key // 2, 1 - 2 * (key % 2)
        self.face, self.data, self.paths = face, data, paths

    def landmarks(self, start: float, end: float) -> np.ndarray:
        """Points (P, d) that mark what the side holds between two times."""
        tree, (corners, sizes) = self.data.tree, self.data.tree.leaves
        current = (corners[:, self.axis] < end) & (corners[:, self.axis] + sizes[:, self.axis] > start)
        points = tree.inside((lattice(2, tree.dim) + 0.5) / 2)[current].reshape(-1, tree.dim)
        points[:, self.axis] = points[:, self.axis].clip(start, end)
        return points

    def during(self, start: float, end: float, inner: Stack, budget: float, watch: Watch) -> Stack:
        """The stack between two times, beside the solution at the first."""
        box = self.face.box.copy()
        box[:, self.axis] = start, end
        if self.paths.bends:
            probes = box[0] + spread(constants.PROBES, len(box[0])) * np.ptp(box, axis=0)
            inflow = self._inflow(inner.levels, probes)
            if ((inflow.max(1) > 0) & (inflow.min(1) < 0)).any():
                oracle = watched(partial(self._admitted, inner), watch)
                return Stack.grown(inner.levels, box, oracle, budget, self.landmarks(start, end))
        return Stack(self.data.levels, self.data.tree.cropped(self.axis, start, end))

    def _inflow(self, levels: np.ndarray, points: np.ndarray) -> np.ndarray:
        return self.inward * self.paths.flux_steps(levels, self.axis, self.face.embedded(points))

    def _admitted(self, inner: Stack, points: np.ndarray) -> np.ndarray:
        given, beside = self.data.tree(points), inner.tree(self.face.embedded(points)[:, :-1])
        if self.paths.moving:
            place = (inner.levels - self.data.levels[0]) / (self.data.levels[1] - self.data.levels[0])
            band = place.astype(int).clip(0, len(self.data.levels) - 2)
            below, above = given[:, band], given[:, band + 1]
            given = np.ascontiguousarray(below + (place - band) * (above - below))
        out = np.empty_like(given)
        call(lib.godunov, *given.shape, self._inflow(inner.levels, points), beside, given, out)
        return out
