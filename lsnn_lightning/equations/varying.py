"""A flux that depends on place or time: the points at which it is surveyed."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from lsnn_lightning.equations.extent import HUGE, breaks, finite_ends
from lsnn_lightning.equations.survey import check_finite
from lsnn_lightning.errors import InputError
from lsnn_lightning.functions.expression import Node, variable
from lsnn_lightning.functions.function import Function, Ranges
from lsnn_lightning.functions.search import doubles, evenly, samples_along, scatter, value_range

STATES = 17  # across the data, at each sampled place and time
SCATTERED = 1024  # places and times, beside those along each coordinate
DIAGONAL = 2049  # points on each diagonal of the box of states, places and times


class Rebound(Function):
    """A `function` taken as one of other `variables`.

    It ignores those that it does not have. Those of its own that are left out keep their `fixed` values.
    """

    def __init__(self, key: str, function: Function, variables: tuple[str, ...], **fixed: float) -> None:
        written = dict(zip(function.variables, function.written, strict=True))
        super().__init__(key, variables, tuple(written.get(name, name) for name in variables))
        self.function, self.fixed = function, fixed

    def __call__(self, *values: Tensor) -> Tensor:
        return self.function(*self._own(values, lambda value: torch.full_like(values[0], value)))

    def describe(self) -> Any:
        return self.function.describe()

    def fingerprint(self, box: Ranges) -> str:
        return self.function.fingerprint(self._own(box, lambda value: (value, value)))

    def depends_on(self, name: str) -> bool:
        return name in self.variables and name in self.function.variables and self.function.depends_on(name)

    def as_tree(self, box: Ranges) -> Node:
        return Node("call", [variable(name) for name in self.variables], function=self)

    def tables(self) -> list[Function]:
        return self.function.tables()

    def landmarks(self, name: str, lower: float, upper: float) -> Tensor:
        return self.function.landmarks(name, lower, upper) if self.depends_on(name) else doubles([])

    def _own(self, by_variable: Sequence[Any], of_fixed: Callable[[float], Any]) -> list[Any]:
        given = dict(zip(self.variables, by_variable, strict=True))
        return [
            given[name] if name in given else of_fixed(self.fixed[name]) for name in self.function.variables
        ]


def at_point(flux: Function, point: Tensor) -> Function:
    """A flux at one place and time (d+1,), as a function of u. Its key says where."""
    fixed = dict(zip(flux.variables[1:], point.tolist(), strict=True))
    where = ", ".join(f"{name} = {z:.6g}" for name, z in fixed.items() if flux.depends_on(name))
    return Rebound(f"{flux.key}: at {where}", flux, flux.variables[:1], **fixed)


def scattered_along(box: Ranges, count: int, places: Mapping[int, Tensor]) -> Tensor:
    """Points (N, len(box)): `count` scattered in a box, and one at each of some coordinates' `places`."""
    points = [torch.stack(scatter(box, count), 1)]
    for coordinate, along in places.items():
        points.append(torch.stack(scatter(box, len(along)), 1))
        points[-1][:, coordinate] = along
    return torch.cat(points)


def points_for(functions: Sequence[Function], names: Sequence[str], box: Ranges, count: int) -> Tensor:
    """Points (N, len(box)) inside a box of named coordinates, which miss no layer or pulse of any function.

    `count` are scattered. Others lie between the functions' landmarks along each coordinate, and beside them.
    """
    places = {}
    for i, (name, (lower, upper)) in enumerate(zip(names, box, strict=True)):
        if marks := [each.critical_points(name, lower, upper) for each in functions if each.depends_on(name)]:
            edges = torch.cat([*marks, doubles([lower, upper])]).clamp(lower, upper).unique()
            along = torch.lerp(edges[:-1], edges[1:], doubles([[1e-6], [0.5], [1 - 1e-6]])).T.flatten()
            places[i] = along[:: 1 + len(along) // SCATTERED]
    return scattered_along(box, count, places)


def varies(flux: Function) -> bool:
    return len(flux.variables) > 1


def typical_points(flux: Function, data: tuple[float, float], box: Ranges) -> list[Function]:
    """The flux where it changes most over the data and, second, least. It must be finite over all the box."""
    used = {i: name for i, name in enumerate(flux.variables[1:]) if flux.depends_on(name)}
    along = {i: samples_along(flux, name, *box[i], varying=2) for i, name in used.items()}
    places, spread = scattered_along(box, SCATTERED, along), data[1] - data[0] or abs(data[0]) or 1.0
    ends = finite_ends(at_point(flux, places[0]), data, spread)
    u = evenly(*ends, STATES)
    values = flux(*torch.broadcast_tensors(u, *places.T[..., None]))
    for row in (~(values.abs() < HUGE)).any(1).nonzero()[:1, 0]:
        check_finite(at_point(flux, places[row]), u, data)
    middle = (ends[0] + ends[1]) / 2 or spread / 2
    if at_point(flux, places[0])(doubles([middle])).isfinite():
        value_range(flux, [(middle, middle), *box])  # refuses a pole that lies between the samples
    _check_diagonals(flux, [ends, *box])
    if ends[0] == ends[1]:
        values = flux(*torch.broadcast_tensors(u[0] + spread * evenly(-1, 1, STATES), *places.T[..., None]))
    changes = values.diff().abs().nan_to_num(0, 0, 0).amax(1)
    return [at_point(flux, places[row]) for row in (changes.argmax(), changes.argmin(), 0)]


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
            z = torch.lerp(start, stop, share)
            raise InputError(
                f"{at_point(flux, z[1:]).key}: grows without bound near {flux.written[0]} = {z[0]:.6g}"
            )
