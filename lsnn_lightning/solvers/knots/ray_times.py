"""The times on which the rays of `adjoint.py` end their steps, and the laws that no such steps can follow."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from lsnn_lightning.equations.sides import Outflow
from lsnn_lightning.functions.expression import Node
from lsnn_lightning.functions.shifts import JUMPING
from lsnn_lightning.solvers.knots import constants
from lsnn_lightning.solvers.knots.binding import Kernel
from lsnn_lightning.solvers.knots.network import KnotNetwork
from lsnn_lightning.solvers.knots.rays import inside
from lsnn_lightning.solvers.knots.source_term import values_at
from lsnn_lightning.solvers.knots.variations import Variation


class RayTimes:
    """The *levels* of time at which all rays end a step, so that what they carry can be compared there.

    `times` has `steps` even ones for a short run, more for a long one, and every break of the law.

    `obstacle` says why rays would be wrong, if they would. They `are_coarse`, and err by up to some percent,
    if the source has features that move through their steps or drives u over a kink of the flux, or if a fan
    is born in a collision.
    """

    def __init__(
        self, kernel: Kernel, networks: Sequence[KnotNetwork], source: Variation | None, steps: int
    ) -> None:
        self._kernel, self._source, end = kernel, source, networks[-1].t_end
        regions, tree = kernel.regions, kernel.examiner.source
        breaks = kernel.to_unit("t", np.concatenate([region.times for region in regions]))
        even = np.union1d(np.linspace(0, end, steps + 1), breaks[breaks < end])
        feeds_back = source is not None and source.stated.function.depends_on("u")

        # In how many times its own scale the run is done: that in which a wave crosses, or the source acts.
        scales, self.obstacle = end if source or any("x" in r.flux.tree.names for r in regions) else 0.0, ""
        if source and feeds_back:
            grid = np.linspace(kernel.edges[0], kernel.edges[-1], steps + 1)
            x = inside(kernel, np.append(grid, kernel.edges))
            t = np.quantile((even[1:] + even[:-1]) / 2, np.linspace(0, 1, steps), method="nearest")[:, None]
            u = values_at(networks, x, t)
            rate = float(source.secant(u, u, x=x, t=t).abs().max()) * kernel.law.scaling.length[1]
            scales = max(scales, rate * end)
            if self._jumps_in_u(u.min(), u.max(), x, t) or any("u" in names for names in _moving_jumps(tree)):
                self.obstacle = "problem.source: jumps in u"
        if source and _moving_jumps(tree) and source.moves("x") and source.moves("t"):
            self.obstacle = "problem.source: has a jump that travels"
        if _drift_at_inlets(kernel, networks, even) > constants.UNFELT:
            self.obstacle = "problem.boundary: waves enter at an outflow side where the flux varies in x"
        most = constants.MOST_LEVELS[not feeds_back]
        if scales > most * constants.LONGEST_RAY_STEP and not self.obstacle:
            self.obstacle = (
                f"problem.t_end: is {scales:.3g} times as long as a wave or the source takes to act"
            )
        self.are_coarse = (
            feeds_back
            or bool(_moving_jumps(tree))
            or (source is not None and any(len(r.levels) for r in regions))
            or any(_has_late_fan(kernel, n) for n in networks)
        )

        count = max(steps, min(math.ceil(steps * scales / constants.SHORT_RUN[not feeds_back]), most))
        free = np.linspace(0, end, count + 1)
        # A source that is off has no breaks, but its change may have.
        if source and source.changes and source.stated.function.depends_on("t"):
            marks = source.stated.function.landmarks("t", *source.stated.box[-1])
            free = np.append(free, kernel.to_unit("t", marks.numpy()))
        # A ray would note a break twice if it stopped beside it too.
        fixed = np.unique(np.concatenate([[0, end], breaks, kernel.side_times]))
        first, stop = np.searchsorted(fixed, [free - constants.APART, free + constants.APART])
        times = np.concatenate([[0, end], breaks, free[first == stop]])
        self.times = np.unique(times[(times >= 0) & (times <= end)])

    def _jumps_in_u(self, low: float, high: float, x: np.ndarray, t: np.ndarray) -> bool:
        """At a value that the solution reaches: a jump is as high across a far shorter chord."""
        assert self._source is not None
        levels = np.unique(np.concatenate([region.levels for region in self._kernel.regions]))
        for u in self._kernel.to_unit("u", levels):
            if low - constants.STRAY <= u <= high + constants.STRAY:
                halves = constants.LEAST_CHORD * np.array([[-1, 1], [-0.01, 0.01]])[..., None, None]
                rises = self._source.values(u=u + halves, x=x, t=t).diff(dim=1)
                wide, narrow = rises.abs().flatten(1).amax(1)
                if narrow > wide / 2:
                    return True
        return False


def _drift_at_inlets(kernel: Kernel, networks: Sequence[KnotNetwork], t: np.ndarray) -> float:
    """How far f_x can move u at an outflow side while waves enter. Rays know only the source there."""
    drift, duration = 0.0, kernel.law.scaling.length[1]
    for end, inward in ((0, 1), (-1, -1)):
        flux, x = kernel.regions[end].flux, inside(kernel, kernel.edges[[end]])
        if isinstance(kernel.law.sides[0][end], Outflow) and "x" in flux.tree.names:
            point = {"u": values_at(networks, x, t), "x": x, "t": t}
            _, speed, slope = flux.with_slopes(*(kernel.from_unit(*each) for each in point.items())).T
            drift = max(drift, np.abs(slope[inward * speed > 0]).max(initial=0))
    return drift * t[-1] * duration / kernel.law.scaling.amplitude


def _has_late_fan(kernel: Kernel, network: KnotNetwork) -> bool:
    """Whether a cell opens from a point inside a region, as under a non-convex flux where shocks collide."""
    since = network.spans[:, 0]
    (left, right), values = (each.numpy() for each in network.corners(torch.arange(len(since)), since))
    jumps = np.ptp(values, axis=0) > constants.UNFELT
    opens = (since.numpy() > 0) & (right - left < constants.AT_FOOT) & jumps
    return bool((np.abs(left[opens, None] - kernel.edges).min(1) > constants.AT_FOOT).any())


def _moving_jumps(tree: Node) -> list[frozenset[str]]:
    """The variables of each jump that has several."""
    return [node.names for node in tree.walk() if node.op in JUMPING and len(node.names) > 1]
