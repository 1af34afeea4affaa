"""Two Gauss points on each linear piece of a network."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from lsnn_lightning.devices import add_at
from lsnn_lightning.network.base import Network
from lsnn_lightning.network.kinks import Pieces

NODES = (0.5 - 0.5 / 3**0.5, 0.5 + 0.5 / 3**0.5)


def at_nodes(ends: Tensor) -> Tensor:
    """The values (N, 2) at the nodes of linear functions with these end values (N, 2)."""
    return ends @ ends.new_tensor([[NODES[1], NODES[0]], NODES])


@dataclass
class GaussNodes:
    """Quadrature on pieces of the lines from a to b (L, 2): exact for fluxes up to the third degree.

    The integrands are continuous where pieces meet, so the nodes are held fixed in every derivative.
    """

    pieces: Pieces
    a: Tensor
    b: Tensor

    @cached_property
    def weights(self) -> Tensor:
        """The weight (N,) of each of a piece's two nodes in an integral along its line."""
        return (self.b - self.a).norm(dim=1)[self.pieces.line] * self.pieces.span.diff()[:, 0] / 2

    @cached_property
    def points(self) -> Tensor:
        """The nodes (N, 2, 2)."""
        return Pieces(self.pieces.line, at_nodes(self.pieces.span), self.pieces.value).ends(self.a, self.b)

    def values(self, network: Network) -> Tensor:
        """v (N, 2). The pieces know it already; the network is called only for autograd's sake."""
        return network(self.points) if torch.is_grad_enabled() else at_nodes(self.pieces.value)


def merged(points: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Points (M, 2), their pieces and their slopes (M,) that stand for the nodes' (N, 2) in a Jacobian.

    ∂v/∂θ is linear along a piece, so one point between its nodes will do unless their slopes differ in sign.
    """
    total, apart = slopes.sum(1), slopes.prod(1) < 0
    one, two = (~apart & (total != 0)).nonzero()[:, 0], apart.nonzero()[:, 0]
    between = torch.lerp(points[one, 0], points[one, 1], slopes[one, 1:] / total[one, None])
    return (
        torch.cat([between, points[two].flatten(0, 1)]),
        torch.cat([one, two.repeat_interleave(2)]),
        torch.cat([total[one], slopes[two].flatten()]),
    )


def add_up(index: Tensor, values: Tensor, count: int) -> Tensor:
    """The sums (count, ...) of the values with each index."""
    return add_at(values.new_zeros(count, *values.shape[1:]), index, values)
