"""Which tensors torch follows, how work is kept from its transforms, and how a gradient is refused."""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack
from torch.autograd.forward_ad import unpack_dual
from torch.func import debug_unwrap

from lsnn_lightning.errors import GradientError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
is_transforming: Callable[[], bool] = torch._C._are_functorch_transforms_active  # of `torch.func`


def is_tracked(tensor: Tensor) -> bool:
    """Whether a derivative by it may be asked for: of autograd in either mode, or of `torch.func`."""
    if tensor.requires_grad or debug_unwrap(tensor) is not tensor:
        return True
    return unpack_dual(tensor).tangent is not None


@contextmanager
def plain_torch() -> Iterator[None]:
    """Gradients on, and neither inference mode nor `torch.func`, whose tensors give NumPy and C no memory.

    The caller's modes come back afterwards, though Lightning leaves gradients on.
    """
    with temporarily_clear_interpreter_stack(), torch.inference_mode(False), torch.enable_grad():
        yield


def uncompiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`torch.compiler.disable`, whose second of imports waits until something is being compiled."""

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if torch.compiler.is_dynamo_compiling():
            return torch.compiler.disable(function)(*args, **kwargs)
        return function(*args, **kwargs)

    return call


def computed_once(method: Callable[[Any], Result]) -> "functools.cached_property[Result]":
    """A cached property that is worked out in plain torch, whatever modes its first caller is in."""
    return functools.cached_property(uncompiled(plain_torch()(method)))


def shaped_like(flat: Tensor, tensors: Sequence[Tensor]) -> list[Tensor]:
    """A vector of weights or gradients, as views in the shapes of these tensors."""
    parts = flat.split([each.numel() for each in tensors])
    return [part.view_as(each) for part, each in zip(parts, tensors, strict=True)]


def refused(reason: str, tensors: Iterable[Tensor]) -> Tensor:
    """A zero, which raises a `GradientError` when it is differentiated by any of these tensors."""
    return _Refused.apply(reason, *tensors)


class _Refused(torch.autograd.Function):
    """The zero of `refused`. It raises in either mode of autograd, and only once a derivative is wanted."""

    generate_vmap_rule = True

    @staticmethod
    def forward(reason: str, *tensors: Tensor) -> Tensor:
        return torch.zeros(())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.reason = inputs[0]

    @staticmethod
    def backward(ctx: Any, *_: Any) -> NoReturn:
        raise GradientError(ctx.reason)

    @staticmethod
    def jvp(ctx: Any, *_: Any) -> NoReturn:
        raise GradientError(ctx.reason)
