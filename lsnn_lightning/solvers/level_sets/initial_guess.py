"""The initial and boundary data as level functions. They are made once, and from then on only carried."""

from functools import partial

import numpy as np
import torch
from scipy.signal import find_peaks

from lsnn_lightning.equations.law import Law
from lsnn_lightning.equations.terms import Data
from lsnn_lightning.solvers.level_sets import constants
from lsnn_lightning.solvers.level_sets.characteristics import Characteristics
from lsnn_lightning.solvers.level_sets.faces import Face, whole_box
from lsnn_lightning.solvers.level_sets.jumps import groups
from lsnn_lightning.solvers.level_sets.stack import Stack, size_of
from lsnn_lightning.solvers.level_sets.tree import Watch, spread, watched
from lsnn_lightning.solvers.level_sets.walls import WallStates

START = -1  # among the sides' numbers 2 · axis + end, that of the face t = 0


class Given:
    """The data at the start and on the sides, searched once, and turned into level functions on demand:

    φ(k, z) = ±min(slope · |u(z) − k|, the distance from z to a jump across k), with the sign of u − k.

    That is as smooth as u where u is smooth, and passes through zero at an even rate where u jumps. Data that
    take only a few values, `plateaus`, have levels on those and φ is the distance alone. That needs levels
    that stay what they are along characteristics, and not `moving` ones.
    """

    def __init__(self, law: Law, paths: Characteristics) -> None:
        moving = paths.moving
        self.law, self.faces, self.walls = law, {START: _face(law, START, law.initial)}, []
        for axis, pair in enumerate(law.sides):
            for end, side in enumerate(pair):
                if side.sets_flux:
                    self.walls.append(WallStates(law, axis, end))
                if side.data or (side.sets_flux and self.walls[-1].states):
                    self.faces[2 * axis + end] = _face(law, 2 * axis + end, side.data or self.walls[-1])
        sides = [face for key, face in self.faces.items() if key != START]
        self.features = {key: face.searched(sides) for key, face in self.faces.items()}
        self.jumps = [
            each
            for key, found in self.features.items()
            for each in groups(self.faces[key], found, list(self.faces)[1:])
        ]

        found, start = self.features.values(), self.features[START]
        ends = [*law.scalar.bounds, *(end for each in found for end in each.extremes)]
        self.range = min(ends), max(ends)
        self.limits = (-np.inf, np.inf) if moving else self.range  # to which the estimate holds the marches
        self.kept_range = _kept_range(paths, *self.range) if moving else self.range
        self.plateaus = None
        if not moving and all(each.plateaus is not None for each in found):
            values = np.unique(np.concatenate([each.plateaus for each in found]))
            if 1 < len(values) <= constants.MOST_PLATEAUS and not self._hides(values):
                self.plateaus = values
        self.kinks = np.empty(0) if moving or self.range[0] == self.range[1] else _kinks(law, *self.range)
        self.volume = self.faces[START].volume
        self.size = self.volume * size_of(start.means, start.volumes)
        # What the sides could bring in, at the greatest speed.
        usual = start.means @ start.volumes
        self.supply = sum(
            self.faces[key].volume * float(np.abs(each.means - usual) @ each.volumes)
            for key, each in self.features.items()
            if key != START
        )
        self.hidden = sum(self.faces[key].volume * each.hidden for key, each in self.features.items())
        self.slope = constants.STEEP if self.plateaus is not None else constants.SLOPE * self._breadth()

    def levels(self, bands: int, least_range: float) -> np.ndarray:
        """About so many bands between levels. A plateau or a kink ends those below and begins those above."""
        even = even_levels(*self.range, bands, least_range)
        if self.plateaus is None and not len(self.kinks):
            return even
        ends = even[[0, -1]] if self.plateaus is None else self.plateaus
        ends = np.union1d(ends, self.kinks[np.abs(self.kinks[:, None] - ends).min(1) > constants.FAINT])
        counts = np.ceil(np.diff(ends) / (even[1] - even[0]) - 1e-9).clip(1).astype(int)
        return np.concatenate([np.linspace(ends[i], ends[i + 1], n + 1) for i, n in enumerate(counts)])

    def stack(self, key: int, levels: np.ndarray, budget: float, watch: Watch) -> Stack:
        face, found = self.faces[key], self.features[key]
        oracle = watched(partial(self._level_functions, face, levels), watch)
        return Stack.grown(levels, face.box, oracle, budget, face.from_unit(found.probes))

    def misfit(self, key: int, stack: Stack) -> float:
        """An estimate of ∫ |v − the data| over a face."""
        face, found = self.faces[key], self.features[key]
        count, dim = max(constants.POINTS // 4, 2 * len(found.sizes)) // len(found.sizes), len(face.axes)
        shares = spread(count * len(found.sizes), dim).reshape(-1, count, dim)
        in_cells = found.corners[:, None] + found.sizes[:, None, None] * shares
        points = face.from_unit(in_cells.reshape(-1, dim))
        gaps = np.abs(stack(points).clip(*self.range) - face(points)).reshape(-1, count).mean(1)
        return float(gaps @ found.volumes * face.volume)

    def _level_functions(self, face: Face, levels: np.ndarray, points: np.ndarray) -> np.ndarray:
        z, cuts = face.embedded(points), levels
        if self.plateaus is not None:  # all levels between two plateaus have one outline
            inside = np.convolve(np.pad(levels, 1, "edge"), np.ones(3) / 3, "valid")
            cuts = (self.plateaus[1:] + self.plateaus[:-1])[self.plateaus[1:-1].searchsorted(inside)] / 2
        above = face.at(z)[:, None] - cuts
        distances = self.slope * np.abs(above)
        if self.plateaus is not None:
            distances = distances.clip(max=constants.FARTHEST)
        for jumps in self.jumps:
            jumps.lower(distances, z, levels, cuts, self.slope)
        return np.copysign(distances, above)

    def _hides(self, plateaus: np.ndarray) -> bool:
        """Whether the data are known to go beyond these."""
        return max(plateaus[0] - self.range[0], self.range[1] - plateaus[-1]) > constants.FAINT

    def _breadth(self) -> float:
        """How wide the data's features are: their mass over their jumps' height and area, or else the box."""
        found, dim = self.features[START], self.law.dim
        if not len(found.owner) or not self.size:
            return 1.0
        # A crossing stands for a face between nodes, and one in three is found by two cells.
        faces = (found.sizes.min() / 2) ** (dim - 1) * (2 / 3) ** (dim - 1)
        return min(1.0, self.size / (faces * float((found.high - found.low).sum())))


def even_levels(least: float, greatest: float, bands: int, least_range: float) -> np.ndarray:
    """They reach half a band past each end, so that a state there lies between two."""
    band = max(greatest - least, least_range) / bands
    return least + band * (np.arange(bands + 2) - 0.5)


def _kept_range(paths: Characteristics, least: float, greatest: float) -> tuple[float, float]:
    """The range that a solution keeps although its levels move, which may be infinite at either end.

    An end is that of the data if no path passes it, or else u = 0 if none passes that. Levels must reach past
    the solution, and unless held to this range it would swing out to them beside a jump.
    """
    zero, ends = -paths.law.scaling.offset / paths.law.scaling.amplitude, []
    for way, end in ((-1, least), (1, greatest)):
        states = [end, zero] if way * (zero - end) > 0 else [end]
        ends.append(next((k for k in states if paths.is_barrier(k, way)), way * np.inf))
    return ends[0], ends[1]


def _kinks(law: Law, least: float, greatest: float) -> np.ndarray:
    """The states at which a flux's slope jumps, in the middle of the box. Flat states open there."""
    u, middle = np.linspace(least, greatest, constants.KINK_SAMPLES), whole_box(law).mean(0)
    f = np.stack([law.flux(torch.tensor(u), a, torch.tensor(middle)).numpy() for a in range(law.dim)], 1)
    bends = np.abs(np.diff(f, 2, axis=0)).sum(1)
    # A kink between two samples bends both, the nearer one the more.
    pairs, spread = bends[:-1] + bends[1:], np.ptp(np.diff(f, axis=0), axis=0).sum()
    at, _ = find_peaks(pairs, max(constants.KINK * spread, constants.FAINT * (u[1] - u[0])), distance=3)
    return u[at + 1] + (u[1] - u[0]) * bends[at + 1] / pairs[at]


def _face(law: Law, key: int, data: Data | WallStates) -> Face:
    """On a side, time takes the place of the side's own axis."""
    axes, base, scaling = list(range(law.dim)), whole_box(law)[0], law.scaling
    if key != START:
        axes[key // 2], base[key // 2] = law.dim, whole_box(law)[key % 2, key // 2]
    if isinstance(data, WallStates):
        return Face(law, axes, base, data.value, None, 1.0)
    factor, shift = 1 / scaling.amplitude, -scaling.offset / scaling.amplitude
    return Face(law, axes, base, data, data.stated, factor, shift)
