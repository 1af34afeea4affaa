"""The least-squares finite-volume loss of a block, by which it is reported and could be trained further."""

from collections.abc import Iterator

import torch
from torch import Tensor

from lsnn_lightning.equations.law import Law
from lsnn_lightning.mesh.cells import Cells
from lsnn_lightning.mesh.grid import lattice
from lsnn_lightning.network.base import Network
from lsnn_lightning.residuals.base import Functional, Rows
from lsnn_lightning.solvers.level_sets import constants


class BoxBalances(Functional):
    """One row for each cell of an even grid: the outflow of (f(v), v) through its faces, less its source.

    The faces have the midpoint rule, whose own error at a shock is part of the figure.
    """

    needs_autograd = False

    def __init__(self, law: Law, cells: Cells) -> None:
        (grid,) = cells.grids
        self.law, self.centroids = law, cells.centroids()
        self.widths = torch.stack([edges[1] - edges[0] for edges in grid.edges])

    def rows(self, network: Network) -> Iterator[Rows]:
        like, law, count = next(network.parameters()), self.law, constants.FACE_POINTS[self.law.dim]
        centroids, widths = self.centroids.to(like)[:, None], self.widths.to(like)
        shares = (torch.arange(count).to(like) + 0.5) / count - 0.5
        total = torch.zeros_like(centroids[:, 0, 0])
        for axis in range(law.dim + 1):
            for end in (-0.5, 0.5):
                lines = [shares.new_tensor([end]) if each == axis else shares for each in range(law.dim + 1)]
                z = centroids + lattice(lines) * widths
                v: Tensor = network(z)
                total = (
                    total + 2 * end * (v if axis == law.dim else law.flux(v, axis, z)).mean(1) / widths[axis]
                )
        if law.has_source:
            z = centroids + lattice([shares] * (law.dim + 1)) * widths
            total = total - law.source(network(z), z).mean(1)
        yield Rows("balance", total * widths.prod())
