"""Where the readings and the known data reach, along the characteristics of a trained field.

A wave carries its value along a characteristic. If that line meets no reading, and comes from no known data,
nothing says what it carries, and the field there is only the network's guess.
"""

from collections.abc import Collection, Sequence

import numpy as np
import torch
from scipy.ndimage import distance_transform_edt, grey_opening
from scipy.spatial import KDTree

from lsnn_lightning.equations.coupled import jacobian
from lsnn_lightning.equations.law import Law
from lsnn_lightning.equations.sides import Outflow, Side, Wall
from lsnn_lightning.residuals.sampled.drawing import whole_box
from lsnn_lightning.residuals.sampled.terms import PointTerm, SampledTerms
from lsnn_lightning.solution import Solution

CELLS = {1: 128, 2: 36, 3: 12}  # along each axis and in time, by dimension
WIDEST = 0.1  # of the box: however few the readings are, none speaks for more than this around it
SPECK = 0.02  # of the box: a thinner unreached part is filled in by its neighbours
SQUEEZE = 2.0  # a characteristic whose neighbours have closed in by e to this power has run into a shock
CROSSINGS = 8  # of the box, after which a characteristic that still runs round it is given up
FAINT = 1e-3  # of a wave: a field that has a smaller part in it neither shows it nor sets it

ReadPoints = tuple[
    np.ndarray, Collection[str]
]  # points (N, d + 1) in the unit box, and the fields read there


