"""Bounds, integrals, flows and shocks of one field, over blocks that follow each other."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from lsnn_lightning.equations.queues import waiting_in
from lsnn_lightning.equations.scaling import Scaling
from lsnn_lightning.errors import InputError
from lsnn_lightning.network.base import BATCH, Network, weight_of
from lsnn_lightning.network.tracking import Conservative, Shocks, TrackingNetwork
from lsnn_lightning.solution.blocks import FinishedBlock

SMEARED = (
    "comes from the trained knots or the mesh solver, which spread a shock over a few cells and do not track "
    "it. Only `method: knots` does, for one field with no diffusion or storage"
)
UNTRACKED = (
    "keeps no shocks or flows, as it comes from a trained method or from format 1. Solve again with the "
    "default method"
)


class Quantities:
    """What a solution of one field gives besides its values. Only `bound` works in more than one dimension.

    Places and times are (N,), in the solver's units and within `reach`. Results are in the user's units.
    """

    def __init__(self, blocks: Sequence[FinishedBlock], reach: Tensor, scaling: Scaling) -> None:
        self.blocks, self.reach, self.scaling = blocks, reach, scaling
        self._mass_unit = scaling.amplitude * math.prod(scaling.length[:-1])

    def bound(self, t: Tensor) -> Tensor:
        bounds, owners = torch.full_like(t, torch.inf), self._owners(t)
        for index in owners.unique().tolist():
            if isinstance(network := self.blocks[index].network, TrackingNetwork):
                bounds[owners == index] = network.bound(t[owners == index]).to(t)
        return bounds * self._mass_unit

    def integral(self, a: Tensor, b: Tensor, t: Tensor) -> Tensor:
        return self._mass(a, b, t) * self._mass_unit + (b - a) * (
            self.scaling.length[0] * self.scaling.offset
        )

    def passed(self, x: Tensor, t: Tensor) -> Tensor:
        """What has been supplied left of x, less what has stayed there."""
        first, total = self._keeping(0, Conservative, "passed"), torch.zeros_like(t)
        if len(self.blocks) == 1:  # a small call would spend half of its time on sorting
            before, now = first.network.mass(x.repeat(2), torch.cat([total, t]), first.clamp).tensor_split(2)
            return first.own(first.network.supply(x, t) - now + before) * self._mass_unit
        total, owners = first.own(first.network.mass(x, total, first.clamp)), self._owners(t)
        for index in range(int(owners.max()) + 1 if len(t) else 0):
            block, later = self._keeping(index, Conservative, "passed"), (owners >= index).nonzero()[:, 0]
            until = torch.where(owners[later] == index, t[later], self.reach[-1, index])
            total = total.index_add(0, later, block.own(block.network.supply(x[later], until)))
            if len(own := (owners == index).nonzero()[:, 0]):
                total = total.index_add(0, own, -block.own(block.network.mass(x[own], t[own], block.clamp)))
        return total * self._mass_unit

    def waiting(self, t: Tensor) -> Tensor:
        """(N, flow sides)."""
        if len({len(block.queues) for block in self.blocks}) > 1:
            raise ValueError("waiting: this run's first blocks were saved without their queues. Solve again.")
        tables = [
            torch.cat(each).to(t) for each in zip(*(block.queues for block in self.blocks), strict=True)
        ]
        if not tables:
            return t.new_empty(len(t), 0)
        return torch.stack([waiting_in(table, t) for table in tables], 1) * self._mass_unit

    def shocks(self, t: Tensor) -> Shocks:
        """At one time t ()."""
        block, scaling = self._keeping(int(self._owners(t)), TrackingNetwork, "shocks"), self.scaling
        place, left, right, speed = block.network.shocks(t)
        if block.clamp is not None:
            left, right = left.clamp(*block.clamp), right.clamp(*block.clamp)
            place, left, right, speed = (each[left != right] for each in (place, left, right, speed))
        place, pace = scaling.from_unit(place[:, None])[:, 0], scaling.length[0] / scaling.length[1]
        return Shocks(place, scaling.value_from_unit(left), scaling.value_from_unit(right), speed * pace)

    def _mass(self, a: Tensor, b: Tensor, t: Tensor) -> Tensor:
        """∫ v dx from a to b, all in the solver's units."""
        total, xs, owners = torch.zeros_like(t), self.reach[0].tolist(), self._owners(t)
        # A nested block also reaches back in time, beside the earlier ones.
        nested = [index for index in range(1, len(xs)) if xs[index] > xs[index - 1]]
        for index in sorted({*owners.unique().tolist(), *nested}):
            own = (owners <= index if index in nested else owners == index).nonzero()[:, 0]
            ends = torch.stack([a[own], b[own]])
            if nested:
                low = torch.where(owners[own] < index, ends.new_tensor(xs[index - 1]), -torch.inf)
                high = xs[index] if xs[index] < xs[-1] else torch.inf
                ends = torch.where(ends <= low, low, torch.where(ends > high, high, ends))
            if len(own):
                total = total.index_add(0, own, _integral(self.blocks[index], ends, t[own]))
        return total

    def _owners(self, t: Tensor) -> Tensor:
        """The first block that reaches each time."""
        return torch.bucketize(t.detach().contiguous(), self.reach[-1]).clamp(max=len(self.blocks) - 1)

    def _keeping(self, index: int, kind: type, wanted: str) -> FinishedBlock:
        """The block, if its network is of the kind that keeps what is `wanted`."""
        block = self.blocks[index]
        if not isinstance(block.network, kind):
            reason = SMEARED if block.is_refined else UNTRACKED
            raise ValueError(f"{wanted}: the block for {block.t_start:g} ≤ t ≤ {block.t_end:g} {reason}")
        return block


