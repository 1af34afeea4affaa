"""The network of one block: level functions on trees, carried along characteristics.

    v(x, t) = the level k at which ∫ φ(j, foot of j's characteristic through (x, t)) dj, up to k, is greatest

Where characteristics do not cross, that is the k at which φ(k, foot) = 0. `kernel/carry.c` gives the values
on a CPU. The same is written here in torch for derivatives, exports and other devices.
"""

from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from lsnn_lightning.network.base import Network
from lsnn_lightning.network.registry import loadable
from lsnn_lightning.solvers.level_sets.carrier import Carrier, Passage
from lsnn_lightning.solvers.level_sets.fields import Field, StackField


@loadable
class LevelNetwork(Network):
    """A `Carrier` as a module. Its weights are the values of the level functions at the start of its span."""

    is_trained = False
    levels: Tensor

    def __init__(
        self,
        passage: dict[str, Any],
        count: int,
        drift: list[int],
        inner: list[int],
        sides: dict[int, list[int]],
    ) -> None:
        super().__init__()
        self.passage = Passage(**passage)
        self.register_buffer("levels", torch.zeros(count, dtype=torch.float64))
        self.drift, self.inner = Field(*drift), StackField(*inner, trained=True)
        self.sides = nn.ModuleDict({str(key): StackField(*shape) for key, shape in sides.items()})
        paths, terms, stacks = self.passage.paths, self.passage.terms, (inner, *sides.values())
        if (
            paths not in (1, 2, count)
            or drift[-1] != terms * paths * (inner[0] + 1)
            or len({shape[0] for shape in (drift, *stacks)} | {len(self.passage.periodic)}) > 1
            or any(shape[-1] < 3 if self.passage.moving else shape[-1] != count for shape in stacks)
        ):
            raise ValueError("the network's parts do not fit each other")  # the kernel trusts them

    @classmethod
    def of(cls, carrier: Carrier) -> "LevelNetwork":
        sides = {key: Field.shape_of(side.tree) for key, side in carrier.sides.items()}
        drift, inner = map(Field.shape_of, (carrier.drift, carrier.inner.tree))
        network = cls(asdict(carrier.passage), len(carrier.levels), drift, inner, sides)
        network.levels.copy_(torch.from_numpy(carrier.levels))
        network.drift.fill(carrier.drift)
        fields: list[Any] = [network.inner, *network.sides.values()]
        for field, stack in zip(fields, (carrier.inner, *carrier.sides.values()), strict=True):
            field.fill(stack.tree)
            field.levels.copy_(torch.from_numpy(stack.levels))
        return network

    @property
    def widths(self) -> tuple[int, ...]:
        """Leaves and levels."""
        return len(self.inner.values), len(self.levels)

    def arguments(self) -> dict[str, Any]:
        sides = {int(key): side.shape for key, side in self.sides.items()}
        shapes = {"drift": self.drift.shape, "inner": self.inner.shape, "sides": sides}
        return {"passage": asdict(self.passage), "count": len(self.levels), **shapes}

    def forward(self, z: Tensor) -> Tensor:
        points = z.reshape(-1, z.shape[-1])
        tracked = torch.is_grad_enabled() and (z.requires_grad or self.inner.values.requires_grad)
        plain = all(each.is_cpu and each.dtype == torch.float64 for each in (z, self.levels))
        if tracked or not plain or torch.compiler.is_compiling():
            phi = self._level_functions(points[:, :-1], points[:, -1])
            return _crest(self.levels, phi).reshape(z.shape[:-1])
        sides = {int(key): side.stack() for key, side in self.sides.items()}  # type: ignore[operator]
        carrier = Carrier(self.passage, self.levels.numpy(), self.drift.tree(), self.inner.stack(), sides)
        array = np.asarray(points.detach())
        return torch.from_numpy(carrier(array[:, :-1], array[:, -1])).reshape(z.shape[:-1])

    def _level_functions(self, x: Tensor, t: Tensor) -> Tensor:
        """φ (N, K) at the feet."""
        passage, dim = self.passage, x.shape[1]
        drift = self.drift.values[0, :1] if passage.even else self.drift(x[:, None])
        share = (t[:, None] - passage.start) / passage.span
        powers = share ** torch.arange(1, passage.terms + 1, device=t.device)
        way = (powers[..., None, None] * drift.unflatten(1, (passage.terms, passage.paths, dim + 1))).sum(1)
        x, way, rise = x[:, None], way[..., :-1], way[..., -1]
        if passage.paths == 2:
            along = (self.levels - self.levels[0]) / (self.levels[-1] - self.levels[0])
            way, rise = way[:, :1], torch.lerp(rise[:, :1], rise[:, 1:], along)
        phi = self._at(self.inner, self._wrapped(x + way), rise)
        shares, (lower, upper) = torch.ones_like(way[..., 0]), self.inner.box
        for key, side in self.sides.items():
            axis, end = divmod(int(key), 2)
            room, along = (upper if end else lower)[axis] - x[..., axis], way[..., axis]
            first = ((along > 0) == bool(end)) & (room.abs() < shares * along.abs())
            shares = torch.where(first, (room / torch.where(first, along, 1)).abs(), shares)
            foot = list(self._wrapped(x + shares[..., None] * way).unbind(-1))
            foot[axis] = t[:, None] - shares * (t[:, None] - passage.start)
            phi = torch.where(first, self._at(side, torch.stack(foot, -1), shares * rise), phi)
        if not self.sides or passage.paths <= 2:
            return phi
        # See `lead` in the kernel.
        outside = self._wrapped(x + way)
        edge = torch.minimum(torch.maximum(outside, lower), upper)
        reflected = 2 * self._at(self.inner, edge, rise) - self._at(self.inner, 2 * edge - outside, rise)
        free = torch.where(shares < 1, reflected, phi)
        return phi + (1 - shares) * (free - _pooled(self.levels, free))

    def _at(self, stack: Any, feet: Tensor, rise: Tensor) -> Tensor:
        if not self.passage.moving:
            return stack(feet)
        return stack.between(feet, self.levels + rise)

    def _wrapped(self, x: Tensor) -> Tensor:
        (lower, upper), periodic = self.inner.box, torch.tensor(self.passage.periodic, device=x.device)
        return torch.where(periodic & ((x < lower) | (x > upper)), lower + (x - lower) % (upper - lower), x)


