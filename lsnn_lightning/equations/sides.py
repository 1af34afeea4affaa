"""The sides of a law's box, and what each kind puts beyond it and lets through it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import torch
from torch import Tensor

from lsnn_lightning.equations.terms import Data
from lsnn_lightning.functions.function import Function


@dataclass(frozen=True, eq=False)
class Side(ABC):
    """The lower (0) or upper (1) `end` of an `axis`. Each kind of side is a subclass.

    A finite-volume method asks a side two things. It asks for the `outer` state, and takes its own numerical
    flux between that and the state just inside. It then offers that flux to the side, whose `flux` says what
    really passes. A method that does this works for any kind. One that cannot lists the kinds that it knows,
    and refuses the others with `Law.unknown_side`.

    `functions` are what the user gave for the side, by field. The sides of a `Law` also have them as `data`,
    in the solver's units.
    """

    axis: int
    end: int
    functions: Mapping[str, Function] = field(default_factory=dict)
    data: Data | None = None

    name: ClassVar[str]  # in messages and, for a kind that takes no data, in a config
    closed: ClassVar[bool] = False  # no mass leaves the box here
    keeps_range: ClassVar[bool] = False  # it leads to no state outside the range of the data

    @property
    def key(self) -> str:
        return f"problem.boundary.{'xyz'[self.axis]}[{self.end}]"

    @property
    def outward(self) -> int:
        """The sign of the outward normal."""
        return 2 * self.end - 1

    @property
    def sets_flux(self) -> bool:
        """Whether what passes may differ from the flux that is offered."""
        return type(self).flux is not Side.flux

    def given(self, z: Tensor, inner: Tensor | None = None) -> Tensor | None:
        """Its data, if it has any, at points z (N, d+1). A method with fixed points asks only once."""
        return self.data(z) if self.data else None

    def holds(self, field: str) -> bool:
        """Whether, under diffusion, the field has a set value on the side."""
        return False

    def feeds(self, field: str) -> bool:
        """Whether the side's data are the field's whole flux."""
        return False

    @abstractmethod
    def outer(self, inner: Tensor, given: Tensor | None) -> Tensor:
        """The state just beyond the side, from the state just inside and what is `given` at those points."""

    def flux(self, offered: Tensor, given: Tensor | None, zero: float) -> Tensor:
        """What passes along the axis. `zero` is the flux where nothing passes, which scaling may shift."""
        return offered


class Periodic(Side):
    """The two ends of the axis are one place, so the state runs on through it.

    A method that looks further than the side itself wraps round, where `Law.periodic` says so.
    """

    name, closed, keeps_range = "periodic", True, True

    def outer(self, inner: Tensor, given: Tensor | None) -> Tensor:
        return inner


class Outflow(Side):
    """A zero gradient: waves leave unhindered, and what enters is the state that is already there."""

    name, keeps_range = "outflow", True

    def outer(self, inner: Tensor, given: Tensor | None) -> Tensor:
        return inner


class Wall(Side):
    """Nothing passes. Mass piles up against it, or drains from it, until the flux beside it is zero."""

    name, closed = "wall", True

    def outer(self, inner: Tensor, given: Tensor | None) -> Tensor:
        return inner

    def flux(self, offered: Tensor, given: Tensor | None, zero: float) -> Tensor:
        return torch.full_like(offered, zero)


class GivenValue(Side):
    """The state beyond the side is given. Through the numerical flux it acts only where waves enter."""

    name, keeps_range = "given value", True

    def outer(self, inner: Tensor, given: Tensor | None) -> Tensor:
        assert given is not None
        return given
