"""The data, the source and the diffusion in the solver's units, and what they share with the flux."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lsnn_lightning.equations.extent import away_from, usable_end
from lsnn_lightning.equations.scaling import Scaling
from lsnn_lightning.equations.states import States, finite_source_range
from lsnn_lightning.functions.expression import Node
from lsnn_lightning.functions.formula import Formula
from lsnn_lightning.functions.function import Function, Ranges, widen
from lsnn_lightning.functions.search import scatter
from lsnn_lightning.functions.slopes import derivative


@dataclass(frozen=True)
class Stated:
    """A function in the user's units, for a solver that compiles it.

    It is needed on the `box` of its variables, and can be evaluated for u in `usable`.
    """

    function: Function
    box: Ranges
    usable: tuple[float, float] = (-math.inf, math.inf)

    def tree(self) -> Node:
        return self.function.as_tree(self.box)


class WithSlope(torch.autograd.Function):
    """Gives autograd the derivative of an elementwise function that it cannot follow, or not without NaN."""

    @staticmethod
    def forward(
        ctx: Any, u: Tensor, value: Callable[[Tensor], Tensor], slope: Callable[[Tensor], Tensor]
    ) -> Tensor:
        ctx.save_for_backward(u)
        ctx.slope = slope
        return value(u)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:  # type: ignore[override]
        return gradient * ctx.slope(ctx.saved_tensors[0].detach()), None, None


def chord_slope(
    function: Function, u: Tensor, place: Sequence[Tensor], step: float, usable: tuple[float, float]
) -> Tensor:
    """∂/∂u of a function of u and a place: a difference quotient, central where `usable` leaves room."""
    inside = u.detach().clamp(*usable)
    reach = (inside.abs() * 1e-9).clamp(min=step)
    points = torch.stack([inside - reach, inside + reach]).clamp(*usable)
    values = function(points, *(coordinate.expand_as(points) for coordinate in place))
    return (values[1] - values[0]) / (points[1] - points[0])


def divisors(tree: Node) -> list[Node]:
    """The denominators that depend on u."""
    return [node.args[1] for node in tree.walk() if node.op == "div" and "u" in node.args[1].names]


def by_field(values: Sequence[Tensor]) -> Tensor:
    """Each field's values (...) along a last axis. One field has no such axis."""
    return torch.stack(tuple(values), -1) if len(values) > 1 else values[0]


def unit_range(values: tuple[float, float], scaling: Scaling) -> tuple[float, float]:
    """Two values of the one field, in the solver's units."""
    return (values[0] - scaling.offset) / scaling.amplitude, (values[1] - scaling.offset) / scaling.amplitude


class Coordinates:
    """Turns points z (..., d+1) in the solver's units into the coordinates that a function takes.

    They are kept in the box: rounding must not push a point to where the data end.
    """

    def __init__(self, function: Function, box: Ranges, scaling: Scaling) -> None:
        states = [(0.0, 0.0)] * (len(function.variables) - len(box))
        self._box, self._scaling = function.inside([*states, *box])[len(states) :], scaling
        self._used = [
            i for i, name in enumerate(function.variables[-len(box) :]) if function.depends_on(name)
        ]

    def __call__(self, z: Tensor) -> list[Tensor]:
        z, origin, length = widen(z.detach()), self._scaling.origin, self._scaling.length
        columns = list(z.unbind(-1)[: len(self._box)])
        for i in self._used:
            columns[i] = (columns[i] * length[i]).add_(origin[i]).clamp_(*self._box[i])
        return columns


