"""What formulas, tables and Python callables have in common."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from lsnn_lightning.functions.expression import Node
from lsnn_lightning.functions.held import Held, Replacing
from lsnn_lightning.functions.landmarks import landmarks
from lsnn_lightning.functions.slopes import ZERO

Ranges = Sequence[tuple[float, float]]  # (lower, upper) for each variable


class Threshold(NamedTuple):
    """A function may jump where `passes` (N, ...) passes zero or, for `stairs`, any whole number."""

    passes: Tensor
    stairs: bool = False


class Followable(Protocol):
    """What gradients need of a `Function`."""

    variables: tuple[str, ...]

    def __call__(self, *values: Tensor) -> Tensor: ...

    def followed(self, *values: Tensor) -> Tensor: ...

    def thresholds(self, name: str, *values: Tensor) -> list[Threshold]: ...


class Function(ABC):
    """An elementwise function of named variables, in the user's units. `key` names it in messages.

    The variable of a single field is u, whatever the user calls it. `written` has the user's names.
    """

    def __init__(self, key: str, variables: tuple[str, ...], written: tuple[str, ...] = ()) -> None:
        self.key, self.variables, self.written = key, variables, written or variables

    @abstractmethod
    def __call__(self, *values: Tensor) -> Tensor:
        """The function at tensors of one shape, dtype and device, one for each variable."""

    @abstractmethod
    def describe(self) -> Any:
        """The function as a config states it, in plain JSON types."""

    @abstractmethod
    def fingerprint(self, box: Ranges) -> str:
        """A text that changes when the function does on a box, but not with its spacing or path."""

    @abstractmethod
    def depends_on(self, name: str) -> bool:
        """False if the values of this variable are never looked at."""

    @abstractmethod
    def as_tree(self, box: Ranges) -> Node:
        """The function as an expression in its variables. It need be fast only on the box."""

    def given(self) -> Any:
        """What to read anew, for this function at the present values of whatever it depends on."""
        return self

    def held(self) -> list[Held]:
        """The user's tensors that define it."""
        return []

    def for_gradients(self, box: Ranges) -> "Followable":
        """The same function on a box, in the form that autograd follows best."""
        return self

    def followed(self, *values: Tensor) -> Tensor:
        """The same values at flat tensors, with autograd's way to those and to the copies that it holds."""
        return self(*values)

    def differentiable(self, *values: Tensor) -> Tensor:
        """Likewise, but to the user's own tensors."""
        with Replacing([(each.copy, each.given) for each in self.held()]):
            return self.followed(*values)

    def thresholds(self, name: str, *values: Tensor) -> list[Threshold]:
        """At flat tensors, those of the jumps in one variable that the copies may move."""
        return []

    def landmarks(self, name: str, lower: float, upper: float) -> Tensor:
        """Values (K,) of one variable at which the function may break or peak, however narrowly."""
        tree = self.formula() or ZERO
        rows = [table.landmarks(name, lower, upper) for table in self.tables() if table.depends_on(name)]
        return torch.cat([torch.from_numpy(landmarks(tree, name, lower, upper).places), *rows])

    def critical_points(self, name: str, lower: float, upper: float) -> Tensor:
        """What even samples need beside them to miss nothing: the landmarks, and where a part turns round."""
        if self.is_polynomial:
            return torch.empty(0, dtype=torch.float64)
        turns = landmarks(self.formula() or ZERO, name, lower, upper).turns
        return torch.cat([self.landmarks(name, lower, upper), torch.from_numpy(turns)])

    @property
    def is_polynomial(self) -> bool:
        """Whether it is known for certain to be a polynomial that needs no search; see `Node`."""
        return False

    def formula(self) -> Node | None:
        """Its expression as far as that is known, by which to search it. Not for values."""
        return None

    def known_range(self, box: Ranges) -> tuple[float, float] | None:
        """The least and greatest value on a box, if they are known without a search."""
        return None

    def tables(self) -> "list[Function]":
        """The tables that it is made of."""
        return []

    def inside(self, box: Ranges) -> Ranges:
        """The box, less an upper end at which the function already has the value that it takes beyond."""
        return box

    def check_covers(self, box: Ranges) -> None:  # noqa: B027
        """Refuse a function that is not given on all of a box."""


def digest(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()[:32]


def widen(values: Tensor) -> Tensor:
    """The values in float64, in which users' units are safe. Apple's GPUs have none, so use the host."""
    return values.cpu().double() if values.is_mps else values.double()
