"""The equations and their data as solvers see them."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import torch
from torch import Tensor

from lsnn_lightning.autodiff import computed_once
from lsnn_lightning.equations.scalar import ScalarLaw
from lsnn_lightning.equations.scaling import ParameterRanges, Scaling
from lsnn_lightning.equations.sides import Periodic, Side
from lsnn_lightning.equations.terms import Data
from lsnn_lightning.functions.function import Function, Ranges
from lsnn_lightning.functions.search import doubles

# One kind of term, by field. Each has its function as `stated`. For one field it is a `Flux`, a `Source`, a
# `Diffusivity` or a `Storage`; for a system all of them together are `Coupled`.
TermsByField = Mapping[str, Any]
Made = TypeVar("Made")


@dataclass(frozen=True, eq=False)
class Law:
    """∂t S_i(u, x) + div(f_i(u, z) − D_i(u, z) ∇u_i) = s_i(u, z) for each field u_i, in `scaling`'s units.

    A point z is (x..., t). Values have the fields along a last axis, as a solution's do, and no such axis if
    there is one field. Results have the dtype and device of the arguments. A law holds no exact solution.
    What makes sense for one field only, such as the range that u keeps or Godunov's flux, is in `scalar`.

    Attributes:
        box: The ends of each axis and then of time, in the user's units.
        data_ranges: By field, the least and greatest of the initial and boundary data, in the user's units.
            Where data are unknown, the range of the readings counts too.
        initial: The values at points x (N, d).
        sides: By axis, the lower and the upper side.
        fluxes: By axis, and then by field.
        sources: By field. A field that is left out has none.
        diffusions: Likewise.
        storages: By field. A field that is left out stores itself.
        spreads: By field of a system, about how much it varies. One field's amplitude is that already.
        ranges: With these the law stands for a family. Its points then have those parameters, from 0 to 1,
            between space and time.
        members: Some plain laws of that family, by which to check it.
        unknown_initial: The fields whose initial values nobody knows. `initial` has typical ones for them.
        is_following: Whether its values move with the user's tensors, so that none may be kept.
    """

    box: Ranges
    scaling: Scaling
    data_ranges: Mapping[str, tuple[float, float]]
    initial: Data
    sides: tuple[tuple[Side, ...], ...]
    fluxes: tuple[TermsByField, ...]
    sources: TermsByField
    diffusions: TermsByField = field(default_factory=dict)
    storages: TermsByField = field(default_factory=dict)
    spreads: Mapping[str, float] = field(default_factory=dict)
    ranges: ParameterRanges = field(default_factory=dict)
    members: tuple["Law", ...] = ()
    unknown_initial: frozenset[str] = frozenset()
    is_following: bool = False

    @property
    def fields(self) -> tuple[str, ...]:
        return self.scaling.fields

    @property
    def variables(self) -> tuple[str, ...]:
        """What its functions call the fields. To them a single field is u, whatever its name."""
        return self.fields if len(self.fields) > 1 else ("u",)

    @cached_property
    def scalar(self) -> ScalarLaw:
        name = self.scaling.field  # refuses a system
        fluxes = [along[name] for along in self.fluxes]
        more = self.diffusions.get(name), self.storages.get(name)
        return ScalarLaw(fluxes, self.sources.get(name), self.all_sides(), self.data_ranges[name], *more)

    @property
    def units(self) -> Scaling:
        """The scaling of its points, with any varied parameters."""
        return self.scaling.with_ranges(self.ranges)

    @property
    def dim(self) -> int:
        return len(self.sides)

    @cached_property
    def spans(self) -> list[tuple[float, float]]:
        """The box in the solver's units."""
        ends = zip(self.box, self.scaling.origin, self.scaling.length, strict=True)
        return [((a - origin) / length, (b - origin) / length) for (a, b), origin, length in ends]

    @cached_property
    def lower(self) -> tuple[float, ...]:
        return tuple(lower for lower, _ in self.spans[:-1])

    @cached_property
    def upper(self) -> tuple[float, ...]:
        return tuple(upper for _, upper in self.spans[:-1])

    @property
    def t_end(self) -> float:
        return self.spans[-1][1]

    @computed_once
    def knots(self) -> tuple[Tensor, ...]:
        """For each coordinate, the rising float64 places at which any function may jump, bend or peak.

        They are a table's rows, and a formula's switches and zeros, however narrow the feature.
        """
        functions, knots = self.functions(), []
        for i, (name, (lower, upper)) in enumerate(zip([*"xyz"[: self.dim], "t"], self.box, strict=True)):
            marks = [each.landmarks(name, lower, upper) for each in functions if each.depends_on(name)]
            z = torch.cat([doubles([]), *marks])
            z = z[(lower <= z) & (z <= upper)]
            knots.append(((z - self.scaling.origin[i]) / self.scaling.length[i]).unique())
        return tuple(knots)

    def functions(self) -> list[Function]:
        """All that the user gave."""
        terms = (*self.fluxes, self.sources, self.diffusions, self.storages)
        data = (self.initial.functions, *(side.functions for side in self.all_sides()))
        stated = [term.stated.function for by_field in terms for term in by_field.values()]
        return stated + [function for by_field in data for function in by_field.values()]

    def kept(self, make: Callable[[], Made]) -> Callable[[], Made]:
        """What rests on the law's data alone. It is made once, unless those follow the user's tensors."""
        if self.is_following:
            return make
        made = make()
        return lambda: made

    def all_sides(self) -> Iterator[Side]:
        return (side for pair in self.sides for side in pair)

    def periodic(self, axis: int) -> bool:
        return isinstance(self.sides[axis][0], Periodic)

    def beyond_transport(self, known: Collection[type[Side]]) -> str | None:
        """Why a method for u_t + div f = s, with the `known` kinds of side, refuses this law, if it does."""
        if len(self.fields) > 1:
            return f"it has several fields, {', '.join(self.fields)}, and the method takes only one"
        for key, terms in (("diffusion", self.diffusions), ("storage", self.storages)):
            if terms:
                return f"it has {key}, and the method takes none"
        for side in self.all_sides():
            if type(side) not in known:
                names = ", ".join(kind.name for kind in known)
                return f"{side.key} is a side of kind {side.name}, and the method knows only these: {names}"
        return None

    @property
    def has_unknown_data(self) -> bool:
        """If so it has many solutions, and only measurements can choose one."""
        return bool(self.unknown_initial) or any(side.unknown for side in self.all_sides())

    @property
    def has_source(self) -> bool:
        return bool(self.sources)

    @property
    def has_diffusion(self) -> bool:
        return bool(self.diffusions)

    @property
    def has_storage(self) -> bool:
        return bool(self.storages)

    @property
    def side_sets_flux(self) -> bool:
        """Whether any side decides for itself what passes, as a wall does."""
        return any(side.sets_flux for side in self.all_sides())

    @cached_property
    def flux_varies(self) -> bool:
        """Whether the flux takes place or time, so that it must be given the points `z`."""
        return any(flux.varies for along in self.fluxes for flux in along.values())

    def flux_depends_on(self, axis: int, coordinate: int) -> bool:
        """Whether the flux along an axis changes with a coordinate, of which time is the last."""
        name = [*"xyz"[: self.dim], "t"][coordinate]
        return any(flux.stated.function.depends_on(name) for flux in self.fluxes[axis].values())

    def flux(self, u: Tensor, axis: int, z: Tensor | None = None) -> Tensor:
        """f along an axis, at values u (...) and points z (..., d+1). It is differentiable in u."""
        return self._value(self.fluxes[axis], u, z)

    def source(self, u: Tensor, z: Tensor) -> Tensor:
        """s at values u (...) and points z (..., d+1). It is differentiable in u."""
        return self._value(self.sources, u, z) if self.sources else torch.zeros_like(u)

    def diffusion(self, u: Tensor, axis: int, z: Tensor) -> Tensor:
        """D along an axis, whose length scales it, at values u and points z. It is differentiable in u."""
        if not self.diffusions:
            return torch.zeros_like(u)
        return self._value(self.diffusions, u, z) * (self.scaling.length[-1] / self.scaling.length[axis] ** 2)

    def storage(self, u: Tensor, z: Tensor) -> Tensor:
        """The user's S over the field's amplitude, at values u and points z. It is differentiable in u."""
        return self._value(self.storages, u, z) if self.storages else u

    def _value(self, terms: TermsByField, u: Tensor, z: Tensor | None) -> Tensor:
        term: Any = terms if len(self.fields) > 1 else terms[self.fields[0]]
        return term.value(u, z)