class WaveField:
    """The waves of a `solution` under its scaled `law`, at the centres of a grid on space and time.

    Lengths and times count cells. Arrays have the grid's axes, time last, and then one for the K families of
    waves. In 1D a family has one speed, an eigenvalue of (∂S/∂u)⁻¹ ∂f/∂u. In 2D and 3D a system's waves run
    in all directions, so a family fills a cone. Diffusion spreads every family by √(2 D t).

    Attributes:
        velocity: (..., K, d), that of the middle of the cone.
        opening: (..., K), the speed at which the cone widens.
        squeeze: (..., K), the rate −div velocity at which neighbouring characteristics close in.
        diffusion: (...), the greatest of any field, over its capacity.
        shows: (F, K), whether a family changes a field, so that readings of that field can see it.
        sets: (K, F), whether a field's data have a part in a family.
    """

    def __init__(self, law: Law, solution: Solution) -> None:
        self.law, self.cells = law, CELLS[law.dim]
        self.shape = (self.cells,) * (law.dim + 1)
        self.centres = np.indices(self.shape).reshape(law.dim + 1, -1).T + 0.5
        box = whole_box(law, ((*law.lower, 0.0), (*law.upper, law.t_end)))
        terms, z = SampledTerms(law, box), box[0].lerp(box[1], torch.from_numpy(self.centres / self.cells))
        values = torch.as_tensor(solution(*law.scaling.from_unit(z).numpy().T))
        u, pace = terms.by_field(law.scaling.value_to_unit(values)), (terms.duration / terms.lengths).numpy()

        def slopes(term: PointTerm) -> np.ndarray:
            found = jacobian(lambda near: term(near, z), u, terms.spreads)
            return (found * terms.spreads / terms.spreads[:, None]).numpy()

        stored = slopes(terms.storage)
        inverse = np.linalg.pinv(stored) if law.has_storage else stored
        waves = [inverse @ slopes(flux) for flux in terms.fluxes]
        speeds = np.stack([np.sort(np.linalg.eigvals(each).real) for each in waves], -1) * pace
        opposite = speeds if law.dim == 1 else speeds[:, ::-1]
        self.velocity = ((speeds + opposite) / 2).reshape(*self.shape, -1, law.dim)
        self.opening = (np.abs(speeds - opposite).max(-1) / 2).reshape(*self.shape, -1)
        self.squeeze = -np.sum(
            [np.gradient(self.velocity[..., axis], axis=axis) for axis in range(law.dim)], 0
        )
        rates = [each(u, z).nan_to_num(0, 0, 0).numpy() for each in terms.diffusions]
        rates = np.stack(rates, -1) * (pace / terms.lengths.numpy() * self.cells)
        self.diffusion = (rates.max(-1) * inverse.diagonal(0, 1, 2)).max(1).clip(0).reshape(self.shape)
        self.shows, self.sets = _parts([each[:: self.cells + 1] for each in waves])
        self.shows |= law.has_source  # which may pass any wave on to any field

    def unreached(self, readings: Sequence[ReadPoints]) -> np.ndarray:
        """Whether, in each cell, some family's characteristic meets no reading and comes from no data."""
        missed = np.zeros(len(self.centres), bool)
        distance = np.stack([self._distance(readings, shows) for shows in self.shows.T], -1)
        for family in range(len(self.sets)):
            waiting = np.flatnonzero(~missed)
            for way in (-1, 1):
                waiting = waiting[~self._meets(self.centres[waiting], family, way, distance)]
            missed[waiting] = True
        return grey_opening(missed.reshape(self.shape), 1 + int(SPECK * self.cells))

    def _distance(self, readings: Sequence[ReadPoints], shows: np.ndarray) -> np.ndarray:
        """From each cell to the nearest reading that sees a family, less the usual gap between two such."""
        shown = {name for name, each in zip(self.law.fields, shows, strict=True) if each}
        if not (seeing := [points for points, fields in readings if shown.intersection(fields)]):
            return np.full(self.shape, np.inf)
        points, empty = np.unique(np.vstack(seeing), axis=0) * self.cells, np.ones(self.shape, bool)
        empty[self._index(points)] = False
        gap = np.median(KDTree(points).query(points, [2])[0])
        return distance_transform_edt(empty) - max(1.0, min(gap, WIDEST * self.cells))

    def _meets(self, z: np.ndarray, first: int, way: int, distance: np.ndarray) -> np.ndarray:
        """Whether (N,) the characteristics from the points z meet anything, forwards (1) or backwards (−1).

        They advance by a cell at a time. Known data act only where waves enter, so they count only backwards.
        """
        law, met, rows, family = self.law, np.zeros(len(z), bool), np.arange(len(z)), np.full(len(z), first)
        width, variance, squeezed = np.zeros((3, len(z)))
        known_start = self._is_known(law.unknown_initial)
        for _ in range(CROSSINGS * self.cells):
            if not len(rows):
                break
            cell = self._index(z)
            at, ended = (*cell, family), squeezed > SQUEEZE
            found = distance[at] <= width + np.sqrt(variance)
            step = 1 / np.abs(self.velocity[at]).max(1).clip(1)
            z = z + way * step[:, None] * np.c_[self.velocity[at], np.ones(len(z))]
            width, variance = width + step * self.opening[at], variance + 2 * step * self.diffusion[cell]
            squeezed = squeezed + (way > 0) * step * self.squeeze[at]
            found |= (z[:, -1] < 0) & known_start[family]
            ended |= (z[:, -1] < 0) | (z[:, -1] > self.cells)
            for side in law.all_sides():
                x = z[:, side.axis]
                past = x > self.cells if side.end else x < 0
                if law.periodic(side.axis):
                    x %= self.cells
                elif isinstance(side, Wall) and len(law.fields) > 1:  # it echoes as the opposite family
                    family = np.where(past, len(law.fields) - 1 - family, family)
                elif way < 0 and self._gives(side).any():
                    found |= past & self._gives(side)[family]
                    ended |= past
                elif (way > 0 or side.unknown) and not law.has_diffusion:
                    ended |= past & (width == 0)  # a cone still spreads into the box from there
                x[past] = x[past].clip(0, self.cells)
            met[rows[found]] = True
            going = ~(found | ended)
            rows, z, family, width, variance, squeezed = (
                each[going] for each in (rows, z, family, width, variance, squeezed)
            )
        return met

    def _gives(self, side: Side) -> np.ndarray:
        """Whether (K,) a side says what each family brings in. A zero gradient repeats what is inside."""
        return self._is_known(side.unknown) & (not isinstance(side, Outflow))

    def _is_known(self, unknown: Collection[str]) -> np.ndarray:
        return self.sets @ np.isin(self.law.fields, list(unknown)).astype(int) == 0

    def _index(self, z: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(z.astype(int).clip(0, self.cells - 1).T)


def _parts(waves: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Which entries of the right (F, K) and the left (K, F) eigenvectors of matrices (N, F, F) count."""
    speeds, right = np.linalg.eig(np.concatenate(waves))
    right = np.take_along_axis(right, speeds.real.argsort()[:, None], 2)
    left = np.abs(np.linalg.pinv(right))
    return np.abs(right).mean(0) > FAINT, (left / left.max(2, keepdims=True)).mean(0) > FAINT
