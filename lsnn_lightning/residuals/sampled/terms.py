"""A law as the sampled cells call it, and the sizes by which its rows are weighted."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from lsnn_lightning.equations.law import Law
from lsnn_lightning.equations.scalar import PROBES
from lsnn_lightning.equations.sides import Side
from lsnn_lightning.mesh.sampling import sobol
from lsnn_lightning.residuals.sampled.constants import CAPACITY_REACH, FLOOR, PLACES, STORAGE_FLOOR

NEAR_END = 1e-9  # of a floor's height: a storage is finite this far from its end

FieldFunction = Callable[[Tensor], Tensor]  # values (...) or (..., F) at points (..., D)
PointTerm = Callable[[Tensor, Tensor], Tensor]  # (..., F), at values (..., F) and points (..., D)


def fields(field: FieldFunction, z: Tensor) -> Tensor:
    """The values (..., F), also of one field."""
    values = field(z)
    return values if values.ndim == z.ndim else values[..., None]


def data_bounds(law: Law) -> Tensor:
    """The least and the greatest of each field's data (2, F), in the solver's units."""
    ends = torch.tensor([law.data_ranges[name] for name in law.fields], dtype=torch.float64)
    return law.scaling.value_to_unit(ends.T)


def chords(term: PointTerm, u: Tensor, beyond: Tensor, z: Tensor) -> Tensor:
    """A term's Jacobian (..., F, F) by chords: in column j, field j alone goes from `u` to `beyond`."""
    own = torch.eye(u.shape[-1], dtype=torch.bool, device=u.device)
    rise = term(beyond[..., None, :].where(own, u[..., None, :]), z[..., None, :]) - term(u, z)[..., None, :]
    return (rise / (beyond - u)[..., None]).mT


