"""Small cells that are scattered through a block, in place of a mesh that fills it."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lsnn_lightning.mesh.grid import Grid
from lsnn_lightning.mesh.sampling import Points


@dataclass(frozen=True)
class Sample(Grid):
    """Cells round the points `inside`, and edges round those `on_sides`, by (axis, end), of the box `edges`.

    Fronts are spread over `width` of the box, by the `viscosity` along each axis of space. `sides` are those
    of a cell, along each axis. The source acts with the factor `source`.

    Two things are taken from the network when the cells are drawn, and hold for their round. By side of
    space, `beside` has its values (N, F) at that side's points, and `waiting` any queue (N,) there.
    """

    inside: Points
    on_sides: dict[tuple[int, int], Points]
    sides: tuple[float, ...]
    width: float
    viscosity: tuple[float, ...]
    source: float
    beside: dict[tuple[int, int], Tensor]
    waiting: dict[tuple[int, int], Tensor]

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.inside),)

    def share(self, rank: int, world: int) -> "Sample":
        return self._each(lambda by_point: by_point[rank::world])

    def centroids(self) -> Tensor:
        return self.inside.z

    def faces(self, axis: int) -> Tensor:
        half = torch.eye(len(self.sides)).to(self.inside.z)[axis] * self.sides[axis] / 2
        return torch.cat([self.inside.z - half, self.inside.z + half])

    def boundary(self, axis: int, end: int) -> Tensor:
        return self.on_sides.get((axis, end), self.inside[:0]).z

    def to(self, device: torch.device) -> "Sample":
        moved = self._each(lambda by_point: by_point.to(device))
        return dataclasses.replace(moved, edges=tuple(edges.to(device) for edges in self.edges))

    def _each(self, change: Callable[[Any], Any]) -> "Sample":
        """With a change to all that has an entry for each point."""
        on_sides, beside, waiting = (
            {side: change(each) for side, each in by_side.items()}
            for by_side in (self.on_sides, self.beside, self.waiting)
        )
        return dataclasses.replace(
            self, inside=change(self.inside), on_sides=on_sides, beside=beside, waiting=waiting
        )
