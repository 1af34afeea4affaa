"""Small cells that are scattered through a block, in place of a mesh that fills it."""

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor

from lsnn_lightning.mesh.grid import Grid
from lsnn_lightning.mesh.sampling import Points


@dataclass(frozen=True)
class Sample(Grid):
    """Cells round the points `inside`, and edges round those `on_sides`, by (axis, end), of the box `edges`.

    Fronts are spread over `width` of the box, by the `viscosity` along each axis of space. `sides` are those
    of a cell, along each axis. The source acts with the factor `source`.
    """

    inside: Points
    on_sides: dict[tuple[int, int], Points]
    sides: tuple[float, ...]
    width: float
    viscosity: tuple[float, ...]
    source: float

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.inside),)

    def share(self, rank: int, world: int) -> "Sample":
        own = slice(rank, None, world)
        on_sides = {side: points[own] for side, points in self.on_sides.items()}
        return dataclasses.replace(self, inside=self.inside[own], on_sides=on_sides)

    def centroids(self) -> Tensor:
        return self.inside.z

    def faces(self, axis: int) -> Tensor:
        half = torch.eye(len(self.sides)).to(self.inside.z)[axis] * self.sides[axis] / 2
        return torch.cat([self.inside.z - half, self.inside.z + half])

    def boundary(self, axis: int, end: int) -> Tensor:
        return self.on_sides.get((axis, end), self.inside[:0]).z

    def to(self, device: torch.device) -> "Sample":
        return dataclasses.replace(
            self,
            edges=tuple(edges.to(device) for edges in self.edges),
            inside=self.inside.to(device),
            on_sides={side: points.to(device) for side, points in self.on_sides.items()},
        )