class Data:
    """Initial or boundary values: by field, a function of the coordinates in a box.

    It is called with points, and gives values, in the solver's units.
    """

    def __init__(self, functions: Mapping[str, Function], box: Ranges, scaling: Scaling) -> None:
        self.functions, self._box, self._scaling = functions, box, scaling
        self._parts = [(function, Coordinates(function, box, scaling)) for function in functions.values()]

    @property
    def stated(self) -> Stated:
        """The function of the one field."""
        return Stated(self.functions[self._scaling.field], self._box)

    def as_trees(self) -> list[Node]:
        """By field, in the user's units, for a solver that compiles them."""
        return [Stated(function, self._box).tree() for function in self.functions.values()]

    def __call__(self, z: Tensor, inner: Tensor | None = None) -> Tensor:
        values = by_field([function(*coordinates(z)) for function, coordinates in self._parts])
        return self._to_unit(values).to(z)

    def _to_unit(self, values: Tensor) -> Tensor:
        return self._scaling.value_to_unit(values)


class FlowData(Data):
    """What enters through a side of one field in unit time, in the units of the flux along its `axis`."""

    def __init__(self, functions: Mapping[str, Function], box: Ranges, scaling: Scaling, axis: int) -> None:
        super().__init__(functions, box, scaling)
        self._factor = scaling.length[-1] / scaling.length[axis] / scaling.amplitude

    def _to_unit(self, values: Tensor) -> Tensor:
        return values * self._factor


class Source:
    """ŝ(û, ẑ) = s(u, z) · time / amplitude and its slope in û.

    Where s ends in u it keeps its last value. If that end moves with z, s falls back on its value at the
    nearest u in the range of the data, where it has been checked.
    """

    def __init__(
        self, function: Function, box: Ranges, data: tuple[float, float], states: States, scaling: Scaling
    ) -> None:
        self._function, self._scaling, self._step = function, scaling, states.step
        self._coordinates = Coordinates(function, box, scaling)
        self._safe, self._ends = data, (-math.inf, math.inf)
        self._slope = None
        if isinstance(function, Formula) and not divisors(function.tree):
            slope = derivative(function.tree, "u")
            self._slope = None if slope is None else Formula(function.key, function.variables, slope)
        if self._slope is None and function.depends_on("u"):
            places, marks = scatter(box, 4), states.landmarks(function)

            def mildest(u: Tensor) -> Tensor:
                sizes = function(*torch.broadcast_tensors(u[..., None], *places)).abs()
                return sizes.nan_to_num(math.inf).amin(-1)

            self._safe = low, high = finite_source_range(function, box, data, states.spread)
            self._ends = (
                low if low > data[0] else usable_end(mildest, away_from(low, -states.spread, marks)),
                high if high < data[1] else usable_end(mildest, away_from(high, states.spread, marks)),
            )
        self.stated = Stated(function, [states.span(self._ends), *box], self._ends)

    @property
    def _unit(self) -> float:
        """What the function's slope is multiplied by. Its value is divided by the amplitude too."""
        return self._scaling.length[-1]

    def _inputs(self, v: Tensor, z: Tensor) -> tuple[Tensor, ...]:
        return torch.broadcast_tensors(self._scaling.value_from_unit(widen(v)), *self._coordinates(z))

    def value(self, v: Tensor, z: Tensor) -> Tensor:
        if self._slope is None and v.requires_grad and torch.is_grad_enabled():
            return WithSlope.apply(v, lambda v: self.value(v, z), lambda v: self.slope(v, z))
        u, *place = self._inputs(v, z)
        values = self._function(u.clamp(*self._ends), *place)
        if self._slope is None and not (finite := values.isfinite()).all():
            values = torch.where(finite, values, self._function(u.clamp(*self._safe), *place))
        return (values * (self._unit / self._scaling.amplitude)).to(v)

    def slope(self, v: Tensor, z: Tensor) -> Tensor:
        u, *place = self._inputs(v, z)
        if self._slope is not None:
            slope = self._slope(u, *place)
        else:
            chord = chord_slope(self._function, u, place, self._step, self._ends).nan_to_num(0, 0, 0)
            slope = torch.where(u == u.clamp(*self._ends), chord, 0)
        return (slope * self._unit).to(v)


class Diffusivity(Source):
    """D(u, z) of one field, in the user's units, at û and ẑ. Past its ends it goes on as a source does."""

    @property
    def _unit(self) -> float:
        return self._scaling.amplitude
