"""Characteristics followed backward through a solution, by `kernel/rays.c`, in the solver's units."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lsnn_lightning.kernels.binding import Record, enumeration, pointer
from lsnn_lightning.solvers.knots import constants
from lsnn_lightning.solvers.knots.binding import Kernel
from lsnn_lightning.solvers.knots.kernel import ffi, lib
from lsnn_lightning.solvers.knots.network import KnotNetwork
from lsnn_lightning.solvers.knots.tiling import FORK

RAY, NOTE = Record(ffi, "Ray"), Record(ffi, "Note")
PLACE, TIME, EDGE, LAP, VALUE, FLUX = RAY.columns("x", "t", "edge", "lap", "u", "f")
Met: Any = enumeration(ffi, "Met")  # what a note is of
INSET: float = lib.INSET


@dataclass(frozen=True)
class Rays:
    """Characteristics that have been followed back to t = 0, with what each has met on its way.

    The solution's change at a point is that of the data at its ray's foot, plus a weighted sum of the law's
    changes at the ray's notes. `feet` are rows of `Ray` and `notes` of `Note`, as `kernel/api.h` has them.
    """

    feet: np.ndarray
    notes: np.ndarray
    places: np.ndarray  # (R, levels) if kept, with periodic laps added; constant after a ray's own time

    def met(self, kind: Met) -> tuple[np.ndarray, ...]:
        """Ray, x, t, u and weight of the notes of one kind."""
        met, *wanted = NOTE.columns("kind", "ray", "x", "t", "u", "weight")
        ray, *rest = self.notes[self.notes[:, met] == kind].T[wanted].copy()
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
    rays = np.zeros((len(x), RAY.width))
    rays[:, PLACE], rays[:, TIME], rays[:, EDGE], rays[:, FLUX] = inside(kernel, x), t, -1, np.nan
    places = rays[:, PLACE, None].repeat(len(levels), 1) if keep else None
    merge, found = not (keep or kernel.law.flux_varies), [NOTE.empty(0)]
    for network in reversed(networks):
        tiling, paths = network.tiling, network.paths.numpy(force=True)
        count = constants.NOTES_PER_RAY * len(x)
        while (rays[:, TIME] > network.t_start).any():
            moved, notes = rays.copy(), NOTE.empty(count)
            block = paths, pointer(tiling.tree[0], FORK), kernel.struct, network.t_start
            out = pointer(moved, RAY), ffi.NULL if places is None else places, count, pointer(notes, NOTE)
            count = tiling.call(lib.trace_rays, *block, (len(levels), pointer(levels)), merge, len(x), *out)
            if count <= len(notes):
                rays, found = moved, [*found, notes[:count]]
    kernel.check()
    rays[:, VALUE] = np.where(t > 0, rays[:, VALUE], np.nan)
    return Rays(rays, np.concatenate(found), np.empty((0, 0)) if places is None else places)


def inside(kernel: Kernel, x: np.ndarray) -> np.ndarray:
    """The places, moved off any edge into the region that holds them."""
    region = (np.searchsorted(kernel.edges, x, "right") - 1).clip(0, len(kernel.edges) - 2)
    return x.clip(kernel.edges[region] + INSET, kernel.edges[region + 1] - INSET)