def _integral(block: FinishedBlock, ends: Tensor, t: Tensor) -> Tensor:
    """∫ v dx between `ends` (2, N) inside one block."""
    if isinstance(block.network, Conservative):
        masses = block.own(block.network.mass(ends.flatten(), t.repeat(2), block.clamp)).view(2, -1)
        return masses[1] - masses[0]
    if not isinstance(block.network, Network):
        raise InputError(f"a block that is a {type(block.network).__name__} has no exact integrals")
    batches = zip(ends.split(BATCH, 1), t.split(BATCH), strict=True)
    return torch.cat([_by_pieces(block, *batch) for batch in batches])


def _by_pieces(block: FinishedBlock, ends: Tensor, t: Tensor) -> Tensor:
    """The midpoint rule on each straight piece. As v is continuous, their motion adds nothing to slopes."""
    fixed = ends.detach()
    a, b = torch.stack([fixed, t.detach().expand_as(fixed)], -1).to(weight_of(block.network, t))
    pieces = block.network.pieces(a, b)
    cuts, value = pieces.span.to(t), block.own(pieces.value, axes=2).to(t)
    if block.clamp is not None:
        shares = ((t.new_tensor(block.clamp) - value[:, :1]) / value.diff()).nan_to_num().clamp(0, 1)
        cuts = torch.cat([cuts, cuts[:, :1] + shares * cuts.diff()], 1).sort(1).values
    cuts = torch.lerp(fixed[0, pieces.line, None], fixed[1, pieces.line, None], cuts)
    piece, part = cuts.diff().nonzero().T
    first, last, line = cuts[piece, part], cuts[piece, part + 1], pieces.line[piece]
    total = torch.zeros_like(t)
    for some in torch.arange(len(line), device=line.device).split(BATCH) if len(line) else ():
        values = block(torch.stack([(first[some] + last[some]) / 2, t[line[some]]], -1))
        total = total.index_add(0, line[some], values * (last[some] - first[some]))
    if ends.requires_grad:
        gained = block(torch.stack([fixed, t.expand_as(fixed)], -1)) * (ends - fixed)
        total = total + gained[1] - gained[0]
    return total
