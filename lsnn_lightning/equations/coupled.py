"""The terms of a system in the solver's units. They run in a solver's inner loop."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from lsnn_lightning.equations.scaling import Scaling
from lsnn_lightning.equations.terms import Data, Stated
from lsnn_lightning.functions.expression import Node, apply, constant, rebuilt, variable
from lsnn_lightning.functions.formula import Formula
from lsnn_lightning.functions.function import Function, widen
from lsnn_lightning.functions.sharing import compile_together
from lsnn_lightning.functions.slopes import is_tame

STEP = 1e-6  # of a value, in a central difference
LEAST = 1e-3  # of a field's size: a smaller value takes the step of this one, which rounding leaves whole
OVERSHOOT = 0.01  # of a table's range: it goes straight on this far, since data may lie on its last row

Spans = Mapping[str, tuple[float, float]]  # the lower and upper end of each variable, by its name


def jacobian(term: Callable[[Tensor], Tensor], u: Tensor, sizes: Tensor) -> Tensor:
    """∂term_i/∂u_j (..., m, m) at values u (..., m) of the usual `sizes` (m,), by differences in one call.

    A difference is central, or one-sided where the term ends. It is 0 where neither side has a value.
    """
    count, step = u.shape[-1], STEP * (u.abs() + LEAST * sizes)
    steps = torch.diag_embed(step).movedim(-2, 0)
    values = term(torch.cat([u[None], u + steps, u - steps]))
    ahead, behind = (values[1:] - values[0]).unflatten(0, (2, count))
    change = torch.stack([ahead, -behind]).nan_to_num(torch.nan, torch.nan, torch.nan).nanmean(0)
    return change.nan_to_num(0).movedim(0, -1) / step[..., None, :]


@dataclass(frozen=True)
class Component:
    """One field's part of a `Coupled` term. It `varies` if it depends on any coordinate."""

    stated: Stated
    varies: bool


