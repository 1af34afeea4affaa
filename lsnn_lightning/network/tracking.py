"""What a solution asks of a block that tracks its mass, its shocks or its error."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from lsnn_lightning.functions.held import Held
from lsnn_lightning.network.base import Network


class Shocks(NamedTuple):
    """The jumps at one time, from left to right. Each field is an array or a tensor."""

    place: Any
    left: Any
    right: Any
    speed: Any


class Conservative(ABC):
    """A block's module that accounts for its mass, which gives a solution its `integral` and `passed`.

    Places x and times t are (N,), inside the block and in the solver's units. So are the results, which for
    a system have the fields along a second axis.
    """

    @abstractmethod
    def mass(self, x: Tensor, t: Tensor, clamp: tuple[float, float] | None = None) -> Tensor:
        """∫ v dx from the lower end to x, with v held to the range `clamp`."""

    @abstractmethod
    def supply(self, x: Tensor, t: Tensor) -> Tensor:
        """What the lower end and the source have added left of x, from the block's start until t."""


class FiniteVolumes(Conservative):
    """The mesh solver's block: the means `u` (times, fields, *cells) over a mesh's cells, at some `times`.

    `entered` (times, fields) is what the sides and the source have put into the box since the first of them.
    """

    times: Tensor
    u: Tensor
    entered: Tensor

    @abstractmethod
    def by_axis(self) -> Sequence[Tensor]:
        """The places of the faces along each axis."""


class TrainedSlabs(Conservative):
    """The trained knots' block: thin slabs of time, each trained by itself.

    `descents` (slabs, 3) has each one's Gauss-Newton steps, its loss before them, and its loss after them.
    """

    times: Tensor  # (slabs + 1,)
    descents: Tensor
    most_knots: int  # at one time

    @property
    def widths(self) -> tuple[int, ...]:
        return (self.most_knots,)

    @abstractmethod
    def ledger(self) -> tuple[Tensor, Tensor, Tensor]:
        """In the solver's units: what is stored and ∫ of its magnitude, at the start and after each slab.

        Those are (slabs + 1, fields). The third (fields,) is all that the sides and the source have supplied.
        """


class TrackingNetwork(Network, Conservative):
    """The network of one field that also knows where its shocks are, and how far it may be from the truth."""

    is_trained = False

    @abstractmethod
    def bound(self, t: Tensor) -> Tensor:
        """A number that ∫ |v − u| dx does not exceed. It may be infinite."""

    @abstractmethod
    def shocks(self, t: Tensor) -> Shocks:
        """The jumps at one time t ()."""


class Sensitivity(ABC):
    """Zeros (N,) in the user's units, whose gradients by the law's tensors are those of a solution's figures.

    Places x and times t are (N,), in the solver's units. The gradients reach the copies that are `held`.
    In 2D and 3D `values` takes a place along each axis, and of a system it gives (N, fields).
    """

    held: list[Held]
    tolerance: float  # of the solve
    obstacle = ""  # why it cannot follow this law, if it cannot. Its methods then raise a `GradientError`
    is_coarse = False  # its errors are far above the tolerance

    @abstractmethod
    def values(self, *points: Tensor) -> Tensor: ...

    @abstractmethod
    def integral(self, a: Tensor, b: Tensor, t: Tensor) -> Tensor: ...

    @abstractmethod
    def passed(self, x: Tensor, t: Tensor) -> Tensor: ...

    @abstractmethod
    def flux(self, x: Tensor, t: Tensor) -> Tensor: ...

    @abstractmethod
    def shifts(self, x: Tensor, t: Tensor) -> Tensor:
        """For the places of the jumps at these points."""

    def waiting(self, t: Tensor) -> Tensor:
        """(N, flow sides). One that follows a law with such sides must have it."""
        raise NotImplementedError

    def of_field(self, name: str) -> "Sensitivity":
        """That of one field of a system."""
        return self


def with_slopes(totals: Tensor, x: Tensor, t: Tensor) -> Tensor:
    """Values that autograd can differentiate once, from `totals` (N, 3): each with its slopes in x and t."""
    value, by_x, by_t = totals.unbind(-1)
    for slope, coordinate in ((by_x, x), (by_t, t)):
        if coordinate.requires_grad:
            value = value + slope * (coordinate - coordinate.detach())
    return value
