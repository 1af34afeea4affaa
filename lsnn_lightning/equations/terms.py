"""The flux and the source in the solver's units. These run in the optimiser's inner loop."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lsnn_lightning.equations.extent import away_from, usable_end
from lsnn_lightning.equations.scaling import Scaling
from lsnn_lightning.equations.states import States, finite_source_range
from lsnn_lightning.equations.survey import Survey
from lsnn_lightning.functions.expression import (
    Node,
    affine,
    apply,
    compile_tree,
    substitute,
    variable,
)
from lsnn_lightning.functions.formula import Formula
from lsnn_lightning.functions.function import Function, Ranges, widen
from lsnn_lightning.functions.search import doubles, evenly, scatter
from lsnn_lightning.functions.slopes import derivative

# With an offset of more amplitudes than this, single precision loses too many of the digits that vary.
MAX_NARROW_OFFSET = 8.0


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


def stencil(u: Tensor, step: float, lower: float, upper: float) -> Tensor:
    """The two points (2, ...) of a difference quotient at u, central where [lower, upper] leaves room."""
    inside = u.detach().clamp(lower, upper)
    reach = (inside.abs() * 1e-9).clamp(min=step)
    return torch.stack([inside - reach, inside + reach]).clamp(lower, upper)


def _divisors(tree: Node) -> list[Node]:
    """The denominators that depend on u."""
    return [node.args[1] for node in tree.walk() if node.op == "div" and "u" in node.args[1].names]


def _divides_safely(flux: Formula, states: States) -> bool:
    """False for the likes of 1 / (1 + (1/u − 1)²), which is finite at 0 while the quotient rule is not."""
    if not (divisors := _divisors(flux.tree)):
        return True
    span = (states.lower - 2 * states.spread, states.upper + 2 * states.spread)
    u = torch.cat(
        [evenly(*span, 1025), doubles([states.lower, states.upper]), states.landmarks(flux).clamp(*span)]
    )
    sizes = (compile_tree(divisor, ["u"])((u,)).abs() for divisor in divisors)
    return all(size.min() > 1e-12 * size.max() for size in sizes)


class Flux:
    """One component of the flux, f̂(û) = (f(u) − f(offset)) · time / (amplitude · length), and its slope.

    A formula that is finite everywhere and has a tame derivative is compiled with the scaling folded in. Any
    other flux is evaluated in float64, goes straight on where it ends, and has chords for slopes.
    """

    def __init__(
        self, function: Function, survey: Survey, states: States, scaling: Scaling, axis: int
    ) -> None:
        self._arguments = (function, survey, states, scaling, axis)
        self._function, self._scaling, self._step = function, scaling, states.step
        self._ends = (survey.lower, survey.upper)
        self.stated = Stated(function, [states.span(self._ends)], self._ends)
        self._whole = math.isinf(survey.lower) and math.isinf(survey.upper)
        self._speed_unit = scaling.length[-1] / scaling.length[axis]
        self._factor = self._speed_unit / scaling.amplitude

        ends = doubles([end if math.isfinite(end) else states.lower for end in self._ends])
        self._end_slopes = self._quotient(ends).tolist()
        self._base = 0.0
        if not scaling.is_identity:
            self._base = float(self._continued(doubles([scaling.offset])))

        self.zero = -self._base * self._factor  # f̂ where nothing passes

        self.value: Callable[[Tensor], Tensor] = self._general_value
        self.slope: Callable[[Tensor], Tensor] = self._general_slope
        if isinstance(function, Formula) and self._whole and _divides_safely(function, states):
            tree = substitute(function.tree, "u", affine(variable("u"), scaling.amplitude, scaling.offset))
            tree = affine(apply("sub", tree, self._base), self._factor)
            if (slope := derivative(tree, "u")) is not None:
                self.value, self.slope = self._compile(tree), self._compile(slope)

    def __reduce__(self) -> tuple[Any, ...]:
        return Flux, self._arguments

    def _compile(self, tree: Node) -> Callable[[Tensor], Tensor]:
        if not tree.names:
            return lambda v: v * 0 + tree.value  # stays in autograd's graph
        if tree.op == "variable":
            return torch.clone  # the caller may write to the result
        compiled = compile_tree(tree, ["u"])
        if abs(self._scaling.offset) > MAX_NARROW_OFFSET * self._scaling.amplitude:
            return lambda v: compiled((widen(v),)).to(v)
        return lambda v: compiled((v,)) if v.ndim else compiled((v,)).to(v)

    def _continued(self, u: Tensor) -> Tensor:
        if self._whole:
            return self._function(u)
        inside = u.clamp(*self._ends)
        past = u - inside
        return self._function(inside) + torch.where(
            past < 0, past * self._end_slopes[0], past * self._end_slopes[1]
        )

    def _quotient(self, u: Tensor) -> Tensor:
        points = stencil(u, self._step, *self._ends)
        values = self._function(points)
        return (values[1] - values[0]) / (points[1] - points[0])

    def _general_value(self, v: Tensor) -> Tensor:
        if v.requires_grad and torch.is_grad_enabled():
            return WithSlope.apply(v, self._general_value, self._general_slope)
        return ((self._continued(self._scaling.value_from_unit(widen(v))) - self._base) * self._factor).to(v)

    def _general_slope(self, v: Tensor) -> Tensor:
        return (self._quotient(self._scaling.value_from_unit(widen(v))) * self._speed_unit).to(v)


class Data:
    """A function of the coordinates in a box, with points and values in the solver's units."""

    def __init__(self, function: Function, box: Ranges, scaling: Scaling) -> None:
        self._function, self._box, self._scaling = function, function.inside(box), scaling
        self.stated = Stated(function, box)
        self._used = [
            i for i, name in enumerate(function.variables[-len(box) :]) if function.depends_on(name)
        ]

    def coordinates(self, z: Tensor) -> list[Tensor]:
        """The user's coordinates, kept in the box: rounding must not push a point to where the data end."""
        z, origin, length = widen(z.detach()), self._scaling.origin, self._scaling.length
        columns = list(z.unbind(-1)[: len(self._box)])
        for i in self._used:
            columns[i] = (columns[i] * length[i]).add_(origin[i]).clamp_(*self._box[i])
        return columns

    def __call__(self, z: Tensor) -> Tensor:
        return self._scaling.value_to_unit(self._function(*self.coordinates(z))).to(z)


