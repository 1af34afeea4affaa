"""Characteristics followed backward through a solution, by `kernel/rays.c`, in the solver's units."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from lsnn_lightning.solvers.knots.binding import Kernel
from lsnn_lightning.solvers.knots.network import KnotNetwork

INSET = 1e-11  # as in the kernel
PLACE, TIME, EDGE, LAP, VALUE, FLUX, TRACE = COLUMNS = range(7)  # of a ray
NOTES_PER_RAY = 64  # room at the first try


class Met(IntEnum):
    """What a ray has met at a point (x, t) in the state u, and what the weight of that note is."""

    ALONG = 0  # the flux, for that time
    INFLOW = 1  # a side's given value, for that time times the speed of its waves
    HELD = 2  # likewise the value at an outflow side through which waves enter
    CROSSING = 3  # an edge: 1 if it arrives there as time goes on, and −1 if it leaves
    SWITCH = 4  # a time at which the law jumps: the flux that it saw before, less that after
    BRANCH = 5  # a shock that reaches an edge, or bends: the share of the potential at this point beside it


@dataclass(frozen=True)
class Rays:
    """`feet` (R, 7) are the rays at t = 0. `notes` (N, 6) hold a ray, a `Met`, x, t, u and a weight."""

    feet: np.ndarray
    notes: np.ndarray
    places: np.ndarray  # (R, levels) if kept, with periodic laps added; constant after a ray's own time

    def met(self, kind: Met) -> tuple[np.ndarray, ...]:
        """Ray, x, t, u and weight of the notes of one kind."""
        ray, _, *rest = self.notes[self.notes[:, 1] == kind].T.copy()
        return ray.astype(np.int64), *rest


def trace(
    kernel: Kernel,
    networks: Sequence[KnotNetwork],
    x: np.ndarray,
    t: np.ndarray,
    levels: np.ndarray,
    keep: bool,
) -> Rays:
    """Rays from these points, in steps that end on the `levels`. With `keep`, their places then are kept."""
    rays = np.zeros((len(x), len(COLUMNS)))
    rays[:, PLACE], rays[:, TIME], rays[:, EDGE], rays[:, FLUX] = inside(kernel, x), t, -1, np.nan
    places = rays[:, PLACE, None].repeat(len(levels), 1) if keep else None
    merge, found = not (keep or kernel.law.flux_varies), [np.empty((0, 6))]
    for network in reversed(networks):
        span, count = np.array([network.t_start, network.t_end]), NOTES_PER_RAY * len(x)
        while (rays[:, TIME] > network.t_start).any():
            moved, notes = rays.copy(), np.empty((count, 6))
            arguments = (kernel.law_pointer, span, len(levels), levels, int(merge), len(x), moved, places)
            tiling, paths = network.tiling, network.paths.numpy(force=True)
            count = tiling.call("trace_rays", paths, tiling.tree[0], *arguments, len(notes), notes)
            if count <= len(notes):
                rays, found = moved, [*found, notes[:count]]
    for program in kernel.programs:
        program.check()
    rays[:, VALUE] = np.where(t > 0, rays[:, VALUE], np.nan)
    return Rays(rays, np.concatenate(found), np.empty((0, 0)) if places is None else places)


def inside(kernel: Kernel, x: np.ndarray) -> np.ndarray:
    """The places, moved off any edge into the region that holds them."""
    region = (np.searchsorted(kernel.edges, x, "right") - 1).clip(0, len(kernel.edges) - 2)
    return x.clip(kernel.edges[region] + INSET, kernel.edges[region + 1] - INSET)
