"""The flux and the storage of one field in the solver's units. They run in the optimiser's inner loop."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from lsnn_lightning.autodiff import computed_once
from lsnn_lightning.equations.scaling import Scaling
from lsnn_lightning.equations.states import States
from lsnn_lightning.equations.survey import Survey
from lsnn_lightning.equations.terms import Coordinates, Stated, WithSlope, chord_slope, divisors, unit_range
from lsnn_lightning.equations.varying import varies
from lsnn_lightning.functions.expression import Node, affine, apply, compile_tree, substitute, variable
from lsnn_lightning.functions.formula import Formula
from lsnn_lightning.functions.function import Function, Ranges, widen
from lsnn_lightning.functions.search import Curve, doubles, evenly
from lsnn_lightning.functions.slopes import derivative

# With an offset of more amplitudes than this, single precision loses too many of the digits that vary.
MAX_NARROW_OFFSET = 8.0


class Flux:
    """One field's flux along one axis, f̂(û, ẑ) = (f(u, z) − f₀) · time / (amplitude · length).

    For a flux of u alone f₀ is f(offset), which keeps the digits that vary. One that `varies` in place or
    time is not shifted, and must be given the points z (..., d+1).

    A formula of u alone that is finite everywhere and has a tame derivative is compiled, with the scaling
    folded in. Any other flux is evaluated in float64, goes straight on where it ends, and has chords for
    slopes. Nothing is compiled until a value is asked for, since the solvers in C need only what is `stated`.
    """

    def __init__(
        self, function: Function, box: Ranges, survey: Survey, states: States, scaling: Scaling, axis: int
    ) -> None:
        self._arguments = (function, box, survey, states, scaling, axis)
        self._function, self.states, self._ends = function, states, survey.usable
        self.scaling, self.extrema, self.varies = scaling, survey.extrema, varies(function)
        self.stated = Stated(function, [states.span(self._ends), *(box if self.varies else ())], self._ends)
        self.expected_states = unit_range(self.stated.box[0], scaling)
        self._coordinates = Coordinates(function, box, scaling) if self.varies else None
        self._whole = all(map(math.isinf, self._ends))
        self._speed_unit = scaling.length[-1] / scaling.length[axis]
        self._factor = self._speed_unit / scaling.amplitude

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._arguments

    @property
    def zero(self) -> float:
        """f̂ where nothing passes."""
        return -self._base * self._factor

    def value(self, v: Tensor, z: Tensor | None = None) -> Tensor:
        if self._compiled:
            return self._compiled[0](v)
        if v.requires_grad and torch.is_grad_enabled():
            if self.varies and z is not None:
                v = v.expand(torch.broadcast_shapes(v.shape, z.shape[:-1]))
            return WithSlope.apply(v, lambda v: self.value(v, z), lambda v: self.slope(v, z))
        values = self._continued(*self._inputs(v, z))
        return ((values - self._base if self._base else values) * self._factor).to(v)

    def slope(self, v: Tensor, z: Tensor | None = None) -> Tensor:
        """∂f̂/∂û."""
        if self._compiled:
            return self._compiled[1](v)
        return (self._chord(*self._inputs(v, z)) * self._speed_unit).to(v)

    @computed_once
    def _base(self) -> float:
        unshifted = self.varies or self.scaling.is_identity
        return 0.0 if unshifted else float(self._continued(doubles([self.scaling.offset])))

    @computed_once
    def _end_slopes(self) -> list[float]:
        ends = [end if math.isfinite(end) else self.states.lower for end in self._ends]
        return self._chord(doubles(ends)).tolist()

    @computed_once
    def _compiled(self) -> tuple[Curve, Curve] | None:
        """f̂ and its slope, if the formula can be trusted for any û."""
        function, scaling = self._function, self.scaling
        if self.varies or not self._whole or not isinstance(function, Formula):
            return None
        if not self._divides_safely(function):
            return None
        tree = substitute(function.tree, "u", affine(variable("u"), scaling.amplitude, scaling.offset))
        tree = affine(apply("sub", tree, self._base), self._factor)
        slope = derivative(tree, "u")
        return None if slope is None else (self._compile(tree), self._compile(slope))

    def _divides_safely(self, flux: Formula) -> bool:
        """False for the likes of 1 / (1 + (1/u − 1)²): it is finite at 0, and the quotient rule is not."""
        if not (denominators := divisors(flux.tree)):
            return True
        states = self.states
        span = (states.lower - 2 * states.spread, states.upper + 2 * states.spread)
        u = torch.cat(
            [evenly(*span, 1025), doubles([states.lower, states.upper]), states.landmarks(flux).clamp(*span)]
        )
        sizes = (compile_tree(each, ["u"])((u,)).abs() for each in denominators)
        return all(size.min() > 1e-12 * size.max() for size in sizes)

    def _compile(self, tree: Node) -> Callable[[Tensor], Tensor]:
        if not tree.names:
            return lambda v: v * 0 + tree.value  # stays in autograd's graph
        if tree.op == "variable":
            return torch.clone  # the caller may write to the result
        compiled = compile_tree(tree, ["u"])
        if abs(self.scaling.offset) > MAX_NARROW_OFFSET * self.scaling.amplitude:
            return lambda v: compiled((widen(v),)).to(v)
        return lambda v: compiled((v,)) if v.ndim else compiled((v,)).to(v)

    def _inputs(self, v: Tensor, z: Tensor | None) -> tuple[Tensor, ...]:
        """u and the coordinates that the function takes, in the user's units."""
        u = self.scaling.value_from_unit(widen(v))
        if self._coordinates is None:
            return (u,)
        if z is None:
            raise ValueError("this flux varies in place or time, so it needs the points z")
        return torch.broadcast_tensors(u, *self._coordinates(z))

    def _continued(self, u: Tensor, *place: Tensor) -> Tensor:
        """f, which goes straight on past its ends."""
        if self._whole:
            return self._function(u, *place)
        inside = u.clamp(*self._ends)
        values, past = self._function(inside, *place), u - inside
        if place:
            return values + past * self._chord(inside, *place)
        return values + torch.where(past < 0, past * self._end_slopes[0], past * self._end_slopes[1])

    def _chord(self, u: Tensor, *place: Tensor) -> Tensor:
        return chord_slope(self._function, u, place, self.states.step, self._ends)


class Storage(Flux):
    """Ŝ(û, x̂) = S(u, x) / amplitude. It is the flux along the axis of time, −1, and is never shifted."""

    _base = 0.0
