"""A law whose terms and data follow the user's tensors, and have gradients by them.

A law is compiled at the values that its tensors had when it was read, so autograd does not lead back to
those. Each term is therefore given an added zero, whose gradient is that of the user's own function.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from lsnn_lightning.autodiff import plain_torch
from lsnn_lightning.equations.law import Law, TermsByField
from lsnn_lightning.equations.sides import Side
from lsnn_lightning.equations.terms import Stated, by_field
from lsnn_lightning.functions.function import Followable, Function, widen
from lsnn_lightning.functions.held import Held, leaves_of
from lsnn_lightning.functions.search import scatter

Picker = Callable[[Law], Any]  # picks one term, or one set of data, from a law


class Following:
    """`law` has the units, the ranges and the surveys of the `first` law, and the values of the present one.

    Whatever was derived from it, such as a loss's cells and weights, thus serves on while the tensors move.
    """

    def __init__(self, first: Law) -> None:
        self.now, self._followable = first, dict[Function, Followable]()
        (*lengths, duration), fields = first.scaling.length, first.fields
        values = [1 / amplitude for amplitude in first.scaling.amplitudes]

        def flows(axis: int) -> list[float]:
            return [each * duration / lengths[axis] for each in values]

        def term(part: Picker, units: Sequence[float]) -> TermsByField:
            if not part(first):
                return part(first)
            return _Terms(self, part, units) if len(fields) > 1 else {fields[0]: _Term(self, part, units)}

        def with_data(side: Side) -> Side:
            fed = zip(map(side.feeds, fields), flows(side.axis), values, strict=True)
            units = [flow if feeds else value for feeds, flow, value in fed]
            data: Any = side.data and _Data(self, lambda law: law.sides[side.axis][side.end].data, units)
            return replace(side, data=data)

        self.law = replace(
            first,
            initial=_Data(self, lambda law: law.initial, values),  # type: ignore[arg-type]
            sides=tuple(tuple(map(with_data, pair)) for pair in first.sides),
            fluxes=tuple(term(_flux(axis), flows(axis)) for axis in range(first.dim)),
            sources=term(lambda law: law.sources, [duration * each for each in values]),
            diffusions=term(lambda law: law.diffusions, [1.0] * len(fields)),
            storages=term(lambda law: law.storages, values),
            is_following=True,
        )

    def move_to(self, law: Law) -> None:
        """The law at the tensors' new values, in the same units."""
        self.now, self._followable = law, {}

    def placing_jumps(self) -> list[Tensor]:
        """The tensors that move a jump in place or time, as in `where(x < a, 1, 0)`. No sample feels that."""
        found: list[Tensor] = []
        for function in filter(_tracked, self.now.functions()):
            with plain_torch():
                points = scatter([self._spans[name] for name in function.variables], 4)
                names = (name for name in function.variables if name not in self.now.variables)
                jumps = [each for name in names for each in self._of(function).thresholds(name, *points)]
                leaves = {id(leaf) for each in jumps for leaf in leaves_of(each.passes)}
            found += [each.given for each in function.held() if id(each.copy) in leaves]
        return found

    def zeros(
        self, stated: Mapping[str, Stated], units: Sequence[float], v: Tensor | None, z: Tensor | None
    ) -> Tensor | float:
        """By field, with the gradients of its function times its unit, at values v and points z."""
        law = self.now
        if not (torch.is_grad_enabled() and any(_tracked(each.function) for each in stated.values())):
            return 0.0
        given: dict[str, Tensor] = {}
        if v is not None:
            u = law.scaling.value_from_unit(widen(v.detach()))
            given |= zip(law.variables, u.unbind(-1) if len(law.fields) > 1 else [u], strict=True)
        if z is not None:
            places = zip((*"xyz"[: law.dim], "t"), law.scaling.from_unit(widen(z)).unbind(-1), strict=False)
            given |= {name: x.clamp(*self._spans[name]) for name, x in places}
        given = dict(zip(given, torch.broadcast_tensors(*given.values()), strict=True))
        nothing = torch.zeros_like(next(iter(given.values())))

        def zero(each: Stated | None, unit: float) -> Tensor:
            if each is None or not _tracked(function := each.function):
                return nothing
            inputs = [given.get(name, nothing).flatten() for name in function.variables]
            inputs[0], held = inputs[0].clamp(*each.usable), _tracked(function)
            values = self._of(function).followed(*inputs).reshape(nothing.shape) * unit
            return _Zeros.apply([values, *(each.copy for each in held)], *(each.given for each in held))

        return by_field(list(map(zero, map(stated.get, law.fields), units))).to(z if v is None else v)

    @cached_property
    def _spans(self) -> dict[str, tuple[float, float]]:
        law = self.now
        names = (*law.variables, *"xyz"[: law.dim], "t")
        return dict(zip(names, (*law.data_ranges.values(), *law.box), strict=True))

    def _of(self, function: Function) -> Followable:
        if function not in self._followable:
            box = [self._spans[name] for name in function.variables]
            self._followable[function] = function.for_gradients(box)
        return self._followable[function]


class _Zeros(torch.autograd.Function):
    """Zeros like some values, which pass the values' gradients by a function's copies on to the tensors."""

    @staticmethod
    def forward(ctx: Any, values_and_copies: list[Tensor], *tensors: Tensor) -> Tensor:
        ctx.values, *ctx.copies = values_and_copies
        return torch.zeros_like(ctx.values)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        if not ctx.values.requires_grad:
            return (None,) * (1 + len(ctx.copies))
        return None, *torch.autograd.grad(
            ctx.values, ctx.copies, gradient, retain_graph=True, allow_unused=True
        )


class _Follower:
    """Stands for a part of the first law, which answers for all but its values."""

    def __init__(self, owner: Following, part: Picker, units: Sequence[float]) -> None:
        self._owner, self._part, self._units, self._first = owner, part, units, part(owner.now)

    def _zeros(self, v: Tensor, z: Tensor | None) -> Tensor | float:
        stated = {name: each.stated for name, each in self._part(self._owner.now).items()}
        return self._owner.zeros(stated, self._units, v, z)


class _Term(_Follower):
    """Of one field. A flux is shifted by one of its own values, and that shift stays the first law's."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # as `copy` asks before there is a first law
            raise AttributeError(name)
        (first,) = self._first.values()
        return getattr(first, name)

    def value(self, v: Tensor, z: Tensor | None = None) -> Tensor:
        (first,), (now,) = self._first.values(), self._part(self._owner.now).values()
        shift = getattr(first, "zero", 0.0) - getattr(now, "zero", 0.0)
        return now.value(v, z) + shift + self._zeros(v, z)


class _Terms(_Follower, Mapping[str, Any]):
    """Of a system."""

    def __getitem__(self, name: str) -> Any:
        return self._first[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._first)

    def __len__(self) -> int:
        return len(self._first)

    def value(self, v: Tensor, z: Tensor | None = None) -> Tensor:
        return self._part(self._owner.now).value(v, z) + self._zeros(v, z)


class _Data(_Follower):
    """The initial values, or what a side is given."""

    @property
    def functions(self) -> Mapping[str, Function]:
        return self._first.functions

    def __call__(self, z: Tensor, inner: Tensor | None = None) -> Tensor:
        now = self._part(self._owner.now)
        stated = {name: Stated(function, ()) for name, function in now.functions.items()}
        return now(z, inner) + self._owner.zeros(stated, self._units, inner, z)


def _flux(axis: int) -> Picker:
    return lambda law: law.fluxes[axis]


def _tracked(function: Function) -> list[Held]:
    return [each for each in dict.fromkeys(function.held()) if each.copy.requires_grad]
