"""The sides of a law's box, and what each kind puts beyond it and lets through it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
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
    and refuses the others with `Law.beyond_transport`.

    Under diffusion a side also says of each field whether it `holds` its value, or `feeds` it. Nothing else
    diffuses through it.

    `fields` are all the law's. `functions` are what the user gave for the side, by field. The sides of
    a `Law` also have them as `data`, in the solver's units. Of the fields that are `unknown` it says nothing.
    """

    axis: int
    end: int
    fields: tuple[str, ...] = ("u",)
    functions: Mapping[str, Function] = field(default_factory=dict)
    data: Data | None = None
    unknown: frozenset[str] = frozenset()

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
        """Its data, if it has any, at points z (..., d+1). A field that it does not name gets 0.

        A method with fixed points asks only once, unless the side `uses_inner`, the state just inside.
        """
        return self.data(z, inner) if self.data else None

    @property
    def uses_inner(self) -> bool:
        return any(each.depends_on(name) for each in self.functions.values() for name in self.fields)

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

    def _where(self, test: Callable[[str], bool], chosen: Tensor, other: Tensor) -> Tensor:
        """Values (..., fields) that are the `chosen` ones for the fields that pass a test."""
        marks = [test(name) for name in self.fields]
        if len(marks) == 1:
            return chosen if marks[0] else other
        pairs = (each.unbind(-1) for each in torch.broadcast_tensors(chosen, other))
        picked = [a if mark else b for mark, a, b in zip(marks, *pairs, strict=True)]
        return torch.stack(picked).movedim(0, -1)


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


class UnknownSide(Side):
    """Nobody knows what enters. Only measurements can tell, so no solver takes such a side."""

    name = "unknown"

    def outer(self, inner: Tensor, given: Tensor | None) -> Tensor:
        return inner


@dataclass(frozen=True, eq=False)
class Wall(Side):
    """Nothing passes. Mass piles up against it, or drains from it, until the flux beside it is zero.

    A system may have a mirror: the `signs`, by field, that reverse its flux. Its image then lies beyond the
    wall. A field that changes sign, as a momentum does, is 0 on the wall, and its flux is the wall's push.
    """

    signs: tuple[int, ...] = ()

    name, closed = "wall", True

    def holds(self, field: str) -> bool:
        return bool(self.signs) and self.signs[self.fields.index(field)] < 0

    def outer(self, inner: Tensor, given: Tensor | None) -> Tensor:
        return self._where(self.holds, -inner, inner) if self.signs else inner

    def flux(self, offered: Tensor, given: Tensor | None, zero: float) -> Tensor:
        return self._where(self.holds, offered, torch.full_like(offered, zero))


class GivenValue(Side):
    """The state beyond the side is given. Through the numerical flux it acts only where waves enter.

    A field that is not named has its value just inside. Under diffusion the others are held at theirs.
    """

    name, keeps_range = "given value", True

    def holds(self, field: str) -> bool:
        return field in self.functions and not self.feeds(field)

    def outer(self, inner: Tensor, given: Tensor | None) -> Tensor:
        assert given is not None
        return self._where(self.holds, given, inner)


@dataclass(frozen=True, eq=False)
class Flow(GivenValue):
    """For each field that is `fed`, the data are what enters in unit time, by flux and diffusion together.

    They are in the units of the flux, and are no states. Any other field is as at a `GivenValue`.
    """

    fed: frozenset[str] = frozenset()

    name, keeps_range = "flow", False

    def feeds(self, field: str) -> bool:
        return field in self.fed

    def flux(self, offered: Tensor, given: Tensor | None, zero: float) -> Tensor:
        assert given is not None
        return self._where(self.feeds, (zero - self.outward * given).expand_as(offered), offered)
