"""Where the user's functions have features, so that no solver steps over one."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from lsnn_lightning.equations.discontinuities import jump_places, sample_points
from lsnn_lightning.equations.law import Law
from lsnn_lightning.functions.formula import Formula
from lsnn_lightning.functions.function import Function
from lsnn_lightning.functions.search import doubles, evenly, scatter
from lsnn_lightning.functions.slopes import slopes

LINES, KNOT_LINES = 16, 128  # along which a function is looked at: scattered, and between each axis's knots
TIMES = 2048  # even ones, at which the swings of a function of time are measured
SWING = 8.0  # over the cells: the share of its range by which a function of time may change in a step
MOST_STOPS = (
    16  # times the cells, beside the times at which a function breaks: a noisy table swings without end
)
CLOSER = 2**0.5  # the ratio of the widths of the parts of a cell that close in on a feature
FINEST_PART = 1e-7  # of the domain
# Parts along an axis, by dimension. With more features than that allows, they are not closed in on.
MOST_PARTS = {1: 2**16, 2: 400, 3: 60}
CELLS_APART = 3  # between two faces that are not both needed: the cells between them then stay nearly even
ROUGH = 0.01  # of a function: if a cell's centre or a face misses so much of it, the mesh has to take note
INSET = 1e-9  # of the domain or the run: this far from a face or a time, a function is surely that side's


def functions(*terms: Mapping[str, Any]) -> list[Function]:
    """What the user gave for some terms of a law, such as `law.sources`."""
    return [term.stated.function for by_field in terms for term in by_field.values()]


def is_linear(given: Sequence[Function], variables: Sequence[str]) -> bool:
    """Whether the form of these functions shows that they are straight in the fields. If not, they may be."""
    for function in given:
        if not any(map(function.depends_on, variables)):
            continue
        if not isinstance(function, Formula):
            return False
        nodes = function.tree.in_order()
        parts = [slopes(nodes, name)[function.tree] for name in variables]
        if any(not part.names.isdisjoint(variables) for part in (*parts, *(n for n in nodes if n.is_step))):
            return False
    return True


class LawFeatures:
    """For each coordinate, time last, the `places` at which any function may jump, bend or peak."""

    def __init__(self, law: Law) -> None:
        self.law, self.names = law, (*"xyz"[: law.dim], "t")
        self.functions, self._lines = law.functions(), sample_points(law, LINES, KNOT_LINES)
        self._coefficients = functions(*law.fluxes, law.diffusions, law.storages)
        self.places = [self.marks(self.functions, axis) for axis in range(law.dim + 1)]
        if len(law.fields) == 1:  # a switch such as a signal's mixes place and time, so only values show it
            switches = [jump_places(law, axis, law.dim) for axis in range(law.dim)]
            self.places[-1] = _inner(torch.cat([self.places[-1], *switches]), 0, law.t_end)

    def varies(self, axis: int) -> bool:
        """If not, the solution is the same all along this axis, and one cell holds it."""
        sides = self.law.sides[axis]
        passive = all(side.keeps_range and not side.functions for side in sides)
        return not passive or any(each.depends_on(self.names[axis]) for each in self.functions)

    def coefficient_places(self, axis: int) -> Tensor:
        """Those of the `places` that belong to a flux, a diffusion or a storage."""
        return self.marks(self._coefficients, axis)

    def faces(self, axis: int, cells: int) -> list[float]:
        """The rising places that are to be faces, the two ends included.

        A coefficient must have one wherever it is rough. The jumps of the data and the source get one where
        that makes no thin cell: such a jump often stays in its place, and a face holds it exactly.
        """
        (lower, upper), most = self.law.spans[axis], cells // 2
        width = (upper - lower) / cells
        faces = [lower, upper, *self.rough(self._coefficients, axis, width)[:most]]
        for place in self.rough(self.functions, axis, width, bends=False)[:most]:
            if min(abs(place - face) for face in faces) > CELLS_APART * width:
                faces.append(place)
        return sorted(faces)

    def parts(self, axis: int, width: float) -> Tensor:
        """Further cuts for a quadrature on cells of a `width`, which close in on each feature."""
        places, (lower, upper) = self.places[axis], self.law.spans[axis]
        count = 1 + int(doubles([width / FINEST_PART]).log() / doubles([CLOSER]).log())
        most = MOST_PARTS[self.law.dim if axis < self.law.dim else 1]
        count = max(0, min(count, (most // max(len(places), 1) - 1) // 2))
        steps = 2 * width * (FINEST_PART / width) ** evenly(0, 1, count + 1)[1:]
        around = places[:: 1 + len(places) // most] + torch.cat([-steps, doubles([0]), steps])[:, None]
        return around.flatten().clamp(lower, upper)

    def stops(self, cells: int) -> list[float]:
        """Times at which a step ends: where a function of time breaks, and whenever one has moved on."""
        law, end = self.law, self.law.t_end
        times = torch.cat([evenly(0, end, TIMES + 1), self.parts(law.dim, end / TIMES)]).unique()
        moved = torch.zeros_like(times[1:])
        for values in self._along(self.functions, law.dim, times):
            spread = values.amax(1) - values.amin(1)
            if (changing := spread > 0).any():
                moved = moved.maximum((values.diff().abs()[changing] / spread[changing, None]).mean(0))
        total = moved.cumsum(0)
        pace = max(SWING, float(total[-1]) / MOST_STOPS) / cells
        swings = times[1:][(total / pace).floor().diff(prepend=doubles([0])) > 0]
        breaks = self.places[-1]
        if len(breaks):  # which must not be displaced by a stop just beside them
            beside = [
                breaks[(torch.searchsorted(breaks, swings) + i).clamp(0, len(breaks) - 1)] for i in (-1, 0)
            ]
            swings = swings[(swings - torch.stack(beside)).abs().amin(0) > 10 * INSET * end]
        return [*_inner(torch.cat([breaks, swings]), 0, end).tolist(), end]

    def moments(self, cells: int, most: int) -> list[float]:
        """A time between each two stops, or between so many of them, picked in no rhythm."""
        stops = doubles([0, *self.stops(cells)])
        middles = stops[:-1].lerp(stops[1:], 0.5)
        return middles[scatter([(0, 1)], len(middles))[0].argsort()[:most]].tolist()

    def rough(self, given: Sequence[Function], axis: int, width: float, bends: bool = True) -> list[float]:
        """Where a function jumps, with the roughest places first.

        With `bends`, also where it leaves the cubic through its values one and two widths to either side.
        """
        places, near = self.marks(given, axis), INSET
        shifts = doubles([-2 * width, -width, -near, 0, near, width, 2 * width])
        around, missed = (places + shifts[:, None]).clamp(*self.law.spans[axis]), torch.zeros_like(places)
        for values in self._along(given, axis, around):
            first, before, left, at, right, after, last = values.unbind(1)
            rough = (right - left).abs() + bends * (at - (4 * (before + after) - first - last) / 6).abs()
            missed = missed.maximum((rough / values.abs().amax(1)).nan_to_num(0).amax(0))
        worst = missed.argsort(descending=True, stable=True)
        return places[worst[missed[worst] > ROUGH]].tolist()

    def marks(self, given: Sequence[Function], axis: int) -> Tensor:
        """The rising places inside the box at which any of these functions may jump, bend or peak."""
        name, scaling = self.names[axis], self.law.scaling
        found = [each.critical_points(name, *self.law.box[axis]) for each in given if each.depends_on(name)]
        places = (torch.cat([doubles([]), *found]) - scaling.origin[axis]) / scaling.length[axis]
        return _inner(places, *self.law.spans[axis])

    def _along(self, given: Sequence[Function], axis: int, places: Tensor) -> list[Tensor]:
        """Each function that depends on the coordinate, on some lines at these places: (lines, *places)."""
        law, given = self.law, [each for each in given if each.depends_on(self.names[axis])]
        if not given or not places.numel():
            return []
        others = {name for each in given for name in each.variables if each.depends_on(name)} - {
            self.names[axis]
        }
        lines = self._lines[: max(2, 2**22 // places.numel()) if others else 1]
        z = lines.view(len(lines), *[1] * places.ndim, -1).repeat(1, *places.shape, 1)
        z[..., axis] = places
        columns = law.scaling.from_unit(z).unbind(-1)
        known = {
            name: each.clamp(*ends) for name, each, ends in zip(self.names, columns, law.box, strict=True)
        }
        shares = evenly(0.1, 0.9, len(lines)).view(-1, *[1] * places.ndim).expand_as(columns[0])
        for variable, (name, (low, high)) in zip(law.variables, law.data_ranges.items(), strict=True):
            known[variable] = low + shares * (high - low or law.scaling[name].amplitude)
        return [each(*(known[name] for name in each.variables)).nan_to_num(0, 0, 0) for each in given]


def _inner(places: Tensor, lower: float, upper: float) -> Tensor:
    """In rising order, without those that are as good as an end or the one before."""
    near = 10 * INSET * (upper - lower)
    places = places[(lower + near < places) & (places < upper - near)].sort().values
    return places[places.diff(prepend=doubles([lower])) > near]
