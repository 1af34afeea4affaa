"""Not in the paper: a side of a line with a given flow, of which some may have to wait."""

import torch
from torch import Tensor, nn

from lsnn_lightning.equations.faces import just_inside
from lsnn_lightning.equations.law import Law
from lsnn_lightning.equations.queues import jam_state, limits, offered
from lsnn_lightning.equations.sides import Side
from lsnn_lightning.mesh.grid import Grid
from lsnn_lightning.network.base import values_at


class Entrance:
    """In each row of a grid's cells, the side offers its flow and all that has waited until then.

    As much passes as the first cell can take. `waiting` is the queue at the start of the block. From there on
    it is worked out from the network before each evaluation, and has no part in the gradient.
    """

    def __init__(self, law: Law, side: Side, grid: Grid, waiting: float) -> None:
        places, self.times = grid.edges
        self.law, self.side, self.waiting, self.zero = law, side, waiting, law.scalar.zero_flux(0)
        self._offers = offered(law, side, self.times.cpu().double())[:, 0].diff().to(self.times)
        self._jam, t = jam_state(law, side), (self.times[:-1] + self.times[1:]) / 2
        self._centroids = torch.stack([(places[-2:] if side.end else places[:2]).mean().expand_as(t), t], 1)
        self._z = just_inside(law, 0, torch.stack([places[-side.end].expand_as(t), t], 1))
        self._godunov = law.scalar.godunov(0, self._z)
        self._passing = self._slopes = torch.zeros_like(t)

    @torch.no_grad()
    def follow(self, network: nn.Module) -> None:
        """The queue is the greatest excess of offers over supply in any time that ends now (Reich)."""
        side, inward, lengths = self.side, -self.side.outward, self.times.diff()
        inner = values_at(network, self._centroids).flatten()
        most = limits(self._godunov, side, inner, self._jam)[not side.end]
        excess = self.waiting + (self._offers - inward * (most - self.zero) * lengths).cumsum(0)
        queue = excess - excess.cummin(0).values.clamp(max=0)
        entering = self._offers - queue.diff(prepend=queue.new_tensor([self.waiting]))
        is_own = (queue > 0) & (most == self._godunov(inner))
        self._passing = self.zero + inward * entering / lengths
        self._slopes = self.law.scalar.speed(inner, 0, self._z).where(is_own, 0)

    def at(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """The flux along x in the rows that hold some times, and its slope by the first cell's value."""
        rows = torch.bucketize(t, self.times[1:-1].contiguous())
        return self._passing[rows], self._slopes[rows]