class Source:
    """ŝ(û, ẑ) = s(u, z) · time / amplitude and its slope in û.

    Where s ends in u it keeps its last value. If that end moves with z, s falls back on its value at the
    nearest u in the range of the data, where it has been checked.
    """

    def __init__(
        self, function: Function, box: Ranges, data: tuple[float, float], states: States, scaling: Scaling
    ) -> None:
        self._arguments = (function, box, data, states, scaling)
        self._function, self._scaling, self._step = function, scaling, states.step
        self._coordinates = Data(function, box, scaling).coordinates
        self._safe, self._ends = data, (-math.inf, math.inf)
        self._slope = None
        if isinstance(function, Formula) and not _divisors(function.tree):
            slope = derivative(function.tree, "u")
            self._slope = None if slope is None else compile_tree(slope, function.variables)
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

    def __reduce__(self) -> tuple[Any, ...]:
        return Source, self._arguments

    def _inputs(self, v: Tensor, z: Tensor) -> tuple[Tensor, ...]:
        return torch.broadcast_tensors(self._scaling.value_from_unit(widen(v)), *self._coordinates(z))

    def value(self, v: Tensor, z: Tensor) -> Tensor:
        if self._slope is None and v.requires_grad and torch.is_grad_enabled():
            return WithSlope.apply(v, lambda v: self.value(v, z), lambda v: self.slope(v, z))
        u, *place = self._inputs(v, z)
        values = self._function(u.clamp(*self._ends), *place)
        if self._slope is None and not (finite := values.isfinite()).all():
            values = torch.where(finite, values, self._function(u.clamp(*self._safe), *place))
        return (values * (self._scaling.length[-1] / self._scaling.amplitude)).to(v)

    def slope(self, v: Tensor, z: Tensor) -> Tensor:
        u, *place = self._inputs(v, z)
        if self._slope is not None:
            slope = self._slope((u, *place)).expand_as(u)
        else:
            points = stencil(u, self._step, *self._ends)
            values = self._function(points, *(coordinate.expand_as(points) for coordinate in place))
            chord = ((values[1] - values[0]) / (points[1] - points[0])).nan_to_num(0, 0, 0)
            slope = torch.where(u == u.clamp(*self._ends), chord, 0)
        return (slope * self._scaling.length[-1]).to(v)
