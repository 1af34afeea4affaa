"""A callable that cannot be traced, as autograd follows it to the tensors that it uses."""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import torch
from torch import Tensor

from lsnn_lightning.errors import GradientError
from lsnn_lightning.functions.function import Function, Ranges, Threshold
from lsnn_lightning.functions.held import Observer, mapped
from lsnn_lightning.functions.search import scatter
from lsnn_lightning.functions.shifts import JUMPING, threshold_of

LEAVING = ("__float__", "tensor")  # `float(k)`, as in `math.exp(k)`, and `torch.tensor(k)`
PROBES = 256  # points whose values show that the function is still the one that was solved for


def refuse_leaving(operation: str, operands: Sequence[Any]) -> None:
    """These make a constant of a tensor, though the function does not say that it means one."""
    if operation in LEAVING and torch.is_grad_enabled():
        mapped(operands, lambda tensor: tensor.requires_grad and _leave(operation))


def refuse_unfollowed(operation: str, operands: Sequence[Any]) -> None:
    """Also whatever is done with gradients off, as inside a `torch.autograd.Function`: no trace sees that."""
    if operation in LEAVING or not torch.is_grad_enabled():
        mapped(operands, lambda tensor: tensor.requires_grad and _leave(operation))


def _leave(operation: str) -> NoReturn:
    raise TypeError(f"{operation.strip('_')}() cuts a tensor off from its gradient")


class Followed:
    """A callable that cannot be traced, as gradients use it: autograd follows its own torch operations.

    It is called again for each gradient, so it must not have changed since the solve but for its tensors. Its
    values at some points are kept to check that.
    """

    def __init__(self, function: Function, on_tensors: Callable[..., Tensor], box: Ranges) -> None:
        self._function, self._on_tensors, self.variables = function, on_tensors, function.variables
        self._probes = scatter(box, PROBES)
        self._solved_for = function(*self._probes), len(function.held())

    def __call__(self, *values: Tensor) -> Tensor:
        return self._function(*values)

    def followed(self, *values: Tensor) -> Tensor:
        return self._call(values, refuse_leaving)

    def thresholds(self, name: str, *values: Tensor) -> list[Threshold]:
        found: list[tuple[str, Sequence[Any]]] = []

        def note(operation: str, operands: Sequence[Any]) -> None:
            operation = operation.strip("_")
            if operation in JUMPING and any(getattr(each, "requires_grad", False) for each in operands):
                found.append((operation, mapped(operands, lambda each: each.to(values[0].device, copy=True))))

        self._call(values, note)
        thresholds = (threshold_of(*each) for each in found)
        return [each for each in thresholds if each.passes.shape[:1] == values[0].shape]

    def _call(self, values: Sequence[Tensor], observe: Observer) -> Tensor:
        function, (before, count) = self._function, self._solved_for
        same = torch.equal(function(*self._probes).nan_to_num(), before.nan_to_num())
        if not same or len(function.held()) > count:
            raise GradientError(
                f"{function.key}: has changed since the solve. Solve again for its gradients."
            )
        try:
            return self._on_tensors(*values, observe=observe).reshape(values[0].shape)
        except Exception as error:
            cause = str(error).partition("\n")[0]
            raise GradientError(
                f"{function.key}: there is no gradient by the tensors in this function ({cause}). "
                "Write it with torch's operations, or detach them."
            ) from error
