"""A flux that depends on place or time: the points at which it is surveyed."""

import itertools
import math
from typing import Any

import torch
from torch import Tensor

from lsnn_lightning.equations.extent import HUGE, breaks, finite_ends
from lsnn_lightning.errors import InputError
from lsnn_lightning.functions.expression import Node, constant, substitute
from lsnn_lightning.functions.function import Function, Ranges
from lsnn_lightning.functions.search import doubles, evenly, samples_along, scatter, value_range

STATES = 17  # across the data, at each sampled place and time
SCATTERED = 1024  # places and times, beside those along each coordinate
DIAGONAL = 2049  # points on each diagonal of the box of states, places and times


class FluxAtPoint(Function):
    """A flux at one place and time, as a function of u."""

    def __init__(self, flux: Function, point: list[float]) -> None:
        used = [(name, z) for name, z in zip(flux.variables[1:], point, strict=True) if flux.depends_on(name)]
        super().__init__(f"{flux.key}: at {', '.join(f'{name} = {z:.6g}' for name, z in used)}", ("u",))
        self.flux, self.point = flux, point

    def __call__(self, *values: Tensor) -> Tensor:
        return self.flux(values[0], *(torch.full_like(values[0], z) for z in self.point))

    def describe(self) -> Any:
        return self.flux.describe()

    def fingerprint(self, box: Ranges) -> str:
        return self.flux.fingerprint([*box, *((z, z) for z in self.point)])

    def depends_on(self, name: str) -> bool:
        return name == "u" and self.flux.depends_on(name)

    def as_tree(self, box: Ranges) -> Node:
        tree = self.flux.as_tree([*box, *((z, z) for z in self.point)])
        for name, z in zip(self.flux.variables[1:], self.point, strict=True):
            tree = substitute(tree, name, constant(z))
        return tree

    def landmarks(self, name: str, lower: float, upper: float) -> Tensor:
        return self.flux.landmarks(name, lower, upper) if self.depends_on(name) else doubles([])


def varies(flux: Function) -> bool:
    return len(flux.variables) > 1


def typical_points(flux: Function, data: tuple[float, float], box: Ranges) -> list[Function]:
    """The flux where it changes most over the data and, second, least. It must be finite over all the box."""
    points = [torch.stack(scatter(box, SCATTERED), 1)]
    for axis, name in enumerate(flux.variables[1:]):
        if flux.depends_on(name):
            along = samples_along(flux, name, *box[axis], varying=2)
            points.append(torch.stack(scatter(box, len(along)), 1))
            points[-1][:, axis] = along
    places, spread = torch.cat(points), data[1] - data[0] or abs(data[0]) or 1.0
    ends = finite_ends(FluxAtPoint(flux, places[0].tolist()), data, spread)
    u = evenly(*ends, STATES)
    values = flux(*torch.broadcast_tensors(u, *places.T[..., None]))
    for row, column in (~(values.abs() < HUGE)).nonzero()[:1].tolist():
        raise InputError(
            f"{FluxAtPoint(flux, places[row].tolist()).key}: not finite at u = {float(u[column]):.6g}, "
            f"and the data run from {data[0]:.6g} to {data[1]:.6g}"
        )
    middle = (ends[0] + ends[1]) / 2 or spread / 2
    if FluxAtPoint(flux, places[0].tolist())(doubles([middle])).isfinite():
        value_range(flux, [(middle, middle), *box])  # refuses a pole that lies between the samples
    _check_diagonals(flux, [ends, *box])
    if ends[0] == ends[1]:
        values = flux(*torch.broadcast_tensors(u[0] + spread * evenly(-1, 1, STATES), *places.T[..., None]))
    changes = values.diff().abs().nan_to_num(0, 0, 0).amax(1)
    return [FluxAtPoint(flux, places[row].tolist()) for row in (changes.argmax(), changes.argmin(), 0)]


def _check_diagonals(flux: Function, box: Ranges) -> None:
    """Refuse a pole that lies aslant, as in u / (x − t): any plane that cuts a box cuts one of these."""
    choices = [
        (a, b) if flux.depends_on(name) else (a,) for name, (a, b) in zip(flux.variables, box, strict=True)
    ]
    corners = doubles(list(itertools.product(*choices)))
    for start, stop in zip(corners[: len(corners) // 2], corners.flip(0), strict=False):

        def along(share: Tensor, start: Tensor = start, stop: Tensor = stop) -> Tensor:
            return flux(*torch.lerp(start, stop, share[..., None]).unbind(-1))

        for share in breaks(along, evenly(0, 1, DIAGONAL), largest_jump=math.inf):
            u, *point = torch.lerp(start, stop, share).tolist()
            raise InputError(f"{FluxAtPoint(flux, point).key}: grows without bound near u = {u:.6g}")
