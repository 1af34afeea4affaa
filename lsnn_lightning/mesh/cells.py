"""One process's share of a block's cells."""

import torch
from torch import Tensor

from lsnn_lightning.mesh.grid import Grid, Patch, Share


class Cells:
    """The grids of a block's boxes, and which of `world` processes this is.

    Each cell belongs to exactly one rank, together with its faces on the boundary. `dtype` is the precision
    that the Trainer was asked for, if any. This is no dataclass, which Lightning would copy field by field.
    """

    def __init__(
        self, grids: tuple[Grid, ...], rank: int = 0, world: int = 1, dtype: torch.dtype | None = None
    ) -> None:
        self.grids, self.rank, self.world, self.dtype = grids, rank, world, dtype

    def shares(self) -> list[Share]:
        """This rank's cells in each grid. Each kind of grid shares out and describes its own."""
        return [grid.share(self.rank, self.world) for grid in self.grids]

    def patches(self, limit: int | None = None) -> list[Patch]:
        """This rank's cells of tensor-product grids, as boxes of at most `limit` cells."""
        wholes = map(Patch.whole, self.grids)
        return [patch for whole in wholes for patch in whole.part(self.rank, self.world).split(limit)]

    @property
    def count(self) -> int:
        """The number of cells that this rank owns."""
        return sum(share.count for share in self.shares())

    def centroids(self) -> Tensor:
        """Centroids (N, D) of this rank's cells."""
        return torch.cat([share.centroids() for share in self.shares()])

    def faces(self, axis: int) -> Tensor:
        """Centroids (N, D) of this rank's cells' faces normal to an axis."""
        return torch.cat([share.faces(axis) for share in self.shares()])

    def boundary(self, axis: int, end: int) -> Tensor:
        """Centroids (N, D) of this rank's faces on the lower (0) or upper (1) side of each grid."""
        return torch.cat([share.boundary(axis, end) for share in self.shares()])

    def of(self, grids: tuple[Grid, ...]) -> "Cells":
        """This rank's cells of other grids."""
        return Cells(grids, self.rank, self.world, self.dtype)

    def to(self, device: torch.device) -> "Cells":
        return Cells(tuple(grid.to(device) for grid in self.grids), self.rank, self.world, self.dtype)
