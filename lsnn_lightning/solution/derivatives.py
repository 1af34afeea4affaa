"""Figures of a solution as autograd and `torch.func` see them: with first derivatives, and no second ones.

C and NumPy compute them, from knots that were placed for one law. So autograd cannot follow that work, and
is given the derivatives by the points and by the law's tensors in its place.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import torch
from torch import Tensor

from lsnn_lightning.autodiff import is_tracked, is_transforming, refused
from lsnn_lightning.errors import GradientError
from lsnn_lightning.functions.held import Held

SECOND = (
    "second derivatives: this solution has only first ones. Take differences of those, or detach a gradient "
    "that is to be a constant."
)
FORWARD = "forward mode: derivatives by a law's tensors need reverse mode, as in torch.func.grad or jacrev."
BATCHED = (
    "torch.func.vmap: it cannot batch gradients by a law's tensors over points. Use jacrev on all of them."
)


def figure(
    value: Callable[..., Tensor],
    points: Sequence[Tensor],
    held: Sequence[Held] = (),
    change: Callable[..., Tensor] | None = None,
    fields: int = 1,
) -> Tensor:
    """`value(*points)`, whose entries each depend on one point alone. Several `fields` are its last axis.

    `change(*points)` gives zeros whose gradients by the copies of `held` are the rest of those of the value.
    If it raises a `GradientError`, that waits until such a gradient is asked for.
    """
    held = held if torch.is_grad_enabled() else ()
    moving = [is_tracked(each) for each in points]
    if not (held or any(moving) or is_transforming()):
        return value(*points)
    if fields > 1:  # slopes are found as the gradient of a sum, which must not mix the fields
        parts = [figure(_field(value, i), points, held, change and _field(change, i)) for i in range(fields)]
        return torch.stack(parts, -1)
    query = _Query(value, change if held else None, moving, [each.copy for each in held])
    return _Figure.apply(query, *torch.broadcast_tensors(*points), *(each.given for each in held))[0]


def _field(function: Callable[..., Tensor], index: int) -> Callable[..., Tensor]:
    return lambda *points: function(*points)[..., index]


@dataclass
class _Query:
    """The graph is built at once, since a closure may compute something else by the time of `backward`."""

    value: Callable[..., Tensor]
    change: Callable[..., Tensor] | None
    moving: list[bool]  # of each point, whether its slope is wanted
    leaves: list[Tensor]
    graph: Tensor | None = None
    refusal: str = ""

    @torch.enable_grad()
    def answer(self, points: Sequence[Tensor]) -> list[Tensor]:
        """The values, and their slopes by each point."""
        points = [each.detach().requires_grad_(own) for each, own in zip(points, self.moving, strict=True)]
        values = self.graph = self.value(*points)
        slopes = iter(_gradients(values.sum(), [each for each in points if each.requires_grad]))
        if self.change and values.numel():
            try:
                changes = self.change(*(each.detach() for each in points))
                self.graph = values + changes.view(values.shape).to(values.device)
            except GradientError as error:
                self.refusal = str(error)
        return [values.detach(), *(next(slopes) if own else values.new_zeros(()) for own in self.moving)]

    def pulled(self, weights: Tensor) -> tuple[Tensor, ...]:
        assert self.graph is not None
        if self.refusal or weights.shape != self.graph.shape:
            raise GradientError(self.refusal or BATCHED)
        return _gradients(self.graph, self.leaves, weights)


def _gradients(values: Tensor, leaves: list[Tensor], weights: Tensor | None = None) -> tuple[Tensor, ...]:
    if not (leaves and values.requires_grad):
        return tuple(map(torch.zeros_like, leaves))
    return torch.autograd.grad(values, leaves, weights, retain_graph=True, materialize_grads=True)


class _Figure(torch.autograd.Function):
    """Gives the values, a zero that depends on all the inputs, and the slopes."""

    @staticmethod
    def forward(query: _Query, *inputs: Tensor) -> tuple[Tensor, ...]:
        values, *slopes = query.answer(inputs[: len(query.moving)])
        return values, values.new_zeros(()), *slopes

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.query = inputs[0]
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(*output[2:])
        ctx.save_for_backward(*output[1:])
        ctx.save_for_forward(*output[1:])

    @staticmethod
    def backward(ctx: Any, weights: Tensor | None, *_: Any) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        (anchor, *slopes), wanted = ctx.saved_tensors, ctx.needs_input_grad
        if weights is None:
            return (None,) * len(wanted)
        found: list[Any] = [None, *(weights * slope for slope in slopes)]
        found += (
            _Pull.apply(ctx.query, weights) if any(wanted[len(found) :]) else [None] * len(ctx.query.leaves)
        )
        again = refused(SECOND, [anchor]) if torch.is_grad_enabled() else 0
        return tuple(each + again if own else None for each, own in zip(found, wanted, strict=True))

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        anchor, *slopes = ctx.saved_tensors
        if any(tangent is not None for tangent in tangents[len(slopes) :]):
            raise GradientError(FORWARD)
        parts = (
            slope * tangent for slope, tangent in zip(slopes, tangents, strict=False) if tangent is not None
        )
        return sum(parts, refused(SECOND, [anchor])), torch.zeros_like(anchor), *(None for _ in slopes)

    @staticmethod
    def vmap(info: Any, dims: tuple[int | None, ...], query: _Query, *inputs: Tensor) -> tuple[Any, Any]:
        count = len(query.moving)
        points = [
            each.expand(info.batch_size, *each.shape) if dim is None else each.movedim(dim, 0)
            for each, dim in zip(inputs[:count], dims[1:], strict=False)
        ]
        return _Figure.apply(query, *points, *inputs[count:]), (
            0,
            None,
            *(0 if own else None for own in query.moving),
        )


class _Pull(torch.autograd.Function):
    """The gradients by the law's tensors, worked out on plain tensors under any transform."""

    @staticmethod
    def forward(query: _Query, weights: Tensor) -> tuple[Tensor, ...]:
        return query.pulled(weights)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *_: Any) -> NoReturn:
        raise GradientError(SECOND)

    @staticmethod
    def jvp(ctx: Any, *_: Any) -> NoReturn:
        raise GradientError(SECOND)

    @staticmethod
    def vmap(info: Any, dims: tuple[None, int], query: _Query, weights: Tensor) -> tuple[Any, Any]:
        rows = [_Pull.apply(query, row) for row in weights.unbind(dims[1])]
        return tuple(map(torch.stack, zip(*rows, strict=True))), 0