def _pooled(levels: Tensor, phi: Tensor) -> Tensor:
    """The falling sequences nearest to φ (N, K): the least over i ≤ k of the top mean from i past k."""
    weights = torch.cat([levels[1:], levels[-1:]]) - torch.cat([levels[:1], levels[:-1]])
    fixed, fitted = phi.detach(), torch.full_like(phi, torch.inf)
    for first in range(len(levels)):
        means = (fixed * weights)[:, first:].cumsum(1) / weights[first:].cumsum(0)
        tops = means.flip(1).cummax(1)[0].flip(1)
        fitted = torch.cat([fitted[:, :first], fitted[:, first:].minimum(tops)], 1)
    # The means again, now that their members are known, so that autograd has one short way through them.
    pool = nn.functional.pad(fitted.diff() != 0, (1, 0)).cumsum(1)
    sums, totals = (
        torch.zeros_like(phi).scatter_add(1, pool, part).gather(1, pool)
        for part in (phi * weights, weights.expand_as(phi))
    )
    return sums / totals


def _crest(levels: Tensor, phi: Tensor) -> Tensor:
    """The level (N,) at which the integral of φ (N, K) is greatest."""
    widths, (a, b) = levels.diff(), (phi[:, :-1], phi[:, 1:])
    falls, whole = (a > 0) & (b < 0), widths * (a + b) / 2
    parts = torch.where(falls, widths * a / torch.where(falls, a - b, 1), widths * (whole > 0))
    heights = whole.cumsum(1) - whole + torch.where(falls, a * parts / 2, whole.relu())
    return (levels[:-1] + parts).gather(1, heights.argmax(1, keepdim=True))[:, 0]
