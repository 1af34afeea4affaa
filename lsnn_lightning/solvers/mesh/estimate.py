"""A level's error, as estimated from its distance to coarser ones."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lsnn_lightning.solvers.mesh import constants
from lsnn_lightning.solvers.mesh.history import Kept, KeptSteps
from lsnn_lightning.solvers.mesh.values import MeshValues

GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class MeshLevel:
    """What is known of a finished march with `count` cells, from its `states` at the moments that all share.

    If the error falls as h^p, it is the gap to a coarser level over (ratio of their cells)^p − 1. That is the
    finest level with at most about half the cells, since a nearer one differs mostly in where its faces lie.
    The order p is the one that fits this gap and that level's own, within what the scheme can have.
    An order above that level's is believed only by half, since one shock's place in its cell can feign it,
    and one above 1 not at all where the solution has a jump.
    """

    count: int
    states: MeshValues
    size: Tensor  # by field, the greatest ∫ |v − median v| dx
    reach: Tensor  # or the greatest ∫ |v − v at the start| dx, if that is more
    thinning: float  # the error of keeping only some steps, over the size
    steepest: Tensor  # by field, the greatest difference between two neighbours after the start
    coarser: "MeshLevel | None" = None
    gap: float = math.inf  # to that level, over the size, in the worst field at the worst moment

    @classmethod
    def of(
        cls,
        kept: KeptSteps,
        moments: Sequence[Kept],
        earlier: Sequence["MeshLevel"],
        pause: Callable[[], None],
    ) -> "MeshLevel":
        cells, states = kept.cells, MeshValues.of(moments, kept.cells)
        volumes, u = cells.volumes.cpu().flatten(), states.u.flatten(2)
        some = u[..., :: 1 + u.shape[2] // 2**14]  # cells are nearly equal, so theirs is nearly the median
        size, moved = (
            torch.stack([each.abs().double() @ volumes for each in u - base]).amax(0)
            for base in (some.median(2, keepdim=True).values, u[0])
        )
        # A field that stays level borrows its size: from the other fields, or else from its change in time.
        least = constants.LEVEL * volumes.sum()
        size = size.where(size > least, next(each for each in (size.max(), moved.max(), 1) if each > least))
        thinning = float((kept.error.cpu() / size).max())
        later, axes = states.u[1:], [axis + 2 for axis, count in enumerate(cells.shape) if count > 1]
        steps = [later.diff(dim=axis).abs_().flatten(2).amax((0, 2)) for axis in axes]
        steepest = torch.stack([torch.zeros(len(size)), *steps]).amax(0)
        coarser = next((each for each in earlier[::-1] if each.count * 1.9 <= cells.count), None)
        gap = float((_gap(states, coarser.states, pause) / size).max()) if coarser else math.inf
        return cls(cells.count, states, size, size.maximum(moved), thinning, steepest, coarser, gap)

    @property
    def is_judged(self) -> bool:
        """Whether there are two gaps. One alone may be small by chance."""
        return bool(self.coarser and self.coarser.coarser)

    @property
    def order(self) -> float:
        if not (self.coarser and self.coarser.coarser):
            return constants.ORDERS[0]
        orders, counts = (
            np.linspace(*constants.ORDERS, 23),
            [self.coarser.coarser.count, self.coarser.count, self.count],
        )
        falls = -np.diff(np.array(counts, float) ** -orders[:, None])
        own = float(orders[np.abs(falls[:, 1] * self.coarser.gap / falls[:, 0] - self.gap).argmin()])
        if (self.steepest > constants.UNRESOLVED * self.coarser.steepest).any():
            own = min(own, 1.0)
        return min(own, (own + self.coarser.order) / 2) if self.coarser.is_judged else own

    @property
    def own_error(self) -> float:
        """That of the march, over the size."""
        if self.coarser is None:
            return math.inf
        return constants.SAFETY_FACTOR * self.gap / ((self.count / self.coarser.count) ** self.order - 1)

    @property
    def estimate(self) -> float:
        return self.own_error + self.thinning


def _gap(fine: MeshValues, coarse: MeshValues, pause: Callable[[], None]) -> Tensor:
    """The greatest ∫ |fine − coarse| dx (m,) at any moment, from points that line up with neither mesh."""
    gaps, each = [], constants.GAP_POINTS[len(fine.shape)]
    for moment in range(len(fine.times)):
        pause()
        lines, weights = [], fine.times.new_ones(())
        for edges in fine.by_axis():
            shifts = GOLDEN * (torch.arange(len(edges) - 1, dtype=torch.float64)[:, None] + moment) % 1
            lines.append(
                edges[:-1, None].lerp(edges[1:, None], (torch.arange(each) + shifts) / each).flatten()
            )
            weights = weights[..., None] * edges.diff().repeat_interleave(each) / each
        distance = (fine.on_lattice(moment, lines) - coarse.on_lattice(moment, lines)).abs_()
        gaps.append(distance.flatten(1).double() @ weights.flatten())
    return torch.stack(gaps).amax(0)
