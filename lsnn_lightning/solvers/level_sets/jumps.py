"""The jumps of the data as small discs, and distances to them.

A jump on a side is part of a front that comes in from outside, and one at the start is part of a front that
goes on. So distances are taken in a frame that moves with the jumps. A plane front then has one linear level
function on all faces. Any other choice would put a kink on the front, which every step would blur.
"""

from collections.abc import Iterator

import numpy as np
import torch
from scipy.optimize import isotonic_regression

from lsnn_lightning.equations.sides import Outflow
from lsnn_lightning.kernels.binding import Record, call, pointer
from lsnn_lightning.solvers.level_sets import constants
from lsnn_lightning.solvers.level_sets.faces import Face
from lsnn_lightning.solvers.level_sets.features import Features, thinned
from lsnn_lightning.solvers.level_sets.kernel import ffi, lib

DISC = Record(ffi, "Disc")
CENTRE, NORMAL = (slice(first, first + 4) for first in DISC.columns("centre", "normal"))
RADIUS, LOW, HIGH = DISC.columns("radius", "low", "high")


class Jumps:
    """The `chosen` crossings of a face, as a surface to which distances can be taken.

    The crossings of each cell become one flat disc, and the discs are nested in pairs into a binary tree of
    bounding discs. `kernel/nearest.c` finds the nearest by branch and bound.

    If the jumps lie where the start meets the `side` 2 · axis + end, each level leaves that side at its own
    speed, as in the Riemann problem.
    """

    def __init__(self, face: Face, found: Features, chosen: np.ndarray, side: int | None = None) -> None:
        law, dim = face.law, face.law.dim
        z = face.embedded(face.from_unit(found.crossings[chosen]))
        low, high = found.low[chosen], found.high[chosen]
        ends, places = torch.from_numpy(np.stack([low, high])), torch.from_numpy(z)
        fluxes = np.stack([law.flux(ends, axis, places).numpy() for axis in range(dim)], -1)
        speeds = (fluxes[1] - fluxes[0]) / (high - low)[:, None]
        self._frame = np.eye(dim + 1, 4)  # from z to the moving frame
        velocity, (pace, rate) = np.median(speeds, 0), constants.PACE
        if side is not None:
            pace = constants.ON_EDGE
        elif law.flux_varies:  # one velocity stands for none of them
            pace = 1.0
        elif dim in face.axes:
            pace = np.sqrt(max(rate**2 - velocity[face.axes.index(dim)] ** 2, pace**2))
        self._frame[dim, : dim + 1] = *-velocity, pace
        self._period = np.zeros(4)
        self._period[:dim] = [(law.upper[axis] - law.lower[axis]) * law.periodic(axis) for axis in range(dim)]
        self._side, self._dim = side, dim
        if side is not None:
            typical = np.argsort(speeds[:, side // 2] * (1 - 2 * (side % 2)))[3 * len(z) // 4]
            self._riemann = _riemann_speeds(face, side, z[typical], low[typical], high[typical])
        basis = np.linalg.qr(self._frame[face.axes].T)[0]
        discs = _discs(z @ self._frame, basis, low, high, found.owner[chosen])
        discs = np.concatenate([discs, *_continued(discs, face, self._frame[face.axes])])
        for axis in np.flatnonzero(self._period):
            discs[:, axis] %= self._period[axis]
        self._discs = _nested(discs)

    def lower(
        self, distances: np.ndarray, z: np.ndarray, levels: np.ndarray, cuts: np.ndarray, slope: float
    ) -> None:
        """Bring `distances` (N, K) down to those from z (N, d + 1) to a jump across each level's cut."""
        velocities = np.tile(self._frame[self._dim], (len(levels), 1))
        if self._side is not None:
            velocities[:, self._side // 2] = -np.interp(levels, *self._riemann)
        tree = (pointer(self._discs, DISC), len(self._discs) // 2, self._period, slope)
        call(lib.nearest, *tree, self._dim, len(z), z, len(cuts), cuts, velocities, distances)


def groups(face: Face, found: Features, sides: list[int]) -> Iterator[Jumps]:
    """A face's jumps. Those between the start and one of the `sides` are a group of their own."""
    rest = np.ones(len(found.owner), bool)
    at_start = face.law.dim not in face.axes
    for side in sides if at_start else ():
        on_side = np.abs(found.crossings[:, side // 2] - side % 2) < constants.ON_EDGE
        edge = (found.across == side // 2) & on_side
        rest &= ~edge
        if edge.any():
            yield Jumps(face, found, edge, side)
    if rest.any():
        yield Jumps(face, found, rest)


def _riemann_speeds(
    face: Face, side: int, z: np.ndarray, low: float, high: float
) -> tuple[np.ndarray, np.ndarray]:
    """Levels between two states at z, and their speeds along the side's axis. Those kept out get 1."""
    axis, inward, states = side // 2, 1 - 2 * (side % 2), np.linspace(low, high, 513)
    fluxes = face.law.flux(torch.from_numpy(states), axis, torch.from_numpy(z)).numpy()
    inner = z + inward * constants.ON_EDGE * np.eye(len(z))[axis]
    rising = face.at(inner[None])[0] > (low + high) / 2
    speeds = isotonic_regression(inward * np.diff(fluxes) / np.diff(states), increasing=rising).x
    return (states[1:] + states[:-1]) / 2, inward * np.where(speeds > constants.ON_EDGE, speeds, 1.0)


def _discs(
    points: np.ndarray, basis: np.ndarray, low: np.ndarray, high: np.ndarray, owner: np.ndarray
) -> np.ndarray:
    """A disc for each cell whose points (N, 4) lie near a plane in the `basis`. Others stay points."""
    first = np.flatnonzero(np.diff(owner, prepend=-1))
    counts = np.diff(first, append=len(points))
    centres = np.add.reduceat(points, first) / counts[:, None]
    ways = (points - centres.repeat(counts, 0)) @ basis
    spreads, axes = np.linalg.eigh(np.add.reduceat(ways[:, :, None] * ways[:, None], first))
    radii = np.maximum.reduceat(np.linalg.norm(ways, axis=1), first)
    on_no_line = spreads[:, 1] > constants.ON_EDGE * spreads[:, -1]
    flat = (spreads[:, 0] < constants.FLAT**2 * spreads[:, 1]) & on_no_line
    sides = np.minimum.reduceat(low, first), np.maximum.reduceat(high, first)
    discs = np.column_stack([centres, axes[:, :, 0] @ basis.T, radii, 0 * radii, *sides])
    dots = np.column_stack([points, np.zeros((len(points), 6)), low, high])
    return np.concatenate([discs[flat], dots[~flat.repeat(counts)]])


def _continued(discs: np.ndarray, face: Face, frame: np.ndarray) -> Iterator[np.ndarray]:
    """Large discs that take the jumps straight on through open ends. `frame` maps the face to them."""
    law, back = face.law, np.linalg.pinv(frame)
    discs = discs[discs[:, RADIUS] > 0]
    places = (discs[:, CENTRE] - face.base @ np.eye(law.dim + 1, 4)) @ back
    for i, axis in enumerate(face.axes):
        for end in (0, 1):
            if end if axis == law.dim else isinstance(law.sides[axis][end], Outflow):
                out = back[:, i] * (2 * end - 1)
                room = np.abs(places[:, i] - face.box[end, i])
                along = out - (discs[:, NORMAL] @ out)[:, None] * discs[:, NORMAL]
                rate = np.linalg.norm(along, axis=1)
                last = thinned(np.flatnonzero(room < 1.1 * discs[:, RADIUS] * rate), constants.CONTINUED)
                more = discs[last]
                more[:, RADIUS] = constants.FARTHEST
                direction = along[last] / rate[last, None]
                more[:, CENTRE] += direction * (constants.FARTHEST + discs[last, RADIUS, None])
                yield more


def _nested(discs: np.ndarray) -> np.ndarray:
    """A binary tree with these discs, some of them twice, as its leaves. The others hold two each."""
    leaves = 2 ** int(np.ceil(np.log2(len(discs))))
    discs, counts = discs[np.arange(leaves) * len(discs) // leaves], 2 ** np.arange(leaves.bit_length() - 1)
    for count in counts:
        centres = discs[:, CENTRE].reshape(count, -1, 4)
        order = centres[np.arange(count), :, np.ptp(centres, axis=1).argmax(1)].argsort(1)
        discs = discs[(order + np.arange(count)[:, None] * order.shape[1]).ravel()]
    holders = (_round(discs.reshape(count, -1, DISC.width)) for count in counts)
    return np.concatenate([discs[:1], *holders, discs])


def _round(discs: np.ndarray) -> np.ndarray:
    """For each row of flat discs (N, M), a thick one that holds them."""
    centres, normals, radii = discs[..., CENTRE].mean(1), discs[..., NORMAL], discs[..., RADIUS]
    ways, normal = discs[..., CENTRE] - centres[:, None], normals[:, normals.shape[1] // 2]
    sines = (1 - (normals @ normal[..., None])[..., 0] ** 2).clip(0) ** 0.5
    tilts = sines * np.linalg.norm(normal, axis=1, keepdims=True)
    depth = (np.abs(ways @ normal[..., None])[..., 0] + radii * tilts).max(1)
    radius = (np.linalg.norm(ways, axis=2) + radii).max(1)
    return np.column_stack([centres, normal, radius, depth, discs[..., LOW].min(1), discs[..., HIGH].max(1)])