class SampledTerms:
    """The terms of a law in a block's `box` (2, D). Values are (..., F), also for one field.

    A network in training takes states that no solution does, such as a negative depth. So a term that is not
    finite once a field reaches 0 sees that field no lower than a floor. Like the viscosity, the floor falls
    with the `width` of fronts, and there is none without a width.

    A field's rows and its steepness are measured by how much it varies, which is in `spreads` (F,).
    """

    def __init__(self, law: Law, box: Tensor, width: float = 0.0) -> None:
        self.law, self.box, self.width, self.count = law, box, width, len(law.fields)
        self.lengths, self.duration = (box[1] - box[0])[: law.dim], float(box[1, -1] - box[0, -1])
        self.spreads = box.new_tensor([law.spreads.get(name, 1.0) for name in law.fields])
        self.fluxes = [self._flux(axis) for axis in range(law.dim)]
        self.diffusions = [self._diffusion(axis) for axis in range(law.dim)]
        self.source = self.floored(law.source) if law.has_source else lambda v, z: torch.zeros_like(v)
        self.storage = self._storage() if law.has_storage else lambda v, z: v

    def as_given(self, v: Tensor) -> Tensor:
        """In the law's own layout, which has no axis for one field."""
        return v[..., 0] if self.count == 1 else v

    def by_field(self, values: Tensor) -> Tensor:
        return values[..., None] if self.count == 1 else values

    @cached_property
    def places(self) -> Tensor:
        """Points (PLACES, D) spread over the box."""
        return self.box[0].lerp(self.box[1], sobol(PLACES, self.box[0], 0))

    @cached_property
    def expected(self) -> Tensor:
        """The least and the greatest value (2, F) that each field is expected to take. They differ."""
        if self.count == 1:
            return self.box.new_tensor(self.law.scalar.expected_states())[:, None]
        low, high = data_bounds(self.law).to(self.box)
        return torch.stack([low, high.maximum(low + self.spreads)])

    def probed(self, term: PointTerm, z: Tensor) -> Tensor:
        """A term (3, ..., F) at three expected states, by which to tell it from that at other points z."""
        low, high = self.expected
        u = low + (high - low) * z.new_tensor(PROBES).view(-1, *[1] * z.ndim)
        return term(u.expand(-1, *z.shape[:-1], -1), z)

    def capacity(self, v: Tensor, z: Tensor) -> Tensor:
        """∂S_i/∂u_i (..., F), by a chord that is long enough to be smooth where the storage bends."""
        if not self.law.has_storage:
            return torch.ones_like(v)
        reach = CAPACITY_REACH * (self.expected[1] - self.expected[0])
        return chords(self.storage, v - reach, v + reach, z).diagonal(dim1=-2, dim2=-1).clamp(min=0)

    @cached_property
    def mean_capacity(self) -> Tensor:
        """Its mean (F,) over the box and the expected states."""
        return self._mean(self.capacity)

    @cached_property
    def amounts(self) -> Tensor:
        """What each field stores (F,) across its spread: the unit of its balance."""
        return self.mean_capacity * self.spreads

    @cached_property
    def diffusivity(self) -> Tensor:
        """The mean of D over the box and the expected states, over the mean capacity, as (axes, F)."""
        if not self.law.has_diffusion:
            return self.box.new_zeros(self.law.dim, self.count)
        return torch.stack([*map(self._mean, self.diffusions)]).clamp(min=0) / self.mean_capacity

    @cached_property
    def decay(self) -> Tensor:
        """The rate (F,) at which diffusion damps a wave as long as the box, along the slowest axis."""
        return (math.pi**2 * self.diffusivity / self.lengths[:, None] ** 2).amin(0)

    def outer(self, side: Side, inner: Tensor, z: Tensor) -> tuple[Tensor, Tensor | None]:
        """A side's outer state (..., F) at its points z, and its data there."""
        given = side.given(z, self.as_given(inner))
        return self.by_field(side.outer(self.as_given(inner), given)), given

    def data_units(self, side: Side) -> Tensor:
        """The usual size (F,) of a change in a side's data, which are flows for the fields that it feeds."""
        return self.spreads.lerp(self.amounts, self.box.new_tensor([*map(side.feeds, self.law.fields)]))

    def coefficients_along(self, axis: int) -> list[PointTerm]:
        """Of the diffusion and the capacity, those that change along an axis of space.

        They are in units of their means, so that their jumps show whatever their size.
        """
        law, found = self.law, list[PointTerm]()
        if any(term.stated.function.depends_on("xyz"[axis]) for term in law.diffusions.values()):
            size = (self.diffusivity[axis] * self.mean_capacity).clamp(min=1e-300)
            found.append(lambda v, z: self.diffusions[axis](v, z) / size)
        if any(term.stated.function.depends_on("xyz"[axis]) for term in law.storages.values()):
            found.append(lambda v, z: self.capacity(v, z) / self.mean_capacity)
        return found

    def _mean(self, term: PointTerm) -> Tensor:
        """A system's expected values may together make a state at which a term has none."""
        return self.probed(term, self.places).nan_to_num(0, 0, 0).mean((0, 1))

    def _flux(self, axis: int) -> PointTerm:
        return self.floored(lambda u, z: self.law.flux(u, axis, z))

    def _diffusion(self, axis: int) -> PointTerm:
        if not self.law.has_diffusion:
            return lambda v, z: torch.zeros_like(v)
        return self.floored(lambda u, z: self.law.diffusion(u, axis, z))

    def _floors(
        self, term: PointTerm, part: float, ends: Sequence[float] = ()
    ) -> tuple[Tensor, Tensor] | None:
        """By field, the value at which a term ends and the floor above that, or −∞. None if it has no end.

        It ends at 0 if it is finite at a usual state, and not there or just below. The floor is higher by
        a `part` of the field's range. One field's terms may know their `ends`.
        """
        (low, high), scaling = self.expected, self.law.scaling
        zero, height = scaling.value_to_unit(0 * low), part * (high - low)
        own, usual = torch.eye(self.count, dtype=torch.bool, device=low.device), low.lerp(high, PROBES[1])
        trials = torch.stack([usual, zero, zero - height])[:, None].where(own, usual)
        finite = term(trials, self.box.mean(0).expand(3, self.count, -1)).isfinite().all(2)
        end = zero.where(finite[0] & ~finite[1:].all(0) & (low >= zero), -torch.inf)
        if self.count == 1 and ends:
            end = scaling.value_to_unit(low.new_tensor(ends))
        return (end, end + height) if self.width and end.isfinite().any() else None

    def _by_field(self, stated: PointTerm) -> PointTerm:
        return lambda v, z: self.by_field(stated(self.as_given(v), z))

    def floored(self, stated: PointTerm) -> PointTerm:
        """Level below any floors."""
        term = self._by_field(stated)
        floors = self._floors(term, FLOOR * self.width**0.5)
        return term if floors is None else lambda v, z: term(v.clamp(min=floors[1]), z)

    def _storage(self) -> PointTerm:
        """It must go on rising below a floor: as a parabola to its value at its end, and then straight.

        That bounds the slope of √u, which would magnify the network's least error without limit. The pieces
        join smoothly, since with a kink a front has a shape that the network cannot take.
        """
        term = self._by_field(self.law.storage)
        ends = [each.stated.usable[0] for each in self.law.storages.values()]
        floors = self._floors(term, STORAGE_FLOOR * self.width**0.25, ends)
        if floors is None:
            return term
        floor, height = floors[1], (floors[1] - floors[0]).nan_to_num(1)

        def continued(v: Tensor, z: Tensor) -> Tensor:
            above, low = v.clamp(min=floor), height * (v < floor)
            stored = term(above, z)
            fall, rise = stored - term(above - (1 - NEAR_END) * low, z), term(above + low / 100, z) - stored
            slope = (100 * rise).minimum(1.5 * fall)  # with more, the parabola would turn
            depth = (above - v) / height
            bent = depth.clamp(max=1)
            return stored - slope * depth - (fall - slope) * bent * (2 * depth - bent)

        return continued
