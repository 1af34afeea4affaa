"""The user's tensors as they were when a problem was read, and how functions are made to use those.

An optimiser changes a tensor in place, perhaps in another thread. A solve and its gradients therefore work
on copies, and a problem is read again once a tensor differs from its copy.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.func import debug_unwrap
from torch.overrides import TorchFunctionMode

from lsnn_lightning.autodiff import is_tracked, plain_torch
from lsnn_lightning.errors import GradientError

Observer = Callable[[str, Sequence[Any]], None]
# With these a function says that it means a tensor as a constant.
DETACHING = (Tensor.detach, Tensor.item, Tensor.tolist, Tensor.data.__get__)  # type: ignore[attr-defined]


@dataclass(frozen=True, eq=False)
class Held:
    """One of the user's tensors, as it was `given`, and the `copy` of it that a solve uses.

    The copy is a leaf, which requires a gradient if one by the given tensor may be asked for.
    """

    given: Tensor
    copy: Tensor

    @classmethod
    def of(cls, given: Tensor) -> "Held":
        with plain_torch():
            copy = debug_unwrap(given).detach().clone()
            if copy.ndim != given.ndim:
                raise GradientError("problem: torch.func.vmap cannot batch a law's tensors. Solve in a loop.")
            return cls(given, copy.requires_grad_(is_tracked(given)))

    @property
    def has_changed(self) -> bool:
        with plain_torch():
            now, copy = debug_unwrap(self.given), self.copy
            alike = now.dtype == copy.dtype and now.device == copy.device
            return not (alike and is_tracked(self.given) == copy.requires_grad and torch.equal(now, copy))


class Holding:
    """Nested input: the tensors that it holds, and the same input as `given` and with their `copies`."""

    def __init__(self, given: Any) -> None:
        self.held: list[Held] = []
        self.given, self.copies = mapped(given, lambda tensor: tensor), mapped(given, self._hold)

    def _hold(self, tensor: Tensor) -> Tensor:
        self.held.append(Held.of(tensor))
        return self.held[-1].copy


class Replacing(TorchFunctionMode):
    """In this thread alone, every torch function gets the second tensor of a pair in place of the first."""

    def __init__(self, pairs: Sequence[tuple[Tensor, Tensor]]) -> None:
        super().__init__()
        self._pairs, self._by_id = pairs, {id(old): new for old, new in pairs}

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = mapped((args, kwargs or {}), lambda tensor: self._by_id.get(id(tensor), tensor))
        return function(*args, **kwargs)


class Capturing(TorchFunctionMode):
    """Finds the tracked tensors that a call takes from outside, as from a closure, and gives it their copies.

    `held` has them by identity. Only a call without gradients adds to it, since there nothing that the call
    computes requires one. `observe` is told the name and the arguments of each torch function.
    """

    def __init__(self, held: dict[int, Held], observe: Observer | None = None) -> None:
        super().__init__()
        self._held, self._observe = held, observe
        self._made: dict[int, Tensor] = {}  # views, and the work of a call that uses autograd itself

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        def copy_of(tensor: Tensor) -> Tensor:
            if id(tensor) not in self._held:
                outside = id(tensor) not in self._made and not torch.is_grad_enabled()
                if not (outside and function not in DETACHING and is_tracked(tensor)):
                    return debug_unwrap(tensor)
                self._held.setdefault(id(tensor), Held.of(tensor))
            return self._held[id(tensor)].copy

        args, kwargs = mapped(args, copy_of), mapped(kwargs, copy_of) if kwargs else {}
        if self._observe:
            self._observe(getattr(function, "__name__", ""), args)
        result = function(*args, **kwargs)
        for each in result if isinstance(result, tuple | list) else [result]:
            if isinstance(each, Tensor) and each.requires_grad:
                self._made[id(each)] = each
        return result


def mapped(given: Any, change: Callable[[Tensor], Any]) -> Any:
    """Nested lists, tuples and dicts, with each tensor in them changed."""
    if isinstance(given, Tensor):
        return change(given)
    if type(given) in (list, tuple):
        return type(given)([mapped(each, change) for each in given])
    if isinstance(given, dict):
        return {key: mapped(each, change) for key, each in given.items()}
    return given


def leaves_of(result: Tensor) -> Iterator[Tensor]:
    """The tensors at which autograd's way back from a result ends."""
    waiting: list[Any] = [result.grad_fn]
    seen = set()
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting.extend(earlier for earlier, _ in node.next_functions)
            if hasattr(node, "variable"):
                yield node.variable