class Coupled(Mapping[str, Component]):
    """A flux along one axis, a source, a diffusion, a storage or a side's data, for all fields at once.

    Field i gets `factors[i]` times its function of the fields and the coordinates, which are in the user's
    units. A field that has no function gets 0 or, with `identity`, its own value. The functions are worked
    out together in float64, so that a part which several have, such as a pressure, is found once. They are
    not continued past their ends: NaN tells a solver that it has left the range of the law.

    `spans` has the expected states of the fields, and then the ends of the coordinates, time last.
    """

    def __init__(
        self,
        functions: Mapping[str, Function],
        spans: Spans,
        scaling: Scaling,
        factors: Sequence[float],
        identity: bool = False,
    ) -> None:
        self._arguments = (functions, spans, scaling, factors, identity)
        self.functions, self._spans, self.scaling, fields = functions, spans, scaling, scaling.fields
        self._trees = [
            _tree(functions[name], fields)
            if name in functions
            else variable(name)
            if identity
            else constant(0.0)
            for name in fields
        ]
        coordinates = [name for name in spans if name not in fields]
        used = (name for name in coordinates if any(each.depends_on(name) for each in functions.values()))
        self._used = {name: coordinates.index(name) for name in used}
        self._components = {
            name: Component(
                Stated(each, [spans[v] for v in each.variables]), any(map(each.depends_on, coordinates))
            )
            for name, each in functions.items()
        }
        sizes = [
            max(map(abs, spans[name])) / unit for name, unit in zip(fields, scaling.amplitudes, strict=True)
        ]
        self._numbers = (scaling.amplitudes, factors, [size or 1.0 for size in sizes])
        self._on_device: dict[torch.device, tuple[Tensor, ...]] = {}
        self._tame = all(is_tame(tree, name) for tree in self._trees for name in fields)

    def __reduce__(self) -> tuple[Any, ...]:
        return Coupled, self._arguments

    def __getitem__(self, name: str) -> Component:
        return self._components[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._components)

    def __len__(self) -> int:
        return len(self._components)

    def as_trees(self) -> list[Node]:
        """By field, in the user's units, with no more calls of Python than it must have."""

        def expanded(node: Node) -> Node:
            if node.op != "call":
                return rebuilt(node, [expanded(arg) for arg in node.args]) if node.args else node
            function = node.function
            tree = function.as_tree([self._spans.get(name, (0.0, 0.0)) for name in function.variables])
            # A callable's polynomials hold only where they were fitted, and a field may leave its span.
            fitted = not function.tables() and any(each.op == "piecewise" for each in tree.walk())
            return node if fitted and not tree.names.isdisjoint(self.scaling.fields) else tree

        return [expanded(tree) for tree in self._trees]

    def value(self, v: Tensor, z: Tensor | None = None) -> Tensor:
        """(..., m), with each field contiguous, at values v (..., m) and points z (..., d+1).

        Autograd follows formulas whose slopes are finite wherever they are. For roots, choices, tables and
        callables it is given a difference quotient.
        """
        wide, place = widen(v), self._place(z)
        if place:
            wide = wide.expand(*torch.broadcast_shapes(v.shape[:-1], place[0].shape), -1)
        if self._tame or not (v.requires_grad and torch.is_grad_enabled()):
            return self._plain(wide, place).to(v)
        at = wide.detach()
        slopes = jacobian(lambda near: self._plain(near, place), at, self._tensors(at.device)[2])
        return (self._plain(at, place) + (slopes * (wide - at)[..., None, :]).sum(-1)).to(v)

    def _plain(self, v: Tensor, place: Sequence[Tensor]) -> Tensor:
        amplitudes, factors, _ = self._tensors(v.device)
        fields = (v * amplitudes).unbind(-1)
        values = self._compiled([*fields, *(each.expand_as(fields[0]) for each in place)])
        return torch.stack(values).movedim(0, -1).mul_(factors)

    def _place(self, z: Tensor | None) -> list[Tensor]:
        """The coordinates that are used, in the user's units. Rounding must not push one out of the box."""
        if not self._used:
            return []
        if z is None:
            raise ValueError("this term varies in place or time, so it needs the points z")
        z, origin, length = widen(z.detach()), self.scaling.origin, self.scaling.length
        return [
            (z[..., i] * length[i]).add_(origin[i]).clamp_(*self._spans[name])
            for name, i in self._used.items()
        ]

    @cached_property
    def _compiled(self) -> Callable[[Sequence[Tensor]], list[Tensor]]:
        return compile_together(self._trees, [*self.scaling.fields, *self._used])

    def _tensors(self, device: torch.device) -> tuple[Tensor, ...]:
        """By field: the amplitudes, the factors, and the usual sizes in the solver's units."""
        if device not in self._on_device:
            with torch.inference_mode(False):
                self._on_device[device] = tuple(
                    torch.tensor(each, dtype=torch.float64, device=device) for each in self._numbers
                )
        return self._on_device[device]


class CoupledData(Data):
    """What a side of a system is given, at points and with the state just inside them."""

    def __init__(self, term: Coupled) -> None:
        super().__init__({}, (), term.scaling)
        fields = term.scaling.fields
        self.functions, self._term, self._count = term.functions, term, len(fields)
        self._of_inner = any(each.depends_on(name) for each in term.functions.values() for name in fields)

    def as_trees(self) -> list[Node]:
        return self._term.as_trees()

    def __call__(self, z: Tensor, inner: Tensor | None = None) -> Tensor:
        if not self._of_inner:
            inner = z.new_zeros(*z.shape[:-1], self._count)
        if inner is None:
            raise ValueError("this side's data depend on the fields, so they need the state just inside")
        return self._term.value(inner, z)


def _tree(function: Function, fields: Sequence[str]) -> Node:
    if isinstance(function, Formula):
        return _ended(function.tree, fields)
    args = [variable(name) if function.depends_on(name) else constant(0.0) for name in function.variables]
    return _ended(Node("call", args, function=function), fields)


def _ended(node: Node, fields: Sequence[str]) -> Node:
    """The tree with NaN wherever it takes a table of a field beyond its rows."""
    if node.op != "call":
        return rebuilt(node, [_ended(arg, fields) for arg in node.args]) if node.args else node
    for table, name in itertools.product(node.function.tables(), fields):
        if table.depends_on(name):
            first, last = table.landmarks(name, -math.inf, math.inf)[[0, -1]].tolist()
            off = apply("abs", apply("sub", variable(name), (first + last) / 2))
            node = apply("where", apply("le", off, (0.5 + OVERSHOOT) * (last - first)), node, math.nan)
    return node
