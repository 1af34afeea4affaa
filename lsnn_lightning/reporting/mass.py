"""The balance of mass: what is stored, against the initial mass, what passed the sides and the source."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lsnn_lightning.equations.law import Law
from lsnn_lightning.equations.queues import flow_sides, queue_beside, waiting_in
from lsnn_lightning.equations.sides import Outflow
from lsnn_lightning.network.tracking import FiniteVolumes, TrackingNetwork, TrainedSlabs
from lsnn_lightning.reference.base import at_time
from lsnn_lightning.reporting.inflow import through
from lsnn_lightning.reporting.metrics import Sampler, in_columns, relative
from lsnn_lightning.reporting.quadrature import sample, time_levels
from lsnn_lightning.solution import Solution
from lsnn_lightning.solution.blocks import FinishedBlock

LOOKS = 5  # times in a block at which the most that it holds is sought: a shower may drain within one
IDLE = 0.1  # of its scale, for a system's field with data of zero, which the other fields may set going
NUDGE = 1e-3  # of the scale, for the slope of a storage
PARTS = 64  # of the line, whose exact integrals add up to nearly ∫ |v| dx


class MassBalance:
    """The mass error since t = 0 on the box from an unscaled law's lower corner to `upper`, by quadrature.

    A field's mass is ∫ S(v) dx for the law's storage S, which as a rule is v itself. Its error, in `errors`
    (m,), is |mass gained − mass supplied| over the largest ∫ |S(v)| dx so far. `scale` is that of `scale_of`.
    """

    def __init__(self, law: Law, upper: tuple[float, ...], scale: Tensor | float) -> None:
        self.law, self.upper, self.t = law, upper, 0.0
        self.mass, self._size = self._totals(lambda x: law.storage(law.initial(x), at_time(x, 0.0)))
        self.errors, self._excess = torch.zeros_like(self.mass), torch.zeros_like(self.mass)
        self._scale = self._totals(partial(self._capacity, scale))[0]
        self._queues = dict.fromkeys(flow_sides(law), 0.0)
        # A network's noise is no size to compare with, so a field that may well stay zero has a least one.
        fed = [
            name in law.sources or any(side.feeds(name) for side in law.all_sides()) for name in law.fields
        ]
        idle = [
            law.data_ranges[name] == (0, 0) and not own for name, own in zip(law.fields, fed, strict=True)
        ]
        self._size += self._scale * self.mass.new_tensor(idle) * (1 if len(idle) == 1 else IDLE)

    def advance(self, field: Sampler, t: float) -> float:
        """The worst field's error at a later time t."""
        law, span = self.law, (self.t, t)
        if law.unknown_initial and not self.t:  # the balance then starts from the field's own first values
            self.mass = self._totals(partial(self._term, law.storage, field, 0.0))[0]
        # Just before t, so that the block that ends there is the one that answers.
        mass, size = self._totals(partial(self._term, law.storage, field, t - 1e-9 * (t - self.t)))
        supplied = torch.zeros_like(mass)
        for axis in range(law.dim):
            if not (law.periodic(axis) and self._whole(axis)):
                corners = (*law.lower, self.t), (*self.upper, t)
                lower, upper = (corner[:axis] + corner[axis + 1 :] for corner in corners)
                values, weights = sample(partial(self._inflow, field, axis), lower, upper)
                supplied += weights @ values[:, 0]
        for side, before in self._queues.items():
            table = queue_beside(law, side, field, span, before)
            self._queues[side] = float(waiting_in(table, table.new_tensor(t)))
            supplied -= self._queues[side] - before
        if law.has_source:
            for time, weight in time_levels(span, law.t_end, fewest=2):
                supplied += weight * self._totals(partial(self._term, law.source, field, time))[0]
        return self._error(t, mass, supplied, size)

    def _error(self, t: float, mass: Tensor, supplied: Tensor, size: Tensor) -> float:
        """Go on to the time t, given the mass then, and the supply and the largest size on the way."""
        self._excess += mass - self.mass - supplied
        self.mass, self.t, self._size = mass, t, self._size.maximum(size)
        self.errors = relative(self._excess.abs(), self._size, self._scale)
        return float(self.errors.max())

    def _whole(self, axis: int) -> bool:
        lower = self.law.lower[axis]
        return math.isclose(self.upper[axis] - lower, self.law.upper[axis] - lower)

    def _totals(self, density: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        """∫ density dx and ∫ |density| dx, each (m,)."""
        values, weights = sample(lambda x: in_columns(density(x))[:, None], self.law.lower, self.upper)
        return weights @ values[:, 0], weights @ values[:, 0].abs()

    def _capacity(self, scale: Tensor | float, x: Tensor) -> Tensor:
        """What a change of the initial values by their `scale` would store, at the storage's slope there."""
        u, z = self.law.initial(x), at_time(x, 0.0)
        return (self.law.storage(u + NUDGE * scale, z) - self.law.storage(u, z)).abs().nan_to_num(
            0, 0, 0
        ) / NUDGE

    @staticmethod
    def _term(term: Callable[[Tensor, Tensor], Tensor], field: Sampler, t: float, x: Tensor) -> Tensor:
        z = at_time(x, t)
        return term(field(z), z)

    def _inflow(self, field: Sampler, axis: int, face: Tensor) -> Tensor:
        """The flux (N, 1, m) in at the low side less that out at the high one, at a face's points (N, d)."""
        low, high = (
            torch.cat([face[:, :axis], face.new_full((len(face), 1), end[axis]), face[:, axis:]], dim=1)
            for end in (self.law.lower, self.upper)
        )
        lower, upper = self.law.sides[axis]
        upper = upper if self._whole(axis) else Outflow(axis, 1, self.law.fields)
        return (through(self.law, lower, field, low) - through(self.law, upper, field, high))[:, None]


class RecordedBalance(MassBalance):
    """The same for a solution's blocks, one after another, from their own records where they keep any.

    Both kinds of knots and the mesh record what passed the sides and what the source made. That is compared
    with the exact integral of what their blocks hold, so no quadrature blurs an error as small as rounding.
    """

    def __init__(self, solution: Solution, law: Law, upper: tuple[float, ...], scale: Tensor) -> None:
        super().__init__(law, upper, scale)
        self.solution, self._blocks = solution, 0
        scaling = solution.scaling
        self._unit = self.mass.new_tensor(scaling.amplitudes) * math.prod(scaling.length[:-1])

    def advance(self, field: Sampler, t: float) -> float:
        block = self.solution.blocks[self._blocks]
        self._blocks += 1
        if isinstance(block.network, FiniteVolumes):
            masses, sizes, supplied = self._of_mesh(block.network)
        elif isinstance(block.network, TrainedSlabs):
            masses, sizes, supplied = self._of_slabs(block.network)
        elif isinstance(block.network, TrackingNetwork):
            masses, sizes, supplied = self._of_knots(block, t)
        else:
            return super().advance(field, t)
        if self._blocks == 1:
            self.mass = masses[0]
        return self._error(t, masses[-1], supplied * self._unit, sizes.amax(0))

    def _of_knots(self, block: FinishedBlock, t: float) -> tuple[Tensor, Tensor, Tensor]:
        """Masses and sizes (LOOKS, m) from the block's start to its end, and its supply in its own units.

        What is supplied and does not stay is what `Solution.passed` gives at the upper end, so that proves
        nothing by itself. It is compared with the flux that the march recorded there.
        """
        edges, times = np.linspace(*self.law.spans[0], PARTS + 1), np.linspace(block.t_start, t, LOOKS)
        parts = torch.as_tensor(self.solution.integral(edges[:-1], edges[1:], times[:, None]))[..., None]
        (lower, _), (upper, end) = block.boxes[0]
        entered, with_source = block.network.supply(*parts.new_tensor([[lower, upper], [end, end]]))
        left = entered if self.law.periodic(0) else _outflow(block.network)
        return parts.sum(1), parts.abs().sum(1), with_source - left

    def _of_slabs(self, network: TrainedSlabs) -> tuple[Tensor, Tensor, Tensor]:
        """The same. The solver's units shift the values, but not a storage."""
        masses, sizes, supplied = (each.to(self._unit) for each in network.ledger())
        scaling = self.solution.scaling
        shift = self._unit.new_tensor(scaling.offsets) * scaling.length[0] * (not self.law.has_storage)
        masses = masses * self._unit + shift
        return masses, masses.abs().maximum(sizes * self._unit - shift.abs()), supplied

    def _of_mesh(self, mesh: FiniteVolumes) -> tuple[Tensor, Tensor, Tensor]:
        """The same. A cell holds the storage of its mean at its centre."""
        scaling, edges = self.solution.scaling, mesh.by_axis()
        centres = torch.cartesian_prod(*(each[:-1].lerp(each[1:], 0.5) for each in edges))
        z = at_time(scaling.from_unit(centres.view(-1, len(edges))), 0.0)
        widths = [each.diff() * length for each, length in zip(edges, scaling.length, strict=False)]
        volumes = torch.cartesian_prod(*widths).view(-1, len(edges)).prod(1)
        steps = mesh.u[np.linspace(0, len(mesh.u) - 1, LOOKS).astype(int).tolist()].double()
        values = (scaling.value_from_unit(u.flatten(1).T.squeeze(-1)) for u in steps)
        stored = torch.stack([in_columns(self.law.storage(u, z)) for u in values])
        return volumes @ stored, volumes @ stored.abs(), mesh.entered[-1]


def _outflow(network: Any) -> Tensor:
    """What has left through the upper end in the whole block. `KnotNetwork` describes its `flows`."""
    flows = network.flows[network.flows[:, 0] == 1]
    once = (flows[:, 2] - flows[:, 1]) @ (flows[:, 3:] / flows.new_tensor([1, 2, 3, 4])).sum(1)
    return once * (round((network.t_end - network.t_start) / network.period) if network.period else 1)
